"""The log posterior and its gradient, in one kernel that serves every stock and formula.

It is the model of `graph.py`, differentiated by hand; a test holds the two equal. Each step
adds its gradient to the arrays whose names start with `d_`.
"""

import math

import numpy as np
from numpy.typing import NDArray

from bayesfish._jit import kernel
from bayesfish.assess.catch_at_age.curve import curve_density
from bayesfish.assess.catch_at_age.packed import Cohorts, Likelihood, Packed
from bayesfish.assess.catch_at_age.predictors import (
    coefficient_priors,
    linear_predictors,
    pull_back_predictors,
    scalar_values,
)
from bayesfish.assess.catch_at_age.warp import Warp, unwarp, warp_gradient
from bayesfish.assess.inference.space import Factor, unwhiten, whiten_gradient

Array = NDArray[np.float64]


@kernel
def log_density(
    z: Array, center: Array, factor: Factor, warp: Warp, data: Packed
) -> tuple[float, Array]:
    """At theta = unwarp(center + L z). With an empty factor and warp, z is theta itself."""
    theta = unwhiten(z, center, factor) if factor.size else z.copy()
    total, trail = unwarp(theta, warp)
    d_theta = np.zeros(theta.size)
    value, scalars, slopes = scalar_values(theta, data.terms, d_theta)
    d_scalars = np.zeros(scalars.size)
    total += value + coefficient_priors(theta, scalars, data.terms, d_theta, d_scalars)
    eta = linear_predictors(theta, scalars, data.terms)
    d_eta = np.zeros(eta.size)

    cohorts = data.cohorts
    m_level = scalars[cohorts.m_level]
    f, survival, numbers = _project(eta, m_level, cohorts)
    d_f, d_numbers = np.zeros(f.size), np.zeros(numbers.size)
    value, d_level = _likelihood(
        eta, m_level, f, survival, numbers, cohorts, data.likelihood, d_eta, d_f, d_numbers
    )
    if data.curve.form >= 0:
        total += curve_density(
            eta, scalars, f, numbers, cohorts, data.curve, d_eta, d_scalars, d_f, d_numbers
        )
    d_level += _pull_back_cohorts(f, survival, numbers, cohorts, d_eta, d_f, d_numbers)
    d_scalars[cohorts.m_level] += d_level

    pull_back_predictors(d_eta, d_scalars, scalars, slopes, data.terms, d_theta)
    warp_gradient(d_theta, trail, warp)
    gradient = whiten_gradient(d_theta, factor) if factor.size else d_theta
    total += value
    return (total if math.isfinite(total) else -np.inf), gradient


@kernel
def _project(eta: Array, m_level: float, cohorts: Cohorts) -> tuple[Array, Array, Array]:
    """F and exp(-Z) by cell, and N with one more year."""
    ages, cells = cohorts.ages, cohorts.m.size
    f, survival, numbers = np.empty(cells), np.empty(cells), np.zeros(cells + ages)
    for y in range(cohorts.recruit_years):
        numbers[y * ages] = math.exp(eta[cells + y])
    for a in range(1, ages):
        numbers[a] = math.exp(eta[cells + cohorts.recruit_years + a - 1])
    for first in range(0, cells, ages):
        last = first + ages - 1
        for c in range(first, last + 1):
            f[c] = math.exp(eta[c])
            survival[c] = math.exp(-f[c] - m_level * cohorts.m[c])
            if c < last:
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
    ages, cells, d_level = cohorts.ages, f.size, 0.0
    for first in range(cells - ages, -1, -ages):
        last = first + ages - 1
        for c in range(first, last + 1):
            later = (
                d_numbers[c + ages + 1] if c < last else d_numbers[c + ages] * cohorts.plus_group
            )
            d_numbers[c] += later * survival[c]
            d_z = -later * survival[c] * numbers[c]
            d_eta[c] += (d_f[c] + d_z) * f[c]
            d_level += d_z * cohorts.m[c]
    for y in range(cohorts.recruit_years):
        d_eta[cells + y] += d_numbers[y * ages] * numbers[y * ages]
    for a in range(1, ages):
        d_eta[cells + cohorts.recruit_years + a - 1] += d_numbers[a] * numbers[a]
    return d_level


@kernel
def _likelihood(
    eta: Array,
    m_level: float,
    f: Array,
    survival: Array,
    numbers: Array,
    cohorts: Cohorts,
    seen: Likelihood,
    d_eta: Array,
    d_f: Array,
    d_numbers: Array,
) -> tuple[float, float]:
    """The weighted log-likelihood, and its gradient for the level of M."""
    total, d_level, nu = seen.constant, 0.0, seen.degrees_of_freedom
    # Observations share few distinct sds, so the logs and roots of those are taken once.
    classes = seen.sd_cell.size
    precision, estimated_share = np.empty(classes), np.empty(classes)
    for k in range(classes):
        estimated = math.exp(2 * eta[seen.sd_cell[k]]) if seen.sd_cell[k] >= 0 else 0.0
        precision[k] = 1 / (estimated + seen.se[k] ** 2)
        estimated_share[k] = estimated * precision[k]
        total += 0.5 * seen.class_weight[k] * math.log(precision[k])

    per_fish = np.empty(cohorts.ages)
    for i in range(seen.observed.size):
        first, stop, expected = seen.first_part[i], seen.first_part[i + 1], 0.0
        for p in range(first, stop):
            n = seen.cell[p]
            c = n if n < f.size else n - cohorts.ages
            m = m_level * cohorts.m[c]
            if i < seen.catches:
                share = f[c] / (f[c] + m) * (1 - survival[c])
            else:
                share = math.exp(-seen.f_share[p] * f[c] - seen.m_share[p] * m)
            per_fish[p - first] = share * seen.scale[p]
            expected += per_fish[p - first] * numbers[n]

        k, q = seen.error_class[i], seen.q_cell[i]
        residual = seen.observed[i] - math.log(expected) - (eta[q] if q >= 0 else 0.0)
        square, weight = residual * residual * precision[k], seen.weight[i]
        if nu > 0:
            total -= weight * 0.5 * (nu + 1) * math.log1p(square / nu)
            pull = weight * (nu + 1) / (nu + square)
        else:
            total -= weight * 0.5 * square
            pull = weight
        if seen.sd_cell[k] >= 0:
            d_eta[seen.sd_cell[k]] += (pull * square - weight) * estimated_share[k]
        d_mean = pull * residual * precision[k]
        if q >= 0:
            d_eta[q] += d_mean

        d_expected = d_mean / expected
        for p in range(first, stop):
            n = seen.cell[p]
            c = n if n < f.size else n - cohorts.ages
            d_numbers[n] += d_expected * per_fish[p - first]
            d_log = d_expected * per_fish[p - first] * numbers[n]
            if i < seen.catches:
                by_z = survival[c] / (1 - survival[c]) - 1 / (f[c] + m_level * cohorts.m[c])
                d_eta[c] += d_log
                d_f[c] += d_log * by_z
                d_level += d_log * by_z * cohorts.m[c]
            else:
                d_f[c] -= d_log * seen.f_share[p]
                d_level -= d_log * seen.m_share[p] * cohorts.m[c]
    return total, d_level
