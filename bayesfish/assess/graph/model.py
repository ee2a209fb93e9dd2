"""A PyMC model whose processes a user can replace, and what it says about its own variables."""

import traceback
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache, partial
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.util import treedict

from bayesfish.assess.graph.notes import Notes
from bayesfish.data.stock import Stock
from bayesfish.errors import InputError, suggest

Function = Callable[[Any, Stock], Any]
_Replacements = tuple[Stock | None, Mapping[str, Sequence[Function]]]
_replacements: ContextVar[_Replacements] = ContextVar("replacements", default=(None, {}))


class _NoSuchVariableError(InputError, KeyError):
    __str__ = InputError.__str__


class Graph(pm.Model):
    """While a process is being replaced, its name gives the one that it replaces.

    That one is only built when it is asked for, so it leaves no idle parameters behind.
    """

    @staticmethod
    def _validate_name(name: str) -> str:
        """An index's own name, as in `q[kg/day]`, may hold what PyMC allows in no other."""
        pm.Model._validate_name(name.partition("[")[0])
        return name

    def __getitem__(self, name: str) -> Any:
        if name in (offered := self.__dict__.get("_offered", {})):
            return offered[name]()
        if name not in self:
            shown = [n for n, v in self.named_vars.items() if v not in self.data_vars]
            known = list(dict.fromkeys([*offered, *shown]))
            raise _NoSuchVariableError(f"The graph has no '{name}' here. {suggest(name, known)}")
        return super().__getitem__(name)


class _Starts(treedict):
    """PyMC refuses to copy a model whose initial values it can list, though it samples from them.

    `pm.compute_log_likelihood` works on a copy, which has no need of them.
    """

    def values(self) -> Any:
        return dict.fromkeys(self).values()


def allow_copies(graph: Any) -> None:
    if graph.parent is None:
        graph.rvs_to_initial_values = _Starts(graph.rvs_to_initial_values)


def notes(graph: Any = None) -> Notes:
    """Of this graph, or of the one that is being built."""
    graph = graph or current()
    while graph.parent is not None and graph.parent.prefix == graph.prefix:
        graph = graph.parent
    return graph.__dict__.setdefault("_bayesfish", Notes())


def variable(name: str, default: Any = None) -> Any:
    """That of this name in the graph that is being built, which may be a named part of another."""
    return current().named_vars.get(current().name_for(name), default)


def add_dimension(name: str, labels: Any) -> None:
    """A named part of a model has its own, where the whole has other labels under that name."""
    graph = current()
    differs = name in graph.coords and not np.array_equal(graph.coords[name], labels)
    graph.add_coord(graph.name_for(name) if differs else name, labels)


def dimensions(dims: str | Sequence[str] | None) -> tuple[str, ...] | None:
    """The names that `add_dimension` gave these."""
    graph, names = current(), [dims] if isinstance(dims, str) else dims or ()
    own = tuple(graph.name_for(n) if graph.name_for(n) in graph.coords else n for n in names)
    return own or None


def without_prefix(graph: Any) -> Any:
    """Take a whole model's own name off its variables, so that they are those of a fit."""
    start = f"{graph.prefix}::"
    if graph.prefix and graph.parent is None:
        for one in (*graph.named_vars.values(), *graph.value_vars):
            one.name = one.name.removeprefix(start)
        for table in (graph.named_vars, graph.named_vars_to_dims):
            for name in list(table):
                table[name.removeprefix(start)] = table.pop(name)
        graph.name = ""
    return graph


def current() -> Any:
    graph = pm.Model.get_context(error_if_none=False)
    if graph is None:
        raise InputError(
            "A block of `bf.graph` adds to a model. Call it inside `with pm.Model():`."
        )
    return graph


@contextmanager
def replacing(stock: Stock | None, functions: Mapping[str, Sequence[Function]]) -> Iterator[None]:
    """In a graph that is built meanwhile, these functions replace the processes, by name."""
    token = _replacements.set((stock, functions))
    try:
        yield
    finally:
        _replacements.reset(token)


def is_replaced(name: str) -> bool:
    return name in _replacements.get()[1]


def process(
    name: str,
    usual: Callable[[], Any],
    shape: tuple[int, ...] | Callable[[Any, Callable[[], Any], str], Any],
    aliases: Sequence[str] = (),
) -> Any:
    """The `usual` process, or what the user's functions make of it, each from the one before.

    `shape` is the one that the result is spread to. A function in its place checks the result
    itself, given the process before and the name of its owner.
    """
    stock, functions = _replacements.get()
    notes().replaceable.append(name)

    def replaced(function: Function, before: Callable[[], Any]) -> Any:
        graph = current()
        outer = graph.__dict__.get("_offered", {})
        graph.__dict__["_offered"] = outer | dict.fromkeys((name, *aliases), before)
        try:
            value = call(function, graph, stock)
        finally:
            graph.__dict__["_offered"] = outer
        owner = f"The function `{name_of(function)}` for {name}"
        return shape(value, before, owner) if callable(shape) else spread(value, shape, owner)

    result: Callable[[], Any] = cache(usual)
    for function in functions.get(name, ()):
        result = cache(partial(replaced, function, result))
    return result()


def spread(value: Any, shape: tuple[int, ...], owner: str) -> Any:
    """A user's expression as an array of this shape."""
    if value is None:
        raise InputError(f"{owner} returns nothing. Make it return the expression.")
    if hasattr(value, "dims") and hasattr(value, "transpose"):
        value = value.transpose("year", ..., missing_dims="ignore").values
    try:
        tensor = pt.as_tensor(value).astype("float64")
    except (TypeError, NotImplementedError, ValueError):
        raise InputError(
            f"{owner} gives a {type(value).__name__}. Give a PyTensor expression or an array."
        ) from None
    check_shape(tensor.type.shape, shape, owner)
    notes().replaced.append((tensor, shape, owner))
    return tensor * np.ones(shape)


def check_shape(found: Sequence[int | None], shape: tuple[int, ...], owner: str) -> None:
    pairs = zip(found[::-1], shape[::-1], strict=False)
    if len(found) > len(shape) or any(own not in (None, 1, full) for own, full in pairs):
        cure = "by year and age. Give one by year alone as x[:, None]" if shape[1:] else "by year"
        raise InputError(f"{owner} has the shape {tuple(found)}, and needs {shape}: {cure}.")


def call(
    function: Callable[..., Any],
    *arguments: Any,
    stock: Stock | None = None,
    keywords: Mapping[str, Any] = {},
) -> Any:
    """A user's function, whose failure is told with its place. `stock` is its last argument."""
    try:
        return function(*arguments, **keywords)
    except InputError:
        raise
    except Exception as error:
        file = getattr(getattr(function, "__code__", None), "co_filename", None)
        own = [f for f in traceback.extract_tb(error.__traceback__) if f.filename == file]
        place = f" at {own[-1].filename}, line {own[-1].lineno}" if own else ""
        years = (arguments[-1] if stock is None else stock).years
        raise InputError(
            f"Your function `{name_of(function)}` failed{place}, for the years {years[0]}-"
            f"{years[-1]}. {type(error).__name__}: {str(error).strip():.400}"
        ) from error


def name_of(function: Any) -> str:
    return getattr(getattr(function, "func", function), "__name__", type(function).__name__)


def labelled(stock: Stock) -> Any:
    """The graph that is being built, with the stock's years and ages as coordinates."""
    if not isinstance(stock, Stock):
        raise InputError(f"A block takes the stock first, and got a {type(stock).__name__}.")
    graph = current()
    for dim, labels in (("year", stock.years), ("age", stock.ages)):
        if len(labels) and (dim not in graph.coords or graph.prefix):
            add_dimension(dim, labels)
    return graph


def report(name: str, value: Any, dims: str | tuple[str, ...] | None = None) -> Any:
    """Make the value a variable of the posterior, unless one has that name already."""
    if variable(name) is not None:
        return value
    notes().reported.add(name)
    return pm.Deterministic(name, pt.as_tensor(value).astype("float64"), dims=dimensions(dims))


def named_data(name: str, symbol: Any, dims: str | tuple[str, ...]) -> Any:
    """Make an input's symbol a data variable of the graph, as `pm.Data` would."""
    symbol.name = current().name_for(name)
    current().register_data_var(symbol, dimensions(dims))
    return symbol
