"""Coordinates without funnels, for a model of which only the gradient is known.

A random effect and its sd form a funnel: where the data say little about the effect it must
shrink with the sd, and where they say much it must not. This finds which is which by measuring.

Move one outer parameter by d from the mode, and hold the rest. Along each of a set of directions
of the inner parameters, scaled to a curvature of 1 at the mode, the curvature and the slope become

    1/r^2 = 1 - L + L w^2    and    g = A (w - 1) + B (w^2 - 1),    where w = exp(c d).

That is exact for normal effects with a log sd d, for which c = -1, and close for effects that
are multiplied by their sd, for which c = 1. L, c, A and B come from a step to each side. A
component u of the sampler's point then stands for r u + r^2 g, with the log Jacobian log r. The
map leaves the posterior exact, however poorly it fits.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import eigh

from bayesfish._jit import kernel, vector_kernel
from bayesfish._types import Array
from bayesfish.inference import density
from bayesfish.inference.density import Density, Restricted

_STEP = 0.1
# A direction is left alone if one sd of the outer parameter changes its scale by less than this.
_LEAST_CHANGE = 0.03


class Rescaling(NamedTuple):
    """Directions by row, in groups that each follow one outer parameter.

    Attributes:
        groups: The place of the outer parameter, and the first and last row, of each.
        components: Take the components u from theta less the `origin`.
        directions: Turn changes in u into changes in theta.
        shapes: L, c, A and B.
    """

    origin: Array
    groups: NDArray[np.int64]
    components: NDArray[np.float32]
    directions: NDArray[np.float32]
    shapes: Array

    def slopes(self) -> Array:
        """d theta/d point at the origin, less the identity."""
        found = np.zeros((self.origin.size, self.origin.size))
        for at, first, last in self.groups:
            _, c, a, b = self.shapes[first:last].T
            found[:, at] = (c * (a + 2 * b)) @ self.directions[first:last]
        return found


def _rescaling(origin: Array, groups: list[tuple[int, Array, Array, Array]]) -> Rescaling:
    ends = np.cumsum([0, *(len(shapes) for *_, shapes in groups)])
    places = [(group[0], *ends[k : k + 2]) for k, group in enumerate(groups)]
    components, directions = (
        np.vstack([np.empty((0, origin.size)), *(g[part] for g in groups)], dtype=np.float32)
        for part in (1, 2)
    )
    shapes = np.vstack([np.empty((0, 4)), *(group[3] for group in groups)])
    table = np.array(places, dtype=np.int64).reshape(-1, 3)
    return Rescaling(origin, table, components, directions, shapes)


UNSCALED = _rescaling(np.empty(0), [])


def measure(function: Density, mode: Array, outer: NDArray[np.bool_], spreads: Array) -> Rescaling:
    """At a mode of the inner parameters, for outer ones whose posteriors have these sds."""
    inner = ~outer

    def local(theta: Array) -> tuple[Array, Array]:
        held = Restricted(function, theta, inner)
        return density.curvature(held, theta[inner]), held(theta[inner])[1]

    (curvature, slope), groups = local(mode), []
    if np.linalg.eigvalsh(curvature)[0] <= 0:
        return UNSCALED
    for at, spread in zip(np.flatnonzero(outer), spreads, strict=True):
        if spread < _LEAST_CHANGE:
            continue
        shift = _STEP * (np.arange(mode.size) == at)
        (above, rise), (below, fall) = local(mode + shift), local(mode - shift)
        changes, axes = eigh(above - below, curvature)
        axes = axes[:, np.abs(changes) * spread / (4 * _STEP) > _LEAST_CHANGE].T
        up, down = (((axes @ side) * axes).sum(axis=1) - 1 for side in (above, below))
        shapes = _shapes(up, down, axes @ (rise - slope), axes @ (fall - slope))
        if (fits := np.isfinite(shapes).all(axis=1)).any():
            components, directions = np.zeros((2, fits.sum(), mode.size))
            components[:, inner], directions[:, inner] = axes[fits] @ curvature, axes[fits]
            groups.append((int(at), components, directions, shapes[fits]))
    return _rescaling(mode, groups)


def _shapes(up: Array, down: Array, rise: Array, fall: Array) -> Array:
    """L, c, A and B, from the changes in curvature and slope; NaN where they have another form."""
    with np.errstate(all="ignore"):
        c = np.log(-up / down) / (2 * _STEP)
        c = np.where((np.abs(c) > 0.15) & (np.abs(c) < 1.5), c, np.nan)
        share = up / np.expm1(2 * c * _STEP)
        share = np.where((share > 0) & (share < 1.5), np.minimum(share, 1), np.nan)
        (a_up, b_up), (a_down, b_down) = (
            (np.expm1(c * d), np.expm1(2 * c * d)) for d in (_STEP, -_STEP)
        )
        determinant = a_up * b_down - a_down * b_up
        a = (rise * b_down - fall * b_up) / determinant
        b = (fall * a_up - rise * a_down) / determinant
    return np.column_stack([share, c, a, b])


@kernel
def rescale(point: Array, rescaling: Rescaling) -> tuple[float, Array]:
    """Turn the point into theta, in place. Gives the log Jacobian, and what the gradient needs."""
    log_jacobian, kept = 0.0, np.empty((3, len(rescaling.shapes)))
    shapes, changes = rescaling.shapes, np.empty(len(rescaling.shapes))
    for k in range(len(rescaling.groups)):
        at, first, last = rescaling.groups[k, 0], rescaling.groups[k, 1], rescaling.groups[k, 2]
        _project(rescaling.components, first, last, point - rescaling.origin, changes)
        for i in range(first, last):
            share, c, a, b, u = shapes[i, 0], shapes[i, 1], shapes[i, 2], shapes[i, 3], changes[i]
            w = math.exp(c * (point[at] - rescaling.origin[at]))
            r = 1 / math.sqrt(1 - share + share * w * w)
            pull, d_log_r = a * (w - 1) + b * (w * w - 1), -share * c * w * w * r * r
            changes[i] = (r - 1) * u + r * r * pull
            log_jacobian += math.log(r)
            kept[0, i], kept[2, i] = r - 1, d_log_r
            kept[1, i] = (u + 2 * r * pull) * r * d_log_r + r * r * c * w * (a + 2 * b * w)
        _add_rows(rescaling.directions, first, last, changes, point)
    return log_jacobian, kept


@kernel
def rescale_gradient(gradient: Array, kept: Array, rescaling: Rescaling) -> None:
    """Turn the gradient in theta into that in the point, with the Jacobian's, in place."""
    slopes = np.empty(len(rescaling.shapes))
    for k in range(len(rescaling.groups) - 1, -1, -1):
        at, first, last = rescaling.groups[k, 0], rescaling.groups[k, 1], rescaling.groups[k, 2]
        _project(rescaling.directions, first, last, gradient, slopes)
        for i in range(first, last):
            gradient[at] += slopes[i] * kept[1, i] + kept[2, i]
            slopes[i] *= kept[0, i]
        _add_rows(rescaling.components, first, last, slopes, gradient)


@vector_kernel
def _project(rows: NDArray[np.float32], first: int, last: int, vector: Array, out: Array) -> None:
    for i in range(first, last):
        total = 0.0
        for j in range(vector.size):
            total += rows[i, j] * vector[j]
        out[i] = total


@vector_kernel
def _add_rows(rows: NDArray[np.float32], first: int, last: int, weights: Array, out: Array) -> None:
    for i in range(first, last):
        weight = weights[i]
        for j in range(out.size):
            out[j] += rows[i, j] * weight
