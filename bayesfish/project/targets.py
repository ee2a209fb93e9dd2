"""From the targets that a user gives to one goal for each stock and year."""

import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesfish._checks import require_count, within
from bayesfish._limits import MAX_ITERATION_YEARS, MAX_YEARS, check_limit
from bayesfish.errors import InputError, suggest
from bayesfish.population.harvest import BASES
from bayesfish.project import levels
from bayesfish.project.fleets import Shares, Split, checked_shares
from bayesfish.project.levels import LAST_F, SAME_F, STATUS_QUO
from bayesfish.project.operating_model import OperatingModel

# The basis of a year in which only fleets have targets.
BY_FLEET = "fleets"
# The basis of a scenario that is to leave a given SSB, or biomass, in the year after the advice.
SIZE = "size"
_OF_LAST = re.compile(r"(\d*\.?\d+)?[\s*]*(?:last[ _])?(tac|advice)")
# A basis and a level for the whole stock, and how any fleets divide that.
Goal = tuple[str, levels.Level] | tuple[str, levels.Level, Split]
# A fleet, or None for the stock; its goals by step; and the goal that holds in all later years.
Entry = tuple[str | None, dict[int, Goal], Goal | None]


def goal(basis: str, level: Any) -> Goal:
    try:
        if basis == "f":
            return basis, levels.checked(level, "F", [STATUS_QUO, LAST_F])
        return basis, levels.checked(level, "catch")
    except InputError as error:
        raise InputError(f"{basis}: {error}") from None


def one_goal(label: str, table: Any) -> Goal:
    """From a table with a target for the stock, or targets by fleet, or both; and any `shares`."""
    given = dict(table) if isinstance(table, Mapping) else {}
    shares = checked_shares(given.pop("shares", None))
    totals = [key for key, target in given.items() if not isinstance(target, Mapping)]
    if not given or len(totals) > 1 or not given.keys() <= set(BASES):
        raise InputError(
            f'{label}: found {table!r:.60}. Give f, catch or landings, as in {{"f": "fmsy"}}.'
        )
    goals = [
        (None if basis in totals else str(fleet), goal(basis, level))
        for basis, target in given.items()
        for fleet, level in ({None: target} if basis in totals else target).items()
    ]
    return joined(label, goals, shares)


def scenario_goal(label: str, table: Any, last: Mapping[str, float | None]) -> Goal:
    """As `one_goal`; or an "ssb" to leave, or a share of the `last` "tac" or "advice"."""
    if not isinstance(table, Mapping):
        return one_goal(label, table)
    if size := [key for key in ("ssb", "biomass") if key in table]:
        with within(label):
            if len(table) > 1:
                raise InputError(f"A target for `{size[0]}` stands alone. Leave out the rest.")
            return SIZE, levels.checked(table[size[0]], "biomass")

    def amount(level: Any) -> Any:
        if isinstance(level, Mapping):
            return {fleet: amount(own) for fleet, own in level.items()}
        found = _OF_LAST.fullmatch(level.strip().lower()) if isinstance(level, str) else None
        if found and last.get(found[2]) is None:
            raise InputError(f"{label}: '{level}' needs `last_{found[2]}`. Give that too.")
        return float(found[1] or 1) * (last[found[2]] or 0) if found else level

    return one_goal(label, {k: amount(v) if k in BASES[1:] else v for k, v in table.items()})


def table_of(goal: Goal) -> dict[str, Any]:
    """What `one_goal` takes to give this goal."""
    table: dict[str, Any] = {} if goal[0] == BY_FLEET else {goal[0]: goal[1]}
    own, shares = split_of(goal)
    for fleet, basis, level in own:
        table.setdefault(basis, {})[fleet] = level
    return table | (
        {"shares": shares if isinstance(shares, str) else dict(shares)} if shares else {}
    )


def joined(when: object, goals: Sequence[tuple[str | None, Goal]], shares: Shares | None) -> Goal:
    """One year's goal, from those of the stock and its fleets. With none, it is the status quo."""
    for owner in dict(goals):
        if len(bases := [own[0] for name, own in goals if name == owner]) > 1:
            whose = f" of fleet '{owner}'" if owner else ""
            raise InputError(
                f"{when} has targets for both {bases[0]} and {bases[1]}{whose}. Keep one, or give "
                "them by year."
            )
    own = tuple(sorted((name, found[0], found[1]) for name, found in goals if name is not None))
    basis, level, *_ = dict(goals).get(None, (BY_FLEET, 0.0) if own else ("f", STATUS_QUO))
    split = Split(own, None if basis == BY_FLEET else shares)
    return (basis, level, split) if any(split) else (basis, level)


def split_of(goal: Goal) -> Split:
    return goal[2] if len(goal) == 3 else Split()


def points_named(goals: Iterable[Goal]) -> set[str]:
    """The reference points that the goals refer to."""
    every = [level for g in goals for level in (g[1], *(own[2] for own in split_of(g).own))]
    return levels.named(every) - {STATUS_QUO, SAME_F, LAST_F}


def check_size(iterations: int, years: int) -> None:
    check_limit(years, MAX_YEARS, "projected years", "Give `years` as a count, not a last year.")
    check_limit(iterations * years, MAX_ITERATION_YEARS, "iterations x years", "Ask for fewer.")


def plans_of(
    om: OperatingModel, given: dict[str, Any], years: Any, intermediate: Any, shares: Any
) -> dict[str, list[Goal]]:
    """Each stock's goal in each projected year, from the keywords of `forecast`."""
    first = None if intermediate is None else one_goal("intermediate", intermediate)
    if first and first[0] != "f" and len(om.names) > 1:
        raise InputError("intermediate: there are several stocks. Give each one's catch by year.")
    entries: dict[str, list[Entry]] = {name: [] for name in om.names}
    for basis, targets in given.items():
        for name, target in _by_stock(om, basis, targets).items():
            entries[name] += entries_of(basis, target, om.first_year, om._model(name).fleet_names)
    steps = [step for own in entries.values() for entry in own for step in entry[1]]
    covered = max(steps, default=-1) + 1
    count = (covered or 3) if years is None else require_count("years", years)
    check_size(om.iterations, count)
    if covered > count:
        raise InputError(f"The targets cover {covered} years, and `years` is {count}. Raise it.")
    # Of several stocks, only those with fleets take the shares.
    sharing = [model.name for model in om._models if model.fleet_names] or om.names
    plans = {}
    for name, own in entries.items():
        divided = checked_shares(shares) if name in sharing else None
        plans[name] = [joined(om.first_year + n, goals_in(n, own), divided) for n in range(count)]
        if first and not any(0 in entry[1] for entry in own):
            plans[name][0] = first
    return plans


def entries_of(basis: str, target: Any, first_year: int, fleets: Sequence[str]) -> list[Entry]:
    """One for the stock; or, from a mapping by the names of these fleets, one for each."""
    keys = [str(key) for key in target] if isinstance(target, Mapping) else []
    if not fleets or all(key.isdigit() and key not in fleets for key in keys):
        return [(None, *_goals_by_step(basis, target, first_year))]
    if unknown := [key for key in keys if key not in fleets]:
        raise InputError(f"{basis}: '{unknown[0]}' is not a fleet. {suggest(unknown[0], fleets)}")
    return [(str(name), *_goals_by_step(basis, own, first_year)) for name, own in target.items()]


def goals_in(step: int, entries: Sequence[Entry]) -> list[tuple[str | None, Goal]]:
    """A goal for that very year takes the place of its owner's lasting one."""
    stated = [(owner, steps[step]) for owner, steps, _ in entries if step in steps]
    return stated + [(o, lasting) for o, _, lasting in entries if lasting and o not in dict(stated)]


def _by_stock(om: OperatingModel, basis: str, targets: Any) -> dict[str, Any]:
    keys = list(targets) if isinstance(targets, Mapping) else []
    if len(om.names) == 1 and om._models[0].fleet_names and om.names[0] not in keys:
        return {om.names[0]: targets}
    if any(key in om.names or not str(key).isdigit() for key in keys):
        if unknown := [key for key in keys if key not in om.names]:
            raise InputError(
                f"{basis}: '{unknown[0]}' is not a year or a stock. {suggest(unknown[0], om.names)}"
                + " The fit has no F by fleet."
                * any(m.stock.fleets is not None for m in om._models)
            )
        return dict(targets)
    if len(om.names) > 1 and basis != "f" and isinstance(targets, int | float) and targets:
        raise InputError(f"{basis}: give one for each stock, as in {{'{om.names[0]}': {targets}}}.")
    return dict.fromkeys(om.names, targets)


def _goals_by_step(basis: str, target: Any, first_year: int) -> tuple[dict[int, Goal], Goal | None]:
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
