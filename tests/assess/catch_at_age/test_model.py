import numpy as np
import pandas as pd
import pytest
import xarray as xr

import bayesfish as bf

SIMPLE = bf.CatchAtAge(f="~ factor(age) + s(year, k = 8)", q="~ factor(age)", catch_sd="~ 1")


@pytest.fixture(scope="module")
def stock():
    return bf.simulate_stock(seed=1, years=20, ages=6, indices=2).stock


@pytest.fixture(scope="module")
def fit(stock):
    return SIMPLE.optimize(stock, seed=1)


def with_catch(stock, **changes):
    return stock.replace(data=stock.data.assign(changes))


@pytest.mark.parametrize("name", ["a4a", "catch-at-age"])
def test_units_change_neither_the_priors_nor_the_posterior_density(stock, name):
    indices = [index.replace(values=index.values * 37) for index in stock.indices]
    other = with_catch(
        stock, catch_numbers=stock["catch_numbers"] / 1000, catch=stock["catch"] / 1000
    )
    first, second = (bf.model(name)._problem(s) for s in (stock, other.replace(indices=indices)))
    step = 0.1 * np.random.default_rng(1).normal(size=len(first.labels))
    (value, gradient), scaled = (p.log_density(p.start() + step) for p in (first, second))
    assert scaled[0] == pytest.approx(value)
    np.testing.assert_allclose(scaled[1], gradient, atol=1e-6)


def test_a_zero_or_a_weight_of_zero_is_a_missing_cell(stock):
    counts = stock["catch_numbers"]
    kept = ~((counts["year"] % 7 == 0) & (counts["age"] == 3))
    stocks = [
        with_catch(stock, catch_numbers=counts.where(kept)),
        with_catch(stock, catch_numbers=counts.where(kept, 0)),
        with_catch(stock, catch_numbers_likelihood_weight=1.0 * kept),
    ]
    values = [SIMPLE.optimize(each, seed=1, draws=2).statistics["nll"] for each in stocks]
    assert values == pytest.approx([values[0]] * 3, abs=1e-6)


def test_absent_catch_years_are_skipped():
    simulation = bf.simulate_stock(seed=1, years=40, ages=6)
    stock = simulation.stock
    kept = ~stock["year"].isin(stock.years[[5, 20, 21]])
    gaps = with_catch(
        stock, catch_numbers=stock["catch_numbers"].where(kept), catch=stock["catch"].where(kept)
    )
    whole, fit = (SIMPLE.optimize(each, seed=1, draws=2) for each in (stock, gaps))
    assert fit.converged
    assert "no catch to fit in 1986, 2001-2002" in fit.notes[0]
    np.testing.assert_allclose(fit.best["ssb"], whole.best["ssb"], rtol=0.1)


@pytest.mark.parametrize("first_age", [0, 1, 3])
def test_ages_are_labels_and_a_biomass_index_may_cover_some(first_age):
    simulation = bf.simulate_stock(seed=2, years=25, ages=6, first_age=first_age, catch_sd=0.03)
    stock, truth, ages = simulation.stock, simulation.truth, (first_age + 1, first_age + 3)
    biomass = (truth["numbers"] * stock["stock_weight"]).sel(age=slice(*ages)).sum("age")
    values = 0.01 * biomass * np.random.default_rng(1).lognormal(0, 0.03, 25)
    stock = stock.replace(indices=[bf.Index("cpue", values[3:], (0, 0), ages=ages)])
    fit = SIMPLE.replace(f="~ factor(age) + factor(year)").optimize(stock, seed=1, draws=2)
    assert "its q is '~ 1'" in fit.notes[0]
    assert list(fit.best["catchability"].dropna("age")["age"]) == list(range(ages[0], ages[1] + 1))
    np.testing.assert_allclose(fit.best["catchability"].mean(), 0.01, rtol=0.05)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"q": "~ s(age, k = 7)"}, r"q of '.+' = .*k = 7 for \d distinct"),
        ({"q": {"surveyy 1": "~ 1"}}, "no index 'surveyy 1'"),
        (
            {"f": "~ factor(age):factor(year)", "q": "~ factor(age):factor(year)"},
            "free parameters for",
        ),
        ({"f": "~ age + warmth", "covariates": {"warmth": {1981: 1.0}}}, "no value for 1982-2000"),
        ({"priors": {"f_levle": [0.1, 1]}}, "Did you mean 'f_level'"),
        ({"fixed": {"steepness": 0.8}}, "no parameter 'steepness'"),
        ({"fixed": {"steepness": 2}, "recruitment": "beverton-holt"}, "between 0.2 and 1"),
        ({"r": "~ s(year)", "recruitment": "ricker"}, "both describe the recruits"),
        ({"autocorrelation": True}, "Set `recruitment` too"),
        ({"fmodel": "~ 1"}, "Unknown key 'fmodel'"),
        ({"f": "~ s(age"}, r"f: .*bracket"),
    ],
)
def test_a_bad_model_is_refused_with_the_part_at_fault(stock, settings, message):
    with pytest.raises(bf.InputError, match=message):
        SIMPLE.replace(**settings).optimize(stock)


def test_what_no_observation_touches_is_refused_by_its_term(stock):
    counts = stock["catch_numbers"]
    unseen = with_catch(
        stock,
        catch_numbers=counts.where(counts["year"] < 2000),
        catch=stock["catch"].where(counts["year"] < 2000),
    )
    early = [index.replace(values=index.values.sel(year=slice(1999))) for index in stock.indices]
    with pytest.raises(bf.InputError, match=r"cannot identify 'factor\(year\)' in r"):
        SIMPLE.sample(unseen.replace(indices=early))


def test_catch_alone_or_no_ages_is_refused(stock):
    with pytest.raises(bf.InputError, match="needs an index"):
        SIMPLE.optimize(stock.replace(indices=[]))
    with pytest.raises(bf.InputError, match="production model"):
        SIMPLE.optimize(stock.aggregate())


def test_a_likelihood_without_a_top_stops_at_the_floor_and_says_so(stock):
    model = SIMPLE.replace(f="~ factor(age) + factor(year)", catch_sd="~ factor(age)")
    with pytest.warns(bf.BayesfishWarning, match="'catch' at age . is held at the floor"):
        fit = model.replace(min_sd=0.02).optimize(stock, seed=1, draws=20)
    assert fit.converged
    assert np.exp(fit.best["log_sd"].min()) == pytest.approx(0.02, rel=0.05)
    by_numpy = fit._problem.log_likelihood(fit.best.expand_dims("sample")).sum()
    assert fit.statistics["nll"] == pytest.approx(-by_numpy)

    model = model.replace(min_sd=0, starts=1)
    with pytest.warns(bf.ConvergenceWarning) as caught:
        assert not model.optimize(stock, seed=1, draws=20).converged
    assert any("may be zero" in str(warning.message) for warning in caught)


def test_a_users_prior_wins_and_one_key_sets_all_indices(stock):
    prior = bf.Prior(range=(0.1, 0.11))
    priors = SIMPLE.replace(priors={"index_sd_level": prior}).resolve(stock).priors
    assert [p for name, p in priors.items() if name.startswith("index_sd_level")] == [prior] * 2


def test_a_resolved_model_is_the_same_model_and_can_lose_an_index(stock, fit):
    again = fit.resolved_model.optimize(stock, seed=1, draws=2)
    assert again.resolved_model == fit.resolved_model
    assert again.statistics["nll"] == pytest.approx(fit.statistics["nll"])
    assert again.refit(stock.without(stock.indices[1].name)).converged


def test_covariates_may_be_a_frame(stock):
    frame = pd.DataFrame({"Year": stock.years[::-1], "warmth": np.arange(20.0)})
    assert bf.CatchAtAge(covariates=frame).covariates["warmth"][2000] == 0


def test_ml_integrates_random_effects_out(stock):
    fit = bf.model("catch-at-age").optimize(stock, seed=1)
    assert fit.converged
    # Maximising over the effects too would put this at zero.
    assert fit.best["f_rw_year_sd"] > 0.05


@pytest.mark.parametrize("model", [SIMPLE, SIMPLE.replace(f="~ factor(age) + rw(year)")])
def test_a_warm_refit_finds_the_cold_fit(stock, model):
    warm = model._problem(stock).refit(model._problem(stock.until(1999)).refit(None))
    assert warm.converged
    # With random effects the two differ by design, but little.
    tolerance = 1e-3 if model is SIMPLE else 0.1
    cold = model._problem(stock).refit(None)
    np.testing.assert_allclose(warm.values["f"], cold.values["f"], rtol=tolerance)


def test_draws_from_the_prior_follow_it(stock):
    problem = bf.model("catch-at-age")._problem(stock)
    draws = problem.sample_prior(np.random.default_rng(1), 1000)
    scaled = draws["recruitment_deviation"] / draws["recruitment_sd"]
    assert float(scaled.std()) == pytest.approx(1, abs=0.05)
    assert float(np.log(draws["f"]).mean()) == pytest.approx(np.log(0.3), abs=0.1)


def test_observations_can_be_put_back(stock, fit):
    problem = fit._problem
    doubled = problem.with_observations(problem.observations["observed"].to_numpy() + np.log(2))
    xr.testing.assert_allclose(doubled["catch_numbers"], 2 * stock["catch_numbers"])
    xr.testing.assert_allclose(doubled.indices[1].values, 2 * stock.indices[1].values)


def test_the_best_optimum_is_found_and_its_rival_named(shared):
    with pytest.warns(bf.BayesfishWarning):
        stock = bf.read_stock(shared("data/league/GOMcod"))
    model = bf.CatchAtAge(f="~ factor(age) + factor(year)")
    first = model.replace(starts=1).optimize(stock, seed=1, draws=2)
    with pytest.warns(bf.BayesfishWarning, match="another optimum .* SSB is 0.19"):
        best = model.optimize(stock, seed=1, draws=2)
    assert first.converged and best.converged and not first.warnings
    assert best.statistics["nll"] < first.statistics["nll"] - 0.1


@pytest.mark.slow
@pytest.mark.parametrize("errors", [{}, {"index_sd": 0.01, "catch_sd": 0.005}])
def test_a_separable_estimator_makes_its_decisions(errors):
    stock = bf.simulate_stock(seed=4, years=25, ages=7).stock
    om = bf.condition(SIMPLE.optimize(stock, seed=1, draws=10), iterations=10, seed=1)
    procedure = bf.procedure(
        estimator=bf.CatchAtAge(f="~ factor(age) + factor(year)", n1="~ factor(age)"),
        rule="constant-f",
        observation={"history": "simulated", **errors},
    )
    assert not bf.evaluate(om, procedure, years=5, seed=1).data["failed"].any()
