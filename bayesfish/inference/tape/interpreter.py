"""The one interpreter. It runs a program for one point, or for several side by side."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from bayesfish._jit import fused_kernel, inner, kernel, vector_kernel
from bayesfish._types import Array
from bayesfish.inference.tape.operations import (
    EXP,
    EXPM1,
    HOLD,
    LOG,
    LOG1P,
    MULTIPLY_ADD,
    RECIPROCAL,
    ROW,
    SQRT,
    function_value,
)
from bayesfish.inference.tape.vector_math import LANES, exp_less, log_of, multiply_add_lanes

# Unsigned numbers spare each step the test for a negative index.
Slots = NDArray[np.uint64]
Unsigned = Any
SLOT_BITS = np.uint64(21)
_SLOT, _ONE_LANE, _ALL_LANES = np.uint64(2**21 - 1), np.uint64(1), np.uint64(LANES)
_BLOCK = np.uint64(128)


class Program(NamedTuple):
    """Values lie in slots: the inputs, the `fixed` values, and then the result of each step.

    Attributes:
        runs: For each run of like steps, its operation, its first slot and the one after its last.
            A product adds the slot of its first row, its start in `matrices`, and whether that
            matrix is to be transposed.
        operands: By slot, those of the step's three operands, packed into one number.
        outputs: The slots of the values that are wanted.
    """

    fixed: Array
    runs: Slots
    operands: Slots
    matrices: Array
    outputs: Slots


@kernel
def run(program: Program, inputs: Array) -> Array:
    """The outputs at one point."""
    work, fixed, outputs = np.empty(len(program.operands)), program.fixed, program.outputs
    for i in range(len(inputs)):
        work[i] = inputs[i]
    rest = work[len(inputs) :]
    for i in range(len(fixed)):
        rest[i] = fixed[i]
    _work_through(program, work, _ONE_LANE)
    found = np.empty(len(outputs))
    for i in range(len(outputs)):
        found[i] = work[outputs[i]]
    return found


@kernel
def run_rows(program: Program, inputs: Array) -> Array:
    """The outputs for each row of inputs."""
    (rows, size), fixed, outputs = inputs.shape, program.fixed, program.outputs
    memory, found = np.empty((len(program.operands) + 1) * LANES), np.empty((rows, len(outputs)))
    work = memory[(-np.int64(memory.ctypes.data) % 64) // 8 :]  # from the start of a cache line
    for i in range(len(fixed)):
        for lane in range(LANES):
            work[(size + i) * LANES + lane] = fixed[i]
    for first in range(0, rows, LANES):
        for lane in range(LANES):
            for i in range(size):
                work[i * LANES + lane] = inputs[min(first + lane, rows - 1), i]
        _work_through(program, work, _ALL_LANES)
        for lane in range(np.uint64(min(LANES, rows - first))):
            row = found[first + np.int64(lane)]
            for i in range(len(outputs)):
                row[i] = work[outputs[i] * _ALL_LANES + lane]
    return found


@fused_kernel
def _work_through(program: Program, work: Array, lanes: Unsigned) -> None:
    runs, operands = program.runs, program.operands
    for at in range(len(runs)):
        operation: Any = np.int64(runs[at, 0])
        first, end = runs[at, 1], runs[at, 2]
        if operation == MULTIPLY_ADD and lanes == _ONE_LANE:
            _multiply_add(operands, work, first, end)
        elif operation == MULTIPLY_ADD:
            for slot in range(first, end):
                a, b, c = _unpacked(operands[slot])
                multiply_add_lanes(work, slot, a, b, c)
        elif operation > HOLD:
            for slot in range(first, end):
                a, b, _ = _unpacked(operands[slot])
                for lane in range(lanes):
                    x, y = work[a * lanes + lane], work[b * lanes + lane]
                    work[slot * lanes + lane] = function_value(operation, x, y)
        else:
            gathered = runs[at, 3] if operation == ROW else end
            if lanes == _ONE_LANE:
                for slot in range(first, gathered):
                    work[slot] = work[operands[slot] & _SLOT]
            else:
                for slot in range(first, gathered):
                    a = (operands[slot] & _SLOT) * _ALL_LANES
                    for lane in range(_ALL_LANES):
                        work[slot * _ALL_LANES + lane] = work[a + lane]
            if operation == ROW:
                _multiply_matrix(program.matrices, runs[at], work, lanes)
            else:
                _apply_in_place(operation, work, first * lanes, end * lanes)


@inner
@fused_kernel
def _multiply_add(operands: Slots, work: Array, first: Unsigned, end: Unsigned) -> None:
    """Testing each step for zero times infinity would take half as long again.

    So a block is worked out plainly, and again with that test only if it gave a NaN.
    """
    while first < end:
        last = min(first + _BLOCK, end)
        total: Any = 0.0
        for slot in range(first, last):
            a, b, c = _unpacked(operands[slot])
            work[slot] = value = work[a] * work[b] + work[c]
            total += value
        for slot in range(first, last if total != total else first):
            a, b, c = _unpacked(operands[slot])
            work[slot] = work[c] if work[a] == 0 or work[b] == 0 else work[a] * work[b] + work[c]
        first = last


@inner
@kernel
def _unpacked(operands: Unsigned) -> tuple[Unsigned, Unsigned, Unsigned]:
    return operands & _SLOT, (operands >> SLOT_BITS) & _SLOT, operands >> SLOT_BITS >> SLOT_BITS


@inner
@fused_kernel
def _apply_in_place(operation: int, work: Array, first: int, end: int) -> None:
    if operation <= EXPM1:
        less = 0.0 if operation == EXP else 1.0
        for i in range(first, end):
            work[i] = exp_less(work[i], less)
    elif operation == LOG:
        for i in range(first, end):
            work[i] = log_of(work[i])
    elif operation == LOG1P:
        for i in range(first, end):
            x = work[i]
            lost = (x - ((1 + x) - 1)) / (1 + x)  # what rounding took from 1 + x
            work[i] = log_of(1 + x) + (lost if lost == lost else 0.0)
    elif operation == RECIPROCAL:
        for i in range(first, end):
            work[i] = 1 / work[i]
    elif operation == SQRT:
        for i in range(first, end):
            work[i] = math.sqrt(work[i])


@inner
@vector_kernel
def _multiply_matrix(matrices: Array, run: Slots, work: Array, lanes: Unsigned) -> None:
    vector, result = work[run[1] * lanes : run[3] * lanes], work[run[3] * lanes : run[2] * lanes]
    given, wanted, start, is_transposed = run[3] - run[1], run[2] - run[3], run[4], run[5]
    if lanes == _ONE_LANE and not is_transposed:
        for i in range(wanted):
            total = 0.0
            for j in range(given):
                total += matrices[start + i * given + j] * vector[j]
            result[i] = total
        return
    for i in range(len(result)):
        result[i] = 0.0
    if lanes == _ONE_LANE:
        for j in range(given):
            weight = vector[j]
            for i in range(wanted):
                result[i] += matrices[start + j * wanted + i] * weight
        return
    across, down = (_ONE_LANE, wanted) if is_transposed else (given, _ONE_LANE)
    entry = np.empty(LANES)
    for i in range(wanted):
        for lane in range(LANES):
            entry[lane] = 0.0
        for j in range(given):
            weight = matrices[start + i * across + j * down]
            for lane in range(_ALL_LANES):
                entry[lane] += weight * vector[j * _ALL_LANES + lane]
        for lane in range(_ALL_LANES):
            result[i * _ALL_LANES + lane] = entry[lane]
