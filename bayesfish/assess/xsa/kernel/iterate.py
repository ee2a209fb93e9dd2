"""Iterating XSA to its fixed point: plainly, as FLXSA does, or with Anderson acceleration."""

import math

import numpy as np
from numpy.typing import NDArray

from bayesfish._jit import kernel
from bayesfish._types import Array
from bayesfish.assess.xsa.kernel.step import (
    Controls,
    Data,
    State,
    back_calculate,
    last_cell,
    new_state,
    update,
)

# For so many iterations of a cold start every age has a constant q, as in FLXSA.
SETTLING = 5
# How many earlier steps an accelerated step is extrapolated from, and its greatest length in ln N.
MEMORY = 8
LONGEST_STEP = 0.5


@kernel
def _extrapolate(moves: Array, effects: Array, count: int, change: Array, work: Array) -> None:
    """Anderson's step, written to `work[-1]`: change - sum of g (move + effect).

    Each row of `effects` is how a past move altered `change`, and g is the least-squares mix of
    them that cancels the present one. Gram-Schmidt finds it, and skips rows that add nothing.
    """
    size, last = len(change), len(work) - 1
    for i in range(size):
        work[last, i] = change[i]
    kept = 0
    for back in range(min(count, MEMORY)):
        row = (count - 1 - back) % MEMORY
        basis, shift = 2 * kept, 2 * kept + 1
        before = after = share = 0.0
        for i in range(size):
            work[basis, i] = effects[row, i]
            work[shift, i] = moves[row, i] + effects[row, i]
            before += effects[row, i] * effects[row, i]
        for earlier in range(kept):
            overlap = 0.0
            for i in range(size):
                overlap += work[2 * earlier, i] * work[basis, i]
            for i in range(size):
                work[basis, i] -= overlap * work[2 * earlier, i]
                work[shift, i] -= overlap * work[2 * earlier + 1, i]
        for i in range(size):
            after += work[basis, i] * work[basis, i]
            share += work[basis, i] * change[i]
        if after > 1e-6 * before:
            scale = 1 / math.sqrt(after)
            for i in range(size):
                work[last, i] -= share / after * work[shift, i]
                work[basis, i] *= scale
                work[shift, i] *= scale
            kept += 1


@kernel
def _iterate(
    x: Array, settling: int, controls: Controls, data: Data, state: State
) -> tuple[int, bool]:
    """Iterate the log survivors `x` in place. `state` is left as the last `x` makes it."""
    (ages, years), size = data.catch.shape, len(x)
    change, previous, past_f = np.empty(size), np.empty(size), np.zeros((2, ages))
    moves, effects = np.empty((MEMORY, size)), np.empty((MEMORY, size))
    work = np.empty((2 * MEMORY + 1, size))
    count = -1  # of the moves remembered, once there is a `previous`
    for iteration in range(1, controls.max_iterations + 1):
        back_calculate(x, data, state)
        update(iteration > settling, controls, data, state, change)
        f_squares = largest = 0.0
        for a in range(ages):
            over_two = state.f[a, years - 1] - past_f[iteration % 2, a]
            f_squares += over_two * over_two
            past_f[iteration % 2, a] = state.f[a, years - 1]
        for i in range(size):
            if not math.isfinite(change[i]):
                return -iteration, False
            largest = max(largest, abs(change[i]))
        if controls.accelerate:
            # A slow mode lies up to 100 of its own steps from the fixed point.
            converged = 100 * largest <= math.sqrt(controls.tol)
        else:
            converged = f_squares / ages <= controls.tol
        converged = converged and iteration > settling
        if converged or iteration == controls.max_iterations:
            return iteration, converged

        step, scale = change, 1.0
        if controls.accelerate and iteration > settling:
            if count >= 0:
                for i in range(size):
                    effects[count % MEMORY, i] = change[i] - previous[i]
            count += 1
            _extrapolate(moves, effects, count, change, work)
            agreement = longest = 0.0
            for i in range(size):
                agreement += work[-1, i] * change[i]
                longest = max(longest, abs(work[-1, i]))
            # A step against the plain one could lead to a fixed point that XSA moves away from.
            if agreement > 0:
                step, scale = work[-1], min(1.0, max(LONGEST_STEP, largest) / longest)
            else:
                count = 0
            for i in range(size):
                previous[i] = change[i]
                moves[count % MEMORY, i] = scale * step[i]
        for i in range(size):
            x[i] += scale * step[i]
    return 0, False


@kernel
def _start(earlier: Array, data: Data, x: Array) -> bool:
    """First guesses of the log survivors. Returns whether an `earlier` solution gave them."""
    ages, years = data.catch.shape
    warm = len(earlier) > 0 and math.isfinite(earlier[0])
    known_years = len(earlier) - ages + 1
    for cohort in range(len(x)):
        last_age, last_year = last_cell(cohort, ages, years)
        if not warm:
            caught = data.catch[last_age, last_year]
            if data.closed[last_year]:
                caught = data.catch[last_age].mean()
            x[cohort] = math.log(max(1.0, caught))
        elif cohort >= len(earlier):
            x[cohort] = earlier[len(earlier) - 1 - last_age]
        else:
            alive = math.exp(earlier[cohort])
            for y in range(known_years, last_year + 1):
                a = last_age - last_year + y
                half = data.half_m[a, y]
                alive = max(alive / half - data.catch[a, y], 0.1 * alive) / half
            x[cohort] = math.log(alive)
    return warm


@kernel
def _load(catch: Array, m: Array, indices: Array, data: Data) -> None:
    """Fill `data` from one iteration's arrays, which are (year, age)."""
    ages, years = data.catch.shape
    for y in range(years):
        data.closed[y] = not catch[y].any()
    for a in range(ages - 1, -1, -1):
        for y in range(years):
            data.catch[a, y] = catch[y, a]
            if data.m[a, y] != m[y, a]:
                data.m[a, y], data.half_m[a, y] = m[y, a], math.exp(m[y, a] / 2)
            later = data.later_m[a + 1, y + 1] if a + 1 < ages and y + 1 < years else 1.0
            data.later_m[a, y] = later * data.half_m[a, y] * data.half_m[a, y]
            for survey in range(len(indices)):
                value = indices[survey, y, a]
                data.log_index[survey, a, y] = math.log(value) if value > 0 else 0.0
                data.weight[survey, a, y] = data.taper[y] if value > 0 else 0.0


@kernel
def _plus_group(catch: Array, m: Array, numbers: Array, f: Array) -> None:
    """The plus group takes the F of the age below, and the N that then gives its catch."""
    for y in range(len(catch)):
        f[y, -1] = f[y, -2]
        z = f[y, -1] + m[y, -1]
        if f[y, -1] > 0:
            numbers[y, -1] = catch[y, -1] * z / (-f[y, -1] * math.expm1(-z))
        elif y == 0:  # with no catch and no past, the group is in balance with the age below
            numbers[y, -1] = numbers[y, -2] * math.exp(-m[y, -2]) / max(-math.expm1(-z), 0.01)
        else:  # the catch says nothing of the numbers, so they are last year's survivors
            numbers[y, -1] = 0.0
            for a in range(-2, 0):
                numbers[y, -1] += numbers[y - 1, a] * math.exp(-f[y - 1, a] - m[y - 1, a])


@kernel
def run(
    controls: Controls,
    data: Data,
    catch: Array,
    m: Array,
    indices: Array,
    start: Array,
    numbers: Array,
    f: Array,
    log_survivors: Array,
    calibration: Array,
    iterations: NDArray[np.int64],
    converged: NDArray[np.bool_],
) -> None:
    """One XSA for each row of `catch`, with `data` as room to work. A failed row is left alone."""
    ages, years = data.catch.shape
    surveys = len(data.timing)
    state = new_state(surveys, ages, years)
    x = np.empty(ages + years - 1)
    for i in range(len(catch)):
        _load(catch[i], m[i if len(m) > 1 else 0], indices[i], data)
        state.calibration.fill(math.nan)
        warm = _start(start[i], data, x)
        count, converged[i] = _iterate(x, 0 if warm else SETTLING, controls, data, state)
        iterations[i] = abs(count)
        if count < 0:
            continue
        for cohort in range(len(x)):
            log_survivors[i, cohort] = x[cohort]
        for a in range(ages):
            for y in range(years):
                numbers[i, y, a], f[i, y, a] = state.n[a, y], state.f[a, y]
            for survey in range(surveys):
                for k in range(3):
                    calibration[i, survey, a, k] = state.calibration[survey, a, k]
        if catch.shape[2] > ages:
            _plus_group(catch[i], m[i if len(m) > 1 else 0], numbers[i], f[i])
