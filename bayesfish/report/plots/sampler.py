"""Whether the chains can be trusted, and what the priors did."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy import fft

from bayesfish.assess.fit import Fit
from bayesfish.errors import InputError
from bayesfish.report import canvas
from bayesfish.report.canvas import BLUE, GREY, ORANGE, RED, label, panels, styled
from bayesfish.report.plots.inputs import as_fit, as_table, chosen, spread
from bayesfish.report.wording import method_name, name_of

_USUAL = ("ssb", "fbar", "recruits", "b_bmsy", "r", "K", "f_fmsy")
_RANK_BINS, _LAGS, _PRIOR_BINS = 20, 30, 24


@styled
def trace(fit: Fit, parameters: Sequence[str] | None = None) -> Figure:
    """Each chain's draws in order, with a mark under each divergence.

    Args:
        fit: A fit by NUTS.
        parameters: Names such as "r" or "ssb[2017]", as `bf.diagnose.convergence` has them.
            A series with no year is taken in its last. By default, the main estimates.
    """
    found = _chains(fit, parameters)
    figure, axes = panels(len(found), 2, 1.7)
    diverged = np.flatnonzero(_diverging(fit).any(axis=0))
    for ax, (name, chains) in zip(axes, found.items(), strict=True):
        steps = spread(np.arange(chains.shape[1]), 1000)
        for number, chain in enumerate(chains):
            style: dict[str, Any] = _chain_style(number, len(chains)) | {
                "linewidth": 0.4,
                "alpha": 0.7,
            }
            ax.plot(steps, chain[steps], **style)
        if len(diverged):
            foot = {
                "transform": ax.get_xaxis_transform(),
                "marker": "|",
                "markeredgewidth": 1,
                "markersize": 8,
            }
            canvas.dots(ax, diverged, [0.03] * len(diverged), "Divergence", color=RED, **foot)
        label(ax, name, "Draw", "Value")
    canvas.with_legend(figure)
    for line in (line for legend in figure.legends for line in legend.get_lines()):
        line.set(linewidth=2, alpha=1)
    return figure


@styled
def rank(fit: Fit, parameters: Sequence[str] | None = None) -> Figure:
    """Histograms of each chain's ranks among all draws; level where the chains agree."""
    found = _chains(fit, parameters)
    figure, axes = panels(len(found), 4, 2.0)
    for ax, (name, chains) in zip(axes, found.items(), strict=True):
        ranks = pd.Series(chains.ravel()).rank(pct=True).to_numpy().reshape(chains.shape)
        for number, chain in enumerate(ranks):
            heights, edges = np.histogram(chain, _RANK_BINS, (0, 1), density=True)
            ax.stairs(heights, edges, baseline=None, **_chain_style(number, len(chains)))
        canvas.guide(ax, y=1)
        ax.set_ylim(0, max(2, ax.get_ylim()[1]))
        label(ax, name, "Rank among all draws", "Count / expected")
    return canvas.with_legend(figure)


@styled
def autocorrelation(fit: Fit, parameters: Sequence[str] | None = None) -> Figure:
    """The correlation of each chain with itself some draws later."""
    found = _chains(fit, parameters)
    figure, axes = panels(len(found), 4, 2.0)
    for ax, (name, chains) in zip(axes, found.items(), strict=True):
        length = chains.shape[1]
        spectrum = fft.rfft(chains - chains.mean(axis=1, keepdims=True), 2 * length)
        covariances = fft.irfft(np.abs(spectrum) ** 2)[:, : min(_LAGS + 1, length)]
        for number, covariance in enumerate(covariances):
            # A chain that never moved is wholly correlated with itself.
            values = covariance / covariance[0] if covariance[0] > 0 else covariance + 1
            ax.plot(values, linewidth=1, **_chain_style(number, len(chains)))
        canvas.guide(ax, y=0)
        label(ax, name, "Lag", "Autocorrelation")
    return canvas.with_legend(figure)


@styled
def pairs(fit: Fit, parameters: Sequence[str] | None = None) -> Figure:
    """The draws of each pair of parameters, with the divergent ones marked."""
    found = _chains(fit, parameters, sampled=False)
    if len(found) < 2:
        raise InputError("A pair plot needs two or more parameters that vary between draws.")
    couples = list(itertools.combinations(found, 2))
    figure, axes = panels(len(couples), 3, 2.3)
    diverged = _diverging(fit).ravel()
    for ax, (first, second) in zip(axes, couples, strict=True):
        x, y = found[first].ravel(), found[second].ravel()
        canvas.dots(ax, spread(x, 1500), spread(y, 1500), color=BLUE, markersize=2, alpha=0.35)
        if diverged.any():
            canvas.dots(
                ax, x[diverged], y[diverged], "Divergence", color=RED, marker="X", markersize=5
            )
        varies = np.ptp(x) > 0 and np.ptp(y) > 0
        label(ax, f"Correlation {np.corrcoef(x, y)[0, 1]:.2f}" if varies else "", first, second)
    return canvas.with_legend(figure)


@styled
def energy(fit: Fit) -> Figure:
    """The spread of NUTS's energy, beside that of its changes from draw to draw."""
    statistics = as_fit(fit).sample_stats
    if statistics is None or "energy" not in statistics:
        raise InputError(f"Only NUTS has an energy, and this fit is by {method_name(fit.method)}.")
    levels = statistics["energy"].transpose("chain", "draw").values
    figure, (ax,) = panels(1, height=2.0)
    shown = {"Energy": levels - levels.mean(), "Change of energy": np.diff(levels)}
    for colour, (name, values) in zip((BLUE, ORANGE), shown.items(), strict=True):
        canvas.density(ax, spread(values.ravel(), 2000), name, color=colour)
    label(ax, "Energy", "Energy about its mean", "Density")
    return canvas.with_legend(figure)


@styled
def prior_posterior(table: pd.DataFrame, quantities: Sequence[str] | None = None) -> Figure:
    """Priors and posteriors, each scaled to its peak, from `bf.diagnose.prior_draws`."""
    table = as_table(table, ("quantity", "source", "value"), "bf.diagnose.prior_draws")
    groups = dict(list(table[np.isfinite(table["value"])].groupby("quantity", sort=False)))
    names = chosen(quantities, list(groups), "quantity")
    figure, axes = panels(len(names), 4, 1.6, left=0.25, right=0.22)
    for ax, name in zip(axes, names, strict=True):
        sets = {key: rows.to_numpy() for key, rows in groups[name].groupby("source")["value"]}
        ends = np.array([np.quantile(values, [0.02, 0.98]) for values in sets.values()])
        centre = np.median(sets.get("posterior", ends))
        by_log = ends.min() >= 0 and centre > 0 and ends.max() > 30 * ends.min()
        # A vague prior can span a hundred powers of ten, of which a few say enough.
        window = (centre / 1e3, centre * 1e3) if by_log else (ends.min(), ends.max())
        forth, back = (np.log, np.exp) if by_log else (np.asarray, np.asarray)
        for source, colour in (("prior", ORANGE), ("posterior", BLUE)):
            if source in sets:
                limits = forth(np.clip(np.quantile(sets[source], [0.003, 0.997]), *window))
                edges = back(np.histogram_bin_edges(limits, _PRIOR_BINS))
                counts = np.histogram(sets[source], edges)[0]
                look: dict[str, Any] = {
                    "fill": True,
                    "color": colour,
                    "alpha": 0.6,
                    "label": source.title(),
                }
                ax.stairs(counts / max(counts.max(), 1), edges, linewidth=0.8, **look)
        if by_log:
            canvas.logarithmic(ax, "x")
        ax.set_yticks([])
        label(ax, name_of(name), "Value, log scale" if by_log else "Value")
    return canvas.with_legend(figure)


@styled
def prior_sensitivity(table: pd.DataFrame) -> Figure:
    """How much each prior moves status, from the table of `bf.diagnose.prior_sensitivity`."""
    columns = ("prior", "quantity", "prior_sensitivity")
    table = as_table(table, columns, "bf.diagnose.prior_sensitivity")
    priors = list(table["prior"].unique())
    figure, (ax,) = panels(1, height=1.05 + 0.2 * len(priors), left=2.2)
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
    return canvas.with_legend(figure)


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
