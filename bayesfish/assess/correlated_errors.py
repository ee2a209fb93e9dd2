"""The distribution of observations whose errors are correlated between ages."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bayesfish._types import Array
from bayesfish.assess.problem import Prediction


@dataclass(frozen=True)
class Group:
    """Rows of observations by year and age. Within a year they have this correlation, by sample.

    Those that are only predicted come last, after the `fitted` ones.
    """

    rows: NDArray[np.int64]
    fitted: int
    correlation: Array


@dataclass(frozen=True)
class CorrelatedPrediction(Prediction):
    """`mean` and `sd` are of each observation on its own."""

    groups: tuple[Group, ...] = ()

    def log_density(self, observed: Array) -> Array:
        """Of each observation given the younger ages of its year, so the sum is the whole."""
        z, density = (observed - self.mean) / self.sd, super().log_density(observed)
        for group in self.groups:
            root = np.linalg.cholesky(group.correlation)
            shocks = z[:, group.rows] @ np.linalg.inv(root).swapaxes(1, 2)
            scale = root.diagonal(axis1=1, axis2=2)[:, None]
            density[:, group.rows] += (z[:, group.rows] ** 2 - shocks**2) / 2 - np.log(scale)
        return density

    def log_density_alone(self, observed: Array) -> Array:
        z, density = (observed - self.mean) / self.sd, super().log_density(observed)
        for group in self.groups:
            rows = group.rows[:, : group.fitted]
            precision = np.linalg.inv(group.correlation[:, : group.fitted, : group.fitted])
            own = precision.diagonal(axis1=1, axis2=2)[:, None]
            density[:, rows] += (
                z[:, rows] ** 2 - (z[:, rows] @ precision) ** 2 / own + np.log(own)
            ) / 2
        return density

    def draw(self, rng: np.random.Generator) -> Array:
        noise = rng.standard_normal(self.mean.shape)
        for group in self.groups:
            root = np.linalg.cholesky(group.correlation)
            noise[:, group.rows] = noise[:, group.rows] @ root[
                np.arange(len(noise)) % len(root)
            ].swapaxes(1, 2)
        return self.mean + self.sd * noise


def groups_of(rows: pd.DataFrame, matrices: Mapping[str, tuple[Array, Array]]) -> tuple[Group, ...]:
    """From `Problem.observations` and `Problem.error_correlations`."""
    groups, rows = [], rows.assign(place=np.arange(len(rows)), unfitted=rows["weight"] == 0)
    for source, (ages, matrix) in matrices.items():
        by_pattern: dict[tuple[int, ...], list[Array]] = {}
        for _, own in rows[rows["source"] == source].groupby("year"):
            own = own.sort_values(["unfitted", "age"])
            pattern = (~own["unfitted"]).sum(), *ages.searchsorted(own["age"])
            by_pattern.setdefault(pattern, []).append(own["place"].to_numpy())
        for (fitted, *at), places in by_pattern.items():
            groups.append(Group(np.array(places), fitted, matrix[:, at][:, :, at]))
    return tuple(groups)
