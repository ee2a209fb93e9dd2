"""One year of fishing on many age-structured stocks: the F that takes a catch, and its outcome."""

import math
from typing import NamedTuple

import numpy as np

from bayesfish._jit import kernel
from bayesfish._types import Array
from bayesfish.population.cohorts import spawning_biomass

BASES = ("f", "catch", "landings")


class Biology(NamedTuple):
    """Each is (row, age), or (1, age) where all rows share it. F at age is Fbar x selectivity.

    `landed_weight` and `discarded_weight` are for each fish caught, and add up to its weight.
    """

    selectivity: Array
    natural_mortality: Array
    stock_weight: Array
    maturity: Array
    landed_weight: Array
    discarded_weight: Array
    f_before_spawning: Array
    m_before_spawning: Array

    def plain(self) -> "Biology":
        return Biology(*map(plain, self))

    def youngest_ssb(self, f: Array) -> Array:
        """What one recruit adds to SSB in its first year. At age 0, it is not its own parent."""
        selectivity, m, weight, maturity, _, _, *shares = (values[:, :1] for values in self)
        return spawning_biomass(np.ones(1), f[:, None] * selectivity, m, weight, maturity, *shares)


class Harvest(NamedTuple):
    """`survivors` are next year's numbers, with zero in the place of the recruits."""

    f: Array
    capped: np.ndarray
    landings: Array
    discards: Array
    ssb: Array
    biomass: Array
    catch_numbers: Array
    survivors: Array


def plain(values: Array) -> Array:
    """The one layout that the kernels are compiled for."""
    flags = values.flags
    if flags.c_contiguous and flags.writeable and values.dtype == np.float64:
        return values
    return np.array(values, dtype=float, order="C")


def harvest(
    numbers: Array, biology: Biology, basis: str, target: Array, max_f: float, plus_group: bool
) -> Harvest:
    """Fish each row to its target, an Fbar or a weight as `basis` says, with Fbar up to `max_f`.

    Catch is N F/Z (1 - exp(-Z)), and SSB is N exp(-F f_spawn - M m_spawn) x weight x maturity.
    """
    totals = np.zeros((6, len(numbers)))
    caught, survivors = np.zeros(numbers.shape), np.zeros(numbers.shape)
    given = plain(numbers), biology.plain(), BASES.index(basis), plain(target)
    _harvest(*given, float(max_f), bool(plus_group), totals, caught, survivors)
    f, capped, landings, discards, ssb, biomass = totals
    return Harvest(f, capped > 0, landings, discards, ssb, biomass, caught, survivors)


@kernel
def at(values: Array, row: int, age: int) -> float:
    return values[row if values.shape[0] > 1 else 0, age]


@kernel
def fate(f: float, m: float) -> tuple[float, float]:
    """The share that survives the year, and the year's mean numbers over its first."""
    z = f + m
    alive = math.exp(-z)
    return alive, (1 - alive) / z if z > 1e-4 else 1 - z / 2 + z * z / 6


@kernel
def spawning_weight(bio: Biology, row: int, age: int, f: float, m: float) -> float:
    """What one fish at the start of the year adds to SSB."""
    early = f * at(bio.f_before_spawning, row, age) + m * at(bio.m_before_spawning, row, age)
    weight = at(bio.stock_weight, row, age) * at(bio.maturity, row, age)
    return weight * math.exp(-early) if early != 0 else weight


@kernel
def _solve(room: Array, target: float, max_f: float) -> float:
    """The Fbar that takes `target`; `room` holds selectivity, M and N x selectivity x weight.

    Catch is concave in F, so Newton's method climbs to the root from below and never passes it.
    """
    exposed = 0.0
    for a in range(room.shape[1]):
        exposed += room[2, a]
    f = target / exposed
    for _ in range(200):
        if not f <= max_f:
            break
        taken = slope = 0.0
        for a in range(room.shape[1]):
            fishing, m = f * room[0, a], room[1, a]
            alive, mean = fate(fishing, m)
            taken += room[2, a] * f * mean
            slope += room[2, a] * (mean + (alive - mean) * fishing / max(fishing + m, 1e-300))
        step = (target - taken) / slope
        f += step
        if not step > 1e-7 * f:
            break
    return f


@kernel
def _harvest(
    numbers: Array,
    bio: Biology,
    basis: int,
    target: Array,
    max_f: float,
    plus_group: bool,
    totals: Array,
    caught: Array,
    survivors: Array,
) -> None:
    rows, ages = numbers.shape
    room = np.empty((3, ages))
    for i in range(rows):
        f = target[i]
        if basis > 0 and f > 0:
            for a in range(ages):
                weight = at(bio.landed_weight, i, a)
                if basis == 1:
                    weight += at(bio.discarded_weight, i, a)
                room[0, a], room[1, a] = at(bio.selectivity, i, a), at(bio.natural_mortality, i, a)
                room[2, a] = numbers[i, a] * room[0, a] * weight
            f = _solve(room, target[i], max_f)
        if f > max_f:
            f, totals[1, i] = max_f, 1.0
        landings = discards = ssb = biomass = 0.0
        for a in range(ages):
            n, m = numbers[i, a], at(bio.natural_mortality, i, a)
            fishing = f * at(bio.selectivity, i, a)
            alive, mean = fate(fishing, m)
            caught[i, a] = n * fishing * mean
            landings += caught[i, a] * at(bio.landed_weight, i, a)
            discards += caught[i, a] * at(bio.discarded_weight, i, a)
            ssb += n * spawning_weight(bio, i, a, fishing, m)
            biomass += n * at(bio.stock_weight, i, a)
            if a + 1 < ages:
                survivors[i, a + 1] = n * alive
            elif plus_group:
                survivors[i, a] += n * alive
        totals[0, i], totals[2, i], totals[3, i] = f, landings, discards
        totals[4, i], totals[5, i] = ssb, biomass
