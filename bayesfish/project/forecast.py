"""Projections at stated catches or rates of fishing, with no feedback."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesfish._checks import require_count
from bayesfish._limits import MAX_ITERATION_YEARS, MAX_YEARS, check_limit
from bayesfish.assess.fit import Fit
from bayesfish.assess.model import settle_seed
from bayesfish.errors import BayesfishWarning, InputError, suggest
from bayesfish.population.harvest import BASES
from bayesfish.project import levels
from bayesfish.project.bands import bands
from bayesfish.project.condition import as_operating_model
from bayesfish.project.operating_model import OperatingModel
from bayesfish.project.world import Ledger, World, outcomes

STATUS_QUO = "status quo"
# Each iteration's F of the year before, whatever the target that led to it.
SAME_F = "same f"
Goal = tuple[str, levels.Level]
_CHUNK = 2000
_MEDIANS = ("target", "catch", "landings", "discards", "fbar", "harvest_rate", "ssb", "biomass")


@dataclass(frozen=True, eq=False, repr=False)
class Forecast:
    """Projected years, for every iteration of an operating model.

    Attributes:
        data: By `iteration` and `year`, and by `stock` where there are several. `target` is what
            was asked for, of the kind that the coordinate `basis` gives, and `shortfall` is how
            much of it the cap on F held back.
        seed: The seed, which gives the same numbers again.
        warnings: Targets that were not reached.
    """

    data: xr.Dataset
    seed: int
    warnings: tuple[str, ...] = ()

    def series(self, interval: float = 0.9) -> pd.DataFrame:
        """`quantity, year, estimate, lower, upper`, with the median as the estimate."""
        return bands(self.data.drop_vars(["target", "shortfall"]), interval)

    def table(self) -> pd.DataFrame:
        """A row a year: the target beside the median of what was taken, and the risks."""
        data = self.data
        table = data[[name for name in _MEDIANS if name in data]].median("iteration", skipna=False)
        table["p_capped"] = data["capped"].mean("iteration")
        table["p_below_blim"] = data["below_blim"].mean("iteration")
        dims = [dim for dim in ("stock", "year") if dim in data.dims]
        return table.to_dataframe(dims)[["basis", *table.data_vars]].reset_index()

    def __repr__(self) -> str:
        head = f"Forecast: medians of {self.data.sizes['iteration']:,} iterations"
        table = self.table().to_string(index=False, float_format="{:.6g}".format, max_rows=12)
        return "\n".join([head, table, *(f"Warning: {text}" for text in self.warnings)])


def forecast(
    model: OperatingModel | Fit,
    *,
    catch: Any = None,
    landings: Any = None,
    f: Any = None,
    intermediate: Mapping[str, Any] | None = None,
    years: int | None = None,
    seed: int | None = None,
) -> Forecast:
    """Project to a target in each year. A year without one is fished at the status quo F.

    A target is a number or a share of a reference point, such as "0.8 fmsy", "msy" or
    "status quo". Give one for all years, a list with one a year (the last one lasts), or a
    mapping by year. With several stocks, give a mapping from each name to one of those.

    Args:
        model: An operating model, or a fit, which is conditioned with the defaults.
        catch: Targets for the total catch.
        landings: Targets for the landings.
        f: Targets for Fbar, or for a production stock's harvest rate.
        intermediate: The target of the first year, such as `{"catch": 9e4}`, unless the others
            give one for that very year.
        years: How many to project. By default as many as the targets cover, or else 3.
        seed: For recruitment or process error.
    """
    seed = settle_seed(seed)
    om = as_operating_model(model, seed)
    given = {"catch": catch, "landings": landings, "f": f}
    given = {basis: target for basis, target in given.items() if target is not None}
    plans = _plans(om, given, years, intermediate)
    data = project(om, plans, seed)
    doubts = tuple(_missed(data))
    for doubt in doubts:
        warnings.warn(doubt, BayesfishWarning, 2)
    return Forecast(data.squeeze("stock", drop=True) if len(plans) == 1 else data, seed, doubts)


def goal(basis: str, level: Any) -> Goal:
    try:
        if basis == "f":
            return basis, levels.checked(level, "F", [STATUS_QUO])
        return basis, levels.checked(level, "catch")
    except InputError as error:
        raise InputError(f"{basis}: {error}") from None


def one_goal(label: str, table: Any) -> Goal:
    if not isinstance(table, Mapping) or len(table) != 1 or next(iter(table)) not in BASES:
        raise InputError(
            f'{label}: found {table!r:.60}. Give f, catch or landings, as in {{"f": "fmsy"}}.'
        )
    return goal(*next(iter(table.items())))


def project(om: OperatingModel, plans: Mapping[str, Sequence[Goal]], seed: int) -> xr.Dataset:
    """By (stock, iteration, year). A stock without a plan is fished at the status quo F."""
    count = len(next(iter(plans.values())))
    check_size(om.iterations, count)
    plans = {name: plans.get(name, [("f", STATUS_QUO)] * count) for name in om.names}
    own = {STATUS_QUO, SAME_F}
    wanted = {n: levels.named(g[1] for g in plan) - own for n, plan in plans.items()}
    parts = []
    for first in range(0, om.iterations, _CHUNK):
        chunk = om._chunk(range(first, min(first + _CHUNK, om.iterations)), wanted)
        world, size = World(chunk, seed), len(chunk.iterations)
        ledger = Ledger(len(plans), size, count)
        points = {
            n: {**chunk.points[n], STATUS_QUO: m.status_quo()} for n, m in chunk.models.items()
        }
        for step in range(count):
            targets = {
                name: (plan[step][0], np.full(size, levels.value(plan[step][1], points[name])))
                for name, plan in plans.items()
            }
            for place, (name, year) in enumerate(world.step(targets).items()):
                basis, target = targets[name]
                points[name][SAME_F] = year.f
                shortfall = np.where(year.capped, target - getattr(year, basis), 0)
                extra = {"discards": year.discards, "target": target, "shortfall": shortfall}
                ledger.write(
                    (place,), step, outcomes(chunk.models[name], year, points[name]) | extra
                )
        parts.append(ledger.arrays())
    dims = ("stock", "iteration", "year")
    return xr.Dataset(
        {name: (dims, np.concatenate([part[name] for part in parts], axis=1)) for name in parts[0]},
        coords={
            "stock": list(plans),
            "iteration": np.arange(om.iterations),
            "year": om.first_year + np.arange(count),
            "basis": (("stock", "year"), [[basis for basis, _ in plan] for plan in plans.values()]),
        },
    )


def check_size(iterations: int, years: int) -> None:
    check_limit(years, MAX_YEARS, "projected years", "Give `years` as a count, not a last year.")
    check_limit(iterations * years, MAX_ITERATION_YEARS, "iterations x years", "Ask for fewer.")


def _plans(
    om: OperatingModel, given: dict[str, Any], years: Any, intermediate: Any
) -> dict[str, list[Goal]]:
    first = [] if intermediate is None else [one_goal("intermediate", intermediate)]
    if first and first[0][0] != "f" and len(om.names) > 1:
        raise InputError("intermediate: there are several stocks. Give each one's catch by year.")
    # Each entry is a stock, its goals by step, and the goal that holds in all later years.
    entries = [
        (name, *goals_by_step(basis, target, om.first_year))
        for basis, targets in given.items()
        for name, target in _by_stock(om, basis, targets).items()
    ]
    covered = max((max(steps, default=-1) + 1 for _, steps, _ in entries), default=0)
    count = (covered or 3) if years is None else require_count("years", years)
    check_size(om.iterations, count)
    if covered > count:
        raise InputError(f"The targets cover {covered} years, and `years` is {count}. Raise it.")
    plans: dict[str, list[Goal]] = {name: [] for name in om.names}
    for name, plan in plans.items():
        own = [entry for entry in entries if entry[0] == name]
        for step in range(count):
            goals = [steps[step] for _, steps, _ in own if step in steps]
            goals = goals or first * (step == 0) or [lasting for _, _, lasting in own if lasting]
            if len(goals) > 1:
                raise InputError(
                    f"{om.first_year + step} has targets for both {goals[0][0]} and {goals[1][0]}. "
                    f"Give them by year, such as {goals[0][0]} = {{{om.first_year}: ...}}."
                )
            plan.append(goals[0] if goals else ("f", STATUS_QUO))
    return plans


def _by_stock(om: OperatingModel, basis: str, targets: Any) -> dict[str, Any]:
    keys = list(targets) if isinstance(targets, Mapping) else []
    if any(key in om.names or not str(key).isdigit() for key in keys):
        if unknown := [key for key in keys if key not in om.names]:
            raise InputError(
                f"{basis}: '{unknown[0]}' is not a year or a stock. {suggest(unknown[0], om.names)}"
            )
        return dict(targets)
    if len(om.names) > 1 and basis != "f" and isinstance(targets, int | float) and targets:
        raise InputError(f"{basis}: give one for each stock, as in {{'{om.names[0]}': {targets}}}.")
    return dict.fromkeys(om.names, targets)


def goals_by_step(basis: str, target: Any, first_year: int) -> tuple[dict[int, Goal], Goal | None]:
    if isinstance(target, xr.DataArray) and target.dims == ("year",):
        target = target.to_series()
    if isinstance(target, Mapping | pd.Series):
        if early := [
            y for y, _ in target.items() if not str(y).isdigit() or int(str(y)) < first_year
        ]:
            raise InputError(
                f"{basis}: {early[0]} is not a projected year. Give years from {first_year} on."
            )
        return {int(str(y)) - first_year: goal(basis, level) for y, level in target.items()}, None
    if isinstance(target, list | tuple | np.ndarray) and np.size(target) and np.ndim(target):
        goals = [goal(basis, level) for level in target]
        return dict(enumerate(goals)), goals[-1]
    return {}, goal(basis, target)


def _missed(data: xr.Dataset) -> list[str]:
    shares = data["capped"].mean("iteration").to_pandas()
    return [
        f"The cap on F kept '{name}' from its target in up to {share.max():.0%} of the "
        f"iterations (in {share.idxmax()}). The table shows what was taken. Is the target in "
        "the units of the catch data?"
        for name, share in shares.iterrows()
        if share.max() > 0.05
    ]
