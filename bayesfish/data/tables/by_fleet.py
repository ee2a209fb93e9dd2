"""Tables by age with a column that names the fleet, or the survey."""

import dataclasses
from collections.abc import Callable

import numpy as np
import xarray as xr

from bayesfish.data.fleets import MEANS
from bayesfish.data.parts import Parts, Quantity
from bayesfish.data.quantities import key
from bayesfish.data.tables.by_year import TOTAL_KEYS
from bayesfish.data.tables.table import Table
from bayesfish.errors import InputError

_PARTS = ("catch", "landings", "discards")
BY_FLEET = (*_PARTS, *(f"{part}_numbers" for part in _PARTS), *MEANS)


def read_fleets(table: Table, column: int, read: Callable[[Table], None]) -> None:
    """Read the rows of each fleet as a table of their own. A fleet named "total" is their sum."""
    parts, groups = table.parts, table.groups(column)
    total = None
    for name, rows in groups.items():
        own = Parts(parts.label, facts=parts.facts, notes=parts.notes, warnings=parts.warnings)
        source = dataclasses.replace(table.source, called=table.source.called or name)
        read(dataclasses.replace(table, source=source, rows=rows, parts=own))
        parts.indices += own.indices
        parts.errors |= own.errors
        is_total = key(name) in TOTAL_KEYS
        for what, quantity in own.quantities.items():
            if what not in BY_FLEET or len(groups) == 1:
                _share(parts, what, quantity)
            elif is_total and what.endswith("numbers"):
                total = quantity if what == "catch_numbers" else total
            elif is_total:
                parts.quantities[what] = quantity
            elif quantity.values.count():
                parts.fleets.setdefault(name, {})[what] = quantity
    if total is not None:
        _add_sum(parts, total)
    for what in MEANS:
        # In years with only a total, the fleets have no weights of their own.
        for held in parts.fleets.values() if what in parts.quantities else ():
            if what in held:
                held[what].values = held[what].values.combine_first(parts.quantities[what].values)


def _add_sum(parts: Parts, total: Quantity) -> None:
    """The total counts only in the years that no fleet has."""
    own = [q for held in parts.fleets.values() for n, q in held.items() if n.endswith("numbers")]
    years = [y for q in own for y in q.values.dropna("year", how="all")["year"].values]
    total.values = total.values.where(~total.values["year"].isin(years))
    if total.values.count():
        parts.sums["total"] = (total, None)


def _share(parts: Parts, name: str, quantity: Quantity) -> None:
    """The biology is the stock's, though the rows of each fleet may repeat it."""
    if (earlier := parts.quantities.setdefault(name, quantity)) is quantity:
        return
    first, second = xr.align(earlier.values, quantity.values)
    if (np.abs(first - second) > 1e-6 * first).any():
        raise InputError(
            f"{parts.label}: {name} differs between fleets, but it belongs to the whole stock. "
            "Give it for one fleet, or the same for all."
        )
    earlier.values = earlier.values.combine_first(quantity.values)
