"""Coordinates in which a chain of states is nearly standard normal, whatever the rest of theta is.

With the states as they are, NUTS meets a funnel as the process error shrinks. With their shocks in
their place, it meets a wall wherever a path can collapse. So each gradient runs an extended Kalman
smoother, in the form of Gauss-Newton steps (Bell 1994, SIAM Journal on Optimization 4, 626-636):

    x = x0 + H^-1 g + L'^-1 z,    where H = L L'.

As the states are worked out in turn, each also takes up what its curved mean adds to the tangent,
as far as the process and not the data holds it. The map is triangular with the Jacobian 1/det L, so
the posterior stays exact however well it fits. Recording it only pays for a narrow band.
"""

from collections.abc import Sequence

import numpy as np

from bayesfish._types import Array
from bayesfish.inference import processes
from bayesfish.inference.evaluator import Change, Keys, TapeEvaluator
from bayesfish.inference.tape.arithmetic import dot, maximum
from bayesfish.inference.tape.derivatives import gradient, hessian, substitute
from bayesfish.inference.tape.recorder import Taped, joined
from bayesfish.inference.tape.steps import ZERO

WIDEST_BAND = 4
# How far a state that the data hold follows its curved mean, in process sds.
_SLACK = 0.5
_LEAST_PIVOT, _STEP = 0.01, 1e-6


def smoothing(
    evaluator: TapeEvaluator,
    *,
    names: Sequence[str],
    observations: Keys,
    others: Keys,
    center: Array,
    slopes: Array,
    sweeps: int,
    reach: float,
) -> Change:
    """From z and the rest of theta, to theta.

    Args:
        evaluator: Of the graph.
        names: Of the declared processes.
        observations: Their values, means, sds and weights; or none. They are taken as normal.
        others: Any further terms that are to guide the states. They should have no kinks.
        center: Theta near the mode.
        slopes: By state, how it follows the rest of theta there. That gives x0.
        sweeps: How many steps are taken. All but the last have z = 0, and give a better x0.
        reach: The most that a state's curved mean may add to the tangent.
    """
    count, places = len(slopes), processes.places_of(evaluator, names)

    def change(point: Taped) -> tuple[Taped, Taped]:
        first = dot(slopes, point[count:] - center[count:]) + center[:count]
        for _ in range(sweeps - 1):
            first = sweep(point, first, point[:count] * 0)[0][:count]
        return sweep(point, first, point[:count])

    def sweep(point: Taped, first: Taped, z: Taped) -> tuple[Taped, Taped]:
        tape, states, expressions = point.tape, point[:count], evaluator.unrolled.expressions

        def flat(keys: Keys) -> Taped:
            return joined(point[:0], *(Taped(tape, expressions[key]) for key in keys))

        def at_first(values: Taped) -> Taped:
            return substitute(values, states, first)

        def jacobian(values: Taped) -> Taped:
            rows = [gradient(values[k], states).steps for k in range(len(values))]
            return at_first(Taped(tape, rows))

        means, own = (flat([(kind, name) for name in names]) for kind in ("mean", "states"))
        roots = (expressions["root", name].diagonal(axis1=1, axis2=2) for name in names)
        scales = 1 / at_first(joined(*(Taped(tape, root) for root in roots)))
        precisions, by_state, moves = scales * scales, jacobian(means), tape.leaves(count)
        errors = at_first(own - means) + _times(jacobian(own) - by_state, moves)
        total = substitute(flat(others).sum(), states, first + moves)
        total -= (errors * errors * precisions).sum() / 2
        if observations:
            seen, fitted, sd, weight = (at_first(flat([key])) for key in observations)
            beside = center + _STEP * np.eye(count + 1, center.size, -1)
            near = evaluator.values([observations[1]])(beside)[0]
            errors = (
                seen
                - fitted
                - _times(tape.constants(((near[1:] - near[0]).T / _STEP).round(3)), moves)
            )
            total -= (errors * errors * (weight / (sd * sd))).sum() / 2
        cells, entries = hessian(-total, moves, gauss_newton=True)
        found = substitute(joined(gradient(total, moves), entries), moves, moves * 0)
        matrix = {(i, j): found[count + k] for k, (i, j) in enumerate(cells.T)}
        below, variances, steps = _eliminate(matrix, found[:count])

        steps, theta = steps + variances.sqrt() * z, joined(first, point[count:])
        first_means = at_first(means)
        for j in reversed(range(count)):
            step = steps[j] - sum(by * steps[i] for i, by in below[j].items())
            for k in np.flatnonzero(places == j):
                tangent = first_means[k] + _times(by_state[k : k + 1], steps)[0]
                curve = substitute(means[k], states, theta[:count]) - tangent
                gain = precisions[k] * variances[j]
                tightness = (1 - gain) * (scales[k] / _SLACK)
                step = (
                    step
                    + gain
                    * curve
                    / (curve * curve * (tightness * tightness + reach**-2) + 1).sqrt()
                )
            steps[j], theta[j] = step, first[j] + step
        return theta, variances.log().sum() / 2

    return change


def _times(matrix: Taped, vector: Taped) -> Taped:
    """For a matrix that is mostly zero."""
    row, column = np.nonzero(matrix.steps != ZERO)
    return (matrix[:, 0] * 0).add_at(row, matrix[row, column] * vector[column])


def _eliminate(
    matrix: dict[tuple[int, int], Taped], right: Taped
) -> tuple[list[dict[int, Taped]], Taped, Taped]:
    """For H = U D U', from its lower triangle: U by column, 1/D, and (U D)^-1 right."""
    below, variances, zero = [], right[:], right[0] * 0
    for j in range(len(right)):
        variances[j] = variance = 1 / maximum(matrix.get((j, j), zero), _LEAST_PIVOT)
        column = {i: matrix[i, j] for i in range(j + 1, j + WIDEST_BAND) if (i, j) in matrix}
        below.append({i: entry * variance for i, entry in column.items()})
        for i, by in below[j].items():
            right[i] = right[i] - by * right[j]
            for k in (k for k in column if k <= i):
                matrix[i, k] = matrix.get((i, k), zero) - by * column[k]
    return below, variances, right * variances
