"""A record of scalar steps, in which no step stands twice and none has only constant operands."""

from collections.abc import Callable, Sequence
from itertools import groupby
from typing import Any

import numpy as np

from bayesfish._types import Array
from bayesfish.assess.custom.kernel.steps import (
    ADD,
    DIV,
    EXP,
    EXPM1,
    KEEP,
    LOG,
    LOG1P,
    MAX,
    MIN,
    MUL,
    POW,
    PRODUCT,
    SQRT,
    SUB,
    Program,
    scalar_step,
)

# Past this many steps, PyTensor's own loops over arrays are the faster.
_MOST_STEPS = 1_500_000
_INPUT = -1


class UnsupportedError(Exception):
    """The graph has something that a tape cannot hold."""


def _operator(code: int, reflected: bool = False) -> Callable[[Any, Any], Any]:
    def apply(self: Any, other: Any) -> Any:
        if isinstance(other, np.ndarray):
            return NotImplemented
        return step(code, other, self) if reflected else step(code, self, other)

    return apply


class Step:
    """One scalar that depends on the inputs. NumPy's arrays of objects do arithmetic on these."""

    __slots__ = ("code", "depth", "left", "right", "tape")

    def __init__(self, tape: "Tape", code: int, left: Any, right: Any, depth: int) -> None:
        self.tape, self.code, self.left, self.right, self.depth = tape, code, left, right, depth

    __add__ = __radd__ = _operator(ADD)
    __mul__ = __rmul__ = _operator(MUL)
    __sub__, __rsub__ = _operator(SUB), _operator(SUB, reflected=True)
    __truediv__, __rtruediv__ = _operator(DIV), _operator(DIV, reflected=True)

    def __neg__(self) -> Any:
        return step(SUB, 0.0, self)


def step(code: int, x: Any, y: Any = 0.0) -> Any:
    """The operation on two numbers or steps. It is a number where that is known already."""
    if type(x) is not Step:
        x = float(x)
        if type(y) is not Step:
            return scalar_step(code, x, float(y))
        if code in (ADD, MUL):
            return step(code, y, x)
        if code == KEEP:
            return y if x else 0.0
        if (code, x, y.code) == (SUB, 1, EXP):  # 1 - p keeps its digits where p is near 1
            return -step(EXPM1, y.left)
        return y.tape.record(code, x, y, y.depth)
    if type(y) is Step:
        if x is y and code in (MIN, MAX):
            return x
        return x.tape.record(code, x, y, max(x.depth, y.depth))
    y = float(y)
    if (y == 0 and code in (ADD, SUB)) or (y == 1 and code in (MUL, DIV, POW)):
        return x
    if y == 0 and code in (MUL, KEEP):
        return 0.0
    if code == POW and y in (2, 0.5, -1, -0.5, -2):
        power = x * x if abs(y) == 2 else step(SQRT, x) if abs(y) == 0.5 else x
        return power if y > 0 else 1 / power
    if code == LOG and x.code == EXP:
        return x.left
    if (code, x.code) == (LOG1P, SUB) and x.left == 0 and x.right.code == EXP:
        return step(LOG, 1 - x.right)
    return x.tape.record(code, x, y, x.depth)


class Tape:
    """`inputs` is an array of steps, from which all others are made."""

    def __init__(self, size: int) -> None:
        self.inputs = np.array([Step(self, _INPUT, i, 0.0, 0) for i in range(size)], dtype=object)
        self._steps: dict[tuple[Any, ...], Step] = {}
        self._products: list[tuple[Array, list[Any]]] = []
        self._multiplied: dict[tuple[Any, ...], np.ndarray] = {}

    def record(self, code: int, x: Any, y: Any, depth: int) -> Step:
        found = self._steps.get(key := (code, x, y))
        if found is None:
            if len(self._steps) > _MOST_STEPS:
                raise UnsupportedError(f"more than {_MOST_STEPS:,} scalar steps")
            found = self._steps[key] = Step(self, code, x, y, depth + 1)
        return found

    def product(self, matrix: Array, vector: np.ndarray) -> np.ndarray:
        """A fixed, dense matrix times a vector of steps. Equal rows are worked out once."""
        key = matrix.tobytes(), *vector
        if key not in self._multiplied:
            rows, back = np.unique(matrix, axis=0, return_inverse=True)
            number, depth = len(self._products), max(getattr(one, "depth", 0) for one in vector)
            self._products.append((rows, list(vector)))
            made = [self.record(PRODUCT, number, i, depth) for i in range(len(rows))]
            self._multiplied[key] = np.array(made, dtype=object)[back.ravel()]
        return self._multiplied[key]

    def program(self, outputs: Sequence[Any]) -> Program:
        """The steps that these outputs need, with like steps of one depth side by side."""
        needed, constants = self._needed(outputs)

        def kind(one: Step) -> tuple[int, int, int]:
            return one.depth, one.code, one.left if one.code == PRODUCT else 0

        ordered = sorted((one for one in self._steps.values() if one in needed), key=kind)
        every = [*self.inputs, *constants, *ordered]
        # NaN equals nothing, so all of them are filed under None.
        place = {one if one == one else None: at for at, one in enumerate(every)}

        def places(items: Sequence[Any]) -> Any:
            return np.array([place[one if one == one else None] for one in items], dtype=np.uint32)

        at, runs, matrices = len(every) - len(ordered), [], [np.empty(0)]
        columns: list[Any] = []
        left, right = np.zeros((2, len(every)), dtype=np.uint32)
        for (_, code, product), group in groupby(ordered, kind):
            run, extra = list(group), (0, 0, 0)
            if code == PRODUCT:
                matrix, vector = self._products[product]
                extra = sum(part.size for part in matrices), len(columns), len(vector)
                matrices.append(matrix[[one.right for one in run]].ravel())  # type: ignore[arg-type]
                columns += vector
            else:
                left[at : at + len(run)] = places([one.left for one in run])
                right[at : at + len(run)] = places([one.right for one in run])
            runs.append((code, at, at + len(run), *extra))
            at += len(run)
        table = np.array(runs, dtype=np.int64).reshape(-1, 6)
        fixed = np.array(constants, dtype=float)
        joined = np.concatenate(matrices)
        return Program(fixed, table, left, right, joined, places(columns), places(outputs))

    def _needed(self, outputs: Sequence[Any]) -> tuple[set[Step], list[float]]:
        needed: set[Step] = set()
        constants: dict[float | None, float] = {}
        opened: set[int] = set()
        waiting = list(outputs)
        while waiting:
            one = waiting.pop()
            if type(one) is not Step:
                constants[one if one == one else None] = float(one)
            elif one not in needed and one.code != _INPUT:
                needed.add(one)
                if one.code != PRODUCT:
                    waiting += one.left, one.right
                elif one.left not in opened:
                    opened.add(one.left)
                    waiting += self._products[one.left][1]
        return needed, list(constants.values())
