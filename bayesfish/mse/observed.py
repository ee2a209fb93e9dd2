"""The data that a procedure is given: everything it may know of a stock, and nothing more."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import xarray as xr

from bayesfish._types import Array
from bayesfish.data.fleets import MEANS
from bayesfish.data.index import Index
from bayesfish.data.sam import young_ages
from bayesfish.data.stock import Stock
from bayesfish.project.conditioned import AgeStock, Conditioned
from bayesfish.project.future import BIOLOGY

_SERIES, SIMULATED = "observed_index_", "simulated_indices"
_AT_AGE = ("catch_numbers", "fleet_numbers", "sum_numbers")


@dataclass(frozen=True)
class Observed:
    """Arrays by (row, year[, age]), from the stock's first year. NaN is missing.

    Attributes:
        median: The median stock, which stands for the assessment that the managers accepted.
        points: Its reference points.
        biology: The weights, M and so on that are assumed, by (year, age).
        designs: Each index's kind, ages and timing. Their `values` are the real, past ones.
        indices: Their values, on the stock's ages where they are by age.
        running: The names of those that go on.
        fleet_numbers: The catch by (row, year, fleet, age), where the fit has fleets.
        sum_numbers: Likewise, the catches that are known only for several fleets together.
        early: The surveys of the year after the last catch, by (row[, age]).
    """

    median: Conditioned
    points: Mapping[str, Array]
    biology: Mapping[str, Array]
    designs: tuple[Index, ...]
    running: tuple[str, ...]
    catch: Array
    catch_numbers: Array | None
    indices: Mapping[str, Array]
    fleet_numbers: Array | None = None
    sum_numbers: Array | None = None
    early: Mapping[str, Array] = field(default_factory=dict)

    @property
    def years(self) -> np.ndarray:
        return self.median.stock.years[0] + np.arange(self.catch.shape[1])

    def until(self, year: int) -> Self:
        count = year - self.median.stock.years[0] + 1
        return replace(
            self,
            biology={name: values[:count] for name, values in self.biology.items()},
            catch=self.catch[:, :count],
            **{n: v[:, :count] for n in _AT_AGE if (v := getattr(self, n)) is not None},
            indices={name: values[:, :count] for name, values in self.indices.items()},
        )

    def total(self, name: str) -> Array:
        """An index by (row, year). One by age is weighed, in the years that have all its ages."""
        values, design = self.indices[name], next(d for d in self.designs if d.name == name)
        if not design.has_ages:
            return values
        counted = np.isin(self.median.stock.ages, design.values.dropna("age", how="all")["age"])
        return np.where(counted, values * self.biology["stock_weight"], 0).sum(axis=-1)

    def _plus_age(self, row: int) -> Array:
        """The real data's, where they are kept. A simulated catch has every age."""
        assert self.catch_numbers is not None
        real = self.median.stock
        ages = real["catch_plus_age"].reindex(year=self.years, fill_value=real.ages[-1]).values
        return np.where(np.isnan(self.catch_numbers[row, :, -1]), ages, real.ages[-1])

    def _fleets(self, row: int) -> xr.Dataset | None:
        real = self.median.stock.fleets
        if real is None or self.fleet_numbers is None:
            return None
        assert isinstance(self.median, AgeStock)
        dims, count = ("year", "fleet", "age"), len(self.years)
        arrays: dict[str, Any] = {"catch_numbers": (dims, self.fleet_numbers[row])}
        for name in MEANS:
            later = self.median.recent_by_fleet(name).repeat(count, axis=0)
            arrays[name] = dims, np.concatenate([real[name].values.swapaxes(0, 1), later])[:count]
        if self.sum_numbers is not None:
            arrays["sum_numbers"] = ("year", "sum", "age"), self.sum_numbers[row]
            arrays["sum_members"] = real["sum_members"]
        return xr.Dataset(arrays, {"year": self.years, "fleet": real["fleet"], "age": real["age"]})

    def _settings(self) -> Mapping[str, Any]:
        """The stock's, with SAM's fleets declared for the years that these data have."""
        settings, last = dict(self.median.stock.settings), int(self.years[-1])
        settings.pop(young_ages.KEY, None)  # The operating model does not have those ages.
        if "sam_fleets" not in settings:
            return settings
        fleets = []
        for fleet in settings["sam_fleets"]:
            first, end = fleet["years"]
            own = last + (fleet["name"] in self.early)
            goes_on = fleet["type"] == 0 or fleet["name"] in self.running
            fleets.append({**fleet, "years": [first, own if goes_on else min(end, own)]})
            if "values" in fleet:
                fleets[-1]["values"] = {y: v for y, v in fleet["values"].items() if int(y) <= own}
        return {**settings, "sam_fleets": fleets}

    def stock(self, row: int, by_fleet: bool = False) -> Stock:
        """One row's data, as a model takes them."""
        real = self.median.stock
        grid = {"year": self.years} | ({"age": real.ages} if real.has_ages else {})

        def labelled(values: Array) -> xr.DataArray:
            dims = list(grid)[: values.ndim]
            return xr.DataArray(values, coords={dim: grid[dim] for dim in dims}, dims=dims)

        arrays = {**self.biology, "catch": self.catch[row]}
        if self.catch_numbers is not None:
            arrays["catch_numbers"] = self.catch_numbers[row]
            if "catch_plus_age" in real:
                arrays["catch_plus_age"] = self._plus_age(row)
        data = xr.Dataset({n: (list(grid)[: v.ndim], v) for n, v in arrays.items()}, coords=grid)
        for name in set(real.data.data_vars) - set(arrays):
            data[name] = _carried_on(real.data[name], self.years)
        indices = []
        for design in self.designs:
            values = labelled(self.indices[design.name][row])
            if design.name in self.early:
                values = values.reindex(year=np.append(self.years, self.years[-1] + 1))
                values[-1] = self.early[design.name][row]
            values = values.sel(age=design.values["age"]) if design.has_ages else values
            se = None if design.se is None else _carried_on(design.se, values["year"].values)
            if (values.values > 0).any():
                indices.append(design.replace(values=values, se=se))
        fleets = self._fleets(row) if by_fleet else None
        return real.replace(data=data, indices=indices, fleets=fleets, settings=self._settings())


def series_name(index: str, age: int | None) -> str:
    return index if age is None else f"{index}, age {age}"


def index_values(data: Observed, place: int) -> dict[str, Array]:
    """One year's running indices, each series under a key of its own that any file can hold."""
    found, first = {}, data.median.stock.ages[:1].sum()
    for design in (design for design in data.designs if design.name in data.running):
        values = data.indices[design.name][:, place]
        for age in design.values["age"].values.tolist() if design.has_ages else [None]:
            key = _SERIES + series_name(design.name, age).encode().hex()
            found[key] = values if age is None else values[:, age - first]
    return found


def indices_apart(data: xr.Dataset) -> tuple[xr.Dataset, dict[str, xr.Dataset]]:
    """The rest, and any keys of `index_values` as a group that has them by `series`."""
    if not (keys := [str(key) for key in data if str(key).startswith(_SERIES)]):
        return data, {}
    names = [bytes.fromhex(key.removeprefix(_SERIES)).decode() for key in keys]
    joined = data[keys].to_dataarray("series").assign_coords(series=names)
    return data.drop_vars(keys), {SIMULATED: xr.Dataset({"index": joined})}


def assumed_biology(median: Conditioned, years: int) -> dict[str, Array]:
    """The stock's own values by year and age, and then those assumed for `years` more."""
    if not isinstance(median, AgeStock):
        return {}
    coming = [median.coming.values_in(median.first_year + k) for k in range(years)]
    found = {
        name: np.vstack([median.history(name), *(values[name] for values in coming)])
        for name in BIOLOGY
    }
    # A model has its own level of M, and its own deviations in survival.
    m = found["natural_mortality"][len(median.years) :]
    for k, values in enumerate(coming):
        usual = median.coming.lasting["natural_mortality"]
        m[k] = median.recent("natural_mortality")[0]
        m[k] *= np.divide(values["natural_mortality"], usual, out=1 + 0 * usual, where=usual > 0)[0]
    return found


def _carried_on(values: xr.DataArray, years: np.ndarray) -> xr.DataArray:
    return values.reindex(year=years, method="nearest")
