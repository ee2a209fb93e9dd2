"""exp and log, written so that the compiler can use vector instructions in a loop over them.

Numba calls the C library once for each element, and those calls would be half the cost of a
gradient. These agree with it to a few units in the last place.
"""

import math

import numpy as np

from bayesfish._jit import fused_kernel
from bayesfish._types import Array

# log 2 in two parts, the first so short that its multiples are exact.
_LOG2_HEAD = 0.693359375
_LOG2_TAIL = -2.1219444005469057e-4
# Adding this rounds to a whole number, and leaves that number in the lowest bits.
_ROUNDER = 1.5 * 2.0**52
_EXP_SERIES = tuple(1 / math.factorial(n) for n in range(13, -1, -1))
_ATANH_SERIES = tuple(1 / n for n in range(21, 0, -2))
_ROOT_HALF_BITS = int(np.float64(0.5**0.5).view(np.int64))


@fused_kernel
def exp_of(x: float) -> float:
    """exp(x) = 2^k exp(r), with |r| <= log(2)/2. Beyond 700 in size, it is 0 or inf."""
    shifted = np.float64(x * (1 / math.log(2)) + _ROUNDER)
    k = shifted - _ROUNDER
    r, total = x - k * _LOG2_HEAD - k * _LOG2_TAIL, 0.0
    for coefficient in _EXP_SERIES:
        total = total * r + coefficient
    total *= np.int64((np.float64(shifted).view(np.int64) + 1023) << 52).view(np.float64)
    return np.inf if x > 700 else 0.0 if x < -700 else total


@fused_kernel
def log_of(x: float) -> float:
    """log(x) = k log 2 + 2 atanh((m - 1)/(m + 1)), with m near 1. NaN outside 1e-300 to 1e300."""
    bits = np.float64(x).view(np.int64)
    k = (bits - _ROOT_HALF_BITS) >> 52
    m = np.int64(bits - (k << 52)).view(np.float64)
    s, total = (m - 1) / (m + 1), 0.0
    for coefficient in _ATANH_SERIES:
        total = total * (s * s) + coefficient
    total = 2 * s * total + np.int32(k) * math.log(2)
    return total if (x > 1e-300) & (x < 1e300) else np.nan


@fused_kernel
def exp(x: Array) -> Array:
    result = np.empty(x.size)
    for i in range(x.size):
        result[i] = exp_of(x[i])
    return result


@fused_kernel
def log(x: Array) -> Array:
    result = np.empty(x.size)
    for i in range(x.size):
        result[i] = log_of(x[i])
    return result
