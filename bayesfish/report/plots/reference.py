"""The stock against its reference points, and the curves that those come from."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bayesfish.assess.fit import Fit
from bayesfish.errors import InputError
from bayesfish.project.operating_model import OperatingModel
from bayesfish.project.rules import Evidence, Rule
from bayesfish.report import canvas
from bayesfish.report.canvas import BLUE, INK, label, panels, styled
from bayesfish.report.plots.biology import path
from bayesfish.report.plots.history import TRUTH
from bayesfish.report.plots.inputs import as_truth, spread
from bayesfish.report.status import Status, operating_model_of
from bayesfish.report.wording import percent, point_name, with_unit

# The colours that the Kobe plot has by custom, in shades that stay apart for the colour-blind.
KOBE = {"green": canvas.GREEN, "yellow": canvas.YELLOW, "orange": canvas.ORANGE, "red": "#C81E14"}
_RULE_COLOURS = (BLUE, "#4B0092", "#555555")
Source = Fit | OperatingModel


@styled
def kobe(
    source: Source, *, rule: Any = None, truth: Any = None, stock: str | None = None
) -> Figure:
    """The stock's path through B/Bmsy and F/Fmsy, with the last year's draws and their densities.

    Args:
        source: A fit or an operating model. A fit with ages is conditioned with the defaults,
            and its biomass is SSB.
        rule: A harvest rule or a procedure, or several by name, to draw in.
        truth: A simulated production stock, whose true path is drawn too.
        stock: Which stock, where the operating model has several.
    """
    status, true = Status.of(source, stock), as_truth(truth)
    b, f = status.b[:, -1], status.f[:, -1]
    figure = canvas.blank(5.0)
    ax = canvas.add_panel(figure, 1.3, 0.46, 6.0, 3.85)
    right, top = quadrants(ax, status)
    if status.is_uncertain:
        cloud = {"color": INK, "markersize": 2, "alpha": 0.25}
        canvas.dots(ax, spread(b, 700), spread(f, 700), f"Draws, {status.years[-1]}", **cloud)
        _margin(canvas.add_panel(figure, 1.3, 4.36, 6.0, 0.55), "x", b, right)
        _margin(canvas.add_panel(figure, 7.35, 0.46, 0.55, 3.85), "y", f, top)
    path(ax, *status.path, status.years, "Path")
    if "b_bmsy" in true:
        ax.plot(true["b_bmsy"], true["f_fmsy"], **TRUTH)
    if rule is not None:
        _rules(ax, rule, operating_model_of(source), stock, right)
    ax.set(xlim=(0, right), ylim=(0, top))
    label(ax, "", status.ratio, "F/Fmsy")
    return canvas.with_legend(figure)


@styled
def stock_recruit(source: Source, *, truth: Any = None, stock: str | None = None) -> Figure:
    """Recruits against the SSB that spawned them, with the fitted curve and its 90% band.

    `source` is an operating model, or a fit, which is conditioned with the defaults.
    """
    model, true = operating_model_of(source), as_truth(truth)
    history, data = model.history(stock), model._model(stock).stock
    if "ssb" not in history:
        raise InputError("A production model has no recruits. Draw its `production_curve`.")
    lag = int(history["age"][0])
    ssb, recruits = (history[name].median("iteration").values for name in ("ssb", "recruits"))
    spawned = slice(len(ssb) - lag)
    figure, (ax,) = panels(1, height=3.4)
    curve = model.stock_recruit(stock)
    canvas.ribbon(ax, curve, "Curve, 90% interval", x="ssb")
    years = history["year"].values[spawned]
    thirds = np.array_split(np.arange(len(years)), min(3, len(years)))
    for rows, colour, marker in zip(thirds, canvas.ordered_colours(3), "os^", strict=False):
        name = f"Spawned {years[rows[0]]}-{years[rows[-1]]}"
        canvas.dots(
            ax, ssb[rows], recruits[rows + lag], name, color=colour, marker=marker, markersize=5
        )
    if "recruits" in true:
        cross = {"color": TRUTH["color"], "marker": "+", "markeredgewidth": 0.8, "markersize": 5}
        canvas.dots(
            ax, true["ssb"][: true.sizes["year"] - lag], true["recruits"][lag:], "Truth", **cross
        )
    ax.set_xlim(0, None)
    canvas.from_zero(ax)
    label(ax, "Stock and recruitment", with_unit("ssb", data), with_unit("recruits", data))
    return canvas.with_legend(figure)


@styled
def equilibrium(source: Source, *, stock: str | None = None) -> Figure:
    """Long-term landings and biomass of the median stock against F, with its reference points."""
    model = operating_model_of(source)
    curve, data = model.equilibrium(stock), model._model(stock).stock
    points = model.reference_points(stock)
    points = points[~points["point"].isin(["unfished", "bpa", "blim"])].dropna(subset="f")
    biomass, rate = ("ssb", "fbar") if "ssb" in curve else ("biomass", "harvest_rate")
    # Far beyond Fmsy the curves say little, and would squeeze the part that matters.
    end = min(curve["f"].max(), 5 * points.set_index("point")["f"].get("msy", np.inf))
    figure, axes = panels(2)
    for ax, name in zip(axes, ("landings", biomass), strict=True):
        shown = curve[curve["f"] <= end]
        ax.plot(shown["f"], shown[name], color=INK)
        for number, (_, row) in enumerate(points[points["f"] <= end].iterrows()):
            style = canvas.mark_style(number) | {"markersize": 7, "clip_on": False}
            canvas.dots(ax, row["f"], row[name], point_name(row["point"]), **style)
        ax.set_xlim(0, None)
        canvas.from_zero(ax)
        title = "Long-term landings" if name == "landings" else "Long-term stock"
        label(ax, title, with_unit(rate, data), with_unit(name, data))
    return canvas.with_legend(figure)


def quadrants(ax: Axes, status: Status) -> tuple[float, float]:
    """Colour the Kobe plot's quadrants, and give the right and top ends that hold the stock."""
    b, f = status.b[:, -1], status.f[:, -1]
    right, top = (
        max(2.0, 1.06 * np.nanmax(line), 1.06 * min(np.quantile(last, 0.99), 3 * np.median(last)))
        for line, last in zip(status.path, (b, f), strict=True)
    )
    boxes = {
        "green": (1, 0, right, 1),
        "yellow": (0, 0, 1, 1),
        "orange": (1, 1, right, top),
        "red": (0, 1, 1, top),
    }
    for name, share in status.quadrants().items():
        x0, y0, x1, y1 = boxes[name]
        words = f"{name.title()}: {percent(share)}" if status.is_uncertain else None
        ax.fill_between([x0, x1], y0, y1, color=KOBE[name], alpha=0.4, linewidth=0, label=words)
    ax.grid(False)
    return right, top


def _margin(ax: Axes, along: str, draws: np.ndarray, end: float) -> None:
    inside = spread(draws[draws < end], 2000)
    if len(inside) > 1:
        canvas.density(ax, inside, along=along, color=BLUE)
    ax.set(**{f"{along}lim": (0, end)})
    ax.set_axis_off()


def _rules(ax: Axes, rules: Any, model: OperatingModel, stock: str | None, end: float) -> None:
    """Each rule's own advice over a range of biomass, at the median stock's reference points."""
    named = rules if isinstance(rules, Mapping) else {"Rule": rules}
    points = model._points(model._model(stock), median=True)
    ratios = np.linspace(0, end, 801)
    evidence = Evidence(ratios * points["bmsy"], points, np.zeros_like(ratios), {})
    for number, (name, given) in enumerate(named.items()):
        if (rule := rule_for_f(given)) is None:
            raise InputError(f"{name}: only a rule that sets F from biomass can be drawn here.")
        look: dict[str, Any] = {
            "color": _RULE_COLOURS[number % 3],
            "linestyle": ("-", "--", ":")[number // 3 % 3],
        }
        advised = rule._advise(evidence) / points["fmsy"]
        ax.plot(ratios, advised, linewidth=2, label=canvas.entry(name), **look)


def rule_for_f(given: object) -> Rule | None:
    """A rule, or a procedure's, unless it sets a catch or is the user's own function."""
    rule = getattr(given, "rule", given)
    return rule if isinstance(rule, Rule) and rule.gives == "f" else None
