"""Integrate some parameters out by Laplace's approximation, and maximise over the others."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import solve_triangular

from bayesfish._types import Array
from bayesfish.assess.inference.newton import Density, Restricted, at_points, climb, polish

holding = Restricted


@dataclass(frozen=True)
class InnerMode:
    """The top over the inner parameters, their covariance there, and d inner / d outer."""

    theta: Array
    value: float
    covariance: Array
    sensitivity: Array


class Marginal:
    """log p(outer) = log p(outer, inner mode) - log det(H / 2 pi) / 2, with its gradient.

    H is the curvature over the inner parameters. The gradient of its log determinant is a sum of
    second differences of the gradient along the columns of a root of H's inverse, so it costs no
    more than H itself, however many outer parameters there are.
    """

    def __init__(self, function: Density, theta: Array, inner: NDArray[np.bool_]) -> None:
        self.function, self.inner, self.first = function, inner, theta
        self.best: InnerMode | None = None

    def __call__(self, outer: Array) -> tuple[float, Array]:
        inner, failed = self.inner, (-np.inf, np.zeros(outer.size))
        theta = self.inner_mode(outer)
        if theta is None:
            return failed
        value, gradient = self.function(theta)
        axes = 1e-5 * np.eye(theta.size)[inner]
        rows = np.subtract(*np.split(at_points(self.function, theta + np.r_[-axes, axes])[1], 2))
        rows /= 2e-5
        try:
            root = np.linalg.cholesky((rows[:, inner] + rows[:, inner].T) / 2)
            spread = solve_triangular(root, np.eye(len(root)), lower=True)
        except ValueError:
            return failed
        steps = np.zeros_like(rows)
        steps[:, inner] = 0.01 * spread
        beside = at_points(self.function, theta + np.r_[steps, -steps])[1]
        total = gradient + (beside - gradient).sum(axis=0) / (2 * 0.01**2)
        covariance = spread.T @ spread
        sensitivity = -covariance @ rows[:, ~inner]
        value += 0.5 * len(root) * np.log(2 * np.pi) - np.log(np.diag(root)).sum()
        if self.best is None or value > self.best.value:
            self.best = InnerMode(theta, value, covariance, sensitivity)
        return value, total[~inner] + sensitivity.T @ total[inner]

    def joint_covariance(self, outer: Array, follows: NDArray[np.bool_] | None = None) -> Array:
        """Of all of theta at the best point, given that of the outer parameters.

        The inner mode moves with the outer parameters that `follows` marks; by default, all.
        """
        assert self.best is not None
        moves = np.zeros((self.inner.size, len(outer)))
        moves[~self.inner] = np.eye(len(outer))
        moves[self.inner] = self.best.sensitivity * (1 if follows is None else follows)
        covariance = moves @ outer @ moves.T
        covariance[np.ix_(self.inner, self.inner)] += self.best.covariance
        return covariance

    def inner_mode(self, outer: Array) -> Array | None:
        """Theta with the inner parameters at their top, or None where there is none."""
        inner, best = self.inner, self.best
        theta = (self.first if best is None else best.theta).copy()
        theta[~inner] = outer
        restricted, arrived = Restricted(self.function, theta, inner), False
        value = restricted(theta[inner])[0]
        if not np.isfinite(value):
            return None
        if best is not None:
            expected = theta[inner] + best.sensitivity @ (outer - best.theta[~inner])
            if restricted(expected)[0] > value:
                theta[inner] = expected
            theta[inner], _, _, arrived = polish(
                restricted, theta[inner], best.covariance, 60, 1e-11
            )
        if not arrived:
            theta[inner], _, _, arrived = climb(
                restricted, theta[inner], 200 if best is None else 30
            )
        return theta if arrived else None
