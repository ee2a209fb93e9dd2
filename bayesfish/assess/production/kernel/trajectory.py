"""The path of the stock through the catch years, with what is needed to differentiate it.

Every kernel of this package shares one flat `state` vector, and a gradient of the same shape:

    log r, log K, p, log b0, log process sd,
    x = log(B/K) for each year and the one after,
    the standardised error of each year's catch,
    log q for each index, log sigma for each index, the terms of each index's drift.

`steps[year, row]` holds a value, then its slopes in x, log r, p, log(catch/K) and the F that
effort causes.
"""

import math
from typing import NamedTuple

import numpy as np

from bayesfish._jit import kernel
from bayesfish.assess.production.parameters import LOG_B0, LOG_K, LOG_R, SCALARS, SHAPE
from bayesfish.population.production import DISCRETE, LEAST_SHARE, discrete_share, solve_f

STATES = SCALARS
# Rows of `steps`: the next x, the log B/K that the harvest rate applies to, how far the catch
# exceeds what the stock can give, and a rough slope of the next x in this one.
END, FISHED, EXCESS, SLOPE = range(4)
NORMAL, STUDENT, LAPLACE = range(3)
COLUMNS = 6


class Data(NamedTuple):
    """A stock and the settings of a model, as kernels read them."""

    catch: np.ndarray  # (year, 2): the catch and its log-scale sd
    effort: np.ndarray  # (year, index + 1), or empty. Last is the share of the catch that is known.
    cells: np.ndarray  # (observation, 2): the position of its year and of its index
    points: np.ndarray  # (observation, 4): log value or NaN, time, known variance, weight
    drift: np.ndarray  # (observation, term): what each term of its index adds to log q
    depletion: np.ndarray  # (prior, ...): position of the year, log median, log sd, prior's row
    usual: np.ndarray  # a typical x for each year and the one after, where the filter starts
    indices: int
    mode: int
    errors: int
    process_error: bool
    df: float
    rounding: float  # half the width over which the corner of an absolute value is rounded
    slack: float  # how many process sds the filter follows the true step from the linearised one
    max_f: float
    b0_penalty: float
    lowest: float  # x is penalised below this, and above the next
    highest: float


class Cases(NamedTuple):
    """Data sets, by row, that differ from `Data` only in these."""

    catch: np.ndarray
    observed: np.ndarray
    effort: np.ndarray


@kernel
def load_case(data: Data, cases: Cases, row: int) -> None:
    """Write one data set into `data`."""
    for year in range(data.catch.shape[0]):
        data.catch[year, 0] = cases.catch[row, year]
        for column in range(data.effort.shape[1]):
            data.effort[year, column] = cases.effort[row, year, column]
    for i in range(data.points.shape[0]):
        data.points[i, 0] = cases.observed[row, i]


@kernel
def offsets(data: Data) -> tuple[int, int, int, int]:
    """Where catch errors, log q and log sigma start in the state, and its length."""
    years = data.catch.shape[0]
    q_at = STATES + 2 * years + 1
    return (
        STATES + years + 1,
        q_at,
        q_at + data.indices,
        q_at + (2 + data.drift.shape[1]) * data.indices,
    )


@kernel
def drift_at(data: Data) -> tuple[int, int]:
    """Where the terms of the drift start in the state, and their count."""
    return offsets(data)[2] + data.indices, data.indices * data.drift.shape[1]


@kernel
def fishing(data: Data, state: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """By year, the true catch that is known, as a share of K, and the F that effort causes."""
    errors_at, q_at, _, _ = offsets(data)
    shares, given_f = np.empty(data.catch.shape[0]), np.zeros(data.catch.shape[0])
    per_k = math.exp(-state[LOG_K])
    for year in range(shares.size):
        shares[year] = data.catch[year, 0] * per_k
        if data.catch[year, 1] > 0:
            shares[year] *= math.exp(data.catch[year, 1] * state[errors_at + year])
    for year in range(data.effort.shape[0]):
        shares[year] *= data.effort[year, data.indices]
        for index in range(data.indices):
            given_f[year] += math.exp(state[q_at + index]) * data.effort[year, index]
    return shares, given_f


@kernel
def advance(
    steps: np.ndarray,
    year: int,
    x: float,
    r: float,
    p: float,
    catch: float,
    given_f: float,
    mode: int,
    cap: float,
) -> float:
    """Fill `steps[year]`, which starts as zeros, and return the next x before process error.

    Where the stock cannot give the catch, the next x goes on falling smoothly and `EXCESS`
    turns positive. A hard wall there would stop optimisers and make NUTS diverge.
    """
    if mode == DISCRETE:
        share = discrete_share(x, r, p, catch)
        excess, by_share = 0.0, 1 / share[0]
        if share[0] < LEAST_SHARE:
            excess = math.log(2 - share[0] / LEAST_SHARE)
            by_share = 1 / (2 * LEAST_SHARE - share[0])
        steps[year, END, 0] = x + math.log(max(share[0], LEAST_SHARE)) - excess
        steps[year, END, 1] = by_share * share[1]
        steps[year, END, 2] = by_share * share[2] * r
        steps[year, END, 3] = by_share * share[3]
        steps[year, END, 4] = by_share * share[4] * catch
        if excess > 0:
            steps[year, EXCESS, 0] = excess
            for i in range(1, 5):
                steps[year, EXCESS, i] = -steps[year, END, i]
        steps[year, END, 1] += 1
        steps[year, FISHED, 0], steps[year, FISHED, 1] = x, 1.0
        return steps[year, END, 0]

    f, end, mean = solve_f(x, r, p, catch, mode, cap, given_f)
    capped = f >= cap
    # The catch's own F follows log F + log mean = log catch, unless it is at its cap.
    by_given = 1.0 if capped else 1 / (1 + f * mean[4])
    by_gap = 0.0 if capped else f * by_given
    for i in range(1, 5):
        scale = r if i == 2 else 1.0
        gap = 1.0 if i == 4 else -mean[i] * scale
        direct = 0.0 if i == 4 else scale
        steps[year, EXCESS, i] = gap if capped else 0.0
        steps[year, FISHED, i] = mean[i] * direct + mean[4] * by_gap * gap
        steps[year, END, i] = end[i] * direct + end[4] * by_gap * gap
    steps[year, END, 5], steps[year, FISHED, 5] = end[4] * by_given, mean[4] * by_given
    if capped:
        steps[year, EXCESS, 0], steps[year, EXCESS, 5] = math.log(catch / f) - mean[0], -mean[4]
    steps[year, END, 0], steps[year, FISHED, 0] = end[0], mean[0]
    return end[0]


@kernel
def follow(data: Data, state: np.ndarray) -> np.ndarray:
    """The steps from each year's x. Without process error, x is first worked out in `state`."""
    catch, given_f = fishing(data, state)
    steps = np.zeros((catch.size, 4, COLUMNS))
    r, p = math.exp(state[LOG_R]), state[SHAPE]
    if not data.process_error:
        state[STATES] = state[LOG_B0]
    for year in range(catch.size):
        x = state[STATES + year]
        end = advance(steps, year, x, r, p, catch[year], given_f[year], data.mode, data.max_f)
        if not data.process_error:
            state[STATES + year + 1] = end
    return steps


@kernel
def pull(
    data: Data, state: np.ndarray, steps: np.ndarray, weights: np.ndarray, gradient: np.ndarray
) -> None:
    """Add the gradient of the sum of `weights[year, row]` x `steps[year, row]`.

    Without process error, what falls on each x is passed on to the year before.
    """
    errors_at, q_at, _, _ = offsets(data)
    for year in range(steps.shape[0] - 1, -1, -1):
        if not data.process_error:
            weights[year, END] += gradient[STATES + year + 1]
        for row in range(4):
            weight = weights[year, row]
            if weight != 0:
                gradient[STATES + year] += weight * steps[year, row, 1]
                gradient[LOG_R] += weight * steps[year, row, 2]
                gradient[SHAPE] += weight * steps[year, row, 3]
                gradient[LOG_K] -= weight * steps[year, row, 4]
                gradient[errors_at + year] += weight * steps[year, row, 4] * data.catch[year, 1]
    for index in range(data.effort.shape[1] - 1):
        total = 0.0
        for year in range(steps.shape[0]):
            for row in range(4):
                total += weights[year, row] * steps[year, row, 5] * data.effort[year, index]
        gradient[q_at + index] += total * math.exp(state[q_at + index])
    if not data.process_error:
        gradient[LOG_B0] += gradient[STATES]
