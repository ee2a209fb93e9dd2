"""From the steps that some outputs need to a program, in which like steps stand side by side."""

from dataclasses import dataclass

import numpy as np

from bayesfish._jit import kernel
from bayesfish._types import Array
from bayesfish.inference.tape.derivatives import dependants, mark_needed
from bayesfish.inference.tape.interpreter import SLOT_BITS, Program, run
from bayesfish.inference.tape.operations import CONSTANT, LEAF, LINK, MULTIPLY_ADD, ROW
from bayesfish.inference.tape.recorder import Tape, Taped
from bayesfish.inference.tape.steps import OPERATION, A, B, C, Steps

_STEP_BITS = int(SLOT_BITS)


@dataclass(frozen=True)
class Function:
    """Outputs as a function of inputs, for any data.

    `preparation` gives the program's fixed values from the data, so what depends on the data alone
    is worked out once for each data set.
    """

    program: Program
    preparation: Program

    @classmethod
    def of(cls, outputs: Taped, inputs: Taped, data: Taped) -> "Function":
        """All are flattened. Leaves of the data that are among the inputs are taken from those."""
        tape = outputs.tape
        program, fixed = _assemble(tape, outputs.steps.ravel(), inputs.steps.ravel())
        preparation, constants = _assemble(tape, fixed, data.steps.ravel(), is_first=True)
        values = tape.table[constants, A].view(float)
        is_constant = tape.table[constants, OPERATION] == CONSTANT
        return cls(program, preparation._replace(fixed=np.where(is_constant, values, np.nan)))

    def bind(self, data: Array) -> Program:
        return self.program._replace(fixed=run(self.preparation, data))


def _assemble(
    tape: Tape, outputs: Steps, inputs: Steps, is_first: bool = False
) -> tuple[Program, Steps]:
    """The program, and the steps whose values it takes as fixed. The first has only constants."""
    table = tape.table[: len(tape)]
    computed = table[:, OPERATION] > LEAF if is_first else dependants(tape, inputs)
    computed[inputs] = False
    needed = np.zeros(len(table), dtype=bool)
    needed[outputs] = True
    for product in tape.products:  # a product is worked out whole, from the start of its chain
        computed[product.links] = computed[product.rows[0]]
    mark_needed(tape.table, needed, computed)
    needed[inputs] = False
    products = [one for one in tape.products if (needed & computed)[one.rows].any()]
    for product in products:
        needed[product.rows] = True
    fixed, order = np.flatnonzero(needed & ~computed), np.flatnonzero(needed & computed)

    stage, depth = _stages(tape.table, order)
    kind = table[:, OPERATION].copy()
    for _, _, links, rows in products:
        own = np.r_[links, rows]
        stage[own], depth[own], kind[own] = stage[rows[0]], 0, ROW
    key = (stage[order] << 5 | kind[order]) << 18 | np.minimum(depth[order], 2**18 - 1)
    order = np.sort(key << _STEP_BITS | order) & (2**_STEP_BITS - 1)

    slots, first = np.zeros(len(table), dtype=np.uint64), len(inputs) + len(fixed)
    slots[np.concatenate([inputs, fixed, order])] = np.arange(first + len(order))
    operands = np.zeros(first + len(order), dtype=np.uint64)
    for column in (C, B, A):
        operands[first:] = operands[first:] << SLOT_BITS | slots[table[order, column]]

    is_start = np.diff(stage[order] << 5 | kind[order], prepend=-1) != 0
    is_start[[int(slots[product.links[0]]) - first for product in products]] = True
    starts = np.flatnonzero(is_start)
    runs = np.zeros((len(starts), 6), dtype=np.uint64)
    runs[:, 0], runs[:, 1] = kind[order[starts]], first + starts
    runs[:, 2] = first + np.append(starts, len(order))[1:]
    matrices = {id(product.matrix): product.matrix for product in products}
    offsets = dict(
        zip(matrices, np.cumsum([0, *(m.size for m in matrices.values())]), strict=False)
    )
    for matrix, is_transposed, links, rows in products:
        at = runs[:, 1].searchsorted(slots[links[0]])
        runs[at, 3:] = slots[rows[0]], offsets[id(matrix)], is_transposed
    entries = np.concatenate([np.empty(0), *map(np.ravel, matrices.values())])
    return Program(np.empty(0), runs, operands, entries, slots[outputs]), fixed


@kernel
def _stages(table: Steps, order: Steps) -> tuple[Steps, Steps]:
    """Arithmetic takes the even stages, and may lean on its own. Functions take the odd ones.

    So the functions gather in a few long runs. Within a stage, steps go by their depth, which keeps
    neighbours from waiting for each other.
    """
    size = table[0, -1]
    stage, depth = np.zeros(size, dtype=np.int64), np.zeros(size, dtype=np.int64)
    for step in order:
        operation, a, b, c = table[step, OPERATION], table[step, A], table[step, B], table[step, C]
        if operation == ROW:
            b = a
        latest = max(stage[a], stage[b], stage[c])
        if operation == MULTIPLY_ADD:
            stage[step] = latest + latest % 2
            for operand in (a, b, c):
                if stage[operand] == stage[step]:
                    depth[step] = max(depth[step], depth[operand] + 1)
        else:
            stage[step] = latest if operation == LINK else latest + 1 + latest % 2
    return stage, depth
