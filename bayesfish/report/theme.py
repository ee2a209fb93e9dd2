"""The look of a plot: the user's theme if they have set one, and else ours, as in a report."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import matplotlib.style
from matplotlib import rcParams, rcParamsDefault
from matplotlib.colors import to_hex
from matplotlib.rcsetup import cycler

# Okabe and Ito's colours, which readers with any common colour blindness can tell apart. These
# keep their meaning under any theme.
ORANGE, GREEN, RED, YELLOW, GREY = "#E69F00", "#009E73", "#D55E00", "#F0E442", "#777777"
_PALETTE = ("#0072B2", ORANGE, GREEN, "#CC79A7", "#56B4E9", RED, "#555555")
_OF_A_THEME = ("axes.", "font.", "grid.", "legend.", "lines.", "text.", "xtick.", "ytick.")
_is_ours = ContextVar("is_ours", default=False)

_STYLE: Any = {
    "axes.prop_cycle": cycler(color=_PALETTE),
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


class _Colours:
    """Those of the theme that is in force."""

    @property
    def cycle(self) -> list[str]:
        return [*map(to_hex, rcParams["axes.prop_cycle"].by_key().get("color", [self.ink]))]

    @property
    def main(self) -> str:
        return self.cycle[0]

    @property
    def second(self) -> str:
        return (2 * self.cycle)[1]

    @property
    def ink(self) -> str:
        return to_hex(rcParams["text.color"])


colours = _Colours()


def is_ours() -> bool:
    return _is_ours.get()


def is_unset() -> bool:
    """Whether matplotlib still has its defaults."""
    keys = (key for key in rcParamsDefault if key.startswith(_OF_A_THEME))
    return all(rcParams[key] == rcParamsDefault[key] for key in keys)


@contextmanager
def ours() -> Iterator[None]:
    """Meanwhile plots have our look. The user's settings come back afterwards."""
    token = _is_ours.set(True)
    try:
        with matplotlib.style.context(_STYLE, after_reset=True):
            yield
    finally:
        _is_ours.reset(token)
