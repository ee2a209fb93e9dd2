"""Maximum likelihood: several starts, phases, bounds, and the curvature at the top."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from bayesfish._types import Array
from bayesfish.assess.inference.newton import Optimum, hessian, judge
from bayesfish.assess.production.density import log_posterior, paths
from bayesfish.assess.production.likelihood import LOWER, UPPER
from bayesfish.assess.production.marginal import log_marginal
from bayesfish.assess.production.model import OBSERVATION, PROCESS
from bayesfish.assess.production.parameters import first_guess
from bayesfish.assess.production.search import ascend
from bayesfish.assess.production.starts import settle
from bayesfish.assess.production.trajectory import LAPLACE, STATES, Data, offsets
from bayesfish.errors import InputError

if TYPE_CHECKING:
    from bayesfish.assess.production.problem import ProductionProblem

_GOLDEN = (5**0.5 - 1) / 2
# An sd this close to its lowest limit has gone to zero, where the likelihood is flat in its log.
_VANISHED = np.log(4.0)


class Peak(NamedTuple):
    """The end of one search. `state` holds the latent values at their mode."""

    w: Array
    state: Array
    value: float
    arrived: bool


@dataclass(frozen=True)
class _Optimum(Optimum):
    """Its covariance is worked out apart, as parameters on a bound have none."""

    spread: Array | None = None

    def covariance(self, floor: float = 0.0) -> Array:
        assert self.spread is not None
        return self.spread


class Search:
    """Finds the maximum of one problem's likelihood, on its own data or on others like them."""

    def __init__(self, problem: "ProductionProblem") -> None:
        self.problem, model, free = problem, problem.model, problem.free
        self.layout = problem.layout if model.penalize else problem.bare_layout
        self.box = np.array([p.working(p.limits) for p in free]).reshape(-1, 2).T.copy()
        self.is_ours = self.box != self.layout.table[:, [LOWER, UPPER]].T
        self.phases = np.array([parameter.phase for parameter in free], dtype=int)
        self.is_sd = np.array([p.name in PROCESS + OBSERVATION for p in free], dtype=bool)
        self.of_index = np.array([bool(parameter.members) for parameter in free], dtype=bool)
        started = [p.label in model.start or p.name in model.start for p in free]
        self.unguessed = self.of_index & ~np.array(started, dtype=bool)

    def first_guess(self, data: Data, attempt: int = 0) -> tuple[Array, Array]:
        """A start and its state. Later attempts spread r evenly, in its log, over 0.04 to 1.2."""
        problem = self.problem
        r = 0.04 * 30 ** ((0.74 + attempt * _GOLDEN) % 1) if attempt else None
        w = first_guess(problem.model, problem.parameters, data.catch[:, 0], r)
        adjust = self.of_index if attempt else self.unguessed
        # Some attempts begin from a lightly fished stock.
        return w, self._settle(data, w, self.box, adjust, 0.5 if attempt % 3 == 2 else 0.1)

    def _settle(self, data: Data, w: Array, box: Array, adjust: Array, least: float) -> Array:
        plain = data._replace(process_error=False)
        state = settle(plain, self.problem.bare_layout, w, box, adjust, least)
        x = state[STATES : offsets(data)[0]]
        x[:] = np.nan_to_num(x, nan=-3.0).clip(-3, 1)
        return state

    def height(self, w: Array) -> tuple[float, Array]:
        self.check()
        state = self._settle(self.problem.data, w.copy(), self.box, self.of_index, 0.1)
        return log_marginal(self.problem.data, self.layout, w.copy(), state, True)

    def check(self) -> None:
        data, model = self.problem.data, self.problem.model
        if not (data.indices or model.penalize):
            raise InputError(
                "With no index there is no likelihood to maximise. Sample the posterior "
                '(method = "nuts"), or set penalize = true to find the mode under the priors.'
            )
        if data.errors == LAPLACE and (data.process_error or self.layout.uncertain.size):
            raise InputError(
                "Least absolute values have a corner, so process or catch error cannot be "
                'integrated out. Sample the posterior, or use errors = "student-t".'
            )

    def climb(self, data: Data, w: Array, state: Array, box: Array) -> Peak:
        """From one start. The corner of least absolute values is sharpened by stages."""
        for rounding in (0.1, 0.01, 1e-3, 1e-4) if data.errors == LAPLACE else ():
            ascend(data._replace(rounding=rounding), self.layout, w, state, box)
        return Peak(w, state, *ascend(data, self.layout, w, state, box))

    def from_start(self, data: Data, start: Array, box: Array | None = None) -> Peak:
        """From a nearby optimum, which may no longer be able to give the catch."""
        box = self.box if box is None else box
        w = start.clip(*box)
        # The slope in an sd that has vanished is too faint to bring it back.
        w[self.is_sd] = np.maximum(w, box[0] + 3 * _VANISHED).clip(*box)[self.is_sd]
        least = 1e-3
        moved = w.copy() if data.process_error else w
        state = self._settle(data, moved, box, np.zeros_like(self.of_index), least)
        return self.climb(data, w, state, box)

    def from_scratch(self, data: Data, box: Array | None = None) -> Peak:
        """The best of the model's starts, each taken through its phases."""
        box, peaks = self.box if box is None else box, []
        for attempt in range(self.problem.model.starts):
            w, state = self.first_guess(data, attempt)
            if box is not self.box:
                w = w.clip(*box)
                state = self._settle(data, w, box, self.of_index, 0.1)
            for phase in np.unique(self.phases)[:-1]:
                ascend(data, self.layout, w, state, np.where(self.phases > phase, w, box))
            peaks.append(self.climb(data, w, state, box))
        return self.best(*peaks)

    @staticmethod
    def best(*peaks: Peak | None) -> Peak:
        """The highest. Of two that are level, the one that arrived."""
        return max(filter(None, peaks), key=lambda peak: peak.value + 1e-4 * peak.arrived)

    def succeeded(self, peak: Peak) -> bool:
        return peak.arrived and not self.ran_away(peak.w).any()

    def ran_away(self, w: Array) -> Array:
        """Which parameters, other than an sd, went to a limit that the user did not set."""
        return ((w == self.box) & self.is_ours).any(axis=0) & ~self.is_sd

    def point(self, peak: Peak) -> Array:
        """The peak with its states as the guide's deviates, found one year after another."""
        data, layout = self.problem.data, self.problem.bare_layout
        errors_at = offsets(data)[0]
        x = peak.state[STATES:errors_at] if data.process_error else np.empty(0)
        point = np.r_[peak.w, np.zeros(x.size), peak.state[errors_at + layout.uncertain]]
        for year in range(x.size):
            pair = np.array([point, point])
            pair[1, peak.w.size + year] = 1
            at_zero, at_one = paths(data, layout, pair)[0][:, STATES + year]
            point[peak.w.size + year] = (x[year] - at_zero) / (at_one - at_zero)
        return point

    def optimum(self, start: Array | None) -> Optimum:
        self.check()
        problem, data, free = self.problem, self.problem.data, self.problem.free
        peak = (
            self.from_scratch(data) if start is None else self.from_start(data, start[: len(free)])
        )
        if not np.isfinite(peak.value):
            raise InputError(
                "No stock within the bounds and fixed values can give this catch. Check that "
                "they are in the units of the catch, or let r and K be larger."
            )
        low = peak.w <= self.box[0] + _VANISHED * (self.is_sd & self.is_ours[0])
        held, away = low | (peak.w == self.box[1]), self.ran_away(peak.w)
        inside = np.flatnonzero(~held)
        curvature = self._curvature(peak, inside)
        verdict = judge(
            peak.w[inside], peak.value, curvature, peak.arrived, [free[j].label for j in inside]
        )
        notes = [
            _on_bound(
                free[j].label, free[j].limits[int(not low[j])], low[j], away[j], self.is_sd[j]
            )
            for j in np.flatnonzero(held)
        ]
        point = self.point(peak)
        theta, jacobian = problem.to_theta(point)
        factor = np.dot(jacobian, self._factor(point, inside, verdict.covariance()))
        spread = factor @ factor.T
        spread += np.diag(1e-12 * np.diag(spread) + 1e-24)
        converged = verdict.converged and not away.any()
        return _Optimum(theta, peak.value, curvature, converged, (*verdict.notes, *notes), spread)

    def _curvature(self, peak: Peak, inside: np.ndarray) -> Array:
        """Minus the Hessian of the likelihood, in the parameters that no bound holds."""
        problem, data = self.problem, self.problem.data
        latent = len(problem.labels) > peak.w.size
        shifts = np.eye(peak.w.size)[inside] * (1e-4 if latent else 1e-7)
        if data.errors == LAPLACE:
            # At a corner only the expected information means anything.
            moved = problem.predict(
                problem.at_points(peak.w + np.r_[shifts, -shifts, 0 * peak.w[None]])
            )
            scale = np.sqrt(data.points[:, 3]) / 2e-7
            means = np.subtract(*np.split(moved.mean[:-1], 2)) * scale * 2**0.5 / moved.sd[-1]
            sds = np.subtract(*np.split(np.log(moved.sd[:-1]), 2)) * scale
            return means @ means.T + sds @ sds.T

        def slope(shift: Array) -> Array:
            return log_marginal(data, self.layout, peak.w + shift, peak.state.copy(), True)[1]

        rows = [(slope(-shift) - slope(shift))[inside] / (2 * shift.max()) for shift in shifts]
        matrix = np.nan_to_num(np.reshape(rows, (inside.size, inside.size)))
        return (matrix + matrix.T) / 2

    def _factor(self, point: Array, inside: np.ndarray, covariance: Array) -> Array:
        """A square root of the covariance of the whole point, with the latent values given w."""
        count = len(self.problem.free)
        factor = np.zeros((point.size, point.size))
        factor[inside, : inside.size] = _root(covariance)
        if point.size > count:
            data, layout = self.problem.data, self.problem.bare_layout
            joint = hessian(lambda at: log_posterior(data, layout, at), point)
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
    cure = "The data leave no room for that error" if is_sd and low else "The bound sets the result"
    return (
        f"{label} is on its {side} bound of {limit:.3g}. {cure}, and the intervals take it as "
        "known."
    )
