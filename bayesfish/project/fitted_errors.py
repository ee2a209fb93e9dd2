"""The process and observation errors that a fit estimated, as draws of an operating model."""

from typing import Any

import numpy as np
import xarray as xr

from bayesfish._types import Array
from bayesfish.assess.fit import Fit
from bayesfish.assess.observations.table import CATCH

_SURVIVAL = ("survival_sd", "survival_rho_age", "survival_rho_year", "numbers_next")
# An observation's sd can vary with its year, so the future's is the median of so many last ones.
_LAST_VALUES = 5


def fitted_errors(fit: Fit, source: xr.Dataset, process_sd: float | None) -> dict[str, Array]:
    """By row. An sd of 0 stands where the fit has none, as at an age that is never seen."""
    source = source.transpose("sample", ...)
    if "survival_sd" not in source:
        return _observation_errors(fit, source) if _has_heavy_tails(fit, source) else {}
    draws = {name: source[name].values.astype(float) for name in _SURVIVAL if name in source}
    if "survival_deviation_next" in source:
        draws["last_survival_deviation"] = source["survival_deviation_next"].values.copy()
    else:
        draws["last_survival_deviation"] = source["survival_deviation"].isel(year=-1).values.copy()
    if process_sd is not None:
        draws["survival_sd"][:, 1:] = process_sd
    names = [index.name for index in fit.stock.indices]
    if fit.method == "ensemble":  # its members' errors of observation are of different forms
        return draws
    by_index = {"index_power": ("catchability_power", 1.0), "q_drift_sd": ("q_drift_sd", 0.0)}
    for name, (own, usual) in by_index.items():
        if own in source:
            draws[name] = source[own].reindex(index=names).values
            draws[name] = _filled(draws[name], usual)
    return draws | _observation_errors(fit, source)


def recent_survival(source: xr.Dataset, years: int) -> Array:
    """The mean over the last years of log(N/survivors), by (row, age)."""
    return (
        source["survival_deviation"].transpose("sample", "year", "age").values[:, -years:].mean(1)
    )


def lasting_survival(draws: dict[str, Array], recent: Array) -> dict[str, Array]:
    """Recent survival as a change in future M, about which the deviations then wander."""
    return {
        # A deviation at one age befell the fish of the age before, and those of the plus group.
        "extra_mortality": -np.column_stack([recent[:, 1:], recent[:, -1]]),
        "last_survival_deviation": draws["last_survival_deviation"] - recent,
    }


def _has_heavy_tails(fit: Fit, source: xr.Dataset) -> bool:
    own = "observation_df" in source or "observation_is_laplace" in source
    errors = getattr(fit.resolved_model, "errors", None)
    return fit.method != "ensemble" and (own or errors in ("student-t", "laplace"))


def last_fitted_indices(fit: Fit, source: xr.Dataset) -> dict[str, Array]:
    """Where q can change by year: each index's latest fitted value, by (row, index[, age]).

    Simulated surveys carry on from that q, and not from its mean. 0 stands for no value.
    """
    drifts = "q_drift_sd" in source or "q_drift_terms" in source
    model: Any = fit.resolved_model
    # An extension that leaves q alone has the q of the built-in model that it extends.
    own_q = bool(model._built_in()._code())
    own_q |= "catchability" in getattr(model, "replacements", ())
    if fit.method == "ensemble" or not (drifts or (own_q and model.observed)):
        return {}
    stock = fit.stock if "numbers" in source else fit.stock.aggregate()
    mean, table = fit._problem.predict(source).mean, fit._problem.observations
    table = table.reset_index(drop=True).query("year <= @stock.years[-1]")
    found = np.zeros((len(mean), len(stock.indices), max(len(stock.ages), 1)))
    for k, index in enumerate(stock.indices):
        for age, cells in table[table["source"] == index.name].groupby("age", dropna=False):
            at = slice(None) if np.isnan(age) else stock.ages == age  # type: ignore[arg-type]
            found[:, k, at] = np.exp(mean[:, [cells["year"].idxmax()]])
    return {"last_fitted_index": found if stock.has_ages else found[..., 0]}


def _filled(values: Array, usual: float) -> Array:
    """At an age that an index does not count, its highest value at the others; or the usual one."""
    if values.ndim > 2:
        values = np.where(np.isnan(values), np.fmax.reduce(values, axis=2, keepdims=True), values)
    return np.nan_to_num(values, nan=usual)


def _observation_errors(fit: Fit, source: xr.Dataset) -> dict[str, Array]:
    problem, stock, rows = fit._problem, fit.stock, source.sizes["sample"]
    stock = stock if "numbers" in source else stock.aggregate()
    prediction, table = problem.predict(source), problem.observations.reset_index(drop=True)
    sd = np.broadcast_to(prediction.sd, prediction.mean.shape)
    freedom = 0.0 if prediction.is_laplace else prediction.degrees_of_freedom
    heavy = np.broadcast_to(prediction.heavy_share * np.isfinite(freedom), len(table))
    correlations = problem.error_correlations(source)
    fleets = source["fleet"].values if "f_by_fleet" in source else ()
    kinds = {
        "catch": [f"{CATCH} {fleet}" for fleet in fleets] or [CATCH],
        "index": [index.name for index in stock.indices],
    }
    draws, size = dict[str, Array](), max(len(stock.ages), 1)
    if heavy.any():
        draws["error_degrees_of_freedom"] = np.full(rows, freedom)
    for kind, names in kinds.items():
        spread, share = np.zeros((rows, len(names), size)), np.zeros((rows, len(names)))
        correlation = np.tile(np.eye(size), (rows, len(names), 1, 1))
        for k, name in enumerate(names):
            own = table[table["source"] == name].sort_values("year", kind="stable")
            share[:, k] = heavy[own.index].max(initial=0)
            for age, cells in own.groupby("age", dropna=False):
                at = np.ones(size, bool) if np.isnan(age) else stock.ages == age  # type: ignore[arg-type]
                spread[:, k, at] = np.median(sd[:, cells.index[-_LAST_VALUES:]], axis=1)[:, None]
            if name in correlations:
                ages, matrices = correlations[name]
                at = np.asarray(ages, dtype=int) - stock.ages[0]
                correlation[:, k, at[:, None], at] = matrices
        if stock.has_ages:
            draws |= {f"{kind}_error_sd": spread, f"{kind}_error_correlation": correlation}
        elif kind == "index":
            draws["index_error_sd"] = spread[..., 0]
        if share.any():
            draws[f"{kind}_heavy_share"] = share
    return draws
