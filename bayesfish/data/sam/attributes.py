"""The attributes that SAM's files carry in comments, such as observation weights.

A line `#'@weight` names one, and the lines `##' ...` below it give its value as R code. That code
is parsed, never run: only numbers, arithmetic and R's plain constructors are understood.
"""

import inspect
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
OF_ERRORS = ("weight", "cor", "cov", "cov-weight")
# Where several attributes could give the weights or the correlations, SAM takes the first of these.
GIVE_WEIGHTS, GIVE_CORRELATIONS = ("weight", "cov", "cov-weight"), ("cov-weight", "cov", "cor")
# Arguments that only put names on a value.
_LABELS = ("dimnames", ".Dimnames", "names", ".Names", "use.names", "deparse.level")


def read_attributes(
    lines: Sequence[tuple[int, str]],
    label: str,
    years: np.ndarray,
    width: int,
    known: Sequence[str] = (*OF_ERRORS, "sumof"),
) -> tuple[dict[str, Any], list[str]]:
    """The attributes among numbered lines, by year where they vary by it; and warnings."""
    written: dict[str, tuple[int, list[str]]] = {}
    code: list[str] = []
    found, notes = {}, []
    for number, line in lines:
        if named := _NAME.match(line):
            if named[1] in written:
                notes.append(
                    f"{label}, line {written[named[1]][0]}: the attribute '{named[1]}' is not "
                    f"used, as line {number} gives it again."
                )
            written[named[1]] = (number, code := [named[2]])
        elif more := _CODE.match(line):
            code.append(more[1])
    for name, (number, code) in written.items():
        if name not in known:
            notes.append(f"{label}, line {number}: the attribute '{name}' is not used.")
            continue
        try:
            with np.errstate(all="ignore"):
                parser = _Parser(" ".join(code))
                found[name] = _by_year(name, parser.whole(), years, width)
        except (ValueError, TypeError, LookupError, ArithmeticError, AttributeError) as error:
            raise InputError(
                f"{label}, line {number}: the attribute '{name}' could not be read ({error}). R "
                "code is not run, so write it out in numbers, as R's dput does."
            ) from None
        notes += [
            f"{label}, line {number}: in the attribute '{name}', the argument {argument} is not "
            "understood, and is not used. Check its spelling."
            for argument in dict.fromkeys(parser.not_understood)
        ]
    for what, order in (("weights", GIVE_WEIGHTS), ("correlations", GIVE_CORRELATIONS)):
        given = [name for name in order if name in found]
        notes += [
            f"{label}: as in SAM, the {what} are those of '{given[0]}', and those of '{name}' are "
            "not used."
            for name in given[1:]
        ]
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


def _combine(*parts: Any) -> np.ndarray:
    _size(sum(np.size(part) for part in parts))
    return np.concatenate([np.ravel(part, "F") for part in (*parts, [])])  # type: ignore[var-annotated]


def _range(first: np.ndarray, last: np.ndarray) -> np.ndarray:
    span = (last - first).item()
    return first + math.copysign(1, span) * np.arange(_size(abs(span) + 1))


def _repeat(x: Any, times: Any = 1, length_out: Any = None, each: Any = 1) -> Any:
    _size(sum(map(np.size, x)) * np.max(times) * _size(each))
    items = x if isinstance(x, list) else x.ravel("F")
    order = np.repeat(np.arange(len(items)), _size(each))
    if length_out is not None:
        _size(_size(length_out) * max(map(np.size, items)))
        order = np.resize(order, _size(length_out))
    elif np.size(times) > 1:
        order = np.repeat(order, times.astype(int))
    else:
        order = np.tile(order, _size(times))
    return [items[at] for at in order] if isinstance(items, list) else items[order]


def _matrix(
    data: Any, nrow: Any = None, ncol: Any = None, byrow: Any = 0, dimnames: Any = None
) -> np.ndarray:
    rows = _size(nrow) if nrow is not None else -(-data.size // _size(1 if ncol is None else ncol))
    columns = _size(ncol) if ncol is not None else -(-data.size // max(rows, 1))
    values = np.resize(data.ravel("F"), _size(rows * columns))
    return values.reshape((rows, columns), order="C" if np.all(byrow) else "F")


def _transposed(x: np.ndarray) -> np.ndarray:
    return np.atleast_2d(x.T)


def _structure(data: Any, dim: Any = None) -> Any:
    return data if dim is None else data.reshape(dim.astype(int), order="F")


def _diagonal(x: Any = None, nrow: Any = None, ncol: Any = None) -> np.ndarray:
    if nrow is None and x.ndim == 2:
        return np.diag(x)
    if nrow is None and x.size == 1:
        x, nrow = None, x
    size = x.size if nrow is None else _size(nrow)
    _size(size * size)
    if ncol is not None and _size(ncol) != size:
        raise ValueError("its diagonal matrix is not square")
    return np.diag(np.resize(1.0 if x is None else x, size))


_FUNCTIONS: dict[str, Callable[..., Any]] = {
    **{"c": _combine, "rep": _repeat, "matrix": _matrix, "structure": _structure},  # type: ignore[dict-item]
    **{"diag": _diagonal, "seq": _range, "t": _transposed},
    **{"sqrt": lambda x: np.sqrt(x), "log": lambda x: np.log(x), "exp": lambda x: np.exp(x)},
    "list": lambda *items: list(items),
    "rbind": lambda *rows: np.vstack(rows),
    "cbind": lambda *columns: np.column_stack(columns),
}
_SPELLINGS = {".Data": "data", ".Dim": "dim", "from": "first", "to": "last"}
# R's operators, with how tightly each binds. A sign binds at 4.
_OPERATORS: dict[str, tuple[int, Callable[..., Any]]] = {
    **{"+": (1, operator.add), "-": (1, operator.sub)},
    **{"*": (2, operator.mul), "/": (2, operator.truediv), ":": (3, _range), "^": (5, np.power)},
}


class _Parser:
    def __init__(self, code: str) -> None:
        self.tokens = ["", *reversed(_TOKEN.findall(code))]
        self.not_understood: list[str] = []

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
            return self.call(token, depth)
        if token in _WORDS or token.startswith(("'", '"')):
            return np.array(_WORDS.get(token, math.nan), dtype=float, ndmin=1)
        if not re.match(r"\.?\d", token):
            raise ValueError(f"'{token}' is not understood" if token else "it ends too soon")
        return np.array([float(token.removesuffix("L"))])

    def call(self, function: str, depth: int) -> Any:
        self.expect("(")
        arguments = []
        while self.tokens[-1] != ")":
            name = ""
            if self.tokens[-2:-1] == ["="]:
                name, _ = self.tokens.pop().strip("\"'"), self.tokens.pop()
            value = self.expression(0, depth)
            if name not in _LABELS:
                arguments.append((name, value))
            if self.tokens[-1] != ")":
                self.expect(",")
        self.expect(")")
        return self.apply(function, arguments)

    def apply(self, function: str, arguments: list[tuple[str, Any]]) -> Any:
        """R matches arguments by their names, which may be cut short, and then by their places."""
        apply = _FUNCTIONS[function]
        formal = inspect.signature(apply).parameters
        if any(one.kind is one.VAR_POSITIONAL for one in formal.values()):
            return apply(*(value for _, value in arguments))
        matched: dict[str, Any] = {}
        for name, value in (argument for argument in arguments if argument[0]):
            start = _SPELLINGS.get(name, name).replace(".", "_")
            fitting = [own for own in formal if own.startswith(start)]
            if len(fitting) > 1 or set(fitting) & set(matched):
                raise ValueError(f"the argument `{name}` of {function}() is ambiguous or repeated")
            if fitting:
                matched[fitting[0]] = value
            elif function in ("matrix", "structure", "rep"):
                self.not_understood.append(f"`{name}` of {function}()")
            else:
                raise ValueError(f"the argument `{name}` of {function}() is not understood")
        unnamed = [value for name, value in arguments if not name]
        if len(unnamed) > len(rest := [own for own in formal if own not in matched]):
            raise ValueError(f"{function}() has more arguments than are understood")
        return apply(**matched, **dict(zip(rest, unnamed, strict=False)))
