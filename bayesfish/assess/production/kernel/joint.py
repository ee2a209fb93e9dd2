"""The joint density of many data sets, for maximum likelihood.

A point here holds the free parameters w, the states x themselves, and the catch errors. Each
kernel writes the data set `rows[i]` into `data` for point i, so `data` must be the caller's own.
"""

import math

import numpy as np

from bayesfish._jit import kernel
from bayesfish.assess.production.kernel.density import pack_gradient, unpack
from bayesfish.assess.production.kernel.likelihood import Layout, log_joint, log_prior
from bayesfish.assess.production.kernel.trajectory import (
    EXCESS,
    STATES,
    Cases,
    Data,
    follow,
    load_case,
    offsets,
)


@kernel
def _state(data: Data, layout: Layout, point: np.ndarray) -> np.ndarray:
    state = unpack(data, layout, point)
    for year in range((data.catch.shape[0] + 1) * data.process_error):
        state[STATES + year] = point[layout.table.shape[0] + year]
    return state


@kernel
def joint_densities(
    data: Data, layout: Layout, cases: Cases, rows: np.ndarray, points: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The log density at each point, and its gradient. Priors in `layout` count as penalties."""
    values, gradients = np.empty(rows.size), np.zeros(points.shape)
    for i in range(rows.size):
        if i == 0 or rows[i] != rows[i - 1]:
            load_case(data, cases, rows[i])
        state, by_point = _state(data, layout, points[i]), gradients[i]
        value, gradient = log_joint(data, layout, state, follow(data, state))
        value += log_prior(layout, points[i], by_point)
        pack_gradient(data, layout, state, gradient, by_point)
        for year in range((data.catch.shape[0] + 1) * data.process_error):
            by_point[layout.table.shape[0] + year] = gradient[STATES + year]
        values[i] = value if math.isfinite(value + by_point.sum()) else -np.inf
    return values, gradients


@kernel
def joint_paths(
    data: Data, layout: Layout, cases: Cases, rows: np.ndarray, points: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """As `density.paths`, for these points."""
    states = np.empty((rows.size, offsets(data)[3]))
    values = np.empty((rows.size, EXCESS + 1, data.catch.shape[0]))
    for i in range(rows.size):
        load_case(data, cases, rows[i])
        state = _state(data, layout, points[i])
        steps = follow(data, state)
        for j in range(state.size):
            states[i, j] = state[j]
        for row in range(EXCESS + 1):
            for year in range(steps.shape[0]):
                values[i, row, year] = steps[year, row, 0]
    return states, values
