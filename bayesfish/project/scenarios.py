"""The three years of a catch scenario: the intermediate year, the advice year and the next."""

from abc import ABC, abstractmethod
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
from bayesfish.project.levels import LAST_F, SAME_F, STATUS_QUO
from bayesfish.project.operating_model import OperatingModel
from bayesfish.project.projection import project
from bayesfish.project.targets import BY_FLEET, SIZE, Goal, goal, split_of

INTERMEDIATE, ADVICE, AFTER = range(3)
_LEAST_F, _HIGHEST_F = 1e-12, 20.0


class Choices(ABC):
    """The F's that bring an SSB about. `ruling` is the year whose SSB drives ICES's rule."""

    ruling = ADVICE

    @abstractmethod
    def size(self, f: float) -> Array:
        """The median SSB, or biomass, by year, with this F in the advice year."""

    def f_for_size(self, size: float | None, year: int = AFTER) -> float | None:
        """The F that leaves this size in the year, or with None that of the advice year.

        It is None where no F does.
        """

        def excess(f: float) -> float:
            sizes = self.size(f)
            return sizes[year] - (sizes[ADVICE] if size is None else size)

        # Not 0 itself, since a closure goes on into the year after, and the least catch may not.
        if excess(_LEAST_F) < 0:
            return None
        grid = [_LEAST_F, 0.5, 2.0, _HIGHEST_F]
        for low, high in pairwise(grid):
            if excess(high) <= 0:
                return float(brentq(excess, low, high, rtol=1e-6))
        return None

    def reduced(self, f: float, trigger: float) -> float:
        """F min(1, SSB/trigger), with the ruling year's SSB as that same F leaves it."""
        if not f or self.size(f)[self.ruling] >= trigger:
            return f
        return float(brentq(lambda x: x - f * self.size(x)[self.ruling] / trigger, 0, f, rtol=1e-8))

    def ices_rule(self, f: float, trigger: float, blim: float) -> float:
        """The `reduced` F. Below Blim it must also bring the median stock back there, or be 0."""
        f = self.reduced(f, trigger)
        if (self.size(f)[self.ruling : self.ruling + 2] < blim).all():
            return min(f, self.f_for_size(blim, self.ruling + 1) or 0.0)
        return f


class Scenarios(Choices):
    """What each choice for the advice year brings. All meet the same random numbers.

    The F of the year after matters where fishing precedes spawning. It is the choice's own, or
    else `f_after`; but a closed fishery stays closed. Fleets divide the advice year's catch by
    `shares`, unless the choice has its own.
    """

    def __init__(
        self,
        om: OperatingModel,
        part: Conditioned,
        intermediate: Goal,
        seed: int,
        shares: Shares | None = None,
        f_after: levels.Level | None = None,
        ruling: int = ADVICE,
    ) -> None:
        self.om, self.part, self.seed, self._shares = om, part, seed, shares
        self.intermediate, self.ruling = fixed(om, part, intermediate), ruling
        self.after = ("f", SAME_F) if f_after is None else fixed(om, part, goal("f", f_after))
        self.run: Callable[[Goal], xr.Dataset] = cache(self._run)

    def median(self, option: Goal, name: str) -> Array:
        """By year."""
        return np.median(self.run(option)[name].values, axis=0)

    def size(self, f: float) -> Array:
        return self.median(("f", f), self.part.size_name)

    def solved(self, option: Goal) -> Goal | None:
        """With a size to leave turned into its F; or None where no F leaves it."""
        if option[0] != SIZE:
            return option
        f = self.f_for_size(float(fixed(self.om, self.part, option)[1]))
        return None if f is None else ("f", f)

    def plan(self, option: Goal) -> dict[str, list[Goal]]:
        split = split_of(option)
        if self._shares and not split.shares and option[0] != BY_FLEET:
            option = option[0], option[1], split._replace(shares=self._shares)
        after = self.after if option[1] or split.own else ("f", SAME_F)
        return {self.part.name: [self.intermediate, fixed(self.om, self.part, option), after]}

    def _run(self, option: Goal) -> xr.Dataset:
        return project(self.om, self.plan(option), self.seed).sel(stock=self.part.name)


def fixed(om: OperatingModel, part: Conditioned, option: Goal) -> Goal:
    """With any reference point replaced by the median stock's, since advice is one number."""

    def number(level: levels.Level) -> levels.Level:
        share, point = levels.split(level)
        if point in (None, STATUS_QUO, SAME_F, LAST_F):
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
