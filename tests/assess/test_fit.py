import numpy as np
import pytest
import xarray as xr

import bayesfish as bf
from bayesfish.inference.nutpie_link import import_nutpie

MODEL = bf.CatchAtAge(f="~ factor(age) + s(year, k = 5)", q="~ 1", catch_sd="~ 1")


@pytest.fixture(scope="module")
def stock():
    return bf.simulate_stock(seed=1, years=12, ages=4, indices=1).stock


@pytest.fixture(scope="module")
def fit(stock):
    return MODEL.sample(stock, seed=1, draws=500)


@pytest.mark.slow
def test_the_same_seed_gives_the_same_numbers(stock, fit):
    assert fit.converged
    xr.testing.assert_identical(fit.refit(stock).posterior, fit.posterior)
    assert not fit.refit(stock, seed=2).posterior.equals(fit.posterior)


def test_a_seed_that_was_drawn_is_recorded(stock):
    first = MODEL.optimize(stock, draws=5)
    xr.testing.assert_identical(
        MODEL.optimize(stock, seed=first.seed, draws=5).posterior, first.posterior
    )


def test_a_spent_budget_is_said_loudly(stock):
    with pytest.warns(bf.ConvergenceWarning, match="NOT converged"):
        short = MODEL.sample(stock, seed=1, draws=20, max_draws=20)
    assert not short.converged
    assert "NOT CONVERGED" in repr(short)


def test_tables_hold_the_median_and_a_90_percent_interval(fit):
    row = fit.estimates().set_index("quantity").loc["ssb"]
    expected = np.quantile(fit.posterior["ssb"].isel(year=-1), [0.5, 0.05, 0.95])
    np.testing.assert_allclose(row, expected)
    assert set(fit.series()["quantity"]) == {"ssb", "fbar", "biomass", "recruits", "catch"}
    assert fit.residuals()["standardized"].std() == pytest.approx(1, abs=0.25)


def test_draws_cannot_be_changed(fit):
    with pytest.raises(ValueError, match="read-only"):
        fit.posterior["ssb"].values[0] = 0


@pytest.mark.slow
def test_a_loaded_fit_is_the_fit_and_arviz_opens_it(fit, tmp_path):
    loaded = bf.load(fit.save(tmp_path / "fit.nc"))
    assert (loaded.summary(), repr(loaded)) == (fit.summary(), repr(fit))
    xr.testing.assert_equal(loaded.sample_stats, fit.sample_stats)
    xr.testing.assert_equal(loaded.refit(loaded.stock).posterior, fit.posterior)
    import_nutpie()
    import arviz

    opened = arviz.from_netcdf(tmp_path / "fit.nc")
    assert arviz.ess(opened, var_names="ssb")["ssb"].min() >= fit.statistics["ess_min"] * 0.999


def test_what_is_not_a_stock_or_a_model_is_refused(stock):
    with pytest.raises(bf.InputError, match="read_stock"):
        MODEL.sample("stock.csv")
    with pytest.raises(bf.InputError, match="Did you mean 'a4a'"):
        bf.model("a4")
    with pytest.raises(bf.InputError, match="draws"):
        MODEL.sample(stock, draws=-1)
