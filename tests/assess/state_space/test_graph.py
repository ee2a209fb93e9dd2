"""The graph against PyMC's own density, and a user's extensions of it."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

import bayesfish as bf
from bayesfish.inference.joint import DifferencedJoint
from bayesfish.inference.laplace import Marginal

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


@pytest.mark.slow
@pytest.mark.parametrize("name", SETTINGS)
def test_the_tape_is_the_pymc_graph(small, name, assert_is_pymcs):
    problem, theta = assert_is_pymcs(bf.model("state-space", **SETTINGS[name]), small.stock)
    (by_tape,) = problem.graph.values(theta[None], ["log_observation"], "term").values()
    np.testing.assert_allclose(problem.log_likelihood(problem.derive(theta[None])), by_tape)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["cod", "arctic-haddock", "baltic-herring"])
def test_the_tape_is_the_graph_of_sams_configurations(real, name, assert_is_pymcs):
    assert_is_pymcs(*real(name)[::-1])


def test_differences_give_the_exact_laplace_approximation(small):
    problem = bf.model("state-space", **SETTINGS["every option"])._problem(small.stock)
    joint, theta = problem.likelihood.joint, problem.start()
    assert joint.states
    exact, found = (
        Marginal(one, theta)(theta[joint.inner :])
        for one in (joint, DifferencedJoint(joint.density, joint.inner))
    )
    assert found[0] == pytest.approx(exact[0], abs=1e-4)
    np.testing.assert_allclose(found[1], exact[1], rtol=2e-3, atol=2e-3)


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
    np.testing.assert_allclose(
        start["recruits"], 2 * np.exp(problem.values_at(problem.start())["log_recruits"])
    )
    np.testing.assert_allclose(start["f"], truth["f"])
    assert not any(name.startswith(("log_f", "f_sd", "q_level")) for name in problem.labels)


def test_theta_comes_back_from_the_draws(small):
    problem = bf.model("state-space", **SETTINGS["every option"])._problem(small.stock)
    theta = problem.start()[None] + 0.1
    again = problem.theta_of(problem.derive(theta))
    np.testing.assert_allclose(again, theta)
