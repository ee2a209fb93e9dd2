"""The full tables behind a report, for its workbook."""

from collections.abc import Iterator
from itertools import product

import numpy as np
import pandas as pd

from bayesfish.assess.fit import SERIES, Fit
from bayesfish.errors import InputError
from bayesfish.report.contents import Contents
from bayesfish.report.page import Table
from bayesfish.report.workbook import BY_AGE, as_table

_SHARES = {"estimate": 0.5, "lower": 0.05, "upper": 0.95}
_ESTIMATE = "The estimate is that of maximum likelihood where there is one, and else the median."


def worksheets(contents: Contents) -> dict[str, Table]:
    found = dict(_of_fit(contents.fit)) if contents.fit else {}
    if sheet := contents.first("Advice"):
        found |= sheet._worksheets()
    forecasts = {
        name: forecast.by_age()
        for name, forecast in contents.all("Forecast").items()
        if "recruits" in forecast.data and "stock" not in forecast.data.dims and forecast._made_from
    }
    if forecasts:
        table = pd.concat(forecasts, names=["scenario"]).reset_index("scenario")
        found["Projections by age"] = as_table(table, BY_AGE)
    if explanation := contents.first("Change in the advice"):
        found["Change in the advice"] = as_table(explanation.table(), "")
    if (table := contents.first("Sensitivity of the advice")) is not None:
        found["Sensitivity of the advice"] = as_table(table, "")
    if result := contents.first("MSE"):
        found["Performance"] = as_table(result.performance(), "")
    if not found:
        raise InputError("This report has only data, and so no workbook. Save it as .html.")
    return found


def _of_fit(fit: Fit) -> Iterator[tuple[str, Table]]:
    yield "Series", as_table(fit.series(), f"{_ESTIMATE} Limits are of 90%.")
    for name, title in {"numbers": "Numbers at age", "f": "F at age"}.items():
        if name in fit.posterior:
            draws = fit.posterior[name]
            values = draws.median(["chain", "draw"]) if fit.best is None else fit.best[name]
            table = pd.DataFrame(values.transpose("year", "age").to_pandas()).reset_index()
            yield title, as_table(table, f"By year and age. {_ESTIMATE}")
    if len(table := _parameters(fit)):
        yield "Parameters", as_table(table, f"{_ESTIMATE} Limits are of 90%.")


def _parameters(fit: Fit) -> pd.DataFrame:
    """Every element of what the posterior has beside its series and its tables by year and age."""
    tables = []
    for name, draws in fit.posterior.data_vars.items():
        if name in SERIES or {"year", "age"} <= set(draws.dims):
            continue
        draws = draws.transpose("chain", "draw", ...)
        values = draws.values.reshape(draws.shape[0] * draws.shape[1], -1).astype(float)
        band = dict(zip(_SHARES, np.quantile(values, [*_SHARES.values()], axis=0), strict=True))
        if fit.best is not None and name in fit.best:
            band["estimate"] = fit.best[name].transpose(*draws.dims[2:]).values.ravel()
        labels = [
            ", ".join(map(str, at)) for at in product(*(draws[d].values for d in draws.dims[2:]))
        ]
        tables.append(pd.DataFrame({"parameter": name, "at": labels, **band}))
    return pd.concat(tables).dropna() if tables and fit.method != "given" else pd.DataFrame()
