"""The feedback loop, for one chunk of iterations: observe, estimate, decide, fish, and again."""

from collections import deque
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from bayesfish._checks import within
from bayesfish._types import Array
from bayesfish.errors import InputError, suggest
from bayesfish.mse import custom
from bayesfish.mse.estimate import SURVIVAL, Estimate
from bayesfish.mse.estimators import StandIn
from bayesfish.mse.implementation import Implementation
from bayesfish.mse.manager import Manager, over_draws
from bayesfish.mse.observation import Observer
from bayesfish.mse.observed import assumed_biology, index_values
from bayesfish.mse.outlook import with_assumptions
from bayesfish.mse.procedure import Procedure
from bayesfish.mse.tac import ShortTermForecast
from bayesfish.project import levels
from bayesfish.project.conditioned import AgeStock
from bayesfish.project.dynamics import AgePopulation, AtAge, Population, Year, allocated
from bayesfish.project.fleets import RECENT, Split, allocation, checked_shares
from bayesfish.project.noise import Noise
from bayesfish.project.rules import IndexRule
from bayesfish.project.settings import Conditioning
from bayesfish.project.world import Chunk, Ledger, World, outcomes

Write = Callable[[int, Mapping[str, np.ndarray]], None]


class Job(NamedTuple):
    """A chunk of each operating model, and each procedure by stock."""

    chunks: Sequence[Chunk]
    procedures: Sequence[Mapping[str, Procedure]]
    years: int
    seed: int


class Outcome(NamedTuple):
    """Arrays by (operating model, procedure, stock, iteration, year), and reasons for failures."""

    arrays: dict[str, np.ndarray]
    reasons: dict[str, str]


def run(job: Job, stopped: Callable[[], bool] = bool) -> Outcome:
    """Every procedure on every operating model. It gives up once `stopped` says so."""
    first = job.chunks[0]
    sizes = len(job.chunks), len(job.procedures), len(first.models), len(first.iterations)
    ledger, reasons = Ledger(*sizes, job.years), {}
    # A failed estimate travels as NaN, and is counted when it reaches the TAC.
    with np.errstate(all="ignore"):
        for c, p in np.ndindex(*sizes[:2]):
            world = World(job.chunks[c], job.seed)
            fisheries = {
                name: Fishery(
                    job.procedures[p][name],
                    job.chunks[c],
                    world.noise(name),
                    job.years,
                    partial(ledger.write, (c, p, s)),
                )
                for s, name in enumerate(first.models)
            }
            divided = {name: fishery.allocation for name, fishery in fisheries.items()}
            for step in range(job.years):
                if stopped():
                    raise InterruptedError
                targets = {name: ("catch", f.intended_catch(step)) for name, f in fisheries.items()}
                for name, year in world.step(targets, divided).items():
                    fisheries[name].record(step, year)
            for s, fishery in enumerate(fisheries.values()):
                if fishery.manager.reasons:
                    reasons[f"{c} {p} {s}"] = min(fishery.manager.reasons)
    return Outcome(ledger.arrays(), reasons)


class Fishery:
    """Stands between the true stock and its manager, and passes on only what may be known."""

    def __init__(
        self, procedure: Procedure, chunk: Chunk, noise: Noise, years: int, write: Write
    ) -> None:
        name, self._balance = list(chunk.models)[noise.stock], np.zeros(len(noise.iterations))
        own = {
            stage: custom.Remembering(function, noise, self._latest_estimate)
            for stage, function in procedure
            if callable(function) and any(custom.takes(function, n) for n in ("state", "estimate"))
        }
        how = procedure.model_copy(update=own) if own else procedure
        self._how, self._write, self._noise, self._years = how, write, noise, years
        self._model = model = chunk.models[name]
        self._points, accepted = chunk.points[name], chunk.median_points[name]
        shares = checked_shares(how.shares) or (RECENT if model.fleet_names else None)
        self.allocation = allocation(model, chunk.medians[name], Split(shares=shares), accepted)
        self._observer = None
        last = model.stock["catch"].values[-1] if model.observed else np.nan
        if how._reads_data:
            median = chunk.medians[name]
            self._observer = Observer(how.observation, model, median, accepted, noise, years)
            last = self._observer.data.catch[:, len(model.stock.years) - 1]
        last = last if how.first_tac is None else how.first_tac
        first_tac = np.where(np.isnan(last), model.draws["catch"][:, -1], last)
        self.manager = Manager(how, first_tac, accepted, noise)
        self._accepted, given = chunk.medians[name], getattr(how.tac, "assumptions", None)
        self._assumptions = None if given is None else Conditioning(**given)
        self._biology = assumed_biology(self._accepted, years) if self._assumptions else {}
        self._past: list[Any] = [model.past().at_age] if self._assumptions else []
        self._assessor = how._assessor(how.estimator, noise) if how._assessor else None
        if isinstance(how.estimator, StandIn):
            self._stand_in = how.estimator._start(noise, model.first_year)
            fitted_f = model.draws[model.f_name][:, -model.settings.mean_years :]
            self._recent_f = deque(fitted_f.T, fitted_f.shape[1])
            self._truths: deque[Estimate] = deque(maxlen=how.data_lag + how.management_lag)
            self._remember(model.draws[model.size_name][:, -1], model.start())
        if isinstance(how.implementation, Implementation):
            self._overshoot = how.implementation._multiplier(
                noise, "implementation", model.first_year
            )

    def _latest_estimate(self) -> xr.Dataset:
        seen = {name: ("iteration", v + 0 * self._balance) for name, v in self.manager.seen.items()}
        return xr.Dataset(seen, {"iteration": np.array(self._noise.iterations)})

    def check(self) -> None:
        """Refuse a procedure that this stock cannot feed."""
        if self._assumptions is not None:
            with within("tac.assumptions"):
                if not isinstance(self._model, AgeStock):
                    raise InputError(f"'{self._model.name}' has no ages. Leave them out.")
                replace(self._model, settings=self._assumptions).coming.check()
            sds = getattr(self._how.tac, "numbers_sd", None)
            if sds and len(sds) != len(self._model.stock.ages):
                raise InputError(f"tac.numbers_sd: give one for each age of '{self._model.name}'.")
        if self._observer is None:
            return
        if self._model.observed:
            self._how._check(self._model.stock)
        data, rule = self._observer.data.until(self._model.first_year - 1), self._how.rule
        if self._assessor:
            lag = self._how.data_lag + self._how.management_lag
            self._assessor.check(data, self._model.first_year + self._years - 1 - lag)
        if isinstance(rule, IndexRule) and rule.index not in (None, *data.running):
            raise InputError(
                f"rule: no index named '{rule.index}' goes on. {suggest(rule.index, data.running)}"
            )
        if isinstance(rule, IndexRule) and not data.running:
            raise InputError(f"The rule '{rule.use}' needs an index, and none goes on. Add one.")

    def intended_catch(self, step: int) -> Array:
        how, manager, year = self._how, self.manager, self._model.first_year + step
        since = step - how.management_lag
        due = since >= 0 and since % how.every == 0
        flags = {name: np.zeros(self._model.rows, bool) for name in ("failed", "unconverged")}
        if due:
            gap = min(how.data_lag + how.management_lag - 1, step)
            data = self._observer.seen(year - 1 - gap, gap > 0) if self._observer else None
            estimate = self._assessor.estimate(data) if self._assessor else None
            if isinstance(how.estimator, StandIn):
                estimate = self._stand_in(self._truths[-1 - gap], year - 1 - gap)
                if self._assumptions:
                    history = self._history(estimate, self._truths[-1 - gap], step - gap)
                    estimate = replace(estimate, history=history)
            if estimate and self._assumptions and isinstance(self._accepted, AgeStock):
                assert isinstance(how.tac, ShortTermForecast)
                estimate = with_assumptions(estimate, self._accepted, self._biology, how.tac)
            if estimate and estimate.population:
                shared = allocated(estimate.population, self.allocation)
                estimate = replace(estimate, population=shared)
            flags["failed"] = manager.decide(estimate, data, gap, year)
            if estimate:
                flags["unconverged"] = estimate.unconverged & ~flags["failed"]
                if step > gap:
                    self._write(step - 1 - gap, _perceived(estimate))
        manager.tacs.append(manager.tac)
        assessed = np.full(self._model.rows, due)
        self._write(
            step, {"tac": manager.tac, "advised_f": manager.f, "assessed": assessed, **flags}
        )
        if callable(how.implementation):
            return custom.implement(how.implementation, manager.tac, self._noise, year)
        if how.implementation.banking is None:
            return manager.tac * self._overshoot(year)
        limit = how.implementation.suspend_below
        is_allowed = limit is None or manager.seen["biomass"] >= levels.value(limit, manager.seen)
        quota = how.implementation._quota(manager.tac, self._balance, since, is_allowed)
        self._balance = self._balance + manager.tac - quota
        self._write(step, {"balance": self._balance})
        return quota * self._overshoot(year)

    def record(self, step: int, year: Year) -> None:
        found = outcomes(self._model, year, self._points)
        found["landings_msy"] = year.landings / self._points["msy"]
        if self._observer:
            self._observer.observe(self._model.first_year + step, year)
            found["observed_catch"] = self._observer.data.catch[:, step - self._years]
            found |= index_values(self._observer.data, step - self._years)
        if isinstance(self._how.estimator, StandIn):
            self._recent_f.append(year.f)
            self._remember(year.size, year.end)
            if self._past and year.at_age:
                self._past.append(AtAge(*(values[:, None] for values in year.at_age)))
        self._write(step, found)

    def _history(self, estimate: Estimate, truth: Estimate, steps: int) -> dict[str, Array]:
        """The true past after so many steps, with a stand-in's error."""
        assert isinstance(estimate.population, AgePopulation)
        numbers, f, m = (
            np.concatenate([np.broadcast_to(past[k], past[0].shape) for past in self._past], 1)[
                :, : len(self._model.years) + steps
            ]
            for k in range(3)
        )
        error = np.where(truth.biomass > 0, estimate.biomass / truth.biomass, 1)[:, None, None]
        history = {"numbers": numbers * error, "f": f / error, "natural_mortality": m}
        history["m_level"], draws = np.ones(1), self._model.draws
        if "survival_sd" in draws:  # A stand-in knows how survival varies, but not its last swing.
            history |= {name: draws[name] for name in SURVIVAL} | {"survival_deviation": 0 * f}
        for name in {"numbers_next", "recruits_next"} & draws.keys() if not steps else ():
            history[name] = (draws[name].T * error[:, 0, 0]).T
        if fleets := estimate.population.fleets:
            total = fleets.selectivity.sum(axis=1, keepdims=True)
            parts = fleets.selectivity / np.where(total > 0, total, 1)
            history["f_by_fleet"] = history["f"][:, :, None] * parts[:, None]
        return history

    def _remember(self, size: Array, end: Population) -> None:
        recent = self._recent_f
        self._truths.append(Estimate(size, recent[-1], np.mean(recent, axis=0), self._points, end))


def _perceived(estimate: Estimate) -> dict[str, Array]:
    has_ages = isinstance(estimate.population, AgePopulation)
    size, f = ("ssb", "fbar") if has_ages else ("biomass", "harvest_rate")
    found = {
        size: estimate.biomass,
        f: estimate.f + 0 * estimate.biomass,
        "b_bmsy": estimate.biomass / estimate.points.get("bmsy", np.nan),
        "f_fmsy": estimate.f / estimate.points.get("fmsy", np.nan) + 0 * estimate.biomass,
    }
    return {f"perceived_{name}": over_draws(v, estimate.draws) for name, v in found.items()}
