"""The coordinates in which NUTS moves, for a graph whose random effects form no band."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy.linalg import solve_triangular

from bayesfish._types import Array, Singles
from bayesfish.inference import whitened_density
from bayesfish.inference.density import Density, Restricted, at_points, curvature
from bayesfish.inference.evaluator import Coordinates
from bayesfish.inference.joint import DifferencedJoint
from bayesfish.inference.laplace import Marginal
from bayesfish.inference.optimize import bfgs, inverse_curvature, maximize
from bayesfish.inference.parts import Parts
from bayesfish.inference.rescaling import Rescaling, fit_rescaling, rescale
from bayesfish.inference.space import Space

_TRIALS, _NEARLY_NORMAL = 100, 0.15
# This is added to the diagonal of a covariance that comes from draws.
_RIDGE = 0.02


@dataclass(frozen=True, kw_only=True)
class DenseSpace(Space):
    """y = center + L z, which goes through the `rescaling` and then the `coordinates` to theta.

    `center` and `covariance`, which is L L', are guesses at the moments of y.
    """

    center: Array
    covariance: Array
    rescaling: Rescaling
    coordinates: Coordinates

    @property
    def size(self) -> int:
        return self.center.size

    @cached_property
    def _factor(self) -> Singles:
        return np.ascontiguousarray(np.linalg.cholesky(self.covariance), dtype=np.float32)

    @property
    def density(self) -> Density:
        of_theta = self.coordinates.density
        return whitened_density.dense(of_theta, self.center, self._factor, self.rescaling)

    def points(self, z: Array) -> Array:
        return self.center + z @ self._factor.T.astype(float)

    def standardize(self, points: Array) -> Array:
        return solve_triangular(self._factor.astype(float), (points - self.center).T, lower=True).T

    def to_theta(self, points: Array) -> Array:
        rescaled = points.copy()
        for row in rescaled if len(self.rescaling.groups) else ():
            rescale(row, self.rescaling)
        return self.coordinates.to_theta(rescaled)

    def refined(self, z: Array) -> Self:
        """With the covariance that minimises the Fisher divergence from a standard normal.

        That is the geometric mean of S and G^-1, the covariance of the draws and the inverse of
        that of their gradients: G^-1/2 (G^1/2 S G^1/2)^1/2 G^-1/2. For a normal posterior it is
        exact even from few draws, as the noise of the two cancels.
        """
        gradients, ridge = at_points(self.density, z)[1], _RIDGE * np.eye(self.size)
        of_draws, of_gradients = (np.atleast_2d(np.cov(x.T)) + ridge for x in (z, gradients))
        root = _matrix_power(of_gradients, 0.5)
        half = self._factor @ np.linalg.inv(root) @ _matrix_power(root @ of_draws @ root, 0.25)
        center = self.center + self._factor @ z.mean(axis=0)
        return replace(self, center=center, covariance=half @ half.T)


def _matrix_power(matrix: Array, exponent: float) -> Array:
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * np.maximum(values, 1e-12) ** exponent) @ vectors.T


def dense_space(coordinates: Coordinates, start: Array, parts: Parts) -> DenseSpace:
    """Centred where the marginal posterior of the scales is highest, by a search from `start`.

    The joint mode would not do, as it puts the sd of every random effect near zero.
    """
    density, has_effects = coordinates.density, bool(parts.random.any())
    rescaling = Rescaling.none(start)
    if (found := _marginal_mode(density, start, parts)) and _is_sound(density, *found):
        (center, covariance), pilots = found, int(has_effects)
        if has_effects:
            sds = np.sqrt(covariance.diagonal()[parts.scale])
            rescaling = fit_rescaling(density, center, parts.scale, sds)
    else:
        center, pilots = start if has_effects else maximize(density, start)[0], 2
        covariance = inverse_curvature(curvature(density, center), 0.5 if has_effects else 0.05)
    if len(rescaling.groups):  # from the covariance of theta to that of y, by the delta method
        jacobian = np.eye(center.size) - rescaling.slopes()
        covariance = jacobian @ covariance @ jacobian.T
    space = DenseSpace(
        center=center,
        covariance=covariance,
        rescaling=rescaling,
        coordinates=coordinates,
        pilots=pilots,
        target_accept=0.9 if has_effects else 0.8,
    )
    if pilots:
        return space
    if _is_nearly_normal(space):
        return replace(space, target_accept=0.75)
    return replace(space, pilots=1)


def _is_sound(density: Density, center: Array, covariance: Array) -> bool:
    """Laplace's approximation is drawn to where H is nearly singular, and is then far too wide.

    Draws at a tenth of a sound one's spread lose about a two-hundredth for each element.
    """
    sizes, axes = np.linalg.eigh(covariance)
    noise = np.random.default_rng(0).standard_normal((9, center.size))
    heights = at_points(density, center + 0.1 * (noise * np.sqrt(sizes.clip(0))) @ axes.T)[0]
    return bool(np.median(np.nan_to_num(heights, nan=-np.inf)) > density(center)[0] - center.size)


def _is_nearly_normal(space: Space) -> bool:
    """Whether the gradient at standard normal points z is near -z, as it is for that density."""
    z = np.random.default_rng(0).standard_normal((_TRIALS, space.size))
    gradients = at_points(space.density, z)[1]
    return bool(((gradients + z) ** 2).mean() < _NEARLY_NORMAL)


def _marginal_mode(density: Density, theta: Array, parts: Parts) -> tuple[Array, Array] | None:
    """Roughly that point, and theta's covariance there; None if the other elements have no mode.

    With W for the scales' covariance, and G for the slope of the others' mode in them, the others
    have the covariance H^-1 + G W G'.
    """
    scale, inner = parts.scale, int((~parts.scale).sum())
    if not 0 < inner < theta.size:
        return None

    def conditional_covariance(at: Array) -> Array:
        return inverse_curvature(curvature(Restricted(density, at, scale), at[scale]), floor=4.0)

    marginal = Marginal(DifferencedJoint(density, inner), theta)
    with np.errstate(all="ignore"):
        if np.isfinite(marginal(theta[scale])[0]):
            bfgs(marginal, theta[scale], conditional_covariance(theta), steps=40, tolerance=0.1)
        if (mode := marginal.best) is None:
            return None
        sensitivity = marginal.second_derivatives(mode)[0]
        outer = conditional_covariance(mode.theta)
        if parts.random.any():
            outer = inverse_curvature(marginal.hessian(mode, sensitivity, outer), floor=1.0)
    slopes = np.vstack([sensitivity, np.eye(len(outer))])
    covariance = slopes @ outer @ slopes.T
    covariance[:inner, :inner] += mode.factor.solve(np.eye(inner))
    return mode.theta, covariance
