import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import lsq_linear, rosen, rosen_der, rosen_hess

from bayesfish.errors import InputError
from bayesfish.inference.density import curvature
from bayesfish.inference.optimize import Problems, bfgs, judge, maximize, newton

START = np.array([-1.2, 1.0])


def valley(x):
    return -rosen(x), -rosen_der(x)


def by_bfgs(density, start, box=None):
    theta, value, _, arrived = bfgs(density, start, 0.01 * np.eye(start.size), 300, 1e-12, box)
    return theta, value, arrived


@pytest.mark.parametrize("search", [maximize, by_bfgs])
def test_the_top_of_a_curved_ridge_is_found(search):
    theta, _, arrived = search(valley, START)
    assert arrived
    np.testing.assert_allclose(theta, 1, atol=1e-4)
    np.testing.assert_allclose(curvature(valley, theta), rosen_hess(theta), rtol=1e-6)


@pytest.mark.parametrize("search", [maximize, by_bfgs])
@given(seed=st.integers(0, 10**6), size=st.integers(1, 6))
def test_bounded_least_squares_are_scipys(search, seed, size):
    rng = np.random.default_rng(seed)
    design, y = rng.normal(size=(size + 4, size)), 3 * rng.normal(size=size + 4)
    box = np.where(rng.random((2, size)) < 0.7, rng.random((2, size)), np.inf) * [[-1], [1]]

    def density(x):
        residuals = y - design @ x
        return -residuals @ residuals / 2, residuals @ design

    expected = lsq_linear(design, y, box, method="bvls", tol=1e-14)
    theta, value, arrived = search(density, rng.normal(size=size), box)
    assert arrived and value == pytest.approx(-expected.cost, abs=1e-7)
    np.testing.assert_allclose(theta, expected.x, atol=1e-3)


def test_searches_side_by_side_are_those_made_alone():
    starts = np.array([START, [2.0, -1.0], [1.0, 1.0]])
    together = newton(Problems.of(valley), starts)
    np.testing.assert_array_equal(together.points, [maximize(valley, one)[0] for one in starts])


def test_a_start_with_no_density_is_refused():
    with pytest.raises(InputError, match="no probability"):
        maximize(lambda x: (-np.inf, x), START)


def test_a_flat_direction_is_named():
    def only_the_sum(x):
        total = x[0] + x[1]
        return -(total**2) - x[2] ** 2, -2 * np.array([total, total, x[2]])

    theta, value, arrived = maximize(only_the_sum, np.ones(3))
    optimum = judge(theta, value, curvature(only_the_sum, theta), arrived, ["a", "b", "c"])
    assert not optimum.converged
    assert "settle a, b," in optimum.notes[0] or "settle b, a," in optimum.notes[0]
