"""A parsed R object, of which only the parts that are asked for are converted."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bayesfish._limits import MAX_CELLS, check_limit


class RValue:
    """Any R object. What it lacks is NULL, which has no items, attributes or values."""

    def __init__(self, node: Any = None) -> None:
        while node is not None and node.info.type.name == "REF":
            node = node.referenced_object
        self._kind = "NILVALUE" if node is None else node.info.type.name
        self._value: Any = node.value if node else None
        self._attributes: Any = node.attributes if node else None
        self._tag = node.tag if node else None
        if self._kind == "ALTREP":
            self._expand(RValue(self._value[0]), RValue(self._value[1]), self._value[2])  # type: ignore[index]

    def _expand(self, info: "RValue", state: "RValue", attributes: Any) -> None:
        """R keeps a sequence, or numbers turned to text, in a compact form."""
        form = info.items[0][1].text
        self._attributes = attributes
        if form.startswith("compact"):
            self._kind, self._value = "SEQUENCE", state.numbers()
        elif form == "deferred_string":
            self._kind, self._value = "DEFERRED", RValue(state._value[0])
        elif form.startswith("wrap"):
            inner = RValue(state._value[0])
            self._kind, self._value = inner._kind, inner._value

    def __bool__(self) -> bool:
        return self._kind not in ("NILVALUE", "NIL")

    @property
    def is_workspace(self) -> bool:
        return self._kind == "LIST"

    @cached_property
    def attributes(self) -> dict[str, "RValue"]:
        """These include the slots of an S4 object."""
        return dict(RValue(self._attributes).items)

    def attribute(self, name: str) -> "RValue":
        return self.attributes.get(name, RValue())

    def is_a(self, name: str) -> bool:
        return name in self.attribute("class").texts()

    @cached_property
    def items(self) -> list[tuple[str, "RValue"]]:
        """The elements of a list with their names, which may be empty or repeated."""
        if self._kind == "VEC":
            names = self.attribute("names").texts() + [""] * len(self._value)
            return list(zip(names, map(RValue, self._value), strict=False))
        found, link = [], self
        while link._kind == "LIST":
            found.append((RValue(link._tag).text, RValue(link._value[0])))
            link = RValue(link._value[1])
        return found

    def __getitem__(self, name: str) -> "RValue":
        return next((item for called, item in self.items if called == name), RValue())

    @property
    def is_numeric(self) -> bool:
        return self._kind in ("LGL", "INT", "REAL", "SEQUENCE")

    def numbers(self) -> np.ndarray:
        """The values as floats in the shape of `dim`, with NaN for NA."""
        if not self.is_numeric:
            return np.empty(0)
        if self._kind == "SEQUENCE":
            count, first, step = self._value
            check_limit(count, MAX_CELLS, "values in a sequence", "Save only the stock.")
            values = first + step * np.arange(count)
        else:
            values = np.ma.filled(self._value.astype(float), np.nan)
        # R's NA is a signalling NaN, of which NumPy would warn in any arithmetic.
        values = np.where(np.isnan(values), np.nan, values)
        shape = self.attribute("dim").numbers().astype(int)
        return values.reshape(shape, order="F") if shape.size else values

    def texts(self) -> list[str]:
        """The values as text, with "" for NA. A factor gives its labels."""
        if self._kind == "CHAR":
            raw = self._value or b""
            try:
                return [raw.decode()]
            except UnicodeDecodeError:
                return [raw.decode("cp1252", errors="replace")]
        if self._kind == "SYM":
            return RValue(self._value).texts()
        if self._kind == "STR":
            return [RValue(element).text for element in self._value]
        if self._kind == "DEFERRED":
            return list(self._value.texts())
        values = self.numbers().ravel("F")
        if values.size and (levels := self.attribute("levels").texts()):
            return ["" if np.isnan(value) else levels[int(value) - 1] for value in values]
        return ["" if np.isnan(value) else f"{value:.15g}" for value in values]

    @property
    def text(self) -> str:
        return "".join(self.texts()[:1]).strip()

    def named_numbers(self) -> dict[str, float]:
        """The entries of a named vector that are not NA."""
        pairs = zip(self.attribute("names").texts(), self.numbers(), strict=False)
        return {name: float(value) for name, value in pairs if np.isfinite(value)}

    def labels(self) -> list[tuple[str, list[str]]]:
        """The name and the labels of each dimension of an array."""
        return [(name, labels.texts()) for name, labels in self.attribute("dimnames").items]

    def frame(self) -> pd.DataFrame:
        """A data frame's plain columns, under its row names if those are text."""
        rows = self.attribute("row.names")
        columns = {
            name: item.numbers() if item.is_numeric and not item.is_a("factor") else item.texts()
            for name, item in self.items
            if not item.items and not item.attribute("dim")
        }
        return pd.DataFrame(columns, index=None if rows.is_numeric else rows.texts())
