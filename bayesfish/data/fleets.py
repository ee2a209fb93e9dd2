"""The catch of a stock by fleet: what its arrays must be, and how they add up."""

import numpy as np
import xarray as xr

from bayesfish._limits import MAX_INDICES, check_limit
from bayesfish.data.labels import from_nearest_year, on_grid
from bayesfish.data.validate import catch_in_weight, faults, without_round_off
from bayesfish.errors import InputError, suggest

MEANS = ("catch_weight", "landings_weight", "discards_weight", "landed_share", "f_before_spawning")
OF_FLEET = ("catch_numbers", *MEANS, "catch")
_OF_SUM = ("sum_numbers", "sum_members")
# A gap in a fleet that takes less than this share of an age does not spoil the sum.
_SLIGHT_SHARE = 0.02


def checked_fleets(fleets: xr.Dataset | None, data: xr.Dataset) -> xr.Dataset | None:
    """A copy on the stock's years and ages, with the stock's own values for what it lacks."""
    if fleets is None:
        return None
    has_ages = "age" in data.dims
    names = _fleet_names(fleets, "catch_numbers" if has_ages else "catch")
    grid = {dim: data[dim].values for dim in ("year", "age")[: 1 + has_ages]}

    def stacked(name: str, dim: str = "fleet") -> np.ndarray:
        given = fleets[name] if name in fleets else data[name]
        own = {"year": grid["year"]} if name == "catch" else grid
        each = [given.isel({dim: i}, missing_dims="ignore") for i in range(fleets.sizes[dim])]
        values = without_round_off(name, np.stack([on_grid(one, own, name) for one in each]))
        for label, one in zip(fleets[dim].values, values, strict=True):
            if problems := faults(name if name in MEANS else f"{name} by {dim}", one, own):
                raise InputError(*(f"{dim.capitalize()} '{label}': {p}" for p in problems))
        return values

    dims = ("fleet", *grid)
    arrays = {name: (dims, stacked(name)) for name in OF_FLEET[:-1] if has_ages}
    catch = stacked("catch") if "catch" in fleets else np.nan
    if has_ages:
        numbers, weight = arrays["catch_numbers"][1], arrays["catch_weight"][1]
        plus = data["catch_plus_age"].values if "catch_plus_age" in data else grid["age"][-1:]
        caught = np.where(np.isnan(numbers).all(axis=1, keepdims=True), 0, numbers)
        products = catch_in_weight(caught, weight, grid["age"] > plus[:, None])
        catch = np.where(np.isnan(catch), products, catch)
    result = xr.Dataset({**arrays, "catch": (dims[:2], catch)}, coords={"fleet": names, **grid})
    if has_ages and "sum_numbers" in fleets:
        members = fleets["sum_members"].transpose("sum", "fleet").values.astype(np.int64)
        result["sum_numbers"] = (("sum", *grid), stacked("sum_numbers", "sum"))
        result["sum_members"] = (("sum", "fleet"), members)
        result = result.assign_coords(sum=[str(name) for name in fleets["sum"].values])
    return result


def _fleet_names(fleets: xr.Dataset, needed: str) -> list[str]:
    if not isinstance(fleets, xr.Dataset) or "fleet" not in getattr(fleets.get(needed), "dims", ()):
        raise InputError(f"Give `fleets` as an xarray.Dataset with `{needed}` by fleet.")
    known = (*OF_FLEET, *_OF_SUM)
    if unknown := [name for name in fleets.data_vars if name not in known]:
        raise InputError(f"`fleets`: '{unknown[0]}' is unknown. {suggest(unknown[0], known)}")
    if ("sum_numbers" in fleets) != ("sum_members" in fleets):
        raise InputError("`fleets`: give `sum_numbers` and `sum_members` together.")
    names = [str(name) for name in fleets["fleet"].values]
    check_limit(len(names), MAX_INDICES, "fleets", "Add some of them together.")
    if len(set(names)) < len(names):
        raise InputError("`fleets`: two fleets have the same name. Rename one.")
    return names


def total_numbers(numbers: np.ndarray, sums: np.ndarray, members: np.ndarray) -> np.ndarray:
    """The catch at age of all fleets, by year and age. A gap in one fleet is a gap in the total.

    Args:
        numbers: By fleet, year and age.
        sums: Catches that are known only for several fleets together, by sum, year and age.
        members: Whether each fleet is in each sum.
    """
    share = _typical_share(numbers)
    parts = np.where(np.isnan(numbers) & (share < _SLIGHT_SHARE)[:, None], 0, numbers)
    seen = ~np.isnan(numbers).all(axis=0)
    for together, inside in zip(sums, members.astype(bool), strict=True):
        known = ~np.isnan(together)
        parts[inside] = np.where(known, together / inside.sum(), parts[inside])
        seen |= known
    return np.where(seen, parts.sum(axis=0), np.nan)


def mean_of_fleets(arrays: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Weights and shares of the whole catch, from arrays by fleet, year and age.

    Each fleet counts by its numbers, or where those are unknown, by its share in the nearest year.
    """
    numbers, landed = arrays["catch_numbers"], arrays["landed_share"]
    slight = (_typical_share(numbers) < _SLIGHT_SHARE)[:, None]
    numbers = np.where(np.isnan(numbers) & slight, 0, numbers)
    with np.errstate(invalid="ignore"):
        shares = np.stack([from_nearest_year(one) for one in numbers / numbers.sum(axis=0)])
    shares = np.nan_to_num(shares, nan=1 / len(shares))
    counts = {"landings_weight": shares * landed, "discards_weight": shares * (1 - landed)}
    means = {}
    for name in MEANS:
        count = counts.get(name, shares)
        count = np.where(count.sum(axis=0) > 0, count, shares)
        mean = (count * arrays[name]).sum(axis=0) / count.sum(axis=0)
        means[name] = np.where(np.ptp(arrays[name], axis=0) == 0, arrays[name][0], mean)
    return means


def _typical_share(numbers: np.ndarray) -> np.ndarray:
    """Each fleet's mean catch of an age, over that of all fleets."""
    mean = np.nansum(numbers, axis=1) / (~np.isnan(numbers)).sum(axis=1).clip(min=1)
    return mean / np.where(mean.any(axis=0), mean.sum(axis=0), 1)
