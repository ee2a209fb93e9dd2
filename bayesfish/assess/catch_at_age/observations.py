"""Every observation in one form: a weighted sum over cells of the catch or of the survivors."""

from dataclasses import dataclass, fields
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from bayesfish._types import Array
from bayesfish.assess.problem import CATCH, TOTAL_CATCH
from bayesfish.data.index import OF_FISHERY, Index
from bayesfish.data.labels import spans
from bayesfish.data.stock import Stock
from bayesfish.errors import InputError

Whole = NDArray[np.int64]


@dataclass(frozen=True)
class Observations:
    """Rows of observations, and the `parts` that each adds up.

    A part is scale x C[cell] for a catch, and scale x N[cell] exp(-f_share F - m_share M) for an
    index. Cells count along ages and then years, and run one year past the catch; that year
    has the F and the biology of the last, which is where its `f_cell` points.
    """

    source: NDArray[Any]
    year: Whole
    age: Array
    observed: Array
    se: Array
    weight: Array
    parts: Whole
    cell: Whole
    f_cell: Whole
    scale: Array
    f_share: Array
    m_share: Array

    @property
    def is_catch(self) -> NDArray[np.bool_]:
        return (self.source == CATCH) | (self.source == TOTAL_CATCH)

    @property
    def row(self) -> Whole:
        """The observation that each part belongs to."""
        return np.repeat(np.arange(len(self.parts)), self.parts)

    def table(self) -> pd.DataFrame:
        """As `Problem.observations`."""
        columns = ("source", "year", "age", "observed", "weight")
        return pd.DataFrame({name: getattr(self, name) for name in columns})

    def log_expected(self, numbers: Array, f: Array, m: Array, catch: Array) -> Array:
        """The log of each sum, before q, from arrays by (sample, year, age)."""
        numbers, f, m, catch = (a.reshape(len(a), -1) for a in (numbers, f, m, catch))
        values, seen = catch[:, self.f_cell], ~self.is_catch[self.row]
        within = self.f_cell[seen]
        decay = self.f_share[seen] * f[:, within] + self.m_share[seen] * m[:, within]
        values[:, seen] = numbers[:, self.cell[seen]] * np.exp(-decay)
        return np.log(
            np.add.reduceat(values * self.scale, np.cumsum(self.parts) - self.parts, axis=1)
        )


def gather(stock: Stock, total_sd: float, has_curve: bool) -> tuple[Observations, list[str]]:
    """The positive observations that the model can predict, and notes on those that it cannot."""
    blocks, notes = _catches(stock, total_sd)
    # Next year's recruits can be estimated from a curve, or where they are counted on their own.
    knows_recruits = has_curve or any(_counts_next_recruits(i, stock) for i in stock.indices)
    for index in stock.indices:
        if index.name in (CATCH, TOTAL_CATCH):
            raise InputError(f"An index is named '{index.name}', as the catch is. Rename it.")
        if index.kind in OF_FISHERY:
            notes.append(
                f"Index '{index.name}' is not used: its kind, '{index.kind}', depends on F, and "
                "only the models `state-space` and `sam` fit that."
            )
            continue
        block, unused = _index(index, stock, knows_recruits)
        if len(unused):
            notes.append(
                f"Index '{index.name}' is not used in {spans(unused)}: the model has no numbers "
                "for it there, as they lie outside the catch years."
            )
        blocks.append(block)
    joined = {
        f.name: np.concatenate([getattr(b, f.name) for b in blocks]) for f in fields(Observations)
    }
    observations = Observations(**joined)
    if observations.is_catch.all():
        raise InputError(
            "The catch-at-age model needs an index within the catch years, since catch alone "
            "cannot tell a large stock from a small one. Give one with `indices`."
        )
    return observations, notes


def summed_ages(stock: Stock) -> NDArray[np.bool_]:
    """By year and age, the cells whose catch is known only as a sum, held at the first of them."""
    if "catch_plus_age" not in stock:
        return np.zeros((len(stock.years), len(stock.ages)), dtype=bool)
    plus_age = stock["catch_plus_age"].values[:, None]
    return (stock.ages >= plus_age) & (plus_age < stock.ages[-1])


def _catches(stock: Stock, total_sd: float) -> tuple[list[Observations], list[str]]:
    counts, size = stock["catch_numbers"].values, len(stock.ages)
    y, a = np.nonzero(counts > 0)
    if not len(y):
        raise InputError("The catch at age has no positive value. Use a production model.")
    se, weight = (stock.data.get(f"catch_numbers_{name}") for name in ("se", "likelihood_weight"))
    errors = _at(se, (y, a), 0.0), _at(weight, (y, a), 1.0)
    summed = summed_ages(stock)
    scale = np.where(summed[y, a][:, None], summed[y], np.eye(size)[a])
    by_age = _block(CATCH, stock, y, stock.ages[a], counts[y, a], *errors, scale)
    ageless = ~(counts > 0).any(axis=1) & ~stock.closed
    totals = stock["catch"].values
    (y,) = np.nonzero(ageless & (totals > 0) & stock["catch_weight"].values.any(axis=1))
    stated = _at(stock.data.get("catch_se"), (y,), 0.0)
    errors = np.where(stated > 0, stated, total_sd), np.ones(len(y))
    whole = _block(
        TOTAL_CATCH, stock, y, np.nan, totals[y], *errors, stock["catch_weight"].values[y]
    )
    notes = []
    if stock.closed.any():
        notes.append(f"The fishery was closed in {spans(stock.years[stock.closed])}: F is 0.")
    if summed.any():
        notes.append(
            f"The oldest ages of the catch are one group in {spans(stock.years[summed[:, -1]])}: "
            "their sum is fitted."
        )
    if len(y):
        notes.append(f"There are no ages for {spans(stock.years[y])}: the total catch is fitted.")
    if len(empty := np.setdiff1d(stock.years[ageless], stock.years[y])):
        notes.append(f"There is no catch to fit in {spans(empty)}: F there rests on other data.")
    return [by_age, whole], notes


def _counts_next_recruits(index: Index, stock: Stock) -> bool:
    row = index.values.values[index.years == stock.years[-1] + 1]
    if index.has_ages:
        return index.values["age"].values[0] == stock.ages[0] and bool((row[:, 0] > 0).any())
    return index.kind == "recruits" and bool((row > 0).any())


def _index(index: Index, stock: Stock, knows_recruits: bool) -> tuple[Observations, Whole]:
    values, ages = index.values.values, stock.ages
    place = np.nonzero(values > 0)
    y = index.years[place[0]] - stock.years[0]
    biology = np.clip(y, 0, len(stock.years) - 1)
    age = np.full(len(y), np.nan)
    f_share = m_share = np.full((len(y), len(ages)), np.mean(index.timing or 0.5))
    if index.has_ages:
        own = index.values["age"].values
        age = own[place[1]].astype(float)
        older = index.plus_group & (age == own[-1])[:, None] & (ages > own[-1])
        scale = ((ages == age[:, None]) | older).astype(float)
    elif index.kind == "recruits":
        scale = np.eye(len(ages))[np.zeros(len(y), int)]
    else:
        first, last = index.ages or (ages[0], ages[-1])
        last = ages[-1] if index.plus_group else last
        weights = index._weights(y + stock.years[0], ages, stock["stock_weight"].values[biology])
        scale = np.where(index.kind == "abundance", 1.0, weights) * (
            (ages >= first) & (ages <= last)
        )
        if index.kind == "ssb":
            scale = scale * stock["maturity"].values[biology]
            f_share, m_share = (stock[f"{x}_before_spawning"].values[biology] for x in "fm")
    next_year = (y == len(stock.years)) & (knows_recruits | (scale[:, 0] == 0))
    used = ((y == biology) | next_year) & scale.any(axis=1)
    errors = _at(index.se, place, 0.0), _at(index.likelihood_weight, place, 1.0)
    columns = (y, age, values[place], *errors, scale, f_share, m_share)
    block = _block(index.name, stock, *(column[used] for column in columns))
    return block, np.setdiff1d(y[~used], y[used]) + stock.years[0]


def _at(array: xr.DataArray | None, place: tuple[Whole, ...], default: float) -> Array:
    if array is None:
        return np.full(len(place[0]), default)
    return np.nan_to_num(array.values[place], nan=default)


def _block(
    source: str,
    stock: Stock,
    y: Whole,
    age: Any,
    values: Array,
    se: Array,
    weight: Array,
    scale: Array,
    f_share: Any = 0.0,
    m_share: Any = 0.0,
) -> Observations:
    """From arrays by row, and a `scale` and shares by (row, age)."""
    row, a = np.nonzero(scale)
    return Observations(
        source=np.full(len(y), source, dtype=object),
        year=y + stock.years[0],
        age=np.broadcast_to(age, len(y)).astype(float),
        observed=np.log(values),
        se=se,
        weight=weight,
        parts=np.count_nonzero(scale, axis=1),
        cell=y[row] * len(stock.ages) + a,
        f_cell=np.minimum(y[row], len(stock.years) - 1) * len(stock.ages) + a,
        scale=scale[row, a],
        f_share=np.broadcast_to(f_share, scale.shape)[row, a],
        m_share=np.broadcast_to(m_share, scale.shape)[row, a],
    )
