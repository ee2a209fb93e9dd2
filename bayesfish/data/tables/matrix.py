"""One quantity as a matrix, with years down and ages across."""

import math

from bayesfish.data.cells import is_number
from bayesfish.data.parts import Quantity, labelled
from bayesfish.data.quantities import (
    TOTALS,
    UNUSED,
    quantity_named,
    quantity_within,
    result_within,
)
from bayesfish.data.tables.grid import YEAR_KEYS
from bayesfish.data.tables.roles import names_index, role_by_name
from bayesfish.data.tables.table import (
    AGE_KEYS,
    Table,
    age_of,
    is_plus,
    older_than_plus_group,
    year_of,
)
from bayesfish.data.units import unit_in
from bayesfish.errors import InputError


def is_matrix(table: Table) -> bool:
    labels = [cell for cell, key in zip(table.header, table.keys, strict=True) if key != "total"]
    return len(labels) > 1 and all(age_of(cell) is not None for cell in labels[1:])


def odd_age(table: Table) -> str | None:
    """In a header that is mostly bare ages, the first cell that is not one."""
    ages = [cell for cell in table.header[1:] if cell.rstrip("+").isdigit()]
    others = [cell for cell in table.header[1:] if age_of(cell) is None]
    return (others[0] or " ") if others and len(ages) > len(others) else None


def unlabelled(label: str, height: int, width: int) -> InputError:
    return InputError(
        f"{label}: this may be {height} years x {width} ages, or {height} ages x {width} years, "
        "and its labels do not say. Put the years (such as 1990) down the first column under "
        "'year', and the ages across the first row."
    )


def read_matrix(table: Table) -> None:
    across = {
        c: age_of(cell) for c, cell in enumerate(table.header) if c and table.keys[c] != "total"
    }
    dims = ("year", "age")
    if not any(year_of(row.cells[0]) for row in table.rows) and table.keys[0] not in YEAR_KEYS:
        if table.keys[0] not in AGE_KEYS:
            # A number in the corner shows that the first row and column are data too.
            edge = is_number(table.header[0])
            raise unlabelled(table.label, len(table.rows) + edge, len(across) + edge)
        dims = ("age", "year")
    if len({(label, is_plus(table.header[c])) for c, label in across.items()}) < len(across):
        raise InputError(f"{table.label}: two columns have the same {dims[1]}. Keep one of them.")
    what = _content(table)
    if what == UNUSED:
        _read_result(table, dims, across)
        return
    cells, plus_ages, places = _cells(table, dims, across, what)
    table.numbers.finish()
    values = labelled(cells, ("year", "age"), table.label)
    name = table.source.called or table.name or "index"
    if what == "errors":
        table.parts.errors[name] = values
    elif what == "index":
        table.parts.add_index(name, values, plus_ages)
    else:
        table.parts.quantities[what] = Quantity(values, unit_in(table.title), places, plus_ages)
        if plus_ages:
            table.parts.facts["plus_group"] = True


def _read_result(table: Table, dims: tuple[str, str], across: dict[int, int | None]) -> None:
    """The N or F of an assessment. No other model needs them, so a fault in them stops nothing."""
    name = result_within(table.name) or result_within(table.title)
    cells = _cells(table, dims, across, name or "")[0]
    if name and not table.numbers.problems:
        unit = unit_in(table.title) or unit_in(table.name)
        table.parts.add_result(name, labelled(cells, ("year", "age"), table.label), unit)
    else:
        table.parts.notes.append(f"{table.label} holds results of another model, and is not used.")
        table.numbers.problems.clear()


def _cells(
    table: Table, dims: tuple[str, str], across: dict[int, int | None], what: str
) -> tuple[dict[tuple[int, ...], float], dict[int | None, int], dict[int, str]]:
    """The values by year and age, each year's plus group, and the place of each year.

    A header such as 4, 5, 5+, 6+ is a plus group that moves: each year fills one of the two.
    """
    cells: dict[tuple[int, ...], float] = {}
    plus_ages: dict[int | None, int] = {}
    places = {}
    for (down,), row in table.by_label(table.rows, {dims[0]: 0}).items():
        if dims[0] == "year":
            places[down] = row.place
        for column, label in sorted(across.items(), key=lambda item: item[1] or 0):
            place = f"{row.place}, {dims[1]} {label}"
            value = table.numbers.amount(row.cells[column], place, what)
            year, age = (down, label or 0) if dims[0] == "year" else (label or 0, down)
            marked = is_plus(table.header[column] if dims[0] == "year" else row.cells[0])
            closed = plus_ages.get(year, age + 1) <= age
            if closed and value > 0:
                table.numbers.refuse(place, older_than_plus_group(plus_ages[year]))
            elif math.isnan(value) or closed:
                cells.setdefault((year, age), math.nan)
            elif cells.get((year, age), 0) > 0:
                table.numbers.refuse(place, f"both {age} and {age}+ have a value. Keep one.")
            else:
                cells[year, age] = value
                plus_ages |= {year: age} if marked else {}
    return cells, plus_ages, places


def _content(table: Table) -> str:
    """The quantity, or "index" or "errors": by what the user said, the name, or the title."""
    source = table.source
    said = {"indices": "index", "errors": "errors", "catch": "catch", "quantity": source.called}
    found = said.get(source.role or "") or quantity_named(table.name)
    if not found and role_by_name(source, table.name) == "errors":
        found = "errors"
    for label in (table.name, table.title, source.stem):
        found = found or ("index" if names_index(label) else quantity_within(label))
    if not found:
        raise InputError(
            f"{table.label}: it is unclear what this matrix holds. Name it after its quantity "
            "(catch_numbers, catch_weight, stock_weight, natural_mortality, maturity), or put "
            "'survey' in its name; or give it under `quantities` or `indices`."
        )
    if found == "catch_se":
        return "catch_numbers_se"
    return f"{found}_numbers" if found in TOTALS else found
