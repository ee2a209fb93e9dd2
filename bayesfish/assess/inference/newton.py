"""Maximise a smooth function from its gradient, and measure the curvature at the top."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.linalg.lapack import dposv

from bayesfish._types import Array
from bayesfish.errors import InputError

Density = Callable[[Array], tuple[float, Array]]
Rows = NDArray[np.int64]
Densities = Callable[[Rows, Array], tuple[Array, Array]]

# A search has arrived when a full Newton step would gain less than this much log-likelihood.
TOLERANCE = 1e-9
# A direction is flat when its standard error is above 100, on scales that are mostly logs.
FLAT = 1e-4


@dataclass(frozen=True)
class Optimum:
    """The end of a search. `hessian` is that of minus the function."""

    theta: Array
    value: float
    hessian: Array
    converged: bool
    notes: tuple[str, ...] = ()

    def covariance(self, floor: float = FLAT) -> Array:
        """The inverse Hessian, with no curvature taken as less than `floor`."""
        curvature, directions = np.linalg.eigh(self.hessian)
        return (directions / np.maximum(np.abs(curvature), floor)) @ directions.T


class Climbing(NamedTuple):
    """The settings of `climb_rows`.

    Attributes:
        shift: The step of the differences that give the Hessian.
        reuse: For how many steps a Hessian is kept, with BFGS updates.
        longest: The most that one element moves in a step.
        noise: The rounding error of the function, by which a step may fall.
    """

    steps: int = 200
    tolerance: float = TOLERANCE
    shift: float = 1e-6
    reuse: int = 1
    longest: float = 3.0
    noise: float = 0.0


def at_points(function: Density, points: Array) -> tuple[Array, Array]:
    """The value and the gradient at each row: in one call, if the function has `at_points`."""
    if hasattr(function, "at_points"):
        return function.at_points(points)
    values, gradients = np.empty(len(points)), np.empty(points.shape)
    for i, point in enumerate(points):
        values[i], gradients[i] = function(point)
    return values, gradients


class Restricted:
    """The function of the `free` elements alone, with the others as they are in `theta`."""

    def __init__(self, function: Density, theta: Array, free: NDArray[np.bool_]) -> None:
        self.function, self.point, self.free = function, theta.copy(), free

    def __call__(self, values: Array) -> tuple[float, Array]:
        self.point[self.free] = values
        value, gradient = self.function(self.point)
        return value, gradient[self.free]

    def at_points(self, values: Array) -> tuple[Array, Array]:
        points = np.tile(self.point, (len(values), 1))
        points[:, self.free] = values
        heights, gradients = at_points(self.function, points)
        return heights, gradients[:, self.free]


def hessian(function: Density, theta: Array, gradient: Array | None = None) -> Array:
    """Minus the second derivatives: by central differences, or one-sided from `gradient`."""
    step = 1e-5 if gradient is None else 1e-6
    shifts = step * np.eye(theta.size)
    above = at_points(function, theta + shifts)[1]
    if gradient is None:
        return _symmetric((at_points(function, theta - shifts)[1] - above) / (2 * step))
    return _symmetric((gradient - above) / step)


def climb(
    function: Density, theta: Array, steps: int = 200, tolerance: float = TOLERANCE
) -> tuple[Array, float, Array, bool]:
    """`climb_rows` from one start: theta, value, last Hessian, and if it arrived."""
    points, values, curvatures, arrived = climb_rows(
        lambda _, points: at_points(function, points), theta[None], None, Climbing(steps, tolerance)
    )
    if values[0] == -np.inf:
        raise InputError(
            "The model gives these data no probability at its starting values. Check the "
            "units of the data, and any priors, bounds or fixed values that you set."
        )
    return points[0], float(values[0]), curvatures[0], bool(arrived[0])


def climb_rows(
    function: Densities, starts: Array, box: Array | None, settings: Climbing
) -> tuple[Array, Array, Array, NDArray[np.bool_]]:
    """Newton's method with Levenberg's damping, for many searches at once. None sees another.

    Args:
        function: From the numbers of some searches and a point for each, to values and gradients.
        starts: A row for each search.
        box: The lower and the upper bounds, for all searches or by search.

    Returns:
        By search: theta, the value, the last Hessian, and whether it arrived. The value is minus
        infinity where the function is not finite at the start.
    """
    theta = np.array(starts, dtype=float)
    count, size = theta.shape
    limits = (-np.inf, np.inf) if box is None else box
    lower, upper = (np.broadcast_to(limit, theta.shape) for limit in limits)
    value, gradient = function(np.arange(count), theta)
    active = np.isfinite(value) & np.isfinite(gradient).all(axis=1)
    value[~active] = -np.inf
    curvature, identity = np.zeros((count, size, size)), np.eye(size)
    damping, age, arrived = np.ones(count), np.full(count, settings.reuse), np.zeros(count, bool)
    for _ in range(settings.steps):
        if not (at := np.flatnonzero(active)).size:
            break
        if (stale := at[age[at] >= settings.reuse]).size:
            own, axis = np.nonzero(lower[stale] < upper[stale])
            near, slopes = theta[stale[own]], np.zeros((stale.size, size, size))
            near[np.arange(own.size), axis] += settings.shift
            if own.size:
                slopes[own, axis] = gradient[stale[own]] - function(stale[own], near)[1]
            curvature[stale], age[stale] = _symmetric(slopes / settings.shift), 0

        # An element that the gradient presses against a bound is held there.
        ahead = np.where(gradient[at] > 0, upper[at], lower[at])
        free = (theta[at] != ahead) & (lower[at] < upper[at])
        slope, matrix = gradient[at] * free, curvature[at]
        if not free.all():
            matrix = np.where(free[:, :, None] & free[:, None], matrix, identity)
        gain = (slope * _solve(matrix, FLAT, slope)).sum(axis=1) / 2
        level = gain < settings.tolerance
        arrived[at[level & (age[at] == 0)]] = True

        trying = np.flatnonzero(~level)
        for _ in range(40):
            if not trying.size:
                break
            step = _solve(matrix[trying], damping[at[trying]], slope[trying])
            done = np.isfinite(step).all(axis=1)
            if (rows := at[trying[done]]).size:
                new = _within(theta[rows], step[done], lower[rows], upper[rows], settings.longest)
                height, slopes = function(rows, new)
                rose = height >= value[rows] - settings.noise
                done[done] = rose = rose & np.isfinite(height + slopes.sum(axis=1))
                rows, new, slopes = rows[rose], new[rose], slopes[rose]
                if settings.reuse > 1:
                    # Updates keep a Hessian positive definite, but cannot make it so.
                    lift = damping[rows] * np.isnan(gain[trying[done]])
                    lifted = curvature[rows] + lift[:, None, None] * identity
                    curvature[rows] = _updated(lifted, new - theta[rows], gradient[rows] - slopes)
                theta[rows], value[rows], gradient[rows] = new, height[rose], slopes
                damping[rows] /= 8
                age[rows] += 1
            trying = trying[~done]
            damping[at[trying]] = np.maximum(4 * damping[at[trying]], FLAT)
        # Only a new Hessian can end a search.
        ended = np.concatenate([at[level], at[trying]])
        active[ended], age[ended], damping[at[trying]] = age[ended] > 0, settings.reuse, 1.0
    return theta, value, curvature, arrived


def polish(
    function: Density, theta: Array, covariance: Array, steps: int = 150, tolerance: float = 1e-7
) -> tuple[Array, float, Array, bool]:
    """BFGS from a nearby optimum's covariance: theta, value, new covariance, and if it arrived."""
    value, gradient = function(theta)
    inverse = covariance.copy()
    for _ in range(steps):
        step = inverse @ gradient
        if 0 <= gradient @ step < 2 * tolerance:
            return theta, value, inverse, True
        step *= min(1.0, 1 / np.abs(step).max())
        for _ in range(20):
            new_value, new_gradient = function(theta + step)
            if new_value >= value + 1e-4 * (gradient @ step):
                break
            step /= 3
        else:
            break
        change = gradient - new_gradient
        curvature = step @ change
        if curvature > 0:
            image = inverse @ change
            half = (0.5 * (1 + change @ image / curvature) * step - image) / curvature
            inverse += np.stack([half, step], axis=1) @ np.stack([step, half])
        theta, value, gradient = theta + step, new_value, new_gradient
    return theta, value, inverse, False


def maximize(function: Density, start: Array, labels: Sequence[str] = ()) -> Optimum:
    """Climb from `start`, and say what is wrong where there is no clear maximum."""
    theta, value, _, arrived = climb(function, start)
    return judge(theta, value, hessian(function, theta), arrived, labels)


def judge(
    theta: Array, value: float, curvature: Array, arrived: bool, labels: Sequence[str] = ()
) -> Optimum:
    """An optimum counts as converged only if the search arrived and no direction is flat."""
    notes = []
    if not arrived:
        notes.append("The optimiser stopped before the gradient was zero. Try a simpler model.")
    sizes, directions = np.linalg.eigh(curvature)
    if (sizes < FLAT).any():
        share = (directions[:, sizes < FLAT] ** 2).sum(axis=1)
        worst = [i for i in np.argsort(-share) if share[i] >= 0.3 * share.max()]
        names = list(dict.fromkeys(labels[i] for i in worst))[:4] if labels else ["a parameter"]
        notes.append(
            f"The Hessian is singular: the data do not settle {', '.join(names)}, so the "
            "intervals mean little. Fix or simplify that part, or sample with a prior on it."
        )
    return Optimum(theta, float(value), curvature, not notes, tuple(notes))


def _symmetric(rows: Array) -> Array:
    matrix = (rows + rows.swapaxes(-1, -2)) / 2
    if np.isfinite(matrix).all():
        return matrix
    return np.nan_to_num(matrix, nan=0.0, posinf=1e12, neginf=-1e12)


def _solve(matrices: Array, damping: Array | float, vectors: Array) -> Array:
    """For each damped matrix; NaN where it is not positive definite."""
    damped = matrices + np.multiply.outer(damping, np.eye(vectors.shape[1]))
    found = np.full(vectors.shape, np.nan)
    for i in range(len(vectors) if vectors.size else 0):
        _, solution, fault = dposv(damped[i], vectors[i])
        if not fault:
            found[i] = solution
    return found


def _within(theta: Array, step: Array, lower: Array, upper: Array, longest: float) -> Array:
    """The end of each step, which is cut short where it would be too long or cross a bound."""
    room = np.where(step > 0, upper - theta, theta - lower)
    step = step * (room > 0)
    shares = np.minimum(room + 1e-12, longest) / np.maximum(np.abs(step), 1e-300)
    return (theta + step * shares.min(axis=1, initial=1.0, keepdims=True)).clip(lower, upper)


def _updated(matrices: Array, moved: Array, change: Array) -> Array:
    """BFGS, for each step that shows a positive curvature."""
    image = (matrices * moved[:, None]).sum(axis=2)
    seen, expected = (moved * change).sum(axis=1), (moved * image).sum(axis=1)
    sound = (seen > 1e-6 * expected) & (expected > 0)
    for sign, vector, scale in ((1, change, seen), (-1, image, expected)):
        scaled = vector / np.sqrt(np.where(sound, scale, np.inf))[:, None]
        matrices = matrices + sign * scaled[:, :, None] * scaled[:, None]
    return matrices
