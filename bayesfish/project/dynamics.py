"""Stocks at the start of a year, by row, and the step to the next year.

The operating model, forecasts and a procedure's view of the stock all move by these steps.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self, TypeVar

import numpy as np

from bayesfish._types import Array
from bayesfish.assess import own_dynamics
from bayesfish.errors import InputError
from bayesfish.inference.tape.equation import Equation
from bayesfish.population import production
from bayesfish.population.fleets import Allocation, ByFleet, Fleets, efforts
from bayesfish.population.harvest import Biology, Harvest, harvest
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
    by_fleet: ByFleet | None = None
    biology: Biology | None = None

    @property
    def catch(self) -> Array:
        return self.landings + self.discards


@dataclass(frozen=True)
class AgePopulation:
    """`numbers` has no recruits yet. `past_ssb` has as many years as the age of recruitment.

    `seen_recruits` are this year's, where a survey has already counted them. With `fleets`,
    `biology` is theirs pooled, and without an `allocation` their F keeps its proportions.
    `assume` gives the stock of a new `year` whatever is stated for that year.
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
    fleets: Fleets | None = None
    allocation: Allocation | None = None
    year: int = 0
    assume: "Callable[[Any], Any] | None" = None

    def fish(self, basis: str, target: Array, deviation: Array | float = 0.0) -> Year:
        """Add recruits with this log `deviation`, and fish to an "f", "catch" or "landings"."""
        scale = self.a * np.exp(deviation)

        def year(ssb: Array) -> Year:
            numbers, seen = self.numbers.copy(), self.seen_recruits
            numbers[:, 0] = self.curve.recruits(ssb, scale, self.b) if seen is None else seen
            got, f, by_fleet, bio = self._harvest(numbers, basis, target)
            end = self._next(got.survivors, (*self.past_ssb, got.ssb)[1:])
            at_age = AtAge(numbers, f, bio.natural_mortality, bio.stock_weight, got.catch_numbers)
            return Year(*got[:6], end, at_age, by_fleet, bio)

        if self.past_ssb:
            return year(self.past_ssb[0])
        # Recruits of age 0 follow this year's SSB, which depends on F, and so on them in turn.
        bio = self.biology
        unfished = (self.numbers * bio.stock_weight * bio.maturity).sum(axis=1)

        def parents(found: Year) -> list[Array]:
            assert found.at_age is not None
            each = bio._replace(selectivity=found.at_age.f).youngest_ssb(np.ones(1))
            own = found.at_age.numbers[:, 0] * each
            return [np.maximum(found.size - own, 0)]

        return settle(lambda guess: year(guess[0]), parents, [unfished])

    def _next(self, numbers: Array, past_ssb: tuple[Array, ...]) -> Self:
        moved = replace(
            self, numbers=numbers, past_ssb=past_ssb, seen_recruits=None, year=self.year + 1
        )
        return self.assume(moved) if self.assume else moved

    def _harvest(
        self, numbers: Array, basis: str, target: Array
    ) -> tuple[Harvest, Array, ByFleet | None, Biology]:
        """The outcome, the F at age, each fleet's part, and the biology of all fleets together."""
        bio, fleets = self.biology, self.fleets
        if fleets is None or self.allocation is None:
            got = harvest(numbers, bio, basis, target, self.max_f, self.plus_group)
            effort = got.f[:, None].repeat(fleets.fbar.shape[1] if fleets else 1, axis=1)
            f = got.f[:, None] * bio.selectivity
        else:
            effort, capped = efforts(
                numbers, bio.natural_mortality, fleets, self.allocation, basis, target, self.max_f
            )
            bio = fleets.pooled(bio, effort)
            got = harvest(numbers, bio, "f", np.ones(len(numbers)), np.inf, self.plus_group)
            got, f = got._replace(f=(effort * fleets.fbar).sum(axis=1), capped=capped), bio[0]  # type: ignore[assignment]
        return got, f, fleets.taken(effort, got.catch_numbers) if fleets else None, bio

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
        names, fleets = ("landed_weight", "discarded_weight"), self.fleets
        if fleets:
            fleets = fleets._replace(**{n: getattr(fleets, n) * growth[:, None] for n in names})
        caught = {n: getattr(bio, n) * growth for n in names}
        return replace(self, biology=bio._replace(stock_weight=weight, **caught), fleets=fleets)

    def without_curve(self) -> Self:
        """With `a` as the expected recruits, whatever the SSB."""
        return replace(self, curve=CURVES["mean"])

    def moved_to(self, other: "Population") -> Self:
        """This biology, with the fish of `other`."""
        assert isinstance(other, AgePopulation)
        return self._next(other.numbers, other.past_ssb)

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


@dataclass(frozen=True)
class OwnPopulation:
    """Moved by a user's `step`. It is `scale` times the size that `values` give, in every way."""

    step: Equation
    values: Array
    max_f: float | None = None
    scale: Array | float = 1.0

    @property
    def biomass(self) -> Array:
        return self.values[..., 0] * self.scale

    def fish(self, basis: str, target: Array, deviation: Array | float = 0.0) -> Year:
        """As for a `ProductionPopulation`."""
        start, most = self.biomass, self.max_f or production.MAX_HARVEST_RATE
        wanted = target * start if basis == "f" else target + 0 * start
        values, taken = own_dynamics.fish(
            self.step, self.values, np.minimum(wanted, most * start) / self.scale
        )
        values[:, 0] *= np.exp(deviation)
        capped = taken * self.scale < wanted * (1 - 1e-12)
        catch, end = np.where(capped, taken * self.scale, wanted), replace(self, values=values)
        return Year(catch / start, capped, catch, np.zeros_like(start), start, start, end)

    def changed(self, affects: str, change: Callable[[Array], Array]) -> Self:
        """With `change` applied to one of the step's parameters, as (row, element)."""
        names = [label.partition("[")[0] for label in self.step.inputs[:-1]]
        own = [k for k, name in enumerate(names) if name == affects and k >= len(self.step.outputs)]
        values = self.values.copy()
        values[:, own] = change(values[:, own])
        return replace(self, values=values)

    def moved_to(self, other: "Population") -> Self:
        assert isinstance(other, OwnPopulation)
        count = len(self.step.outputs)
        return replace(self, values=np.hstack([other.values[:, :count], self.values[:, count:]]))

    def scaled(self, factor: Array) -> Self:
        return replace(self, scale=self.scale * factor)


Population = AgePopulation | ProductionPopulation | OwnPopulation


def without_ages(
    draws: Mapping[str, Array], dynamics: str | Equation, max_f: float | None = None
) -> ProductionPopulation | OwnPopulation:
    """The stock after the last catch, from a fit's variables of that year."""
    if isinstance(dynamics, Equation):
        return OwnPopulation(dynamics, draws[own_dynamics.STEP_VALUES], max_f)
    biomass, r, K, p = (draws[name] for name in ("biomass_next", "r", "K", "p"))
    return ProductionPopulation(biomass, r, K, p, dynamics, max_f)


def allocated(population: Population, allocation: Allocation | None) -> Population:
    """With its fishing divided in this way, if it has fleets."""
    if isinstance(population, AgePopulation) and population.fleets and allocation:
        return replace(population, allocation=allocation)
    return population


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
