"""A tape, and the arrays of its steps on which NumPy's arithmetic records further steps."""

import copy
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from bayesfish._types import Array
from bayesfish.inference.tape import operations, steps
from bayesfish.inference.tape.operations import CONSTANT, LEAF, LINK, MULTIPLY_ADD, ROW
from bayesfish.inference.tape.steps import DEPENDS, MINUS_ONE, ONE, PARAMETERS, ZERO, Steps

# The interpreter packs three operands into 64 bits.
MOST_STEPS = 2**21
# A long sum is split into so many chains, which the processor can work on side by side.
_CHAINS = 8


class UnsupportedError(Exception):
    """The graph has something that a tape cannot hold."""


class Product(NamedTuple):
    """A fixed matrix, or its transpose, times a vector. `links` and `rows` are its own steps."""

    matrix: Array
    is_transposed: bool
    links: Steps
    rows: Steps


class Tape:
    """Scalar steps, each after its operands. None stands twice, and none has only constants."""

    def __init__(self) -> None:
        self.products: list[Product] = []
        self._fill(np.zeros((1, 4), dtype=np.int64), 2**14)
        self.constants([1.0, -1.0])

    def __len__(self) -> int:
        return int(self.table[ZERO, steps.NEXT_IN_BUCKET])

    def __getstate__(self) -> Any:
        return self.table[: len(self), :4].copy(), list(self.products)

    def __setstate__(self, state: Any) -> None:
        self._fill(state[0], 2 ** len(state[0]).bit_length())
        self.products = state[1]

    def copy(self) -> "Tape":
        """For derivatives, whose many steps need not be kept once they are a program."""
        return copy.copy(self)

    def _fill(self, rows: Steps, capacity: int) -> None:
        self.table = np.zeros((capacity, 8), dtype=np.int64)
        steps.copy_steps(self.table, np.ascontiguousarray(rows))

    def reserve(self, count: int) -> None:
        """Make room for so many more steps."""
        if (capacity := min(2 ** (len(self) + count).bit_length(), MOST_STEPS)) > len(self.table):
            self._fill(self.table[: len(self), :4], capacity)

    def run(self, kernel: Callable[..., Any], *arguments: Any) -> Any:
        """A kernel that records steps. It runs again if the table was too small for them."""
        while True:
            result = kernel(self.table, *arguments)
            if len(self) < len(self.table):
                return result
            if len(self) >= MOST_STEPS:
                raise UnsupportedError(f"more than {MOST_STEPS:,} scalar steps")
            self.reserve(2 * len(self))

    def record(self, operation: int, a: Any, b: Any = ZERO, c: Any = ZERO) -> "Taped":
        """The operation on these steps, which are broadcast together."""
        operands = np.empty((*np.broadcast(a, b, c).shape, 3), dtype=np.int64)
        operands[..., 0], operands[..., 1], operands[..., 2] = a, b, c
        codes = np.full(operands.size // 3, operation)
        found = self.run(steps.record, codes, operands.reshape(-1, 3))
        return Taped(self, found.reshape(operands.shape[:-1]))

    def constants(self, values: ArrayLike) -> "Taped":
        return self.record(CONSTANT, steps.bits_of(np.asarray(values, dtype=float)))

    def leaves(self, count: int, depends: int = PARAMETERS, positive: Any = False) -> "Taped":
        """New inputs, whose values are given when a program runs."""
        return self.record(LEAF, len(self) + np.arange(count), depends, positive)

    def lift(self, value: Any) -> "Taped":
        return value if isinstance(value, Taped) else self.constants(value)

    def product(self, matrix: Array, vector: Steps, is_transposed: bool = False) -> "Taped":
        self.reserve(sum(matrix.shape) + 1)
        # Each link follows the one before, so every row depends on the whole vector. The chain
        # starts from a leaf of its own, which keeps it apart from that of any other product.
        start = self.leaves(1, steps.NOTHING).steps[0]
        links = self.record(LINK, vector, start + np.arange(len(vector))).steps
        rows = self.record(ROW, links[-1], links[-1] + np.arange(matrix.shape[is_transposed]))
        self.products.append(Product(matrix, is_transposed, links, rows.steps))
        return rows


class Taped:
    """An array of steps. It takes Python's operators, indexing, and the methods below."""

    __array_ufunc__ = None  # so that NumPy leaves `array * taped` to this class

    def __init__(self, tape: Tape, rows: Any) -> None:
        self.tape, self.steps = tape, np.asarray(rows)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.steps.shape

    def __len__(self) -> int:
        return len(self.steps)

    def __getitem__(self, index: Any) -> "Taped":
        return Taped(self.tape, self.steps[index])

    def __setitem__(self, index: Any, value: Any) -> None:
        self.steps = self.steps.copy()
        self.steps[index] = self.tape.lift(value).steps

    def moved(self, function: Callable[..., Any], *arguments: Any) -> "Taped":
        """After a function of NumPy's that only moves elements, such as `np.reshape`."""
        return Taped(self.tape, function(self.steps, *arguments))

    def column(self, column: int) -> Steps:
        """That of the tape's table, for these steps."""
        return self.tape.table[self.steps, column]

    def values(self) -> Array | None:
        """None, unless all are constants."""
        return None if self.column(DEPENDS).any() else np.array(self.column(steps.A)).view(float)

    def apply(self, operation: int, other: Any = 0.0) -> "Taped":
        return self.tape.record(operation, self.steps, self.tape.lift(other).steps)

    def __add__(self, other: Any) -> "Taped":
        return self.tape.record(MULTIPLY_ADD, self.steps, ONE, self.tape.lift(other).steps)

    def __sub__(self, other: Any) -> "Taped":
        return self.tape.record(MULTIPLY_ADD, self.tape.lift(other).steps, MINUS_ONE, self.steps)

    def __rsub__(self, other: Any) -> "Taped":
        return self.tape.lift(other) - self

    def __neg__(self) -> "Taped":
        return self.tape.record(MULTIPLY_ADD, self.steps, MINUS_ONE)

    def __mul__(self, other: Any) -> "Taped":
        return self.tape.record(MULTIPLY_ADD, self.steps, self.tape.lift(other).steps)

    def __truediv__(self, other: Any) -> "Taped":
        return self * self.tape.lift(other).apply(operations.RECIPROCAL)

    def __rtruediv__(self, other: Any) -> "Taped":
        return self.apply(operations.RECIPROCAL) * other

    __radd__, __rmul__ = __add__, __mul__

    def exp(self) -> "Taped":
        return self.apply(operations.EXP)

    def log(self) -> "Taped":
        return self.apply(operations.LOG)

    def sqrt(self) -> "Taped":
        return self.apply(operations.SQRT)

    def add_at(self, places: Steps, terms: "Taped") -> "Taped":
        """As `np.add.at`, with places in the flattened array."""
        flat = (np.array(a, dtype=np.int64).ravel() for a in (self.steps, places, terms.steps))
        return Taped(self.tape, self.tape.run(steps.accumulate, *flat).reshape(self.shape))

    def sum(self, axis: int | None = None) -> "Taped":
        terms = self.moved(np.ravel) if axis is None else self.moved(np.moveaxis, axis, -1)
        shape, count = terms.shape[:-1], terms.shape[-1]
        chains = _CHAINS if count > 4 * _CHAINS else 1
        totals = Taped(self.tape, np.full((*shape, chains), ZERO))
        places = np.arange(totals.steps.size).reshape(totals.shape)[..., np.arange(count) % chains]
        totals = totals.add_at(places, terms)
        return totals[..., 0] if chains == 1 else totals.sum(-1)


def joined(*parts: Taped) -> Taped:
    """Flattened, one after another."""
    return Taped(parts[0].tape, np.concatenate([part.steps.ravel() for part in parts]))
