"""The futures of a closed loop, year by year.

Where a result has several operating models or stocks, each plot draws one of them: by default
the weighted reference set, and the first stock.
"""

from collections.abc import Sequence
from typing import Unpack

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bayesfish.data.stock import Stock
from bayesfish.errors import InputError
from bayesfish.mse.result import MSEResult
from bayesfish.mse.tally import REFERENCE_SET
from bayesfish.report import canvas
from bayesfish.report.panels import (
    Frame,
    Where,
    panels,
    styled,
    with_caution,
    with_legend,
)
from bayesfish.report.plots.advice import RECENT_YEARS
from bayesfish.report.plots.history import frame
from bayesfish.report.plots.inputs import chosen, expect, headline, only
from bayesfish.report.theme import GREEN, RED, colours
from bayesfish.report.wording import name_of

_LEVELS = {
    "ssb": ("bmsy", "blim"),
    "biomass": ("bmsy", "blim"),
    "fbar": ("fmsy",),
    "harvest_rate": ("fmsy",),
}


@styled
def trajectories(
    result: MSEResult,
    quantities: Sequence[str] | None = None,
    *,
    single: int = 3,
    operating_model: str | None = None,
    stock: str | None = None,
    **where: Unpack[Where],
) -> Figure:
    """The true stock under each procedure: median, 90% band, and single futures over them.

    Args:
        result: What `bf.evaluate` returns.
        quantities: Names as in its `trajectories`; by default biomass, F and catch.
        single: How many single futures to draw. They are the same ones for every procedure.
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
        >>> figure = bf.plot.trajectories(result)
    """
    table, data = _bands(result, operating_model, stock), data_of(result, stock)
    table = table[table["year"] >= result.years[0] - RECENT_YEARS]
    known = list(table["quantity"].unique())
    names = chosen(headline(known) if quantities is None else quantities, known, "quantity")
    case = _one_case(result, operating_model)
    futures = result.data.sel(operating_model=case, stock=stock or result.stocks[0])
    points = only(result.reference_points(), case, stock).iloc[0]
    if len(result.operating_models) > 1 and case != operating_model:
        points = _common(result, stock, points)
    figure, axes = panels(where, len(names) * len(result.procedures), len(names), 2.1)
    for number, ax in enumerate(axes):
        procedure, name = result.procedures[number // len(names)], names[number % len(names)]
        rows = table[(table["procedure"] == procedure) & (table["quantity"] == name)]
        canvas.ribbon(ax, rows, "Median, 90% interval", linewidth=2)
        lines = futures[name].sel(procedure=procedure).transpose("iteration", "year").values
        for line in lines[: max(single, 0)]:
            ax.plot(
                result.years,
                line,
                color=colours.ink,
                linewidth=0.6,
                alpha=0.7,
                label="Single futures",
            )
        canvas.guide(ax, x=result.years[0] - 0.5, linestyle=":")
        for level in _LEVELS.get(name, ()):
            if np.isfinite(points[level]):
                look = ("Blim", RED) if level == "blim" else ("MSY level", GREEN)
                canvas.guide(ax, y=points[level], name=look[0], color=look[1])
        is_plain = len(result.procedures) == 1 and len(procedure) > 16
        frame(ax, name, data, f"{procedure}: " * (not is_plain) + name_of(name))
    for column, name in enumerate(names):
        _same_scale(axes[column :: len(names)], table[table["quantity"] == name])
    return finished(figure, result)


@styled
def perceived(
    result: MSEResult,
    *,
    operating_model: str | None = None,
    stock: str | None = None,
    **where: Unpack[Where],
) -> Figure:
    """The true stock beside what each procedure's estimator made of it, as in `trajectories`.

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
        >>> figure = bf.plot.perceived(result)
    """
    table, data = _bands(result, operating_model, stock), data_of(result, stock)
    procedures = estimating(table)
    if not procedures:
        raise InputError("No procedure here estimates the stock, so nothing was perceived.")
    figure, axes = panels(where, 2 * len(procedures), 2, 2.1)
    for row, procedure in enumerate(procedures):
        series = dict(list(table[table["procedure"] == procedure].groupby("quantity")))
        # A production model sees a stock with ages in other terms, so status is the common ground.
        pair = next(
            (
                names
                for names in (("ssb", "fbar"), ("biomass", "harvest_rate"))
                if all(name in series and f"perceived_{name}" in series for name in names)
            ),
            ("b_bmsy", "f_fmsy"),
        )
        for ax, name in zip(axes[2 * row : 2 * row + 2], pair, strict=True):
            true, seen = series[name], series.get(f"perceived_{name}", series[name][:0])
            canvas.ribbon(ax, true[true["year"] >= seen["year"].min()], "True")
            canvas.ribbon(ax, seen, "Perceived", color=colours.second, linestyle="--")
            frame(ax, name, data, f"{procedure}: {name_of(name)}")
    return finished(figure, result)


def finished(figure: Frame, result: MSEResult) -> Figure:
    """With its legend, and a warning where decisions failed or the cap on F was met."""
    total = result.counts().sum(numeric_only=True)
    words = [f"{total['failed']:,} of {total['decisions']:,} decisions failed."]
    words = words * bool(total["failed"])
    if total["capped"]:
        words.append(f"The cap on F was met in {total['capped']:,} of {total['years']:,} years.")
    return with_legend(with_caution(figure, " ".join(words)))


def estimating(table: pd.DataFrame) -> list[str]:
    """The procedures that have perceived values in a table of trajectories."""
    return list(table.loc[table["quantity"].str.startswith("perceived_"), "procedure"].unique())


def data_of(result: MSEResult, stock: str | None) -> Stock:
    """The data behind one stock of the result, for their units."""
    case = next(iter(result.specification["operating_models"].values()))
    names = [saved["name"] for saved in case["stocks"]]
    number = names.index(chosen(stock or result.stocks[0], names, "stock")[0])
    prefix = f"{case['groups'].removeprefix('input_')}data_{number}_"
    groups = {name.removeprefix(prefix): group for name, group in result._inputs.items()}
    return Stock._from_groups(groups, case["stocks"][number]["data"])


def as_result(result: object) -> MSEResult:
    return expect(result, MSEResult, "what bf.evaluate returns")


def _bands(result: MSEResult, operating_model: str | None, stock: str | None) -> pd.DataFrame:
    if not as_result(result).data.sizes["iteration"]:
        raise InputError("No iterations were kept, so there are none to draw. Raise `keep`.")
    for wanted, known, what in (
        (operating_model, (*result.operating_models, REFERENCE_SET), "operating model"),
        (stock, result.stocks, "stock"),
    ):
        chosen(wanted, known, what)
    return only(result.trajectories(history=True), operating_model, stock)


def _one_case(result: MSEResult, wanted: str | None) -> str:
    """The case itself, or for the reference set its heaviest member."""
    if wanted not in (None, REFERENCE_SET):
        return chosen(wanted, result.operating_models, "operating model")[0]
    return max(result.operating_models, key=lambda case: result.weights[case])


def _common(result: MSEResult, stock: str | None, points: pd.Series) -> pd.Series:
    """NaN for a reference point that differs within the reference set, as no line shows it."""
    levels = ["bmsy", "blim", "fmsy"]
    members = [case for case in result.operating_models if result.weights[case] > 0]
    table = pd.concat(only(result.reference_points(), case, stock)[levels] for case in members)
    return points[levels].where(table.max() <= 1.02 * table.min()).astype(float)


def _same_scale(axes: Sequence[Axes], rows: pd.DataFrame) -> None:
    """One scale down a column. A band that runs to the cap on F would flatten the rest."""
    top = min(max(ax.get_ylim()[1] for ax in axes), 4 * rows["estimate"].max())
    for ax in axes:
        ax.set_ylim(0, top if top > 0 else 1)
