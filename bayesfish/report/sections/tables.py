"""Cells and tables that several sections share."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from bayesfish.data.stock import Stock
from bayesfish.report.page import Estimate, Table, Verdict
from bayesfish.report.wording import MISSING, interval, name_of, number, sentence, with_unit

_HEADERS = {
    "n": "n",
    "p_value": "p",
    "p_adjusted": "Adjusted p",
    "rmse": "RMSE",
    "lag1": "Lag 1",
    "rhat": "R-hat",
    "ess_bulk": "Bulk ESS",
    "ess_tail": "Tail ESS",
    "mcse_mean": "MC error",
    "sd": "sd",
    "se": "se",
    "bfmi": "BFMI",
    "mase": "MASE",
    "elpd": "ELPD",
    "p_loo": "Parameters",
    "high_k": "High k",
    "aic": "AIC",
    "nll": "NLL",
    "passed": "Threshold",
    "converged": "Convergence",
    "unconverged": "Not converged",
}
# Scores whose differences matter keep their decimals, however large they are.
_DECIMALS = {"rhat": 3, "ess_bulk": 0, "ess_tail": 0, "elpd": 1, "aic": 1, "nll": 2, "weight": 2}


def with_interval(estimate: float, lower: float, upper: float) -> Estimate:
    return Estimate(*interval(estimate, lower, upper))


def fleet_table(caption: str, rows: pd.DataFrame, by: str, stock: Stock | None) -> Table:
    """The `estimate` of each fleet's catch and Fbar, with a row for each value of `by`."""
    wide = rows.pivot_table("estimate", by, ["quantity", "fleet"], sort=False)
    columns = [(q, fleet) for q in ("catch", "fbar") for fleet in rows["fleet"].unique()]
    header = [
        sentence(by),
        *(
            f"{with_unit(q, stock) if q == 'catch' else name_of(q)}, {fleet}"
            for q, fleet in columns
        ),
    ]
    cells = [
        [str(key), *(number(row[column]) for column in columns)] for key, row in wide.iterrows()
    ]
    return Table(caption, header, cells)


def frame_table(caption: str, frame: pd.DataFrame, headers: Mapping[str, str] = {}) -> Table:
    """A tidy table as it is, with its numbers rounded and its true or false as verdicts."""
    names = [str(column) for column in frame.columns]
    header = [headers.get(n) or _HEADERS.get(n) or sentence(n.replace("_", " ")) for n in names]
    rows = [
        [_cell(name, value) for name, value in zip(names, row, strict=True)]
        for row in frame.itertuples(index=False)
    ]
    align = "".join("r" if dtype.kind in "fiub" else "l" for dtype in frame.dtypes)
    return Table(caption, header, rows, align)


def _cell(column: str, value: Any) -> str | Verdict:
    if pd.isna(value):
        return MISSING
    if isinstance(value, bool | np.bool_):
        word = "pass" if value else "fail"
        # A row that misses its threshold is only a failure where the scorecard says so.
        return ("met" if value else "MISSED") if column == "passed" else Verdict(word)
    if isinstance(value, int | np.integer):
        return str(value) if column == "year" else f"{value:,}"
    if isinstance(value, float):
        return f"{value:,.{_DECIMALS[column]}f}" if column in _DECIMALS else number(value)
    return str(value)
