"""The top of the Laplace marginal, and the sds that the delta method gives there."""

from dataclasses import dataclass

import numpy as np
import xarray as xr

from bayesfish._types import Array
from bayesfish.assess.inference import newton
from bayesfish.assess.inference.banded import BandedMarginal, BandedOptimum, Mode
from bayesfish.assess.inference.banded_whitening import Whitening, whitening
from bayesfish.assess.state_space.history import History
from bayesfish.assess.state_space.kernel.density import JointDensity
from bayesfish.assess.state_space.structure import Structure
from bayesfish.errors import InputError

# A variance with less curvature than this, and no slope, has run off to zero or to infinity.
_AT_A_LIMIT = 0.01


@dataclass(frozen=True)
class Top:
    """`covariance` is of the outer parameters, as the search came to see it."""

    marginal: BandedMarginal
    mode: Mode
    covariance: Array
    arrived: bool


def climb(
    density: JointDensity,
    structure: Structure,
    theta: Array,
    covariance: Array | None = None,
    tolerance: float = 1e-8,
) -> Top:
    """From theta, and from the `covariance` of an earlier top if there is one."""
    marginal, outer = BandedMarginal(density, theta), theta[density.inner :]
    with np.errstate(all="ignore"):
        if covariance is None and np.isfinite(marginal(outer)[0]):
            covariance = _rough_covariance(marginal, structure)
        arrived = not outer.size
        for _ in range(4 if covariance is not None and outer.size else 0):
            outer, _, covariance, arrived = newton.polish(
                marginal, outer, covariance, 300, tolerance
            )
            if arrived or marginal.best is None:
                break
            covariance = _rough_covariance(marginal, structure)
    if marginal.best is None or covariance is None:
        raise InputError(
            "The model finds no history of the stock at its starting values. Check the units of "
            "the data, and any priors or fixed values that you set."
        )
    return Top(marginal, marginal.best, covariance, arrived)


def _rough_covariance(marginal: BandedMarginal, structure: Structure) -> Array:
    """The joint density has nearly the marginal's curvature, except in the variances."""
    assert marginal.best is not None
    curvature = marginal.second_derivatives(marginal.best)[1]
    variances = np.array(structure.parameters.each(lambda p: p.is_variance), dtype=bool)
    curvature[variances] = curvature[:, variances] = 0
    curvature[variances, variances] = 50.0
    return newton.Optimum(np.empty(0), 0.0, (curvature + curvature.T) / 2, True).covariance(1.0)


def optimum_at(top: Top, density: JointDensity, structure: Structure) -> BandedOptimum:
    """With the marginal's own Hessian. The value leaves out any priors of the outer parameters."""
    marginal, mode, parameters = top.marginal, top.mode, structure.parameters
    sensitivity = marginal.second_derivatives(mode)[0]
    with np.errstate(all="ignore"):
        hessian = marginal.hessian(mode, sensitivity, top.covariance)
    theta = mode.theta + np.pad(mode.step, (0, len(hessian)))
    labels = np.array(parameters.each(lambda parameter: parameter.name))
    variances = np.array(parameters.each(lambda parameter: parameter.is_variance), dtype=bool)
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
    return BandedOptimum(
        theta,
        marginal.height - density.log_prior(theta),
        hessian,
        verdict.converged,
        (*verdict.notes, *notes),
        root=mode.root,
        sensitivity=sensitivity,
    )


def whitening_at(density: JointDensity, structure: Structure, theta: Array) -> Whitening:
    """Centred where the parameters' marginal density is highest, by a search from theta.

    The joint mode would not do, as it puts every process sd near zero.
    """
    top = climb(density, structure, theta, tolerance=1e-3)
    sensitivity = top.marginal.second_derivatives(top.mode)[0]
    variances = np.array(structure.parameters.each(lambda p: p.is_variance), dtype=bool)
    with np.errstate(all="ignore"):
        hessian = top.marginal.hessian(top.mode, sensitivity, top.covariance)
        covariance = newton.Optimum(theta, 0.0, hessian, True).covariance(floor=0.1)
        return whitening(density, top.mode, sensitivity, covariance, variances)


def log_sds(optimum: BandedOptimum, structure: Structure) -> xr.Dataset:
    """Of each series, by the delta method. A year's value depends on that year's states alone."""
    (years, width), spread = structure.shape, optimum.outer_spread()
    # These moves each take one state in every year, counting from the last as theta does.
    moves = np.zeros((width, optimum.theta.size))
    moves[:, : years * width] = np.tile(np.eye(width), years)
    history = History.at(
        structure, optimum.theta + 1e-6 * np.vstack([0 * moves[0], moves, spread.T])
    )
    band = optimum.root.inverse().band.reshape(years, width, -1)[::-1]
    own = np.arange(width)
    blocks = band[:, np.minimum.outer(own, own), np.abs(own - own[:, None])]
    found = {}
    for name, values in history.series().items():
        logs = np.log(values.clip(min=1e-300))
        slopes = (logs[1:] - logs[0]) / 1e-6
        variance = np.einsum("iy,yij,jy->y", slopes[:width], blocks, slopes[:width])
        found[name] = np.sqrt(variance + (slopes[width:] ** 2).sum(axis=0))[None]
    population = structure.population
    coords = {"year": population.years[population.catch_years]}
    return xr.Dataset(history.reported(found), coords=coords).isel(sample=0)
