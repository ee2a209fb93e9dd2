"""One iteration of XSA: from each cohort's survivors to a new estimate of them.

Arrays are (age, year), and stop at A, the oldest true age. The cohort of the cell (a, y) is
y - a + A, so a cohort keeps its number when years are added.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bayesfish._jit import kernel
from bayesfish._types import Array

REGRESSION_POINTS = 5


class Controls(NamedTuple):
    """The settings, with ages as positions. A shrinkage that is off has `f_weight` 0."""

    tol: float
    max_iterations: int
    min_variance: float
    f_weight: float
    rage: int
    qage: int
    shrink_n: bool
    shrink_years: int
    shrink_ages: int
    accelerate: bool
    range: int
    power: float


class Data(NamedTuple):
    """What stays the same from one iteration to the next."""

    catch: Array
    m: Array
    half_m: Array  # exp(M/2)
    later_m: Array  # exp(sum of M, from this cell to the cohort's last)
    log_index: Array  # (survey, age, year), and 0 where there is no observation
    weight: Array  # (survey, age, year): the time weight, and 0 where there is no observation
    timing: Array  # (survey, 2)
    taper: Array  # (year)
    closed: NDArray[np.bool_]  # (year): nothing was caught


class State(NamedTuple):
    """What an iteration writes. `n` has one more age and year, where the survivors stand."""

    n: Array
    log_n: Array
    f: Array
    x: Array  # (year): one series of ln U, moved to the start of the year
    calibration: Array  # (survey, age, 3): ln N = intercept + slope x, and the variance
    precision: Array  # (cohort): the sum of the weights
    pull: Array  # (cohort): the weighted sum of (estimate - present log survivors)


@kernel
def last_cell(cohort: int, ages: int, years: int) -> tuple[int, int]:
    """The age and the year in which a cohort is last seen."""
    if cohort < years:
        return ages - 1, cohort
    return ages + years - 2 - cohort, years - 1


@kernel
def back_calculate(log_survivors: Array, data: Data, state: State) -> None:
    """Pope's cohort analysis: N = N_next exp(M) + C exp(M/2), and F = ln(N/N_next) - M."""
    ages, years = data.catch.shape
    n, log_n, f, catch, half_m = state.n, state.log_n, state.f, data.catch, data.half_m
    for cohort in range(len(log_survivors)):
        a, y = last_cell(cohort, ages, years)
        log_n[a + 1, y + 1] = log_survivors[cohort]
        n[a + 1, y + 1] = math.exp(log_survivors[cohort])
    for a in range(ages - 1, -1, -1):
        for y in range(years):
            n[a, y] = (n[a + 1, y + 1] * half_m[a, y] + catch[a, y]) * half_m[a, y]
            log_n[a, y] = math.log(n[a, y])
            f[a, y] = log_n[a, y] - log_n[a + 1, y + 1] - data.m[a, y] if catch[a, y] > 0 else 0.0


@kernel
def log_availability(z: float, start: float, end: float) -> float:
    """ln of the share of the fish that are alive, on average, between two times of the year."""
    during = (end - start) * z
    if during < 1e-8:
        return -start * z
    return -start * z + math.log(-math.expm1(-during) / during)


@kernel
def _tune(survey: int, regress: bool, controls: Controls, data: Data, state: State) -> None:
    """Calibrate one survey age by age, and add each observation's vote on its cohort."""
    ages, years = data.catch.shape
    start, end = data.timing[survey, 0], data.timing[survey, 1]
    x, log_n, weight = state.x, state.log_n, data.weight
    plateau = math.nan
    for a in range(ages):
        total = mean_x = mean_n = 0.0
        points = 0
        for y in range(years):
            w = weight[survey, a, y]
            if w > 0:
                z = state.f[a, y] + data.m[a, y]
                x[y] = data.log_index[survey, a, y] - log_availability(z, start, end)
                total += w
                mean_x += w * x[y]
                mean_n += w * log_n[a, y]
                points += 1
        if total <= 1:  # too little to give a variance
            continue
        mean_x /= total
        mean_n /= total

        regression = regress and a <= controls.rage and points >= REGRESSION_POINTS and total > 2
        slope, leverage = 1.0, 0.0
        if regression:
            nn = nx = xx = 0.0
            for y in range(years):
                w = weight[survey, a, y]
                if w > 0:
                    dn, dx = log_n[a, y] - mean_n, x[y] - mean_x
                    nn += w * dn * dn
                    nx += w * dn * dx
                    xx += w * dx * dx
            slope, leverage = nn / nx, 1 / xx
        intercept = mean_n - slope * mean_x
        if not regression:
            if a <= controls.qage or math.isnan(plateau):
                plateau = intercept
            intercept = plateau

        squares = 0.0
        for y in range(years):
            w = weight[survey, a, y]
            if w > 0:
                residual = intercept + slope * x[y] - log_n[a, y]
                squares += w * residual * residual
        variance = squares / (total - (2 if regression else 1))
        state.calibration[survey, a, 0] = intercept
        state.calibration[survey, a, 1] = slope
        state.calibration[survey, a, 2] = variance

        inflation = 1 + 1 / total
        for y in range(years):
            w = weight[survey, a, y]
            if w > 0:
                dx = x[y] - mean_x
                spread = max(variance * (inflation + dx * dx * leverage), controls.min_variance)
                # exp(-sum of F) is survivors/N x exp(sum of M). `update` supplies the survivors.
                vote = w * data.later_m[a, y] / (state.n[a, y] * spread)
                cohort = y - a + ages - 1
                state.precision[cohort] += vote
                state.pull[cohort] += vote * (intercept + slope * x[y] - log_n[a, y])


@kernel
def _shrinkage_f(a: int, y: int, controls: Controls, f: Array) -> float:
    """The mean F that a cohort's last cell is drawn towards, or 0 where there is none."""
    total, count = 0.0, 0
    if a == f.shape[0] - 1:
        for younger in range(max(a - controls.shrink_ages, 0), a):
            total += f[younger, y]
            count += 1
    else:
        for earlier in range(max(y - controls.shrink_years, 0), y):
            if f[a, earlier] > 0:
                total += f[a, earlier]
                count += 1
    return total / max(count, 1)


@kernel
def _typical_log_n(a: int, taper: Array, log_n: Array) -> tuple[float, float]:
    """The weighted mean of ln N at an age, and the inverse of its variance."""
    total = mean = squares = 0.0
    for y in range(len(taper)):
        total += taper[y]
        mean += taper[y] * log_n[a, y]
    mean /= total
    for y in range(len(taper)):
        squares += taper[y] * (log_n[a, y] - mean) * (log_n[a, y] - mean)
    return mean, max(total - 1, 0.0) / max(squares, 1e-12)


@kernel
def update(regress: bool, controls: Controls, data: Data, state: State, change: Array) -> None:
    """After `back_calculate`, write the change in each cohort's log survivors to `change`."""
    ages, years = data.catch.shape
    for cohort in range(len(change)):
        state.precision[cohort] = state.pull[cohort] = 0.0
    for survey in range(len(data.timing)):
        _tune(survey, regress, controls, data, state)

    for cohort in range(len(change)):
        a, y = last_cell(cohort, ages, years)
        survivors, now = state.n[a + 1, y + 1], state.log_n[a + 1, y + 1]
        precision, pull = survivors * state.precision[cohort], survivors * state.pull[cohort]
        # A closed year says nothing of F, so shrinkage goes by the cohort's last year of fishing.
        age, year = a, y
        while data.closed[year] and age > 0 and year > 0:
            age, year = age - 1, year - 1
        f = _shrinkage_f(age, year, controls, state.f)
        if f > 0 and data.catch[age, year] > 0:
            z = f + data.m[age, year]
            implied = math.log(data.catch[age, year] * z / (f * math.expm1(z)))
            precision += controls.f_weight
            pull += controls.f_weight * (implied - state.log_n[age + 1, year + 1])
        if controls.shrink_n and a <= controls.rage and a < ages - 1:
            mean, weight = _typical_log_n(a + 1, data.taper, state.log_n)
            precision += weight
            pull += weight * (mean - now)
        if precision == 0 and data.closed[y]:  # never fished and never seen, so taken as typical
            change[cohort] = _typical_log_n(a, data.taper, state.log_n)[0] - state.log_n[a, y]
        elif precision == 0:  # nothing is known of this cohort, so it goes to the usual first guess
            change[cohort] = math.log(max(1.0, data.catch[a, y])) - now
        else:
            change[cohort] = pull / precision


@kernel
def new_state(surveys: int, ages: int, years: int) -> State:
    """Room for one run."""
    return State(
        np.empty((ages + 1, years + 1)),
        np.empty((ages + 1, years + 1)),
        np.empty((ages, years)),
        np.empty(years),
        np.empty((surveys, ages, 3)),
        np.empty(ages + years - 1),
        np.empty(ages + years - 1),
    )
