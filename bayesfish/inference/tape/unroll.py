"""Unroll a PyTensor graph onto a tape.

Each variable becomes an array of numbers where it is constant, and else an array of steps.
PyTensor's own code works out the constants, and does all the indexing on the steps' numbers.
"""

from collections.abc import Callable, Sequence
from operator import mul
from typing import Any

import numpy as np
from pytensor.compile.builders import OpFromGraph
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Constant

from bayesfish.inference.tape import arithmetic
from bayesfish.inference.tape.arithmetic import CASTS, SCALAR
from bayesfish.inference.tape.derivatives import substitute
from bayesfish.inference.tape.operations import HOLD
from bayesfish.inference.tape.recorder import Tape, Taped, UnsupportedError, joined
from bayesfish.inference.tape.steps import DATA, DEPENDS, PARAMETERS

Known = dict[Any, Any]

_UNCHANGED = {
    *("DeepCopyOp", "ViewOp", "ScalarFromTensor", "TensorFromScalar", "SpecifyShape"),
    *("TransformedValue", "Print", "TypeCastingOp"),
}
# Operations that only move the elements of their first input.
_MOVES = {"DimShuffle", "Reshape", "ExtractDiag", "Repeat", "Split"}
_MOVES |= {"Subtensor", "AdvancedSubtensor", "AdvancedSubtensor1"}
_UPDATES = {"IncSubtensor", "AdvancedIncSubtensor", "AdvancedIncSubtensor1"}


def unroll(tape: Tape, outputs: Sequence[Any], known: Known) -> list[Taped]:
    """The steps of these variables. `known` has the values of the inputs, and gains the rest.

    A value may be another variable, which is then unrolled in its place.
    """
    with np.errstate(all="ignore"):
        return [tape.lift(_value(tape, output, known)) for output in outputs]


def _value(tape: Tape, output: Any, known: Known) -> Any:
    """Depth first, and with no recursion, as a loop over the years makes a deep graph."""
    waiting = [output]
    while waiting:
        variable = waiting[-1]
        if _is_ready(variable, known):
            waiting.pop()
            continue
        node = variable.owner
        if node is None and variable not in known:
            known[variable] = _given(variable)
            continue
        needs = [known[variable]] if variable in known else _needs(node)
        if missing := [one for one in needs if not _is_ready(one, known)]:
            waiting += missing[::-1]
        elif variable in known:
            known[variable] = known[needs[0]]
        else:
            inputs = [known[one] for one in needs]
            results = _apply(tape, node.op, node, inputs)
            for one, result in zip(node.outputs, results, strict=True):
                known.setdefault(one, _settled(result, one))
    return known[output]


def _is_ready(variable: Any, known: Known) -> bool:
    return variable in known and not hasattr(known[variable], "owner")


def _given(variable: Any) -> Any:
    if isinstance(variable, Constant):
        return variable.data
    if isinstance(variable, SharedVariable):
        return variable.get_value(borrow=True)
    raise UnsupportedError(f"the free input '{variable}'")


def _needs(node: Any) -> list[Any]:
    """For the log of a sum of exponentials, their exponents; and else the node's inputs."""
    return _exponents(node) or list(node.inputs)


def _scalar_name(variable: Any) -> str:
    return type(getattr(getattr(variable.owner, "op", None), "scalar_op", None)).__name__


def _exponents(node: Any) -> list[Any]:
    if _scalar_name(node.outputs[0]) != "Log" or _scalar_name(node.inputs[0]) != "Add":
        return []
    terms = node.inputs[0].owner.inputs
    while any(type(getattr(term.owner, "op", None)).__name__ == "DimShuffle" for term in terms):
        # Only new leading axes can be left to broadcasting.
        plain = [
            t.owner.inputs[0] if getattr(getattr(t.owner, "op", 0), "is_left_expand_dims", 0) else t
            for t in terms
        ]
        if len(terms) == 1 or all(a is b for a, b in zip(plain, terms, strict=True)):
            return []
        terms = plain
    return [t.owner.inputs[0] for t in terms] if {*map(_scalar_name, terms)} == {"Exp"} else []


def _log_of_sum(tape: Tape, node: Any, exponents: list[Any]) -> Taped:
    total, parts = node.inputs[0].owner.op, [tape.lift(one).steps for one in exponents]
    if hasattr(total, "axis"):
        return arithmetic.log_sum_exp(_axes_last(Taped(tape, parts[0]), total.axis))
    return arithmetic.log_sum_exp(Taped(tape, np.stack(np.broadcast_arrays(*parts), axis=-1)))


def _settled(value: Any, variable: Any) -> Any:
    """As plain numbers, if every step is a constant."""
    if isinstance(value, Taped) and (numbers := value.values()) is not None:
        return numbers.astype(variable.type.dtype)
    return value


def _varies(values: Sequence[Any]) -> bool:
    return any(isinstance(value, Taped) for value in values)


def _apply(tape: Tape, op: Any, node: Any, inputs: list[Any]) -> Sequence[Any]:
    kinds = {kind.__name__ for kind in type(op).__mro__}
    if {"RandomVariable", "SymbolicRandomVariable"} & kinds:
        raise UnsupportedError(f"the random draw {op}")
    if "Elemwise" in kinds and _exponents(node):
        return [_log_of_sum(tape, node, inputs)]
    if isinstance(op, OpFromGraph):
        known = dict(zip(op.inner_inputs, inputs, strict=True))
        return [_value(tape, output, known) for output in op.inner_outputs]
    if "CheckParameterValue" in kinds:
        holds = SCALAR["AND"](
            *(tape.lift(condition).moved(np.ravel)[0] for condition in inputs[1:])
        )
        return [(1 - holds) * -np.inf + inputs[0]]
    if "CheckAndRaise" in kinds:
        if _varies(inputs[1:]):
            raise UnsupportedError("an `Assert` that depends on the parameters")
        if not all(map(np.all, inputs[1:])):
            raise op.exc_type(op.msg)
        return inputs[:1]
    if {"DisconnectedGrad", "ZeroGrad"} & kinds:
        return [tape.lift(inputs[0]).apply(HOLD)]
    if _UNCHANGED & kinds:
        return inputs[: len(node.outputs)]
    for kind, rule in {"Scan": _scan, "Blockwise": _blockwise, "IfElse": _choose}.items():
        if kind in kinds:
            return rule(tape, op, node, inputs)
    if not _varies(inputs):
        return _perform(op, node, inputs)
    if {"Shape", "Shape_i"} & kinds:
        return _perform(op, node, [inputs[0].steps])
    if _MOVES & kinds and not _varies(inputs[1:]):
        return [Taped(tape, one) for one in _perform(op, node, [inputs[0].steps, *inputs[1:]])]
    if _UPDATES & kinds and not _varies(inputs[2:]):
        return [_update(op, node, tape.lift(inputs[0]), tape.lift(inputs[1]), inputs[2:])]
    for kind in kinds & _RULES.keys():
        return [_RULES[kind](tape, op, node, *inputs)]
    raise UnsupportedError(f"the operation {op}")


def _perform(op: Any, node: Any, inputs: list[Any]) -> list[Any]:
    results: list[list[Any]] = [[None] for _ in node.outputs]
    op.prepare_node(node, None, None, "py")
    try:
        op.perform(node, inputs, results)
    except NotImplementedError:
        raise UnsupportedError(f"the operation {op}") from None
    return [result[0] for result in results]


class _Added:
    """The steps that have been added to one element."""

    __array_ufunc__ = None

    def __init__(self, *steps: int) -> None:
        self.steps = steps

    def __add__(self, step: Any) -> "_Added":
        return _Added(*self.steps, int(step))


def _update(op: Any, node: Any, x: Taped, y: Taped, index: list[Any]) -> Taped:
    """x[index] = y, or x[index] += y, where an element can be added to several times."""
    if op.set_instead_of_inc:
        return Taped(x.tape, _perform(op, node, [x.steps, y.steps, *index])[0])
    (added,) = _perform(op, node, [np.full(x.shape, _Added()), y.steps.astype(object), *index])
    places = np.repeat(np.arange(added.size), [len(one.steps) for one in added.flat])
    return x.add_at(places, Taped(x.tape, [step for one in added.flat for step in one.steps]))


def _function(op: Any, node: Any) -> Callable[..., Taped]:
    name, kind = type(op).__name__, np.dtype(node.outputs[0].type.dtype).kind
    if name == "Cast":
        return CASTS[kind]
    if name == "Switch" and node.inputs[0].type.dtype != "bool":
        return lambda condition, x, y: arithmetic.switch(CASTS["b"](condition), x, y)
    if name not in SCALAR or (name in ("AND", "OR", "Invert") and kind != "b"):
        raise UnsupportedError(f"the function {op}")
    return SCALAR["OR" if (name, kind) == ("Add", "b") else name]


def _elementwise(tape: Tape, op: Any, node: Any, *inputs: Any) -> Taped:
    return _function(getattr(op, "scalar_op", op), node)(*map(tape.lift, inputs))


def _axes_last(x: Taped, axes: Any) -> Taped:
    """With these axes joined into one, at the end."""
    axes = range(len(x.shape)) if axes is None else np.atleast_1d(axes).tolist()
    moved = np.moveaxis(x.steps, axes, range(-len(axes), 0))
    kept = moved.shape[: moved.ndim - len(axes)]
    return Taped(x.tape, moved.reshape(*kept, int(np.prod(moved.shape[len(kept) :]))))


def _reduce(tape: Tape, op: Any, node: Any, x: Taped) -> Taped:
    if node.outputs[0].type.dtype == "bool" and node.inputs[0].type.dtype != "bool":
        x = CASTS["b"](x)
    function, terms = _function(op.scalar_op, node), _axes_last(x, op.axis)
    return terms.sum(-1) if function is SCALAR["Add"] else arithmetic.folded(function, terms)


def _cumulate(tape: Tape, op: Any, node: Any, x: Taped) -> Taped:
    found = x.moved(np.ravel) if op.axis is None else x.moved(np.moveaxis, op.axis, 0)
    for i in range(1, len(found)):
        found[i] = (Taped.__add__ if op.mode == "add" else mul)(found[i - 1], found[i])
    return found.moved(np.moveaxis, 0, op.axis or 0)


def _log_softmax(tape: Tape, op: Any, node: Any, x: Taped) -> Taped:
    axes = range(len(x.shape)) if op.axis is None else np.atleast_1d(op.axis).tolist()
    return x - arithmetic.log_sum_exp(_axes_last(x, op.axis)).moved(np.expand_dims, tuple(axes))


def _join(tape: Tape, op: Any, node: Any, *inputs: Any) -> Taped:
    axis, arrays = (op.axis, inputs) if hasattr(op, "axis") else (inputs[0], inputs[1:])
    return Taped(tape, np.concatenate([tape.lift(one).steps for one in arrays], axis=int(axis)))


def _cholesky(tape: Tape, op: Any, node: Any, matrix: Taped) -> Taped:
    if op.lower:
        return arithmetic.cholesky(matrix)
    return arithmetic.cholesky(matrix.moved(np.swapaxes, -1, -2)).moved(np.swapaxes, -1, -2)


def _solve_triangular(tape: Tape, op: Any, node: Any, matrix: Any, b: Any) -> Taped:
    columns = tape.lift(b)[..., None] if op.b_ndim == 1 else tape.lift(b)
    found = arithmetic.solve_triangular(tape.lift(matrix), columns, op.lower, op.unit_diagonal)
    return found[..., 0] if op.b_ndim == 1 else found


def _fixed(*values: Any) -> tuple[int, ...]:
    if _varies(values):
        raise UnsupportedError("a shape that depends on the parameters")
    return tuple(map(int, values))


_RULES: dict[str, Callable[..., Taped]] = {
    "Elemwise": _elementwise,
    "ScalarOp": _elementwise,
    "CAReduce": _reduce,
    "CumOp": _cumulate,
    "Dot": lambda tape, op, node, *pair: arithmetic.dot(*pair),
    "Join": _join,
    "MakeVector": lambda tape, op, node, *x: Taped(tape, [tape.lift(i).steps.item() for i in x]),
    "Alloc": lambda tape, op, node, x, *shape: x.moved(np.broadcast_to, _fixed(*shape)),
    "LogSoftmax": _log_softmax,
    "Softmax": lambda *given: _log_softmax(*given).exp(),
    "Cholesky": _cholesky,
    "SolveTriangular": _solve_triangular,
}


def _choose(tape: Tape, op: Any, node: Any, inputs: list[Any]) -> list[Any]:
    branches = inputs[1 : 1 + op.n_outs], inputs[1 + op.n_outs :]
    if not _varies(inputs[:1]):
        return branches[not inputs[0]]
    pairs = [(tape.lift(x), tape.lift(y)) for x, y in zip(*branches, strict=True)]
    if any(x.shape != y.shape for x, y in pairs):
        raise UnsupportedError("a shape that depends on the parameters")
    return [arithmetic.switch(CASTS["b"](inputs[0]), *pair) for pair in pairs]


def _blockwise(tape: Tape, op: Any, node: Any, inputs: list[Any]) -> list[Any]:
    """The core operation, for each place along the leading axes."""
    core, count = op._create_dummy_core_node(node.inputs), op.batch_ndim(node)
    name = type(core.op).__name__
    if name in ("Cholesky", "SolveTriangular") and _varies(inputs):
        return [_RULES[name](tape, core.op, core, *inputs)]
    if name == "Dot" and count and _varies(inputs) and core.outputs[0].ndim == 2:
        return [arithmetic.matmul(*map(tape.lift, inputs))]
    batch = np.broadcast_shapes(*(value.shape[:count] for value in inputs))
    if 0 in batch:
        raise UnsupportedError(f"{op} on empty arrays")

    def part(value: Any, at: tuple[int, ...], variable: Any) -> Any:
        own = tuple(i if size > 1 else 0 for i, size in zip(at, value.shape, strict=False))
        return _settled(value[(*own, ...)], variable)

    results = [
        _apply(tape, core.op, core, [*map(part, inputs, [at] * len(inputs), core.inputs)])
        for at in np.ndindex(batch)
    ]
    stacked = (_stack(tape, parts) for parts in zip(*results, strict=True))
    return [whole.moved(np.reshape, batch + whole.shape[1:]) for whole in stacked]


def _stack(tape: Tape, parts: Sequence[Any]) -> Taped:
    return Taped(tape, np.stack([tape.lift(part).steps for part in parts]))


def _scan(tape: Tape, op: Any, node: Any, inputs: list[Any]) -> list[Taped]:
    """A loop of a fixed length, pass by pass."""
    info = op.info
    taps = [*info.mit_sot_in_slices, *info.sit_sot_in_slices]
    if info.as_while or info.n_mit_mot or len(taps) + info.n_nit_sot < len(node.outputs):
        raise UnsupportedError("a scan that stops early or draws random numbers")
    (passes,) = _fixed(inputs[0])
    sequences, first = inputs[1 : 1 + info.n_seqs], inputs[1 + info.n_seqs :][: len(taps)]
    series = [[s[i, ...] for i in range(-min(own))] for s, own in zip(first, taps, strict=True)]
    series += [[] for _ in range(info.n_nit_sot)]
    others = inputs[len(inputs) - info.n_non_seqs :]

    def one_pass(given: list[Any]) -> list[Any]:
        pairs = zip(op.inner_inputs, [*given, *others], strict=True)
        known = {one: _settled(value, one) for one, value in pairs}
        return [_value(tape, output, known) for output in op.inner_outputs]

    changing = op.inner_inputs[: len(op.inner_inputs) - len(others)]
    replays = _varies(inputs) and {one.dtype for one in changing} == {"float64"}
    for t in range(passes):
        given = [sequence[t, ...] for sequence in sequences]
        given += [past[tap] for past, own in zip(series, taps, strict=False) for tap in own]
        if replays and t == 0:
            levels = [tape.lift(one).column(DEPENDS).max(initial=DATA) for one in sequences]
            levels += [PARAMETERS] * (len(given) - len(levels))
            one_pass = _replaying(tape, one_pass, given, levels)
        for past, value in zip(series, one_pass(given), strict=True):
            past.append(value)
    return [_stack(tape, past) for past in series]


def _replaying(
    tape: Tape, one_pass: Callable[..., list[Any]], given: list[Any], depends: list[int]
) -> Any:
    """The pass, unrolled once on new leaves and then copied, which is many times as quick."""
    leaves = [
        tape.leaves(int(np.prod(one.shape)), level).moved(np.reshape, one.shape)
        for one, level in zip(given, depends, strict=True)
    ]
    try:
        outputs = [tape.lift(one) for one in one_pass(leaves)]
    except UnsupportedError:  # it needs the numbers themselves
        return one_pass
    ends = np.cumsum([one.steps.size for one in outputs])[:-1]

    def replay(values: list[Any]) -> list[Taped]:
        found = substitute(joined(*outputs), joined(*leaves), joined(*map(tape.lift, values)))
        parts = zip(np.split(found.steps, ends), outputs, strict=True)
        return [Taped(tape, steps.reshape(one.shape)) for steps, one in parts]

    return replay
