"""The graphs of an advice sheet, and of the stochastic reference points behind it."""

from typing import Any, Unpack

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bayesfish.advice.eqsim.reading import Yield
from bayesfish.advice.eqsim.result import EqSim
from bayesfish.advice.sheet.findings import Findings
from bayesfish.population.recruitment import CURVES
from bayesfish.project.bands import quantiles
from bayesfish.report import canvas
from bayesfish.report.canvas import label
from bayesfish.report.panels import (
    Where,
    panels,
    styled,
)
from bayesfish.report.plots.inputs import expect
from bayesfish.report.plots.reference import KOBE, quadrants
from bayesfish.report.status import Status
from bayesfish.report.theme import GREEN, GREY, ORANGE, RED, colours
from bayesfish.report.wording import name_of, percent, point_name, with_unit

_TARGET, _CAUTION, _LIMIT = (
    {"color": colour, "linestyle": dashes, "linewidth": 1.2}
    for colour, dashes in ((GREEN, "-"), (ORANGE, "--"), (RED, ":"))
)
_LOOKS: dict[str, dict[str, Any]] = {
    **dict.fromkeys(("fmsy", "btrigger", "itrigger", "lref", "h"), _TARGET),
    **dict.fromkeys(("fpa", "bpa", "fp05"), _CAUTION),
    **dict.fromkeys(("flim", "blim"), _LIMIT),
    "bmsy": {"color": GREY, "linestyle": "--", "linewidth": 1},
}
_TITLES = {"fbar": "Fishing pressure", "f_fmsy": "Fishing pressure", "b_bmsy": "Biomass"}


@styled
def advice(sheet: Findings, **where: Unpack[Where]) -> Figure:
    """The standard graphs of what `bf.advise` returns, with 95% intervals.

    Args:
        sheet: The advice.
        **where: `ax` or `figure`, to draw on.

    Returns:
        The figure.

    Examples:
        >>> import bayesfish as bf
        >>> fit = bf.model("biodyn").optimize(bf.simulate_production(seed=1).stock, draws=50)
        >>> figure = bf.plot.advice(bf.advise(fit, iterations=100, seed=1))
    """
    sheet = expect(sheet, Findings, "what bf.advise returns")
    history = dict(tuple(sheet.history.groupby("quantity")))
    order = ("recruits", "fbar", "ssb", "f_fmsy", "b_bmsy", "index", "mean_length", "harvest_rate")
    names = [name for name in order if name in history]
    caught = [name for name in ("catch", "landings", "discards") if name in history]
    count = bool(caught) + len(names) + (sheet.kind == "production")
    figure, axes = panels(where, count, 3 if count == 3 else 2, 1.85 if count > 3 else 2.3)
    if caught:
        _catches(axes.pop(0), {name: history[name] for name in caught}, sheet)
    for ax, name in zip(axes, names, strict=False):
        if name == "recruits":
            _recruits(ax, history[name])
        else:
            canvas.ribbon(ax, history[name])
        if len(history[name]) == 1:
            ax.set_xlim(sheet.history["year"].min() - 0.5, sheet.history["year"].max() + 0.5)
        levels = sheet.status[sheet.status["quantity"] == name].drop_duplicates("point")
        for level in levels.itertuples():
            canvas.guide(ax, y=level.level, name=point_name(level.point), **_LOOKS[level.point])
        own = sheet.kind == "index" and name == "harvest_rate"
        title = _TITLES.get(name) or name_of(name, sheet._stock)
        measure = name_of(name, sheet._stock) if name == "fbar" else with_unit(name, sheet._stock)
        _finish(ax, title, "Catch/index" if own else measure)
    if sheet.kind == "production":
        _kobe(axes[-1], Status.of(sheet._extras["fit"]))
    return figure.whole


@styled
def eqsim(points: EqSim, **where: Unpack[Where]) -> Figure:
    """The stock-recruit fits, and landings, SSB and risk against F, of what `bf.eqsim` returns.

    Args:
        points: The reference points.
        **where: `ax` or `figure`, to draw on.

    Returns:
        The figure.

    Examples:
        >>> import bayesfish as bf
        >>> stock = bf.simulate_stock(seed=1, years=12, ages=4, indices=1).stock
        >>> fit = bf.model("catch-at-age").optimize(stock, draws=50)
        >>> points = bf.eqsim(fit, iterations=40, years=40, seed=1)
        >>> figure = bf.plot.eqsim(points)
    """
    points = expect(points, EqSim, "what bf.eqsim returns")
    figure, (pairs, landings, ssb, risk) = panels(where, 4, height=2.7)
    _stock_recruit(pairs, points)
    runs = dict(tuple(points.runs.groupby("run")))
    plain, found = runs["no rule"], Yield.of(runs["no rule"])
    for ax, name in ((landings, "landings"), (ssb, "ssb")):
        canvas.band(ax, plain["f"], plain[f"{name}_lower"], plain[f"{name}_upper"])
        canvas.dots(ax, plain["f"], plain[name], "Median, 90% band", color=colours.main)
    landings.plot(found.f, found.landings, color=colours.main, linewidth=1)
    span = points["fmsy_lower"], points["fmsy_upper"]
    landings.axvspan(*span, color=GREEN, alpha=0.15, linewidth=0, label="Fmsy range")
    words = {"no rule": "Constant F", "rule": "Advice rule", "no error": "No advice error"}
    for (name, text), colour in zip(words.items(), (colours.main, colours.ink, GREY), strict=True):
        risk.plot(runs[name]["f"], 100 * runs[name]["p_below_blim"], color=colour, label=text)
    canvas.guide(risk, y=5)
    for ax, along, names in (
        (landings, "x", ["fmsy"]),
        (ssb, "y", ["btrigger", "bpa", "blim"]),
        (risk, "x", ["fp05", "flim"]),
        (pairs, "x", ["blim"]),
    ):
        for name in names:
            canvas.guide(ax, **{along: points[name]}, name=point_name(name), **_LOOKS[name])
    stock, rate = points.stock, name_of("fbar", points.stock)
    _finish(pairs, "Stock and recruitment", with_unit("recruits", stock), with_unit("ssb", stock))
    _finish(landings, "Long-term landings", with_unit("landings", stock), rate)
    _finish(ssb, "Long-term SSB", with_unit("ssb", stock), rate)
    _finish(risk, "Risk of being below Blim", "Per cent", rate)
    return figure.whole


def _finish(ax: Axes, title: str, y: str, x: str = "Year") -> None:
    """With the panel's own legend in a row at its top, and room for it."""
    label(ax, title, x, y)
    canvas.from_zero(ax)
    if count := len(ax.get_legend_handles_labels()[0]):
        ax.set_ylim(0, ax.get_ylim()[1] * (1.13 if count < 4 else 1.24))
        look: dict[str, Any] = {"fontsize": 7.5, "handlelength": 1.6, "columnspacing": 1}
        look |= {"frameon": True, "edgecolor": "none", "framealpha": 0.9}
        ax.legend(loc="upper right", ncols=min(count, 3), borderaxespad=0, **look)
    if x != "Year":
        ax.set_xlim(0, None)
    elif ax.get_xlim()[1] < 2:
        ax.set_xlabel("Years before the last")


def _catches(ax: Axes, parts: dict[str, pd.DataFrame], sheet: Findings) -> None:
    parts, below = (
        {n: rows for n, rows in parts.items() if n != "discards" or rows["estimate"].any()},
        0,
    )
    for (name, rows), colour in zip(parts.items(), (colours.main, colours.second), strict=False):
        words = name_of(name) if len(parts) > 1 else None
        ax.bar(rows["year"], rows["estimate"], 0.8, bottom=below, color=colour, label=words)
        below = rows["estimate"].to_numpy()
    _finish(ax, "Catches", with_unit("catch", sheet._stock))


def _recruits(ax: Axes, rows: pd.DataFrame) -> None:
    for assumed, part in rows.groupby("assumed"):
        look: dict[str, Any] = {"alpha": 0.35, "label": "Assumed"} if assumed else {}
        ax.bar(part["year"], part["estimate"], 0.8, color=colours.main, **look)
    known = rows[~rows["assumed"] & (rows["upper"] > rows["lower"])]
    ax.vlines(known["year"], known["lower"], known["upper"], color=colours.ink, linewidth=0.6)


def _kobe(ax: Axes, status: Status) -> None:
    right, top = quadrants(ax, status)
    ax.plot(*status.path, color=colours.ink, linewidth=0.9)
    canvas.dots(ax, status.b[::4, -1], status.f[::4, -1], markersize=1.5, alpha=0.25)
    end = {"marker": "D", "markersize": 6, "mec": "white", "markeredgewidth": 0.8}
    canvas.dots(ax, status.path[0][-1], status.path[1][-1], color=colours.main, **end)
    shares = status.quadrants()
    likeliest = max(KOBE, key=shares.__getitem__)
    chance = f" ({percent(shares[likeliest])})" * status.is_uncertain
    label(ax, f"Kobe plot: {likeliest} in {status.years[-1]}{chance}", status.ratio, "F/Fmsy")
    ax.set(xlim=(0, right), ylim=(0, top))


def _stock_recruit(ax: Axes, points: EqSim) -> None:
    pairs, drawn = points._pairs, points._drawn
    ssb = np.linspace(0, 1.15 * max(pairs.ssb.max(), points["blim"]), 101)[1:]
    band = quantiles(drawn.recruits(ssb), 0.9)
    canvas.band(ax, ssb, band["lower"], band["upper"])
    for number, row in enumerate(points.curves.itertuples()):
        words = row.curve.title() + f" ({percent(row.weight)})" * (len(points.curves) > 1)
        recruits = CURVES[row.curve].recruits(ssb, row.a, row.b)
        ax.plot(ssb, recruits, label=words, **canvas.line_style(number))
    canvas.dots(ax, pairs.ssb[0], pairs.recruits[0])
