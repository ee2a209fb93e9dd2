"""Projections at stated catches or rates of fishing, with no feedback."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd
import xarray as xr

from bayesfish._display import as_html
from bayesfish._keywords import checks_keywords
from bayesfish.assess.fit import Fit
from bayesfish.assess.model import settle_seed
from bayesfish.errors import warn
from bayesfish.project import fleets
from bayesfish.project.bands import bands
from bayesfish.project.by_age import at_age, medians
from bayesfish.project.condition import as_operating_model
from bayesfish.project.operating_model import OperatingModel
from bayesfish.project.overflow import doubts_of_numbers, lost_iterations
from bayesfish.project.projection import project
from bayesfish.project.targets import (
    one_goal,
    plans_of,
)
from bayesfish.project.unused import NOT_USED, unused_shifts

_MEDIANS = ("target", "catch", "landings", "discards", "fbar", "harvest_rate", "ssb", "biomass")


@dataclass(frozen=True, eq=False, repr=False)
class Forecast:
    """Projected years, for every iteration of an operating model.

    Attributes:
        data: By `iteration` and `year`, and by `stock` where there are several. `target` is what
            was asked for, of the kind that the coordinate `basis` gives, and `shortfall` is how
            much of it the cap on F held back. `catch_by_fleet`, `landings_by_fleet` and
            `fbar_by_fleet` are also by `fleet`.
        seed: The seed, which gives the same numbers again.
        warnings: Those of the operating model, and targets that were not reached.
        notes: The assumptions about the future, and what was given but is not used.

    Examples:
        >>> import bayesfish as bf
        >>> om = bf.life_history(iterations=20, seed=1)
        >>> bf.forecast(om, f=0.2, years=2, seed=1).table()["year"].tolist()
        [2026, 2027]
    """

    data: xr.Dataset
    seed: int
    warnings: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    _made_from: Any = None

    def by_age(self, stock: str | None = None) -> pd.DataFrame:
        """A row for each year and age: the median numbers, F, catch and SSB, and their inputs."""
        om, plans = self._made_from
        return medians(at_age(om, plans, self.seed, stock), om._model(stock))

    def series(self, interval: float = 0.9) -> pd.DataFrame:
        """`quantity, year, estimate, lower, upper`, with the median as the estimate."""
        return bands(fleets.totals(self.data).drop_vars(["target", "shortfall"]), interval)

    def by_fleet(self, interval: float = 0.9) -> pd.DataFrame:
        """`fleet, quantity, year, estimate, lower, upper`: the catch, landings and part of Fbar."""
        return fleets.fleet_bands(self.data, interval)

    def table(self) -> pd.DataFrame:
        """A row a year: the target beside the median of what was taken, and the risks."""
        data = self.data
        table = data[[name for name in _MEDIANS if name in data]].median("iteration", skipna=False)
        table["p_capped"] = data["capped"].mean("iteration")
        table["p_below_blim"] = data["below_blim"].mean("iteration")
        dims = [dim for dim in ("stock", "year") if dim in data.dims]
        return table.to_dataframe(dims)[["basis", *table.data_vars]].reset_index()

    def _repr_html_(self) -> str:
        title = f"Forecast: medians of {self.data.sizes['iteration']:,} iterations"
        return as_html(title, {"": self.table()}, self.notes, self.warnings)

    def __repr__(self) -> str:
        head = f"Forecast: medians of {self.data.sizes['iteration']:,} iterations"
        table = self.table().to_string(index=False, float_format="{:.6g}".format, max_rows=12)
        notes = (f"Note: {text}" for text in self.notes if NOT_USED in text)
        return "\n".join([head, table, *notes, *(f"Warning: {text}" for text in self.warnings)])


@checks_keywords
def forecast(
    model: OperatingModel | Fit,
    *,
    catch: Any = None,
    landings: Any = None,
    f: Any = None,
    shares: Mapping[str, float] | str | None = None,
    intermediate: Mapping[str, Any] | None = None,
    years: int | None = None,
    seed: int | None = None,
) -> Forecast:
    """Project to a target in each year. A year without one is fished at the status quo F.

    A target is a number or a share of a reference point, such as "0.8 fmsy", "msy",
    "status quo" or the "last" F. Give one for all years, a list with one a year (the last one
    lasts), or a mapping by year. With several stocks, give a mapping from each name to one such.

    A mapping from the names of fleets gives each its own target. The other fleets make up the
    stock's target, or keep their status quo F where it has none.

    Args:
        model: An operating model, or a fit, which is conditioned with the defaults.
        catch: Targets for the total catch.
        landings: Targets for the landings.
        f: Targets for Fbar, or for a production stock's harvest rate.
        shares: How fleets divide the stock's catch: a share by name, or "recent" for those of the
            last catches. By default their F keeps its proportions.
        intermediate: The target of the first year, such as `{"catch": 9e4}`, unless the others
            give one for that very year.
        years: How many to project. By default as many as the targets cover, or else 3.
        seed: For recruitment or process error.

    Returns:
        Each iteration's projected years.

    Examples:
        >>> import bayesfish as bf
        >>> om = bf.life_history(iterations=20, seed=1)
        >>> future = bf.forecast(om, f={2026: 0.3, 2027: "fmsy"}, seed=1)
    """
    seed = settle_seed(seed)
    om = as_operating_model(model, seed)
    given = {"catch": catch, "landings": landings, "f": f}
    given = {basis: target for basis, target in given.items() if target is not None}
    plans = plans_of(om, given, years, intermediate, shares)
    data = project(om, plans, seed)
    doubts = (*_missed(data), *doubts_of_numbers(lost_iterations(data), om.iterations))
    for doubt in doubts:
        warn(doubt)
    notes = [*om.notes, *unused_shifts(om.relations, int(data["year"][-1]))]
    if intermediate is not None and any(
        plan[0] != one_goal("intermediate", intermediate) for plan in plans.values()
    ):
        notes.append(f"`intermediate` is not used where {om.first_year} has a target of its own.")
    return Forecast(
        data.squeeze("stock", drop=True) if len(plans) == 1 else data,
        seed,
        warnings=(*om.warnings, *doubts),
        notes=tuple(notes),
        _made_from=(om, plans),
    )


def _missed(data: xr.Dataset) -> list[str]:
    shares = data["capped"].mean("iteration").to_pandas()
    return [
        f"The cap on F kept '{name}' from its target in up to {share.max():.0%} of the "
        f"iterations (in {share.idxmax()}). The table shows what was taken. Is the target in "
        "the units of the catch data?"
        for name, share in shares.iterrows()
        if share.max() > 0.05
    ]
