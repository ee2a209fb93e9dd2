"""Symmetric matrices that are a band with a dense border, and their Cholesky factors.

States that meet only their neighbours in time make the band, and other random effects the border.
So the work is linear in the states. With no states, the matrix is simply dense.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from bayesfish._jit import vector_kernel
from bayesfish._types import Array


class Bordered(NamedTuple):
    """The matrix [[A, border], [border', corner]], where band[j, k] is A[j + k, j]."""

    band: Array
    border: Array
    corner: Array

    @classmethod
    def dense(cls, matrix: Array) -> "Bordered":
        return cls(np.empty((0, 1)), np.empty((0, len(matrix))), matrix)


@dataclass(frozen=True)
class Cholesky:
    """The factor L = [[B, 0], [coupling', corner]] of a `Bordered` H; B is stored as a band."""

    band: Array
    coupling: Array
    corner: Array

    @classmethod
    def of(cls, matrix: Bordered, damping: float = 0.0) -> "Cholesky | None":
        """Of the matrix plus `damping` on its diagonal; None if that is not positive definite."""
        band, coupling, corner, failed = matrix.band.copy(), matrix.border, matrix.corner, 0
        band[:, 0] += damping
        if len(band):
            lower, failed = lapack.dpbtrf(band.T, lower=1, overwrite_ab=1)
            band = lower.T
        if len(corner) and not failed:
            coupling = _solve_band(band, coupling, "N")
            left = corner + damping * np.eye(len(corner)) - coupling.T @ coupling
            corner, failed = lapack.dpotrf(left, lower=1)
        factor = cls(band, coupling, corner)
        return None if failed or not np.isfinite(factor.log_diagonal().sum()) else factor

    def log_diagonal(self) -> Array:
        return np.log(np.concatenate([self.band[:, 0], self.corner.diagonal()]))

    def forward(self, values: Array) -> Array:
        """L^-1 values, for a vector or for columns."""
        states = _solve_band(self.band, values[: len(self.band)], "N")
        if not len(self.corner):
            return states
        left = values[len(self.band) :] - self.coupling.T @ states
        return np.concatenate([states, lapack.dtrtrs(self.corner, left, lower=1)[0]])

    def backward(self, values: Array) -> Array:
        """L'^-1 values, which gives standard normal columns the covariance H^-1."""
        states, effects = values[: len(self.band)], values[len(self.band) :]
        if len(effects):
            effects = lapack.dtrtrs(self.corner, effects, lower=1, trans=1)[0]
            states = states - self.coupling @ effects
        return np.concatenate([_solve_band(self.band, states, "T"), effects])

    def standardize(self, values: Array) -> Array:
        """L' values, which undoes `backward`, for columns."""
        size = len(self.band)
        states, effects = self.coupling @ values[size:], self.corner.T @ values[size:]
        for k in range(min(self.band.shape[1], size)):
            states[: size - k] += self.band[: size - k, k, None] * values[k:size]
        return np.concatenate([states, effects])

    def solve(self, values: Array) -> Array:
        """H^-1 values."""
        return self.backward(self.forward(values))

    def inverse(self) -> Bordered:
        """The elements of H^-1 that lie where H has its own."""
        size, effects = self.coupling.shape
        shared: Array = np.empty((size, 0))
        if effects:
            shared = self.backward(np.eye(size + effects, effects, -size))
        states, tail = np.ascontiguousarray(shared[:size]), shared[size:].reshape(effects, effects)
        band = _band_of_inverse(self.band, states) if size else self.band
        return Bordered(band, states @ tail.T, tail @ tail.T)


def _solve_band(band: Array, values: Array, transposed: str) -> Array:
    return lapack.dtbtrs(band.T, values, "L", transposed)[0] if values.size else values


@vector_kernel
def _band_of_inverse(root: Array, shared: Array) -> Array:
    """The band of (L L')^-1 + shared shared', by Takahashi's recursion from the last row up."""
    size, width = root.shape[0], root.shape[1] - 1
    # Row i holds columns i - width to i + width, so that each sum runs along memory.
    both, band = np.zeros((size, 2 * width + 1)), np.zeros((size, width + 1))
    for j in range(size - 1, -1, -1):
        reach, scale = min(width, size - 1 - j), 1 / root[j, 0]
        for k in range(reach, -1, -1):
            total, at = 0.0, np.uint64(width - k + 1)
            for i in range(np.uint64(reach)):
                total += root[j, i + np.uint64(1)] * both[j + k, at + i]
            total = ((k == 0) * scale - total) * scale
            both[j, width + k] = both[j + k, width - k] = total
            for i in range(shared.shape[1]):
                total += shared[j, i] * shared[j + k, i]
            band[j, k] = total
    return band
