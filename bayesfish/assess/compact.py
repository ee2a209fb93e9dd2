"""Leave out of a saved posterior the large tables that plain arithmetic gives back.

Cohorts follow from the recruits, the first year, F and M, and biomass and catch from those. Log F
from a formula is a few patterns, each with a weight by draw. Nothing here depends on a model's
code, so a later release restores the same numbers. A table stays unless it comes back all but
exactly, as those of a state-space model do not.
"""

from typing import Any

import numpy as np
import xarray as xr

from bayesfish._types import Array
from bayesfish.data.stock import Stock
from bayesfish.population import cohorts

# Smaller tables are kept whole, bit for bit.
_LARGE_BYTES, _TOLERANCE = 8e6, 1e-11
_CELLS = ("chain", "draw", "year", "age")


def compacted(posterior: xr.Dataset, stock: Stock) -> tuple[xr.Dataset, xr.Dataset | None]:
    """The posterior less those tables, and what `restored` needs besides."""
    f = posterior.get("f")
    if f is None or f.dims != _CELLS or f.nbytes < _LARGE_BYTES or "recruits" not in posterior:
        return posterior, None
    parts = {"first_year": (("chain", "draw", "age"), posterior["numbers"].values[:, :, 0])}
    parts |= _patterns(f.values)
    seeds = xr.Dataset(parts)
    with np.errstate(all="ignore"):
        again = _tables(posterior.drop_vars("numbers"), seeds, stock)
        same = [
            name
            for name, values in again.items()
            if name in posterior and np.allclose(values, posterior[name], _TOLERANCE, 0)
        ]
    if "numbers" not in same or ("weights" in seeds and "f" not in same):
        return posterior, None
    same = same if "weights" in seeds else [name for name in same if name != "f"]
    return posterior.drop_vars(same), seeds.assign_attrs(order=" ".join(map(str, posterior)))


def restored(posterior: xr.Dataset, seeds: xr.Dataset, stock: Stock) -> xr.Dataset:
    tables = _tables(posterior, seeds, stock)
    order = seeds.attrs["order"].split()
    lacking = {n: (_CELLS[: v.ndim], v) for n, v in tables.items() if n not in posterior}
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


def _tables(posterior: xr.Dataset, seeds: xr.Dataset, stock: Stock) -> dict[str, Array]:
    if "weights" in seeds:
        f = np.exp(np.tensordot(seeds["weights"].values, seeds["patterns"].values, 1))
    else:
        f = posterior["f"].values
    m = stock["natural_mortality"].values
    if "natural_mortality" in posterior:
        m = posterior["natural_mortality"].values
    elif "m_level" in posterior:
        m = posterior["m_level"].values[..., None, None] * m
    first_year, recruits = seeds["first_year"].values[..., 1:], posterior["recruits"].values
    numbers = cohorts.numbers_at_age(recruits, first_year, f + m, stock.plus_group)
    return {
        "f": f,
        "numbers": numbers,
        "biomass": (numbers * stock["stock_weight"].values).sum(axis=-1),
        "catch": (cohorts.catch_numbers(numbers, f, m) * stock["catch_weight"].values).sum(axis=-1),
    }
