"""The kernels that add a step to a tape, unless it is there already or can be simplified.

A tape is one table, with a row for each step, so that these kernels pass a single array about. A
step is known by its row. The table is its own hash table, with chaining.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from bayesfish._jit import inner, kernel
from bayesfish._types import Array
from bayesfish.inference.tape.operations import (
    CONSTANT,
    EQUAL,
    EXP,
    HOLD,
    LEAF,
    LESS,
    LOG,
    MAXIMUM,
    MULTIPLY_ADD,
    RECIPROCAL,
    SQRT,
    function_value,
)

Steps = NDArray[np.int64]

# The columns. A constant keeps the bits of its value in A. IS_POSITIVE says that the value is sure
# to be above zero, which spares most checks of a density's parameters.
OPERATION, A, B, C, DEPENDS, IS_POSITIVE, FIRST_IN_BUCKET, NEXT_IN_BUCKET = range(8)
# What a step depends on.
NOTHING, DATA, PARAMETERS = range(3)
# The first three steps. The row of ZERO keeps the count of steps, as it is in no bucket.
ZERO, ONE, MINUS_ONE = range(3)


@inner
@kernel
def _insert(table: Steps, operation: int, a: int, b: int, c: int) -> int:
    """The row of this step. A full table gives ZERO, and the caller then tries a larger one."""
    mixed = ((a * 1_000_003 + b) * 998_244_353 + c) * 31 + operation
    bucket = (mixed ^ (mixed >> 29) ^ (mixed >> 47)) & (len(table) - 1)
    row = table[bucket, FIRST_IN_BUCKET]
    while row:
        same = table[row, A] == a and table[row, B] == b and table[row, C] == c
        if same and table[row, OPERATION] == operation:
            return row
        row = table[row, NEXT_IN_BUCKET]
    row = table[ZERO, NEXT_IN_BUCKET]
    if row == len(table):
        return ZERO
    table[ZERO, NEXT_IN_BUCKET] = row + 1
    table[row, OPERATION], table[row, A], table[row, B], table[row, C] = operation, a, b, c
    table[row, NEXT_IN_BUCKET], table[bucket, FIRST_IN_BUCKET] = table[bucket, FIRST_IN_BUCKET], row
    if operation == CONSTANT:
        table[row, IS_POSITIVE] = np.int64(a).view(np.float64) > 0
    elif operation == LEAF:
        table[row, DEPENDS], table[row, IS_POSITIVE] = b, c
    else:
        table[row, DEPENDS] = max(table[a, DEPENDS], table[b, DEPENDS], table[c, DEPENDS])
        if operation == MULTIPLY_ADD:
            both = table[a, IS_POSITIVE] and table[b, IS_POSITIVE]
            added = table[c, IS_POSITIVE]
            table[row, IS_POSITIVE] = (both and (added or c == ZERO)) or (a == b and added)
        elif operation == MAXIMUM:
            table[row, IS_POSITIVE] = table[a, IS_POSITIVE] or table[b, IS_POSITIVE]
        else:
            keeps_sign = RECIPROCAL <= operation <= HOLD
            table[row, IS_POSITIVE] = operation == EXP or (keeps_sign and table[a, IS_POSITIVE])
    return row


@inner
@kernel
def value_of(table: Steps, step: int) -> float:
    """Of a constant."""
    return np.int64(table[step, A]).view(np.float64)


@inner
@kernel
def constant(table: Steps, value: float) -> int:
    if value == 0:
        return ZERO
    bits: Any = np.float64(value).view(np.int64)
    return _insert(table, CONSTANT, bits, ZERO, ZERO)


@inner
@kernel
def _is_product(table: Steps, step: int) -> bool:
    return table[step, OPERATION] == MULTIPLY_ADD and table[step, C] == ZERO


@inner
@kernel
def _plain_product(table: Steps, a: int, b: int) -> int:
    if a == ONE or b == ONE:
        return b if a == ONE else a
    if table[a, DEPENDS] == table[b, DEPENDS] == NOTHING:
        return constant(table, value_of(table, a) * value_of(table, b))
    return _insert(table, MULTIPLY_ADD, a, b, ZERO)


@inner
@kernel
def multiply_add(table: Steps, a: int, b: int, c: int) -> int:
    """a * b + c. Of the two factors, the one that depends on less is kept in B."""
    if a == ZERO or b == ZERO:
        return c
    if (table[a, DEPENDS], a) < (table[b, DEPENDS], b) or a == ONE:
        a, b = b, a
    depends = table[a, DEPENDS]
    if table[b, DEPENDS] < depends and _is_product(table, a):
        factor = table[a, B]
        if table[factor, DEPENDS] < depends:  # (x k) m = x (k m)
            a, b = table[a, A], _plain_product(table, factor, b)
    if c == ZERO:
        return _plain_product(table, a, b)
    if depends == NOTHING or depends < table[c, DEPENDS]:
        a, b = _plain_product(table, a, b), ONE
        if a == ZERO:
            return c
        if table[c, DEPENDS] == NOTHING:
            return constant(table, value_of(table, a) + value_of(table, c))
    if b == MINUS_ONE and a == c and depends == PARAMETERS:
        return ZERO
    if b == ONE:
        if (table[a, DEPENDS], a) < (table[c, DEPENDS], c):
            a, c = c, a
        if _is_product(table, a):
            a, b = table[a, A], table[a, B]
        elif _is_product(table, c) and table[c, DEPENDS] == table[a, DEPENDS]:
            a, b, c = table[c, A], table[c, B], a
    return _insert(table, MULTIPLY_ADD, a, b, c)


@inner
@kernel
def apply(table: Steps, operation: int, a: int, b: int) -> int:
    """Any operation from EXP on."""
    if table[a, DEPENDS] == table[b, DEPENDS] == NOTHING:
        return constant(table, function_value(operation, value_of(table, a), value_of(table, b)))
    before, operand = table[a, OPERATION], table[a, A]
    if (operation == LOG and before == EXP) or (operation == before == RECIPROCAL):
        return operand
    is_square = _is_product(table, a) and table[a, B] == operand
    undoes = (operation == EXP and before == LOG) or (operation == SQRT and is_square)
    if undoes and table[operand, IS_POSITIVE]:
        return operand
    if LESS <= operation <= EQUAL and min(a, b) == ZERO and table[max(a, b), IS_POSITIVE]:
        return ONE if operation == LESS and a == ZERO else ZERO
    if operation == MAXIMUM and a == b:
        return a
    return _insert(table, operation, a, b, ZERO)


@kernel
def record(table: Steps, operations: Steps, operands: Steps) -> Steps:
    """A step for each operation and each row of its three operands."""
    found = np.empty(len(operations), dtype=np.int64)
    for i in range(len(found)):
        found[i] = record_one(table, operations[i], operands[i, 0], operands[i, 1], operands[i, 2])
    return found


@inner
@kernel
def record_one(table: Steps, operation: int, a: int, b: int, c: int) -> int:
    if operation == MULTIPLY_ADD:
        return multiply_add(table, a, b, c)
    if operation >= EXP:
        return apply(table, operation, a, b)
    return ZERO if operation == CONSTANT and a == 0 else _insert(table, operation, a, b, c)


@kernel
def accumulate(table: Steps, totals: Steps, places: Steps, terms: Steps) -> Steps:
    """The totals, with each term added to the one at its place."""
    found = np.empty(len(totals), dtype=np.int64)
    for i in range(len(totals)):
        found[i] = totals[i]
    for i in range(len(terms)):
        found[places[i]] = multiply_add(table, terms[i], ONE, found[places[i]])
    return found


@kernel
def copy_steps(table: Steps, rows: Steps) -> None:
    """Into an empty table, in which they keep their places."""
    table[ZERO, NEXT_IN_BUCKET] = 1
    for i in range(1, len(rows)):
        _insert(table, rows[i, OPERATION], rows[i, A], rows[i, B], rows[i, C])


def bits_of(values: Array) -> Steps:
    """As a constant keeps them, with one form each of zero and of NaN."""
    return np.where(np.isnan(values), np.nan, values + 0.0).view(np.int64)
