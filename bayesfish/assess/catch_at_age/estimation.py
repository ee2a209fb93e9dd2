"""Maximum likelihood, with any random effects integrated out."""

from collections.abc import Iterable, Iterator

import numpy as np
from numpy.typing import NDArray

from bayesfish._types import Array
from bayesfish.assess.catch_at_age.layout import Layout, is_random
from bayesfish.assess.inference import newton
from bayesfish.assess.inference.laplace import Marginal, holding
from bayesfish.assess.inference.multistart import other_peaks
from bayesfish.assess.inference.newton import Density, Optimum


def fit_means(function: Density, theta: Array, layout: Layout) -> Array:
    """The top with the variances held, which keeps a poor start from passing for noise."""
    free, theta = layout.mask(lambda part: not part.is_variance), theta.copy()
    theta[free] = newton.climb(holding(function, theta, free), theta[free], tolerance=1e-3)[0]
    return theta


def local_maximum(function: Density, theta: Array, layout: Layout) -> Optimum:
    """The one that a search from theta leads to."""
    inner = layout.mask(is_random)
    if not inner.any():
        return newton.maximize(function, theta, layout.labels)
    return _marginal_maximum(function, fit_means(function, theta, layout), inner, layout.labels)


def other_maxima(
    function: Density, first: Optimum, starts: Iterable[Array], layout: Layout
) -> Iterator[Optimum]:
    """Those that the starts lead to, other than the `first`."""
    means = layout.mask(lambda part: not part.is_variance)
    # The joint density is highest where a random effect's sd is zero, so those sds stay.
    free = layout.mask(lambda part: not part.is_variance or part.cells is not None)
    for theta in other_peaks(function, first, starts, (means, free)):
        yield local_maximum(function, theta, layout)


def outer_top(marginal: Marginal, outer: NDArray[np.bool_]) -> Optimum:
    """The best point that the marginal has met, with its curvature."""
    assert marginal.best is not None
    point = marginal.best.theta[outer]
    value, gradient = marginal(point)
    curvature = (
        np.array([gradient - marginal(point + h)[1] for h in 1e-3 * np.eye(point.size)]) / 1e-3
    )
    return Optimum(point, value, (curvature + curvature.T) / 2, True)


def _marginal_maximum(
    function: Density, theta: Array, inner: NDArray[np.bool_], labels: list[str]
) -> Optimum:
    marginal, outer = Marginal(function, theta, inner), ~inner
    joint = newton.judge(theta, function(theta)[0], newton.hessian(function, theta), False, labels)
    if not np.isfinite(marginal(theta[outer])[0]):
        return joint
    scales = np.diag(np.minimum(np.diag(joint.covariance(1.0))[outer], 0.05))
    arrived = newton.polish(marginal, theta[outer], scales, 400, 1e-6)[3]
    top = outer_top(marginal, outer)
    verdict = newton.judge(
        top.theta, top.value, top.hessian, arrived, np.array(labels)[outer].tolist()
    )
    assert marginal.best is not None
    curvature = np.linalg.inv(marginal.joint_covariance(verdict.covariance()))
    return Optimum(marginal.best.theta, top.value, curvature, verdict.converged, verdict.notes)
