"""Coordinates in which banded states are close to a standard normal, whatever the parameters are.

Given the outer parameters, the states are nearly normal about their mode, with a banded precision
L L'. Whitening by that L would remove the funnel between the sds and the states, but would need a
Cholesky factor for every gradient. So L is taken once, at the centre, along with how it changes.
It gives each state's shock w given the earlier states:

    states = mode + L(v)'^-1 (w + D m),    (w, m) = s (z + offset + C v) - offset,
    1/s^2 = 1 - p + p exp(-2 B v/p),

where v is the whitened variance parameters, and L(v) follows them off its diagonal. m is the other
parameters, whitened: the level of q, for one, is less sure where survival varies more. The spread s
levels off as a process sd grows, since the observations then hold the state. The
map is triangular, with the Jacobian prod(s), so the posterior stays exact however well
it fits.
"""

import math
from typing import NamedTuple

import numpy as np

from bayesfish._jit import vector_kernel
from bayesfish._types import Array
from bayesfish.inference.space import Factor
from bayesfish.inference.tape.vector_math import exp_less, log_of

# L follows v only to about this many sds, past which a straight line would overshoot.
FOLLOWED = 2.5
PATTERNS = 3

Kept = tuple[Array, Array, Array, Factor, Factor]


class Whitening(NamedTuple):
    """Matrices hold a row for each element that they multiply.

    Attributes:
        center: Theta at the centre.
        reciprocal: That of the diagonal of L.
        band: By state, the rest of its band in L, and then the patterns in which that changes.
        band_slopes: From v to the size of each pattern.
        border: What the shocks of the effects add to those of the states, and to the effects.
        spread, shift: B and C, for the shocks and then for the mean parameters.
        response: D.
        share: p, the part of each shock's precision that follows v.
        outer: From (v, m) to the outer parameters.
        wide: Rows A. The sampler's point u gives z and v as u + A' A u, which stretches the few
            directions in which the posterior is much wider than its curvature says.
    """

    center: Array
    reciprocal: Array
    band: Factor
    band_slopes: Factor
    border: Factor
    spread: Factor
    shift: Factor
    response: Factor
    offset: Array
    share: Array
    outer: Array
    wide: Array


@vector_kernel
def _times(matrix: Factor, values: Array) -> Factor:
    """Single precision halves the memory traffic, and any fixed map leaves NUTS exact."""
    result = np.zeros(matrix.shape[1], dtype=np.float32)
    for k in range(len(matrix)):
        value = np.float32(values[k])
        for i in range(result.size):
            result[i] += matrix[k, i] * value
    return result


@vector_kernel
def _add_transposed(matrix: Factor, values: Factor, result: Array) -> None:
    for k in range(len(matrix)):
        total = np.float32(0)
        for i in range(values.size):
            total += matrix[k, i] * values[i]
        result[k] += total


@vector_kernel
def stretched(point: Array, wide: Array) -> Array:
    """The map is symmetric, so it serves a gradient too."""
    result = point.copy()
    for k in range(len(wide)):
        along = 0.0
        for i in range(point.size):
            along += wide[k, i] * point[i]
        for i in range(point.size):
            result[i] += wide[k, i] * along
    return result


@vector_kernel
def pattern_sizes(v: Array, band_slopes: Factor) -> Factor:
    sizes = _times(band_slopes, v)
    for m in range(PATTERNS):
        sizes[m] = FOLLOWED * math.tanh(sizes[m] / FOLLOWED)
    return sizes


@vector_kernel
def _solve(theta: Array, sizes: Factor, map_: Whitening) -> Factor:
    """L(v)'^-1 on the states, in place. Gives what each pattern took from each state."""
    band, reciprocal, (states, _, width) = map_.band, map_.reciprocal, map_.band.shape
    # Zeros beyond the last state spare every row a test of its length.
    found, taken = np.zeros(states + width, np.float32), np.empty((PATTERNS, states), np.float32)
    for j in range(states - 1, -1, -1):
        usual = first = second = third = np.float32(0)
        for k in range(np.uint64(width)):
            later = found[np.uint64(j + 1) + k]
            usual += band[j, 0, k] * later
            first += band[j, 1, k] * later
            second += band[j, 2, k] * later
            third += band[j, 3, k] * later
        taken[0, j], taken[1, j], taken[2, j] = first, second, third
        total = usual + sizes[0] * first + sizes[1] * second + sizes[2] * third
        found[j] = theta[j] = (theta[j] - total) * reciprocal[j]
    return taken


@vector_kernel
def _solve_transposed(gradient: Array, sizes: Factor, map_: Whitening) -> Factor:
    """L(v)^-1 on the states, in place. Gives them in single precision too."""
    band, reciprocal, (states, _, width) = map_.band, map_.reciprocal, map_.band.shape
    passed, slopes = np.zeros(states + width, np.float32), np.empty(states, np.float32)
    first, second, third = sizes[0], sizes[1], sizes[2]
    for j in range(states):
        gradient[j] = (gradient[j] - passed[j]) * reciprocal[j]
        slopes[j] = slope = np.float32(gradient[j])
        for k in range(np.uint64(width)):
            entry = band[j, 0, k] + first * band[j, 1, k] + second * band[j, 2, k]
            passed[np.uint64(j + 1) + k] += (entry + third * band[j, 3, k]) * slope
    return slopes


@vector_kernel
def to_theta(point: Array, map_: Whitening) -> tuple[Array, float, Kept]:
    """Theta, the log Jacobian, and what `pull_back` needs."""
    z, offset, outer = stretched(point, map_.wide), map_.offset, map_.outer
    inner, states = z.size - len(outer), len(map_.band)
    means = inner + len(map_.spread)
    log_scale, mean = _times(map_.spread, z[inner:]), _times(map_.shift, z[inner:])
    sizes = pattern_sizes(z[inner:], map_.band_slopes)
    count = log_scale.size
    theta, scale, shocks = np.zeros(z.size), np.empty(count), np.empty(count)
    own, growth, log_jacobian = np.empty(count), np.empty(count), 0.0
    for i in range(inner):
        own[i] = z[i]
    for i in range(count - inner):
        own[inner + i] = z[means + i]
    for i in range(count):
        share = map_.share[i]
        part = share * exp_less(-2 * np.float64(log_scale[i]) / share, 0.0)
        precision = 1 - share + part
        scale[i], growth[i] = 1 / math.sqrt(precision), part / (share * precision)
        shocks[i] = scale[i] * (own[i] + offset[i] + mean[i])
        log_jacobian -= log_of(precision) / 2
    for i in range(count - inner):
        z[means + i] = shocks[inner + i] - offset[inner + i]
    response = _times(map_.response, z[means:])
    for i in range(inner):
        theta[i] = shocks[i] - offset[i] + response[i]
    added = _times(map_.border, theta[states:])
    for i in range(inner):
        theta[i] += added[i]
    taken = _solve(theta, sizes, map_)
    for k in range(len(outer)):
        for i in range(len(outer)):
            theta[inner + i] += outer[k, i] * z[inner + k]
    for i in range(z.size):
        theta[i] += map_.center[i]
    return theta, log_jacobian, (scale, growth, shocks, sizes, taken)


@vector_kernel
def pull_back(gradient: Array, kept: Kept, map_: Whitening) -> Array:
    """The gradient at the point, with the Jacobian's, from that in theta, which is overwritten."""
    scale, growth, shocks, sizes, taken = kept
    outer, count, states = map_.outer, scale.size, len(map_.band)
    inner = gradient.size - len(outer)
    means = inner + len(map_.spread)
    result, by_mean = np.zeros(gradient.size), np.empty(count, dtype=np.float32)
    by_size, by_slope = np.zeros(sizes.size), np.empty(sizes.size, dtype=np.float32)
    _add_transposed(taken, _solve_transposed(gradient, sizes, map_), by_size)
    for m in range(sizes.size):
        by_slope[m] = -by_size[m] * (1 - (sizes[m] / FOLLOWED) ** 2)
    _add_transposed(map_.band_slopes, by_slope, result[inner:])
    for i in range(inner):
        by_mean[i] = gradient[i]
    _add_transposed(map_.border, by_mean[:inner], gradient[states:])
    for k in range(len(outer)):
        for i in range(len(outer)):
            result[inner + k] += outer[k, i] * gradient[inner + i]
    for i in range(inner):
        by_mean[i] = gradient[i]
    _add_transposed(map_.response, by_mean[:inner], result[means:])
    for i in range(count - inner):
        gradient[inner + i] = result[means + i]
    by_scale = np.empty(count, dtype=np.float32)
    for i in range(count):
        by_scale[i] = (gradient[i] * shocks[i] + 1) * growth[i]
        by_mean[i] = gradient[i] = gradient[i] * scale[i]
    for i in range(inner):
        result[i] = gradient[i]
    for i in range(count - inner):
        result[means + i] = gradient[inner + i]
    _add_transposed(map_.shift, by_mean, result[inner:])
    _add_transposed(map_.spread, by_scale, result[inner:])
    return stretched(result, map_.wide)
