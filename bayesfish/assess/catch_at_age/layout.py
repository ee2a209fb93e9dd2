"""The catch-at-age model, laid out for a stock."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from bayesfish._types import Array
from bayesfish.assess.catch_at_age import defaults
from bayesfish.assess.catch_at_age.submodels import Block, Scalar, Submodels
from bayesfish.assess.layout import Layout, Named
from bayesfish.assess.observations.of_cohorts import CohortData, cohort_data
from bayesfish.assess.observations.sources import Population, whole_population
from bayesfish.assess.observations.table import CATCH, Whole
from bayesfish.assess.spawners import Spawners
from bayesfish.assess.unused import unused_with_ages
from bayesfish.data.labels import spans
from bayesfish.data.stock import Stock
from bayesfish.errors import InputError
from bayesfish.inference.multistart import corners

# No real catch or survey has a log sd below this.
_EXACT = 0.005
_RIDGE = 0.1


@dataclass(frozen=True, kw_only=True)
class Structure:
    """What the graph is built from. `Submodels` and `CatchAtAge` describe the fields."""

    INPUTS = ("starts",)

    population: Population
    data: CohortData
    spawners: Spawners
    covariates: Mapping[str, Array]
    scalars: Mapping[str, Scalar]
    blocks: list[Block]
    spans: Mapping[str, slice]
    fished: Whole
    q_cell: Whole
    sd_cell: Whole
    starts: Mapping[str, Any]
    recruitment: str
    errors: str
    degrees_of_freedom: float
    min_sd: float


class CatchAtAgeLayout(Layout):
    """`model` is a `CatchAtAge`."""

    model: Any

    def __init__(self, model: Any, stock: Stock) -> None:
        years = int((~stock.closed).sum())
        if len(stock.ages) < 2 or years < 3:
            raise InputError(
                "The catch-at-age model needs at least 2 ages and 3 years of fishing, and "
                f"'{stock.name}' has {len(stock.ages)} and {years}. For a total catch, use a "
                "production model."
            )
        settings = defaults.recruitment_settings(model)
        self.data = data = cohort_data(
            stock, model.total_catch_sd, settings["recruitment"] != "none"
        )
        formulas, changes = defaults.formulas(model, stock, data)
        written_out = model.model_copy(update=settings | formulas)
        self.submodels = parts = Submodels(written_out, stock, data)
        self.stock, self.rows, self.priors, self.labels = (
            stock,
            data.rows,
            parts.priors,
            parts.labels,
        )
        self.model = written_out.model_copy(update={"priors": self.priors})
        self.model.model_fields_set.update(("priors", *settings, *formulas))
        self.notes = (*data.notes, *changes, *unused_with_ages(stock))
        self.must_be_identified = parts.rest_on_data_alone
        self.structure = Structure(
            population=whole_population(stock),
            data=data,
            covariates=parts.covariates,
            starts=parts.nearest(parts.guess, {}, _RIDGE),
            **{
                n: getattr(parts, n)
                for n in ("spawners", "scalars", "blocks", "spans", "fished", "q_cell", "sd_cell")
            },
            **{
                n: getattr(written_out, n)
                for n in ("recruitment", "errors", "degrees_of_freedom", "min_sd")
            },
        )

    def other_starts(self) -> Iterator[Named]:
        """Other histories that give the catch: F is high or low, and has lately risen or fallen.

        Optima also differ in which data they follow, so each trusts the catch or the indices.
        """
        parts, cells = self.submodels, self.submodels.spans
        has_q = parts.q_cell >= 0
        q_cell = parts.q_cell[has_q] - cells["q"].start
        for level, trust, change in corners(self.model.starts - 1, 3):
            numbers, f, log_q = self.data.rough_history(self.stock, 0.25 * 5**level, 1.5**change)
            eta = self._with_history(f, numbers[:, 0], numbers[0])
            eta[cells["q"]] = np.bincount(q_cell, log_q[has_q]) / np.bincount(q_cell)
            eta[cells["sd"]] += trust
            eta[cells["catch_sd"]] -= 2 * trust
            yield parts.nearest(eta, {}, _RIDGE)

    def start_near(self, previous: Named) -> Named:
        """The earlier log values, with the last year's F repeated for any new year."""
        parts, f = self.submodels, previous["f"]
        fished = np.flatnonzero(f.any(axis=1))
        rows = fished[fished.searchsorted(np.arange(len(self.stock.years)), "right").clip(1) - 1]
        recruits = np.append(previous["recruits"], previous.get("recruits_next", []))
        recruits = np.pad(recruits, (0, len(self.stock.years)), constant_values=np.median(recruits))
        eta = self._with_history(f[rows], recruits, previous["numbers"][0])
        for kind in ("q", "sd"):
            if np.shape(logs := previous.get(f"log_{kind}", ())) == eta[parts.spans[kind]].shape:
                eta[parts.spans[kind]] = logs
        return parts.nearest(eta, previous, 1e-8)

    def _with_history(self, f: Array, recruits: Array, first_year: Array) -> Array:
        parts, eta = self.submodels, self.submodels.guess.copy()
        eta[parts.spans["f"]] = np.log(f.ravel()[parts.fished].clip(1e-10))
        count = min(len(recruits), len(eta[parts.spans["r"]]))
        eta[parts.spans["r"]][:count] = np.log(recruits[:count])
        eta[parts.spans["n1"]] = np.log(first_year[1:])
        return eta

    def free_values(self, draws: xr.Dataset) -> Named:
        own = [
            draws[n].transpose("sample", ...).values
            for n in ("recruits", "recruits_next")
            if n in draws
        ]
        return {"log_recruits": np.log(np.column_stack(own))}

    def review(self, draws: xr.Dataset) -> tuple[str, ...]:
        lowest = np.exp(np.quantile(draws["log_sd"].values, 0.05, axis=0))
        return self._too_exact(lowest < _EXACT, _EXACT, "may be zero")

    def review_estimate(self, best: Named) -> tuple[str, ...]:
        floor = self.model.min_sd
        fault = f"is held at the floor, min_sd = {floor:g}"
        return self._too_exact(np.exp(best["log_sd"]) < floor, floor, fault)

    def _too_exact(self, low: np.ndarray, limit: float, fault: str) -> tuple[str, ...]:
        """A warning for each source with `low` cells of sd and no stated error to fall back on."""
        rows, parts = self.rows, self.submodels
        cell = np.maximum(parts.sd_cell - parts.spans["sd"].start, 0)
        exact, found = (parts.sd_cell >= 0) & low[cell] & (rows.known_variance < limit**2), []
        for source in dict.fromkeys(rows.source[exact].tolist()):
            ages = rows.age[exact & (rows.source == source)]
            where = "" if np.isnan(ages).any() else f" at age {spans(np.unique(ages).astype(int))}"
            key = "catch_sd" if source == CATCH else "index_sd"
            found.append(
                f"The error of '{source}'{where} {fault}: the model is flexible enough to follow "
                f'those observations exactly. Set {key} = "~ 1", give F fewer knots, or sample '
                'the model "catch-at-age".'
            )
        return tuple(found)
