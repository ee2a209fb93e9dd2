"""Observations as labels of a dimension, such as "IBTS 1996 age 3", which any trace can carry."""

import re
from collections.abc import Iterable

import numpy as np
import pandas as pd

_LABEL = re.compile(r"(.*?) (-?\d+)(?: age (\d+))?", re.DOTALL)


def to_labels(rows: pd.DataFrame) -> list[str]:
    cells = rows[["source", "year", "age"]].itertuples(index=False)
    return [f"{s} {year}" + ("" if np.isnan(age) else f" age {age:.0f}") for s, year, age in cells]


def from_labels(labels: Iterable[object]) -> pd.DataFrame | None:
    """`source, year, age`, or None if these are labels of another kind."""
    found = [_LABEL.fullmatch(str(label)) for label in labels]
    rows = [(m[1], int(m[2]), float(m[3] or "nan")) for m in found if m]
    table = pd.DataFrame(rows, columns=["source", "year", "age"])
    return table.astype({"year": int, "age": float}) if len(rows) == len(found) else None
