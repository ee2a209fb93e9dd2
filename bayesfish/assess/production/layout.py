"""The surplus production model, laid out for a stock."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from bayesfish._types import Array
from bayesfish.assess.layout import Layout, Named
from bayesfish.assess.observations.table import Whole
from bayesfish.assess.production import profiles, review
from bayesfish.assess.production.aspic import with_aspic_settings
from bayesfish.assess.production.defaults import choose_parameters
from bayesfish.assess.production.drift import DEFAULT_SD, draw_terms, drift_basis
from bayesfish.assess.production.effort import Effort, find_fleets, with_catches
from bayesfish.assess.production.observations import (
    BiomassData,
    biomass_data,
    catch_errors,
    check_stock,
    joined,
    usable_series,
)
from bayesfish.assess.production.parameters import Parameter, linear_map
from bayesfish.assess.production.settings import CATCHABILITY, TABLES, ProductionSettings, split_key
from bayesfish.assess.production.starts import starting_values
from bayesfish.assess.unused import unused_of_stock, unused_without_ages
from bayesfish.data.labels import spans
from bayesfish.data.stock import Stock
from bayesfish.errors import InputError, suggest
from bayesfish.population.production import MAX_F


@dataclass(frozen=True, kw_only=True)
class Structure:
    """What the graph is built from. `ProductionLayout` and `SurplusProduction` describe the rest.

    Attributes:
        source: The position of each observation's index.
        matrix: With `base`, the `linear_map` of the `free` parameters, whose values are starts.
        by_unfished_index: The positions of the indices whose parameter is q K.
        shape: p, unless it is estimated.
        first_path: Where log(B/K) starts, if it has process error.
    """

    INPUTS = ("catch", "catch_sd", "effort", "first_path")

    years: Whole
    data: BiomassData
    source: Whole
    catch: Any
    catch_sd: Any
    uncertain: Whole
    effort: Mapping[str, Any]
    free: list[Parameter]
    matrix: Array
    base: Array
    by_unfished_index: list[int]
    shape: float | None
    first_path: Any
    drift: Array
    depletion: Mapping[int, Mapping[str, Any]]
    max_f: float
    dynamics: str
    process_error: bool
    timing: float
    errors: str
    degrees_of_freedom: float
    depletion_limits: tuple[float, float] | None
    b0_penalty: float | None
    penalize: bool | str


_SETTINGS = (
    *("dynamics", "process_error", "timing", "errors", "degrees_of_freedom"),
    *("depletion_limits", "b0_penalty", "penalize"),
)


class ProductionLayout(Layout):
    """The parameters and the data of a model on a stock, and what follows from its draws.

    Attributes:
        names: The indices that are fitted, and `observed` their observations.
        parameters: All parameters, of which `free` are estimated.
        drift: The `drift_basis`, which has no columns where q is constant.
        catch_sd: By year. `uncertain` has the positions of those above zero.
        effort: With `fleets`, where the model is conditioned on effort.
        unused: A message for each prior on depletion in a year after the stock's. These are
            not errors, since a retrospective peel must still run.
    """

    model: ProductionSettings
    has_full_searches = has_plain_residuals = True

    def __init__(self, model: ProductionSettings, stock: Stock) -> None:
        self.stock = stock.aggregate()
        model, notes = with_aspic_settings(model, self.stock)
        _check_names(model, stock)
        last = stock.years[-1]
        self.unused = tuple(_no_year(year, stock) for year in model.depletion if year > last + 1)
        known = {year: p for year, p in model.depletion.items() if year <= last + 1}
        model = model.replace(depletion=known)
        series, left_out = usable_series(model, self.stock)
        check_stock(model, self.stock, series)
        notes += unused_without_ages(stock)
        if stock.has_ages:
            notes += self.stock.notes
        if model.catch_sd is not None:
            notes += unused_of_stock(stock, ["catch_se"], "the model has its own `catch_sd`")
        self.names = [one.index.name for one in series]
        self.observed = joined(series)
        self._data = biomass_data(self.stock, series, [])
        self.rows = self._data.rows
        self.catch, self.catch_sd = self.stock["catch"].values, catch_errors(model, self.stock)
        self.effort: Effort | None = None
        if model.conditioning == "effort" and series:
            self.fleets = find_fleets(self.stock, self.names)
            self.effort = self.fleets.effort(self.catch, self.observed)
            self.catch_sd = self.catch_sd * (self.effort.rest > 0)
            if (years := stock.years[self.effort.rest * self.catch > 0]).size:
                notes.append(f"Catch with no effort is taken as known, in {spans(years)}.")
        self.notes = (*notes, *left_out)
        self.uncertain = np.flatnonzero(self.catch_sd)

        self.parameters = choose_parameters(model, self.catch, series)
        self.free = [parameter for parameter in self.parameters if parameter.prior]
        if model.q_drift is None:
            can_differ = len(series) > 1 and model.process_error and not self.effort
            model = model.replace(q_drift=DEFAULT_SD * can_differ)
        # A q that is fixed, or shared with another index, is one that the user vouches for.
        own_q = [p.members for p in self.free if p.name in CATCHABILITY]
        drifting = [(i,) in own_q for i in range(len(series))]
        self.drift = drift_basis(self.observed, model.q_drift or 0, drifting)
        first_priors = {p.name: p.prior for p in self.free[::-1] if p.prior}
        self.priors = {p.name: first_priors[p.name] for p in self.free}
        self.max_f = float(model.max_f or MAX_F)
        self.model = self._written_out(model)

    def _written_out(self, model: ProductionSettings) -> ProductionSettings:
        pinned = {p.label: p.value for p in self.parameters if not p.prior}
        return model.replace(
            shape=None,
            bmsy_k=None,
            b0=None,
            errors=model.errors or "normal",
            conditioning=model.conditioning or "catch",
            penalize=model.penalize or False,
            priors={parameter.label: parameter.prior for parameter in self.free},
            default_priors={},
            fixed=pinned,
            bounds={},
        )

    @cached_property
    def structure(self) -> Structure:  # type: ignore[override]
        model, shape = self.model, self.parameters[2]
        starts = {name: x[0, 0] for name, x in self._starts({}, {}, attempts=1).items()}
        matrix, base = linear_map(self.parameters, len(self.names))
        unfished = [p for p in self.parameters if p.name == "unfished_index"]
        return Structure(
            years=self.stock.years,
            data=self._data,
            source=self.observed.source,
            catch=self.catch,
            catch_sd=self.catch_sd,
            uncertain=self.uncertain,
            effort=self.effort._asdict() if self.effort else {},
            free=[replace(p, value=starts[p.label]) for p in self.free],
            matrix=matrix,
            base=base,
            by_unfished_index=[index for p in unfished for index in p.members],
            shape=None if shape.prior else shape.value + shape.offset - 1,
            first_path=starts["log_depletion"],
            drift=self.drift,
            depletion={y: p._within(0, np.inf).model_dump() for y, p in model.depletion.items()},
            max_f=self.max_f,
            **{name: getattr(model, name) for name in _SETTINGS},
        )

    def starts(self, inputs: Named, held: Named) -> Named:
        return self._starts(inputs, held, self.model.starts)

    def _starts(self, inputs: Named, held: Named, attempts: int) -> dict[str, Array]:
        pinned = {label: float(value) for label, value in held.items()}
        parameters = [
            replace(p, value=pinned[p.label], limits=(pinned[p.label],) * 2)
            if p.label in pinned
            else p
            for p in self.parameters
        ]
        logs = inputs.get("log_observed", self.observed.log_value[None])
        catch = np.broadcast_to(inputs.get("catch", self.catch), (len(logs), self.catch.size))
        observed = self.observed._replace(log_value=logs)
        w, x = starting_values(parameters, self.model.start, catch, observed, attempts)
        values = {p.label: np.exp(w[..., j]) - p.offset for j, p in enumerate(self.free)}
        return values | {"log_depletion": x}

    def inputs_for(self, observed: Array, catch: Array) -> Named:
        if not self.effort:
            return {"catch": catch}
        effort = self.fleets.effort(catch, self.observed._replace(log_value=observed))
        return {"catch": catch, **effort._asdict()}

    def check_likelihood(self) -> None:
        if not (self.names or self.model.penalize):
            raise InputError(
                "With no index there is no likelihood to maximise. Sample the posterior "
                '(method = "nuts"), or set penalize = true to find the mode under the priors.'
            )
        if self.model.errors == "laplace" and (self.model.process_error or self.uncertain.size):
            raise InputError(
                "Least absolute values have a corner, so process or catch error cannot be "
                'integrated out. Sample the posterior, or use errors = "student-t".'
            )

    def freeing(self, names: list[str]) -> tuple[ProductionSettings, list[str]] | None:
        return profiles.freeing(self.model, self.parameters, self.names, names)

    def draw_priors(self, rng: np.random.Generator, size: int) -> Named:
        drawn = {p.label: self.model.priors[p.label]._draw(rng, size) for p in self.free}
        drawn["catch_error"] = rng.standard_normal((size, self.uncertain.size))
        return drawn | {
            "q_drift_terms": draw_terms(rng, size, len(self.names), self.drift.shape[1])
        }

    def log_priors(self, draws: xr.Dataset) -> dict[str, Array]:
        """Priors of one index or one year are given as densities of the log."""
        values, densities = self.free_values(draws), {}
        for parameter in self.free:
            own = values[parameter.label]
            density = self.model.priors[parameter.label]._log_density(own)
            densities[parameter.label] = density + (np.log(own) if parameter.members else 0)
        for year, prior in self.model.depletion.items():
            x = values["log_depletion"][:, year - self.stock.years[0]]
            densities[f"depletion[{year}]"] = prior._log_density(np.exp(x)) + x
        return densities

    def free_values(self, draws: xr.Dataset) -> Named:
        found = {str(n): x.values for n, x in draws.transpose("sample", ...).data_vars.items()}
        values = {
            p.label: found[p.name][:, p.members[0]] if p.members else found[p.name]
            for p in self.free
            if p.name in found
        }
        biomass = np.column_stack([found["biomass"], found["biomass_next"]])
        catch, reported = found["catch"], self.catch
        with np.errstate(all="ignore"):
            if found["K"].ndim == 1:
                values["log_depletion"] = np.log(biomass / found["K"][:, None])
            if self.effort:
                caused = found["q"] @ self.effort.by_index.T / found["harvest_rate"]
                catch, reported = catch * (1 - caused), reported * self.effort.rest
            errors = np.log(catch / reported) / self.catch_sd
        return values | {"catch_error": errors[:, self.uncertain]}

    def review(self, draws: xr.Dataset) -> tuple[str, ...]:
        return review.review(self, draws)

    def with_observations(self, observed: Array) -> Stock:
        """Where effort is given, another CPUE means another catch."""
        stock = super().with_observations(observed)
        if not self.effort:
            return stock
        year, index, before = self.observed[:3]
        changes = np.zeros(self.effort.by_index.shape)
        changes[year, index] = np.nan_to_num(np.exp(observed) - np.exp(before))
        return with_catches(stock, self.names, changes * self.effort.by_index)


def _check_names(model: ProductionSettings, stock: Stock) -> None:
    named: list[tuple[str, Any]] = [("weights", name) for name in model.weights]
    named += [(table, split_key(key)[1]) for table in TABLES for key in getattr(model, table)]
    for setting in ("share_q", "share_sigma"):
        if not isinstance(groups := getattr(model, setting), bool):
            named += [(setting, name) for group in groups for name in group]
    known = [index.name for index in stock.indices]
    messages = [
        f"{setting}: The stock has no index '{name}'. {suggest(name, known)}"
        for setting, name in named
        if name is not None and name not in known
    ]
    messages += [_no_year(year, stock) for year in model.depletion if year < stock.years[0]]
    if messages:
        raise InputError(*dict.fromkeys(messages))


def _no_year(year: int, stock: Stock) -> str:
    return (
        f"depletion: The stock has no year {year}, so that prior cannot be used. Choose a year "
        f"from {stock.years[0]} to {stock.years[-1] + 1}."
    )
