"""Run an expression for every year, several years to an instruction."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic
from numpy.typing import NDArray

from bayesfish._jit import fused_kernel
from bayesfish._types import Array
from bayesfish.assess.state_space.kernel.expressions import (
    CONSTANT,
    EXP,
    INPUT,
    LOG,
    MULTIPLY_ADD,
    RECIPROCAL,
    Node,
)
from bayesfish.assess.vector_math import exp_of, log_of

# The years that are worked on together. Each value is a row of that many numbers.
LANES = 16
Places = NDArray[np.uint32]


class Program(NamedTuple):
    """Code, with the data and the places of one stock's years.

    Attributes:
        code: For each instruction, the operation and where its result and three arguments start.
        table: The rows of constants and data, for each group of years.
        reads: Where in the source each input is, for each group of years.
        results: Where each result's row starts.
        writes: The place in the target that each result is added to, by result and year.
        room: The length of all the rows.
    """

    code: Places
    table: Array
    reads: Places
    results: Places
    writes: Places
    room: int


@dataclass(frozen=True)
class Code:
    """The instructions that give some nodes. `known` and `inputs` are the leaves that they read."""

    instructions: Places
    known: list[Node]
    inputs: list[int]
    results: Places
    room: int

    def bind(self, data: Array, places: NDArray[Any], writes: NDArray[Any]) -> Program:
        """With `data` and `places` by (slot, year), and `writes` by (result, year)."""
        table = np.empty((len(self.known), writes.shape[1]))
        for row, (kind, content, _, _) in zip(table, self.known, strict=True):
            row[:] = content if kind == CONSTANT else data[content]
        reads = _grouped(places[self.inputs]).astype(np.uint32)
        writes = np.ascontiguousarray(writes, dtype=np.uint32)
        return Program(self.instructions, _grouped(table), reads, self.results, writes, self.room)


def _grouped(rows: NDArray[Any]) -> NDArray[Any]:
    """By group of years, with the last year repeated to fill the last group."""
    groups = -(-rows.shape[1] // LANES)
    filled = rows[:, np.minimum(np.arange(groups * LANES), rows.shape[1] - 1)]
    return filled.reshape(len(rows), groups, LANES).swapaxes(0, 1).reshape(groups, -1).copy()


def assemble(nodes: Sequence[Node], results: Sequence[int]) -> Code:
    """Keep what the results need, and reuse each row after its last use, to stay in the cache."""
    last_use = dict.fromkeys(results, len(nodes))
    for number in range(max(results), -1, -1):
        if number in last_use and nodes[number][0] >= MULTIPLY_ADD:
            for parent in nodes[number][1:]:
                last_use.setdefault(parent, number)
    needed = sorted(last_use)
    known = [number for number in needed if nodes[number][0] < INPUT]
    inputs = [number for number in needed if nodes[number][0] == INPUT]
    rows = {number: row for row, number in enumerate(known + inputs)}
    count, free, instructions = len(rows), list[int](), []
    for number in needed:
        operation, a, b, c = nodes[number]
        if operation >= MULTIPLY_ADD:
            if not free:
                free.append(count)
                count += 1
            rows[number] = free.pop()
            instructions.append((operation, rows[number], rows[a], rows[b], rows[c]))
            free += [rows[parent] for parent in {a, b, c} if last_use[parent] == number]
    return Code(
        (np.reshape(instructions, (-1, 5)) * [1, LANES, LANES, LANES, LANES]).astype(np.uint32),
        [nodes[number] for number in known],
        [nodes[number][1] for number in inputs],
        np.array([rows[number] * LANES for number in results], dtype=np.uint32),
        count * LANES,
    )


@intrinsic
def _multiply_add(_: Any, work: Any, result: Any, a: Any, b: Any, c: Any) -> Any:
    """On whole rows. A loop this short would spend its time testing whether they overlap."""

    def build(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        start = context.make_array(signature.args[0])(context, builder, given[0]).data
        row = ir.VectorType(ir.DoubleType(), LANES)
        rows = [
            builder.bitcast(
                builder.gep(start, [builder.zext(at, ir.IntType(64))]), row.as_pointer()
            )
            for at in given[1:]
        ]
        kind = ir.FunctionType(row, [row] * 3)
        fused = cgutils.get_or_insert_function(builder.module, kind, f"llvm.fmuladd.v{LANES}f64")
        total = builder.call(fused, [builder.load(at, align=8) for at in rows[1:]])
        builder.store(total, rows[0], align=8)
        return context.get_dummy_value()

    return types.none(work, result, a, b, c), build


@fused_kernel
def run(program: Program, source: Array, target: Array) -> None:
    """Add each year's results to their places in `target`."""
    code, table, reads, results, writes, room = program
    # Rows that start on a cache line load twice as fast.
    memory = np.empty(room + 8)
    work = memory[(-np.int64(memory.ctypes.data) % 64) // 8 :]
    inputs = work[table.shape[1] :]
    for group in range(len(table)):
        for i in range(table.shape[1]):
            work[i] = table[group, i]
        for i in range(reads.shape[1]):
            inputs[i] = source[reads[group, i]]
        # A length that the compiler cannot know keeps it from unrolling what it should vectorise.
        lanes = np.uint64(min(LANES, room))
        for i in range(len(code)):
            operation = code[i, 0]
            if operation == MULTIPLY_ADD:
                _multiply_add(work, code[i, 1], code[i, 2], code[i, 3], code[i, 4])
                continue
            result, a = np.uint64(code[i, 1]), np.uint64(code[i, 2])
            if operation == EXP:
                for lane in range(lanes):
                    work[result + lane] = exp_of(work[a + lane])
            elif operation == LOG:
                for lane in range(lanes):
                    work[result + lane] = log_of(work[a + lane])
            elif operation == RECIPROCAL:
                for lane in range(lanes):
                    work[result + lane] = 1 / work[a + lane]
            else:
                for lane in range(lanes):
                    work[result + lane] = work[a + lane] > 0
        first = np.uint64(group * LANES)
        for lane in range(np.uint64(min(LANES, writes.shape[1] - group * LANES))):
            for i in range(len(results)):
                target[writes[i, first + lane]] += work[results[i] + lane]
