"""The estimators that fit an assessment model to the observed data, in each iteration."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
import xarray as xr
from pydantic import Field, field_validator

from bayesfish._types import Array
from bayesfish.assess import library
from bayesfish.assess.model import Model
from bayesfish.assess.own_dynamics import STEP_VALUES
from bayesfish.assess.problem import Problem
from bayesfish.data.index import Index
from bayesfish.data.stock import Stock
from bayesfish.errors import InputError
from bayesfish.inference.nuts import Sampling
from bayesfish.mse import custom
from bayesfish.mse.estimate import SURVIVAL, Estimate, from_ages, from_production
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

    Examples:
        >>> import bayesfish as bf
        >>> cautious = bf.BayesianRefit(model="production", percentile=35)
        >>> procedure = bf.Procedure(estimator=cautious, rule=bf.HockeyStick())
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
        if given._has_ages() is not False:
            raise InputError(f"NUTS refits need a production model, not {given.family}. Give one.")
        return given


class Assessor:
    """Runs one estimator through the years for a chunk, and remembers where it last ended."""

    chunk_size: ClassVar[int] = 125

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
    if getattr(base, "penalize", False) is None and base.priors:
        return estimator.replace(penalize=True)
    return estimator


class _CohortAnalysis(Assessor):
    """XSA, which solves all the rows at once."""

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
            surveys.append((values, design.timing or (0.5, 0.5)))
        found = self.estimator._solve_rows(
            stock,
            np.where(
                data.catch[..., None] == 0, np.nan_to_num(data.catch_numbers), data.catch_numbers
            ),
            data.biology["natural_mortality"] * level,
            surveys,
            self.memory,
        )
        self.memory = found.log_survivors
        return replace(from_ages(data, found.numbers, found.f, level), unconverged=~found.converged)


class _Graph(Assessor):
    """Maximum likelihood for any model that is a graph. Each row starts from its own last fit."""

    chunk_size = 10

    def check(self, data: Observed, last_year: int) -> None:
        self._dynamics = getattr(self._problem(data, 0).model, "dynamics", "discrete")
        for name, values in getattr(self.estimator, "covariates", {}).items():
            if max(values, default=0) < last_year:
                raise InputError(f"The covariate '{name}' ends too soon. Give it to {last_year}.")

    def _problem(self, data: Observed, row: int) -> Problem:
        stock = self.estimator._as_configured(data.stock(row, by_fleet=True))
        return self.estimator._for_likelihood(stock)._problem(stock)

    def estimate(self, data: Observed) -> Estimate:
        reasons, years = self._refit_rows(data), len(data.years)
        found = {row: refit.values for row, refit in self.memory.items()}
        example = next(iter(found.values()), None)
        if example is None:
            return replace(_from_values(data, {}), reasons=reasons)

        def rows(name: str, *shape: int) -> Any:
            """By row, with NaN for those that failed. A single number is spread to the shape."""
            if name not in example:
                return None
            values = np.full((len(data.catch), *(shape or example[name].shape)), np.nan)
            for row, own in found.items():
                values[row] = own[name]
            return values

        if "numbers" not in example or "f" not in example:
            if not hasattr(self, "_dynamics"):
                self.check(data, 0)
            values = {name: rows(name, years) for name in ("biomass", "harvest_rate")}
            if STEP_VALUES in example:
                values[STEP_VALUES] = rows(STEP_VALUES)
            else:
                values |= {n: rows(n, years)[:, -1] for n in ("r", "K", "p", "biomass_next")}
            return replace(from_production(data, values, self._dynamics), reasons=reasons)
        level = rows("m_level") if "m_level" in example else np.ones(len(data.catch))
        by_fleet = rows("f_by_fleet").swapaxes(1, 2) if "f_by_fleet" in example else None
        own_m = rows("natural_mortality", *example["f"].shape)
        seen = ("numbers_next", "recruits_next", "survival_deviation_next") if data.early else ()
        more = {name: rows(name) for name in (*SURVIVAL, "survival_deviation", *seen)}
        estimate = from_ages(data, rows("numbers"), rows("f"), level, by_fleet, own_m, **more)
        return replace(estimate, reasons=reasons)

    def _refit_rows(self, data: Observed) -> tuple[str, ...]:
        """Leave in `memory` the rows that succeed, and give the reasons why others failed."""
        self.memory = self.memory or {}
        # The first assessment often has only the real data, which are the same in every row.
        arrays = data.catch, data.catch_numbers, *data.indices.values(), *data.early.values()
        alike = not self.memory and all(
            a is None or a.tobytes() == a[0].tobytes() * len(a) for a in arrays
        )

        def one(row: int) -> None:
            previous = self.memory.pop(row, None)
            found = self.memory.get(0) if alike else None
            found = found or self._problem(data, row).refit(previous)
            if not found.converged:
                raise ArithmeticError("the optimiser found no maximum")
            self.memory[row] = found

        return custom.each_row(one, len(data.catch))


class _Totals(Assessor):
    """Maximum likelihood for a model of ours without ages, for all the rows at once."""

    @property
    def model(self) -> Any:
        return self.estimator

    def check(self, data: Observed, last_year: int) -> None:
        stock = data.stock(0).aggregate()
        if not any(index.name in data.running for index in stock.indices):
            raise InputError("A production model needs an index of biomass that goes on. Add one.")
        self.model.resolve(stock)

    def estimate(self, data: Observed) -> Estimate:
        template = _template(data)
        problem = self.model._for_likelihood(template)._problem(template)
        rows, observed = (
            problem.observations,
            np.empty((len(data.catch), len(problem.observations))),
        )
        for name, own in rows.groupby("source").indices.items():
            seen = data.total(str(name))[:, rows["year"].to_numpy()[own] - data.years[0]]
            observed[:, own] = np.log(np.where(seen > 0, seen, np.nan))
        self.memory, _, converged = problem.refit_rows(observed, data.catch, self.memory)
        for values in self.memory.values():
            values[~converged] = np.nan
        reasons = () if converged.all() else ("the optimiser found no maximum",)
        return replace(from_production(data, self.memory, self.model.dynamics), reasons=reasons)


def _template(data: Observed) -> Stock:
    """A stock with a place for each index in each year. It sets the default priors and limits.

    It must be the same for every chunk, so it holds the real data, and carries them on.
    """
    stock, years = data.median.stock.replace(indices=data.designs).aggregate(), data.years

    def in_every_year(index: Index) -> Index:
        positive = index.values.values[index.values.values > 0]
        level = np.full(years.size, np.exp(np.log(positive).mean()) if positive.size else 1.0)
        changes = {"values": xr.DataArray(level, {"year": years})}
        if index.se is not None and index.se.notnull().any():
            changes["se"] = index.se.dropna("year").reindex(year=years, method="nearest")
        if index.likelihood_weight is not None:
            changes["likelihood_weight"] = index.likelihood_weight.reindex(year=years)
        return index.replace(**changes)

    carried_on = stock.data.reindex(year=years, method="nearest")
    return stock.replace(data=carried_on, indices=[*map(in_every_year, stock.indices)])


class _Posterior(_Totals):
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


def assessor_for(estimator: Model | BayesianRefit | Callable[..., Any]) -> type[Assessor]:
    if not isinstance(estimator, Model):
        return _Posterior if isinstance(estimator, BayesianRefit) else _Function
    if hasattr(estimator, "_solve_rows"):
        return _CohortAnalysis
    if estimator._only_method:
        raise InputError(
            f'The model "{estimator.family}" fits no data, so it cannot be the estimator. Use '
            'one that does, such as "sam", or "shortcut".'
        )
    return _Totals if estimator._has_ages() is False and estimator._code() is None else _Graph


def works_with_ages(estimator: object) -> bool | None:
    """None where only its first result will tell, or where it reads no data."""
    model = estimator.model if isinstance(estimator, BayesianRefit) else estimator
    return model._has_ages() if isinstance(model, Model) else None
