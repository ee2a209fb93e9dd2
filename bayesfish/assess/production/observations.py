"""A stock's catch and indices as the arrays that the kernels read."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayesfish.assess.prior_kernels import ROW_LENGTH
from bayesfish.assess.production.model import SurplusProduction
from bayesfish.assess.production.trajectory import LAPLACE, NORMAL, STUDENT, YEAR_MEAN, Data
from bayesfish.data.index import Index
from bayesfish.data.labels import spans
from bayesfish.data.stock import Stock
from bayesfish.errors import InputError
from bayesfish.population.production import CONTINUOUS, DISCRETE, LOGISTIC, MAX_F

# Small beside any residual, so that least absolute values are exact to that precision.
ROUNDING = 1e-5
SLACK = 0.1
_ERRORS = {None: NORMAL, "normal": NORMAL, "student-t": STUDENT, "laplace": LAPLACE}


@dataclass(frozen=True)
class Series:
    """The usable observations of one index. `points` has the columns of `Data.points`."""

    index: Index
    years: np.ndarray
    positions: np.ndarray
    points: np.ndarray


def usable_series(model: SurplusProduction, stock: Stock) -> tuple[list[Series], list[str]]:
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


def kernel_data(
    model: SurplusProduction, stock: Stock, series: list[Series], logistic: bool
) -> Data:
    catch = np.zeros((stock.years.size, 2))
    catch[:, 0] = stock["catch"].values
    if model.catch_sd is not None:
        catch[:, 1] = model.catch_sd
    elif "catch_se" in stock:
        catch[:, 1] = np.nan_to_num(stock["catch_se"].values)
    catch[catch[:, 0] == 0, 1] = 0
    depletion = np.empty((len(model.depletion), 3 + ROW_LENGTH))
    for row, (year, prior) in zip(depletion, model.depletion.items(), strict=True):
        positive = prior._within(0, np.inf)
        low, median, high = np.log(positive._quantile([0.16, 0.5, 0.84]))
        row[:] = year - stock.years[0], median, (high - low) / 2, *positive._row()
    cells = [(position, k) for k, one in enumerate(series) for position in one.positions]
    limits = np.log(model.depletion_limits) if model.depletion_limits else (-np.inf, np.inf)
    return Data(
        catch=catch,
        cells=np.array(cells, dtype=np.int64).reshape(-1, 2),
        points=np.concatenate([np.empty((0, 4)), *(one.points for one in series)]),
        depletion=depletion,
        usual=np.full(stock.years.size + 1, np.log(0.7)),
        indices=len(series),
        mode=DISCRETE if model.dynamics == "discrete" else LOGISTIC if logistic else CONTINUOUS,
        errors=_ERRORS[model.errors],
        process_error=model.process_error,
        df=float(model.degrees_of_freedom),
        rounding=ROUNDING,
        slack=SLACK,
        max_f=float(model.max_f or MAX_F),
        b0_penalty=float(model.b0_penalty or 0),
        lowest=float(limits[0]),
        highest=float(limits[1]),
    )


def observation_table(series: list[Series], data: Data) -> pd.DataFrame:
    return pd.DataFrame(
        {
            "source": [one.index.name for one in series for _ in one.years],
            "year": np.array([year for one in series for year in one.years], dtype=int),
            "age": np.nan,
            "observed": data.points[:, 0],
            "weight": data.points[:, 3],
        }
    )


def check_stock(model: SurplusProduction, stock: Stock, series: list[Series]) -> None:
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
