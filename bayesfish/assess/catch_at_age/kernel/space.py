"""Choose the coordinates in which NUTS does best."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from bayesfish._types import Array
from bayesfish.assess.catch_at_age.history import History
from bayesfish.assess.catch_at_age.kernel.arrays import Arrays
from bayesfish.assess.catch_at_age.kernel.density import log_density, unwhitened
from bayesfish.assess.catch_at_age.kernel.reparameterization import (
    UNCHANGED,
    Coordinates,
    scaled_effects,
    to_theta,
)
from bayesfish.assess.catch_at_age.layout import Block, Layout
from bayesfish.assess.inference import newton
from bayesfish.assess.inference.estimation import fit_means, marginal_mode
from bayesfish.assess.inference.native import Native
from bayesfish.assess.inference.newton import Density, Optimum
from bayesfish.assess.inference.space import Factor, Space
from bayesfish.assess.inference.steepness_shear import straightened
from bayesfish.assess.prior_kernels import to_bounded
from bayesfish.data.stock import Stock


@dataclass(frozen=True, kw_only=True)
class ReparameterizedSpace(Space):
    coordinates: Coordinates
    data: Arrays

    def to_theta(self, points: Array) -> Array:
        theta = points.copy()
        for row in theta if len(self.coordinates.blocks) or self.coordinates.shear[0] >= 0 else ():
            to_theta(row, self.coordinates)
        return theta

    def whitened(self, factor: Factor) -> Density:
        return Native(
            log_density, self.center.size, self.center, factor, self.coordinates, self.data
        )


def sampling_space(layout: Layout, stock: Stock, data: Arrays, start: Array) -> Space:
    """Centred where the variances' marginal posterior is highest."""
    parts = layout.parts()
    outer, curved = parts.variance, bool(parts.random.any())
    theta, sheared = _sheared(layout, stock, fit_means(unwhitened(layout.size, data), start, parts))
    function = unwhitened(layout.size, data, sheared)
    if (mode := marginal_mode(function, theta, outer, curved)) is None:
        top = Optimum(theta, 0.0, newton.hessian(function, theta), False)
        return ReparameterizedSpace(
            function, theta, top.covariance(0.5), 2, coordinates=sheared, data=data
        )
    marginal, spread = mode
    assert marginal.best is not None
    theta, held = marginal.best.theta, marginal.joint_covariance(0 * spread)
    blocks = [found for block in layout.blocks if (found := _effect_to_scale(block, layout, theta))]
    coordinates = scaled_effects(theta, held, blocks)._replace(shear=sheared.shear)
    follows = ~np.isin(np.flatnonzero(outer), [sd for _, sd, _ in blocks])
    covariance = marginal.joint_covariance(spread, follows)
    return ReparameterizedSpace(
        unwhitened(layout.size, data, coordinates),
        theta,
        covariance,
        int(curved),
        0.9 if curved else 0.75,
        coordinates=coordinates,
        data=data,
    )


def _sheared(layout: Layout, stock: Stock, theta: Array) -> tuple[Array, Coordinates]:
    """The coordinates that only straighten Beverton-Holt's bend, and theta in them."""
    if layout.model.recruitment != "beverton-holt":
        return theta, UNCHANGED
    level, steepness = layout.scalars["unfished_recruits"], layout.scalars["steepness"]
    if not (level.prior and steepness.prior and level.prior._support() == (0, np.inf)):
        return theta, UNCHANGED
    history = History(layout, stock, theta[None])
    usual = np.log(history.ssb(layout.spawners.fecundity)).mean()
    offset = float(np.log(layout.spawners.per_recruit(history.m_level)[0] / 5) - usual)
    shear = level.at, steepness.at, offset
    return straightened(theta, shear), UNCHANGED._replace(shear=shear)


def _effect_to_scale(block: Block, layout: Layout, theta: Array) -> tuple[slice, int, Array] | None:
    """A random effect's place, its sd's place, and the root of its prior covariance."""
    sd = layout.scalars.get(block.sd or "")
    if sd is None or sd.prior is None:
        return None
    value = partial(_value, layout, theta)
    series = np.arange(block.columns.shape[1])
    same = series[:, None] // block.period == series // block.period
    correlation = (
        same * value(block.rho) ** np.abs(series[:, None] - series)
        if block.rho
        else np.eye(len(series))
    )
    return block.at, sd.at, value(sd.name) * np.linalg.cholesky(correlation)


def _value(layout: Layout, theta: Array, name: str) -> float:
    scalar = layout.scalars[name]
    return (
        float(to_bounded(theta[scalar.at], *scalar.prior._support()))
        if scalar.prior
        else scalar.fixed
    )
