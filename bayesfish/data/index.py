"""An index of abundance: a survey or a CPUE series."""

import dataclasses
from dataclasses import dataclass
from typing import Any, Literal, Self, get_args

import numpy as np
import xarray as xr

from bayesfish.data.labels import age_range, cells, on_grid, spans, whole_labels
from bayesfish.errors import InputError, suggest

Kind = Literal[
    "numbers", "biomass", "ssb", "abundance", "recruits", "fishable", "catch", "landings", "fbar"
]
# The totals that depend on F.
OF_FISHERY = ("fishable", "catch", "landings", "fbar")
ARRAYS = ("values", "se", "likelihood_weight")
SETTINGS = ("name", "timing", "kind", "ages", "plus_group", "absolute")
# The weights are saved beside the values, but have years and ages of their own.
_WEIGHT_DIMS = {"year": "weight_year", "age": "weight_age"}


@dataclass(frozen=True, eq=False, repr=False)
class Index:
    """A series that is proportional to the stock, by year or by year and age.

    Attributes:
        name: What the index is called in settings, tables and plots.
        values: By `year`, or by `year` and `age`. NaN is missing, and likelihoods skip zeros.
            Empty years at either end are dropped, and gaps are filled with NaN.
        timing: The start and end of the survey, as shares of the year. (0, 1) is the year's
            average. With None, the model's default applies.
        kind: "numbers" for an index by age. A total is of "biomass" (the default), "ssb",
            "abundance" (the numbers of all its ages) or "recruits". The state-space models also
            fit "fishable" biomass, which is sum(F N exp(-Z/2) x catch weight)/sum(F); the "catch"
            or the "landings" in weight; and "fbar". These four have no use for `timing`.
        ages: The first and last age that a total covers. None is all ages.
        plus_group: Whether the oldest age of the index holds all older fish too.
        se: Standard errors of the log values.
        likelihood_weight: A multiplier of each observation's log-likelihood.
        absolute: Whether the values are in the stock's own units, so that q = 1.
        weight_at_age: The index's own weights of a fish, by `age` and perhaps `year`, where its
            biomass is not in the stock weights. Other years take the nearest year's.

    Examples:
        >>> import bayesfish as bf
        >>> import xarray as xr
        >>> cpue = bf.Index("cpue", xr.DataArray([1.2, 0.9], {"year": [2020, 2021]}))
        >>> cpue.has_ages
        False
    """

    name: str
    values: xr.DataArray
    timing: tuple[float, float] | None = None
    kind: Kind = None  # type: ignore[assignment]
    ages: tuple[int, int] | None = None
    plus_group: bool = False
    se: xr.DataArray | None = None
    likelihood_weight: xr.DataArray | None = None
    absolute: bool = False
    weight_at_age: xr.DataArray | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.name, str) or not self.name.strip():
            raise InputError(f"An index is named {self.name!r}. Give it a name, as text.")
        owner = f"Index '{self.name}'"
        if not isinstance(self.values, xr.DataArray):
            raise InputError(f"{owner}: give its values as an xarray.DataArray by year (and age).")
        checked = {
            "name": str(self.name),
            **self._checked_arrays(owner),
            "timing": self._checked_timing(owner),
            "kind": self._checked_kind(owner),
            "ages": None if self.ages is None else age_range(self.ages, f"{owner}: `ages`"),
            "plus_group": bool(self.plus_group),
            "absolute": bool(self.absolute),
            "weight_at_age": self._checked_weights(owner),
        }
        for name, value in checked.items():
            object.__setattr__(self, name, value)

    @property
    def years(self) -> np.ndarray:
        """Every year from the first observation to the last."""
        return self.values["year"].values

    @property
    def has_ages(self) -> bool:
        """Whether the values are by age, and not a total."""
        return "age" in self.values.dims

    def replace(self, **changes: Any) -> Self:
        """A copy with some attributes changed."""
        return replaced(self, changes)

    def _weights(self, years: Any, ages: np.ndarray, stock_weight: Any) -> Any:
        """What a fish weighs in this index: its own weights by year and age, or the stock's."""
        if self.weight_at_age is None:
            return stock_weight
        return self.weight_at_age.sel(year=years, age=ages, method="nearest").values

    def __repr__(self) -> str:
        return f"Index({self.name!r}: {self._summary()})"

    def _summary(self) -> str:
        what = f"{'absolute ' * self.absolute}{self.kind}"
        if self.has_ages:
            what += f" at ages {spans(self.values['age'].values)}{'+' * self.plus_group}"
        elif self.ages:
            what += f" of ages {self.ages[0]}-{self.ages[1]}"
        when = ""
        if self.timing:
            when = ", timing " + "-".join(f"{time:.2g}" for time in dict.fromkeys(self.timing))
        errors = ", with standard errors" * (self.se is not None)
        weights = ", with its own weights" * (self.weight_at_age is not None)
        return f"{what}, {spans(self.years)}{when}{errors}{weights}"

    def _checked_arrays(self, owner: str) -> dict[str, xr.DataArray]:
        grid = {}
        for dim in ("year", "age") if self.has_ages else ("year",):
            labels = whole_labels(self.values, dim, owner)
            grid[dim] = np.arange(labels.min(), labels.max() + 1)
        seen = ~np.isnan(on_grid(self.values, grid, owner))
        years = grid["year"][seen.reshape(len(seen), -1).any(axis=1)]
        if not len(years):
            raise InputError(f"{owner}: every value is missing. Leave the index out.")
        grid["year"] = np.arange(years[0], years[-1] + 1)
        arrays = {}
        for name in ARRAYS:
            if (given := getattr(self, name)) is None:
                continue
            if not isinstance(given, xr.DataArray) and np.ndim(given):
                raise InputError(f"{owner}: give `{name}` as one number or an xarray.DataArray.")
            values = on_grid(xr.DataArray(given), grid, f"{owner}, {name}")
            if (bad := (values < 0) | np.isinf(values)).any():
                raise InputError(
                    f"{owner}: `{name}` is negative or infinite ({cells(bad, *grid.values())}). "
                    "Correct it, or use NaN for a missing value."
                )
            arrays[name] = xr.DataArray(values, coords=grid, dims=tuple(grid))
        return arrays

    def _checked_weights(self, owner: str) -> xr.DataArray | None:
        if (given := self.weight_at_age) is None:
            return None
        owner += ", weight_at_age"
        if self.kind in OF_FISHERY:
            raise InputError(f"{owner}: the kind '{self.kind}' has no use for it. Leave it out.")
        if not isinstance(given, xr.DataArray) or "age" not in given.dims:
            raise InputError(f"{owner}: give it as an xarray.DataArray by age (and year).")
        dated = given if "year" in given.dims else self.values
        grid = {
            "year": np.sort(whole_labels(dated, "year", owner)),
            "age": np.sort(whole_labels(given, "age", owner)),
        }
        values = on_grid(given, grid, owner)
        if (bad := ~np.isfinite(values) | (values < 0)).any():
            where = cells(bad, *grid.values())
            raise InputError(f"{owner}: it is missing or negative ({where}). Give every weight.")
        return xr.DataArray(values, coords=grid, dims=tuple(grid))

    def _checked_timing(self, owner: str) -> tuple[float, float] | None:
        if self.timing is None:
            return None
        try:
            start, end = np.broadcast_to(np.asarray(self.timing, dtype=float), 2).tolist()
        except (TypeError, ValueError):
            start = end = np.nan
        if not 0 <= start <= end <= 1:
            raise InputError(
                f"{owner}: its timing is {self.timing!r}. Give the start and end as shares of "
                "the year, from 0 to 1, such as (0.5, 0.75) for the third quarter."
            )
        return start, end

    def _checked_kind(self, owner: str) -> str:
        kind = self.kind or ("numbers" if self.has_ages else "biomass")
        if kind not in get_args(Kind):
            raise InputError(f"{owner}: unknown kind '{kind}'. {suggest(kind, get_args(Kind))}")
        if self.has_ages and (kind != "numbers" or self.ages is not None):
            raise InputError(
                f"{owner}: values by age are numbers at those ages. Leave out `kind` and `ages`, "
                "or give one total a year."
            )
        if not self.has_ages and kind == "numbers":
            raise InputError(
                f"{owner}: numbers need ages. Give the values by age, or choose the kind "
                "'abundance', 'biomass', 'ssb' or 'recruits'."
            )
        return kind

    def _to_group(self) -> tuple[xr.Dataset, dict[str, Any]]:
        arrays = {name: getattr(self, name) for name in ARRAYS if getattr(self, name) is not None}
        if self.weight_at_age is not None:
            arrays["weight_at_age"] = self.weight_at_age.rename(_WEIGHT_DIMS)
        return xr.Dataset(arrays), {name: getattr(self, name) for name in SETTINGS}

    @classmethod
    def _from_group(cls, group: xr.Dataset, meta: dict[str, Any]) -> Self:
        arrays: dict[str, Any] = {name: group[name] for name in ARRAYS if name in group}
        if "weight_at_age" in group:
            own = {saved: dim for dim, saved in _WEIGHT_DIMS.items()}
            arrays["weight_at_age"] = group["weight_at_age"].rename(own)
        return cls(**arrays, **meta)


def replaced(value: Any, changes: dict[str, Any]) -> Any:
    """`dataclasses.replace`, with our own error for a name that is not a field."""
    known = [field.name for field in dataclasses.fields(value)]
    if unknown := [name for name in changes if name not in known]:
        raise InputError(*(f"Unknown attribute '{n}'. {suggest(n, known)}" for n in unknown))
    return dataclasses.replace(value, **changes)
