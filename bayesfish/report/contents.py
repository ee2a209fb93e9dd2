"""Sorts whatever a report is given, in any order, by what it is."""

import warnings
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesfish.advice.eqsim.result import EqSim
from bayesfish.advice.sheet.findings import Findings, points_table
from bayesfish.assess.fit import Fit
from bayesfish.data.stock import Stock
from bayesfish.diagnose.examination import Examination
from bayesfish.diagnose.misfits import misfits
from bayesfish.diagnose.resampling import Jackknife
from bayesfish.errors import BayesfishWarning, InputError
from bayesfish.mse.procedure import Procedure
from bayesfish.mse.result import MSEResult
from bayesfish.mse.tuning import Tuning
from bayesfish.project.coming_years import GIVEN
from bayesfish.project.condition import condition, with_conventional_limits
from bayesfish.project.forecast import Forecast
from bayesfish.project.operating_model import OperatingModel
from bayesfish.project.rules import Rule
from bayesfish.report.explanation import Explanation
from bayesfish.report.page import Heading
from bayesfish.report.plots.inputs import draws_of, unused
from bayesfish.report.status import Status, operating_model_of
from bayesfish.report.wording import method_name, sentence

_CLASSES: dict[str, Any] = {
    "Fit": Fit,
    "Examination": Examination,
    "Jackknife": Jackknife,
    "Operating model": OperatingModel,
    "Reference points": EqSim,
    "Advice": Findings,
    "Change in the advice": Explanation,
    "Forecast": Forecast,
    "Rule": Procedure | Rule,
    "MSE": MSEResult,
    "Tuning": Tuning,
}
# A table is known by columns that no other has.
_TABLES = {
    "Catch options": {"basis", "biomass_change"},
    "Kobe II matrix": {"catch", "year", "p_green"},
    "Sensitivity of the advice": {"alternative", "catch", "in_doubt"},
    "Profile": {"component", "nll", "delta"},
    "Comparison": {"model", "difference", "weight"},
}
_REFITS = ("retrospective", "hindcast", "leave_out_indices", "jitter", "self_test")


@dataclass
class Contents:
    """What a report is about. `found` holds the results by their kind, and then by name."""

    fit: Fit | None
    stock: Stock | None
    truth: xr.Dataset
    found: dict[str, dict[str, Any]] = field(default_factory=dict)

    def add(self, result: Any, name: str | None = None) -> None:
        if result is None or result is self.fit:
            return
        if isinstance(result, Mapping) and not isinstance(result, xr.Dataset):
            for key, value in result.items():
                self.add(value, str(key) if name is None else f"{name}, {key}")
        elif isinstance(result, list | tuple):
            for value in result:
                self.add(value, name)
        else:
            kind = _kind_of(result)
            if kind == "Examination":
                self._check(result)
            if kind == "Jackknife":
                self.add(result.fit, name)
            usual = sentence(method_name(result.method)) if kind == "Fit" else kind
            named = self.found.setdefault(kind, {})
            named[unused(name or usual, named)] = result

    def all(self, kind: str) -> dict[str, Any]:
        return self.found.get(kind, {})

    def first(self, kind: str) -> Any:
        return next(iter(self.all(kind).values()), None)

    def headed(self, kind: str) -> Iterator[tuple[list[Heading], Any]]:
        """Each result of a kind, with a heading if it has a name or others to be told from."""
        for name, result in self.all(kind).items():
            yield [Heading(name)] * (name != kind or len(self.all(kind)) > 1), result

    def table(self, name: str) -> pd.DataFrame | None:
        """A table of the examination, where that check ran and found something."""
        examination = self.first("Examination")
        table = None if examination is None else examination.tables.get(name)
        return None if table is None or table.empty else table

    def fit_of(self, stock: str | None) -> Fit | None:
        """The fit of one of several stocks, if it was given; with None, the report's own."""
        fits = [self.fit, *self.all("Fit").values()]
        return next((fit for fit in fits if fit and stock in (None, fit.stock.name)), None)

    @property
    def is_full(self) -> bool:
        """Whether the fit was examined by refitting it. A report then has every plot."""
        return any(self.table(name) is not None for name in _REFITS)

    @property
    def points(self) -> EqSim | None:
        """The stochastic reference points, as given or as the advice has them."""
        given = [p for p in self.all("Reference points").values() if self._is_ours(p.stock)]
        return next(iter(given), None) or self._of_advice("points")

    @property
    def agreed_points(self) -> dict[str, float]:
        """The points that govern the stock, where any limit or trigger among them was given."""
        sheets = [s for s in self.all("Advice").values() if s._origin and self._is_ours(s._stock)]
        if self.points is not None or sheets:
            found = self.points
            table = points_table(dict(found), found.basis) if found else sheets[0].points
            points = dict(zip(table["point"], table["value"], strict=True))
            given = set(table.loc[table["basis"] == GIVEN, "point"])
            return points if given & {"blim", "btrigger", "bpa"} else {}
        model: Any = self.first("Operating model")
        if model is None or model is not self.operating_model:
            return {}
        how = self.first("Operating model")._model(None).settings
        limits = {name: v for name in ("bpa", "blim") if isinstance(v := getattr(how, name), float)}
        points = how.points | limits
        return points if "blim" in points and "bmsy" not in points else {}

    def _of_advice(self, key: str) -> Any:
        """From the first of this stock's sheets that has it."""
        sheets = [sheet for sheet in self.all("Advice").values() if self._is_ours(sheet._stock)]
        return next((s._extras[key] for s in sheets if s._extras.get(key) is not None), None)

    def _is_ours(self, stock: Stock | None) -> bool:
        """Another stock's reference points must not give this one its status."""
        if stock is None or self.stock is None:
            return False
        ours, theirs = xr.align(self.stock["catch"], stock["catch"])
        return stock.name == self.stock.name or (ours.size > 0 and ours.equals(theirs))

    @cached_property
    def failed_sense(self) -> tuple[str, ...]:
        """The doubts of every fit and sheet, once each. Those of one among several are named."""
        ours = self.fit.doubts if self.fit else ()
        found = list(ours)
        for kind in ("Fit", "Advice"):
            for name, result in self.all(kind).items():
                label = "" if list(self.all(kind)) == ["Advice"] else f"{name}: "
                found += [label + d for d in result.doubts if d not in ours]
        return tuple(found)

    @cached_property
    def operating_model(self) -> OperatingModel | InputError:
        """The fit's own, whose reference points the report uses; or why there can be none.

        It is the one given, or else that of the points, of the advice or of the MSE.
        """
        assert self.fit is not None
        try:
            # The report prints the operating model's warnings beside the status.
            with warnings.catch_warnings(action="ignore", category=BayesfishWarning):
                return self._operating_model(self.fit)
        except InputError as refusal:
            return refusal

    def _operating_model(self, fit: Fit) -> OperatingModel:
        tested = _tested(self.first("MSE"), fit)
        points = self.points._conditioning if self.points else self._of_advice("conditioning")
        for given in self.all("Operating model").values():
            if len(given.names) == 1 and _is_from(given, fit):
                if points and "points" in points and not given._model(None).settings.points:
                    break
                conventional = tested and tested.get("bpa") == "0.5 bmsy"
                return with_conventional_limits(given, given.names) if conventional else given
        if tested and (not points or tested.get("points")):
            return condition(fit, **tested)
        return operating_model_of(fit, **points or {})

    @property
    def doubts(self) -> tuple[str, ...]:
        """About the reference points on which the status of a stock with ages rests."""
        if self.fit is None or not self.fit.converged or "ssb" not in self.fit.posterior:
            return ()
        return (
            *getattr(self.operating_model, "warnings", ()),
            *getattr(self.points, "warnings", ()),
        )

    @cached_property
    def misfits(self) -> tuple[str, ...]:
        return misfits(self.fit) if self.fit is not None and self.fit.converged else ()

    @cached_property
    def status(self) -> Status | InputError:
        assert self.fit is not None
        source = self.fit if "b_bmsy" in self.fit.posterior else self.operating_model
        return source if isinstance(source, InputError) else Status.of(source)

    def _check(self, examination: Examination) -> None:
        """A scorecard that belongs to another fit would vouch for the wrong numbers."""
        if self.all("Examination"):
            raise InputError("The report was given two examinations. Give that of its fit only.")
        theirs = examination.fit
        if self.fit is None or not (
            theirs is self.fit or theirs.posterior.equals(self.fit.posterior)
        ):
            raise InputError(
                "The examination is of another fit than the report's. Give the fit that was "
                "examined first, as in bf.report(examination.fit, examination)."
            )


def _tested(result: MSEResult | None, fit: Fit) -> dict[str, Any]:
    """The arguments of `condition` that gave an MSE its first operating model of this fit."""
    if result is None or not result._past.sizes["iteration"]:
        return {}
    own = np.concatenate(_last_biomass(fit))
    for case, model in result.specification["operating_models"].items():
        for stock in model["stocks"]:
            past = result._past["biomass"].sel(operating_model=case, stock=stock["name"])
            if np.isin(past.values[:, -1], own).all():
                how = {"iterations": model["iterations"], "seed": model["seed"]}
                return stock["settings"] | how | {"name": stock["name"]}
    return {}


def _last_biomass(fit: Fit) -> list[np.ndarray]:
    best = [] if fit.best is None else [fit.best["biomass"].values[-1:]]
    return [draws_of(fit, "biomass")[:, -1], *best]


def _is_from(model: OperatingModel, fit: Fit) -> bool:
    """Whether its draws are this fit's, so that its status is too."""
    own = np.concatenate(_last_biomass(fit))
    return bool(np.isin(model._model(None).draws["biomass"][:, -1], own).all())


def _kind_of(result: object) -> str:
    for kind, kinds in _CLASSES.items():
        if isinstance(result, kinds):
            return kind
    if isinstance(result, pd.DataFrame):
        for kind, columns in _TABLES.items():
            if columns <= set(result.columns):
                return kind
    raise InputError(
        f"The report cannot show this {type(result).__name__}. It takes other fits, and what "
        "examine, profile, jackknife, compare, condition, eqsim, advise, forecast, "
        "catch_options, kobe_matrix, evaluate and tune return. Give a simulation as `truth=`, "
        "and a title as `title=`."
    )
