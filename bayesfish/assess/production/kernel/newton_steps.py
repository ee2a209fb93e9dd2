"""The linear algebra of Newton's method. `free` holds the positions of the elements that move."""

import math

import numpy as np
from scipy.linalg.lapack import dposv

from bayesfish._jit import kernel
from bayesfish._types import Array


def damped_step(
    matrix: Array, damping: float, slope: Array, free: np.ndarray
) -> tuple[Array, float]:
    """The step and the gain that it promises, which is NaN without a positive definite matrix."""
    step, part = np.zeros(slope.size), matrix if free.size == slope.size else matrix[free][:, free]
    if not free.size:
        return step, 0.0
    _, step[free], fault = dposv(part + damping * np.eye(free.size), slope[free])
    return step, np.nan if fault else float(slope @ step) / 2


@kernel
def small_damped_step(
    matrix: Array, damping: float, slope: Array, free: np.ndarray
) -> tuple[Array, float]:
    """`damped_step` for kernels, by a Cholesky factor in plain loops."""
    factor, step, gain = np.zeros((free.size, free.size)), np.zeros(slope.size), 0.0
    for i in range(free.size):
        rest = slope[free[i]]
        for j in range(i + 1):
            total = matrix[free[i], free[j]]
            for k in range(j):
                total -= factor[i, k] * factor[j, k]
            if j < i:
                factor[i, j] = total / factor[j, j]
                rest -= factor[i, j] * step[free[j]]
            elif total + damping > 0:
                factor[i, i] = math.sqrt(total + damping)
            else:
                return step, np.nan
        step[free[i]] = rest / factor[i, i]
        gain += step[free[i]] ** 2 / 2
    for i in range(free.size - 1, -1, -1):
        for k in range(i + 1, free.size):
            step[free[i]] -= factor[k, i] * step[free[k]]
        step[free[i]] /= factor[i, i]
    return step, gain


@kernel
def movable(theta: Array, slope: Array, box: Array) -> np.ndarray:
    """All but the elements that the gradient presses against a bound."""
    free, count = np.empty(theta.size, dtype=np.int64), 0
    for j in range(theta.size):
        if box[0, j] < box[1, j] and theta[j] != box[1 if slope[j] > 0 else 0, j]:
            free[count], count = j, count + 1
    return free[:count]


@kernel
def stepped(theta: Array, step: Array, box: Array, longest: float) -> tuple[Array, float]:
    """The end and the length of a step, cut short where it would be too long or cross a bound."""
    share, length, end = 1.0, 0.0, np.empty(theta.size)
    for j in range(theta.size):
        room = abs(box[1 if step[j] > 0 else 0, j] - theta[j])
        if step[j] != 0 and room > 0:
            share = min(share, min(room + 1e-12, longest) / abs(step[j]))
    for j in range(theta.size):
        end[j] = min(max(theta[j] + share * step[j], box[0, j]), box[1, j])
        length = max(length, abs(end[j] - theta[j]))
    return end, length


@kernel
def add_differences(matrix: Array, j: int, slope: Array, beside: Array, shift: float) -> None:
    """Add half of minus the gradient's change along element j, to its row and to its column."""
    for i in range(slope.size):
        half = (slope[i] - beside[i]) / (2 * shift)
        if not math.isfinite(half):
            half = 0.0 if math.isnan(half) else math.copysign(1e12, half)
        matrix[i, j] += half
        matrix[j, i] += half


@kernel
def update_hessian(matrix: Array, theta: Array, new: Array, slope: Array, new_slope: Array) -> None:
    """BFGS, where the step shows a positive curvature."""
    moved, change, image = np.zeros(theta.size), np.zeros(theta.size), np.zeros(theta.size)
    for i in range(moved.size):
        moved[i], change[i] = new[i] - theta[i], slope[i] - new_slope[i]
    seen = expected = 0.0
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
def raise_diagonal(matrix: Array, share: float) -> None:
    for j in range(matrix.shape[0]):
        matrix[j, j] += share * (abs(matrix[j, j]) + 1)
