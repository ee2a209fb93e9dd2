"""The management strategy evaluation."""

from collections.abc import Iterator, Sequence

import pandas as pd

from bayesfish.data.labels import spans
from bayesfish.data.stock import Stock
from bayesfish.mse.result import MSEResult
from bayesfish.mse.statistics import STATISTICS
from bayesfish.mse.tuning import Tuning
from bayesfish.project.levels import split
from bayesfish.report.contents import Contents
from bayesfish.report.page import Banner, Block, Heading, Items, Picture, Table, Text
from bayesfish.report.plots import fleets, futures, grids, performance
from bayesfish.report.plots.inputs import only
from bayesfish.report.sections import objectives
from bayesfish.report.sections.tables import fleet_table, frame_table
from bayesfish.report.wording import MISSING, is_share, number, percent, statistic_name

_MOST_DRAWN = 8
_LATER = ("median_", "tac_change", "lowest_")
_SAFETY = ("risk1", "risk2", "risk3", "p_green", "b_bmsy")
_STAGES = ("observation", "estimator", "rule")
_BY_CASE = ("risk3", "p_green", "b_bmsy", "catch", "catch_variability")


def conclusions(contents: Contents) -> Iterator[Block]:
    """For the summary: which procedures meet the objectives, and what went wrong in the loop."""
    for name, result in contents.all("MSE").items():
        yield objectives.conclusion(result, name)


def blocks(contents: Contents) -> Iterator[Block]:
    results = contents.all("MSE")
    for name, result in results.items():
        if len(results) > 1:
            yield Heading(name)
        yield from _design(result)
        yield from _against_objectives(result)
        if (count := len(result.procedures)) > _MOST_DRAWN:
            result = result._with_only(result._leading(_MOST_DRAWN))
            yield Text(
                f"What follows is for the {_MOST_DRAWN} of the {count} procedures that did best. "
                "The workbook and `performance.csv` have them all."
            )
        for stock in result.stocks:
            if len(result.stocks) > 1:
                yield Heading(f"Stock: {stock}")
            yield from _performance(result, stock)
            if result.data.sizes["iteration"]:
                yield from _futures(result, stock)
            yield from _by_year(result, stock)
        yield Heading("What happened in the loop")
        yield _counts(result)
        yield _reference_points(result)
        yield _procedures(result)
    for name, tuned in contents.all("Tuning").items():
        yield from _tuning(name, tuned)


def _against_objectives(result: MSEResult) -> Iterator[Block]:
    if not grids.gridded(result).empty:
        yield Picture(grids.grid(result), "The grid", "Catch, and the first objective's statistic.")
    if len(result.procedures) > _MOST_DRAWN:
        picture = performance.against_objective(result)
        yield Picture(picture, "Catch against the first objective", "Each dot is a procedure.")
    yield objectives.verdict_table(result, result._leading(len(result.procedures)))
    if len((factors := result.factors("operating_model")).columns) > 1:
        yield frame_table(
            "The factors of the operating models.", factors.fillna("").astype(str), {}
        )


def _design(result: MSEResult) -> Iterator[Block]:
    several = len(result.procedures) > 1
    words = (
        f"{'Each' if several else 'The'} procedure was tested on {result.iterations:,} simulated "
        f"futures of the stock, for {spans(result.years)}. "
        + "The random numbers were the same for all of them, so the comparison is fair. " * several
        + f"The seed was {result.seed}."
    )
    if len(result.operating_models) > 1:
        weights = [(case, result.weights[case]) for case in result.operating_models]
        members = ", ".join(f"{case} ({percent(weight)})" for case, weight in weights if weight > 0)
        words += f" Unless they say otherwise, the results are for the reference set: {members}."
        if others := [case for case, weight in weights if weight == 0]:
            words += f" The robustness cases are: {', '.join(others)}."
    yield Text(words)
    if result.warnings:
        yield Items(result.warnings, "warn")
    if result.notes:
        yield Items(result.notes)


def _performance(result: MSEResult, stock: str) -> Iterator[Block]:
    whole, data = result.performance(), futures.data_of(result, stock)
    whole = whole[whole["period"].isin(result.periods)]
    table = only(whole, stock=stock)
    periods = {name: f"{name}, {spans(range(a, b + 1))}" for name, (a, b) in result.periods.items()}
    table = table.assign(period=table["period"].map(periods))
    table = pd.concat(table[table["period"] == period] for period in periods.values())
    names = list(table["statistic"].unique())
    errors = "Monte Carlo errors are in brackets."
    own = [name for name in names if name not in STATISTICS]
    later = [name for name in names if name.startswith(_LATER) and name not in own]
    for title, those in (
        ("Risk and stock status", [name for name in names if name in _SAFETY]),
        ("Fishing and yield", [name for name in names if name not in (*_SAFETY, *later, *own)]),
        ("Medians, lows and changes", later),
        ("Your own statistics", own),
    ):
        if not those:
            continue
        yield _statistics(f"{title}, by period. {errors}", table, "period", those, data)
        yield Text(_meanings(result, those, data), "note")
    if len(result.procedures) > 1:
        yield Picture(
            performance.trade_offs(result, stock=stock),
            "Trade-offs",
            "Over all years, with bars of two Monte Carlo errors. More catch lies to the right. A "
            "procedure that gives less catch than another, at more risk, is beaten on both counts.",
        )
    if len(result.operating_models) > 1:
        rows = performance.by_case(result, "all", stock)
        caption = f"Each operating model, over all years. {errors}"
        yield _statistics(caption, rows, "operating_model", _BY_CASE, data)
        yield Picture(
            performance.robustness(result, stock=stock),
            "Robustness",
            "A robust procedure keeps its place from one operating model to the next.",
        )


def _futures(result: MSEResult, stock: str) -> Iterator[Block]:
    kept = result.data.sizes["iteration"]
    some = (
        f" The bands are of the {kept:,} futures that were kept."
        if kept < result.iterations
        else ""
    )
    yield Picture(
        futures.trajectories(result, stock=stock),
        "The true stock under each procedure",
        "The projection starts at the dotted line. No future is as smooth as the median: the thin "
        "lines are three single ones, the same for every procedure"
        + (
            ", from the operating model with most weight"
            if len(result.operating_models) > 1
            else ""
        )
        + f". Levels are those of the median stock.{some}",
    )
    if "fleet" in result.data.dims and result.data["catch_by_fleet"].sel(stock=stock).count():
        yield Picture(
            fleets.fleets(result, stock=stock),
            "Each fleet under each procedure",
            "Fleets that hold their shares of the TAC fish harder when their own ages are scarce.",
        )
        rows = only(result.by_fleet(), stock=stock)
        caption = "By fleet: the mean over all years of each year's median."
        yield fleet_table(caption, rows, "procedure", futures.data_of(result, stock))
    if futures.estimating(only(result.trajectories(), stock=stock)):
        yield Picture(
            futures.perceived(result, stock=stock),
            "The true stock and the perceived one",
            "Each year's estimate stands at the last year of its data. A gap between the medians "
            "is a bias in the assessment, on which the rule then acts.",
        )


def _by_year(result: MSEResult, stock: str) -> Iterator[Block]:
    yield Picture(
        performance.risk(result, stock=stock),
        "Risk by year",
        "The share of futures below Blim, with a band of one Monte Carlo error. Risk 3 is the "
        "highest point of a line. No procedure can change the first years much.",
    )
    yield Picture(
        performance.kobe_by_year(result, stock=stock),
        "Kobe quadrants by year",
        "The bottom layer is the share of futures that meet both MSY goals, and the top one the "
        "share that meet neither.",
    )


def _statistics(
    caption: str, table: pd.DataFrame, key: str, names: Sequence[str], data: Stock
) -> Table:
    rows, before = [], None
    for (group, procedure), found in table.groupby([key, "procedure"], sort=False):
        values = found.set_index("statistic").reindex(names)[["value", "mc_se"]]
        cells = [_statistic(*row) for row in values.itertuples()]
        rows.append([group if group != before else "", procedure, *cells])
        before = group
    header = [
        key.replace("_", " ").capitalize(),
        "Procedure",
        *(statistic_name(n, data) for n in names),
    ]
    return Table(caption, header, rows, "ll")


def _meanings(result: MSEResult, names: Sequence[str], data: Stock) -> str:
    words = [
        f"{statistic_name(name, data)}: {STATISTICS[name].description}."
        for name in names
        if name in STATISTICS and statistic_name(name) != STATISTICS[name].description
    ]
    kinds = " or ".join(result.reference_points()["kind"].unique())
    return " ".join([*words, f"Reference points are by {kinds}."])


def _statistic(name: str, value: float, error: float) -> str:
    if pd.isna(value):
        return MISSING
    if is_share(name):
        return percent(round(value, 9), 1) + (f" ({100 * error:.1f})" if error >= 0.0005 else "")
    return number(value, 10 * error) + (
        f" ({number(error, digits=1)})" if error > 1e-5 * abs(value) else ""
    )


def _counts(result: MSEResult) -> Table:
    return frame_table(
        "Counts over all futures. After a failed assessment the last TAC was kept, while one that "
        "did not converge was used. In a capped year, the cap on F kept the catch below the TAC.",
        result.counts(),
        {"failed": "Failed assessments", "capped": "Capped years"},
    )


def _reference_points(result: MSEResult) -> Table:
    names = {"fmsy": "Fmsy", "msy": "MSY", "bmsy": "Bmsy", "b0": "B0", "bpa": "Bpa", "blim": "Blim"}
    caption = "Reference points of the median stock. With ages, biomass is SSB and MSY is landings."
    return frame_table(caption, result.reference_points(), names)


def _procedures(result: MSEResult) -> Table:
    rows = []
    for name, by_stock in result.specification["procedures"].items():
        alike = all(settings == by_stock[result.stocks[0]] for settings in by_stock.values())
        for stock in result.stocks[:1] if alike else result.stocks:
            settings = by_stock[stock]
            stages = [_in_words(settings.get(stage, "none")) for stage in _STAGES]
            rest = {key: value for key, value in settings.items() if key not in _STAGES}
            rows.append([name if alike else f"{name}, {stock}", *stages, _in_words(rest)])
    header = ["Procedure", "Observation", "Estimator", "Rule", "From advice to catch"]
    return Table("The settings of each procedure.", header, rows, "lssss")


def _in_words(setting: object) -> str:
    if not isinstance(setting, dict):
        return f"{setting:.6g}" if isinstance(setting, float) else str(setting)
    words = []
    for key, value in setting.items():
        if key in ("use", "family"):
            words.append(value)
        elif isinstance(value, dict) and value:
            words.append(f"{key} ({_in_words(value)})")
        elif value not in (None, {}):
            words.append(f"{key}\N{NO-BREAK SPACE}= {_in_words(value)}")
    return ", ".join(words)


def _tuning(name: str, tuned: Tuning) -> Iterator[Block]:
    yield Heading(name)
    tone = "fail" if not tuned.met else "pass" if tuned.confirmed else "warn"
    parts = {
        name: split(v) for name, v in (tuned.settings or {tuned.parameter: tuned.setting}).items()
    }
    setting = ", ".join(
        f"{n} = {number(v, digits=4)} {of or ''}".strip() for n, (v, of) in parts.items()
    )
    headline = setting.strip() if tuned.met else "The goal cannot be met"
    yield Banner("Tuning", headline, tuned.message, tone)
    yield Picture(
        performance.tuning(tuned),
        "Tuning",
        "Every trial met the same random numbers, so the chosen value fits them a little too well. "
        "The diamond is that value on new ones.",
    )
