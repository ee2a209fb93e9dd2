"""Prior densities and the map to bounded values, with derivatives, for use inside kernels.

A prior arrives as the row that `Prior._row` makes: code, a, b, c, constant, lower, upper, and
then the knots, values and slopes of a tabulated density. Its a, b and c are the table's bounds and
its count of knots.
"""

import math

import numpy as np

from bayesfish._jit import kernel
from bayesfish._types import Array

MOST_KNOTS = 96
TABLE_AT = 7
ROW_LENGTH = TABLE_AT + 3 * MOST_KNOTS


@kernel
def prior_density(row: Array, x: float) -> tuple[float, float]:
    """The log density at `x`, and its derivative."""
    code, a, b, c, constant = row[0], row[1], row[2], row[3], row[4]
    if code == 0 or code == 2:  # Flat, Uniform
        return constant, 0.0
    if code == 1 or code == 3:  # LogFlat, LogUniform
        return constant - math.log(x), -1 / x
    if code == 4:  # Normal
        z = (x - a) / b
        return constant - 0.5 * z * z, -z / b
    if code == 5:  # LogNormal
        z = math.log(x / a) / b
        return constant - 0.5 * z * z - math.log(x), -(z / b + 1) / x
    if code == 6:  # HalfNormal
        return constant - 0.5 * x * x / (a * a), -x / (a * a)
    if code == 7:  # Exponential
        return constant - a * x, -a
    if code == 8:  # Gamma
        return constant + (a - 1) * math.log(x) - b * x, (a - 1) / x - b
    if code == 9:  # InverseGamma
        return constant - (a + 1) * math.log(x) - b / x, (b / x - a - 1) / x
    if code == 10:  # Beta
        value = (a - 1) * math.log(x) + (b - 1) * math.log1p(-x)
        return constant + value, (a - 1) / x - (b - 1) / (1 - x)
    if code == 11:  # StudentT
        z = (x - a) / b
        return constant - 0.5 * (c + 1) * math.log1p(z * z / c), -(c + 1) * z / (b * (c + z * z))
    value, slope = _tabulated(row, x)
    return constant + value, slope


@kernel
def _tabulated(row: Array, x: float) -> tuple[float, float]:
    """A cubic Hermite spline over the unbounded scale, which goes on straight past its ends."""
    lower, upper, count = row[1], row[2], int(row[3])
    u, stretch = (x, 1.0) if lower == -np.inf and upper == np.inf else (0.0, 0.0)
    if lower > -np.inf:
        u, stretch = math.log(x - lower), 1 / (x - lower)
    if upper < np.inf:
        u, stretch = u - math.log(upper - x), stretch + 1 / (upper - x)
    at, last = TABLE_AT, TABLE_AT + count - 1
    while at < last and row[at + 1] <= u:
        at += 1
    step, value, slope = u - row[at], row[at + count], row[at + 2 * count]
    if step > 0 and at < last:
        width, later = row[at + 1] - row[at], row[at + 2 * count + 1]
        secant = (row[at + count + 1] - value) / width
        square, cube = (3 * secant - 2 * slope - later) / width, (slope + later - 2 * secant)
        cube /= width * width
        value += step * step * (square + step * cube)
        return value + step * slope, (slope + step * (2 * square + 3 * step * cube)) * stretch
    return value + step * slope, slope * stretch


@kernel
def constrain(u: float, lower: float, upper: float) -> tuple[float, float, float, float]:
    """Map the real line into the bounds as PyMC does: x, dx/du, log |dx/du| and its slope."""
    if lower == -np.inf and upper == np.inf:
        return u, 1.0, 0.0, 0.0
    if upper == np.inf:
        return lower + math.exp(u), math.exp(u), u, 1.0
    if lower == -np.inf:
        return upper - math.exp(u), -math.exp(u), u, 1.0
    share = 1 / (1 + math.exp(-u))
    log_slope = math.log(upper - lower) - abs(u) - 2 * math.log1p(math.exp(-abs(u)))
    return lower + (upper - lower) * share, math.exp(log_slope), log_slope, 1 - 2 * share


def to_bounded(u: Array, lower: float, upper: float) -> Array:
    """`constrain` for an array of values."""
    if np.isfinite(lower) and np.isfinite(upper):
        return lower + (upper - lower) * np.exp(-np.logaddexp(0, -u))
    if np.isfinite(lower):
        return lower + np.exp(u)
    return upper - np.exp(u) if np.isfinite(upper) else u


def to_unbounded(x: Array, lower: float, upper: float) -> Array:
    """The inverse of `to_bounded`."""
    if np.isfinite(lower) and np.isfinite(upper):
        return np.log(x - lower) - np.log(upper - x)
    if np.isfinite(lower):
        return np.log(x - lower)
    return np.log(upper - x) if np.isfinite(upper) else x
