"""What is given to an operating model or a forecast is used, or named as unused."""

from dataclasses import replace

import numpy as np
import pytest
import xarray as xr

import bayesfish as bf
from bayesfish.project.settings import Conditioning

CONDITIONING = {
    "draws": "best",
    "recruitment": "ricker",
    "recruitment_a": {"recruitment_a": 5e4, "recruitment_b": 1e3},
    "recruitment_b": 1e3,
    "recruitment_years": (1990, 2000),
    "recruitment_sd": 0.05,
    "recruitment_rho": 0.8,
    "deviations": "resample",
    "bias_correction": True,
    "process_sd": 0.3,
    "mean_years": 8,
    "selectivity_years": 8,
    "resample": True,
    "at_age": {"maturity": 1},
    "recruits": 5,
    "survivors": 0.5,
    "leave_out": [1995],
    "extra_lag": 1,
    "max_f": 0.01,
    "bpa": "9 bmsy",
    "blim": "9 bmsy",
    "precautionary": False,
    "reference": "median",
    "stochastic_msy": True,
    "survival": "recent",
    "relations": [{"use": "shift", "affects": "recruitment", "factor": 0.5}],
    "points": {"fmsy": 0.01},
    "proposed_blim": {"proposed_blim": 1e9},
}
# These need covariates, or a biology that changes, and have their own tests.
ON_OTHER_STOCKS = {"covariates", "biology_years", "weight_years", "discard_years", "later_years"}


def future(fit, seed=1, **settings):
    return bf.forecast(bf.condition(fit, iterations=20, seed=seed, **settings), seed=1)


@pytest.mark.parametrize("family", ["age_fit", "production_fit"])
def test_each_setting_of_conditioning_moves_the_future_or_is_refused(family, request):
    fit = request.getfixturevalue(family)
    assert CONDITIONING.keys() | ON_OTHER_STOCKS == Conditioning.model_fields.keys()
    noise = {"process_sd": 0.1} if family == "production_fit" else {}
    usual = future(fit, **noise).data
    for key, value in CONDITIONING.items():
        settings = value if isinstance(value, dict) and key in value else {key: value}
        try:
            assert not future(fit, **noise | settings).data.equals(usual), key
        except bf.InputError:
            assert family == "production_fit" or key in ("process_sd", "stochastic_msy", "survival")


def test_a_name_changes_no_number(age_fit):
    assert future(age_fit, name="cod").data.equals(future(age_fit, name="gadus").data)
    one, other = (bf.life_history(name=name, iterations=5, seed=1) for name in ("a", "b"))
    assert bf.forecast(one, seed=1).data.equals(bf.forecast(other, seed=1).data)


def test_stocks_of_one_posterior_stay_paired_and_have_their_own_noise(production_fit):
    both = bf.combine(
        [bf.condition(production_fit, iterations=300, seed=1, name=n, process_sd=0.2) for n in "ab"]
    )
    assert both.history("a")["r"].equals(both.history("b")["r"])
    steps = np.log(bf.forecast(both, f=0.1, years=2, seed=1).data["biomass"]).diff("year")
    assert abs(np.corrcoef(steps.values[..., 0])[0, 1]) < 0.25
    assert "paired" in both.notes[-1]


def test_weights_of_the_forecast_years_are_used_or_named(shared):
    fit, other = (
        bf.read_fit(shared(f"data/faults/future-weights/{n}")) for n in ("with", "without")
    )
    points = {"fmsy": 0.3, "btrigger": 2e4, "blim": 1e4}
    sheet = bf.advise(fit, points, seed=1, iterations=20)
    given = fit.stock.extra_biology["stock_weight"].values.ravel()
    np.testing.assert_allclose(sheet.by_age()["stock_weight"][: given.size], given)
    assert set(sheet.inputs.query("quantity == 'stock_weight'")["basis"]) == {"From the data"}
    assert not any("not used" in note for note in (*future(fit).notes, *sheet.notes))
    ignored = future(fit, later_years=False)
    assert ignored.data.equals(future(other).data)
    assert "stock_weight for 2006-2008" in repr(ignored)


def test_numbers_of_the_intermediate_year_are_used_or_named(age_fit):
    last = int(age_fit.stock.years[-1])
    history = age_fit.best[["numbers", "f"]]
    longer = history.reindex(year=[*age_fit.stock.years, last + 1])
    longer["numbers"].loc[last + 1] = 1000.0
    fit = bf.model("given").optimize(age_fit.stock.replace(assessment=longer), seed=1)
    assert set(future(fit).by_age().query("year == @last + 1")["numbers"]) == {1000}
    assert f"numbers for {last + 1}, after the last catch" in repr(future(fit, later_years=False))


@pytest.fixture(scope="module")
def surveyed():
    """A fit that has the recruits of the year after the catch, which are many."""
    stock = bf.simulate_stock(seed=2, years=15, ages=5).stock
    fit = bf.model("a4a", f="~ factor(age) + s(year, k = 5)").optimize(stock, seed=1, draws=20)
    posterior = fit.posterior.assign(recruits_next=9 * fit.posterior["recruits"].max("year"))
    return replace(fit, posterior=posterior, best=None)


def test_recruitment_years_may_end_in_the_year_after_the_catch(surveyed):
    last = int(surveyed.stock.years[-1])
    span = last - 5, last + 1
    om = bf.condition(surveyed, iterations=20, seed=1, recruitment="mean", recruitment_years=span)
    past = om.history()
    logs = np.log(np.column_stack([past["recruits"][:, -6:], past["recruits_next"]]))
    np.testing.assert_allclose(past["recruitment_a"], np.exp(logs.mean(axis=1)))
    np.testing.assert_allclose(past["recruitment_sd"], logs.std(axis=1, ddof=1))
    assert not any("not used" in note for note in om.notes)


def test_recruitment_years_without_a_pair_are_named(surveyed):
    first, last = surveyed.stock.years[[0, -1]].tolist()
    span = {"recruitment_years": (first, last + 2)}
    points = bf.eqsim(surveyed, seed=1, iterations=20, years=20, **span)
    for result in (future(surveyed, **span), points):
        notes = " ".join(result.notes)
        assert f"{first} is not used" in notes and f"{last + 2} is not used" in notes
        assert f"That leaves {first + 1}-{last + 1}." in notes


def test_a_forecast_names_what_it_has_no_use_for(age_fit):
    om = bf.condition(age_fit, iterations=10, seed=1, mean_years=99)
    om = om.with_relations(bf.Shift(affects="weight", factor=2, start=om.first_year + 3))
    found = bf.forecast(om, f={om.first_year: 0.1}, intermediate={"f": 0.2}, years=3, seed=1)
    for words in ("`mean_years` is 99", "is not used, as the projection ends", "`intermediate` is"):
        assert any(words in note for note in found.notes), words


def test_the_doubts_of_a_fit_reach_all_that_is_projected_from_it(production_fit, monkeypatch):
    monkeypatch.setattr(bf.Fit, "doubts", property(lambda fit: ("The stock is absurd.",)))
    with pytest.warns(bf.BayesfishWarning, match="absurd"):
        om = bf.condition(production_fit, iterations=10, seed=1)
    result = bf.evaluate(om, bf.Procedure(rule=bf.ConstantCatch(catch=1)), years=2, seed=1)
    tables = bf.catch_options(om, seed=1), bf.kobe_matrix(om, years=2, seed=1)
    rule = bf.Procedure(rule=bf.ConstantCatch(catch=1))
    tuning = bf.tune(om, rule, parameter="catch", between=(1, 2), at_most=1, years=2, seed=1)
    found = om.warnings, bf.forecast(om, seed=1).warnings, result.warnings, tuning.warnings
    for warnings in (*found, *(table.attrs["warnings"] for table in tables)):
        assert list(warnings).count("The stock is absurd.") == 1


def trace(stock, chains=2, **variables):
    """A fit of these arrays, which are by (draw, ...)."""
    arrays = {
        name: (("chain", "draw", "year", "age")[: v.ndim + 1], v.reshape(chains, -1, *v.shape[1:]))
        for name, v in variables.items()
    }
    return bf.from_pymc(xr.Dataset(arrays), stock, seed=1)


def pella_tomlinson(m, /, rho=0.0, **named):
    """Each draw is a history of its own under JABBA's equation, with a process sd of 0.07."""
    stock, rng = bf.simulate_production(seed=1).stock, np.random.default_rng(0)
    catch, ones = stock["catch"].values, np.ones(100)
    biomass, error = [1500 * ones], 0.07 * rng.standard_normal(100)
    for taken in catch[:-1]:
        b, error = biomass[-1], rho * error + 0.07 * np.sqrt(1 - rho**2) * rng.standard_normal(100)
        biomass.append(
            (b + 0.5 / (m - 1) * b * (1 - (b / 1500) ** (m - 1)) - taken) * np.exp(error)
        )
    given = {"r": 0.5, "K": 1500, "process_sd": 0.07} | named
    return trace(stock, biomass=np.column_stack(biomass), **{n: v * ones for n, v in given.items()})


def departures(fit):
    return [text for text in fit.warnings if "does not follow" in text]


def test_a_shape_under_another_name_is_found_by_the_pattern_of_the_errors():
    fit = pella_tomlinson(1.19, m=1.19)
    assert 'pm.Deterministic("p", m - 1)' in departures(fit)[0]
    om = bf.condition(fit, iterations=10, seed=1)
    assert departures(fit)[0] in om.warnings and "p = 1, is assumed" in om.notes[0]
    assert "correlation" in departures(pella_tomlinson(2, rho=0.6))[0]


def test_errors_without_a_pattern_pass():
    assert not departures(pella_tomlinson(2, n=5.0))
    fit = pella_tomlinson(1.19, p=0.19)
    assert not departures(fit) and not any("assumed" in note for note in fit.notes)


@pytest.mark.parametrize("scale", [{"R0": 1.0}, {}])
def test_a_steepness_in_the_posterior_gives_the_curve(surveyed, scale):
    draws, stock = surveyed._draws(), surveyed.stock
    steepness, r0 = np.linspace(0.5, 0.9, 20), float(draws["recruits"].median())
    history = {name: draws[name].values for name in ("numbers", "f")}
    own = {name: np.full(20, r0) for name in scale} | {"recruitment_sd": np.full(20, 0.33)}
    om = bf.condition(trace(stock, **history, steepness=steepness, **own), iterations=20, seed=1)
    past, unfished = (
        om.history(),
        om.reference_points(by_iteration=True).query("point == 'unfished'"),
    )
    ssb, b = unfished["ssb"].to_numpy(), past["recruitment_b"].values
    np.testing.assert_allclose(0.2 * (b + ssb) / (b + 0.2 * ssb), past["steepness"], rtol=1e-6)
    if scale:
        np.testing.assert_allclose(past["recruitment_a"] * ssb / (b + ssb), r0, rtol=1e-6)
    assert (past["recruitment_sd"] == 0.33).all() and "form is assumed" in om.notes[0]
