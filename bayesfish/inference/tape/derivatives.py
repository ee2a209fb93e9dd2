"""First and second derivatives, as further steps on the tape.

Since they are ordinary steps, they can be differentiated again. Laplace's approximation gets its
third derivatives so: as the gradient of a weighted sum of the Hessian's entries.
"""

import math

import numpy as np
from numpy.typing import NDArray

from bayesfish._jit import inner, kernel
from bayesfish.inference.tape.operations import (
    ERFC,
    ERFCX,
    EXP,
    EXPM1,
    FLOOR,
    HOLD,
    LEAF,
    LESS,
    LOG,
    LOG1P,
    MAXIMUM,
    MULTIPLY_ADD,
    POLYGAMMA,
    POWER,
    RECIPROCAL,
    ROW,
    SIN,
    SQRT,
    TWO_OVER_ROOT_PI,
)
from bayesfish.inference.tape.recorder import Tape, Taped, UnsupportedError
from bayesfish.inference.tape.steps import (
    MINUS_ONE,
    ONE,
    OPERATION,
    ZERO,
    A,
    B,
    C,
    Steps,
    apply,
    constant,
    multiply_add,
    record_one,
)

Mask = NDArray[np.bool_]
# A Hessian with more terms than this for each step of its function is better found by differences.
_MOST_TERMS_A_STEP = 60


def dependants(tape: Tape, inputs: Steps, smoothly: bool = False) -> Mask:
    """The steps that change with the inputs, or that have a slope in them."""
    marked = np.zeros(len(tape), dtype=bool)
    marked[inputs] = True
    _mark_dependants(tape.table, marked, smoothly)
    return marked


@kernel
def _mark_dependants(table: Steps, marked: Mask, smoothly: bool) -> None:
    for step in range(len(marked)):
        operation = table[step, OPERATION]
        is_flat = operation == HOLD or LESS <= operation <= FLOOR
        if operation > LEAF and not (smoothly and is_flat):
            marked[step] |= marked[table[step, A]] | marked[table[step, B]] | marked[table[step, C]]


@kernel
def mark_needed(table: Steps, needed: Mask, computed: Mask) -> None:
    """Mark the operands of each `computed` step that is needed."""
    for step in range(len(needed) - 1, -1, -1):
        if needed[step] and computed[step]:
            needed[table[step, A]] = needed[table[step, B]] = needed[table[step, C]] = True


def gradient(outputs: Taped, inputs: Taped, weights: Taped | None = None) -> Taped:
    """Of the outputs' weighted sum, in reverse mode."""
    return _adjoints(outputs, dependants(outputs.tape, inputs.steps, True), weights)[inputs.steps]


def _adjoints(outputs: Taped, moves: Mask, weights: Taped | None = None) -> Taped:
    """The slope of the weighted sum in each step."""
    tape = outputs.tape
    seeds = Taped(tape, np.full(outputs.shape, ONE)) if weights is None else weights
    adjoints = Taped(tape, np.full(len(moves), ZERO)).add_at(outputs.steps, seeds)
    end = int(outputs.steps.max(initial=ZERO)) + 1
    tape.reserve(2 * end)
    for matrix, is_transposed, links, rows in [p for p in tape.products if p.rows[0] < end][::-1]:
        adjoints.steps = tape.run(_sweep_back, adjoints.steps, moves, rows[-1] + 1, end)
        if moves[rows[0]] and adjoints.steps[rows].any():
            pulled = tape.product(matrix, adjoints.steps[rows], not is_transposed)
            adjoints = adjoints.add_at(tape.table[links, A], pulled)
        end = int(links[0])
    return Taped(tape, tape.run(_sweep_back, adjoints.steps, moves, 0, end))


@kernel
def _sweep_back(table: Steps, given: Steps, moves: Mask, first: int, end: int) -> Steps:
    adjoints, parents = np.empty(len(given), dtype=np.int64), np.empty((3, 2), dtype=np.int64)
    for step in range(len(given)):
        adjoints[step] = given[step]
    for step in range(end - 1, first - 1, -1):
        if adjoints[step] != ZERO and moves[step] and table[step, OPERATION] > LEAF:
            for k in range(_partials(table, step, moves, parents)):
                parent, partial = parents[k, 0], parents[k, 1]
                weight = adjoints[step]
                if k == 0 and _is_square(table, step) and parent == table[step, A]:
                    weight = multiply_add(table, weight, constant(table, 2.0), ZERO)
                adjoints[parent] = multiply_add(table, weight, partial, adjoints[parent])
    return adjoints


@inner
@kernel
def _is_square(table: Steps, step: int) -> bool:
    return table[step, OPERATION] == MULTIPLY_ADD and table[step, A] == table[step, B]


@inner
@kernel
def _partials(table: Steps, step: int, moves: Mask, parents: Steps) -> int:
    """Write each operand that moves into a row of `parents`, with the slope in it, and count them.

    The base of a square is written once, with half of its slope.
    """
    operation, a, b, c = table[step, OPERATION], table[step, A], table[step, B], table[step, C]
    by_a, by_b, by_c = b, a, ONE
    if operation == MAXIMUM:
        by_b = apply(table, LESS, a, b)
        by_a = multiply_add(table, by_b, MINUS_ONE, ONE)
    elif operation != MULTIPLY_ADD:
        by_a, by_b = _slopes(table, step, False), ZERO
    elif a == b:
        by_b = ZERO
    count = 0
    for parent, partial in ((a, by_a), (b, by_b), (c, by_c)):
        if moves[parent] and partial != ZERO:
            parents[count, 0], parents[count, 1] = parent, partial
            count += 1
    return count


@inner
@kernel
def _slopes(table: Steps, step: int, second: bool) -> int:
    """The first or the second derivative of a function of one operand."""
    operation, x, order = table[step, OPERATION], table[step, A], table[step, B]
    minus_two = constant(table, -2.0)
    # The second derivative is written as factor * multiplier + rest.
    factor, multiplier, rest = ZERO, ONE, ZERO
    if operation <= EXPM1:
        first = factor = step if operation == EXP else multiply_add(table, step, ONE, ONE)
    elif operation <= LOG1P:
        base = x if operation == LOG else multiply_add(table, x, ONE, ONE)
        first = apply(table, RECIPROCAL, base, ZERO)
        factor, multiplier = _times(table, first, first), MINUS_ONE
    elif operation == RECIPROCAL:
        first = _times(table, _times(table, step, step), MINUS_ONE)
        factor, multiplier = _times(table, first, minus_two), step
    elif operation == SQRT:
        first = _times(table, apply(table, RECIPROCAL, step, ZERO), constant(table, 0.5))
        factor, multiplier = _times(table, first, minus_two), _times(table, first, first)
    elif operation == POWER:
        lower = multiply_add(table, order, ONE, MINUS_ONE)
        first = _times(table, apply(table, POWER, x, lower), order)
        factor = apply(table, POWER, x, multiply_add(table, lower, ONE, MINUS_ONE))
        multiplier = _times(table, order, lower)
    elif operation == POLYGAMMA:
        higher = multiply_add(table, order, ONE, ONE)
        first = apply(table, POLYGAMMA, x, higher)
        factor = apply(table, POLYGAMMA, x, multiply_add(table, higher, ONE, ONE))
    elif operation == ERFC:
        bell = apply(table, EXP, _times(table, _times(table, x, x), MINUS_ONE), ZERO)
        first = _times(table, bell, constant(table, -TWO_OVER_ROOT_PI))
        factor, multiplier = _times(table, first, minus_two), x
    elif operation == ERFCX:
        twice = _times(table, step, constant(table, 2.0))
        first = multiply_add(table, twice, x, constant(table, -TWO_OVER_ROOT_PI))
        factor, multiplier, rest = _times(table, first, constant(table, 2.0)), x, twice
    elif operation == SIN:
        shifted = multiply_add(table, x, ONE, constant(table, math.pi / 2))
        first, factor, multiplier = apply(table, SIN, shifted, ZERO), step, MINUS_ONE
    else:
        first = apply(table, RECIPROCAL, multiply_add(table, x, x, ONE), ZERO)
        factor, multiplier = _times(table, x, minus_two), _times(table, first, first)
    return multiply_add(table, factor, multiplier, rest) if second else first


@inner
@kernel
def _times(table: Steps, a: int, b: int) -> int:
    return multiply_add(table, a, b, ZERO)


def hessian(output: Taped, inputs: Taped, gauss_newton: bool = False) -> tuple[Steps, Taped]:
    """The lower triangle's entries that are not always zero: their rows and columns, and steps.

    This is the edge pushing of Gower and Mello (2012). Going backwards, each step hands its
    second-order weights on to its operands, so the work follows the sparsity. The inputs must be
    leaves. With `gauss_newton`, only squares are taken to curve.

    Raises:
        UnsupportedError: The Hessian is too dense for this to pay.
    """
    tape, end = output.tape, int(output.steps) + 1
    moves = dependants(tape, inputs.steps, True)
    adjoints = _adjoints(output, moves).steps
    tape.reserve(6 * end)
    room = _MOST_TERMS_A_STEP * int((moves & (adjoints != ZERO)).sum()) + 1000
    entries = tape.run(_push_edges, adjoints, moves, end, room, gauss_newton)
    if len(entries) == room:
        raise UnsupportedError("a dense Hessian")
    place = np.zeros(len(moves), dtype=np.int64)
    place[inputs.steps] = np.arange(len(inputs))
    return -np.sort(-place[entries[:, :2]], axis=1).T, Taped(tape, entries[:, 2].copy())


@kernel
def _push_edges(
    table: Steps, adjoints: Steps, moves: Mask, end: int, room: int, gauss_newton: bool
) -> Steps:
    """Rows of two leaves and their entry. Where it runs out of `room`, it gives that many rows.

    A term of the weight between two steps is the product of two factors. It waits in a list of the
    later step, and terms are only added up when that step's turn comes.
    """
    terms, latest = np.empty((room + 64, 4), dtype=np.int64), np.zeros(end, dtype=np.int64)
    weights, others = np.zeros(end, dtype=np.int64), np.empty(end, dtype=np.int64)
    listed, parents = np.zeros(end, dtype=np.int64), np.empty((3, 2), dtype=np.int64)
    entries, used, found = np.empty((room, 3), dtype=np.int64), 1, 0
    two = constant(table, 2.0)
    for step in range(end - 1, MINUS_ONE, -1):
        operation, a, b = table[step, OPERATION], table[step, A], table[step, B]
        if not moves[step] or (adjoints[step] == ZERO and not latest[step]):
            continue
        if operation == ROW:
            return entries
        count, term = 0, latest[step]
        while term:
            other = terms[term, 0]
            if listed[other] != step:
                listed[other], weights[other], others[count] = step, ZERO, other
                count += 1
            weights[other] = multiply_add(table, terms[term, 1], terms[term, 2], weights[other])
            term = terms[term, 3]
        if operation == LEAF:
            for other in others[:count]:
                entries[found, 0], entries[found, 1], entries[found, 2] = (
                    step,
                    other,
                    weights[other],
                )
                found += weights[other] != ZERO
            continue
        moving, is_square = _partials(table, step, moves, parents), _is_square(table, step)
        if is_square and moves[a]:
            parents[0, 1] = _times(table, a, two)
        for other in others[:count]:
            if used > room - 16:
                return entries
            for i in range(moving):
                parent, partial = parents[i, 0], parents[i, 1]
                if other != step:
                    both = _times(table, partial, two) if parent == other else partial
                    used = _add_term(terms, latest, used, parent, other, both, weights[other])
                    continue
                scaled = _times(table, partial, weights[step])
                for j in range(i + 1):
                    both = (
                        _times(table, scaled, two) if j < i and parents[j, 0] == parent else scaled
                    )
                    used = _add_term(
                        terms, latest, used, parent, parents[j, 0], both, parents[j, 1]
                    )
        if is_square and moves[a]:
            used = _add_term(terms, latest, used, a, a, adjoints[step], two)
        elif gauss_newton or operation == MAXIMUM:
            continue
        elif operation != MULTIPLY_ADD:
            used = _add_term(terms, latest, used, a, a, adjoints[step], _slopes(table, step, True))
        elif moves[a] and moves[b]:
            used = _add_term(terms, latest, used, a, b, adjoints[step], ONE)
        if used > room - 16:
            return entries
    return entries[:found]


@inner
@kernel
def _add_term(terms: Steps, latest: Steps, used: int, i: int, j: int, x: int, y: int) -> int:
    later = max(i, j)
    terms[used, 0], terms[used, 1], terms[used, 2], terms[used, 3] = min(i, j), x, y, latest[later]
    latest[later] = used
    return used + 1


def substitute(outputs: Taped, leaves: Taped, values: Taped, expand: bool = False) -> Taped:
    """The outputs with these values in the place of the leaves.

    With `expand`, their matrix products become scalar steps, as `hessian` needs them.
    """
    tape, end = outputs.tape, int(outputs.steps.max(initial=ZERO)) + 1
    moves, copies, first = dependants(tape, leaves.steps), np.arange(len(tape)), 0
    needed = np.zeros(len(tape), dtype=bool)
    copies[leaves.steps], needed[outputs.steps] = values.steps, True
    mark_needed(tape.table, needed, moves)
    moves &= needed
    for matrix, is_transposed, links, rows in [p for p in tape.products if p.rows[0] < end]:
        tape.run(_replay, copies, moves, first, int(links[0]))
        vector = Taped(tape, copies[tape.table[links, A]])
        if moves[rows[0]] and expand:
            copies[rows] = (vector * (matrix.T if is_transposed else matrix)).sum(-1).steps
        elif moves[rows[0]]:
            copies[rows] = tape.product(matrix, vector.steps, is_transposed).steps
        first = int(rows[-1]) + 1
    tape.run(_replay, copies, moves, first, end)
    return Taped(tape, copies[outputs.steps])


@kernel
def _replay(table: Steps, copies: Steps, moves: Mask, first: int, end: int) -> None:
    for step in range(first, end):
        if moves[step] and table[step, OPERATION] > LEAF:
            a, b, c = copies[table[step, A]], copies[table[step, B]], copies[table[step, C]]
            copies[step] = record_one(table, table[step, OPERATION], a, b, c)
