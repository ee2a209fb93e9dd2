"""How procedures fared in closed loop.

Where a result has several operating models or stocks, each plot draws one of them: by default
the weighted reference set, and the first stock.
"""

from collections.abc import Sequence
from typing import Any, Unpack

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from bayesfish.data.stock import Stock
from bayesfish.mse.result import MSEResult
from bayesfish.mse.tuning import Tuning
from bayesfish.project.levels import split
from bayesfish.report import canvas
from bayesfish.report.canvas import label
from bayesfish.report.panels import (
    Where,
    panels,
    styled,
    with_legend,
)
from bayesfish.report.plots.futures import as_result, data_of, finished
from bayesfish.report.plots.inputs import chosen, expect, only
from bayesfish.report.plots.reference import KOBE
from bayesfish.report.theme import GREY, RED, colours
from bayesfish.report.wording import is_share, sentence, statistic_name

_QUADRANTS = {
    "green": "B ≥ Bmsy, F ≤ Fmsy",
    "yellow": "B < Bmsy, F ≤ Fmsy",
    "orange": "B ≥ Bmsy, F > Fmsy",
    "red": "B < Bmsy, F > Fmsy",
}


_TRADE_OFFS = (("catch", "risk3"), ("catch", "b_bmsy"), ("catch", "catch_variability"))


@styled
def risk(
    result: MSEResult,
    *,
    operating_model: str | None = None,
    stock: str | None = None,
    **where: Unpack[Where],
) -> Figure:
    """The chance of being below Blim in each year, with its Monte Carlo error.

    Args:
        result: What `bf.evaluate` returns.
        operating_model: Which one, where there are several; by default the reference set.
        stock: Which one, where there are several; by default the first.
        **where: `ax` or `figure`, to draw on.

    Returns:
        The figure.

    Examples:
        >>> import bayesfish as bf
        >>> om = bf.life_history(iterations=20, seed=1)
        >>> procedure = bf.Procedure(estimator="shortcut", rule=bf.ICESRule())
        >>> result = bf.evaluate(om, {"ices": procedure}, years=6, seed=1)
        >>> figure = bf.plot.risk(result)
    """
    table = only(as_result(result).performance(), operating_model, stock)
    table = table[
        (table["statistic"] == "p_below_blim") & table["period"].isin(map(str, result.years))
    ]
    figure, (ax,) = panels(where, 1, height=2.6)
    for number, (name, rows) in enumerate(table.groupby("procedure", sort=False)):
        value, error = 100 * rows["value"], 100 * rows["mc_se"]
        band = {"lower": (value - error).clip(lower=0), "upper": (value + error).clip(upper=100)}
        line = {"year": rows["period"].astype(int), "estimate": value, **band}
        canvas.ribbon(ax, line, name, clip_on=False, **canvas.line_style(number))
    canvas.guide(ax, y=5, name="5%")
    ax.set_ylim(0, max(10, ax.get_ylim()[1]))
    label(ax, "Risk by year", "Year", "Below Blim (%)")
    return finished(figure, result)


@styled
def kobe_by_year(
    result: MSEResult,
    *,
    operating_model: str | None = None,
    stock: str | None = None,
    **where: Unpack[Where],
) -> Figure:
    """The share of futures in each quadrant of the Kobe plot, by procedure and year.

    Args:
        result: What `bf.evaluate` returns.
        operating_model: Which one, where there are several; by default the reference set.
        stock: Which one, where there are several; by default the first.
        **where: `ax` or `figure`, to draw on.

    Returns:
        The figure.

    Examples:
        >>> import bayesfish as bf
        >>> om = bf.life_history(iterations=20, seed=1)
        >>> procedure = bf.Procedure(estimator="shortcut", rule=bf.ICESRule())
        >>> result = bf.evaluate(om, {"ices": procedure}, years=6, seed=1)
        >>> figure = bf.plot.kobe_by_year(result)
    """
    table = only(as_result(result).kobe(), operating_model, stock)
    figure, axes = panels(where, len(result.procedures), 3, 2.1)
    for ax, (name, rows) in zip(axes, table.groupby("procedure", sort=False), strict=True):
        edges = np.append(rows["year"], rows["year"].max() + 1) - 0.5
        below = np.zeros(len(rows))
        for quadrant, words in _QUADRANTS.items():
            above = below + 100 * rows[quadrant].to_numpy()
            look: dict[str, Any] = {
                "fill": True,
                "color": KOBE[quadrant],
                "alpha": 0.7,
                "linewidth": 0,
            }
            ax.stairs(above, edges, baseline=below, label=words, **look)
            below = above
        ax.set(xlim=edges[[0, -1]], ylim=(0, 100))
        label(ax, name, "Year", "Futures (%)")
    return finished(figure, result)


@styled
def trade_offs(
    result: MSEResult,
    pairs: Sequence[tuple[str, str]] = _TRADE_OFFS,
    *,
    period: str = "all",
    operating_model: str | None = None,
    stock: str | None = None,
    **where: Unpack[Where],
) -> Figure:
    """Procedures by pairs of statistics, (x, y), with bars of two Monte Carlo errors.

    Args:
        result: What `bf.evaluate` returns.
        pairs: Of the names of statistics.
        period: Over which they are measured.
        operating_model: Which one, where there are several; by default the reference set.
        stock: Which one, where there are several; by default the first.
        **where: `ax` or `figure`, to draw on.

    Returns:
        The figure.

    Examples:
        >>> import bayesfish as bf
        >>> om = bf.life_history(iterations=20, seed=1)
        >>> procedure = bf.Procedure(estimator="shortcut", rule=bf.ICESRule())
        >>> result = bf.evaluate(om, {"ices": procedure}, years=6, seed=1)
        >>> figure = bf.plot.trade_offs(result)
    """
    table = _in_period(only(as_result(result).performance(), operating_model, stock), period)
    known, data = list(table["statistic"].unique()), data_of(result, stock)
    figure, axes = panels(where, len(pairs), 3, 2.7)
    for ax, pair in zip(axes, pairs, strict=True):
        across, up = chosen(pair, known, "statistic")
        for number, (name, rows) in enumerate(table.groupby("procedure", sort=False)):
            (x, dx), (y, dy) = (_scaled(rows, statistic)[0] for statistic in (across, up))
            style = canvas.mark_style(number)
            ax.errorbar(x, y, 2 * dy, 2 * dx, fmt="none", color=style["color"], linewidth=1)
            canvas.dots(ax, x, y, name, markersize=7, clip_on=False, **style)
        if up.startswith("risk"):
            canvas.guide(ax, y=5)
        ax.margins(0.12)
        canvas.from_zero(ax)
        label(ax, "", _axis(across, data), _axis(up, data))
    return finished(figure, result)


@styled
def robustness(
    result: MSEResult,
    statistics: Sequence[str] = ("risk3", "b_bmsy", "catch"),
    *,
    period: str = "all",
    stock: str | None = None,
    **where: Unpack[Where],
) -> Figure:
    """Each procedure's statistics in each operating model.

    Args:
        result: What `bf.evaluate` returns.
        statistics: Their names.
        period: Over which they are measured.
        stock: Which one, where there are several; by default the first.
        **where: `ax` or `figure`, to draw on.

    Returns:
        The figure.

    Examples:
        >>> import bayesfish as bf
        >>> om = bf.life_history(iterations=20, seed=1)
        >>> procedure = bf.Procedure(estimator="shortcut", rule=bf.ICESRule())
        >>> result = bf.evaluate(om, {"ices": procedure}, years=6, seed=1)
        >>> figure = bf.plot.robustness(result)
    """
    table = by_case(as_result(result), period, stock)
    names = chosen(statistics, list(table["statistic"].unique()), "statistic")
    cases = list(table["operating_model"].unique())
    height = 0.9 + len(cases) * (0.22 + 0.07 * len(result.procedures))
    figure, axes = panels(where, len(names), len(names), height, left=0.15, above=0.14, names=1.8)
    for ax, statistic in zip(axes, names, strict=True):
        for number, (name, rows) in enumerate(table.groupby("procedure", sort=False)):
            places = rows.loc[rows["statistic"] == statistic, "operating_model"].map(cases.index)
            places += 0.7 * ((number + 0.5) / len(result.procedures) - 0.5)
            style = canvas.mark_style(number) | {"markersize": 6, "clip_on": False}
            canvas.dots(ax, _scaled(rows, statistic)[:, 0], places, name, **style)
        if statistic.startswith("risk"):
            canvas.guide(ax, x=5)
        ax.set_xlim(0, 1.05 * ax.get_xlim()[1])
        canvas.name_rows(ax, cases if ax is axes[0] else [""] * len(cases))
        label(ax, "", _axis(statistic, data_of(result, stock)))
    return finished(figure, result)


@styled
def tuning(tuned: Tuning, **where: Unpack[Where]) -> Figure:
    """The values that `bf.tune` tried, the one it chose, and the check on new random numbers.

    Args:
        tuned: What `bf.tune` returns.
        **where: `ax` or `figure`, to draw on.

    Returns:
        The figure.

    Examples:
        >>> import bayesfish as bf
        >>> om = bf.life_history(iterations=20, seed=1)
        >>> procedure = bf.Procedure(estimator="shortcut", rule=bf.ICESRule())
        >>> tuned = bf.tune(om, procedure, between=(0.2, 2), at_most=0.2, years=6, seed=1)
        >>> figure = bf.plot.tuning(tuned)
    """
    tuned = expect(tuned, Tuning, "what bf.tune returns")
    trials = tuned.trials.sort_values("value")
    for name in list(tuned.settings)[1:]:
        trials = trials[np.isclose(trials[name], split(tuned.settings[name])[0])]
    columns = ["statistic"] + ["objective"] * bool(trials["objective"].notna().any())
    figure, axes = panels(where, len(columns), height=2.7)
    meets = trials["meets"].astype(bool)
    for ax, column in zip(axes, columns, strict=True):
        ax.plot(trials["value"], trials[column], color=GREY, linewidth=1)
        for rows, name, style in (
            (trials[meets], "Meets the goal", {"color": colours.main, "marker": "o"}),
            (trials[~meets], "Misses it", {"color": RED, "marker": "X"}),
        ):
            if len(rows):
                canvas.dots(ax, rows["value"], rows[column], name, markersize=6, **style)
        canvas.guide(
            ax, x=tuned.value, name="Chosen" if tuned.met else "Nearest", color=colours.ink
        )
    look: dict[str, Any] = {
        "fmt": "D",
        "color": colours.second,
        "label": "New random numbers, two errors",
        "zorder": 5,
    }
    axes[0].errorbar(tuned.value, tuned.check, 2 * tuned.check_se, **look)
    point = split(tuned.setting)[1]
    along = f"{tuned.parameter}, as a multiple of {point}" if point else tuned.parameter
    label(axes[0], sentence(tuned.goal), along, "The goal's statistic")
    for ax in axes[1:]:
        label(ax, "What is maximised", along, "Objective")
    return with_legend(figure)


@styled
def against_objective(result: MSEResult, **where: Unpack[Where]) -> Figure:
    """The catch against the first objective's statistic, readable for any count of procedures."""
    table, verdicts = result._tables["objectives"], result._verdicts()
    first = table[table["operating_model"] == result._case].drop_duplicates("procedure")
    statistic, data = first["statistic"].iloc[0], data_of(result, first["stock"].iloc[0])
    scale = 100 if is_share(statistic) else 1
    dots = verdicts.assign(value=scale * first["value"].to_numpy())
    figure, (ax,) = panels(where, 1, height=2.4)
    for rows, name, look in (
        (dots[dots["met"]], "Meets the objectives", {"color": colours.main, "marker": "o"}),
        (dots[~dots["met"]], "Does not", {"color": RED, "marker": "X"}),
        (
            dots[dots["best"]],
            "Most catch of those that do",
            {"color": colours.second, "marker": "*"},
        ),
    ):
        size = 13 if look["marker"] == "*" else 5
        if len(rows):
            canvas.dots(ax, rows["catch"], rows["value"], name, markersize=size, **look)
    for name, row in dots.iterrows() if len(dots) <= 8 else ():
        at = row["catch"], row["value"]
        ax.annotate(str(name), at, (-6, 5), textcoords="offset points", size=7, ha="right")
    canvas.guide(ax, y=scale * first["limit"].iloc[0])
    ax.margins(0.15)
    label(ax, "The trade-off", _axis("catch", data), _axis(statistic, data))
    return with_legend(figure)


def by_case(result: MSEResult, period: str, stock: str | None) -> pd.DataFrame:
    """One stock's statistics in each operating model, and in a reference set of several."""
    table = _in_period(result.performance(), period)
    if "stock" in table:
        table = table[table["stock"] == chosen(stock, result.stocks, "stock")[0]]
    if "operating_model" not in table:
        return table.assign(operating_model=result.operating_models[0])
    if sum(weight > 0 for weight in result.weights.values()) == 1:
        return table[table["operating_model"].isin(result.operating_models)]
    return table


def _in_period(table: pd.DataFrame, period: str) -> pd.DataFrame:
    known = [name for name in table["period"].unique() if not name.isdigit()]
    return table[table["period"] == chosen(period, known, "period")[0]]


def _scaled(rows: pd.DataFrame, statistic: str) -> np.ndarray:
    """Rows of (value, Monte Carlo error), in per cent for a share."""
    values = rows.loc[rows["statistic"] == statistic, ["value", "mc_se"]].to_numpy(float)
    return values * (100 if is_share(statistic) else 1)


def _axis(statistic: str, data: Stock) -> str:
    return statistic_name(statistic, data) + (" (%)" if is_share(statistic) else "")
