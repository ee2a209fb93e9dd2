"""Recruits that depend on a covariate, from the fit to the projection."""

import numpy as np
import pytest

import bayesfish as bf

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::bayesfish.BayesfishWarning")]
MODELS = {
    "catch-at-age": {"r": "~ warmth", "recruitment": "beverton-holt"},
    "state-space": {"r": "~ warmth"},
    "a4a": {"r": "~ s(year, k = 5) + warmth"},
}


@pytest.fixture(scope="module", params=MODELS)
def case(request):
    """Each degree of warmth adds 0.5 to log recruits, and explains most of their spread."""
    made = bf.simulate_stock(seed=2, years=20, ages=4, indices=1, recruitment_sd=0.6)
    deviations = made.truth["recruitment_deviation"].values
    warmth = 10 + 2 * deviations + np.random.default_rng(1).normal(0, 0.2, 20)
    covariates = {"warmth": dict(zip(made.stock.years.tolist(), warmth, strict=True))}
    model = bf.model(request.param, covariates=covariates, **MODELS[request.param])
    return model.optimize(made.stock, seed=1, draws=200), warmth


def test_the_slope_is_found_and_each_draws_own_drives_its_future(case):
    fit, warmth = case
    assert fit.best["r_warmth_slope"] == pytest.approx(0.5, abs=0.15)

    def recruits(future):
        om = bf.condition(fit, iterations=200, seed=1, recruitment="mean", covariates=future)
        return bf.forecast(om, f=0.2, years=4, seed=1).data["recruits"].values

    change = np.log(recruits({"warmth": {2001: 11, 2002: 9}}) / recruits({"warmth": warmth.mean()}))
    slopes = change / (np.array([11, 9, 9, 9]) - warmth.mean())
    np.testing.assert_allclose(slopes, slopes[:, :1] * np.ones(4))
    np.testing.assert_allclose(np.sort(slopes[:, 0]), np.sort(fit._draws()["r_warmth_slope"]))


def test_with_no_future_values_the_effect_stays_in_the_spread(case):
    fit, _ = case
    unknown = bf.condition(fit, iterations=50, seed=1)
    known = bf.condition(fit, iterations=50, seed=1, covariates={"warmth": 10})
    assert "No future values of warmth" in unknown.notes[0]
    assert (unknown.history()["recruitment_sd"] > known.history()["recruitment_sd"]).all()
    with pytest.raises(bf.InputError, match="Did you mean 'warmth'"):
        bf.condition(fit, covariates={"warmt": 1})
