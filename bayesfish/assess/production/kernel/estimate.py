"""The maximum likelihood estimate of one data set, with its verdict and its covariance."""

from dataclasses import dataclass

import numpy as np

from bayesfish._types import Array
from bayesfish.assess.production.kernel.density import log_posterior, paths
from bayesfish.assess.production.kernel.draws import at_points
from bayesfish.assess.production.kernel.inputs import KernelInputs
from bayesfish.assess.production.kernel.newton import Optimum, hessian, judge
from bayesfish.assess.production.kernel.search import ONE_ROW, VANISHED, Search
from bayesfish.assess.production.kernel.trajectory import LAPLACE, STATES
from bayesfish.assess.production.settings import OBSERVATION
from bayesfish.errors import InputError
from bayesfish.inference.multistart import best_optimum


@dataclass(frozen=True, kw_only=True)
class Estimate(Optimum):
    """Its covariance has the root `factor`, as parameters on a bound have no curvature."""

    factor: Array

    def covariance(self, floor: float = 0.0) -> Array:
        spread = self.factor @ self.factor.T
        return spread + np.diag(1e-12 * np.diag(spread) + 1e-24)


def estimate(search: Search, start: Array | None) -> Estimate:
    """From the model's starts, or from one row of w. Its `theta` is a point of `density`."""
    search.check()
    problem, box = search.problem, search.box
    free, case = problem.free, problem.own_case
    if start is None:
        peaks = search.from_scratch(case, ONE_ROW, box)
    else:
        peaks = search.from_start(case, ONE_ROW, start, box)
    top, value, arrived = (part[peaks.rank().argmax()] for part in peaks)
    if not np.isfinite(value):
        raise InputError(
            "No stock within the bounds and fixed values can give this catch. Check that "
            "they are in the units of the catch, or let r and K be larger."
        )
    w = top[: len(free)]
    low = w <= box[0] + VANISHED * (search.is_sd & search.is_ours[0])
    held, away = low | (w == box[1]), search.ran_away(w)
    inside = np.flatnonzero(~held)
    curvature = _curvature(search, top, inside)
    verdict = judge(w[inside], value, curvature, arrived, [free[j].label for j in inside])
    notes = [
        _on_bound(free[j].label, free[j].limits[int(not low[j])], low[j], away[j], search.is_sd[j])
        for j in np.flatnonzero(held)
    ]
    # A search that stopped short may be on its way to this very peak, so it is no rival.
    ends = zip(peaks.points[peaks.arrived], peaks.value[peaks.arrived], strict=True)
    optima = [Optimum(end, height, curvature, True) for end, height in [(top, value), *ends]]
    notes += best_optimum(
        optima, lambda end: search.quantities(case, ONE_ROW, end[None])["biomass"][0, -1], "biomass"
    ).notes
    point = _filtered(problem, top)
    return Estimate(
        point,
        float(value),
        curvature,
        verdict.converged and not away.any(),
        (*verdict.notes, *notes),
        factor=_factor(problem, point, inside, verdict.covariance()),
    )


def _filtered(problem: KernelInputs, top: Array) -> Array:
    """The point with its states as the filter's deviates, found one year after another."""
    point, count = top.copy(), len(problem.free)
    for year in range((problem.catch.size + 1) * problem.data.process_error):
        pair = np.array([point, point])
        pair[:, count + year] = 0, 1
        at_zero, at_one = paths(problem.data, problem.bare_layout, pair)[0][:, STATES + year]
        point[count + year] = (top[count + year] - at_zero) / (at_one - at_zero)
    return point


def _curvature(search: Search, top: Array, inside: np.ndarray) -> Array:
    """Minus the Hessian of the likelihood, in the parameters that no bound holds."""
    problem, size = search.problem, 1e-4 if search.latent else 1e-7
    w = top[: len(problem.free)]
    shifts = np.eye(w.size)[inside] * size
    near = w + np.r_[shifts, -shifts, 0 * w[None]]
    if problem.data.errors == LAPLACE:
        # At a corner only the expected information means anything.
        moved = problem.predict(at_points(problem, near))
        scale = np.sqrt(problem.observed.weight) / (2 * size)
        means = np.subtract(*np.split(moved.mean[:-1], 2)) * scale * 2**0.5 / moved.sd[-1]
        sds = np.subtract(*np.split(np.log(moved.sd[:-1]), 2)) * scale
        return means @ means.T + sds @ sds.T
    likelihood = search.likelihood(problem.data, top)
    slopes = np.array([likelihood(point)[1] for point in near])
    up, down = np.split(slopes[:-1, inside], 2)
    matrix = np.nan_to_num((down - up) / (2 * size))
    return (matrix + matrix.T) / 2


def _factor(problem: KernelInputs, point: Array, inside: np.ndarray, covariance: Array) -> Array:
    """A square root of the covariance of the whole point, with the latent values given w."""
    count = len(problem.free)
    factor = np.zeros((point.size, point.size))
    factor[inside, : inside.size] = _root(covariance)
    if point.size > count:
        joint = hessian(lambda at: log_posterior(problem.data, problem.bare_layout, at), point)
        given = np.linalg.pinv(joint[count:, count:], hermitian=True)
        factor[count:] = -given @ joint[count:, :count] @ factor[:count]
        factor[count:, count:] = _root(given)
    return factor


def _root(covariance: Array) -> Array:
    sizes, directions = np.linalg.eigh(covariance)
    return directions * np.sqrt(np.abs(sizes))


def _on_bound(label: str, limit: float, low: bool, ran_away: bool, is_sd: bool) -> str:
    side = "lower" if low else "upper"
    if ran_away:
        return (
            f"{label} ran to its {side} bound of {limit:.3g}: the likelihood has no maximum in "
            "it. Fix it, bound it, or sample with a prior on it."
        )
    cause = (
        "The data leave no room for that error" if is_sd and low else "The bound sets the result"
    )
    cure = " If that index has no other error, it carries the fit: set fixed_sd or share_sigma."
    return (
        f"{label} is on its {side} bound of {limit:.3g}. {cause}, and the intervals take it as "
        f"known.{cure * bool(low and label.startswith(OBSERVATION))}"
    )
