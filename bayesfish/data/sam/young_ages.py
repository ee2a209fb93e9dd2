"""The ages that surveys see before the catch does. SAM models them, and other models do not.

They are set aside in a stock's settings, and the model `sam` takes them up again.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from bayesfish.data.fleets import MEANS
from bayesfish.data.index import ARRAYS, Index
from bayesfish.data.labels import from_nearest_year, on_grid
from bayesfish.data.parts import Quantity
from bayesfish.data.sam.attributes import plain
from bayesfish.data.stock import Stock
from bayesfish.data.validate import COMPLETE

KEY = "sam_young_ages"
_NEEDED = ("stock_weight", "natural_mortality", "maturity")
_LEFT_OUT = ("is left out, as the catch does not have it.", "so its biology is not used.")


def set_aside(
    data: xr.Dataset, given: Mapping[str, Quantity], indices: Sequence[Index]
) -> dict[str, Any]:
    """Settings with the indices and biology of those ages, where there is biology for them."""
    firsts = [int(index.values["age"][0]) for index in indices if index.has_ages]
    if "age" not in data.dims or min(firsts, default=np.inf) >= data["age"].values[0]:
        return {}
    ages = np.arange(min(firsts), data["age"].values[0])
    tables = {name: given[name].values for name in COMPLETE if name in given}
    every = np.concatenate([t["year"].values for t in (data, *tables.values()) if "year" in t.dims])
    grid = {"year": np.arange(every.min(), every.max() + 1), "age": ages}
    biology = {name: from_nearest_year(on_grid(t, grid, name)) for name, t in tables.items()}
    biology = {name: values for name, values in biology.items() if not np.isnan(values).any()}
    if not set(_NEEDED) <= set(biology):
        return {}
    surveys = {
        index.name: {
            name: _stored(array.sel(age=slice(None, ages[-1])))
            for name in ARRAYS
            if (array := getattr(index, name)) is not None
        }
        for index in indices
        if index.has_ages and index.values["age"][0] <= ages[-1]
    }
    kept = {name: _stored(xr.DataArray(values, grid)) for name, values in biology.items()}
    return {KEY: {"biology": kept, "indices": surveys}}


def with_young_ages(stock: Stock, first: int | None) -> Stock:
    """The stock from age `first`, or else from the first age of any of its indices."""
    if KEY not in stock.settings:
        return stock
    settings = dict(stock.settings)
    aside = settings.pop(KEY)
    surveys = {
        i.name: aside["indices"][i.name] for i in stock.indices if i.name in aside["indices"]
    }
    if first is None:
        first = min((own["values"]["age"][0] for own in surveys.values()), default=stock.ages[0])
    if first not in aside["biology"]["maturity"]["age"]:
        return stock
    ages = np.arange(first, stock.ages[-1] + 1)
    biology = {name: _restored(table) for name, table in aside["biology"].items()}

    def widened(held: xr.Dataset | None, names: Sequence[str]) -> Any:
        """What the files do not give for the young ages is that of the first age of the catch."""
        if held is None:
            return None
        wide = held.reindex(age=ages)
        for name in (name for name in names if name in held):
            young = held[name].isel(age=0, drop=True)
            if name in biology:
                young = biology[name].reindex(age=ages).reindex(year=held["year"], method="nearest")
            wide[name] = wide[name].where(wide["age"] >= stock.ages[0], young)
        return wide

    return stock.replace(
        data=widened(stock.data, COMPLETE),
        extra_biology=widened(stock.extra_biology, COMPLETE),
        fleets=widened(stock.fleets, MEANS),
        indices=[_widened_index(i, surveys.get(i.name, {}), first) for i in stock.indices],
        assessment=None,
        settings=settings,
        notes=(
            *(n for n in stock.notes if not (n.endswith(_LEFT_OUT) and _all_within(n, ages))),
            f"The model starts at age {first}, before the catch, as SAM's ages span all fleets.",
        ),
    )


def _all_within(note: str, ages: np.ndarray) -> bool:
    """Whether the ages that a note says are left out are among these."""
    listed = note.rpartition("age ")[2].replace("-", " ").replace(",", " ").split()
    return all(int(word) in ages for word in listed if word.isdigit())


def _widened_index(index: Index, young: Mapping[str, Any], first: int) -> Index:
    arrays = {}
    for name, table in young.items():
        if (own := getattr(index, name)) is not None:
            before = _restored(table).sel(age=slice(first, None)).reindex(year=index.years)
            arrays[name] = xr.concat([before, own], "age")
    return index.replace(**arrays)


def _stored(array: xr.DataArray) -> dict[str, Any]:
    labels = {dim: array[dim].values.tolist() for dim in ("year", "age")}
    return labels | {"values": plain(array.values)}


def _restored(table: Mapping[str, Any]) -> xr.DataArray:
    labels = {dim: table[dim] for dim in ("year", "age")}
    return xr.DataArray(np.array(table["values"], dtype=float), labels)
