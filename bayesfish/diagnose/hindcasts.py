"""Can the model predict next year's index better than this year's value does?"""

from functools import partial

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import stdtr

from bayesfish.assess.fit import Fit
from bayesfish.assess.inference.chains import Progress
from bayesfish.data.index import Index
from bayesfish.data.stock import Stock
from bayesfish.diagnose.common import (
    HELD_OUT,
    count_unconverged,
    holm,
    random,
    refits,
    require,
    require_table,
    stacked,
)
from bayesfish.diagnose.stability import require_peels
from bayesfish.errors import InputError

_CELL = ["source", "year", "age"]


def hindcast(
    fit: Fit, peels: int = 5, *, seed: int | None = None, progress: Progress | None = None
) -> pd.DataFrame:
    """Predict the indices of each of the last years, from a refit that has not seen them.

    The refit for year y has every index up to y - 1, and the catch up to y. The years are the
    last `peels` catch years in which an index was observed.

    Returns:
        `source, year, age, peel, observed, predicted, naive, converged, note`. `naive` is the
        value of the year before, or the latest one where there is a gap.
    """
    require(fit, "A hindcast")
    require_peels(fit, peels)
    # A production model may have summed the stock over ages, and those sums are what it predicts.
    stock, rows = fit._problem.stock, fit._problem.observations
    rows = rows[rows["source"].isin([index.name for index in stock.indices]) & (rows["weight"] > 0)]
    rows = rows[_CELL].assign(observed=np.exp(rows["observed"])).sort_values("year", kind="stable")
    rows["naive"] = rows.groupby(["source", "age"], dropna=False)["observed"].shift()
    rows = rows[rows["naive"].notna() & (rows["year"] <= stock.years[-1])]
    if rows.empty:
        raise InputError("A hindcast needs an index with two or more years, and there is none.")
    years = rows["year"].unique()[::-1][:peels].tolist()
    stocks = {year: partial(_before_the_indices_of, year, stock) for year in years}
    tables = []
    runs = refits(fit, stocks, random(fit, seed, "hindcast"), "Hindcasts", progress)
    for peel, (year, refit, result) in enumerate(runs, start=1):
        table = rows[rows["year"] == year].assign(fitted=np.nan)
        if refit:
            fitted = refit.residuals()[[*_CELL, "fitted"]]
            table = table.drop(columns="fitted").merge(fitted, how="left", on=_CELL)
        tables.append(table.rename(columns={"fitted": "predicted"}).assign(peel=peel, **result))
    return stacked(tables[::-1], *_CELL, "peel", "observed", "predicted")


def mase(hindcast: pd.DataFrame) -> pd.DataFrame:
    """Each index's mean absolute log error of prediction, over that of its naive prediction.

    Returns:
        `source, n, mase, p_value, p_adjusted, unconverged, passed`. Below 1 passes. A few years
        give a noisy ratio, so `p_value` is that of a paired t-test, over the years, that the
        model predicts worse than the naive value.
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
    return result.assign(passed=result["mase"] < 1)


def _before_the_indices_of(year: int, stock: Stock) -> Stock:
    earlier = [i for i in stock.indices if (i.values.sel(year=slice(year - 1)) > 0).any()]
    indices = [_hide(year, index) for index in earlier]
    return stock.replace(data=stock.data.sel(year=slice(year)), indices=indices)


def _hide(year: int, index: Index) -> Index:
    """The index up to `year`, with that year's values present only so that they are predicted.

    They have no weight, and are replaced too, since default priors and starts look at the data.
    """
    values = index.values.sel(year=slice(year))
    if year not in values["year"]:
        return index.replace(values=values)
    past = values["year"] < year
    usual = values.where(past & (values > 0)).median("year")
    given = index.likelihood_weight
    weight = xr.ones_like(values) if given is None else given.sel(year=slice(year))
    return index.replace(
        values=values.where(past | ~(values > 0), usual),
        likelihood_weight=weight.where(past, HELD_OUT),
    )
