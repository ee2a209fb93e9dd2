"""The kernels that run a tape forward for its values, and backward for their gradient."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bayesfish._jit import kernel, vector_kernel
from bayesfish._types import Array

# KEEP is b where a is not zero, and else zero. PRODUCT is one row of a fixed matrix times a vector.
ADD, SUB, MUL, DIV, POW, MAX, MIN, LESS, EQUAL, KEEP, PRODUCT = range(11)
EXP, LOG, LOG1P, EXPM1, SQRT, GAMMALN, ERFC, ERFCX, SIN, ARCTAN, FLOOR = range(11, 22)
Places = NDArray[np.uint32]
_TWO_OVER_ROOT_PI = 2 / math.sqrt(math.pi)


class Program(NamedTuple):
    """Values lie in one vector: the inputs, the `constants`, and then the result of each step.

    Attributes:
        runs: A row for each run of like steps: its operation, start and end. That of a
            product adds its start in `matrices`, its start in `columns`, and its width.
        left, right: The places of each result's operands.
        outputs: The places of the values that are wanted.
    """

    constants: Array
    runs: NDArray[np.int64]
    left: Places
    right: Places
    matrices: Array
    columns: Places
    outputs: Places


@kernel
def values_for_rows(rows: Array, program: Program) -> Array:
    found = np.empty((len(rows), program.outputs.size))
    for i in range(len(rows)):
        values = _forward(rows[i], program)
        for j in range(program.outputs.size):
            found[i, j] = values[program.outputs[j]]
    return found


@kernel
def value_and_gradient(theta: Array, program: Program) -> tuple[float, Array]:
    """Of the first output."""
    values = _forward(theta, program)
    slopes = np.zeros(values.size)
    slopes[program.outputs[0]] = 1.0
    _backward(values, slopes, program)
    return values[program.outputs[0]], slopes[: theta.size].copy()


# The two sweeps take no slices and count in unsigned numbers, which spares each short run the
# counting of references, and each step the test for a negative index.
@kernel
def _forward(theta: Array, program: Program) -> Array:
    v, runs, a, b = np.empty(program.left.size), program.runs, program.left, program.right
    for i in range(theta.size):
        v[i] = theta[i]
    for i in range(program.constants.size):
        v[theta.size + i] = program.constants[i]
    for r in range(len(runs)):
        code, first, last = runs[r, 0], np.uint64(runs[r, 1]), np.uint64(runs[r, 2])
        if code == ADD:
            for k in range(first, last):
                v[k] = v[a[k]] + v[b[k]]
        elif code == SUB:
            for k in range(first, last):
                v[k] = v[a[k]] - v[b[k]]
        elif code == MUL:
            for k in range(first, last):
                v[k] = v[a[k]] * v[b[k]]
        elif code == DIV:
            for k in range(first, last):
                v[k] = v[a[k]] / v[b[k]]
        elif code == EXP:
            for k in range(first, last):
                v[k] = math.exp(v[a[k]])
        elif code == LOG:
            for k in range(first, last):
                v[k] = math.log(v[a[k]])
        elif code == PRODUCT:
            _product(runs[r], program.matrices, program.columns, v)
        else:
            for k in range(first, last):
                v[k] = scalar_step(code, v[a[k]], v[b[k]])
    return v


@kernel
def _backward(v: Array, d: Array, program: Program) -> None:
    """A result that nothing uses is passed over, so the branch not taken may hold a NaN."""
    runs, a, b = program.runs, program.left, program.right
    for r in range(len(runs) - 1, -1, -1):
        code, first, last = runs[r, 0], np.uint64(runs[r, 1]), np.uint64(runs[r, 2])
        if code in (ADD, SUB):
            sign = 1.0 if code == ADD else -1.0
            for k in range(first, last):
                g = d[k]
                d[a[k]] += g
                d[b[k]] += sign * g
        elif code == MUL:
            for k in range(first, last):
                g = d[k]
                if g != 0:
                    d[a[k]] += g * v[b[k]]
                    d[b[k]] += g * v[a[k]]
        elif code == DIV:
            for k in range(first, last):
                g = d[k]
                if g != 0:
                    g /= v[b[k]]
                    d[a[k]] += g
                    d[b[k]] -= g * v[k]
        elif code in (EXP, EXPM1):
            one = 0.0 if code == EXP else 1.0
            for k in range(first, last):
                g = d[k]
                if g != 0:
                    d[a[k]] += g * (v[k] + one)
        elif code in (LOG, LOG1P):
            one = 0.0 if code == LOG else 1.0
            for k in range(first, last):
                g = d[k]
                if g != 0:
                    d[a[k]] += g / (v[a[k]] + one)
        elif code == PRODUCT:
            _pull_product(runs[r], program.matrices, program.columns, d)
        elif code not in (LESS, EQUAL, FLOOR):
            for k in range(first, last):
                g = d[k]
                if g != 0:
                    by_x, by_y = _slopes(code, v[a[k]], v[b[k]], v[k])
                    d[a[k]] += g * by_x
                    d[b[k]] += g * by_y


@kernel
def scalar_step(code: int, x: float, y: float) -> float:
    if code in (ADD, SUB):
        return x + y if code == ADD else x - y
    if code in (MUL, DIV):
        return x * y if code == MUL else x / y
    if code in (EXP, LOG):
        return math.exp(x) if code == EXP else math.log(x)
    if code == KEEP:
        return y if x != 0 else 0.0
    if code in (LESS, EQUAL):
        return 1.0 if (x < y if code == LESS else x == y) else 0.0
    if code in (MAX, MIN):
        return y if y != y or (x < y if code == MAX else y < x) else x
    if code in (EXPM1, LOG1P):
        return math.expm1(x) if code == EXPM1 else math.log1p(x)
    if code in (SQRT, POW):
        return math.sqrt(x) if code == SQRT else x**y
    if code == GAMMALN:
        return math.lgamma(x)
    if code == ERFCX and x > 25:
        t = 1 / (2 * x * x)
        return _TWO_OVER_ROOT_PI / (2 * x) * (1 - t * (1 - 3 * t * (1 - 5 * t * (1 - 7 * t))))
    if code in (ERFC, ERFCX):
        return math.erfc(x) * (1.0 if code == ERFC else math.exp(x * x))
    if code in (SIN, ARCTAN):
        return math.sin(x) if code == SIN else math.atan(x)
    return np.floor(x)


@kernel
def _slopes(code: int, x: float, y: float, result: float) -> tuple[float, float]:
    if code == KEEP:
        return 0.0, 1.0 if x != 0 else 0.0
    if code in (MAX, MIN):
        return (1.0, 0.0) if result == x else (0.0, 1.0)
    if code == SQRT:
        return 0.5 / result, 0.0
    if code == POW:
        return y * x ** (y - 1), result * math.log(x) if x > 0 else 0.0
    if code == GAMMALN:
        return _digamma(x), 0.0
    if code == ERFC:
        return -_TWO_OVER_ROOT_PI * math.exp(-x * x), 0.0
    if code == ERFCX:
        return 2 * x * result - _TWO_OVER_ROOT_PI, 0.0
    return math.cos(x) if code == SIN else 1 / (1 + x * x), 0.0


@kernel
def _digamma(x: float) -> float:
    total = 0.0
    if x < 0:
        total, x = -math.pi / math.tan(math.pi * x), 1 - x
    while x < 10:
        total, x = total - 1 / x, x + 1
    t = 1 / (x * x)
    return total + math.log(x) - 0.5 / x - t * (1 / 12 - t * (1 / 120 - t * (1 / 252 - t / 240)))


@vector_kernel
def _product(run: NDArray[np.int64], matrices: Array, columns: Places, v: Array) -> None:
    vector = np.empty(run[5])
    for j in range(vector.size):
        vector[j] = v[columns[run[4] + j]]
    for i in range(run[2] - run[1]):
        start, total = np.uint64(run[3] + i * vector.size), 0.0
        for j in range(np.uint64(vector.size)):
            total += matrices[start + j] * vector[j]
        v[run[1] + i] = total


@vector_kernel
def _pull_product(run: NDArray[np.int64], matrices: Array, columns: Places, d: Array) -> None:
    vector = np.zeros(run[5])
    for i in range(run[2] - run[1]):
        start, weight = np.uint64(run[3] + i * vector.size), d[run[1] + i]
        for j in range(np.uint64(vector.size)):
            vector[j] += matrices[start + j] * weight
    for j in range(vector.size):
        d[columns[run[4] + j]] += vector[j]
