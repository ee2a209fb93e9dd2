"""Writing text and CSV tables, and draws as the tables that FLR reads."""

import os
import re
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from bayesfish._storage import atomic_path
from bayesfish.errors import InputError

_FLR_NAMES = {"numbers": "stock.n", "f": "harvest", "recruits": "rec", "biomass": "stock"}
_ITERATION_DIMS = ("chain", "draw", "iteration", "sample")
_FORMULA = re.compile(r"\s*[=+\-@]|[\t\r]")


def write_text(text: str, path: str | os.PathLike[str]) -> Path:
    with atomic_path(path) as scratch:
        scratch.write_bytes(text.encode("utf-8", errors="replace"))
    return Path(path)


def write_csv(table: pd.DataFrame, path: str | os.PathLike[str]) -> Path:
    """Write a table in which no name can pass for a formula in a spreadsheet."""

    def plain(cell: object) -> object:
        return f"'{cell}" if isinstance(cell, str) and _FORMULA.match(cell) else cell

    safe = table.copy()
    for column in table.select_dtypes(exclude=["number", "bool"]):
        safe[column] = table[column].map(plain)
    text = safe.rename(columns=plain).to_csv(index=False, lineterminator="\r\n")
    # Written with CRLF so that a cell with either character is quoted.
    return write_text(text.replace("\r\n", "\n"), path)


def write_flr(draws: xr.Dataset, folder: str | os.PathLike[str]) -> list[Path]:
    """Write each series of `draws` as the long CSV table that FLR's `as.FLQuant` takes.

    Each file has the columns `age, year, unit, season, area, iter, data`, and FLR's name where
    that differs: `stock.n.csv`, `harvest.csv`, `rec.csv` and `stock.csv` (total biomass). In R,
    `as.FLQuant(read.csv("ssb.csv"))`.

    Args:
        draws: Such as `fit.posterior`, `om.history()` or `forecast.data`. Each chain and draw, or
            each iteration, is an `iter`. Variables that are not by year (and age) are left out.
        folder: Where the files go.

    Returns:
        The paths of the files.

    Examples:
        >>> import bayesfish as bf
        >>> stock = bf.simulate_stock(seed=1, years=12, ages=4, indices=1).stock
        >>> fit = bf.model("catch-at-age").optimize(stock, draws=50)
        >>> paths = bf.write_flr(fit.posterior, "flr")
    """
    if not isinstance(draws, xr.Dataset):
        raise InputError(f"Found a {type(draws).__name__}. Give draws, such as fit.posterior.")
    series = {
        str(name): array
        for name, array in draws.data_vars.items()
        if "year" in array.dims and set(array.dims) <= {*_ITERATION_DIMS, "year", "age"}
    }
    if not series:
        raise InputError(
            "Nothing here is by year, or by year and age, alone. Select one stock, procedure and "
            "operating model first, as with `.sel(procedure=...)`."
        )
    names = {name: re.sub(r"[^\w.]", "_", _FLR_NAMES.get(name, name)) for name in series}
    return [write_csv(_long(a), Path(folder) / f"{names[n]}.csv") for n, a in series.items()]


def _long(array: xr.DataArray) -> pd.DataFrame:
    ages = array["age"].values if "age" in array.dims else np.array(["all"])
    years = array["year"].values
    values = array.transpose(*_ITERATION_DIMS, "year", "age", missing_dims="ignore").values
    count = values.size // (len(years) * len(ages))
    return pd.DataFrame(
        {
            "age": pd.Categorical(np.tile(ages, count * len(years))),
            "year": np.tile(years.repeat(len(ages)), count),
            **{"unit": "unique", "season": "all", "area": "unique"},
            "iter": np.arange(1, count + 1).repeat(len(years) * len(ages)),
            "data": values.ravel().astype(float),
        }
    )
