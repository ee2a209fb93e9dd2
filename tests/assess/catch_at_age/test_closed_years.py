"""A closed fishery has an F of 0, from the fit through to the refits in an MSE."""

import warnings

import numpy as np
import pytest

import bayesfish as bf

SEPARABLE = bf.CatchAtAge(f="~ factor(age) + factor(year)", q="~ factor(age)", catch_sd="~ 1")
MODELS = {"separable": SEPARABLE, "default": bf.model("catch-at-age"), "xsa": bf.XSA(fse=0.5)}


def closed_in(years, **settings):
    fbar = np.where(np.isin(np.arange(22), years), 0, 0.45)
    return bf.simulate_stock(
        seed=3, years=22, ages=8, fbar=fbar, catch_sd=0.05, index_sd=0.08, **settings
    )


@pytest.fixture(scope="module")
def lately():
    return closed_in([18, 19, 20, 21], discards=0.3)


@pytest.fixture(scope="module")
def fit(lately):
    # Nothing was weighed while nothing was caught.
    stock = lately.stock
    weights = stock.data[["catch_weight", "landings_weight", "discards_weight", "landed_share"]]
    data = stock.data.assign(weights.where(stock["catch"] > 0, 0))
    return SEPARABLE.optimize(stock.replace(data=data), seed=1, draws=40)


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("years", [[0, 9, 10], [19, 20, 21]])
def test_f_is_zero_and_the_stock_is_found(name, years):
    simulation = closed_in(years)
    fit = MODELS[name].optimize(simulation.stock, seed=1, draws=5)
    assert fit.converged and "closed" in fit.notes[0]
    assert list(np.flatnonzero(fit.posterior["fbar"].max(["chain", "draw"]) == 0)) == years
    assert (fit.posterior["catch"].isel(year=years) == 0).all()
    np.testing.assert_allclose(fit.best["ssb"][1:], simulation.truth["ssb"][1:], rtol=0.2)


def test_a_total_of_zero_needs_no_ages(lately):
    stock = lately.stock
    counts = stock["catch_numbers"].where(stock["catch"] > 0)
    blank = stock.replace(data=stock.data.assign(catch_numbers=counts))
    for model in (SEPARABLE, MODELS["xsa"]):
        zeros, blanks = (model.optimize(each, seed=1, draws=2).best for each in (stock, blank))
        np.testing.assert_allclose(blanks["numbers"], zeros["numbers"])


def test_xsa_carries_a_cohort_that_no_survey_saw_through_a_closure(lately):
    stock = lately.stock
    young = [i.replace(values=i.values.sel(year=slice(1998), age=[1, 2])) for i in stock.indices]
    with pytest.warns(bf.BayesfishWarning, match="No survey has seen"):
        fit = MODELS["xsa"].optimize(stock.replace(indices=young))
    np.testing.assert_allclose(fit.best["ssb"][-1], lately.truth["ssb"][-1], rtol=0.3)


@pytest.mark.slow
def test_the_posterior_of_a_stock_that_was_shut_for_three_years(shared):
    with pytest.warns(bf.BayesfishWarning, match="closed"):
        stock = bf.read_stock(shared("data/faults/closed"), fbar=(3, 5))
    fit = bf.model("catch-at-age").sample(stock, seed=1)
    found = fit.estimates().set_index("quantity")
    assert fit.converged and (found.loc["fbar"] == 0).all()
    assert found.loc["ssb", "lower"] < 92_900 < found.loc["ssb", "upper"]


def test_the_future_fishery_is_that_of_the_last_open_years(lately, fit):
    found = bf.condition(fit, iterations=1, seed=1, draws="best", recruitment="mean")._models[0]
    best, data = fit.best.sel(year=1998), lately.stock.data.sel(year=1998)
    assert found.status_quo() == 0
    for model in (found, found.median):
        np.testing.assert_allclose(model.biology.selectivity[0], best["f"] / best["fbar"])
        landed = data["landed_share"] * data["landings_weight"]
        np.testing.assert_allclose(model.biology.landed_weight[0], landed)


def test_resampling_keeps_the_closure(fit):
    for resampled in (bf.diagnose.bootstrap(fit, replicates=4), bf.diagnose.jackknife(fit).fit):
        assert (resampled.posterior["fbar"][..., -4:] == 0).all()
        assert resampled.posterior["ssb"][..., -1].std() > 0


@pytest.mark.slow
@pytest.mark.parametrize("name", ["separable", "xsa"])
def test_refits_in_an_mse_see_a_closure(name):
    fit = SEPARABLE.optimize(closed_in([]).stock, seed=1, draws=3)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", bf.BayesfishWarning)
        om = bf.condition(fit, iterations=3, seed=1)
    procedure = bf.procedure(
        estimator=MODELS[name],
        rule={"use": "constant-f", "f": 0},
        observation={"catch_offset": 1},
        first_tac=0,
    )
    found = bf.evaluate(om, procedure, years=6, seed=1).data.squeeze(drop=True)
    assert not found["failed"].any()
    assert (found["perceived_fbar"][:, :4] == 0).all()
    np.testing.assert_allclose(found["perceived_ssb"][:, :4], found["ssb"][:, :4], rtol=0.2)
