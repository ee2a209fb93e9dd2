"""The top of the Laplace marginal of a model with banded states."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bayesfish._types import Array
from bayesfish.assess.inference import newton
from bayesfish.assess.inference.banded import BandedMarginal, BandedOptimum, Joint, Mode
from bayesfish.assess.inference.estimation import Mask
from bayesfish.errors import InputError

# A variance with less curvature than this, and no slope, has run off to zero or to infinity.
_AT_A_LIMIT = 0.01
# With a larger standard error of log sd, the variance is within half a standard error of zero. The
# likelihood is then flat below and steep above, and normal draws reach sds that the data rule out.
_NEAR_A_LIMIT = 1.0


@dataclass(frozen=True)
class Top:
    """`covariance` is of the outer parameters, as the search came to see it."""

    marginal: BandedMarginal
    mode: Mode
    covariance: Array
    arrived: bool


def climb(
    density: Joint,
    variances: Mask,
    theta: Array,
    covariance: Array | None = None,
    tolerance: float = 1e-8,
    kind: type[BandedMarginal] = BandedMarginal,
) -> Top:
    """From theta, and from any earlier top's `covariance`. `variances` marks outer parameters."""
    marginal, outer = kind(density, theta), theta[density.inner :]
    with np.errstate(all="ignore"):
        if covariance is None and np.isfinite(marginal(outer)[0]):
            covariance = rough_covariance(marginal, variances, marginal.best)
        arrived = not outer.size
        for _ in range(4 if covariance is not None and outer.size else 0):
            assert covariance is not None
            outer, _, covariance, arrived = newton.polish(
                marginal, outer, covariance, 300, tolerance
            )
            if arrived or marginal.best is None:
                break
            covariance = rough_covariance(marginal, variances, marginal.best)
    if marginal.best is None or covariance is None:
        raise InputError(
            "The model finds no history of the stock at its starting values. Check the units of "
            "the data, and any priors or fixed values that you set."
        )
    return Top(marginal, marginal.best, covariance, arrived)


def rough_covariance(
    marginal: BandedMarginal, variances: Mask, mode: Mode | None, of_variances: Array | float = 50.0
) -> Array:
    """The joint density has nearly the marginal's curvature, except in the variances."""
    assert mode is not None
    curvature = marginal.second_derivatives(mode)[1]
    curvature[variances] = curvature[:, variances] = 0
    curvature[variances, variances] = of_variances
    return newton.Optimum(np.empty(0), 0.0, (curvature + curvature.T) / 2, True).covariance(1.0)


def optimum_at(top: Top, variances: Mask, names: Sequence[str]) -> BandedOptimum:
    """With the marginal's own Hessian. `names` are of the outer parameters."""
    marginal, mode = top.marginal, top.mode
    sensitivity = marginal.second_derivatives(mode)[0]
    with np.errstate(all="ignore"):
        hessian = marginal.hessian(mode, sensitivity, top.covariance)
    theta = mode.theta + np.pad(mode.step, (0, len(hessian)))
    labels = np.array(names)
    stuck, notes = variances & (np.abs(hessian.diagonal()) < _AT_A_LIMIT), []
    if stuck.any():
        hessian[stuck] = hessian[:, stuck] = 0
        hessian[stuck, stuck] = 1e8
        notes.append(
            f"The likelihood is highest at a limit of {', '.join(dict.fromkeys(labels[stuck]))}, "
            "such as an sd of zero, and the intervals take that as known. Fix it, let it share a "
            "parameter with another age, or sample the model."
        )
    verdict = newton.judge(theta, 0.0, hessian, top.arrived, labels.tolist())
    vague = variances & (verdict.covariance().diagonal() > _NEAR_A_LIMIT**2)
    if vague.any():
        notes.append(
            f"The data cannot tell {', '.join(dict.fromkeys(labels[vague]))} from a limit, such as "
            "an sd of zero, so every draw takes the estimate. Sample the model to carry that "
            "uncertainty into projections."
        )
    return BandedOptimum(
        theta,
        marginal.height,
        hessian,
        verdict.converged,
        (*verdict.notes, *notes),
        root=mode.root,
        sensitivity=sensitivity,
        held=tuple(len(sensitivity) + np.flatnonzero(vague)),
    )
