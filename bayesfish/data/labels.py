"""Years and ages as labels: checking them, and naming them in messages."""

from collections.abc import Iterable, Sequence

import numpy as np
import xarray as xr

from bayesfish._limits import MAX_AGES, MAX_YEARS, check_limit
from bayesfish.errors import InputError

LIMITS = {"year": MAX_YEARS, "age": MAX_AGES}


def whole_labels(array: xr.DataArray | xr.Dataset, dim: str, owner: str) -> np.ndarray:
    """The labels along `dim` as integers, refused unless whole, distinct and within limits."""
    if dim not in array.coords or not array.sizes.get(dim):
        raise InputError(f"{owner}: there are no {dim} labels. Give a coordinate named '{dim}'.")
    try:
        labels = np.asarray(array[dim].values, dtype=float)
    except (TypeError, ValueError):
        labels = np.array([np.nan])
    if (far := labels[labels >= 1e6]).size:
        raise InputError(f"{owner}: the {dim} {far[0]:.15g} is too large. Correct the labels.")
    if not np.all((labels == np.round(labels)) & (labels >= 0)):
        raise InputError(f"{owner}: each {dim} must be a whole number, from 0. Correct the labels.")
    whole = labels.astype(np.int64)
    distinct, counts = np.unique(whole, return_counts=True)
    if len(distinct) < len(whole):
        raise InputError(f"{owner}: {dim} {spans(distinct[counts > 1])} is repeated. Keep one.")
    cure = f"Look for a mistyped {dim}: they run from {distinct[0]} to {distinct[-1]}."
    check_limit(int(np.ptp(whole)) + 1, LIMITS[dim], f"{dim}s in {owner}", cure)
    return whole


def on_grid(array: xr.DataArray, grid: dict[str, np.ndarray], owner: str) -> np.ndarray:
    """A copy of `array` joined to `grid` by label, and repeated along dimensions that it lacks."""
    if stray := [str(dim) for dim in array.dims if dim not in grid]:
        raise InputError(f"{owner}: it may vary by {' and '.join(grid)}, but not by {stray[0]}.")
    try:
        values = array.variable.transpose(*(d for d in grid if d in array.dims)).values
        values = values.astype(float)
    except (TypeError, ValueError):
        raise InputError(f"{owner}: it holds text. Give numbers, with NaN for missing.") from None
    for axis, (dim, wanted) in enumerate(grid.items()):
        if dim not in array.dims:
            values = np.expand_dims(values, axis).repeat(len(wanted), axis)
        elif dim not in array.coords or not np.array_equal(array.coords[dim].values, wanted):
            place = {label: i for i, label in enumerate(whole_labels(array, dim, owner))}
            padded = np.insert(values, len(place), np.nan, axis=axis)
            values = padded.take([place.get(label, -1) for label in wanted], axis)
    return np.ascontiguousarray(values)


def from_nearest_year(values: np.ndarray) -> np.ndarray:
    """An array by year and age, with each gap filled from the nearest year of its age."""
    filled = values.copy()
    for column in filled.T:
        known, gaps = np.flatnonzero(~np.isnan(column)), np.flatnonzero(np.isnan(column))
        if len(known):
            column[gaps] = column[known[np.abs(gaps[:, None] - known).argmin(axis=1)]]
    return filled


def spans(labels: Iterable[int]) -> str:
    """Runs of labels in short, as in "1978-1979, 1985"."""
    ordered = np.unique(np.fromiter(labels, dtype=int))
    runs = np.split(ordered, np.flatnonzero(np.diff(ordered) > 1) + 1)
    return ", ".join(f"{r[0]}-{r[-1]}" if len(r) > 1 else f"{r[0]}" for r in runs if len(r))


def cells(mask: np.ndarray, years: np.ndarray, ages: Sequence[int] | np.ndarray = ()) -> str:
    """Name the true cells of a (year) or (year, age) mask, as in "age 0 in 1947-1959"."""
    if mask.ndim == 1:
        return spans(years[mask])
    whole = np.asarray(mask.all(axis=1))
    found = [f"all ages in {spans(years[whole])}"] if whole.any() else []
    ages_by_years: dict[str, list[int]] = {}
    for age, column in zip(ages, (mask & ~whole[:, None]).T, strict=True):
        if column.any():
            ages_by_years.setdefault(spans(years[column]), []).append(age)
    found += [
        f"age{'s' * (len(those) > 1)} {spans(those)} in {when}"
        for when, those in ages_by_years.items()
    ]
    return "; ".join(found)


def age_range(pair: object, what: str) -> tuple[int, int]:
    """A first and last age, as plain integers."""
    try:
        first, last = (float(age) for age in pair)  # type: ignore[attr-defined]
        if first.is_integer() and last.is_integer() and 0 <= first <= last:
            return int(first), int(last)
    except (TypeError, ValueError):
        pass
    raise InputError(f"{what} is {pair!r}. Give the first and last age, such as (2, 6).")
