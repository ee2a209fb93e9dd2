"""Long tables: a row for each year and age, or for each survey and year, and FLR's export."""

from typing import Any

import numpy as np
import xarray as xr

from bayesfish.data.parts import Parts, Quantity
from bayesfish.data.quantities import (
    QUANTITIES,
    TOTALS,
    UNUSED,
    quantity_named,
    quantity_within,
    result_within,
)
from bayesfish.data.tables.by_fleet import BY_FLEET, read_fleets
from bayesfish.data.tables.by_year import add_catch, log_scale
from bayesfish.data.tables.grid import Row
from bayesfish.data.tables.roles import names_catch, names_index, role_by_name
from bayesfish.data.tables.table import Table, is_plus, older_than_plus_group
from bayesfish.data.units import plain_unit, unit_in
from bayesfish.errors import InputError, suggest

NAME_KEYS = ("survey", "fleet", "cname", "series", "name", "indexname", "gear")
SLOT_KEYS = ("slot", "quantity", "qname", "variable")
VALUE_KEYS = ("data", "value", "values", "obs", "observed", "number", "numbers")
_INDEX_KEYS = ("index", "cpue", "abundance")
_LEVEL_KEYS = ("unit", "season", "area", "iter")
_INDEX_DETAILS = {
    "start": ("start", "startf", "timing", "time"),
    "end": ("end", "endf"),
    "se": ("se", "logse", "selog", "sd", "indexse"),
    "cv": ("cv", "indexcv"),
    "likelihood_weight": ("likelihoodweight", "weight"),
    "kind": ("kind",),
}


def name_column(table: Table) -> int | None:
    """The column that says which survey or fleet a row belongs to."""
    named = [c for c, key in enumerate(table.keys) if key in NAME_KEYS + _INDEX_KEYS[:1]]
    has_value = table.find(VALUE_KEYS) is not None
    for column in named:
        # Surveys may go by number, but a column "survey" beside only the catch is an index.
        numbered = table.keys[column] == "fleet" or has_value or len(named) > 1
        repeats = len({row.cells[column] for row in table.rows}) <= len(table.rows) / 2
        numbered = numbered and repeats and (table.keys[column] != "index" or has_value)
        if numbered or table.is_text(column):
            return column
    return None


def read_long(table: Table, dims: dict[str, int]) -> None:
    _refuse_levels(table)
    slot, value = table.find(SLOT_KEYS), table.find(VALUE_KEYS)
    if slot is not None and value is not None:
        return _read_slots(table, dims, slot, value)
    name = name_column(table)
    free = [c for c in range(len(table.keys)) if c not in (name, *dims.values())]
    free = [column for column in free if table.keys[column] not in _LEVEL_KEYS]
    role = table.source.role
    index = next((column for column in free if table.keys[column] in _INDEX_KEYS), value)
    if "age" not in dims and role in (None, "catch"):
        catch = next((column for column in free if names_catch(table.header[column])), None)
        if catch is None and (role or role_by_name(table.source, table.name)) == "catch":
            catch, index = index, None
        if catch is not None:
            groups = {n: table.by_label(rows, dims) for n, rows in table.groups(name).items()}
            fleets = {n: table.array(rows, dims, catch, "catch") for n, rows in groups.items()}
            table.numbers.finish()
            add_catch(table, fleets, {at: r for rows in groups.values() for at, r in rows.items()})
            if index is None:
                return None
    known = {column: quantity_named(table.header[column]) for column in free}
    known = {c: q for c, q in known.items() if q and q != UNUSED and "age" in dims}
    by_name = table.source.called if role == "quantity" else quantity_within(table.name)
    if name is not None and role in (None, "catch") and not names_index(table.name):
        columns = known or ({value: by_name} if value is not None and by_name else {})
        if "age" in dims and set(columns.values()) & set(BY_FLEET) and table.keys[name] != "survey":
            unknown = [column for column in free if column not in columns]
            return read_fleets(
                table, name, lambda own: _read_quantities(own, dims, dict(columns), unknown)
            )
    is_index = role in ("indices", "errors") or names_index(table.name) or name is not None
    if role == "quantity" or (value is not None and not is_index and by_name and not known):
        column = value if value is not None else free[0] if len(free) == 1 else None
        if column is not None:
            return _read_quantities(table, dims, {column: str(by_name)}, [])
    if index is not None and (is_index or table.keys[index] in _INDEX_KEYS) and len(known) < 3:
        for group, rows in table.groups(name).items():
            _add_index(table, dims, rows, group, index)
        return None
    if role in ("indices", "errors") or (is_index and not known):
        for column in free:
            if not table.is_text(column):
                for group, rows in table.groups(name).items():
                    own = group or (table.header[column] if len(free) > 1 else "")
                    _add_index(table, dims, rows, own, column, details=False)
        return None
    if not known:
        raise InputError(
            f"{table.label}: none of the columns {', '.join(table.header)} is a known quantity. "
            "Name them as in catch_n, catch_wt, stock_wt, m and mat, or for a survey, index."
        )
    if index is not None:
        _add_index(table, dims, table.rows, "", index, details=False)
    return _read_quantities(table, dims, known, [c for c in free if c not in known and c != index])


def _read_quantities(
    table: Table, dims: dict[str, int], columns: dict[int, Any], unknown: list[int]
) -> None:
    rows = table.by_label(table.rows, dims)
    for column, name in columns.items():
        _add_quantity(table, dims, rows, name, column, unit_in(table.header[column]))
    for column in unknown:
        label = table.header[column]
        if quantity_named(label) == UNUSED:
            _add_result(table, dims, rows, label, column)
        elif not table.is_text(column):
            table.parts.warnings.append(
                f"{table.label}: the column '{label}' is not used. {suggest(label, QUANTITIES)}"
            )


def _add_result(
    table: Table, dims: dict[str, int], rows: dict[tuple[int, ...], Row], label: str, column: int
) -> None:
    """The N or F of an assessment. No other model needs them, so a fault in them stops nothing."""
    if (name := result_within(label)) and len(dims) == 2:
        known = len(table.numbers.problems)
        values = table.array(rows, dims, column, name)
        if len(table.numbers.problems) == known and "age" in values.dims:
            table.parts.add_result(name, values, unit_in(label) or _unit(table, rows))
        del table.numbers.problems[known:]


def _unit(table: Table, rows: dict[tuple[int, ...], Row]) -> str | None:
    """The one unit of these rows in a column `units`, as FLR's export has."""
    if (column := table.find(["units"])) is None:
        return None
    units = {plain_unit(row.cells[column]) for row in rows.values()}
    return units.pop() if len(units) == 1 and table.find(VALUE_KEYS) is not None else None


def _add_quantity(
    table: Table,
    dims: dict[str, int],
    rows: dict[tuple[int, ...], Row],
    name: str,
    column: int,
    unit: str | None = None,
) -> None:
    values = table.array(rows, dims, column, name)
    if name in TOTALS and "age" in values.dims:
        name = "catch_numbers_se" if name == "catch_se" else f"{name}_numbers"
        table.parts.notes.append(f"{table.label}: '{table.header[column]}' is read as {name}.")
    if name in table.parts.quantities:
        raise InputError(f"{table.label}: it gives {name} twice. Keep one of the columns.")
    places = {at[0]: row.place for at, row in rows.items()} if "year" in dims else {}
    plus_ages = _plus_ages(table, dims, rows, values)
    table.parts.quantities[name] = Quantity(values, unit or _unit(table, rows), places, plus_ages)
    if plus_ages:
        table.parts.facts["plus_group"] = True


def _plus_ages(
    table: Table, dims: dict[str, int], rows: dict[tuple[int, ...], Row], values: xr.DataArray
) -> dict[int | None, int]:
    """The age that each year marks as a plus group."""
    if "age" not in values.dims:
        return {}
    found: dict[int | None, int] = {}
    for at, row in rows.items():
        if is_plus(row.cells[dims["age"]]):
            year = at[0] if "year" in dims else None
            found[year] = at[-1]
            older = (values.sel(year=year) if year else values).sel(age=slice(at[-1] + 1, None))
            if (older > 0).any():
                table.numbers.refuse(row.place, older_than_plus_group(at[-1]))
    return found


def _add_index(
    table: Table,
    dims: dict[str, int],
    rows: list[Row],
    name: str,
    column: int,
    details: bool = True,
) -> None:
    name = name or table.source.called or table.name or "index"
    if "year" not in dims:
        raise InputError(f"{table.label}: the index '{name}' has no years. Add a column 'year'.")
    by_label = table.by_label(rows, dims)
    values = table.array(by_label, dims, column, "index")
    found = {detail: table.find(keys) for detail, keys in _INDEX_DETAILS.items() if details}
    at = {detail: c for detail, c in found.items() if c is not None and c != column}
    settings: dict[str, Any] = {}
    for detail in ("cv", "se", "likelihood_weight"):
        if detail in at and (array := table.array(by_label, dims, at[detail], detail)).count():
            settings[detail.replace("cv", "se")] = log_scale(array, detail == "cv")
    if "start" in at:
        times = [_constant(table, rows, at.get(end, at["start"]), name) for end in ("start", "end")]
        settings["timing"] = None if np.isnan(times).any() else tuple(times)
    if "kind" in at:
        settings["kind"] = rows[0].cells[at["kind"]].lower() or None
    settings["plus_ages"] = _plus_ages(table, dims, by_label, values)
    if table.source.role == "errors":
        table.parts.errors[name] = settings.get("se", values)
    elif not table.numbers.problems:
        table.parts.add_index(name, values, **settings)


def _constant(table: Table, rows: list[Row], column: int, name: str) -> float:
    """The one timing of a survey: the mean, with a note, if it differs between rows."""
    what = table.header[column]
    times = np.array([table.numbers.amount(row.cells[column], row.place, what) for row in rows])
    times = times[~np.isnan(times)]
    if len(times) and np.ptp(times) > 0:
        table.parts.warnings.append(
            f"{table.label}: '{what}' of '{name}' runs from {times.min():g} to {times.max():g}, "
            "and its mean is used. Split the index if its timing really changed."
        )
        return float(times.mean())
    return float(times[0]) if len(times) else np.nan


def _read_slots(table: Table, dims: dict[str, int], slot: int, value: int) -> None:
    """FLR's `as.data.frame` of a stock, of an index, or (with `cname`) of several indices."""
    for owner, own_rows in table.groups(table.find(NAME_KEYS)).items():
        slots = {name.lower(): rows for name, rows in table.groups(slot, own_rows).items()}
        if "index" in slots:
            _add_index(table, dims, slots["index"], owner, value)
            if "index.var" in slots and table.parts.indices and not table.numbers.problems:
                index = table.parts.indices[-1]
                rows = table.by_label(slots["index.var"], dims)
                variance = table.array(rows, dims, value, "index.var")
                se = errors_from_variance(table.parts, index.name, variance)
                table.parts.indices[-1] = index.replace(se=se)
            # The other slots of an index describe the survey's own catch.
            if not any(quantity_named(name) == "natural_mortality" for name in slots):
                continue
        for label, slot_rows in slots.items():
            if (name := quantity_named(label)) and name != UNUSED:
                _add_quantity(table, dims, table.by_label(slot_rows, dims), name, value)
            elif name:
                _add_result(table, dims, table.by_label(slot_rows, dims), label, value)
            elif not label.startswith("index"):
                table.parts.warnings.append(
                    f"{table.label}: '{label}' is not used. {suggest(label, QUANTITIES)}"
                )


def errors_from_variance(parts: Parts, name: str, variance: xr.DataArray) -> xr.DataArray | None:
    """Standard errors from FLR's `index.var`, where that can be a variance of logs."""
    if not (variance > 0).any():
        return None
    if variance.max() > 4:
        parts.warnings.append(
            f"{parts.label}: index.var of '{name}' reaches {float(variance.max()):.3g}, too much "
            "for a variance of logs, so it is not used. Give log-scale errors with `errors`."
        )
        return None
    parts.notes.append(f"{parts.label}: index.var of '{name}' is taken as the variance of its log.")
    return variance**0.5


def _refuse_levels(table: Table) -> None:
    if table.find(SLOT_KEYS) is None and table.find(["iter"]) is None:
        return  # Elsewhere these words may mean other things, and repeats show as duplicates.
    for column, key in enumerate(table.keys):
        if key in _LEVEL_KEYS and len(levels := {row.cells[column] for row in table.rows}) > 1:
            raise InputError(
                f"{table.label}: '{key}' has {len(levels)} levels, and a stock has one. "
                "Combine them, or keep the rows of one."
            )
