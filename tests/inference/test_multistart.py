import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bayesfish.inference import multistart
from bayesfish.inference.density import curvature
from bayesfish.inference.optimize import Optimum, judge, maximize, unbounded


def two_peaks(gap, distance):
    """Normal bumps at log F = 0 and at `distance`, the second higher by `gap`."""

    def function(theta):
        away = theta - np.array([[0, 0], [distance, 0]])
        heights = np.array([0, gap]) - (away**2).sum(axis=1) / (2 * 0.2**2)
        value = np.logaddexp(*heights)
        return value, -np.exp(heights - value) @ away / 0.2**2

    return function


def search(function, size=lambda theta: np.exp(-theta[0])):
    def optimum_from(start):
        theta, value, arrived = maximize(function, start)
        return judge(theta, value, curvature(function, theta), arrived)

    first = optimum_from(np.array([0.1, 0.1]))
    starts = multistart.starts_around(first, lambda theta: theta[:, 0], 4)
    others = multistart.other_peaks(function, first, starts, [np.full(2, True)], unbounded(2))
    optima = [first, *map(optimum_from, others)]
    return multistart.best_optimum(optima, multistart.Size("the size", size))


@pytest.mark.parametrize("distance", [-1.5, 1.5])
@pytest.mark.parametrize("gap", [-3, -1, 1, 3])
def test_the_higher_peak_wins_and_a_close_rival_is_named(gap, distance):
    best = search(two_peaks(gap, distance))
    assert best.converged and best.theta[0] == pytest.approx(distance * (gap > 0), abs=1e-3)
    assert len(best.notes) == (abs(gap) < 2)
    assert all(f"{np.exp(np.sign(gap) * distance):.3g} times" in note for note in best.notes)


def test_a_rival_with_the_same_stock_is_no_cause_for_alarm():
    assert not search(two_peaks(1, 1.5), lambda theta: 100 + theta[0]).notes


@pytest.mark.parametrize(("gain", "converged"), [(1, True), (3, False)])
def test_a_ridge_with_no_top_wins_only_when_the_data_reject_the_peak(gain, converged):
    peak = Optimum(np.zeros(1), 0, np.eye(1), True)
    ridge = Optimum(np.full(1, 20), gain, np.zeros((1, 1)), False)
    best = multistart.best_optimum([ridge, peak], multistart.Size("it", lambda x: np.exp(x[0])))
    assert best.converged == converged and len(best.notes) == converged


@given(st.integers(2, 40), st.integers(1, 4))
def test_starts_are_distinct_and_lie_on_both_sides(count, dimensions):
    points = multistart.corners(count, dimensions)
    assert len(np.unique(points, axis=0)) == count and np.abs(points).max() == 1
    assert points[:2, 0].tolist() == [-1, 1]
