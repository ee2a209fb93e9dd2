"""Spline bases. Each spans the same functions as its namesake in R's mgcv."""

import numpy as np
from scipy.interpolate import BSpline, CubicSpline
from scipy.linalg import null_space

from bayesfish._types import Array


def thin_plate(x: Array, k: int) -> Array:
    """[U D Z, T] for points x by (cell, dimension), in one or two dimensions.

    On the unique points, E is r^3 in one dimension and r^2 log r in two, and T = [1, x]. U and D
    are the k eigenvectors and eigenvalues of E that are largest in size, and T'U Z = 0.
    """
    points, rows = np.unique(x, axis=0, return_inverse=True)
    points = points - points.mean(axis=0)
    r = np.linalg.norm(points[:, None] - points[None], axis=2)
    sizes, vectors = np.linalg.eigh(r**3 if x.shape[1] == 1 else r**2 * np.log(r + (r == 0)))
    kept = np.argsort(-np.abs(sizes))[:k]
    flat = np.column_stack([np.ones(len(points)), points])
    wiggly = (vectors[:, kept] * sizes[kept]) @ null_space(flat.T @ vectors[:, kept])
    return np.column_stack([wiggly, flat])[rows.reshape(-1)]


def cubic(x: Array, k: int) -> Array:
    """Natural cubic splines, with knots at evenly spaced quantiles of the unique values."""
    knots = np.quantile(np.unique(x), np.linspace(0, 1, k))
    return CubicSpline(knots, np.eye(k), bc_type="natural")(x[:, 0])


def b_splines(x: Array, k: int) -> Array:
    """Cubic B-splines on even knots, over a range that is 0.1% wider on each side."""
    margin = 0.001 * np.ptp(x)
    step = (np.ptp(x) + 2 * margin) / (k - 3)
    knots = x.min() - margin + step * np.arange(-3, k + 1)
    return BSpline.design_matrix(x[:, 0], knots, 3).toarray()


def row_kronecker(first: Array, second: Array) -> Array:
    """Every product of a column of `first` with a column of `second`."""
    return (first[:, :, None] * second[:, None, :]).reshape(len(first), -1)


def penalised_modes(x: Array, k: int, order: int) -> tuple[Array, Array]:
    """A P-spline as free polynomials (the constant first) and k - order penalised modes.

    With independent standard normal coefficients, the modes give the smooth whose differences
    of that order are independent. They are orthogonal to the polynomials, smoothest first.
    """
    points, rows = np.unique(x, return_inverse=True)
    # With a coefficient for each value, the smooth needs no spline between them.
    basis = np.eye(k) if k == len(points) else b_splines(points[:, None], k)
    free, _ = np.linalg.qr(np.vander((points - points.mean()) / points.std(), order, True))
    modes = basis @ np.linalg.pinv(np.diff(np.eye(k), order, axis=0))
    shapes, sizes, _ = np.linalg.svd(modes - free @ (free.T @ modes), full_matrices=False)
    return (free * np.sqrt(len(points)))[rows], (shapes * sizes)[rows]


# By the name that `bs` gives: the basis, and its smallest k in one dimension.
BASES = {
    "tp": (thin_plate, 3),
    "ts": (thin_plate, 3),
    "cr": (cubic, 3),
    "cs": (cubic, 3),
    "ps": (b_splines, 4),
}
