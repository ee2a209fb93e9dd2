import numpy as np
import pandas as pd
import pytest
import xarray as xr

import bayesfish as bf


@pytest.fixture(scope="module")
def wrong_nuts(aged_nuts):
    return aged_nuts.model.replace(f="~ s(year, k = 4)").sample(aged_nuts.stock, seed=1)


def with_m(fit, factor):
    stock = fit.stock
    data = stock.data.assign(natural_mortality=stock["natural_mortality"] * factor)
    return fit.refit(stock.replace(data=data))


@pytest.mark.slow
def test_loo_prefers_the_true_model(aged_nuts, wrong_nuts):
    fits = {"flat": wrong_nuts, "true": aged_nuts}
    table = bf.diagnose.compare(fits)
    assert list(table["model"]) == ["true", "flat"]
    assert table["elpd"][0] == pytest.approx(bf.diagnose.loo(aged_nuts)["elpd"].sum())
    assert table["difference"][1] > 2 * table["difference_se"][1]
    assert table["p_loo"][0] == pytest.approx(aged_nuts.statistics["parameters"], rel=0.25)
    stacked = bf.diagnose.ensemble(fits, "stacking", seed=1)
    assert stacked.statistics["weights"]["true"] == pytest.approx(table["weight"][0])
    assert table["weight"][0] > 0.8


def test_aic(aged_ml):
    other = with_m(aged_ml, 1.1)
    table = bf.diagnose.compare({"a": aged_ml, "b": other}).set_index("model")
    found = aged_ml.statistics
    assert table["aic"]["a"] == pytest.approx(2 * found["nll"] + 2 * found["parameters"])
    odds = np.exp(other.statistics["nll"] - found["nll"])
    assert table["weight"]["a"] == pytest.approx(odds / (1 + odds))


def test_other_observations_or_methods_are_not_compared(aged_ml, aged_nuts):
    fewer = aged_ml.refit(aged_ml.stock.without("survey_2"))
    with pytest.raises(bf.InputError, match=r"different observations.*survey_2"):
        bf.diagnose.compare({"a": aged_ml, "b": fewer})
    with pytest.raises(bf.InputError, match="by ml and nuts"):
        bf.diagnose.compare({"a": aged_ml, "b": aged_nuts})
    with pytest.raises(bf.InputError, match="by name"):
        bf.diagnose.compare([aged_ml, fewer])


def test_an_ensemble_holds_whole_draws_in_proportion(aged_nuts, wrong_nuts, tmp_path):
    fits = {"true": aged_nuts, "flat": wrong_nuts}
    pooled = bf.diagnose.ensemble(fits, {"flat": 1, "true": 3}, seed=1, draws=400)
    draws = pooled.posterior.isel(chain=0)
    assert np.bincount(draws["member"]).tolist() == [300, 100]
    for k in range(10):
        draw = draws.isel(draw=k)
        source = list(fits.values())[int(draw["member"])]._draws()
        same = source.isel(
            sample=int(np.argmax(source["ssb"].values[:, 0] == draw["ssb"].values[0]))
        )
        np.testing.assert_array_equal(draw["f"], same["f"])
    loaded = bf.load(pooled.save(tmp_path / "fit.nc"))
    xr.testing.assert_equal(loaded.posterior, pooled.posterior)
    mean = 0.75 * aged_nuts.residuals()["residual"] + 0.25 * wrong_nuts.residuals()["residual"]
    pd.testing.assert_series_equal(loaded.residuals()["residual"], mean)


def test_each_member_is_projected_with_its_own_m(aged_ml):
    pooled = bf.diagnose.ensemble({"base": aged_ml, "high": with_m(aged_ml, 1.5)}, seed=1, draws=20)
    draws = pooled.posterior.isel(chain=0)
    np.testing.assert_allclose(draws["m_level"], 1 + 0.5 * draws["member"])
    future = bf.forecast(bf.condition(pooled, iterations=20, seed=1), f=0.2, years=2, seed=1)
    levels = np.unique(future.data["natural_mortality"].round(9))
    assert levels[1] / levels[0] == pytest.approx(1.5)


@pytest.mark.slow
def test_an_ensemble_of_production_models_can_be_forecast(pooled_ml, pooled_nuts):
    pooled = bf.diagnose.ensemble({"ml": pooled_ml, "nuts": pooled_nuts}, seed=1, draws=200)
    future = bf.forecast(pooled, catch=50, years=2, seed=1)
    np.testing.assert_allclose(future.data["catch"], 50)


def test_members_that_cannot_be_one_stock_are_refused(aged_ml, pooled_ml):
    by_age = xr.DataArray([3, 1, 1, 1, 1, 1], dims="age")
    for other, fault in [
        (pooled_ml, "model family"),
        (aged_ml.refit(aged_ml.stock.until(2003)), "years"),
        (with_m(aged_ml, by_age), "natural_mortality"),
    ]:
        with pytest.raises(bf.InputError, match=f"differ in .*{fault}"):
            bf.diagnose.ensemble({"a": aged_ml, "b": other})


@pytest.mark.parametrize(
    "weights", ["best", "stacking", {"a": 1}, {"a": 1, "b": -1}, {"a": 0, "b": 0}]
)
def test_bad_weights_are_refused(aged_ml, weights):
    with pytest.raises(bf.InputError, match="weights"):
        bf.diagnose.ensemble({"a": aged_ml, "b": aged_ml}, weights)
