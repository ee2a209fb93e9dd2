"""A user's own observed variables in the residuals, LOO and predictive checks."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

import bayesfish as bf
from bayesfish.assess import predictions

pytestmark = pytest.mark.slow
COUNTS = np.array([9, 7, 6, 3, 4, 5])


def more_data(graph, stock):
    graph.add_coord("count_year", stock.years[:18:3])
    pm.Normal("tagging", pt.log(graph["harvest_rate"][10]), 0.2, observed=np.log(0.3))
    pm.Poisson("counts", graph["biomass"][:18:3] / 100, observed=COUNTS, dims="count_year")
    pm.Mixture("share", [0.9, 0.1], pm.Normal.dist(graph["b_bmsy"][-1], [0.3, 1]), observed=1.0)


@pytest.fixture(scope="module")
def fit(pooled, tmp_path_factory):
    made = bf.model("production", q_drift=0).extend(more_data).sample(pooled.stock, seed=1)
    return bf.load(made.save(tmp_path_factory.mktemp("own") / "fit.nc"))


def test_residuals_are_from_the_models_own_predictions(fit):
    table, draws = fit.residuals().set_index("source"), fit._draws()
    expected = np.median(np.log(draws["harvest_rate"][:, 10]))
    assert table.loc["tagging", "fitted"] == pytest.approx(expected)
    assert table.loc["tagging", "standardized"] == pytest.approx((np.log(0.3) - expected) / 0.2)
    assert table.loc["counts", "year"].tolist() == fit.stock.years[:18:3].tolist()
    means = draws["biomass"].values[:, :18:3].mean(axis=0) / 100
    np.testing.assert_allclose(table.loc["counts", "fitted"], means, atol=5 * np.sqrt(12 / 4000))


def test_loo_and_the_predictive_checks_have_them(fit):
    rows, density = predictions.log_likelihood(fit)
    expected = stats.poisson.logpmf(COUNTS, fit.posterior["biomass"].values[..., :18:3] / 100)
    np.testing.assert_allclose(density[..., (rows["source"] == "counts").to_numpy()], expected)
    for table in (bf.diagnose.loo(fit), bf.diagnose.predictive_check(fit)):
        assert {"tagging", "counts", "share"} < set(table["source"])
    tagging = bf.diagnose.predictive_intervals(fit).set_index("source").loc["tagging"]
    sd = np.hypot(0.2, np.log(fit.posterior["harvest_rate"].values[..., 10]).std())
    assert tagging["upper"] - tagging["lower"] == pytest.approx(2 * 1.645 * sd, rel=0.1)
    assert "no year" in bf.report(fit, bf.diagnose.examine(fit, checks=["residuals", "loo"])).html


def test_a_plain_likelihood_of_the_stocks_index_keeps_its_own_q_and_sd(pooled, models):
    fit = bf.PyMCModel(models.plain_production).optimize(pooled.stock, seed=1, draws=50)
    table, best = fit.residuals(), fit.best
    assert len(table) == len(pooled.stock.years)
    np.testing.assert_allclose(table["fitted"], best["scale"] * best["biomass"])
    np.testing.assert_allclose(table["standardized"], table["residual"] / best["error"].item())
