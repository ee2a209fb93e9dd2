"""The marks that the plots share: bands, dots, guides and labels."""

import textwrap
from collections.abc import Iterable, Sequence
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullLocator

from bayesfish.report.panels import size_of
from bayesfish.report.theme import GREY, colours
from bayesfish.report.wording import plain, tick

_DASHES = ("-", "--", ":", "-.")
_MARKERS = "os^Dv"
# Past this many marks a picture is smaller and quicker than their outlines.
_MOST_OUTLINES = 700


def label(ax: Axes, title: object = "", x: str = "", y: str = "") -> None:
    """Name a panel and its axes. An axis of years, ages or lags gets whole numbers."""
    width, height = size_of(ax)
    ax.set_title(plain(title, int((width + 0.15) * 12)))
    ax.set_xlabel(plain(x, int((width + 0.6) * 14)))
    lines = textwrap.wrap(plain(y), int((height + 0.55) * 14), max_lines=2, placeholder="…")
    smaller: Any = {"fontsize": "small"} if len(lines) > 1 else {}
    ax.set_ylabel("\n".join(lines), linespacing=1, **smaller)
    for axis, name in ((ax.xaxis, x), (ax.yaxis, y)):
        locator = axis.get_major_locator()
        if name in ("Year", "Age", "Lag", "Draw", "Start") and isinstance(locator, MaxNLocator):
            locator.set_params(integer=True, min_n_ticks=1)
            axis.set_major_formatter("{x:.0f}")
            room = width if axis is ax.xaxis else height
            locator.set_params(nbins=8 if name == "Age" else int(np.clip(room / 0.48, 4, 10)))


def name_rows(ax: Axes, names: Iterable[object], most: int = 28) -> None:
    """Label the positions 0, 1, ... from the top down."""
    texts = [plain(name, most) for name in names]
    ax.set_yticks(range(len(texts)), texts)
    ax.set_ylim(len(texts) - 0.4, -0.6)


def from_zero(ax: Axes) -> None:
    ax.set_ylim(0, max(ax.get_ylim()[1], 1.05 * ax.dataLim.y1))


def logarithmic(ax: Axes, which: str = "y") -> None:
    """Put the axes that `which` names on a log scale with plain labels, once the data are drawn."""
    for name in which:
        ax.set(**{f"{name}scale": "log"})
        axis, (low, high) = getattr(ax, f"{name}axis"), getattr(ax, f"get_{name}lim")()
        decades = np.log10(high / low)
        if decades < 0.75:
            axis.set_major_locator(MaxNLocator(3, steps=[1, 2, 5, 10]))
        else:
            steps = (1, 2, 5) if decades < 1.4 else (1, 3) if decades < 2.3 else (1,)
            axis.set_major_locator(LogLocator(subs=steps, numticks=5))
        axis.set_minor_locator(NullLocator())
        axis.set_major_formatter(FuncFormatter(tick))


def line_style(number: int) -> dict[str, Any]:
    """The look of the nth of several lines. Dashes take over where the colours run out."""
    turn, place = divmod(number, len(colours.cycle))
    return {"color": colours.cycle[place], "linestyle": _DASHES[turn % len(_DASHES)]}


def mark_style(number: int) -> dict[str, Any]:
    """The look of the nth of several sets of points."""
    return {"color": line_style(number)["color"], "marker": _MARKERS[number % len(_MARKERS)]}


def ordered_colours(count: int, scale: str = "viridis") -> Sequence[Any]:
    """Colours from dark to light, for things that have an order, such as ages."""
    return [*map(tuple, matplotlib.colormaps[scale](np.arange(1, count + 1) / (count + 2))[:, :3])]


def band(ax: Axes, x: Any, lower: Any, upper: Any, color: Any = None, **style: Any) -> None:
    """Shade an interval, unless it has no width, as for a fit with one draw."""
    if np.any(np.asarray(upper) > np.asarray(lower)):
        ax.fill_between(
            x, lower, upper, color=color or colours.main, **{"alpha": 0.2, "linewidth": 0, **style}
        )


def ribbon(ax: Axes, rows: Any, name: object = None, *, x: str = "year", **style: Any) -> None:
    """A table's `estimate` as a line, over the band from its `lower` to its `upper`."""
    style = {"color": colours.main, "marker": "o" if len(rows[x]) == 1 else "", **style}
    band(ax, rows[x], rows["lower"], rows["upper"], style["color"], alpha=style.pop("shade", 0.2))
    ax.plot(rows[x], rows["estimate"], label=entry(name), **style)


def dots(ax: Axes, x: Any, y: Any, name: object = None, **style: Any) -> None:
    """Points as one artist."""
    style = {"color": colours.ink, "marker": "o", "markersize": 3.2, "markeredgewidth": 0, **style}
    many = np.size(x) > _MOST_OUTLINES
    ax.plot(x, y, linestyle="", label=entry(name), rasterized=many, **style)


def density(ax: Axes, values: Any, name: object = None, *, along: str = "x", **style: Any) -> None:
    """A shaded kernel density, unless the values are all the same."""
    import seaborn

    if len(values) > 1 and np.ptp(values) > 1e-9 * np.abs(values).max():
        seaborn.kdeplot(**{along: values}, ax=ax, fill=True, label=entry(name), **style)


def heat_map(ax: Axes, grid: Any, **style: Any) -> None:
    """A data frame's cells, with as many of its labels as fit."""
    import seaborn

    steps = -(-np.array(grid.shape[::-1]) // (size_of(ax) / (0.42, 0.17)).clip(1)).astype(int)
    seaborn.heatmap(grid, ax=ax, xticklabels=int(steps[0]), yticklabels=int(steps[1]), **style)
    ax.tick_params(labelrotation=0)


def bubbles(ax: Axes, years: Any, ages: Any, share: Any, shades: Any) -> float:
    """Circles whose areas are `share` of the largest that fits a cell. Returns that area."""
    width, height = size_of(ax)
    cell = 72 * min(width / (np.ptp(years) + 2), height / (np.ptp(ages) + 1.4))
    area = float(min(1.25 * cell, 20) ** 2)
    many = len(share) > _MOST_OUTLINES
    ax.scatter(years, ages, area * share, shades, alpha=0.8, linewidths=0, rasterized=many)
    ax.set(xlim=(min(years) - 1, max(years) + 1), ylim=(min(ages) - 0.7, max(ages) + 0.7))
    return area


def guide(ax: Axes, *, x: Any = None, y: Any = None, name: object = None, **style: Any) -> None:
    """A dashed line across the panel, to read values against."""
    style = {"color": GREY, "linestyle": "--", "linewidth": 1, "label": entry(name), **style}
    if x is not None:
        ax.axvline(x, **style)
    if y is not None:
        ax.axhline(y, **style)


def remark(ax: Axes, text: str) -> None:
    """A few words in the panel's top right corner."""
    box = {"facecolor": ax.get_facecolor(), "alpha": 0.75, "linewidth": 0, "pad": 1.5}
    place: dict[str, Any] = {"transform": ax.transAxes, "ha": "right", "va": "top"}
    ax.text(0.99, 0.98, text, size="small", bbox=box, **place)


def entry(name: object) -> str | None:
    """A name for the legend. Matplotlib would drop one that starts with an underscore."""
    if name is None:
        return None
    text = plain(name, 48)
    return f" {text}" if text.startswith("_") else text
