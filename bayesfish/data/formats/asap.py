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
# ASAP replaces a CV below the first by the second, which leaves the value next to no weight.
_LEAST_CV, _NO_CV = 1e-6, 100.0
_BY_AGE, _LOGISTIC, _DOUBLE_LOGISTIC = 1, 2, 3
# Below this share of its peak, a fixed selectivity counts no fish.
_UNSELECTED = 1e-3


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
    if fleets == 1 and (bare := np.isnan(arrays["catch_numbers"]).all(axis=1) & (total > 0)).any():
        se = np.where(bare, _log_sd(file["cv"][0, :, 0]), np.nan)
        parts.quantities["catch_se"] = Quantity(xr.DataArray(se, {"year": grid["year"]}))
    for number, name in enumerate(index_names):
        _add_index(parts, file, number, name)
    parts.notes.append(
        f"{source.label}: the models estimate their own selectivity, and their own errors for "
        "data by age. So ASAP's curves, the CVs and sample sizes of those data, its penalties "
        "and its starting values are not used."
    )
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
    take("the selectivity", fleets * years + blocks + 4 * blocks * (ages + 6))
    file["fleet_ages"] = take("the ages of the fleets", 2, fleets).T
    file["fbar"] = whole("an age of mean F", 1, ages, 2)
    file["fbar_weighting"], _ = take("the weighting of mean F", 2)
    take("the release mortality", fleets)
    for name in ("catch", "discards"):
        file[name] = take(f"the {name}", fleets, years, ages + 1)
    take("the released shares", fleets, years, ages)
    file["settings"] = {
        name: take("the settings of the indices", indices) for name in _INDEX_SETTINGS
    }
    file["selectivity"] = take("the selectivity of the indices", indices, ages + 6, 4)
    file["indices"] = take("the indices", indices, years, ages + 4)
    take("the phases and the CVs of the recruits", 8 + years)
    file["settings"]["lambda"] = take("the weights of the indices", indices)
    file["catch_lambda"], _ = take("the weights of the catch", 2, fleets)
    file["cv"] = take("the CVs of the catch", 2, years, fleets)
    file["sample_size"] = take("the sample sizes of the catch", 2, years, fleets)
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


def _log_sd(cv: np.ndarray) -> np.ndarray:
    return np.sqrt(np.log1p(np.where(cv < _LEAST_CV, _NO_CV, cv) ** 2))


def _fleet(
    parts: Parts, file: dict[str, Any], number: int, name: str
) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """The quantities of one fleet, and its total catch."""
    arrays, totals = dict[str, Any](), {}
    (years, ages), (first, last) = file["grid"].values(), file["fleet_ages"][number]
    if not (inside := (ages >= first) & (ages <= last)).any():
        inside = ~inside
    if not inside.all():
        parts.notes.append(
            f"{parts.label}: '{name}' has the ages {spans(ages[inside])}, so its total is spread "
            "over those alone."
        )
    for side, (part, table) in enumerate((("landings", "catch"), ("discards", "discards"))):
        rows, weight = file[table][number], file["weights"][file["tables"][2 * number + side] - 1]
        totals[part] = total = rows[:, -1]
        numbers = _at_age(total, rows[:, :-1].clip(0) * inside, weight)
        sampled, aged = file["sample_size"][side, :, number] > 0, (numbers > 0).any(axis=1)
        if (aged & sampled).any():
            numbers[~sampled] = np.nan
        elif aged.any():
            parts.warnings.append(
                f"{parts.label}: the {part} of '{name}' have a sample size of 0 in every year, so "
                "ASAP fits none of their ages. They are used here, as no others are known. If "
                "they only fill the table, fit a production model."
            )
        numbers[(total == 0) | (total < 0) & (side == 1)] = 0
        arrays |= {f"{part}_numbers": numbers, f"{part}_weight": weight}
    landed, discarded = arrays.pop("landings_numbers"), arrays.pop("discards_numbers")
    total = np.where(
        totals["landings"] < 0, np.nan, totals["landings"] + totals["discards"].clip(0)
    )
    if (bare := np.isnan(landed + discarded).all(axis=1) & (total > 0)).any():
        parts.notes.append(f"{parts.label}: '{name}' has only a total in {spans(years[bare])}.")
    unfitted = (file["cv"][0, :, number] < _LEAST_CV) | (file["catch_lambda"][number] == 0)
    if (unfitted := unfitted & (total > 0) & ~bare).any():
        parts.warnings.append(
            f"{parts.label}: the total of '{name}' has a CV or a weight of 0 in "
            f"{spans(years[unfitted])}, so ASAP does not fit it. Here it sets the catch at age."
        )
    if not (totals["discards"] > 0).any():
        return {"catch_numbers": landed, "catch_weight": arrays["landings_weight"]}, total
    with np.errstate(invalid="ignore"):
        share = landed / (landed + discarded)
    return arrays | {"catch_numbers": landed + discarded, "landed_share": share}, total


def _add_index(parts: Parts, file: dict[str, Any], number: int, name: str) -> None:
    own = {setting: values[number] for setting, values in file["settings"].items()}
    about = f"{parts.label}: the index '{name}'"
    if not own["use"] or own["lambda"] == 0:
        why = "has a weight (lambda) of 0" if own["use"] else "is switched off"
        parts.notes.append(f"{about} {why}, and is left out.")
        return
    rows, (years, ages) = file["indices"][number], file["grid"].values()
    inside = (ages >= own["first"]) & (ages <= own["last"])
    is_sound = own["weights"] in range(1, len(file["weights"]) + 1) and inside.any()
    if not is_sound or not (own["month"] == -1 or 0 <= own["month"] <= 13):
        raise InputError(
            f"{about} has the weight table {own['weights']:g}, the ages "
            f"{own['first']:g}-{own['last']:g} and the month {own['month']:g}. Correct them."
        )
    if 0 <= own["month"] < 1:
        parts.notes.append(f"{about} is in month {own['month']:g}, which is taken as 1 January.")
    if own["lambda"] != 1:
        parts.notes.append(
            f"{about} has a weight (lambda) of {own['lambda']:g}, which is not used. To weight it, "
            "set its `likelihood_weight` in `index_settings`."
        )
    counted = _counted_ages(parts, about, own, file["selectivity"][number], inside)
    weight = file["weights"][int(own["weights"]) - 1]
    total, in_biomass = np.where(rows[:, 1] > 0, rows[:, 1], np.nan), own["units"] == _IN_BIOMASS
    shares = rows[:, 3:-1].clip(0) * inside
    if own["age_units"] == _IN_BIOMASS:
        shares = np.divide(shares, weight, out=np.zeros_like(shares), where=weight > 0)
    if counted.sum() == 1:
        shares = np.ones_like(weight) * counted
    else:
        shares[(rows[:, -1] <= 0) | (not own["use_ages"])] = 0
    numbers = _at_age(total, shares, weight if in_biomass else 1)[:, counted]
    by_age = not np.isnan(numbers).all()

    settings: dict[str, Any] = {"plus_group": bool(counted[-1])}
    settings["timing"] = (0, 1) if own["month"] == -1 else max(own["month"] - 1, 0) / 12
    se, no_cv = _log_sd(rows[:, 2]), (rows[:, 2] < _LEAST_CV) & (total > 0)
    if no_cv.any():
        parts.notes.append(
            f"{about} has a CV of 0 in {spans(years[no_cv])}. As in ASAP, that is taken as "
            f"{_NO_CV:g}, so those values count for next to nothing."
        )
    if by_age and counted.sum() > 1:
        # The CV is that of the total, so only one that disowns it says much of a single age.
        se = np.where(se >= _log_sd(np.array(_NO_CV)), se, 0.0)
    if se[total > 0].any():
        settings["se"] = xr.DataArray(se, {"year": years})
    in_use = file["fecundity"] if by_age else in_biomass
    if in_use and (weight != parts.quantities["stock_weight"].values.values).any():
        settings["weight_at_age"] = xr.DataArray(weight, file["grid"])
    if not by_age:
        covered = (int(ages[counted][0]), int(ages[counted][-1]))
        settings |= {"kind": "biomass" if in_biomass else "abundance", "ages": covered}
        parts.add_index(name, xr.DataArray(total, {"year": years}), **settings)
        return
    if (bare := np.isnan(numbers).all(axis=1) & (total > 0)).any():
        parts.warnings.append(
            f"{about} has a total but no ages in {spans(years[bare])}, so those years are left out."
        )
    parts.add_index(name, xr.DataArray(numbers, {"year": years, "age": ages[counted]}), **settings)


def _counted_ages(
    parts: Parts, about: str, own: dict[str, float], parameters: np.ndarray, inside: np.ndarray
) -> np.ndarray:
    """The index's ages, less those at either end that a fixed selectivity shuts out."""
    curve = _fixed_selectivity(own, parameters)
    selected = inside & ~(curve <= _UNSELECTED * np.nan_to_num(curve[inside], nan=1).max())
    counted = np.logical_or.accumulate(selected) & np.logical_or.accumulate(selected[::-1])[::-1]
    if not counted.any():
        counted = inside
    ages = spans(1 + np.flatnonzero(counted))
    if (counted != inside).any():
        parts.notes.append(f"{about} has a fixed selectivity that counts only age {ages}.")
    is_flat = np.allclose(curve[counted], curve[counted][0], rtol=0.01)
    if not own["use_ages"] and counted.sum() > 1 and not is_flat:
        parts.warnings.append(
            f"{about} is a total, so it counts all fish of ages {ages} alike, and not by its "
            "selectivity in ASAP. To narrow it, set its `ages` in `index_settings`."
        )
    return counted


def _fixed_selectivity(own: dict[str, float], parameters: np.ndarray) -> np.ndarray:
    """An index's selectivity by age, with NaN where ASAP estimates it or takes a fleet's.

    The rows are the ages, then the A50 and slope of a logistic, and those of a double one.
    """
    values = np.where(parameters[:, 1] <= 0, parameters[:, 0], np.nan)
    ages = 1 + np.arange(len(values) - 6)
    if own["fleet"] > 0:
        return np.full(len(ages), np.nan)
    with np.errstate(all="ignore"):
        single, rise, fall = (
            1 / (1 + np.exp((a50 - ages) / slope)) for a50, slope in values[-6:].reshape(3, 2)
        )
    curves = {_BY_AGE: values[:-6], _LOGISTIC: single, _DOUBLE_LOGISTIC: rise * (1 - fall)}
    return curves.get(int(own["shape"]), np.full(len(ages), np.nan))
