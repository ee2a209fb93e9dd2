"""The data of one stock: catch, biology and indices."""

import copy
import textwrap
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr

from bayesfish._display import as_html
from bayesfish._limits import MAX_INDICES, check_limit
from bayesfish.data.fleets import OF_FLEET, checked_fleets
from bayesfish.data.index import Index, replaced
from bayesfish.data.labels import from_nearest_year, on_grid, spans
from bayesfish.data.peel import index_end, settings_until
from bayesfish.data.units import by_quantity, unknown_units
from bayesfish.data.validate import (
    COMPLETE,
    checked_data,
    checked_extra_biology,
    checked_fbar,
    within_ages,
)
from bayesfish.errors import InputError, suggest

_OPTIONAL = ("extra_biology", "fleets", "assessment")


@dataclass(frozen=True, eq=False, repr=False)
class Stock:
    """Everything that is observed or assumed about a stock, checked once on the way in.

    Attributes:
        data: By `year`: `catch` (total weight), and optionally `catch_se` (log scale). With
            ages, by `year` and `age`: `catch_numbers` (NaN is missing), `catch_weight`,
            `stock_weight`, `natural_mortality` and `maturity`. These are filled in if left out:
            `landed_share` (1), `landings_weight` and `discards_weight` (the catch weight),
            `f_before_spawning` and `m_before_spawning` (0), and `catch` (numbers x weights).
            `catch_numbers_se` and `catch_numbers_likelihood_weight` are optional. So is
            `catch_plus_age`, by year: where it is below the last age, the catch at that age holds
            the older ages too, and those are NaN. A quantity that lacks a dimension is repeated
            along it.
        indices: The surveys and CPUE series.
        name: What the stock is called in reports.
        plus_group: Whether the last age holds all older fish.
        fbar: The first and last age of mean F. By default, the middle half of the ages.
        units: Labels by quantity, such as `{"catch": "t"}`. Nothing is converted.
        notes: What was assumed or changed on the way in.
        settings: Model settings that came with the data, such as those of an ASPIC file.
        extra_biology: Weights, maturity, M and shares of years outside the catch, by `year` and
            `age`, with NaN where they are not known.
        fleets: The catch by `fleet`, of which `data` holds the sum. It has `catch` by year and,
            with ages, `catch_numbers`, the three weights, `landed_share` and `f_before_spawning`.
            A catch that is known only for several fleets together is in `sum_numbers`, by `sum`,
            `year` and `age`; `sum_members`, by `sum` and `fleet`, is 1 for the fleets in it.
        assessment: The `numbers` and `f` of an assessment that came with the data, by `year` and
            `age`, and by `iteration` if it has draws. The model `given` makes a fit of it.

    Examples:
        >>> import bayesfish as bf
        >>> stock = bf.simulate_stock(seed=1, years=12, ages=4, indices=1).stock
        >>> stock.until(1990)["catch_numbers"].shape
        (10, 4)
    """

    data: xr.Dataset
    indices: tuple[Index, ...] = ()
    name: str = "stock"
    plus_group: bool = True
    fbar: tuple[int, int] | None = None
    units: Mapping[str, str] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    settings: Mapping[str, Any] = field(default_factory=dict)
    extra_biology: xr.Dataset | None = None
    fleets: xr.Dataset | None = None
    assessment: xr.Dataset | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "data", checked_data(self.data))
        fbar, notes = checked_fbar(self.fbar, self.ages)
        given = (self.indices,) if isinstance(self.indices, Index) else tuple(self.indices)
        check_limit(len(given), MAX_INDICES, "indices", "Leave some out.")
        indices: list[Index] = []
        for index in given:
            if not isinstance(index, Index):
                raise InputError(f"`indices` holds a {type(index).__name__}. Give Index objects.")
            if any(index.name == other.name for other in indices):
                raise InputError(f"Two indices are named '{index.name}'. Rename or drop one.")
            index, changes = within_ages(index, self.ages, self.plus_group)
            indices.append(index)
            notes += changes
        checked = {
            "indices": tuple(indices),
            "name": str(self.name),
            "plus_group": bool(self.plus_group),
            "fbar": fbar,
            "units": by_quantity(self.units),
            "notes": tuple(dict.fromkeys([*self.notes, *notes, *unknown_units(self.units)])),
            "settings": copy.deepcopy(dict(self.settings)),
            "extra_biology": checked_extra_biology(self.extra_biology, self.data),
            "fleets": checked_fleets(self.fleets, self.data),
        }
        if self.assessment is not None and not {"numbers", "f"} <= set(self.assessment):
            raise InputError("Give `assessment` as an xarray.Dataset with `numbers` and `f`.")
        if "catch_plus_age" in self and not self.plus_group:
            raise InputError(
                "The catch has a plus group in some years, so the last age must be one too. "
                "Leave out `plus_group` (--no-plus-group)."
            )
        for name, value in checked.items():
            object.__setattr__(self, name, value)

    @property
    def years(self) -> np.ndarray:
        """The catch years."""
        return self.data.variables["year"].values

    @property
    def ages(self) -> np.ndarray:
        """The ages; empty for a stock with only a total catch."""
        return self.data.variables["age"].values if self.has_ages else np.empty(0, dtype=np.int64)

    @property
    def has_ages(self) -> bool:
        """Whether there is a catch at age."""
        return "age" in self.data.dims

    @property
    def closed(self) -> np.ndarray:
        """Whether the fishery was shut in each year, so that F was 0.

        It was if nothing is reported as caught, and either the total is 0 or the catch is 0 at
        every age that is ever caught. A missing value is not a zero.
        """
        total = self.data.variables["catch"].values
        if not self.has_ages:
            return total == 0
        counts = self.data.variables["catch_numbers"].values
        reported = np.broadcast_to((counts > 0).any(axis=0), counts.shape)
        if "catch_plus_age" in self:
            reported = reported & ~(self.ages > self["catch_plus_age"].values[:, None])
        none_at_any_age = ((counts == 0) | ~reported).all(axis=1) & (counts == 0).any(axis=1)
        return ~(counts > 0).any(axis=1) & ((total == 0) | (np.isnan(total) & none_at_any_age))

    def __getitem__(self, quantity: str) -> xr.DataArray:
        if quantity not in self.data.variables:
            known = map(str, self.data.data_vars)
            raise InputError(f"The stock has no '{quantity}'. {suggest(quantity, known)}")
        return self.data[quantity]

    def __contains__(self, quantity: str) -> bool:
        return quantity in self.data.data_vars

    def index(self, name: str) -> Index:
        """The index of that name."""
        by_name = {index.name: index for index in self.indices}
        if name not in by_name:
            raise InputError(f"The stock has no index '{name}'. {suggest(name, by_name)}")
        return by_name[name]

    def biology(self, years: Sequence[int] | np.ndarray) -> xr.Dataset:
        """Weights, maturity, M and shares of any years: as given, or else the nearest year's."""
        wanted = np.asarray(years, dtype=np.int64)
        extra = (
            xr.Dataset(coords={"year": []}) if self.extra_biology is None else self.extra_biology
        )
        every = np.concatenate([wanted, self.years, extra["year"].values]).astype(np.int64)
        grid = {"year": np.arange(every.min(), every.max() + 1), "age": self.ages}
        arrays = {}
        for name in COMPLETE:
            values = on_grid(self[name], grid, name)
            if name in extra:
                values = np.where(np.isnan(values), on_grid(extra[name], grid, name), values)
            arrays[name] = (tuple(grid), from_nearest_year(values)[wanted - every.min()])
        return xr.Dataset(arrays, coords={"year": wanted, "age": self.ages})

    def replace(self, **changes: Any) -> Self:
        """A copy with some attributes changed, checked again.

        With another catch in `data`, the fleets no longer add up to it, and are dropped.
        """
        if self.fleets is None or "fleets" in changes or "data" not in changes:
            return replaced(self, changes)
        new = replaced(self, changes | {"fleets": None})
        old = self.data.reindex(year=new.years)
        if all(old[name].equals(new.data.get(name)) for name in OF_FLEET if name in old):
            return replaced(new, {"fleets": self.fleets})
        return new

    def without(self, *names: str) -> Self:
        """The stock less the named indices."""
        dropped = [self.index(name) for name in names]
        return self.replace(indices=[index for index in self.indices if index not in dropped])

    def until(self, year: int) -> Self:
        """The stock as it was known when `year` was the last catch year.

        An index that is still running, at most a year behind the catch, keeps that lag or its
        lead. One that has ended keeps every value up to `year`. An index with nothing left is
        dropped.
        """
        if year not in self.years:
            raise InputError(f"{year} is not a catch year. Choose from {spans(self.years)}.")
        last = self.years[-1]
        indices = []
        for index in self.indices:
            values = index.values.isel(year=index.years <= index_end(index.years[-1], year, last))
            if (values.values > 0).any():
                indices.append(index.replace(values=values))
        extra = self.extra_biology
        if extra is not None:
            known = extra["year"].values
            extra = self.biology(np.where(known > last, known - (last - year), known))
        return self.replace(
            data=self.data.sel(year=slice(None, year)),
            indices=indices,
            settings=settings_until(self.settings, year, last),
            extra_biology=extra,
            assessment=self.assessment if year == last else None,
        )

    def aggregate(self) -> Self:
        """The total catch and biomass indices, with no ages, for a production model.

        An index by age is summed with the stock weights, in the years that have all its ages.
        An index of recruits, or of one age, says little about biomass and is left out.
        """
        if not self.has_ages:
            return self
        catch = self["catch"].where(~self.closed, 0.0)
        if (absent := np.isnan(catch.values)).any():
            raise InputError(
                f"The total catch is missing in {spans(self.years[absent])}, and a production "
                "model needs every year. Give those totals with `catch`."
            )
        totals = {index.name: self._biomass_index(index) for index in self.indices}
        notes = [
            f"Index '{name}' is left out, as it gives no total of biomass."
            for name, total in totals.items()
            if total is None
        ]
        totals_by_year = self.data.drop_dims("age").drop_vars("catch_plus_age", errors="ignore")
        return self.replace(
            data=totals_by_year.assign(catch=catch),
            indices=[total for total in totals.values() if total is not None],
            fbar=None,
            assessment=None,
            fleets=None if self.fleets is None else self.fleets[["catch"]],
            units={name: unit for name, unit in self.units.items() if name == "catch"},
            notes=notes,
        )

    def _biomass_index(self, index: Index) -> Index | None:
        if not index.has_ages:
            is_biomass = index.kind in ("biomass", "ssb", "fishable")
            timing = (0.5, 0.5) if index.kind == "fishable" else index.timing
            return index.replace(kind="biomass", ages=None, timing=timing) if is_biomass else None
        numbers = index.values.dropna("age", how="all")
        weights = self["stock_weight"].reindex(year=index.years, method="nearest")
        weights = weights.copy(data=index._weights(index.years, self.ages, weights.values))
        total = (numbers * weights).sum("age", skipna=False)
        if numbers.sizes["age"] < 2 or not (total > 0).any():
            return None
        return Index(index.name, total, timing=index.timing or (0.5, 0.5))

    def _outline(self) -> str:
        what = f"catch {spans(self.years)}"
        if self.fbar:
            what += f", ages {spans(self.ages)}{'+' * self.plus_group}"
            what += f", Fbar {self.fbar[0]}-{self.fbar[1]}"
        if self.fleets is not None:
            what += f", {self.fleets.sizes['fleet']} fleets"
        return what

    def _repr_html_(self) -> str:
        rows = [
            (i.name, i.kind, spans(i.years), spans(i.values["age"].values) if i.has_ages else "")
            for i in self.indices
        ]
        catch = self["catch"].to_dataframe().tail(5).reset_index()[["year", "catch"]]
        indices = pd.DataFrame(rows, columns=["index", "kind", "years", "ages"])
        tables = {"Indices": indices, "The last catches": catch}
        return as_html(f"Stock '{self.name}': {self._outline()}", tables, self.notes)

    def __repr__(self) -> str:
        what = self._outline()
        lines = [f"Stock({self.name!r}: {what})", *(f"  {index!r}" for index in self.indices)]
        notes = [f"  Note: {textwrap.shorten(note, 90)}" for note in self.notes[:5]]
        return "\n".join(lines + notes + ["  More are in `.notes`."] * (len(self.notes) > 5))

    def _to_groups(self) -> tuple[dict[str, xr.Dataset], dict[str, Any]]:
        groups = {"stock": self.data}
        optional = {f"stock_{name}": getattr(self, name) for name in _OPTIONAL}
        groups |= {name: group for name, group in optional.items() if group is not None}
        plain = ("name", "plus_group", "fbar", "units", "notes", "settings")
        meta: dict[str, Any] = {name: getattr(self, name) for name in plain} | {"indices": []}
        # Groups go by number, since the name of an index may hold any character.
        for number, index in enumerate(self.indices):
            groups[f"index_{number}"], settings = index._to_group()
            meta["indices"].append(settings)
        return groups, meta

    @classmethod
    def _from_groups(cls, groups: Mapping[str, xr.Dataset], meta: Mapping[str, Any]) -> Self:
        indices = tuple(
            Index._from_group(groups[f"index_{number}"], settings)
            for number, settings in enumerate(meta["indices"])
        )
        optional = {name: groups.get(f"stock_{name}") for name in _OPTIONAL}
        return cls(**{**meta, **optional, "data": groups["stock"], "indices": indices})
