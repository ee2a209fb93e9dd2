"""Covariates by year, from a table."""

import math
from pathlib import Path

from bayesfish.data.source import Source
from bayesfish.data.tables.grid import YEAR_KEYS, from_file
from bayesfish.data.tables.table import find_table
from bayesfish.errors import InputError

# A covariate may well be -1 or -9, so only these codes mean missing.
_MISSING_CODES = (-999, -9999, -99999)


def read_covariates(
    path: Path, decimal: str | None = None, encoding: str | None = None
) -> dict[str, dict[int, float]]:
    """Each column of a table with a row a year, by its name and then by year."""
    source = Source(path, decimal=decimal, encoding=encoding)
    tables = (find_table(grid, source) for grid in from_file(source) if not grid.hidden)
    table = next((found for found in tables if found and found.find(YEAR_KEYS) is not None), None)
    if table is None or (year := table.find(YEAR_KEYS)) is None:
        raise InputError(f"{source.label}: give a column 'year', and a column for each covariate.")
    rows = table.by_label(table.rows, {"year": year})
    covariates = {}
    for column, name in enumerate(table.header):
        if column != year and not table.is_text(column):
            read = table.numbers.signed
            values = {at[0]: read(row.cells[column], row.place, name) for at, row in rows.items()}
            covariates[name] = {
                at: value
                for at, value in values.items()
                if not math.isnan(value) and value not in _MISSING_CODES
            }
    table.numbers.finish()
    return covariates
