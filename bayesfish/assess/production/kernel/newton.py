"""Maximise a smooth function from its gradient, and measure the curvature at the top."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from bayesfish._jit import kernel
from bayesfish._types import Array
from bayesfish.assess.production.kernel.newton_steps import (
    add_differences,
    damped_step,
    movable,
    raise_diagonal,
    small_damped_step,
    stepped,
    update_hessian,
)
from bayesfish.errors import InputError

Density = Callable[[Array], tuple[float, Array]]
Search = Callable[[Any, Array, Array, "Climbing"], tuple[Array, float, Array, bool]]

# A search has arrived when a full Newton step would gain less than this much log-likelihood.
TOLERANCE = 1e-9
# A direction is flat when its standard error is above 100, on scales that are mostly logs.
FLAT = 1e-4
# A search gives up after this many steps in a row that gain no more than the rounding error.
_MOST_IDLE = 8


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

    def draws(self, rng: np.random.Generator, size: int) -> Array:
        """Rows of theta from the normal approximation."""
        factor = np.linalg.cholesky(self.covariance())
        return self.theta + rng.standard_normal((size, self.theta.size)) @ factor.T


class Climbing(NamedTuple):
    """The settings of `ascend`.

    Attributes:
        shift: The step of the differences that give the Hessian.
        reuse: For how many steps a Hessian is kept, with BFGS updates.
        longest: The most that one element moves in a step.
        noise: The rounding error of the function, by which a step may fall.
        line_search: Whether a step that falls is shortened, which follows a thin ridge better,
            or is damped as Levenberg does, which is safer far from the top.
    """

    steps: int = 200
    tolerance: float = TOLERANCE
    shift: float = 1e-6
    reuse: int = 1
    longest: float = 3.0
    noise: float = 0.0
    line_search: bool = False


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


def at_points(function: Density, points: Array) -> tuple[Array, Array]:
    """The value and the gradient for each row: all at once, if the function has such a method."""
    if hasattr(function, "at_points"):
        return function.at_points(points)
    found = [function(point) for point in points]
    return np.array([one[0] for one in found]), np.reshape([one[1] for one in found], points.shape)


def hessian(function: Density, theta: Array, gradient: Array | None = None) -> Array:
    """Minus the second derivatives: by central differences, or one-sided from `gradient`."""
    shifts = (1e-5 if gradient is None else 1e-6) * np.eye(theta.size)
    above = at_points(function, theta + shifts)[1]
    if gradient is None:
        rows = (at_points(function, theta - shifts)[1] - above) / 2e-5
    else:
        rows = (gradient - above) / 1e-6
    return np.nan_to_num((rows + rows.T) / 2, nan=0.0, posinf=1e12, neginf=-1e12)


def climb(
    function: Density, theta: Array, steps: int = 200, tolerance: float = TOLERANCE
) -> tuple[Array, float, Array, bool]:
    """`ascend` without bounds: theta, value, last Hessian, and if it arrived."""
    box = np.outer([-np.inf, np.inf], np.ones(theta.size))
    found = ascend(function, np.array(theta, dtype=float), box, Climbing(steps, tolerance))
    if found[1] == -np.inf:
        raise InputError(
            "The model gives these data no probability at its starting values. Check the "
            "units of the data, and any priors, bounds or fixed values that you set."
        )
    return found


def _search(evaluate: Callable[..., Any], solve: Callable[..., Any]) -> Search:
    """The search is written once, in what both Python and Numba can run."""

    def search(
        function: Any, theta: Array, box: Array, settings: Climbing
    ) -> tuple[Array, float, Array, bool]:
        """Newton's method, between the two rows of `box`.

        Returns theta, the value, the last Hessian, and whether it arrived. The value is minus
        infinity where the function is not finite at the start.
        """
        value, gradient = evaluate(function, theta)
        curvature, damping, age = np.zeros((theta.size, theta.size)), 1.0, settings.reuse
        if not np.isfinite(value + gradient.sum()):
            return theta, -np.inf, curvature, False
        idle = 0
        for _ in range(settings.steps):
            if age >= settings.reuse:
                curvature, age = np.zeros((theta.size, theta.size)), 0
                for j in range(theta.size):
                    if box[0, j] < box[1, j]:
                        near = theta.copy()
                        near[j] += settings.shift
                        beside = evaluate(function, near)[1]
                        add_differences(curvature, j, gradient, beside, settings.shift)
            free = movable(theta, gradient, box)
            step, gain = solve(curvature, FLAT, gradient, free)
            share = 1e-7
            while settings.line_search and np.isnan(gain) and share < 1e12:
                raise_diagonal(curvature, share)
                (step, gain), share = solve(curvature, FLAT, gradient, free), 3 * share
            new, height, slopes, rose, longest = theta, value, gradient, False, settings.longest
            for _ in range(0 if gain < settings.tolerance else 40):
                promise = gain
                if not settings.line_search:
                    step, promise = solve(curvature, damping, gradient, free)
                if promise >= 0:
                    new, length = stepped(theta, step, box, longest)
                    height, slopes = evaluate(function, new)
                    rose = height >= value - settings.noise and np.isfinite(height + slopes.sum())
                    if rose:
                        break
                    longest = length / 3 if settings.line_search else longest
                damping = max(4 * damping, FLAT)
            if not rose:
                # Only a new Hessian can end a search.
                if age == 0:
                    return theta, value, curvature, bool(gain < settings.tolerance)
                damping, age = 1.0, settings.reuse
                continue
            idle = idle + 1 if height - value < settings.noise else 0
            if idle > _MOST_IDLE:
                break
            if settings.reuse > 1:
                update_hessian(curvature, theta, new, gradient, slopes)
            theta, value, gradient, damping, age = new, height, slopes, damping / 8, age + 1
        return theta, value, curvature, False

    return search


ascend = _search(lambda function, theta: function(theta), damped_step)


def compiled_ascend(density: Callable[[Any, Array], tuple[float, Array]]) -> Search:
    """`ascend` as a kernel, for thousands of small fits. It passes its first argument on."""
    return kernel(_search(density, small_damped_step))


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
