"""Which of a graph's free variables are states, random effects or variances, and their places."""

import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from pymc.logprob.utils import CheckParameterValue
from pytensor.graph.traversal import ancestors

from bayesfish.inference.optimize import unbounded
from bayesfish.inference.parts import Parts, Role

# PyMC guards each density with a check of its parameters, whose message names them.
_OF_A_SPREAD = re.compile(r"\b(sigma|tau|b|beta|nu|kappa|posdef|positive definite)\b")
_SHORTEST_SERIES = 5


def arranged(
    graph: Any,
    terms: Sequence[Any],
    shapes: Mapping[str, tuple[int, ...]],
    years: int,
    known: Mapping[str, Role],
    spreads: Sequence[Any],
) -> tuple[dict[str, np.ndarray], dict[str, Role], Parts]:
    """Each free variable's places in theta, in its own shape, and its role; and theta's parts.

    Args:
        graph: The PyMC model.
        terms: Those of its log density.
        shapes: Of the free variables in theta.
        years: How many the data have.
        known: Roles that need not be worked out.
        spreads: The expressions that set the spread of the observations.
    """
    roles = _roles(graph, terms, shapes, years, known, spreads)
    by_name = {n: _periods(graph, n, shapes[n], years) for n in shapes if roles[n] == "random"}
    periods = {name: found for name, found in by_name.items() if found is not None}
    has_effects = "random" in roles.values()

    def rank(name: str) -> int:
        is_bounded = graph.rvs_to_transforms[graph[name]] is not None
        may_be_scale = has_effects and is_bounded and name not in known and shapes[name] == ()
        if roles[name] == "random":
            return 0 if name in periods else 1
        return 3 if roles[name] == "variance" or may_be_scale else 2

    sizes = [int(np.prod(shape)) for shape in shapes.values()]
    owner, ranks = np.repeat(list(shapes), sizes), np.repeat([*map(rank, shapes)], sizes)
    period = np.concatenate([np.empty(0, int), *(found.ravel() for found in periods.values())])
    by_time = np.argsort(period, kind="stable")[::-1]
    order = np.argsort(ranks, kind="stable")
    order[: period.size] = order[by_time]
    parts = np.split(np.argsort(order), np.cumsum(sizes)[:-1])
    places = {n: at.reshape(shape) for (n, shape), at in zip(shapes.items(), parts, strict=False)}

    role = np.array([roles[name] for name in owner[order]])
    of_observations = _free_ancestors(graph, spreads)
    variance = role == "variance"
    return (
        places,
        roles,
        Parts(
            labels=owner[order].tolist(),
            states=period.size,
            periods=period[by_time] - period.min(initial=2**62),
            random=role == "random",
            variance=variance,
            scale=ranks[order] == 3,
            of_effects=variance & has_effects & ~np.isin(owner[order], list(of_observations)),
            box=unbounded(order.size),
            phases=np.ones(order.size, dtype=int),
        ),
    )


def _periods(graph: Any, name: str, shape: tuple[int, ...], years: int) -> np.ndarray | None:
    """The year of each element of a random effect that is a state, and None for any other.

    The name of a state's first dimension ends in "year". Or it has no name, and a row for each year
    and perhaps the next.
    """
    dim = next(iter(graph.named_vars_to_dims.get(name) or ()), None)
    if not shape or not (
        dim.endswith(("year", "years")) if dim else years <= shape[0] <= years + 1
    ):
        return None
    labels, first = np.asarray(graph.coords.get(dim) or ()), (graph.coords.get("year") or (0,))[0]
    is_labelled = (
        labels.dtype.kind == "i" and len(labels) == shape[0] and isinstance(first, int | np.integer)
    )
    rows = labels - first if is_labelled else np.arange(shape[0])
    return np.broadcast_to(rows.reshape(-1, *[1] * (len(shape) - 1)), shape)


def _symbols(graph: Any) -> dict[Any, str]:
    """A term may be of the random variables, or of their values."""
    return {one: rv.name for rv in graph.free_RVs for one in (rv, graph.rvs_to_values[rv])}


def _free_ancestors(graph: Any, expressions: Sequence[Any]) -> set[str]:
    names = _symbols(graph)
    return {names[one] for one in ancestors(expressions, blockers=names) if one in names}


def _roles(
    graph: Any,
    terms: Sequence[Any],
    shapes: Mapping[str, tuple[int, ...]],
    years: int,
    known: Mapping[str, Role],
    spreads: Sequence[Any],
) -> dict[str, Role]:
    """A vector is random if its prior depends on another free variable, or if it has an element
    for every second year or more. Anything else is a variance if a density's spread depends on it.
    """
    if not (own := [name for name in shapes if name not in known]):
        return {name: known[name] for name in shapes}
    nodes = [one for one in ancestors(terms, blockers=_symbols(graph)) if one.owner]
    checks = [
        condition
        for one in nodes
        if isinstance(one.owner.op, CheckParameterValue) and _OF_A_SPREAD.search(one.owner.op.msg)
        for condition in one.owner.inputs[1:]
    ]
    in_spreads = _free_ancestors(graph, [*checks, *spreads])

    def role(name: str) -> Role:
        size, has_parents = np.prod(shapes[name]), _free_ancestors(graph, graph[name].owner.inputs)
        if size > 1 and (has_parents or size >= max(years / 2, _SHORTEST_SERIES)):
            return "random"
        return "variance" if name in in_spreads else "mean"

    roles = {name: known.get(name) or role(name) for name in shapes}
    bounded = {name for name in own if graph.rvs_to_transforms[graph[name]] is not None}
    effects = {name for name in own if roles[name] == "random"} - bounded
    scales = {name for name in bounded if roles[name] == "mean"}
    return roles | dict.fromkeys(_multiplying(graph, nodes, scales, effects), "variance")


def _multiplying(
    graph: Any, nodes: Sequence[Any], scales: set[str], effects: set[str]
) -> Iterator[str]:
    """The `scales` that multiply effects directly, as in `sd * steps.cumsum()`."""
    for product in nodes if scales and effects else ():
        if _function(product) == "Mul":
            factors = {one: _free_ancestors(graph, [one]) for one in product.owner.inputs}
            # A level times exp(effects) is no scale of theirs.
            if any(own and own <= effects and _function(f) != "Exp" for f, own in factors.items()):
                yield from (min(own) for own in factors.values() if len(own) == 1 and own <= scales)


def _function(variable: Any) -> str:
    """The name of the elementwise function that gave it."""
    while variable.owner and type(variable.owner.op).__name__ == "DimShuffle":
        variable = variable.owner.inputs[0]
    return type(getattr(variable.owner and variable.owner.op, "scalar_op", None)).__name__
