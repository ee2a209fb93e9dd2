"""The density of the log observations, and the catchability that scales the indices."""

from collections import ChainMap
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

from bayesfish.assess.graph.model import (
    add_dimension,
    dimensions,
    is_replaced,
    notes,
    process,
    report,
    spread,
    variable,
)
from bayesfish.assess.observation_labels import to_labels
from bayesfish.data.stock import Stock
from bayesfish.errors import InputError, suggest

ERRORS = ("normal", "student-t", "laplace")


def likelihood(
    rows: pd.DataFrame,
    mean: Any,
    sd: Any,
    errors: str = "normal",
    degrees_of_freedom: Any = 4.0,
    name: str = "log_observation",
) -> None:
    """Independent errors about `mean`, for rows with the columns of `Problem.observations`."""
    observed, weight = declare(rows, mean, sd)
    family, settings = pm.Normal, {"mu": mean, "sigma": sd}
    if errors == "student-t":
        family, settings["nu"] = pm.StudentT, report("observation_df", degrees_of_freedom)
    elif errors == "laplace":
        family, settings = pm.Laplace, {"mu": mean, "b": sd / np.sqrt(2)}
        report("observation_is_laplace", 1.0)
    if (rows["weight"] == 1).all():
        family(name, **settings, observed=observed, dims=dimensions("observation"))
    else:
        pm.Potential(name, weight * pm.logp(family.dist(**settings), observed))


def declare(rows: pd.DataFrame, mean: Any, sd: Any) -> tuple[Any, Any]:
    """Keep each observation's mean and sd for the checks. Gives the log values and weights."""
    if variable("log_fitted") is not None:
        raise InputError("This graph has its observations already. Call `observe` only once.")
    add_dimension("observation", to_labels(rows))
    report("log_fitted", mean, "observation")
    report("observation_sd", sd * np.ones(len(rows)), "observation")
    return (
        pm.Data("log_observed", rows["observed"].to_numpy(float), dims=dimensions("observation")),
        pm.Data("weight", rows["weight"].to_numpy(float), dims=dimensions("observation")),
    )


def log_catchability(stock: Stock, rows: pd.DataFrame, usual: Callable[[str], Any]) -> Any:
    """By row: zero for the catch, and for an index the `usual` one of its rows, or the user's.

    A user's function gives one expression for all the indices, or a table of them by name.
    """
    names = [index.name for index in stock.indices if (rows["source"] == index.name).any()]
    usual = cache(usual)

    def on_grid(name: str) -> Any:
        own = rows[rows["source"] == name]
        return pt.exp(usual(name) * np.ones(len(own)))[_nearest(stock, own)]

    def checked(value: Any, before: Callable[[], Any], owner: str) -> Mapping[str, Any]:
        given = for_indices(stock, names, value, owner)
        return ChainMap(given, _Lazy(names, lambda name: before()[name]))  # type: ignore[arg-type]

    q = process("catchability", lambda: _Lazy(names, on_grid), checked)
    if not is_replaced("catchability"):
        return by_source(rows, {name: usual(name) for name in names})
    return by_source(rows, {name: pt.log(at_rows(stock, rows, name, q[name])) for name in names})


def for_indices(stock: Stock, names: Sequence[str], value: Any, owner: str) -> dict[str, Any]:
    """Each by year, and by age too for an index that has ages. A table may leave some out."""
    table = value if isinstance(value, Mapping) else dict.fromkeys(names, value)
    # A refit may have dropped an index that a table still names, so only a near miss is refused.
    for name in (name for name in table if name not in names):
        hint = suggest(name, [known for known in names if known not in table])
        if hint.startswith("Did you mean") or not set(table) & set(names):
            raise InputError(f"{owner} names '{name}', which is no index that is fitted. {hint}")
        notes().remarks.append(f"{owner} names '{name}', which is no index that is fitted.")
    return {
        name: spread(table[name], _grid_shape(stock, name), f"{owner}, for '{name}',")
        for name in names
        if name in table
    }


def at_rows(stock: Stock, rows: pd.DataFrame, source: str, grid: Any) -> Any:
    """A source's values, from those by year and age. Other years have the nearest one's."""
    own = rows[rows["source"] == source]
    year = own["year"].to_numpy().clip(*stock.years[[0, -1]]) - stock.years[0]
    if grid.ndim == 1:
        return grid[year]
    return grid[year, own["age"].to_numpy().astype(int) - stock.ages[0]]


def by_source(rows: pd.DataFrame, values: Mapping[str, Any]) -> Any:
    """One vector from those of each source, with zero for the others."""
    whole = pt.zeros(len(rows))
    for source, own in values.items():
        whole = pt.set_subtensor(whole[np.flatnonzero(rows["source"] == source)], own)
    return whole


def _grid_shape(stock: Stock, name: str) -> tuple[int, ...]:
    return (len(stock.years), len(stock.ages))[: 1 + stock.index(name).has_ages]


def _nearest(stock: Stock, rows: pd.DataFrame) -> np.ndarray:
    """For each cell of an index's grid, the row at the nearest age and then the nearest year."""
    distance = np.abs(stock.years[:, None] - rows["year"].to_numpy())
    if rows["age"].notna().all():
        by_age = np.abs(stock.ages[:, None] - rows["age"].to_numpy())
        distance = distance[:, None] + 1e4 * by_age
    return distance.argmin(axis=-1)


class _Lazy(Mapping[str, Any]):
    """A table whose entries are built when they are first asked for."""

    def __init__(self, names: Sequence[str], make: Callable[[str], Any]) -> None:
        self._names, self._make = names, cache(make)

    def __getitem__(self, name: str) -> Any:
        if name not in self._names:
            raise InputError(f"The stock has no index '{name}'. {suggest(name, self._names)}")
        return self._make(name)

    def __contains__(self, name: object) -> bool:
        return name in self._names

    def __iter__(self) -> Iterator[str]:
        return iter(self._names)

    def __len__(self) -> int:
        return len(self._names)
