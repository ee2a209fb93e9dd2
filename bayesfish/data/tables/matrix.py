"""One quantity as a matrix, with years down and ages across."""

from bayesfish.data.cells import is_number
from bayesfish.data.parts import Quantity, labelled
from bayesfish.data.quantities import TOTALS, UNUSED, quantity_named, quantity_within, unit_in
from bayesfish.data.tables.grid import YEAR_KEYS
from bayesfish.data.tables.roles import names_index, role_by_name
from bayesfish.data.tables.table import AGE_KEYS, Table, age_of, is_plus, year_of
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
    if len(set(across.values())) < len(across):
        raise InputError(f"{table.label}: two columns have the same {dims[1]}. Keep one of them.")
    what = _content(table)
    if what == UNUSED:
        table.parts.notes.append(f"{table.label} holds results of another model, and is not used.")
        return
    rows = table.by_label(table.rows, {dims[0]: 0})
    cells: dict[tuple[int, ...], float] = {
        (at[0], label or 0): table.numbers.amount(
            row.cells[column], f"{row.place}, {dims[1]} {label}", what
        )
        for at, row in rows.items()
        for column, label in across.items()
    }
    table.numbers.finish()
    values = labelled(cells, dims, table.label).transpose("year", "age")
    plus_group = any(map(is_plus, [*table.header, *(row.cells[0] for row in table.rows)]))
    name = table.source.called or table.name or "index"
    if what == "errors":
        table.parts.errors[name] = values
    elif what == "index":
        table.parts.add_index(name, values, plus_group=plus_group)
    else:
        places = {at[0]: row.place for at, row in rows.items()} if dims[0] == "year" else {}
        table.parts.quantities[what] = Quantity(values, unit_in(table.title), places)
        if plus_group:
            table.parts.facts["plus_group"] = True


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
