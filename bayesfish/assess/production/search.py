"""Newton's method within bounds, compiled whole so that thousands of refits take a moment."""

import math

import numpy as np

from bayesfish._jit import kernel
from bayesfish.assess.production.likelihood import Layout
from bayesfish.assess.production.marginal import cholesky, log_marginal, solve
from bayesfish.assess.production.trajectory import Data


@kernel
def information(
    data: Data,
    layout: Layout,
    w: np.ndarray,
    state: np.ndarray,
    gradient: np.ndarray,
    box: np.ndarray,
    shift: float,
) -> np.ndarray:
    """Minus the Hessian by one-sided differences, for the parameters that `box` lets move."""
    matrix = np.zeros((w.size, w.size))
    for j in range(w.size):
        if box[0, j] < box[1, j]:
            near = w.copy()
            near[j] += shift
            beside = log_marginal(data, layout, near, state.copy(), True)[1]
            for i in range(w.size):
                matrix[i, j] += (gradient[i] - beside[i]) / (2 * shift)
                matrix[j, i] += (gradient[i] - beside[i]) / (2 * shift)
    return matrix


@kernel
def _direction(
    matrix: np.ndarray, gradient: np.ndarray, w: np.ndarray, box: np.ndarray
) -> tuple[np.ndarray, float]:
    """The Newton step of the parameters that no bound holds, and twice its promised gain.

    `matrix` is damped in place until it is positive definite for them.
    """
    at, count = np.empty(w.size, dtype=np.int64), 0
    for j in range(w.size):
        if box[0, j] < box[1, j] and w[j] != box[1 if gradient[j] > 0 else 0, j]:
            at[count], count = j, count + 1
    at, part = at[:count], np.empty((count, count))
    damping = 1e-7
    for _ in range(40):
        for i in range(count):
            for j in range(count):
                part[i, j] = matrix[at[i], at[j]]
        factor, log_determinant = cholesky(part, count, 1e-6)
        if not math.isnan(log_determinant):
            break
        for k in at:
            matrix[k, k] += damping * (abs(matrix[k, k]) + 1)
        damping *= 3
    some, promise = solve(factor, count, gradient, at)
    step = np.zeros(w.size)
    for i in range(count):
        if w[at[i]] != box[1 if some[i] > 0 else 0, at[i]]:
            step[at[i]] = some[i]
    return step, promise


@kernel
def _update(matrix: np.ndarray, moved: np.ndarray, change: np.ndarray) -> None:
    """BFGS, where the step shows a positive curvature."""
    image, seen, expected = np.zeros(moved.size), 0.0, 0.0
    for i in range(moved.size):
        for j in range(moved.size):
            image[i] += matrix[i, j] * moved[j]
        seen += moved[i] * change[i]
        expected += moved[i] * image[i]
    if seen > 1e-6 * expected > 0:
        for i in range(moved.size):
            for j in range(moved.size):
                matrix[i, j] += change[i] * change[j] / seen - image[i] * image[j] / expected


@kernel
def ascend(
    data: Data, layout: Layout, w: np.ndarray, state: np.ndarray, box: np.ndarray
) -> tuple[float, bool]:
    """Move `w` and `state` to the maximum within `box`. Returns its height, and if it arrived."""
    latent = data.process_error or layout.uncertain.size > 0
    # Laplace's gradient is dearer and noisier, so its Hessian is mostly carried along.
    lifetime = 40 if latent else 1 + w.size // 5
    tolerance, shift = (1e-6, 1e-4) if latent else (1e-10, 1e-8)
    value, gradient = log_marginal(data, layout, w, state, True)
    matrix, age = np.zeros((w.size, w.size)), lifetime
    for _ in range(500 if value > -np.inf else 0):
        if age >= lifetime:
            matrix, age = information(data, layout, w, state, gradient, box, shift), 0
        step, promise = _direction(matrix, gradient, w, box)
        if promise < tolerance:
            if age == 0:
                return value, True
            age = lifetime
            continue
        share = 1.0
        for j in range(w.size):
            if step[j] != 0:
                room = abs(box[1 if step[j] > 0 else 0, j] - w[j]) + 1e-12
                share = min(share, min(room, 1.0) / abs(step[j]))
        near, moved, height, slopes = w.copy(), state, -np.inf, gradient
        for _ in range(25):
            for j in range(w.size):
                near[j] = min(max(w[j] + share * step[j], box[0, j]), box[1, j])
            moved = state.copy()
            height, slopes = log_marginal(data, layout, near, moved, not latent)
            if height > value - 1e-13:
                break
            share /= 3
        else:
            if age == 0:
                return value, promise < 1e3 * tolerance
            age = lifetime
            continue
        if latent:
            height, slopes = log_marginal(data, layout, near, moved, True)
        for j in range(w.size):
            step[j], gradient[j], w[j] = near[j] - w[j], gradient[j] - slopes[j], near[j]
        _update(matrix, step, gradient)
        for i in range(state.size):
            state[i] = moved[i]
        value, gradient, age = height, slopes, age + 1
    return value, False
