"""Coordinates in which banded states are close to a standard normal, whatever the parameters are.

Given the outer parameters, the states are nearly normal about their mode, with a banded precision
L L'. Whitening by that L would remove the funnel between the sds and the states, but would need a
Cholesky factor for every gradient. So L is taken once, at the centre. It gives each state's shock
w given the earlier states, and only each shock's mean and spread follow the parameters:

    states = mode + L'^-1 w,    w = exp(B v) (z + offset + C v) - offset,

where v is the whitened outer parameters. The map is triangular, with the Jacobian sum(B v), so the
posterior stays exact however well B and C fit.
"""

from typing import NamedTuple

import numpy as np

from bayesfish._jit import vector_kernel
from bayesfish._types import Array
from bayesfish.assess.inference.banded import Joint, Mode, Root, inner_mode
from bayesfish.assess.inference.space import Factor
from bayesfish.assess.vector_math import exp_of

# How many sds from the centre the variances are moved, to see how the shocks follow.
_REACH = 1.3


class Whitening(NamedTuple):
    """Matrices hold a row for each element that they multiply.

    Attributes:
        center: Theta at the centre.
        band: L, less its border, with the reciprocal of its diagonal.
        border: What the shocks of the effects add to those of the states, and to the effects.
        spread, shift: B, for the leading elements of v, and C.
        outer: From v to the outer parameters.
    """

    center: Array
    band: Array
    border: Factor
    spread: Factor
    shift: Factor
    offset: Array
    outer: Array


def whitening(
    joint: Joint, mode: Mode, sensitivity: Array, covariance: Array, variances: np.ndarray
) -> Whitening:
    """From the outer parameters' `covariance`, and the mode's `sensitivity` to them."""
    order, root, count = np.argsort(~variances, kind="stable"), mode.root, int(variances.sum())
    # With the variances first, the other elements of v leave them as they are.
    outer = np.linalg.cholesky(covariance[np.ix_(order, order)])[np.argsort(order)]
    shift = root.standardize(sensitivity @ outer).T
    steps, ratios, moves = np.zeros((count, 2)), *np.zeros((2, count, 2, joint.inner))
    for k in range(count):
        move = np.append(sensitivity @ outer[:, k], outer[:, k])
        for side, sign in enumerate((1, -1)):
            for step in sign * _REACH * 0.5 ** np.arange(6):
                if found := inner_mode(joint, mode.theta + step * move, 30, 1e-4):
                    steps[k, side] = step
                    ratios[k, side] = root.log_diagonal() - found.root.log_diagonal()
                    away = (found.theta - mode.theta)[: joint.inner] + found.step
                    moves[k, side] = root.standardize(away[:, None])[:, 0]
                    break

    def slopes(values: Array) -> Array:
        return np.einsum("ks,ksi->ki", steps, values) / (steps**2).sum(axis=1).clip(1e-12)[:, None]

    def bend(values: Array) -> Array:
        return values - steps[:, :, None] * slopes(values)[:, None]

    spread = slopes(ratios)
    shrink = np.exp(-steps[:, :, None] * spread[:, None])
    # By least squares: moves x shrink = offset (1 - shrink) + shift x step.
    wanted, lever = bend(moves * shrink), bend(1 - shrink)
    offset = (wanted * lever).sum(axis=(0, 1)) / ((lever**2).sum(axis=(0, 1)) + 1e-4)
    shift[:count] = slopes(moves * shrink - offset * (1 - shrink))
    band = root.band.copy()
    band[:, 0] = 1 / band[:, 0]
    single = (np.ascontiguousarray(m, dtype=np.float32) for m in (_border(root), spread, shift))
    return Whitening(mode.theta, band, *single, offset, np.ascontiguousarray(outer.T))  # type: ignore[call-arg]


def _border(root: Root) -> Array:
    effects = np.linalg.inv(root.corner)
    return np.hstack([-effects @ root.coupling.T, effects - np.eye(len(effects))])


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
def to_theta(z: Array, map_: Whitening) -> tuple[Array, float, Array, Array]:
    """Theta and the log Jacobian, and then each shock's scale and its value plus its offset."""
    center, band, border, spread, shift, offset, outer = map_
    inner, states, width = offset.size, len(band), band.shape[1] - 1
    log_scale, mean = _times(spread, z[inner:]), _times(shift, z[inner:])
    theta, scale, shocks = np.zeros(z.size), np.empty(inner), np.empty(inner)
    log_jacobian = 0.0
    for i in range(inner):
        scale[i] = exp_of(np.float64(log_scale[i]))
        shocks[i] = scale[i] * (z[i] + offset[i] + mean[i])
        theta[i] = shocks[i] - offset[i]
        log_jacobian += log_scale[i]
    added = _times(border, theta[states:])
    for i in range(inner):
        theta[i] += added[i]
    for j in range(states - 1, -1, -1):
        total, at = theta[j], np.uint64(j)
        for k in range(np.uint64(1), np.uint64(min(width, states - 1 - j) + 1)):
            total -= band[j, k] * theta[at + k]
        theta[j] = total * band[j, 0]
    for k in range(len(outer)):
        for i in range(len(outer)):
            theta[inner + i] += outer[k, i] * z[inner + k]
    for i in range(z.size):
        theta[i] += center[i]
    return theta, log_jacobian, scale, shocks


@vector_kernel
def pull_back(gradient: Array, scale: Array, shocks: Array, map_: Whitening) -> Array:
    """The gradient in z, with the Jacobian's, from that in theta, which is overwritten."""
    _, band, border, spread, shift, _, outer = map_
    inner, states, width = scale.size, len(band), band.shape[1] - 1
    for j in range(states):
        slope, at = gradient[j] * band[j, 0], np.uint64(j)
        gradient[j] = slope
        for k in range(np.uint64(1), np.uint64(min(width, states - 1 - j) + 1)):
            gradient[at + k] -= band[j, k] * slope
    result, by_mean = np.zeros(gradient.size), np.empty(inner, dtype=np.float32)
    by_scale = np.empty(inner, dtype=np.float32)
    for i in range(inner):
        by_mean[i] = gradient[i]
    _add_transposed(border, by_mean, gradient[states:])
    for i in range(inner):
        result[i] = by_mean[i] = gradient[i] * scale[i]
        by_scale[i] = gradient[i] * shocks[i] + 1
    _add_transposed(shift, by_mean, result[inner:])
    _add_transposed(spread, by_scale, result[inner:])
    for k in range(len(outer)):
        for i in range(len(outer)):
            result[inner + k] += outer[k, i] * gradient[inner + i]
    return result
