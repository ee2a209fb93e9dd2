"""Writing data and draws in the forms that R's fisheries packages read."""

import os
import re
import warnings
from collections.abc import Iterable
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from bayesfish._storage import atomic_path
from bayesfish.data.formats.lowestoft import CODES
from bayesfish.data.index import Index
from bayesfish.data.stock import Stock
from bayesfish.errors import BayesfishWarning, InputError

# SAM's names, so that the folder serves SAM as well as the readers of an index file.
_FILES = {
    **{"landings": "laton", "landings_numbers": "lanum", "landings_weight": "lw"},
    **{"stock_weight": "sw", "natural_mortality": "nm", "maturity": "mo"},
    **{"f_before_spawning": "pf", "m_before_spawning": "pm"},
    **{"discards": "diston", "discards_numbers": "disnum", "discards_weight": "dw"},
    **{"catch": "caton", "catch_numbers": "cn", "catch_weight": "cw", "landed_share": "lf"},
}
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


def write_lowestoft(stock: Stock, folder: str | os.PathLike[str]) -> Path:
    """Write a stock as Lowestoft files, and return the path of the index file.

    The files bear SAM's names, `index.txt` lists them for FLR's `readFLStock`, and `survey.dat`
    holds the indices. The format has no place for standard errors or likelihood weights.
    """
    if not isinstance(stock, Stock) or not stock.fbar:
        raise InputError("Lowestoft files hold a catch at age. Give a Stock that has ages.")
    folder, arrays = Path(folder), _with_components(stock)
    codes = {name: code for code, name in CODES.items()}
    for name, file in _FILES.items():
        unit = f" (units : {stock.units[name]})" if name in stock.units else ""
        header = [f"{_title(stock.name)} - {name}{unit}", f"1 {codes.get(name, 1)}"]
        header += [_row(stock.years[[0, -1]]), _row(stock.ages[[0, -1]])]
        shape, rows = (
            ("1", arrays[name]) if arrays[name].ndim == 2 else ("5", arrays[name][:, None])
        )
        _write_lines([*header, shape, *map(_row, rows)], folder / f"{file}.dat")
    if stock.indices:
        fleets = [line for index in stock.indices for line in _fleet(index)]
        count = str(100 + len(stock.indices))
        _write_lines([f"{_title(stock.name)} - indices", count, *fleets], folder / "survey.dat")
    errors = [array for index in stock.indices for array in (index.se, index.likelihood_weight)]
    if set(stock.data.data_vars) - set(_FILES) or any(array is not None for array in errors):
        message = "Lowestoft files cannot hold standard errors or weights, so those are left out."
        warnings.warn(message, BayesfishWarning, stacklevel=2)
    facts = f"(Fbar {stock.fbar[0]}-{stock.fbar[1]}, {'no ' * (not stock.plus_group)}plus group)"
    listed = [f"{file}.dat" for name, file in _FILES.items() if name in codes]
    return _write_lines([f"{_title(stock.name)} {facts}", "1", *listed], folder / "index.txt")


def _with_components(stock: Stock) -> dict[str, np.ndarray]:
    arrays = {str(name): array.values for name, array in stock.data.data_vars.items()}
    share = arrays["landed_share"]
    for name, part in (("landings", share), ("discards", 1 - share)):
        arrays[f"{name}_numbers"] = part * arrays["catch_numbers"]
        arrays[name] = (arrays[f"{name}_numbers"] * arrays[f"{name}_weight"]).sum(axis=1)
    return arrays


def _fleet(index: Index) -> list[str]:
    ages = _row(index.values["age"].values[[0, -1]]) if index.has_ages else "-1 -1"
    # What the format cannot say goes in a comment, which our own reader takes up.
    remarks = [index.kind] * (not index.has_ages) + ["plus group"] * index.plus_group
    remarks += [f"ages {index.ages[0]}-{index.ages[1]}"] if index.ages else []
    remarks += ["absolute"] * index.absolute
    values = index.values.values.reshape(len(index.years), -1)
    return [
        _title(index.name),
        _row(index.years[[0, -1]]),
        f"1 1 {_row(index.timing or (0.5, 0.5))}",
        f"{ages} # {', '.join(remarks)}" if remarks else ages,
        *(f"1 {_row(row)}" for row in values),
    ]


def _title(name: str) -> str:
    """On one line, and not to be taken for a comment or a row of numbers."""
    title = " ".join(name.split()).strip("#;, ")
    return title if re.search(r"^\S*[^\W\d]", title) and title.upper() != "NA" else f"_{title}"


def _row(values: Iterable[float]) -> str:
    return " ".join("NA" if np.isnan(v) else repr(float(v)).removesuffix(".0") for v in values)


def _write_lines(lines: list[str], path: Path) -> Path:
    return write_text("\n".join(lines) + "\n", path)
