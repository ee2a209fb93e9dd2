"""Coordinates in which the posterior has no funnels and no bend.

A random effect and its sd form a funnel. Where the data say little about an effect it must shrink
with its sd, and where they say much it must not. Take the normal approximation at sd0, in which
the block's coefficients have independent components with means v0, and variances that are a share
L of the prior's. At another sd, each has its deviation scaled by r and its mean by r^2, where

    r^2 = 1 / (1 + L (sd0^2/sd^2 - 1)),

and every other parameter follows by its regression on the block. The map from the point at sd0
to the point at sd has the log Jacobian sum(log r). It is exact however poor the approximation.
`steepness_shear` then straightens the stock-recruit curve's parameters.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bayesfish._jit import kernel
from bayesfish._types import Array
from bayesfish.assess.catch_at_age.kernel.predictors import multiply, multiply_transposed
from bayesfish.assess.inference.steepness_shear import NO_SHEAR, Shear, apply_shear, shear_gradient


class Coordinates(NamedTuple):
    """`blocks` holds each block's place, size, sd's place, and start in `rotations`."""

    blocks: NDArray[np.int64]
    origin: Array
    rotations: Array
    regressions: Array
    means: Array
    shares: Array
    shear: Shear = NO_SHEAR


def scaled_effects(
    origin: Array, covariance: Array, blocks: list[tuple[slice, int, Array]]
) -> Coordinates:
    """From the covariance with the sds held, and each block's place, sd's place and prior root."""
    table, parts = [], [(np.empty(0),) * 4]
    for at, sd, root in blocks:
        whiten = np.linalg.inv(root)
        shares, directions = np.linalg.eigh(whiten @ covariance[at, at] @ whiten.T)
        rotation = directions.T @ whiten
        regression = rotation @ covariance[at] / shares[:, None]
        table.append((at.start, len(root), sd, sum(part[0].size for part in parts)))
        parts.append(
            (rotation.ravel(), regression.ravel(), rotation @ origin[at], shares.clip(0, 1))
        )
    rotations, regressions, means, shares = map(np.concatenate, zip(*parts, strict=True))
    return Coordinates(
        np.array(table, dtype=np.int64).reshape(-1, 4),
        origin,
        rotations,
        regressions,
        means,
        shares,
    )


UNCHANGED = scaled_effects(np.empty(0), np.empty((0, 0)), [])


@kernel
def to_theta(point: Array, coordinates: Coordinates) -> tuple[float, Array]:
    """Turn the point into theta, in place. Returns the log Jacobian, and the map's slopes."""
    log_jacobian, slopes, done = 0.0, np.zeros((3, coordinates.means.size + 1)), 0
    for b in range(len(coordinates.blocks)):
        at, count, sd = coordinates.blocks[b, 0], coordinates.blocks[b, 1], coordinates.blocks[b, 2]
        ratio = math.exp(2 * (coordinates.origin[sd] - point[sd]))
        shift = np.zeros(count)
        multiply(coordinates.rotations[coordinates.blocks[b, 3] :], point[at : at + count], shift)
        for i in range(count):
            mean, share = coordinates.means[done + i], coordinates.shares[done + i]
            deviation, r = shift[i] - mean, 1 / math.sqrt(1 - share + share * ratio)
            shift[i] = mean * (r * r - 1) + deviation * (r - 1)
            log_jacobian += math.log(r)
            d_log_r = share * ratio * r * r
            slopes[0, done + i] = r - 1
            slopes[1, done + i] = (2 * mean * r + deviation) * r * d_log_r
            slopes[2, done + i] = d_log_r
        multiply_transposed(coordinates.regressions[done * point.size :], shift, point)
        done += count
    slopes[0, done] = apply_shear(point, coordinates.shear)
    return log_jacobian, slopes


@kernel
def pull_back_coordinates(gradient: Array, slopes: Array, coordinates: Coordinates) -> None:
    """Turn the gradient in theta into that in the point, with the Jacobian's, in place."""
    done = coordinates.means.size
    shear_gradient(gradient, slopes[0, done], coordinates.shear)
    for b in range(len(coordinates.blocks) - 1, -1, -1):
        at, count, sd = coordinates.blocks[b, 0], coordinates.blocks[b, 1], coordinates.blocks[b, 2]
        done -= count
        d_shift = np.zeros(count)
        multiply(coordinates.regressions[done * gradient.size :], gradient, d_shift)
        for i in range(count):
            gradient[sd] += d_shift[i] * slopes[1, done + i] + slopes[2, done + i]
            d_shift[i] *= slopes[0, done + i]
        multiply_transposed(
            coordinates.rotations[coordinates.blocks[b, 3] :], d_shift, gradient[at : at + count]
        )
