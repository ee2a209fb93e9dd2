"""Fit the terms of `banded_whitening`, whose letters are used here, to Laplace's approximation.

Each whitened variance is moved to either side of the centre, and the random effects' mode and
Cholesky factor are found again. The terms are least-squares fits to those changes.
"""

from dataclasses import dataclass, replace

import numpy as np

from bayesfish._types import Array, Singles
from bayesfish.inference.banded_whitening import PATTERNS, SATURATION, Whitening, pattern_weights
from bayesfish.inference.bordered import Cholesky
from bayesfish.inference.density import Mask
from bayesfish.inference.joint import Joint
from bayesfish.inference.laplace import Marginal, Mode, inner_mode

# How many sds from the centre each variance is moved. Where that is too far, the step is halved.
_STEP, _HALVINGS = 1.3, 6
_LEAST_SHARE = 0.15
_TYPICAL_STATES = 60
# The band is padded to a multiple of this, since rows of whole vectors are the quickest.
_VECTOR = 32


@dataclass(frozen=True, kw_only=True)
class _Changes:
    """From the centre, by variance and side. All are zero on a side where no mode was found.

    Attributes:
        steps: The change in that element of v.
        log_scales: Of the log sd of each innovation, and of each mean given those before it.
        modes: Of the mode of the random effects, and of the whitened means.
        bands: Of the band of L, flattened, with its columns scaled to keep the centre's diagonal.
    """

    steps: Array
    log_scales: Array
    modes: Array
    bands: Array

    def slopes(self, values: Array) -> Array:
        """Of lines through the origin, by variance."""
        squares = (self.steps**2).sum(axis=1).clip(1e-12)
        return np.einsum("ks,ksi->ki", self.steps, values) / squares[:, None]

    def linear(self, slopes: Array) -> Array:
        return self.steps[:, :, None] * slopes[:, None]

    def residuals(self, values: Array) -> Array:
        return values - self.linear(self.slopes(values))


def fit_whitening(
    marginal: Marginal,
    mode: Mode,
    *,
    sensitivity: Array,
    covariance: Array,
    variances: Mask,
    damping: float,
) -> Whitening:
    """About this mode, with no stretch.

    Args:
        marginal: Laplace's approximation.
        mode: The centre.
        sensitivity: The slope of the mode in the outer parameters.
        covariance: Of the outer parameters.
        variances: Which of those are variances.
        damping: If above zero, modes are not sought but extrapolated, and are `damped`.
    """
    order, factor, count = np.argsort(~variances, kind="stable"), mode.factor, int(variances.sum())
    # With the variances first in the Cholesky factor, the whitened means leave them as they are.
    root = np.linalg.cholesky(covariance[np.ix_(order, order)])[np.argsort(order)]
    changes = _measure(marginal, mode, sensitivity, root[:, :count], root[:, count:], damping)
    patterns, pattern_slopes = _patterns(factor, changes.slopes(changes.bands))
    log_scale_slopes, share = _fit_scales(changes)

    # Each change of the mode, as the innovations that give it under L(v).
    innovations, effects = changes.modes.copy(), marginal.joint.inner
    response = root[~variances].T @ sensitivity[:, ~variances].T
    innovations[:, :, :effects] -= changes.linear(response[:count])
    for k, side in np.ndindex(changes.steps.shape):
        weights = pattern_weights(changes.steps[k, side] * np.eye(count)[k], pattern_slopes)
        there = replace(factor, band=factor.band + np.tensordot(weights, patterns, 1))
        innovations[k, side, :effects] = there.standardize(innovations[k, side, :effects, None]).T
    offset, mean_slopes = _fit_means(changes, innovations, log_scale_slopes, share)

    band = np.stack([factor.band, *patterns], axis=1)[:, :, 1:]
    return Whitening(
        center=mode.theta,
        stretch=np.empty((0, mode.theta.size)),
        log_scale_slopes=_single(log_scale_slopes),
        share=share,
        offset=offset,
        mean_slopes=_single(mean_slopes),
        response=_single(response),
        inverse_diagonal=1 / factor.band[:, 0],
        band=_single(np.pad(band, ((0, 0), (0, 0), (0, -band.shape[2] % _VECTOR)))),
        pattern_slopes=pattern_slopes,
        border=_single(_border(factor)),
        outer_root=root.T.copy(),
    )


def damped(joint: Joint, mode: Mode, damping: float) -> Mode:
    """With this much added to the diagonal of H, or as much more as makes it positive definite.

    Where H is nearly singular, it says that some states are all but free, which they are not.
    """
    curvature = joint.curvature(mode.theta)[2] if damping else None
    for more in damping * 3.0 ** np.arange(8):
        if curvature and (factor := Cholesky.of(curvature, more)):
            return replace(mode, factor=factor, step=0 * mode.step)
    return mode


def _measure(
    marginal: Marginal,
    mode: Mode,
    sensitivity: Array,
    variance_axes: Array,
    mean_axes: Array,
    damping: float,
) -> _Changes:
    """The axes are the columns of R."""
    count, effects, band = variance_axes.shape[1], marginal.joint.inner, mode.factor.band
    changes = _Changes(
        steps=np.zeros((count, 2)),
        log_scales=np.zeros((count, 2, mode.theta.size - count)),
        modes=np.zeros((count, 2, mode.theta.size - count)),
        bands=np.zeros((count, 2, band.size)),
    )
    central_sds, central_means = _means_given_variances(marginal, mode, mean_axes)
    for k, side in np.ndindex(count, 2):
        direction = np.append(sensitivity @ variance_axes[:, k], variance_axes[:, k])
        step, found = _step_aside(marginal.joint, mode, direction, (_STEP, -_STEP)[side], damping)
        if found is None:
            continue
        sds, means = _means_given_variances(marginal, found, mean_axes)
        changes.steps[k, side] = step
        changes.log_scales[k, side] = np.append(
            mode.factor.log_diagonal() - found.factor.log_diagonal(),
            np.nan_to_num(np.log(sds / central_sds)).clip(-1, 1),
        )
        changes.modes[k, side, :effects] = (found.theta - mode.theta)[:effects] + found.step
        if not damping:
            changes.modes[k, side, effects:] = np.nan_to_num(means - central_means).clip(-3, 3)
        other = found.factor.band
        changes.bands[k, side] = (other * band[:, :1] / other[:, :1] - band).ravel()
    return changes


def _step_aside(
    joint: Joint, mode: Mode, direction: Array, longest: float, damping: float
) -> tuple[float, Mode | None]:
    """The longest step to a mode at which no innovation's sd has changed by a factor of e."""
    for step in longest * 0.5 ** np.arange(_HALVINGS):
        theta = mode.theta + step * direction
        found: Mode | None
        if damping:
            found = damped(joint, replace(mode, theta=theta), damping)
        else:
            found = inner_mode(joint, theta, steps=15, tolerance=1e-4)
        if found and np.abs(mode.factor.log_diagonal() - found.factor.log_diagonal()).max() < 1:
            return step, found
    return 0.0, None


def _means_given_variances(marginal: Marginal, mode: Mode, axes: Array) -> tuple[Array, Array]:
    """Along these axes: each mean's sd given those before it, and the Newton step to their mode."""
    curvature = marginal.second_derivatives(mode, axes)[1]
    sizes, directions = np.linalg.eigh(np.nan_to_num(curvature + curvature.T) / 2)
    covariance = directions / sizes.clip(0.1, 100) @ directions.T
    slope = marginal.at(mode)[1][: len(axes)] @ axes
    return np.linalg.cholesky(covariance).diagonal(), covariance @ slope


def _fit_scales(changes: _Changes) -> tuple[Array, Array]:
    """B and p, from the series log s = B v - (1 - p)/p (B v)^2 + ..."""
    slopes = changes.slopes(changes.log_scales)
    odds = -_regress(changes.residuals(changes.log_scales), changes.linear(slopes) ** 2, 1e-12)
    return slopes, 1 / (1 + odds.clip(0, 1 / _LEAST_SHARE - 1))


def _fit_means(
    changes: _Changes, innovations: Array, log_scale_slopes: Array, share: Array
) -> tuple[Array, Array]:
    """o and C. The mode is at z0 = 0, so its innovations w have w/s = o (1 - 1/s) + C v."""
    inverse = np.sqrt(1 - share + share * np.exp(-2 * changes.linear(log_scale_slopes) / share))
    response, regressor = innovations * inverse, 1 - inverse
    offset = _regress(changes.residuals(response), changes.residuals(regressor), 1e-4)
    return offset, changes.slopes(response - offset * regressor)


def _regress(response: Array, regressor: Array, ridge: float) -> Array:
    """A coefficient for each element, over all the variances and sides."""
    return (response * regressor).sum(axis=(0, 1)) / ((regressor**2).sum(axis=(0, 1)) + ridge)


def _patterns(factor: Cholesky, slopes: Array) -> tuple[Array, Singles]:
    """P and W: the principal components of the band's slopes in v.

    A slope is measured by how far it moves the innovations of states that are drawn at the centre.
    """
    states, width = factor.band.shape
    inside = np.arange(states)[:, None] + np.arange(width) < states
    slopes = slopes * (inside & (np.arange(width) > 0)).ravel()
    noise = np.random.default_rng(0).standard_normal((states + len(factor.corner), _TYPICAL_STATES))
    typical = np.pad(factor.backward(noise)[:states], ((0, width - 1), (0, 0)))
    windows = np.lib.stride_tricks.sliding_window_view(typical, width, axis=0)
    moved = windows @ slopes.reshape(-1, states, width).transpose(1, 2, 0)
    moved = moved.reshape(states * _TYPICAL_STATES, len(slopes))
    loadings = np.linalg.eigh(moved.T @ moved)[1][:, -PATTERNS:]
    loadings = np.pad(loadings, ((0, 0), (0, PATTERNS - loadings.shape[1])))
    # The weights c saturate, so this makes them meet the changes where those were measured.
    patterns = loadings.T @ slopes * _STEP / (SATURATION * np.tanh(_STEP / SATURATION))
    return patterns.reshape(PATTERNS, states, width), _single(loadings)


def _border(factor: Cholesky) -> Array:
    inverse = np.linalg.inv(factor.corner)
    return np.hstack([-inverse @ factor.coupling.T, inverse - np.eye(len(inverse))])


def _single(matrix: Array) -> Singles:
    return np.ascontiguousarray(matrix, dtype=np.float32)
