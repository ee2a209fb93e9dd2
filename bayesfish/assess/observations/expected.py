"""What each observation of a model with ages adds up, before q.

A function with a `library` takes NumPy or PyTensor, and arrays with any leading dimensions.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from bayesfish._types import Array
from bayesfish.assess.observations.sources import Population, Source
from bayesfish.assess.observations.table import Observations, Whole


class History(NamedTuple):
    """By the model's years and by age. F is by fleet too, between those two."""

    numbers: Any
    f_by_fleet: Any
    m: Any

    @property
    def f(self) -> Any:
        return self.f_by_fleet.sum(axis=-2)

    def catch(self, library: Any) -> Any:
        """Baranov's, by year, fleet and age."""
        z = self.f + self.m
        return self.numbers[..., None, :] * self.f_by_fleet * (-library.expm1(-z) / z)[..., None, :]

    def spawners(self, population: Population, library: Any) -> Any:
        """The numbers that are alive at the time of spawning."""
        fished = (self.f_by_fleet * population.by_fleet["f_before_spawning"]).sum(axis=-2)
        return self.numbers * library.exp(
            -fished - self.m * population.biology["m_before_spawning"]
        )

    def counted(self, counts: str, time: float, population: Population, library: Any) -> Any:
        """What a `Source` counts, by year, fleet and age."""
        if counts in ("catch", "f"):
            return self.catch(library) if counts == "catch" else self.f_by_fleet
        if counts == "spawners":
            return self.spawners(population, library)[..., None, :]
        alive = self.numbers * library.exp(
            -(0.5 if counts == "fishable" else time) * (self.f + self.m)
        )
        if counts == "fishable":
            return self.f_by_fleet * (alive / self.f.sum(axis=-1, keepdims=True))[..., None, :]
        return alive[..., None, :]


@dataclass(frozen=True, kw_only=True)
class Sums:
    """The parts of each observation, in the order of its rows.

    Attributes:
        kinds: Each distinct `counts` and `time`. `kind` has each part's place among them.
        row: The observation that each part belongs to.
        cell: The places of each part's year, fleet and age, as three rows.
        scale: What each is multiplied by.
    """

    SPARSE_INPUTS = ("scale",)

    kinds: tuple[tuple[str, float], ...]
    kind: Whole
    row: Whole
    cell: Whole
    scale: Any

    def parts(self, history: History, population: Population, library: Any) -> Any:
        values = [
            history.counted(*kind, population, library)[(..., *self.cell[:, self.kind == k])]
            for k, kind in enumerate(self.kinds)
        ]
        order = np.argsort(np.argsort(self.kind, kind="stable"))
        return library.concatenate(values, axis=-1)[..., order] * self.scale

    def log_expected(self, history: History, population: Population) -> Array:
        """In NumPy."""
        firsts = np.flatnonzero(np.diff(self.row, prepend=-1))
        return np.log(np.add.reduceat(self.parts(history, population, np), firsts, axis=-1))


def tabulate(
    sources: Sequence[Source], population: Population, cells: Sequence[Any] | None = None
) -> tuple[Observations, Sums]:
    """Of the sources' values; or of these `cells` of each, which all count as fitted."""
    kinds = list(dict.fromkeys((s.counts, s.time * (s.counts == "survivors")) for s in sources))
    columns: list[tuple[Any, ...]] = []
    parts, first = [], 0
    for source, own in zip(sources, cells or [one.seen for one in sources], strict=True):
        year, column = np.nonzero(own)
        weight = source.weight[own] if cells is None else np.ones(len(year))
        known = np.nan_to_num(source.observed[own]), weight, source.known[own]
        columns.append(
            (np.full(len(year), source.name), population.years[year], source.ages[column], *known)
        )
        row, fleet, at = np.nonzero(scale := source.scale[own])
        which = kinds.index((source.counts, source.time * (source.counts == "survivors")))
        parts.append((0 * row + which, first + row, year[row], fleet, at, scale[row, fleet, at]))
        first += len(year)
    name, year, age, observed, weight, variance = map(np.concatenate, zip(*columns, strict=True))
    kind, row, *cell, scale = map(np.concatenate, zip(*parts, strict=True))
    table = Observations(
        indices=population.indices,
        source=name,
        year=year,
        age=age,
        observed=observed,
        weight=weight,
        known_variance=variance,
        fitted=weight > 0,
    )
    return table, Sums(kinds=tuple(kinds), kind=kind, row=row, cell=np.array(cell), scale=scale)
