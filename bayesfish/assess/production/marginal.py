"""The likelihood of the parameters, with the states and catch errors integrated out.

Laplace's approximation is the joint density at its mode in those latent values u, times
sqrt(det(2 pi H^-1)), where H is minus its Hessian in u. With process error, H is banded.
"""

import math

import numpy as np

from bayesfish._jit import kernel
from bayesfish.assess.production.likelihood import (
    HALF_LOG_2PI,
    Layout,
    fill_state,
    log_joint,
    log_prior,
    parameter_gradient,
)
from bayesfish.assess.production.trajectory import STATES, Data, follow, offsets


@kernel
def cholesky(matrix: np.ndarray, band: int, damping: float) -> tuple[np.ndarray, float]:
    """The lower factor, after adding `damping` to the diagonal, and its log determinant or NaN."""
    factor, log_determinant = np.zeros(matrix.shape), 0.0
    for i in range(matrix.shape[0]):
        for j in range(max(0, i - band), i + 1):
            total = matrix[i, j]
            for k in range(max(0, i - band), j):
                total -= factor[i, k] * factor[j, k]
            if j < i:
                factor[i, j] = total / factor[j, j]
            elif 0 < total + damping < np.inf:
                factor[i, i] = math.sqrt(total + damping)
            else:
                return factor, np.nan
        log_determinant += math.log(factor[i, i])
    return factor, log_determinant


@kernel
def solve(
    factor: np.ndarray, band: int, vector: np.ndarray, at: np.ndarray
) -> tuple[np.ndarray, float]:
    """The Newton step for the gradient `vector[at]`, and twice the gain that it promises."""
    step, promise = np.empty(at.size), 0.0
    for i in range(at.size):
        total = vector[at[i]]
        for k in range(max(0, i - band), i):
            total -= factor[i, k] * step[k]
        step[i] = total / factor[i, i]
        promise += step[i] ** 2
    for i in range(at.size - 1, -1, -1):
        for k in range(i + 1, min(at.size, i + band + 1)):
            step[i] -= factor[k, i] * step[k]
        step[i] /= factor[i, i]
    return step, promise


@kernel
def _latent_positions(data: Data, layout: Layout) -> tuple[np.ndarray, int]:
    """Where the latent values are in the state, in order of time, and the half width of H."""
    years, errors_at = data.catch.shape[0], offsets(data)[0]
    at = np.empty(layout.uncertain.size + (years + 1) * data.process_error, dtype=np.int64)
    filled = errors = 0
    for year in range(years + 1):
        if data.process_error:
            at[filled], filled = STATES + year, filled + 1
        if errors < layout.uncertain.size and layout.uncertain[errors] == year:
            at[filled], filled, errors = errors_at + year, filled + 1, errors + 1
    return at, (2 if errors else 1) if data.process_error else at.size


@kernel
def _joint(data: Data, layout: Layout, state: np.ndarray) -> tuple[float, np.ndarray]:
    return log_joint(data, layout, state, follow(data, state))


@kernel
def _curvature(
    data: Data, layout: Layout, state: np.ndarray, at: np.ndarray, band: int
) -> np.ndarray:
    """H by central differences. Values too far apart to share a row are moved together."""
    size, stride, shift = at.size, 2 * band + 1, 2e-5
    matrix = np.zeros((size, size))
    for colour in range(min(stride, size)):
        for sign in (-1.0, 1.0):
            moved = state.copy()
            for j in range(colour, size, stride):
                moved[at[j]] += sign * shift
            gradient = _joint(data, layout, moved)[1]
            for j in range(colour, size, stride):
                for i in range(j, min(size, j + band + 1)):
                    matrix[i, j] -= sign * gradient[at[i]] / (2 * shift)
    return matrix


@kernel
def _find_mode(
    data: Data, layout: Layout, state: np.ndarray, at: np.ndarray, band: int
) -> tuple[np.ndarray, float]:
    """Move the latent values to their mode. Returns the factor of H and its log determinant."""
    value, gradient = _joint(data, layout, state)
    promise = np.inf
    for _ in range(100):
        matrix = _curvature(data, layout, state, at, band)
        factor, log_determinant = cholesky(matrix, band, 0.0)
        if promise < 1e-10:
            return factor, log_determinant
        damping = 1.0
        while math.isnan(log_determinant) and damping < 1e12:
            factor, log_determinant = cholesky(matrix, band, damping)
            damping *= 4
        step, promise = solve(factor, band, gradient, at)
        if not math.isfinite(value + promise):
            break
        before, share = state.copy(), 1.0
        for _ in range(30):
            for i in range(at.size):
                state[at[i]] = before[at[i]] + share * step[i]
            trial, gradient = _joint(data, layout, state)
            if trial > value - 1e-9:
                break
            share /= 3
        value = trial
    return factor, np.nan


@kernel
def log_marginal(
    data: Data, layout: Layout, w: np.ndarray, state: np.ndarray, slopes: bool
) -> tuple[float, np.ndarray]:
    """The log-likelihood of w and its gradient. The latent values start from those in `state`.

    They end there at their mode. Without `slopes`, the gradient may be left incomplete.
    Priors in `layout` count as penalties.
    """
    by_w = np.zeros(w.size)
    fill_state(data, layout, w, state)
    total = log_prior(layout, w, by_w)
    if data.process_error or layout.uncertain.size:
        at, band = _latent_positions(data, layout)
        factor, log_determinant = _find_mode(data, layout, state, at, band)
        total += at.size * HALF_LOG_2PI - log_determinant
        shift = 1e-4 if data.process_error else 1e-5
        for j in range(w.size if slopes and math.isfinite(total) else 0):
            for sign in (-1.0, 1.0):
                # One Newton step follows the mode closely enough for a central difference.
                near, moved = w.copy(), state.copy()
                near[j] += sign * shift
                fill_state(data, layout, near, moved)
                step = solve(factor, band, _joint(data, layout, moved)[1], at)[0]
                for i in range(at.size):
                    moved[at[i]] += step[i]
                beside = cholesky(_curvature(data, layout, moved, at, band), band, 0.0)[1]
                by_w[j] -= sign * beside / (2 * shift)
    value, gradient = _joint(data, layout, state)
    parameter_gradient(data, layout, state, gradient, by_w)
    return (total + value if math.isfinite(total + value + by_w.sum()) else -np.inf), by_w
