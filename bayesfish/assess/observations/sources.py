"""A stock's data on the model's years: its biology, and each source of observations."""

import copy
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Literal

import numpy as np
import pandas as pd
import xarray as xr

from bayesfish._types import Array
from bayesfish.assess.observations.table import CATCH, HELD_OUT, TOTAL_CATCH, Whole
from bayesfish.assess.predictors import NOTHING, Correlation, Predictor
from bayesfish.data.fleets import total_numbers
from bayesfish.data.index import OF_FISHERY, Index
from bayesfish.data.labels import spans
from bayesfish.data.stock import Stock
from bayesfish.errors import InputError
from bayesfish.inference.density import Mask

_BY_FLEET = ("catch_weight", "landings_weight", "landed_share", "f_before_spawning")
_OF_SUMS = ("sum_numbers", "sum_members")
_BIOLOGY = ("stock_weight", "maturity", "natural_mortality", "m_before_spawning")


@dataclass(frozen=True)
class Population:
    """The model's years, which run on wherever a survey does, and what is known of them.

    Attributes:
        catch_years: Where the stock's own years lie among `years`.
        fleets: Their names; empty where the catch is of one fleet.
        biology: By year and age, under the stock's names.
        by_fleet: The catch, its weights and shares, by year, fleet and age.
        fished: By year and fleet, 0 where it was closed, and else 1.
        indices: The names of the stock's.
    """

    SPARSE_INPUTS = ("biology", "by_fleet")

    years: Whole
    catch_years: slice
    ages: Whole
    plus_group: bool
    in_fbar: Mask
    fleets: tuple[str, ...]
    biology: Mapping[str, Any]
    by_fleet: Mapping[str, Any]
    fished: Array
    indices: tuple[str, ...]


@dataclass(frozen=True)
class Member:
    """A fleet whose errors, at these `ages` (by place), are carried into a sum over fleets."""

    fleet: int
    ages: Whole
    log_sd: Predictor
    correlation: Correlation | None


@dataclass(frozen=True)
class Source:
    """One fleet's observations, by year and column. A column is an age, or the one total.

    The mean of a log observation is log_q + exp(log_power) log sum(scale x X), over fleets and
    ages. X is what `counts` names: the "catch" in numbers; "survivors" at `time`; "spawners";
    "f"; or "fishable", which is F N exp(-Z/2) over the sum of all F.

    Its variance is `known` + `relative` x exp(2 log_sd). That last factor gives way to
    log(1 + exp(log_sd + (exp(link) - 1) mean)) where `linked`, and is multiplied by the variance
    that any `members` bring. With a `usual` mean by column, the link is centred there, and log_sd
    is the log of the CV at that mean.

    Attributes:
        observed: The logs, with NaN where they are missing.
        weight: What each log-likelihood is multiplied by. At 0 a value is only predicted.
        scale: By year, column, fleet and age. What belongs to no fleet is under the first.
        declared: The years for which the files have a row, even an empty one.
        given_correlation: By the place of a year, a matrix to use in place of `correlation`.
        drift: The place among the drifts of the state that is added to log q.
        heavy_share: That of its errors which have SAM's heavy tails.
    """

    name: str
    counts: Literal["catch", "survivors", "spawners", "fishable", "f"]
    ages: Array
    observed: Array
    weight: Array
    scale: Array
    known: Array
    relative: Array
    declared: Mask
    time: float = 0.0
    log_q: Predictor = NOTHING
    log_power: Predictor = NOTHING
    log_sd: Predictor = NOTHING
    link: Predictor = NOTHING
    linked: Mask = field(default_factory=lambda: np.zeros((), dtype=bool))
    usual: Array | None = None
    correlation: Correlation | None = None
    given_correlation: Mapping[int, Array] = field(default_factory=dict)
    members: tuple[Member, ...] = ()
    drift: int | None = None
    heavy_share: float = 0.0

    @cached_property
    def seen(self) -> Mask:
        return ~np.isnan(self.observed)

    @cached_property
    def fitted(self) -> Mask:
        return self.seen & (self.weight > 0)


def summed_ages(stock: Stock) -> Mask:
    """By year and age, the cells whose catch is known only as a sum, held at the first of them."""
    if "catch_plus_age" not in stock:
        return np.zeros((len(stock.years), len(stock.ages)), dtype=bool)
    plus_age = stock["catch_plus_age"].values[:, None]
    return (stock.ages >= plus_age) & (plus_age < stock.ages[-1])


def whole_population(stock: Stock, count: int = 0) -> Population:
    """With one fleet, over `count` years. Any after the catch have the biology of its last."""
    years = stock.years[0] + np.arange(count or len(stock.years))
    nearest = np.minimum(np.arange(len(years)), len(stock.years) - 1)
    known = {name: stock.data.variables[name].values[nearest] for name in (*_BIOLOGY, *_BY_FLEET)}
    return _population(stock, years, known, None)


def population_of(stock: Stock, first: int, last: int) -> Population:
    """Over the catch years, and any more from `first` to `last`."""
    if len(stock.ages) < 2 or len(stock.years) < 3:
        raise InputError(
            f"The state-space model needs at least 2 ages and 3 years, and '{stock.name}' has "
            f"{len(stock.ages)} and {len(stock.years)}. For a total catch, use a production model."
        )
    if not (stock["catch_numbers"].values > 0).any():
        raise InputError("The catch at age has no positive value. Use a production model.")
    years = np.arange(min(first, stock.years[0]), max(last, stock.years[-1]) + 1)
    known = stock.data if len(years) == len(stock.years) else stock.biology(years)
    biology = {name: known.variables[name].values for name in (*_BIOLOGY, *_BY_FLEET)}
    return _population(stock, years, biology, stock.fleets)


def _population(
    stock: Stock, years: Whole, biology: Mapping[str, Array], fleets: xr.Dataset | None
) -> Population:
    own = slice(stock.years[0] - years[0], stock.years[-1] - years[0] + 1)
    if fleets is None:
        by_fleet = {name: biology[name][:, None] for name in _BY_FLEET}
        caught = stock["catch_numbers"].values[None]
    else:
        nearest = np.clip(years - stock.years[0], 0, len(stock.years) - 1)
        by_fleet = {name: fleets[name].values.swapaxes(0, 1)[nearest] for name in _BY_FLEET}
        caught = fleets["catch_numbers"].values
    by_fleet["catch_numbers"] = _on_years(caught.swapaxes(0, 1), stock.years, years, np.nan)
    assert stock.fbar is not None
    return Population(
        years=years,
        catch_years=own,
        ages=stock.ages,
        plus_group=stock.plus_group,
        in_fbar=(stock.ages >= stock.fbar[0]) & (stock.ages <= stock.fbar[1]),
        fleets=() if fleets is None else tuple(map(str, fleets["fleet"].values)),
        biology={name: biology[name] for name in _BIOLOGY},
        by_fleet=by_fleet,
        fished=_on_years(np.outer(~stock.closed, np.ones(len(caught))), stock.years, years, 1.0),
        indices=tuple(index.name for index in stock.indices),
    )


def fleet_name(population: Population, fleet: int) -> str:
    return f"{CATCH} {population.fleets[fleet]}" if population.fleets else CATCH


def fleet_catch(population: Population, stock: Stock, fleet: int, ages: Whole) -> Source:
    """One fleet's catch at the ages in these places."""
    values = population.by_fleet["catch_numbers"][:, fleet]
    members = np.arange(population.by_fleet["catch_numbers"].shape[1]) == fleet
    return _catch(fleet_name(population, fleet), population, stock, values, members, ages)


def summed_catches(population: Population, stock: Stock) -> dict[str, Source]:
    """The catches at age that are known only for several fleets together, by their own names."""
    sums, fleets = {}, stock.fleets
    for name in fleets["sum"].values if fleets is not None and "sum_numbers" in fleets else ():
        assert fleets is not None
        values = fleets["sum_numbers"].sel(sum=name).values
        members = fleets["sum_members"].sel(sum=name).values > 0
        if len(ages := np.flatnonzero((values > 0).any(axis=0))):
            values = _on_years(values, stock.years, population.years, np.nan)
            ages, label = np.arange(ages[0], ages[-1] + 1), f"{CATCH} {name}"
            sums[str(name)] = _catch(label, population, stock, values, members, ages)
    return sums


def _catch(
    name: str, population: Population, stock: Stock, values: Array, members: Any, ages: Whole
) -> Source:
    summed = _on_years(summed_ages(stock), stock.years, population.years, False)
    counted = np.where(summed[:, ages, None], summed[:, None], np.eye(summed.shape[1])[ages])
    errors = [
        None
        if (given := stock.data.get(f"catch_numbers_{kind}")) is None
        else given.values[:, ages]
        for kind in ("se", "likelihood_weight")
    ]
    scale = counted[:, :, None] * members[:, None]
    source = _source(name, "catch", population.ages[ages], values[:, ages], scale)  # type: ignore[arg-type]
    return _with_errors(source, population, stock.years, *errors)


def total_catch(population: Population, stock: Stock, sd: float) -> Source:
    """The catch in weight, in the years that have no ages, with its stated error or else `sd`."""
    aged = (stock["catch_numbers"].values > 0).any(axis=1)
    aged |= (population.by_fleet["catch_numbers"][population.catch_years] > 0).any(axis=(1, 2))
    usable = ~aged & stock["catch_weight"].values.any(axis=1)
    totals = np.where(usable, stock["catch"].values, np.nan)[:, None]
    totals = _on_years(totals, stock.years, population.years, np.nan)
    scale = population.by_fleet["catch_weight"][:, None]
    source = _source(TOTAL_CATCH, "catch", np.full(1, np.nan), totals, scale)
    stated = stock["catch_se"].values if "catch_se" in stock else np.zeros(len(stock.years))
    errors = _on_years(np.where(stated > 0, stated, sd), stock.years, population.years, sd)
    return replace(source, known=errors[:, None] ** 2, relative=0 * source.relative)


def survey(population: Population, index: Index, plus_group: bool = False) -> Source:
    """An index as the stock describes it. `plus_group` makes its last age one too."""
    if index.name == TOTAL_CATCH or index.name in (
        CATCH,
        *(f"{CATCH} {n}" for n in population.fleets),
    ):
        raise InputError(f"An index is named '{index.name}', as the catch is. Rename it.")
    ages, own, counts = population.ages, np.full(1, np.nan), "survivors"
    if index.has_ages:
        own = index.values["age"].values.astype(float)
        older = (plus_group or index.plus_group) & (own == own[-1])[:, None] & (ages > own[-1])
        scale = 1.0 * ((ages == own[:, None]) | older)
    elif index.kind == "recruits":
        scale = np.eye(1, len(ages))
    elif index.kind in OF_FISHERY:
        return _of_fishery(population, index)
    else:
        first, last = index.ages or (ages[0], ages[-1])
        within = (ages >= first) & ((ages <= last) | index.plus_group)
        weight = index._weights(population.years, ages, population.biology["stock_weight"])[:, None]
        scale = within * (np.ones_like(weight) if index.kind == "abundance" else weight)
        if index.kind == "ssb":
            scale, counts = scale * population.biology["maturity"][:, None], "spawners"

    def columns(array: xr.DataArray | None) -> Any:
        return None if array is None else array.values.reshape(len(index.years), -1)

    values = _on_years(columns(index.values), index.years, population.years, np.nan)
    source = _source(index.name, counts, own, values, scale[..., None, :])
    source = replace(source, time=float(np.mean(index.timing or 0.5)))
    errors = columns(index.se), columns(index.likelihood_weight)
    return _with_errors(source, population, index.years, *errors)


def _of_fishery(population: Population, index: Index) -> Source:
    """A total that depends on F. It has no meaning in a year when the fishery was closed."""
    ages, by_fleet = population.ages, population.by_fleet
    first, last = index.ages or (ages[0], ages[-1])
    within = (ages >= first) & ((ages <= last) | index.plus_group)
    counts, scale = "fishable" if index.kind == "fishable" else "catch", by_fleet["catch_weight"]
    if index.kind == "landings":
        scale = by_fleet["landed_share"] * by_fleet["landings_weight"]
    elif index.kind == "fbar":
        within = within if index.ages else population.in_fbar
        counts, scale = "f", np.ones_like(scale) / within.sum()
    scale = scale * within * population.fished[:, :, None]
    values = _on_years(index.values.values[:, None], index.years, population.years, np.nan)
    source = _source(index.name, counts, np.full(1, np.nan), values, scale[:, None])
    se, weight = (
        a if a is None else a.values[:, None] for a in (index.se, index.likelihood_weight)
    )
    return _with_errors(source, population, index.years, se, weight)


def _source(name: str, counts: Any, ages: Array, values: Array, scale: Array) -> Source:
    scale = np.broadcast_to(scale, (*values.shape, *scale.shape[-2:])).astype(float)
    seen = (values > 0) & scale.any(axis=(2, 3))
    observed = np.log(values, out=np.full(values.shape, np.nan), where=seen)
    rows, ones = seen.any(axis=1), np.ones(values.shape)
    declared = np.logical_or.accumulate(rows) & np.logical_or.accumulate(np.flip(rows))[::-1]
    return Source(name, counts, ages.astype(float), observed, ones, scale, 0 * ones, ones, declared)


def _with_errors(
    source: Source, population: Population, years: Whole, se: Array | None, weight: Array | None
) -> Source:
    if se is not None:
        variance = _on_years(np.nan_to_num(se) ** 2, years, population.years, 0.0)
        source = replace(source, known=variance)
    if weight is not None:
        weight = _on_years(np.nan_to_num(weight, nan=1.0), years, population.years, 1.0)
        source = replace(source, weight=np.where(weight < HELD_OUT, 0.0, weight))
    return source


def _on_years(values: Any, own: Whole, years: Whole, fill: Any) -> Any:
    result = np.full((len(years), *values.shape[1:]), fill)
    inside = (own >= years[0]) & (own <= years[-1])
    result[own[inside] - years[0]] = values[inside]
    return result


def replaced_in(stock: Stock, table: pd.DataFrame) -> Stock:
    """The stock with the `observed` values of these rows in the place of its own."""
    data, indices = stock.data.copy(), {index.name: index for index in stock.indices}
    fleets = None if stock.fleets is None else stock.fleets.copy(deep=True)
    settings = copy.deepcopy(dict(stock.settings))
    totals = {f["name"]: f for f in settings.get("sam_fleets", ()) if "values" in f}
    for source, rows in table.groupby("source", sort=False):
        name, own = str(source), str(source).removeprefix(f"{CATCH} ")
        if name in indices:
            indices[name] = indices[name].replace(values=overwrite(indices[name].values, rows))
        elif name in totals:
            kept = rows.dropna(subset="observed")
            totals[name]["values"] = dict(
                zip(map(str, kept["year"]), kept["observed"], strict=True)
            )
        elif fleets is None or name in (CATCH, TOTAL_CATCH):
            quantity = "catch" if name == TOTAL_CATCH else "catch_numbers"
            data[quantity] = overwrite(data[quantity], rows)
        else:
            array = fleets["catch_numbers" if own in fleets["fleet"].values else "sum_numbers"]
            array.loc[own] = overwrite(array.loc[own], rows)
    if fleets is not None and (table["source"] == CATCH).any():
        fleets = None  # their sum was fitted, and they no longer add up to it
    elif fleets is not None and table["source"].str.startswith(f"{CATCH} ").any():
        sums = [fleets[name].values if name in fleets else np.empty(0) for name in _OF_SUMS]
        numbers = total_numbers(fleets["catch_numbers"].values, *sums)
        data["catch_numbers"] = data["catch_numbers"].copy(data=numbers)
    return stock.replace(
        data=data, indices=tuple(indices.values()), fleets=fleets, settings=settings
    )


def overwrite(array: xr.DataArray, rows: pd.DataFrame) -> xr.DataArray:
    values = array.values.copy()
    cells = tuple(array.get_index(dim).get_indexer(rows[dim].astype(int)) for dim in array.dims)
    values[cells] = rows["observed"].to_numpy()
    return array.copy(data=values)


def data_notes(population: Population, stock: Stock, sources: list[Source]) -> list[str]:
    """How the data are used. A stock whose size no index can tell is refused."""
    if not any(source.counts != "catch" and source.fitted.any() for source in sources):
        raise InputError(
            "The state-space model needs an index within the catch years, since catch alone "
            "cannot tell a large stock from a small one. Give one with `indices`."
        )
    notes, years = [], population.years
    for index in stock.indices:
        if len(early := index.years[index.years < years[0]]):
            notes.append(
                f"Index '{index.name}' is not used in {spans(early)}: the model has no numbers "
                "for it there, as they lie before the catch years."
            )
        closed = np.intersect1d(stock.years[stock.closed], index.years)
        if index.kind in OF_FISHERY and len(closed):
            notes.append(f"Index '{index.name}' is not used in {spans(closed)}, as F is 0 there.")
    return notes + catch_notes(population, stock, sources)


def catch_notes(population: Population, stock: Stock, sources: list[Source]) -> list[str]:
    """How the catch is used."""
    notes, years = [], population.years
    if stock.closed.any():
        notes.append(f"The fishery was closed in {spans(stock.years[stock.closed])}: F is 0.")
    if (summed := summed_ages(stock)[:, -1]).any():
        notes.append(
            f"The oldest ages of the catch are one group in {spans(stock.years[summed])}: "
            "their sum is fitted."
        )
    empty = ~stock.closed
    for source in sources:
        if source.counts == "catch":
            empty &= ~source.seen[population.catch_years].any(axis=1)
        if source.name == TOTAL_CATCH:
            ageless = spans(years[source.seen[:, 0]])
            notes.append(f"There are no ages for {ageless}: the total catch is fitted.")
    if empty.any():
        notes.append(
            f"There is no catch to fit in {spans(stock.years[empty])}: F there rests on other data."
        )
    return notes
