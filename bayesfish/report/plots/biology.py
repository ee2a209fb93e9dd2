"""What a fit says about the fishery, the surveys and the stock's productivity."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from bayesfish.assess.fit import Fit
from bayesfish.errors import InputError
from bayesfish.population.production import reference_points, surplus
from bayesfish.report import canvas
from bayesfish.report.canvas import BLUE, INK, ORANGE, label, panels, styled
from bayesfish.report.plots.history import TRUTH, band_of
from bayesfish.report.plots.inputs import as_fit, as_truth, draws_of, spread, summarise
from bayesfish.report.wording import tick, with_unit

_BY_AGE = "with ages"


@styled
def selectivity(fit: Fit, *, truth: Any = None) -> Figure:
    """F at age over Fbar in the first, middle and last years, and F by age and year."""
    fit, true = as_fit(fit, "f", _BY_AGE), as_truth(truth)
    stock, (figure, (left, right)) = fit.stock, panels(2, height=2.7, right=0.3)
    f, fbar = spread(draws_of(fit, "f"), 500), spread(draws_of(fit, "fbar"), 500)
    best = fit.best
    shown = spread(np.flatnonzero((fbar > 0).all(axis=0)), 3)
    for number, y in enumerate(shown[::-1]):
        point = None if best is None else best["f"].values[y] / best["fbar"].values[y]
        rows = {"age": stock.ages, **summarise(f[:, y] / fbar[:, y, None], point)}
        canvas.ribbon(left, rows, stock.years[y], x="age", shade=0.15, **canvas.line_style(number))
    if "f" in true and (last := stock.years[-1]) in true["year"]:
        pattern = (true["f"] / true["fbar"]).sel(year=last)
        left.plot(pattern["age"], pattern, **TRUTH)[0].set_label(f"Truth, {last}")
    canvas.from_zero(left)
    label(left, "Selectivity", "Age", "F at age / Fbar")

    surface = np.median(f, axis=0) if best is None else best["f"].values
    x, y, width, height = right.get_position().bounds
    right.set_position((x, y, width - 0.06, height))
    mesh = right.pcolormesh(stock.years, stock.ages, surface.T, vmin=0, rasterized=True)
    right.grid(False)
    label(right, "F at age (per year)", "Year", "Age")
    scale = figure.add_axes((x + width - 0.045, y, 0.014, height))
    figure.colorbar(mesh, cax=scale).outline.set_visible(False)  # type: ignore[operator]
    scale.yaxis.set_major_formatter(tick)
    return canvas.with_legend(figure)


@styled
def catchability(fit: Fit, *, truth: Any = None) -> Figure:
    """The catchability of each index by age, with its 90% band."""
    fit, true = as_fit(fit, "catchability", _BY_AGE), as_truth(truth)
    names = indices_with_catchability(fit)
    if not names:
        raise InputError("The fit has no index by age, so there is no catchability to draw.")
    figure, axes = panels(len(names), 3, 2.2, left=0.78)
    for ax, name in zip(axes, names, strict=True):
        q = fit.posterior["catchability"].sel(index=name).dropna("age", how="all")
        point = None if fit.best is None else fit.best["catchability"].sel(index=name, age=q["age"])
        draws = q.transpose("chain", "draw", "age").values.reshape(-1, q.sizes["age"])
        rows = {"age": q["age"].values, **summarise(draws, point)}
        canvas.ribbon(ax, rows, x="age", marker="o", markersize=3)
        if "catchability" in true and name in true["index"]:
            ax.plot(true["age"], true["catchability"].sel(index=name), **TRUTH)
        canvas.from_zero(ax)
        label(ax, name, "Age", "q (index / numbers)")
        ax.yaxis.set_label_coords(-0.55 / (ax.get_position().width * canvas.WIDTH), 0.5)
    return canvas.with_legend(figure)


@styled
def production_curve(fit: Fit, *, truth: Any = None) -> Figure:
    """Surplus production against biomass, with the path that catch and biomass took.

    Where r or K changes over the years, the curve is that of the last.
    """
    fit, true = as_fit(fit, "K", "of a production model"), as_truth(truth)
    r, capacity, p = (spread(draws_of(fit, name), 2000) for name in ("r", "K", "p"))
    r, capacity, p = (values.reshape(len(values), -1)[:, -1:] for values in (r, capacity, p))
    msy, usual_k, usual_p = (np.ravel(fit._band(name, 0.9)[0])[-1] for name in ("msy", "K", "p"))
    biomass, catch = band_of(fit, "biomass")["estimate"], band_of(fit, "catch")["estimate"]
    end = max(1.25 * usual_k, 1.05 * biomass.max())
    grid = np.linspace(1e-6, 1, 120) * end
    # The line is the curve of the estimates of MSY, K and p, so its peak is the MSY of the tables.
    unit = reference_points(1.0, usual_k, usual_p)
    line = surplus(grid, msy / unit.msy, usual_k, usual_p)
    curve = summarise(surplus(grid, r, capacity, p), line)
    figure, (ax,) = panels(1, height=3.6)
    canvas.ribbon(ax, {"biomass": grid, **curve}, "Production, 90% interval", x="biomass")
    if "K" in true:
        ax.plot(grid, surplus(grid, *(np.ravel(true[n])[-1] for n in ("r", "K", "p"))), **TRUTH)
    path(ax, biomass, catch, fit.stock.years, "Catch")
    canvas.dots(
        ax,
        unit.bmsy,
        msy,
        "MSY",
        marker="*",
        markersize=14,
        color=ORANGE,
        mec=INK,
        markeredgewidth=0.5,
    )
    top = max(catch.max(), min(curve["upper"].max(), 2 * curve["estimate"].max()))
    ax.set(xlim=(0, end), ylim=(0, 1.1 * top))
    units = with_unit("biomass", fit.stock), with_unit("catch", fit.stock)
    label(ax, "Surplus production and catch", *units)
    return canvas.with_legend(figure)


def path(ax: Any, x: np.ndarray, y: np.ndarray, years: np.ndarray, name: str) -> None:
    """A line through the years, with its ends marked and some years named along it."""
    ax.plot(x, y, color=INK, linewidth=0.9, marker="o", markersize=2.5, label=name)
    ends = {"markersize": 8, "mec": INK, "markeredgewidth": 1, "zorder": 5, "clip_on": False}
    canvas.dots(ax, x[0], y[0], years[0], marker="s", color="white", **ends)
    canvas.dots(ax, x[-1], y[-1], years[-1], marker="D", color=BLUE, **ends)
    scale = np.nanmax([x, y], axis=1).clip(min=1e-300)
    named = [np.array([x[i], y[i]]) / scale for i in (0, -1)]
    for i in np.flatnonzero(years % (10 if len(years) > 25 else 5) == 0):
        here = np.array([x[i], y[i]]) / scale
        if min(np.abs(here - other).max() for other in named) > 0.09:
            named.append(here)
            offset = {"xytext": (4, 4), "textcoords": "offset points"}
            ax.annotate(str(years[i]), (x[i], y[i]), size=7.5, color=INK, **offset)


def indices_with_catchability(fit: Fit) -> list[str]:
    """The indices by age whose catchability the fit holds."""
    if "catchability" not in fit.posterior:
        return []
    held = fit.posterior["catchability"].isel(chain=0, draw=0).dropna("index", how="all")["index"]
    return [i.name for i in fit.stock.indices if i.has_ages and i.name in held.values]
