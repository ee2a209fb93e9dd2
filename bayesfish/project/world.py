"""The true stocks of one chunk of iterations, moving through the years together."""

from collections import deque
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bayesfish._types import Array
from bayesfish.population.fleets import Allocation
from bayesfish.project.conditioned import AgeStock, Conditioned
from bayesfish.project.dynamics import AgePopulation, Year, allocated, settle
from bayesfish.project.fleets import by_fleet
from bayesfish.project.levels import Points
from bayesfish.project.noise import Noise
from bayesfish.project.relations import Influence

Target = tuple[str, Array]


class Chunk(NamedTuple):
    """All that some iterations need of an operating model, by stock, with a row an iteration.

    `points` are those that the truth is judged by. `medians` are the median stocks, of one row.
    """

    iterations: range
    models: Mapping[str, Conditioned]
    relations: Sequence[Influence]
    points: Mapping[str, Mapping[str, Array]]
    median_points: Mapping[str, Mapping[str, Array]]
    medians: Mapping[str, Conditioned]


class World:
    """`year` is the one to be fished next."""

    def __init__(self, chunk: Chunk, seed: int) -> None:
        self.models, self.iterations, self._seed = chunk.models, chunk.iterations, seed
        first, model = next(iter(self.models.items()))
        self.year = model.first_year
        self._populations = {name: model.start() for name, model in self.models.items()}
        self._deviations = {name: m.deviations(self.noise(name)) for name, m in self.models.items()}
        self._survival = {
            name: model.survival_deviations(self.noise(name))
            for name, model in self.models.items()
            if isinstance(model, AgeStock) and "survival_sd" in model.draws
        }
        self._effects = []
        depth: dict[tuple[str, str], int] = {}
        same_year: dict[tuple[str, str], None] = {}
        for relation in chunk.relations:
            target, _, reads = relation._wiring()
            self._effects.append((target or first, relation._effect(self, target or first)))
            if reads:
                key, lag = (reads[0] or first, reads[1]), reads[2]
                depth[key] = max(depth.get(key, 1), lag)
                if lag == 0:
                    same_year[key] = None
        self._same_year = list(same_year)
        self._past = {
            (name, by): deque((self.models[name].measure(by, y) for y in range(n, 0, -1)), n)
            for (name, by), n in depth.items()
        }

    def noise(self, name: str) -> Noise:
        return Noise(self._seed, list(self.models).index(name), self.iterations)

    def step(
        self, targets: Mapping[str, Target], allocations: Mapping[str, Allocation | None] = {}
    ) -> dict[str, Year]:
        """Fish every stock for a year. F is solved with the biology of that same year."""
        deviations = {name: draw(self.year) for name, draw in self._deviations.items()}
        start = {n: allocated(p, allocations.get(n)) for n, p in self._populations.items()}
        for name, model in self.models.items():
            if isinstance(model, AgeStock) and model.coming.differ:
                start[name] = model.coming.assume(start[name], self.noise(name))  # type: ignore[arg-type]
        for name, draw in self._survival.items():
            expected = start[name]
            assert isinstance(expected, AgePopulation)
            start[name] = replace(expected, numbers=expected.numbers * np.exp(draw(self.year)))

        def fish(guess: list[Array]) -> dict[str, Year]:
            def measure(name: str, by: str, lag: int) -> Array:
                if lag == 0:
                    return guess[self._same_year.index((name, by))]
                return self._past[name, by][-lag]

            changed = dict(start)
            for name, effect in self._effects:
                changed[name] = effect(changed[name], measure)
            return {name: changed[name].fish(*targets[name], deviations[name]) for name in changed}

        years = settle(
            fish,
            lambda found: [_measured(found[name], by) for name, by in self._same_year],
            [self._past[key][-1] for key in self._same_year],
        )
        for (name, by), past in self._past.items():
            past.append(_measured(years[name], by))
        self._populations = {n: p.moved_to(years[n].end) for n, p in self._populations.items()}
        self.year += 1
        return years


def _measured(year: Year, by: str) -> Array:
    if by == "numbers":
        assert year.at_age is not None
        return year.at_age.numbers.sum(axis=1)
    return year.biomass if by == "biomass" else year.size


def outcomes(model: Conditioned, year: Year, points: Points) -> dict[str, np.ndarray]:
    """What forecasts and the feedback loop both report of a year."""
    found: dict[str, np.ndarray] = {
        model.size_name: year.size,
        model.f_name: year.f,
        "biomass": year.biomass,
    }
    if isinstance(model, AgeStock) and year.at_age:
        maturity = model.biology.maturity
        mean_m = (year.at_age.natural_mortality * (maturity / maturity.sum())).sum(axis=1)
        found |= {"recruits": year.at_age.numbers[:, 0], "natural_mortality": mean_m}
    found |= by_fleet(model.fleet_names, year)
    with np.errstate(divide="ignore"):  # a draw whose stock cannot replace itself has no MSY
        status = {"b_bmsy": year.size / points["bmsy"], "f_fmsy": year.f / points["fmsy"]}
    return found | {
        "catch": year.catch,
        "landings": year.landings,
        **status,
        "capped": year.capped,
        "below_blim": year.size < points["blim"],
    }


class Ledger:
    """Arrays by (*places, iteration, year), filled a year at a time. The rest is NaN or False."""

    def __init__(self, *shape: int) -> None:
        self._shape = (*shape[:-2], shape[-1], shape[-2])
        self._arrays: dict[str, np.ndarray] = {}

    def write(self, place: tuple[int, ...], year: int, values: Mapping[str, np.ndarray]) -> None:
        for name, value in values.items():
            if name not in self._arrays:
                self._arrays[name] = np.full(self._shape, False if value.dtype == bool else np.nan)
            self._arrays[name][(*place, year)] = value

    def arrays(self) -> dict[str, np.ndarray]:
        return {name: values.swapaxes(-1, -2) for name, values in self._arrays.items()}
