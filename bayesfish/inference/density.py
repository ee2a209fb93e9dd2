"""A log density, as a function from a point to its value and its gradient."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from bayesfish._types import Array
from bayesfish.inference.tape.interpreter import Program, run, run_rows

Density = Callable[[Array], tuple[float, Array]]
Mask = NDArray[np.bool_]

# Near the cube root of the precision, where rounding and truncation err alike.
DIFFERENCE_STEP = 1e-5


@dataclass(frozen=True)
class TapedDensity:
    """Its program gives the value and then the gradient."""

    program: Program

    def __call__(self, theta: Array) -> tuple[float, Array]:
        found = run(self.program, np.ascontiguousarray(theta))
        value = found.item(0)
        return value if value < np.inf else -np.inf, found[1:]

    def at_points(self, points: Array) -> tuple[Array, Array]:
        found = run_rows(self.program, np.ascontiguousarray(points))
        return np.where(found[:, 0] < np.inf, found[:, 0], -np.inf), found[:, 1:]


class Restricted:
    """The density of the `free` elements alone, with the others as they are in `theta`."""

    def __init__(self, density: Density, theta: Array, free: Mask) -> None:
        self.density, self.point, self.free = density, theta.copy(), free

    def __call__(self, values: Array) -> tuple[float, Array]:
        self.point[self.free] = values
        value, gradient = self.density(self.point)
        return value, gradient[self.free]

    def at_points(self, values: Array) -> tuple[Array, Array]:
        points = np.tile(self.point, (len(values), 1))
        points[:, self.free] = values
        heights, gradients = at_points(self.density, points)
        return heights, gradients[:, self.free]


def at_points(density: Density, points: Array) -> tuple[Array, Array]:
    """The value and the gradient for each row: all at once, if the density has such a method."""
    if hasattr(density, "at_points") and len(points) > 2:
        return density.at_points(points)
    found = [density(point) for point in points]
    return np.array([one[0] for one in found]), np.reshape([one[1] for one in found], points.shape)


def is_finite(density: Density, theta: Array) -> bool:
    value, gradient = density(theta)
    return bool(np.isfinite(value) and np.isfinite(gradient).all())


def gradient_changes(density: Density, theta: Array, directions: Array) -> Array:
    """The Hessian times each row of directions, by central differences of the gradient."""
    lengths = DIFFERENCE_STEP / np.abs(directions).max(axis=1, keepdims=True).clip(DIFFERENCE_STEP)
    steps = lengths * directions
    ahead, behind = np.split(at_points(density, theta + np.vstack([steps, -steps]))[1], 2)
    with np.errstate(invalid="ignore"):
        return (ahead - behind) / (2 * lengths)


def curvature(density: Density, theta: Array) -> Array:
    """Minus the Hessian, as a dense matrix."""
    rows = -gradient_changes(density, theta, np.eye(theta.size))
    return np.nan_to_num((rows + rows.T) / 2, nan=0.0, posinf=1e12, neginf=-1e12)
