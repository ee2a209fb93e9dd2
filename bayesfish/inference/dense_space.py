"""The coordinates in which NUTS moves, for a graph whose random effects form no band."""

from dataclasses import dataclass, replace

import numpy as np

from bayesfish._types import Array
from bayesfish.inference import whitened_density
from bayesfish.inference.density import Density, Restricted, at_points, curvature
from bayesfish.inference.evaluator import Coordinates
from bayesfish.inference.joint import DifferencedJoint
from bayesfish.inference.laplace import Marginal
from bayesfish.inference.optimize import bfgs, inverse_curvature, maximize
from bayesfish.inference.parts import Parts
from bayesfish.inference.rescaling import UNSCALED, Rescaling, measure, rescale
from bayesfish.inference.space import Factor, Space

_TRIALS, _NEARLY_NORMAL = 100, 0.15


@dataclass(frozen=True, kw_only=True)
class DenseSpace(Space):
    """A point is rescaled, and then taken through the `coordinates` to theta."""

    coordinates: Coordinates
    rescaling: Rescaling

    def to_theta(self, points: Array) -> Array:
        rescaled = points.copy()
        for row in rescaled if len(self.rescaling.groups) else ():
            rescale(row, self.rescaling)
        return self.coordinates.to_theta(rescaled)

    def whitened(self, factor: Factor) -> Density:
        return whitened_density.dense(self.log_density, self.center, factor, self.rescaling)


def dense_space(coordinates: Coordinates, start: Array, parts: Parts) -> Space:
    """Centred where the marginal posterior of the scales is highest, by a search from `start`.

    The joint mode would not do, as it puts the sd of every random effect near zero.
    """
    density, has_effects, rescaling = coordinates.density, bool(parts.random.any()), UNSCALED
    if found := _marginal_mode(density, start, parts):
        (center, covariance), pilots = found, int(has_effects)
        if has_effects:
            spreads = np.sqrt(covariance.diagonal()[parts.scale])
            rescaling = measure(density, center, parts.scale, spreads)
    else:
        center, pilots = start if has_effects else maximize(density, start)[0], 2
        covariance = inverse_curvature(curvature(density, center), 0.5 if has_effects else 0.05)
    if len(rescaling.groups):
        undo = np.eye(center.size) - rescaling.slopes()
        covariance = undo @ covariance @ undo.T
    space = DenseSpace(
        log_density=density,
        center=center,
        covariance=covariance,
        pilots=pilots,
        target_accept=0.9 if has_effects else 0.8,
        coordinates=coordinates,
        rescaling=rescaling,
    )
    return space if pilots or _is_nearly_normal(space) else replace(space, pilots=1)


def _is_nearly_normal(space: Space) -> bool:
    """Whether the gradient at standard normal points z is near -z, as it is for that density."""
    z = np.random.default_rng(0).standard_normal((_TRIALS, space.center.size))
    gradients = at_points(space.whitened(space.factor()), z)[1]
    return bool(((gradients + z) ** 2).mean() < _NEARLY_NORMAL)


def _marginal_mode(density: Density, theta: Array, parts: Parts) -> tuple[Array, Array] | None:
    """Roughly that point, and theta's covariance there; None if the other elements have no mode."""
    scale, inner = parts.scale, int((~parts.scale).sum())
    if not 0 < inner < theta.size:
        return None

    def covariance_alone(at: Array) -> Array:
        return inverse_curvature(curvature(Restricted(density, at, scale), at[scale]), floor=4.0)

    marginal = Marginal(DifferencedJoint(density, inner), theta)
    with np.errstate(all="ignore"):
        if np.isfinite(marginal(theta[scale])[0]):
            bfgs(marginal, theta[scale], covariance_alone(theta), 40, 0.1)
        if (mode := marginal.best) is None:
            return None
        sensitivity, outer = marginal.second_derivatives(mode)[0], covariance_alone(mode.theta)
        if parts.random.any():
            outer = inverse_curvature(marginal.hessian(mode, sensitivity, outer), floor=1.0)
    moves = np.vstack([sensitivity, np.eye(len(outer))])
    covariance = moves @ outer @ moves.T
    covariance[:inner, :inner] += mode.factor.solve(np.eye(inner))
    return mode.theta, covariance
