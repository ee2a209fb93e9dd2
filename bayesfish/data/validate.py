"""What a stock's arrays must be, and what is filled in where that is safe."""

import numpy as np
import xarray as xr

from bayesfish.data.index import Index
from bayesfish.data.labels import age_range, cells, on_grid, spans, whole_labels
from bayesfish.errors import InputError, suggest

SHARES = ("landed_share", "maturity", "f_before_spawning", "m_before_spawning")
NEEDED = ("catch_numbers", "catch_weight", "stock_weight", "natural_mortality", "maturity")
COMPLETE = (
    *("catch_weight", "landings_weight", "discards_weight", "stock_weight", "natural_mortality"),
    *SHARES,
)
BY_AGE = ("catch_numbers", *COMPLETE, "catch_numbers_se", "catch_numbers_likelihood_weight")
ROUND_OFF = 1e-6
BY_YEAR = ("catch", "catch_se", "catch_plus_age")


def checked_data(data: xr.Dataset) -> xr.Dataset:
    """A copy of `data` on a sorted grid of years and ages, with the safe defaults filled in."""
    if not isinstance(data, xr.Dataset):
        raise InputError("A Stock takes an xarray.Dataset. For files or frames, use read_stock.")
    grid = {}
    for dim in ("year", "age") if "age" in data.dims else ("year",):
        labels = whole_labels(data, dim, "the stock")
        grid[dim] = np.arange(labels.min(), labels.max() + 1)
    known = BY_YEAR + BY_AGE if "age" in grid else BY_YEAR[:2]
    problems = [
        f"The stock has no ages, so it cannot hold `{name}`. Add an age dimension."
        if name in BY_AGE + BY_YEAR
        else f"Unknown quantity '{name}'. {suggest(name, known)}"
        for name in data.data_vars
        if name not in known
    ]
    needed = NEEDED if "age" in grid else ("catch",)
    problems += [f"The stock has no `{name}`. Add it." for name in needed if name not in data]
    if len(grid.get("age", "..")) < 2:
        problems.append("The stock has one age. Give two or more, or only the total catch.")
    if problems:
        raise InputError(*problems)

    arrays = {
        name: on_grid(data[name], {"year": grid["year"]} if name in BY_YEAR else grid, name)
        for name in known
        if name in data
    }
    arrays = {name: without_round_off(name, values) for name, values in arrays.items()}
    if problems := [p for name, values in arrays.items() for p in faults(name, values, grid)]:
        raise InputError(*problems)
    if "age" in grid:
        _check_plus_ages(arrays, grid)
        _fill_defaults(arrays, grid["age"])
    dims = tuple(grid)
    variables = {
        name: (dims[: arrays[name].ndim], arrays[name]) for name in known if name in arrays
    }
    return xr.Dataset(variables, coords=grid)


def _check_plus_ages(arrays: dict[str, np.ndarray], grid: dict[str, np.ndarray]) -> None:
    """`catch_plus_age` is kept only if it is below the last age in some year."""
    if "catch_plus_age" not in arrays:
        return
    ages = grid["age"]
    plus = np.nan_to_num(arrays.pop("catch_plus_age"), nan=ages[-1])
    if (stray := ~np.isin(plus, ages)).any():
        raise InputError(
            f"`catch_plus_age` is not an age of the stock ({spans(grid['year'][stray])}). "
            f"Choose from {spans(ages)}."
        )
    older = ages > plus[:, None]
    if (counted := older & (arrays["catch_numbers"] > 0)).any():
        raise InputError(
            f"There is a catch above `catch_plus_age` ({cells(counted, *grid.values())}). Add it "
            "to the plus group, or raise that age."
        )
    if older.any():
        arrays["catch_plus_age"] = plus
        arrays["catch_numbers"][older] = np.nan


def catch_in_weight(numbers: np.ndarray, weight: np.ndarray, older: np.ndarray) -> np.ndarray:
    """Numbers x weights by year. A plus group that hides `older` ages needs one weight for all."""
    alike = np.diff(weight, axis=-1, prepend=np.nan) == 0
    return np.where(older & alike, 0, numbers * weight).sum(axis=-1)


def _fill_defaults(arrays: dict[str, np.ndarray], ages: np.ndarray) -> None:
    weight = arrays["catch_weight"]
    arrays.setdefault("landed_share", np.ones_like(weight))
    for name in ("f_before_spawning", "m_before_spawning"):
        arrays.setdefault(name, np.zeros_like(weight))
    for name in ("landings_weight", "discards_weight"):
        arrays.setdefault(name, weight.copy())
    older = ages > arrays.get("catch_plus_age", ages[-1:])[:, None]
    # The ages before the first that is ever reported are there for the surveys, and are not caught.
    younger = np.logical_and.accumulate(np.isnan(arrays["catch_numbers"]).all(axis=0))
    products = catch_in_weight(np.where(younger, 0, arrays["catch_numbers"]), weight, older)
    total = arrays.get("catch", products)
    arrays["catch"] = np.where(np.isnan(total), products, total)


def without_round_off(name: str, values: np.ndarray) -> np.ndarray:
    """With values that lie a hair below 0, or above 1 in a share, put on that bound."""
    values = np.where((values < 0) & (values > -ROUND_OFF), 0.0, values)
    if name in SHARES:
        return np.where((values > 1) & (values < 1 + ROUND_OFF), 1.0, values)
    return values


def faults(name: str, values: np.ndarray, grid: dict[str, np.ndarray]) -> list[str]:
    """What is wrong with the values of a quantity, with the cells and the cure."""
    tests = [((values < 0) | np.isinf(values), "negative or infinite", "Correct those values.")]
    if name in SHARES:
        tests.append((values > 1, "above 1", "Give a share from 0 to 1, not a percentage."))
    if name in COMPLETE:
        tests.append((np.isnan(values), "missing", "It is needed for every catch year and age."))
    if name == "catch" and "age" not in grid:
        tests.append((np.isnan(values), "missing", "Give every year's catch, with 0 for none."))
    found = [
        f"`{name}` is {fault} ({cells(mask, *grid.values())}). {cure}"
        for mask, fault, cure in tests
        if mask.any()
    ]
    if name == ("catch_numbers" if "age" in grid else "catch") and not (values > 0).any():
        found.append(f"`{name}` has no value above zero. Give the catch.")
    return found


def checked_extra_biology(extra: xr.Dataset | None, data: xr.Dataset) -> xr.Dataset | None:
    """The biology of the years outside the catch, on the stock's ages. None if there is none."""
    if extra is None or "age" not in data.dims:
        return None
    if not isinstance(extra, xr.Dataset) or not set(extra.data_vars) <= set(COMPLETE):
        raise InputError(f"Give `extra_biology` as an xarray.Dataset of: {', '.join(COMPLETE)}.")
    if not extra.sizes.get("year"):
        return None
    years = np.setdiff1d(whole_labels(extra, "year", "`extra_biology`"), data["year"].values)
    grid = {"year": years, "age": data["age"].values}
    arrays = {str(name): on_grid(extra[name], grid, str(name)) for name in extra.data_vars}
    arrays = {name: without_round_off(name, values) for name, values in arrays.items()}
    known = {name: np.nan_to_num(values) for name, values in arrays.items()}
    if problems := [p for name, values in known.items() for p in faults(name, values, grid)]:
        raise InputError(*problems)
    variables = {name: (tuple(grid), values) for name, values in arrays.items()}
    return xr.Dataset(variables, coords=grid) if len(years) else None


def checked_fbar(fbar: object, ages: np.ndarray) -> tuple[tuple[int, int] | None, list[str]]:
    """The Fbar ages, and a note if they are the default: the middle half of the ages."""
    if not len(ages):
        if fbar is not None:
            raise InputError("`fbar` is a range of ages, but the stock has no ages. Leave it out.")
        return None, []
    if fbar is None:
        first, last = int(ages[len(ages) // 4]), int(ages[3 * len(ages) // 4 - 1])
        return (first, last), [
            f"The data do not give the Fbar ages, so {first}-{last} (the middle half of the ages) "
            "is used. Set `fbar` (--fbar) to change that."
        ]
    first, last = age_range(fbar, "`fbar`")
    if first < ages[0] or last > ages[-1]:
        raise InputError(f"`fbar` is {first}-{last}. Choose from the stock's ages, {spans(ages)}.")
    return (first, last), []


def within_ages(index: Index, ages: np.ndarray, plus_group: bool) -> tuple[Index, list[str]]:
    """The index on the ages that the stock has, and notes on what that changed."""
    owner = f"Index '{index.name}'"
    if not len(ages):
        if index.has_ages or index.kind not in ("biomass", "ssb", "fishable"):
            raise InputError(
                f"{owner} counts fish by age, but the stock has no ages. Give the catch at age, "
                "or a biomass index."
            )
        return index, []
    own = index.values["age"].values if index.has_ages else np.array(index.ages or ages)
    first, last = max(own[0], ages[0]), min(own[-1], ages[-1])
    if (first, last) == (own[0], own[-1]):
        return index, []
    if first > last:
        raise InputError(
            f"{owner} has ages {own[0]}-{own[-1]}, and the catch has {spans(ages)}. "
            "Correct its ages, or leave it out with `exclude`."
        )
    if not index.has_ages:
        note = f"{owner} is taken to cover ages {first}-{last}, as the catch has no others."
        return index.replace(ages=(first, last)), [note]

    values, notes = index.values.sel(age=slice(first, last)).copy(), []
    folded = plus_group and own[-1] > last
    if folded:
        older = index.values.sel(age=slice(last, None))
        # An age that the survey never records says nothing; a gap in another spoils the sum.
        older = older.dropna("age", how="all")
        values.loc[{"age": last}] = older.sum("age", skipna=False) if older.size else np.nan
        notes.append(f"{owner}: ages {last}-{own[-1]} are summed, to match the plus group.")
    if len(dropped := own[(own < first) | ((own > last) & (not folded))]):
        notes.append(f"{owner}: age {spans(dropped)} is left out, as the catch does not have it.")
    still_plus = folded or (index.plus_group and own[-1] == last)
    return index.replace(values=values, plus_group=still_plus), notes
