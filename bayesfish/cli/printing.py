"""What the commands print on standard output."""

import textwrap
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bayesfish.data.index import Index
from bayesfish.data.labels import cells, spans
from bayesfish.data.stock import Stock

if TYPE_CHECKING:
    import xarray as xr

    from bayesfish.study.plan import Plan
    from bayesfish.study.run import StudyResult

_HEADLINE_STATISTICS = ("risk3", "b_bmsy", "f_fmsy", "catch", "catch_variability")


def describe_stock(stock: Stock, doubts: Sequence[str]) -> str:
    """All that was understood, so that a misreading shows."""
    catch = stock["catch"].values
    rows = [("Stock", stock.name), ("Years", f"{spans(stock.years)} ({len(stock.years)})")]
    if stock.fbar:
        last = "a plus group" if stock.plus_group else "not a plus group"
        rows.append(("Ages", f"{spans(stock.ages)}{'+' * stock.plus_group} (the last is {last})"))
        rows.append(("Fbar", f"ages {stock.fbar[0]}-{stock.fbar[1]}"))
    if np.isfinite(catch).any():
        rows.append(("Catch", f"{_range(catch)}, with a mean of {_number(np.nanmean(catch))}"))
    if stock.has_ages:
        numbers = stock["catch_numbers"].values
        rows.append(("Catch at age", _counts(numbers, stock.years, stock.ages)))
        biology = ("stock_weight", "natural_mortality", "maturity", "landed_share")
        rows.append(("Biology", "; ".join(f"{q} {_range(stock[q].values)}" for q in biology)))
    if stock.fleets is not None:
        rows += _describe_fleets(stock.fleets)
    units = ", ".join(f"{quantity} in {unit}" for quantity, unit in stock.units.items())
    rows.append(("Units", units or "not stated"))
    rows += [("Index", _describe_index(index)) for index in stock.indices]
    if not stock.indices:
        rows.append(("Index", "none. A fit needs one: give it as `indices` (--indices)."))
    if stock.assessment is not None:
        rows.append(("Assessment", 'the files hold numbers and F. The model "given" takes them.'))
    if stock.settings.get("sam"):
        rows.append(("SAM", 'its configuration was read. The model "sam" (--model sam) uses it.'))
    if aspic := stock.settings.get("aspic"):
        words = " ".join(
            aspic.get(key, "") for key in ("mode", "shape", "conditioning", "objective")
        )
        rows.append(("ASPIC", f'{words.strip()}. The model "aspic" honours these settings.'))
    rows += [("Note", note) for note in stock.notes if note not in doubts]
    return _aligned(rows + [("Warning", doubt) for doubt in doubts])


def _describe_fleets(fleets: "xr.Dataset") -> list[tuple[str, str]]:
    rows, years = [], fleets["year"].values
    for name in fleets["fleet"].values:
        own = fleets.sel(fleet=name)
        catch = own["catch"].values
        details = [f"catch {_range(catch)}" if np.isfinite(catch).any() else "no total catch"]
        if "age" in own.dims:
            details.append(_counts(own["catch_numbers"].values, years, own["age"].values))
        rows.append(("Fleet", f"{name}: {'; '.join(details)}"))
    for name in fleets["sum"].values if "sum" in fleets.dims else ():
        own = fleets.sel(sum=name)
        members = ", ".join(fleets["fleet"].values[own["sum_members"].values > 0])
        known = years[own["sum_numbers"].notnull().any("age").values]
        rows.append(("Fleets' sum", f"{name}: {members} together, in {spans(known)}"))
    return rows


def _describe_index(index: Index) -> str:
    ages = index.values["age"].values if index.has_ages else ()
    counts = _counts(index.values.values, index.years, ages)
    timing = "" if index.timing else "; timing not stated, so the model's default applies"
    return f"{index.name}: {index._summary()}; {counts}{timing}"


def _counts(values: np.ndarray, years: np.ndarray, ages: Sequence[int] | np.ndarray) -> str:
    missing = np.isnan(values)
    gaps = (
        f"{missing.sum()} missing ({cells(missing, years, ages)})"
        if missing.any()
        else "none missing"
    )
    return f"{(~missing).sum()} values from {_range(values)}, {gaps}"


def _range(values: np.ndarray) -> str:
    return " to ".join(dict.fromkeys(_number(f(values)) for f in (np.nanmin, np.nanmax)))


def _number(value: float) -> str:
    return f"{value:,.0f}" if 1000 <= abs(value) < 1e15 else f"{value:.4g}"


def _aligned(rows: Sequence[tuple[str, str]]) -> str:
    return "\n".join(f"{label + ':':<14}{text}" for label, text in rows)


def describe_plan(plan: "Plan") -> str:
    study, rows = plan.study, []
    if plan.assessment:
        use = study.model.get("use", plan.assessment.model.family)
        rows.append(("Model", f"{use}, by {plan.assessment.method}"))
    later = "diagnostics", "reference_points", "advice", "forecast"
    if steps := [step for step in later if getattr(study, step) is not None]:
        rows.append(("Then", ", ".join(steps)))
    if plan.strategy:
        table, worlds = plan.strategy.table, plan.strategy.worlds
        names = ", ".join(entry.name for entry in plan.strategy.entries)
        rows.append(("MSE", f"{table.iterations:,} iterations of {table.years} years: {names}"))
        rows.append(("Tested on", f"{', '.join(worlds.cases)}; stocks: {', '.join(worlds.names)}"))
    return _aligned(rows + [("Note", note) for note in plan.notes])


def describe_result(result: "StudyResult") -> str:
    found, blocks = result.results, []
    if result.fit is not None:
        blocks.append(repr(result.fit))
    results = ("examination", "points", "advice", "explanation")
    blocks += [repr(found[name]) for name in results if name in found]
    if "advice_sensitivity" in found:
        from bayesfish.report.sections.sheet import sensitivity

        table = sensitivity(found["advice_sensitivity"])
        text = table.frame().to_string(index=False)
        blocks.append(f"{table.caption}\n{text}")
    if "forecast" in found:
        blocks.append(_table("Forecast (medians)", found["forecast"]))
    if "catch_options" in found:
        options = found["catch_options"]
        blocks.append(_table(f"Catch options. {options.attrs['assumptions']}", options))
    if "kobe_matrix" in found:
        matrix = found["kobe_matrix"]
        green = matrix.pivot(index="catch", columns="year", values="p_green")
        if matrix["p_capped"].any():
            green["p_capped"] = matrix.groupby("catch")["p_capped"].max()
        title = f"Kobe II matrix: P(B >= Bmsy and F <= Fmsy). {matrix.attrs['assumptions']}"
        blocks.append(_table(title.strip(), green.reset_index()))
    blocks += [f"Tuning of {name}: {t.message}" for name, t in found.get("tunings", {}).items()]
    if "performance" in found:
        table = found["performance"]
        table = table[(table["period"] == "all") & table["statistic"].isin(_HEADLINE_STATISTICS)]
        keys = [key for key in ("operating_model", "stock", "procedure") if key in table]
        wide = table.pivot_table("value", keys, "statistic", sort=False, observed=True)
        blocks.append(_table("Performance over all years", wide.reset_index()))
        blocks.append(textwrap.fill(". ".join(found["mse"]._conclusion()), 100))
        blocks += [f"Warning: {text}" for text in found["mse"].warnings]
    if result.summary["doubts"]:
        blocks.append(describe_doubts(result.summary["doubts"]))
    if not result.converged:
        names = ", ".join(result.summary["unconverged"])
        blocks.append(f"NOT CONVERGED: {names}. The results are written, but do not rely on them.")
    pages = [f"Advice: {result.folder / 'advice.html'}"] * ("advice" in found)
    pages += [f"Why it changed: {result.folder / 'advice_change.html'}"] * ("explanation" in found)
    pages += [f"For managers: {result.folder / 'managers.html'}"] * ("mse" in found)
    pages += [f"Report: {result.folder / 'report.html'}"] * bool(result.fit or "mse" in found)
    return "\n\n".join([*blocks, "\n".join(pages)])


def describe_doubts(doubts: Sequence[str]) -> str:
    """The failed checks of sense, between rules, so that they stand out from the tables."""
    heading = "IN DOUBT: these results fail a check of sense. Do not use them as they are."
    rule = "!" * len(heading)
    return "\n".join([rule, heading, *(f"  - {doubt}" for doubt in doubts), rule])


def _table(title: str, table: pd.DataFrame) -> str:
    text = table.rename_axis(columns=None).to_string(index=False, float_format=_number, max_rows=60)
    return f"{title}\n{textwrap.indent(text, '  ')}"
