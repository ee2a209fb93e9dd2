"""The rules that choose formulas and priors from the shape of the data."""

from typing import Any, Protocol

import numpy as np

from bayesfish.assess.formula.parse import parse
from bayesfish.assess.names import BY_INDEX
from bayesfish.assess.observations.of_cohorts import CohortData
from bayesfish.assess.observations.table import CATCH
from bayesfish.assess.priors import Prior
from bayesfish.assess.recruitment_covariates import is_of_covariates
from bayesfish.data.stock import Stock
from bayesfish.errors import InputError, suggest

FREE_RECRUITS = "~ factor(year)"

# For each submodel: the median of its level (None: from the data), that prior's log sd, and the
# sd of its effects.
_LEVELS_AND_EFFECTS: dict[str, dict[str, tuple[float | None, float, float]]] = {
    "a4a": {
        "f": (0.3, 2.0, 5.0),
        **dict.fromkeys(("r", "n1", "q"), (None, 5.0, 5.0)),
        **dict.fromkeys(("catch_sd", "index_sd"), (0.3, 1.5, 2.0)),
    },
    "penalised": {
        "f": (0.3, 1.0, 1.0),
        **dict.fromkeys(("r", "n1"), (None, 2.0, 2.0)),
        "q": (None, 3.0, 1.5),
        "catch_sd": (0.2, 0.6, 0.4),
        "index_sd": (0.35, 0.6, 0.4),
    },
}
# The prior median of a random effect's sd.
_TYPICAL_SD = {"ps": 0.35, "surface": 0.35, "rw": 0.12, "ar1": 0.25, "iid": 0.25}

CORRELATION = Prior(dist="Normal", mu=0.3, sigma=0.35, lower=-0.9, upper=0.9)
RECRUITMENT_SD = Prior(dist="LogNormal", median=0.55, sigma=0.4)
M_LEVEL = Prior(dist="LogNormal", median=1.0, sigma=0.2)
# Maximum likelihood takes this times the cube of how far a log sd lies below its floor.
FLOOR_STIFFNESS = 1e4


class Settings(Protocol):
    """What is read of a `CatchAtAge`, which says what each means."""

    f: str | None
    q: str | dict[str, str] | None
    r: str | None
    n1: str | None
    catch_sd: str | None
    index_sd: str | dict[str, str] | None
    defaults: Any
    recruitment: str | None
    autocorrelation: bool | None
    estimate_m: bool
    errors: Any
    degrees_of_freedom: float
    year_effect: bool
    min_sd: float
    covariates: dict[str, dict[int, float]]
    priors: dict[str, Prior]
    fixed: dict[str, float]


def level_prior(model: Settings, submodel: str, guess: float) -> Prior:
    """What has units is centred on a guess from the data, so the units do not matter."""
    median, sigma, _ = _LEVELS_AND_EFFECTS[model.defaults][submodel]
    return Prior(dist="LogNormal", median=median or guess, sigma=sigma)


def effects_prior(model: Settings, submodel: str) -> Prior:
    return Prior(dist="Normal", mu=0.0, sigma=_LEVELS_AND_EFFECTS[model.defaults][submodel][2])


def sd_prior(kind: str) -> Prior:
    """With 90% of its mass within a factor of four of the median, and none at zero."""
    return Prior(dist="LogNormal", median=_TYPICAL_SD[kind], sigma=0.85)


def recruitment_settings(model: Settings) -> dict[str, Any]:
    free = model.r is None or "".join(model.r.split()).lstrip("~") == "factor(year)"
    curve = model.recruitment
    if curve is None:
        curve = "beverton-holt" if model.defaults == "penalised" and model.r is None else "none"
    if curve != "none" and not (free or is_of_covariates(str(model.r), model.covariates)):
        raise InputError(
            f'r = "{model.r}" and recruitment = "{curve}" both describe the recruits. Under a '
            'curve, r can have only terms of the `covariates`, as in "~ temperature". Leave out '
            'r, or set recruitment = "none".'
        )
    if curve == "none" and model.autocorrelation:
        raise InputError(
            "autocorrelation is about the deviations from a curve. Set `recruitment` too, or "
            'use r = "~ ar1(year)".'
        )
    unset = model.autocorrelation is None and model.defaults == "penalised" and curve != "none"
    return {"recruitment": curve, "autocorrelation": bool(model.autocorrelation) or unset}


def formulas(model: Settings, stock: Stock, data: CohortData) -> tuple[dict[str, Any], list[str]]:
    """Each submodel's formula, by index where it has one an index, and notes on any change."""
    rule = _penalised if model.defaults == "penalised" else _a4a
    ages = {name: _count(data.rows.age[data.rows.rows_of(name)]) for name in data.rows.sources}
    chosen: dict[str, Any] = {
        "f": model.f or rule("f", len(stock.ages), stock),
        "r": model.r or FREE_RECRUITS,
        "n1": model.n1 or rule("n1", len(stock.ages) - 1, stock),
        "catch_sd": model.catch_sd or rule("catch_sd", ages[CATCH], stock),
    }
    names, notes = [index.name for index in stock.indices], []
    if not model.n1 and model.defaults == "penalised" and _oldest_start_unseen(stock, data):
        chosen["n1"] = "~ age + iid(age)" if len(stock.ages) > 3 else "~ 1"
    for key in BY_INDEX:
        given, chosen[key] = getattr(model, key), {}
        for name in given if isinstance(given, dict) else ():
            if name not in names:
                raise InputError(f"{key}: there is no index '{name}'. {suggest(name, names)}")
        for index in stock.indices:
            if index.name not in ages or (key == "q" and index.absolute):
                continue
            text = given.get(index.name) if isinstance(given, dict) else given
            if isinstance(given, str) and ages[index.name] < 2 and _is_of_age_alone(given):
                notes.append(f"Index '{index.name}' has no range of ages, so its {key} is '~ 1'.")
                text = "~ 1"
            text = text or rule(key, ages[index.name], stock)
            if key == "q" and model.year_effect and ages[index.name] > 1:
                text += "" if "iid(year)" in text.replace(" ", "") else " + iid(year)"
            chosen[key][index.name] = text
    return chosen, notes


def _oldest_start_unseen(stock: Stock, data: CohortData) -> bool:
    """Whether the first year's oldest fish die, or merge in the plus group, before any count."""
    oldest = len(stock.ages) - 1 - np.arange(1 + stock.plus_group)
    (year, _, age), row = data.sums.cell, data.sums.row
    return not np.isin(oldest, age[(year == 0) & (np.bincount(row)[row] == 1)]).any()


def _count(ages: np.ndarray) -> int:
    return len(np.unique(ages[~np.isnan(ages)]))


def _is_of_age_alone(formula: str) -> bool:
    return parse(formula).names() == ["age"]


def _selected_age(stock: Stock) -> tuple[str, int]:
    """The two oldest ages share one F, without which old fish could hide from the fishery."""
    count = len(stock.ages)
    return (f"pmin(age, {stock.ages[-2]})", count - 1) if count > 2 else ("age", count)


def _by_age(ages: int, k: int) -> str:
    return "~ 1" if ages < 2 else "~ factor(age)" if ages < 3 else f"~ s(age, k = {k})"


def _a4a(submodel: str, ages: int, stock: Stock) -> str:
    if submodel == "f":
        age, ages = _selected_age(stock)
        k = int(np.clip((~stock.closed).sum() // 3, 3, 20))
        if ages < 3:
            return f"~ factor({age}) + s(year, k = {k})"
        return f"~ te({age}, year, k = c({np.clip((ages + 1) // 2, 3, 6)}, {k}))"
    if submodel == "q":
        return _by_age(ages, int(np.clip(ages * 2 // 3, 3, 6)))
    return "~ 1" if submodel == "index_sd" else _by_age(ages, 3)


def _penalised(submodel: str, ages: int, stock: Stock) -> str:
    if submodel == "f":
        age, ages = _selected_age(stock)
        years = int((~stock.closed).sum())
        k = f"c({min(ages, 5)}, {min(years, int(np.clip(years // 3, 4, 20)))})"
        selectivity = f"ps({age})" if ages > 3 else f"factor({age})"
        return f"~ {selectivity} + rw(year) + ps({age}, year, k = {k}, m = 1, main = FALSE)"
    if submodel == "q":
        return "~ ps(age)" if ages > 3 else "~ factor(age)" if ages > 1 else "~ 1"
    if submodel == "n1":
        return "~ factor(age)" if ages > 1 else "~ 1"
    return _by_age(ages, 3)
