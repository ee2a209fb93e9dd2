"""The states as standard normal deviates about their own conditional posterior.

With the states as parameters, NUTS meets a funnel as the process error shrinks. With the
process deviations as parameters, it meets a wall where the catch nears the stock. So, given
the parameters, a backward information filter on the linearised model sums up what later data
say about each state, as a precision L and a weighted mean h. The states then follow from

    x[y+1] = (w g(x[y]) + h[y+1] - c[y] x[y]) / J + z[y+1] / sqrt(J),    J = w + L[y+1],

where w is the process precision, c couples the two states that a mid-year index sees, and g is
the true step, held within `Data.slack` process sds of the linearised one so that no path collapses.
Any such map leaves the posterior as it is; a good one makes z standard normal.
"""

import math

import numpy as np

from bayesfish._jit import kernel
from bayesfish.assess.production.kernel.trajectory import (
    COLUMNS,
    END,
    SLOPE,
    STATES,
    Data,
    advance,
    drift_at,
    fishing,
    offsets,
    pull,
)
from bayesfish.assess.production.observations import YEAR_MEAN
from bayesfish.assess.production.parameters import LOG_B0, LOG_K, LOG_PROCESS_SD, LOG_R, SHAPE
from bayesfish.population.production import DISCRETE

# Columns of the data's information on each state, and of each sweep's record.
PRECISION, WEIGHTED, COUPLING, X, STEP, FOLLOWED, BY_SLACK = range(7)
# The first sweep linearises about `Data.usual`, and each other about the path before it.
SWEEPS = 2


@kernel
def _inform(
    data: Data, state: np.ndarray, adjoint: np.ndarray, gradient: np.ndarray, backward: bool
) -> np.ndarray:
    """What the data of its own year say about each state; `backward` adds to the gradient."""
    _, q_at, sigma_at, _ = offsets(data)
    terms, terms_at = data.drift.shape[1], drift_at(data)[0]
    told = np.zeros((data.catch.shape[0] + 1, 3))
    variances = np.empty(data.indices)
    for index in range(data.indices):
        variances[index] = math.exp(2 * state[sigma_at + index])
    for i in range(data.cells.shape[0]):
        year, index = data.cells[i, 0], data.cells[i, 1]
        level = data.points[i, 0] - state[q_at + index] - state[LOG_K]
        for k in range(terms):
            level -= data.drift[i, k] * state[terms_at + index * terms + k]
        late = 0.5 if data.points[i, 1] == YEAR_MEAN else data.points[i, 1]
        early, variance = 1 - late, data.points[i, 2] + variances[index]
        weight = data.points[i, 3] / variance
        if backward:
            by_level = early * adjoint[year, WEIGHTED] + late * adjoint[year + 1, WEIGHTED]
            by_weight = (
                early * (early * adjoint[year, PRECISION] + late * adjoint[year, COUPLING])
                + late * late * adjoint[year + 1, PRECISION]
                + level * by_level
            )
            gradient[q_at + index] -= weight * by_level
            gradient[LOG_K] -= weight * by_level
            for k in range(terms):
                gradient[terms_at + index * terms + k] -= weight * by_level * data.drift[i, k]
            gradient[sigma_at + index] -= 2 * by_weight * weight * variances[index] / variance
        else:
            told[year, PRECISION] += weight * early * early
            told[year + 1, PRECISION] += weight * late * late
            told[year, COUPLING] += weight * early * late
            told[year, WEIGHTED] += weight * early * level
            told[year + 1, WEIGHTED] += weight * late * level
    for i in range(data.depletion.shape[0]):
        year, weight = int(data.depletion[i, 0]), data.depletion[i, 2] ** -2
        told[year, PRECISION] += weight
        told[year, WEIGHTED] += weight * data.depletion[i, 1]
    return told


@kernel
def _rough_slope(
    steps: np.ndarray, year: int, x: float, r: float, p: float, catch: float, fall: float
) -> float:
    """The step's slope where B/(next B) is `fall`. The exact one would need second derivatives."""
    depletion = math.exp(x)
    rate, crowding = catch / depletion, r * (depletion if p == 1 else math.exp(p * x))
    # At rates and crowding that no stock bears, a steeper slope only makes the map rough.
    damping = 1 / (1 + rate * rate / 4)
    by_log_rate = rate * damping * (2 * damping - 1)
    by_log_crowding = crowding
    if crowding > 1:
        crowding, by_log_crowding = 2 - 1 / crowding, 1 / crowding
    steps[year, SLOPE, 0] = 1 + (rate * damping - crowding) * fall
    by_log_rate, by_log_crowding = by_log_rate * fall, by_log_crowding * fall
    steps[year, SLOPE, 1] = -by_log_rate - p * by_log_crowding
    steps[year, SLOPE, 2] = -by_log_crowding
    steps[year, SLOPE, 3] = -by_log_crowding * x
    steps[year, SLOPE, 4] = by_log_rate
    return steps[year, SLOPE, 0]


@kernel
def filter_states(
    data: Data, state: np.ndarray, z: np.ndarray
) -> tuple[float, np.ndarray, np.ndarray, np.ndarray]:
    """Write the states for `z` into `state`.

    Returns the log Jacobian, and a record for `filter_gradient`: the steps of each sweep (the
    last are those of the states), its filter, and the data's information.
    """
    catch, given_f = fishing(data, state)
    years = catch.size
    r, p = math.exp(state[LOG_R]), state[SHAPE]
    w = math.exp(-2 * state[LOG_PROCESS_SD])
    steps, sweeps = np.zeros((SWEEPS + 1, years, 4, COLUMNS)), np.zeros((SWEEPS + 1, years + 1, 7))
    told = _inform(data, state, sweeps[0], state, False)
    before, falls = steps[0], np.ones(years)
    for year in range(years):
        if data.mode == DISCRETE:
            falls[year] = math.exp(min(data.usual[year] - data.usual[year + 1], 1.0))
        sweeps[0, year, X] = data.usual[year]
        advance(
            before, year, data.usual[year], r, p, catch[year], given_f[year], data.mode, data.max_f
        )

    log_jacobian, product = 0.0, 1.0
    for sweep in range(1, SWEEPS + 1):
        before, after, known = steps[sweep - 1], steps[sweep], sweeps[sweep]
        known[years, PRECISION] = told[years, PRECISION]
        known[years, WEIGHTED] = told[years, WEIGHTED]
        for year in range(years - 1, -1, -1):
            x = sweeps[sweep - 1, year, X]
            a = _rough_slope(before, year, x, r, p, catch[year], falls[year])
            offset = before[year, END, 0] - a * x
            link = a * w - told[year, COUPLING]
            gain = link / (w + known[year + 1, PRECISION])
            known[year, PRECISION] = told[year, PRECISION] + a * a * w - link * gain
            known[year, WEIGHTED] = (
                told[year, WEIGHTED] + (gain - a) * offset * w + gain * known[year + 1, WEIGHTED]
            )
        pushed = w * state[LOG_B0]
        for year in range(years + 1):
            variance = 1 / (w + known[year, PRECISION])
            x = (pushed + known[year, WEIGHTED]) * variance
            if sweep == SWEEPS:
                x += z[year] * math.sqrt(variance)
                # One logarithm for eight years, as it is the dearest step here.
                product *= variance
                if year % 8 == 0 or year == years:
                    log_jacobian, product = log_jacobian + math.log(product) / 2, 1.0
            known[year, X] = state[STATES + year] = x
            if year < years:
                end = advance(
                    after, year, x, r, p, catch[year], given_f[year], data.mode, data.max_f
                )
                moved = x - sweeps[sweep - 1, year, X]
                straight = before[year, END, 0] + before[year, SLOPE, 0] * moved
                kept = 1 / math.sqrt(1 + w * ((end - straight) / data.slack) ** 2)
                known[year, STEP] = end * kept + straight * (1 - kept)
                known[year, FOLLOWED] = kept**3
                known[year, BY_SLACK] = (end - straight) * (kept - kept**3)
                pushed = w * known[year, STEP] - told[year, COUPLING] * x
    return log_jacobian, steps, sweeps, told


@kernel
def filter_gradient(
    data: Data,
    state: np.ndarray,
    z: np.ndarray,
    record: tuple[float, np.ndarray, np.ndarray, np.ndarray],
    gradient: np.ndarray,
    by_z: np.ndarray,
) -> None:
    """Move the gradient in the states onto `z` and the parameters, and add the Jacobian's."""
    _, steps, sweeps, told = record
    years = data.catch.shape[0]
    w, by_w = math.exp(-2 * state[LOG_PROCESS_SD]), 0.0
    by_told = np.zeros((years + 1, 3))
    by_x = gradient[STATES : STATES + years + 1]
    for sweep in range(SWEEPS, 0, -1):
        before, after, known = steps[sweep - 1], steps[sweep], sweeps[sweep]
        by_known, weights = np.zeros((years + 1, 2)), np.zeros((years, 4))
        by_straight, carried = np.zeros(years), 0.0
        for year in range(years, -1, -1):
            variance = 1 / (w + known[year, PRECISION])
            total = by_x[year] + carried
            by_sum = total * variance
            by_precision = -by_sum * known[year, X]
            if sweep == SWEEPS:
                by_z[year] = total * math.sqrt(variance)
                by_precision += (by_z[year] * z[year] - 1) * variance / 2
            by_known[year, PRECISION], by_known[year, WEIGHTED] = by_precision, by_sum
            if year == 0:
                by_w += by_precision + by_sum * state[LOG_B0]
                gradient[LOG_B0] += by_sum * w
            else:
                by_w += by_precision + by_sum * known[year - 1, STEP]
                by_w -= by_sum * known[year - 1, BY_SLACK] / 2
                weights[year - 1, END] = by_sum * w * known[year - 1, FOLLOWED]
                by_straight[year - 1] = by_sum * w - weights[year - 1, END]
                by_told[year - 1, COUPLING] -= by_sum * known[year - 1, X]
                carried = (
                    weights[year - 1, END] * after[year - 1, END, 1]
                    + by_straight[year - 1] * before[year - 1, SLOPE, 0]
                    - by_sum * told[year - 1, COUPLING]
                )
        pull(data, state, after, weights, gradient)
        by_x.fill(0.0)

        for year in range(years):
            x, a = sweeps[sweep - 1, year, X], before[year, SLOPE, 0]
            offset, variance = before[year, END, 0] - a * x, 1 / (w + known[year + 1, PRECISION])
            gain = (a * w - told[year, COUPLING]) * variance
            mean = (offset * w + known[year + 1, WEIGHTED]) * variance
            by_precision, by_sum = by_known[year, PRECISION], by_known[year, WEIGHTED]
            by_link = mean * by_sum - 2 * gain * by_precision
            by_next = gain * (gain * by_precision - mean * by_sum)
            by_offset = (gain - a) * w * by_sum + by_straight[year]
            by_known[year + 1, PRECISION] += by_next
            by_known[year + 1, WEIGHTED] += gain * by_sum
            by_told[year, COUPLING] -= by_link
            by_w += a * (a * by_precision + by_link) + (gain - a) * offset * by_sum + by_next
            weights[year, END] = by_offset
            weights[year, SLOPE] = (
                w * (2 * a * by_precision - offset * by_sum + by_link) - x * by_offset
            )
            weights[year, SLOPE] += by_straight[year] * known[year, X]
            by_x[year] -= a * by_offset
        pull(data, state, before, weights, gradient)
        for year in range(years + 1):
            by_told[year, PRECISION] += by_known[year, PRECISION]
            by_told[year, WEIGHTED] += by_known[year, WEIGHTED]
    gradient[LOG_PROCESS_SD] -= 2 * w * by_w
    _inform(data, state, by_told, gradient, True)
