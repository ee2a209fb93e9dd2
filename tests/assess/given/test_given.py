"""Other tools' assessments, against the figures that they stored."""

import numpy as np
import pytest
import xarray as xr

import bayesfish as bf

pytestmark = pytest.mark.filterwarnings("ignore::bayesfish.BayesfishWarning")


@pytest.fixture(scope="module")
def made():
    return bf.simulate_stock(seed=1, years=20, ages=6)


def holding(made, **changes):
    return made.stock.replace(assessment=made.truth[["numbers", "f"]].assign(changes))


@pytest.mark.slow
def test_a_point_estimate_is_kept_and_said_to_have_no_uncertainty(made, tmp_path):
    fit = bf.load(bf.model("given").sample(holding(made), seed=1).save(tmp_path / "fit.nc"))
    for name in ("ssb", "fbar", "recruits", "catch"):
        np.testing.assert_allclose(fit.best[name], made.truth[name])
    assert fit.posterior.sizes["draw"] == 1 and "Give `ssb_sd`" in repr(fit)
    assert set(bf.diagnose.examine(fit).scorecard["verdict"]) == {"not run"}
    assert "made elsewhere" in bf.report(fit).html


def test_a_given_sd_is_that_of_the_last_ssb_and_keeps_the_cohorts_and_the_catch(made):
    draws = bf.model("given", ssb_sd=0.2).optimize(holding(made), seed=1, draws=4000)._draws()
    spread = np.log(draws["ssb"] / made.truth["ssb"]).std("sample").values
    assert spread[-1] == pytest.approx(0.2, rel=0.05) and spread[0] < 0.05
    np.testing.assert_allclose(draws["catch"] / made.truth["catch"], 1, atol=0.03)
    alive = (draws["numbers"] * np.exp(-draws["f"] - made.stock["natural_mortality"])).values
    np.testing.assert_allclose(draws["numbers"][:, 1:, 1:-1], alive[:, :-1, :-2])
    np.testing.assert_allclose(draws["numbers"][:, 1:, -1], alive[:, :-1, -2:].sum(axis=2))


def test_iterations_are_the_draws(made):
    stock = holding(
        made, numbers=made.truth["numbers"] * xr.DataArray([0.9, 1.1], dims="iteration")
    )
    fit = bf.model("given").sample(stock, seed=1)
    np.testing.assert_allclose(fit.posterior["ssb"][0], np.outer([0.9, 1.1], made.truth["ssb"]))
    with pytest.raises(bf.InputError, match="has its own uncertainty"):
        bf.model("given", ssb_sd=0.1).sample(stock)


def test_what_cannot_be_used_is_refused(made):
    gap = made.truth["f"].where((made.truth["year"] != 1990) | (made.truth["age"] != 2))
    fewer_ages = made.stock.replace(assessment=made.truth.isel(age=slice(4)))
    for stock, message in (
        (made.stock, "hold no assessment"),
        (holding(made, f=gap), "no valid numbers or F at .*1990"),
        (fewer_ages, "the same ages"),
    ):
        with pytest.raises(bf.InputError, match=message):
            bf.model("given").sample(stock)
    with pytest.raises(bf.InputError, match="cannot be the estimator"):
        bf.Procedure(estimator="given", rule="ices")


@pytest.mark.slow
def test_the_saved_saithe_fit_keeps_sams_figures_and_runs_to_advice_and_an_mse(shared):
    fit = bf.read_fit(shared("data/saithe"), draws=4000)
    stored = fit.stock.assessment.sel(year=fit.stock.years)
    for name in ("ssb", "fbar"):
        np.testing.assert_allclose(fit.best[name], stored[name], rtol=1e-6)
        spread = np.log(fit.posterior[name][0, :, -1]).std()
        assert spread == pytest.approx(stored[f"{name}_sd"].values[-1], rel=0.1)
    points = bf.eqsim(fit, iterations=100, years=60, seed=1)
    assert bf.advise(fit, points, iterations=200, seed=1).catch > 0
    om = bf.condition(fit, points, iterations=2, seed=1)
    result = bf.evaluate(om, {"sam": {"estimator": "sam", "rule": points.rule()}}, years=2, seed=1)
    assert not result.warnings and "process error" in om.notes[0]
