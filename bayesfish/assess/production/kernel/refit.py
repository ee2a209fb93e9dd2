"""Maximum likelihood refits of many data sets at once, for bootstraps and the feedback loop."""

from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np
import xarray as xr

from bayesfish._cores import local_cores
from bayesfish._types import Array
from bayesfish.assess.production.kernel.problem import ProductionProblem
from bayesfish.assess.production.settings import ProductionSettings
from bayesfish.data.index import Index
from bayesfish.data.stock import Stock
from bayesfish.inference.multistart import RIVAL_GAP

_BLOCK = 125  # rows given to a thread at a time


class Refits(NamedTuple):
    """By row. `biomass` runs one year past the catch, and `theta` can start the next refit."""

    r: Array
    K: Array
    p: Array
    b0: Array
    msy: Array
    bmsy: Array
    fmsy: Array
    biomass: Array
    harvest_rate: Array
    nll: Array
    converged: np.ndarray
    theta: Array


def refit_rows(
    problem: ProductionProblem,
    observed: Array,
    *,
    catch: Array | None = None,
    start: Array | None = None,
    threads: int | None = None,
) -> tuple[dict[str, Array], Array, np.ndarray, Array]:
    """Fit each row of log observations, NaN where missing, with its own row of catch.

    A row whose `start` is NaN, or whose search from it fails, starts from scratch. A maximum
    is preferred to a parameter at its limit unless that fits clearly better. No row sees another,
    so batches and threads never change a result.

    Returns:
        The reported quantities, the negative log-likelihood, whether each search converged, and
        the free parameters.
    """
    search, count = problem.search, len(problem.free)
    search.check()
    cases, rows = problem.cases(observed, catch), np.arange(len(observed))
    start = np.broadcast_to(np.nan if start is None else start, (rows.size, count))
    usable = np.isfinite(cases.catch).all(axis=1) & cases.catch.any(axis=1)
    usable &= np.isfinite(observed).any(axis=1)
    points = np.full((rows.size, len(problem.labels)), np.nan)
    nll, converged = np.full(rows.size, np.nan), np.zeros(rows.size, bool)

    def refit_block(block: np.ndarray) -> None:
        peaks = search.best(cases, block, start[block], search.box, RIVAL_GAP)
        found = peaks.value > -np.inf
        points[block[found]], nll[block[found]] = peaks.points[found], -peaks.value[found]
        converged[block] = search.succeeded(peaks)

    blocks = np.split(rows[usable], range(_BLOCK, usable.sum(), _BLOCK))
    with ThreadPoolExecutor(min(len(blocks), threads or local_cores())) as pool:
        list(pool.map(refit_block, blocks))
    return search.quantities(cases, rows, points), nll, converged, points[:, :count]


def refit_many(
    model: ProductionSettings,
    stock: Stock,
    catch: Array,
    indices: Array,
    *,
    start: Array | None = None,
    threads: int | None = None,
) -> Refits:
    """Fit `catch` (row, year) and `indices` (row, index, year), which start in the stock's year.

    The stock is a template: it gives the indices' names, timing and standard errors, and the
    default bounds. Years beyond its own take each index's last standard error.
    """
    stock = stock.aggregate()
    years = stock.years[0] + np.arange(catch.shape[1])
    data = stock.data.reindex(year=years, method="nearest")
    template = stock.replace(data=data, indices=[_over(years, index) for index in stock.indices])
    problem = ProductionProblem(model._for_likelihood(stock), template)
    known = [index.name for index in stock.indices]
    places = np.array([known.index(name) for name in problem.names], dtype=int)
    seen = indices[:, places[problem.observed.source], problem.observations["year"] - years[0]]
    observed = np.log(np.where(seen > 0, seen, np.nan))
    found, nll, converged, theta = refit_rows(
        problem, observed, catch=catch, start=start, threads=threads
    )
    found["biomass"] = np.column_stack([found["biomass"], found["biomass_next"]])
    found |= {"nll": nll, "converged": converged, "theta": theta}
    return Refits(*(found[name] for name in Refits._fields))


def _over(years: np.ndarray, index: Index) -> Index:
    """The index with a value, and so a place for an observation, in each of these years."""
    positive = index.values.values[index.values.values > 0]
    level = np.full(years.size, np.exp(np.log(positive).mean()) if positive.size else 1.0)
    changes = {"values": xr.DataArray(level, {"year": years})}
    if index.se is not None and index.se.notnull().any():
        changes["se"] = index.se.dropna("year").reindex(year=years, method="nearest")
    if index.likelihood_weight is not None:
        changes["likelihood_weight"] = index.likelihood_weight.reindex(year=years)
    return index.replace(**changes)
