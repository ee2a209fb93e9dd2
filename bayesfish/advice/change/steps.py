"""From one sheet's catch to another's, by swapping the inputs of the forecast one at a time."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from bayesfish._types import Array
from bayesfish.advice.sheet.findings import Findings, scenarios_for
from bayesfish.population import cohorts
from bayesfish.population.harvest import Biology, Harvest, harvest
from bayesfish.project.by_age import at_age
from bayesfish.project.conditioned import AgeStock
from bayesfish.project.levels import SAME_F
from bayesfish.project.scenarios import ADVICE, Choices, Scenarios

# Each step, and the inputs that it takes from the new sheet.
STEPS = {
    "Numbers at age": ("survivors", "survival", "plus_group"),
    "Recruits": ("recruits",),
    "Weights": ("stock_weight", "landed_weight", "discarded_weight"),
    "Maturity and M": ("maturity", "natural_mortality", "f_before_spawning", "m_before_spawning"),
    "Selectivity": ("selectivity",),
    "Intermediate year": ("basis", "target", "max_f"),
    "Reference points": ("points", "ruling", "f_after"),
}
A_YEAR_ON, SIMULATION = "Time passing, as forecast", "Monte Carlo error"


@dataclass(frozen=True, eq=False)
class Replay(Choices):
    """A sheet's three years as plain inputs, by (iteration, year, age) or the first of those.

    `survival` is the process error that the survivors met at the start of each later year.
    """

    survivors: Array
    survival: Array
    plus_group: bool
    recruits: Array
    selectivity: Array
    natural_mortality: Array
    stock_weight: Array
    maturity: Array
    landed_weight: Array
    discarded_weight: Array
    f_before_spawning: Array
    m_before_spawning: Array
    basis: str
    target: Array
    max_f: float
    points: tuple[float, float, float]
    f_after: Array | None
    ruling: int = ADVICE
    _runs: dict[float, list[Harvest]] = field(default_factory=dict, init=False)

    @classmethod
    def of(cls, scenarios: Scenarios, points: Mapping[str, float], later: int = 0) -> Self:
        """With `later`, as that same forecast has the stock after its advice for so many years."""
        rule = points["fmsy"], points["btrigger"], points["blim"]
        part, advised = scenarios.part, ("f", scenarios.ices_rule(*rule))
        assert isinstance(part, AgeStock)
        first, second, _ = scenarios.plan(advised)[part.name]
        plan = [first, *[second] * (later + 1), scenarios.after]
        run = at_age(scenarios.om, {part.name: plan}, scenarios.seed)
        run = {name: values[:, later:] for name, values in run.items()}
        numbers, plus_group = run["numbers"], bool(part.stock.plus_group)
        expected = cohorts.survivors(numbers, run["f"] + run["natural_mortality"], plus_group)
        survival = np.ones_like(numbers[:, 1:])
        np.divide(numbers[:, 1:], expected[:, :-1], out=survival, where=expected[:, :-1] > 0)
        basis = plan[later][0] if plan[later][0] in ("catch", "landings") else "f"
        fbar = part.fbar(run["f"])
        return cls(
            survivors=numbers[:, 0],
            survival=survival,
            plus_group=plus_group,
            recruits=numbers[..., 0],
            **{name: run[name] for name in Biology._fields},
            basis=basis,
            target=fbar[:, 0] if basis == "f" else run[basis][:, 0].sum(axis=1),
            max_f=part.max_f,
            points=rule,
            f_after=None if scenarios.after[1] == SAME_F else fbar[:, -1],
            ruling=scenarios.ruling,
        )

    def _run(self, f: float) -> list[Harvest]:
        if f not in self._runs:
            numbers, years, rate = self.survivors.copy(), [], np.full_like(self.target, f)
            after = rate if self.f_after is None or not f else self.f_after
            for k, goal in enumerate([(self.basis, self.target), ("f", rate), ("f", after)]):
                numbers[:, 0] = self.recruits[:, k]
                biology = Biology(*(getattr(self, name)[:, k] for name in Biology._fields))
                years.append(harvest(numbers, biology, *goal, self.max_f, self.plus_group))
                numbers = years[-1].survivors * self.survival[:, min(k, 1)]
            self._runs[f] = years
        return self._runs[f]

    def size(self, f: float) -> Array:
        return np.array([np.median(year.ssb) for year in self._run(f)])

    def advice(self) -> tuple[float, float, float]:
        """The catch, its F, and the SSB that drives the rule."""
        f = self.ices_rule(*self.points)
        year = self._run(f)[ADVICE]
        return float(np.median(year.landings + year.discards)), f, self.size(f)[self.ruling]


def scenarios_of(sheet: Findings, like: Findings) -> Scenarios:
    """The sheet's own, with as many iterations as another, and its seed."""
    assert sheet._origin is not None and like._origin is not None
    fit, how, conditioning, _ = sheet._origin
    how = how.replace(iterations=like._origin.how.iterations)
    return scenarios_for(fit, how, conditioning, like.seed or 0)


def points_of(sheet: Findings) -> dict[str, float]:
    return dict(zip(sheet.points["point"], sheet.points["value"], strict=True))


def steps(old: Findings, new: Findings) -> Iterator[tuple[str, float, float, float]]:
    """Each step's name, with the catch, F and SSB once it and those before it are taken."""
    before, later = scenarios_of(old, new), (new.year or 0) - (old.year or 0)
    assert old._how is not None and new._how is not None
    if (old.seed, old._how.iterations) != (new.seed, new._how.iterations):
        same = Replay.of(before, points_of(old)).advice()
        if not np.isclose(same[0], old.catch, rtol=1e-9):
            yield SIMULATION, *same
    mixed = Replay.of(before, points_of(old), later)
    if later:
        yield A_YEAR_ON, *mixed.advice()
    after = Replay.of(scenarios_of(new, new), points_of(new))
    for name, inputs in STEPS.items():
        mixed = replace(mixed, **{key: getattr(after, key) for key in inputs})
        yield name, *mixed.advice()
