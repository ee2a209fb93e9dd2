"""Unroll a PyTensor graph onto a tape.

Each variable becomes an array: of numbers where it is constant, and else of objects, among which
are the tape's steps. So PyTensor's own code can work out the constants, and do all the indexing.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from pytensor.compile.builders import OpFromGraph
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import io_toposort

from bayesfish.assess.custom.kernel import arithmetic
from bayesfish.assess.custom.kernel.arithmetic import SCALAR, each, reduced
from bayesfish.assess.custom.kernel.tape import Step, UnsupportedError

Known = dict[Any, Any]

_UNCHANGED = {
    *("DeepCopyOp", "ViewOp", "ScalarFromTensor", "TensorFromScalar", "SpecifyShape"),
    *("TransformedValue", "Print", "TypeCastingOp"),
}
# Operations that only move elements, each with how many of its first inputs hold elements.
_MOVES = dict.fromkeys(("DimShuffle", "Reshape", "ExtractDiag", "Repeat", "Split"), 1)
_MOVES |= dict.fromkeys(("Subtensor", "AdvancedSubtensor", "AdvancedSubtensor1"), 1)
_MOVES |= dict.fromkeys(("IncSubtensor", "AdvancedIncSubtensor", "AdvancedIncSubtensor1"), 2)
_MOVES |= dict.fromkeys(("Shape", "Shape_i"), 1)


def unroll(outputs: Sequence[Any], known: Known) -> list[np.ndarray]:
    """The arrays of these variables. `known` has those of the inputs, and gains the rest."""
    with np.errstate(all="ignore"):
        for node in io_toposort(list(known), outputs):
            if all(output in known for output in node.outputs):
                continue
            results = _apply(node.op, node, [_value(one, known) for one in node.inputs])
            known.update(zip(node.outputs, map(_settled, results, node.outputs), strict=True))
    return [_value(output, known) for output in outputs]


def _value(variable: Any, known: Known) -> Any:
    if variable in known:
        return known[variable]
    if isinstance(variable, Constant):
        return variable.data
    if isinstance(variable, SharedVariable):
        return variable.get_value(borrow=True)
    raise UnsupportedError(f"the free input '{variable}'")


def _varies(value: Any) -> bool:
    return isinstance(value, np.ndarray) and value.dtype == object


def _settled(value: Any, variable: Any) -> Any:
    """As plain numbers, if no step is among them."""
    if type(value) is Step:
        return np.array(value, dtype=object)
    if not _varies(value):
        return value
    kinds = set(map(type, value.flat))
    if np.ndarray in kinds:  # setting one element stores its 0-d array whole
        plain = [one.item() if type(one) is np.ndarray else one for one in value.flat]
        return _settled(np.array(plain, dtype=object).reshape(value.shape), variable)
    return value if Step in kinds else value.astype(variable.type.dtype)


def _apply(op: Any, node: Any, inputs: list[Any]) -> Sequence[Any]:
    kinds = [kind.__name__ for kind in type(op).__mro__]
    if {"RandomVariable", "SymbolicRandomVariable"} & set(kinds):
        raise UnsupportedError(f"the random draw {op}")
    if isinstance(op, OpFromGraph):
        return unroll(op.inner_outputs, dict(zip(op.inner_inputs, inputs, strict=True)))
    if "CheckParameterValue" in kinds:
        holds = reduced(SCALAR["AND"], np.array([np.ravel(c)[0] for c in inputs[1:]], object), None)
        return [each(arithmetic.checked, inputs[0], holds)]
    if "CheckAndRaise" in kinds:
        if any(map(_varies, inputs[1:])):
            raise UnsupportedError("an `Assert` that depends on the parameters")
        if not all(map(np.all, inputs[1:])):
            raise op.exc_type(op.msg)
        return inputs[:1]
    if _UNCHANGED & set(kinds):
        return inputs[: len(node.outputs)]
    if "Scan" in kinds or "Blockwise" in kinds:
        return (_scan if "Scan" in kinds else _blockwise)(op, node, inputs)
    if "IfElse" in kinds:
        branches = inputs[1 : 1 + op.n_outs], inputs[1 + op.n_outs :]
        if not _varies(inputs[0]):
            return branches[not inputs[0]]
        if any(np.shape(x) != np.shape(y) for x, y in zip(*branches, strict=True)):
            raise UnsupportedError("a shape that depends on the parameters")
        return [each(SCALAR["Switch"], inputs[0], *pair) for pair in zip(*branches, strict=True)]
    if not any(map(_varies, inputs)):
        return _perform(op, node, inputs)
    for kind in kinds:
        if kind in _MOVES and not any(map(_varies, inputs[_MOVES[kind] :])):
            held = [np.asarray(value).astype(object) for value in inputs[: _MOVES[kind]]]
            return _perform(op, node, [*held, *inputs[_MOVES[kind] :]])
        if kind in _RULES:
            return [_RULES[kind](op, node, *inputs)]
    raise UnsupportedError(f"the operation {op}")


def _perform(op: Any, node: Any, inputs: list[Any]) -> list[Any]:
    results: list[list[Any]] = [[None] for _ in node.outputs]
    op.prepare_node(node, None, None, "py")
    try:
        op.perform(node, inputs, results)
    except NotImplementedError:
        raise UnsupportedError(f"the operation {op}") from None
    return [result[0] for result in results]


def _scalar(op: Any, node: Any) -> Callable[..., Any]:
    name = type(op).__name__
    if name == "Cast":
        return arithmetic.CASTS[np.dtype(node.outputs[0].type.dtype).kind]
    if name == "Add" and node.outputs[0].type.dtype == "bool":
        name = "OR"
    bitwise = name in ("AND", "OR", "Invert") and node.outputs[0].type.dtype != "bool"
    if name not in SCALAR or bitwise:
        raise UnsupportedError(f"the function {op}")
    before = getattr(getattr(node.inputs[0].owner, "op", None), "scalar_op", None)
    return (
        arithmetic.log_of_sum if (name, type(before).__name__) == ("Log", "Add") else SCALAR[name]
    )


def _reduce(op: Any, node: Any, array: np.ndarray) -> np.ndarray:
    function = _scalar(op.scalar_op, node)
    if node.outputs[0].type.dtype == "bool" and node.inputs[0].type.dtype != "bool":
        array = each(arithmetic.CASTS["b"], array)
    return reduced(function, array, op.axis)


def _softmax(op: Any, x: np.ndarray) -> np.ndarray:
    """Its log."""
    axes = range(x.ndim) if op.axis is None else np.atleast_1d(op.axis).tolist()
    total = each(arithmetic.log_of_sum, reduced(SCALAR["Add"], each(SCALAR["Exp"], x), axes))
    return each(SCALAR["Sub"], x, np.expand_dims(total, tuple(axes)))


def _join(op: Any, node: Any, *inputs: Any) -> np.ndarray:
    axis, arrays = (op.axis, inputs) if hasattr(op, "axis") else (inputs[0], inputs[1:])
    return np.concatenate([array.astype(object) for array in arrays], axis=int(axis))


def _cholesky(op: Any, node: Any, matrix: np.ndarray) -> np.ndarray:
    return arithmetic.cholesky(matrix) if op.lower else arithmetic.cholesky(matrix.T).T


def _fixed(*values: Any) -> tuple[int, ...]:
    if any(map(_varies, values)):
        raise UnsupportedError("a shape that depends on the parameters")
    return tuple(map(int, values))


_RULES: dict[str, Callable[..., Any]] = {
    "Elemwise": lambda op, node, *arrays: each(_scalar(op.scalar_op, node), *arrays),
    "ScalarOp": lambda op, node, *arrays: each(_scalar(op, node), *arrays),
    "CAReduce": _reduce,
    "CumOp": lambda op, _, x: (np.cumsum if op.mode == "add" else np.cumprod)(x, axis=op.axis),
    "Dot": lambda op, node, x, y: arithmetic.dot(x, y),
    "Join": _join,
    "MakeVector": lambda op, node, *items: np.array([np.ravel(i)[0] for i in items], object),
    "Alloc": lambda op, node, value, *shape: np.broadcast_to(value, _fixed(*shape)),
    "LogSoftmax": lambda op, node, x: _softmax(op, x),
    "Softmax": lambda op, node, x: each(SCALAR["Exp"], _softmax(op, x)),
    "Cholesky": _cholesky,
    "SolveTriangular": lambda op, node, matrix, b: arithmetic.solve_triangular(
        matrix, b, op.lower, op.unit_diagonal
    ),
}


def _blockwise(op: Any, node: Any, inputs: list[Any]) -> list[np.ndarray]:
    """The core operation, once for each place along the leading axes."""
    core, count = op._create_dummy_core_node(node.inputs), op.batch_ndim(node)
    batch = np.broadcast_shapes(*(np.shape(value)[:count] for value in inputs))
    spread = [np.broadcast_to(value, batch + np.shape(value)[count:]) for value in inputs]
    if 0 in batch:
        raise UnsupportedError(f"{op} on empty arrays")
    results = [
        _apply(core.op, core, [*map(_settled, (v[(*at, ...)] for v in spread), core.inputs)])
        for at in np.ndindex(batch)
    ]
    stacked = (np.stack(parts) for parts in zip(*results, strict=True))
    return [whole.reshape(batch + whole.shape[1:]) for whole in stacked]


def _scan(op: Any, node: Any, inputs: list[Any]) -> list[np.ndarray]:
    """A loop of a fixed length, pass by pass."""
    info = op.info
    taps = [*info.mit_sot_in_slices, *info.sit_sot_in_slices]
    if info.as_while or info.n_mit_mot or len(taps) + info.n_nit_sot < len(node.outputs):
        raise UnsupportedError("a scan that stops early or draws random numbers")
    (passes,) = _fixed(inputs[0])
    sequences, first = inputs[1 : 1 + info.n_seqs], inputs[1 + info.n_seqs :][: len(taps)]
    series = [[s[i, ...] for i in range(-min(own))] for s, own in zip(first, taps, strict=True)]
    series += [[] for _ in range(info.n_nit_sot)]
    for t in range(passes):
        given = [sequence[t, ...] for sequence in sequences]
        given += [past[tap] for past, own in zip(series, taps, strict=False) for tap in own]
        given += inputs[len(inputs) - info.n_non_seqs :]
        known = {one: _settled(v, one) for one, v in zip(op.inner_inputs, given, strict=True)}
        for past, result in zip(series, unroll(op.inner_outputs, known), strict=True):
            past.append(np.asarray(result))
    return [np.stack(past) for past in series]
