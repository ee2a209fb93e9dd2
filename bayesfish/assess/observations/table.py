"""The table itself: a row for each observation, by source, year and age."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

CATCH = "catch"
TOTAL_CATCH = "total catch"
# An observation with less weight than this is there to be predicted, and is not fitted.
HELD_OUT = 1e-6

Whole = NDArray[np.int64]
_LABEL = re.compile(r"(.*?) (-?\d+)(?: age (\d+))?", re.DOTALL)


@dataclass(frozen=True, kw_only=True)
class Observations:
    """In a graph, the three inputs are symbols.

    Attributes:
        indices: The names of all the stock's indices, with rows or without.
        source: An index's name, or that of a catch.
        age: NaN for a total.
        observed: The log of the value.
        weight: What the log-likelihood is multiplied by.
        known_variance: That of the log value, which any estimated one is added to.
        fitted: False for a value that is only predicted.
    """

    INPUTS, SPARSE_INPUTS = ("observed", "weight"), ("known_variance",)

    indices: tuple[str, ...]
    source: NDArray[np.str_]
    year: Whole
    age: NDArray[np.float64]
    observed: Any
    weight: Any
    known_variance: Any
    fitted: NDArray[np.bool_]

    def __len__(self) -> int:
        return len(self.year)

    @property
    def sources(self) -> list[str]:
        return list(dict.fromkeys(self.source.tolist()))

    @property
    def fitted_indices(self) -> list[str]:
        return [name for name in self.indices if name in self.source]

    def rows_of(self, source: str) -> Whole:
        return np.flatnonzero(self.source == source)

    def frame(self) -> pd.DataFrame:
        """As `Problem.observations`."""
        columns = {name: getattr(self, name) for name in ("year", "age", "observed", "weight")}
        return pd.DataFrame({"source": self.source.astype(object), **columns})


def to_labels(rows: Any) -> list[str]:
    """Such as "IBTS 1996 age 3", which any trace can carry. `rows` is a table or its frame."""
    cells = zip(rows.source, rows.year, rows.age, strict=True)
    return [f"{s} {year}" + ("" if age != age else f" age {age:.0f}") for s, year, age in cells]


def from_labels(labels: Iterable[object]) -> pd.DataFrame | None:
    """`source, year, age`, or None if these are labels of another kind."""
    found = [_LABEL.fullmatch(str(label)) for label in labels]
    rows = [(m[1], int(m[2]), float(m[3] or "nan")) for m in found if m]
    table = pd.DataFrame(rows, columns=["source", "year", "age"])
    return table.astype({"year": int, "age": float}) if len(rows) == len(found) else None
