"""From the quantities that files give to the arrays that a stock needs."""

from dataclasses import dataclass, field

import numpy as np
import xarray as xr

from bayesfish.data import plus_groups
from bayesfish.data.labels import cells, from_nearest_year, on_grid, spans
from bayesfish.data.parts import Quantity
from bayesfish.data.quantities import TOTALS
from bayesfish.data.validate import BY_AGE, BY_YEAR, COMPLETE
from bayesfish.errors import InputError

_BIOLOGY = ("stock_weight", "natural_mortality", "maturity")
_WEIGHTS = ("catch_weight", "landings_weight", "discards_weight")


@dataclass
class Assembly:
    """Joins quantities by label, and derives those that follow from the others.

    Attributes:
        given: The quantities by name.
        origin: The file that each came from.
        first_age: The first age of the stock, where a model's settings give one below the catch's.
    """

    given: dict[str, Quantity]
    origin: dict[str, str]
    first_age: int | None = None
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def data(self) -> xr.Dataset:
        counted = [name for name in ("catch_numbers", "landings_numbers") if name in self.given]
        if counted:
            return self._with_ages(counted[0])
        if by_age := [name for name in self.given if name not in TOTALS]:
            raise InputError(
                f"{self.origin[by_age[0]]} gives {by_age[0]}, but no file gives the catch numbers "
                "at age. Add them, or name the folder or index file that holds the whole stock."
            )
        if "catch" not in self.given and "landings" not in self.given:
            raise InputError(
                "No catch was found. Give a table with the columns 'year' and 'catch', name the "
                "file of catches as `catch` (--catch), or give the catch at age."
            )
        return self._without_ages("catch" if "catch" in self.given else "landings")

    def extra_biology(self, data: xr.Dataset) -> xr.Dataset | None:
        """What is given for the years outside the catch."""
        given = {
            name: quantity.values
            for name, quantity in self.given.items()
            if name in COMPLETE and "year" in quantity.values.dims
        }
        years = {year for values in given.values() for year in _years_with_values(values)}
        if not (years := years - set(data["year"].values)):
            return None
        grid = {"year": np.array(sorted(years)), "age": data["age"].values}
        return _dataset({name: on_grid(values, grid, name) for name, values in given.items()}, grid)

    def _without_ages(self, name: str) -> xr.Dataset:
        grid = {"year": _span(self.given[name].values["year"].values)}
        arrays = self._on(grid)
        catch = arrays[name] if name == "catch" else self._plus_discards(arrays, "", grid)
        places, absent = self.given[name].places, grid["year"][np.isnan(catch)]
        cure = "A production model needs the catch of every year: give it, with 0 for none."
        problems = [
            f"{self.origin[name]}, {places[year]}: the catch of {year} is missing. {cure}"
            for year in absent
            if year in places
        ]
        if rowless := [year for year in absent if year not in places]:
            problems.append(f"{self.origin[name]}: there is no catch for {spans(rowless)}. {cure}")
        if problems:
            raise InputError(*problems)
        return _dataset(arrays | {"catch": catch}, grid)

    def _with_ages(self, counted: str) -> xr.Dataset:
        grid = self._grid(counted)
        arrays = self._on(grid)
        self._plus_groups(arrays, grid)
        if counted == "landings_numbers":
            arrays["catch_numbers"] = self._plus_discards(arrays, "_numbers", grid)
            if "discards_numbers" not in arrays:
                self.notes.append("There are no discards, so the landings are the catch.")
        # Landings alone are not the total of a catch at age that includes discards.
        whole = "discards" in arrays or not np.nansum(arrays.get("discards_numbers", 0))
        if "catch" not in arrays and "landings" in arrays and whole:
            arrays["catch"] = self._plus_discards(arrays, "", grid)
        self._landed_share(arrays, grid)
        self._weights(arrays, grid)
        problems = [
            f"No file gives {name}. Add it to the data, or state it under `quantities`."
            for name in ("catch_weight", *_BIOLOGY[1:])
            if name not in arrays
        ]
        problems += [
            f"{self.origin.get(name, self.origin[counted])}: {name} is missing "
            f"({cells(np.isnan(arrays[name]), *grid.values())}). Give it for every year and age "
            "of the catch."
            for name in ("catch_weight", *_BIOLOGY, "f_before_spawning", "m_before_spawning")
            if name in arrays and np.isnan(arrays[name]).any()
        ]
        if problems:
            raise InputError(*problems)
        return _dataset(arrays, grid)

    def _grid(self, counted: str) -> dict[str, np.ndarray]:
        """The ages of the catch; its years, and those with only a total if biology covers them."""
        numbers = self.given[counted].values
        if set(numbers.dims) != {"year", "age"}:
            raise InputError(f"{self.origin[counted]}: give {counted} by both year and age.")
        years = set(_years_with_values(numbers))
        total = self.given.get("catch") or self.given.get("landings")
        extra = set(_years_with_values(total.values.where(total.values > 0))) if total else set()
        extra -= set(_span(np.array(list(years))))
        covered = set(extra)
        for name in _BIOLOGY:
            if name in self.given and "year" in self.given[name].values.dims:
                covered &= set(_years_with_values(self.given[name].values))
        if extra - covered:
            self.warnings.append(
                f"The total catch of {spans(extra - covered)} is not used, as those years have no "
                "weights, maturity or M."
            )
        ages = _span(numbers.dropna("age", how="all")["age"].values)
        by_age = [q.values["age"].values for q in self.given.values() if "age" in q.values.dims]
        known = set(np.concatenate(by_age))
        if self.first_age in known and self.first_age < ages[0]:
            ages = np.arange(self.first_age, ages[-1] + 1)
        if beyond := known - set(ages):
            self.notes.append(
                f"There is no catch for age {spans(beyond)}, so its biology is not used."
            )
        return {"year": _span(np.array(list(years | covered))), "age": ages}

    def _plus_groups(self, arrays: dict[str, np.ndarray], grid: dict[str, np.ndarray]) -> None:
        """Give all numbers of a year one plus group, and each age in a plus group its biology."""
        years, ages = grid.values()
        marked = {
            name: plus_groups.by_year(quantity.plus_ages, years).clip(max=ages[-1])
            for name, quantity in self.given.items()
            if name in COMPLETE or name.endswith("_numbers")
        }
        for name in marked.keys() & COMPLETE:
            arrays[name] = plus_groups.spread_over(arrays[name], ages, marked.pop(name))
        plus = np.min(list(marked.values()), axis=0)
        if (plus == ages[-1]).all():
            return
        arrays["catch_plus_age"] = plus
        for name, own in marked.items():
            arrays[name] = plus_groups.summed_from(arrays[name], ages, own, plus)
        groups = "; ".join(f"{age:g}+ in {spans(years[plus == age])}" for age in np.unique(plus))
        self.notes.append(f"The plus group of the catch moves: it is {groups}.")

    def _on(self, grid: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        return {
            name: on_grid(
                quantity.values,
                {"year": grid["year"]} if name in TOTALS else grid,
                f"{self.origin[name]}, {name}",
            )
            for name, quantity in self.given.items()
        }

    def _plus_discards(
        self, arrays: dict[str, np.ndarray], suffix: str, grid: dict[str, np.ndarray]
    ) -> np.ndarray:
        landings = arrays[f"landings{suffix}"]
        discards = arrays.get(f"discards{suffix}", np.zeros_like(landings))
        if (unknown := np.isnan(discards) & ~np.isnan(landings)).any():
            self.warnings.append(
                f"The discards are missing ({cells(unknown, *grid.values())}), so the catch there "
                "is the landings alone."
            )
        return landings + np.nan_to_num(discards)

    def _landed_share(self, arrays: dict[str, np.ndarray], grid: dict[str, np.ndarray]) -> None:
        catch = arrays["catch_numbers"]
        landed, discarded = arrays.get("landings_numbers"), arrays.get("discards_numbers")
        with np.errstate(invalid="ignore", divide="ignore"):
            if "landed_share" in arrays:
                share = arrays["landed_share"]
            elif landed is not None and discarded is not None:
                share = landed / (landed + np.nan_to_num(discarded))
            elif landed is not None:
                share = landed / catch
            else:
                share = np.ones_like(catch) if discarded is None else 1 - discarded / catch
        # Rounded numbers may put a share just outside its range.
        if (impossible := np.abs(share - 0.5) > 0.51).any():
            raise InputError(
                f"The landings or discards exceed the catch ({cells(impossible, *grid.values())})."
                " Check that all three are numbers in the same unit."
            )
        arrays["landed_share"] = np.nan_to_num(from_nearest_year(share.clip(0, 1)), nan=1)

    def _weights(self, arrays: dict[str, np.ndarray], grid: dict[str, np.ndarray]) -> None:
        share = arrays["landed_share"]
        if "catch_weight" not in arrays and "landings_weight" in arrays:
            landed = arrays["landings_weight"]
            discarded = arrays.get("discards_weight", landed)
            arrays["catch_weight"] = np.where(share > 0, share * landed, 0) + np.where(
                share < 1, (1 - share) * discarded, 0
            )
        for name, other in (("catch_weight", "stock_weight"), ("stock_weight", "catch_weight")):
            if name not in arrays and other in arrays:
                arrays[name] = arrays[other]
                self.notes.append(f"No file gives {name}, so {other} stands in for it.")
        if "catch_weight" not in arrays:
            return
        weight = arrays["catch_weight"]
        if (
            never := np.isnan(weight).all(axis=0) & ~(arrays["catch_numbers"] > 0).any(axis=0)
        ).any():
            weight = arrays["catch_weight"] = np.where(never, arrays["stock_weight"], weight)
        if (unweighed := np.isnan(weight) & ~(arrays["catch_numbers"] > 0)).any():
            weight = arrays["catch_weight"] = np.where(unweighed, from_nearest_year(weight), weight)
            self.notes.append(
                f"Where there is no catch to weigh ({cells(unweighed, *grid.values())}), the catch "
                "weight is that of the nearest year."
            )
        # What one part of the catch weighs follows from the whole and the other part.
        for name, other, part in ((*_WEIGHTS[1:], share), (*_WEIGHTS[:0:-1], 1 - share)):
            with np.errstate(invalid="ignore", divide="ignore"):
                rest = (weight - (1 - part) * arrays.get(other, weight)) / part
            implied = np.where((part > 0.01) & (rest > 0), rest, weight)
            own = arrays.get(name, implied if other in arrays else weight)
            arrays[name] = np.where(np.isnan(own), implied, own)


def _span(labels: np.ndarray) -> np.ndarray:
    return np.arange(labels.min(), labels.max() + 1)


def _years_with_values(values: xr.DataArray) -> list[int]:
    return values.dropna("year", how="all")["year"].values.tolist()


def _dataset(arrays: dict[str, np.ndarray], grid: dict[str, np.ndarray]) -> xr.Dataset:
    dims = tuple(grid)
    kept = {n: (dims[: arrays[n].ndim], arrays[n]) for n in BY_YEAR + BY_AGE if n in arrays}
    return xr.Dataset(kept, coords=grid)
