"""ASAP 3 input files: one stream of numbers, whose counts follow from the first six."""

import math
import re
from typing import Any

import numpy as np
import xarray as xr

from bayesfish._limits import MAX_AGES, MAX_INDICES, MAX_YEARS
from bayesfish.data.cells import Numbers, is_number
from bayesfish.data.labels import spans
from bayesfish.data.lines import content_lines
from bayesfish.data.parts import Parts, Quantity
from bayesfish.data.source import Source
from bayesfish.errors import InputError

DESCRIPTION = "an ASAP 3 input file"
_CHECK_VALUE = -23456
_INDEX_SETTINGS = ("units", "age_units", "weights", "month", "fleet", "shape")
_INDEX_SETTINGS += ("first", "last", "use_ages", "use")  # type: ignore[assignment]
_IN_BIOMASS = 1


def recognises(source: Source) -> bool:
    is_titled = re.search(r"^\W*ASAP VERSION", source.text[:2000], re.IGNORECASE | re.MULTILINE)
    return bool(is_titled or re.search(rf"^\W*{_CHECK_VALUE}\W*(#|$)", source.text, re.MULTILINE))


def choose(sources: list[Source]) -> list[Source]:
    """Of several in a folder, the one that the user names."""
    return [s for s in sources if s.stem.lower() == (s.wanted or "").lower()] or sources


def is_whole(sources: list[Source]) -> bool:
    return bool(sources)


class _Stream:
    def __init__(self, source: Source) -> None:
        self.label = source.label
        lines = content_lines(source)
        while lines and lines[0].cells and not is_number(lines[0].cells[0]):
            del lines[0]  # A title.
        cells = [(line.place, cell) for line in lines for cell in line.cells]
        # With decimal points, or with no decimals, a comma can only part two numbers.
        if source.decimal != "," and any("." in cell or cell.count(",") > 1 for _, cell in cells):
            cells = [(place, part) for place, cell in cells for part in cell.split(",") if part]
        self.cells, self.at = cells, 0
        self.numbers = Numbers(self.label, cells, source.decimal)

    def take(self, what: str, *shape: int) -> np.ndarray:
        cells = self.cells[self.at : self.at + math.prod(shape)]
        if len(cells) < math.prod(shape):
            raise self.misplaced(f"the file ends before {what}", len(self.cells) - 1)
        self.at += len(cells)
        values = [self.numbers.signed(cell, place, what) for place, cell in cells]
        self.numbers.finish()
        return np.reshape(values, shape)

    def whole(self, what: str, least: int, most: int, count: int = 1) -> list[int]:
        values = self.take(what, count)
        for back, value in enumerate(values[::-1], 1):
            if not (value.is_integer() and least <= value <= most):
                problem = f"this should be {what}, from {least} to {most}, but it is {value:g}"
                raise self.misplaced(problem, self.at - back)
        return [int(value) for value in values]

    def misplaced(self, problem: str, at: int) -> InputError:
        place = f", {self.cells[at][0]}" if self.cells else ""
        return InputError(
            f"{self.label}{place}: {problem}. ASAP 3's numbers go by position, so look above "
            "for one that is missing or added. Files of other versions must be saved by ASAP 3."
        )


def read(source: Source) -> list[Parts]:
    file = _numbers_of(_Stream(source))
    parts = Parts(source.label, facts={"fbar": tuple(file["fbar"]), "plus_group": True})
    grid = file["grid"]

    def quantities(**arrays: Any) -> dict[str, Quantity]:
        shape = [len(labels) for labels in grid.values()]
        return {
            n: Quantity(xr.DataArray(np.broadcast_to(a, shape), grid)) for n, a in arrays.items()
        }

    weights = file["weights"]
    parts.quantities = quantities(
        natural_mortality=file["m"],
        maturity=file["maturity"],
        stock_weight=1.0 if file["fecundity"] else weights[file["tables"][-2] - 1],
        f_before_spawning=file["spawning"],
        m_before_spawning=file["spawning"],
    )
    if file["fecundity"]:
        _fecundity(parts, file)
    if file["fbar_weighting"] != 1:
        parts.warnings.append(f"{source.label} weights its mean F, but Fbar is a plain mean here.")
    names = [
        name.strip(' \t,;"') for name in re.findall(r'^\s*"?#\$(.*)', source.text, re.MULTILINE)
    ]
    fleets = len(file["catch"])
    if len(names) != fleets + len(file["indices"]):
        names = [""] * (fleets + len(file["indices"]))
    fleet_names, index_names = (
        _distinct(names[:fleets], "fleet"),
        _distinct(names[fleets:], "index"),
    )
    for number, name in enumerate(fleet_names):
        arrays, total = _fleet(parts, file, number, name)
        own = parts.quantities if fleets == 1 else parts.fleets.setdefault(name, {})
        own |= quantities(**arrays) | {
            "catch": Quantity(xr.DataArray(total, {"year": grid["year"]}))
        }
    for number, name in enumerate(index_names):
        _add_index(parts, file, number, name)
    return [parts]


def _numbers_of(stream: _Stream) -> dict[str, Any]:
    take, whole = stream.take, stream.whole
    (years,) = whole("the number of years", 1, MAX_YEARS)
    (first,) = whole("the first year", 0, 9999)
    (ages,) = whole("the number of ages", 2, MAX_AGES)
    (fleets,) = whole("the number of fleets", 1, MAX_INDICES)
    (blocks,) = whole("the number of selectivity blocks", 1, MAX_YEARS)
    (indices,) = whole("the number of indices", 0, MAX_INDICES)
    file: dict[str, Any] = {"grid": {"year": first + np.arange(years), "age": 1 + np.arange(ages)}}
    file["m"] = take("M", years, ages)
    (file["fecundity"],) = whole("the fecundity option", 0, 1)
    file["spawning"] = take("the time of spawning", 1)
    file["maturity"] = take("maturity", years, ages)
    (tables,) = whole("the number of weight tables", 1, MAX_YEARS)
    file["weights"] = take("the weights", tables, years, ages)
    file["tables"] = whole("the number of a weight table", 1, tables, 2 * fleets + 4)
    take("the selectivity", fleets * years + blocks + 4 * blocks * (ages + 6) + 2 * fleets)
    file["fbar"] = whole("an age of mean F", 1, ages, 2)
    file["fbar_weighting"], _ = take("the weighting of mean F", 2)
    take("the release mortality", fleets)
    for name in ("catch", "discards"):
        file[name] = take(f"the {name}", fleets, years, ages + 1)
    take("the released shares", fleets, years, ages)
    file["settings"] = {
        name: take("the settings of the indices", indices) for name in _INDEX_SETTINGS
    }
    take("the selectivity of the indices", 4 * indices * (ages + 6))
    file["indices"] = take("the indices", indices, years, ages + 4)
    take("the phases and weights", 8 + years + indices + 2 * fleets)
    take("the CVs and sample sizes of the catch", 4 * years * fleets)
    take("the penalties and guesses", 6 * fleets + 5 * indices + ages + 14)
    (last,) = whole("the last year of the projection", 0, 9999)
    take("the projection and the run", 5 * max(last - (first + years - 1), 0) + 9)
    whole("the check value", _CHECK_VALUE, _CHECK_VALUE)
    return file


def _fecundity(parts: Parts, file: dict[str, Any]) -> None:
    """Option 1 leaves weight out of SSB, so `maturity` is a fecundity, in any unit."""
    most = max(float(file["maturity"].max()), 1.0)
    for name, factor in (("maturity", 1 / most), ("stock_weight", most)):
        parts.quantities[name].values = parts.quantities[name].values * factor
    parts.warnings.append(
        f"{parts.label}: its fecundity option is 1, so SSB is numbers x its maturity table, and "
        f"every stock weight is {most:g}. Total biomass is then not a weight."
    )


def _distinct(names: list[str], what: str) -> list[str]:
    return [
        name if name and names.count(name) == 1 else f"{name or what} {number}"
        for number, name in enumerate(names, 1)
    ]


def _at_age(total: np.ndarray, shares: np.ndarray, weight: Any) -> np.ndarray:
    """Numbers in these proportions whose sum, with these weights, is the total."""
    with np.errstate(invalid="ignore", divide="ignore"):
        scale = total / (shares * weight).sum(axis=1)
    return shares * np.where(np.isfinite(scale) & (total > 0), scale, np.nan)[:, None]


def _fleet(
    parts: Parts, file: dict[str, Any], number: int, name: str
) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """The quantities of one fleet, and its total catch."""
    arrays, totals = dict[str, Any](), {}
    for side, (part, table) in enumerate((("landings", "catch"), ("discards", "discards"))):
        rows, weight = file[table][number], file["weights"][file["tables"][2 * number + side] - 1]
        totals[part] = total = rows[:, -1]
        numbers = _at_age(total, rows[:, :-1].clip(0), weight)
        numbers[(total == 0) | (total < 0) & (side == 1)] = 0
        arrays |= {f"{part}_numbers": numbers, f"{part}_weight": weight}
    landed, discarded = arrays.pop("landings_numbers"), arrays.pop("discards_numbers")
    total = np.where(
        totals["landings"] < 0, np.nan, totals["landings"] + totals["discards"].clip(0)
    )
    if (bare := np.isnan(landed + discarded).all(axis=1) & (total > 0)).any():
        parts.notes.append(
            f"{parts.label}: '{name}' has only a total in {spans(file['grid']['year'][bare])}."
        )
    if not (totals["discards"] > 0).any():
        return {"catch_numbers": landed, "catch_weight": arrays["landings_weight"]}, total
    with np.errstate(invalid="ignore"):
        share = landed / (landed + discarded)
    return arrays | {"catch_numbers": landed + discarded, "landed_share": share}, total


def _add_index(parts: Parts, file: dict[str, Any], number: int, name: str) -> None:
    own = {setting: values[number] for setting, values in file["settings"].items()}
    if not own["use"]:
        parts.notes.append(f"{parts.label}: the index '{name}' is switched off, and is left out.")
        return
    rows, (years, ages) = file["indices"][number], file["grid"].values()
    inside = (ages >= own["first"]) & (ages <= own["last"])
    is_sound = own["weights"] in range(1, len(file["weights"]) + 1) and inside.any()
    if not is_sound or not (own["month"] == -1 or 1 <= own["month"] <= 13):
        raise InputError(
            f"{parts.label}: the index '{name}' has the weight table {own['weights']:g}, the ages "
            f"{own['first']:g}-{own['last']:g} and the month {own['month']:g}. Correct them."
        )
    weight = file["weights"][int(own["weights"]) - 1][:, inside]
    total, shares = np.where(rows[:, 1] > 0, rows[:, 1], np.nan), rows[:, 3:-1][:, inside].clip(0)
    settings: dict[str, Any] = {"timing": (0, 1) if own["month"] == -1 else (own["month"] - 1) / 12}
    settings["plus_group"] = bool(inside[-1])
    in_biomass = own["units"] == _IN_BIOMASS
    if inside.sum() == 1:
        shares = np.ones_like(weight)
    elif own["age_units"] == _IN_BIOMASS:
        shares = np.divide(shares, weight, out=np.zeros_like(shares), where=weight > 0)
    numbers = _at_age(total, shares, weight if in_biomass else 1)
    if inside.sum() > 1:
        numbers[(rows[:, -1] <= 0) | (not own["use_ages"])] = np.nan
    se = xr.DataArray(
        np.sqrt(np.log1p(np.where(rows[:, 2] > 0, rows[:, 2], np.nan) ** 2)), {"year": years}
    )
    if np.isnan(numbers).all():
        covered = (int(ages[inside][0]), int(ages[inside][-1]))
        settings |= {"kind": "biomass" if in_biomass else "abundance", "ages": covered, "se": se}
        parts.add_index(name, xr.DataArray(total, {"year": years}), **settings)
        return
    if (bare := np.isnan(numbers).all(axis=1) & (total > 0)).any():
        parts.warnings.append(
            f"{parts.label}: the index '{name}' has a total but no ages in {spans(years[bare])}, "
            "so those years are left out."
        )
    # The CV is that of the total, so it says nothing of the error at one age among several.
    values = xr.DataArray(numbers, {"year": years, "age": ages[inside]})
    parts.add_index(name, values, se=se if inside.sum() == 1 else None, **settings)
