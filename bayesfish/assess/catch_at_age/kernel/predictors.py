"""Kernels from theta to the submodels' log values, and the priors of what theta holds."""

import math

import numpy as np

from bayesfish._jit import kernel, vector_kernel
from bayesfish._types import Array
from bayesfish.assess.catch_at_age.kernel.arrays import Terms
from bayesfish.assess.prior_kernels import constrain, prior_density


@kernel
def scalar_values(theta: Array, terms: Terms, d_theta: Array) -> tuple[float, Array, Array]:
    """The scalars' log prior, their values, and the slope of each in its element of theta."""
    total, values, slopes = 0.0, terms.fixed.copy(), np.zeros(terms.fixed.size)
    for j in range(values.size):
        at, row = terms.scalars[j, 0], terms.scalar_priors[j]
        if at >= 0:
            values[j], slopes[j], log_jacobian, d_jacobian = constrain(theta[at], row[5], row[6])
            if terms.scalars[j, 3]:
                density, d_density = prior_density(row, values[j])
                total += density + log_jacobian
                d_theta[at] += d_density * slopes[j] + d_jacobian
    return total, values, slopes


@kernel
def ar1_density(x: Array, sd: float, rho: float, d_x: Array) -> tuple[float, float, float]:
    """A stationary AR(1) series whose values have this sd: its log density, d_sd and d_rho."""
    left, steps = 1 - rho * rho, x.size - 1
    precision = 1 / (sd * sd * left)
    squares, cross = 0.0, 0.0
    d_x[0] -= x[0] / (sd * sd)
    for t in range(1, x.size):
        shock = x[t] - rho * x[t - 1]
        squares += shock * shock * precision
        cross += shock * x[t - 1] * precision
        d_x[t] -= shock * precision
        d_x[t - 1] += rho * shock * precision
    whole = squares + (x[0] / sd) ** 2
    value = -0.5 * (whole + steps * math.log(left) + x.size * math.log(2 * math.pi * sd * sd))
    return value, (whole - x.size) / sd, cross + rho * (steps - squares) / left


@kernel
def coefficient_priors(
    theta: Array, scalars: Array, terms: Terms, d_theta: Array, d_scalars: Array
) -> float:
    total = 0.0
    for b in range(len(terms.blocks)):
        at, count = terms.blocks[b, 0], terms.blocks[b, 1]
        sd, rho, period = terms.random[b, 0], terms.random[b, 1], terms.random[b, 2]
        if sd < 0:
            row = terms.block_priors[b]
            for i in range(at, at + count):
                value, slope = prior_density(row, theta[i])
                total += value
                d_theta[i] += slope
            continue
        for i in range(at, at + count, period):
            series, d_series = theta[i : i + period], d_theta[i : i + period]
            value, d_sd, d_rho = ar1_density(series, scalars[sd], scalars[rho], d_series)
            total += value
            d_scalars[sd] += d_sd
            d_scalars[rho] += d_rho
    return total


@vector_kernel
def multiply(matrix: Array, vector: Array, result: Array) -> None:
    """result += matrix @ vector, where the matrix is stored flat, row after row."""
    for i in range(result.size):
        row, total = matrix[i * vector.size :], 0.0
        for j in range(vector.size):
            total += row[j] * vector[j]
        result[i] += total


@vector_kernel
def multiply_transposed(matrix: Array, vector: Array, result: Array) -> None:
    """result += matrix' @ vector, with the matrix as in `multiply`."""
    for i in range(vector.size):
        row, weight = matrix[i * result.size :], vector[i]
        for j in range(result.size):
            result[j] += row[j] * weight


@kernel
def linear_predictors(theta: Array, scalars: Array, terms: Terms) -> Array:
    eta = np.zeros(terms.cells)
    for j in range(scalars.size):
        if terms.scalars[j, 2]:
            level = math.log(scalars[j])
            for c in range(terms.scalars[j, 1], terms.scalars[j, 2]):
                eta[c] += level
    for b in range(len(terms.blocks)):
        block = terms.blocks[b]
        at, count, basis, distinct, first = block[0], block[1], block[2], block[3], block[4]
        rows, effects = terms.rows[block[5] : block[6]], np.zeros(distinct)
        multiply_transposed(terms.bases[basis:], theta[at : at + count], effects)
        for i in range(rows.size):
            eta[first + i] += effects[rows[i]]
    return eta


@kernel
def pull_back_predictors(
    d_eta: Array, d_scalars: Array, scalars: Array, slopes: Array, terms: Terms, d_theta: Array
) -> None:
    for b in range(len(terms.blocks)):
        block = terms.blocks[b]
        at, count, basis, distinct, first = block[0], block[1], block[2], block[3], block[4]
        rows, d_effects = terms.rows[block[5] : block[6]], np.zeros(distinct)
        for i in range(rows.size):
            d_effects[rows[i]] += d_eta[first + i]
        multiply(terms.bases[basis:], d_effects, d_theta[at : at + count])
    for j in range(scalars.size):
        if terms.scalars[j, 0] >= 0:
            d_level = 0.0
            for c in range(terms.scalars[j, 1], terms.scalars[j, 2]):
                d_level += d_eta[c] / scalars[j]
            d_theta[terms.scalars[j, 0]] += (d_scalars[j] + d_level) * slopes[j]
