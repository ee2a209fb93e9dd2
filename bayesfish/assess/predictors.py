"""Quantities that are linear in a model's parameters, and the correlations that are made of them.

Every parameter is put on an unbounded scale by its link, and all stand in one vector, u. Whatever
the model needs, such as each cell's log q or log sd, is linear in u. So a formula and one of
SAM's key matrices end in the same form.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal, Self

import numpy as np
from numpy.typing import ArrayLike

from bayesfish._types import Array
from bayesfish.assess.observations.table import Whole


@dataclass(frozen=True)
class Predictor:
    """An array whose every cell is a weighted sum of a few elements of u. u[0] is 1."""

    index: Whole
    weight: Array

    @classmethod
    def of(cls, index: ArrayLike, weight: ArrayLike = 1.0) -> Self:
        """With one element for each cell."""
        index, weight = np.broadcast_arrays(index, weight)
        return cls(index[..., None].astype(np.int64), weight[..., None].astype(float))

    @classmethod
    def constant(cls, values: ArrayLike) -> Self:
        return cls.of(0, values)

    @classmethod
    def from_design(cls, columns: Array, index: Whole) -> Self:
        """`columns @ u[index]`, without the zeros."""
        order = np.argsort(columns == 0, axis=-1, kind="stable")
        order = order[..., : max(1, np.count_nonzero(columns, axis=-1).max())]
        return cls(index[order], np.take_along_axis(columns, order, axis=-1))

    @classmethod
    def joined(cls, parts: Sequence["Predictor"]) -> Self:
        """Vectors, end to end."""
        ends = np.cumsum([len(part.index) for part in parts])
        shape = ends[-1], max(part.index.shape[1] for part in parts)
        index, weight = np.zeros(shape, dtype=np.int64), np.zeros(shape)
        for end, part in zip(ends, parts, strict=True):
            cells = np.s_[end - len(part.index) : end, : part.index.shape[1]]
            index[cells], weight[cells] = part.index, part.weight
        return cls(index, weight)

    def matrix(self, size: int) -> Array:
        """With a column for each element of u."""
        cells = np.arange(self.index[..., 0].size)[:, None] * size
        places = cells + self.index.reshape(len(cells), -1)
        entries = np.bincount(places.ravel(), self.weight.ravel(), len(cells) * size)
        return entries.reshape(len(cells), size).astype(float, copy=False)

    def __getitem__(self, cells: Any) -> "Predictor":
        return Predictor(self.index[cells], self.weight[cells])

    def __add__(self, other: "Predictor") -> "Predictor":
        shape = np.broadcast_shapes(self.index.shape[:-1], other.index.shape[:-1])
        first, second = self.broadcast(shape), other.broadcast(shape)
        return Predictor(
            np.concatenate([first.index, second.index], axis=-1),
            np.concatenate([first.weight, second.weight], axis=-1),
        )

    def __mul__(self, factor: ArrayLike) -> "Predictor":
        return Predictor(*np.broadcast_arrays(self.index, self.weight * np.expand_dims(factor, -1)))

    def broadcast(self, shape: tuple[int, ...]) -> "Predictor":
        full = (*shape, self.index.shape[-1])
        return Predictor(np.broadcast_to(self.index, full), np.broadcast_to(self.weight, full))


NOTHING = Predictor.constant(0.0)


@dataclass(frozen=True)
class Correlation:
    """Between things in a row, such as ages, at whole-numbered `positions`.

    With v for `value`, the forms are: "ar1", tanh(v) to the power of the distance; "constant",
    tanh(v); "distance", one half to the power of the summed exp(v) of the gaps between; and
    "unstructured", L L' with v in the rows of L. A `shared` part, exp(shared), is common to all.
    """

    form: Literal["ar1", "constant", "distance", "unstructured"]
    positions: Whole
    value: Predictor
    shared: Predictor | None = None

    @property
    def is_chain(self) -> bool:
        """Whether each depends on those before it only through its neighbour."""
        return self.form in ("ar1", "distance") and self.shared is None

    def matrix(self, of: Any, library: Any = np) -> Any:
        """`of` gives a predictor's value."""
        size, value = len(self.positions), of(self.value)
        same, order = np.eye(size), np.arange(size)
        if self.form == "distance":
            between = (order[:-1] < order[:, None, None]) ^ (order[:-1] < order[:, None])
            distance = (library.exp(value)[..., None, None, :] * (1.0 * between)).sum(axis=-1)
            matrix = library.exp(-np.log(2) * distance)
        elif self.form == "unstructured":
            basis = np.zeros((size, size, size * (size - 1) // 2))
            basis[*np.tril_indices(size, -1), np.arange(basis.shape[2])] = 1
            lower = same + (value[..., None, None, :] * basis).sum(axis=-1)
            lower = lower / library.sqrt((lower * lower).sum(axis=-1))[..., None]
            matrix = (lower[..., None, :] * lower[..., None, :, :]).sum(axis=-1)
        else:
            gaps = np.abs(self.positions - self.positions[:, None]) * (self.form == "ar1")
            matrix = library.tanh(value[..., None, None]) ** np.maximum(gaps, 1)
        if self.shared:
            matrix = matrix + library.exp(of(self.shared)[..., None, None]) * (1 - matrix)
        return same + (1 - same) * matrix
