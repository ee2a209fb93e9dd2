"""One stock of an operating model: its data, and a fitted history for each row.

Iteration i uses row i modulo the count of rows, so the memory does not grow with the iterations.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, Self

import numpy as np
import xarray as xr

from bayesfish._types import Array
from bayesfish.data.stock import Stock
from bayesfish.inference.tape.equation import Equation
from bayesfish.population import cohorts
from bayesfish.population.equilibrium import Equilibrium
from bayesfish.population.fleets import Fleets
from bayesfish.population.harvest import Biology
from bayesfish.population.recruitment import CURVES, Curve, OwnCurve
from bayesfish.project.coming_years import OF_THE_CATCH, ComingYears
from bayesfish.project.dynamics import (
    AgePopulation,
    AtAge,
    OwnPopulation,
    Population,
    ProductionPopulation,
    Year,
    without_ages,
)
from bayesfish.project.future import WINDOWS, window
from bayesfish.project.noise import Noise, Wander
from bayesfish.project.settings import Conditioning

MAX_FBAR = 5.0
# The form of a curve or of dynamics that a user wrote.
OWN = "own"
# However good recent survival has been, fish go on dying at this share of their M.
_LEAST_M_SHARE = 0.25
# What follows the row, for the draws that are not simply by year and then by age.
_DIMS = {
    "f_by_fleet": ("year", "fleet", "age"),
    "catch_by_fleet": ("year", "fleet"),
    **dict.fromkeys(("numbers_next", "survival_sd", "last_survival_deviation"), ("age",)),
    **dict.fromkeys(("index_error_sd", "index_power", "last_fitted_index"), ("index", "age")),
    **dict.fromkeys(("q_drift_sd", "index_heavy_share"), ("index",)),
    "extra_mortality": ("age",),
    "step_values": ("step_value",),
    "recruitment_b": ("curve_parameter",),
    "future_covariate_effect": ("future_year",),
    "catch_heavy_share": ("fleet",),
    "index_error_correlation": ("index", "age", "other_age"),
    "catch_error_sd": ("fleet", "age"),
    "catch_error_correlation": ("fleet", "age", "other_age"),
}


@dataclass(frozen=True, eq=False)
class Conditioned(ABC):
    """What the two families share.

    Attributes:
        draws: Arrays by (row[, year[, age]]), named as in a fit.
        form: The name of the stock-recruit curve, or of the production dynamics.
        timing: When in the year an index is seen, unless it says so itself.
        observed: False where the data are only a template, as for life-history values.
        equation: The user's own curve or step, where the `form` is `OWN`.
        accepted: The median stock, where it is to be that of other draws of the same fit.
        known: The biology by (year, age), where the history runs on past the stock's data.
    """

    name: str
    stock: Stock
    settings: Conditioning
    draws: Mapping[str, Array]
    form: str
    timing: float = 0.5
    observed: bool = True
    accepted: Self | None = None
    equation: Equation | None = None
    known: Mapping[str, Array] | None = None

    family: ClassVar[str]
    size_name: ClassVar[str]
    f_name: ClassVar[str]
    measures: ClassVar[tuple[str, ...]]

    @property
    def rows(self) -> int:
        return len(self.draws["catch"])

    @cached_property
    def years(self) -> np.ndarray:
        """Of the history."""
        years = self.stock.years
        return years[0] + np.arange(len(self.known["maturity"])) if self.known else years

    @property
    def first_year(self) -> int:
        return int(self.years[-1]) + 1

    def take(self, iterations: range) -> Self:
        rows = np.array(iterations) % self.rows
        return replace(self, draws={name: values[rows] for name, values in self.draws.items()})

    def dataset(self) -> xr.Dataset:
        arrays = {n: (("iteration", *self._dims(n)), values) for n, values in self.draws.items()}
        data = xr.Dataset(arrays, coords=self.stock.data.coords)
        labels = {"fleet": self.fleet_names, "index": [i.name for i in self.stock.indices]}
        return data.assign_coords({d: list(v) for d, v in labels.items() if v and d in data.dims})

    def _dims(self, name: str) -> tuple[str, ...]:
        return _DIMS.get(name, ("year", "age"))[: self.draws[name].ndim - 1]

    @property
    def fleet_names(self) -> tuple[str, ...]:
        """Empty unless the fit has an F for each."""
        if "f_by_fleet" not in self.draws or self.stock.fleets is None:
            return ()
        return tuple(self.stock.fleets.variables["fleet"].values.tolist())

    def status_quo(self) -> Array:
        return self.draws[self.f_name][:, -self.settings.mean_years :].mean(axis=1)

    def _last_fished(self, f: Array, quantity: str = "selectivity") -> np.ndarray:
        """By (row, year), the years with any F that give this quantity's mean.

        `f` has the history's last years, or else all of them and more.
        """
        count = f.shape[1]
        years = max(self.years[0], self.first_year - count) + np.arange(count)
        return window(self.settings.span_of(quantity), years, f > 0)

    def measure(self, by: str, years_ago: int) -> Array:
        """Fitted "biomass", "ssb" or "numbers", counting back from the first projected year."""
        values = self.draws[by][:, -years_ago]
        return values.sum(axis=1) if by == "numbers" else values

    @cached_property
    def median(self) -> Self:
        """The median stock: one row, with the median of everything that shapes the future."""
        if self.accepted is not None:
            return self.accepted
        first = -self.settings.mean_years - 1
        if (fished := self._last_fished(self.draws[self.f_name]).any(axis=0)).any():
            first = min(first, fished.argmax() - fished.size)  # type: ignore[assignment]
        is_stated = any(getattr(self.settings, key) for key in (*WINDOWS, "recruits"))
        recent = slice(None if is_stated else first, None)
        draws = {
            name: np.median(values[:, recent] if "year" in self._dims(name) else values, axis=0)[
                None
            ]
            for name, values in self.draws.items()
        }
        return replace(self, draws=draws)

    @property
    @abstractmethod
    def affected(self) -> tuple[str, ...]:
        """What a relation can change."""

    @abstractmethod
    def start(self) -> Population:
        """The stock at the start of the first projected year."""

    @abstractmethod
    def past(self) -> Year:
        """The fitted history, with a year axis. Its `end` is the stock after each year."""

    @abstractmethod
    def deviations(self, noise: Noise) -> Callable[[int], Array]:
        """Gives each projected year's log deviation, in turn."""


@dataclass(frozen=True, eq=False)
class AgeStock(Conditioned):
    family = "age"
    size_name, f_name = "ssb", "fbar"
    measures = ("biomass", "ssb", "numbers")

    @property
    def affected(self) -> tuple[str, ...]:
        return "natural_mortality", "recruitment", "weight"

    @property
    def curve(self) -> Curve:
        return OwnCurve(self.equation) if self.form == OWN and self.equation else CURVES[self.form]

    @property
    def plain_recruits(self) -> Array:
        """By (row, year), as they would have been with each covariate at its mean."""
        return self.draws["recruits"] * np.exp(-self.draws.get("covariate_effect", 0))

    @property
    def max_f(self) -> float:
        return self.settings.max_f or MAX_FBAR

    @cached_property
    def coming(self) -> ComingYears:
        # Of a copy, since a cycle of references would keep large arrays alive for long.
        return ComingYears(replace(self))

    @property
    def lag(self) -> int:
        """The years from spawning to recruitment."""
        return int(self.stock.ages[0]) + self.settings.extra_lag

    def history(self, name: str) -> Array:
        """A quantity of the data, by (year, age)."""
        return self.known[name] if self.known else self.stock.data.variables[name].values

    @cached_property
    def closed(self) -> np.ndarray:
        return np.pad(self.stock.closed, (0, len(self.years) - len(self.stock.years)))

    def recent(self, name: str) -> Array:
        """A quantity of the data as it is to last, by (1, age)."""
        if name == "natural_mortality" and name not in self.settings.at_age:
            return self.history(name)[self.coming.years_of(name) - self.first_year].mean(0)[None]
        return self.coming.lasting[name][:1]

    def selectivity(self, f: Array) -> Array:
        """The mean F at age of the last years that were fished, scaled to an Fbar of 1."""
        fished = self._last_fished(self.fbar(f))
        mean = (f * fished[..., None]).sum(axis=1)
        return mean / np.maximum(self.fbar(mean), np.finfo(float).tiny)[:, None]

    def recent_by_fleet(self, name: str) -> Array:
        """As `recent`, by (1, fleet, age), and from each fleet's last years with a catch."""
        assert self.stock.fleets is not None
        found = self.stock.fleets.variables
        fished = np.asarray((found["catch_numbers"].values > 0).any(axis=2))
        used = window(self.settings.span_of(name), self.stock.years, fished)
        used[~used.any(axis=1), -self.settings.mean_years :] = True
        return np.average(found[name].values, 1, used[..., None] + 0 * found[name].values)[None]

    def recent_shares(self) -> Array:
        """Of the catch in the last years that were fished, by (row, fleet)."""
        fished = self._last_fished(self.draws["fbar"])
        catch = (self.draws["catch_by_fleet"] * fished[..., None]).sum(axis=1)
        return catch / catch.sum(axis=1, keepdims=True)

    @cached_property
    def fleets(self) -> Fleets | None:
        return self._fishery[1]

    @cached_property
    def _fishery(self) -> tuple[Biology, Fleets | None]:
        return self.coming.fishery(self.coming.lasting)

    def fleets_with(self, f: Array) -> Fleets:
        """With the selectivity of the last years of this F, by (row, year, fleet, age)."""
        mean = (f * self._last_fished(self.fbar(f).sum(axis=2))[..., None, None]).sum(axis=1)
        selectivity = mean / self.fbar(mean).sum(axis=1)[:, None, None]
        caught, share, landed = map(self.recent_by_fleet, OF_THE_CATCH[:3])
        landed = np.minimum(share * landed, caught)
        early = self.recent_by_fleet("f_before_spawning")
        return Fleets(selectivity, self.fbar(selectivity), landed, caught - landed, early)

    def fbar(self, f: Array) -> Array:
        first, last = np.array(self.stock.fbar) - self.stock.ages[0]
        return f[..., first : last + 1].mean(axis=-1)

    @cached_property
    def biology(self) -> Biology:
        return self._fishery[0]

    def equilibrium(self) -> Equilibrium:
        a, b = self.draws["recruitment_a"], self.draws["recruitment_b"]
        rest = self.stock.plus_group, self.max_f, self.lag == 0
        return Equilibrium(self.biology, self.curve, a, b, *rest)

    def start(self) -> AgePopulation:
        draws, plus_group = self.draws, self.stock.plus_group
        m = self.past_mortality(slice(-1, None))[:, 0]
        numbers = cohorts.survivors(draws["numbers"][:, -1], draws["f"][:, -1] + m, plus_group)
        if "numbers_next" in draws:
            numbers[:, 1:] = draws["numbers_next"][:, 1:]
        population = AgePopulation(
            numbers=self.coming.with_survivors(numbers),
            past_ssb=tuple(draws["ssb"][:, -lag] for lag in range(self.lag, 0, -1)),
            biology=self.biology,
            curve=self.curve,
            a=draws["recruitment_a"],
            b=draws["recruitment_b"],
            plus_group=plus_group,
            max_f=self.max_f,
            seen_recruits=draws.get("recruits_next"),
            fleets=self.fleets,
            year=self.first_year,
            assume=self.coming.assume if self.coming.differ else None,
        )
        return self.coming.assume(population) if population.assume else population

    def past_mortality(self, years: slice | np.ndarray = slice(None)) -> Array:
        """M by (row, year, age): each draw's own, or else its level times the stock's."""
        if "natural_mortality" in self.draws:
            return self.draws["natural_mortality"][:, years]
        return self.history("natural_mortality")[years] * self.draws["m_level"][:, None, None]

    def with_recent_survival(self, m: Array) -> Array:
        """This M, by (row[, year], age), as it is to be in the future."""
        if (extra := self.draws.get("extra_mortality")) is None:
            return m
        return np.maximum(m + (extra if m.ndim == 2 else extra[:, None]), _LEAST_M_SHARE * m)

    def parents(self) -> Array:
        """The SSB that made each year's recruits, by (row, year). NaN before the history."""
        draws, lag = self.draws, self.lag
        parents = np.full_like(draws["ssb"], np.nan)
        parents[:, lag:] = draws["ssb"][:, : max(parents.shape[1] - lag, 0)]
        if lag == 0:
            names = ("stock_weight", "maturity", "f_before_spawning", "m_before_spawning")
            at_age = draws["numbers"], draws["f"], self.past_mortality()
            youngest = (v[..., :1] for v in (*at_age, *map(self.history, names)))
            parents -= cohorts.spawning_biomass(*youngest)
        return parents

    @property
    def counts_next_recruits(self) -> bool:
        """Whether `recruitment_years` has the year after the catch, and the fit has its pair."""
        span = self.settings.recruitment_years
        first, last = span if isinstance(span, tuple) else (0, 0)
        known = "recruits_next" in self.draws and self.lag > 0
        wanted = first <= self.first_year <= last and self.first_year not in self.settings.leave_out
        return bool(known and wanted)

    def _next_deviation(self) -> Array:
        """Of the recruits that the fit has for the first projected year."""
        parents = self.draws["ssb"][:, -max(self.lag, 1)]
        a, b = self.draws["recruitment_a"], self.draws["recruitment_b"]
        return np.log(self.plain_next_recruits / self.curve.recruits(parents, a, b))

    @property
    def plain_next_recruits(self) -> Array:
        return self.draws["recruits_next"] * np.exp(-self._covariate_effect(self.first_year))

    def _covariate_effect(self, year: int) -> Array | float:
        """On log recruits. The last that is given lasts."""
        if (effects := self.draws.get("future_covariate_effect")) is None:
            return 0.0
        return effects[:, min(year - self.first_year, effects.shape[1] - 1)]

    def past(self) -> Year:
        draws, catch = self.draws, self.draws["catch"]
        numbers, f = draws["numbers"], draws["f"]
        m = self.past_mortality()
        weight = self.stock["stock_weight"].values
        at_age = AtAge(numbers, f, m, weight, cohorts.catch_numbers(numbers, f, m))
        none, sizes = np.zeros_like(catch), (draws["ssb"], draws["biomass"])
        return Year(draws["fbar"], none, catch, none, *sizes, self.start(), at_age)

    def deviations(self, noise: Noise) -> Callable[[int], Array]:
        random = self._random_deviations(noise)
        return lambda year: random(year) + self._covariate_effect(year)

    def _random_deviations(self, noise: Noise) -> Callable[[int], Array]:
        fitted, correct = self.draws["recruitment_deviation"], self.settings.bias_correction
        if self.settings.resamples:
            pool = np.ascontiguousarray(fitted[:, within(self, fitted)])
            if self.counts_next_recruits:
                pool = np.column_stack([pool, self._next_deviation()])
            pool = pool - correct * np.log(np.exp(pool).mean(axis=1, keepdims=True))
            rows, size = np.arange(self.rows), pool.shape[1]

            def drawn(year: int) -> Array:
                return pool[rows, (noise.uniform("process", year) * size).astype(int)]

            if self.settings.deviations == "resample":
                return drawn
            # Silverman's rule of thumb, which is R's default bandwidth.
            spread, quartiles = pool.std(axis=1, ddof=1), np.quantile(pool, [0.25, 0.75], axis=1)
            width = 0.9 * np.minimum(spread, np.ptp(quartiles, axis=0) / 1.34) * size**-0.2
            shift = correct * width**2 / 2
            return lambda year: drawn(year) + width * noise.normal("kernel", year) - shift
        sd, rho = self.draws["recruitment_sd"], self.draws["recruitment_rho"]
        last, first_year = fitted[:, -1], self.first_year
        if "recruits_next" in self.draws:
            last, first_year = self._next_deviation(), first_year + 1
        # With an sd of zero there is to be no noise at all, not even what is left of the past's.
        wander = Wander(noise, "process", first_year, sd, rho, before=np.where(sd > 0, last, 0))
        return lambda year: wander.at(year) - correct * sd**2 / 2

    def survival_deviations(self, noise: Noise) -> Callable[[int], Array]:
        """Gives log(N/survivors) by (row, age) for each projected year in turn, as the fit has it.

        Where a survey has seen the first year, `start` already holds that year's.
        """
        sd, rho_age, rho_year = (self.draws[f"survival_{n}"] for n in ("sd", "rho_age", "rho_year"))
        first, ages = self.first_year + ("numbers_next" in self.draws), self.stock.ages
        before = np.where(sd > 0, self.draws["last_survival_deviation"], 0)
        correlation = rho_age[:, None, None] ** np.abs(ages - ages[:, None])
        wander = Wander(
            noise, "survival", first, sd, rho_year[:, None], ages.shape, before, correlation
        )
        return lambda year: wander.at(year) * (year >= first)


@dataclass(frozen=True, eq=False)
class ProductionStock(Conditioned):
    family = "production"
    size_name, f_name = "biomass", "harvest_rate"
    measures = ("biomass",)

    @property
    def affected(self) -> tuple[str, ...]:
        if self.equation is None:
            return "r", "K"
        labels = self.equation.inputs[len(self.equation.outputs) : -1]
        return tuple(dict.fromkeys(label.partition("[")[0] for label in labels))

    def start(self) -> ProductionPopulation | OwnPopulation:
        return without_ages(self.draws, self.equation or self.form, self.settings.max_f)

    def past(self) -> Year:
        biomass, catch = self.draws["biomass"], self.draws["catch"]
        after = np.column_stack([biomass[:, 1:], self.draws["biomass_next"]])
        # Only its biomass is read.
        none, end = (
            np.zeros_like(catch),
            ProductionPopulation(after, after, after, after, self.form),
        )
        return Year(self.draws["harvest_rate"], none, catch, none, biomass, biomass, end)

    def deviations(self, noise: Noise) -> Callable[[int], Array]:
        return lambda year: self.draws["process_sd"] * noise.normal("process", year)


FAMILIES: dict[str, type[Conditioned]] = {"age": AgeStock, "production": ProductionStock}


def within(model: Conditioned, deviations: Array) -> np.ndarray:
    """Which years' recruits inform the curve and its deviations."""
    years, how = model.years, model.settings
    wanted = window(how.recruitment_years or len(years), years) & ~np.isin(years, how.leave_out)
    return wanted & np.isfinite(deviations).all(axis=0)
