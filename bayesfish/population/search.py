"""Maxima and roots of many functions of one variable at once.

A function takes one value for each row and returns one for each row. A grid finds the right
neighbourhood, so that a second peak or root does no harm, and a fixed count of steps refines it.
"""

from collections.abc import Callable

import numpy as np

from bayesfish._types import Array

Rows = Callable[[Array], Array]
_GOLDEN = (np.sqrt(5) - 1) / 2


def highest(function: Rows, grid: Array) -> Array:
    """Where each row's function is greatest. `grid` is (point, row), in rising order."""
    best = np.argmax([function(points) for points in grid], axis=0)
    rows = np.arange(grid.shape[1])
    low, high = grid[np.maximum(best - 1, 0), rows], grid[np.minimum(best + 1, len(grid) - 1), rows]
    inner = low + _GOLDEN * (high - low)
    height = function(inner)
    for _ in range(34):
        # `inner` lies nearer to `high`, which need not be the greater end.
        trial = high - _GOLDEN * (high - low)
        trial_height = function(trial)
        better = trial_height > height
        low, high = np.where(better, low, high), np.where(better, inner, trial)
        inner, height = np.where(better, trial, inner), np.maximum(trial_height, height)
    edge = grid[best, rows]
    return np.where(function(edge) >= height, edge, inner)


def first_root(function: Rows, grid: Array, steps: int = 10) -> Array:
    """Where each row's function first falls to zero along `grid`, or NaN if it never does."""
    values = np.array([function(points) for points in grid])
    after, rows = np.argmax(values <= 0, axis=0), np.arange(grid.shape[1])
    before = np.maximum(after - 1, 0)
    old, new = grid[before, rows], grid[after, rows]
    old_value, new_value = values[before, rows], values[after, rows]
    for _ in range(steps):
        # False position, with the Illinois rule against an end that never moves.
        gap = old_value - new_value
        share = np.divide(new_value, gap, out=np.zeros_like(gap), where=gap != 0)
        trial = new + np.clip(share, -1, 0) * (new - old)
        value = function(trial)
        crossed = (value > 0) != (new_value > 0)
        old, old_value = np.where(crossed, new, old), np.where(crossed, new_value, old_value / 2)
        new, new_value = trial, value
    return np.where((values <= 0).any(axis=0), new, np.nan)
