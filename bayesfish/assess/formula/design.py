"""From a formula and the cells of a submodel to its design matrices."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import lru_cache, reduce

import numpy as np

from bayesfish._types import Array
from bayesfish.assess.formula.bases import row_kronecker
from bayesfish.assess.formula.parse import Node, parse
from bayesfish.assess.formula.smooths import (
    RandomEffect,
    check_columns,
    dummies,
    penalised_columns,
    smooth_columns,
)
from bayesfish.assess.formula.values import PENALISED, SMOOTHS, Cells, Factor, by_cell
from bayesfish.data.labels import spans
from bayesfish.errors import InputError

# A term is a product of variables. The empty product is the intercept.
Product = tuple[Node, ...]

_ALIASED = 1e-7
_MOST_TERMS = 100


@dataclass(frozen=True)
class FixedTerm:
    """Orthogonal columns, scaled so that the coefficients' sd is that of the effect in a cell.

    For a plain covariate, `slope` turns the one coefficient into the effect of one unit.
    """

    label: str
    columns: Array
    slope: float | None = None


@dataclass(frozen=True)
class Design:
    """With `has_level`, a constant is fitted too, and every fixed column has mean zero."""

    has_level: bool
    fixed: tuple[FixedTerm, ...]
    random: tuple[RandomEffect, ...]


def variables(
    formula: str, age: np.ndarray, year: np.ndarray, covariates: Mapping[str, Mapping[int, float]]
) -> dict[str, np.ndarray]:
    """What a formula may use in cells of these ages and years. A total has NaN for its age."""
    cells = {"year": year}
    if not np.isnan(age).any():
        cells |= {"age": age, "cohort": year - age}
    elif {"age", "cohort"} & set(parse(formula).names()):
        raise InputError("This index is a total, with no ages. Give it a formula of its own.")
    for name in parse(formula).names():
        if (values := covariates.get(name)) is not None:
            if len(absent := np.setdiff1d(year, list(values))):
                raise InputError(f"'{name}' has no value for {spans(absent)}. Add those years.")
            cells[name] = np.array([values[y] for y in year])
    return cells


def design(formula: str, cells: Cells) -> Design:
    """Terms share one intercept, and columns that earlier terms already span are dropped."""
    return _design(formula, tuple((k, np.asarray(v, float).tobytes()) for k, v in cells.items()))


# A feedback loop refits one model to many stocks of one shape.
@lru_cache(maxsize=64)
def _design(formula: str, packed: tuple[tuple[str, bytes], ...]) -> Design:
    cells = {name: np.frombuffer(values) for name, values in packed}
    products = _expand(parse(formula), [()])
    raw: list[tuple[str, Array, bool]] = []
    random: list[RandomEffect] = []
    for product in sorted((p for p in products if p), key=_as_r_orders_them):
        label, first = ":".join(node.source for node in product), product[0]
        if len(product) == 1 and _is_call(first, PENALISED):
            free, effects = penalised_columns(first, cells)
            raw.append((label, free, False))
            random += effects
        elif len(product) == 1 and _is_call(first, SMOOTHS):
            raw.append((label, smooth_columns(first, cells), True))
        else:
            raw.append((label, reduce(_interact, (_columns(n, cells) for n in product)), True))

    constant = np.full((len(next(iter(cells.values()))), 1), 1.0)
    has_level = () in products or _spans([columns for _, columns, _ in raw], constant)
    fixed = tuple(_independent_terms(raw, constant[:, : int(has_level)], () in products))
    if not (has_level or fixed or random):
        raise InputError("It has no terms. Write '~ 1' for a constant.")
    return Design(has_level, fixed, tuple(random))


def products_of(formula: str) -> dict[str, Product]:
    """The terms but the intercept, by their labels."""
    found = (product for product in _expand(parse(formula), [()]) if product)
    return {":".join(node.source for node in product): product for product in found}


def single_column(product: Product, cells: Cells) -> Array | None:
    """The values of a term that is one number in each cell, and so has a slope."""
    if any(_is_call(node, SMOOTHS + PENALISED) for node in product):
        return None
    values = [by_cell(node, cells) for node in product]
    numbers = [v for v in values if not isinstance(v, Factor) and v.dtype != bool]
    return np.prod(numbers, axis=0) if len(numbers) == len(values) else None


def _expand(node: Node, terms: list[Product]) -> list[Product]:
    """The terms so far, with those of `node` added or taken away."""
    if node.kind == "number":
        if float(node.value) not in (0, 1):
            raise InputError(f"The number {node.source} is not a term. Only 0 and 1 are.")
        return _union(terms, [()]) if float(node.value) else [term for term in terms if term]
    if node.kind != "operator" or node.value not in ("+", "-", ":", "*", "/", "^"):
        return _union(terms, [(node,)])
    *left, right = node.arguments
    if node.value in ("/", "^"):
        raise InputError(f"'{node.source}': put arithmetic inside I(), as in I({node.source}).")
    if node.value in ("+", "-"):
        terms = _expand(left[0], terms) if left else terms
        if node.value == "+":
            return _expand(right, terms)
        dropped = [_key(term) for term in _expand(right, [])]
        if absent := [key for key in dropped if key and key not in map(_key, terms)]:
            raise InputError(
                f"'{node.source}' takes away {':'.join(absent[0])}, which is not a term before "
                "it. Put arithmetic inside I(), as in I(year - age)."
            )
        return [term for term in terms if _key(term) not in dropped]
    first, second = _expand(left[0], []), _expand(right, [])
    crossed = [
        a + tuple(n for n in b if _key((n,)).isdisjoint(_key(a))) for a in first for b in second
    ]
    return _union(terms, first + second + crossed if node.value == "*" else crossed)


def _key(term: Product) -> frozenset[str]:
    return frozenset("".join(node.source.split()) for node in term)


def _union(terms: list[Product], more: list[Product]) -> list[Product]:
    unique: dict[frozenset[str], Product] = {}
    for term in terms + more:
        unique.setdefault(_key(term), term)
    if len(unique) > _MOST_TERMS:
        raise InputError(f"It expands to more than {_MOST_TERMS} terms. Simplify it.")
    return list(unique.values())


def _as_r_orders_them(term: Product) -> tuple[bool, int]:
    return _is_call(term[0], SMOOTHS + PENALISED), len(term)


def _is_call(node: Node, functions: tuple[str, ...]) -> bool:
    return node.kind == "call" and node.value in functions


def _columns(node: Node, cells: Cells) -> Array:
    """A factor has a column for every level. Contrasts would span the same functions."""
    value = by_cell(node, cells)
    if isinstance(value, Factor):
        return dummies(value.values)
    return dummies(value) if value.dtype == bool else value.astype(float)[:, None]


def _interact(first: Array, second: Array) -> Array:
    check_columns(first.shape[1] * second.shape[1])
    return row_kronecker(first, second)


def _orthonormal(columns: Array) -> Array:
    """A basis of the span of columns whose lengths were at most 1."""
    if not columns.size:
        return columns
    shapes, sizes, _ = np.linalg.svd(columns, full_matrices=False)
    return shapes[:, sizes > _ALIASED]


def _unit_length(columns: Array) -> Array:
    lengths = np.linalg.norm(columns, axis=0)
    kept = lengths > 1e-13 * lengths.max(initial=0)
    return columns[:, kept] / lengths[kept]


def _spans(blocks: list[Array], constant: Array) -> bool:
    basis = _orthonormal(np.column_stack([constant[:, :0], *map(_unit_length, blocks)]))
    return bool(np.abs(constant - basis @ (basis.T @ constant)).max() < _ALIASED)


def _independent_terms(
    raw: list[tuple[str, Array, bool]], constant: Array, intercept: bool
) -> Iterator[FixedTerm]:
    level = earlier = _unit_length(constant)
    for label, columns, must_add in raw:
        scaled = _unit_length(columns)
        own = _orthonormal(scaled - level @ (level.T @ scaled))
        new = own - earlier @ (earlier.T @ own)
        if own.size:
            # Keep combinations of the term's own columns, so that it stays a function of its
            # own variables and the coefficients of earlier terms keep their meaning.
            shapes, sizes, mixes = np.linalg.svd(new, full_matrices=False)
            if not (adds := sizes > _ALIASED).all():
                own = own @ mixes[adds].T
            earlier = np.column_stack([earlier, shapes[:, adds]])
        if own.size:
            own = own * np.sqrt(len(own) / own.shape[1])
            slope = None
            if columns.shape[1] == 1:
                centred = columns[:, 0] - columns.mean() * level.shape[1]
                slope = float(own[:, 0] @ centred / (centred @ centred))
            yield FixedTerm(label, own, slope)
        elif must_add and (intercept or len(raw) > 1) and not _is_one_level(columns):
            raise InputError(
                f"The term '{label}' adds nothing to the other terms, so the data cannot tell "
                "them apart. Remove it, or the term that already covers it."
            )


def _is_one_level(columns: Array) -> bool:
    """A factor with one level is the intercept itself, as for an index of one age."""
    return columns.shape[1] == 1 and bool((columns == 1).all())
