"""Many searches of one likelihood: from many starts, on many data sets, or with values held.

Without random effects they take their steps side by side, with exact Hessians. No search sees
another, so the size of a batch never changes a result.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from bayesfish._types import Array
from bayesfish.errors import InputError
from bayesfish.inference.density import Mask
from bayesfish.inference.evaluator import Keys, TapeEvaluator, Unrolled, Workspace
from bayesfish.inference.laplace import Marginal, maximize_marginal
from bayesfish.inference.optimize import Peaks, Problems, Rows, newton
from bayesfish.inference.parts import Parts
from bayesfish.inference.tape import derivatives
from bayesfish.inference.tape.arithmetic import maximum
from bayesfish.inference.tape.interpreter import run_rows
from bayesfish.inference.tape.program import Function
from bayesfish.inference.tape.recorder import Taped, UnsupportedError
from bayesfish.inference.tape.steps import ZERO

# |u| is taken as sqrt(u^2 + e^2), for each of these e in turn.
_ROUNDINGS = (0.5, 0.05, 5e-3, 5e-4, 5e-5)
# The slope in a log sd at its lower limit is too faint to bring it back, so it starts further up.
_REVIVAL = 3 * np.log(4.0)
_TOLERANCE = 5e-11


@dataclass(frozen=True, kw_only=True)
class Searches:
    """Methods take `rows`, which names the data set of each point.

    Attributes:
        data: By data set, the values of the tape's leaves.
        terms, cancelled: As `Evaluator.joint` takes them.
        corners: The expressions u for which the terms have -|u|.
        is_limit: Which sides of the box only stop a search that runs away, and bound nothing.
    """

    unrolled: Unrolled
    data: Array
    terms: Keys
    cancelled: Keys
    corners: Keys
    parts: Parts
    is_limit: Mask

    def best(
        self, rows: Rows, near: Array, far: Callable[[Rows], Array], favour: float = 0.0
    ) -> Peaks:
        """A peak for each row: from its `near` start, or the `far` ones if that is NaN or fails.

        Those are by row and attempt. A search that succeeded counts as higher by `favour`.
        """
        lower, count = self.parts.box[0], len(rows)
        revived = np.where(self.parts.variance, np.maximum(near, lower + _REVIVAL), near)
        peaks = Peaks(revived, np.full(count, -np.inf), np.zeros(count, dtype=bool))

        def keep(at: Rows, found: Peaks) -> None:
            better = self.merits(found, favour) >= self.merits(peaks, favour)[at]
            for kept, part in zip(peaks, found, strict=True):
                kept[at[better]] = part[better]

        if (warm := np.flatnonzero(np.isfinite(near).all(axis=1))).size:
            keep(warm, self.peaks(rows[warm], revived[warm]))
        if (cold := np.flatnonzero(~self.succeeded(peaks))).size:
            starts = far(rows[cold])
            attempts = starts.shape[1]
            found = self.peaks_by_phases(rows[cold].repeat(attempts), np.vstack([*starts]))
            highest = self.merits(found, favour).reshape(-1, attempts).argmax(axis=1)
            keep(cold, Peaks(*(part[highest + attempts * np.arange(cold.size)] for part in found)))
        peaks.points[peaks.values == -np.inf] = np.nan
        return peaks

    def merits(self, peaks: Peaks, favour: float = 0.0) -> Array:
        """The heights. Of two that are level, the one that arrived is ahead."""
        return peaks.values + 1e-4 * peaks.arrived + favour * self.succeeded(peaks)

    def succeeded(self, peaks: Peaks) -> Mask:
        """A variance may end at a limit, as an sd of zero is an estimate like any other."""
        at_limit = ((peaks.points[:, None] == self.parts.box) & self.is_limit).any(axis=1)
        return peaks.arrived & ~(at_limit & ~self.parts.variance).any(axis=1)

    def peaks_by_phases(self, rows: Rows, starts: Array) -> Peaks:
        phases, box = self.parts.phases, self.parts.box
        starts = starts.clip(*box)
        for phase in np.unique(phases)[:-1]:
            starts = self.peaks(rows, starts, np.where(phases > phase, starts[:, None], box)).points
        return self.peaks(rows, starts)

    def peaks(self, rows: Rows, starts: Array, boxes: Array | None = None) -> Peaks:
        """Within the usual box, or one for each row."""
        boxes = np.broadcast_to(
            self.parts.box if boxes is None else boxes, (len(rows), *self.parts.box.shape)
        )
        if self.parts.inner:
            found = map(self._marginal_peak, self.data[rows], starts, boxes)
            return Peaks(*map(np.array, zip(*found, strict=True)))
        for rounding in _ROUNDINGS if self.corners else (0.0,):
            peaks = newton(self.problems(rows, rounding), starts, boxes, 500, _TOLERANCE)
            starts = peaks.points
        if not self.corners:
            return peaks
        exact = sum(
            part.reshape(len(rows), -1).sum(1) for part in self.values(self.terms, rows, starts)
        )
        return peaks._replace(values=np.where(peaks.values > -np.inf, exact, -np.inf))

    def _marginal_peak(self, data: Array, theta: Array, box: Array) -> tuple[Array, float, bool]:
        parts, inner = self.parts, self.parts.inner
        evaluator = TapeEvaluator(self.unrolled, data)
        marginal = Marginal(evaluator.joint(self.terms, inner, parts.states, self.cancelled), theta)
        try:
            top = maximize_marginal(marginal, parts.variance[inner:], None, 1e-7, box[:, inner:])
        except InputError:  # the random effects have no mode there
            return theta, -np.inf, False
        return top.mode.theta, marginal.height, top.arrived

    def values(self, keys: Keys, rows: Rows, theta: Array) -> list[Array]:
        """These expressions at each row of theta."""
        function = self.unrolled.derived(
            ("by rows", *keys),
            lambda work: work.function(work.elements(keys), work.theta, work.data),
        )
        found = run_rows(function.bind(self.data[0]), np.hstack([theta, self.data[rows]]))
        shapes = [self.unrolled.expressions[key].shape for key in keys]
        parts = np.split(found, np.cumsum([np.prod(s, dtype=int) for s in shapes])[:-1], axis=1)
        return [part.reshape(len(rows), *shape) for part, shape in zip(parts, shapes, strict=True)]

    def problems(self, rows: Rows, rounding: float = 0.0) -> Problems:
        """Those of `newton`, which counts them from zero."""
        name = "searches", *self.terms, None, *self.corners
        first, second = (
            f and f.bind(self.data[0]) for f in self.unrolled.derived(name, self._derive)
        )
        size = len(self.unrolled.theta)
        inputs = np.column_stack(
            [np.empty((len(rows), size)), self.data[rows], np.full(len(rows), rounding)]
        )

        def at(own: Rows, points: Array) -> Array:
            given = inputs[own]
            given[:, :size] = points
            return given

        def slopes(own: Rows, points: Array) -> tuple[Array, Array]:
            found = run_rows(first, at(own, points))
            return found[:, 0], found[:, 1:]

        def curvatures(own: Rows, points: Array) -> Array:
            if second:
                return run_rows(second, at(own, points)).reshape(len(own), size, size)
            return np.array(
                [by_differences(row, point) for row, point in zip(own, points, strict=True)]
            )

        def by_differences(row: int, point: Array) -> Array:
            steps = 1e-6 * np.eye(size)
            gradients = slopes(np.full(2 * size, row), point + np.vstack([-steps, steps]))[1]
            changes = np.subtract(*np.split(gradients, 2)) / 2e-6
            return (changes + changes.T) / 2

        return Problems(slopes, curvatures)

    def _derive(self, work: Workspace) -> tuple[Function, Function | None]:
        """The value with the gradient, and minus the Hessian unless it is too dense to pay."""
        rounding, u = work.tape.leaves(1), work.elements(self.corners)
        rounded = maximum(u, -u) - (u * u + rounding * rounding).sqrt()
        total, inputs = (
            work.elements(self.terms).sum() + rounded.sum(),
            (work.theta, work.data, rounding),
        )
        first = work.with_gradient(total, *inputs)
        try:
            (row, column), entries = derivatives.hessian(-total, work.theta)
        except UnsupportedError:
            return first, None
        matrix = np.full((len(work.theta),) * 2, ZERO)
        matrix[row, column] = matrix[column, row] = entries.steps
        return first, work.function(Taped(work.tape, matrix), *inputs)
