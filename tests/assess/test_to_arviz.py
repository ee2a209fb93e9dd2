"""ArviZ's own functions, on a fit of each family."""

import numpy as np
import pytest
from matplotlib import pyplot

import bayesfish as bf
from bayesfish.assess import compat

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module", params=["production", "catch-at-age", "state-space"])
def fit(request):
    if request.param == "production":
        return bf.model("production").sample(bf.simulate_production(seed=1).stock, seed=1)
    stock = bf.simulate_stock(seed=1, years=12, ages=4, indices=1, survival_sd=0.1, f_sd=0.1).stock
    return bf.model(request.param).sample(stock, seed=1)


@pytest.mark.filterwarnings("ignore:Estimated shape parameter")
def test_arviz_summarises_scores_and_plots_it(fit):
    az, data = compat._arviz(), fit.to_arviz()
    groups = "posterior sample_stats log_likelihood posterior_predictive prior observed_data"
    assert all(hasattr(data, name) for name in groups.split())
    names = ["r", "K"] if "K" in fit.posterior else ["recruitment_sd", "unfished_recruits"]
    assert len(az.summary(data, var_names=names)) == 2
    elpd, _ = compat.pointwise(az.loo(data, pointwise=True))
    np.testing.assert_allclose(elpd, bf.diagnose.loo(fit)["elpd"], rtol=1e-9)
    assert len(az.compare({"one": data, "other": data})) == 2
    np.testing.assert_allclose(
        np.exp(data.observed_data["log_observation"]), fit.residuals()["observed"]
    )
    is_old = compat._is_old()
    pyplot.switch_backend("agg")
    az.plot_trace(data, var_names=names)
    az.plot_pair(data, var_names=names)
    (az.plot_dist_comparison if is_old else az.plot_prior_posterior)(data, var_names=names)
    az.plot_ppc(data, num_pp_samples=5) if is_old else az.plot_ppc_dist(data, num_samples=5)
    assert len(pyplot.get_fignums()) >= 4
    pyplot.close("all")


def test_an_estimate_has_no_groups_that_need_a_posterior():
    data = bf.model("biodyn").optimize(bf.simulate_production(seed=1).stock, draws=20).to_arviz()
    assert hasattr(data, "posterior_predictive") and not hasattr(data, "log_likelihood")
