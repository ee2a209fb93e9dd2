"""Tables as one Excel workbook, with numbers as numbers."""

import io
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from bayesfish._storage import atomic_path
from bayesfish.report.page import Mark, Table
from bayesfish.report.wording import MINUS, plain

BY_AGE = (
    "Medians of each cell, so the ages need not add up to the median total. Weights that are "
    "landed or discarded are for each fish caught."
)
_NUMBER = re.compile(rf"[+{MINUS}]?\d[\d,]*(?:\.(\d+))?(%?)")


def as_table(frame: pd.DataFrame, caption: str) -> Table:
    """With its numbers unrounded."""
    return Table(caption, list(map(str, frame)), frame.to_numpy(object).tolist())


def save_workbook(tables: Mapping[str, Table], path: Path) -> Path:
    content = workbook(tables)
    with atomic_path(path) as scratch:
        scratch.write_bytes(content)
    return path


def workbook(tables: Mapping[str, Table]) -> bytes:
    """A worksheet for each, by name: its header, its rows, and its caption below them."""
    from openpyxl import Workbook
    from openpyxl.styles import Alignment, Font

    book = Workbook()
    book.remove(book.active)
    for name, table in tables.items():
        sheet = book.create_sheet(name)
        for row, values in enumerate([table.header, *table.rows, [], [table.caption]], 1):
            for column, value in enumerate(values, 1):
                _fill(
                    sheet.cell(row, column), value, table.alignment[column - 1] == "r" and row > 1
                )
        for cell, side, *values in zip(sheet[1], table.alignment, *table.rows, strict=False):
            cell.font = Font(bold=True)
            cell.alignment = Alignment("right" if side == "r" else "left", wrap_text=True)
            widest = max(len(str(getattr(value, "word", value))) for value in values)
            sheet.column_dimensions[cell.column_letter].width = min(max(widest, 10) + 3, 110)
        sheet.freeze_panes = "A2"
    content = io.BytesIO()
    book.save(content)
    return content.getvalue()


def _fill(cell: Any, value: Any, numeric: bool) -> None:
    if isinstance(value, int | float):
        cell.value = value if value == value else None
        return
    text = plain(value.word if isinstance(value, Mark) else value, 2000)
    if numeric and (found := _NUMBER.fullmatch(text)):
        number = float(text.replace(MINUS, "-").replace(",", "").rstrip("%"))
        cell.value = number / 100 if found[2] else number
        cell.number_format = "#,##0" + f".{'0' * len(found[1] or '')}".rstrip(".") + found[2]
    else:
        # Said outright, so that no name can pass for a formula.
        cell.value, cell.data_type = text, "s"
