"""The joint log density of the indices and the states, and the map from parameters to it."""

import math
from typing import NamedTuple

import numpy as np

from bayesfish._jit import kernel
from bayesfish.assess.prior_kernels import prior_density
from bayesfish.assess.production.drift import SHARES
from bayesfish.assess.production.kernel.trajectory import (
    END,
    EXCESS,
    FISHED,
    NORMAL,
    STATES,
    STUDENT,
    Data,
    drift_at,
    offsets,
    pull,
)
from bayesfish.assess.production.observations import YEAR_MEAN
from bayesfish.assess.production.parameters import LOG_B0, LOG_K, LOG_PROCESS_SD, SHAPE
from bayesfish.assess.production.problem import EXCESS_SD, LIMIT_PRECISION
from bayesfish.population.production import exprel

HALF_LOG_2PI = math.log(2 * math.pi) / 2
# Columns of `Layout.table`. The prior's row follows, where priors count.
OFFSET, LOWER, UPPER, JACOBIAN, PRIOR = range(5)


class Layout(NamedTuple):
    """The `linear_map` of the free parameters w, and a row of `table` for each."""

    matrix: np.ndarray
    base: np.ndarray
    table: np.ndarray
    uncertain: np.ndarray  # positions of the years whose catch has error


@kernel
def fill_state(data: Data, layout: Layout, w: np.ndarray, state: np.ndarray) -> None:
    count, skipped = layout.table.shape[0], offsets(data)[1] - STATES
    log_m = layout.base[SHAPE]
    for j in range(count):
        log_m += layout.matrix[SHAPE, j] * w[j]
    log_share = -1 / exprel(log_m)[0]
    for row in range(layout.base.size):
        total = layout.base[row] + layout.matrix[row, count] * log_share
        for j in range(count):
            total += layout.matrix[row, j] * w[j]
        state[row if row < STATES else row + skipped] = total
    state[SHAPE] = math.expm1(log_m)


@kernel
def parameter_gradient(
    data: Data, layout: Layout, state: np.ndarray, gradient: np.ndarray, by_w: np.ndarray
) -> None:
    """Add to `by_w` what a gradient in the state means for the free parameters."""
    count, skipped = layout.table.shape[0], offsets(data)[1] - STATES
    by_share = 0.0
    for row in range(layout.base.size):
        if row != SHAPE:
            slope = gradient[row if row < STATES else row + skipped]
            by_share += layout.matrix[row, count] * slope
            for j in range(count):
                by_w[j] += layout.matrix[row, j] * slope
    ratio, ratio_slope = exprel(math.log1p(state[SHAPE]))
    by_log_m = gradient[SHAPE] * (1 + state[SHAPE]) + by_share * ratio_slope / ratio**2
    for j in range(count):
        by_w[j] += layout.matrix[SHAPE, j] * by_log_m


@kernel
def log_prior(layout: Layout, w: np.ndarray, by_w: np.ndarray) -> float:
    """The prior density of w, whose gradient is added to `by_w`."""
    total = 0.0
    for j in range(layout.table.shape[0] if layout.table.shape[1] > PRIOR else 0):
        scale = math.exp(w[j])
        value, slope = prior_density(layout.table[j, PRIOR:], scale - layout.table[j, OFFSET])
        total += value + layout.table[j, JACOBIAN] * w[j]
        by_w[j] += slope * scale + layout.table[j, JACOBIAN]
    return total


@kernel
def log_biomass(
    state: np.ndarray, steps: np.ndarray, year: int, time: float
) -> tuple[float, float]:
    """log(B/K) as an index at this time sees it, and its slope in the next year's x."""
    now, later = state[STATES + year], state[STATES + year + 1]
    if time == YEAR_MEAN:
        # Half of the year's process deviation has come about, on average.
        return steps[year, FISHED, 0] + (later - steps[year, END, 0]) / 2, 0.5
    if time == 0 or time == 1:
        return later if time == 1 else now, time
    late = time * math.exp(later - now)
    return now + math.log(1 - time + late), late / (1 - time + late)


@kernel
def _indices(
    data: Data, state: np.ndarray, steps: np.ndarray, weights: np.ndarray, gradient: np.ndarray
) -> float:
    _, q_at, sigma_at, _ = offsets(data)
    terms, terms_at = data.drift.shape[1], drift_at(data)[0]
    df, constant = data.df, -HALF_LOG_2PI if data.errors == NORMAL else -math.log(2) / 2
    if data.errors == STUDENT:
        constant = math.lgamma((df + 1) / 2) - math.lgamma(df / 2) - math.log(df * math.pi) / 2
    total = own = variance = log_variance = 0.0
    current = -1
    for i in range(data.cells.shape[0]):
        if math.isnan(data.points[i, 0]):
            continue
        year, index = data.cells[i, 0], data.cells[i, 1]
        time, weight = data.points[i, 1], data.points[i, 3]
        if index != current:
            current, own = index, math.exp(2 * state[sigma_at + index])
        if own + data.points[i, 2] != variance:
            variance = own + data.points[i, 2]
            log_variance = math.log(variance)
        seen, late = log_biomass(state, steps, year, time)
        residual = data.points[i, 0] - state[q_at + index] - state[LOG_K] - seen
        for k in range(terms):
            residual -= data.drift[i, k] * state[terms_at + index * terms + k]
        # `size` is minus the slope in the log sd, apart from the normalising term.
        if data.errors == NORMAL:
            slope = residual / variance
            size = slope * residual
            misfit = size / 2
        elif data.errors == STUDENT:
            slope = (df + 1) * residual / (df * variance + residual**2)
            size = slope * residual
            misfit = (df + 1) / 2 * math.log1p(residual**2 / (df * variance))
        else:
            distance, rate = math.hypot(residual, data.rounding), math.sqrt(2 / variance)
            slope, size, misfit = rate * residual / distance, rate * distance, rate * distance
        total += weight * (constant - log_variance / 2 - misfit)
        slope *= weight
        gradient[sigma_at + index] += weight * (size - 1) * own / variance
        gradient[q_at + index] += slope
        gradient[LOG_K] += slope
        for k in range(terms):
            gradient[terms_at + index * terms + k] += slope * data.drift[i, k]
        gradient[STATES + year + 1] += slope * late
        if time == YEAR_MEAN:
            weights[year, FISHED] += slope
            weights[year, END] -= slope * late
        else:
            gradient[STATES + year] += slope * (1 - late)
    if data.b0_penalty > 0 and state[LOG_B0] > 0 and data.indices > 0:
        # ASPIC counts log(B1/K) above zero as one more squared residual.
        slope = data.b0_penalty * state[LOG_B0] * math.exp(-2 * state[sigma_at])
        total -= slope * state[LOG_B0] / 2
        gradient[LOG_B0] -= slope
        gradient[sigma_at] += slope * state[LOG_B0]
    return total


@kernel
def log_penalties(
    data: Data, state: np.ndarray, steps: np.ndarray, weights: np.ndarray, gradient: np.ndarray
) -> float:
    """What is known of the path apart from the indices: limits, and priors on depletion."""
    total = 0.0
    for year in range(steps.shape[0]):
        weights[year, EXCESS] = -steps[year, EXCESS, 0] / EXCESS_SD**2
        total += weights[year, EXCESS] * steps[year, EXCESS, 0] / 2
        x = state[STATES + year]
        outside = max(x - data.highest, 0.0) + min(x - data.lowest, 0.0)
        total -= LIMIT_PRECISION * outside**2 / 2
        gradient[STATES + year] -= LIMIT_PRECISION * outside
    for i in range(data.depletion.shape[0]):
        at = STATES + int(data.depletion[i, 0])
        depletion = math.exp(state[at])
        value, slope = prior_density(data.depletion[i, 3:], depletion)
        total += value + state[at]
        gradient[at] += slope * depletion + 1
    return total


@kernel
def _drift_prior(data: Data, state: np.ndarray, gradient: np.ndarray) -> float:
    """Each term's coefficients are normal, with an sd that is one of `SHARES`."""
    first, terms, total = drift_at(data)[0], data.drift.shape[1], 0.0
    for k in range(terms):
        squares = 0.0
        for index in range(data.indices):
            squares += state[first + index * terms + k] ** 2
        widest = -squares / (2 * SHARES[-1] ** 2)
        chance = precision = 0.0
        for share in SHARES:
            part = math.exp(-squares / (2 * share**2) - data.indices * math.log(share) - widest)
            chance += part
            precision += part / share**2
        total += widest + math.log(chance / len(SHARES)) - data.indices * HALF_LOG_2PI
        for index in range(data.indices):
            at = first + index * terms + k
            gradient[at] -= state[at] * precision / chance
    return total


@kernel
def log_joint(
    data: Data, layout: Layout, state: np.ndarray, steps: np.ndarray
) -> tuple[float, np.ndarray]:
    """The log density of the indices, states and catch errors, and its gradient in the state."""
    years = steps.shape[0]
    gradient, weights = np.zeros(state.size), np.zeros((years, 4))
    total = _indices(data, state, steps, weights, gradient)
    total += log_penalties(data, state, steps, weights, gradient)
    total += _drift_prior(data, state, gradient)
    errors_at = offsets(data)[0]
    for year in layout.uncertain:
        total -= state[errors_at + year] ** 2 / 2 + HALF_LOG_2PI
        gradient[errors_at + year] -= state[errors_at + year]
    if data.process_error:
        precision = math.exp(-2 * state[LOG_PROCESS_SD])
        total -= (years + 1) * (state[LOG_PROCESS_SD] + HALF_LOG_2PI)
        for year in range(years + 1):
            expected = steps[year - 1, END, 0] if year else state[LOG_B0]
            deviation = state[STATES + year] - expected
            slope = precision * deviation
            total -= slope * deviation / 2
            gradient[STATES + year] -= slope
            gradient[LOG_PROCESS_SD] += slope * deviation - 1
            if year:
                weights[year - 1, END] += slope
            else:
                gradient[LOG_B0] += slope
    pull(data, state, steps, weights, gradient)
    return (total if math.isfinite(total + gradient[LOG_K]) else -np.inf), gradient
