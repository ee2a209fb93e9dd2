"""A user's graph gets all that one of ours does, and ours are plain PyMC models."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
import xarray as xr
from scipy import optimize, stats

import bayesfish as bf

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::bayesfish.BayesfishWarning")]
FIRST_SD, INDEX_SD = 0.5, 0.1


@pytest.fixture(scope="module")
def stock():
    return bf.simulate_stock(seed=1, years=12, ages=4, indices=1, survival_sd=0.1, f_sd=0.1).stock


@pytest.mark.parametrize("name", ["state-space", "sam"])
def test_a_function_that_adds_nothing_leaves_the_results_and_the_checks(stock, name):
    model = bf.model(name)
    ours, theirs = (
        m.optimize(stock, seed=1, draws=50) for m in (model, model.extend(lambda g, s: None))
    )
    assert theirs.warnings == ours.warnings
    for key in ("nll", "parameters"):
        assert theirs.statistics[key] == pytest.approx(ours.statistics[key])
    xr.testing.assert_allclose(theirs._extras["log_sd"], ours._extras["log_sd"])
    for table in (
        bf.Fit.series,
        bf.Fit.residuals,
        bf.diagnose.one_step_residuals,
        bf.diagnose.process_residuals,
        lambda fit: bf.diagnose.examine(fit, refits=False).scorecard.drop(columns="advice"),
    ):
        pd.testing.assert_frame_equal(table(theirs), table(ours))


def random_walk(stock, by_hand):
    """Log biomass takes a random walk, and the index sees it, so all is linear and normal."""
    with pm.Model(coords={"year": stock.years}) as model:
        for name, value in {"r": 0.5, "K": 1000.0}.items():
            pm.Deterministic(name, pt.as_tensor(value))
        sd = pm.HalfFlat("step_sd", initval=0.3)
        first = pm.Normal.dist(6, FIRST_SD)
        if by_hand:
            x = pm.Flat("x", dims="year")
            pm.Potential("first", pm.logp(first, x[0]))
            pm.Potential("steps", pm.logp(pm.Normal.dist(x[:-1], sd), x[1:]))
        else:
            x = pm.GaussianRandomWalk("x", 0, sd, init_dist=first, dims="year")
        biomass = pm.Deterministic("biomass", pt.exp(x), dims="year")
        pm.Deterministic("biomass_next", biomass[-1])
        bf.graph.observe(stock, q=1.0, index_sd=INDEX_SD, timing=0)
    return model


def kalman(logs, sd):
    """Each value's prediction from those before it."""
    mean, variance, found = 6.0, FIRST_SD**2, []
    for value in logs:
        found.append((mean, np.sqrt(variance + INDEX_SD**2)))
        gain = variance / (variance + INDEX_SD**2)
        mean, variance = mean + gain * (value - mean), (1 - gain) * variance + sd**2
    return stats.norm(*np.transpose(found))


@pytest.mark.parametrize("by_hand", [False, True])
def test_a_users_states_get_the_kalman_filters_likelihood_and_residuals(pooled, by_hand, capsys):
    (index,), rng = pooled.stock.indices, np.random.default_rng(1)
    logs = (
        6
        + rng.normal(0, 0.2, len(index.years)).cumsum()
        + rng.normal(0, INDEX_SD, len(index.years))
    )
    stock = pooled.stock.replace(
        indices=[index.replace(values=index.values.copy(data=np.exp(logs)))]
    )
    fit = bf.PyMCModel(lambda stock: random_walk(stock, by_hand)).optimize(stock, seed=1, draws=20)
    assert fit._problem.likelihood.joint.width == 2 and not capsys.readouterr().err
    best = optimize.minimize_scalar(
        lambda sd: -kalman(logs, sd).logpdf(logs).sum(), bounds=(0.01, 1)
    )
    assert fit.best["step_sd"] == pytest.approx(best.x, rel=1e-3)
    assert fit.statistics["nll"] == pytest.approx(best.fun, abs=1e-5)
    expected = stats.norm.ppf(kalman(logs, best.x).cdf(logs))
    found = bf.diagnose.one_step_residuals(fit)["standardized"]
    np.testing.assert_allclose(found, expected, atol=2e-3)


@pytest.mark.parametrize("name", ["a4a", "catch-at-age", "state-space", "sam"])
def test_pymc_samples_a_built_in_graph_and_finds_its_pointwise_likelihood(stock, name):
    model, mode = bf.model(name), pytensor.compile.Mode(linker="py", optimizer=None)
    stock = model._as_configured(stock)
    with model.build(stock), pytensor.config.change_flags(mode=mode, cxx=""):
        # Uncompiled, PyTensor cannot differentiate a sum of as many terms as the larger ones have.
        if name in ("a4a", "sam"):
            step = pm.NUTS(max_treedepth=1, early_max_treedepth=1, step_scale=0.01)
        else:
            step = pm.Metropolis(blocked=True, scaling=1e-6)
        quiet = {"progressbar": False, "compute_convergence_checks": False}
        trace = pm.sample(3, tune=0, chains=1, step=step, random_seed=1, **quiet)
        pm.compute_log_likelihood(trace, progressbar=False)
    draws = xr.Dataset(dict(trace.posterior.data_vars)).isel(chain=0).rename(draw="sample")
    assert np.ptp(draws["ssb"].values, axis=0).all()
    theirs = trace.log_likelihood["log_observation"].values[0]
    np.testing.assert_allclose(model._problem(stock).log_likelihood(draws), theirs, rtol=1e-8)
