"""What happens when a model is fitted again: to fewer data, from elsewhere, or to its own."""

from typing import Any, Unpack

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from bayesfish import diagnose
from bayesfish.data.stock import Stock
from bayesfish.report import canvas
from bayesfish.report.canvas import label
from bayesfish.report.panels import (
    Where,
    panels,
    styled,
    with_legend,
)
from bayesfish.report.plots.history import frame
from bayesfish.report.plots.inputs import as_table
from bayesfish.report.plots.residuals import title_of
from bayesfish.report.theme import GREY, RED, colours
from bayesfish.report.wording import name_of, number

_BAND = ("quantity", "year", "estimate", "lower", "upper", "converged")
_PROFILE = ("component", "nll", "delta", "converged")
_STATUS = ("ssb", "fbar", "b_bmsy", "f_fmsy")
_FAILED = {"marker": "X", "markersize": 8, "color": RED, "zorder": 6}
_UNCONVERGED = "Not converged"


@styled
def retrospective(
    table: pd.DataFrame, *, stock: Stock | None = None, **where: Unpack[Where]
) -> Figure:
    """Each peel over the full fit, with Mohn's rho, from `bf.diagnose.retrospective`.

    The last 25 years are shown, or more where the peels need them. `stock` gives the units.

    Args:
        table: That table.
        stock: The data, for their units.
        **where: `ax` or `figure`, to draw on.

    Returns:
        The figure.

    Examples:
        >>> import bayesfish as bf
        >>> fit = bf.model("biodyn").optimize(bf.simulate_production(seed=1).stock, draws=50)
        >>> table = bf.diagnose.retrospective(fit, 2)
        >>> figure = bf.plot.retrospective(table)
    """
    table = as_table(table, ("peel", *_BAND), "bf.diagnose.retrospective")
    rho = diagnose.mohns_rho(table).set_index("quantity")["rho"]
    peels = int(table["peel"].max())
    groups = table[table["year"] > table["year"].max() - max(25, 2 * peels)].groupby(
        "quantity", sort=False
    )
    figure, axes = panels(where, len(groups))
    shades = canvas.ordered_colours(peels + 1)
    for ax, (quantity, fits) in zip(axes, groups, strict=True):
        for peel, rows in fits.groupby("peel"):
            end = rows.iloc[-1]
            if peel == 0:
                canvas.ribbon(ax, rows, "All years, 90% interval", color=colours.ink, shade=0.12)
                continue
            style = {"color": shades[int(end["peel"])], "marker": "o", "markevery": [-1]}
            ax.plot(
                rows["year"], rows["estimate"], label=f"To {end['year']}", markersize=4.5, **style
            )
            if not rows["converged"].all():
                canvas.dots(ax, end["year"], end["estimate"], _UNCONVERGED, **_FAILED)
        title = name_of(str(quantity), stock)
        if quantity in rho.index:
            title += f": Mohn's rho {number(rho[quantity], 0.1, 2)}"
        frame(ax, str(quantity), stock, title)
    return with_legend(figure)


@styled
def hindcast(table: pd.DataFrame, **where: Unpack[Where]) -> Figure:
    """Predictions of index values that each refit had not seen, from `bf.diagnose.hindcast`.

    An index by age is shown as the geometric mean of its ages; its MASE is over all of them.

    Args:
        table: That table.
        **where: `ax` or `figure`, to draw on.

    Returns:
        The figure.

    Examples:
        >>> import bayesfish as bf
        >>> fit = bf.model("biodyn").optimize(bf.simulate_production(seed=1).stock, draws=50)
        >>> table = bf.diagnose.hindcast(fit, 3)
        >>> figure = bf.plot.hindcast(table)
    """
    values = ["observed", "predicted", "naive"]
    table = as_table(table, ("source", "year", "converged", *values), "bf.diagnose.hindcast")
    mase = diagnose.mase(table).set_index("source")["mase"]
    groups = table.dropna(subset=values).groupby("source", sort=False)
    figure, axes = panels(where, max(len(groups), 1), 3, 2.2)
    for ax, (name, rows) in zip(axes, groups, strict=False):
        means = np.exp(np.log(rows[values]).groupby(rows["year"]).mean())
        years = means.index
        ax.plot(
            years, means["observed"], color=colours.ink, marker="o", markersize=4, label="Observed"
        )
        canvas.dots(
            ax, years, means["predicted"], "Predicted", color=colours.main, marker="D", markersize=6
        )
        canvas.dots(
            ax,
            years,
            means["naive"],
            "Last value seen",
            color=colours.second,
            marker="s",
            markersize=5,
        )
        failed = means["predicted"][~rows.groupby("year")["converged"].all()]
        if len(failed):
            canvas.dots(ax, failed.index, failed, _UNCONVERGED, **_FAILED)
        ax.set_xlim(years.min() - 0.5, years.max() + 0.5)
        ax.set_ylim(0, 1.3 * means.max().max())
        canvas.remark(ax, f"MASE {number(mase.get(name, np.nan), 0.1)}")
        label(ax, title_of(name), "Year", "Index (data units)")
    return with_legend(figure)


@styled
def leave_out_indices(
    table: pd.DataFrame, *, stock: Stock | None = None, **where: Unpack[Where]
) -> Figure:
    """The fit without each index in turn, from `bf.diagnose.leave_out_indices`.

    Args:
        table: That table.
        stock: The data, for their units.
        **where: `ax` or `figure`, to draw on.

    Returns:
        The figure.

    Examples:
        >>> import bayesfish as bf
        >>> stock = bf.simulate_production(seed=1, index_sd=[0.2, 0.3]).stock
        >>> fit = bf.model("biodyn").optimize(stock, draws=50)
        >>> table = bf.diagnose.leave_out_indices(fit)
        >>> figure = bf.plot.leave_out_indices(table)
    """
    table = as_table(table, ("left_out", *_BAND), "bf.diagnose.leave_out_indices")
    names = [name for name in table["left_out"].unique() if name != ""]
    groups = table.groupby("quantity", sort=False)
    figure, axes = panels(where, len(groups))
    for ax, (quantity, fits) in zip(axes, groups, strict=True):
        for name, rows in fits.groupby("left_out", sort=False):
            if name == "":
                canvas.ribbon(ax, rows, "All indices, 90% interval", color=colours.ink, shade=0.12)
                continue
            words = f"Without {name}" + (" (not converged)" if not rows["converged"].all() else "")
            style: dict[str, Any] = canvas.line_style(names.index(name)) | {
                "label": canvas.entry(words)
            }
            ax.plot(rows["year"], rows["estimate"], linewidth=1.1, **style)
        frame(ax, str(quantity), stock)
    return with_legend(figure)


@styled
def jitter(table: pd.DataFrame, **where: Unpack[Where]) -> Figure:
    """Where each start ended against the fit, from the table of `bf.diagnose.jitter`.

    Args:
        table: That table.
        **where: `ax` or `figure`, to draw on.

    Returns:
        The figure.

    Examples:
        >>> import bayesfish as bf
        >>> fit = bf.model("biodyn").optimize(bf.simulate_production(seed=1).stock, draws=50)
        >>> table = bf.diagnose.jitter(fit, 3)
        >>> figure = bf.plot.jitter(table)
    """
    table = as_table(table, ("start", "difference", "converged"), "bf.diagnose.jitter")
    figure, (ax,) = panels(where, 1, height=2.3)
    good = table["converged"].astype(bool)
    canvas.guide(ax, y=0, name="The fit")
    canvas.dots(
        ax,
        table["start"][good],
        table["difference"][good],
        "Converged",
        color=colours.main,
        markersize=6,
    )
    if not good.all():
        # A start that gave no number at all stands on the line, so that it is still seen.
        ends = table["difference"][~good].replace([np.inf, -np.inf], np.nan).fillna(0)
        canvas.dots(ax, table["start"][~good], ends, _UNCONVERGED, **_FAILED)
    low, high = ax.get_ylim()
    ax.set_ylim(min(low, -0.5), max(high, 0.5))
    label(ax, "Jittered starts", "Start", "NLL less the fit's")
    return with_legend(figure)


@styled
def self_test(table: pd.DataFrame, **where: Unpack[Where]) -> Figure:
    """The errors of refits to simulated data, and their coverage, from `bf.diagnose.self_test`.

    Args:
        table: That table.
        **where: `ax` or `figure`, to draw on.

    Returns:
        The figure.

    Examples:
        >>> import bayesfish as bf
        >>> fit = bf.model("biodyn").optimize(bf.simulate_production(seed=1).stock, draws=50)
        >>> table = bf.diagnose.self_test(fit, 3)
        >>> figure = bf.plot.self_test(table)
    """
    table = as_table(table, ("replicate", "truth", *_BAND), "bf.diagnose.self_test")
    summary = diagnose.self_test_summary(table)
    groups = table[table["quantity"].isin(_STATUS)].groupby("quantity", sort=False)
    # A method with no intervals has no coverage.
    columns = 2 if summary["coverage"].notna().any() else 1
    figure, axes = panels(where, columns * len(groups), 2, 2.1)
    for count, (quantity, rows) in enumerate(groups):
        name, found = name_of(str(quantity)), summary[summary["quantity"] == quantity]
        errors = rows["estimate"] / rows["truth"].where(rows["truth"] > 0) - 1
        lower, upper = (100 * errors.groupby(rows["year"]).quantile(p) for p in (0.05, 0.95))
        line = {
            "year": found["year"],
            "estimate": 100 * found["bias"],
            "lower": lower,
            "upper": upper,
        }
        ax = axes[columns * count]
        canvas.ribbon(ax, line, "Median and 90% of replicates")
        canvas.guide(ax, y=0)
        label(ax, f"{name}: error", "Year", "Relative error (%)")
        if columns == 2:
            ax = axes[2 * count + 1]
            ax.plot(found["year"], 100 * found["coverage"], color=colours.main)
            canvas.guide(ax, y=90)
            ax.set_ylim(0, 104)
            label(ax, f"{name}: coverage", "Year", "Truth in interval (%)")
    return with_legend(figure)


@styled
def compare(table: pd.DataFrame, **where: Unpack[Where]) -> Figure:
    """Models by how far they fall behind the best, from the table of `bf.diagnose.compare`.

    Args:
        table: That table.
        **where: `ax` or `figure`, to draw on.

    Returns:
        The figure.

    Examples:
        >>> import bayesfish as bf
        >>> stock = bf.simulate_production(seed=1).stock
        >>> fits = {p: bf.model("biodyn", shape=float(p)).optimize(stock) for p in ("1", "2")}
        >>> table = bf.diagnose.compare(fits)
        >>> figure = bf.plot.compare(table)
    """
    table = as_table(table, ("model", "difference"), "bf.diagnose.compare")
    figure, (ax,) = panels(where, 1, height=1.05 + 0.3 * len(table), left=2.2)
    rows, behind = np.arange(len(table)), table["difference"].abs()
    if "difference_se" in table:
        error = table["difference_se"]
        ax.hlines(rows, behind - error, behind + error, GREY, label="One standard error")
    canvas.dots(ax, behind, rows, color=colours.main, markersize=7)
    if not (good := table["converged"].to_numpy(bool)).all():
        canvas.dots(ax, behind[~good], rows[~good], _UNCONVERGED, **_FAILED)
    canvas.guide(ax, x=0)
    canvas.name_rows(ax, table["model"], 32)
    score = "AIC above" if "aic" in table else "Expected log predictive density below"
    score = "Interval score above" if "interval_score" in table else score
    label(ax, "Models compared", f"{score} the best model's")
    return with_legend(figure)


@styled
def profile(table: pd.DataFrame, **where: Unpack[Where]) -> Figure:
    """A profile over one or two parameters by data component, from `bf.diagnose.profile`.

    Args:
        table: That table.
        **where: `ax` or `figure`, to draw on.

    Returns:
        The figure.

    Examples:
        >>> import bayesfish as bf
        >>> fit = bf.model("biodyn").optimize(bf.simulate_production(seed=1).stock, draws=50)
        >>> table = bf.diagnose.profile(fit, "r", points=5)
        >>> figure = bf.plot.profile(table)
    """
    table = as_table(table, _PROFILE, "bf.diagnose.profile").replace([np.inf, -np.inf], np.nan)
    names = profiled(table)
    return _surface(where, table, *names) if len(names) == 2 else _curves(where, table, names[0])


def profiled(table: pd.DataFrame) -> list[str]:
    """The parameters of a profile."""
    return [str(name) for name in table if name not in _PROFILE]


def _curves(where: Where, table: pd.DataFrame, name: str) -> Figure:
    figure, (ax,) = panels(where, 1, height=3.2)
    total = table[table["component"] == "total"]
    parts = table[table["component"] != "total"].groupby("component", sort=False)
    for count, (part, rows) in enumerate(parts):
        style: dict[str, Any] = canvas.line_style(count) | {"label": canvas.entry(title_of(part))}
        ax.plot(rows[name], rows["delta"], linewidth=1.2, zorder=3, **style)
    ax.plot(total[name], total["delta"], color=colours.ink, linewidth=2.6, label="Total")
    if len(failed := total[~total["converged"].astype(bool)]):
        canvas.dots(
            ax, failed[name], failed["delta"].fillna(0).clip(upper=14), _UNCONVERGED, **_FAILED
        )
    canvas.guide(ax, y=1.353, name="Limit of a 90% interval")
    low, high = ax.get_ylim()
    ax.set_ylim(max(low, 1.1 * table["delta"].min() - 0.5, -15), min(high, 15))
    label(ax, f"Profile of {name_of(name)}", name_of(name), "Change in negative log-likelihood")
    return with_legend(figure)


def _surface(where: Where, table: pd.DataFrame, x: str, y: str) -> Figure:
    parts = dict(list(table.groupby("component", sort=False)))
    parts = {"total": parts.pop("total")} | (parts if len(parts) > 1 else {})
    figure, axes = panels(where, len(parts), 3, 3.6 if len(parts) == 1 else 2.5)
    # Half of chi-squared with two degrees of freedom is -log(1 - confidence).
    levels = {"50%": np.log(2), "90%": np.log(10), "99%": np.log(100), "99.99%": np.log(1e4)}
    shades = canvas.ordered_colours(len(levels), "Blues_r")
    for ax, (part, rows) in zip(axes, parts.items(), strict=True):
        grid = rows.pivot_table("delta", y, x, dropna=False)
        if min(grid.shape) > 1 and grid.notna().any().any():
            above = grid - grid.min().min()
            ax.contourf(grid.columns, grid.index, above, [0, *levels.values()], colors=shades)
            best = rows.loc[rows["delta"].idxmin()]
            canvas.dots(
                ax, best[x], best[y], "Lowest", color=colours.second, marker="*", markersize=11
            )
        if len(failed := rows[~rows["converged"].astype(bool)]):
            canvas.dots(ax, failed[x], failed[y], _UNCONVERGED, **_FAILED | {"markersize": 3.5})
        label(ax, "Total" if part == "total" else title_of(part), name_of(x), name_of(y))
    for words, colour in zip(levels, shades, strict=True):
        canvas.dots(axes[0], [], [], f"{words} region", color=colour, marker="s", markersize=9)
    return with_legend(figure)


@styled
def influence(jackknife: object, **where: Unpack[Where]) -> Figure:
    """How far each estimate moves when a year is left out, from `bf.diagnose.jackknife`.

    Args:
        jackknife: What that returns.
        **where: `ax` or `figure`, to draw on.

    Returns:
        The figure.

    Examples:
        >>> import bayesfish as bf
        >>> fit = bf.model("biodyn").optimize(bf.simulate_production(seed=1).stock, draws=50)
        >>> figure = bf.plot.influence(bf.diagnose.jackknife(fit))
    """
    columns = ("year", "quantity", "change", "converged")
    table = as_table(getattr(jackknife, "influence", jackknife), columns, "bf.diagnose.jackknife")
    moved = table.groupby("quantity")["change"].transform(lambda change: change.abs().max() > 1e-9)
    groups = (table[moved] if moved.any() else table).groupby("quantity", sort=False)
    figure, axes = panels(where, len(groups), 3, 1.9)
    for ax, (quantity, rows) in zip(axes, groups, strict=True):
        ax.vlines(rows["year"], 0, 100 * rows["change"], colours.main, linewidth=2)
        canvas.guide(ax, y=0, linestyle="-")
        if len(failed := rows[~rows["converged"].astype(bool)]):
            canvas.dots(ax, failed["year"], np.zeros(len(failed)), _UNCONVERGED, **_FAILED)
        label(ax, name_of(str(quantity)), "Year", "Change (%)")
    return with_legend(figure)
