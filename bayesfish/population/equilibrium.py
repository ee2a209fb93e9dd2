"""Where age-structured stocks settle under constant F, and the reference points that follow."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from bayesfish._jit import kernel
from bayesfish._types import Array
from bayesfish.population.harvest import Biology, at, fate, plain, spawning_weight
from bayesfish.population.recruitment import Curve
from bayesfish.population.search import first_root, highest

_HIGHEST_F = 20.0
_LEAST_Z = 1e-6  # keeps a plus group with no mortality finite


class State(NamedTuple):
    """A stock at equilibrium, by row."""

    f: Array
    landings: Array
    discards: Array
    recruits: Array
    ssb: Array
    biomass: Array


@dataclass(frozen=True)
class Equilibrium:
    """One stock for each element of `a` and `b`. Yield means landings.

    Attributes:
        max_f: The cap on Fbar, beyond which MSY is not sought.
        age_zero: Whether recruits are of age 0, and so are left out of their parents' SSB.
        density: Where M depends on density: B0, and M at age as a function of B/B0.
    """

    biology: Biology
    curve: Curve
    a: Array
    b: Array
    plus_group: bool
    max_f: float
    age_zero: bool = False
    density: tuple[Array, Callable[[Array], Array]] | None = None

    def at(self, f: Array | float) -> State:
        fixed = self._settled(f)
        unit = fixed.per_recruit(f)
        recruits = self.curve.equilibrium_recruits(fixed._parents(unit), self.a, self.b)
        return State(unit.f, *(recruits * value for value in unit[1:]))

    def per_recruit(self, f: Array | float) -> State:
        f = np.full(self.a.shape, f)
        out = np.empty((4, len(f)))
        _per_recruit(f, self._settled(f).biology.plain(), bool(self.plus_group), out)
        return State(f, out[0], out[1], np.ones_like(f), out[2], out[3])

    def with_mortality(self, natural_mortality: Array) -> "Equilibrium":
        biology = self.biology._replace(natural_mortality=plain(natural_mortality))
        return replace(self, biology=biology, density=None)

    def fmsy(self) -> Array:
        return highest(lambda f: self.at(f).landings, self._grid(self.max_f))

    def fmax(self) -> Array:
        """The F of the most yield per recruit, or NaN where that rises without end."""
        f = highest(lambda f: self.per_recruit(f).landings, self._grid())
        return np.where(f < _HIGHEST_F, f, np.nan)

    def f01(self) -> Array:
        """The F at which yield per recruit rises a tenth as fast as it does at F = 0."""

        def slope(f: Array | float) -> Array:
            return self.per_recruit(f + 1e-7).landings - self.per_recruit(f).landings

        tenth = slope(0.0) / 10
        return first_root(lambda f: slope(f) - tenth, self._grid())

    def fspr(self, share: float) -> Array:
        """The F that leaves this share of the unfished SSB per recruit."""
        wanted = share * self.per_recruit(0.0).ssb
        return first_root(lambda f: self.per_recruit(f).ssb - wanted, self._grid())

    def fcrash(self) -> Array:
        """The F at which the smallest stock just replaces itself, or NaN where there is none."""
        per_ssb = self.curve.most_per_spawner(self.a, self.b)
        rare = self if self.density is None else self.with_mortality(self.density[1](0 * self.a))
        return first_root(lambda f: rare._parents(rare.per_recruit(f)) * per_ssb - 1, self._grid())

    def f_at_ssb(self, ssb: Array) -> Array:
        return first_root(lambda f: self.at(f).ssb - ssb, self._grid(), steps=30)

    def _grid(self, top: float = _HIGHEST_F) -> Array:
        return np.outer([0, *np.geomspace(1e-3, 1, 15) * top], np.ones(len(self.a)))

    def _parents(self, unit: State) -> Array:
        return unit.ssb - self.biology.youngest_ssb(unit.f) if self.age_zero else unit.ssb

    def _settled(self, f: Array | float) -> "Equilibrium":
        """With the M of the greatest biomass that its own M sustains at this F."""
        if self.density is None:
            return self
        b0, mortality = self.density

        def excess(depletion: Array) -> Array:
            return depletion - self.with_mortality(mortality(depletion)).at(f).biomass / b0

        depletion = first_root(excess, np.outer(np.linspace(1, 0, 9), np.ones(len(self.a))))
        return self.with_mortality(mortality(depletion))


@kernel
def _per_recruit(f: Array, bio: Biology, plus_group: bool, out: Array) -> None:
    ages = bio.selectivity.shape[1]
    for i in range(len(f)):
        n = 1.0
        landings = discards = ssb = biomass = 0.0
        for a in range(ages):
            fishing, m = f[i] * at(bio.selectivity, i, a), at(bio.natural_mortality, i, a)
            alive, mean = fate(fishing, m)
            if plus_group and a == ages - 1:
                n /= max(1 - alive, _LEAST_Z)
            landings += n * fishing * mean * at(bio.landed_weight, i, a)
            discards += n * fishing * mean * at(bio.discarded_weight, i, a)
            ssb += n * spawning_weight(bio, i, a, fishing, m)
            biomass += n * at(bio.stock_weight, i, a)
            n *= alive
        out[0, i], out[1, i], out[2, i], out[3, i] = landings, discards, ssb, biomass
