import numpy as np
import pytest
from scipy.optimize import rosen, rosen_der, rosen_hess
from scipy.stats import norm

from bayesfish.inference import newton
from bayesfish.inference.laplace import Marginal, Sparsity


def valley(x):
    return -rosen(x), -rosen_der(x)


def test_newton_finds_the_top_of_a_curved_ridge_and_its_curvature():
    top = newton.maximize(valley, np.array([-1.2, 1.0]))
    assert top.converged
    np.testing.assert_allclose(top.theta, 1, atol=1e-4)
    np.testing.assert_allclose(top.hessian, rosen_hess(top.theta), rtol=1e-6)


def test_bfgs_finds_it_too():
    theta, _, _, arrived = newton.polish(valley, np.array([-1.2, 1.0]), 0.01 * np.eye(2))
    assert arrived
    np.testing.assert_allclose(theta, 1, atol=2e-3)


def test_a_flat_direction_is_named():
    def only_the_sum(x):
        total = x[0] + x[1]
        return -(total**2) - x[2] ** 2, -2 * np.array([total, total, x[2]])

    top = newton.maximize(only_the_sum, np.ones(3), ["a", "b", "c"])
    assert not top.converged
    assert "singular" in top.notes[0]
    assert "settle a, b," in top.notes[0] or "settle b, a," in top.notes[0]


def test_laplace_is_exact_for_normal_random_effects():
    y = np.array([0.3, -1.2, 2.0, 0.7])

    def joint(theta):
        log_sd, effects = theta[0], theta[1:]
        sd = np.exp(log_sd)
        value = norm.logpdf(effects, 0, sd).sum() + norm.logpdf(y, effects).sum()
        return value, np.append((effects**2 / sd**2 - 1).sum(), y - effects - effects / sd**2)

    def exact(log_sd):
        return norm.logpdf(y, 0, np.sqrt(1 + np.exp(2 * log_sd))).sum()

    value, gradient = Marginal(joint, np.zeros(5), np.arange(5) > 0)(np.array([0.4]))
    assert value == pytest.approx(exact(0.4), abs=1e-6)
    assert gradient[0] == pytest.approx((exact(0.401) - exact(0.399)) / 0.002, abs=1e-4)


@pytest.mark.parametrize("settings", [{}, {"line_search": True, "reuse": 5}])
def test_a_bound_stops_the_search_at_the_best_point_on_it(settings):
    box = np.array([[-2.0, -2.0], [0.5, 2.0]])
    theta, _, _, arrived = newton.ascend(
        valley, np.array([-1.2, 1.0]), box, newton.Climbing(**settings)
    )
    assert arrived
    np.testing.assert_allclose(theta, [0.5, 0.25], atol=1e-5)


def test_sparsity_leaves_laplace_as_it_is():
    """Counts about a random walk."""
    counts = np.array([3, 0, 5, 9, 4, 1, 0, 2, 7])

    def joint(theta):
        precision, x = np.exp(-2 * theta[0]), theta[1:]
        steps = np.diff(x, prepend=0)
        value = counts @ x - np.exp(x).sum() - precision * steps @ steps / 2 - x.size * theta[0]
        by_x = counts - np.exp(x) + precision * np.diff(steps, append=0)
        return value, np.append(precision * steps @ steps - x.size, by_x)

    band = Sparsity(abs(np.arange(9)[:, None] - np.arange(9)) < 2)
    dense, sparse = (Marginal(joint, np.zeros(10), np.arange(10) > 0, s) for s in (None, band))
    assert len(band.groups) == 3
    for log_sd in np.array([[-0.3], [0.2]]):
        assert np.hstack(sparse(log_sd)) == pytest.approx(np.hstack(dense(log_sd)), abs=1e-4)
