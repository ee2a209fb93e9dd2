"""What a fit says about the fishery, the surveys and the stock's productivity."""

from typing import Any, Unpack

import numpy as np
import pandas as pd
from matplotlib import rcParams
from matplotlib.figure import Figure

from bayesfish.assess.fit import Fit
from bayesfish.assess.own_dynamics import STEP_VALUES, yield_curve
from bayesfish.errors import InputError
from bayesfish.population.production import reference_points, surplus
from bayesfish.report import canvas
from bayesfish.report.canvas import label
from bayesfish.report.panels import (
    Where,
    is_measured,
    panels,
    size_of,
    styled,
    with_legend,
)
from bayesfish.report.plots.history import TRUTH, band_of
from bayesfish.report.plots.inputs import (
    Fits,
    as_fit,
    as_truth,
    by_name,
    draws_of,
    spread,
    summarise,
)
from bayesfish.report.theme import colours
from bayesfish.report.wording import with_unit

_BY_AGE = "with ages"


@styled
def selectivity(fit: Fits, *, truth: Any = None, **where: Unpack[Where]) -> Figure:
    """F at age over Fbar in the first, middle and last years, and F by age and year.

    Several fits share one panel, with the last year of each.

    Args:
        fit: A fit, or several by name.
        truth: A simulation, whose true values are drawn too.
        **where: `ax` or `figure`, to draw on.

    Returns:
        The figure.

    Examples:
        >>> import bayesfish as bf
        >>> stock = bf.simulate_stock(seed=1, years=12, ages=4, indices=1).stock
        >>> fit = bf.model("catch-at-age").optimize(stock, draws=50)
        >>> figure = bf.plot.selectivity(fit)
    """
    fits, true = _named(fit, "f", _BY_AGE), as_truth(truth)
    figure, axes = panels(where, 1 + (None in fits), height=2.7, right=0.45)
    for count, (name, one) in enumerate(fits.items()):
        stock, best = one.stock, one.best
        f, fbar = spread(draws_of(one, "f"), 500), spread(draws_of(one, "fbar"), 500)
        shown = spread(np.flatnonzero((fbar > 0).all(axis=0)), 3)[::-1]
        for number, y in enumerate(shown if name is None else shown[:1], count):
            point = None if best is None else best["f"].values[y] / best["fbar"].values[y]
            rows = {"age": stock.ages, **summarise(f[:, y] / fbar[:, y, None], point)}
            title = stock.years[y] if name is None else f"{name}, {stock.years[y]}"
            canvas.ribbon(axes[0], rows, title, x="age", shade=0.15, **canvas.line_style(number))
    if "f" in true and (last := stock.years[-1]) in true["year"]:
        pattern = (true["f"] / true["fbar"]).sel(year=last)
        axes[0].plot(pattern["age"], pattern, **TRUTH)[0].set_label(f"Truth, {last}")
    canvas.from_zero(axes[0])
    label(axes[0], "Selectivity", "Age", "F at age / Fbar")
    for ax in axes[1:]:
        surface = np.median(f, axis=0) if best is None else best["f"].values
        grid, scale = pd.DataFrame(surface.T, stock.ages, stock.years), (1.03, 0, 0.035, 1)
        look: dict[str, Any] = {"cbar_ax": ax.inset_axes(scale), "cmap": rcParams["image.cmap"]}
        canvas.heat_map(ax, grid[::-1], vmin=0, rasterized=True, **look)
        label(ax, "F at age (per year)", "Year", "Age")
    return with_legend(figure)


@styled
def catchability(fit: Fits, *, truth: Any = None, **where: Unpack[Where]) -> Figure:
    """The catchability of each index by age, with its 90% band.

    Args:
        fit: A fit, or several by name.
        truth: A simulation, whose true values are drawn too.
        **where: `ax` or `figure`, to draw on.

    Returns:
        The figure.

    Examples:
        >>> import bayesfish as bf
        >>> stock = bf.simulate_stock(seed=1, years=12, ages=4, indices=1).stock
        >>> fit = bf.model("catch-at-age").optimize(stock, draws=50)
        >>> figure = bf.plot.catchability(fit)
    """
    fits, true = _named(fit, "catchability", _BY_AGE), as_truth(truth)
    held = {title: indices_with_catchability(one) for title, one in fits.items()}
    if not (names := list(dict.fromkeys(name for own in held.values() for name in own))):
        raise InputError("The fit has no index by age, so there is no catchability to draw.")
    figure, axes = panels(where, len(names), 3, 2.2, left=0.78)
    for ax, name in zip(axes, names, strict=True):
        for number, (title, one) in enumerate(fits.items()):
            if name in held[title]:
                style = canvas.line_style(number) | {"marker": "o", "markersize": 3}
                canvas.ribbon(ax, _by_age(one, name), title, x="age", **style)
        if "catchability" in true and name in true["index"]:
            ax.plot(true["age"], true["catchability"].sel(index=name), **TRUTH)
        canvas.from_zero(ax)
        label(ax, name, "Age", "q (index / numbers)")
        if not is_measured(figure):
            ax.yaxis.set_label_coords(-0.55 / size_of(ax)[0], 0.5)
    return with_legend(figure)


def _by_age(fit: Fit, index: str) -> dict[str, np.ndarray]:
    q = fit.posterior["catchability"].sel(index=index).dropna("age", how="all")
    point = None if fit.best is None else fit.best["catchability"].sel(index=index, age=q["age"])
    draws = q.transpose("chain", "draw", "age").values.reshape(-1, q.sizes["age"])
    return {"age": q["age"].values, **summarise(draws, point)}


@styled
def production_curve(fit: Fits, *, truth: Any = None, **where: Unpack[Where]) -> Figure:
    """Surplus production against biomass, with the path that catch and biomass took.

    Where r or K changes over the years, the curve is that of the last. For a step of your own, it
    is the yield at equilibrium.

    Args:
        fit: A fit, or several by name.
        truth: A simulation, whose true values are drawn too.
        **where: `ax` or `figure`, to draw on.

    Returns:
        The figure.

    Examples:
        >>> import bayesfish as bf
        >>> fit = bf.model("biodyn").optimize(bf.simulate_production(seed=1).stock, draws=50)
        >>> figure = bf.plot.production_curve(fit)
    """
    fits, true = _named(fit, "msy", "of a production model"), as_truth(truth)
    first = next(iter(fits.values()))
    biomass, catch = band_of(first, "biomass")["estimate"], band_of(first, "catch")["estimate"]
    capacity = max(
        _last(one, "K" if _is_ours(one) else "unfished_biomass") for one in fits.values()
    )
    grid, top = np.linspace(1e-6, 1, 120) * max(1.25 * capacity, 1.05 * biomass.max()), catch.max()
    figure, (ax,) = panels(where, 1, height=3.6)
    star: dict[str, Any] = {"marker": "*", "markersize": 14, "markeredgewidth": 0.5}
    for number, (name, one) in enumerate(fits.items()):
        curve, bmsy = _production(one, grid)
        style = canvas.line_style(number)
        canvas.ribbon(ax, curve, name or "Production, 90% interval", x="biomass", **style)
        star["color"] = colours.second if name is None else style["color"]
        canvas.dots(ax, bmsy, _last(one, "msy"), "MSY", mec=colours.ink, **star)
        top = max(top, min(np.nanmax(curve["upper"]), 2 * np.nanmax(curve["estimate"])))
    if "K" in true:
        ax.plot(grid, surplus(grid, *(np.ravel(true[n])[-1] for n in ("r", "K", "p"))), **TRUTH)
    if len(fits) == 1:
        path(ax, biomass, catch, first.stock.years, "Catch")
    ax.set(xlim=(0, grid[-1]), ylim=(0, 1.1 * top))
    units = with_unit("biomass", first.stock), with_unit("catch", first.stock)
    label(ax, "Surplus production and catch", *units)
    return with_legend(figure)


def _production(fit: Fit, grid: np.ndarray) -> tuple[dict[str, np.ndarray], Any]:
    """The curve with its band, and the biomass at its peak."""
    if not _is_ours(fit):
        step: Any = getattr(fit.resolved_model, "dynamics", None)
        values = spread(draws_of(fit, STEP_VALUES), 200)
        values = np.vstack([fit._band(STEP_VALUES, 0.9)[0], values])
        _, landings, biomass = yield_curve(step, values, 60)
        pairs = zip(biomass[:, ::-1], landings[:, ::-1], strict=True)
        curves = np.nan_to_num([np.interp(grid, *pair, left=0, right=0) for pair in pairs])
        return {"biomass": grid, **summarise(curves[1:], curves[0])}, _last(fit, "bmsy")
    r, capacity, p = (spread(draws_of(fit, name), 2000) for name in ("r", "K", "p"))
    r, capacity, p = (values.reshape(len(values), -1)[:, -1:] for values in (r, capacity, p))
    # The line is the curve of the estimates of MSY, K and p, so its peak is the MSY of the tables.
    unit = reference_points(1.0, _last(fit, "K"), _last(fit, "p"))
    line = surplus(grid, _last(fit, "msy") / unit.msy, _last(fit, "K"), _last(fit, "p"))
    return {"biomass": grid, **summarise(surplus(grid, r, capacity, p), line)}, unit.bmsy


def _is_ours(fit: Fit) -> bool:
    return STEP_VALUES not in fit.posterior


def _last(fit: Fit, name: str) -> float:
    return np.ravel(fit._band(name, 0.9)[0])[-1]


def _named(given: Fits, needs: str, kind: str) -> dict[Any, Fit]:
    return {name: as_fit(one, needs, kind) for name, one in by_name(given).items()}


def path(ax: Any, x: np.ndarray, y: np.ndarray, years: np.ndarray, name: str) -> None:
    """A line through the years, with its ends marked and some years named along it."""
    ax.plot(x, y, color=colours.ink, linewidth=0.9, marker="o", markersize=2.5, label=name)
    ends = {
        "markersize": 8,
        "mec": colours.ink,
        "markeredgewidth": 1,
        "zorder": 5,
        "clip_on": False,
    }
    canvas.dots(ax, x[0], y[0], years[0], marker="s", color="white", **ends)
    canvas.dots(ax, x[-1], y[-1], years[-1], marker="D", color=colours.main, **ends)
    scale = np.nanmax([x, y], axis=1).clip(min=1e-300)
    named = [np.array([x[i], y[i]]) / scale for i in (0, -1)]
    for i in np.flatnonzero(years % (10 if len(years) > 25 else 5) == 0):
        here = np.array([x[i], y[i]]) / scale
        if min(np.abs(here - other).max() for other in named) > 0.09:
            named.append(here)
            offset = {"xytext": (4, 4), "textcoords": "offset points"}
            ax.annotate(str(years[i]), (x[i], y[i]), size=7.5, color=colours.ink, **offset)


def indices_with_catchability(fit: Fit) -> list[str]:
    """The indices by age whose catchability the fit holds."""
    if "catchability" not in fit.posterior:
        return []
    held = fit.posterior["catchability"].isel(chain=0, draw=0).dropna("index", how="all")["index"]
    return [i.name for i in fit.stock.indices if i.has_ages and i.name in held.values]
