"""Tables with a row a year: the catch of each fleet, and a column an index."""

import numpy as np
import xarray as xr

from bayesfish.data.labels import spans
from bayesfish.data.parts import Quantity
from bayesfish.data.quantities import key, quantity_named, words
from bayesfish.data.tables.grid import Row
from bayesfish.data.tables.roles import error_of, names_catch, names_index, role_by_name
from bayesfish.data.tables.table import Table
from bayesfish.data.units import unit_in
from bayesfish.errors import InputError

TOTAL_KEYS = {"total", "totalcatch", "catchtotal", "sum", "all"}
_OTHER_KEYS = {"tac", "quota", "note", "notes", "comment", "comments", "source", "remarks", "id"}


def log_scale(errors: xr.DataArray, is_cv: bool) -> xr.DataArray:
    """The standard error of the log: a lognormal's CV gives sqrt(log(1 + CV^2))."""
    return errors.copy(data=np.sqrt(np.log1p(errors.values**2))) if is_cv else errors


def read_by_year(table: Table, year: int) -> None:
    rows = table.by_label(table.rows, {"year": year})
    columns = _number_columns(table, year)

    def series(column: int, observed: bool = False) -> xr.DataArray:
        return table.array(rows, ["year"], column, table.header[column], observed)

    role = table.source.role or role_by_name(table.source, table.name)
    if role == "quantity" and len(columns) == 1:
        values = table.array(rows, ["year"], columns[0], str(table.source.called))
        table.parts.quantities[str(table.source.called)] = Quantity(values)
        return
    if role == "errors" and (table.source.role or not any(map(names_catch, table.header))):
        for column in columns:
            is_cv = (error_of(table.header[column]) or error_of(table.name) or ("", False))[1]
            table.parts.errors[table.header[column]] = log_scale(series(column), is_cv)
        return

    errors = _error_columns(table, columns)
    columns = [column for column in columns if column not in errors.values()]
    effort = [c for c in columns if "effort" in table.keys[c] and not _is_rate(table.header[c])]
    fleets = _catch_columns(table, [c for c in columns if c not in effort], role)
    indices = [column for column in columns if column not in fleets + effort]
    hinted = role or fleets or any(names_index(table.header[column]) for column in indices)
    if table.source.found and not hinted:
        cure = "Name the files one by one, as `catch`, `indices` (--indices) or `errors`."
        if table.source.path and table.name != table.source.path.stem:
            cure = "Rename the sheet to catch, cpue, se or cv, or hide it if it is not needed."
        raise InputError(
            f"{table.label}: it is unclear whether this holds catches, indices or something "
            f"else. {cure}"
        )

    def se(column: int) -> xr.DataArray | None:
        if column not in errors:
            return None
        return log_scale(series(errors[column]), "cv" in words(table.header[errors[column]]))

    if table.source.role == "indices":
        fleets = []
    if fleets:
        catch = add_catch(table, {table.header[c]: series(c) for c in fleets}, rows)
        if len(fleets) == 1 and (catch_se := se(fleets[0])) is not None:
            table.parts.quantities["catch_se"] = Quantity(catch_se)
        if len(effort) == 1 and not indices:
            spent = series(effort.pop())
            table.parts.add_index("cpue", catch / spent.where(spent > 0))
            table.parts.notes.append(f"{table.label}: the index 'cpue' is catch over effort.")
    _skip(table, effort)
    for column in indices:
        name = table.source.called if len(indices) == 1 else None
        table.parts.add_index(name or table.header[column], series(column, True), se=se(column))


def add_catch(
    table: Table, fleets: dict[str, xr.DataArray], rows: dict[tuple[int, ...], Row]
) -> xr.DataArray:
    """Add up the fleets, unless one of the columns is already their total."""
    names = list(fleets)
    stacked = xr.concat(list(fleets.values()), "fleet", join="outer")
    catch = stacked.sum("fleet", min_count=1)
    total = _total_among(names, stacked.values)
    if total is not None:
        others, catch = catch - stacked[total], stacked[total]
        table.parts.notes.append(f"{table.label}: '{names[total]}' is taken as the whole catch.")
        if (differs := abs(others - catch) > 0.01 * catch).any():
            table.parts.warnings.append(
                f"{table.label}: '{names[total]}' is not the sum of the other catch columns in "
                f"{spans(catch['year'].values[differs.values])}. If it is a fleet, rename it."
            )
    elif len(names) > 1:
        table.parts.notes.append(f"{table.label}: the catch is the sum of {', '.join(names)}.")
        for name, fleet in zip(names, stacked, strict=True):
            if (blank := fleet.isnull() & catch.notnull()).any():
                table.parts.warnings.append(
                    f"{table.label}: '{name}' is missing in {spans(catch['year'][blank].values)}, "
                    "so the catch there is that of the other fleets. Write 0 if it took nothing."
                )
    own = {name: fleet for at, (name, fleet) in enumerate(fleets.items()) if at != total}
    if len(own) > 1 and not any(key(name) in ("landings", "discards") for name in own):
        table.parts.fleets |= {name: {"catch": Quantity(fleet)} for name, fleet in own.items()}
    places = {at[0]: row.place for at, row in rows.items()}
    table.parts.quantities["catch"] = Quantity(catch, unit_in(names[total or 0]), places)
    return catch


def _total_among(names: list[str], values: np.ndarray) -> int | None:
    keys = ["".join(words(name.split("(")[0])) for name in names]
    for at, name in enumerate(keys if len(keys) > 1 else []):
        others = np.delete(values, at, axis=0)
        is_sum = len(others) > 1 and np.allclose(np.nansum(others, axis=0), values[at], rtol=0.01)
        components = all(k.startswith(("landing", "discard")) for k in keys if k != name)
        if name in TOTAL_KEYS or (name == "catch" and (is_sum or components)):
            return at
    return None


def _number_columns(table: Table, year: int) -> list[int]:
    columns = [column for column in range(len(table.header)) if column != year]
    remarks = [
        column
        for column in columns
        if table.keys[column] in _OTHER_KEYS
        or (table.is_text(column) and not names_catch(table.header[column]))
    ]
    _skip(table, remarks)
    columns = [column for column in columns if column not in remarks]
    seen = set()
    for column in columns:
        name = table.header[column].casefold()
        if not name or (name in seen and error_of(name) not in (("", True), ("", False))):
            problem = (
                f"two columns are named '{name}'" if name else f"column {column + 1} is unnamed"
            )
            raise InputError(f"{table.label}: {problem}. Give each column a name of its own.")
        seen.add(name)
    return columns


def _error_columns(table: Table, columns: list[int]) -> dict[int, int]:
    """The column of standard errors that serves each column. A bare "se" serves the one before."""
    by_key = {table.keys[column]: column for column in columns}
    found = {}
    for before, column in zip([None, *columns], columns, strict=False):
        if error := error_of(table.header[column]):
            served = by_key.get(error[0]) if error[0] else before
            if served is not None:
                found[served] = column
            else:
                table.parts.notes.append(
                    f"{table.label}: '{table.header[column]}' is not taken as a standard error, "
                    "as no column has the rest of its name."
                )
    return found


def _catch_columns(table: Table, columns: list[int], role: str | None) -> list[int]:
    named = [column for column in columns if names_catch(table.header[column])]
    totals = [column for column in columns if table.keys[column] in TOTAL_KEYS]
    rest = [c for c in columns if c not in named + totals and not _is_rate(table.header[c])]
    if role != "catch" or any(quantity_named(table.header[c]) == "catch" for c in named):
        return sorted({*named, *totals}) if named else []
    if named and rest and not table.source.role:
        raise InputError(
            f"{table.label}: it is unclear whether '{table.header[rest[0]]}' is a fleet's catch "
            "or an index. Start its name with 'catch' or 'cpue'."
        )
    return sorted({*named, *totals, *rest})


def _is_rate(label: str) -> bool:
    return names_index(label) or "/" in label or "per" in words(label)


def _skip(table: Table, columns: list[int]) -> None:
    if columns:
        names = ", ".join(f"'{table.header[column]}'" for column in columns)
        table.parts.notes.append(f"{table.label}: these columns are not used: {names}.")
