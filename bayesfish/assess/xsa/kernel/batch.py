"""Many XSAs at once, on threads."""

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from bayesfish._cores import local_cores
from bayesfish._types import Array
from bayesfish.assess.xsa.kernel.iterate import run
from bayesfish.assess.xsa.kernel.step import Controls, Data

_BLOCK = 64  # iterations given to a thread at a time


class Survey(NamedTuple):
    """Numbers at age on the catch's grid, ([iteration,] year, age), and when they were seen."""

    values: Array
    timing: tuple[float, float]


class Solution(NamedTuple):
    """XSA's results, by iteration. A run that failed has NaN for its estimates."""

    numbers: Array
    f: Array
    log_survivors: Array  # (iteration, cohort)
    calibration: Array  # (iteration, survey, true age, 3): intercept, slope and variance
    iterations: NDArray[np.int64]
    converged: NDArray[np.bool_]


def time_weights(controls: Controls, years: int) -> Array:
    """w = (1 - (d/range)^power)^power for data that are d years old, and 0 outside the range."""
    distance = np.arange(years)[::-1] / controls.range
    if controls.power == 0:
        return (distance < 1).astype(float)
    return (1 - np.minimum(distance, 1) ** controls.power) ** controls.power


def solve(
    controls: Controls,
    catch: Array,
    natural_mortality: Array,
    surveys: Sequence[Survey],
    *,
    plus_group: bool,
    start: Array | None = None,
    threads: int | None = None,
) -> Solution:
    """Run one XSA for each iteration of `catch`, which is (iteration, year, age).

    `start` is the `log_survivors` of a solution for the same iterations and first year. Each
    run sees only its own iteration, so the batch and the threads never change a result.
    """
    count, years, all_ages = catch.shape
    ages = all_ages - plus_group
    if start is None or not controls.accelerate or not ages <= start.shape[1] < ages + years:
        start = np.empty((count, 0))
    m = np.reshape(natural_mortality, (-1, years, all_ages))
    timing = np.array([survey.timing for survey in surveys], dtype=float).reshape(-1, 2)
    taper = time_weights(controls, years)
    solution = Solution(
        numbers=np.full(catch.shape, np.nan),
        f=np.full(catch.shape, np.nan),
        log_survivors=np.full((count, ages + years - 1), np.nan),
        calibration=np.full((count, len(surveys), ages, 3), np.nan),
        iterations=np.zeros(count, dtype=np.int64),
        converged=np.zeros(count, dtype=np.bool_),
    )

    def solve_block(first: int) -> None:
        rows = slice(first, first + _BLOCK)
        caught = _writable(catch[rows])
        indices = np.empty((len(caught), len(surveys), years, all_ages))
        for k, survey in enumerate(surveys):
            indices[:, k] = np.broadcast_to(survey.values, catch.shape)[rows]
        by_cell = np.full((4, ages, years), np.nan)
        by_observation = np.empty((2, len(surveys), ages, years))
        room = Data._make(
            [*by_cell, *by_observation, timing, taper, np.empty(years, dtype=np.bool_)]
        )
        given = caught, _writable(m[rows] if len(m) > 1 else m), indices, _writable(start[rows])
        results: list[Any] = [result[rows] for result in solution]
        run(controls, room, *given, *results)

    blocks = range(0, count, _BLOCK)
    with ThreadPoolExecutor(max(1, min(len(blocks), threads or local_cores()))) as pool:
        list(pool.map(solve_block, blocks))
    return solution


def _writable(values: Array) -> Array:
    """A plain copy, since Numba would compile again for each other layout or flag."""
    return np.array(values, dtype=float, order="C")
