"""The graph against the kernel, and a user's extensions of it."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from bayesfish.assess.state_space.history import History
from bayesfish.inference.banded import BandedMarginal

import bayesfish as bf

SETTINGS = {
    "default": {},
    "every option": {
        "q": "~ factor(age) + ar1(year)",
        "q_drift": True,
        "sd_by_abundance": False,
        "priors": {"survival_rho_age": (0.2, 0.8), "survival_rho_year": (0.2, 0.8)},
        "catch_correlation": "both",
        "index_correlation": "year",
        "f_correlation": "constant",
        "recruitment": "beverton-holt",
        "estimate_m": True,
    },
}


def at_one_point(model, stock):
    """Both problems, and the same point in the theta of each."""
    kernel, graph = model._problem(stock), model.extend()._problem(model._as_configured(stock))
    theta = kernel.start() + np.random.default_rng(1).normal(0, 0.05, len(kernel.labels))
    places, parameters = graph.graph.places, kernel.structure.parameters
    order, states = np.arange(theta.size), kernel.structure.guess.size
    for parameter in parameters.effects + parameters.free:
        order[places[parameter.name]] = states + parameters.places[parameters.at[parameter.name]]
    return kernel, graph, theta, order


def assert_the_same(model, stock):
    kernel, graph, theta, order = at_one_point(model, stock)
    (value, gradient), (found, slopes) = kernel.log_density(theta), graph.log_density(theta[order])
    assert found == pytest.approx(value, rel=1e-9)
    np.testing.assert_allclose(slopes, gradient[order], rtol=1e-6, atol=1e-6)
    ours, theirs = kernel.derive(theta[None]), graph.derive(theta[order][None])
    only_ours = {"log_numbers", "q_drift", "first_numbers", "first_f"}
    assert set(ours) - set(theirs) <= only_ours
    for name in set(ours) - only_ours:
        np.testing.assert_allclose(theirs[name], ours[name], rtol=1e-8, atol=1e-12, err_msg=name)
    return kernel.log_likelihood(ours), graph.log_likelihood(theirs)


@pytest.mark.slow
@pytest.mark.parametrize("name", SETTINGS)
def test_the_kernel_is_the_pymc_graph(small, name):
    likelihoods = assert_the_same(bf.model("state-space", **SETTINGS[name]), small.stock)
    np.testing.assert_allclose(*likelihoods)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["cod", "arctic-haddock", "baltic-herring"])
def test_the_kernel_is_the_graph_of_sams_configurations(real, name):
    stock, model = real(name)
    assert_the_same(model, stock)


def test_differences_give_the_kernels_laplace_approximation(small):
    model = bf.model("state-space", **SETTINGS["every option"])
    kernel, graph, theta, order = at_one_point(model, small.stock)
    joint = graph.graph.banded(graph.log_density)
    outer = order[joint.inner :]
    exact = BandedMarginal(kernel.posterior, theta)(theta[joint.inner :])
    found = BandedMarginal(joint, theta[order])(theta[outer])
    assert found[0] == pytest.approx(exact[0], abs=1e-4)
    np.testing.assert_allclose(found[1], exact[1][outer - joint.inner], rtol=2e-3, atol=2e-3)


@pytest.mark.slow
def test_an_extension_reweights_the_posterior_as_bayes_says_and_is_projected(small, small_fit):
    prior = np.log(small_fit._draws()["fbar"].values[:, -1])
    seen, sd = prior.mean() + prior.std(), prior.std()

    def tagging(graph, stock):
        pm.Normal("tagging", pt.log(graph["fbar"][-1]), sd, observed=seen)

    fit = bf.model("state-space").extend(tagging).sample(small.stock, seed=2)
    assert fit.converged
    expected = np.average(prior, weights=np.exp(-0.5 * ((prior - seen) / sd) ** 2))
    error = sd * np.hypot(*(one.statistics["ess_min"] ** -0.5 for one in (fit, small_fit)))
    found = np.log(fit._draws()["fbar"].values[:, -1]).mean()
    assert found == pytest.approx(expected, abs=4.5 * error)
    history = bf.condition(fit, iterations=20, seed=1).history()
    assert (history["survival_sd"][:, 1:] > 0).all()
    assert (history["index_error_correlation"][:, 0, 0, 1] > 0).all()


def test_m_can_depend_on_the_states_and_each_process_can_be_replaced(small):
    def crowding(graph, stock):
        return pm.LogNormal("m0", -1, 0.3) * (graph["biomass"] / 1e5)[:, None] ** 0.1

    truth = small.truth
    model = bf.model("state-space").extend(
        natural_mortality=crowding,
        recruitment=lambda graph, stock: 2 * graph["recruitment"],
        f=lambda graph, stock: truth["f"].values,
        catchability=lambda graph, stock: 0.01,
    )
    problem = model._problem(small.stock)
    start = problem.derive(problem.start()[None]).isel(sample=0)
    expected = start["m0"] * (start["biomass"] / 1e5) ** 0.1
    np.testing.assert_allclose(start["natural_mortality"][:, 0], expected)
    np.testing.assert_allclose(start["recruits"], 2 * np.exp(start["log_recruits"].values))
    np.testing.assert_allclose(start["f"], truth["f"])
    assert not any(name.startswith(("log_f", "f_sd", "q_level")) for name in problem.graph.places)


def test_theta_comes_back_from_the_draws(small):
    problem = bf.model("state-space", **SETTINGS["every option"])._problem(small.stock)
    theta = problem.start()[None] + 0.1
    again = History.of_draws(problem.structure, problem.derive(theta)).theta()
    np.testing.assert_allclose(again, theta)
