"""A shear that lays the sampler's straight axis along the posterior's one long, curved ridge.

The states are often sure of their pattern and unsure of their common level, t. Far along that level
the ridge leaves its tangent by many of its own widths, and NUTS diverges there. So

    theta = y + sum of B[k] phi[k](t),    t = a (y - centre),

where phi is 1, t, and a hyperbola sqrt(1 + (t - knot)^2) for each knot. The sum meets the ridge at
whole values of t, and goes on straight past the last. As a B[k] = 0, the Jacobian is 1.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from bayesfish._jit import inner, vector_kernel
from bayesfish._types import Array, Singles
from bayesfish.inference.banded_whitening import Whitening, add_product, at_rows, singles, times
from bayesfish.inference.density import Density, Mask

# The ridge is followed for so many sds of t to each side, or until the log density falls so far.
_REACH, _DEEPEST = 4, 12.0
_TERMS = 2 * _REACH + 1
_SEARCH = {"maxiter": 40, "gtol": 0.01, "ftol": 0.0}


class Bend(NamedTuple):
    """`level` is a, over the outer parameters; `origin` is a times the centre; `rows` are B."""

    level: Array
    origin: float
    rows: Singles

    @classmethod
    def none(cls, size: int) -> "Bend":
        return cls(np.empty(0), 0.0, np.empty((0, size), np.float32))


@vector_kernel
def bend(y: Array, terms: Bend) -> Array:
    """Turn y into theta, in place. Gives the slope of each phi."""
    t, first = -terms.origin, y.size - terms.level.size
    for i in range(terms.level.size):
        t += terms.level[i] * y[first + i]
    values, slopes = _basis(t)
    shift = times(terms.rows, values)
    for i in range(y.size):
        y[i] += shift[i]
    return slopes


@inner
@vector_kernel
def bend_gradient(gradient: Array, slopes: Array, terms: Bend) -> None:
    """Turn the gradient in theta into that in y, in place."""
    by_value, by_t, first = np.zeros(_TERMS), 0.0, gradient.size - terms.level.size
    add_product(terms.rows, singles(gradient), by_value)
    for k in range(_TERMS):
        by_t += by_value[k] * slopes[k]
    for i in range(terms.level.size):
        gradient[first + i] += by_t * terms.level[i]


@inner
@vector_kernel
def _basis(t: float) -> tuple[Array, Array]:
    """Each phi, and its slope."""
    values, slopes = np.empty(_TERMS), np.empty(_TERMS)
    values[0], slopes[0], values[1], slopes[1] = 1.0, 0.0, t, 1.0
    for k in range(2, _TERMS):
        past = t - (k - 1 - _REACH)
        values[k] = math.sqrt(1 + past * past)
        slopes[k] = past / values[k]
    return values, slopes


def fit_bend(density: Density, whitening: Whitening, variances: Mask) -> Bend:
    """The ridge is the mode given t, with the variances held at the centre.

    Args:
        density: Of the whitened point, with no bend.
        whitening: With no stretch. Its t is the combination of means that moves the states most.
        variances: Which of the outer parameters are variances.
    """
    size, count = whitening.center.size, int(variances.sum())
    if count == variances.size:
        return Bend.none(size)
    effects = size - variances.size
    response = whitening.response[count - variances.size :].astype(float)
    of_means = np.linalg.eigh(response @ response.T)[1][:, -1]
    axis, is_free = np.pad(of_means, (effects + count, 0)), np.ones(size)
    is_free[effects : effects + count] = 0

    def across(z: Array) -> Array:
        return is_free * (z - axis * (axis @ z))

    def top(t: float, start: Array) -> tuple[Array, float]:
        def cost(z: Array) -> tuple[float, Array]:
            value, gradient = density(t * axis + z)
            return (-value, -across(gradient)) if np.isfinite(value) else (1e300, 0 * z)

        found = minimize(cost, start, jac=True, method="L-BFGS-B", options=_SEARCH)
        return across(found.x), -found.fun

    middle, height = top(0.0, np.zeros(size))
    path, places = np.zeros((_TERMS, size)), np.arange(-_REACH, _REACH + 1)
    for side in (-1, 1):
        slope, value = np.zeros(size), height
        for t in side * np.arange(1, _REACH + 1):
            last = path[_REACH + t - side]
            if value > height - _DEEPEST:
                found, value = top(float(t), middle + last + slope)
                slope = found - middle - last
            path[_REACH + t] = last + slope
    # With the variances at the centre, the whitening is linear.
    shifts = at_rows(path, whitening) - whitening.center
    rows = np.linalg.solve([_basis(float(t))[0] for t in places], shifts)
    level = np.zeros(variances.size)
    level[~variances] = np.linalg.solve(whitening.outer_root[count:, ~variances], of_means)
    origin = float(level @ whitening.center[effects:])
    return Bend(level, origin, np.ascontiguousarray(rows, dtype=np.float32))
