"""A non-centred parameterisation of banded random effects, which follows the variances.

Given the outer parameters, the random effects u are nearly normal about their mode, with a banded
precision L L'. Whitening by that L would remove the funnel between the sds and the states (Kleppe
2019, Dynamically rescaled Hamiltonian Monte Carlo for Bayesian hierarchical models), but would need
a Cholesky factor for every gradient. So L is taken once, at the centre, along with how it changes.

The sampler's point is first stretched, to z = (I + A'A) point. That has three parts: one for u,
then v for the variances, then one for the other outer parameters, the means. With z0 for all but v,

    1/s^2  = 1 - p + p exp(-2 B v / p)       the sd of each innovation, as a ratio to the centre's
    (w, m) = s (z0 + o + C v) - o            the innovations of u, and the whitened means
    L(v)   = L + sum of c[k] P[k]            where c = r tanh(W v / r), and r is SATURATION
    u      = centre + L(v)'^-1 w + D (v, m)
    outer  = centre + R (v, m)

The scale s levels off as a process sd grows, since the observations then hold the state. The means
have one too: the level of a series, for one, is less sure where the process has more error. The
patterns P have no diagonal, and the map is triangular, so its Jacobian is prod(s) times a constant.

D is how the mode follows the means. It stays outside L(v): the means can move the states by many
times their sd, and any error in the patterns would grow in proportion.

The matrices have single precision, which halves the memory traffic.
"""

import math
from typing import NamedTuple

import numpy as np

from bayesfish._jit import inner, vector_kernel
from bayesfish._types import Array, Singles
from bayesfish.inference.tape.vector_math import exp_less, log_of

# L follows v only to about this many sds, past which a straight line would overshoot.
SATURATION = 2.5
# The loops below are written out for this many patterns P.
PATTERNS = 3

# What the gradient needs of the map: s, d log s / d(B v), s (z0 + o + C v), c, and each P[k]' u.
Intermediates = tuple[Array, Array, Array, Singles, Singles]


class Whitening(NamedTuple):
    """The terms of the map. Each matrix is transposed, with a row for each element that it takes.

    Attributes:
        center: Theta at the centre.
        stretch: A, not transposed. It widens the few directions in which the posterior is much
            wider than its curvature says.
        log_scale_slopes: B.
        share: p, the part of each precision that follows v.
        offset: o.
        mean_slopes: C.
        response: D.
        inverse_diagonal: One over the diagonal of L, for the states.
        band: By state, the rest of its band in L, and then in each P.
        pattern_slopes: W.
        border: What the innovations of the effects outside the band add to those of the states,
            and to their own, so that only the band is left to solve.
        outer_root: R, a Cholesky factor of the outer parameters' covariance.
    """

    center: Array
    stretch: Array
    log_scale_slopes: Singles
    share: Array
    offset: Array
    mean_slopes: Singles
    response: Singles
    inverse_diagonal: Array
    band: Singles
    pattern_slopes: Singles
    border: Singles
    outer_root: Array


@vector_kernel
def to_theta(point: Array, whitening: Whitening) -> tuple[Array, float, Intermediates]:
    """Theta, the log Jacobian, and what `pull_back` needs."""
    z, offset, root = _stretched(point, whitening.stretch), whitening.offset, whitening.outer_root
    effects, states = z.size - len(root), len(whitening.band)
    first_mean, count = effects + len(whitening.mean_slopes), offset.size
    v = z[effects:first_mean]
    log_scale, mean = times(whitening.log_scale_slopes, v), times(whitening.mean_slopes, v)
    weights = pattern_weights(v, whitening.pattern_slopes)

    scaled, scale, elasticity = np.empty(count), np.empty(count), np.empty(count)
    for i in range(effects):
        scaled[i] = z[i]
    for i in range(count - effects):
        scaled[effects + i] = z[first_mean + i]
    log_jacobian = 0.0
    for i in range(count):
        share = whitening.share[i]
        following = share * exp_less(-2.0 * log_scale[i] / share, 0.0)
        precision = 1 - share + following
        scale[i], elasticity[i] = 1 / math.sqrt(precision), following / (share * precision)
        scaled[i] = scale[i] * (scaled[i] + offset[i] + mean[i])
        log_jacobian -= log_of(precision) / 2
    for i in range(count - effects):
        z[first_mean + i] = scaled[effects + i] - offset[effects + i]

    theta = np.zeros(z.size)
    for i in range(effects):
        theta[i] = scaled[i] - offset[i]
    from_border = times(whitening.border, theta[states:])
    for i in range(effects):
        theta[i] += from_border[i]
    by_pattern = _back_substitute(theta, weights, whitening.band, whitening.inverse_diagonal)
    response = times(whitening.response, z[effects:])
    for i in range(effects):
        theta[i] += response[i]
    for k in range(len(root)):
        for i in range(len(root)):
            theta[effects + i] += root[k, i] * z[effects + k]
    for i in range(z.size):
        theta[i] += whitening.center[i]
    return theta, log_jacobian, (scale, elasticity, scaled, weights, by_pattern)


def at_rows(points: Array, whitening: Whitening) -> Array:
    """Theta for each row, which is stretched already."""
    plain = whitening._replace(stretch=np.empty((0, whitening.center.size)))
    return np.array([to_theta(y, plain)[0] for y in np.ascontiguousarray(points)])


@inner
@vector_kernel
def pull_back(gradient: Array, intermediates: Intermediates, whitening: Whitening) -> Array:
    """The gradient at the point, with the Jacobian's, from that in theta, which is overwritten.

    It is `to_theta` in reverse mode. `by_x` is the slope in x.
    """
    scale, elasticity, scaled, weights, by_pattern = intermediates
    root, count, states = whitening.outer_root, scale.size, len(whitening.band)
    effects = gradient.size - len(root)
    first_mean = effects + len(whitening.mean_slopes)
    by_z, by_weight = np.zeros(gradient.size), np.zeros(PATTERNS)
    by_v, by_m = by_z[effects:], by_z[first_mean:]

    add_product(whitening.response, singles(gradient[:effects]), by_v)
    solved = _forward_substitute(gradient, weights, whitening.band, whitening.inverse_diagonal)
    add_product(by_pattern, solved, by_weight)
    by_argument = np.empty(PATTERNS, np.float32)
    for k in range(PATTERNS):
        ratio = weights[k] / SATURATION
        by_argument[k] = -by_weight[k] * (1 - ratio * ratio)
    add_product(whitening.pattern_slopes, by_argument, by_v)
    add_product(whitening.border, singles(gradient[:effects]), gradient[states:])
    for k in range(len(root)):
        for i in range(len(root)):
            by_z[effects + k] += root[k, i] * gradient[effects + i]

    for i in range(count - effects):
        gradient[effects + i] = by_m[i]
    by_log_scale, by_mean = np.empty(count, np.float32), np.empty(count, np.float32)
    for i in range(count):
        by_log_scale[i] = (gradient[i] * scaled[i] + 1) * elasticity[i]
        by_mean[i] = gradient[i] = gradient[i] * scale[i]
    for i in range(effects):
        by_z[i] = gradient[i]
    for i in range(count - effects):
        by_m[i] = gradient[effects + i]
    add_product(whitening.mean_slopes, by_mean, by_v)
    add_product(whitening.log_scale_slopes, by_log_scale, by_v)
    return _stretched(by_z, whitening.stretch)


@inner
@vector_kernel
def pattern_weights(v: Array, pattern_slopes: Singles) -> Singles:
    """c."""
    weights = times(pattern_slopes, v)
    for k in range(PATTERNS):
        weights[k] = SATURATION * math.tanh(weights[k] / SATURATION)
    return weights


@inner
@vector_kernel
def _stretched(point: Array, stretch: Array) -> Array:
    """(I + A'A) point. The map is symmetric, so it serves a gradient too."""
    result = np.empty(point.size)
    for i in range(point.size):
        result[i] = point[i]
    for k in range(len(stretch)):
        along = 0.0
        for i in range(point.size):
            along += stretch[k, i] * point[i]
        for i in range(point.size):
            result[i] += stretch[k, i] * along
    return result


@inner
@vector_kernel
def _back_substitute(x: Array, weights: Singles, band: Singles, inverse_diagonal: Array) -> Singles:
    """x = L(v)'^-1 x, for the states. Gives each P[k]' x."""
    states, _, width = band.shape
    # Zeros beyond the last state spare every row a test of its length.
    solved = np.zeros(states + width, np.float32)
    by_pattern = np.empty((PATTERNS, states), np.float32)
    for j in range(states - 1, -1, -1):
        central = first = second = third = np.float32(0)
        for k in range(np.uint64(width)):
            later = solved[np.uint64(j + 1) + k]
            central += band[j, 0, k] * later
            first += band[j, 1, k] * later
            second += band[j, 2, k] * later
            third += band[j, 3, k] * later
        by_pattern[0, j], by_pattern[1, j], by_pattern[2, j] = first, second, third
        total = central + weights[0] * first + weights[1] * second + weights[2] * third
        solved[j] = x[j] = (x[j] - total) * inverse_diagonal[j]
    return by_pattern


@inner
@vector_kernel
def _forward_substitute(
    x: Array, weights: Singles, band: Singles, inverse_diagonal: Array
) -> Singles:
    """x = L(v)^-1 x, for the states. Gives them in single precision too."""
    states, _, width = band.shape
    known, solved = np.zeros(states + width, np.float32), np.empty(states, np.float32)
    first, second, third = weights[0], weights[1], weights[2]
    for j in range(states):
        x[j] = (x[j] - known[j]) * inverse_diagonal[j]
        solved[j] = value = np.float32(x[j])
        for k in range(np.uint64(width)):
            entry = band[j, 0, k] + first * band[j, 1, k] + second * band[j, 2, k]
            known[np.uint64(j + 1) + k] += (entry + third * band[j, 3, k]) * value
    return solved


@inner
@vector_kernel
def times(matrix: Singles, values: Array) -> Singles:
    """matrix' values, with as many of the values as the matrix has rows."""
    result = np.zeros(matrix.shape[1], np.float32)
    for k in range(len(matrix)):
        value = np.float32(values[k])
        for i in range(result.size):
            result[i] += matrix[k, i] * value
    return result


@inner
@vector_kernel
def add_product(matrix: Singles, values: Singles, result: Array) -> None:
    """Add matrix @ values to the start of the result."""
    for k in range(len(matrix)):
        total = np.float32(0)
        for i in range(values.size):
            total += matrix[k, i] * values[i]
        result[k] += total


@inner
@vector_kernel
def singles(values: Array) -> Singles:
    result = np.empty(values.size, np.float32)
    for i in range(values.size):
        result[i] = values[i]
    return result
