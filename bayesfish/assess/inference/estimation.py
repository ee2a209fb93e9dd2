"""The top of a likelihood or a posterior, for a model that has variances and random effects."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bayesfish._types import Array
from bayesfish.assess.inference import newton
from bayesfish.assess.inference.laplace import Marginal
from bayesfish.assess.inference.multistart import other_peaks
from bayesfish.assess.inference.newton import Density, Optimum, Restricted

Mask = NDArray[np.bool_]


class Parts(NamedTuple):
    """What each element of theta is.

    Attributes:
        variance: Those that set a spread or a correlation.
        of_effects: The variances of random effects, as against those of observations.
        random: Those that maximum likelihood integrates out.
    """

    labels: list[str]
    variance: Mask
    of_effects: Mask
    random: Mask


def fit_means(function: Density, theta: Array, parts: Parts) -> Array:
    """The top with the variances held, which keeps a poor start from passing for noise."""
    free, theta = ~parts.variance, theta.copy()
    if free.any():
        theta[free] = newton.climb(Restricted(function, theta, free), theta[free], 200, 1e-3)[0]
    return theta


def local_maximum(function: Density, theta: Array, parts: Parts) -> Optimum:
    """The one that a search from theta leads to, with any random effects integrated out."""
    if not parts.random.any() or parts.random.all():
        return newton.maximize(function, theta, parts.labels)
    theta = fit_means(function, theta, parts)
    return _marginal_maximum(function, theta, parts.random, parts.labels)


def other_maxima(
    function: Density, first: Optimum, starts: Iterable[Array], parts: Parts
) -> Iterator[Optimum]:
    """Those that the starts lead to, other than the `first`."""
    # The joint density is highest where a random effect's sd is zero, so those sds stay.
    phases = [free for free in (~parts.variance, ~parts.of_effects) if free.any()]
    for theta in other_peaks(function, first, starts, phases):
        yield local_maximum(function, theta, parts)


def nearby_maximum(function: Density, theta: Array, parts: Parts) -> tuple[Array, bool]:
    """For a refit that starts close to the top: theta there, and whether the search arrived.

    With random effects, the variances stay as they are. One Hessian and then BFGS is usually
    enough. Newton's method is slower, and surer.
    """
    free, theta = ~(parts.variance & parts.random.any()), theta.copy()
    function, point = Restricted(function, theta, free), theta[free]
    value, gradient = function(point)
    if not np.isfinite(value):
        return theta, False
    here = Optimum(point, value, newton.hessian(function, point, gradient), False)
    point, _, _, arrived = newton.polish(function, point, here.covariance(floor=1.0))
    if not arrived:
        point, _, _, arrived = newton.climb(function, point, 30)
    theta[free] = point
    return theta, arrived


def marginal_mode(
    function: Density, theta: Array, outer: Mask, curved: bool
) -> tuple[Marginal, Array] | None:
    """A centre for sampling: roughly where the `outer` elements' marginal density is highest.

    The joint mode would not do, as it puts the sd of every random effect near zero. This gives
    the marginal, whose `best` is that point, and the outer elements' covariance; or None if the
    others have no mode. The covariance allows for the others only in a `curved` model.
    """
    marginal = Marginal(function, theta, ~outer)
    if outer.any() and np.isfinite(marginal(theta[outer])[0]):
        newton.polish(marginal, theta[outer], _covariance_alone(function, theta, outer), 40, 0.1)
    if marginal.best is None:
        return None
    if curved:
        return marginal, _outer_top(marginal, outer).covariance(floor=1.0)
    return marginal, _covariance_alone(function, marginal.best.theta, outer)


def _covariance_alone(function: Density, theta: Array, free: Mask) -> Array:
    """Of the free parameters, with the others held."""
    curvature = newton.hessian(Restricted(function, theta, free), theta[free])
    return Optimum(theta[free], 0.0, curvature, False).covariance(floor=4.0)


def _outer_top(marginal: Marginal, outer: Mask) -> Optimum:
    """The best point that the marginal has met, with its curvature."""
    assert marginal.best is not None
    point = marginal.best.theta[outer]
    value, gradient = marginal(point)
    curvature = (
        np.array([gradient - marginal(point + h)[1] for h in 1e-3 * np.eye(point.size)]) / 1e-3
    )
    return Optimum(point, value, (curvature + curvature.T) / 2, True)


def _marginal_maximum(function: Density, theta: Array, inner: Mask, labels: list[str]) -> Optimum:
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
