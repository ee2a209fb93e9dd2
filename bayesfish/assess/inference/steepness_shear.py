"""Straighten the bend between Beverton-Holt's R0 and steepness.

The data fix the recruits at the usual SSB, and not those of an unfished stock. With S the usual SSB
and b the curve's half-saturation, taking log(1 + b/S) from both log R0 and logit steepness leaves
b as it is and straightens the bend. That shear has a Jacobian of 1.
"""

import math

import numpy as np

from bayesfish._jit import kernel
from bayesfish._types import Array

# The place of log R0, that of logit steepness, and the c of log(b/S) = c + their difference.
Shear = tuple[int, int, float]
NO_SHEAR: Shear = (-1, -1, 0.0)


def straightened(theta: Array, shear: Shear) -> Array:
    """The point that `apply_shear` turns into theta."""
    point, (level, steepness, offset) = theta.copy(), shear
    if level >= 0:
        point[[level, steepness]] -= np.logaddexp(0, offset + theta[level] - theta[steepness])
    return point


@kernel
def apply_shear(point: Array, shear: Shear) -> float:
    """In place. Gives the slope that `shear_gradient` needs."""
    level, steepness, offset = shear
    if level < 0:
        return 0.0
    saturation = math.exp(offset + point[level] - point[steepness])
    point[level] += math.log1p(saturation)
    point[steepness] += math.log1p(saturation)
    return saturation / (1 + saturation)


@kernel
def shear_gradient(gradient: Array, slope: float, shear: Shear) -> None:
    """Turn the gradient in theta into that in the point, in place."""
    level, steepness, _ = shear
    if level >= 0:
        by_difference = (gradient[level] + gradient[steepness]) * slope
        gradient[level] += by_difference
        gradient[steepness] -= by_difference
