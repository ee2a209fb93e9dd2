"""Forecasts and the tables of advice."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.figure import Figure

from bayesfish.assess.fit import Fit
from bayesfish.data.stock import Stock
from bayesfish.errors import InputError
from bayesfish.project.forecast import Forecast
from bayesfish.report import canvas
from bayesfish.report.canvas import BLUE, INK, label, panels, styled
from bayesfish.report.plots.history import band_of, frame
from bayesfish.report.plots.inputs import as_fit, as_table, expect, headline, only, spread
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
) -> Figure:
    """One forecast, or several by name, with 90% bands.

    Args:
        forecasts: What `bf.forecast` returns.
        fit: The fit that they start from, whose last years are drawn before them.
        stock: Which stock, where there are several; by default the first.
    """
    named = forecasts if isinstance(forecasts, Mapping) else {"Forecast": forecasts}
    tables = {
        name: only(expect(found, Forecast, "what bf.forecast returns").series(), stock=stock)
        for name, found in named.items()
    }
    if not tables:
        raise InputError("There are no forecasts to draw. Give one, or several by name.")
    quantities = headline(next(iter(tables.values()))["quantity"])
    figure, axes = panels(len(quantities), 3, 2.6)
    for ax, quantity in zip(axes, quantities, strict=True):
        if fit is not None and quantity in as_fit(fit).posterior:
            past = pd.DataFrame(band_of(fit, quantity)).tail(RECENT_YEARS)
            canvas.ribbon(ax, past, "Assessment", color=INK, shade=0.12)
        for count, (name, table) in enumerate(tables.items()):
            style = canvas.line_style(count) | {"shade": 0.25 / len(tables) ** 0.7}
            canvas.ribbon(ax, table[table["quantity"] == quantity], name, **style)
        frame(ax, quantity, fit.stock if fit is not None else None)
    return canvas.with_legend(figure)


@styled
def catch_options(table: pd.DataFrame, *, stock: Stock | None = None) -> Figure:
    """What each option of `bf.catch_options` takes and leaves. `stock` gives the units."""
    table = as_table(
        table, ("basis", "catch", "biomass_change", "p_below_blim"), "bf.catch_options"
    )
    table = table.sort_values("catch")
    figure = canvas.blank(1.05 + 0.24 * len(table))
    shown = {
        "Catch": (table["catch"], with_unit("catch", stock)),
        "Stock, a year on": (100 * table["biomass_change"], "Change (%)"),
        "Risk, a year on": (100 * table["p_below_blim"], "Below Blim (%)"),
    }
    for count, (title, (values, unit)) in enumerate(shown.items()):
        ax = canvas.add_panel(figure, 2.1 + 2.33 * count, 0.46, 2.05, figure.get_figheight() - 0.76)
        ax.barh(np.arange(len(table)), values, 0.65, color=BLUE)
        canvas.name_rows(ax, table["basis"] if count == 0 else [""] * len(table), 30)
        label(ax, title, unit)
    canvas.guide(ax, x=5)
    ax.set_xlim(0, max(10, ax.get_xlim()[1]))
    return figure


@styled
def kobe_matrix(table: pd.DataFrame, *, stock: Stock | None = None) -> Figure:
    """The three matrices of `bf.kobe_matrix`, in per cent. `stock` gives the units."""
    table = as_table(table, ("catch", "year", *CHANCES), "bf.kobe_matrix")
    table = table[table["year"].isin(spread(np.unique(table["year"]), 16))]
    figure, axes = panels(3, 1, 0.8 + 0.2 * table["catch"].nunique(), left=1.0)
    colours = LinearSegmentedColormap.from_list("chance", ["#eff2f5", BLUE])
    for ax, (column, title) in zip(axes, CHANCES.items(), strict=True):
        grid = table.pivot_table(column, "catch", "year")
        ax.pcolormesh(grid, cmap=colours, vmin=0, vmax=1, edgecolors="white", linewidth=0.5)
        for (row, place), share in np.ndenumerate(grid):
            look: dict[str, Any] = {
                "color": "white" if share > 0.7 else "black",
                "ha": "center",
                "va": "center",
            }
            ax.text(place + 0.5, row + 0.53, percent(share).rstrip("%"), size=8, **look)
        label(ax, f"{title}, in per cent", "Year", with_unit("catch", stock))
        ax.set_xticks(np.arange(grid.shape[1]) + 0.5, map(str, grid.columns))
        ax.set_yticks(np.arange(len(grid)) + 0.5, [number(c, digits=4) for c in grid.index])
        ax.yaxis.set_label_coords(-0.09, 0.5)
        ax.invert_yaxis()
        ax.grid(False)
    return figure
