"""Maximum likelihood on one data set or many: its starts, phases and bounds."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, cast

import numpy as np

from bayesfish._types import Array
from bayesfish.assess.production.defaults import first_guess
from bayesfish.assess.production.kernel.draws import quantities
from bayesfish.assess.production.kernel.inputs import KernelInputs
from bayesfish.assess.production.kernel.joint import (
    joint_densities,
    joint_density,
    joint_maxima,
    joint_paths,
)
from bayesfish.assess.production.kernel.laplace import Marginal, Sparsity
from bayesfish.assess.production.kernel.likelihood import LOWER, UPPER, Layout
from bayesfish.assess.production.kernel.newton import Climbing, Density, ascend
from bayesfish.assess.production.kernel.starts import feasible_starts
from bayesfish.assess.production.kernel.trajectory import LAPLACE, Cases, Data, load_case
from bayesfish.assess.production.settings import OBSERVATION, PROCESS
from bayesfish.errors import InputError

Rows = np.ndarray

_GOLDEN = (5**0.5 - 1) / 2
# An sd this close to its lowest limit has gone to zero, where the likelihood is flat in its log.
VANISHED = np.log(4.0)
ONE_ROW = np.zeros(1, dtype=np.int64)


class Peaks(NamedTuple):
    """The ends of searches, by row. A point is one of `joint`, with latent values at their mode."""

    points: Array
    value: Array
    arrived: np.ndarray

    def take(self, rows: np.ndarray) -> "Peaks":
        return Peaks(*(part[rows] for part in self))

    def rank(self) -> Array:
        """The height. Of two that are level, the one that arrived is ahead."""
        return self.value + 1e-4 * self.arrived


@dataclass(frozen=True)
class _Joint:
    data: Data
    layout: Layout

    def __call__(self, point: Array) -> tuple[float, Array]:
        return joint_density((self.data, self.layout), point)

    def at_points(self, points: Array) -> tuple[Array, Array]:
        return joint_densities(self.data, self.layout, points)


class Search:
    """Finds the maximum of one problem's likelihood, on its own data or on others like them."""

    def __init__(self, problem: KernelInputs) -> None:
        self.problem, model, free = problem, problem.model, problem.free
        self.box = np.array([p.working(p.limits) for p in free]).reshape(-1, 2).T.copy()
        self.is_ours = self.box != problem.bare_layout.table[:, [LOWER, UPPER]].T
        self.phases = np.array([parameter.phase for parameter in free], dtype=int)
        self.is_sd = np.array([p.name in PROCESS + OBSERVATION for p in free], dtype=bool)
        self.of_index = np.array([bool(parameter.members) for parameter in free], dtype=bool)
        started = [p.label in model.start or p.name in model.start for p in free]
        self.unguessed = self.of_index & ~np.array(started, dtype=bool)
        self.latent = len(problem.labels) > len(free)
        # Laplace's gradient is dearer and noisier, so its Hessian is mostly carried along.
        self.climbing = (
            Climbing(
                200, tolerance=1e-6, shift=1e-4, reuse=40, longest=1.0, noise=1e-6, line_search=True
            )
            if self.latent
            else Climbing(500, 5e-11, 1e-8, 1 + len(free) // 5, 1.0, 1e-12, line_search=True)
        )

    def check(self) -> None:
        data, model = self.problem.data, self.problem.model
        if not (data.indices or model.penalize):
            raise InputError(
                "With no index there is no likelihood to maximise. Sample the posterior "
                '(method = "nuts"), or set penalize = true to find the mode under the priors.'
            )
        if data.errors == LAPLACE and self.latent:
            raise InputError(
                "Least absolute values have a corner, so process or catch error cannot be "
                'integrated out. Sample the posterior, or use errors = "student-t".'
            )

    def first_guess(self, cases: Cases, rows: Rows, attempt: int = 0) -> tuple[Array, Array]:
        """Starts and their paths. Later attempts spread log r evenly, for r of 0.04 to 1.2."""
        model, parameters = self.problem.model, self.problem.parameters
        r = 0.04 * 30 ** ((0.74 + attempt * _GOLDEN) % 1) if attempt else None
        if attempt == 5:
            # A stock that hardly grows, and was mined down, explains many a falling index too.
            r = 0.008
        w = np.array([first_guess(model, parameters, cases.catch[row], r) for row in rows])
        adjust = self.of_index if attempt else self.unguessed
        # Some attempts begin from a lightly fished stock.
        return w, self._feasible(cases, rows, w, self.box, adjust, 0.5 if attempt % 4 == 2 else 0.1)

    def likelihood(self, data: Data, point: Array) -> Density:
        """Of w. States and catch errors are integrated out, starting from those in the point."""
        joint = _Joint(data, self.problem.ml_layout)
        latent = np.arange(point.size) >= self.phases.size
        return Marginal(joint, point, latent, self._sparsity) if self.latent else joint

    @cached_property
    def _sparsity(self) -> Sparsity | None:
        """With process error, a year's terms hold its state, its catch error and the next state."""
        if not self.problem.data.process_error:
            return None
        years, uncertain = np.arange(self.problem.catch.size), self.problem.uncertain[:, None]
        states = np.arange(years.size + 1)[:, None]
        terms = np.vstack([(states == years) | (states == years + 1), uncertain == years])
        return Sparsity(terms @ terms.T)

    def height(self, w: Array) -> tuple[float, Array]:
        """The log-likelihood of the problem's own data, and its gradient."""
        self.check()
        case = self.problem.own_case
        x = self._feasible(case, ONE_ROW, w[None].copy(), self.box, self.of_index, 0.1)
        return self.likelihood(self.problem.data, self._points(w[None], x)[0])(w.copy())

    def from_start(self, cases: Cases, rows: Rows, starts: Array, box: Array) -> Peaks:
        """From nearby optima, which may no longer be able to give the catch."""
        w = np.ascontiguousarray(starts.clip(*box))
        # The slope in an sd that has vanished is too faint to bring it back.
        w[:, self.is_sd] = np.maximum(w, box[0] + 3 * VANISHED).clip(*box)[:, self.is_sd]
        moved = w.copy() if self.problem.data.process_error or self.problem.effort else w
        x = self._feasible(cases, rows, moved, box, np.zeros_like(self.of_index), 1e-3)
        return self._climb(cases, rows, self._points(w, x), box)

    def from_scratch(self, cases: Cases, rows: Rows, box: Array) -> Peaks:
        """Each of the model's starts in turn for each row, taken through their phases."""
        starts = []
        for attempt in range(self.problem.model.starts):
            w, x = self.first_guess(cases, rows, attempt)
            if box is not self.box:
                w = w.clip(*box)
                x = self._feasible(cases, rows, w, box, self.of_index, 0.1)
            starts.append(self._points(w, x))
        points, rows = (
            np.stack(starts, axis=1).reshape(len(starts) * rows.size, -1),
            rows.repeat(len(starts)),
        )
        for phase in np.unique(self.phases)[:-1]:
            held = np.where(self.phases > phase, points[:, None, : self.phases.size], box)
            points = self._climb(cases, rows, points, held).points
        return self._climb(cases, rows, points, box)

    def best(
        self, cases: Cases, rows: Rows, starts: Array, box: Array, favour: float = 0.0
    ) -> Peaks:
        """A peak for each row: from its start, or from scratch where that is NaN or fails.

        A peak that succeeded counts as higher by `favour`.
        """
        size = len(self.problem.labels)
        peaks = Peaks(
            np.full((rows.size, size), np.nan),
            np.full(rows.size, -np.inf),
            np.zeros(rows.size, bool),
        )

        def rank(found: Peaks) -> Array:
            return found.rank() + favour * self.succeeded(found)

        def keep(at: Rows, found: Peaks) -> None:
            better = rank(found) >= rank(peaks)[at]
            for kept, part in zip(peaks, found, strict=True):
                kept[at[better]] = part[better]

        if (warm := np.flatnonzero(np.isfinite(starts).all(axis=1))).size:
            keep(warm, self.from_start(cases, rows[warm], starts[warm], box))
        if (cold := np.flatnonzero(~self.succeeded(peaks))).size:
            found = self.from_scratch(cases, rows[cold], box)
            ranks = rank(found).reshape(cold.size, -1)
            keep(cold, found.take(ranks.argmax(axis=1) + np.arange(cold.size) * ranks.shape[1]))
        return peaks

    def succeeded(self, peaks: Peaks) -> np.ndarray:
        return peaks.arrived & ~self.ran_away(peaks.points[:, : self.phases.size]).any(axis=1)

    def ran_away(self, w: Array) -> np.ndarray:
        """Which parameters, other than an sd, went to a limit that the user did not set."""
        return ((w[..., None, :] == self.box) & self.is_ours).any(axis=-2) & ~self.is_sd

    def quantities(self, cases: Cases, rows: Rows, points: Array) -> dict[str, Array]:
        """Every reported quantity at each point, on the data set `rows[i]`."""
        problem = self.problem
        paths = joint_paths(_own(problem.data), problem.bare_layout, cases, rows, points)
        return quantities(problem, *paths, Cases(*(part[rows] for part in cases)))

    def _feasible(
        self, cases: Cases, rows: Rows, w: Array, box: Array, adjust: np.ndarray, least: float
    ) -> Array:
        plain = _own(self.problem.data)._replace(process_error=False, effort=np.empty((0, 0)))
        x = feasible_starts(plain, self.problem.bare_layout, cases, rows, w, box, adjust, least)
        return np.nan_to_num(x, nan=-3.0).clip(-3, 1)

    def _points(self, w: Array, x: Array) -> Array:
        states = x if self.problem.data.process_error else x[:, :0]
        return np.column_stack([w, states, np.zeros((len(w), self.problem.uncertain.size))])

    def _climb(self, cases: Cases, rows: Rows, points: Array, box: Array) -> Peaks:
        """Within one box, or one for each row."""
        data, count, points = _own(self.problem.data), self.phases.size, points.copy()
        boxes = np.array(np.broadcast_to(box, (rows.size, 2, count)), order="C")
        if not self.latent:
            # The corner of least absolute values is sharpened by stages.
            for rounding in (0.1, 0.01, 1e-3, 1e-4) * (data.errors == LAPLACE) + (data.rounding,):
                inputs = data._replace(rounding=rounding), self.problem.ml_layout, cases
                value, arrived = joint_maxima(*inputs, rows, points, boxes, self.climbing)
            return Peaks(points, value, arrived)
        value, arrived = np.empty(rows.size), np.empty(rows.size, dtype=bool)
        for i, point in enumerate(points):
            load_case(data, cases, rows[i])
            marginal = cast(Marginal, self.likelihood(data, point.copy()))
            w, value[i], _, arrived[i] = ascend(
                marginal, point[:count].copy(), boxes[i], self.climbing
            )
            point[:count] = w
            if (mode := marginal.inner_mode(w)) is not None:
                point[:] = mode
        return Peaks(points, value, arrived)


def _own(data: Data) -> Data:
    """A copy into which data sets can be loaded."""
    return data._replace(
        catch=data.catch.copy(), effort=data.effort.copy(), points=data.points.copy()
    )
