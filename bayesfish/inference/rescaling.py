"""Partial non-centring of random effects, for a model of which only the gradient is known.

A random effect and its sd form a funnel: where the data say little about the effect it must shrink
with the sd, and where they say much it must not (Papaspiliopoulos, Roberts and Skold 2007, A
general framework for the parametrization of hierarchical models). This measures which is which.

Move one outer parameter by d from the mode, and hold the rest. The inner parameters have axes that
make their Hessian the identity at the mode, and its change with d diagonal. Along each of those
generalised eigenvectors, the curvature and the slope are taken to be

    1/r^2 = 1 - p + p w^2    and    g = a (w - 1) + b (w^2 - 1),    where w = exp(c d).

That is exact for normal effects with a log sd d, for which c = -1, and close for effects that are
multiplied by their sd, for which c = 1. The coefficients come from a step to each side. The
conditional mean is then r^2 g and the sd is r, so a component u of the sampler's point stands for
r u + r^2 g, with the log Jacobian log r.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import eigh

from bayesfish._jit import inner, kernel, vector_kernel
from bayesfish._types import Array, Singles
from bayesfish.inference.density import Density, Mask, Restricted, curvature

_STEP = 0.1
# An axis is left alone if one sd of the outer parameter changes log r by less than this.
_LEAST_CHANGE = 0.03


class Rescaling(NamedTuple):
    """Axes by row, in groups that each follow one outer parameter. The groups apply in turn.

    Attributes:
        origin: The mode.
        groups: For each, the place of its outer parameter, its first row and the one past its last.
        axes: Turn changes in the components u into changes in theta.
        duals: Take the components u from theta less the origin.
        coefficients: p, c, a and b.
    """

    origin: Array
    groups: NDArray[np.int64]
    axes: Singles
    duals: Singles
    coefficients: Array

    @classmethod
    def none(cls, origin: Array) -> "Rescaling":
        rows = np.empty((0, origin.size), dtype=np.float32)
        groups = np.empty((0, 3), dtype=np.int64)
        return cls(origin, groups=groups, axes=rows, duals=rows, coefficients=np.empty((0, 4)))

    def with_group(self, outer: int, axes: Array, duals: Array, coefficients: Array) -> "Rescaling":
        return self._replace(
            groups=np.vstack([self.groups, [outer, len(self.axes), len(self.axes) + len(axes)]]),
            axes=np.vstack([self.axes, axes], dtype=np.float32),
            duals=np.vstack([self.duals, duals], dtype=np.float32),
            coefficients=np.vstack([self.coefficients, coefficients]),
        )

    def slopes(self) -> Array:
        """d theta/d point at the origin, less the identity."""
        found = np.zeros((self.origin.size, self.origin.size))
        for outer, first, end in self.groups:
            _, c, a, b = self.coefficients[first:end].T
            found[:, outer] = (c * (a + 2 * b)) @ self.axes[first:end]
        return found


def fit_rescaling(density: Density, mode: Array, outer: Mask, sds: Array) -> Rescaling:
    """At a mode of the inner parameters, for outer ones whose posteriors have these sds."""
    free, rescaling = ~outer, Rescaling.none(mode)

    def derivatives(theta: Array) -> tuple[Array, Array]:
        conditional = Restricted(density, theta, free)
        return curvature(conditional, theta[free]), conditional(theta[free])[1]

    hessian, slope = derivatives(mode)
    if np.linalg.eigvalsh(hessian)[0] <= 0:
        return rescaling
    for at, sd in zip(np.flatnonzero(outer), sds, strict=True):
        if sd < _LEAST_CHANGE:
            continue
        shift = _STEP * (np.arange(mode.size) == at)
        (above, slope_above), (below, slope_below) = map(derivatives, (mode + shift, mode - shift))
        changes, vectors = eigh(above - below, hessian)
        vectors = vectors[:, np.abs(changes) * sd / (4 * _STEP) > _LEAST_CHANGE].T
        coefficients = _coefficients(
            [((vectors @ side) * vectors).sum(axis=1) - 1 for side in (above, below)],
            [vectors @ (side - slope) for side in (slope_above, slope_below)],
        )
        if (fits := np.isfinite(coefficients).all(axis=1)).any():
            axes, duals = np.zeros((2, fits.sum(), mode.size))
            axes[:, free], duals[:, free] = vectors[fits], vectors[fits] @ hessian
            rescaling = rescaling.with_group(int(at), axes, duals, coefficients[fits])
    return rescaling


def _coefficients(curvatures: list[Array], slopes: list[Array]) -> Array:
    """p, c, a and b, from the changes a step above and below; NaN where those have another form."""
    with np.errstate(all="ignore"):
        c = np.log(-curvatures[0] / curvatures[1]) / (2 * _STEP)
        c = np.where((np.abs(c) > 0.15) & (np.abs(c) < 1.5), c, np.nan)
        p = curvatures[0] / np.expm1(2 * c * _STEP)
        p = np.where((p > 0) & (p < 1.5), np.minimum(p, 1), np.nan)
        # Cramer's rule, for g on the two sides.
        by_a, by_b = (np.expm1(np.outer([_STEP, -_STEP], power * c)) for power in (1, 2))
        determinant = by_a[0] * by_b[1] - by_a[1] * by_b[0]
        a = (slopes[0] * by_b[1] - slopes[1] * by_b[0]) / determinant
        b = (slopes[1] * by_a[0] - slopes[0] * by_a[1]) / determinant
    return np.column_stack([p, c, a, b])


@kernel
def rescale(point: Array, rescaling: Rescaling) -> tuple[float, Array]:
    """Turn the point into theta, in place.

    Gives the log Jacobian, and three slopes for each axis: of the change in u, by u and by d, and
    of log r by d.
    """
    origin, groups, coefficients = rescaling.origin, rescaling.groups, rescaling.coefficients
    log_jacobian, slopes = 0.0, np.empty((3, len(coefficients)))
    changes, departure = np.empty(len(coefficients)), np.empty(point.size)
    for k in range(len(groups)):
        outer, first, end = groups[k, 0], groups[k, 1], groups[k, 2]
        for j in range(point.size):
            departure[j] = point[j] - origin[j]
        _project(rescaling.duals, first, end, departure, changes)
        for i in range(first, end):
            p, c = coefficients[i, 0], coefficients[i, 1]
            a, b = coefficients[i, 2], coefficients[i, 3]
            u, w = changes[i], math.exp(c * departure[outer])
            r, g = 1 / math.sqrt(1 - p + p * w * w), a * (w - 1) + b * (w * w - 1)
            changes[i] = (r - 1) * u + r * r * g
            log_jacobian += math.log(r)
            slopes[0, i], slopes[2, i] = r - 1, -p * c * w * w * r * r
            slopes[1, i] = (u + 2 * r * g) * r * slopes[2, i] + r * r * c * w * (a + 2 * b * w)
        _add_rows(rescaling.axes, first, end, changes, point)
    return log_jacobian, slopes


@kernel
def rescale_gradient(gradient: Array, slopes: Array, rescaling: Rescaling) -> None:
    """Turn the gradient in theta into that in the point, with the Jacobian's, in place."""
    groups, along = rescaling.groups, np.empty(len(rescaling.axes))
    for k in range(len(groups) - 1, -1, -1):
        outer, first, end = groups[k, 0], groups[k, 1], groups[k, 2]
        _project(rescaling.axes, first, end, gradient, along)
        for i in range(first, end):
            gradient[outer] += along[i] * slopes[1, i] + slopes[2, i]
            along[i] *= slopes[0, i]
        _add_rows(rescaling.duals, first, end, along, gradient)


@inner
@vector_kernel
def _project(rows: Singles, first: int, end: int, vector: Array, out: Array) -> None:
    for i in range(first, end):
        total = 0.0
        for j in range(vector.size):
            total += rows[i, j] * vector[j]
        out[i] = total


@inner
@vector_kernel
def _add_rows(rows: Singles, first: int, end: int, weights: Array, out: Array) -> None:
    for i in range(first, end):
        weight = weights[i]
        for j in range(out.size):
            out[j] += rows[i, j] * weight
