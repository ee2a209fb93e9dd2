"""Values of theta to start a search from."""

from collections.abc import Iterator

import numpy as np

from bayesfish._types import Array
from bayesfish.assess.catch_at_age.cohort_analysis import rough_history
from bayesfish.assess.catch_at_age.layout import Layout
from bayesfish.assess.inference.multistart import corners
from bayesfish.assess.prior_kernels import to_unbounded
from bayesfish.data.stock import Stock


def usual_start(layout: Layout) -> Array:
    """Close to the rough history."""
    return nearest(layout, layout.guess, {}, ridge=0.1)


def dispersed_starts(layout: Layout, stock: Stock, count: int) -> Iterator[Array]:
    """Other histories that give the catch: F is high or low, and has lately risen or fallen.

    Optima also differ in which data they follow, so each trusts either the catch or the indices.
    """
    spans, has_q = layout.spans, layout.q_cell >= 0
    q_cell = layout.q_cell[has_q] - spans["q"].start
    for level, trust, change in corners(count, 3):
        numbers, f, log_q = rough_history(stock, layout.seen, 0.25 * 5**level, 1.5**change)
        eta = layout.guess.copy()
        eta[spans["f"]] = np.log(f.ravel()[layout.fished])
        eta[spans["r"]][: len(f)] = np.log(numbers[:, 0])
        eta[spans["n1"]] = np.log(numbers[0, 1:])
        eta[spans["q"]] = np.bincount(q_cell, log_q[has_q]) / np.bincount(q_cell)
        eta[spans["sd"]] += trust
        eta[spans["catch_sd"]] -= 2 * trust
        yield nearest(layout, eta, {}, ridge=0.1)


def nearest(layout: Layout, eta: Array, scalars: dict[str, float], ridge: float = 1e-8) -> Array:
    """The theta whose log values are closest to `eta`, with these scalars where given."""
    left = eta.copy()
    theta = np.zeros(layout.size)
    for name, scalar in layout.scalars.items():
        value = np.exp(left[scalar.cells].mean()) if scalar.cells else scalars.get(name)
        if scalar.prior is None:
            value = scalar.fixed
        else:
            lower, upper = scalar.prior._support()
            if value is None or not lower < value < upper:
                value = scalar.prior._quantile(0.5) if scalar.prior._is_proper else None
            if value is not None:
                theta[scalar.at] = to_unbounded(np.asarray(value), lower, upper)
        if scalar.cells and value is not None:
            left[scalar.cells] -= np.log(value)
    for cells in {(b.cells.start, b.cells.stop): b.cells for b in layout.blocks}.values():
        own = [block for block in layout.blocks if block.cells == cells]
        columns = np.hstack([b.columns for b in own])
        centre: Array = np.zeros(1)
        if own[0].prior is None and own[0].sd is None:
            centre = left[cells]  # the recruits under a curve are their own coefficients
        normal = columns.T @ columns + ridge * np.eye(columns.shape[1])
        at = np.concatenate([np.arange(b.at.start, b.at.stop) for b in own])
        theta[at] = centre + np.linalg.solve(normal, columns.T @ (left[cells] - centre))
    return theta
