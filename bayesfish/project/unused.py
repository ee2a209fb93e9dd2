"""Notes on what a user gave, and a projection leaves out."""

from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np
import xarray as xr

from bayesfish.assess.fit import Fit
from bayesfish.data.labels import spans
from bayesfish.project.conditioned import AgeStock, Conditioned
from bayesfish.project.future import WINDOWS
from bayesfish.project.pairs import Pairs
from bayesfish.project.relations import Influence, Shift

# Every note on an input that is left out has these words, by which a printed result finds it.
NOT_USED = "not used"


def unused_inputs(fit: Fit, model: Conditioned, spanned: bool = True) -> list[str]:
    """Of the fit's data, and of the settings that made this stock of an operating model.

    `spanned` is whether any `recruitment_years` are the user's own.
    """
    found = [*_long_mean(model)]
    if isinstance(model, AgeStock):
        found += [*_later_biology(model), *_later_assessment(fit, model), *_heavy_tails(fit, model)]
        found += unused_recruits(model) if spanned else ()
        if model.form == "mean" and model.settings.recruitment_b is not None:
            found.append('`recruitment_b` is not used, as the curve "mean" has no b.')
    return [f"{model.name}: {text}" for text in found]


def unused_recruits(model: AgeStock) -> Iterator[str]:
    """The years of `recruitment_years` that have no stock-recruit pair."""
    if absent := sorted(set(model.settings.leave_out) - {*model.years, model.first_year}):
        yield f"Of `leave_out`, {spans(absent)} is not used: the history has no such recruits."
    if not isinstance(span := model.settings.recruitment_years, tuple):
        return
    whole = replace(model, settings=model.settings.replace(leave_out=()))
    (first, last), used = span, Pairs.of(whole).years
    head = f"Of `recruitment_years`, {{}} is not used: {{}}. That leaves {spans(used)}."
    if first < used[0]:
        why = "the history does not have the SSB that spawned those recruits"
        yield head.format(_span(first, used[0] - 1), why)
    if last > used[-1]:
        why = "the fit has no estimate of those recruits and of the SSB that spawned them"
        yield head.format(_span(used[-1] + 1, last), why)


def unused_shifts(relations: Iterable[Influence], last_year: int) -> list[str]:
    return [
        f"{relation!r} is not used, as the projection ends in {last_year}."
        for relation in relations
        if isinstance(relation, Shift) and (relation._first_year or last_year) > last_year
    ]


def _long_mean(model: Conditioned) -> Iterator[str]:
    for key in ("mean_years", *WINDOWS, "recruitment_years"):
        wanted, count = getattr(model.settings, key), len(model.stock.years)
        if isinstance(wanted, int) and wanted > count:
            yield f"`{key}` is {wanted}, and the history has only {count}, so all are used."


def _heavy_tails(fit: Fit, model: AgeStock) -> Iterator[str]:
    if "survival_sd" in model.draws and fit.method != "ensemble":
        layout = getattr(fit._problem, "layout", None)
        if layout and layout.has_heavy_process_errors:
            yield (
                "The heavy tails of the fit's errors in recruitment and survival are not used in "
                "projections, where those errors are normal. So the risk may be too low."
            )


def _later_biology(model: AgeStock) -> Iterator[str]:
    later, how = _years_from(model.stock.extra_biology, model.first_year), model.settings
    used = {name for values in model.coming.in_files.values() for name in values}
    if later := {name: years for name, years in later.items() if name not in used}:
        yield f"The data give {_listed(later)}. These are not used in projections."
    if how.recruits is not None and any(r._wiring()[1] == "recruitment" for r in how.relations):
        yield "A relation that affects recruitment is not used in the years of `recruits`."


def _later_assessment(fit: Fit, model: AgeStock) -> Iterator[str]:
    if fit.method != "given" or fit.stock.assessment is None:
        return
    later = _years_from(fit.stock.assessment[["f"]], model.first_year)
    unseen = model.first_year + ("numbers_next" in model.draws)
    later = _years_from(fit.stock.assessment[["numbers"]], unseen) | later
    if later:
        yield (
            f"The assessment gives {_listed(later)}, after the last catch. These are not used in "
            "projections, which work out their own survivors, recruits and F."
        )


def _years_from(tables: xr.Dataset | None, first: int) -> dict[str, str]:
    """By quantity, the years from `first` on in which it has a value."""
    found = {}
    for name, values in () if tables is None else tables.data_vars.items():
        known = values.notnull().any([dim for dim in values.dims if dim != "year"]).values
        years = values["year"].values
        if np.any(later := known & (years >= first)):
            found[str(name)] = spans(years[later])
    return found


def _listed(years: dict[str, str]) -> str:
    return "; ".join(
        f"{', '.join(name for name in years if years[name] == span)} for {span}"
        for span in dict.fromkeys(years.values())
    )


def _span(first: int, last: int) -> str:
    return f"{first}" if first == last else f"{first}-{last}"
