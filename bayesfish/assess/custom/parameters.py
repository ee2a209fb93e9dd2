"""Which of a graph's free variables are random effects or variances, and their places in theta."""

import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from pymc.logprob.utils import CheckParameterValue
from pytensor.graph.traversal import ancestors

from bayesfish.assess.graph.model import Role

# PyMC guards each density with a check of its parameters, whose message names them.
_OF_A_SPREAD = re.compile(r"\b(sigma|tau|b|beta|nu|kappa|posdef|positive definite)\b")
_SHORTEST_SERIES = 5


def roles_of(
    graph: Any,
    terms: Sequence[Any],
    sizes: Mapping[str, int],
    years: int,
    known: Mapping[str, Role],
) -> dict[str, Role]:
    """The role of each free variable, from the `terms` of the log density where not `known`.

    A vector is random if its prior depends on another free variable, or if it has an element for
    every second year or more. Anything else is a variance if the spread of a density depends on it.
    """
    checks = [
        condition
        for variable in ancestors(terms)
        if variable.owner
        and isinstance(variable.owner.op, CheckParameterValue)
        and _OF_A_SPREAD.search(variable.owner.op.msg)
        for condition in variable.owner.inputs[1:]
    ]
    in_spreads, free = set(ancestors(checks)), set(graph.free_RVs)

    def role(variable: Any) -> Role:
        size = sizes[variable.name]
        has_parents = bool(free & set(ancestors(variable.owner.inputs)))
        if size > 1 and (has_parents or size >= max(years / 2, _SHORTEST_SERIES)):
            return "random"
        return "variance" if graph.rvs_to_values[variable] in in_spreads else "mean"

    roles = {variable.name: known.get(variable.name) or role(variable) for variable in free}
    own = {graph.rvs_to_values[v]: v for v in free if v.name not in known}
    bounded = {value for value, v in own.items() if graph.rvs_to_transforms[v] is not None}
    effects = {value for value, v in own.items() if roles[v.name] == "random"} - bounded
    scales = {value for value in bounded if roles[own[value].name] == "mean"}
    for value in _multiplying(terms, scales, effects, set(graph.value_vars)):
        roles[own[value].name] = "variance"
    return roles


def places_of(
    shapes: Mapping[str, tuple[int, ...]], roles: Mapping[str, Role], states: Sequence[str]
) -> dict[str, np.ndarray]:
    """In the graph's own order, unless it has states.

    Those then come first, from the last year back, and the other random effects follow them.
    """
    places, used = {}, 0
    if states:
        ends = np.cumsum([int(np.prod(shapes[name][1:])) for name in states])
        used = shapes[states[0]][0] * ends[-1]
        columns = np.split(np.arange(used)[::-1].reshape(-1, ends[-1]), ends[:-1], axis=1)
        places = {n: own.reshape(shapes[n]) for n, own in zip(states, columns, strict=True)}
    for name in sorted(shapes, key=lambda name: bool(states) and roles[name] != "random"):
        if name not in places:
            places[name] = np.arange(used, used + np.prod(shapes[name], dtype=int)).reshape(
                shapes[name]
            )
            used += places[name].size
    return {name: places[name] for name in shapes}


def _multiplying(
    terms: Sequence[Any], scales: set[Any], effects: set[Any], inputs: set[Any]
) -> Iterator[Any]:
    """The `scales` that multiply effects directly, as in `sd * steps.cumsum()`."""
    for product in ancestors(terms) if scales and effects else ():
        if _function(product) == "Mul":
            factors = {f: inputs.intersection(ancestors([f])) for f in product.owner.inputs}
            # A level times exp(effects) is no scale of theirs.
            if any(own and own <= effects and _function(f) != "Exp" for f, own in factors.items()):
                yield from (
                    next(iter(own)) for own in factors.values() if len(own) == 1 and own <= scales
                )


def _function(variable: Any) -> str:
    """The name of the elementwise function that gave it."""
    while variable.owner and type(variable.owner.op).__name__ == "DimShuffle":
        variable = variable.owner.inputs[0]
    return type(getattr(variable.owner and variable.owner.op, "scalar_op", None)).__name__
