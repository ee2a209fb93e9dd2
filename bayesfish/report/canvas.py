"""The look that all plots share, and their layout.

Figures are made without pyplot and under a temporary style, so nothing global changes. They
are laid out in inches, because measuring every label would cost more than drawing the plot.
"""

import functools
import io
import textwrap
from collections.abc import Callable, Iterable, Sequence
from typing import Any, ParamSpec

import matplotlib.style
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullLocator

from bayesfish.report.wording import plain, tick

WIDTH = 9.0
# Okabe and Ito's colours, which readers with any common colour blindness can tell apart.
BLUE, ORANGE, GREEN, RED, PURPLE, SKY, YELLOW = (
    "#0072B2", "#E69F00", "#009E73", "#D55E00", "#CC79A7", "#56B4E9", "#F0E442"
)  # fmt: skip
INK, GREY = "#222222", "#777777"
_COLOURS = (BLUE, ORANGE, GREEN, PURPLE, SKY, RED, "#555555")
_DASHES = ("-", "--", ":", "-.")
_MARKERS = "os^Dv"
# Past this many marks a picture is smaller and quicker than their outlines.
_MOST_OUTLINES = 700
_LEFT, _RIGHT, _ABOVE, _BELOW = 0.66, 0.14, 0.3, 0.46

_STYLE = {
    **dict.fromkeys(("text.color", "axes.labelcolor", "xtick.color", "ytick.color"), ".15"),
    "axes.grid": True,
    "axes.axisbelow": True,
    "lines.solid_capstyle": "round",
    "patch.edgecolor": "white",
    "xtick.bottom": False,
    "ytick.left": False,
    "font.size": 9,
    "font.sans-serif": ["DejaVu Sans", "Helvetica", "Arial", "sans-serif"],
    "text.parse_math": False,
    "axes.titlesize": 9.5,
    "axes.titleweight": "bold",
    "axes.titlelocation": "left",
    "axes.titley": 1.0,
    "axes.edgecolor": "#aaaaaa",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.xmargin": 0.02,
    "grid.color": "#e9e9e9",
    "image.cmap": "cividis",
    "lines.linewidth": 1.5,
    "patch.force_edgecolor": False,
    "xtick.labelsize": 8,
    "ytick.labelsize": 8,
    "xtick.major.size": 0,
    "ytick.major.size": 0,
    "legend.frameon": False,
    "legend.fontsize": 8.5,
}

Settings = ParamSpec("Settings")


class _Picture(Figure):
    """A figure that a notebook shows even where pyplot was never set up."""

    def _repr_png_(self) -> bytes:
        buffer = io.BytesIO()
        self.savefig(buffer, format="png")
        return buffer.getvalue()


def styled(draw: Callable[Settings, Figure]) -> Callable[Settings, Figure]:
    """Run a plotting function under our style, and give the user's back afterwards."""

    @functools.wraps(draw)
    def wrapper(*args: Settings.args, **kwargs: Settings.kwargs) -> Figure:
        with matplotlib.style.context(_STYLE, after_reset=True):
            return draw(*args, **kwargs)

    return wrapper


def blank(height: float) -> Figure:
    return _Picture(figsize=(WIDTH, height), dpi=110)


def panels(
    count: int, columns: int = 2, height: float = 2.4, *, left: float = _LEFT, right: float = _RIGHT
) -> tuple[Figure, list[Axes]]:
    """A figure of `count` panels in rows. `height`, `left` and `right` are a panel's, in inches."""
    rows = -(-count // columns)
    columns = -(-count // rows)
    figure, width = blank(rows * height), WIDTH / columns
    inner = (width - left - right, height - _ABOVE - _BELOW)
    corners = [
        (i % columns * width + left, (rows - 1 - i // columns) * height + _BELOW)
        for i in range(count)
    ]
    return figure, [add_panel(figure, *corner, *inner) for corner in corners]


def add_panel(figure: Figure, x: float, y: float, width: float, height: float) -> Axes:
    """A panel at this place, in inches, with as many short tick labels as fit."""
    across, up = figure.get_size_inches()
    ax = figure.add_axes((x / across, y / up, width / across, height / up))
    for axis, room in ((ax.xaxis, width / 0.5), (ax.yaxis, height / 0.26)):
        axis.set_major_locator(MaxNLocator(int(np.clip(room, 3, 7)), steps=[1, 2, 5, 10]))
        axis.set_major_formatter(FuncFormatter(tick))
    ax.xaxis.set_label_coords(0.5, -0.23 / height)
    ax.yaxis.set_label_coords(-0.44 / width, 0.5)
    return ax


def label(ax: Axes, title: object = "", x: str = "", y: str = "") -> None:
    """Name a panel and its axes. An axis of years, ages or lags gets whole numbers."""
    width, height = ax.get_position().size * ax.figure.get_size_inches()  # type: ignore[union-attr]
    ax.set_title(plain(title, int((width + 0.15) * 12)))
    ax.set_xlabel(plain(x, int((width + 0.6) * 14)))
    lines = textwrap.wrap(plain(y), int((height + 0.55) * 14), max_lines=2, placeholder="…")
    ax.set_ylabel("\n".join(lines), fontsize=9 if len(lines) < 2 else 7.5, linespacing=1)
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
    turn, place = divmod(number, len(_COLOURS))
    return {"color": _COLOURS[place], "linestyle": _DASHES[turn % len(_DASHES)]}


def mark_style(number: int) -> dict[str, Any]:
    """The look of the nth of several sets of points."""
    return {"color": line_style(number)["color"], "marker": _MARKERS[number % len(_MARKERS)]}


def ordered_colours(count: int, scale: str = "viridis") -> Sequence[Any]:
    """Colours from dark to light, for things that have an order, such as ages."""
    return [*map(tuple, matplotlib.colormaps[scale](np.arange(1, count + 1) / (count + 2))[:, :3])]


def band(ax: Axes, x: Any, lower: Any, upper: Any, color: Any = BLUE, **style: Any) -> None:
    """Shade an interval, unless it has no width, as for a fit with one draw."""
    if np.any(np.asarray(upper) > np.asarray(lower)):
        ax.fill_between(x, lower, upper, color=color, **{"alpha": 0.2, "linewidth": 0, **style})


def ribbon(ax: Axes, rows: Any, name: object = None, *, x: str = "year", **style: Any) -> None:
    """A table's `estimate` as a line, over the band from its `lower` to its `upper`."""
    style = {"color": BLUE, "marker": "o" if len(rows[x]) == 1 else "", **style}
    band(ax, rows[x], rows["lower"], rows["upper"], style["color"], alpha=style.pop("shade", 0.2))
    ax.plot(rows[x], rows["estimate"], label=entry(name), **style)


def dots(ax: Axes, x: Any, y: Any, name: object = None, **style: Any) -> None:
    """Points as one artist."""
    style = {"color": INK, "marker": "o", "markersize": 3.2, "markeredgewidth": 0, **style}
    many = np.size(x) > _MOST_OUTLINES
    ax.plot(x, y, linestyle="", label=entry(name), rasterized=many, **style)


def density(ax: Axes, values: Any, name: object = None, *, along: str = "x", color: str) -> None:
    """A shaded kernel density, with Scott's bandwidth."""
    if (width := np.std(values) * len(values) ** -0.2) > 0:
        grid = np.linspace(min(values) - 3 * width, max(values) + 3 * width, 150)
        heights = np.exp(-0.5 * ((grid[:, None] - values) / width) ** 2).mean(axis=1)
        fill = ax.fill_between if along == "x" else ax.fill_betweenx
        look: Any = {"facecolor": (color, 0.25), "edgecolor": color, "label": entry(name)}
        fill(grid, 0, heights / (width * np.sqrt(2 * np.pi)), **look)


def bubbles(ax: Axes, years: Any, ages: Any, share: Any, colours: Any) -> float:
    """Circles whose areas are `share` of the largest that fits a cell. Returns that area."""
    width, height = ax.get_position().size * ax.figure.get_size_inches()  # type: ignore[union-attr]
    cell = 72 * min(width / (np.ptp(years) + 2), height / (np.ptp(ages) + 1.4))
    area = float(min(1.25 * cell, 20) ** 2)
    many = len(share) > _MOST_OUTLINES
    ax.scatter(years, ages, area * share, colours, alpha=0.8, linewidths=0, rasterized=many)
    ax.set(xlim=(min(years) - 1, max(years) + 1), ylim=(min(ages) - 0.7, max(ages) + 0.7))
    return area


def guide(ax: Axes, *, x: Any = None, y: Any = None, name: object = None, **style: Any) -> None:
    """A dashed line across the panel, to read values against."""
    style = {"color": GREY, "linestyle": "--", "linewidth": 1, "label": entry(name), **style}
    if x is not None:
        ax.axvline(x, **style)
    if y is not None:
        ax.axhline(y, **style)


def remark(ax: Axes, text: str, color: str = INK) -> None:
    """A few words in the panel's top right corner."""
    box = {"facecolor": "white", "alpha": 0.75, "linewidth": 0, "pad": 1.5}
    place: dict[str, Any] = {"transform": ax.transAxes, "ha": "right", "va": "top"}
    ax.text(0.99, 0.98, text, size=8, color=color, bbox=box, **place)


def entry(name: object) -> str | None:
    """A name for the legend. Matplotlib would drop one that starts with an underscore."""
    if name is None:
        return None
    text = plain(name, 48)
    return f" {text}" if text.startswith("_") else text


def with_caution(figure: Figure, text: str) -> Figure:
    """Add a line of warning below the panels, if there is one."""
    if text:
        before = figure.get_figheight()
        after = before + 0.2
        figure.set_figheight(after)
        for ax in figure.axes:
            x, y, width, height = ax.get_position().bounds
            ax.set_position((x, (y * before + 0.2) / after, width, height * before / after))
        figure.text(_LEFT / WIDTH, 0.06 / after, text, size=8, color=RED)
    return figure


def with_legend(figure: Figure) -> Figure:
    """Add a strip above the panels that names each labelled artist once."""
    handles: dict[str, Any] = {}
    for ax in figure.axes:
        for handle, name in zip(*ax.get_legend_handles_labels(), strict=True):
            handles.setdefault(name, handle)
    if not handles:
        return figure
    widths = np.array([0.52 + 0.066 * len(name) for name in handles])
    columns = next(
        count
        for count in range(len(widths), 0, -1)
        if sum(column.max() for column in np.array_split(widths, count)) < WIDTH - 0.5
    )
    rows = -(-len(handles) // columns)
    before = figure.get_figheight()
    after = before + 0.08 + 0.19 * rows
    figure.set_figheight(after)
    for ax in figure.axes:
        ax.set_position(tuple(ax.get_position().bounds * np.tile([1, before / after], 2)))
    figure.legend(
        handles.values(),
        handles,
        loc="upper left",
        bbox_to_anchor=(0.55 / WIDTH, 1),
        ncols=columns,
        borderaxespad=0.2,
        columnspacing=1.5,
    )
    return figure
