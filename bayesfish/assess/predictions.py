"""What a fit predicts for every observation: the stock's, and then any of a user's own.

`rows` are as `Problem.observations`, with `is_log`. That is False where a value is on the scale on
which a user's model observes it.
"""

from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from bayesfish._types import Array
from bayesfish.assess.own_observations import rows_of

if TYPE_CHECKING:
    from bayesfish.assess.fit import Fit


class Replicates(NamedTuple):
    """Arrays by (sample, row), on each row's scale."""

    rows: pd.DataFrame
    mean: Array
    sd: Array
    values: Array


def observations(fit: "Fit") -> pd.DataFrame:
    rows = fit._problem.observations.reset_index(drop=True).assign(is_log=True)
    if (own := fit._extras.get("own")) is None or not (added := own["stock_row"].values < 0).any():
        return rows
    rows = pd.concat([table for table in (rows, rows_of(own)[added]) if len(table)])
    rows = rows.reset_index(drop=True)
    return rows if rows["year"].isna().any() else rows.astype({"year": int})


def on_own_scale(rows: pd.DataFrame, values: Array) -> Array:
    return np.exp(values, out=np.array(values, dtype=float), where=rows["is_log"].to_numpy(bool))


def residuals(fit: "Fit") -> pd.DataFrame:
    draws = fit._draws(500) if fit.best is None else fit.best.expand_dims("sample")
    prediction, rows = fit._problem.predict(draws), observations(fit)
    fitted, sd = (np.median(values, axis=0) for values in (prediction.mean, prediction.sd))
    if (own := fit._extras.get("own")) is not None:
        fitted = _with_own(fitted, own, own["best_mean"].values)
        sd = _with_own(sd, own, own["best_sd"].values)
    residual = rows["observed"] - fitted
    return rows[["source", "year", "age"]].assign(
        observed=on_own_scale(rows, rows["observed"].to_numpy()),
        fitted=on_own_scale(rows, fitted),
        residual=residual,
        standardized=residual / sd,
    )


def replicates(fit: "Fit", rng: np.random.Generator, size: int, at_best: bool) -> Replicates:
    """From `size` draws, or `at_best` from the estimate alone."""
    count = fit.posterior.sizes["chain"] * fit.posterior.sizes["draw"]
    draws = fit.best.expand_dims("sample") if at_best and fit.best else fit._draws(size)
    found = fit._problem.predict(draws)
    repeat = np.arange(size) % len(found.mean)
    mean, sd = found.mean[repeat], np.broadcast_to(found.sd, found.mean.shape)[repeat]
    values = replace(found, mean=mean, sd=sd).draw(rng)
    if (own := fit._extras.get("own")) is None:
        return Replicates(observations(fit), mean, sd, values)
    own = own.isel(sample=np.arange(size) * max(count, size) // size % own.sizes["sample"])
    shocks = ((own["replicate"] - own["mean"]) / own["sd"]).values
    own_mean, own_sd = (
        own[f"best_{name}" if at_best and fit.best else name].values + 0 * shocks
        for name in ("mean", "sd")
    )
    pairs = (mean, own_mean), (sd, own_sd), (values, own_mean + own_sd * shocks)
    return Replicates(observations(fit), *(_with_own(ours, own, theirs) for ours, theirs in pairs))


def log_likelihood(fit: "Fit") -> tuple[pd.DataFrame, Array]:
    """The rows that count, and the density of each given the others, by (chain, draw, row)."""
    rows, draws, own = observations(fit), fit._draws(), fit._extras.get("own")
    if own is None or "log_likelihood" in draws or getattr(fit.resolved_model, "observed", True):
        values = fit._problem.log_likelihood(draws, alone=True)
    else:  # the model fits none of the stock's values as they stand
        values = np.full((draws.sizes["sample"], len(fit._problem.observations)), np.nan)
    if own is not None:
        values = _with_own(values, own, own["log_likelihood"].values[: len(values)])
    counts = (rows["weight"].to_numpy() > 0) & ~np.isnan(values).all(axis=0)
    shape = fit.posterior.sizes["chain"], fit.posterior.sizes["draw"], counts.sum()
    return rows[counts], values[:, counts].reshape(shape)


def _with_own(ours: Array, own: xr.Dataset, theirs: Array) -> Array:
    """The user's own take the place of ours, or else follow them."""
    places, ours = own["stock_row"].values, ours.copy()
    ours[..., places[places >= 0]] = theirs[..., places >= 0]
    return np.concatenate([ours, theirs[..., places < 0]], axis=-1)
