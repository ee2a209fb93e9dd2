"""The hand-written gradients, and the kernel against the PyMC graph."""

import numpy as np
import pytest
from scipy.optimize import minimize

import bayesfish as bf
from bayesfish.assess.production.kernel.density import log_posterior, paths
from bayesfish.assess.production.kernel.likelihood import log_joint, log_prior, parameter_gradient
from bayesfish.assess.production.kernel.trajectory import STATES, drift_at, follow, offsets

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
}


def nearby(problem, seed=0):
    start = problem.start()
    return start + 0.1 * np.random.default_rng(seed).standard_normal(start.size)


def assert_gradient(function, point, rel=1e-5):
    gradient = function(point)[1]
    steps = 1e-5 * np.eye(point.size)
    expected = [(function(point + h)[0] - function(point - h)[0]) / 2e-5 for h in steps]
    assert gradient == pytest.approx(expected, abs=rel * np.abs(gradient).max())


@pytest.mark.parametrize("name", MODELS)
def test_the_gradient_is_that_of_the_density(two_indices, name):
    model = bf.SurplusProduction(**MODELS[name], bounds={"sigma": (0.05, 1)})
    problem = model._problem(two_indices)
    assert_gradient(problem.log_density, nearby(problem))


@pytest.mark.parametrize("dynamics", ["discrete", "continuous"])
def test_the_density_is_smooth_where_the_catch_exceeds_the_stock(two_indices, dynamics):
    problem = bf.SurplusProduction(dynamics=dynamics, max_f=2)._problem(two_indices)
    theta = nearby(problem)
    theta[problem.labels.index("K")] = np.log(60)
    assert paths(problem.data, problem.layout, theta[None])[1][0, 2].max() > 0
    assert_gradient(problem.log_density, theta)


def test_the_sampling_space_keeps_the_posterior(two_indices):
    problem = bf.SurplusProduction(shape="estimate")._problem(two_indices)
    space = problem.space(np.random.default_rng(1))
    point = space.center + 0.3 * np.random.default_rng(2).standard_normal(space.center.size)
    theta = space.to_theta(point[None])[0]
    jacobian = (space.to_theta(point + 1e-7 * np.eye(point.size)) - theta) / 1e-7
    expected = problem.log_density(theta)[0] + np.linalg.slogdet(jacobian)[1]
    assert space.log_density(point)[0] == pytest.approx(expected, abs=1e-4)
    assert_gradient(space.log_density, point)


def centred(problem, point):
    """The state at a point, and the kernel's log density and gradient in (w, x, catch errors)."""
    data, layout, count = problem.data, problem.layout, len(problem.free)
    state = paths(data, layout, point[None])[0][0]
    value, gradient = log_joint(data, layout, state, follow(data, state))
    by_w, errors_at = np.zeros(count), offsets(data)[0]
    value += log_prior(layout, point[:count], by_w)
    parameter_gradient(data, layout, state, gradient, by_w)
    latent = np.r_[np.arange(STATES, errors_at * data.process_error), errors_at + layout.uncertain]
    latent = np.r_[latent, drift_at(data)[0] : state.size]
    return state[latent], value, np.r_[by_w, gradient[latent]]


@pytest.mark.parametrize("name", ["every option", "no process error"])
def test_theta_has_the_jacobian_of_its_map(two_indices, name):
    problem = bf.SurplusProduction(**MODELS[name], bounds={"sigma": (0.05, 1)})._problem(
        two_indices
    )

    def plain(theta):
        point = problem.to_points(theta[None])[0]
        latent, value, _ = centred(problem, point)
        return np.r_[point[: len(problem.free)], latent], value

    theta = nearby(problem)
    jacobian = [
        (plain(theta + h)[0] - plain(theta - h)[0]) / 2e-5 for h in 1e-5 * np.eye(theta.size)
    ]
    expected = plain(theta)[1] + np.linalg.slogdet(jacobian)[1]
    assert problem.log_density(theta)[0] == pytest.approx(expected, abs=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
def test_the_kernel_is_the_pymc_graph(two_indices, name):
    stock, model = two_indices.until(22), bf.SurplusProduction(**MODELS[name])
    problem, through_graph = model._problem(stock), model.extend()._problem(stock)
    theta = nearby(problem)
    point = problem.to_points(theta[None])[0]
    latent, value, gradient = centred(problem, point)
    names = [parameter.label for parameter in problem.free]
    values = list(point[: len(names)])
    states = (stock.years.size + 1) * model.process_error
    parts = np.split(latent, [states, states + problem.uncertain.size])
    for variable, part in zip(
        ("log_depletion", "catch_error", "q_drift_terms"), parts, strict=True
    ):
        if part.size:
            names, values = [*names, variable], [*values, part]
    order = np.hstack([through_graph.graph.places[variable].ravel() for variable in names])
    same = np.hstack(values)[np.argsort(order)]
    found, slopes = through_graph.log_density(same)
    assert found == pytest.approx(value, rel=1e-8)
    assert slopes[order] == pytest.approx(gradient, rel=1e-5, abs=1e-5)
    status = through_graph.derive(same[None])["f_fmsy"], problem.derive(theta[None])["f_fmsy"]
    np.testing.assert_allclose(*status, rtol=1e-6)


@pytest.mark.parametrize("process_error", [True, False])
def test_laplaces_approximation_is_near_the_integral(two_indices, process_error):
    """Against importance sampling of the latent values."""
    model = bf.SurplusProduction(process_error=process_error, b0=1, catch_sd=0.05, q_drift=0)
    problem = model._problem(two_indices.until(25))
    data, layout = problem.data, problem.bare_layout
    values = {"r": 0.5, "K": 1000, "process_sd": 0.05, "sigma": 0.15}
    values |= {"unfished_index[cpue_1]": 1000, "unfished_index[cpue_2]": 20}
    w = np.log([values.get(p.label) or values[p.name] for p in problem.free])

    def joint(latent):
        value, gradient = log_posterior(data, layout, np.r_[w, latent])
        return -value, -gradient[w.size :]

    mode = minimize(joint, np.zeros(len(problem.labels) - w.size), jac=True).x
    noise = np.random.default_rng(1).standard_normal((4000, mode.size))
    logs = [-joint(mode + z)[0] + (z @ z + z.size * np.log(2 * np.pi)) / 2 for z in noise]
    integral = np.logaddexp.reduce(logs) - np.log(len(logs))
    assert problem.search.height(w)[0] == pytest.approx(integral, abs=0.1)
    assert_gradient(problem.search.height, w, rel=1e-4)
