"""The coordinates in which NUTS moves, for a graph whose states form a band."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from bayesfish._types import Array
from bayesfish.inference import whitened_density
from bayesfish.inference.banded_bend import Bend, bend, fit_bend
from bayesfish.inference.banded_fit import damped, fit_whitening
from bayesfish.inference.banded_whitening import Whitening, at_rows
from bayesfish.inference.chains import run_chains
from bayesfish.inference.density import Density, Mask, at_points
from bayesfish.inference.evaluator import Coordinates
from bayesfish.inference.joint import Joint
from bayesfish.inference.laplace import Marginal, Mode, maximize_marginal
from bayesfish.inference.optimize import inverse_curvature
from bayesfish.inference.space import Space

# From a centre and a strength to the coordinates of `processes.following`.
Following = Callable[[Array, float], Coordinates]

_TARGET_ACCEPT = 0.95
# At most so many directions are stretched, and only those whose sd is this much above 1.
_MOST_STRETCHED, _LEAST_EXCESS = 8, 0.3
_LEAST_PIVOT, _MOST_FAILURES = 0.4, 25
# Where the search finds no maximum: the damping of H, and a first guess at a variance's curvature.
_DAMPING, _VARIANCE_CURVATURE = 0.3, 20.0
_STRENGTHS, _TRIAL_POINTS = (0.0, 0.4, 0.7, 0.9, 1.0), 60
# A Kullback-Leibler divergence that does not matter, for each random effect.
_NEGLIGIBLE_DIVERGENCE = 0.02


@dataclass(frozen=True, kw_only=True)
class BandedSpace(Space):
    """y = (I + A'A) z, which goes through the `whitening`, `bend` and `coordinates` to theta.

    y is nearly standard normal already, so a few rows A do the work of a dense covariance.
    """

    whitening: Whitening
    bend: Bend
    coordinates: Coordinates

    @property
    def size(self) -> int:
        return self.whitening.center.size

    @property
    def density(self) -> Density:
        return whitened_density.banded(self.coordinates.density, self.whitening, self.bend)

    def points(self, z: Array) -> Array:
        return z + z @ self.whitening.stretch.T @ self.whitening.stretch

    def standardize(self, points: Array) -> Array:
        """By Woodbury's identity, for orthogonal rows."""
        rows = self.whitening.stretch
        return points - points @ rows.T / (1 + (rows**2).sum(axis=1)) @ rows

    def to_theta(self, points: Array) -> Array:
        rows = at_rows(points, self.whitening)
        for row in rows:
            bend(row, self.bend)
        return self.coordinates.to_theta(rows)

    def refined(self, z: Array) -> Self:
        """Stretched along the draws' first principal components.

        Among so many directions some look wide by chance. So their sds are cross-validated: each
        half of the draws finds the components, and the other half measures them.
        """
        points = self.points(z)
        halves = np.array_split(points - points.mean(axis=0), 2)
        squares = [(halves[1 - k] @ _principal_axes(halves[k]).T) ** 2 for k in (0, 1)]
        excess = np.sqrt(np.vstack(squares).mean(axis=0)) - 1
        rows = np.sqrt(excess.clip(0))[:, None] * _principal_axes(np.vstack(halves))
        stretch = np.ascontiguousarray(rows[excess > _LEAST_EXCESS])
        return replace(self, whitening=self.whitening._replace(stretch=stretch))


def _principal_axes(points: Array) -> Array:
    """The first few, as rows, by the subspace iteration of Halko, Martinsson and Tropp (2011)."""
    basis = np.random.default_rng(0).standard_normal((points.shape[1], 3 * _MOST_STRETCHED))
    for _ in range(12):
        basis = np.linalg.qr(points.T @ (points @ basis))[0]
    scores = points @ basis
    return (basis @ np.linalg.eigh(scores.T @ scores)[1][:, -_MOST_STRETCHED:]).T


def banded_space(
    joint: Joint, variances: Mask, theta: Array, following: Following, rng: np.random.Generator
) -> BandedSpace:
    """Centred where the outer parameters' marginal density is highest, by a search from theta.

    The joint mode would not do, as it puts every process sd near zero.
    """
    marginal = _GuardedMarginal(joint, theta)
    maximum = maximize_marginal(marginal, variances, tolerance=1e-3)

    def space_at(mode: Mode, variance_curvature: Array | float | None = None) -> BandedSpace:
        """With a guess at the variances' curvature, the mode is only a rough one, and is damped."""
        damping = 0.0 if variance_curvature is None else _DAMPING
        with np.errstate(all="ignore"):
            mode = damped(joint, mode, damping)
            sensitivity = marginal.second_derivatives(mode)[0]
            if variance_curvature is None:
                hessian = marginal.hessian(mode, sensitivity, maximum.covariance)
                covariance = inverse_curvature(hessian, floor=0.1)
            else:
                covariance = marginal.rough_covariance(mode, variances, variance_curvature)
            whitening = fit_whitening(
                marginal,
                mode,
                sensitivity=sensitivity,
                covariance=covariance,
                variances=variances,
                damping=damping,
            )
            return _best_space(following, whitening, variances)

    if maximum.arrived:
        return space_at(maximum.mode)
    # The search found no maximum, so a short run of NUTS finds the middle of the posterior.
    draws = _pilot_draws(space_at(maximum.mode, _VARIANCE_CURVATURE), rng)
    spread = draws[:, joint.inner :][:, variances].var(axis=0).clip(1e-3)
    return replace(space_at(replace(maximum.mode, theta=draws.mean(axis=0)), 1 / spread), pilots=1)


class _GuardedMarginal(Marginal):
    """A marginal that has no density where H is nearly singular, and that soon gives up.

    Where the states have two modes that merge, as when only the sum of two series is observed,
    Laplace's approximation has a spike that the true marginal lacks. It shows as a small pivot of
    the Cholesky factor. Any point near the maximum will do for a centre.
    """

    least_pivot, failures = 0.0, 0

    def __call__(self, outer: Array) -> tuple[float, Array]:
        before = self.best, self.height
        has_given_up = self.failures >= _MOST_FAILURES
        value, gradient = (-np.inf, outer) if has_given_up else super().__call__(outer)
        pivot = self.best.factor.band[:, 0].min() if self.best else 0.0
        self.least_pivot = self.least_pivot or min(_LEAST_PIVOT, pivot / 3)
        if pivot < self.least_pivot:
            (self.best, self.height), value = before, -np.inf
        self.failures += not np.isfinite(value)
        return value, gradient


def _pilot_draws(space: BandedSpace, rng: np.random.Generator) -> Array:
    chains = run_chains(
        space.density,
        space.size,
        rng,
        chains=2,
        tune=150,
        draws=200,
        target_accept=0.85,
        cores=None,
        report=lambda *_: None,
        depth=8,
    )
    return space.to_theta(space.points(chains.points.reshape(-1, space.size)))


def _best_space(following: Following, whitening: Whitening, variances: Mask) -> BandedSpace:
    """That of the least strength for which KL(standard normal || posterior) is near its minimum.

    All have the same Jacobian, so that divergence is minus the mean log density at standard normal
    points, up to a constant. A greater strength does harm in the tail where the process errors are
    large, and these points seldom go there.
    """
    size, trials = whitening.center.size, []
    for strength in _STRENGTHS:
        straight = BandedSpace(
            whitening=whitening,
            bend=Bend.none(size),
            coordinates=following(whitening.center, strength),
            target_accept=_TARGET_ACCEPT,
        )
        trials.append(replace(straight, bend=fit_bend(straight.density, whitening, variances)))
    noise = np.random.default_rng(0).standard_normal((_TRIAL_POINTS, size))
    values = np.array([at_points(trial.density, noise)[0] for trial in trials])
    values = np.nan_to_num(values, nan=-1e300, neginf=-1e300)
    divergence = (values.max(axis=0) - values).clip(max=200).mean(axis=1)
    negligible = _NEGLIGIBLE_DIVERGENCE * (size - variances.size)
    return trials[np.argmax(divergence < divergence.min() + negligible)]
