"""Laplace's approximation, which integrates out the inner elements u of theta = (u, v):

    log p(v) = log p(u*, v) - log det(H / 2 pi) / 2,

where u* is the mode given v, and H is minus the Hessian there. Its gradient follows Kristensen et
al. (2016), TMB: Automatic Differentiation and Laplace Approximation.
"""

from dataclasses import dataclass

import numpy as np

from bayesfish._types import Array
from bayesfish.errors import InputError
from bayesfish.inference.bordered import Cholesky
from bayesfish.inference.density import Mask
from bayesfish.inference.joint import Joint
from bayesfish.inference.optimize import Optimum, bfgs, inverse_curvature

# The inner search ends when a Newton step would gain less than this.
_TOLERANCE = 1e-9
_LONGEST_STEP = 2.0


@dataclass(frozen=True)
class Mode:
    """The top over the inner elements. `step` is the small Newton step that is still to take."""

    theta: Array
    value: float
    step: Array
    factor: Cholesky


def inner_mode(
    joint: Joint,
    theta: Array,
    steps: int = 200,
    tolerance: float = _TOLERANCE,
    guide: Cholesky | None = None,
) -> Mode | None:
    """Newton's method with Levenberg's damping, from `theta`; None where it finds no top.

    The `guide` is the factor of a nearby mode. It takes the first steps, at far less cost.
    """
    theta = _approach(joint, theta, guide, tolerance) if guide else theta
    value, gradient, curvature = joint.curvature(theta)
    damping = 0.0
    for _ in range(steps if np.isfinite(value) else 0):
        if factor := Cholesky.of(curvature, damping):
            step = factor.solve(gradient)
            gain = gradient @ step / 2
            if gain < tolerance and not damping:
                return Mode(theta, float(value + gain), step, factor)
            trial = _stepped(theta, step)
            if gain < 0.1 and not damping:
                trial = _approach(joint, trial, factor, tolerance)
            found = joint.curvature(trial)
            # Near the top, rounding hides the gain in the value.
            if found[0] > value - 1e-9 and np.isfinite(found[1].sum()):
                theta, (value, gradient, curvature) = trial, found
                damping = damping / 8 if damping > 0.05 and gain > tolerance else 0.0
                continue
            if gain < 1e-5 and (factor := Cholesky.of(curvature)):  # a corner in the density
                return Mode(theta, value, 0 * step, factor)
        damping = max(5 * damping, 0.05)
    return None


def _stepped(theta: Array, step: Array) -> Array:
    trial = theta.copy()
    trial[: step.size] += step * (_LONGEST_STEP / np.abs(step).max(initial=_LONGEST_STEP))
    return trial


def _approach(joint: Joint, theta: Array, guide: Cholesky, tolerance: float) -> Array:
    """Steps with a fixed H, for as long as each leaves under a fifth of the gain before it."""
    best, height, before = theta, -np.inf, np.inf
    while True:
        value, gradient = joint.density(theta)
        if not value > height - 1e-9:
            return best
        step = guide.solve(gradient[: joint.inner])
        if not tolerance / 10 < (gain := float(gradient[: joint.inner] @ step) / 2) < before / 5:
            return theta if np.isfinite(gain) else best
        best, height, before, theta = theta, value, gain, _stepped(theta, step)


class Marginal:
    """log p(v) and its gradient. Each call starts from `best`, the mode of the highest so far."""

    def __init__(self, joint: Joint, theta: Array) -> None:
        self.joint, self.first, self.height = joint, theta, -np.inf
        self.best: Mode | None = None

    def __call__(self, outer: Array) -> tuple[float, Array]:
        joint, best = self.joint, self.best
        theta = np.concatenate([(best.theta if best else self.first)[: joint.inner], outer])
        mode = inner_mode(joint, theta, 40 if best else 400, guide=best.factor if best else None)
        if mode is None:
            return -np.inf, np.zeros(outer.size)
        value, gradient = self.at(mode)
        if value > self.height:
            self.best, self.height = mode, value
        return value, gradient

    def at(self, mode: Mode) -> tuple[float, Array]:
        joint, inner = self.joint, self.joint.inner
        extra, tilt = joint.correction(mode.theta, mode.factor)
        value = mode.value + extra + tilt[:inner] @ mode.step
        value += 0.5 * inner * np.log(2 * np.pi) - mode.factor.log_diagonal().sum()
        # The mode moves with the outer parameters, and the determinant with the mode.
        move = np.zeros((1, mode.theta.size))
        move[0, :inner] = mode.step + mode.factor.solve(tilt[:inner])
        gradient = joint.density(mode.theta)[1] + tilt + joint.gradient_changes(mode.theta, move)[0]
        return (float(value) if np.isfinite(value + gradient.sum()) else -np.inf), gradient[inner:]

    def second_derivatives(self, mode: Mode, axes: Array | None = None) -> tuple[Array, Array]:
        """du*/dv, and minus the joint's Hessian in v with the mode following.

        With `axes`, both are along those columns alone.
        """
        inner = self.joint.inner
        axes = np.eye(mode.theta.size - inner) if axes is None else axes
        if not axes.size:
            return np.empty((inner, 0)), np.empty((0, 0))
        mixed = self.joint.gradient_changes(mode.theta, np.pad(axes.T, ((0, 0), (inner, 0)))).T
        sensitivity = mode.factor.solve(mixed[:inner])
        return sensitivity, -axes.T @ mixed[inner:] - mixed[:inner].T @ sensitivity

    def hessian(self, mode: Mode, sensitivity: Array, covariance: Array) -> Array:
        """Minus the Hessian, by differences along the axes of a rough `covariance`."""
        sizes, axes = np.linalg.eigh(covariance)
        lengths = np.clip(0.002 * np.sqrt(np.abs(sizes)), 1e-6, 0.01)
        slopes, joint = [], self.joint
        for step in [np.zeros(len(axes)), *(axes * lengths).T]:
            theta = mode.theta + np.concatenate([mode.step + sensitivity @ step, step])
            found = inner_mode(joint, theta, 8, 1e-15, mode.factor) or inner_mode(joint, theta, 40)
            slopes.append(self.at(found)[1] if found else np.full(len(axes), np.nan))
        rows = np.nan_to_num((slopes[0] - np.array(slopes)[1:]) @ axes / lengths[:, None])
        # Of each pair of entries, that from the longer step has the less rounding error.
        share = lengths[:, None] ** 2 / np.add.outer(lengths**2, lengths**2)
        return axes @ (share * rows + (share * rows).T) @ axes.T

    def rough_covariance(
        self, mode: Mode, variances: Mask, of_variances: Array | float = 50.0
    ) -> Array:
        """The joint density has nearly the marginal's curvature, except in the variances."""
        curvature = self.second_derivatives(mode)[1]
        curvature[variances] = curvature[:, variances] = 0
        curvature[variances, variances] = of_variances
        return inverse_curvature(np.nan_to_num(curvature + curvature.T) / 2, 1.0)


@dataclass(frozen=True)
class MarginalMaximum:
    """`covariance` is of the outer parameters, as the search came to see it."""

    marginal: Marginal
    mode: Mode
    covariance: Array
    arrived: bool


def maximize_marginal(
    marginal: Marginal,
    variances: Mask,
    covariance: Array | None = None,
    tolerance: float = 1e-8,
    box: Array | None = None,
) -> MarginalMaximum:
    """From the marginal's first point, and any earlier maximum's `covariance`.

    `variances` and `box` are of the outer parameters.
    """
    outer = marginal.first[marginal.joint.inner :]
    outer, arrived = outer if box is None else outer.clip(*box), not outer.size
    with np.errstate(all="ignore"):
        if covariance is None or arrived:
            marginal(outer)
        for _ in range(4):
            if covariance is None and marginal.best:
                covariance = marginal.rough_covariance(marginal.best, variances)
            if covariance is None or arrived:
                break
            outer, _, found, arrived = bfgs(marginal, outer, covariance, 300, tolerance, box)
            covariance = found if arrived else None
        if covariance is None and marginal.best:
            covariance = marginal.rough_covariance(marginal.best, variances)
    if marginal.best is None or covariance is None:
        raise InputError(
            "The model finds no mode of its random effects at the starting values. Check the units "
            "of the data, and any priors or fixed values that you set."
        )
    return MarginalMaximum(marginal, marginal.best, covariance, arrived)


@dataclass(frozen=True, kw_only=True)
class LaplaceOptimum(Optimum):
    """`hessian` is of v alone.

    With W for its inverse and G = du*/dv, u has the covariance H^-1 + G W G'.
    """

    factor: Cholesky
    sensitivity: Array
    held: tuple[int, ...] = ()

    def draws(self, rng: np.random.Generator, size: int) -> Array:
        """Each takes the estimate at the places that are `held`."""
        draws = super().draws(rng, size)
        draws[:, self.held] = self.theta[list(self.held)]
        return draws

    def spread(self, noise: Array) -> Array:
        inner = len(self.sensitivity)
        outer = noise[:, inner:] @ np.linalg.cholesky(inverse_curvature(self.hessian)).T
        return np.hstack(
            [self.factor.backward(noise[:, :inner].T).T + outer @ self.sensitivity.T, outer]
        )

    def covariance(self, floor: float = 0.0) -> Array:
        root = self.spread(np.eye(self.theta.size))
        return root.T @ root
