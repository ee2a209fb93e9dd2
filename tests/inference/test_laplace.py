"""Laplace's approximation is exact for a linear Gaussian model, which has closed forms."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize
from scipy.stats import multivariate_normal

from bayesfish.inference.joint import DifferencedJoint, TapedJoint
from bayesfish.inference.laplace import Marginal
from bayesfish.inference.maximum_likelihood import Likelihood
from bayesfish.inference.one_step import one_step_residuals

OUTER = np.array([0.2, -0.6, -0.1])


def exact(model, outer):
    return multivariate_normal(*model.moments(outer)).logpdf(model.y)


def joint_of(evaluator, terms, inner, states, kind):
    if kind == "differenced":
        return DifferencedJoint(evaluator.density(terms), inner)
    joint = evaluator.joint(terms, inner, states if kind == "banded" else 0)
    assert isinstance(joint, TapedJoint) and bool(joint.states) == (kind == "banded")
    return joint


@pytest.mark.parametrize("kind", ["banded", "dense", "differenced"])
def test_the_marginal_and_its_gradient_are_exact(linear_gaussian, differences, kind):
    model, parts = linear_gaussian, linear_gaussian.parts
    joint = joint_of(model.evaluator, model.terms, parts.inner, parts.states, kind)
    value, gradient = Marginal(joint, np.zeros(parts.inner + 3))(OUTER)
    assert value == pytest.approx(exact(model, OUTER), abs=1e-7)
    assert_allclose(gradient, differences(lambda at: exact(model, at), OUTER), atol=1e-5)


@pytest.mark.parametrize("kind", ["banded", "dense", "differenced"])
def test_the_gradient_follows_the_mode_where_the_hessian_moves_with_it(record, differences, kind):
    counts = np.array([3, 0, 5, 9, 4, 1, 0, 2, 7])

    def poisson_about_a_random_walk(theta, _):
        x, (level, log_sd) = theta[:9], theta[9:]
        shocks = (x[1:] - x[:-1]) * (-log_sd).exp()
        walk = (-0.5 * shocks * shocks - log_sd).sum() - 0.5 * x[0] * x[0]
        return {("term", ""): walk + (counts * (x + level) - (x + level).exp()).sum()}

    joint = joint_of(record(poisson_about_a_random_walk, 11), [("term", "")], 9, 9, kind)
    marginal, outer = Marginal(joint, np.zeros(11)), np.array([0.8, -0.3])
    expected = differences(lambda at: marginal(at)[0], outer, 1e-3)
    assert_allclose(marginal(outer)[1], expected, atol=1e-4)


@pytest.mark.parametrize("highest_level", [np.inf, 0.0])
def test_the_estimate_is_scipys_of_the_closed_form(linear_gaussian, differences, highest_level):
    model, box = linear_gaussian, linear_gaussian.parts.box.copy()
    box[1, -3] = highest_level
    parts = replace(model.parts, box=box)
    joint = model.evaluator.joint(model.terms, parts.inner, parts.states)
    found = Likelihood(joint.density, joint, parts).local_maximum(np.zeros(parts.inner + 3))
    expected = minimize(lambda at: -exact(model, at), OUTER, bounds=box[:, -3:].T, tol=1e-13)
    assert found.converged and found.value == pytest.approx(-expected.fun, abs=1e-6)
    assert_allclose(found.theta[-3:], expected.x, atol=1e-3)
    assert (found.theta[-3] == 0) == (highest_level == 0)

    def gradient(outer):
        return differences(lambda at: exact(model, at), outer, 1e-4)

    hessian = -differences(gradient, found.theta[-3:], 1e-4)
    assert_allclose(found.hessian[1:, 1:], hessian[1:, 1:], rtol=0.01)


def test_one_step_residuals_are_the_kalman_filters_innovations(linear_gaussian):
    model, (process, error) = linear_gaussian, np.exp(2 * OUTER[1:])
    order = np.delete(np.arange(model.y.size), 5)
    expected, transition = np.full(model.y.size, np.nan), np.diag([model.rho, 1.0])
    state, variance = np.zeros(2), np.diag([0.0, 1.0])  # of x and the effect
    for t, y in enumerate(model.y):
        state = transition @ state
        variance = transition @ variance @ transition + np.diag([process, 0])
        if t in order:
            row = np.array([1, model.covariate[t]])
            innovation, spread = y - OUTER[0] - row @ state, row @ variance @ row + error
            expected[t], gain = innovation / np.sqrt(spread), variance @ row / spread
            state, variance = state + gain * innovation, variance - np.outer(gain, gain) * spread
    found = one_step_residuals(
        model.evaluator,
        model.parts,
        np.r_[np.zeros(model.parts.inner), OUTER],
        densities=("term", "y"),
        observed=("observed", "y"),
        others=model.terms[:2],
        order=order,
        vague=np.full(model.parts.states, False),
    )
    assert_allclose(found, expected, atol=1e-6)
