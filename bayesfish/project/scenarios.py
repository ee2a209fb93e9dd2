"""The three years of a catch scenario: the intermediate year, the advice year and the next."""

from collections.abc import Callable
from functools import cache
from itertools import pairwise

import numpy as np
import xarray as xr
from scipy.optimize import brentq

from bayesfish._types import Array
from bayesfish.project import levels
from bayesfish.project.conditioned import Conditioned
from bayesfish.project.fleets import Shares
from bayesfish.project.forecast import project
from bayesfish.project.operating_model import OperatingModel
from bayesfish.project.targets import BY_FLEET, SAME_F, STATUS_QUO, Goal, split_of

INTERMEDIATE, ADVICE, AFTER = range(3)
_HIGHEST_F = 20.0


class Scenarios:
    """What each choice for the advice year brings. All meet the same random numbers.

    The choice's F goes on into the year after, which matters where fishing precedes spawning.
    Fleets divide the advice year's catch by `shares`, unless the choice has its own.
    """

    def __init__(
        self,
        om: OperatingModel,
        part: Conditioned,
        intermediate: Goal,
        seed: int,
        shares: Shares | None = None,
    ) -> None:
        self.om, self.part, self._seed, self._shares = om, part, seed, shares
        self._intermediate = fixed(om, part, intermediate)
        self.run: Callable[[Goal], xr.Dataset] = cache(self._run)

    def median(self, option: Goal, name: str) -> Array:
        """By year."""
        return np.median(self.run(option)[name].values, axis=0)

    def size(self, f: float) -> Array:
        """The median SSB, or biomass, by year."""
        return self.median(("f", f), self.part.size_name)

    def f_for_size(self, size: float | None) -> float | None:
        """The F that leaves this size after the advice year, or with None that of the advice year.

        It is None where no F does.
        """

        def excess(f: float) -> float:
            sizes = self.size(f)
            return sizes[AFTER] - (sizes[ADVICE] if size is None else size)

        if excess(0.0) < 0:
            return None
        grid = [0.0, 0.5, 2.0, _HIGHEST_F]
        for low, high in pairwise(grid):
            if excess(high) <= 0:
                return float(brentq(excess, low, high, rtol=1e-6))
        return None

    def reduced(self, f: float, trigger: float) -> float:
        """F min(1, SSB/trigger), with the advice year's SSB as that same F leaves it."""
        if not f or self.size(f)[ADVICE] >= trigger:
            return f
        return float(brentq(lambda x: x - f * self.size(x)[ADVICE] / trigger, 0, f, rtol=1e-8))

    def ices_rule(self, f: float, trigger: float, blim: float) -> float:
        """The `reduced` F. Below Blim it must also bring the median stock back there, or be 0."""
        f = self.reduced(f, trigger)
        if (self.size(f)[ADVICE:] < blim).all():
            return min(f, self.f_for_size(blim) or 0.0)
        return f

    def _run(self, option: Goal) -> xr.Dataset:
        split = split_of(option)
        if self._shares and not split.shares and option[0] != BY_FLEET:
            option = option[0], option[1], split._replace(shares=self._shares)
        plan = [self._intermediate, fixed(self.om, self.part, option), ("f", SAME_F)]
        return project(self.om, {self.part.name: plan}, self._seed).sel(stock=self.part.name)


def fixed(om: OperatingModel, part: Conditioned, option: Goal) -> Goal:
    """With any reference point replaced by the median stock's, since advice is one number."""

    def number(level: levels.Level) -> levels.Level:
        share, point = levels.split(level)
        if point in (None, STATUS_QUO, SAME_F):
            return level
        return share * float(om._point(part, str(point), True)[0])

    split, own = split_of(option), []
    for fleet, basis, level in split.own:
        if basis == "f" and number(level) != level and fleet in part.fleet_names:
            whole = part.median.fleets.fbar[0]  # type: ignore[attr-defined]
            level = float(number(level) * whole[part.fleet_names.index(fleet)])
        own.append((fleet, basis, number(level)))
    total = option[0], number(option[1])
    return (*total, split._replace(own=tuple(own))) if any(split) else total


def last_catch(part: Conditioned) -> float:
    reported = float(part.stock["catch"].values[-1])
    return reported if np.isfinite(reported) else float(np.median(part.draws["catch"][:, -1]))


def missed_intermediate(data: xr.Dataset) -> list[str]:
    """A warning, where the cap on F changes what every scenario starts from."""
    first = data.isel(year=INTERMEDIATE)
    if (share := float(first["capped"].mean())) <= 0.05:
        return []
    return [
        f"In {first['year'].item()}, the cap on F kept {share:.0%} of the iterations from the "
        "intermediate year's target. Is that in the units of the catch data?"
    ]
