"""How well a fit follows its observations."""

from collections.abc import Mapping
from statistics import NormalDist
from typing import Any, Unpack

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from bayesfish import diagnose
from bayesfish.assess.fit import Fit
from bayesfish.errors import InputError
from bayesfish.report import canvas
from bayesfish.report.canvas import label
from bayesfish.report.panels import (
    Where,
    one_below_another,
    panels,
    styled,
    with_legend,
)
from bayesfish.report.plots.inputs import as_table, chosen, spread
from bayesfish.report.theme import GREY, RED, colours
from bayesfish.report.wording import number, sentence

_COLUMNS = ("source", "year", "age", "observed", "fitted", "residual", "standardized", "trend")
_RESIDUAL = "Log residual"
MOST_AGES = 12


@styled
@one_below_another
def fitted(fit: Fit | pd.DataFrame, source: str | None = None, **where: Unpack[Where]) -> Figure:
    """Observations with the values fitted to them, on a log scale.

    Args:
        fit: A fit, or the table of `Fit.residuals` or of `bf.diagnose.predictive_intervals`.
            The last adds the band that should hold 90% of the observations.
        source: "catch" or the name of an index. Data by age get a panel for each age, up to
            twelve. By default, every index without ages; if there is none, the first index.
        **where: `ax` or `figure`, to draw on.

    Returns:
        The figure.

    Examples:
        >>> import bayesfish as bf
        >>> fit = bf.model("biodyn").optimize(bf.simulate_production(seed=1).stock, draws=50)
        >>> figure = bf.plot.fitted(fit)
    """
    table = fit.residuals() if isinstance(fit, Fit) else fit
    table = as_table(table, ("source", "year", "age", "observed"), "Fit.residuals")
    table = _dated(table).rename(columns={"estimate": "fitted"})
    sources = list(table["source"].unique())
    if source is None:
        totals = list(table.loc[table["age"].isna(), "source"].unique())
        names = totals or [next((name for name in sources if name != "catch"), sources[0])]
    else:
        names = chosen(source, sources, "source")
    table = table[table["source"].isin(names)]
    by_age = table["age"].notna().all()
    if by_age:
        table = table[table["age"].isin(spread(np.unique(table["age"]), MOST_AGES))]
    seen = f"Observed, {names[0]}" if by_age else "Observed"
    groups = table.groupby("age" if by_age else "source", sort=by_age)
    figure, axes = panels(
        where, len(groups), *((4, 1.7) if by_age else (_columns(len(groups)), 2.1))
    )
    for ax, (key, rows) in zip(axes, groups, strict=True):
        # A year with no observation breaks the line, so that no gap is bridged.
        years = np.arange(rows["year"].min(), rows["year"].max() + 1)
        whole = rows.set_index("year").reindex(years)
        if "lower" in whole:
            canvas.band(ax, years, whole["lower"], whole["upper"], label="90% predictive interval")
        ax.plot(
            years, whole["fitted"], color=colours.main, marker=".", markersize=2, label="Fitted"
        )
        canvas.dots(ax, rows["year"], rows["observed"], seen, markersize=2.4 if by_age else 3.2)
        if (rows[["observed", "fitted"]] > 0).all(axis=None):
            canvas.logarithmic(ax)
        unit = "Numbers" if by_age else "Catch" if "catch" in str(key).split() else "Index"
        label(ax, f"Age {key:.0f}" if by_age else title_of(key), "Year", f"{unit} (data units)")
        if by_age:
            ax.set_xlim(table["year"].min() - 1, table["year"].max() + 1)
            ax.set_ylabel(unit)
    return with_legend(figure)


@styled
@one_below_another
def residuals(
    fit: Fit | pd.DataFrame, runs: pd.DataFrame | None = None, **where: Unpack[Where]
) -> Figure:
    """Log residuals by year with a loess line, a panel for the catch and for each index.

    Args:
        fit: A fit, or the table of `bf.diagnose.residuals`.
        runs: The table of `bf.diagnose.runs_test`, whose verdicts are written in the panels.
        **where: `ax` or `figure`, to draw on.

    Returns:
        The figure.

    Examples:
        >>> import bayesfish as bf
        >>> fit = bf.model("biodyn").optimize(bf.simulate_production(seed=1).stock, draws=50)
        >>> figure = bf.plot.residuals(fit)
    """
    table = _dated(_residuals(fit))
    if runs is None and isinstance(fit, Fit):
        runs = diagnose.runs_test(fit)
    groups = table.groupby("source", sort=False)
    figure, axes = panels(where, len(groups), _columns(len(groups)), 2.1)
    for ax, (name, rows) in zip(axes, groups, strict=True):
        canvas.guide(ax, y=0, linestyle="-")
        alpha = 0.45 if rows["age"].notna().any() else 0.9
        canvas.dots(ax, rows["year"], rows["residual"], "Residual", color=colours.main, alpha=alpha)
        trend = rows.groupby("year")["trend"].first()
        ax.plot(trend.index, trend, color=RED, label="Loess")
        reach = max(rows["residual"].abs().max(), 1e-6)
        ax.set_ylim(-1.1 * reach, 1.45 * reach)
        if runs is not None and len(test := runs[runs["source"] == name]) == 1:
            found = test.iloc[0]
            words = f"RMSE {number(found['rmse'], digits=2)}"
            if not np.isnan(found["p_value"]):
                chance = "< 0.001" if found["p_value"] < 0.001 else f"= {found['p_value']:.3f}"
                words += f", runs test p {chance}"
            canvas.remark(ax, words)
        label(ax, title_of(name), "Year", _RESIDUAL)
    return with_legend(figure)


@styled
@one_below_another
def residual_bubbles(fit: Fit | pd.DataFrame, **where: Unpack[Where]) -> Figure:
    """Standardised residuals by age and year; for a state-space fit, one step ahead.

    It takes a fit, or a table such as that of `bf.diagnose.one_step_residuals`.

    Args:
        fit: A fit, several by name, or the table of that check.
        **where: `ax` or `figure`, to draw on.

    Returns:
        The figure.

    Examples:
        >>> import bayesfish as bf
        >>> stock = bf.simulate_stock(seed=1, years=12, ages=4, indices=1).stock
        >>> fit = bf.model("catch-at-age").optimize(stock, draws=50)
        >>> figure = bf.plot.residual_bubbles(fit)
    """
    table = diagnose.residuals(fit) if isinstance(fit, Fit) else fit
    table = as_table(table, (*_COLUMNS[:3], "standardized"), "Fit.residuals")
    if (table := table.dropna(subset=["age", "standardized"])).empty:
        raise InputError("No observation is by age. Draw these with bf.plot.residuals.")
    return _bubbles(where, table, "Observed above fitted", "Observed below fitted")


@styled
@one_below_another
def process_residuals(fit: Fit | pd.DataFrame, **where: Unpack[Where]) -> Figure:
    """The shocks to numbers and F by age and year, as `bf.diagnose.process_residuals` has them.

    Args:
        fit: A fit, several by name, or the table of that check.
        **where: `ax` or `figure`, to draw on.

    Returns:
        The figure.

    Examples:
        >>> import bayesfish as bf
        >>> stock = bf.simulate_stock(seed=1, years=12, ages=4, indices=1).stock
        >>> fit = bf.model("state-space").optimize(stock, draws=50)
        >>> figure = bf.plot.process_residuals(fit)
    """
    table = diagnose.process_residuals(fit) if isinstance(fit, Fit) else fit
    table = as_table(table, ("process", "year", "age"), "bf.diagnose.process_residuals")
    table = table.assign(source=table["process"].map(sentence))
    return _bubbles(where, table, "Above the expected", "Below the expected")


def _bubbles(where: Where, table: pd.DataFrame, above: str, below: str) -> Figure:
    groups = table.groupby("source", sort=False)
    height = float(np.clip(0.9 + 0.16 * table["age"].nunique(), 1.9, 4.5))
    figure, axes = panels(where, len(groups), 1, height)
    largest = 3.0
    for ax, (name, rows) in zip(axes, groups, strict=True):
        z = rows["standardized"].to_numpy()
        place = rows["year"].to_numpy(float), rows["age"].to_numpy(float)
        area = canvas.bubbles(
            ax, *place, np.abs(z) / largest, np.where(z > 0, colours.main, colours.second)
        )
        label(ax, title_of(name), "Year", "Age")
        # Each panel has its own cell size, so each has its own key.
        key: dict[str, Any] = {"transform": ax.transAxes, "clip_on": False}
        top = 1 + 0.12 / (height - 0.76)
        ax.scatter(
            [0.92, 0.99], [top] * 2, area * np.array([1, 3]) / largest, GREY, linewidth=0, **key
        )
        for x, words in ((0.9, "1 sd"), (0.972, "3 sd")):
            ax.text(x, top, words, size=7.5, ha="right", va="center", **key)
    for colour, name in ((colours.main, above), (colours.second, below)):
        canvas.dots(axes[0], [], [], name, color=colour, markersize=7)
    return with_legend(figure)


@styled
@one_below_another
def residual_checks(
    fit: Fit | pd.DataFrame, source: str | None = None, **where: Unpack[Where]
) -> Figure:
    """Q-Q, observed against fitted, residuals against fitted, and against last year's.

    Args:
        fit: A fit, or the table of `bf.diagnose.residuals`.
        source: "catch" or the name of an index. By default all are drawn together.
        **where: `ax` or `figure`, to draw on.

    Returns:
        The figure.

    Examples:
        >>> import bayesfish as bf
        >>> fit = bf.model("biodyn").optimize(bf.simulate_production(seed=1).stock, draws=50)
        >>> figure = bf.plot.residual_checks(fit)
    """
    table = _residuals(fit)
    names = chosen(source, list(table["source"].unique()), "source")
    figure, (normal, against, level, lag) = panels(where, 4, 4, 2.35)
    for count, name in enumerate(names):
        rows = table[table["source"] == name]
        style = canvas.mark_style(count) | {"markersize": 2.8, "alpha": 0.7}
        # Sources have units of their own, so together each is drawn against its own mean.
        is_own_scale = np.allclose(rows["observed"] - rows["fitted"], rows["residual"])
        expected = rows["fitted"] if is_own_scale else np.log(rows["fitted"])
        expected = expected - (expected.mean() if len(names) > 1 else 0.0)
        observed = expected + rows["residual"]
        ordered = np.sort(rows["standardized"].dropna())
        scores = [NormalDist().inv_cdf((i + 0.5) / len(ordered)) for i in range(len(ordered))]
        canvas.dots(normal, scores, ordered, title_of(name), **style)
        canvas.dots(against, expected, observed, **style)
        canvas.dots(level, expected, rows["residual"], **style)
        canvas.dots(lag, rows["previous"], rows["residual"], **style)
    for ax in (normal, against):
        ends = ax.dataLim.intervalx.copy()
        ax.plot(ends, ends, color=colours.ink, linewidth=0.9)
    canvas.guide(level, y=0, color=colours.ink, linestyle="-")
    canvas.guide(lag, x=0, y=0, color=colours.ink, linestyle="-")
    centred = ", centred" if len(names) > 1 else ""
    label(normal, "Q-Q", "Normal quantile", "Standardised residual")
    label(against, "Observed and fitted", f"Log fitted{centred}", f"Log observed{centred}")
    label(level, "By fitted value", f"Log fitted{centred}", _RESIDUAL)
    label(lag, "Lag 1", "Last year's log residual", _RESIDUAL)
    return with_legend(figure)


@styled
def process_deviations(
    fit: Fit | pd.DataFrame | Mapping[str, Fit], **where: Unpack[Where]
) -> Figure:
    """Deviations of recruitment or biomass from the model's curve, with 90% intervals.

    Args:
        fit: A fit, several by name, or the table of that check.
        **where: `ax` or `figure`, to draw on.

    Returns:
        The figure.

    Examples:
        >>> import bayesfish as bf
        >>> stock = bf.simulate_stock(seed=1, years=12, ages=4, indices=1).stock
        >>> fit = bf.model("catch-at-age").optimize(stock, draws=50)
        >>> figure = bf.plot.process_deviations(fit)
    """
    given = fit if isinstance(fit, Mapping) else {None: fit}
    columns, source = ("process", "year", "estimate"), "bf.diagnose.process_deviations"
    tables = {
        name: as_table(diagnose.process_deviations(x) if isinstance(x, Fit) else x, columns, source)
        for name, x in given.items()
    }
    processes = list(dict.fromkeys(table["process"].iloc[0] for table in tables.values()))
    figure, axes = panels(where, len(processes), 1, 2.3)
    for ax, process in zip(axes, processes, strict=True):
        canvas.guide(ax, y=0, linestyle="-")
        for count, (name, table) in enumerate(tables.items()):
            if len(rows := table[table["process"] == process]):
                canvas.ribbon(ax, rows, name, marker="o", markersize=3, **canvas.line_style(count))
        label(ax, f"{sentence(str(process))} deviations", "Year", "Log deviation")
    return with_legend(figure)


@styled
def predictive_check(table: pd.DataFrame, **where: Unpack[Where]) -> Figure:
    """Where the data fall among replicates from the fit, for `bf.diagnose.predictive_check`.

    Args:
        table: That table.
        **where: `ax` or `figure`, to draw on.

    Returns:
        The figure.

    Examples:
        >>> import bayesfish as bf
        >>> fit = bf.model("biodyn").optimize(bf.simulate_production(seed=1).stock, draws=50)
        >>> table = bf.diagnose.predictive_check(fit)
        >>> figure = bf.plot.predictive_check(table)
    """
    table = as_table(table, ("source", "statistic", "p_value"), "bf.diagnose.predictive_check")
    sources = list(table["source"].unique())
    figure, (ax,) = panels(where, 1, height=1.05 + 0.32 * len(sources), left=2.0)
    ax.axvspan(0.05, 0.95, color=GREY, alpha=0.12, linewidth=0, label="Middle 90%")
    groups = table.groupby("statistic", sort=False)
    for count, (name, rows) in enumerate(groups):
        rank = rows["source"].map(sources.index) + 0.5 * ((count + 0.5) / len(groups) - 0.5)
        style = canvas.mark_style(count) | {"markersize": 6}
        canvas.dots(ax, rows["p_value"], rank, sentence(str(name).replace("_", " ")), **style)
    canvas.name_rows(ax, map(title_of, sources))
    ax.set_xlim(-0.02, 1.02)
    label(ax, "Predictive checks", "Share of replicates above the data's value")
    return with_legend(figure)


@styled
def loo(table: pd.DataFrame, **where: Unpack[Where]) -> Figure:
    """Pareto k of each observation, from the table of `bf.diagnose.loo`.

    Args:
        table: That table.
        **where: `ax` or `figure`, to draw on.

    Returns:
        The figure.

    Examples:
        >>> import bayesfish as bf
        >>> fit = bf.model("production").sample(bf.simulate_production(seed=1).stock, seed=1)
        >>> table = bf.diagnose.loo(fit)
        >>> figure = bf.plot.loo(table)
    """
    table = as_table(table, ("source", "year", "pareto_k"), "bf.diagnose.loo")
    figure, (ax,) = panels(where, 1, height=2.5)
    for count, (name, rows) in enumerate(table.groupby("source", sort=False)):
        canvas.dots(ax, rows["year"], rows["pareto_k"], title_of(name), **canvas.mark_style(count))
    canvas.guide(ax, y=0.7, name="Limit, 0.7")
    label(ax, "Influence of each observation", "Year", "Pareto k")
    return with_legend(figure)


def title_of(source: object) -> str:
    """An index keeps its name to the letter."""
    return sentence(str(source)) if source in ("catch", "total catch") else str(source)


def _residuals(fit: Fit | pd.DataFrame) -> pd.DataFrame:
    table = diagnose.residuals(fit) if isinstance(fit, Fit) else fit
    return as_table(table, _COLUMNS, "bf.diagnose.residuals")


def _dated(table: pd.DataFrame) -> pd.DataFrame:
    """An observation of a user's own may have no year, or share one with others."""
    table = table.dropna(subset="year").drop_duplicates(["source", "year", "age"])
    if table.empty:
        raise InputError(
            'No observation has a year. Give yours dims="year", or a dimension like it.'
        )
    return table.astype({"year": int})


def _columns(count: int) -> int:
    return 2 if count < 5 else 3
