"""Where a plot is drawn: on a figure of its own, or on the user's `ax` or `figure`.

Our own figures are made without pyplot. In our own look they are laid out in inches, because
measuring every label would cost more than drawing the plot. Under a user's theme they are measured.
"""

import functools
import io
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, ParamSpec, TypedDict

import numpy as np
from matplotlib import rc_context, rcParams
from matplotlib.axes import Axes
from matplotlib.figure import Figure, FigureBase
from matplotlib.ticker import FuncFormatter, MaxNLocator

from bayesfish._keywords import checks_keywords
from bayesfish.errors import InputError, suggest
from bayesfish.report import theme
from bayesfish.report.wording import plain, tick

WIDTH = 9.0
_LEFT, _RIGHT, _ABOVE, _BELOW = 0.66, 0.14, 0.3, 0.46
Settings = ParamSpec("Settings")


class Where(TypedDict, total=False):
    ax: Axes | None
    figure: FigureBase | None


class _Picture(Figure):
    """A figure that a notebook shows even where pyplot was never set up."""

    def _repr_png_(self) -> bytes:
        buffer = io.BytesIO()
        self.savefig(buffer, format="png")
        return buffer.getvalue()


class Frame(NamedTuple):
    """A plot's panels, and the figure or subfigure that holds them."""

    holder: Any
    axes: list[Axes]
    has_users_ax: bool = False

    @property
    def whole(self) -> Figure:
        return self.holder.figure


def styled(draw: Callable[Settings, Figure]) -> Callable[Settings, Figure]:
    """Draw in the user's theme, or in our look where there is none."""

    @functools.wraps(draw)
    def wrapper(*args: Settings.args, **kwargs: Settings.kwargs) -> Figure:
        is_placed = kwargs.get("ax") is not None or kwargs.get("figure") is not None
        is_plain = not (theme.is_ours() or is_placed) and theme.is_unset()
        with theme.ours() if is_plain else rc_context({"text.parse_math": False}):
            return draw(*args, **kwargs)

    return checks_keywords(wrapper)


def one_below_another(draw: Callable[Settings, Figure]) -> Callable[Settings, Figure]:
    """For a plot of one fit: given several by name, draw each in a part of the figure."""

    @functools.wraps(draw)
    def wrapper(*args: Any, **kwargs: Any) -> Figure:
        if not (args and isinstance(args[0], Mapping) and args[0]):
            return draw(*args, **kwargs)
        if kwargs.pop("ax", None) is not None:
            raise InputError("ax: each of these fits needs panels of its own. Give a `figure`.")
        given = kwargs.pop("figure", None)
        holder = _holder(given, 1.0, is_measured=True)
        parts = holder.subfigures(len(args[0]), 1, squeeze=False)[:, 0]
        for part, (name, fit) in zip(parts, args[0].items(), strict=True):
            draw(fit, *args[1:], **kwargs | {"figure": part})
            part.supylabel(plain(name, 30), weight="bold")
        if given is None:
            holder.set_figheight(sum(part._wanted_height + 0.4 for part in parts))
        return holder.figure

    return wrapper


def panels(
    where: Where,
    count: int,
    columns: int = 2,
    height: float = 2.4,
    *,
    left: float = _LEFT,
    right: float = _RIGHT,
    above: float = _ABOVE,
    names: float = 0.0,
) -> tuple[Frame, list[Axes]]:
    """`count` panels in rows. The sizes are a panel's, in inches; `names` is room before a row."""
    if unknown := [key for key in where if key not in ("ax", "figure")]:
        raise InputError(
            f"This plot has no `{unknown[0]}`. {suggest(unknown[0], ['ax', 'figure'])}"
        )
    rows = -(-count // columns)
    columns, width = -(-count // rows), (WIDTH - names) / -(-count // rows)
    if (ax := where.get("ax")) is not None:
        frame = Frame(_users_ax(ax, count, where).figure, [ax], True)
    elif where.get("figure") is not None or not theme.is_ours():
        holder = _holder(where.get("figure"), rows * height + 0.3, is_measured=True)
        holder._wanted_height, grid = (
            rows * height * _magnification(),
            holder.add_gridspec(rows, columns),
        )
        frame = Frame(holder, [holder.add_subplot(grid[k]) for k in range(count)])
    else:
        frame = Frame(_holder(None, rows * height, is_measured=False), [])
        inner, size = (width - left - right, height - above - _BELOW), [WIDTH, rows * height] * 2
        for k in range(count):
            corner = names + k % columns * width + left, (rows - 1 - k // columns) * height + _BELOW
            frame.axes.append(ax := frame.holder.add_axes(np.divide([*corner, *inner], size)))
            ax.xaxis.set_label_coords(0.5, -0.23 / inner[1])
            ax.yaxis.set_label_coords(-0.44 / inner[0], 0.5)
    for ax in frame.axes:
        for axis, room in zip((ax.xaxis, ax.yaxis), size_of(ax) / (0.5, 0.26), strict=True):
            axis.set_major_locator(MaxNLocator(int(np.clip(room, 3, 7)), steps=[1, 2, 5, 10]))
            axis.set_major_formatter(FuncFormatter(tick))
    return frame, list(frame.axes)


def size_of(ax: Axes) -> np.ndarray:
    """In inches, less as much as the theme's letters are larger than ours."""
    return np.array(ax.bbox.size) / ax.figure.dpi * 9 / rcParams["font.size"]


def is_measured(figure: Frame) -> bool:
    return figure.has_users_ax or hasattr(figure.holder, "_wanted_height")


def with_caution(figure: Frame, text: str) -> Frame:
    """Add a line of warning below the panels, if there is one."""
    look: dict[str, Any] = {"size": 8, "color": theme.RED}
    if text and figure.has_users_ax:
        ax = figure.axes[0]
        ax.annotate(
            text, (0.5, 0), (0, -3), ax.xaxis.label, "offset points", ha="center", va="top", **look
        )
    elif text and is_measured(figure):
        figure.holder.supxlabel(text, **look)
    elif text:
        figure.whole.text(_LEFT / WIDTH, 0.06 / _grown(figure.whole, 0.2, 0), text, **look)
    return figure


def with_legend(figure: Frame) -> Figure:
    """Name each labelled artist once: above the panels, or inside a user's `ax`."""
    handles: dict[str, Any] = {}
    for ax in figure.axes:
        for handle, name in zip(*ax.get_legend_handles_labels(), strict=True):
            handles.setdefault(name, handle)
    if handles and figure.has_users_ax:
        figure.axes[0].legend(
            handles.values(), handles, fontsize="x-small", ncols=1 + len(handles) // 6
        )
    elif handles:
        room = figure.holder.bbox.width / figure.whole.dpi * 9 / rcParams["font.size"] - 0.5
        widths = np.array([0.52 + 0.066 * len(name) for name in handles])
        counts = range(len(widths), 0, -1)
        fits = (n for n in counts if sum(c.max() for c in np.array_split(widths, n)) < room)
        look: dict[str, Any] = {"ncols": next(fits, 1), "borderaxespad": 0.2, "columnspacing": 1.5}
        if is_measured(figure):
            look |= {"loc": "outside upper left", "frameon": False}
        else:
            _grown(figure.whole, 0, 0.08 + 0.19 * -(-len(handles) // look["ncols"]))
            look |= {"loc": "upper left", "bbox_to_anchor": (0.55 / WIDTH, 1)}
        figure.holder.legend(handles.values(), handles, **look)
    return figure.whole


def _users_ax(ax: object, count: int, where: Where) -> Axes:
    if not isinstance(ax, Axes) or where.get("figure") is not None:
        raise InputError("Give one of matplotlib's Axes as `ax`, or else a `figure`, and not both.")
    if count > 1:
        raise InputError(f"ax: this plot has {count} panels. Give a `figure`, or choose one panel.")
    return ax


def _magnification() -> float:
    return max(1.0, rcParams["font.size"] / 10)


def _holder(given: Any, height: float, is_measured: bool) -> Any:
    if given is None:
        size = np.array([WIDTH, height]) * _magnification()
        layout: Any = "constrained" if is_measured else "none"
        return _Picture(figsize=tuple(size), dpi=110 if theme.is_ours() else None, layout=layout)
    if not isinstance(given, FigureBase):
        raise InputError(f"figure: found a {type(given).__name__}. Give a Figure or a SubFigure.")
    whole: Any = given.figure
    if whole.get_layout_engine() is None and not whole.axes:
        whole.set_layout_engine("constrained")
    return given


def _grown(figure: Figure, below: float, above: float) -> float:
    """Add so many inches, while the panels keep their size. This gives the new height."""
    before = figure.get_figheight()
    figure.set_figheight(after := before + below + above)
    for ax in figure.axes:
        x, y, width, height = ax.get_position().bounds
        ax.set_position((x, (y * before + below) / after, width, height * before / after))
    return after
