"""A rough history from the catch alone, to start the search and to scale the priors."""

import numpy as np

from bayesfish._types import Array
from bayesfish.assess.observations.sources import summed_ages
from bayesfish.data.stock import Stock
from bayesfish.population.cohorts import catch_numbers


def cohort_analysis(
    stock: Stock, oldest_f: float = 0.3, last_change: float = 1.0, m: Array | None = None
) -> tuple[Array, Array]:
    """N and F by year and age, tuned to no index.

    The oldest ages have `oldest_f`, and the last year has `last_change` times the recent F.
    M is by default the stock's.
    """
    usual = _filled(np.where(summed_ages(stock), np.nan, stock["catch_numbers"].values))
    m, fished = stock["natural_mortality"].values if m is None else m, ~stock.closed
    catch, f = usual * fished[:, None], np.full(usual.shape, oldest_f)
    for _ in range(3):
        numbers = usual / catch_numbers(np.ones_like(f), f, m)
        for a in range(catch.shape[1] - 2 - stock.plus_group, -1, -1):
            later, half = numbers[1:, a + 1], np.exp(m[:-1, a] / 2)
            numbers[:-1, a] = (later * half + catch[:-1, a]) * half
            f[:-1, a] = np.clip(np.log(numbers[:-1, a] / later) - m[:-1, a], 1e-4, 2.0)
        f[-1] = last_change * f[:-1][fished[:-1]][-5:].mean(axis=0)
    return numbers, f


def _filled(catch: Array) -> Array:
    """Absent values follow their age's neighbours in time, or else the mean of all."""
    logs = np.log(catch, out=np.full(catch.shape, np.nan), where=catch > 0)
    overall, years = np.nanmean(logs), np.arange(len(logs))
    for column in logs.T:
        seen = ~np.isnan(column)
        column[:] = np.interp(years, years[seen], column[seen]) if seen.any() else overall
    return np.exp(logs)
