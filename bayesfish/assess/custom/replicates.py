"""What PyMC draws from a user's graph: its priors, and replicates of their own observations."""

from collections.abc import Callable, Mapping
from functools import cache
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from pytensor.graph.traversal import ancestors

from bayesfish._types import Array
from bayesfish.assess.bound_graph import BoundGraph
from bayesfish.assess.graph.distributions import written
from bayesfish.assess.graph.unrolling import BUILDING
from bayesfish.assess.own_observations import LOCATION_AND_SCALE, Variable, labels_of
from bayesfish.inference.pymc.expressions import UNCOMPILED

_REPLICATES = 1000


def priors_in_words(variables: list[Any]) -> str:
    with BUILDING:
        return "; ".join(map(written, variables))


def draw_priors(
    graph: Any, rng: np.random.Generator, size: int, bounds: Mapping[str, tuple[float, float]]
) -> dict[str, Array]:
    """Of each free variable that does not rest on a flat prior."""
    flat = {v for v in graph.free_RVs if getattr(v.owner.op, "name", "") in ("flat", "half_flat")}
    proper = [v for v in graph.free_RVs if not flat.intersection(ancestors([v]))]
    with BUILDING, np.errstate(all="ignore"):
        drawn = {v: _within(v, rng, size, *bounds[v.name]) for v in proper if v.name in bounds}
        if others := [v for v in proper if v not in drawn]:
            draw = pm.pytensorf.compile(
                list(drawn),
                others,
                random_seed=int(rng.integers(2**62)),
                mode=UNCOMPILED,
                on_unused_input="ignore",
            )
            rows = [draw(*(values[k] for values in drawn.values())) for k in range(size)]
            drawn |= zip(others, map(np.stack, zip(*rows, strict=True)), strict=True)
    return {variable.name: values for variable, values in drawn.items()}


def _within(
    variable: Any, rng: np.random.Generator, size: int, lower: float, upper: float
) -> Array:
    """Each element from its draws within the bounds; or evenly between them, if none gets there."""
    many = pm.draw(variable, max(_REPLICATES, 2 * size), random_seed=rng, mode=UNCOMPILED)
    found = rng.uniform(lower, upper, (size, many[0].size))
    for k, column in enumerate(many.reshape(len(many), -1).T):
        if len(inside := column[(column > lower) & (column < upper)]):
            found[:, k] = np.resize(inside, size)
    return found.reshape(size, *many.shape[1:])


def observed_variables(
    bound: BoundGraph,
    build: Callable[[], Any],
    observed: Mapping[str, Array],
    draws: xr.Dataset,
    theta: Array,
) -> dict[str, Variable]:
    """Each with a replicate for each draw. One that cannot be drawn from has NaN for those."""
    build, form, rng = cache(build), bound.form, np.random.default_rng(0)
    found = {}
    for name, values in observed.items():
        shape, kind, parameters = (len(theta), *values.shape), "", list[Array]()
        try:
            if name in form.samplers:
                operation, types = form.samplers[name]
                given = bound.values(theta, [f"{name} {k}" for k in range(len(types))], "parameter")
                kind, parameters = operation.name, [*map(np.ndarray.astype, given.values(), types)]
                size = shape[: len(shape) - operation.ndim_supp]
                with np.errstate(all="ignore"):
                    replicate = operation.rng_fn(rng, *parameters, size)
            else:
                replicate = np.broadcast_to(_from_graph(build(), name, draws), shape)
        except (NotImplementedError, ValueError):  # no way to draw, or a draw beyond its limits
            replicate = np.full(shape, np.nan)
        location, scale = [
            np.broadcast_to(parameters[k], shape).reshape(len(theta), -1)
            for k in LOCATION_AND_SCALE.get(kind, ())
        ] or (None, None)
        found[name] = Variable(
            observed=values.ravel(),
            labels=labels_of(form.observed_dims.get(name), form.coords, values.shape),
            replicate=replicate.reshape(len(theta), -1).astype(float),
            log_likelihood=bound.values(theta, [name], "term")[name].reshape(len(theta), -1),
            location=location,
            scale=scale,
            is_lognormal=kind == "lognormal",
        )
    return found


def _from_graph(graph: Any, name: str, draws: xr.Dataset) -> Array:
    """Only the user's own expression is worked out, from the variables that the draws hold."""
    variable = graph[name]
    known = {
        one: draws[one.name].transpose("sample", ...).values
        for one in (*graph.free_RVs, *graph.deterministics)
        if one.name in draws and draws[one.name].ndim == one.ndim + 1
    }
    rows = range(draws.sizes["sample"])
    inputs = [v for v in ancestors([variable], blockers=known) if v in known and v.owner]
    with BUILDING, np.errstate(all="ignore"):
        draw = pm.pytensorf.compile(
            inputs, variable, random_seed=0, mode=UNCOMPILED, allow_input_downcast=True
        )
        return np.array([draw(*(known[v][k] for v in inputs)) for k in rows], float)
