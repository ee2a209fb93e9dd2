"""What a fit says about the stock's past, alone or beside other fits."""

from collections.abc import Sequence
from typing import Any, Unpack

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bayesfish.assess.fit import ESTIMATES, SERIES, Fit
from bayesfish.data.stock import Stock
from bayesfish.report import canvas
from bayesfish.report.canvas import label
from bayesfish.report.panels import (
    Where,
    one_below_another,
    panels,
    styled,
    with_legend,
)
from bayesfish.report.plots.inputs import Fits, as_fit, as_fits, as_truth, chosen, draws_of, spread
from bayesfish.report.theme import colours
from bayesfish.report.wording import name_of, with_unit

TRUTH: dict[str, Any] = {"color": "#99004F", "linestyle": "--", "linewidth": 1.3, "label": "Truth"}
_BAND = ("estimate", "lower", "upper")


@styled
def series(
    fits: Fits,
    quantities: Sequence[str] | None = None,
    *,
    truth: Any = None,
    **where: Unpack[Where],
) -> Figure:
    """The stock's history with 90% bands, for one fit or for several side by side.

    Args:
        fits: A fit, or several by name.
        quantities: Names as in `Fit.series`. By default SSB, Fbar, recruits and catch, or for a
            production model B/Bmsy, F/Fmsy, biomass and catch.
        truth: A simulation, whose true values are drawn too.
        **where: `ax` or `figure`, to draw on.

    Returns:
        The figure.

    Examples:
        >>> import bayesfish as bf
        >>> fit = bf.model("biodyn").optimize(bf.simulate_production(seed=1).stock, draws=50)
        >>> figure = bf.plot.series(fit)
    """
    named, true = as_fits(fits), as_truth(truth)
    first = next(iter(named.values()))
    known = [name for name in SERIES if any(name in fit.posterior for fit in named.values())]
    if quantities is None:
        quantities = headlines(first)
        if len({"ssb" in fit.posterior for fit in named.values()}) > 1:
            quantities = ("biomass", "catch")
    names = chosen(quantities, known, "quantity")
    figure, axes = panels(where, len(names))
    for ax, name in zip(axes, names, strict=True):
        if len(named) == 1:
            history(ax, first, name)
        else:
            for number, (title, fit) in enumerate(named.items()):
                if name in fit.posterior:
                    style: dict[str, Any] = canvas.line_style(number) | {"shade": 0.3 / len(named)}
                    title += "" if fit.converged else " (not converged)"
                    canvas.ribbon(ax, band_of(fit, name), title, **style)
        if name == "catch":
            canvas.dots(
                ax, first.stock.years, observed_catch(first.stock), "Observed", markersize=2.6
            )
        if name in true:
            ax.plot(true["year"], true[name], **TRUTH)
        frame(ax, name, first.stock)
    return with_legend(figure)


@styled
@one_below_another
def own_variables(fit: Fit, names: Sequence[str] | None = None, **where: Unpack[Where]) -> Figure:
    """The variables of your own model that are by year, by age or both, with 90% bands.

    One by year and age is shown at its first, middle and last ages.

    Args:
        fit: Of a `PyMCModel`, an extended model or a trace.
        names: By default, yours and any process that you replaced.
        **where: `ax` or `figure`, to draw on.

    Returns:
        The figure.

    Examples:
        >>> import bayesfish as bf
        >>> import pymc as pm
        >>> def wandering(graph, stock):
        ...     return graph["r"] * pm.LogNormal("change", 0, 0.1, dims="year")
        >>> model = bf.model("biodyn").extend(r=wandering)
        >>> fit = model.optimize(bf.simulate_production(seed=1).stock, draws=50)
        >>> figure = bf.plot.own_variables(fit)
    """
    names = chosen(names, variables_to_draw(as_fit(fit)), "variable by year or age")
    figure, axes = panels(where, len(names))
    for ax, name in zip(axes, names, strict=True):
        dims = fit.posterior[name].dims[2:]
        x, bands = dims[0], dict(zip(_BAND, fit._band(name, 0.9), strict=True))
        along = {x: fit.posterior[x].values}
        if len(dims) == 1:
            canvas.ribbon(ax, along | bands, x=str(x))
        for number, a in enumerate(spread(np.arange(len(fit.stock.ages)), 3) if dims[1:] else ()):
            rows = along | {key: values[:, a] for key, values in bands.items()}
            style = canvas.line_style(number) | {"shade": 0.12}
            canvas.ribbon(ax, rows, f"Age {fit.stock.ages[a]}", **style)  # type: ignore[arg-type]
        label(ax, name, str(x).capitalize())
    return with_legend(figure)


def variables_to_draw(fit: Fit) -> list[str]:
    names = "natural_mortality", "r", "K", *getattr(fit.resolved_model, "variables", ())
    forms = ("year",), ("age",), ("year", "age")
    return [n for n in names if n in fit.posterior and fit.posterior[n].dims[2:] in forms]


@styled
def uncertainty(
    fits: Fits,
    quantities: Sequence[str] | None = None,
    *,
    truth: Any = None,
    **where: Unpack[Where],
) -> Figure:
    """The estimates of several fits, such as five kinds of uncertainty, with their intervals.

    Args:
        fits: Fits by name, or a list of fits by different methods.
        quantities: Names as in `Fit.estimates`; by default all that vary between draws.
        truth: A simulation, whose true values are drawn too.
        **where: `ax` or `figure`, to draw on.

    Returns:
        The figure.

    Examples:
        >>> import bayesfish as bf
        >>> fit = bf.model("biodyn").optimize(bf.simulate_production(seed=1).stock, draws=50)
        >>> figure = bf.plot.uncertainty(fit)
    """
    named, true = as_fits(fits), as_truth(truth)
    known = [name for name in ESTIMATES if any(name in fit.posterior for fit in named.values())]
    if quantities is None:
        quantities = [name for name in known if _varies(name, list(named.values()))] or known
    names = chosen(quantities, known, "quantity")
    figure, axes = panels(where, len(names), 3 if len(names) > 4 else 2, 1.8, left=0.3, right=0.2)
    for ax, name in zip(axes, names, strict=True):
        years = set()
        for row, (title, fit) in enumerate(named.items()):
            if name not in fit.posterior:
                continue
            style = canvas.mark_style(row)
            for share, width in ((0.9, 1.2), (0.5, 4.0)):
                estimate, *ends = (np.ravel(values)[-1] for values in fit._band(name, share))
                ax.plot(ends, [row, row], color=style["color"], linewidth=width)
            title += "" if fit.converged else " (not converged)"
            canvas.dots(
                ax,
                estimate,
                row,
                title,
                markersize=7,
                mec=colours.ink,
                markeredgewidth=0.6,
                **style,
            )
            if "year" in fit.posterior[name].dims:
                years.add(int(fit.stock.years[-1]))
            stock = fit.stock
        if name in true and len(years) < 2:
            value = true[name].reindex(year=list(years)) if years else true[name]
            ax.axvline(value.item(), **TRUTH)
        ax.set(yticks=[], ylim=(len(named) - 0.4, -0.6))
        when = "" if not years else f" in {min(years)}" if len(years) == 1 else ", last year"
        label(ax, name_of(name, stock) + when, with_unit(name, stock))
    return with_legend(figure)


def headlines(fit: Fit) -> tuple[str, ...]:
    if "ssb" in fit.posterior:
        return "ssb", "fbar", "recruits", "catch"
    return "b_bmsy", "f_fmsy", "biomass", "catch"


def history(ax: Axes, fit: Fit, name: str) -> None:
    """One series of one fit, with its 50% and 90% bands."""
    years = fit.stock.years
    for share, alpha in ((0.9, 0.18), (0.5, 0.3)):
        estimate, lower, upper = fit._band(name, share)
        canvas.band(ax, years, lower, upper, alpha=alpha, label=f"{share:.0%} interval")
    word = "Median" if fit.best is None and fit.method != "xsa" else "Estimate"
    ax.plot(years, estimate, color=colours.main, label=word)


def frame(ax: Axes, quantity: str, stock: Stock | None, title: str | None = None) -> None:
    """Finish a panel that shows a quantity by year."""
    if quantity.endswith("msy"):
        canvas.guide(ax, y=1)
    canvas.from_zero(ax)
    label(ax, title or name_of(quantity, stock), "Year", with_unit(quantity, stock))


def band_of(fit: Fit, name: str) -> dict[str, Any]:
    estimate, lower, upper = fit._band(name, 0.9)
    return {"year": fit.stock.years, "estimate": estimate, "lower": lower, "upper": upper}


def observed_catch(stock: Stock) -> xr.DataArray:
    """In a fit's own terms: numbers times weights, and the total only for a year with no ages."""
    if not stock.has_ages:
        return stock["catch"]
    products = (stock["catch_numbers"] * stock["catch_weight"]).sum("age", min_count=1)
    return products.fillna(stock["catch"])


def _varies(name: str, fits: list[Fit]) -> bool:
    values = [draws_of(fit, name) for fit in fits if name in fit.posterior]
    return bool(np.ptp(np.concatenate([v.reshape(len(v), -1)[:, -1] for v in values])) > 0)
