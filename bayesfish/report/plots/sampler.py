"""Whether the chains can be trusted, and what the priors did."""

import itertools
from collections.abc import Sequence
from importlib import import_module
from typing import Any, Unpack

import numpy as np
import pandas as pd
from matplotlib import rcParams
from matplotlib.figure import Figure

from bayesfish.assess import compat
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
from bayesfish.report.plots.inputs import as_fit, as_table, chosen, spread
from bayesfish.report.theme import GREY, RED, colours
from bayesfish.report.wording import method_name, name_of

_USUAL = ("ssb", "fbar", "recruits", "b_bmsy", "r", "K", "f_fmsy")
_LAGS, _PRIOR_BINS = 30, 24


@styled
@one_below_another
def trace(fit: Fit, parameters: Sequence[str] | None = None, **where: Unpack[Where]) -> Figure:
    """Each chain's draws in order, with a mark under each divergence.

    Args:
        fit: A fit by NUTS.
        parameters: Names such as "r" or "ssb[2017]", as `bf.diagnose.convergence` has them.
            A series with no year is taken in its last. By default, the main estimates.
        **where: `ax` or `figure`, to draw on.

    Returns:
        The figure.

    Examples:
        >>> import bayesfish as bf
        >>> fit = bf.model("production").sample(bf.simulate_production(seed=1).stock, seed=1)
        >>> figure = bf.plot.trace(fit)
    """
    found = _chains(fit, parameters)
    figure, axes = panels(where, len(found), 2, 1.7)
    diverged = np.flatnonzero(_diverging(fit).any(axis=0))
    for ax, (name, chains) in zip(axes, found.items(), strict=True):
        steps = spread(np.arange(chains.shape[1]), 1000)
        for number, chain in enumerate(chains):
            style = _chain_style(number, len(chains)) | {"linewidth": 0.4, "alpha": 0.7}
            _seaborn().lineplot(
                x=steps, y=chain[steps], estimator=None, legend=False, ax=ax, **style
            )
        if len(diverged):
            foot = {
                "transform": ax.get_xaxis_transform(),
                "marker": "|",
                "markeredgewidth": 1,
                "markersize": 8,
            }
            canvas.dots(ax, diverged, [0.03] * len(diverged), "Divergence", color=RED, **foot)
        label(ax, name, "Draw", "Value")
    with_legend(figure)
    legend = (
        axes[0].get_legend() if figure.has_users_ax else next(reversed(figure.holder.legends), None)
    )
    for line in legend.get_lines() if legend else ():
        line.set(linewidth=2, alpha=1)
    return figure.whole


@styled
@one_below_another
def rank(fit: Fit, parameters: Sequence[str] | None = None, **where: Unpack[Where]) -> Figure:
    """ArviZ's plot of each chain's ranks among all draws, which is level where the chains agree.

    Args:
        fit: A fit, or several by name.
        parameters: As in `trace`.
        **where: `ax` or `figure`, to draw on.

    Returns:
        The figure.

    Examples:
        >>> import bayesfish as bf
        >>> fit = bf.model("production").sample(bf.simulate_production(seed=1).stock, seed=1)
        >>> figure = bf.plot.rank(fit)
    """
    found = _chains(fit, parameters)
    figure, axes = panels(where, len(found), 2, 2.0)
    for ax, (name, chains) in zip(axes, found.items(), strict=True):
        compat.plot_ranks(chains, ax)
        # ArviZ sizes its letters for a figure of its own.
        ax.tick_params(labelsize=rcParams["xtick.labelsize"])
        for text in (ax.xaxis.label, ax.yaxis.label):
            text.set_fontsize(rcParams["axes.labelsize"])
        ax.set_title("")
        label(ax, name, "Rank among all draws", ax.get_ylabel())
    return with_legend(figure)


@styled
@one_below_another
def autocorrelation(
    fit: Fit, parameters: Sequence[str] | None = None, **where: Unpack[Where]
) -> Figure:
    """The correlation of each chain with itself some draws later.

    Args:
        fit: A fit, or several by name.
        parameters: As in `trace`.
        **where: `ax` or `figure`, to draw on.

    Returns:
        The figure.

    Examples:
        >>> import bayesfish as bf
        >>> fit = bf.model("production").sample(bf.simulate_production(seed=1).stock, seed=1)
        >>> figure = bf.plot.autocorrelation(fit)
    """
    found = _chains(fit, parameters)
    figure, axes = panels(where, len(found), 4, 2.0)
    for ax, (name, chains) in zip(axes, found.items(), strict=True):
        for number, values in enumerate(compat.autocorrelation(chains)[:, : _LAGS + 1]):
            ax.plot(values, linewidth=1, **_chain_style(number, len(chains)))
        canvas.guide(ax, y=0)
        label(ax, name, "Lag", "Autocorrelation")
    return with_legend(figure)


@styled
@one_below_another
def pairs(fit: Fit, parameters: Sequence[str] | None = None, **where: Unpack[Where]) -> Figure:
    """The draws of each pair of parameters, with the divergent ones marked.

    Args:
        fit: A fit, or several by name.
        parameters: As in `trace`.
        **where: `ax` or `figure`, to draw on.

    Returns:
        The figure.

    Examples:
        >>> import bayesfish as bf
        >>> fit = bf.model("biodyn").optimize(bf.simulate_production(seed=1).stock, draws=50)
        >>> figure = bf.plot.pairs(fit)
    """
    found = _chains(fit, parameters, sampled=False)
    if len(found) < 2:
        raise InputError("A pair plot needs two or more parameters that vary between draws.")
    couples = list(itertools.combinations(found, 2))
    figure, axes = panels(where, len(couples), 3, 2.3)
    diverged = _diverging(fit).ravel()
    for ax, (first, second) in zip(axes, couples, strict=True):
        x, y = found[first].ravel(), found[second].ravel()
        look: dict[str, Any] = {"s": 4, "alpha": 0.35, "linewidth": 0, "rasterized": True}
        _seaborn().scatterplot(x=spread(x, 1500), y=spread(y, 1500), ax=ax, **look)
        if diverged.any():
            canvas.dots(
                ax, x[diverged], y[diverged], "Divergence", color=RED, marker="X", markersize=5
            )
        varies = np.ptp(x) > 0 and np.ptp(y) > 0
        label(ax, f"Correlation {np.corrcoef(x, y)[0, 1]:.2f}" if varies else "", first, second)
    return with_legend(figure)


@styled
@one_below_another
def energy(fit: Fit, **where: Unpack[Where]) -> Figure:
    """The spread of NUTS's energy, beside that of its changes from draw to draw.

    Args:
        fit: A fit, or several by name.
        **where: `ax` or `figure`, to draw on.

    Returns:
        The figure.

    Examples:
        >>> import bayesfish as bf
        >>> fit = bf.model("production").sample(bf.simulate_production(seed=1).stock, seed=1)
        >>> figure = bf.plot.energy(fit)
    """
    statistics = as_fit(fit).sample_stats
    if statistics is None or "energy" not in statistics:
        raise InputError(f"Only NUTS has an energy, and this fit is by {method_name(fit.method)}.")
    levels = statistics["energy"].transpose("chain", "draw").values
    figure, (ax,) = panels(where, 1, height=2.0)
    shown = {"Energy": levels - levels.mean(), "Change of energy": np.diff(levels)}
    for colour, (name, values) in zip((colours.main, colours.second), shown.items(), strict=True):
        canvas.density(ax, spread(values.ravel(), 2000), name, color=colour)
    label(ax, "Energy", "Energy about its mean", "Density")
    return with_legend(figure)


@styled
def prior_posterior(
    table: pd.DataFrame, quantities: Sequence[str] | None = None, **where: Unpack[Where]
) -> Figure:
    """Priors and posteriors, each scaled to its peak, from `bf.diagnose.prior_draws`.

    Args:
        table: That table.
        quantities: Their names; by default all.
        **where: `ax` or `figure`, to draw on.

    Returns:
        The figure.

    Examples:
        >>> import bayesfish as bf
        >>> fit = bf.model("production").sample(bf.simulate_production(seed=1).stock, seed=1)
        >>> figure = bf.plot.prior_posterior(bf.diagnose.prior_draws(fit))
    """
    table = as_table(table, ("quantity", "source", "value"), "bf.diagnose.prior_draws")
    groups = dict(list(table[np.isfinite(table["value"])].groupby("quantity", sort=False)))
    names = chosen(quantities, list(groups), "quantity")
    figure, axes = panels(where, len(names), 4, 1.6, left=0.25, right=0.22)
    for ax, name in zip(axes, names, strict=True):
        sets = {key: rows.to_numpy() for key, rows in groups[name].groupby("source")["value"]}
        ends = np.array([np.quantile(values, [0.02, 0.98]) for values in sets.values()])
        centre = np.median(sets.get("posterior", ends))
        by_log = ends.min() >= 0 and centre > 0 and ends.max() > 30 * ends.min()
        # A vague prior can span a hundred powers of ten, of which a few say enough.
        window = (centre / 1e3, centre * 1e3) if by_log else (ends.min(), ends.max())
        forth, back = (np.log, np.exp) if by_log else (np.asarray, np.asarray)
        for source, colour in (("prior", colours.second), ("posterior", colours.main)):
            if source in sets:
                limits = forth(np.clip(np.quantile(sets[source], [0.003, 0.997]), *window))
                look: dict[str, Any] = {"color": colour, "alpha": 0.6, "linewidth": 0}
                _histogram(
                    ax,
                    sets[source],
                    back(np.histogram_bin_edges(limits, _PRIOR_BINS)),
                    source,
                    look,
                )
        if by_log:
            canvas.logarithmic(ax, "x")
        ax.set_yticks([])
        label(ax, name_of(name), "Value, log scale" if by_log else "Value")
    return with_legend(figure)


@styled
def prior_sensitivity(table: pd.DataFrame, **where: Unpack[Where]) -> Figure:
    """How much each prior moves status, from the table of `bf.diagnose.prior_sensitivity`.

    Args:
        table: That table.
        **where: `ax` or `figure`, to draw on.

    Returns:
        The figure.

    Examples:
        >>> import bayesfish as bf
        >>> fit = bf.model("production").sample(bf.simulate_production(seed=1).stock, seed=1)
        >>> table = bf.diagnose.prior_sensitivity(fit)
        >>> figure = bf.plot.prior_sensitivity(table)
    """
    columns = ("prior", "quantity", "prior_sensitivity")
    table = as_table(table, columns, "bf.diagnose.prior_sensitivity")
    priors = list(table["prior"].unique())
    figure, (ax,) = panels(where, 1, height=1.05 + 0.2 * len(priors), left=2.2)
    kinds = table["quantity"].where(
        table["quantity"] != table["prior"], "The prior's own parameter"
    )
    for number, (name, rows) in enumerate(table.groupby(kinds, sort=False)):
        places, style = rows["prior"].map(priors.index), canvas.mark_style(number)
        canvas.dots(
            ax, rows["prior_sensitivity"], places, name_of(str(name)), markersize=6, **style
        )
    canvas.guide(ax, x=0.05, name="Limit, 0.05", color=GREY)
    canvas.name_rows(ax, priors, 32)
    label(ax, "Sensitivity to each prior", "Change in the posterior under power scaling")
    return with_legend(figure)


def _histogram(ax: Any, values: np.ndarray, edges: np.ndarray, name: str, look: Any) -> None:
    """Scaled to its peak."""
    if edges[-1] > edges[0] and (peak := np.histogram(values, edges)[0].max()):
        weights = np.full(len(values), 1 / peak)
        _seaborn().histplot(
            x=values,
            weights=weights,
            bins=list(edges),
            element="step",
            label=name.title(),
            ax=ax,
            **look,
        )


def _seaborn() -> Any:
    """It takes a second to import, and a sheet or a plot of the data has no need of it."""
    return import_module("seaborn")


def main_parameters(fit: Fit) -> list[str]:
    """The estimates that matter most, of those that vary between draws."""
    found = dict(_element(fit, name) for name in _USUAL if name in fit.posterior)
    return [name for name, chains in found.items() if np.ptp(chains) > 0] or list(found)


def _chains(
    fit: Fit, parameters: Sequence[str] | None, sampled: bool = True
) -> dict[str, np.ndarray]:
    """By label, the draws of single values as (chain, draw)."""
    fit = as_fit(fit)
    if sampled and fit.sample_stats is None:
        raise InputError(f"This fit is by {method_name(fit.method)}, so it has no chains to draw.")
    if parameters is None:
        parameters = main_parameters(fit)
    names = [parameters] if isinstance(parameters, str) else parameters
    return dict(_element(fit, name) for name in chosen(names, names, "parameter"))


def _element(fit: Fit, name: str) -> tuple[str, np.ndarray]:
    (variable,) = chosen(name.partition("[")[0], list(map(str, fit.posterior)), "parameter")
    array = fit.posterior[variable].transpose("chain", "draw", ...)
    cells = itertools.product(*(array[dim].values for dim in array.dims[2:]))
    labels = [f"{variable}[{', '.join(map(str, cell))}]" if cell else variable for cell in cells]
    if name == variable and array.dims[2:] == ("year",):
        name = labels[-1]
    (name,) = chosen(name, labels, "parameter")
    return name, array.values.reshape(*array.shape[:2], -1)[:, :, labels.index(name)]


def _diverging(fit: Fit) -> np.ndarray:
    if fit.sample_stats is None:
        return np.zeros((fit.posterior.sizes["chain"], fit.posterior.sizes["draw"]), dtype=bool)
    return fit.sample_stats["diverging"].transpose("chain", "draw").values.astype(bool)


def _chain_style(number: int, chains: int) -> dict[str, Any]:
    return canvas.line_style(number) | {"label": f"Chain {number + 1}" if chains <= 8 else None}
