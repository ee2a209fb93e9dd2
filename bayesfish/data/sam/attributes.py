"""The attributes that SAM's files carry in comments, such as observation weights.

A line `#'@weight` names one, and the lines `##' ...` below it give its value as R code. That code
is parsed, never run: only numbers, arithmetic and R's plain constructors are understood.
"""

import math
import operator
import re
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from bayesfish._limits import MAX_CELLS, MAX_FORMULA_DEPTH
from bayesfish.errors import InputError

_NAME = re.compile(r"\s*#+'\s*@\s*([\w.-]+)(.*)")
_CODE = re.compile(r"\s*#+'(.*)")
_TOKEN = re.compile(r"(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?L?|[\w.]+|\"[^\"]*\"|'[^']*'|\S")
_WORDS = {"TRUE": 1, "T": 1, "FALSE": 0, "F": 0, "Inf": math.inf, "NULL": []}
_WORDS |= dict.fromkeys(("NA", "NaN", "NA_real_", "NA_integer_"), math.nan)
_KNOWN = ("weight", "cor", "cov", "cov-weight", "sumof")


def read_attributes(
    lines: Sequence[tuple[int, str]], label: str, years: np.ndarray, width: int
) -> tuple[dict[str, Any], list[str]]:
    """The attributes among numbered lines, by year where they vary by it; and notes."""
    written: dict[str, tuple[int, list[str]]] = {}
    code: list[str] = []
    for number, line in lines:
        if named := _NAME.match(line):
            written[named[1]] = (number, code := [named[2]])
        elif more := _CODE.match(line):
            code.append(more[1])
    found, notes = {}, []
    for name, (number, code) in written.items():
        if name not in _KNOWN:
            notes.append(f"{label}, line {number}: the attribute '{name}' is not used.")
            continue
        try:
            with np.errstate(all="ignore"):
                value = _Parser(" ".join(code)).whole()
                found[name.removesuffix("-weight")] = _by_year(name, value, years, width)
        except (ValueError, TypeError, LookupError, ArithmeticError, AttributeError) as error:
            raise InputError(
                f"{label}, line {number}: the attribute '{name}' could not be read ({error}). R "
                "code is not run, so write it out in numbers, as R's dput does."
            ) from None
    return found, notes


def plain(values: np.ndarray) -> Any:
    """As lists, with None for what is missing."""
    return np.where(np.isfinite(values), values, None).tolist()  # type: ignore[call-overload]


def _by_year(name: str, value: Any, years: np.ndarray, width: int) -> Any:
    if name == "sumof":
        return [int(member) for member in np.ravel(value)]
    if name == "weight":
        if value.size not in (1, len(years) * width) or value.shape[1:] not in ((), (width,)):
            raise ValueError(f"it must be {len(years)} years x {width} ages")
        rows = list(np.resize(value.ravel("F"), (width, len(years))).T)
    else:
        rows = value if isinstance(value, list) else [value] * len(years)
        if len(rows) != len(years) or any(r.size > 1 and r.shape != (width, width) for r in rows):
            raise ValueError(f"it must list a {width} x {width} matrix for each of its years")
        rows = [row.reshape(width, width) if row.size == width**2 else row * np.nan for row in rows]
    known = [(year, row) for year, row in zip(years, rows, strict=True) if np.isfinite(row).any()]
    return {str(year): plain(row) for year, row in known}


def _size(count: Any) -> int:
    if not 0 <= (size := int(np.ravel(count)[0])) <= MAX_CELLS:
        raise ValueError(f"it asks for {size:,} values")
    return size


def _combine(*parts: Any, **named: Any) -> np.ndarray:
    _size(sum(np.size(part) for part in parts))
    return np.concatenate([np.ravel(part, "F") for part in (*parts, *named.values(), [])])  # type: ignore[var-annotated]


def _range(first: np.ndarray, last: np.ndarray) -> np.ndarray:
    span = (last - first).item()
    return first + math.copysign(1, span) * np.arange(_size(abs(span) + 1))


def _repeat(x: Any, times: Any = 1, each: Any = 1) -> Any:
    _size(sum(map(np.size, x)) * np.max(times) * _size(each))
    if isinstance(x, list):
        return [item for item in x for _ in range(_size(each))] * _size(times)
    x = np.repeat(x.ravel("F"), _size(each))
    return np.repeat(x, times.astype(int)) if np.size(times) > 1 else np.tile(x, _size(times))


def _matrix(data: Any, nrow: Any = None, ncol: Any = None, byrow: Any = 0, **_: Any) -> np.ndarray:
    rows = _size(nrow) if nrow is not None else -(-data.size // _size(1 if ncol is None else ncol))
    columns = _size(ncol) if ncol is not None else -(-data.size // max(rows, 1))
    values = np.resize(data.ravel("F"), _size(rows * columns))
    return values.reshape((rows, columns), order="C" if np.all(byrow) else "F")


def _structure(data: Any, **attributes: Any) -> Any:
    shape = attributes.get("dim", attributes.get(".Dim"))
    return data if shape is None else data.reshape(shape.astype(int), order="F")


def _diagonal(x: np.ndarray) -> np.ndarray:
    size = _size(x) if x.size == 1 else x.size
    _size(size * size)
    return np.eye(size) if x.size == 1 else np.diag(x)


_FUNCTIONS: dict[str, Callable[..., Any]] = {
    **{"c": _combine, "rep": _repeat, "matrix": _matrix, "structure": _structure},  # type: ignore[dict-item]
    **{"diag": _diagonal, "seq": _range, "t": np.transpose},
    **{"sqrt": lambda x: np.sqrt(x), "log": lambda x: np.log(x), "exp": lambda x: np.exp(x)},
    "list": lambda *items, **named: [*items, *named.values()],  # type: ignore[dict-item]
    "rbind": lambda *rows: np.vstack(rows),
    "cbind": lambda *columns: np.column_stack(columns),
}
# R's operators, with how tightly each binds. A sign binds at 4.
_OPERATORS: dict[str, tuple[int, Callable[..., Any]]] = {
    **{"+": (1, operator.add), "-": (1, operator.sub)},
    **{"*": (2, operator.mul), "/": (2, operator.truediv), ":": (3, _range), "^": (5, np.power)},
}


class _Parser:
    def __init__(self, code: str) -> None:
        self.tokens = ["", *reversed(_TOKEN.findall(code))]

    def whole(self) -> Any:
        value = self.expression(0, 0)
        self.expect("")
        return value

    def expect(self, token: str) -> None:
        if (found := self.tokens.pop()) != token:
            raise ValueError(f"'{found}' is not understood" if found else "it ends too soon")

    def expression(self, binding: int, depth: int) -> Any:
        if depth > MAX_FORMULA_DEPTH:
            raise ValueError("it is nested too deeply")
        value = self.operand(depth + 1)
        while _OPERATORS.get(self.tokens[-1], (0,))[0] > binding:
            tight, apply = _OPERATORS[self.tokens.pop()]
            other = self.expression(tight - (tight == 5), depth + 1)
            # R recycles a vector down the columns of a matrix.
            value, other = (
                _matrix(a, *b.shape) if a.ndim < b.ndim else a
                for a, b in ((value, other), (other, value))
            )
            value = apply(value, other)
        return value

    def operand(self, depth: int) -> Any:
        token = self.tokens.pop()
        if token in ("-", "+"):
            return self.expression(4, depth) * (-1 if token == "-" else 1)
        if token == "(":
            value = self.expression(0, depth)
            self.expect(")")
            return value
        if token in _FUNCTIONS:
            return self.call(_FUNCTIONS[token], depth)
        if token in _WORDS or token.startswith(("'", '"')):
            return np.array(_WORDS.get(token, math.nan), dtype=float, ndmin=1)
        if not re.match(r"\.?\d", token):
            raise ValueError(f"'{token}' is not understood" if token else "it ends too soon")
        return np.array([float(token.removesuffix("L"))])

    def call(self, function: Callable[..., Any], depth: int) -> Any:
        self.expect("(")
        plain_arguments, named = [], {}
        while self.tokens[-1] != ")":
            if self.tokens[-2:-1] == ["="]:
                name, _ = self.tokens.pop(), self.tokens.pop()
                named[name] = self.expression(0, depth)
            else:
                plain_arguments.append(self.expression(0, depth))
            if self.tokens[-1] != ")":
                self.expect(",")
        self.expect(")")
        return function(*plain_arguments, **named)
