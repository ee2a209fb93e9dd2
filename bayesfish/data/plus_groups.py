"""Plus groups that differ between years, or between the tables of one stock."""

from collections.abc import Mapping

import numpy as np
import xarray as xr

from bayesfish.data.labels import spans


def by_year(plus_ages: Mapping[int | None, int], years: np.ndarray) -> np.ndarray:
    """The marked age of each year, and infinity where there is none."""
    return np.array([plus_ages.get(year, plus_ages.get(None, np.inf)) for year in years], float)


def summed_from(
    numbers: np.ndarray, ages: np.ndarray, own: np.ndarray, to: np.ndarray
) -> np.ndarray:
    """Numbers whose plus group is at the ages `own`, with it moved down to the ages `to`."""
    inside = (ages >= to[:, None]) & (ages <= own[:, None])
    total = np.where(inside, numbers, 0).sum(axis=1, keepdims=True)
    return np.where(ages < to[:, None], numbers, np.where(ages == to[:, None], total, np.nan))


def spread_over(values: np.ndarray, ages: np.ndarray, plus: np.ndarray) -> np.ndarray:
    """A mean or a rate, with that of a plus group standing for each age in it."""
    of_group = np.where(ages == plus[:, None], values, 0).sum(axis=1, keepdims=True)
    within = (ages > plus[:, None]) & (plus[:, None] >= ages[0])
    return np.where(within & np.isnan(values), of_group, values)


def with_one_plus_group(
    values: xr.DataArray, plus_ages: Mapping[int | None, int]
) -> tuple[xr.DataArray, list[str]]:
    """An index whose plus group starts at its lowest age in every year, so that one q serves it."""
    years, ages = values["year"].values, values["age"].values
    own = by_year(plus_ages, years)
    if (lowest := int(own.min())) == ages[-1]:
        return values, []
    summed = summed_from(values.values, ages, own, np.full(len(years), lowest))
    note = (
        f"its plus group is {lowest}+ in {spans(years[own == lowest])}, so the older ages of its "
        "other years are summed to match."
    )
    return values.copy(data=summed).sel(age=slice(lowest)), [note]
