"""A table with a header: finding it in a grid, and reading its years and ages."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, field, replace

import xarray as xr

from bayesfish.data.cells import Numbers, is_missing, is_number
from bayesfish.data.parts import Parts, labelled
from bayesfish.data.quantities import key
from bayesfish.data.source import Source
from bayesfish.data.tables.grid import YEAR_KEYS, Grid, Row
from bayesfish.errors import InputError

AGE_KEYS = {"age", "ages", "agegroup", "ageclass", "quant", "edad", "âge"}
ALL_AGES = -1
_AGE = re.compile(r"(?:age|a|x)?[ _.]?([0-9]{1,3})(?:[.,]0+)? ?(\+|plus|\.)?", re.IGNORECASE)
_YEAR = re.compile(r"x?([12][0-9]{3})(?:[.,]0+|-01-01.*|-12-31.*)?", re.IGNORECASE)
_SUMMARY_KEYS = {"total", "totals", "sum", "mean", "average", "grandtotal"}
_TITLE_ROWS = 50


def age_of(cell: str) -> int | None:
    """The age in a label such as "3", "age 3", "X3" or "10+"."""
    return int(found[1]) if (found := _AGE.fullmatch(cell)) else None


def is_plus(cell: str) -> bool:
    return cell.lower().endswith(("+", "plus"))


def older_than_plus_group(age: int) -> str:
    return f"age {age}+ is a plus group, but an older age has a value too. Remove it, or the +."


def year_of(cell: str) -> int | None:
    """The year in a label such as "1990" or "X1990"."""
    return int(found[1]) if (found := _YEAR.fullmatch(cell)) else None


@dataclass
class Table:
    """Rows under a header, all of one width. What is read from it goes into `parts`."""

    source: Source
    name: str
    title: str
    header: list[str]
    rows: list[Row]
    numbers: Numbers
    parts: Parts
    keys: list[str] = field(init=False)

    def __post_init__(self) -> None:
        self.keys = [key(cell) for cell in self.header]

    @property
    def label(self) -> str:
        return self.parts.label

    def find(self, keys: Iterable[str]) -> int | None:
        """The first column that has one of these names."""
        wanted = set(keys)
        return next((column for column, name in enumerate(self.keys) if name in wanted), None)

    def without(self, column: int) -> "Table":
        rows = [Row(row.place, row.cells[:column] + row.cells[column + 1 :]) for row in self.rows]
        return replace(self, header=self.header[:column] + self.header[column + 1 :], rows=rows)

    def is_text(self, column: int) -> bool:
        """Whether the column has words and no numbers, as one of remarks does."""
        cells = [row.cells[column] for row in self.rows if not is_missing(row.cells[column])]
        return bool(cells) and not any(re.match(r"\W*[0-9]", cell) for cell in cells)

    def labels(self, row: Row, dims: dict[str, int]) -> tuple[int, ...] | None:
        """The year and the age of a row, or None if either is at fault."""
        found = []
        for dim, column in dims.items():
            cell = row.cells[column]
            label = year_of(cell) if dim == "year" else age_of(cell)
            number = self.numbers.parse(cell) if label is None else None
            if dim == "age" and (cell.lower() == "all" or is_missing(cell) or number == -1):
                label = ALL_AGES
            elif number is not None and number.is_integer() and 0 <= number < 10_000:
                label = int(number)
            if label is None:
                is_whole = number is not None and number.is_integer()
                fault = "is outside 0 to 9999" if is_whole else "is not a whole number"
                problem = f"the {dim} '{cell:.40}' {fault}" if cell else f"no {dim}"
                cure = f"Look for a mistyped {dim}." if is_whole else f"Give each row its {dim}."
                self.numbers.refuse(row.place, f"{problem}. {cure}")
                return None
            found.append(label)
        return tuple(found)

    def by_label(self, rows: Iterable[Row], dims: dict[str, int]) -> dict[tuple[int, ...], Row]:
        """The rows by their year and age. A repeated row is a fault."""
        found: dict[tuple[int, ...], Row] = {}
        for row in rows:
            if (at := self.labels(row, dims)) in found:
                what = ", ".join(f"{dim} {row.cells[column]}" for dim, column in dims.items())
                self.numbers.refuse(
                    row.place, f"{what} is a duplicate of {found[at].place}. Keep one of the rows."
                )
            elif at is not None:
                found[at] = row
        return found

    def array(
        self,
        rows: dict[tuple[int, ...], Row],
        dims: Iterable[str],
        column: int,
        what: str,
        observed: bool = False,
    ) -> xr.DataArray:
        """One column by year and age; by year alone where the age is "all"."""
        amount = self.numbers.amount
        values = {
            at: amount(row.cells[column], row.place, what, observed) for at, row in rows.items()
        }
        array = labelled(values, tuple(dims), self.label)
        if "age" not in array.dims or ALL_AGES not in array["age"]:
            return array
        if array.sizes["age"] > 1:
            row = next(row for at, row in rows.items() if at[-1] == ALL_AGES)
            self.numbers.refuse(
                row.place, f"{what} has no age here, but has in other rows. Add it."
            )
            return array.drop_sel(age=ALL_AGES)
        return array.squeeze("age", drop=True)

    def groups(self, column: int | None, rows: list[Row] | None = None) -> dict[str, list[Row]]:
        """The rows by the name in a column, whatever its letter case."""
        spelling: dict[str, str] = {}
        found: dict[str, list[Row]] = {}
        for row in self.rows if rows is None else rows:
            name = "" if column is None else row.cells[column]
            if column is not None and not name:
                self.numbers.refuse(row.place, f"'{self.header[column]}' is blank. Fill it in.")
            else:
                found.setdefault(spelling.setdefault(name.casefold(), name), []).append(row)
        return found


def find_table(grid: Grid, source: Source) -> Table | None:
    """The table in a grid, turned if need be so that years run down. None if there is none."""
    rows = [_uncommented(row) for row in grid.rows]
    rows = [row for row in rows if any(row.cells)]
    start = next((i for i in range(min(len(rows), _TITLE_ROWS)) if _is_header(rows, i)), None)
    if start is None:
        return None
    parts = Parts(grid.label)
    title = " ".join(cell for row in rows[:start] for cell in row.cells if cell)
    top, *body = rows[start:]
    body = _without_margins(top, body, parts)
    cells = ((row.place, cell) for row in body for cell in row.cells)
    numbers = Numbers(grid.label, cells, source.decimal, grid.delimiter == ";", parts.warnings)
    header, body = _squared(top.cells, body, numbers, grid.delimiter)
    numbers.finish()
    if not body:
        raise InputError(f"{grid.label}, {top.place}: no rows follow the header. Add the data.")
    if _runs_across(header, body):
        columns = list(zip(header, *(row.cells for row in body), strict=True))
        header = ["year" if year_of(columns[1][0]) else "age", *columns[0][1:]]
        body = [Row(f"column '{cells[0]}'", list(cells)) for cells in columns[1:]]
    return Table(source, grid.name, title, header, body, numbers, parts)


def _uncommented(row: Row) -> Row:
    """Nothing of a comment, unless it is the header itself, as in "# year, catch"."""
    first = row.cells[0]
    if not first.startswith("#") or is_missing(first):
        return row
    cells = [first.lstrip("# "), *row.cells[1:]]
    cells = cells if cells[0] else cells[1:]
    is_header = len(cells) > 1 and key(cells[0]) in YEAR_KEYS and all(len(c) < 30 for c in cells)
    return Row(row.place, cells if is_header else [])


def _is_header(rows: list[Row], at: int) -> bool:
    filled = [cell for cell in rows[at].cells if cell]
    below = [[cell for cell in row.cells if cell] for row in rows[at + 1 : at + 3]]
    if len(filled) < 2:
        return False
    if any(key(cell) in YEAR_KEYS | AGE_KEYS for cell in filled):
        # A title may mention years too, but then the true header comes next.
        return not below or not any(key(cell) in YEAR_KEYS for cell in below[0])
    for label_of in (year_of, age_of):
        labels = [label_of(cell) for cell in filled[label_of(filled[0]) is None :]]
        if labels and None not in labels and (len(labels) > 1 or label_of is age_of):
            steps = {b - a for a, b in zip(labels, labels[1:], strict=False)}  # type: ignore[operator]  # noqa: RUF007
            if below and (label_of is year_of or steps <= {1} or steps == {-1}):
                return len(labels) > 1 or year_of(below[0][0]) is not None
    # JABBA's files have the year first, under any name.
    named = not any(map(is_number, filled))
    return named and bool(below) and all(year_of(cells[0]) and len(cells) > 0 for cells in below)


def _without_margins(top: Row, body: list[Row], parts: Parts) -> list[Row]:
    """Less a row of units under the header, repeats of the header, totals and footnotes."""

    def wordy(row: Row) -> bool:
        filled = [cell for cell in row.cells if cell]
        return not any(is_number(c) or year_of(c) or age_of(c) is not None for c in filled)

    def is_summary(row: Row) -> bool:
        dated = any(
            key(a) in YEAR_KEYS and year_of(b) for a, b in zip(top.cells, row.cells, strict=False)
        )
        return key(next(filter(None, row.cells))) in _SUMMARY_KEYS and not dated

    body = [row for row in body if row.cells != top.cells]
    skipped = [body.pop(0)] if len(body) > 1 and wordy(body[0]) else []
    while body and (wordy(body[-1]) or is_summary(body[-1])):
        skipped.append(body.pop())
    parts.notes += [
        f"{parts.label}, {row.place} is skipped: '{' '.join(row.cells).strip():.40}'."
        for row in skipped
    ]
    return body


def _squared(
    header: list[str], body: list[Row], numbers: Numbers, delimiter: str
) -> tuple[list[str], list[Row]]:
    """Rows of one width, less empty columns and the row numbers that R and pandas write."""
    one_more = all(len(row.cells) == len(header) + 1 and row.cells[-1] for row in body)
    if body and header[0] and one_more and _has_row_names(header, body):
        header = ["", *header]
    width = len(header)
    for row in body:
        if any(row.cells[width:]) or (delimiter == " " and len(row.cells) < width):
            numbers.refuse(
                row.place,
                f"it has {len(row.cells)} cells, and the header has {width}. Look for a stray "
                "separator, such as a comma in a number; write NA for a missing value.",
            )
    padded = [Row(row.place, (row.cells + [""] * width)[:width]) for row in body]
    header = ["" if re.fullmatch(r"Unnamed: \d+|\.\.\.\d+", cell) else cell for cell in header]
    kept = [c for c in range(width) if header[c] or any(row.cells[c] for row in padded)]
    others = {key(cell) for cell in header}
    if len(kept) > 2 and header[kept[0]] in ("", "X") and others & (YEAR_KEYS | AGE_KEYS):
        kept = kept[1:]
    rows = [Row(row.place, [row.cells[c] for c in kept]) for row in padded]
    return [header[c] for c in kept], rows


def _has_row_names(header: list[str], body: list[Row]) -> bool:
    """R's write.table gives its column of row names no cell in the header."""
    if key(header[0]) in YEAR_KEYS:
        return all(year_of(row.cells[1]) and not year_of(row.cells[0]) for row in body)
    return key(header[0]) not in AGE_KEYS


def _runs_across(header: list[str], body: list[Row]) -> bool:
    """Whether the header holds the years, or holds the ages of quantities that are named down."""
    if len(header) < 2:
        return False
    if all(year_of(cell) for cell in header[1:]):
        return True
    ages_across = all(age_of(cell) is not None for cell in header[1:])
    return ages_across and not any(re.match("x?[0-9]", row.cells[0], re.IGNORECASE) for row in body)
