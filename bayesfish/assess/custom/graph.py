"""A PyMC graph as functions of one vector, theta, which holds its free variables unconstrained."""

import re
import sys
import threading
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import xarray as xr
from pytensor.graph.traversal import ancestors

from bayesfish._types import Array
from bayesfish.assess.custom import contract
from bayesfish.assess.custom.evaluation import Compiled, Taped, pytensor_values
from bayesfish.assess.custom.kernel.tape import UnsupportedError
from bayesfish.assess.custom.parameters import places_of, roles_of
from bayesfish.assess.graph.distributions import UNCOMPILED, written
from bayesfish.assess.graph.model import check_shape, notes
from bayesfish.assess.inference.banded_differences import DifferencedJoint
from bayesfish.assess.inference.estimation import Mask, Parts
from bayesfish.assess.inference.newton import Density
from bayesfish.data.stock import Stock
from bayesfish.errors import InputError

# PyTensor's settings and caches belong to the process, so threads take turns to build.
BUILDING = threading.RLock()
_IMPROPER = ("flat", "half_flat")


class BoundGraph:
    """A graph that keeps the contract for this stock.

    Attributes:
        places: Those of each free variable in theta, in the variable's own shape.
        output_shapes: Those of the variables that `evaluate` gives, for one draw.
        start: Theta at the graph's initial values.
        unsupported: What the tape cannot hold, where PyTensor had to compile the graph.
    """

    def __init__(self, graph: Any, stock: Stock) -> None:
        _check_variables(graph, stock)
        self.graph, self.notes, free = graph, notes(graph), list(graph.free_RVs)
        inputs = [graph.rvs_to_values[variable] for variable in free]
        with pytensor.config.change_flags(mode="FAST_COMPILE", cxx=""), np.errstate(all="ignore"):
            point = _attempt(graph.initial_point, random_seed=0)
        self.shapes = {
            v.name: point[value.name].shape for v, value in zip(free, inputs, strict=True)
        }

        named = [*free, *graph.observed_RVs, *graph.potentials]
        terms = _attempt(graph.logp, jacobian=False, sum=False)
        self._terms = {v.name: term for v, term in zip(named, terms, strict=True)}
        sizes = {name: int(np.prod(shape)) for name, shape in self.shapes.items()}
        self.roles = roles_of(graph, terms, sizes, len(stock.years), self.notes.roles)
        self.places = places_of(self.shapes, self.roles, self.notes.states)
        self.start = np.empty(sum(sizes.values()))
        for at, value in zip(self.places.values(), inputs, strict=True):
            self.start[at] = point[value.name]
        fixed = [v for v in graph.data_vars if v.name in (*contract.NAMES, *self.notes.roles)]
        shown = [*free, *graph.deterministics, *fixed]
        bounded = [v for v in free if graph.rvs_to_transforms[v] is not None]
        jacobians = [
            graph.rvs_to_transforms[v].log_jac_det(graph.rvs_to_values[v], *v.owner.inputs)
            for v in bounded
        ]
        groups = shown, jacobians, self.notes.penalties, [given[0] for given in self.notes.replaced]
        flat = iter(graph.replace_rvs_by_values([one for group in groups for one in group]))
        outputs, jacobians, self._penalties, given = ([next(flat) for _ in g] for g in groups)
        self._outputs = {v.name: output for v, output in zip(shown, outputs, strict=True)}
        self._jacobians = {v.name: one for v, one in zip(bounded, jacobians, strict=True)}

        self.unsupported = ""
        self._evaluator: Taped | Compiled = Taped(inputs, list(self.places.values()))
        try:
            shapes = self._shapes(given, [*outputs, *terms, *jacobians])
            self._compare_with_pymc(inputs)
        except UnsupportedError as reason:
            self.unsupported = str(reason)
            print(
                f"The model has {reason}, so PyTensor compiles it. That can take a minute or two "
                "the first time.",
                file=sys.stderr,
            )
            self._evaluator = Compiled(inputs, list(self.places.values()), self.start)
            shapes = self._shapes(given, [*outputs, *terms])
        own = self.output_shapes = dict(zip(self._outputs, shapes, strict=False))
        self._coords = {d: np.asarray(c) for d, c in graph.coords.items() if c is not None}
        self._dims = {name: self._dims_of(name, shape) for name, shape in own.items()}

    def _shapes(self, given: Sequence[Any], expressions: Sequence[Any]) -> list[tuple[int, ...]]:
        """A user's own processes go first, so that a wrong shape is laid at their door."""
        for expression, (_, shape, owner) in zip(given, self.notes.replaced, strict=True):
            check_shape(_attempt(self._evaluator.shapes, [expression])[0], shape, owner)
        return _attempt(self._evaluator.shapes, expressions)

    def _compare_with_pymc(self, inputs: Sequence[Any]) -> None:
        """Each term of the density, at the initial values."""
        terms, point = [*self._terms.values()], [self.start[at] for at in self.places.values()]
        taped = [values[0] for values in self._evaluator.values(terms)(self.start[None])]
        for stabilised in (False, True):
            theirs = _attempt(pytensor_values, terms, inputs, point, stabilised)
            pairs = list(zip(self._terms, taped, theirs, strict=True))
            differ = [n for n, x, y in pairs if not np.allclose(x, y, 1e-7, 1e-7, equal_nan=True)]
            if not differ and all(np.isfinite(values).all() for values in taped):
                return
        # Where PyMC finds no density either, the start is to blame.
        if differ and all(np.isfinite(values).all() for values in theirs):
            raise UnsupportedError(f"a density of '{differ[0]}' that only PyTensor gets right")

    def _dims_of(self, name: str, shape: tuple[int, ...]) -> tuple[str, ...]:
        named = self.graph.named_vars_to_dims.get(name) or (None,) * len(shape)
        if len(named) == len(shape):
            dims = tuple(dim or f"{name}_dim_{k}" for k, dim in enumerate(named))
            if shape == tuple(
                len(self._coords.get(d, range(n))) for d, n in zip(dims, shape, strict=True)
            ):
                return dims
        lengths = tuple(len(self._coords.get(dim, ())) for dim in named)
        raise InputError(
            f"'{name}' has the shape {shape}, but its dims {tuple(named)} have the lengths "
            f"{lengths}. Make them agree."
        )

    @cached_property
    def parts(self) -> Parts:
        owners = {i: name for name, at in self.places.items() for i in at.flat}
        labels = [owners[i] for i in range(self.start.size)]
        roles = np.array([self.roles[name] for name in labels])
        variance, random = roles == "variance", roles == "random"
        return Parts(labels, variance, variance & random.any(), random)

    @property
    def scales(self) -> Mask:
        """The variances, and with random effects any bounded single number that might be one."""
        parts, mask = self.parts, self.parts.variance.copy()
        for name in self._jacobians if parts.random.any() else ():
            mask[self.places[name]] |= name not in self.notes.roles and self.shapes[name] == ()
        return mask

    @cached_property
    def posterior(self) -> Callable[..., Density]:
        """Takes the sampler's coordinates, if any."""
        return self._evaluator.density([*self._terms.values(), *self._jacobians.values()])

    def banded(self, function: Density) -> DifferencedJoint:
        """The function with its curvature, for a graph that has states."""
        states = sum(self.places[name].size for name in self.notes.states)
        return DifferencedJoint(function, self.start, states, int(self.parts.random.sum()))

    @cached_property
    def objective(self) -> Density:
        """The likelihood and the priors that are not vague."""
        left_out = [term for name in self.notes.vague for term in self._prior(name)]
        left_out += self._own_jacobians
        terms = *self._terms.values(), *self._jacobians.values(), *self._penalties
        return self._evaluator.density([t for t in terms if not any(t is v for v in left_out)])()

    @property
    def _own_jacobians(self) -> list[Any]:
        """A user's priors count on their own scale, so a uniform one leaves the top where it is."""
        own = (n for n in self._jacobians if n not in self.notes.roles)
        return [self._jacobians[name] for name in own if self.roles[name] != "random"]

    @cached_property
    def penalised(self) -> list[str]:
        """The parameters whose priors `objective` keeps, other than random effects."""
        kept = (name for name in self.places if name not in self.notes.vague)
        return [name for name in kept if self.roles[name] != "random"]

    def penalty(self, theta: Array) -> float:
        """What `objective` has beside the likelihood and the density of the random effects."""
        terms = [term for name in self.penalised for term in self._prior(name)] + self._penalties
        terms = [term for term in terms if not any(term is one for one in self._own_jacobians)]
        return (
            sum(float(v.sum()) for v in self._evaluator.values(terms)(theta[None])) if terms else 0
        )

    def _prior(self, name: str) -> list[Any]:
        found = self._terms.get(name), self._terms.get(f"{name}_prior"), self._jacobians.get(name)
        return [term for term in found if term is not None]

    @cached_property
    def _values(self) -> tuple[Callable[[Array], list[Array]], list[tuple[str, str]]]:
        wanted = [("variable", name, output) for name, output in self._outputs.items()]
        for name in (name for name in self.places if self.roles[name] != "random"):
            wanted += [("prior", name, term) for term in self._prior(name)]
        if "log_fitted" not in self._outputs:
            wanted += [("likelihood", v.name, self._terms[v.name]) for v in self.graph.observed_RVs]
        return self._evaluator.values([one[2] for one in wanted]), [one[:2] for one in wanted]

    def evaluate(self, theta: Array) -> tuple[xr.Dataset, dict[str, Array]]:
        """For each row of theta, the variables with `log_prior`, and each observed density."""
        function, labels = self._values
        variables: dict[str, Any] = {}
        priors: dict[str, Array] = {}
        likelihoods = {}
        for (kind, name), values in zip(labels, function(theta), strict=True):
            if kind == "variable":
                variables[name] = ("sample", *self._dims[name]), values
            elif kind == "prior":
                priors[name] = priors.get(name, 0) + values.reshape(len(theta), -1).sum(axis=1)
            else:
                likelihoods[name] = values
        used = {dim for dims in self._dims.values() for dim in dims}
        coords = {dim: labels for dim, labels in self._coords.items() if dim in used}
        if priors:
            variables["log_prior"] = ("sample", "prior"), np.column_stack(list(priors.values()))
            coords["prior"] = np.array(list(priors))
        return xr.Dataset(variables, coords=coords), likelihoods

    @cached_property
    def data(self) -> dict[str, Array]:
        """The values of each observed variable, and those of the observation block."""
        given = {v.name: self.graph.rvs_to_values[v] for v in self.graph.observed_RVs}
        given |= {n: self.graph[n] for n in contract.BLOCK_DATA if n in self.graph.named_vars}
        return {name: np.asarray(value.eval(mode=UNCOMPILED)) for name, value in given.items()}

    def refuse_impossible_start(self) -> None:
        """Name the terms of the density that are not finite at the initial values."""
        value, gradient = self.posterior()(self.start)
        if np.isfinite(value + gradient.sum()):
            return
        found = self._evaluator.values(list(self._terms.values()))(self.start[None])
        wrong = [
            n for n, term in zip(self._terms, found, strict=True) if not np.isfinite(term).all()
        ]
        what = f"The density of {', '.join(map(repr, wrong))} is"
        if not wrong:
            names = [n for n, at in self.places.items() if not np.isfinite(gradient[at]).all()]
            what = f"The gradient in {', '.join(map(repr, names))} is"
        raise InputError(
            f"{what} not finite at the initial values. Look for a missing value in the data, a "
            "log or a root of what is not positive, or give the variables an `initval`."
        )

    def draw_priors(self, rng: np.random.Generator, size: int) -> Array:
        """Rows of theta from the priors, with NaN for a variable that rests on a flat one."""
        graph, theta = self.graph, np.full((size, self.start.size), np.nan)

        def unconstrained(variable: Any) -> Any:
            transform = graph.rvs_to_transforms[variable]
            return transform.forward(variable, *variable.owner.inputs) if transform else variable

        flat = {v for v in graph.free_RVs if getattr(v.owner.op, "name", "") in _IMPROPER}
        proper = [v for v in graph.free_RVs if not flat.intersection(ancestors([v]))]
        with BUILDING, np.errstate(all="ignore"):
            wanted = [*map(unconstrained, proper)]
            drawn = pm.draw(wanted, size, random_seed=rng, mode=UNCOMPILED) if proper else []
        for variable, values in zip(proper, drawn, strict=True):
            theta[:, self.places[variable.name]] = np.reshape(
                values, (size, *self.shapes[variable.name])
            )
        return theta

    @property
    def own(self) -> tuple[str, ...]:
        """The variables that the user wrote, or that a block estimates for them."""
        built_in = {*self.notes.reported, *(self.notes.roles if self.notes.complete else ())}
        hidden = {*built_in, *contract.NAMES}
        coefficients = [n for n, dims in self._dims.items() if dims == (f"{n}_element",)]
        return tuple(name for name in self._outputs if name not in hidden.union(coefficients))

    @property
    def own_observations(self) -> list[str]:
        """The observed variables that are not those of the observation block."""
        dims, block = self.graph.named_vars_to_dims, "log_fitted" in self.graph.named_vars
        names = [variable.name for variable in self.graph.observed_RVs]
        return [n for n in names if not block or tuple(dims.get(n, ())) != ("observation",)]

    @property
    def own_priors(self) -> list[str]:
        """Those of the user's free variables, as PyMC writes them."""
        free = [self.graph[n] for n in self.own if n in self.places and n not in self.notes.priors]
        return [written(variable) for variable in free]


def _check_variables(graph: Any, stock: Stock) -> None:
    if not isinstance(graph, pm.Model):
        found = "nothing" if graph is None else f"a {type(graph).__name__}"
        raise InputError(f"Your function returns {found}. Make it return the `pm.Model`.")
    contract.require_names(graph.named_vars, stock)
    if not graph.free_RVs:
        raise InputError("The model has no free variable, so there is nothing to estimate.")
    if discrete := [v.name for v in graph.free_RVs if not v.dtype.startswith("float")]:
        raise InputError(
            f"'{discrete[0]}' is discrete, and NUTS needs a gradient. Sum it out of the model, "
            "or sample with `pm.sample` and give the trace to `bf.from_pymc`."
        )


def _attempt(function: Callable[..., Any], *arguments: Any, **keywords: Any) -> Any:
    """Shapes that do not fit together only show when a graph is first evaluated."""
    try:
        # A rewrite that meets the fault would log a traceback, before the evaluation raises it.
        with pytensor.config.change_flags(on_opt_error="ignore"):
            return function(*arguments, **keywords)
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
