"""Work out the value of an expression in each cell, from a fixed list of functions."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bayesfish.assess.formula.parse import Node
from bayesfish.errors import InputError, suggest

Array = NDArray[Any]
Cells = Mapping[str, Array]
SMOOTHS = ("s", "te", "ti")
PENALISED = ("ps", "rw", "ar1", "iid")

_CONSTANTS = {"TRUE": True, "T": True, "FALSE": False, "F": False}
_LONGEST_SEQUENCE = 10_000


@dataclass(frozen=True)
class Factor:
    """Values whose order and size mean nothing."""

    values: Array


def _replace(x: Array, where: Array, values: Array) -> Array:
    if where.dtype != bool:
        raise ValueError("its second argument must be a comparison, such as age > 9")
    result = x.astype(float)
    result[where] = values
    return result


def _sequence(first: Array, last: Array) -> Array:
    if first.size != 1 or last.size != 1 or not 0 <= last[0] - first[0] < _LONGEST_SEQUENCE:
        raise ValueError("a range runs from one number up to another, as in 2:6")
    return np.arange(first[0], last[0] + 0.5)


def _arithmetic(function: Callable[..., Array]) -> Callable[..., Array]:
    return lambda x, y: function(x.astype(float), y.astype(float))


_FUNCTIONS: dict[str, Callable[..., Array | Factor]] = {
    "factor": Factor,
    "as.factor": Factor,
    "as.numeric": lambda x: x.astype(float),
    "I": lambda x: x,
    "c": lambda *parts: np.concatenate(parts),
    "replace": _replace,
    "pmin": lambda *parts: reduce(np.minimum, parts),
    "pmax": lambda *parts: reduce(np.maximum, parts),
    "min": lambda x: x.min(keepdims=True),
    "max": lambda x: x.max(keepdims=True),
    "ifelse": lambda test, yes, no: np.asarray(np.where(test, yes, no)),
    "breakpts": lambda x, breaks: Factor(np.asarray(np.searchsorted(np.sort(breaks), x))),
    "log": lambda x: np.log(x),
    "exp": lambda x: np.exp(x),
    "sqrt": lambda x: np.sqrt(x),
    "abs": lambda x: np.abs(x),
}
_OPERATORS: dict[str, Callable[..., Array]] = {
    "+": _arithmetic(np.add),
    "-": _arithmetic(np.subtract),
    "*": _arithmetic(np.multiply),
    "/": _arithmetic(np.divide),
    "^": _arithmetic(np.power),
    "<": np.less,
    "<=": np.less_equal,
    ">": np.greater,
    ">=": np.greater_equal,
    "==": np.equal,
    "!=": np.not_equal,
    "&": np.logical_and,
    "|": np.logical_or,
    "%in%": np.isin,
    ":": _sequence,
}
_PREFIXES: dict[str, Callable[..., Array]] = {
    "-": lambda x: -x.astype(float),
    "+": lambda x: x,
    "!": np.logical_not,
}


def evaluate(node: Node, cells: Cells) -> Array | Factor:
    """The value of `node`: one for each cell, or a constant of any length."""
    if node.kind == "number":
        return np.array([float(node.value)])
    if node.kind == "text":
        return np.array([node.value])
    if node.kind == "name":
        if node.value in cells:
            return cells[node.value]
        if node.value in _CONSTANTS:
            return np.array([_CONSTANTS[node.value]])
        raise InputError(
            f"'{node.value}' is not a variable here. {suggest(node.value, cells)} "
            "A covariate must be given under `covariates`."
        )
    function = _function(node)
    arguments = [evaluate(argument, cells) for argument in node.arguments]
    if node.value == "I" and len(arguments) == 1:
        return arguments[0]
    plain = [a.values if isinstance(a, Factor) else a for a in arguments]
    try:
        with np.errstate(all="ignore"):
            return function(*plain)
    except (TypeError, ValueError, IndexError) as error:
        reason = error if type(error) is ValueError else "its arguments do not fit"
        raise InputError(f"'{node.source}' cannot be worked out: {reason}. Correct it.") from None


def by_cell(node: Node, cells: Cells) -> Array | Factor:
    """As `evaluate`, where a finite number is needed in every cell."""
    value = evaluate(node, cells)
    plain = value.values if isinstance(value, Factor) else value
    if plain.size != len(next(iter(cells.values()))) or plain.dtype.kind not in "biuf":
        raise InputError(
            f"'{node.source}' does not give a number for each cell. Use {', '.join(cells)} in it."
        )
    if not np.isfinite(plain).all():
        raise InputError(f"'{node.source}' is not finite in some cells, as log(0) is. Shift it.")
    return value


def _function(node: Node) -> Callable[..., Array | Factor]:
    if node.kind == "operator":
        return (_PREFIXES if len(node.arguments) == 1 else _OPERATORS)[node.value]
    if node.value in (*SMOOTHS, *PENALISED):
        raise InputError(f"'{node.source}' must be a term of its own. Use `by =` to let it vary.")
    if node.value in ("bevholt", "ricker", "hockey", "geomean"):
        raise InputError(f"'{node.source}': set a stock-recruit curve with `recruitment` instead.")
    if node.value not in _FUNCTIONS:
        known = [*_FUNCTIONS, *SMOOTHS, *PENALISED]
        raise InputError(f"There is no function '{node.value}'. {suggest(node.value, known)}")
    if node.keywords:
        raise InputError(f"'{node.source}' takes no named arguments. Give them in order.")
    return _FUNCTIONS[node.value]
