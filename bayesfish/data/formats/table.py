"""Tables of any layout: CSV, TSV, xlsx and pandas frames."""

import dataclasses

import pandas as pd

from bayesfish._checks import gather
from bayesfish.data.cells import is_missing, is_number
from bayesfish.data.parts import Parts
from bayesfish.data.source import Source
from bayesfish.data.tables.by_fleet import read_fleets
from bayesfish.data.tables.by_year import read_by_year
from bayesfish.data.tables.grid import (
    OLD_WORKBOOK,
    WORKBOOK,
    YEAR_KEYS,
    Grid,
    from_file,
    from_frame,
    from_text,
)
from bayesfish.data.tables.long import SLOT_KEYS, name_column, read_long
from bayesfish.data.tables.matrix import is_matrix, odd_age, read_matrix, unlabelled
from bayesfish.data.tables.table import AGE_KEYS, Table, find_table, year_of
from bayesfish.errors import InputError

DESCRIPTION = "a table with a header that names the year (CSV, TSV or xlsx)"
FALLBACK = True


def recognises(source: Source) -> bool:
    if source.path is None:
        return True
    suffix = source.path.suffix.lower()
    if source.found and suffix not in (".csv", ".tsv", ".xlsx", ".xlsm", ".xls"):
        # In a folder, other files may be anything, so only a table that shows itself counts.
        try:
            return bool(source.text) and find_table(from_text(source), source) is not None
        except InputError:
            return suffix in (".txt", ".dat") and not source.stem.lower().startswith("readme")
    return source.content.startswith((WORKBOOK, OLD_WORKBOOK)) or bool(source.text.strip())


def read(source: Source) -> list[Parts]:
    if isinstance(source.origin, pd.DataFrame):
        return _read_grids(source, [from_frame(source.origin, source.label, "")])
    grids = from_file(source)
    hidden = [grid for grid in grids if grid.hidden]
    grids = [grid for grid in grids if not grid.hidden]
    if len(grids) == 1 and grids[0].name.lower().rstrip("0123456789 ") in ("sheet", "data"):
        grids = [dataclasses.replace(grids[0], name=source.stem)]
    notes = [f"{grid.label} is hidden, so it is not used. Unhide it to use it." for grid in hidden]
    try:
        parts = _read_grids(source, grids)
    except InputError as error:
        raise InputError(*error.problems, *notes) from None
    parts[0].warnings += notes
    return parts


def read_frames(source: Source, frames: list[tuple[str, pd.DataFrame]]) -> list[Parts]:
    """Named frames from one file, read as the sheets of a workbook are."""
    grids = [from_frame(frame, f"{source.label}, '{name}'", name) for name, frame in frames]
    return _read_grids(source, grids)


def _read_grids(source: Source, grids: list[Grid]) -> list[Parts]:
    if len(grids) > 1:
        # A sheet is like a file in a folder: it is there, but nobody has said what it holds.
        source = dataclasses.replace(source, found=True)
    tables = gather(lambda grid: find_table(grid, source), grids)
    for grid, table in zip(grids, tables, strict=True):
        numeric = [row for row in grid.rows if sum(map(is_number, row.cells)) > 1]
        if table is None and len(numeric) > 1:
            raise _no_header(grid)
    if not any(tables):
        raise _no_header(grids[0] if grids else Grid(source.label, "", []))
    parts = gather(_read_table, [table for table in tables if table])
    skipped = [grid for grid, table in zip(grids, tables, strict=True) if table is None]
    parts[0].notes += [f"{grid.label} holds no table, and is not used." for grid in skipped]
    return parts


def _read_table(table: Table) -> Parts:
    year, age = table.find(YEAR_KEYS), table.find(AGE_KEYS)
    if year is None and age is None and all(year_of(row.cells[0]) for row in table.rows[:2]):
        year = 0
    dims = {dim: column for dim, column in (("year", year), ("age", age)) if column is not None}
    if is_matrix(table):
        read_matrix(table)
    elif (name := name_column(table)) is not None and is_matrix(table.without(name)):
        read_fleets(table, name, lambda own: read_matrix(own.without(name)))
    elif age is None and (odd := odd_age(table)):
        raise InputError(
            f"{table.label}: this looks like a matrix by age, but '{odd:.40}' in its header is not "
            "an age. Correct it; or, if the columns are fleets or indices, give them names."
        )
    elif year is None and age is None:
        raise InputError(f"{table.label}: no column is the year. Name that column 'year'.")
    elif age is not None or name_column(table) is not None or table.find(SLOT_KEYS) is not None:
        read_long(table, dims)
    else:
        read_by_year(table, dims["year"])
    table.numbers.finish()
    return table.parts


def _no_header(grid: Grid) -> InputError:
    rows = [[cell for cell in row.cells if cell] for row in grid.rows]
    bare = bool(rows) and all(is_number(c) or is_missing(c) for row in rows for c in row)
    if bare and len(rows[0]) > 1 and not year_of(rows[0][0]):
        return unlabelled(grid.label, len(rows), len(rows[0]))
    return InputError(
        f"{grid.label}: no header with a column 'year' was found, and this is not an R, Lowestoft, "
        "ASAP or ASPIC file. Start the table with a row of names, such as: year, catch, cpue."
    )
