"""Advice by the rules rfb, rb and chr, from a biomass index and perhaps lengths."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesfish._checks import within
from bayesfish._display import short
from bayesfish.advice import lengths
from bayesfish.advice.category3 import LC_YEARS, Category3Rule, CHRRule, RBRule, Signs
from bayesfish.advice.sheet import findings
from bayesfish.advice.sheet.findings import FOR_FORECASTS, AdviceSettings, Findings
from bayesfish.data.index import Index
from bayesfish.data.labels import spans
from bayesfish.data.stock import Stock
from bayesfish.errors import InputError

_MEANINGS = {
    "A": "The last advice",
    "r": "The index's last two years over the three before",
    "f": "The mean length over its reference",
    "I": "The latest index",
    "H": "The target harvest rate, catch over index",
    "b": "The index over Itrigger, or 1 if that is less",
    "m": "The precautionary multiplier",
}
_GROWTH = {"rfb": (0.0, 0.32), "chr": (0.32, 0.45)}
# A list has no years, and is counted back from this one.
_UNDATED = 0


def advice_for_stock(stock: Stock, how: AdviceSettings) -> Findings:
    assert isinstance(how.rule, Category3Rule)
    totals = stock.aggregate()
    if how.rule.index is None and len(totals.indices) != 1:
        names = ", ".join(index.name for index in totals.indices) or "none"
        raise InputError(f"rule: name one index of biomass as its `index`. The stock has: {names}.")
    index = totals.index(how.rule.index) if how.rule.index else totals.indices[0]
    return advice_by_index(index, totals["catch"], how, stock.name, totals)


def advice_by_index(
    index: Any, catch: Any, how: AdviceSettings, name: str, stock: Stock | None = None
) -> Findings:
    rule = how.rule
    assert isinstance(rule, Category3Rule)
    how.refuse(FOR_FORECASTS, f"the rule '{rule.use}' makes no forecast")
    listed = _by_year("index", index, None)
    if (survey := listed.dropna()).empty:
        raise InputError("index: it has no values. Give at least the last five years'.")
    # Lists end together, even where the index ends in missing values.
    last_year, end = int(survey.index[-1]), int(listed.index[-1])
    catches = _by_year("catch", catch, end)
    sizes, lc = _mean_lengths(rule, how, end)
    dead = 1 - how.discard_rate * how.discard_survival
    spanned = np.concatenate([survey.index, catches.index, sizes.index]).astype(int)
    years = np.arange(spanned.min(), last_year + 1)
    reference = lengths.reference_length(lc, rule.linf) if lc and rule.linf else None
    f = None if reference is None else sizes / reference
    later = np.arange(years[0], spanned.max() + 1)
    signs = Signs(
        years,
        len(years),
        survey.reindex(years).to_numpy()[None],
        dead * catches.reindex(years).to_numpy()[None],
        None if f is None else f.reindex(later if rule.use == "rfb" else years).to_numpy()[None],
    )
    doubts = [*_doubts(rule, signs), *_doubts_of_data(rule, how, listed, catches, sizes)]
    last, origin = _last_advice(how, catches)
    with np.errstate(invalid="ignore", divide="ignore"):
        terms = {key: float(v[0]) for key, v in rule._terms(signs, np.array([last * dead])).items()}
    _require_terms(terms)
    held = float(rule._stabilised(*np.array([terms["product"], terms["b"], last * dead])))
    advice, before = held / dead, terms["product"] / dead
    meanings = _MEANINGS | {"A": origin + " of dead catch" * (dead < 1)}
    meanings |= {"H": "The target harvest rate, dead catch over index"} if dead < 1 else {}
    rows = [(letter, terms[letter], meanings[letter]) for letter in rule.formula.split()]
    rows.append((rule.formula, terms["product"], "Before the stability clause"))
    rows += [("Dead catch", held, "Less the discards that survive")] * (dead < 1)
    rows.append(("Advice", advice, "After it" if dead == 1 else "With those discards"))
    if how.discard_rate:
        rows.append(("Landings", advice * (1 - how.discard_rate), "If the discard rate stays"))
    values = {"itrigger": terms["Itrigger"]}
    basis = {
        "itrigger": "Given"
        if rule.index_trigger
        else f"{rule.trigger_multiple:g} x the lowest index"
        + " above 0" * bool((survey == 0).any())
    }
    known = {"index": dict(values)}
    if reference is not None:
        values |= {"lc": lc, "lref": reference}  # type: ignore[dict-item]
        basis |= {"lc": "Given" if rule.lc else "From the lengths", "lref": "0.75 Lc + 0.25 Linf"}
        known["mean_length"] = {"lref": reference}  # type: ignore[dict-item]
    shown = {"catch": catches, "index": survey, "mean_length": sizes}
    if "H" in terms:
        shown["harvest_rate"] = dead * catches / survey.where(survey > 0)
        values["h"], basis["h"] = terms["H"], "Given" if rule.harvest_rate else "Mean catch/index"  # type: ignore[attr-defined]
        known["harvest_rate"] = {"h": terms["H"]}
    history = pd.concat(
        findings.series(key, v.dropna().index, v.dropna().to_numpy())
        for key, v in shown.items()
        if v.count()
    ).reset_index(drop=True)
    recent = catches.dropna().tail(3).mean()
    doubts += findings.in_other_units(how, recent)
    if (
        how.last_advice
        and "A" in terms
        and recent
        and not 0.5 < how.last_advice / recent < 2
        and recent > 0
    ):
        doubts.append(
            f"Recent catches, near {short(recent)}, differ widely from the last advice. ICES then "
            "starts from those catches: leave out `last_advice`."
        )
    return Findings(
        kind="index",
        name=name,
        year=None
        if end == _UNDATED
        else int(catches.dropna().index.max() if catches.count() else end) + 2,
        catch=advice,
        basis=_basis(rule, terms["b"], advice, before),
        options=pd.DataFrame(rows, columns=["term", "value", "meaning"]),
        points=findings.points_table(values, basis),
        status=findings.status_table(history, known, "harvest_rate"),
        assumptions=findings.assumptions_table([]),
        history=history,
        comparison=findings.comparison_table(
            advice, how, catches.dropna().iloc[-1] if catches.count() else None
        ),
        warnings=tuple(doubts),
        _stock=stock,
        _extras={"rule": rule},
    )


def _by_year(key: str, given: Any, last_year: int | None) -> pd.Series:
    """A mapping by year as it is. A list or a number ends in `last_year`."""
    given = given.values if isinstance(given, Index) else given
    given = given.to_series() if isinstance(given, xr.DataArray) else given
    try:
        if isinstance(given, Mapping | pd.Series):
            values = pd.Series(
                {int(year): v for year, v in given.items()}, dtype=float
            ).sort_index()
        else:
            values = pd.Series(np.atleast_1d([] if given is None else given), dtype=float)
            values.index += (last_year or _UNDATED) - len(values) + 1
    except (TypeError, ValueError):
        raise InputError(
            f"{key}: found {given!r:.60}. Give one number a year, as a list or by year."
        ) from None
    if isinstance(given, Mapping | pd.Series) and last_year == _UNDATED:
        raise InputError(f"{key} is by year, and the index is not. Give the index by year too.")
    if ((values < 0) | np.isinf(values)).any():
        raise InputError(
            f"{key}: a value is negative or infinite. Give NaN for one that is missing."
        )
    return values


def _mean_lengths(
    rule: Category3Rule, how: AdviceSettings, year: int
) -> tuple[pd.Series, float | None]:
    """The mean length by year, and Lc. Both are empty for a rule that reads no lengths."""
    if how.lengths is not None and how.mean_length is not None:
        raise InputError("Give `lengths` or `mean_length`, and not both.")
    if how.lengths is None and how.mean_length is None:
        if rule.use == "rfb" or (
            isinstance(rule, CHRRule) and not (rule.harvest_rate or rule.reference_years)
        ):
            others = " Or give `harvest_rate` or `reference_years`." * (rule.use == "chr")
            raise InputError(f"The rule '{rule.use}' needs `mean_length` or `lengths`.{others}")
        return pd.Series(dtype=float), None
    if rule.use == "rb":
        raise InputError('The rule \'rb\' reads no lengths. Use "rfb" or "chr", or leave them out.')
    if how.lengths is None:
        sizes, lc = _by_year("mean_length", how.mean_length, year), rule.lc
    else:
        with within("lengths"):
            table = _length_table(how.lengths, year)
        classes, numbers = table.columns.to_numpy(), table.to_numpy()
        lc = rule.lc or float(lengths.first_capture(classes, numbers[-LC_YEARS:].sum(axis=0)))
        sizes = pd.Series(lengths.mean_length(classes, numbers, lc), table.index)
    if not (lc and rule.linf):
        raise InputError("A mean length is set against 0.75 Lc + 0.25 Linf. Give `lc` and `linf`.")
    if lc >= rule.linf or (sizes < lc).any() or (sizes > 1.5 * rule.linf).any():
        raise InputError(
            f"The mean lengths ({sizes.min():g} to {sizes.max():g}) must lie between Lc ({lc:g}) "
            f"and about Linf ({rule.linf:g}). Give all three in one unit."
        )
    return sizes, lc


def _length_table(given: Any, year: int) -> pd.DataFrame:
    """Numbers by (year, length), from those of one year or of several."""
    try:
        several = isinstance(given, Mapping) and all(isinstance(v, Mapping) for v in given.values())
        if not isinstance(given, pd.DataFrame):
            given = pd.DataFrame(given if several else {year: dict(given)}).T
        table = given.astype(float).rename(index=int, columns=float).fillna(0)
    except (TypeError, ValueError):
        table = pd.DataFrame()
    if table.empty or (table < 0).any(axis=None) or not table.to_numpy().any():
        raise InputError(
            "Give numbers caught by length, as in {25: 10, 26: 31}; or a table of them, with a "
            "row a year and a column a length."
        )
    if year == _UNDATED and len(table) > 1:
        raise InputError("They are by year, and the index is not. Give the index by year too.")
    return table.sort_index().sort_index(axis=1)


def _last_advice(how: AdviceSettings, catches: pd.Series) -> tuple[float, str]:
    if how.last_advice is not None:
        return how.last_advice, "The last advice"
    if (recent := catches.dropna().tail(3)).empty:
        raise InputError("Give `last_advice`, or the `catch` of recent years to stand in for it.")
    return float(recent.mean()), f"The mean catch of {spans(recent.index.to_numpy())}"


def _doubts(rule: Category3Rule, signs: Signs) -> Iterator[str]:
    low, high = _GROWTH.get(rule.use, (0, np.inf))
    if rule.k and not low <= rule.k < high:
        yield (
            f"ICES uses {rule.use} for a growth rate from {low:g} to {high:g}, and k is {rule.k:g}."
        )
    if isinstance(rule, RBRule):
        if len(signs.years) < 5 or np.isfinite(signs.survey).sum() < 3:
            raise InputError(f"index: the rule '{rule.use}' needs its last five years. Give more.")
        if gaps := int(np.isnan(signs.survey[0, -5:]).sum()):
            yield f"The index lacks {gaps} of its last five years, so r rests on the others."
    if not rule.index_trigger and np.isfinite(signs.survey).sum() <= 5:
        yield (
            "Itrigger comes from the lowest of five index values or fewer. Give the whole series, "
            "or `index_trigger`."
        )


def _doubts_of_data(
    rule: Category3Rule, how: AdviceSettings, index: pd.Series, catches: pd.Series, sizes: pd.Series
) -> Iterator[str]:
    """Zeros in the index, and series that end before the others."""
    end = int(index.index[-1])

    def when(years: Any) -> str:
        if end == _UNDATED:
            return f"value {spans(np.atleast_1d(years) + len(index))} of {len(index)}"
        return spans(np.atleast_1d(years))

    if len(zeros := index.index[index == 0]):
        yield (
            f"The index is 0 in {when(zeros)}. The rule takes a zero as observed in I and in the "
            "last two years of r, where it lowers the advice, and elsewhere as missing. Leave a "
            "value blank if it is missing."
        )
    # A survey may be a year ahead of the catch, and of the lengths that are measured in it.
    last_catch = catches.last_valid_index()
    measured, dated = sizes.last_valid_index(), _lengths_are_dated(how)
    due = end if last_catch is None else last_catch
    due = max(due, measured) if dated and measured is not None else due
    if (last := index.last_valid_index()) < due:
        yield (
            f"The index ends in {when(last)}, {due - last} year{'s' * (due - last > 1)} before the "
            "other data, so the advice cannot follow the stock since then. Bring it up to date."
        )
    elif last_catch is not None and last_catch < last - 1:
        yield (
            f"The catch ends in {when(last_catch)}, and the index in {when(last)}. The year of the "
            "advice and the recent catches follow the former. Bring it up to date."
        )
    if (
        rule.use == "rfb"
        and measured is not None
        and measured < (max(end - 1, last_catch or 0) if dated else end)
    ):
        yield (
            f"The last mean length is of {when(measured)}, so f says nothing of fishing since "
            'then. Give newer lengths, or use the rule "rb".'
        )
    if how.discard_survival and not how.discard_rate:
        yield "`discard_survival` is not used, since no `discard_rate` is given."


def _lengths_are_dated(how: AdviceSettings) -> bool:
    """A number, a list or one year's numbers at length have no year, and count as up to date."""
    if isinstance(how.lengths, Mapping):
        return all(isinstance(numbers, Mapping) for numbers in how.lengths.values())
    by_year = isinstance(how.mean_length, Mapping | pd.Series | xr.DataArray)
    return by_year or isinstance(how.lengths, pd.DataFrame)


def _require_terms(terms: dict[str, float]) -> None:
    cures = {
        "r": "the index is zero or missing in the three years before its last two. Use chr.",
        "f": "no fish of Lc or longer were measured. Lower `lc`.",
        "H": "no year has a catch and an index, with a mean length above its reference or within "
        "`reference_years`. Give those, or `harvest_rate`.",
    }
    for letter, cure in cures.items():
        if not np.isfinite(terms.get(letter, 0)):
            raise InputError(f"The rule has no {letter}, since {cure}")


def _basis(rule: Category3Rule, b: float, advice: float, before: float) -> str:
    words = f"The {rule.use} rule is {rule.formula}."
    if b < 1:
        return f"{words} The index is below Itrigger, so no stability clause limits the change."
    if np.isclose(advice, before):
        return words
    limit = rule.stability[int(advice < before)] - 1
    return (
        f"{words} It gives {short(before)}, and the stability clause limits the change to "
        f"{limit:+.0%}."
    )
