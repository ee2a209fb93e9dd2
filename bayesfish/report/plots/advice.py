"""Forecasts and the tables of advice."""

from collections.abc import Mapping
from typing import Any, Unpack

import numpy as np
import pandas as pd
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.figure import Figure

from bayesfish.assess.fit import Fit
from bayesfish.data.stock import Stock
from bayesfish.errors import InputError
from bayesfish.project.forecast import Forecast
from bayesfish.report import canvas
from bayesfish.report.canvas import label
from bayesfish.report.panels import (
    Where,
    is_measured,
    panels,
    styled,
    with_legend,
)
from bayesfish.report.plots.history import band_of, frame
from bayesfish.report.plots.inputs import as_fit, as_table, expect, headline, only, spread
from bayesfish.report.theme import colours
from bayesfish.report.wording import number, percent, with_unit

RECENT_YEARS = 15
CHANCES = {
    "p_no_overfishing": "P(F ≤ Fmsy)",
    "p_not_overfished": "P(B ≥ Bmsy)",
    "p_green": "P(both)",
}


@styled
def forecast(
    forecasts: Forecast | Mapping[str, Forecast],
    fit: Fit | None = None,
    *,
    stock: str | None = None,
    **where: Unpack[Where],
) -> Figure:
    """One forecast, or several by name, with 90% bands.

    Args:
        forecasts: What `bf.forecast` returns.
        fit: The fit that they start from, whose last years are drawn before them.
        stock: Which stock, where there are several; by default the first.
        **where: `ax` or `figure`, to draw on.

    Returns:
        The figure.

    Examples:
        >>> import bayesfish as bf
        >>> om = bf.life_history(iterations=20, seed=1)
        >>> figure = bf.plot.forecast(bf.forecast(om, f=0.2, seed=1))
    """
    named = forecasts if isinstance(forecasts, Mapping) else {"Forecast": forecasts}
    tables = {
        name: only(expect(found, Forecast, "what bf.forecast returns").series(), stock=stock)
        for name, found in named.items()
    }
    if not tables:
        raise InputError("There are no forecasts to draw. Give one, or several by name.")
    quantities = headline(next(iter(tables.values()))["quantity"])
    figure, axes = panels(where, len(quantities), 3, 2.6)
    for ax, quantity in zip(axes, quantities, strict=True):
        if fit is not None and quantity in as_fit(fit).posterior:
            past = pd.DataFrame(band_of(fit, quantity)).tail(RECENT_YEARS)
            canvas.ribbon(ax, past, "Assessment", color=colours.ink, shade=0.12)
        for count, (name, table) in enumerate(tables.items()):
            style = canvas.line_style(count) | {"shade": 0.25 / len(tables) ** 0.7}
            canvas.ribbon(ax, table[table["quantity"] == quantity], name, **style)
        frame(ax, quantity, fit.stock if fit is not None else None)
    return with_legend(figure)


@styled
def catch_options(
    table: pd.DataFrame, *, stock: Stock | None = None, **where: Unpack[Where]
) -> Figure:
    """What each option of `bf.catch_options` takes and leaves. `stock` gives the units.

    Args:
        table: That table.
        stock: The data, for their units.
        **where: `ax` or `figure`, to draw on.

    Returns:
        The figure.

    Examples:
        >>> import bayesfish as bf
        >>> om = bf.life_history(iterations=20, seed=1)
        >>> table = bf.catch_options(om, seed=1)
        >>> figure = bf.plot.catch_options(table)
    """
    table = as_table(
        table, ("basis", "catch", "biomass_change", "p_below_blim"), "bf.catch_options"
    )
    table = table.sort_values("catch")
    figure, axes = panels(where, 3, 3, 1.05 + 0.24 * len(table), left=0.15, names=1.95)
    shown = {
        "Catch": (table["catch"], with_unit("catch", stock)),
        "Stock, a year on": (100 * table["biomass_change"], "Change (%)"),
        "Risk, a year on": (100 * table["p_below_blim"], "Below Blim (%)"),
    }
    for ax, (title, (values, unit)) in zip(axes, shown.items(), strict=True):
        ax.barh(np.arange(len(table)), values, 0.65, color=colours.main)
        canvas.name_rows(ax, table["basis"] if ax is axes[0] else [""] * len(table), 30)
        label(ax, title, unit)
    canvas.guide(ax, x=5)
    ax.set_xlim(0, max(10, ax.get_xlim()[1]))
    return figure.whole


@styled
def kobe_matrix(
    table: pd.DataFrame, *, stock: Stock | None = None, **where: Unpack[Where]
) -> Figure:
    """The three matrices of `bf.kobe_matrix`, in per cent. `stock` gives the units.

    Args:
        table: That table.
        stock: The data, for their units.
        **where: `ax` or `figure`, to draw on.

    Returns:
        The figure.

    Examples:
        >>> import bayesfish as bf
        >>> fit = bf.model("biodyn").optimize(bf.simulate_production(seed=1).stock, draws=50)
        >>> table = bf.kobe_matrix(fit, catches=[50, 100], years=5, seed=1)
        >>> figure = bf.plot.kobe_matrix(table)
    """
    table = as_table(table, ("catch", "year", *CHANCES), "bf.kobe_matrix")
    table = table[table["year"].isin(spread(np.unique(table["year"]), 16))]
    figure, axes = panels(where, 3, 1, 0.8 + 0.2 * table["catch"].nunique(), left=1.0)
    shades = LinearSegmentedColormap.from_list("chance", ["#eff2f5", colours.main])
    for ax, (column, title) in zip(axes, CHANCES.items(), strict=True):
        grid = table.pivot_table(column, "catch", "year")
        grid = grid.set_axis([number(catch, digits=4) for catch in grid.index])
        words = grid.map(lambda share: percent(share).rstrip("%"))
        look: dict[str, Any] = {"annot": words, "fmt": "", "annot_kws": {"size": "small"}}
        canvas.heat_map(ax, grid, cmap=shades, vmin=0, vmax=1, cbar=False, linewidths=0.5, **look)
        label(ax, f"{title}, in per cent", "Year", with_unit("catch", stock))
        if not is_measured(figure):
            ax.yaxis.set_label_coords(-0.09, 0.5)
    return figure.whole
