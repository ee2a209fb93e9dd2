"""Fishing an operating model's stocks to their goals, a year at a time."""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr

from bayesfish._types import Array
from bayesfish.population.fleets import Allocation
from bayesfish.population.harvest import BASES
from bayesfish.project import fleets, levels
from bayesfish.project.dynamics import Year
from bayesfish.project.levels import LAST_F, SAME_F, STATUS_QUO
from bayesfish.project.operating_model import OperatingModel
from bayesfish.project.targets import BY_FLEET, Goal, check_size, points_named, split_of
from bayesfish.project.world import Chunk, Ledger, World, outcomes

_CHUNK = 2000


class Fished(NamedTuple):
    year: Year
    basis: str
    target: Array


def years_of(
    om: OperatingModel, plans: Mapping[str, Sequence[Goal]], seed: int
) -> Iterator[tuple[Chunk, int, dict[str, Fished]]]:
    """Each step of each chunk, by stock. One without a plan is fished at the status quo F."""
    count = len(next(iter(plans.values())))
    check_size(om.iterations, count)
    plans = {name: plans.get(name, [("f", STATUS_QUO)] * count) for name in om.names}
    wanted = {name: points_named(plan) for name, plan in plans.items()}
    for first in range(0, om.iterations, _CHUNK):
        chunk = om._chunk(range(first, min(first + _CHUNK, om.iterations)), wanted)
        world, size = World(chunk, seed), len(chunk.iterations)
        points = {
            n: {**chunk.points[n], STATUS_QUO: m.status_quo(), LAST_F: m.draws[m.f_name][:, -1]}
            for n, m in chunk.models.items()
        }
        last: dict[str, Year] = {}
        for step in range(count):
            goals = {name: plan[step] for name, plan in plans.items()}
            targets = {
                name: (
                    basis.replace(BY_FLEET, "f"),
                    np.full(size, levels.value(level, points[name])),
                )
                for name, (basis, level, *_) in goals.items()
            }
            divided = {
                n: _allocation(chunk, n, g, points[n], last.get(n)) for n, g in goals.items()
            }
            last, fished = world.step(targets, divided), {}
            for name, (basis, target) in targets.items():
                points[name][SAME_F] = last[name].f
                target = target * np.nan if goals[name][0] == BY_FLEET else target
                fished[name] = Fished(last[name], basis, target)
            yield chunk, step, fished


def project(om: OperatingModel, plans: Mapping[str, Sequence[Goal]], seed: int) -> xr.Dataset:
    """By (stock, iteration, year)."""
    count, ledgers = len(next(iter(plans.values()))), list[Ledger]()
    for chunk, step, fished in years_of(om, plans, seed):
        if step == 0:
            ledgers.append(Ledger(len(fished), len(chunk.iterations), count))
        for place, (name, (year, basis, target)) in enumerate(fished.items()):
            shortfall = np.where(year.capped, target - getattr(year, basis), 0)
            extra = {"discards": year.discards, "target": target, "shortfall": shortfall}
            found = outcomes(chunk.models[name], year, chunk.points[name])
            ledgers[-1].write((place,), step, found | extra)
    parts, dims = [ledger.arrays() for ledger in ledgers], ("stock", "iteration", "year")
    bases = [[goal[0] for goal in plans.get(name, [("f", 0)] * count)] for name in om.names]
    data = xr.Dataset(
        {name: (dims, np.concatenate([part[name] for part in parts], axis=1)) for name in parts[0]},
        coords={
            "stock": list(om.names),
            "iteration": np.arange(om.iterations),
            "year": om.first_year + np.arange(count),
            "basis": (("stock", "year"), bases),
        },
    )
    return fleets.with_fleet_dimension(data)


def _allocation(
    chunk: Chunk, name: str, goal: Goal, points: levels.Points, last: Year | None
) -> Allocation | None:
    if goal[1] == SAME_F and last and last.by_fleet:
        effort = last.by_fleet.effort
        return Allocation(np.full(effort.shape[1], BASES.index("f")), effort, np.empty(0))
    models = chunk.models[name], chunk.medians[name]
    return fleets.allocation(
        *models, split_of(goal), points, None if goal[0] == BY_FLEET else goal[0]
    )
