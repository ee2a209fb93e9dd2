"""The log posterior and its gradient, in one kernel that serves every stock and formula.

It is the model of `graph.py`, differentiated by hand; a test holds the two equal. Each step
adds its gradient to the arrays whose names start with `d_`.
"""

import math
from typing import Any

import numpy as np
from numba import carray

from bayesfish._jit import kernel
from bayesfish._types import Array
from bayesfish.assess.catch_at_age.defaults import FLOOR_STIFFNESS
from bayesfish.assess.catch_at_age.kernel.arrays import Arrays, Cohorts, Likelihood
from bayesfish.assess.catch_at_age.kernel.predictors import (
    coefficient_priors,
    linear_predictors,
    pull_back_predictors,
    scalar_values,
)
from bayesfish.assess.catch_at_age.kernel.recruitment import curve_density
from bayesfish.assess.catch_at_age.kernel.reparameterization import (
    UNCHANGED,
    Coordinates,
    pull_back_coordinates,
    to_theta,
)
from bayesfish.assess.inference.native import Native, answer, held
from bayesfish.assess.inference.newton import Density
from bayesfish.assess.inference.space import unwhiten, whiten_gradient
from bayesfish.assess.vector_math import exp, log

# The pull of 30 observations with no error takes an sd 3% below its floor.


def log_density(size: int, point: Any, by_point: Any, result: Any, memory: Any) -> int:
    """For `Native`, at the point center + L z. With no factor and `UNCHANGED`, z is theta."""
    z, (center, factor, coordinates, data) = carray(point, size), held(memory)
    theta = unwhiten(z, center, factor) if factor.size else z.copy()
    total, by_coordinates = to_theta(theta, coordinates)
    d_theta = np.zeros(theta.size)
    value, scalars, slopes = scalar_values(theta, data.terms, d_theta)
    d_scalars = np.zeros(scalars.size)
    total += value + coefficient_priors(theta, scalars, data.terms, d_theta, d_scalars)
    eta = linear_predictors(theta, scalars, data.terms)
    d_eta = np.zeros(eta.size)
    total += _sd_floor(eta, data.likelihood, d_eta)

    cohorts = data.cohorts
    m_level = scalars[cohorts.m_level]
    f, survival, numbers = _project(eta, m_level, cohorts)
    d_f, d_numbers = np.zeros(f.size), np.zeros(numbers.size)
    per_fish, expected = _expected(m_level, f, survival, numbers, data.likelihood)
    value, d_expected = _likelihood(eta, expected, data.likelihood, d_eta)
    d_level = _pull_back_expected(
        d_expected, per_fish, m_level, f, survival, numbers, data.likelihood, d_f, d_numbers
    )
    if data.curve.form >= 0:
        total += curve_density(
            eta, scalars, f, numbers, cohorts, data.curve, d_eta, d_scalars, d_f, d_numbers
        )
    d_level += _pull_back_cohorts(f, survival, numbers, cohorts, d_eta, d_f, d_numbers)
    d_scalars[cohorts.m_level] += d_level

    pull_back_predictors(d_eta, d_scalars, scalars, slopes, data.terms, d_theta)
    pull_back_coordinates(d_theta, by_coordinates, coordinates)
    gradient = whiten_gradient(d_theta, factor) if factor.size else d_theta
    return answer(total + value, gradient, result, by_point)


def unwhitened(size: int, data: Arrays, coordinates: Coordinates = UNCHANGED) -> Density:
    """The log density with no whitening: of theta itself, or else in these coordinates."""
    nothing, no_factor = np.empty(0), np.empty((0, 0), dtype=np.float32)
    return Native(log_density, size, nothing, no_factor, coordinates, data)


def kept_penalties(theta: Array, data: Arrays) -> float:
    """The scalars' priors and the floor on the sds: what ML adds to the log-likelihood."""
    total, scalars, _ = scalar_values(theta, data.terms, np.zeros(theta.size))
    eta = linear_predictors(theta, scalars, data.terms)
    return total + _sd_floor(eta, data.likelihood, np.zeros(eta.size))


@kernel
def _sd_floor(eta: Array, seen: Likelihood, d_eta: Array) -> float:
    """A steep penalty on each log sd below the floor, which is exactly zero above it."""
    total = 0.0
    for c in range(seen.first_sd_cell, eta.size):
        below = seen.log_min_sd - eta[c]
        if below > 0:
            total -= FLOOR_STIFFNESS * below**3
            d_eta[c] += 3 * FLOOR_STIFFNESS * below**2
    return total


@kernel
def _project(eta: Array, m_level: float, cohorts: Cohorts) -> tuple[Array, Array, Array]:
    """F and exp(-Z) by cell, and N with one more year."""
    ages, cells, fished = cohorts.ages, cohorts.m.size, cohorts.fished.size
    given = exp(eta[: fished + cohorts.recruit_years + ages - 1])
    f, minus_z, numbers = np.zeros(cells), np.empty(cells), np.zeros(cells + ages)
    for i in range(fished):
        f[cohorts.fished[i]] = given[i]
    for c in range(cells):
        minus_z[c] = -f[c] - m_level * cohorts.m[c]
    survival = exp(minus_z)
    for y in range(cohorts.recruit_years):
        numbers[y * ages] = given[fished + y]
    for a in range(1, ages):
        numbers[a] = given[fished + cohorts.recruit_years + a - 1]
    for first in range(0, cells, ages):
        last = first + ages - 1
        for c in range(first, last):
            numbers[c + ages + 1] = numbers[c] * survival[c]
        if cohorts.plus_group:
            numbers[last + ages] += numbers[last] * survival[last]
    return f, survival, numbers


@kernel
def _pull_back_cohorts(
    f: Array,
    survival: Array,
    numbers: Array,
    cohorts: Cohorts,
    d_eta: Array,
    d_f: Array,
    d_numbers: Array,
) -> float:
    """`_project` in reverse. Returns the gradient for the level of M."""
    ages, cells, fished, d_level = cohorts.ages, f.size, cohorts.fished.size, 0.0
    for first in range(cells - ages, -1, -ages):
        last = first + ages - 1
        for c in range(first, last + 1):
            later = (
                d_numbers[c + ages + 1] if c < last else d_numbers[c + ages] * cohorts.plus_group
            )
            d_numbers[c] += later * survival[c]
            d_z = -later * survival[c] * numbers[c]
            d_f[c] += d_z
            d_level += d_z * cohorts.m[c]
    for i in range(fished):
        d_eta[i] += d_f[cohorts.fished[i]] * f[cohorts.fished[i]]
    for y in range(cohorts.recruit_years):
        d_eta[fished + y] += d_numbers[y * ages] * numbers[y * ages]
    for a in range(1, ages):
        d_eta[fished + cohorts.recruit_years + a - 1] += d_numbers[a] * numbers[a]
    return d_level


@kernel
def _expected(
    m_level: float, f: Array, survival: Array, numbers: Array, seen: Likelihood
) -> tuple[Array, Array]:
    """What one fish adds to each part, and the sum of each observation's parts."""
    per_fish, caught = np.empty(seen.cell.size), seen.caught
    minus_decay = np.empty(per_fish.size - caught)
    for p in range(caught):
        c = seen.cell[p]
        per_fish[p] = seen.scale[p] * f[c] / (f[c] + m_level * seen.m[p]) * (1 - survival[c])
    for p in range(caught, per_fish.size):
        minus_decay[p - caught] = (
            -seen.f_share[p] * f[seen.f_cell[p]] - seen.m_share[p] * m_level * seen.m[p]
        )
    left = exp(minus_decay)
    for p in range(caught, per_fish.size):
        per_fish[p] = seen.scale[p] * left[p - caught]
    expected = np.zeros(seen.observed.size)
    for p in range(per_fish.size):
        expected[seen.row[p]] += per_fish[p] * numbers[seen.cell[p]]
    return per_fish, expected


@kernel
def _pull_back_expected(
    d_expected: Array,
    per_fish: Array,
    m_level: float,
    f: Array,
    survival: Array,
    numbers: Array,
    seen: Likelihood,
    d_f: Array,
    d_numbers: Array,
) -> float:
    """`_expected` in reverse. Returns the gradient for the level of M."""
    d_level = 0.0
    for p in range(seen.caught):
        c, d_part = seen.cell[p], d_expected[seen.row[p]]
        d_numbers[c] += d_part * per_fish[p]
        by_z = 1 / (f[c] + m_level * seen.m[p])
        d_rate = d_part * numbers[c] * seen.scale[p] * by_z
        d_z = d_rate * f[c] * (survival[c] - (1 - survival[c]) * by_z)
        d_f[c] += d_z + d_rate * (1 - survival[c])
        d_level += d_z * seen.m[p]
    for p in range(seen.caught, per_fish.size):
        d_fish = d_expected[seen.row[p]] * per_fish[p]
        d_numbers[seen.cell[p]] += d_fish
        d_f[seen.f_cell[p]] -= d_fish * numbers[seen.cell[p]] * seen.f_share[p]
        d_level -= d_fish * numbers[seen.cell[p]] * seen.m_share[p] * seen.m[p]
    return d_level


@kernel
def _likelihood(eta: Array, expected: Array, seen: Likelihood, d_eta: Array) -> tuple[float, Array]:
    """The weighted log-likelihood, and its gradient for what was expected."""
    total, nu = seen.constant, seen.degrees_of_freedom
    # Observations share few distinct sds, so the logs of those are taken once.
    classes = seen.sd_cell.size
    precision, squares = np.empty(classes), np.zeros(classes)
    for k in range(classes):
        estimated = math.exp(2 * eta[seen.sd_cell[k]]) if seen.sd_cell[k] >= 0 else 0.0
        precision[k] = 1 / (estimated + seen.se[k] ** 2)

    residuals = log(expected)
    for i in range(residuals.size):
        q = seen.q_cell[i]
        residuals[i] = seen.observed[i] - residuals[i] - eta[max(q, 0)] * (q >= 0)
    pull = seen.weight.copy()
    if nu > 0:
        spread = np.empty(pull.size)
        for i in range(pull.size):
            spread[i] = 1 + residuals[i] ** 2 * precision[seen.error_class[i]] / nu
        logs = log(spread)
        for i in range(pull.size):
            total -= 0.5 * (nu + 1) * pull[i] * logs[i]
            pull[i] *= (nu + 1) / (nu * spread[i])
    d_expected = np.empty(pull.size)
    for i in range(pull.size):
        k, q = seen.error_class[i], seen.q_cell[i]
        d_mean = pull[i] * residuals[i] * precision[k]
        squares[k] += d_mean * residuals[i]
        d_expected[i] = d_mean / expected[i]
        if q >= 0:
            d_eta[q] += d_mean
    for k in range(classes):
        total += 0.5 * (seen.class_weight[k] * math.log(precision[k]) - squares[k] * (nu == 0))
        if seen.sd_cell[k] >= 0:
            estimated_share = 1 - seen.se[k] ** 2 * precision[k]
            d_eta[seen.sd_cell[k]] += (squares[k] - seen.class_weight[k]) * estimated_share
    return total, d_expected
