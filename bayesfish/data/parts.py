"""What one file contributes to a stock."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xarray as xr

from bayesfish.data.index import Index
from bayesfish.data.labels import LIMITS
from bayesfish.data.plus_groups import with_one_plus_group
from bayesfish.data.units import f_of_harvest_rate, is_harvest_rate
from bayesfish.errors import InputError


@dataclass
class Quantity:
    """One quantity, as a file gave it.

    Attributes:
        places: Where each year stands in that file.
        plus_ages: The age that is marked as a plus group, by year. The key None is every year.
    """

    values: xr.DataArray
    unit: str | None = None
    places: dict[int, str] = field(default_factory=dict)
    plus_ages: dict[int | None, int] = field(default_factory=dict)


@dataclass
class Parts:
    """The content of one file or sheet.

    Attributes:
        label: What messages call it.
        fleets: The quantities of single fleets, by the fleet's name.
        sums: Catches at age of several fleets together, by name: the numbers, and the places of
            the fleets in their order, from 1. None is all fleets.
        index_names: Of all its indices in their order, the empty ones too.
        results: What another assessment estimated, such as `numbers` and `f`.
        errors: Standard errors, by the name of their index.
        facts: Keywords of `Stock` that the file states, such as `fbar`.
        declared: Each catch or survey as SAM sees it, with the years and ages of its header.
        unsure_totals: The indices that are taken as SSB only by convention.
        untimed: The indices that should have a timing, and lack it.
        notes: What was assumed. `warnings` are notes that the user should act on.
    """

    label: str
    quantities: dict[str, Quantity] = field(default_factory=dict)
    fleets: dict[str, dict[str, Quantity]] = field(default_factory=dict)
    sums: dict[str, tuple[Quantity, list[int] | None]] = field(default_factory=dict)
    index_names: list[str] = field(default_factory=list)
    indices: list[Index] = field(default_factory=list)
    errors: dict[str, xr.DataArray] = field(default_factory=dict)
    results: dict[str, xr.DataArray] = field(default_factory=dict)
    facts: dict[str, Any] = field(default_factory=dict)
    declared: list[dict[str, Any]] = field(default_factory=list)
    unsure_totals: list[str] = field(default_factory=list)
    untimed: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    @property
    def given(self) -> set[str]:
        """The names of its quantities, whether of the stock or of a fleet."""
        return {name for held in (self.quantities, *self.fleets.values()) for name in held}

    def add_result(self, name: str, values: xr.DataArray, unit: str | None) -> None:
        """Add the `numbers` or the `f` of another assessment."""
        if name == "f" and is_harvest_rate(unit):
            values = f_of_harvest_rate(values)
            self.notes.append(f"{self.label}: its harvest rates h are taken as F = -ln(1 - h).")
        self.results[name] = values

    def add_index(
        self,
        name: str,
        values: xr.DataArray,
        plus_ages: Mapping[int | None, int] | None = None,
        **settings: Any,
    ) -> None:
        """Add an index, or a note if it is empty."""
        self.index_names.append(name)
        if plus_ages:
            values, notes = with_one_plus_group(values, plus_ages)
            self.notes += [f"Index '{name}': {note}" for note in notes]
            settings["plus_group"] = True
        if np.isnan(values.values).all():
            self.notes.append(f"{self.label}: '{name}' has no values, and is left out.")
            return
        try:
            self.indices.append(Index(name, values, **settings))
        except InputError as error:
            raise InputError(*(f"{self.label}: {p}" for p in error.problems)) from None


def labelled(
    values: Mapping[tuple[int, ...], float], dims: tuple[str, ...], label: str
) -> xr.DataArray:
    """An array from values by their labels, with NaN where there is none."""
    keys = np.array(list(values), dtype=np.int64).reshape(len(values), len(dims))
    coords, positions = {}, []
    for dim, labels in zip(dims, keys.T, strict=True):
        coords[dim], position = np.unique(labels, return_inverse=True)
        positions.append(position)
        if len(labels) and np.ptp(labels) >= LIMITS[dim]:
            raise InputError(
                f"{label}: the {dim}s run from {labels.min()} to {labels.max()}, and the limit is "
                f"{LIMITS[dim]:,} {dim}s. Look for a mistyped {dim}."
            )
    array = np.full([len(labels) for labels in coords.values()], np.nan)
    array[tuple(positions)] = list(values.values())
    return xr.DataArray(array, coords=coords, dims=dims)
