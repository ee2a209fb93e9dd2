"""The coordinates in which NUTS moves, and the linear map that makes the posterior round."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import solve_triangular

from bayesfish._jit import vector_kernel
from bayesfish._types import Array
from bayesfish.inference.density import Density, at_points

Factor = NDArray[np.float32]


@dataclass(frozen=True)
class Space:
    """A log density over points y, with a guess at their mean and covariance.

    NUTS sees z, where y = center + L z and L L' is the covariance. A family whose posterior is
    far from normal in theta overrides `to_theta`, and gives the density of its own y.

    Attributes:
        pilots: How many short runs refine the mean and covariance before draws are kept.
        target_accept: The first target acceptance rate to try.
    """

    log_density: Density
    center: Array
    covariance: Array
    pilots: int = 0
    target_accept: float = 0.8

    def to_theta(self, points: Array) -> Array:
        """Theta for each row of points."""
        return points

    def whitened(self, factor: Factor) -> Density:
        """The log density of z. Doing this in one kernel lets chains run side by side."""

        def log_density(z: Array) -> tuple[float, Array]:
            value, gradient = self.log_density(unwhiten(z, self.center, factor))
            return value, whiten_gradient(gradient, factor)

        return log_density

    def points(self, z: Array) -> Array:
        """y for each row of z."""
        return self.center + z @ self.factor().T.astype(float)

    def standardize(self, points: Array) -> Array:
        """z for each row of y."""
        return solve_triangular(self.factor().astype(float), (points - self.center).T, lower=True).T

    def factor(self) -> Factor:
        """L. Single precision halves the memory traffic, and any fixed L leaves NUTS exact."""
        return np.ascontiguousarray(np.linalg.cholesky(self.covariance), dtype=np.float32)

    def refined(self, z: Array) -> Self:
        """With the mean and covariance that these draws of z suggest.

        The matrix geometric mean of the draws' covariance and the inverse covariance of their
        gradients is exact for a normal posterior even from few draws, as their noise cancels.
        """
        factor = self.factor()
        density = self.whitened(factor)
        gradients = at_points(density, z)[1]
        shrink = 0.02 * np.eye(z.shape[1])
        spread = np.atleast_2d(np.cov(z.T)) + shrink
        steepness = np.atleast_2d(np.cov(gradients.T)) + shrink
        root = _power(steepness, 0.5)
        inverse_root = np.linalg.inv(root)
        half = factor @ inverse_root @ _power(root @ spread @ root, 0.25)
        return replace(self, center=self.center + factor @ z.mean(axis=0), covariance=half @ half.T)


def _power(matrix: Array, exponent: float) -> Array:
    sizes, directions = np.linalg.eigh(matrix)
    return (directions * np.maximum(sizes, 1e-12) ** exponent) @ directions.T


@vector_kernel
def unwhiten(z: Array, center: Array, factor: Factor) -> Array:
    """y = center + L z, for lower triangular L."""
    y = np.empty(z.size)
    for i in range(z.size):
        total = center[i]
        for j in range(i + 1):
            total += factor[i, j] * z[j]
        y[i] = total
    return y


@vector_kernel
def whiten_gradient(gradient: Array, factor: Factor) -> Array:
    """The gradient in z, L' g, from the gradient g in y."""
    result = np.zeros(gradient.size)
    for i in range(gradient.size):
        slope = gradient[i]
        for j in range(i + 1):
            result[j] += factor[i, j] * slope
    return result
