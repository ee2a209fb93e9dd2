"""The coordinates in which NUTS moves, for any graph."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from bayesfish._types import Array
from bayesfish.assess.inference import newton
from bayesfish.assess.inference.estimation import Mask, Parts, fit_means, marginal_mode
from bayesfish.assess.inference.newton import Density
from bayesfish.assess.inference.rescaling import UNSCALED, Rescaling, measure, rescale
from bayesfish.assess.inference.space import Factor, Space
from bayesfish.assess.inference.steepness_shear import Shear, straightened


@dataclass(frozen=True, kw_only=True)
class RescaledSpace(Space):
    """`posterior` takes a rescaling, a centre and a factor, and gives the density there."""

    posterior: Callable[..., Density]
    rescaling: Rescaling

    def to_theta(self, points: Array) -> Array:
        theta = points.copy()
        for row in theta:
            rescale(row, self.rescaling)
        return theta

    def whitened(self, factor: Factor) -> Density:
        return self.posterior(self.rescaling, self.center, factor)


def sampling_space(
    posterior: Callable[..., Density],
    start: Array,
    parts: Parts,
    outer: Mask,
    shear_at: Callable[[Array], Shear],
) -> Space:
    """Centred where the marginal posterior of the `outer` elements is highest."""
    theta, curved = fit_means(posterior(), start, parts), bool(parts.random.any())
    rescaling = UNSCALED._replace(shear=(shear := shear_at(theta)))
    theta, function = straightened(theta, shear), posterior(rescaling)
    mode = None if outer.all() else marginal_mode(function, theta, outer, curved)
    if mode is None:
        top = newton.maximize(function, theta)
        # With random effects the joint mode lies deep in a funnel.
        top = newton.Optimum(theta, 0.0, newton.hessian(function, theta), False) if curved else top
        center, covariance, pilots = top.theta, top.covariance(0.5 if curved else 0.05), 2
    else:
        (marginal, spread), pilots = mode, 1
        assert marginal.best is not None
        center, covariance = marginal.best.theta, marginal.joint_covariance(spread)
        if curved:
            rescaling = measure(function, center, outer, np.sqrt(np.diag(spread)))
            rescaling = rescaling._replace(shear=shear)
    if len(rescaling.groups):
        undo = np.eye(center.size) - rescaling.slopes()
        covariance = undo @ covariance @ undo.T
    return RescaledSpace(
        posterior(rescaling),
        center,
        covariance,
        pilots,
        0.9 if curved else 0.8,
        posterior=posterior,
        rescaling=rescaling,
    )
