"""Theta, on which every value is allowed, and its map to the point that the kernels read.

Bounds are met smoothly: w = y + softplus(lower - y) - softplus(y - upper), which is y itself far
from them.

Without process error, the catch sets a cliff under the size of the stock, and the data put the
parameters on a thin curved ridge along its edge. So the sizing parameter y[s] is replaced by

    theta[s] = (y[s] - log mean(1/B)) / 2 + a constant,

which is about log K for a large stock and falls without end as the path nears the cliff.
"""

import math
from typing import NamedTuple

import numpy as np

from bayesfish._jit import kernel
from bayesfish.assess.production.kernel.density import log_posterior, pack_gradient, unpack
from bayesfish.assess.production.kernel.likelihood import LOWER, UPPER, Layout
from bayesfish.assess.production.kernel.trajectory import STATES, Data, follow, pull
from bayesfish.assess.production.parameters import LOG_K


class Sizing(NamedTuple):
    """`slot` is s. Each q moves with y[s] by `follows`, so that the index keeps its level."""

    slot: int
    follows: np.ndarray
    usual_y: float
    usual_log_k: float


@kernel
def to_bounds(layout: Layout, y: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The point for y, its slopes, and the slopes of their logs."""
    point, slopes, log_slopes = y.copy(), np.ones(y.size), np.zeros(y.size)
    for j in range(layout.table.shape[0]):
        lower, upper = layout.table[j, LOWER], layout.table[j, UPPER]
        if lower > -np.inf or upper < np.inf:
            below, above = math.exp(lower - y[j]), math.exp(y[j] - upper)
            point[j] = min(max(y[j] + math.log1p(below) - math.log1p(above), lower), upper)
            slopes[j] = -math.expm1(lower - upper) / ((1 + below) * (1 + above))
            log_slopes[j] = 1 / (1 + above) - 1 / (1 + below)
    return point, slopes, log_slopes


@kernel
def unbounded_posterior(data: Data, layout: Layout, y: np.ndarray) -> tuple[float, np.ndarray]:
    """The log posterior of y, and its gradient."""
    point, slopes, log_slopes = to_bounds(layout, y)
    value, gradient = log_posterior(data, layout, point)
    for j in range(layout.table.shape[0]):
        value += math.log(slopes[j])
        gradient[j] = gradient[j] * slopes[j] + log_slopes[j]
    return value, gradient


@kernel
def size_of(data: Data, layout: Layout, sizing: Sizing, y: np.ndarray) -> tuple[float, np.ndarray]:
    """theta[s], and its gradient in y."""
    point, slopes, _ = to_bounds(layout, y)
    state = unpack(data, layout, point)
    steps = follow(data, state)
    years, gradient, total = steps.shape[0], np.zeros(state.size), 0.0
    for at in range(STATES, STATES + years + 1):
        gradient[at] = math.exp(-state[at])
        total += gradient[at]
    gradient[LOG_K] = total
    pull(data, state, steps, np.zeros((years, 4)), gradient)
    by_y = np.zeros(y.size)
    pack_gradient(data, layout, state, gradient, by_y)
    for j in range(y.size):
        by_y[j] *= slopes[j] / total / 2
    by_y[sizing.slot] += 0.5
    level = state[LOG_K] - sizing.usual_log_k - math.log(total / (years + 1))
    return (y[sizing.slot] - sizing.usual_y + level) / 2, by_y


@kernel
def solve_size(data: Data, layout: Layout, sizing: Sizing, theta: np.ndarray) -> np.ndarray:
    """The y for theta, by Newton's method inside a bracket."""
    y, s, target = theta.copy(), sizing.slot, theta[sizing.slot]
    low, high, reach = -np.inf, np.inf, 0.25
    y[s] = sizing.usual_y + max(target, 0.0)
    for _ in range(100):
        size, gradient = size_of(data, layout, sizing, y)
        miss = size - target
        if abs(miss) < 1e-11 or high - low < 1e-14:
            break
        if miss > 0:
            # On exp(size), which is nearly straight near the cliff, so as not to step over it.
            high, step = y[s], math.expm1(-miss) / gradient[s]
        else:
            low, step = y[s], -miss / gradient[s]
        if low < y[s] + step < high and miss > -3:
            y[s] += step
        elif high - low < np.inf:
            y[s] = (low + high) / 2
        else:
            y[s], reach = y[s] + (-reach if miss > 0 else reach), 2 * reach
    for j in range(sizing.follows.size):
        y[j] += sizing.follows[j] * (y[s] - sizing.usual_y)
    return y


def sized_posterior(
    data: Data, layout: Layout, sizing: Sizing, theta: np.ndarray
) -> tuple[float, np.ndarray]:
    """The log posterior of theta without process error, and its gradient."""
    y, s = solve_size(data, layout, sizing, theta), sizing.slot
    size, slopes = size_of(data, layout, sizing, y)
    if not (slopes[s] > 0 and abs(size - theta[s]) < 1e-3):
        return -np.inf, np.zeros(theta.size)
    value, gradient = unbounded_posterior(data, layout, y)
    gradient[s] += sizing.follows @ gradient[: sizing.follows.size]
    # The Jacobian is 1/slopes[s], and its gradient is the change in all the slopes along y[s].
    beside = y.copy()
    beside[s] += max(1e-6 / slopes[s], 1e-12)
    change = size_of(data, layout, sizing, beside)[1] - slopes
    gradient -= change / ((beside[s] - y[s]) * slopes[s])
    by_size = gradient[s] / slopes[s]
    gradient -= by_size * slopes
    gradient[s] = by_size
    return value - math.log(slopes[s]), gradient


def to_points(data: Data, layout: Layout, sizing: Sizing | None, theta: np.ndarray) -> np.ndarray:
    """The point for each row of theta."""
    points = np.array(theta, dtype=float, order="C")
    bounded = np.isfinite(layout.table[:, [LOWER, UPPER]]).any()
    for row in points if sizing or bounded else ():
        row[:] = to_bounds(layout, solve_size(data, layout, sizing, row) if sizing else row)[0]
    return points


def to_theta(
    data: Data, layout: Layout, sizing: Sizing | None, point: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Theta for one point, and the Jacobian d theta/d point. A bound is met to within 1e-9."""
    y, count = point.copy(), len(layout.table)
    lower, upper = layout.table[:, LOWER], layout.table[:, UPPER]
    w = np.clip(point[:count], lower + 1e-9, upper - 1e-9)
    y[:count] = w + np.log(-np.expm1(lower - w)) - np.log(-np.expm1(w - upper))
    theta, jacobian = y.copy(), np.eye(y.size)
    if sizing:
        s = sizing.slot
        theta[:count] -= sizing.follows * (y[s] - sizing.usual_y)
        jacobian[:count, s] -= sizing.follows
        theta[s], jacobian[s] = size_of(data, layout, sizing, y)
    return theta, jacobian / to_bounds(layout, y)[1]
