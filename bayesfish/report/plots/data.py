"""The data, before any model."""

from typing import Any, Unpack

import numpy as np
import xarray as xr
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from bayesfish.data.stock import Stock
from bayesfish.errors import InputError
from bayesfish.report import canvas
from bayesfish.report.canvas import label
from bayesfish.report.panels import (
    Where,
    panels,
    styled,
    with_legend,
)
from bayesfish.report.plots.inputs import as_stock
from bayesfish.report.theme import GREY, RED, colours
from bayesfish.report.wording import data_unit

_MOST_PAIRS = 12


@styled
def catch(stock: Stock, **where: Unpack[Where]) -> Figure:
    """The total catch by year, split into landings and discards where there are any.

    Args:
        stock: The data.
        **where: `ax` or `figure`, to draw on.

    Returns:
        The figure.

    Examples:
        >>> import bayesfish as bf
        >>> stock = bf.simulate_stock(seed=1, years=12, ages=4, indices=1).stock
        >>> figure = bf.plot.catch(stock)
    """
    stock = as_stock(stock)
    figure, (ax,) = panels(where, 1, height=2.6)
    total, landed = stock["catch"].values, _landed_share(stock)
    if (landed < 0.999).any():
        ax.bar(stock.years, total * landed, color=colours.main, label="Landings")
        rest: dict[str, Any] = {"color": colours.second, "label": "Discards"}
        ax.bar(stock.years, total * (1 - landed), bottom=total * landed, **rest)
        if np.isnan(landed).any():
            unknown = np.isnan(landed)
            ax.bar(stock.years[unknown], total[unknown], color=GREY, label="Not split")
    else:
        ax.bar(stock.years, total, color=colours.main)
    label(ax, "Catch", "Year", f"Catch ({data_unit(stock, 'catch')})")
    return with_legend(figure)


@styled
def indices(stock: Stock, **where: Unpack[Where]) -> Figure:
    """Each index over its own mean. One by age is the geometric mean of its ages, so scaled.

    Args:
        stock: The data.
        **where: `ax` or `figure`, to draw on.

    Returns:
        The figure.

    Examples:
        >>> import bayesfish as bf
        >>> stock = bf.simulate_stock(seed=1, years=12, ages=4, indices=1).stock
        >>> figure = bf.plot.indices(stock)
    """
    stock = as_stock(stock)
    if not stock.indices:
        raise InputError(f"The stock '{stock.name}' has no index to draw.")
    figure, (ax,) = panels(where, 1, height=3)
    for number, index in enumerate(stock.indices):
        logs = _logs(index.values)
        logs = logs - logs.mean("year")
        trend = np.exp(logs.mean("age") if index.has_ages else logs)
        style = canvas.line_style(number) | canvas.mark_style(number)
        name = canvas.entry(index.name)
        ax.plot(index.years, trend / trend.mean(), markersize=3, linewidth=1, label=name, **style)
    canvas.from_zero(ax)
    label(ax, "Indices", "Year", "Index / its mean")
    return with_legend(figure)


@styled
def at_age(stock: Stock, **where: Unpack[Where]) -> Figure:
    """Bubbles of the catch and of each index by age, each age against its own largest value.

    Args:
        stock: The data.
        **where: `ax` or `figure`, to draw on.

    Returns:
        The figure.

    Examples:
        >>> import bayesfish as bf
        >>> stock = bf.simulate_stock(seed=1, years=12, ages=4, indices=1).stock
        >>> figure = bf.plot.at_age(stock)
    """
    arrays = _by_age(as_stock(stock))
    tallest = max(array.sizes["age"] for array in arrays.values())
    figure, axes = panels(where, len(arrays), 1, float(np.clip(0.9 + 0.16 * tallest, 1.9, 4.5)))
    for ax, (name, array) in zip(axes, arrays.items(), strict=True):
        years, ages = np.meshgrid(array["year"], array["age"], indexing="ij")
        seen = array.values > 0
        largest = np.where(seen, array.values, 0).max(axis=0)
        share = array.values / np.where(largest > 0, largest, 1)
        canvas.bubbles(
            ax, years.ravel(), ages.ravel(), np.where(seen, share, 0).ravel(), colours.main
        )
        if not seen.all():
            cross = {"marker": "x", "markeredgewidth": 0.7, "color": RED}
            canvas.dots(ax, years[~seen], ages[~seen], "Missing or zero", **cross)
        label(ax, name, "Year", "Age")
    return with_legend(figure)


@styled
def cohorts(stock: Stock, **where: Unpack[Where]) -> Figure:
    """Each cohort's numbers through the catch and each index. The slope is total mortality.

    Args:
        stock: The data.
        **where: `ax` or `figure`, to draw on.

    Returns:
        The figure.

    Examples:
        >>> import bayesfish as bf
        >>> stock = bf.simulate_stock(seed=1, years=12, ages=4, indices=1).stock
        >>> figure = bf.plot.cohorts(stock)
    """
    stock = as_stock(stock)
    arrays = _by_age(stock, true_ages=True)
    figure, axes = panels(where, len(arrays), 1 if len(arrays) < 4 else 2, 2.3)
    shades = canvas.ordered_colours(5)
    for ax, (name, array) in zip(axes, arrays.items(), strict=True):
        values, years = array.where(array > 0).values, array["year"].values
        curves = []
        for offset in range(1 - len(years), values.shape[1]):
            numbers = values.diagonal(offset)
            curves.append(np.column_stack([years[max(-offset, 0) :][: len(numbers)], numbers]))
        ax.add_collection(LineCollection(curves, colors=shades, linewidths=1))
        canvas.dots(ax, years, values[:, 0], "Youngest age", markersize=2.5)
        canvas.logarithmic(ax)
        unit = data_unit(stock, "catch_numbers") if ax is axes[0] else "index units"
        label(ax, name, "Year", f"Numbers ({unit})")
    return with_legend(figure)


@styled
def consistency(stock: Stock, index: str | None = None, **where: Unpack[Where]) -> Figure:
    """Whether an index follows cohorts: each age against the next age in the next year.

    Args:
        stock: The data.
        index: The name of an index by age; by default the first one that follows a cohort.
        **where: `ax` or `figure`, to draw on.

    Returns:
        The figure.

    Examples:
        >>> import bayesfish as bf
        >>> stock = bf.simulate_stock(seed=1, years=12, ages=4, indices=1).stock
        >>> figure = bf.plot.consistency(stock)
    """
    stock = as_stock(stock)
    index = next(iter(followed_indices(stock)), None) if index is None else index
    pairs = {} if index is None else _cohort_pairs(stock, index)
    if not pairs:
        raise InputError(
            "Consistency needs an index by age that sees three cohorts at two ages running. "
            f"Those of '{stock.name}' that do: {', '.join(followed_indices(stock)) or 'none'}."
        )
    figure, axes = panels(where, len(pairs), 4, 2.1)
    for ax, (age, (young, old)) in zip(axes, pairs.items(), strict=True):
        canvas.dots(ax, young, old, index, color=colours.main)
        if np.ptp(young) > 0 and np.ptp(old) > 0:
            ends = np.array([young.min(), young.max()])
            ax.plot(
                ends, np.polyval(np.polyfit(young, old, 1), ends), color=colours.ink, linewidth=1
            )
            title = f"r = {np.corrcoef(young, old)[0, 1]:.2f}"
        else:
            title = "No variation"
        label(ax, title, f"Log index, age {age}", f"Log index, age {age + 1}")
    return with_legend(figure)


@styled
def biology(stock: Stock, **where: Unpack[Where]) -> Figure:
    """Weight, maturity and natural mortality at age: the last year, over the range of all.

    Args:
        stock: The data.
        **where: `ax` or `figure`, to draw on.

    Returns:
        The figure.

    Examples:
        >>> import bayesfish as bf
        >>> stock = bf.simulate_stock(seed=1, years=12, ages=4, indices=1).stock
        >>> figure = bf.plot.biology(stock)
    """
    stock = as_stock(stock)
    _by_age(stock)
    shown = {
        "stock_weight": ("Weight in the stock", f"Weight ({data_unit(stock, 'stock_weight')})"),
        "maturity": ("Maturity", "Share mature"),
        "natural_mortality": ("Natural mortality", "M (per year)"),
    }
    figure, axes = panels(where, 3, 3, 2.3)
    for ax, (name, (title, unit)) in zip(axes, shown.items(), strict=True):
        values = stock[name].values
        ax.plot(stock.ages, values[-1], color=colours.main, label=str(stock.years[-1]))
        canvas.band(ax, stock.ages, values.min(axis=0), values.max(axis=0), label="All years")
        canvas.from_zero(ax)
        label(ax, title, "Age", unit)
    return with_legend(figure)


def followed_indices(stock: Stock) -> list[str]:
    """The indices whose consistency can be drawn."""
    return [index.name for index in stock.indices if _cohort_pairs(stock, index.name)]


def _cohort_pairs(stock: Stock, name: str) -> dict[int, tuple[np.ndarray, np.ndarray]]:
    """By the younger age: the log index of the same cohorts at that age and the next."""
    index = stock.index(name)
    if not index.has_ages:
        return {}
    logs = _logs(_true_ages(index.values, index.plus_group)).values
    pairs = {}
    for age, young, old in zip(
        index.values["age"].values, logs[:-1].T, logs[1:].T[1:], strict=False
    ):
        both = np.isfinite(young + old)
        if both.sum() >= 3:
            pairs[int(age)] = young[both], old[both]
    return dict(list(pairs.items())[:_MOST_PAIRS])


def _by_age(stock: Stock, true_ages: bool = False) -> dict[str, xr.DataArray]:
    if not stock.has_ages:
        raise InputError(f"The stock '{stock.name}' has no ages. Draw its `catch` and `indices`.")
    found = {"Catch at age": (stock["catch_numbers"], stock.plus_group)}
    found |= {f"Index: {i.name}": (i.values, i.plus_group) for i in stock.indices if i.has_ages}
    arrays = {name: _true_ages(array, plus and true_ages) for name, (array, plus) in found.items()}
    return {name: array for name, array in arrays.items() if (array > 0).any()}


def _true_ages(array: xr.DataArray, plus_group: bool) -> xr.DataArray:
    return array.isel(age=slice(-1)) if plus_group else array


def _logs(array: xr.DataArray) -> xr.DataArray:
    return array.copy(data=np.log(array.where(array > 0).values))


def _landed_share(stock: Stock) -> np.ndarray:
    """By weight and year; NaN where there are no numbers at age to tell."""
    if not stock.has_ages:
        return np.ones(len(stock.years))
    numbers, share = stock["catch_numbers"].fillna(0), stock["landed_share"]
    landed = (numbers * share * stock["landings_weight"]).sum("age")
    whole = landed + (numbers * (1 - share) * stock["discards_weight"]).sum("age")
    return (landed / whole.where(whole > 0)).values
