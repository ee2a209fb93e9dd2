"""Medians and intervals over iterations, as tidy tables."""

import numpy as np
import pandas as pd
import xarray as xr

from bayesfish._types import Array
from bayesfish.errors import InputError


def quantiles(values: Array, interval: float, weights: Array | None = None) -> dict[str, Array]:
    """`estimate`, `lower` and `upper` along the last axis, leaving out what is NaN."""
    if not 0 < interval < 1:
        raise InputError(f"The interval is {interval}. Give a share, such as 0.9 for 90%.")
    shares = {"estimate": 0.5, "lower": (1 - interval) / 2, "upper": (1 + interval) / 2}
    if weights is None:
        ordered = np.sort(values, axis=-1)
        last = np.maximum((~np.isnan(ordered)).sum(axis=-1, keepdims=True) - 1, 0)
        return {name: _between(ordered, share * last) for name, share in shares.items()}
    order = np.argsort(values, axis=-1)
    ordered = np.take_along_axis(values, order, axis=-1)
    mass = np.cumsum(weights[order] * ~np.isnan(ordered), axis=-1)
    return {
        name: _between(ordered, (mass < share * mass[..., -1:]).sum(axis=-1, keepdims=True))
        for name, share in shares.items()
    }


def _between(ordered: Array, place: np.ndarray) -> Array:
    low, high = (
        np.take_along_axis(ordered, whole(place).astype(int), axis=-1)
        for whole in (np.floor, np.ceil)
    )
    return (low + (high - low) * (place % 1))[..., 0]


def bands(data: xr.Dataset, interval: float, weights: Array | None = None) -> pd.DataFrame:
    """The other dimensions, then `quantity, year, estimate, lower, upper`, for each number."""
    tables = []
    for name, array in data.data_vars.items():
        if array.dtype == bool:
            continue
        array = array.transpose(..., "year", "iteration")
        dims = list(array.dims[:-1])
        index = pd.MultiIndex.from_product([array[dim].values for dim in dims], names=dims)
        band = {k: v.ravel() for k, v in quantiles(array.values, interval, weights).items()}
        table = pd.DataFrame(band, index=index).dropna().reset_index()
        table.insert(len(dims) - 1, "quantity", str(name))
        tables.append(table)
    return pd.concat(tables, ignore_index=True)
