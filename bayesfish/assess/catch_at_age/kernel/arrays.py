"""The model and the data as plain arrays, whose types are the same for every stock."""

import math
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from bayesfish._types import Array
from bayesfish.assess.catch_at_age.layout import Layout
from bayesfish.assess.prior_kernels import ROW_LENGTH
from bayesfish.assess.priors import Prior
from bayesfish.data.stock import Stock
from bayesfish.population.recruitment import CURVES

Whole = NDArray[np.int64]
Cells = NDArray[np.uint32]

# The scalars start with these two constants, which stand in for what a model does not have.
_ZERO, _ONE = 0, 1


class Terms(NamedTuple):
    """The layout. A block's matrix is stored as its distinct rows, transposed, and each cell's."""

    cells: int
    scalars: Whole  # place in theta or -1; first and end cell of a level; 1 if its prior counts
    fixed: Array
    scalar_priors: Array
    blocks: Whole  # place, size, start in bases, distinct rows, first cell, start and end in rows
    random: Whole  # the scalars that are a block's sd (or -1) and rho; the length of a series
    block_priors: Array
    bases: Array
    rows: Cells


class Cohorts(NamedTuple):
    ages: int
    recruit_years: int
    plus_group: bool
    m_level: int
    m: Array
    fished: Cells


class Likelihood(NamedTuple):
    """Arrays by observation, by distinct sd, and by part, of which the first are `caught`.

    `degrees_of_freedom` is 0 for normal errors. Cells are unsigned, which spares the kernel a
    check for negative indices.
    """

    caught: int
    degrees_of_freedom: float
    constant: float
    log_min_sd: float
    first_sd_cell: int
    observed: Array
    weight: Array
    q_cell: Whole
    error_class: Cells
    sd_cell: Whole
    se: Array
    class_weight: Array
    row: Cells
    cell: Cells
    f_cell: Cells
    m: Array
    scale: Array
    f_share: Array
    m_share: Array


class Curve(NamedTuple):
    """`form` is a place in `CURVES`, or -1. `parents` is the year that spawned each year class."""

    form: int
    unfished: int
    steepness: int
    sd: int
    rho: int
    parents: Whole
    biology: Array
    fecundity: Array
    f_share: Array
    m_share: Array


class Arrays(NamedTuple):
    terms: Terms
    cohorts: Cohorts
    likelihood: Likelihood
    curve: Curve


def kernel_arrays(layout: Layout, stock: Stock, posterior: bool) -> Arrays:
    """For the `posterior`, or for ML, with a floor on the sds and no prior on levels or effects."""
    places = {name: place for place, name in enumerate(layout.scalars, start=2)}
    m = _flat(stock["natural_mortality"].values)
    cohorts = Cohorts(
        ages=len(stock.ages),
        recruit_years=len(layout.spawners.parents),
        plus_group=stock.plus_group,
        m_level=places.get("m_level", _ONE),
        m=m,
        fished=_flat(layout.fished, np.uint32),
    )
    likelihood = _likelihood(layout, m, 0.0 if posterior else layout.model.min_sd)
    terms, curve = _terms(layout, places, posterior), _curve(layout, stock, places)
    return Arrays(terms, cohorts, likelihood, curve)


def _flat(values: Any, dtype: type = float) -> Any:
    """A writable copy: Numba would compile again for an array that is read-only."""
    return np.array(values, dtype=dtype).reshape(-1)


@lru_cache(maxsize=256)
def _row(prior: Prior | None, counts: bool) -> Array:
    if prior is None:
        return np.zeros(ROW_LENGTH)
    return prior._row(flat=not counts)


def _terms(layout: Layout, places: dict[str, int], vague_priors: bool) -> Terms:
    scalars, scalar_priors = [(-1, 0, 0, False)] * 2, [_row(None, False)] * 2
    for scalar in layout.scalars.values():
        cells = scalar.cells or slice(0, 0)
        counts = vague_priors or scalar.cells is None or scalar.name in layout.penalized
        scalars.append((scalar.at, cells.start, cells.stop, counts))
        scalar_priors.append(_row(scalar.prior, counts))
    blocks, random, bases, rows = [], [], [np.empty(0)], [np.empty(0, dtype=np.int64)]
    for block in layout.blocks:
        distinct, row = _distinct_rows(block.columns)
        start, size = sum(map(len, rows)), distinct.shape[1]
        where = (sum(map(len, bases)), len(distinct), block.cells.start, start, start + len(row))
        blocks.append((block.at.start, size, *where))
        sd, rho = places.get(block.sd or "", -1), places.get(block.rho or "", _ZERO)
        random.append((sd, rho, block.period if block.rho else size))
        bases.append(_flat(distinct.T))
        rows.append(row)
    return Terms(
        cells=len(layout.guess),
        scalars=np.array(scalars, dtype=np.int64),
        fixed=np.array([0.0, 1.0, *(scalar.fixed for scalar in layout.scalars.values())]),
        scalar_priors=np.array(scalar_priors),
        blocks=np.array(blocks, dtype=np.int64).reshape(-1, 7),
        random=np.array(random, dtype=np.int64).reshape(-1, 3),
        block_priors=np.reshape(
            [_row(b.prior, vague_priors or b.name in layout.penalized) for b in layout.blocks],
            (-1, ROW_LENGTH),
        ),
        bases=np.concatenate(bases),
        rows=_flat(np.concatenate(rows), np.uint32),
    )


def _distinct_rows(columns: Array) -> tuple[Array, Whole]:
    seen: dict[bytes, int] = {}
    rounded = columns.round(12) + 0.0  # adding zero turns -0.0 into 0.0
    row = _flat([seen.setdefault(values.tobytes(), len(seen)) for values in rounded], np.int64)
    return columns[np.unique(row, return_index=True)[1]], row


def _likelihood(layout: Layout, m: Array, min_sd: float) -> Likelihood:
    seen, model = layout.seen, layout.model
    classes, error_class = np.unique(layout.sd_cell + 1j * seen.se, return_inverse=True)
    nu, constant = 0.0, -0.5 * math.log(2 * math.pi)
    if model.errors == "student-t":
        nu = model.degrees_of_freedom
        constant = math.lgamma((nu + 1) / 2) - math.lgamma(nu / 2) - 0.5 * math.log(nu * math.pi)
    return Likelihood(
        caught=int(seen.parts[seen.is_catch].sum()),
        degrees_of_freedom=float(nu),
        constant=float(constant * seen.weight.sum()),
        log_min_sd=math.log(min_sd) if min_sd else -math.inf,
        first_sd_cell=layout.spans["sd"].start,
        observed=seen.observed,
        weight=seen.weight,
        q_cell=_flat(layout.q_cell, np.int64),
        error_class=_flat(error_class, np.uint32),
        sd_cell=_flat(classes.real, np.int64),
        se=_flat(classes.imag),
        class_weight=_flat(np.bincount(error_class, seen.weight)),
        row=_flat(seen.row, np.uint32),
        cell=_flat(seen.cell, np.uint32),
        f_cell=_flat(seen.f_cell, np.uint32),
        m=m[seen.f_cell],
        scale=seen.scale,
        f_share=seen.f_share,
        m_share=seen.m_share,
    )


def _curve(layout: Layout, stock: Stock, places: dict[str, int]) -> Curve:
    form = str(layout.model.recruitment)
    return Curve(
        form=list(CURVES).index(form) if form in CURVES else -1,
        unfished=places.get("unfished_recruits", _ONE),
        steepness=places.get("steepness", _ONE),
        sd=places.get("recruitment_sd", _ONE),
        rho=places.get("recruitment_rho", _ZERO),
        parents=_flat(layout.spawners.parents, np.int64),
        biology=layout.spawners.biology,
        fecundity=_flat(layout.spawners.fecundity),
        f_share=_flat(stock["f_before_spawning"].values),
        m_share=_flat(stock["m_before_spawning"].values),
    )
