"""What a procedure is shown, and stages that are a user's own functions."""

import numpy as np
import pytest
import xarray as xr

import bayesfish as bf


@pytest.fixture
def watch():
    """The truth, and the data that the last decision was given."""

    def evaluate(om, years=8, **observation):
        shown = []

        def rule(known):
            shown.append(known)
            return known["last_tac"] * 0.9

        procedure = bf.Procedure(rule=rule, observation=observation)
        result = bf.evaluate(om, procedure, years=years, seed=1, chunk_size=om.iterations)
        return result.data.squeeze(drop=True), shown[-1]

    return evaluate


def test_a_procedure_sees_the_real_past_and_nothing_of_the_truth(make_om, fits, watch):
    stock = fits["age"].stock
    _, known = watch(make_om())
    assert known["advice_year"] == 2013 and known["year"][-1] == 2011
    assert not {"numbers", "f", "ssb", "biomass", "recruits"} & set(known)
    assert known["bmsy"].std() < 1e-9 * known["bmsy"][0]
    past = known.sel(year=stock.years).isel(iteration=7)
    np.testing.assert_array_equal(past["catch_numbers"], stock["catch_numbers"])
    for index in stock.indices:
        seen = past["index_at_age"].sel(index=index.name, **index.values.coords)
        np.testing.assert_array_equal(seen, index.values)


def test_default_errors_carry_on_from_the_real_data(make_om, fits, watch):
    om = make_om(iterations=300, draws="best")
    spread = fits["age"].residuals().groupby(["source", "age"])["residual"].std()
    noisy, exact = watch(om)[1], watch(om, index_sd=0, catch_sd=0)[1]
    errors = np.log(noisy / exact).sel(year=slice(2006, None))
    for (source, age), sd in spread.items():
        own = (
            errors["catch_numbers"] if source == "catch" else errors["index_at_age"].loc[:, source]
        )
        assert own.sel(age=age).std() == pytest.approx(sd, rel=0.07)
    assert abs(errors["index_at_age"].mean()) < 0.01 and abs(errors["catch_numbers"].mean()) < 0.01


def test_drift_hyperstability_and_unreported_catch(make_om, watch):
    om = make_om("production", draws="best")
    faults = {"q_drift": 0.03, "hyperstability": 0.5, "unreported": 0.2}
    (truth, plain), (_, bent) = watch(om, index_sd=0), watch(om, index_sd=0, **faults)
    years, biomass = np.arange(2006, 2012), truth["biomass"].values
    plain_index, bent_index = (k["index_total"].sel(year=years)[:, 0] for k in (plain, bent))
    middle = (biomass[:, :6] + biomass[:, 1:7]) / 2
    q = (plain_index / middle).values
    np.testing.assert_allclose(q, q[0, 0])
    last = (om.history()["biomass"][0, -1].item() + biomass[0, 0]) / 2
    np.testing.assert_allclose(bent_index, q * 1.03 ** (years - 2005) * np.sqrt(last * middle))
    np.testing.assert_allclose(bent["catch"].sel(year=years), 0.8 * truth["catch"][:, :6])


def test_autocorrelated_errors(make_om, watch):
    om = make_om("production", 2000)
    noisy, exact = watch(om, index_sd=0.3, autocorrelation=0.7)[1], watch(om, index_sd=0)[1]
    errors = np.log(noisy["index_total"] / exact["index_total"])[:, 0, -2:]
    assert errors.std() == pytest.approx(0.3, rel=0.05)
    assert np.corrcoef(errors.T)[0, 1] == pytest.approx(0.7, abs=0.04)


@pytest.mark.parametrize("first_age", [0, 1, 3])
def test_a_biomass_index_over_some_ages_and_any_first_age(first_age, watch, run):
    simulation = bf.simulate_stock(seed=5, years=20, ages=6, indices=1, first_age=first_age)
    stock, ages = simulation.stock, (first_age + 1, first_age + 3)
    total = (simulation.truth["numbers"] * stock["stock_weight"]).sel(age=slice(*ages)).sum("age")
    noise = np.random.default_rng(1).lognormal(0, 0.1, 20)
    index = bf.Index("some", total * noise * 1e-3, timing=(0, 0), ages=ages)
    model = bf.model("a4a", f="~ factor(age) + s(year, k = 6)")
    fit = model.optimize(stock.replace(indices=[*stock.indices, index]), seed=1, draws=5)
    om = bf.condition(fit, iterations=2, seed=1, recruitment="segmented")
    history = om.history()
    expected = (history["numbers"] * stock["stock_weight"]).sel(age=slice(*ages)).sum("age")
    known = watch(om, 3, index_sd=0, history="simulated")[1]
    q = known["index_total"].sel(index="some") / expected
    level = np.exp(np.log(index.values / expected).mean("year"))
    np.testing.assert_allclose(q, level.broadcast_like(q))
    assert not run(om, 3, estimator=model, rule="ices")["failed"].any()


def test_every_stage_can_be_a_function(make_om, run):
    def observe(exact, normal):
        error = np.exp(0.1 * normal(exact["index_total"]))
        return exact.assign(catch=exact["catch"] / 2, index_total=exact["index_total"] * error)

    def estimate(known):
        return {"biomass": known["index_total"].sel(index="cpue").isel(year=-1)}

    stages = {
        "observation": observe,
        "estimator": estimate,
        "rule": lambda known: {"f": known["fmsy"] / 4},
        "tac": lambda known: known["advised_f"] * known["biomass"] + 1,
        "implementation": lambda tac, normal: tac + 3,
    }
    om = make_om("production")
    data, fmsy = run(om, **stages), om.reference_points().set_index("point").loc["msy", "f"]
    np.testing.assert_allclose(data["tac"][:, 2:], fmsy / 4 * data["perceived_biomass"][:, :-2] + 1)
    np.testing.assert_allclose(data["catch"], data["tac"] + 3)
    np.testing.assert_allclose(data["observed_catch"], data["catch"] / 2)
    one_by_one = bf.evaluate(om, bf.Procedure(**stages), years=8, seed=1, chunk_size=7)
    xr.testing.assert_identical(one_by_one.data.squeeze(drop=True), data)


def test_an_estimator_that_returns_ages_is_projected(make_om, run):
    om = make_om(iterations=1, draws="best", recruitment="mean", recruitment_years=(1900, 2100))
    history = om.history()
    own = run(om, 2, estimator=lambda known: dict(history[["numbers", "f"]]), rule="constant-f")
    true = run(om, 2, estimator="perfect", rule="constant-f")
    np.testing.assert_allclose(own["tac"], true["tac"], rtol=0.01)


@pytest.mark.parametrize("fault", ["nan", "raise"])
@pytest.mark.parametrize("stage", ["estimator", "rule"])
def test_a_failure_keeps_the_last_tac_and_is_counted(make_om, stage, fault):
    def fragile(known):
        bad = (known["iteration"] == 3) & (known["year"][-1] == 2007)
        if fault == "raise" and bad.any():
            raise ValueError("singular matrix")
        value = (known["year"][-1] - 1900.0).where(~bad)
        return {"biomass": value} if stage == "estimator" else value

    stages = (
        {"estimator": fragile, "rule": "constant-f"} if stage == "estimator" else {"rule": fragile}
    )
    cause = "singular matrix" if fault == "raise" else "not a number"
    with pytest.warns(bf.BayesfishWarning, match=f"failed in 1 of 100 decisions.*{cause}"):
        result = bf.evaluate(make_om("production"), {"p": stages}, years=6, seed=1)
    kept = result.data["tac"].squeeze().diff("year") == 0
    assert kept.sum() == 1 and kept.sel(iteration=3, year=2009)
    assert result.counts()["failed"].item() == 1 and "failed in 1" in repr(result)


def test_a_bug_in_a_function_is_not_swallowed(make_om, run):
    with pytest.raises(KeyError, match="biomas"):
        run(make_om(), rule=lambda known: known["biomas"])
    with pytest.raises(bf.InputError, match="one value an iteration"):
        run(make_om(), rule=lambda known: None)
    with pytest.raises(bf.InputError, match="reference points that go with it"):
        run(make_om(), estimator=lambda known: {"biomass": 5.0}, rule="ices")
