"""Find the top of the likelihood, and the coordinates in which NUTS does best."""

from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from bayesfish._types import Array
from bayesfish.assess.catch_at_age.density import log_density
from bayesfish.assess.catch_at_age.history import History
from bayesfish.assess.catch_at_age.layout import Block, Layout
from bayesfish.assess.catch_at_age.packed import Packed
from bayesfish.assess.catch_at_age.warp import NO_WARP, Warp, make_warp, unwarp
from bayesfish.assess.inference import newton
from bayesfish.assess.inference.laplace import Marginal, holding
from bayesfish.assess.inference.native import Native
from bayesfish.assess.inference.newton import Density, Optimum
from bayesfish.assess.inference.space import Factor, Space
from bayesfish.assess.prior_kernels import to_bounded

if TYPE_CHECKING:
    from bayesfish.assess.catch_at_age.problem import CatchAtAgeProblem


@dataclass(frozen=True, kw_only=True)
class WarpedSpace(Space):
    warp: Warp
    data: Packed

    def to_theta(self, points: Array) -> Array:
        theta = points.copy()
        for row in theta if len(self.warp.blocks) or self.warp.shear[0] >= 0 else ():
            unwarp(row, self.warp)
        return theta

    def whitened(self, factor: Factor) -> Density:
        return Native(log_density, self.center.size, self.center, factor, self.warp, self.data)


def unwhitened(size: int, data: Packed, warp: Warp = NO_WARP) -> Density:
    nothing, no_factor = np.empty(0), np.empty((0, 0), dtype=np.float32)
    return Native(log_density, size, nothing, no_factor, warp, data)


def is_random(part: object) -> bool:
    return isinstance(part, Block) and part.prior is None


def fit_means(function: Density, theta: Array, layout: Layout) -> Array:
    """The top with the variances held, which keeps a poor start from passing for noise."""
    free, theta = layout.mask(lambda part: not part.is_variance), theta.copy()
    theta[free] = newton.climb(holding(function, theta, free), theta[free], tolerance=1e-3)[0]
    return theta


def sampling_space(problem: "CatchAtAgeProblem") -> Space:
    """Centred where the variances' marginal posterior is highest.

    The joint mode would not do: it puts the sd of every random effect near zero.
    """
    layout = problem.layout
    outer = layout.mask(lambda part: part.is_variance)
    theta, sheared = _sheared(problem, fit_means(problem.log_density, problem.start(), layout))
    function = unwhitened(layout.size, problem.data, sheared)
    marginal = Marginal(function, theta, ~outer)
    first_guess = _covariance_alone(function, theta, outer)
    if outer.any() and np.isfinite(marginal(theta[outer])[0]):
        newton.polish(marginal, theta[outer], first_guess, 40, 0.1)
    if marginal.best is None:
        top = Optimum(theta, 0.0, newton.hessian(function, theta), False)
        return WarpedSpace(function, theta, top.covariance(0.5), 2, warp=sheared, data=problem.data)
    curved = layout.mask(is_random).any()
    if curved and outer.any():
        spread = _outer_top(marginal, outer).covariance(floor=1.0)
    else:
        spread = _covariance_alone(function, marginal.best.theta, outer)
    theta, held = marginal.best.theta, marginal.joint_covariance(0 * first_guess)
    blocks = [found for block in layout.blocks if (found := _to_warp(block, layout, theta))]
    warp = make_warp(theta, held, blocks)._replace(shear=sheared.shear)
    follows = ~np.isin(np.flatnonzero(outer), [sd for _, sd, _ in blocks])
    covariance = marginal.joint_covariance(spread, follows)
    return WarpedSpace(
        unwhitened(layout.size, problem.data, warp),
        theta,
        covariance,
        int(curved),
        0.9 if curved else 0.75,
        warp=warp,
        data=problem.data,
    )


def _covariance_alone(function: Density, theta: Array, free: NDArray[np.bool_]) -> Array:
    """Of the free parameters, with the others held."""
    curvature = newton.hessian(holding(function, theta, free), theta[free])
    return Optimum(theta[free], 0.0, curvature, False).covariance(floor=4.0)


def _sheared(problem: "CatchAtAgeProblem", theta: Array) -> tuple[Array, Warp]:
    """The warp that only straightens Beverton-Holt's bend, and theta in its coordinates."""
    layout, curve = problem.layout, problem.data.curve
    if problem.model.recruitment != "beverton-holt":
        return theta, NO_WARP
    level, steepness = layout.scalars["unfished_recruits"], layout.scalars["steepness"]
    if not (level.prior and steepness.prior and level.prior._support() == (0, np.inf)):
        return theta, NO_WARP
    history = History(layout, problem.stock, theta[None])
    usual = np.log(history.ssb(curve.fecundity.reshape(history.f.shape[1:]))).mean()
    offset = float(np.log(history.per_recruit(curve)[0] / 5) - usual)
    point = theta.copy()
    point[[level.at, steepness.at]] -= np.logaddexp(
        0, offset + theta[level.at] - theta[steepness.at]
    )
    return point, NO_WARP._replace(shear=(level.at, steepness.at, offset))


def _outer_top(marginal: Marginal, outer: NDArray[np.bool_]) -> Optimum:
    assert marginal.best is not None
    point = marginal.best.theta[outer]
    value, gradient = marginal(point)
    curvature = (
        np.array([gradient - marginal(point + h)[1] for h in 1e-3 * np.eye(point.size)]) / 1e-3
    )
    return Optimum(point, value, (curvature + curvature.T) / 2, True)


def _to_warp(block: Block, layout: Layout, theta: Array) -> tuple[slice, int, Array] | None:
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


def maximum_likelihood(problem: "CatchAtAgeProblem", start: Array | None) -> Optimum:
    """Random effects are integrated out. The value leaves out the priors that ML keeps."""
    layout, function = problem.layout, problem.objective
    theta = fit_means(problem.log_density, problem.start(), layout) if start is None else start
    inner = layout.mask(is_random)
    if inner.any():
        found = _marginal_maximum(
            function, fit_means(function, theta, layout), inner, layout.labels
        )
    else:
        found = newton.maximize(function, theta, layout.labels)
    value = found.value - problem.kept_log_prior(found.theta)
    return Optimum(found.theta, value, found.hessian, found.converged, found.notes)


def _marginal_maximum(
    function: Density, theta: Array, inner: NDArray[np.bool_], labels: list[str]
) -> Optimum:
    marginal, outer = Marginal(function, theta, inner), ~inner
    joint = newton.judge(theta, function(theta)[0], newton.hessian(function, theta), False, labels)
    if not np.isfinite(marginal(theta[outer])[0]):
        return joint
    scales = np.diag(np.minimum(np.diag(joint.covariance(1.0))[outer], 0.05))
    arrived = newton.polish(marginal, theta[outer], scales, 400, 1e-6)[3]
    top = _outer_top(marginal, outer)
    verdict = newton.judge(
        top.theta, top.value, top.hessian, arrived, np.array(labels)[outer].tolist()
    )
    assert marginal.best is not None
    curvature = np.linalg.inv(marginal.joint_covariance(verdict.covariance()))
    return Optimum(marginal.best.theta, top.value, curvature, verdict.converged, verdict.notes)
