"""Maximum likelihood refits of many data sets at once, for bootstraps and the feedback loop."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np
import xarray as xr

from bayesfish._cores import local_cores
from bayesfish._types import Array
from bayesfish.assess.production.draws import quantities, step_values
from bayesfish.assess.production.model import SurplusProduction
from bayesfish.assess.production.problem import ProductionProblem
from bayesfish.assess.production.trajectory import EXCESS, offsets
from bayesfish.data.index import Index
from bayesfish.data.stock import Stock

_BLOCK = 32  # rows given to a thread at a time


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

    A row whose `start` is NaN, or whose search from it fails, starts from scratch. No row sees
    another, so batches and threads never change a result.

    Returns:
        The reported quantities, the negative log-likelihood, whether each search converged, and
        the free parameters.
    """
    search, data, rows = problem.search, problem.data, len(observed)
    search.check()
    catch = np.broadcast_to(data.catch[:, 0] if catch is None else catch, (rows, len(data.catch)))
    start = np.broadcast_to(np.nan if start is None else start, (rows, len(problem.free)))
    warm = np.asarray(np.isfinite(start).all(axis=1))
    usable = np.isfinite(catch).all(axis=1) & catch.any(axis=1) & np.isfinite(observed).any(axis=1)
    states = np.full((rows, offsets(data)[3]), np.nan)
    values = np.full((rows, EXCESS + 1, len(data.catch)), np.nan)
    nll, converged, found = (
        np.full(rows, np.nan),
        np.zeros(rows, bool),
        np.full(start.shape, np.nan),
    )

    def refit_block(first: int) -> None:
        own = data._replace(catch=data.catch.copy(), points=data.points.copy())
        for row in first + np.flatnonzero(np.asarray(usable)[first : first + _BLOCK]):
            own.catch[:, 0], own.points[:, 0] = catch[row], observed[row]
            peak = search.from_start(own, start[row]) if warm[row] else None
            if peak is None or not search.succeeded(peak):
                peak = search.best(search.from_scratch(own), peak)
            if peak.value > -np.inf:
                states[row], values[row] = peak.state, step_values(own, peak.state)
                nll[row], converged[row], found[row] = -peak.value, search.succeeded(peak), peak.w

    _in_threads(refit_block, range(0, rows, _BLOCK), threads)
    return quantities(problem, states, values, catch), nll, converged, found


def _in_threads(work: Callable[[int], None], blocks: range, threads: int | None) -> None:
    with ThreadPoolExecutor(max(1, min(len(blocks), threads or local_cores()))) as pool:
        list(pool.map(work, blocks))


def refit_many(
    model: SurplusProduction,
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
    problem = model._for_likelihood(stock)._problem(template)
    known = [index.name for index in stock.indices]
    places = np.array([known.index(name) for name in problem.names], dtype=int)
    seen = indices[:, places[problem.data.cells[:, 1]], problem.observations["year"] - years[0]]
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
