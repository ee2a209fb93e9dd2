"""The joint density of many data sets, for maximum likelihood.

A point here holds the free parameters w, the states x themselves, and the catch errors. A kernel
that takes `cases` writes the data set `rows[i]` into `data` for point i, so give it a copy.
"""

import math

import numpy as np

from bayesfish._jit import kernel
from bayesfish.assess.production.kernel.density import pack_gradient, unpack
from bayesfish.assess.production.kernel.likelihood import Layout, log_joint, log_prior
from bayesfish.assess.production.kernel.newton import Climbing, compiled_ascend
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
def joint_density(inputs: tuple[Data, Layout], point: np.ndarray) -> tuple[float, np.ndarray]:
    """The log density and its gradient. Priors in the layout count as penalties."""
    data, layout = inputs
    state, by_point = _state(data, layout, point), np.zeros(point.size)
    value, gradient = log_joint(data, layout, state, follow(data, state))
    value += log_prior(layout, point, by_point)
    pack_gradient(data, layout, state, gradient, by_point)
    for year in range((data.catch.shape[0] + 1) * data.process_error):
        by_point[layout.table.shape[0] + year] = gradient[STATES + year]
    return (value if math.isfinite(value + by_point.sum()) else -np.inf), by_point


@kernel
def joint_densities(
    data: Data, layout: Layout, points: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    values, gradients = np.empty(points.shape[0]), np.empty(points.shape)
    for i in range(values.size):
        values[i], slopes = joint_density((data, layout), points[i])
        for j in range(slopes.size):
            gradients[i, j] = slopes[j]
    return values, gradients


_ascend = compiled_ascend(joint_density)


@kernel
def joint_maxima(
    data: Data,
    layout: Layout,
    cases: Cases,
    rows: np.ndarray,
    w: np.ndarray,
    boxes: np.ndarray,
    settings: Climbing,
) -> tuple[np.ndarray, np.ndarray]:
    """Move each row of w to a maximum in its box. Returns the heights, and which arrived."""
    values, arrived = np.empty(rows.size), np.empty(rows.size, dtype=np.bool_)
    for i in range(rows.size):
        load_case(data, cases, rows[i])
        top, values[i], _, arrived[i] = _ascend((data, layout), w[i], boxes[i], settings)
        for j in range(top.size):
            w[i, j] = top[j]
    return values, arrived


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
