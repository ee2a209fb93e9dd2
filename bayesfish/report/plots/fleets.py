"""Catch and F by fleet."""

from typing import Unpack

from matplotlib.figure import Figure

from bayesfish.assess.fit import Fit
from bayesfish.mse.result import MSEResult
from bayesfish.project.fleets import fitted_by_fleet
from bayesfish.project.forecast import Forecast
from bayesfish.report import canvas
from bayesfish.report.panels import (
    Where,
    one_below_another,
    panels,
    styled,
    with_legend,
)
from bayesfish.report.plots.futures import data_of
from bayesfish.report.plots.history import frame
from bayesfish.report.plots.inputs import expect, only
from bayesfish.report.wording import name_of


@styled
@one_below_another
def fleets(
    result: Fit | Forecast | MSEResult,
    *,
    operating_model: str | None = None,
    stock: str | None = None,
    **where: Unpack[Where],
) -> Figure:
    """Each fleet's catch and its part of Fbar: medians and 90% bands, a row for each procedure.

    Args:
        result: A fit with fleets, or a forecast or an MSE from one.
        operating_model: Which one, where there are several; by default the reference set.
        stock: Which one, where there are several; by default the first that has fleets.
        **where: `ax` or `figure`, to draw on.

    Returns:
        The figure.

    Examples:
        >>> import bayesfish as bf
        >>> stock = bf.simulate_stock(seed=1, years=12, ages=4, fleets=2).stock
        >>> fit = bf.model("state-space").optimize(stock, draws=50)
        >>> figure = bf.plot.fleets(fit)
    """
    if not isinstance(result, Fit | Forecast | MSEResult):
        expect(result, Fit, "a fit, a forecast or an MSE's result")
    table = fitted_by_fleet(result) if isinstance(result, Fit) else result.by_fleet()
    stock = stock or (table["stock"].iloc[0] if "stock" in table else None)
    table = only(table, operating_model, stock)
    data = (
        data_of(result, stock) if isinstance(result, MSEResult) else getattr(result, "stock", None)
    )
    parts = list(table.groupby("procedure", sort=False)) if "procedure" in table else [("", table)]
    figure, axes = panels(where, 2 * len(parts), 2)
    for place, ax in enumerate(axes):
        (procedure, part), name = parts[place // 2], ("catch", "fbar")[place % 2]
        by_fleet = part[part["quantity"] == name].groupby("fleet", sort=False)
        for number, (fleet, rows) in enumerate(by_fleet):
            canvas.ribbon(ax, rows, fleet, shade=0.15, **canvas.line_style(number))
        frame(ax, name, data, f"{procedure}: " * bool(procedure) + f"{name_of(name)} by fleet")
    return with_legend(figure)
