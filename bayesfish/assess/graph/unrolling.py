"""Build a model's graph for a stock, check it against the contract, and unroll it."""

import re
import sys
import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pymc as pm
import pytensor
from pymc.model.core import MODEL_MANAGER
from pytensor.tensor.random.op import RandomVariable
from pytensor.tensor.sharedvar import TensorSharedVariable

from bayesfish._types import Array
from bayesfish.assess import contract
from bayesfish.assess.graph.bounds import bound, set_scale
from bayesfish.assess.graph.form import Form
from bayesfish.assess.graph.model import check_shape, notes, replacing
from bayesfish.assess.layout import Layout
from bayesfish.assess.readings import Reading, WatchedStock
from bayesfish.data.stock import Stock
from bayesfish.errors import InputError
from bayesfish.inference.evaluator import Evaluator
from bayesfish.inference.inputs import POSITIVE, Input
from bayesfish.inference.pymc import roles
from bayesfish.inference.pymc.bounds import Bounded
from bayesfish.inference.pymc.expressions import Expressions, Trust, symbol
from bayesfish.inference.pymc.fallback import CompiledEvaluator
from bayesfish.inference.tape.recorder import UnsupportedError

if TYPE_CHECKING:
    from bayesfish.assess.model import Model

# PyTensor's settings and caches belong to the process, so threads take turns to build.
BUILDING = threading.RLock()


def unroll_model(
    model: "Model", stock: Stock, layout: Layout | None, is_sampled: bool
) -> tuple[Form, Evaluator, Mapping[str, Reading] | None]:
    """The readings are those that a user's code took. With None, the form fits this stock alone."""
    peeks: list[bool] = []
    watched = WatchedStock(stock, lambda given: _WatchedSymbol.of(given, peeks))
    with BUILDING, _on_its_own():
        if layout:
            watched._read(Reading(model._built_in()._structure), layout.structure)
        graph = model._graph(watched)
        _check_variables(graph, stock, is_ours=not model._code())
        softness = symbol(Input.of(float(is_sampled), is_sparse=False))
        _bound(graph, model._bounds(), softness)
        with _explained():
            unroller, before = _Unroller(graph, len(stock.years)), len(peeks)
            trust: Trust = "holds data" if peeks or watched._gave_numbers() else "a user's"
            symbols = [*watched._symbols, softness]
            evaluator, is_general = unroller.evaluator(symbols, trust if model._code() else "ours")
        del peeks[before:]
        form = unroller.form(evaluator)
        return form, evaluator, watched._readings if is_general and not peeks else None


class _WatchedSymbol(TensorSharedVariable):
    """It notes each look at its numbers, as by `eval`, which could make constants of them."""

    @classmethod
    def of(cls, given: Input, peeks: list[bool]) -> Any:
        variable = symbol(given)
        variable.__class__, variable.tag.peeks = cls, peeks
        return variable

    @property
    def container(self) -> Any:  # type: ignore[override]
        self.tag.peeks.append(True)
        return vars(self)["container"]

    @container.setter
    def container(self, container: Any) -> None:
        self.__dict__["container"] = container

    def clone(self, **settings: Any) -> Any:
        twin = super().clone(**settings)
        self.tag.peeks.pop()
        return twin


@contextmanager
def _on_its_own() -> Iterator[None]:
    """A graph is kept for other fits, so it must owe nothing to one being built around it."""
    outer, MODEL_MANAGER.active_contexts = MODEL_MANAGER.active_contexts, []
    # Each variable would otherwise record the stack, which takes a third of the time.
    flags = {"traceback__limit": 0, "on_opt_error": "ignore", "floatX": "float64"}
    try:
        with pytensor.config.change_flags(**flags), replacing(None, {}):
            yield
    finally:
        MODEL_MANAGER.active_contexts = outer


class _Unroller:
    def __init__(self, graph: Any, years: int) -> None:
        self.graph, self.notes, self.years = graph, notes(graph), years
        constants = [
            v for v in graph.data_vars if v.name in (*contract.NAMES, *contract.BLOCK_DATA)
        ]
        self.shown = [*graph.free_RVs, *graph.deterministics]
        self.shown += [v for v in constants if v.name in contract.NAMES]
        self.others = {("output", v.name): v for v in self.shown} | self.notes.expressions
        self.others |= {("data", v.name): v for v in constants if v.name in contract.BLOCK_DATA}
        self.others |= {("data", v.name): graph.rvs_to_values[v] for v in graph.observed_RVs}
        self.constants: Array = np.empty(0)
        self.samplers = {}
        for one in (v for v in graph.observed_RVs if v.name != self.notes.likelihood):
            if isinstance(operation := one.owner.op, RandomVariable):
                given = operation.dist_params(one.owner)
                self.samplers[one.name] = operation, [value.dtype for value in given]
                self.others |= {("parameter", f"{one.name} {k}"): x for k, x in enumerate(given)}

    def evaluator(self, symbols: list[Any], trust: Trust) -> tuple[Evaluator, bool]:
        """On a tape if it can be, and whether that tape serves other data too."""
        plain: Trust = "a user's" if trust == "holds data" else trust
        for by_rewriting, own in dict.fromkeys([(False, trust), (False, plain), (True, plain)]):
            try:
                self.expressions = Expressions(self.graph, self.others, by_rewriting)
                found = self.expressions.evaluator(symbols, self._arrange, self._check_shapes, own)
                given = sum((np.abs(one.tag.pattern) == POSITIVE).sum() for one in symbols)
                self.constants = found.data[given:]
                return found, not by_rewriting
            except (UnsupportedError, NotImplementedError) as error:
                if by_rewriting and isinstance(error, NotImplementedError):
                    raise
                reason = error
        print(
            f"The model has {reason}, so PyTensor compiles it. That can take a minute or two the "
            "first time.",
            file=sys.stderr,
        )
        return CompiledEvaluator(self.expressions, self._arrange), False

    def _arrange(self, shapes: Mapping[str, tuple[int, ...]]) -> dict[str, np.ndarray]:
        terms = [term for (kind, _), term in self.expressions.all.items() if kind == "term"]
        spreads = [self.graph["observation_sd"]] if self.notes.likelihood else []
        given = self.years, self.notes.roles, spreads
        self.places, self.roles, self.parts = roles.arranged(self.graph, terms, shapes, *given)
        return self.places

    def _check_shapes(self, shape_of: Callable[[Any], tuple[int, ...]]) -> None:
        """A user's own processes go first, so that a wrong shape is laid at their door."""
        for expression, shape, owner in self.notes.replaced:
            check_shape(shape_of(expression), shape, owner)

    def form(self, evaluator: Evaluator) -> Form:
        graph, noted, shapes = self.graph, self.notes, evaluator.shapes
        coords = {dim: np.asarray(c) for dim, c in graph.coords.items() if c is not None}
        dims = {v.name: _dims(graph, v.name, shapes["output", v.name], coords) for v in self.shown}
        ours = {*noted.reported, *(noted.roles if noted.complete else ()), *contract.NAMES}
        own = [name for name in dims if name not in ours and dims[name] != (f"{name}_element",)]
        for name, at in self.places.items():
            if isinstance(transform := graph.rvs_to_transforms[graph[name]], Bounded):
                self.parts.box[:, at.ravel()] = transform.box[:, None]
        return Form(
            notes=replace(noted, expressions={}, replaced=[]),
            places=self.places,
            roles=self.roles,
            parts=self.parts,
            dims=dims,
            coords=coords,
            observed_dims={
                v.name: graph.named_vars_to_dims.get(v.name) for v in graph.observed_RVs
            },
            own=tuple(own),
            own_priors=[graph[n] for n in own if n in self.places and n not in noted.priors],
            unrolled=getattr(evaluator, "unrolled", None),
            constants=self.constants,
            samplers=self.samplers,
        )


def _bound(graph: Any, bounds: Mapping[str, tuple[float, float]], softness: Any) -> None:
    """Both those that the graph's blocks noted, and the model's."""
    noted = notes(graph).bounds
    for name, (lower, upper, offset) in noted.items():
        low, high = bounds.get(name, (lower, upper))
        set_scale(graph, name, Bounded(max(lower, low), min(upper, high), offset, softness))
    bound(graph, {name: pair for name, pair in bounds.items() if name not in noted}, softness)


def _dims(
    graph: Any, name: str, shape: tuple[int, ...], coords: Mapping[str, np.ndarray]
) -> tuple[str, ...]:
    named = graph.named_vars_to_dims.get(name) or (None,) * len(shape)
    if len(named) == len(shape):
        dims = tuple(dim or f"{name}_dim_{k}" for k, dim in enumerate(named))
        if shape == tuple(len(coords.get(d, range(n))) for d, n in zip(dims, shape, strict=True)):
            return dims
    lengths = tuple(len(coords.get(dim or "", ())) for dim in named)
    raise InputError(
        f"'{name}' has the shape {shape}, but its dims {tuple(named)} have the lengths "
        f"{lengths}. Make them agree."
    )


def _check_variables(graph: Any, stock: Stock, is_ours: bool) -> None:
    if not isinstance(graph, pm.Model):
        found = "nothing" if graph is None else f"a {type(graph).__name__}"
        raise InputError(f"Your function returns {found}. Make it return the `pm.Model`.")
    contract.require_names(graph.named_vars, stock)
    if not (graph.free_RVs or is_ours):
        raise InputError("The model has no free variable, so there is nothing to estimate.")
    if discrete := [v.name for v in graph.free_RVs if not v.dtype.startswith("float")]:
        raise InputError(
            f"'{discrete[0]}' is discrete, and NUTS needs a gradient. Sum it out of the model, "
            "or sample with `pm.sample` and give the trace to `bf.from_pymc`."
        )


@contextmanager
def _explained() -> Iterator[None]:
    """Shapes that do not fit together only show when a graph is first evaluated."""
    try:
        yield
    except InputError:
        raise
    except (ValueError, IndexError, TypeError, AssertionError, NotImplementedError) as error:
        first_line = str(error).strip().partition("\n")[0]
        if isinstance(error, AssertionError) and not re.search("shape|broadcast", first_line, re.I):
            raise InputError(
                f"An assertion in the model fails at the initial values: {first_line:.300}"
            ) from error
        raise InputError(
            f"The model cannot be evaluated ({first_line:.300}). Check the shapes of its arrays: "
            "they are by year, or by year and then age. A year's place in them is "
            "`stock.years.searchsorted(year)`."
        ) from error
