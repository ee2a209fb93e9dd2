"""The stock against its reference points, and the curves that those come from."""

from collections.abc import Mapping
from typing import Any, Unpack

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bayesfish.assess.fit import Fit
from bayesfish.errors import InputError
from bayesfish.project.operating_model import OperatingModel
from bayesfish.project.rules import Evidence, Rule
from bayesfish.report import canvas
from bayesfish.report.canvas import label
from bayesfish.report.panels import (
    Where,
    panels,
    styled,
    with_legend,
)
from bayesfish.report.plots.biology import path
from bayesfish.report.plots.history import TRUTH
from bayesfish.report.plots.inputs import as_truth, by_name, spread
from bayesfish.report.status import Status, operating_model_of
from bayesfish.report.theme import GREEN, ORANGE, YELLOW, colours
from bayesfish.report.wording import percent, point_name, with_unit

# The shades that the Kobe plot has by custom, in shades that stay apart for the colour-blind.
KOBE = {"green": GREEN, "yellow": YELLOW, "orange": ORANGE, "red": "#C81E14"}
_RULE_COLOURS = ("#0072B2", "#4B0092", "#555555")
Source = Fit | OperatingModel | Mapping[str, Fit | OperatingModel]


@styled
def kobe(
    source: Source,
    *,
    rule: Any = None,
    truth: Any = None,
    stock: str | None = None,
    **where: Unpack[Where],
) -> Figure:
    """The stock's path through B/Bmsy and F/Fmsy, with the last year's draws and their densities.

    Args:
        source: A fit or an operating model. A fit with ages is conditioned with the defaults,
            and its biomass is SSB. Several by name each get a path and a cloud.
        rule: A harvest rule or a procedure, or several by name, to draw in.
        truth: A simulated production stock, whose true path is drawn too.
        stock: Which stock, where the operating model has several.
        **where: `ax` or `figure`, to draw on.

    Returns:
        The figure.

    Examples:
        >>> import bayesfish as bf
        >>> fit = bf.model("biodyn").optimize(bf.simulate_production(seed=1).stock, draws=50)
        >>> figure = bf.plot.kobe(fit)
    """
    sources, true = by_name(source), as_truth(truth)
    named = {name: Status.of(one, stock) for name, one in sources.items()}
    figure, (ax,) = panels(where, 1, height=5.0, left=1.3, right=1.7, above=0.69)
    right, top = quadrants(ax, *named.values())
    margins = {}
    if not figure.has_users_ax and any(status.is_uncertain for status in named.values()):
        margins = {"x": ax.inset_axes((0, 1.01, 1, 0.14)), "y": ax.inset_axes((1.01, 0, 0.09, 1))}
    for number, (name, status) in enumerate(named.items()):
        last, colour = (
            {"x": status.b[:, -1], "y": status.f[:, -1]},
            canvas.line_style(number)["color"],
        )
        if status.is_uncertain:
            cloud = {"color": colour if name else colours.ink, "markersize": 2, "alpha": 0.25}
            words = None if name else f"Draws, {status.years[-1]}"
            canvas.dots(ax, spread(last["x"], 700), spread(last["y"], 700), words, **cloud)
        for (along, margin), end in zip(margins.items(), (right, top), strict=False):
            inside = spread(last[along][last[along] < end], 2000)
            canvas.density(margin, inside, along=along, color=colour)
            margin.set(**{f"{along}lim": (0, end)})
            margin.set_axis_off()
        if name is None:
            path(ax, *status.path, status.years, "Path")
        else:
            green = f": {percent(status.quadrants()['green'])} green" * status.is_uncertain
            look: dict[str, Any] = canvas.mark_style(number) | {
                "markevery": [-1],
                "markersize": 8,
                "zorder": 3,
            }
            ax.plot(*status.path, label=canvas.entry(name + green), mec=colours.ink, **look)
    if "b_bmsy" in true:
        ax.plot(true["b_bmsy"], true["f_fmsy"], **TRUTH)
    if rule is not None:
        _rules(ax, rule, operating_model_of(next(iter(sources.values()))), stock, right)
    ax.set(xlim=(0, right), ylim=(0, top))
    label(ax, "", status.ratio, "F/Fmsy")
    return with_legend(figure)


@styled
def stock_recruit(
    source: Source, *, truth: Any = None, stock: str | None = None, **where: Unpack[Where]
) -> Figure:
    """Recruits against the SSB that spawned them, with the fitted curve and its 90% band.

    `source` is an operating model, or a fit, which is conditioned with the defaults.

    Args:
        source: A fit or an operating model, or several by name.
        truth: A simulation, whose true values are drawn too.
        stock: Which one, where there are several; by default the first.
        **where: `ax` or `figure`, to draw on.

    Returns:
        The figure.

    Examples:
        >>> import bayesfish as bf
        >>> stock = bf.simulate_stock(seed=1, years=12, ages=4, indices=1).stock
        >>> fit = bf.model("catch-at-age").optimize(stock, draws=50)
        >>> figure = bf.plot.stock_recruit(fit)
    """
    models = {name: operating_model_of(one) for name, one in by_name(source).items()}
    true = as_truth(truth)
    figure, (ax,) = panels(where, 1, height=3.4)
    for number, (title, model) in enumerate(models.items()):
        history, data = model.history(stock), model._model(stock).stock
        if "ssb" not in history:
            raise InputError("A production model has no recruits. Draw its `production_curve`.")
        lag, style = int(history["age"][0]), canvas.line_style(number)
        ssb, recruits = (history[name].median("iteration").values for name in ("ssb", "recruits"))
        canvas.ribbon(
            ax, model.stock_recruit(stock), title or "Curve, 90% interval", x="ssb", **style
        )
        years = history["year"].values[: len(ssb) - lag]
        if title:
            canvas.dots(ax, ssb[: len(years)], recruits[lag:], **canvas.mark_style(number))
            continue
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
    return with_legend(figure)


@styled
def equilibrium(source: Source, *, stock: str | None = None, **where: Unpack[Where]) -> Figure:
    """Long-term landings and biomass of the median stock against F, with its reference points.

    Args:
        source: A fit or an operating model, or several by name.
        stock: Which one, where there are several; by default the first.
        **where: `ax` or `figure`, to draw on.

    Returns:
        The figure.

    Examples:
        >>> import bayesfish as bf
        >>> om = bf.life_history(iterations=20, seed=1)
        >>> figure = bf.plot.equilibrium(om)
    """
    models = {name: operating_model_of(one) for name, one in by_name(source).items()}
    figure, axes = panels(where, 2)
    for count, (title, model) in enumerate(models.items()):
        curve, data = model.equilibrium(stock), model._model(stock).stock
        points = model.reference_points(stock).dropna(subset="f")
        points = points[~points["point"].isin(["unfished", "bpa", "blim"])]
        points = points[points["point"] == "msy"] if title else points
        biomass, rate = ("ssb", "fbar") if "ssb" in curve else ("biomass", "harvest_rate")
        # Far beyond Fmsy the curves say little, and would squeeze the part that matters.
        end = min(curve["f"].max(), 5 * points.set_index("point")["f"].get("msy", np.inf))
        look = canvas.line_style(count) if title else {"color": colours.ink}
        for ax, name in zip(axes, ("landings", biomass), strict=True):
            shown = curve[curve["f"] <= end]
            ax.plot(shown["f"], shown[name], label=canvas.entry(title), **look)
            for number, (_, row) in enumerate(points[points["f"] <= end].iterrows(), count):
                style = canvas.mark_style(number) | {"markersize": 7, "clip_on": False}
                canvas.dots(ax, row["f"], row[name], point_name(row["point"]), **style)
    for ax, name in zip(axes, ("landings", biomass), strict=True):
        ax.set_xlim(0, None)
        canvas.from_zero(ax)
        title = "Long-term landings" if name == "landings" else "Long-term stock"
        label(ax, title, with_unit(rate, data), with_unit(name, data))
    return with_legend(figure)


def quadrants(ax: Axes, *statuses: Status) -> tuple[float, float]:
    """Colour the Kobe plot's quadrants, and give the right and top ends that hold the stocks."""
    ends = [
        [
            max(np.nanmax(line), min(np.quantile(last, 0.99), 3 * np.median(last)))
            for line, last in zip(one.path, (one.b[:, -1], one.f[:, -1]), strict=True)
        ]
        for one in statuses
    ]
    (right, top), status = np.maximum(2.0, 1.06 * np.max(ends, axis=0)), statuses[0]
    boxes = {
        "green": (1, 0, right, 1),
        "yellow": (0, 0, 1, 1),
        "orange": (1, 1, right, top),
        "red": (0, 1, 1, top),
    }
    for name, share in status.quadrants().items():
        x0, y0, x1, y1 = boxes[name]
        words = f"{name.title()}: {percent(share)}" if status.is_uncertain else None
        words = None if statuses[1:] else words
        ax.fill_between([x0, x1], y0, y1, color=KOBE[name], alpha=0.4, linewidth=0, label=words)
    ax.grid(False)
    return right, top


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
