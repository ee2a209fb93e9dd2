"""The estimators that fit an assessment model to the observed data, in each iteration."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
from pydantic import Field, field_validator

from bayesfish._types import Array
from bayesfish.assess import library
from bayesfish.assess.custom import contract
from bayesfish.assess.inference.nuts import Sampling
from bayesfish.assess.model import Model
from bayesfish.assess.xsa.kernel.batch import Survey, solve
from bayesfish.data.stock import Stock
from bayesfish.errors import InputError
from bayesfish.mse import custom
from bayesfish.mse.estimate import Estimate, from_ages, from_production
from bayesfish.mse.observed import Observed
from bayesfish.project.noise import Noise
from bayesfish.project.tables import Choice, use_and_settings

_KEPT_DRAWS = 400


class BayesianRefit(Choice):
    """A production model, sampled afresh with NUTS at each assessment: about a second each.

    The rule and the forecast are applied to every draw, and the advice is a percentile of them.

    Attributes:
        model: A production model, or the name or table of one. By default, `production`.
        percentile: Of the posterior of the TAC. Below 50 is cautious.
        draws: For each of four chains. They are doubled, twice at most, until the checks pass.
    """

    use: ClassVar[str] = "nuts"
    model: Model = Field("production", validate_default=True)  # type: ignore[assignment]
    percentile: float = Field(50.0, gt=0, lt=100)
    draws: int = Field(500, ge=25)

    @field_validator("model", mode="before")
    @classmethod
    def _production_model(cls, given: Any) -> Model:
        if not isinstance(given, Model):
            named = {"use": "production", **given} if isinstance(given, Mapping) else given
            use, settings = use_and_settings(named, "model")
            given = library.model(use, **settings)
        if given.family != "production":
            raise InputError(f"NUTS refits need a production model, not {given.family}. Give one.")
        return given


class Assessor:
    """Runs one estimator through the years for a chunk, and remembers where it last ended."""

    chunk_size: ClassVar[int] = 125
    # Whether it works with ages; None where only its first result will tell.
    has_ages: ClassVar[bool | None] = True

    def __init__(self, estimator: Any, noise: Noise) -> None:
        self.estimator, self.noise = _with_priors(estimator), noise
        self.memory: Any = None

    def check(self, data: Observed, last_year: int) -> None:
        """Refuse, from one row of the past data, what could never run up to `last_year`."""

    def estimate(self, data: Observed) -> Estimate:
        raise NotImplementedError


def _with_priors(estimator: Any) -> Any:
    """A production model that was given priors takes them as penalties, unless it says not to."""
    base = getattr(estimator, "base", estimator)
    if getattr(base, "family", None) == "production" and base.priors and base.penalize is None:
        return estimator.replace(penalize=True)
    return estimator


class _XSA(Assessor):
    def check(self, data: Observed, last_year: int) -> None:
        self.estimator._problem(data.stock(0))
        if not any(d.has_ages and d.name in data.running for d in data.designs):
            raise InputError("XSA needs an index by age that goes on. Name one in `indices`.")

    def estimate(self, data: Observed) -> Estimate:
        assert data.catch_numbers is not None
        stock, level, surveys = data.median.stock, data.median.draws["m_level"], []
        for design in (design for design in data.designs if design.has_ages):
            values = data.indices[design.name]
            if design.plus_group:
                values = np.where(stock.ages < design.values["age"].values[-1], values, np.nan)
            surveys.append(Survey(values, design.timing or (0.5, 0.5)))
        found = solve(
            self.estimator._controls(int(stock.ages[0]), len(stock.ages) - stock.plus_group),
            np.where(
                data.catch[..., None] == 0, np.nan_to_num(data.catch_numbers), data.catch_numbers
            ),
            data.biology["natural_mortality"] * level,
            surveys,
            plus_group=stock.plus_group,
            start=self.memory,
            threads=1,
        )
        self.memory = found.log_survivors
        return replace(from_ages(data, found.numbers, found.f, level), unconverged=~found.converged)


class _CatchAtAge(Assessor):
    """Maximum likelihood, with each row starting from its own last fit."""

    chunk_size = 5
    by_fleet: ClassVar[bool] = False

    def refit(self, stock: Stock, previous: Any) -> Any:
        from bayesfish.assess.catch_at_age.refit import refit

        return refit(self.estimator, stock, previous)

    def check(self, data: Observed, last_year: int) -> None:
        self.estimator.resolve(data.stock(0, self.by_fleet))
        for name, values in getattr(self.estimator, "covariates", {}).items():
            if max(values, default=0) < last_year:
                raise InputError(f"The covariate '{name}' ends too soon. Give it to {last_year}.")

    def estimate(self, data: Observed) -> Estimate:
        assert data.catch_numbers is not None
        numbers, f = np.full((2, *data.catch_numbers.shape), np.nan)
        level, fleets = np.ones(len(f)), data.fleet_numbers if self.by_fleet else None
        f_by_fleet = None if fleets is None else np.full(fleets.shape, np.nan)
        reasons = self.refit_rows(data)
        for row, found in self.memory.items():
            numbers[row], f[row], level[row] = found.numbers, found.f, found.m_level
            if f_by_fleet is not None:
                f_by_fleet[row] = found.f_by_fleet.swapaxes(0, 1)
        return replace(from_ages(data, numbers, f, level, f_by_fleet), reasons=reasons)

    def refit_rows(self, data: Observed) -> tuple[str, ...]:
        """Leave in `memory` the rows that succeed, and give the reasons why others failed."""
        self.memory = self.memory or {}
        # The first assessment often has only the real data, which are the same in every row.
        arrays = data.catch, data.catch_numbers, *data.indices.values()
        alike = not self.memory and all(
            a is None or a.tobytes() == a[0].tobytes() * len(a) for a in arrays
        )

        def one(row: int) -> None:
            previous = self.memory.pop(row, None)
            found = self.memory.get(0) if alike else None
            found = found or self.refit(data.stock(row, self.by_fleet), previous)
            if not found.converged:
                raise ArithmeticError("the optimiser found no maximum")
            self.memory[row] = found

        return custom.each_row(one, len(data.catch))


class _Graph(_CatchAtAge):
    """A user's PyMC model, with ages or without. Its graph is built again for each refit."""

    chunk_size = 1
    has_ages = None
    by_fleet = True

    def refit(self, stock: Stock, previous: Any) -> Any:
        from bayesfish.assess.custom.refit import refit

        return refit(self.estimator, stock, previous)

    def check(self, data: Observed, last_year: int) -> None:
        problem = self.estimator._problem(data.stock(0, self.by_fleet))
        self.template, self.dynamics = problem._example, problem.model.dynamics

    def estimate(self, data: Observed) -> Estimate:
        if not hasattr(self, "template"):
            self.check(data, 0)
        reasons, years = self.refit_rows(data), len(data.years)

        def rows(name: str, *shape: int) -> Array:
            """By row, with NaN for those that failed. A single number is spread over the years."""
            values = np.full((len(data.catch), *shape), np.nan)
            for row, found in self.memory.items():
                values[row] = found.best[name].values[0]
            return values

        if not contract.has_ages(self.template):
            values = {n: rows(n, years) for n in ("biomass", "harvest_rate")}
            values |= {n: rows(n, years)[:, -1] for n in ("r", "K", "p", "biomass_next")}
            return replace(from_production(data, values, self.dynamics), reasons=reasons)
        cells, known = (years, len(data.median.stock.ages)), self.template.data_vars
        level = rows("m_level") if "m_level" in known else np.ones(len(data.catch))
        by_fleet = None
        if "f_by_fleet" in known:
            by_fleet = rows("f_by_fleet", self.template.sizes["fleet"], *cells).swapaxes(1, 2)
        own_m = rows("natural_mortality", *cells) if "natural_mortality" in known else None
        history = rows("numbers", *cells), rows("f", *cells), level, by_fleet, own_m
        return replace(from_ages(data, *history), reasons=reasons)


class _StateSpace(_CatchAtAge):
    chunk_size = 10
    by_fleet = True

    def refit(self, stock: Stock, previous: Any) -> Any:
        from bayesfish.assess.state_space.refit import refit

        return refit(self.estimator, stock, previous)


class _Production(Assessor):
    has_ages = False

    @property
    def model(self) -> Any:
        return self.estimator

    def check(self, data: Observed, last_year: int) -> None:
        stock = data.stock(0).aggregate()
        if not any(index.name in data.running for index in stock.indices):
            raise InputError("A production model needs an index of biomass that goes on. Add one.")
        self.model.resolve(stock)

    def estimate(self, data: Observed) -> Estimate:
        from bayesfish.assess.production.kernel.refit import refit_many

        # The template must be the same for every chunk, so it holds the real data.
        template = data.median.stock.replace(indices=data.designs).aggregate()
        indices = np.stack([data.total(index.name) for index in template.indices], axis=1)
        found = refit_many(self.model, template, data.catch, indices, start=self.memory, threads=1)
        self.memory = np.where(found.converged[:, None], found.theta, np.nan)
        biomass = np.where(found.converged[:, None], found.biomass, np.nan)
        values = {name: getattr(found, name) for name in ("r", "K", "p", "harvest_rate")}
        values |= {"biomass": biomass[:, :-1], "biomass_next": biomass[:, -1]}
        reasons = () if found.converged.all() else ("the optimiser found no maximum",)
        return replace(from_production(data, values, self.model.dynamics), reasons=reasons)


class _Posterior(_Production):
    chunk_size = 1

    @property
    def model(self) -> Any:
        return self.estimator.model

    def estimate(self, data: Observed) -> Estimate:
        rows, draws = len(data.catch), self.estimator.draws
        kept = min(_KEPT_DRAWS, 4 * draws)
        options = Sampling(draws=draws, max_draws=4 * draws, cores=1)
        seeds = (self.noise.uniform("sampler", data.years[-1]) * 2**31).astype(int)
        values = {name: np.full((rows, kept), np.nan) for name in ("r", "K", "p", "biomass_next")}
        values |= {
            n: np.full((rows, kept, len(data.years)), np.nan) for n in ("biomass", "harvest_rate")
        }
        unconverged = np.zeros(rows, dtype=bool)

        def one(row: int) -> None:
            fit = self.model._sample(data.stock(row).aggregate(), seeds[row], options, None)
            posterior, unconverged[row] = fit._draws(kept), not fit.converged
            for name, array in values.items():
                array[row] = posterior[name].transpose("sample", ...).values

        reasons = custom.each_row(one, rows)
        flat = {
            name: array.reshape(rows * kept, *array.shape[2:]) for name, array in values.items()
        }
        return replace(
            from_production(data, flat, self.model.dynamics),
            unconverged=unconverged,
            draws=kept,
            percentile=self.estimator.percentile,
            reasons=reasons,
        )


class _Function(Assessor):
    has_ages = None

    def estimate(self, data: Observed) -> Estimate:
        found, reasons = custom.call(self.estimator, custom.dataset(data, self.noise), "estimator")
        return replace(_from_values(data, found), reasons=reasons)


def _from_values(data: Observed, found: Mapping[str, Array]) -> Estimate:
    """The estimate that a user's function gave."""
    nothing = np.full(len(data.catch), np.nan)
    own = {name: values for name, values in found.items() if values.ndim == 1}
    if "numbers" in found and data.catch_numbers is not None:
        if not found["numbers"].shape == np.shape(found.get("f", ())) == data.catch_numbers.shape:
            raise InputError("estimator: give `numbers` and `f` by iteration, year and age.")
        estimate = from_ages(data, found["numbers"], found["f"], data.median.draws["m_level"])
        return replace(estimate, points={**data.points, **own})
    if found and "biomass" not in own:
        raise InputError(
            "estimator: return a dict with `biomass`, one value an iteration; or, for a stock "
            "with ages, with `numbers` and `f` by iteration, year and age."
        )
    # An age-structured stock's points are in Fbar and SSB, and would mislead a harvest rate.
    shared = {} if data.median.stock.has_ages else data.points
    points = {**shared, **own} if found else dict.fromkeys(data.points, nothing)
    f = own.get("f", data.catch[:, -1] / own.get("biomass", nothing))
    return Estimate(own.get("biomass", nothing), f, f, points, None)


_BY_FAMILY = {
    "xsa": _XSA,
    "catch-at-age": _CatchAtAge,
    "state-space": _StateSpace,
    "production": _Production,
    "pymc": _Graph,
    "extended": _Graph,
}


def assessor_for(estimator: Model | BayesianRefit | Callable[..., Any]) -> type[Assessor]:
    if isinstance(estimator, Model):
        if estimator.family not in _BY_FAMILY:
            raise InputError(
                f'The model "{estimator.family}" fits no data, so it cannot be the estimator. Use '
                'one that does, such as "sam", or "shortcut".'
            )
        return _BY_FAMILY[estimator.family]
    return _Posterior if isinstance(estimator, BayesianRefit) else _Function
