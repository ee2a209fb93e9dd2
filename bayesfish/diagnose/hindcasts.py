"""How well does the model predict survey values that it has not seen?"""

from collections.abc import Iterable
from functools import partial

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import stdtr

from bayesfish._checks import require_count
from bayesfish._keywords import checks_keywords
from bayesfish._progress import Progress
from bayesfish._types import Array
from bayesfish.assess.fit import Fit
from bayesfish.data.index import Index
from bayesfish.data.peel import settings_until
from bayesfish.data.stock import Stock
from bayesfish.diagnose import scores
from bayesfish.diagnose.common import (
    CELL,
    HELD_OUT,
    count_unconverged,
    holm,
    random,
    require,
    require_table,
    stacked,
)
from bayesfish.diagnose.refitting import Method, Refitter
from bayesfish.diagnose.stability import require_peels
from bayesfish.errors import ConvergenceWarning, InputError, warn

_REPLICATES = 4000


@checks_keywords
def hindcast(
    fit: Fit,
    peels: int = 5,
    *,
    method: Method = "quick",
    seed: int | None = None,
    progress: Progress | None = None,
) -> pd.DataFrame:
    """Predict the indices of each of the last years, from a refit that has not seen them.

    The refit for year y has every index up to y - 1, and the catch up to y. The years are the
    last `peels` catch years in which an index was observed.

    Args:
        fit: The fit to check.
        peels: How many refits.
        method: As in `examine`.
        seed: For the random numbers. By default, the fit's.
        progress: As in a model's `sample`.

    Returns:
        `source, year, age, peel, observed, predicted, naive, converged, note, method, lower,
        upper`. `naive` is the value of the year before, or the latest one where there is a gap. The
        limits are those of a 90% interval, with the observation's own error.

    Examples:
        >>> import bayesfish as bf
        >>> fit = bf.model("biodyn").optimize(bf.simulate_production(seed=1).stock, draws=50)
        >>> table = bf.diagnose.hindcast(fit, 3)
    """
    require(fit, "A hindcast")
    require_peels(fit, peels)
    # A production model may have summed the stock over ages, and those sums are what it predicts.
    stock, rows = fit._problem.stock, fit._problem.observations
    rows = rows[rows["source"].isin([index.name for index in stock.indices]) & (rows["weight"] > 0)]
    rows = rows[CELL].assign(observed=np.exp(rows["observed"])).sort_values("year", kind="stable")
    rows["naive"] = rows.groupby(["source", "age"], dropna=False)["observed"].shift()
    rows = rows[rows["naive"].notna() & (rows["year"] <= stock.years[-1])]
    if rows.empty:
        raise InputError("A hindcast needs an index with two or more years, and there is none.")
    years = rows["year"].unique()[::-1][:peels].tolist()
    stocks = {year: partial(_before_the_indices_of, year, stock) for year in years}
    tables, rng = [], random(fit, seed, "hindcast")
    runs = Refitter.of(fit, method).each(stocks, rng, "Hindcasts", progress)
    for peel, (year, refit, result) in enumerate(runs, start=1):
        table = rows[rows["year"] == year].assign(peel=peel, **result)
        if refit:
            limits = scores.bands(_replicates(refit, random(fit, seed, f"hindcast {year}")))
            found = refit.residuals().assign(lower=limits["lower"], upper=limits["upper"])
            table = table.merge(found[[*CELL, "fitted", "lower", "upper"]], how="left", on=CELL)
        else:
            table = table.assign(fitted=np.nan, lower=np.nan, upper=np.nan)
        tables.append(table.rename(columns={"fitted": "predicted"}))
    return stacked(tables[::-1], *CELL, "peel", "observed", "predicted")


@checks_keywords
def holdout(
    fit: Fit, years: int | Iterable[int] = 3, *, method: Method = "quick", seed: int | None = None
) -> pd.DataFrame:
    """Hide every survey value of the last years, keep the catch, refit, and predict them.

    Args:
        fit: Of any model that can be refitted.
        years: How many of the last catch years; any later surveys are then hidden too, but not
            predicted. Or a list of just the years to hide.
        method: As in `examine`. The table's `attrs` have the one that was used.
        seed: By default, the fit's own.

    Returns:
        `source, year, age, observed, estimate, lower, upper`, on the data's own scale. The limits
        are those of a 90% interval, with the observation's own error.

    Examples:
        >>> import bayesfish as bf
        >>> fit = bf.model("biodyn").optimize(bf.simulate_production(seed=1).stock, draws=50)
        >>> table = bf.diagnose.holdout(fit)
    """
    rows, replicates, refit = predict_hidden(fit, years, method, seed)
    if not refit.converged:
        text = (
            "The refit without the last surveys did not converge, so its predictions are in doubt."
        )
        warn(text, ConvergenceWarning)
    table = rows.assign(**scores.bands(replicates))
    table.attrs |= {"converged": refit.converged, "method": refit.method}
    table.attrs |= scores.interval_scores(table)
    return table


def predict_hidden(
    fit: Fit, years: int | Iterable[int], method: Method, seed: int | None
) -> tuple[pd.DataFrame, Array, Fit]:
    """The hidden observations, replicates of their logs, and the refit."""
    require(fit, "Hiding the last surveys")
    stock, rows = fit._problem.stock, fit._problem.observations
    is_list = isinstance(years, Iterable)
    if not isinstance(years, Iterable):
        years = stock.years[-require_count("years", years) :]
    wanted = np.array(list(years))
    if not wanted.size or wanted.dtype.kind not in "iu":
        raise InputError("years: give a count, such as 3, or a list of years.")
    indices = _hidden_from(first := int(wanted.min()), stock, wanted if is_list else None)
    rows = rows[rows["source"].isin([i.name for i in indices]) & rows["year"].isin(wanted)]
    if not (rows["weight"] > 0).any():
        raise InputError(
            f"No index has values both before {first} and from then on, so there is nothing to "
            "predict. Change `years`."
        )
    rng = random(fit, seed, "holdout")
    refit = Refitter.of(fit, method).refit(stock.replace(indices=indices), rng)
    places = refit._problem.observations[CELL].assign(place=lambda t: np.arange(len(t)))
    table = rows[rows["weight"] > 0][[*CELL, "observed"]].merge(places, on=CELL)
    replicates = _replicates(refit, rng)[:, table.pop("place")]
    return table.assign(observed=np.exp(table["observed"])), replicates, refit


def _replicates(fit: Fit, rng: np.random.Generator) -> Array:
    prediction = fit._problem.predict(fit._draws(_REPLICATES))
    return np.vstack([prediction.draw(rng) for _ in range(_REPLICATES // len(prediction.mean))])


def mase(hindcast: pd.DataFrame) -> pd.DataFrame:
    """Each index's mean absolute log error of prediction, over that of its naive prediction.

    Args:
        hindcast: The table of `hindcast`.

    Returns:
        `source, n, mase, p_value, p_adjusted, unconverged, passed, coverage, interval_score`.
        Below 1 passes. A few years give a noisy ratio, so `p_value` is that of a paired t-test,
        over the years, that the model predicts worse than the naive value. `coverage` is the share
        of values inside their 90% intervals. The interval score is their mean log width, plus 20
        times the mean distance by which a value lies outside; lower is better.

    Examples:
        >>> import bayesfish as bf
        >>> fit = bf.model("biodyn").optimize(bf.simulate_production(seed=1).stock, draws=50)
        >>> table = bf.diagnose.mase(bf.diagnose.hindcast(fit, 3))
    """
    columns = "source", "year", "observed", "predicted", "naive", "converged"
    require_table(hindcast, "hindcast", *columns)
    rows = []
    for source, table in hindcast.groupby("source", sort=False):
        errors = np.log(table[["predicted", "naive"]].div(table["observed"], axis=0)).abs().dropna()
        excess = (errors["predicted"] - errors["naive"]).groupby(table["year"]).mean()
        with np.errstate(divide="ignore", invalid="ignore"):
            ratio = np.divide(*errors.mean())
            p_value = stdtr(len(excess) - 1, -np.divide(excess.mean(), excess.sem()))
        rows.append((source, len(errors), ratio, p_value, count_unconverged(table, "year")))
    result = pd.DataFrame(rows, columns=["source", "n", "mase", "p_value", "unconverged"])
    result.insert(4, "p_adjusted", holm(result["p_value"]))
    result["passed"] = result["mase"] < 1
    if {"lower", "upper"} <= set(hindcast.columns):
        by_source = hindcast.groupby("source", sort=False)
        result = result.join(pd.DataFrame(scores.interval_scores(own) for _, own in by_source))
    return result


def _before_the_indices_of(year: int, stock: Stock) -> Stock:
    indices = [i.replace(values=i.values.sel(year=slice(year))) for i in _hidden_from(year, stock)]
    settings = settings_until(stock.settings, year, int(stock.years[-1]))
    return stock.replace(data=stock.data.sel(year=slice(year)), indices=indices, settings=settings)


def _hidden_from(year: int, stock: Stock, only: np.ndarray | None = None) -> list[Index]:
    """The indices that began before `year`, whose later values are there only to be predicted.

    With `only`, that goes just for the values of those years.
    Those have no weight, and are replaced too, since default priors and starts look at the data.
    """
    indices = []
    for index in stock.indices:
        values, given = index.values, index.likelihood_weight
        past = values["year"] < year
        if not (past & (values > 0)).any():
            continue
        past = past if only is None else ~values["year"].isin(only)
        if not past.all():
            usual = values.where(past & (values > 0)).median("year")
            weight = xr.ones_like(values) if given is None else given
            index = index.replace(
                values=values.where(past | ~(values > 0), usual),
                likelihood_weight=weight.where(past, HELD_OUT),
            )
        indices.append(index)
    return indices
