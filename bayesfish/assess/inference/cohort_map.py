"""Bend a linear map of log N and log F, so that cohorts die as they really do.

Under a linear map, next year's log N follows the tangent of Z = exp(log F) + M. Where survival
has little error, the posterior is a narrow ridge along the curve itself, and NUTS diverges on it.
So each cohort is given a share of the difference between the two: little where the observations
hold it in place. That depends only on earlier years, so the Jacobian is 1, and the posterior stays
exact even for a model whose cohorts die otherwise.
"""

import math
from typing import NamedTuple

import numpy as np

from bayesfish._jit import kernel
from bayesfish._types import Array


class Cohorts(NamedTuple):
    """Places in theta of log N by (year, age) and log F by (year, age, fleet), and their centre.

    `f` is the F of each place, with 0 where there is none. `younger` is, by year, the share of
    next year's plus group that newly enters it; it is empty where there is no plus group.
    `strength` is the share of the difference that is passed on.
    """

    numbers_at: np.ndarray
    f_at: np.ndarray
    f: Array
    younger: Array
    strength: float


_NO_PLACES = np.empty((0, 0), np.uint64), np.empty((0, 0, 0), np.uint64)
NO_COHORTS = Cohorts(*_NO_PLACES, np.empty((0, 0, 0)), np.empty(0), 0.0)


def cohorts_at(
    center: Array, numbers_at: np.ndarray, f_at: np.ndarray, fished: Array, m: Array, plus: bool
) -> Cohorts:
    f = np.exp(center[f_at]) * fished
    alive = (center[numbers_at] - f.sum(axis=2) - m)[:, -2:]
    younger = 1 / (1 + np.exp(alive[:, -1] - alive[:, 0])) if plus else np.empty(0)
    numbers_at, f_at = (np.ascontiguousarray(at, dtype=np.uint64) for at in (numbers_at, f_at))
    return Cohorts(numbers_at, f_at, np.ascontiguousarray(f), younger, 0.0)


@kernel
def bend(away: Array, cohorts: Cohorts) -> tuple[Array, Array]:
    """Change `away`, theta less its centre. Gives each F's change, and `younger` as it now is."""
    years, ages, fleets = cohorts.f.shape
    change, younger = np.empty(cohorts.f.shape), cohorts.younger.copy()
    added, linear, gap = np.zeros(ages), np.empty(ages), np.empty(ages)
    for y in range(years):
        for a in range(ages):
            at = cohorts.numbers_at[y, a]
            linear[a], gap[a] = away[at], added[a]
            away[at] += added[a]
            for k in range(fleets):
                step, f = away[cohorts.f_at[y, a, k]], cohorts.f[y, a, k]
                change[y, a, k] = f * (math.exp(step) - 1)
                linear[a] -= f * step
                gap[a] -= change[y, a, k] - f * step
        for a in range(1, ages):
            added[a] = gap[a - 1]
        if younger.size:
            share = younger[y]
            entering = share * math.exp(linear[-2] + gap[-2])
            whole = entering + (1 - share) * math.exp(linear[-1] + gap[-1])
            added[-1] = math.log(whole) - share * linear[-2] - (1 - share) * linear[-1]
            younger[y] = entering / whole
        for a in range(ages):
            added[a] *= cohorts.strength
    return change, younger


@kernel
def bend_gradient(gradient: Array, change: Array, younger: Array, cohorts: Cohorts) -> None:
    """The reverse of `bend`, in place."""
    years, ages, fleets = cohorts.f.shape
    by_added, by_gap, by_linear = np.zeros(ages), np.zeros(ages), np.zeros(ages)
    for y in range(years - 1, -1, -1):
        for a in range(ages):
            by_added[a] *= cohorts.strength
        for a in range(1, ages):
            by_gap[a - 1] = by_added[a]
        if younger.size:
            by_gap[-2], by_gap[-1] = by_added[-1] * younger[y], by_added[-1] * (1 - younger[y])
            by_linear[-2] = by_added[-1] * (younger[y] - cohorts.younger[y])
            by_linear[-1] = -by_linear[-2]
        for a in range(ages):
            at = cohorts.numbers_at[y, a]
            by_added[a] = gradient[at] + by_gap[a]
            gradient[at] += by_linear[a]
            for k in range(fleets):
                slope = by_gap[a] * change[y, a, k] + by_linear[a] * cohorts.f[y, a, k]
                gradient[cohorts.f_at[y, a, k]] -= slope
