"""The graphs of a change in the advice."""

from typing import TYPE_CHECKING, Unpack

import numpy as np
from matplotlib.figure import Figure

from bayesfish.errors import InputError
from bayesfish.report.canvas import label
from bayesfish.report.panels import Where, panels, styled, with_legend
from bayesfish.report.sections.change import signed
from bayesfish.report.sections.sheet import amount
from bayesfish.report.theme import GREEN, GREY, ORANGE, colours
from bayesfish.report.wording import with_unit

if TYPE_CHECKING:
    from bayesfish.report.explanation import Explanation


def _require(explanation: object) -> None:
    if not hasattr(explanation, "revisions"):
        found = type(explanation).__name__
        raise InputError(f"This draws what `explain_advice` returns, but was given a {found}.")


@styled
def waterfall(explanation: "Explanation", **where: Unpack[Where]) -> Figure:
    """The old advice, what each step adds or takes away, and the new advice.

    Args:
        explanation: What `explain_advice` returns.
        **where: The `ax` or the `figure` to draw in.

    Returns:
        The figure.

    Examples:
        >>> import bayesfish as bf
        >>> fit = bf.read_fit(bf.datasets.files("plaice")[0])
        >>> points = {"fmsy": 0.2, "btrigger": 5e5, "blim": 2e5}
        >>> old, new = (bf.advise(fit, points | {"fmsy": f}, iterations=9) for f in (0.2, 0.1))
        >>> figure = bf.plot.waterfall(bf.explain_advice(old, new))
    """
    _require(explanation)
    table, new = explanation.table(), explanation.new
    catch, change = table["catch"].to_numpy(), table["change"].to_numpy()[1:]
    figure, (ax,) = panels(where, 1, 1, 0.24 * len(table) + 1, names=1.2)
    places, ends = np.arange(len(table) + 1), np.append(catch, new.catch)
    starts = np.array([0, *catch[:-1], 0])
    tones = [colours.main, *np.where(change > 0, GREEN, ORANGE), colours.main]
    ax.barh(places, ends - starts, 0.65, starts, color=tones)
    ax.vlines(catch, places[:-1], places[1:], color=GREY, linewidth=0.6)
    words = [amount(catch[0]), *map(signed, change), amount(new.catch)]
    for place, edge, text in zip(places, np.maximum(starts, ends), words, strict=True):
        ax.annotate(text, (edge, place), (4, 0), textcoords="offset points", va="center")
    ax.set_yticks(places, [*table["step"], f"Advice for {new.year}"])
    ax.set(ylim=(places[-1] + 0.6, -0.6), xlim=(0, 1.15 * ends.max() or 1))
    ax.grid(False, axis="y")
    label(ax, "From the old advice to the new", with_unit("catch", new._stock), "")
    return figure.whole


@styled
def revisions(explanation: "Explanation", **where: Unpack[Where]) -> Figure:
    """SSB, F and recruits, as two sheets have them for the same years.

    Args:
        explanation: What `explain_advice` returns.
        **where: The `figure` to draw in.

    Returns:
        The figure.

    Examples:
        >>> import bayesfish as bf
        >>> fit = bf.read_fit(bf.datasets.files("plaice")[0])
        >>> points = {"fmsy": 0.2, "btrigger": 5e5, "blim": 2e5}
        >>> old, new = (bf.advise(fit, points | {"fmsy": f}, iterations=9) for f in (0.2, 0.1))
        >>> figure = bf.plot.revisions(bf.explain_advice(old, new))
    """
    _require(explanation)
    table = explanation.revisions()
    figure, axes = panels(where, 3, 3, 2.0)
    for ax, name in zip(axes, ("ssb", "fbar", "recruits"), strict=True):
        own = table[table["quantity"] == name]
        for which, colour in {"old": colours.second, "new": colours.main}.items():
            ahead = own[own[f"{which}_basis"] == "forecast"]
            ax.plot(own["year"], own[which], color=colour, label=f"The {which} sheet")
            ax.plot(ahead["year"], ahead[which], "o", color=colour, mfc="white", ms=4)
        ax.set_ylim(0, 1.1 * own[["old", "new"]].to_numpy().max() or 1)
        ax.set_xticks(years := own["year"].to_numpy()[::-3], map(str, years))
        label(ax, with_unit(name, explanation.new._stock), "Year", "")
    return with_legend(figure)
