"""The graph's density and its gradient, its coordinates, and its binding to other data."""

import numpy as np
import pytest
import xarray as xr
from scipy import stats

import bayesfish as bf
from bayesfish.assess.graph.unrolling import unroll_model
from bayesfish.inference.density import at_points, curvature
from bayesfish.inference.laplace import Marginal

MODELS = {
    "default": {},
    "every option": {
        "shape": "estimate",
        "errors": "student-t",
        "catch_sd": 0.1,
        "share_sigma": True,
        "depletion": {20: (0.3, 0.9)},
        "depletion_limits": (0.45, 0.9),
        "priors": {"msy": (50, 300), "fmsy": (0.1, 0.5), "q[cpue_2]": (0.001, 1)},
    },
    "continuous": {"dynamics": "continuous", "shape": "fox"},
    "no process error": {"process_error": False, "b0": "estimate", "catch_sd": 0.05},
    "logistic": {"dynamics": "continuous", "process_error": False, "b0": 1.1, "b0_penalty": 2},
    "effort": {"dynamics": "continuous", "conditioning": "effort", "process_error": False},
    "effort and errors": {"dynamics": "continuous", "conditioning": "effort", "catch_sd": 0.1},
    "excess": {"fixed": {"K": 150}},
    "excess F": {"fixed": {"K": 150}, "dynamics": "continuous", "max_f": 1},
}
POINT = {
    **{"r": 0.4, "K": 1100, "msy": 110, "fmsy": 0.2, "m": 1.7, "b0": 0.9, "process_sd": 0.06},
    **{"unfished_index[cpue_1]": 1000, "unfished_index[cpue_2]": 20, "q[cpue_2]": 0.02},
    **{"sigma[cpue_1]": 0.2, "sigma[cpue_2]": 0.2, "catch_error": 0.3, "q_drift_terms": 0.2},
    "log_depletion": np.linspace(-0.1, -0.7, 23),
}
# At that point, by the hand-written density of bayesfish's first releases.
LOG_DENSITIES = {
    "default": 34.29659642117908,
    "every option": 16.682043631649602,
    "continuous": 31.286940120644324,
    "no process error": -18.285518582733268,
    "logistic": 3.9690850869067624,
    "effort": 5.937029363618825,
    "effort and errors": 29.706134247077728,
    "excess": -43253.19102061569,
    "excess F": -1307.7509862335235,
}


@pytest.fixture(scope="module")
def stock(two_indices):
    return two_indices.until(22)


def assert_gradient(function, point, rel=1e-5):
    gradient = function(point)[1]
    steps = 1e-5 * np.eye(point.size)
    expected = [(function(point + h)[0] - function(point - h)[0]) / 2e-5 for h in steps]
    assert gradient == pytest.approx(expected, abs=rel * np.abs(gradient).max())


@pytest.mark.parametrize("name", MODELS)
def test_the_density_is_the_stored_one_and_the_draws_give_theta_back(stock, name):
    problem = bf.SurplusProduction(**MODELS[name])._problem(stock)
    theta = problem._theta_at(POINT)
    assert problem.log_density(theta)[0] == pytest.approx(LOG_DENSITIES[name], rel=1e-8)
    assert_gradient(problem.log_density, theta)
    assert problem.theta_of(problem.derive(theta[None]))[0] == pytest.approx(theta)


def test_second_derivatives_pass_through_the_solution_for_f(stock):
    problem = bf.SurplusProduction(**MODELS["continuous"])._problem(stock)
    joint, theta = problem.likelihood.joint, problem._theta_at(POINT)
    exact = -joint.gradient_changes(theta, np.eye(theta.size))
    assert exact == pytest.approx(curvature(joint.density, theta), rel=1e-5, abs=1e-4)


@pytest.mark.parametrize("name", ["every option", "no process error"])
def test_the_sampling_space_keeps_the_posterior(stock, name):
    model = bf.SurplusProduction(**MODELS[name], bounds={"sigma": (0.05, 1)})
    problem = model._problem(stock).for_sampling()
    space = problem.space(np.random.default_rng(1))
    point = space.points(0.5 * np.random.default_rng(2).standard_normal((1, space.center.size)))[0]
    to_theta, steps = space.coordinates.to_theta, 1e-5 * np.eye(point.size)
    jacobian = (to_theta(point + steps) - to_theta(point - steps)) / 2e-5
    expected = problem.log_density(to_theta(point[None])[0])[0] + np.linalg.slogdet(jacobian)[1]
    assert space.coordinates.density(point)[0] == pytest.approx(expected, abs=1e-3)
    assert_gradient(space.coordinates.density, point)


def test_a_tape_that_is_bound_again_is_a_fresh_one(stock):
    model, (first, second) = bf.SurplusProduction(catch_sd=0.1), stock.indices
    usual = model._problem(stock).graph.form
    catch = stock["catch"] * np.linspace(0.5, 3, 22)
    gap = first.replace(values=first.values.where(first.values["year"] != 7))
    scaled = [first.replace(values=first.values**1.1), second.replace(se=0.3, likelihood_weight=2)]
    for settings, other, is_reused in (
        ({}, stock.replace(data=stock.data.assign(catch=catch), indices=scaled), True),
        ({"priors": {"K": {"dist": "LogNormal", "median": 70, "sigma": 1}}}, stock, True),
        ({"priors": {"K": (500, 900)}}, stock, False),
        ({}, stock.replace(indices=[gap, second]), False),
    ):
        problem = model.replace(**settings)._problem(other)
        assert (problem.graph.form is usual) == is_reused
        fresh, theta = (
            unroll_model(problem._given, other, problem.layout, False)[1],
            problem.start(),
        )
        assert fresh.start == pytest.approx(theta, rel=1e-12)
        expected = fresh.density(problem.graph.posterior_terms)(theta + 0.1)
        assert np.hstack(problem.log_density(theta + 0.1)) == pytest.approx(np.hstack(expected))


@pytest.mark.parametrize("process_error", [True, False])
def test_laplaces_approximation_is_near_the_integral(stock, process_error):
    """Against importance sampling of the latent values."""
    model = bf.SurplusProduction(process_error=process_error, b0=1, catch_sd=0.05, q_drift=0)
    problem = model._problem(stock)
    joint, theta = problem.likelihood.joint, problem._theta_at(POINT)
    marginal = Marginal(joint, theta)
    height, mode = marginal(theta[joint.inner :])[0], marginal.best.theta
    spread = np.linalg.inv(curvature(joint.density, mode)[: joint.inner, : joint.inner])
    proposal = stats.multivariate_normal(mode[: joint.inner], 1.1 * spread, seed=1)
    points = np.tile(mode, (4000, 1))
    points[:, : joint.inner] = latent = proposal.rvs(4000)
    logs = at_points(joint.density, points)[0] - proposal.logpdf(latent)
    assert height == pytest.approx(np.logaddexp.reduce(logs) - np.log(len(logs)), abs=0.1)
    assert_gradient(marginal, theta[joint.inner :], rel=1e-4)


@pytest.mark.slow
def test_pymc_samples_the_graph_and_gives_the_log_likelihood(stock):
    import pymc as pm
    import pytensor

    model, stock = bf.model("production", bounds={"r": (0.1, 0.45)}), stock.until(8)
    mode = pytensor.compile.Mode(linker="py", optimizer=None)
    with model.build(stock), pytensor.config.change_flags(mode=mode, cxx=""):
        step = pm.NUTS(max_treedepth=1, early_max_treedepth=1, step_scale=0.01)
        quiet = {"progressbar": False, "compute_convergence_checks": False}
        trace = pm.sample(3, tune=0, chains=1, step=step, random_seed=1, **quiet)
        pm.compute_log_likelihood(trace, progressbar=False)
    draws = xr.Dataset(dict(trace.posterior.data_vars)).isel(chain=0).rename(draw="sample")
    expected = model._problem(stock).log_likelihood(draws)
    assert trace.log_likelihood["log_observation"].values[0] == pytest.approx(expected)
