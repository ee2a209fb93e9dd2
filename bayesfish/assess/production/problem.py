"""A production model bound to a stock. The graph and the kernel are both made from this."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from bayesfish._types import Array
from bayesfish.assess.observations.prediction import Prediction
from bayesfish.assess.priors import Prior
from bayesfish.assess.production.aspic import with_aspic_settings
from bayesfish.assess.production.defaults import choose_parameters
from bayesfish.assess.production.drift import DEFAULT_SD, drift_basis
from bayesfish.assess.production.effort import Effort, Fleets, find_fleets
from bayesfish.assess.production.observations import (
    YEAR_MEAN,
    biomass_data,
    catch_errors,
    check_stock,
    joined,
    usable_series,
)
from bayesfish.assess.production.parameters import linear_map
from bayesfish.assess.production.settings import CATCHABILITY, TABLES, ProductionSettings, split_key
from bayesfish.assess.unused import unused_of_stock, unused_without_ages
from bayesfish.data.labels import spans
from bayesfish.data.stock import Stock
from bayesfish.errors import InputError, suggest
from bayesfish.population.production import CONTINUOUS, DISCRETE, LOGISTIC, MAX_F

# The scale of the penalty on a catch that the stock cannot give.
EXCESS_SD = 0.25
# JABBA's, for log(B/K) outside its limits.
LIMIT_PRECISION = 1000.0


@dataclass(frozen=True)
class LaplacePrediction(Prediction):
    """Double exponential errors, whose standard deviation is `sd`."""

    def log_density(self, observed: Array) -> Array:
        return -np.sqrt(2) * np.abs(observed - self.mean) / self.sd - np.log(np.sqrt(2) * self.sd)

    def draw(self, rng: np.random.Generator) -> Array:
        return rng.laplace(self.mean, self.sd / np.sqrt(2))


class BoundProduction:
    """The parameters and the data of a model on a stock, and what follows from its draws.

    Attributes:
        model: The model with every default written out.
        names: The indices that are fitted, and `observed` their observations.
        parameters: All parameters, of which `free` are estimated.
        drift: The `drift_basis`, which has no columns where q is constant.
        matrix: With `base`, the `linear_map` of the free parameters.
        catch_sd: By year. `uncertain` has the positions of those above zero.
        effort: With `fleets`, where the model is conditioned on effort.
        unused: A message for each prior on depletion in a year after the stock's. These are
            not errors, since a retrospective peel must still run.
    """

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
        self.observations = biomass_data(self.stock, series, []).rows.frame()
        self.catch, self.catch_sd = self.stock["catch"].values, catch_errors(model, self.stock)
        self.fleets: Fleets | None = None
        self.effort: Effort | None = None
        if model.conditioning == "effort":
            self.fleets = find_fleets(self.stock, self.names)
            self.effort = self.fleets.effort(self.catch, self.observed)
            self.catch_sd = self.catch_sd * (self.effort.rest > 0)
            if (years := stock.years[self.effort.rest * self.catch > 0]).size:
                notes.append(f"Catch with no effort is taken as known, in {spans(years)}.")
        self.notes: tuple[str, ...] = (*notes, *left_out)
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
        self.matrix, self.base = linear_map(self.parameters, len(series))
        first_priors = {p.name: p.prior for p in self.free[::-1] if p.prior}
        self.priors: Mapping[str, Prior] = {p.name: first_priors[p.name] for p in self.free}
        shape = self.parameters[2]
        logistic = not shape.prior and shape.value + shape.offset == 2
        self.mode = (
            DISCRETE if model.dynamics == "discrete" else LOGISTIC if logistic else CONTINUOUS
        )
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

    def labelled(self, found: dict[str, Array]) -> xr.Dataset:
        """Quantities by sample, and then by index or year."""
        by_index = ("q", "sigma", "unfished_index", "sigma_squared", "q_drift_terms")
        variables = {
            name: (("sample", "index" if name in by_index else "year", "term")[: value.ndim], value)
            for name, value in found.items()
            if self.names or name not in by_index
        }
        coords = {"year": self.stock.years} | ({"index": self.names} if self.names else {})
        return xr.Dataset(variables, coords=coords)

    def predict(self, draws: xr.Dataset) -> Prediction:
        if not self.names:
            return Prediction(*np.empty((2, draws.sizes["sample"], 0)))
        draws = draws.sel(year=self.stock.years, index=self.names).transpose("sample", ...)
        year, index, _, time, known_variance, _ = self.observed
        biomass = np.column_stack([draws["biomass"].values, draws["biomass_next"].values])
        seen = (1 - time) * biomass[:, year] + time * biomass[:, year + 1]
        if (time == YEAR_MEAN).any():
            seen = np.where(time == YEAR_MEAN, draws["mean_biomass"].values[:, year], seen)
        with np.errstate(divide="ignore"):
            mean = np.log(draws["q"].values[:, index] * seen)
        mean += self.q_drift(draws)
        sd = np.sqrt(known_variance + draws["sigma"].values[:, index] ** 2)
        if self.model.errors == "laplace":
            return LaplacePrediction(mean, sd)
        heavy = self.model.errors == "student-t"
        return Prediction(mean, sd, self.model.degrees_of_freedom if heavy else np.inf)

    def q_drift(self, draws: xr.Dataset) -> Array:
        if not self.drift.size:
            return np.zeros((1, len(self.drift)))
        terms = draws["q_drift_terms"].values[:, self.observed.source]
        return np.einsum("sot,ot->so", terms, self.drift)

    def log_priors(self, draws: xr.Dataset) -> dict[str, Array]:
        """Priors of one index or one year are given as densities of the log."""
        densities = {}
        for parameter, w in zip(self.free, self.free_values(draws).T, strict=True):
            prior = self.model.priors[parameter.label]
            density = prior._log_density(np.exp(w) - parameter.offset)
            densities[parameter.label] = density + (w if parameter.members else 0)
        biomass = np.column_stack([draws["biomass"].values, draws["biomass_next"].values])
        for year, prior in self.model.depletion.items():
            share = biomass[:, year - self.stock.years[0]] / draws["K"].values
            densities[f"depletion[{year}]"] = prior._log_density(share) + np.log(share)
        return densities

    def free_values(self, found: xr.Dataset) -> Array:
        """The free parameters w of each draw."""
        w = np.empty((found.sizes["sample"], len(self.free)))
        for column, parameter in zip(w.T, self.free, strict=True):
            values = found[parameter.name].transpose("sample", ...).values
            column[:] = parameter.working(
                values[:, parameter.members[0]] if parameter.members else values
            )
        return w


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
