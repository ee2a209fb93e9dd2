"""The columns of smooth terms: `s`, `te` and `ti` without a penalty; `ps`, `rw`, `ar1`, `iid`."""

from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bayesfish._limits import MAX_PARAMETERS, check_limit
from bayesfish._types import Array
from bayesfish.assess.formula.bases import BASES, penalised_modes, row_kronecker, thin_plate
from bayesfish.assess.formula.parse import Node
from bayesfish.assess.formula.values import Cells, Factor, by_cell, evaluate
from bayesfish.errors import InputError, suggest

_KEYWORDS = {
    **dict.fromkeys(("s", "te", "ti"), ("k", "bs", "by", "fx")),
    "ps": ("k", "m", "by", "main"),
    **dict.fromkeys(("rw", "ar1", "iid"), ("by",)),
}
_MOST_KNOTS_ALONE, _MOST_KNOTS_IN_A_SURFACE = 30, (6, 20)


@dataclass(frozen=True)
class RandomEffect:
    """Columns whose coefficients are normal about zero, with an sd to be estimated.

    Under `ar1` they form series of length `period`; otherwise they are independent.
    """

    name: str
    kind: str
    columns: Array
    period: int = 1


def dummies(values: NDArray[Any]) -> Array:
    """A column of zeros and ones for each distinct value, or each distinct row."""
    levels, rows = np.unique(values, axis=0, return_inverse=True)
    check_columns(len(levels))
    return (rows.reshape(-1, 1) == np.arange(len(levels))).astype(float)


def check_columns(count: int) -> None:
    check_limit(count, MAX_PARAMETERS, "coefficients in one term", "Simplify the term.")


def smooth_columns(node: Node, cells: Cells) -> Array:
    """As in mgcv, a smooth has mean zero unless a numeric `by` multiplies it."""
    variables = _variables(node, cells, 2 if node.value == "s" else 3)
    names = _option(node, "bs", "tp" if node.value == "s" else "cr", len(variables), "U")
    for name in names:
        if name not in BASES:
            raise InputError(f"'{node.source}': there is no bs '{name}'. {suggest(name, BASES)}")
    if node.value == "s" and len(variables) == 2:
        if BASES[names[0]][0] is not thin_plate:
            raise InputError(f"'{node.source}': bs '{names[0]}' has one dimension. Use te().")
        points = np.column_stack(variables)
        columns = thin_plate(points, _knots(node, _option(node, "k", 30, 1)[0], points, 4))
    else:
        sizes = _option(node, "k", 10 if node.value == "s" else 5, len(variables))
        margins = [
            BASES[name][0](x[:, None], _knots(node, k, x, BASES[name][1]))
            for x, k, name in zip(variables, sizes, names, strict=True)
        ]
        check_columns(int(np.prod(sizes)))
        centred = [margin - margin.mean(axis=0) * (node.value == "ti") for margin in margins]
        columns = reduce(row_kronecker, centred)
    by, is_factor = _by(node, cells)
    centre = node.value != "ti" and (is_factor or np.ptp(by) == 0)
    return row_kronecker(by, columns - columns.mean(axis=0) * centre)


def penalised_columns(node: Node, cells: Cells) -> tuple[Array, list[RandomEffect]]:
    """The columns that the penalty leaves free, and the random effects."""
    variables = _variables(node, cells, 2 if node.value in ("ps", "iid") else 1)
    labels = ["_".join(argument.names()) for argument in node.arguments]
    if node.value == "ps":
        free, effects = _p_spline(node, variables, labels)
    else:
        free, effects = np.empty((len(variables[0]), 0)), [_series(node, variables, labels)]
    by, _ = _by(node, cells)
    return row_kronecker(by, free), [
        RandomEffect(effect.name, effect.kind, row_kronecker(by, effect.columns), effect.period)
        for effect in effects
    ]


def _series(node: Node, variables: list[Array], labels: list[str]) -> RandomEffect:
    name = "_".join([node.value, *labels])
    if node.value == "iid":
        return RandomEffect(name, "iid", dummies(np.column_stack(variables)))
    steps = variables[0] - variables[0].min()
    if (steps != steps.round()).any() or not 0 < steps.max() < MAX_PARAMETERS:
        raise InputError(f"'{node.source}' needs several whole numbers, such as years. Use ps().")
    times = np.arange(steps.max() + 1)
    if node.value == "ar1":
        return RandomEffect(name, "ar1", (steps[:, None] == times).astype(float), len(times))
    # A walk with mean zero: each coefficient is one step.
    walk = (steps[:, None] >= times[1:]).astype(float)
    return RandomEffect(name, "rw", walk - walk.mean(axis=0))


def _p_spline(
    node: Node, variables: list[Array], labels: list[str]
) -> tuple[Array, list[RandomEffect]]:
    """A surface is two main effects and their interaction, each with its own smoothness."""
    count = len(variables)
    distinct = [len(np.unique(x)) for x in variables]
    most = (
        [_MOST_KNOTS_ALONE]
        if count == 1
        else sorted(_MOST_KNOTS_IN_A_SURFACE, reverse=distinct[0] > distinct[1])
    )
    sizes = _option(node, "k", np.minimum(distinct, most), count)
    free, effects, margins = [], [], []
    for x, label, k, order, n in zip(
        variables, labels, sizes, _option(node, "m", 2, count), distinct, strict=True
    ):
        if order not in (1, 2, 3):
            raise InputError(f"'{node.source}': m, the order of the penalty, must be 1, 2 or 3.")
        order = int(order)
        polynomials, modes = penalised_modes(
            x, _knots(node, k, x, max(order + 1, min(4, n))), order
        )
        modes = _unit_variance(modes)
        free.append(polynomials[:, 1:])
        effects.append(RandomEffect(f"ps_{label}", "ps", modes))
        margins.append(np.column_stack([polynomials[:, 1:], modes]))
    if count == 1:
        return free[0], effects
    check_columns(int(np.prod(sizes)))
    surface = RandomEffect(
        "_".join(["ps", *labels]), "surface", _unit_variance(row_kronecker(*margins))
    )
    if _option(node, "main", True, 1, "b")[0]:
        return np.column_stack(free), [*effects, surface]
    return free[0][:, :0], [surface]


def _unit_variance(columns: Array) -> Array:
    """Scaled so that the coefficients' sd is the typical size of the effect in a cell."""
    return columns / np.sqrt((columns**2).sum(axis=1).mean())


def _variables(node: Node, cells: Cells, most: int) -> list[Array]:
    known = _KEYWORDS[node.value]
    for keyword, _ in node.keywords:
        if keyword not in known:
            raise InputError(
                f"'{node.source}' has no option '{keyword}'. {suggest(keyword, known)}"
            )
    if not 1 <= len(node.arguments) <= most or not all(a.names() for a in node.arguments):
        raise InputError(
            f"'{node.source}' takes {'one variable' if most == 1 else f'1 to {most} variables'}. "
            "Give each option by name, as in s(age, k = 4)."
        )
    values = [by_cell(argument, cells) for argument in node.arguments]
    if node.value != "iid" and any(isinstance(value, Factor) for value in values):
        raise InputError(f"'{node.source}' cannot smooth a factor. Give the factor as `by =`.")
    return [(v.values if isinstance(v, Factor) else v).astype(float) for v in values]


def _option(node: Node, name: str, default: Any, count: int, kind: str = "f") -> list[Any]:
    """A constant for each variable; one value serves for all."""
    given = dict(node.keywords).get(name)
    if given is None:
        return np.broadcast_to(default, count).tolist()
    value = None if given.names() else evaluate(given, {})
    if (
        not isinstance(value, np.ndarray)
        or value.dtype.kind != kind
        or value.size not in (1, count)
    ):
        what = {"f": "a number", "U": "a name in quotes", "b": "TRUE or FALSE"}[kind]
        raise InputError(f"'{node.source}': {name} must be {what}, or c(...) with one a variable.")
    return np.broadcast_to(value, count).tolist()


def _knots(node: Node, k: float, x: Array, least: int) -> int:
    distinct = len(np.unique(x, axis=0))
    if distinct < least:
        raise InputError(
            f"'{node.source}' needs at least {least} distinct values, and there are {distinct}. "
            "Use factor() or a constant instead."
        )
    if not least <= k <= distinct or k != int(k):
        raise InputError(
            f"'{node.source}' has k = {k:g} for {distinct} distinct values. Set k to a whole "
            f"number from {least} to {distinct}."
        )
    return int(k)


def _by(node: Node, cells: Cells) -> tuple[Array, bool]:
    """The columns that multiply a smooth, and whether they come from a factor."""
    given = dict(node.keywords).get("by")
    if given is None:
        return np.ones((len(next(iter(cells.values()))), 1)), False
    value = by_cell(given, cells)
    if isinstance(value, Factor):
        return dummies(value.values), True
    return value.astype(float)[:, None], False
