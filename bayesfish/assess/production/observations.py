"""The catch and the indices of a stock, as a production model fits them."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bayesfish._types import Array
from bayesfish.assess.observations.table import Observations
from bayesfish.assess.production.settings import ProductionSettings
from bayesfish.assess.unused import unused_of_index
from bayesfish.data.index import Index
from bayesfish.data.labels import spans
from bayesfish.data.stock import Stock
from bayesfish.errors import InputError

# The `time` of an observation of the mean biomass of a continuous year.
YEAR_MEAN = -1.0


@dataclass(frozen=True)
class Series:
    """The usable observations of one index. `points` has the last four columns of `Observed`."""

    index: Index
    years: np.ndarray
    positions: np.ndarray
    points: np.ndarray


class Observed(NamedTuple):
    """The observations of all indices. `year` and `source` are positions, counted from zero."""

    year: np.ndarray
    source: np.ndarray
    log_value: Array
    time: Array
    known_variance: Array
    weight: Array


def usable_series(model: ProductionSettings, stock: Stock) -> tuple[list[Series], list[str]]:
    """Each index that has something to fit, and notes on what was left out."""
    found, notes = [], []
    first, last = stock.years[[0, -1]]
    for index in stock.indices:
        years, values = index.years, index.values.values
        time = model.timing if index.timing is None else sum(index.timing) / 2
        # The start of the year after the last catch is the end of the last catch year.
        inside = (years >= first) & (years <= last + (time == 0))
        if (outside := (values > 0) & ~inside).any():
            notes.append(
                f"Index '{index.name}': {spans(years[outside])} left out, as there is no catch "
                "for that time."
            )
        if model.dynamics == "continuous" and time == 0.5 and index.timing in (None, (0, 1)):
            time = YEAR_MEAN
        points = np.empty((years.size, 4))
        points[:, 0] = np.log(np.where(values > 0, values, np.nan))
        points[:, 1] = np.where(years > last, 1.0, time)
        points[:, 2] = model.fixed_sd**2
        if model.use_se and index.se is not None:
            points[:, 2] += np.nan_to_num(index.se.values) ** 2
        else:
            notes += unused_of_index(index, ["se"], "the model's `use_se` is false")
        points[:, 3] = model.weights.get(index.name, 1.0)
        if index.likelihood_weight is not None:
            points[:, 3] *= np.nan_to_num(index.likelihood_weight.values, nan=1.0)
        used = inside & (values > 0) & (points[:, 3] > 0)
        if index.kind == "recruits":
            notes.append(f"Index '{index.name}' is left out, as it is of recruits.")
        elif not used.any():
            notes.append(f"Index '{index.name}' is left out, as it has no value to fit.")
        else:
            positions = np.minimum(years[used], last) - first
            found.append(Series(index, years[used], positions, points[used]))
    return found, notes


def joined(series: list[Series]) -> Observed:
    cells = [(position, k) for k, one in enumerate(series) for position in one.positions]
    points = np.concatenate([np.empty((0, 4)), *(one.points for one in series)])
    return Observed(*np.array(cells, dtype=np.int64).reshape(-1, 2).T, *points.T)


@dataclass(frozen=True)
class BiomassData:
    """The table of observations, with the place of each row's `year`, and its `time` in that."""

    rows: Observations
    year: np.ndarray
    time: Array
    years: int
    notes: tuple[str, ...]


def biomass_data(stock: Stock, series: list[Series], notes: list[str]) -> BiomassData:
    observed = joined(series)
    rows = Observations(
        indices=tuple(index.name for index in stock.indices),
        source=np.array([one.index.name for one in series for _ in one.years], dtype=str),
        year=np.array([year for one in series for year in one.years], dtype=int),
        age=np.full(observed.year.size, np.nan),
        observed=observed.log_value,
        weight=observed.weight,
        known_variance=observed.known_variance,
        fitted=observed.weight > 0,
    )
    return BiomassData(rows, observed.year, observed.time, len(stock.years), tuple(notes))


def plain_observations(stock: Stock, timing: float, dynamics: str) -> BiomassData:
    """For a model that sets no weights or errors."""
    model = ProductionSettings(timing=timing, dynamics=dynamics)
    return biomass_data(stock, *usable_series(model, stock))


def catch_errors(model: ProductionSettings, stock: Stock) -> Array:
    """The log-scale sd of each year's catch. A catch of zero is exact."""
    sd = model.catch_sd
    if sd is None and "catch_se" in stock:
        return np.nan_to_num(stock["catch_se"].values) * (stock["catch"].values > 0)
    return (sd or 0.0) * (stock["catch"].values > 0)


def check_stock(model: ProductionSettings, stock: Stock, series: list[Series]) -> None:
    """Refuse data that could only give the priors back, or nothing at all."""
    if stock.years.size < 3 or not (stock["catch"].values > 0).any():
        raise InputError(
            f"A production model needs three or more years and some catch, but {stock.name} has "
            f"{spans(stock.years)} with a total catch of {float(stock['catch'].sum()):g}."
        )
    if not series and not model.depletion:
        raise InputError(
            f"{stock.name} has no usable index, and the catch alone says nothing of its status. "
            "Add an index, or a prior on B/K in a recent year, as in "
            f"depletion = {{ {stock.years[-1]} = [0.2, 0.6] }}."
        )
