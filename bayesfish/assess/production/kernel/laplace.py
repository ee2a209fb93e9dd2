"""Integrate some parameters out by Laplace's approximation, and maximise over the others."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.linalg.lapack import dpotrf, dtrtri

from bayesfish._types import Array
from bayesfish.assess.production.kernel.newton import Density, Restricted, at_points, climb, polish


@dataclass(frozen=True)
class InnerMode:
    """The top over the inner parameters, their covariance there, and d inner / d outer."""

    theta: Array
    value: float
    covariance: Array
    sensitivity: Array


class Sparsity:
    """Which inner parameters can share a term of the density, as a symmetric matrix.

    Those that are too far apart to share a row of it are moved together. `groups` has a row of
    zeros and ones for each such set.
    """

    def __init__(self, pattern: NDArray[np.bool_]) -> None:
        clash, colour = pattern @ pattern, np.zeros(len(pattern), dtype=int)
        for i in range(len(pattern)):
            colour[i] = min(set(range(i + 1)) - set(colour[:i][clash[i, :i]].tolist()))
        self.pattern, self.colour = pattern, colour
        self.groups = np.eye(colour.max() + 1)[colour].T


class Marginal:
    """log p(outer) = log p(outer, inner mode) - log det(H / 2 pi) / 2, with its gradient.

    H is the curvature over the inner parameters. The gradient of its log determinant is a sum of
    second differences of the gradient along the columns of a root of H's inverse, so it costs no
    more than H itself, however many outer parameters there are. With a `sparsity`, the cost does
    not grow with the count of inner ones either.
    """

    def __init__(
        self,
        function: Density,
        theta: Array,
        inner: NDArray[np.bool_],
        sparsity: Sparsity | None = None,
    ) -> None:
        self.function, self.inner, self.first, self.sparsity = function, inner, theta, sparsity
        self.best: InnerMode | None = None

    def __call__(self, outer: Array) -> tuple[float, Array]:
        inner, failed = self.inner, (-np.inf, np.zeros(outer.size))
        theta = self.inner_mode(outer)
        if theta is None:
            return failed
        value, gradient = self.function(theta)
        if (root := self._root(theta)) is None:
            return failed
        spread, cross = root
        covariance = spread.T @ spread
        sensitivity = -covariance @ cross
        if self.sparsity is None:
            steps, signs = spread, np.ones(len(spread))
        else:
            # Only the covariance within the pattern counts. Each group's share of it is a mixed
            # difference, along the group and along its columns.
            groups, sd = self.sparsity.groups, np.sqrt(np.diag(covariance))
            along, across = groups * sd, (groups / sd) @ (covariance * self.sparsity.pattern)
            steps, signs = (
                np.vstack([along + across, along - across]) / 2,
                np.repeat([1, -1], len(groups)),
            )
        above, below = self._beside(theta, 0.01 * steps)
        total = gradient + signs @ (above + below - 2 * gradient) / (2 * 0.01**2)
        value += 0.5 * len(spread) * np.log(2 * np.pi) + np.log(np.diag(spread)).sum()
        if not np.isfinite(value + total.sum()):
            return failed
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
        covariance = None if best is None else best.covariance
        if best is not None:
            expected = theta[inner] + best.sensitivity @ (outer - best.theta[~inner])
            if restricted(expected)[0] > value:
                theta[inner] = expected
        for _ in range(3 if self.sparsity else 1):
            if self.sparsity and (root := self._root(theta, cross=False)):
                covariance = root[0].T @ root[0]
            if covariance is not None:
                theta[inner], _, _, arrived = polish(
                    restricted, theta[inner], covariance, 6 if self.sparsity else 60, 1e-11
                )
            if arrived:
                break
        if not arrived:
            theta[inner], _, _, arrived = climb(
                restricted, theta[inner], 200 if best is None else 30
            )
        return theta if arrived else None

    def _root(self, theta: Array, cross: bool = True) -> tuple[Array, Array] | None:
        """The inverse of H's lower root, if it has one, and the curvature by (inner, outer)."""
        inner, sparsity = self.inner, self.sparsity
        axes = np.eye(inner.sum()) if sparsity is None else sparsity.groups
        above, below = self._beside(theta, 1e-5 * axes)
        rows = (below - above) / 2e-5
        matrix, mixed = rows[:, inner], rows[:, ~inner]
        if sparsity is not None:
            matrix = matrix[sparsity.colour] * sparsity.pattern
            if cross:
                above, below = self._beside(theta, 1e-5 * np.eye((~inner).sum()), ~inner)
                mixed = (below - above)[:, inner].T / 2e-5
        if not matrix.size:
            return matrix, mixed
        root, fault = dpotrf((matrix + matrix.T) / 2, lower=True)
        return (
            None if fault or not np.isfinite(rows).all() else (dtrtri(root, lower=True)[0], mixed)
        )

    def _beside(
        self, theta: Array, steps: Array, moving: NDArray[np.bool_] | None = None
    ) -> tuple[Array, Array]:
        """The gradients a step up and a step down, for steps in the inner or other parameters."""
        points = np.tile(theta, (2 * len(steps), 1))
        points[:, self.inner if moving is None else moving] += np.vstack([steps, -steps])
        slopes = at_points(self.function, points)[1]
        return slopes[: len(steps)], slopes[len(steps) :]
