"""Draws of a history, from what another tool saved of its uncertainty, or from a user's sd."""

import numpy as np
import xarray as xr

from bayesfish._types import Array
from bayesfish.data.stock import Stock
from bayesfish.population import cohorts

FROM_SAM = (
    "The draws follow SAM's covariance of each of the last two years' states. SAM saves no more, "
    "so earlier years have their own sds with that correlation, and errors fade from year to year."
)
# Of the errors of neighbouring years, where the fit does not say.
_USUAL_PERSISTENCE = 0.7


def draw_states(
    source: xr.Dataset, grid: xr.Dataset, rng: np.random.Generator, size: int
) -> tuple[Array, Array]:
    """Numbers and F over the years and ages of `grid`, from a saved SAM fit."""
    persistence = float(np.nan_to_num(source["persistence"], nan=_USUAL_PERSISTENCE).clip(0, 0.99))
    mean, sd = source["states"].values, source["states_sd"].values
    shocks = rng.standard_normal((size, *mean.shape))
    for year in range(len(mean) - 2, -1, -1):
        shocks[:, year] *= np.sqrt(1 - persistence**2)
        shocks[:, year] += persistence * shocks[:, year + 1]
    before, last = map(_root_of_correlation, source["covariance"].values)
    errors = np.concatenate([shocks[:, :-1] @ before, shocks[:, -1:] @ last], axis=1)
    states = np.exp(mean + sd * errors)[:, np.isin(source["year"], grid["year"])]
    ages, key = source.sizes["age"], source["f_state"].values.astype(int)
    f = np.where(key >= 0, states[..., ages + key], 0).sum(axis=2)
    own = np.isin(source["age"], grid["age"])
    return states[..., :ages][..., own], f[..., own]


def _root_of_correlation(covariance: Array) -> Array:
    """The symmetric one, so that a state's shock stays mostly its own from year to year."""
    sd = np.sqrt(np.diag(covariance))
    sizes, axes = np.linalg.eigh(covariance / np.outer(sd, sd))
    return (axes * np.sqrt(sizes.clip(min=0))) @ axes.T


def traced(sd: float) -> str:
    return (
        f"The source has no uncertainty. The last SSB was given a log sd of {sd:g}, by drawing one "
        "factor for all the survivors and tracing it back through the cohorts."
    )


def draw_survivors(
    stock: Stock, numbers: Array, f: Array, sd: float, rng: np.random.Generator, size: int
) -> tuple[Array, Array]:
    """Numbers and F that give about the same catch, and a last SSB with this log sd."""
    m, fbar = stock["natural_mortality"].values, np.array(stock.fbar) - stock.ages[0]
    tried = np.linspace(-8, 8, 321)
    ssb = cohorts.series(*_traced_back(stock, numbers, f, tried), m, stock.data, fbar)["ssb"][:, -1]
    # The catch sets a floor to the stock, so the lowest draws stop just short of it.
    wanted = np.log(ssb[len(tried) // 2]) + sd * rng.standard_normal(size)
    return _traced_back(stock, numbers, f, np.interp(wanted, np.log(ssb), tried).clip(min=-3))


def _traced_back(stock: Stock, numbers: Array, f: Array, log_factors: Array) -> tuple[Array, Array]:
    """One more survivor took exp(M) more fish a year earlier, as in Pope's cohort analysis."""
    m = stock["natural_mortality"].values
    survival = np.exp(-f - m)
    grown, new_f = np.empty((2, len(log_factors), *f.shape))
    more = np.expm1(log_factors)[:, None] * np.ones(f.shape[1])
    for year in range(len(f) - 1, -1, -1):
        grown[:, year] = 1 + more * np.exp(-f[year])
        new_f[:, year] = np.log(grown[:, year] / (survival[year] * (1 + more))) - m[year]
        more = np.column_stack([grown[:, year, 1:], grown[:, year, -1]]) - 1
    return numbers * grown, new_f.clip(min=0)
