"""What PyMC draws from a user's graph: its priors, and replicates of their own observations."""

from collections.abc import Callable, Iterator, Mapping
from functools import cache
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from pytensor.graph.traversal import ancestors
from scipy.stats import binom

from bayesfish._types import Array
from bayesfish.assess.bound_graph import BoundGraph
from bayesfish.assess.fit import short
from bayesfish.assess.graph.distributions import written
from bayesfish.assess.graph.unrolling import BUILDING
from bayesfish.inference.pymc.expressions import UNCOMPILED

_REPLICATES = 1000
# Both the share of sound values outside their interval, and the most for a false alarm.
_LEVEL = 0.01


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


def conflicts(
    bound: BoundGraph,
    build: Callable[[], Any],
    observed: Mapping[str, Array],
    draws: xr.Dataset,
    theta_of: Callable[[xr.Dataset], Array],
) -> Iterator[str]:
    """A warning for each observed variable with too many values outside their 99% intervals."""
    draws = draws.isel(sample=np.arange(_REPLICATES) * draws.sizes["sample"] // _REPLICATES)
    build, theta = cache(build), theta_of(draws)
    for name in observed:
        try:
            if name in bound.form.samplers:
                replicated = _from_tape(bound, name, theta, observed[name].shape)
            else:
                replicated = _from_graph(build(), name, draws)
        except NotImplementedError:  # a density with no way to draw from it
            continue
        seen = np.broadcast_to(observed[name], replicated.shape[1:]).ravel()
        limits = [_LEVEL / 2, 0.5, 1 - _LEVEL / 2]
        lower, median, upper = np.quantile(replicated.reshape(_REPLICATES, -1), limits, axis=0)
        outside = np.flatnonzero((seen < lower) | (seen > upper))
        if binom.sf(outside.size - 1, seen.size, _LEVEL) < 1.01 * _LEVEL:
            at = outside[np.abs(seen - median)[outside].argmax()]
            which = f"{outside.size} of its {seen.size} values lie outside their 99% intervals. One"
            yield (
                f"The fit disagrees with your observation '{name}'. "
                f"{which if seen.size > 1 else 'It'} is {short(seen[at])}, where the fit expects "
                f"{short(lower[at])} to {short(upper[at])}. Check its units and its error, or "
                "whether the other data contradict it."
            )


def _from_tape(bound: BoundGraph, name: str, theta: Array, shape: tuple[int, ...]) -> Array:
    operation, types = bound.form.samplers[name]
    found = bound.values(theta, [f"{name} {k}" for k in range(len(types))], "parameter")
    parameters = [values.astype(kind) for values, kind in zip(found.values(), types, strict=True)]
    return operation.rng_fn(np.random.default_rng(0), *parameters, (len(theta), *shape))


def _from_graph(graph: Any, name: str, draws: xr.Dataset) -> Array:
    """Only the user's own expression is worked out, from the variables that the draws hold."""
    variable = graph[name]
    known = {
        one: draws[one.name].transpose("sample", ...).values
        for one in (*graph.free_RVs, *graph.deterministics)
        if one.name in draws and draws[one.name].ndim == one.ndim + 1
    }
    inputs = [v for v in ancestors([variable], blockers=known) if v in known and v.owner]
    with BUILDING, np.errstate(all="ignore"):
        draw = pm.pytensorf.compile(
            inputs, variable, random_seed=0, mode=UNCOMPILED, allow_input_downcast=True
        )
        return np.array([draw(*(known[v][k] for v in inputs)) for k in range(_REPLICATES)], float)
