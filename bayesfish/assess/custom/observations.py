"""What a user's model predicts for each observation, kept among its draws.

So the checks of a fit need no code. `log_fitted` and `observation_sd` lie along `observation`,
whose labels name the cells, and whose coordinates hold the log values and their weights.
"""

from collections import defaultdict, deque
from collections.abc import Mapping

import numpy as np
import pandas as pd
import xarray as xr

from bayesfish._types import Array
from bayesfish.assess import contract
from bayesfish.assess.graph_problem import prediction_from
from bayesfish.assess.observations.of_cohorts import cohort_data
from bayesfish.assess.observations.prediction import Prediction
from bayesfish.assess.observations.table import CATCH, TOTAL_CATCH, from_labels, to_labels
from bayesfish.assess.production.observations import YEAR_MEAN, plain_observations
from bayesfish.data.stock import Stock
from bayesfish.errors import InputError
from bayesfish.population import cohorts

ESTIMATED = (
    "The model does not use `bf.graph.observe`, so each index's q and sd are estimated from each "
    "draw's history, for hindcasts and an MSE, and for the checks of any that it does not observe."
)
_BY_ROW = ("sample", "observation")


def has_block(draws: xr.Dataset, data: Mapping[str, Array]) -> bool:
    named = {"log_fitted", "observation_sd"} <= set(draws) and set(contract.BLOCK_DATA) <= set(data)
    return named and from_labels(draws["observation"].values) is not None


def with_predictions(
    draws: xr.Dataset,
    stock: Stock,
    data: Mapping[str, Array],
    likelihoods: Mapping[str, Array],
    timing: float,
    dynamics: contract.Dynamics,
) -> xr.Dataset:
    """`data` and `likelihoods` have the values and the log densities of the observed variables."""
    if has_block(draws, data):
        return _with_rows(draws, *(data[name] for name in contract.BLOCK_DATA))
    if "observation" in draws.dims:
        draws = draws.rename(observation="own_observation")
    with np.errstate(all="ignore"):
        if contract.has_ages(draws):
            rows, expected = _at_age(draws, stock)
        else:
            rows, expected = _of_biomass(draws, stock.aggregate(), timing, dynamics)
        mean, sd = _estimated(stock, rows, expected)
    found = {"log_fitted": (_BY_ROW, mean), "observation_sd": (_BY_ROW, sd)}
    weight, pointwise = rows["weight"].to_numpy(), _matched(rows, data, likelihoods)
    if pointwise is not None:
        counted = ~np.isnan(pointwise).all(axis=0)
        found["log_likelihood"] = _BY_ROW, np.where(counted, pointwise, 0)
        # What the model does not fit has no weight, unless it was held out to be predicted.
        weight = np.where(counted, 1.0, weight * (weight < 1e-6))
    draws = draws.assign(found).assign_coords(observation=np.array(to_labels(rows), dtype=str))
    return _with_rows(draws, rows["observed"].to_numpy(), weight)


def table(draws: xr.Dataset) -> pd.DataFrame:
    """As `Problem.observations`."""
    rows = from_labels(draws["observation"].values)
    assert rows is not None
    return rows.assign(
        observed=draws["log_observed"].values, weight=draws["observation_weight"].values
    )


def prediction(draws: xr.Dataset) -> Prediction:
    own = [str(n) for n in draws.data_vars if str(n).startswith(("log_fitted", "observation_"))]
    values = {name: draws[name].transpose("sample", ...).values for name in own}
    return prediction_from(values, table(draws), error_correlations(draws))


def error_correlations(draws: xr.Dataset) -> dict[str, tuple[Array, Array]]:
    """As `Problem.error_correlations`."""
    if "error_correlation" not in draws:
        return {}
    matrices = draws["error_correlation"].transpose("correlated_source", "sample", "age", ...)
    return {str(m["correlated_source"].item()): (m["age"].values, m.values) for m in matrices}


def _with_rows(draws: xr.Dataset, observed: Array, weight: Array) -> xr.Dataset:
    columns = {"log_observed": observed, "observation_weight": weight}
    return draws.assign_coords(
        {n: ("observation", np.asarray(v, float)) for n, v in columns.items()}
    )


def _at_age(draws: xr.Dataset, stock: Stock) -> tuple[pd.DataFrame, Array]:
    history = draws["numbers"].values, draws["f"].values, contract.natural_mortality(draws, stock)
    try:
        data = cohort_data(stock, 0.0, has_curve=False)
    except InputError:  # the user's model may rest on data of another kind
        return _NONE, np.empty((len(history[0]), 0))
    later = cohorts.survivors(
        history[0][:, -1:], (history[1] + history[2])[:, -1:], stock.plus_group
    )
    later[:, 0, 0] = draws["recruits_next"].values if "recruits_next" in draws else 0
    ahead = np.concatenate([history[0], later], axis=1)
    expected, (year, _, age) = data.log_expected(ahead, *history[1:]), data.sums.cell
    unborn = np.zeros(len(data.rows), dtype=bool)
    unborn[data.sums.row[(year == len(stock.years)) & (age == 0)]] = "recruits_next" not in draws
    return data.rows.frame()[~unborn].reset_index(drop=True), expected[:, ~unborn]


def _of_biomass(
    draws: xr.Dataset, stock: Stock, timing: float, dynamics: contract.Dynamics
) -> tuple[pd.DataFrame, Array]:
    data = plain_observations(stock, timing, dynamics if isinstance(dynamics, str) else "discrete")
    rows, year, time = data.rows.frame(), data.year, data.time
    biomass = np.column_stack([draws["biomass"].values, draws["biomass_next"].values])
    late = np.where(time == YEAR_MEAN, 0.5, time)
    return rows, np.log((1 - late) * biomass[:, year] + late * biomass[:, year + 1])


def _estimated(stock: Stock, rows: pd.DataFrame, expected: Array) -> tuple[Array, Array]:
    """With a q for each index and age, and an sd for each source, that fit each draw best."""
    mean, sd = expected.copy(), np.empty(expected.shape)
    observed, weight = rows["observed"].to_numpy(), rows["weight"].to_numpy() + 1e-300
    for source, own in rows.groupby("source", sort=False).indices.items():
        if source not in (CATCH, TOTAL_CATCH) and not stock.index(str(source)).absolute:
            ages = np.nan_to_num(rows["age"].to_numpy()[own])
            for cells in (own[ages == age] for age in np.unique(ages)):
                gap = observed[cells] - expected[:, cells]
                mean[:, cells] += np.average(gap, 1, weight[cells], keepdims=True)
        squares = np.average((observed[own] - mean[:, own]) ** 2, 1, weight[own], keepdims=True)
        sd[:, own] = np.sqrt(np.maximum(squares, 1e-12))
    return mean, sd


def _matched(
    rows: pd.DataFrame, data: Mapping[str, Array], likelihoods: Mapping[str, Array]
) -> Array | None:
    """The model's own log density of each log observation, with NaN where it has none."""
    sizes = {name: density[0].size for name, density in likelihoods.items()}
    seen = {name: data[name] for name in sizes if np.size(data.get(name, ())) == sizes[name]}
    found = None
    for name, (places, holds_logs) in matches(rows, seen).items():
        density = likelihoods[name].reshape(len(likelihoods[name]), -1)
        found = np.full((len(density), len(rows)), np.nan) if found is None else found
        found[:, places] = density + (0 if holds_logs else np.log(np.ravel(seen[name])))
    return found


def matches(rows: pd.DataFrame, seen: Mapping[str, Array]) -> dict[str, tuple[list[int], bool]]:
    """The rows of each observed variable that holds the stock's values, and whether as logs."""
    waiting: dict[float, deque[int]] = defaultdict(deque)
    for row in np.flatnonzero(rows["weight"] > 1e-6):
        waiting[round(rows["observed"].iloc[row], 9)].append(int(row))
    found = {}
    for name, given in seen.items():
        values = np.ravel(given).astype(float)
        for logs in (values, *([np.log(values)] if (values > 0).all() else [])):
            keys = [round(value, 9) for value in logs]
            if keys and all(len(waiting[key]) >= keys.count(key) for key in set(keys)):
                found[name] = [waiting[key].popleft() for key in keys], logs is values
                break
    return found


_NONE = pd.DataFrame(
    {"source": [], "year": np.empty(0, int), "age": [], "observed": [], "weight": []}
)
