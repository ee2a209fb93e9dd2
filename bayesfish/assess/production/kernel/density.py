"""The log posterior of a point: the free parameters w, the drift, the filtered states z, and the
catch errors.
"""

import numpy as np

from bayesfish._jit import kernel
from bayesfish.assess.production.kernel.likelihood import (
    Layout,
    fill_state,
    log_joint,
    log_prior,
    parameter_gradient,
)
from bayesfish.assess.production.kernel.state_filter import filter_gradient, filter_states
from bayesfish.assess.production.kernel.trajectory import EXCESS, Data, drift_at, follow, offsets


@kernel
def unpack(data: Data, layout: Layout, point: np.ndarray) -> np.ndarray:
    """The state with its parameters and catch errors, but no x yet."""
    errors_at, _, _, size = offsets(data)
    state = np.zeros(size)
    fill_state(data, layout, point, state)
    terms_at, terms = drift_at(data)
    for i in range(terms):
        state[terms_at + i] = point[layout.table.shape[0] + i]
    first = point.size - layout.uncertain.size
    for i in range(layout.uncertain.size):
        state[errors_at + layout.uncertain[i]] = point[first + i]
    return state


@kernel
def pack_gradient(
    data: Data, layout: Layout, state: np.ndarray, gradient: np.ndarray, by_point: np.ndarray
) -> None:
    """The reverse of `unpack`, for a gradient."""
    parameter_gradient(data, layout, state, gradient, by_point)
    terms_at, terms = drift_at(data)
    for i in range(terms):
        by_point[layout.table.shape[0] + i] = gradient[terms_at + i]
    errors_at, first = offsets(data)[0], by_point.size - layout.uncertain.size
    for i in range(layout.uncertain.size):
        by_point[first + i] = gradient[errors_at + layout.uncertain[i]]


@kernel
def log_posterior(data: Data, layout: Layout, point: np.ndarray) -> tuple[float, np.ndarray]:
    """Its value and gradient, with no regard to bounds."""
    count = layout.table.shape[0] + drift_at(data)[1]
    by_point = np.zeros(point.size)
    state = unpack(data, layout, point)
    total = log_prior(layout, point, by_point)
    if data.process_error:
        record = filter_states(data, state, point[count:])
        value, gradient = log_joint(data, layout, state, record[1][-1])
        filter_gradient(data, state, point[count:], record, gradient, by_point[count:])
        total += record[0]
    else:
        value, gradient = log_joint(data, layout, state, follow(data, state))
    pack_gradient(data, layout, state, gradient, by_point)
    return (total + value if total + value < np.inf else -np.inf), by_point


@kernel
def paths(data: Data, layout: Layout, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each row of point, its state, and the values of its steps up to `EXCESS`."""
    states = np.empty((point.shape[0], offsets(data)[3]))
    values = np.empty((point.shape[0], EXCESS + 1, data.catch.shape[0]))
    count = layout.table.shape[0] + drift_at(data)[1]
    for draw in range(point.shape[0]):
        state = unpack(data, layout, point[draw])
        if data.process_error:
            steps = filter_states(data, state, point[draw, count:])[1][-1]
        else:
            steps = follow(data, state)
        for i in range(state.size):
            states[draw, i] = state[i]
        for row in range(EXCESS + 1):
            for year in range(steps.shape[0]):
                values[draw, row, year] = steps[year, row, 0]
    return states, values
