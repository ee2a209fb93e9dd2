"""Leave out of a saved posterior the large tables that plain arithmetic gives back.

Cohorts follow from the recruits, the first year, F and M, and biomass and catch from those. Log F
from a formula is a few patterns, each with a weight by draw. The tables of a state-space model
follow from its states, which are on a grid and so compress well. Nothing here depends on a model's
code, so a later release restores the same numbers. A table stays unless it comes back all but
exactly.
"""

from typing import Any

import numpy as np
import xarray as xr

from bayesfish._types import Array
from bayesfish.data.stock import Stock
from bayesfish.population import cohorts

# Smaller tables are kept whole, bit for bit.
_LARGE_BYTES, _TOLERANCE = 8e6, 1e-11
# The step of the grid, for logs. It is far below any Monte Carlo error.
_GRID = 2.0**-20
# These stay in view in single precision, which `restored` replaces.
_SERIES = ("ssb", "fbar", "recruits")
_CELLS = ("chain", "draw", "year", "age")
_BY_FLEET = ("chain", "draw", "fleet", "year", "age")


def on_grid(logs: Array) -> Array:
    """Rounded, so that the last half of each number's bytes is zero."""
    return np.round(logs / _GRID) * _GRID


def as_restored(posterior: xr.Dataset, stock: Stock) -> xr.Dataset:
    """Where the states are on the grid, with the last digits that a file will give back."""
    if (seeds := _of_states(posterior)) is None:
        return posterior
    snapped = posterior["log_numbers"].copy(data=on_grid(posterior["log_numbers"].values))
    again = _tables(posterior.assign(log_numbers=snapped), seeds, stock)
    return posterior.assign(
        {
            name: posterior[name].copy(data=values)
            for name, values in {"log_numbers": snapped.values, **again}.items()
            if name in posterior and np.allclose(values, posterior[name], _TOLERANCE, _TOLERANCE)
        }
    )


def compacted(posterior: xr.Dataset, stock: Stock) -> tuple[xr.Dataset, xr.Dataset | None]:
    """The posterior less those tables, and what `restored` needs besides."""
    order = " ".join(map(str, posterior))
    if (seeds := _of_states(posterior)) is not None:
        again = _tables(posterior, seeds, stock)
        same = [n for n in again if n in posterior and np.array_equal(again[n], posterior[n])]
        for_arviz = {name: posterior[name].astype(np.float32) for name in _SERIES if name in same}
        seeds = seeds.assign_attrs(order=order, inexact=" ".join(for_arviz))
        return posterior.drop_vars(same).assign(for_arviz), seeds
    f = posterior.get("f")
    if f is None or f.dims != _CELLS or f.nbytes < _LARGE_BYTES or "recruits" not in posterior:
        return posterior, None
    parts = {"first_year": (("chain", "draw", "age"), posterior["numbers"].values[:, :, 0])}
    parts |= _patterns(f.values)
    seeds = xr.Dataset(parts)
    same = [
        name
        for name, values in _tables(posterior, seeds, stock).items()
        if name in {*posterior} - {*_SERIES} and np.allclose(values, posterior[name], _TOLERANCE, 0)
    ]
    if "numbers" not in same or ("weights" in seeds and "f" not in same):
        return posterior, None
    same = same if "weights" in seeds else [name for name in same if name != "f"]
    return posterior.drop_vars(same), seeds.assign_attrs(order=order)


def restored(posterior: xr.Dataset, seeds: xr.Dataset, stock: Stock) -> xr.Dataset:
    tables = _tables(posterior, seeds, stock)
    order = seeds.attrs["order"].split()
    exact = {*posterior} - {*seeds.attrs.get("inexact", "").split()}
    dims = {3: _CELLS[:3], 4: _CELLS, 5: _BY_FLEET}
    lacking = {n: (dims[v.ndim], v) for n, v in tables.items() if n not in exact}
    whole = posterior.assign({name: lacking[name] for name in order if name in lacking})
    return xr.Dataset(
        {name: whole[name] for name in (*order, *whole) if name in whole}, whole.coords, whole.attrs
    )


def _patterns(f: Array) -> dict[str, Any]:
    if not (np.isfinite(f) & (f > 0)).all():
        return {}
    logs = np.log(f).reshape(*f.shape[:2], -1)
    most = logs.shape[-1] // 3
    _, sizes, patterns = np.linalg.svd(logs.reshape(-1, logs.shape[-1])[: 2 * most], False)
    patterns = patterns[sizes > 1e-13 * sizes[0]]
    if len(patterns) > most:
        return {}
    return {
        "weights": (("chain", "draw", "pattern"), logs @ patterns.T),
        "patterns": (("pattern", "year", "age"), patterns.reshape(-1, *f.shape[2:])),
    }


def _of_states(posterior: xr.Dataset) -> xr.Dataset | None:
    """For a large posterior with states on the grid, the state of each F; -1 for an F of zero."""
    if not {"log_f", "log_numbers", "model_year", "f"} <= set(posterior.variables):
        return None
    log_f, f = posterior["log_f"].values, posterior.get("f_by_fleet", posterior["f"]).values
    if f.nbytes < _LARGE_BYTES / 4 or not np.array_equal(log_f[0, :1], on_grid(log_f[0, :1])):
        return None
    # Two states can meet on the grid in one draw, but hardly in several.
    states = np.exp(log_f[0, :8, _catch_years(posterior)])[:, None, :, None]
    cells = f[0, :8].reshape(len(states), -1, *f.shape[-2:])
    nearest = np.abs(cells[..., None] - states).sum(axis=0).argmin(axis=-1)
    return xr.Dataset({"state_of_f": (_BY_FLEET[2:], np.where(cells.any(axis=0), nearest, -1))})


def _catch_years(posterior: xr.Dataset) -> slice:
    first = int(posterior["year"][0] - posterior["model_year"][0])
    return slice(first, first + posterior.sizes["year"])


def _tables(posterior: xr.Dataset, seeds: xr.Dataset, stock: Stock) -> dict[str, Array]:
    m = stock["natural_mortality"].values
    if "natural_mortality" in posterior:
        m = posterior["natural_mortality"].values
    elif "m_level" in posterior:
        m = posterior["m_level"].values[..., None, None] * m
    with np.errstate(all="ignore"):
        tables = (_from_states if "state_of_f" in seeds else _from_cohorts)(
            posterior, seeds, m, stock.plus_group
        )
        fbar = np.array(stock.fbar) - stock.ages[0]
        return tables | cohorts.series(tables["numbers"], tables["f"], m, stock.data, fbar)


def _from_cohorts(
    posterior: xr.Dataset, seeds: xr.Dataset, m: Array, plus_group: bool
) -> dict[str, Array]:
    if "weights" in seeds:
        f = np.exp(np.tensordot(seeds["weights"].values, seeds["patterns"].values, 1))
    else:
        f = posterior["f"].values
    first_year, recruits = seeds["first_year"].values[..., 1:], posterior["recruits"].values
    return {"f": f, "numbers": cohorts.numbers_at_age(recruits, first_year, f + m, plus_group)}


def _from_states(
    posterior: xr.Dataset, seeds: xr.Dataset, m: Array, plus_group: bool
) -> dict[str, Array]:
    years, state = _catch_years(posterior), seeds["state_of_f"].values
    logs = np.ascontiguousarray(posterior["log_numbers"].values[:, :, years])
    states = np.exp(posterior["log_f"].values)[:, :, years]
    by_fleet = np.ascontiguousarray(states[:, :, np.arange(state.shape[1])[:, None], state])
    by_fleet *= state >= 0
    numbers, f, deviations = np.exp(logs), by_fleet.sum(axis=2), np.zeros_like(logs)
    expected = np.log(cohorts.survivors(numbers, f + m, plus_group))
    deviations[:, :, 1:, 1:] = logs[:, :, 1:, 1:] - expected[:, :, :-1, 1:]
    return {"f": f, "f_by_fleet": by_fleet, "numbers": numbers, "survival_deviation": deviations}
