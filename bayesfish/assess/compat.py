"""ArviZ's methods on plain arrays. All that differs between ArviZ 0.x and 1.x is here."""

import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import cache
from importlib import import_module
from typing import Any

import numpy as np
import xarray as xr

from bayesfish._types import Array


@cache
def _arviz() -> Any:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", r"\s*ArviZ is undergoing", FutureWarning)
        import arviz

    return arviz


def _is_old() -> bool:
    return _arviz().__version__.startswith("0.")


def container(**groups: xr.Dataset) -> Any:
    return _arviz().InferenceData(**groups) if _is_old() else xr.DataTree.from_dict(groups)


def _labelled(values: Array) -> xr.Dataset:
    """An array by (chain, draw, [element]) as the variable `x`."""
    dims = ("chain", "draw", "element")[: values.ndim]
    coords = {dim: np.arange(size) for dim, size in zip(dims, values.shape, strict=True)}
    return xr.Dataset({"x": (dims, values)}, coords=coords)


@contextmanager
def _without_notices() -> Iterator[None]:
    with warnings.catch_warnings():
        # Callers count the high values of Pareto k in their own tables.
        warnings.filterwarnings("ignore", "Estimated shape parameter of Pareto", UserWarning)
        # These are addressed to ArviZ, by the libraries that it calls.
        warnings.filterwarnings("ignore", "The inplace keyword|DataTree.ds is deprecated")
        warnings.filterwarnings("ignore", "Dataset.to_array is deprecated", FutureWarning)
        yield


def monte_carlo_error(draws: Array) -> Array:
    """The Monte Carlo error of each element's mean, from (chain, draw, element)."""
    return _arviz().mcse(_labelled(draws), method="mean")["x"].values


def autocorrelation(chains: Array) -> Array:
    """By (chain, lag). A chain that never moved is wholly correlated with itself."""
    with np.errstate(all="ignore"):
        if _is_old():
            found = _arviz().autocorr(chains)
        else:
            found = import_module("arviz_stats.base").array_stats.autocorr(chains)
    return np.nan_to_num(found, nan=1.0)


@_without_notices()
def plot_ranks(chains: Array, ax: Any) -> None:
    data = _labelled(chains)
    if _is_old():
        _arviz().plot_rank(container(posterior=data), ax=ax, show=False)
        return
    axes = {"/": xr.Dataset({"figure": _held(ax.figure)}), "plot": xr.Dataset({"x": _held(ax)})}
    panel = _arviz().PlotCollection(
        data, xr.DataTree.from_dict(axes), aes={"color": ["chain"]}, backend="matplotlib"
    )
    _arviz().plot_rank(container(posterior=data), plot_collection=panel)


def _held(value: object) -> xr.DataArray:
    return xr.DataArray(np.array(value, dtype=object))


def energy_fraction(energy: Array) -> Array:
    """Each chain's Bayesian fraction of missing information, from (chain, draw)."""
    if _is_old():
        return _arviz().bfmi(energy)
    return (
        _arviz().bfmi(container(sample_stats=_labelled(energy).rename(x="energy")))["energy"].values
    )


@_without_notices()
def power_sensitivity(draws: Array, log_density: Array) -> Array:
    """How fast each element's posterior moves as a density is raised to a power near 1.

    `draws` is (chain, draw, element), and `log_density` is (chain, draw).
    """
    if np.ptp(log_density) < 1e-9:
        return np.zeros(draws.shape[2])
    data = container(posterior=_labelled(draws), log_prior=_labelled(log_density))
    if _is_old():
        return _arviz().psens(data, component="prior")["x"].values
    return _arviz().psense(data, group="prior")["x"].values


@_without_notices()
def leave_one_out(log_likelihood: Array, posterior: xr.Dataset | None = None) -> Any:
    """PSIS-LOO from (chain, draw, observation), for `pointwise` and `stacking_weights`.

    ArviZ takes the chains' efficiency from the `posterior`, for which the total can stand in.
    """
    posterior = _labelled(log_likelihood.sum(axis=2)) if posterior is None else posterior
    data = container(posterior=posterior, log_likelihood=_labelled(log_likelihood))
    return _arviz().loo(data, pointwise=True)


def pointwise(result: Any) -> tuple[Array, Array]:
    """Each observation's expected log predictive density, and its Pareto k."""
    return (result.loo_i if _is_old() else result.elpd_i).values, result.pareto_k.values


@_without_notices()
def stacking_weights(results: Mapping[str, Any]) -> dict[str, float]:
    """The mix of models that best predicts each observation from the others."""
    table = _arviz().compare(
        dict(results), method="stacking", **{} if _is_old() else {"round_to": "none"}
    )
    return {name: float(table["weight"][name]) for name in results}
