"""Stocks at the start of a year, by row, and the step to the next year.

The operating model, forecasts and a procedure's view of the stock all move by these steps.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self, TypeVar

import numpy as np

from bayesfish._types import Array
from bayesfish.errors import InputError
from bayesfish.population import production
from bayesfish.population.harvest import Biology, harvest
from bayesfish.population.recruitment import CURVES, Curve

Result = TypeVar("Result")


class AtAge(NamedTuple):
    numbers: Array
    f: Array
    natural_mortality: Array
    stock_weight: Array
    catch_numbers: Array


class Year(NamedTuple):
    """What happened in one year. Over a fitted history, each array has a year axis after the row.

    `size` is what reference points measure: SSB with ages, and else the biomass.
    """

    f: Array
    capped: np.ndarray
    landings: Array
    discards: Array
    size: Array
    biomass: Array
    end: "Population"
    at_age: AtAge | None = None

    @property
    def catch(self) -> Array:
        return self.landings + self.discards


@dataclass(frozen=True)
class AgePopulation:
    """`numbers` has no recruits yet. `past_ssb` has as many years as the age of recruitment.

    `seen_recruits` are this year's, where a survey has already counted them.
    """

    numbers: Array
    past_ssb: tuple[Array, ...]
    biology: Biology
    curve: Curve
    a: Array
    b: Array
    plus_group: bool
    max_f: float
    seen_recruits: Array | None = None

    def fish(self, basis: str, target: Array, deviation: Array | float = 0.0) -> Year:
        """Add recruits with this log `deviation`, and fish to an "f", "catch" or "landings"."""
        scale = self.a * np.exp(deviation)

        def year(ssb: Array) -> Year:
            numbers, bio = self.numbers.copy(), self.biology
            seen = self.seen_recruits
            numbers[:, 0] = self.curve.recruits(ssb, scale, self.b) if seen is None else seen
            got = harvest(numbers, bio, basis, target, self.max_f, self.plus_group)
            past = (*self.past_ssb, got.ssb)[1:]
            end = replace(self, numbers=got.survivors, past_ssb=past, seen_recruits=None)
            f = got.f[:, None] * bio.selectivity
            at_age = AtAge(numbers, f, bio.natural_mortality, bio.stock_weight, got.catch_numbers)
            return Year(*got[:6], end, at_age)

        if self.past_ssb:
            return year(self.past_ssb[0])
        # Recruits of age 0 follow this year's SSB, which depends on F, and so on them in turn.
        bio = self.biology
        unfished = (self.numbers * bio.stock_weight * bio.maturity).sum(axis=1)

        def parents(found: Year) -> list[Array]:
            assert found.at_age is not None
            own = found.at_age.numbers[:, 0] * bio.youngest_ssb(found.f)
            return [np.maximum(found.size - own, 0)]

        return settle(lambda guess: year(guess[0]), parents, [unfished])

    def changed(self, affects: str, change: Callable[[Array], Array]) -> Self:
        """With `change` applied to M or weight (row, age), or to expected recruits (row, 1)."""
        bio = self.biology
        if affects == "recruitment":
            return replace(self, a=change(self.a[:, None])[:, 0])
        if affects == "natural_mortality":
            return replace(self, biology=bio._replace(natural_mortality=change(bio[1])))
        weight = change(bio.stock_weight)
        growth = np.divide(
            weight, bio.stock_weight, out=np.ones_like(weight), where=bio.stock_weight > 0
        )
        caught = {n: getattr(bio, n) * growth for n in ("landed_weight", "discarded_weight")}
        return replace(self, biology=bio._replace(stock_weight=weight, **caught))

    def without_curve(self) -> Self:
        """With `a` as the expected recruits, whatever the SSB."""
        return replace(self, curve=CURVES["mean"])

    def moved_to(self, other: "Population") -> Self:
        """This biology, with the fish of `other`."""
        assert isinstance(other, AgePopulation)
        return replace(self, numbers=other.numbers, past_ssb=other.past_ssb, seen_recruits=None)

    def scaled(self, factor: Array) -> Self:
        seen = None if self.seen_recruits is None else self.seen_recruits * factor
        numbers = self.numbers * factor[:, None]
        return replace(self, numbers=numbers, a=self.a * factor, seen_recruits=seen)


@dataclass(frozen=True)
class ProductionPopulation:
    biomass: Array
    r: Array
    K: Array
    p: Array
    dynamics: str
    max_f: float | None = None

    def fish(self, basis: str, target: Array, deviation: Array | float = 0.0) -> Year:
        """Fish to a rate or a catch, and apply the log `deviation` to the biomass that is left."""
        catch, rate = (None, target) if basis == "f" else (target, None)
        got = production.step(
            *(self.biomass, self.r, self.K, self.p),
            catch=catch,
            harvest_rate=rate,
            dynamics=self.dynamics,
            max_rate=self.max_f,
        )
        end = replace(self, biomass=got.biomass * np.exp(deviation))
        start, none = self.biomass, np.zeros_like(self.biomass)
        return Year(got.harvest_rate, got.capped, got.catch, none, start, start, end)

    def changed(self, affects: str, change: Callable[[Array], Array]) -> Self:
        """With `change` applied to r or K, as (row, 1)."""
        changes: dict[str, Any] = {affects: change(getattr(self, affects)[:, None])[:, 0]}
        return replace(self, **changes)

    def moved_to(self, other: "Population") -> Self:
        assert isinstance(other, ProductionPopulation)
        return replace(self, biomass=other.biomass)

    def scaled(self, factor: Array) -> Self:
        return replace(self, biomass=self.biomass * factor)


Population = AgePopulation | ProductionPopulation


def settle(
    step: Callable[[list[Array]], Result],
    measure: Callable[[Result], list[Array]],
    guess: list[Array],
) -> Result:
    """Repeat `step` until what it was told about the year is what it finds.

    A value that has settled is left alone, so that no row depends on the others in its chunk.
    """
    least = [1e-14 * old for old in guess]
    for _ in range(300):
        result = step(guess)
        found = measure(result)
        moved = [
            np.abs(new - old) > 1e-11 * new + floor
            for new, old, floor in zip(found, guess, least, strict=True)
        ]
        if not any(rows.any() for rows in moved):
            return result
        guess = [np.where(*choice) for choice in zip(moved, found, guess, strict=True)]
    raise InputError(
        "A year of the projection does not settle, since a stock feeds back too strongly on "
        "itself within that year. Give its relations `lag = 1`, or weaken them."
    )
