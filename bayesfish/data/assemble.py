"""From the quantities that files give to the arrays that a stock needs."""

from dataclasses import dataclass, field

import numpy as np
import xarray as xr

from bayesfish._checks import gather, within
from bayesfish.data import components, gaps, plus_groups
from bayesfish.data.components import Arrays
from bayesfish.data.fleets import OF_FLEET, mean_of_fleets, total_numbers
from bayesfish.data.labels import cells, on_grid, spans
from bayesfish.data.parts import Quantity
from bayesfish.data.quantities import TOTALS
from bayesfish.data.validate import BY_AGE, BY_YEAR, COMPLETE
from bayesfish.errors import InputError

_BIOLOGY = ("stock_weight", "natural_mortality", "maturity")
_COUNTED = ("catch_numbers", "landings_numbers")
_NUMBERS = (*_COUNTED, "discards_numbers")


@dataclass
class Assembly:
    """Joins quantities by label, and derives those that follow from the others.

    Attributes:
        given: The quantities by name.
        origin: The file that each came from.
        fleets: The quantities of each fleet, and `sums` those of several, as in `Parts`.
        first_age: The first age of the stock, where a model's settings give one below the catch's.
        fill: How to fill real gaps in the biology. With None they are errors.
    """

    given: dict[str, Quantity]
    origin: dict[str, str]
    fleets: dict[str, dict[str, Quantity]] = field(default_factory=dict)
    sums: dict[str, tuple[Quantity, list[int] | None]] = field(default_factory=dict)
    first_age: int | None = None
    fill: gaps.Fill | None = None
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def data(self) -> tuple[xr.Dataset, xr.Dataset | None]:
        """The `data` and the `fleets` of a stock."""
        if any(name in own for own in self.fleets.values() for name in _COUNTED):
            return self._of_fleets(self._grid())
        if any(name in self.given for name in _COUNTED):
            grid = self._grid()
            return _dataset(self._with_ages(grid), grid), None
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
        data = self._without_ages("catch" if "catch" in self.given else "landings")
        totals = {name: own["catch"].values for name, own in self.fleets.items() if "catch" in own}
        if len(totals) < 2:
            return data, None
        catch = xr.concat(list(totals.values()), "fleet", join="outer")
        return data, xr.Dataset({"catch": catch}, coords={"fleet": list(totals)})

    def extra_biology(self, data: xr.Dataset) -> xr.Dataset | None:
        """What is given for the years outside the catch."""
        given = {
            name: quantity.values
            for name, quantity in self.given.items()
            if name in COMPLETE and "year" in quantity.values.dims
        }
        years = {year for values in given.values() for year in _years_with_values(values)}
        if "age" not in data.dims or not (years := years - set(data["year"].values)):
            return None
        grid = {"year": np.array(sorted(years)), "age": data["age"].values}
        return _dataset({name: on_grid(values, grid, name) for name, values in given.items()}, grid)

    def _without_ages(self, name: str) -> xr.Dataset:
        listed = self.given[name].values["year"].values
        grid = {"year": _span(np.array(_years_with_values(self.given[name].values) or listed))}
        if outside := set(listed) - set(grid["year"]):
            self.warnings.append(
                f"{self.origin[name]} has no catch for {spans(outside)}, so the catch years are "
                f"{spans(grid['year'])}. Write 0 if nothing was caught."
            )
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

    def _with_ages(self, grid: Arrays) -> Arrays:
        arrays = self._on(grid)
        self._plus_groups(arrays, grid)
        if "catch_numbers" not in arrays:
            arrays["catch_numbers"] = self._plus_discards(arrays, "_numbers", grid)
            if "discards_numbers" not in arrays:
                self.notes.append("There are no discards, so the landings are the catch.")
        arrays["landed_share"], warnings = components.landed_share(arrays, grid)
        self.warnings += warnings
        if "catch" not in arrays and "landings" in arrays:
            # Landings alone are not the total of a catch at age that includes discards.
            discarded = ((arrays["landed_share"] < 1) & (arrays["catch_numbers"] > 0)).any(axis=1)
            discards = arrays.get("discards", np.nan)
            unknown = discarded & ~(discards > 0)
            arrays["catch"] = np.where(
                unknown, np.nan, arrays["landings"] + np.nan_to_num(discards)
            )
        if "catch" in arrays:
            # Some files hold 0 for a total that was never worked out.
            arrays["catch"][(arrays["catch"] == 0) & (arrays["catch_numbers"] > 0).any(axis=1)] = (
                np.nan
            )
        if "catch_weight" not in arrays and "landings_weight" in arrays:
            arrays["catch_weight"] = components.catch_weight(arrays)
        for name, other in (("catch_weight", "stock_weight"), ("stock_weight", "catch_weight")):
            if name not in arrays and other in arrays:
                arrays[name] = arrays[other]
                self.notes.append(f"No file gives {name}, so {other} stands in for it.")
        self._fill_gaps(arrays, grid)
        components.complete_part_weights(arrays)
        return arrays

    def _fill_gaps(self, arrays: Arrays, grid: Arrays) -> None:
        problems = [
            f"No file gives {name}. Add it to the data, or state it under `quantities`."
            for name in ("catch_weight", *_BIOLOGY[1:])
            if name not in arrays
        ]
        counted = next(name for name in _COUNTED if name in self.given)
        # Stock weights that are the catch weights come last, when those have been filled.
        borrowed = "stock_weight" not in self.given
        for name in gaps.NEEDED:
            if name in arrays and not (name == "stock_weight" and borrowed):
                notes, warnings, found = gaps.fill_gaps(name, arrays, grid, self.fill)
                self.notes += notes
                self.warnings += warnings
                problems += [f"{self.origin.get(name, self.origin[counted])}: {p}" for p in found]
        if problems:
            raise InputError(*problems)
        if borrowed:
            arrays["stock_weight"] = arrays["catch_weight"]

    def _of_fleets(self, grid: Arrays) -> tuple[xr.Dataset, xr.Dataset]:
        """Each fleet is assembled as a stock is, from its own tables and those that all share."""
        shared = {name: given for name, given in self.given.items() if name in COMPLETE}
        sums, members = self._sums(grid)

        def fleet(at: int) -> Arrays:
            name, own = list(self.fleets.items())[at]
            if not any(counted in own for counted in _COUNTED):
                raise InputError(f"Fleet '{name}' has no catch numbers at age. Add them.")
            origin = self.origin | dict.fromkeys(own, f"Fleet '{name}'")
            one = Assembly(shared | own, origin, fill=self.fill)
            arrays = one._with_ages(grid)
            if "catch_plus_age" in arrays:
                raise InputError(
                    f"Fleet '{name}' has a plus group below the last age. Give every fleet the "
                    "same last age, or give the catch of all fleets together."
                )
            listed = own[next(n for n in _COUNTED if n in own)].values["year"].values
            in_sum = ~np.isnan(sums[members[:, at] > 0]).all(axis=(0, 2))
            if (idle := ~np.isin(grid["year"], listed) & ~in_sum).any():
                arrays["catch_numbers"][idle] = 0
                one.warnings.append(f"It has no rows for {spans(grid['year'][idle])}, so it is "
                                    "taken to have caught nothing then.")  # fmt: skip
            self.notes += [f"Fleet '{name}': {note}" for note in one.notes]
            self.warnings += [f"Fleet '{name}': {warning}" for warning in one.warnings]
            unknown = {"catch": np.full(len(idle), np.nan)}
            return unknown | {"f_before_spawning": np.zeros_like(arrays["catch_weight"])} | arrays

        each = gather(fleet, range(len(self.fleets)))
        stacked = {n: np.stack([one[n] for one in each]) for n in OF_FLEET}
        total = total_numbers(stacked["catch_numbers"], sums, members)
        if (spoilt := np.isnan(total) & (stacked["catch_numbers"] > 0).any(axis=0)).any():
            self.warnings.append(
                f"A fleet's catch is missing ({cells(spoilt, *grid.values())}), so the sum of the "
                "fleets is missing there. Write 0 if it took nothing."
            )
        own = {name: values for name, values in self._on(grid).items() if name not in shared}
        means = mean_of_fleets(stacked)
        arrays = {**each[0], "catch": stacked["catch"].sum(axis=0), **own, **means}
        if "stock_weight" not in self.given:
            arrays["stock_weight"] = means["catch_weight"]
        dims = ("fleet", *grid)
        fleets = xr.Dataset(
            {name: (dims[: values.ndim], values) for name, values in stacked.items()},
            coords={"fleet": list(self.fleets), **grid},
        )
        if self.sums:
            fleets["sum_numbers"] = (("sum", *grid), sums)
            fleets["sum_members"] = (("sum", "fleet"), members)
            fleets = fleets.assign_coords(sum=list(self.sums))
        return _dataset(arrays | {"catch_numbers": total}, grid), fleets

    def _sums(self, grid: Arrays) -> tuple[np.ndarray, np.ndarray]:
        """The numbers of each sum of fleets, and whether each fleet is in it."""
        places = np.arange(1, len(self.fleets) + 1)
        sums = np.empty((len(self.sums), *map(len, grid.values())))
        members = np.ones((len(self.sums), len(places)), dtype=np.int64)
        for at, (name, (numbers, inside)) in enumerate(self.sums.items()):
            with within(f"The sum of fleets '{name}'"):
                sums[at] = on_grid(numbers.values, grid, "catch_numbers")
                if inside is not None and not (inside and set(inside) <= set(places)):
                    raise InputError(f"its `sumof` is {inside}. Choose from {spans(places)}.")
            members[at] = np.isin(places, places if inside is None else inside)
        return sums, members

    def _grid(self) -> Arrays:
        """The ages of the catch; its years, and those with only a total if biology covers them."""
        tables = [(self.origin.get(name), name, self.given.get(name)) for name in _NUMBERS]
        tables += [
            (f"Fleet '{fleet}'", name, own.get(name))
            for fleet, own in self.fleets.items()
            for name in _NUMBERS
        ]
        tables += [(name, "catch_numbers", numbers) for name, (numbers, _) in self.sums.items()]
        has_catch = any(given for _, name, given in tables if name == "catch_numbers")
        years, caught = set(), set()
        for origin, name, given in tables:
            if given is None or (has_catch and name != "catch_numbers"):
                continue
            if set(given.values.dims) != {"year", "age"}:
                raise InputError(f"{origin}: give {name} by both year and age.")
            years |= set(_years_with_values(given.values) if name in _COUNTED else ())
            caught |= set(given.values.dropna("age", how="all")["age"].values)
        if not years:
            raise InputError("The catch at age has no values. Give the catch.")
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
        ages = _span(np.array(list(caught)))
        by_age = [q.values["age"].values for q in self.given.values() if "age" in q.values.dims]
        known = {age for labels in by_age for age in labels}
        if self.first_age in known and self.first_age < ages[0]:
            ages = np.arange(self.first_age, ages[-1] + 1)  # type: ignore[arg-type]
        if beyond := known - set(ages):
            self.notes.append(
                f"There is no catch for age {spans(beyond)}, so its biology is not used."
            )
        return {"year": _span(np.array(list(years | covered))), "age": ages}

    def _plus_groups(self, arrays: Arrays, grid: Arrays) -> None:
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

    def _on(self, grid: Arrays) -> Arrays:
        return {
            name: on_grid(
                quantity.values,
                {"year": grid["year"]} if name in TOTALS else grid,
                f"{self.origin[name]}, {name}",
            )
            for name, quantity in self.given.items()
        }

    def _plus_discards(self, arrays: Arrays, suffix: str, grid: Arrays) -> np.ndarray:
        total, warnings = components.plus_discards(arrays, suffix, grid)
        self.warnings += warnings
        return total


def _span(labels: np.ndarray) -> np.ndarray:
    return np.arange(labels.min(), labels.max() + 1)


def _years_with_values(values: xr.DataArray) -> list[int]:
    return values.dropna("year", how="all")["year"].values.tolist()


def _dataset(arrays: Arrays, grid: Arrays) -> xr.Dataset:
    dims = tuple(grid)
    kept = {n: (dims[: arrays[n].ndim], arrays[n]) for n in BY_YEAR + BY_AGE if n in arrays}
    return xr.Dataset(kept, coords=grid)
