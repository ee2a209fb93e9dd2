"""What covariates did to each draw's past recruits, and will do to its future ones."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from bayesfish._types import Array
from bayesfish.assess.fit import Fit
from bayesfish.assess.formula.parse import parse
from bayesfish.assess.recruitment_covariates import Covariates, centred, names_in, terms
from bayesfish.data.labels import spans
from bayesfish.errors import InputError, suggest

Future = Mapping[str, float | Mapping[int, float]]


def effects(fit: Fit, source: xr.Dataset, given: Future) -> dict[str, Array]:
    """On log recruits, by (row, year) of the past and of the future; or none, with no future."""
    values, years = _carried_on(fit, given)
    if not len(years):
        return {}
    return {
        "covariate_effect": _effect(fit, source, values, fit.stock.years),
        "future_covariate_effect": _effect(fit, source, values, years),
    }


def past_effect(fit: Fit, source: xr.Dataset) -> Array | None:
    return _effect(fit, source, _of_model(fit)[1], fit.stock.years) if _used(fit) else None


def note(fit: Fit, given: Future) -> str:
    """Sentences, each after a space."""
    (formula, known), used, years = _of_model(fit), _used(fit), _carried_on(fit, given)[1]
    text = ""
    if len(years):
        text = (
            f" Recruits follow {' and '.join(used)}, as given for {spans(years)}, and the last "
            "value lasts. The reference points are for the past mean."
        )
    elif used:
        text = (
            f" No future values of {' and '.join(used)} are given, so their effect is part of "
            "those deviations. Give them as `covariates`."
        )
    if others := [n for n in parse(formula or "~ 1").names() if n in known and n not in used]:
        text += (
            f" The effect of {' and '.join(others)} has no slope, and is not used in projections."
        )
    return text


def _of_model(fit: Fit) -> tuple[str | None, Covariates]:
    model: Any = fit.resolved_model
    return getattr(model, "r", None), getattr(model, "covariates", {})


def _used(fit: Fit) -> list[str]:
    """The covariates of those terms whose slopes the fit has."""
    found = terms(*_of_model(fit))
    if not found.keys() <= set(fit.posterior):
        return []
    return list(dict.fromkeys(name for product in found.values() for name in names_in(product)))


def _carried_on(fit: Fit, given: Future) -> tuple[Covariates, np.ndarray]:
    """Each covariate through the past and the future years, and those future years."""
    used, first = _used(fit), int(fit.stock.years[-1]) + 1
    if unknown := [name for name in given if name not in used]:
        raise InputError(
            f"covariates: this fit's recruits have no slope on '{unknown[0]}'. "
            + (suggest(unknown[0], used) if used else "Put it in the model's formula `r`.")
        )
    values = {name: dict(_of_model(fit)[1][name]) for name in used}
    for name, own in given.items():
        table = own if isinstance(own, Mapping) else {first: own}
        if any(y < first and v != values[name].get(y, v) for y, v in table.items()):
            raise InputError(
                f"covariates: '{name}' has other values before {first} than the model was fitted "
                f"with. Give only the years from {first} on."
            )
        if max(table, default=0) < first:
            raise InputError(f"covariates: '{name}' has no value from {first} on. Add some.")
        start = min(year for year in table if year >= first)
        values[name] = {y: v for y, v in values[name].items() if y < start} | dict(table)
    years = np.arange(first, max((max(own) for own in values.values()), default=0) + 1)
    for own in values.values() if len(years) else ():
        if (last := max(own)) >= first:
            own |= dict.fromkeys(range(last, years[-1] + 1), own[last])
    return values, years


def _effect(fit: Fit, source: xr.Dataset, values: Covariates, years: np.ndarray) -> Array:
    columns = centred(_of_model(fit)[0], values, years, fit.stock.years)
    return np.sum([np.outer(source[name].values, x) for name, x in columns.items()], axis=0)
