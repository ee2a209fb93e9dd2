"""Laplace's approximation over states that meet only their neighbours in time.

Theta is the states, then a few effects that any state may meet, then the outer parameters. The
curvature over the first two is a band with a border, so all the work is linear in the states.
"""

from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
from scipy.linalg import lapack

from bayesfish._jit import vector_kernel
from bayesfish._types import Array
from bayesfish.assess.inference.newton import Optimum

# The inner search ends when a Newton step would gain less than this.
_TOLERANCE = 1e-9


class Bordered(NamedTuple):
    """The symmetric matrix [[A, border], [border', corner]], where band[j, k] is A[j + k, j]."""

    band: Array
    border: Array
    corner: Array


class Joint(Protocol):
    """A log density of all of theta, whose first `inner` elements are to be integrated out."""

    inner: int

    def __call__(self, theta: Array) -> tuple[float, Array]:
        """The value and the gradient."""

    def curvature(self, theta: Array) -> tuple[float, Array, Bordered]:
        """The value, and the gradient and minus the Hessian over the inner elements."""

    def correction(self, theta: Array, inverse: Bordered) -> tuple[float, Array]:
        """Any term to add to the approximation, and the gradient of it less tr(inverse H)/2."""


@dataclass(frozen=True)
class Root:
    """The Cholesky factor [[B, 0], [coupling', corner]] of a `Bordered`; B is stored as a band."""

    band: Array
    coupling: Array
    corner: Array

    @classmethod
    def of(cls, matrix: Bordered, damping: float = 0.0) -> "Root | None":
        """Of the matrix plus `damping` on its diagonal; None if that is not positive definite."""
        band = matrix.band.copy()
        band[:, 0] += damping
        lower, failed = lapack.dpbtrf(band.T, lower=1, overwrite_ab=1)
        coupling, corner = matrix.border, matrix.corner
        if len(corner) and not failed:
            coupling = lapack.dtbtrs(lower, coupling, uplo="L")[0]
            left = corner + damping * np.eye(len(corner)) - coupling.T @ coupling
            corner, failed = lapack.dpotrf(left, lower=1)
        root = cls(lower.T, coupling, corner)
        return None if failed or not np.isfinite(root.log_diagonal().sum()) else root

    def log_diagonal(self) -> Array:
        return np.log(np.concatenate([self.band[:, 0], self.corner.diagonal()]))

    def forward(self, values: Array) -> Array:
        """L^-1 values, for a vector or for columns."""
        states = lapack.dtbtrs(self.band.T, values[: len(self.band)], uplo="L")[0]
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
        return np.concatenate([lapack.dtbtrs(self.band.T, states, "L", "T")[0], effects])

    def standardize(self, values: Array) -> Array:
        """L' values, which undoes `backward`, for columns."""
        size = len(self.band)
        states, effects = self.coupling @ values[size:], self.corner.T @ values[size:]
        for k in range(self.band.shape[1]):
            states[: size - k] += self.band[: size - k, k, None] * values[k:size]
        return np.concatenate([states, effects])

    def solve(self, values: Array) -> Array:
        return self.backward(self.forward(values))

    def inverse(self) -> Bordered:
        """The elements of H^-1 that lie where H has its own."""
        size, effects = self.coupling.shape
        shared: Array = np.empty((size, 0))
        if effects:
            shared = self.backward(np.eye(size + effects, effects, -size))
        states, tail = np.ascontiguousarray(shared[:size]), shared[size:].reshape(effects, effects)
        return Bordered(_band_of_inverse(self.band, states), states @ tail.T, tail @ tail.T)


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


@dataclass(frozen=True)
class Mode:
    """The top over the inner elements. `step` is the small Newton step that is still to take."""

    theta: Array
    value: float
    step: Array
    root: Root


def inner_mode(
    joint: Joint, theta: Array, steps: int = 200, tolerance: float = _TOLERANCE
) -> Mode | None:
    """Newton's method with Levenberg's damping, from `theta`; None where it finds no top."""
    value, gradient, curvature = joint.curvature(theta)
    damping = 0.0
    for _ in range(steps if np.isfinite(value) else 0):
        if root := Root.of(curvature, damping):
            step = root.solve(gradient)
            gain = gradient @ step / 2
            if gain < tolerance and not damping:
                return Mode(theta, float(value + gain), step, root)
            trial = theta.copy()
            trial[: joint.inner] += step * min(1.0, 2 / max(np.abs(step).max(), 1e-300))
            found = joint.curvature(trial)
            # Near the top, rounding hides the gain in the value.
            if found[0] > value - 1e-9 and np.isfinite(found[1].sum()):
                theta, (value, gradient, curvature) = trial, found
                damping = damping / 8 if damping > 0.05 and gain > tolerance else 0.0
                continue
            if gain < 1e-5 and (root := Root.of(curvature)):  # a corner in the density
                return Mode(theta, value, 0 * step, root)
        damping = max(5 * damping, 0.05)
    return None


class BandedMarginal:
    """log p(outer) = log p(outer, inner mode) - log det(H / 2 pi) / 2, with its exact gradient.

    Each call starts its inner search from `best`, the mode of the highest call so far.
    """

    def __init__(self, joint: Joint, theta: Array) -> None:
        self.joint, self.first, self.height = joint, theta, -np.inf
        self.best: Mode | None = None

    def __call__(self, outer: Array) -> tuple[float, Array]:
        start = (self.first if self.best is None else self.best.theta)[: self.joint.inner]
        steps = 400 if self.best is None else 40
        mode = inner_mode(self.joint, np.concatenate([start, outer]), steps)
        if mode is None:
            return -np.inf, np.zeros(outer.size)
        value, gradient = self.at(mode)
        if value > self.height:
            self.best, self.height = mode, value
        return value, gradient[: outer.size]

    def at(self, mode: Mode) -> tuple[float, Array]:
        """The value, and its slope in all that follows the inner elements in the joint gradient."""
        joint, inner = self.joint, self.joint.inner
        extra, tilt = joint.correction(mode.theta, mode.root.inverse())
        value = mode.value + extra + tilt[:inner] @ mode.step
        value += 0.5 * inner * np.log(2 * np.pi) - mode.root.log_diagonal().sum()
        # The mode moves with the outer parameters, and the determinant with the mode.
        move = np.zeros(mode.theta.size)
        move[:inner] = mode.step + mode.root.solve(tilt[:inner])
        gradient = joint(mode.theta)[1] + tilt + _along(joint, mode.theta, move)
        return (float(value) if np.isfinite(value + gradient.sum()) else -np.inf), gradient[inner:]

    def second_derivatives(self, mode: Mode, axes: Array | None = None) -> tuple[Array, Array]:
        """d inner / d outer, and minus the joint's Hessian in the outer with the mode following.

        With `axes`, both are along those columns alone.
        """
        inner, size = self.joint.inner, mode.theta.size
        axes = np.eye(size - inner) if axes is None else axes
        rows = [_along(self.joint, mode.theta, np.pad(axis, (inner, 0))) for axis in axes.T]
        mixed = np.reshape(rows, (len(rows), size)).T
        sensitivity = mode.root.solve(mixed[:inner]) if rows else mixed[:inner]
        return sensitivity, -axes.T @ mixed[inner:] - mixed[:inner].T @ sensitivity

    def hessian(self, mode: Mode, sensitivity: Array, covariance: Array) -> Array:
        """Minus the Hessian, by differences along the axes of a rough `covariance`."""
        sizes, axes = np.linalg.eigh(covariance)
        lengths = np.clip(0.002 * np.sqrt(np.abs(sizes)), 1e-6, 0.01)
        slopes = []
        for step in [np.zeros(len(axes)), *(axes * lengths).T]:
            theta = mode.theta + np.concatenate([mode.step + sensitivity @ step, step])
            found = inner_mode(self.joint, theta, 8, 1e-15) or inner_mode(self.joint, theta, 40)
            slopes.append(self.at(found)[1] if found else np.full(len(axes), np.nan))
        rows = np.nan_to_num((slopes[0] - np.array(slopes)[1:]) @ axes / lengths[:, None])
        # Of each pair of entries, that from the longer step has the less rounding error.
        share = lengths[:, None] ** 2 / np.add.outer(lengths**2, lengths**2)
        return axes @ (share * rows + (share * rows).T) @ axes.T


def _along(joint: Joint, theta: Array, direction: Array) -> Array:
    """The derivative of the gradient in this direction."""
    length = 1e-5 / max(np.abs(direction).max(), 1e-5)
    ahead, behind = joint(theta + length * direction)[1], joint(theta - length * direction)[1]
    return (ahead - behind) / (2 * length)


@dataclass(frozen=True, kw_only=True)
class BandedOptimum(Optimum):
    """`hessian` is of the outer parameters alone. Theta's covariance is H^-1 + G W G'.

    W is the inverse of `hessian`, and G is `sensitivity`, the slope of the mode in the outer.
    `held` has the places in theta at which every draw takes the estimate.
    """

    root: Root
    sensitivity: Array
    held: tuple[int, ...] = ()

    def outer_spread(self) -> Array:
        """A root of G W G', with a row for each element of theta."""
        factor = np.linalg.cholesky(super().covariance())
        return np.vstack([self.sensitivity @ factor, factor])

    def covariance(self, floor: float = 0.0) -> Array:
        spread, inner = self.outer_spread(), len(self.sensitivity)
        covariance = spread @ spread.T
        covariance[:inner, :inner] += self.root.solve(np.eye(inner))
        return covariance

    def draws(self, rng: np.random.Generator, size: int) -> Array:
        noise, inner = rng.standard_normal((size, self.theta.size)), len(self.sensitivity)
        draws = self.theta + noise[:, inner:] @ self.outer_spread().T
        draws[:, :inner] += self.root.backward(noise[:, :inner].T).T
        draws[:, self.held] = self.theta[list(self.held)]
        return draws
