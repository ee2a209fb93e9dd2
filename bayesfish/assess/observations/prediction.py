"""The distribution of the log observations, by draw. `graph/likelihood.py` is its twin."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import gammaln, ndtr, stdtrit

from bayesfish._types import Array
from bayesfish.assess.observations.table import Whole

# Of the t in SAM's heavy tails.
SAM_DEGREES_OF_FREEDOM = 3.0


class Group(NamedTuple):
    """Rows of observations by year and age. Within a year they have this correlation, by sample.

    Those that are only predicted come last, after the `fitted` ones.
    """

    rows: Whole
    fitted: int
    correlation: Array


@dataclass(frozen=True)
class Prediction:
    """`mean` and `sd` are of each observation on its own, by (sample, observation).

    The errors are `sd` times shocks, which a Cholesky factor correlates within each of `groups`.
    A shock is standard normal, unless it `is_laplace` or has finite `degrees_of_freedom`. Then it
    is Student's t, with the probability `heavy_share`.
    """

    mean: Array
    sd: Array
    degrees_of_freedom: float = np.inf
    heavy_share: Array | float = 1.0
    is_laplace: bool = False
    groups: tuple[Group, ...] = ()

    def log_density(self, observed: Array) -> Array:
        """Of each observation given the younger ages of its year, so the sum is the whole."""
        z, scale = (observed - self.mean) / self.sd, self.sd * np.ones(self.mean.shape)
        for rows, _, correlation in self.groups:
            root = np.linalg.cholesky(correlation)
            z[:, rows] = z[:, rows] @ np.linalg.inv(root).swapaxes(1, 2)
            scale[:, rows] *= root.diagonal(axis1=1, axis2=2)[:, None]
        return self._of_shocks(z) - np.log(scale)

    def log_density_alone(self, observed: Array) -> Array:
        """Of each observation given all the others. With heavy tails that is an approximation."""
        z, scale = (observed - self.mean) / self.sd, self.sd * np.ones(self.mean.shape)
        for every, fitted, correlation in self.groups:
            rows, precision = every[:, :fitted], np.linalg.inv(correlation[:, :fitted, :fitted])
            own = precision.diagonal(axis1=1, axis2=2)[:, None] ** -0.5
            z[:, rows] = z[:, rows] @ precision * own
            scale[:, rows] *= own
        return self._of_shocks(z) - np.log(scale)

    def _of_shocks(self, z: Array) -> Array:
        normal, nu = -0.5 * (z**2 + np.log(2 * np.pi)), self.degrees_of_freedom
        if self.is_laplace or np.isinf(nu):
            return -np.sqrt(2) * np.abs(z) - np.log(2) / 2 if self.is_laplace else normal
        constant = gammaln((nu + 1) / 2) - gammaln(nu / 2) - 0.5 * np.log(nu * np.pi)
        heavy, share = constant - 0.5 * (nu + 1) * np.log1p(z**2 / nu), np.asarray(self.heavy_share)
        with np.errstate(divide="ignore"):
            return np.logaddexp(np.log1p(-share) + normal, np.log(share) + heavy)

    def draw(self, rng: np.random.Generator) -> Array:
        form = self.degrees_of_freedom, self.heavy_share, self.is_laplace
        noise = draw_shocks(rng, self.mean.shape, *form)
        for rows, _, correlation in self.groups:
            root = np.linalg.cholesky(correlation)[np.arange(len(noise)) % len(correlation)]
            noise[:, rows] = noise[:, rows] @ root.swapaxes(1, 2)
        return self.mean + self.sd * noise


def draw_shocks(
    rng: np.random.Generator,
    shape: tuple[int, ...],
    degrees_of_freedom: Array | float,
    heavy_share: Array | float,
    is_laplace: bool,
) -> Array:
    """As in `Prediction`."""
    if is_laplace:
        return rng.laplace(0, 0.5**0.5, shape)
    if np.isinf(degrees_of_freedom).all():
        return rng.standard_normal(shape)
    heavy = rng.standard_t(degrees_of_freedom, shape)
    if np.all(np.equal(heavy_share, 1)):
        return heavy
    return np.where(rng.uniform(size=shape) < heavy_share, heavy, rng.standard_normal(shape))


def shocks_from_normal(
    z: Array, degrees_of_freedom: Array, heavy_share: Array, pick: Array
) -> Array:
    """As `draw_shocks`, with the quantiles of these standard normal values. `pick` is uniform.

    Laplace's errors are marked by no degrees of freedom at all.
    """
    tail = ndtr(-np.abs(z))
    laplace = -np.log(2 * tail) / np.sqrt(2)
    heavy = np.where(degrees_of_freedom > 0, -stdtrit(degrees_of_freedom.clip(1e-3), tail), laplace)
    return np.where(pick < heavy_share, np.sign(z) * heavy, z)


def groups_of(rows: pd.DataFrame, matrices: Mapping[str, tuple[Array, Array]]) -> tuple[Group, ...]:
    """From `Problem.observations`, and each correlated source's ages and matrices.

    Those are by sample, or by sample and then by each year in which the source has rows.
    """
    groups, unfitted = [], rows["weight"].to_numpy() == 0
    source, year, age = (rows[name].to_numpy() for name in ("source", "year", "age"))
    for name, (ages, matrix) in matrices.items():
        by_pattern: dict[tuple[int, ...], list[Whole]] = {}
        for k, one in enumerate(np.unique(year[source == name])):
            own = np.flatnonzero((source == name) & (year == one))
            own = own[np.lexsort([age[own], unfitted[own]])]
            pattern = k * (matrix.ndim > 3), (~unfitted[own]).sum(), *ages.searchsorted(age[own])
            by_pattern.setdefault(pattern, []).append(own)
        for (k, fitted, *at), places in by_pattern.items():
            whole = matrix[:, k] if matrix.ndim > 3 else matrix
            groups.append(Group(np.array(places), fitted, whole[:, at][:, :, at]))
    return tuple(groups)
