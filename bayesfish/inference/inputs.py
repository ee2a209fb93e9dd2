"""Split a model's description into its form and its numbers, so one tape serves many data sets.

A description is a tree of dataclasses, tables, tuples, arrays and plain values. A dataclass names
the fields that are inputs of the tape. All else is part of the form, and so of the digest under
which the tape is kept. A graph is built from a copy of the tree in which the inputs are symbols, so
it cannot lean on their numbers, and no tape can go stale.
"""

import dataclasses
import hashlib
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from bayesfish._fingerprint import fingerprint
from bayesfish._types import Array

_PLAIN = (type(None), bool, int, float, str, slice, np.generic)
# In a pattern, these stand for any other number: one that is sure to be positive, or not.
POSITIVE, ANY = 2.0, -2.0


class Input(NamedTuple):
    """`pattern` has those of the values that belong to the form, and else `POSITIVE` or `ANY`."""

    values: Array
    pattern: Array

    @classmethod
    def of(cls, values: Any, is_sparse: bool) -> "Input":
        """NaN is part of the form. So are the zeros and ones of a sparse input, and its sign."""
        values = np.asarray(values, dtype=float)
        kept = np.isnan(values)
        if not is_sparse:
            return cls(values, np.where(kept, np.nan, ANY))
        other = ANY if (values < 0).any() else POSITIVE
        fixed = kept | (values == 0) | (values == 1)
        return cls(values, np.where(fixed, np.where(kept, np.nan, values + 0.0), other))

    @property
    def varies(self) -> Any:
        return np.abs(self.pattern) == POSITIVE


def pattern(values: Any) -> Any:
    """An input's symbol gives its `Input.pattern`. An array is its own."""
    return values if isinstance(values, np.ndarray) else values.tag.pattern


def split(tree: Any) -> tuple[str, Array]:
    """The digest of the form, and the inputs' numbers, end to end."""
    walk = _Walk(None)
    walk.visit(tree)
    numbers = [one.values[one.varies] for one in walk.inputs]
    return walk.digest.hexdigest(), np.concatenate([np.empty(0), *numbers])


def with_symbols(tree: Any, symbol: Callable[[Input], Any]) -> Any:
    """A copy of the tree, with a symbol for each input. They are made in the order of `split`."""
    return _Walk(symbol).visit(tree)


class _Walk:
    """A dataclass lists its inputs in `INPUTS` and `SPARSE_INPUTS`.

    Any other class can stand in a tree by a method `_as_tree`, which gives one.
    """

    def __init__(self, symbol: Callable[[Input], Any] | None) -> None:
        self.symbol, self.digest, self.inputs = symbol, hashlib.sha256(), list[Input]()

    def visit(self, tree: Any, is_sparse: bool | None = None) -> Any:
        """`is_sparse` is None outside an input."""
        self.digest.update(type(tree).__name__.encode())
        if isinstance(tree, Mapping):
            self.digest.update(repr(list(tree)).encode())
            return {key: self.visit(value, is_sparse) for key, value in tree.items()}
        if is_sparse is not None and tree is not None:
            self.inputs.append(found := Input.of(tree, is_sparse))
            self.visit(found.pattern)
            return self.symbol and self.symbol(found)
        if isinstance(tree, _PLAIN):
            self.digest.update(repr(tree).encode(errors="backslashreplace"))
        elif isinstance(tree, np.ndarray):
            content = repr(tree.tolist()).encode() if tree.dtype.hasobject else tree.tobytes()
            self.digest.update(f"{tree.dtype.str}{tree.shape}".encode() + content)
        elif type(tree) in (tuple, list):
            self.digest.update(b"%d" % len(tree))
            return type(tree)(map(self.visit, tree))
        elif hasattr(tree, "_as_tree"):
            return self.visit(tree._as_tree())
        elif dataclasses.is_dataclass(tree):
            return self._fields(tree)
        else:
            self.digest.update(fingerprint(tree).encode())
        return tree

    def _fields(self, tree: Any) -> Any:
        kinds = dict.fromkeys(getattr(tree, "INPUTS", ()), False)
        kinds |= dict.fromkeys(getattr(tree, "SPARSE_INPUTS", ()), True)
        twin = object.__new__(type(tree))
        for name in (field.name for field in dataclasses.fields(tree)):
            object.__setattr__(twin, name, self.visit(getattr(tree, name), kinds.get(name)))
        return twin
