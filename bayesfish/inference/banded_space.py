"""Fit the map of `banded_whitening` to a model: first to its modes, and then to its draws."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from bayesfish._types import Array
from bayesfish.inference import whitened_density
from bayesfish.inference.banded_whitening import (
    FOLLOWED,
    PATTERNS,
    Whitening,
    pattern_sizes,
    to_theta,
)
from bayesfish.inference.bordered import Cholesky
from bayesfish.inference.chains import run_chains
from bayesfish.inference.density import Density, Mask, at_points
from bayesfish.inference.evaluator import Coordinates
from bayesfish.inference.joint import Joint
from bayesfish.inference.laplace import Marginal, Mode, inner_mode, maximize_marginal
from bayesfish.inference.optimize import inverse_curvature
from bayesfish.inference.space import Factor, Space

# How many sds from the centre the variances are moved, to see how the shocks follow.
_REACH = 1.3
_TARGET_ACCEPT = 0.95
_LEAST_SHARE, _LEAST_PIVOT, _PATIENCE, _DAMPING = 0.15, 0.4, 25, 0.3
_MOST_WIDE, _VECTOR = 8, 32
_STRENGTHS, _TRIALS, _NEARLY = (0.0, 0.4, 0.7, 0.9, 1.0), 60, 0.02


@dataclass(frozen=True, kw_only=True)
class BandedSpace(Space):
    """Its points are nearly white already, so it has no use for a dense covariance."""

    whitening: Whitening
    coordinates: Coordinates

    def to_theta(self, points: Array) -> Array:
        return self.coordinates.to_theta(_unwhitened(points, self.whitening))

    def whitened(self, factor: Factor) -> Density:
        whitening = self.whitening._replace(wide=self.covariance)
        return whitened_density.banded(self.coordinates.density, whitening)

    def points(self, z: Array) -> Array:
        return z + z @ self.covariance.T @ self.covariance

    def standardize(self, points: Array) -> Array:
        wide = self.covariance
        return points - points @ wide.T / (1 + (wide**2).sum(axis=1)) @ wide

    def factor(self) -> Factor:
        return np.empty((0, 0), dtype=np.float32)

    def refined(self, z: Array) -> Self:
        """With the rows of `Whitening.wide` in the place of a covariance.

        Among so many directions some look wide by chance. So each half of the chains finds the
        widest, and the other half measures them.
        """
        points = self.points(z)
        halves = np.array_split(points - points.mean(axis=0), 2)
        spreads = [(halves[1 - k] @ _widest(halves[k]).T) ** 2 for k in (0, 1)]
        excess = np.sqrt(np.vstack(spreads).mean(axis=0)) - 1
        wide = np.sqrt(excess.clip(0))[:, None] * _widest(np.vstack(halves))
        return replace(self, covariance=np.ascontiguousarray(wide[excess > 0.3]))


def _unwhitened(points: Array, whitening: Whitening) -> Array:
    return np.array([to_theta(z, whitening)[0] for z in np.ascontiguousarray(points)])


def _widest(points: Array) -> Array:
    """The first few principal directions, as rows."""
    directions = np.random.default_rng(0).standard_normal((points.shape[1], 3 * _MOST_WIDE))
    for _ in range(12):
        directions = np.linalg.qr(points.T @ (points @ directions))[0]
    moved = points @ directions
    return (directions @ np.linalg.eigh(moved.T @ moved)[1][:, -_MOST_WIDE:]).T


class _GuardedMarginal(Marginal):
    """A marginal that keeps away from modes with almost no curvature, and soon gives up.

    Where the states have two modes that merge, as when only the sum of two fleets is known, the
    Laplace marginal has a spike that the true one lacks. Any point near the top will do here.
    """

    least, failures = 0.0, 0

    def __call__(self, outer: Array) -> tuple[float, Array]:
        before = self.best, self.height
        value, gradient = super().__call__(outer) if self.failures < _PATIENCE else (-np.inf, outer)
        pivot = self.best.factor.band[:, 0].min() if self.best else 0.0
        self.least = self.least or min(_LEAST_PIVOT, pivot / 3)
        if pivot < self.least:
            (self.best, self.height), value = before, -np.inf
        self.failures += not np.isfinite(value)
        return value, gradient


def banded_space(
    joint: Joint,
    variances: Mask,
    theta: Array,
    following: Callable[[Array, float], Coordinates],
    rng: np.random.Generator,
) -> BandedSpace:
    """Centred where the parameters' marginal density is highest, by a search from theta.

    The joint mode would not do, as it puts every process sd near zero. `following` gives the
    coordinates of `process_coordinates`, for a centre and a strength.
    """
    marginal = _GuardedMarginal(joint, theta)
    top = maximize_marginal(marginal, variances, tolerance=1e-3)

    def space_at(mode: Mode, curvature: Array | float | None = None) -> BandedSpace:
        """With the variances' `curvature`, the mode is only a rough one, and is damped."""
        damping = 0.0 if curvature is None else _DAMPING
        with np.errstate(all="ignore"):
            mode = _damped(joint, mode, damping)
            sensitivity = marginal.second_derivatives(mode)[0]
            if curvature is None:
                hessian = marginal.hessian(mode, sensitivity, top.covariance)
                covariance = inverse_curvature(hessian, floor=0.1)
            else:
                covariance = marginal.rough_covariance(mode, variances, curvature)
            found = _whitening(marginal, mode, sensitivity, covariance, variances, damping)
            coordinates = _best_strength(following, found, joint.inner)
        return BandedSpace(
            log_density=whitened_density.banded(coordinates.density, found),
            center=np.zeros(theta.size),
            covariance=found.wide,
            pilots=1,
            target_accept=_TARGET_ACCEPT,
            whitening=found,
            coordinates=coordinates,
        )

    if top.arrived:
        return space_at(top.mode)
    # The search found no top, so a short run of NUTS finds the middle of the posterior.
    space = space_at(top.mode, 20.0)
    scouts = run_chains(
        space.log_density,
        theta.size,
        rng,
        chains=2,
        tune=150,
        draws=200,
        target_accept=0.85,
        cores=None,
        report=lambda *_: None,
    )
    draws = space.to_theta(scouts.points.reshape(-1, theta.size))
    spread = draws[:, joint.inner :][:, variances].var(axis=0).clip(1e-3)
    return space_at(replace(top.mode, theta=draws.mean(axis=0)), 1 / spread)


def _whitening(
    marginal: Marginal,
    mode: Mode,
    sensitivity: Array,
    covariance: Array,
    variances: Mask,
    damping: float,
) -> Whitening:
    """From the outer parameters' `covariance`, and the mode's `sensitivity` to them."""
    order, root, count = np.argsort(~variances, kind="stable"), mode.factor, int(variances.sum())
    # With the variances first, the other elements of v leave them as they are.
    outer = np.linalg.cholesky(covariance[np.ix_(order, order)])[np.argsort(order)]
    joint, inner, size = marginal.joint, marginal.joint.inner, mode.theta.size - count
    steps, ratios, moves = np.zeros((count, 2)), *np.zeros((2, count, 2, size))
    usual_sds, usual_place = _given_variances(marginal, mode, outer[:, count:])
    changes, diagonal = np.zeros((count, 2, *root.band.shape)), root.band[:, :1]
    for k in range(count):
        move = np.append(sensitivity @ outer[:, k], outer[:, k])
        for side, sign in enumerate((1, -1)):
            for step in sign * _REACH * 0.5 ** np.arange(6):
                theta = mode.theta + step * move
                found: Mode | None
                if damping:
                    found = _damped(joint, replace(mode, theta=theta), damping)
                else:
                    found = inner_mode(joint, theta, 15, 1e-4)
                if found and np.abs(root.log_diagonal() - found.factor.log_diagonal()).max() < 1:
                    steps[k, side], other = step, found.factor.band
                    ratios[k, side, :inner] = root.log_diagonal() - found.factor.log_diagonal()
                    moves[k, side, :inner] = (found.theta - mode.theta)[:inner] + found.step
                    sds, place = _given_variances(marginal, found, outer[:, count:])
                    ratios[k, side, inner:] = np.nan_to_num(np.log(sds / usual_sds)).clip(-1, 1)
                    place = usual_place if damping else place
                    moves[k, side, inner:] = np.nan_to_num(place - usual_place).clip(-3, 3)
                    changes[k, side] = other * diagonal / other[:, :1] - root.band
                    break

    def slopes(values: Array) -> Array:
        return np.einsum("ks,ksi->ki", steps, values) / (steps**2).sum(axis=1).clip(1e-12)[:, None]

    def curved(values: Array) -> Array:
        return values - steps[:, :, None] * slopes(values)[:, None]

    patterns, by_v = _patterns(root, slopes(changes.reshape(count, 2, root.band.size)))
    spread, response = slopes(ratios), root.standardize(sensitivity @ outer[:, count:]).T
    # The second derivative of log s in B v is -2 (1 - p)/p.
    squares = (steps[:, :, None] * spread[:, None]) ** 2
    bending = -(curved(ratios) * squares).sum(axis=(0, 1)) / ((squares**2).sum(axis=(0, 1)) + 1e-12)
    share = 1 / (1 + bending.clip(0, 1 / _LEAST_SHARE - 1))
    offset, wide = np.zeros(size), np.empty((0, mode.theta.size))
    # Rows of whole vectors are the quickest.
    band = np.stack([root.band, *patterns], axis=1)[:, :, 1:]
    band = np.pad(band, ((0, 0), (0, 0), (0, -band.shape[2] % _VECTOR)))
    matrices = map(_single, (band, by_v, _border(root), spread, 0 * spread, response))
    rest = offset, share, outer.T.copy(), wide
    map_ = Whitening(mode.theta, 1 / diagonal[:, 0], *matrices, *rest)  # type: ignore[call-arg, arg-type]
    for k, side in np.ndindex(steps.shape):
        sizes = pattern_sizes(steps[k, side] * np.eye(count)[k], map_.band_slopes)
        there = root.band + np.tensordot(sizes, patterns, 1)
        away = moves[k, side, :inner]
        away[:] = replace(root, band=there).standardize(away[:, None])[:, 0]
    shrink = np.sqrt(1 - share + share * np.exp(-2 * steps[:, :, None] * spread[:, None] / share))
    # By least squares: moves x shrink = offset (1 - shrink) + shift x step.
    wanted, lever = curved(moves * shrink), curved(1 - shrink)
    offset[:] = (wanted * lever).sum(axis=(0, 1)) / ((lever**2).sum(axis=(0, 1)) + 1e-4)
    map_.shift[:] = slopes(moves * shrink - offset * (1 - shrink))
    return map_


def _damped(joint: Joint, mode: Mode, damping: float) -> Mode:
    """With this much added to the curvature of each state, or as much more as it takes.

    Near a spike the curvature says that some states are all but free, which they are not.
    """
    curvature = joint.curvature(mode.theta)[2] if damping else None
    for more in damping * 3.0 ** np.arange(8):
        if curvature and (root := Cholesky.of(curvature, more)):
            return replace(mode, factor=root, step=0 * mode.step)
    return mode


def _given_variances(marginal: Marginal, mode: Mode, axes: Array) -> tuple[Array, Array]:
    """Along these axes of the mean parameters: each one's sd given those before, and their mode."""
    curvature = marginal.second_derivatives(mode, axes)[1]
    sizes, directions = np.linalg.eigh(np.nan_to_num(curvature + curvature.T) / 2)
    covariance = directions / sizes.clip(0.1, 100) @ directions.T
    slope = marginal.at(mode)[1][: len(axes)] @ axes
    return np.linalg.cholesky(covariance).diagonal(), covariance @ slope


def _patterns(root: Cholesky, slopes: Array) -> tuple[Array, Array]:
    """The few mixtures of the band's slopes that move the shocks of typical states the most."""
    states, width = root.band.shape
    inside = np.arange(states)[:, None] + np.arange(width) < states
    slopes = slopes * (inside & (np.arange(width) > 0)).ravel()
    noise = np.random.default_rng(0).standard_normal((states + len(root.corner), _TRIALS))
    typical = np.pad(root.backward(noise)[:states], ((0, width - 1), (0, 0)))
    windows = np.lib.stride_tricks.sliding_window_view(typical, width, axis=0)
    moved = windows @ slopes.reshape(-1, states, width).transpose(1, 2, 0)
    moved = moved.reshape(states * _TRIALS, len(slopes))
    mixtures = np.linalg.eigh(moved.T @ moved)[1][:, -PATTERNS:]
    mixtures = np.pad(mixtures, ((0, 0), (0, PATTERNS - mixtures.shape[1])))
    # `pattern_sizes` flatten out, so this makes them meet the changes where those were measured.
    patterns = mixtures.T @ slopes * _REACH / (FOLLOWED * np.tanh(_REACH / FOLLOWED))
    return patterns.reshape(PATTERNS, states, width), mixtures


def _best_strength(
    following: Callable[[Array, float], Coordinates], whitening: Whitening, inner: int
) -> Coordinates:
    """The least strength whose mean log density, over standard normal points, is near the best.

    The Jacobian is 1, so that mean is minus the Kullback-Leibler divergence, up to a constant. A
    greater strength does harm in the tail where the process errors are large, and these points
    seldom go there.
    """
    noise = np.random.default_rng(0).standard_normal((_TRIALS, whitening.center.size))
    points = _unwhitened(noise, whitening)
    trials = [following(whitening.center, strength) for strength in _STRENGTHS]
    heights = np.array([at_points(trial.density, points)[0] for trial in trials])
    heights = np.nan_to_num(heights, nan=-1e300, neginf=-1e300)
    shortfall = (heights.max(axis=0) - heights).clip(max=200).mean(axis=1)
    return trials[np.argmax(shortfall < shortfall.min() + _NEARLY * inner)]


def _border(root: Cholesky) -> Array:
    effects = np.linalg.inv(root.corner)
    return np.hstack([-effects @ root.coupling.T, effects - np.eye(len(effects))])


def _single(matrix: Array) -> Factor:
    return np.ascontiguousarray(matrix, dtype=np.float32)
