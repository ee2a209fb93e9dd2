"""Turn a rough guess into a start at which the stock can give its catch."""

import math

import numpy as np

from bayesfish._jit import kernel
from bayesfish.assess.production.kernel.likelihood import Layout, fill_state, log_biomass
from bayesfish.assess.production.kernel.trajectory import (
    EXCESS,
    STATES,
    Cases,
    Data,
    follow,
    load_case,
    offsets,
)
from bayesfish.assess.production.parameters import LOG_B0, LOG_K, LOG_R


@kernel
def _feasible_start(
    plain: Data, layout: Layout, w: np.ndarray, box: np.ndarray, adjust: np.ndarray, least: float
) -> np.ndarray:
    """Enlarge the stock in `w` until it stays above `least` of its first biomass.

    Each q and sigma that `adjust` marks is then set to suit that path. `plain` is the data
    without process error or effort, and `box` holds the lower and upper limits of w.
    Returns the state.
    """
    _, q_at, _, size = offsets(plain)
    state = np.zeros(size)
    for _ in range(300):
        fill_state(plain, layout, w, state)
        steps = follow(plain, state)
        survives = True
        for year in range(steps.shape[0]):
            kept = state[STATES + year + 1] - state[LOG_B0]
            survives = survives and kept > math.log(least) and steps[year, EXCESS, 0] == 0
        lever = -1
        for j in range(w.size):
            if layout.matrix[LOG_R, j] + layout.matrix[LOG_K, j] >= 0 and w[j] < box[1, j]:
                leading = layout.matrix[LOG_R, j] != 0 or layout.matrix[LOG_K, j] != 0
                lever = j if leading and layout.matrix[2, j] == 0 else lever
        if survives or lever < 0:
            break
        w[lever] = min(w[lever] + 0.05, box[1, lever])

    for j in range(w.size):
        count = total = squares = power = 0.0
        for i in range(plain.cells.shape[0] if adjust[j] else 0):
            year, index = plain.cells[i, 0], plain.cells[i, 1]
            seen = log_biomass(state, steps, year, plain.points[i, 1])[0]
            residual = plain.points[i, 0] - state[q_at + index] - state[LOG_K] - seen
            of_sigma = layout.matrix[STATES + plain.indices + index, j]
            if (of_sigma or layout.matrix[STATES + index, j]) and math.isfinite(residual):
                count, total, power = count + 1, total + residual, of_sigma
                squares += residual**2
        if count:
            best = math.log(0.01 + squares / count) / 2 / power if power else w[j] + total / count
            w[j] = min(max(best, box[0, j]), box[1, j])
            fill_state(plain, layout, w, state)
    return state


@kernel
def feasible_starts(
    plain: Data,
    layout: Layout,
    cases: Cases,
    rows: np.ndarray,
    w: np.ndarray,
    box: np.ndarray,
    adjust: np.ndarray,
    least: float,
) -> np.ndarray:
    """`_feasible_start` for each row of `w`, on the data set `rows[i]`. Returns their paths x."""
    x = np.empty((rows.size, plain.catch.shape[0] + 1))
    for i in range(rows.size):
        load_case(plain, cases, rows[i])
        state = _feasible_start(plain, layout, w[i], box, adjust, least)
        for year in range(x.shape[1]):
            x[i, year] = state[STATES + year]
    return x
