"""Writing a stock as Lowestoft files, for FLR and for SAM."""

import os
import re
import unicodedata
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any
from urllib.parse import quote

import numpy as np
import xarray as xr

from bayesfish.data.formats.lowestoft import CODES
from bayesfish.data.index import Index
from bayesfish.data.labels import spans
from bayesfish.data.sam.configure import entry, treatment_of
from bayesfish.data.stock import Stock
from bayesfish.data.write.tables import write_text
from bayesfish.errors import InputError, warn

# SAM's names, so that the folder serves SAM as well as the readers of an index file.
_FILES = {
    **{"landings": "laton", "landings_numbers": "lanum", "landings_weight": "lw"},
    **{"stock_weight": "sw", "natural_mortality": "nm", "maturity": "mo"},
    **{"f_before_spawning": "pf", "m_before_spawning": "pm"},
    **{"discards": "diston", "discards_numbers": "disnum", "discards_weight": "dw"},
    **{"catch": "caton", "catch_numbers": "cn", "catch_weight": "cw", "landed_share": "lf"},
}
_CODES = {name: code for code, name in CODES.items()}
_OF_CATCH = ("catch_numbers", "catch_weight", "landings_weight", "discards_weight", "landed_share")
_OF_STOCK = ("stock_weight", "natural_mortality", "maturity", "m_before_spawning")
_LETTERS = str.maketrans({"Ø": "O", "ø": "o", "Æ": "AE", "æ": "ae", "ß": "ss", "Ł": "L", "ł": "l"})
_READ_IN_R = """\
# Run this in its own folder. Lowestoft files hold neither the Fbar ages nor the plus group.
library(FLCore)
stock <- readFLStock("index.txt")
range(stock)[c("minfbar", "maxfbar", "plusgroup")] <- c({}, {}, {})
"""


def write_lowestoft(stock: Stock, folder: str | os.PathLike[str]) -> Path:
    """Write a stock as Lowestoft files, and return the path of the index file.

    The files bear SAM's names, `index.txt` lists them for FLR's `readFLStock`, and `survey.dat`
    holds the indices. The Fbar ages and the plus group are in `read.R` for FLR, and in `model.cfg`
    for SAM. Where the stock has fleets, or surveys outside its catch years, SAM needs other tables
    than FLR, and gets them in the folder `sam`. What the format cannot hold is named in a warning.

    Args:
        stock: The data.
        folder: Where the files go.

    Returns:
        The path of the index file.

    Examples:
        >>> import bayesfish as bf
        >>> stock = bf.simulate_stock(seed=1, years=12, ages=4, indices=1).stock
        >>> bf.write_lowestoft(stock, "data").name
        'index.txt'
    """
    if not isinstance(stock, Stock) or not stock.fbar:
        raise InputError("Lowestoft files hold a catch at age. Give a Stock that has ages.")
    folder, data = Path(folder), _with_components(stock)
    names = _safe_names([index.name for index in stock.indices], "Index")
    for name, file in _FILES.items():
        _write_table(stock, name, data[name], folder / f"{file}.dat")
    _write_surveys(stock, names, folder)
    _write_config(_own_config(stock, 1, 0), folder)
    plus = stock.ages[-1] if stock.plus_group else "NA"
    indices = 'indices <- readFLIndices("survey.dat")\n' * bool(stock.indices)
    write_text(_READ_IN_R.format(*stock.fbar, plus) + indices, folder / "read.R")
    years = np.concatenate([stock.years, *(index.years for index in stock.indices)])
    if stock.fleets is not None or np.ptp(years) >= len(stock.years):
        _write_for_sam(stock, data, names, np.arange(years.min(), years.max() + 1), folder / "sam")
    for message in _losses(stock, names):
        warn(message)
    facts = f"(Fbar {stock.fbar[0]}-{stock.fbar[1]}, {'no ' * (not stock.plus_group)}plus group)"
    listed = [f"{file}.dat" for name, file in _FILES.items() if name in _CODES]
    return _write_lines([f"{_title(stock.name)} {facts}", "1", *listed], folder / "index.txt")


def _write_for_sam(
    stock: Stock, data: xr.Dataset, names: list[str], years: np.ndarray, folder: Path
) -> None:
    """With the biology of all the model's years, and the catch of each fleet."""
    biology, fleets = stock.biology(years), stock.fleets
    for name in _OF_STOCK:
        _write_table(stock, name, biology[name], folder / f"{_FILES[name]}.dat")
    _write_surveys(stock, names, folder)
    labels = [""] if fleets is None else _fleet_labels(list(fleets["fleet"].values))
    for number, label in enumerate(labels):
        own = data if fleets is None else fleets.isel(fleet=number)
        spawning = own["f_before_spawning"].combine_first(biology["f_before_spawning"])
        for name, values in [*((n, own[n]) for n in _OF_CATCH), ("f_before_spawning", spawning)]:
            _write_table(stock, name, values, folder / f"{_FILES[name]}{label}.dat")
    sums = 0 if fleets is None else fleets.sizes.get("sum", 0)
    for number in range(sums):
        assert fleets is not None
        values = fleets["sum_numbers"][number]
        known = values["year"][values.notnull().any("age")].values
        values = values.sel(year=slice(known.min(), known.max())) if len(known) else values
        members = ", ".join(map(str, np.flatnonzero(fleets["sum_members"][number]) + 1))
        path = folder / f"cn_sum{number + 1 if number else ''}.dat"
        _write_table(stock, "catch_numbers", values, path, ["#'@sumof", f"##' c({members})"])
    _write_config(_own_config(stock, len(labels), sums), folder)


def _losses(stock: Stock, names: list[str]) -> list[str]:
    found = []
    pairs = zip(stock.indices, names, strict=True)
    if renamed := [f"'{index.name}' as {name}" for index, name in pairs if index.name != name]:
        found.append(f"FLR and SAM need plain names, so these are written: {'; '.join(renamed)}.")
    errors = [array for index in stock.indices for array in (index.se, index.likelihood_weight)]
    errors += [index.weight_at_age for index in stock.indices]
    errors += [fleet["attributes"] or None for fleet in stock.settings.get("sam_fleets", [])]
    others = set(stock.data.data_vars) - {*_FILES, "catch_plus_age"}
    if others or any(array is not None for array in errors):
        found.append(
            "Lowestoft files cannot hold standard errors or weights, so those are left out."
        )
    if "catch_plus_age" in stock:
        moved = stock.years[stock["catch_plus_age"].values < stock.ages[-1]]
        found.append(
            "Lowestoft files cannot hold a plus group that moves, so the catch of the plus group "
            f"is written as missing in {spans(moved)}."
        )
    if only_sam := [f["name"] for f in stock.settings.get("sam_fleets", []) if "values" in f]:
        found.append(f"These totals, which only SAM uses, are left out: {', '.join(only_sam)}.")
    if untimed := [index.name for index in stock.indices if index.timing is None]:
        found.append(
            f"These indices have no timing, and are written as mid-year: {', '.join(untimed)}."
        )
    return found


def _with_components(stock: Stock) -> xr.Dataset:
    data = stock.data.copy()
    if "catch_plus_age" in stock:
        plus = data["catch_plus_age"]
        is_moved = (data["age"] == plus) & (plus < stock.ages[-1])
        data["catch_numbers"] = data["catch_numbers"].where(~is_moved)
    for name, part in (("landings", data["landed_share"]), ("discards", 1 - data["landed_share"])):
        data[f"{name}_numbers"] = part * data["catch_numbers"]
        data[name] = (data[f"{name}_numbers"] * data[f"{name}_weight"]).sum("age", skipna=False)
    return data


def _write_table(
    stock: Stock, name: str, values: xr.DataArray, path: Path, footer: Sequence[str] = ()
) -> None:
    unit = f" (units : {stock.units[name]})" if name in stock.units else ""
    header = [f"{_title(stock.name)} - {name}{unit}", f"1 {_CODES.get(name, 1)}"]
    header += [_row(values["year"].values[[0, -1]]), _row(stock.ages[[0, -1]])]
    rows = values.transpose("year", ...).values.reshape(values.sizes["year"], -1)
    _write_lines([*header, "1" if values.ndim == 2 else "5", *map(_row, rows), *footer], path)


def _write_surveys(stock: Stock, names: list[str], folder: Path) -> None:
    if stock.indices:
        lines = [x for pair in zip(stock.indices, names, strict=True) for x in _survey(*pair)]
        header = [f"{_title(stock.name)} - indices", str(100 + len(stock.indices))]
        _write_lines(header + lines, folder / "survey.dat")


def _survey(index: Index, name: str) -> list[str]:
    ages = _row(index.values["age"].values[[0, -1]]) if index.has_ages else "-1 -1"
    # What the format cannot say goes in a comment, which our own reader takes up.
    remarks = [index.kind] * (not index.has_ages) + ["plus group"] * index.plus_group
    remarks += [f"ages {index.ages[0]}-{index.ages[1]}"] if index.ages else []
    remarks += ["absolute"] * index.absolute + [f"name={quote(index.name)}"] * (name != index.name)
    values = index.values.values.reshape(len(index.years), -1)
    return [
        name,
        _row(index.years[[0, -1]]),
        f"1 1 {_row(index.timing or (0.5, 0.5))}",
        f"{ages} # {', '.join(remarks)}" if remarks else ages,
        *(f"1 {_row(row)}" for row in values),
    ]


def _own_config(stock: Stock, fleets: int, sums: int) -> dict[str, Any]:
    """What the data say, over the stock's own configuration if that has these same fleets."""
    assert stock.fbar is not None
    declared = stock.settings.get("sam_fleets", [])
    surveys = [fleet["name"] for fleet in declared if fleet["type"] in (2, 3)]
    config, names = stock.settings.get("sam", {}), [index.name for index in stock.indices]
    is_same = surveys == names and len(declared) == fleets + len(surveys) + sums
    own = config if is_same or entry(config, "fleetNames")[fleets:] == names else {}
    own = {name: rows for name, rows in own.items() if name != "fleetNames"}
    plus = [
        stock.plus_group if i.has_ages and i.values["age"][-1] == stock.ages[-1] else i.plus_group
        for i in stock.indices
    ]
    flags = [stock.plus_group] * fleets + plus + [stock.plus_group] * sums
    treats = [-1 if i.kind in ("numbers", "recruits") else treatment_of(i) for i in stock.indices]
    return {
        **own,
        **{"minAge": [[stock.ages[0]]], "maxAge": [[stock.ages[-1]]]},
        "maxAgePlusGroup": [[int(flag) for flag in flags]],
        "fbarRange": [list(stock.fbar)],
        "keyBiomassTreat": [[-1] * fleets + treats + [-1] * sums],
    }


def _write_config(config: dict[str, Any], folder: Path) -> None:
    def cell(value: Any) -> str:
        is_word = isinstance(value, str) and not value.endswith("Inf")
        return "NA" if value is None else f'"{value}"' if is_word else str(value)

    lines = ['# In R: loadConf(dat, "model.cfg", patch = TRUE)']
    for name, rows in config.items():
        lines += ["", f"${name}", *(" " + " ".join(map(cell, row)) for row in rows)]
    _write_lines(lines, folder / "model.cfg")


def _safe_names(names: list[str], otherwise: str) -> list[str]:
    """Distinct, in ASCII, with a letter first, and with nothing that R takes for a comment."""
    safe: list[str] = []
    for number, name in enumerate(names, 1):
        plain = unicodedata.normalize("NFKD", name.translate(_LETTERS)).encode("ascii", "ignore")
        text = " ".join(re.sub(r"[^\w .+:()/-]", " ", plain.decode()).split())
        if not text[:1].isalpha() or text.split()[0].upper() in (
            "NA",
            "NAN",
            "NULL",
            "NONE",
            "N/A",
        ):
            text = f"{otherwise} {text or number}"
        while text.casefold() in (other.casefold() for other in safe):
            text += f"_{number}"
        safe.append(text)
    return safe


def _fleet_labels(names: list[str]) -> list[str]:
    """Ends of file names that keep the fleets in their order."""
    labels = [re.sub(r"\W+", "_", name) for name in _safe_names(list(map(str, names)), "Fleet")]
    lower = [label.lower() for label in labels]
    if lower == sorted(set(lower)) and all(
        x.isalpha() and x[:3] != "sum" and x != "total" for x in lower
    ):
        return [f"_{label}" for label in labels]
    return [f"_{number:05}_{label}" for number, label in enumerate(labels, 1)]


def _title(name: str) -> str:
    """On one line, and not to be taken for a comment or a row of numbers."""
    title = " ".join(name.split()).strip("#;, ")
    return title if re.search(r"^\S*[^\W\d]", title) and title.upper() != "NA" else f"_{title}"


def _row(values: Iterable[float]) -> str:
    return " ".join("NA" if np.isnan(v) else repr(float(v)).removesuffix(".0") for v in values)


def _write_lines(lines: list[str], path: Path) -> Path:
    return write_text("\n".join(lines) + "\n", path)
