"""Maximise a smooth function within bounds, by Newton's method or by BFGS.

The methods are those of Nocedal and Wright (2006), Numerical Optimization, chapters 3, 6 and 16.
SciPy's L-BFGS-B is as quick or quicker for one search from afar, but does not serve a refit. That
needs many problems to take their steps together, or a search within bounds that starts from a known
covariance. `benchmarks/tape.py` sets them side by side.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bayesfish._jit import kernel, vector_kernel
from bayesfish._types import Array
from bayesfish.errors import InputError
from bayesfish.inference.density import Density, Mask, at_points, curvature

# A search has arrived when a full Newton step would gain less than this much log-likelihood.
TOLERANCE = 1e-9
# A direction is flat when its standard error is above 100, on scales that are mostly logs.
FLAT = 1e-4
# The most that one element moves in a step, and the least that is worth trying.
_LONGEST_STEP, _SHORTEST_STEP = 3.0, 1e-13

Rows = NDArray[np.int64]


@dataclass(frozen=True)
class Optimum:
    """The end of a search. `hessian` is that of minus the function."""

    theta: Array
    value: float
    hessian: Array
    converged: bool
    notes: tuple[str, ...] = ()
    box: Array | None = None

    def covariance(self, floor: float = FLAT) -> Array:
        return inverse_curvature(self.hessian, floor)

    def spread(self, noise: Array) -> Array:
        """Rows of standard normal noise, as departures from theta in the normal approximation."""
        return noise @ np.linalg.cholesky(self.covariance()).T

    def draws(self, rng: np.random.Generator, size: int) -> Array:
        """From the normal approximation. Any that lie beyond a bound are put on it."""
        draws = self.theta + self.spread(rng.standard_normal((size, self.theta.size)))
        return draws if self.box is None else draws.clip(*self.box)


class Peaks(NamedTuple):
    """The ends of searches, by row. The value is minus infinity where a search could not start."""

    points: Array
    values: Array
    arrived: Mask


class Problems(NamedTuple):
    """Functions to maximise, each known by its row. Both take some rows, and a point for each.

    Attributes:
        slopes: Gives the values and the gradients.
        curvatures: Gives minus the Hessians.
    """

    slopes: Callable[[Rows, Array], tuple[Array, Array]]
    curvatures: Callable[[Rows, Array], Array]

    @classmethod
    def of(cls, density: Density) -> "Problems":
        """The same function in every row."""
        return cls(
            lambda _, points: at_points(density, points),
            lambda _, points: np.array([curvature(density, point) for point in points]),
        )


def inverse_curvature(hessian: Array, floor: float = FLAT) -> Array:
    """The inverse, with no curvature taken as less than `floor`."""
    # An element that stands alone is kept out, since a huge curvature would drown the others.
    alone = np.count_nonzero(hessian, axis=0) == (hessian.diagonal() != 0)
    sizes, directions = np.linalg.eigh(hessian[np.ix_(~alone, ~alone)])
    inverse = np.diag(1 / np.maximum(np.abs(hessian.diagonal()), floor))
    inverse[np.ix_(~alone, ~alone)] = directions / np.maximum(np.abs(sizes), floor) @ directions.T
    return inverse


def unbounded(size: int) -> Array:
    """A box: its first row has the lower bounds, and its second the upper."""
    return np.outer([-np.inf, np.inf], np.ones(size))


def _movable(points: Array, gradients: Array, lower: Array, upper: Array) -> Mask:
    """All but the elements that the gradient presses against a bound."""
    return np.where(gradients > 0, points < upper, points > lower)


def newton(
    problems: Problems,
    starts: Array,
    box: Array | None = None,
    steps: int = 300,
    tolerance: float = TOLERANCE,
) -> Peaks:
    """Projected Newton's method with Levenberg's damping, for each row of starts.

    A step solves (H + damping I) step = gradient. One that falls is tried again, shorter and more
    damped. `box` is one for all rows, or one for each. No row sees another.
    """
    count, size = starts.shape
    box = np.broadcast_to(unbounded(size) if box is None else box, (count, 2, size))
    points, rows = starts.clip(box[:, 0], box[:, 1]), np.arange(count)
    values, gradients = (np.array(part) for part in problems.slopes(rows, points))
    with np.errstate(all="ignore"):
        values[~np.isfinite(values + gradients.sum(axis=1))] = -np.inf
    hessians, arrived = np.zeros((count, size, size)), np.full(count, size == 0)
    damping, longest = np.ones(count), np.full(count, _LONGEST_STEP)
    rows = moved = rows[(values > -np.inf) & ~arrived]
    for _ in range(steps):
        if not rows.size:
            break
        if moved.size:
            hessians[moved] = problems.curvatures(moved, points[moved])
        lower, upper = box[rows, 0], box[rows, 1]
        free = _movable(points[rows], gradients[rows], lower, upper)
        step = _damped_steps(rows, hessians, gradients, free, damping, arrived, tolerance)
        length = np.abs(step).max(axis=1)
        step *= np.minimum(1, longest[rows] / length.clip(1e-300))[:, None]
        trial = (points[rows] + step).clip(lower, upper)
        going = ~arrived[rows] & (np.minimum(length, longest[rows]) > _SHORTEST_STEP)
        rows, trial, length = rows[going], trial[going], np.minimum(length, longest[rows])[going]
        if not rows.size:
            break
        heights, slopes = problems.slopes(rows, trial)
        with np.errstate(all="ignore"):
            rose = (heights >= values[rows]) & np.isfinite(heights + slopes.sum(axis=1))
        moved, fell = rows[rose], rows[~rose]
        points[moved], values[moved], gradients[moved] = trial[rose], heights[rose], slopes[rose]
        damping[moved], longest[moved] = (
            damping[moved] / 8,
            (3 * longest[moved]).clip(0, _LONGEST_STEP),
        )
        damping[fell], longest[fell] = (4 * damping[fell]).clip(FLAT), length[~rose] / 2
    return Peaks(points, values, arrived)


@kernel
def _damped_steps(
    rows: Rows,
    hessians: Array,
    gradients: Array,
    free: Mask,
    damping: Array,
    arrived: Mask,
    tolerance: float,
) -> Array:
    """The step of each of these rows, in its `free` elements.

    Their `damping` is raised until H is positive definite, and `arrived` marks those at the top.
    """
    steps, undamped = np.zeros(free.shape), np.zeros(free.shape[1])
    for k, row in enumerate(rows):
        hessian, gradient, gain = hessians[row], gradients[row], np.nan
        while damping[row] < 1e30:
            gain = _solve(hessian, damping[row], gradient, free[k], steps[k])
            if gain == gain:
                break
            damping[row] = max(4 * damping[row], FLAT)
        if gain < tolerance:
            arrived[row] = _solve(hessian, FLAT, gradient, free[k], undamped) < tolerance
    return steps


@vector_kernel
def _solve(hessian: Array, damping: float, gradient: Array, free: Mask, step: Array) -> float:
    """Write the step, by Cholesky's factor L, and give its gain; NaN if there is no such factor."""
    size, gain = len(step), 0.0
    factor, forward = np.zeros((size, size)), np.zeros(size)
    for i in range(size):
        factor[i, i] = 1.0
        for j in range(i + 1 if free[i] else 0):
            total = hessian[i, j] if free[j] else 0.0
            for k in range(j):
                total -= factor[i, k] * factor[j, k]
            factor[i, j] = total / factor[j, j] if j < i else math.sqrt(total + damping)
        total = gradient[i] if free[i] else 0.0
        for k in range(i):
            total -= factor[i, k] * forward[k]
        if not 0 < factor[i, i] < np.inf:
            return np.nan
        forward[i] = total / factor[i, i]
        gain += forward[i] ** 2 / 2
    for i in range(size - 1, -1, -1):
        step[i] = forward[i] / factor[i, i]
        for k in range(i):
            forward[k] -= factor[i, k] * step[i]
    return gain


def maximize(
    density: Density,
    start: Array,
    box: Array | None = None,
    steps: int = 300,
    tolerance: float = TOLERANCE,
) -> tuple[Array, float, bool]:
    """`newton` for one problem: the point, its value, and whether the search arrived."""
    found = newton(Problems.of(density), np.array(start, float)[None], box, steps, tolerance)
    if found.values[0] == -np.inf:
        raise InputError(
            "The model gives these data no probability at its starting values. Check the "
            "units of the data, and any priors, bounds or fixed values that you set."
        )
    return found.points[0], float(found.values[0]), bool(found.arrived[0])


def bfgs(
    density: Density,
    theta: Array,
    covariance: Array,
    steps: int = 150,
    tolerance: float = 1e-7,
    box: Array | None = None,
) -> tuple[Array, float, Array, bool]:
    """From a guess at the inverse Hessian: theta, its value, a better guess, and if it arrived."""
    lower, upper = unbounded(theta.size) if box is None else box
    theta, inverse = theta.clip(lower, upper), covariance.copy()
    value, gradient = density(theta)
    for _ in range(steps):
        step, held = inverse @ gradient, ~_movable(theta, gradient, lower, upper)
        while box is not None:
            if held.any():  # the Newton step, given that those elements stay
                pull = np.linalg.lstsq(inverse[held][:, held], inverse[held] @ gradient)[0]
                step = (inverse @ gradient - inverse[:, held] @ pull) * ~held
            if not (blocked := ~held & (step != 0) & ~_movable(theta, step, lower, upper)).any():
                break
            held |= blocked
        if 0 <= gradient @ step < 2 * tolerance:
            return theta, value, inverse, True
        step *= min(1.0, 1 / np.abs(step).max())
        for _ in range(20):  # until Armijo's condition holds
            trial = (theta + step).clip(lower, upper)
            new_value, new_gradient = density(trial)
            if new_value >= value + 1e-4 * max(gradient @ (trial - theta), 0):
                break
            step /= 3
        else:
            break
        step, change = trial - theta, gradient - new_gradient
        if (along := step @ change) > 0:
            image = inverse @ change
            half = (0.5 * (1 + change @ image / along) * step - image) / along
            inverse += np.stack([half, step], axis=1) @ np.stack([step, half])
        theta, value, gradient = trial, new_value, new_gradient
    return theta, value, inverse, False


def judge(
    theta: Array, value: float, hessian: Array, arrived: bool, labels: Sequence[str] = ()
) -> Optimum:
    """An optimum counts as converged only if the search arrived and no direction is flat."""
    notes = []
    if not arrived:
        notes.append("The optimiser stopped before the gradient was zero. Try a simpler model.")
    sizes, directions = np.linalg.eigh(hessian)
    if (sizes < FLAT).any():
        share = (directions[:, sizes < FLAT] ** 2).sum(axis=1)
        worst = [i for i in np.argsort(-share) if share[i] >= 0.3 * share.max()]
        names = list(dict.fromkeys(labels[i] for i in worst))[:4] if labels else ["a parameter"]
        notes.append(
            f"The Hessian is singular: the data do not settle {', '.join(names)}, so the "
            "intervals mean little. Fix or simplify that part, or sample with a prior on it."
        )
    return Optimum(theta, float(value), hessian, not notes, tuple(notes))
