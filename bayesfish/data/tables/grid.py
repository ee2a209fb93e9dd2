"""Rows of cells, from delimited text, a workbook or a frame."""

import csv
import io
import numbers
import re
import warnings
import zipfile
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import pandas as pd

from bayesfish._limits import MAX_CELLS, MAX_FILE_BYTES, check_limit
from bayesfish.data.cells import Exact, is_number
from bayesfish.data.quantities import key
from bayesfish.data.source import Source
from bayesfish.errors import InputError

YEAR_KEYS = {
    "year",
    "years",
    "yr",
    "yrs",
    "yy",
    "yyyy",
    "año",
    "ano",
    "année",
    "annee",
    "jahr",
    "år",
}
WORKBOOK = b"PK\x03\x04"
OLD_WORKBOOK = b"\xd0\xcf\x11\xe0"
_TOO_MANY = "Give a table that holds only the stock's data."


@dataclass(frozen=True)
class Row:
    place: str
    cells: list[str]


@dataclass(frozen=True)
class Grid:
    """The rows that are not empty, with their cells trimmed.

    Attributes:
        label: What messages call it.
        name: The name of its sheet or file, which may say what it holds.
        delimiter: What parted the cells, in a text file.
        hidden: Whether it is a sheet that the user does not see.
    """

    label: str
    name: str
    rows: list[Row]
    delimiter: str = ""
    hidden: bool = False


def from_file(source: Source) -> list[Grid]:
    """A grid for each sheet of a workbook, or the one of a text file."""
    if source.content.startswith(OLD_WORKBOOK):
        raise InputError(
            f"{source.label}: this is an old or a password-protected Excel file. "
            "Save it as .xlsx or CSV, with no password."
        )
    return _from_workbook(source) if source.content.startswith(WORKBOOK) else [from_text(source)]


def from_text(source: Source) -> Grid:
    lines = list(source.lines)
    if declared := re.fullmatch(r'"?sep=(.)"?', lines[0].strip(" "), re.IGNORECASE):
        delimiter, lines[0] = declared[1], ""
    else:
        delimiter = _delimiter([line for line in lines if line.strip()][:200])
    try:
        rows = _trimmed(_split(lines, delimiter), source.label)
    except (csv.Error, ValueError) as error:
        if isinstance(error, InputError):
            raise
        raise InputError(
            f"{source.label}: its cells could not be told apart ({error}). Look for a quotation "
            "mark that is not closed."
        ) from None
    return Grid(source.label, source.stem, rows, delimiter)


def _split(lines: list[str], delimiter: str) -> Iterator[tuple[str, list[str]]]:
    if delimiter == " ":
        lines = [line.replace("\t", " ").strip() for line in lines]
    # A quotation mark in a comment must not swallow the rows below it.
    kept = (line.replace('"', "") if line.startswith("#") else line for line in lines)
    reader = csv.reader((line + "\n" for line in kept), delimiter=delimiter, skipinitialspace=True)
    start = 1
    for cells in reader:
        if any(cell.count("\n") > 1 and re.search(r"\n\d+\W", cell) for cell in cells):
            raise csv.Error(f"line {start} runs on into the rows below")
        yield f"line {start}", cells
        start = reader.line_num + 1


def _delimiter(lines: list[str]) -> str:
    """The separator that leaves the most clean numbers, and the fewest cells of mixed text."""

    def score(delimiter: str) -> int:
        quoted = (re.sub(r'"([^"]*)"', lambda q: q[1].replace(delimiter, ""), x) for x in lines)
        cells = [cell.strip() for line in quoted for cell in line.split(delimiter)]
        return sum(1 if is_number(c) else -1 for c in cells if re.search("[0-9]", c))

    # Spaces may group the digits of a number, so they part cells only if nothing else does.
    marked = sum("\t" in line or ";" in line for line in lines) > len(lines) / 3
    return max("\t;,|" if marked else ",\t;| ", key=score)


def _from_workbook(source: Source) -> list[Grid]:
    import openpyxl

    try:
        packed = sum(
            item.file_size for item in zipfile.ZipFile(io.BytesIO(source.content)).filelist
        )
        check_limit(packed, MAX_FILE_BYTES, f"bytes packed in {source.label}", _TOO_MANY)
        with warnings.catch_warnings():
            # openpyxl remarks on styles and extensions that it would not write back.
            warnings.filterwarnings("ignore", category=UserWarning, module="openpyxl")
            values, formulas = (
                openpyxl.load_workbook(io.BytesIO(source.content), read_only=True, data_only=only)
                for only in (True, False)
            )
            grids = []
            for sheet in values.worksheets:
                label = f"{source.label}, sheet '{sheet.title}'"
                rows = _trimmed(_sheet_rows(sheet, formulas[sheet.title]), label)
                if rows:
                    grids.append(Grid(label, sheet.title, rows, "", sheet.sheet_state != "visible"))
            return grids
    except InputError:
        raise
    except Exception:  # A damaged file can fail anywhere in the parser, and in any way.
        raise InputError(
            f"{source.label}: this is not a workbook that can be read; it may be cut short. "
            "Save it again as .xlsx or CSV."
        ) from None


def _sheet_rows(values: Any, formulas: Any) -> Iterator[tuple[str, list[str]]]:
    for sheet in (values, formulas):
        sheet.reset_dimensions()  # Some programs state a wrong size.
    for number, (row, typed) in enumerate(zip(values.rows, formulas.rows, strict=True), 1):
        # A formula that was never calculated shows as itself, so that it is not taken as missing.
        cells = [
            formula.value if cell.value is None and cell.data_type == "n" else cell.value
            for cell, formula in zip(row, typed, strict=True)
        ]
        yield f"row {number}", [_cell(value) for value in cells]


def from_frame(frame: pd.DataFrame, label: str, name: str) -> Grid:
    check_limit(frame.size, MAX_CELLS, f"cells in {label}", _TOO_MANY)
    header = [_cell(column) for column in frame.columns]
    counts_rows = frame.index.names == [None] and (
        any(key(column) in YEAR_KEYS | {"age"} for column in header)
        or (
            frame.index.equals(pd.RangeIndex(len(frame)))
            and not all(is_number(column) for column in header)
        )
    )
    body = [list(map(_cell, row)) for row in frame.itertuples(index=False, name=None)]
    if not counts_rows:
        names = [_cell(level) for level in frame.index.names]
        if names == [""] and not any(is_number(column) for column in header):
            names = ["year"] if frame.index.map(lambda at: _cell(at)[:4]).min() >= "1000" else names
        header = names + header
        labels = frame.index.to_frame().itertuples(index=False, name=None)
        body = [[*map(_cell, at), *row] for at, row in zip(labels, body, strict=True)]
    rows = [("the header", header), *((f"row {n}", row) for n, row in enumerate(body, 1))]
    return Grid(label, name, _trimmed(rows, label))


def _cell(value: object) -> str:
    if value is None or value is pd.NA or value is pd.NaT or value != value:
        return ""
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        return Exact(repr(float(value)).removesuffix(".0"))
    return str(value)


def _trimmed(rows: Iterable[tuple[str, list[str]]], label: str) -> list[Row]:
    kept, count = [], 0
    for place, cells in rows:
        count += len(cells) or 1
        check_limit(count, MAX_CELLS, f"cells or more in {label}", _TOO_MANY)
        cells = [cell if isinstance(cell, Exact) else " ".join(cell.split()) for cell in cells]
        if any(cells):
            kept.append(Row(place, cells))
    return kept
