"""The step that finds the stochastic reference points, and writes the advice sheet."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

from bayesfish._checks import together
from bayesfish.advice.category3 import Category3Rule
from bayesfish.advice.eqsim.procedure import eqsim, require_ages
from bayesfish.advice.eqsim.settings import EqSimSettings
from bayesfish.advice.sensitivity import compare_advice
from bayesfish.advice.sheet.findings import AdviceSettings
from bayesfish.assess.fit import Fit
from bayesfish.data.stock import Stock
from bayesfish.errors import BayesfishWarning, InputError
from bayesfish.project.settings import Conditioning
from bayesfish.study.assessment import Assessment, one_step
from bayesfish.study.previous import RECORD, read_record, record_of, sheet_in
from bayesfish.study.request import Request
from bayesfish.study.settings import Table
from bayesfish.study.work import Work

if TYPE_CHECKING:
    from bayesfish.report.sheet import Advice


def _keywords(advice: Mapping[str, Any] | None) -> Table:
    return {key: value for key, value in (advice or {}).items() if key != "previous"}


def settings_of(advice: Mapping[str, Any] | None) -> AdviceSettings:
    return AdviceSettings(**_keywords(advice))


def needs_a_fit(request: Request) -> bool:
    """Not where a rule for an index is all that the study asks for."""
    study = request.study
    with request.at("advice"):
        by_index = isinstance(settings_of(study.advice).rule, Category3Rule)
    return not by_index or bool(study.model or study.diagnostics or study.forecast or study.mse)


def implies_points(advice: Mapping[str, Any] | None, base: Assessment | None) -> bool:
    """Whether the advice rests on EqSim's points."""
    by_index = isinstance(settings_of(advice).rule, Category3Rule)
    return base is not None and base.has_ages and not by_index


@dataclass(frozen=True)
class Sheet:
    """`points` and `advice` are the study's tables, or None where it wants no such thing."""

    stock: Stock
    points: Table | None
    advice: Table | None
    title: str | None = None
    previous: Path | None = None

    @classmethod
    def plan(cls, request: Request, stock: Stock | None, base: Assessment | None) -> Self:
        study = request.study
        if stock is None:
            raise InputError(f"{request.label}: [reference_points] and [advice] need [data].")
        has_ages, points = base is not None and base.has_ages, study.reference_points

        named = (study.advice or {}).get("previous")
        previous = None if named is None else request.path(str(named))

        def check_points() -> None:
            with request.at("reference_points"):
                if points is not None:
                    require_ages(has_ages)
                    EqSimSettings(**points)

        def check_advice() -> None:
            with request.at("advice"):
                if "points" in (study.advice or {}):
                    raise InputError(
                        "points: give each one under [reference_points], as in fmsy = 0.3."
                    )
                Conditioning(**settings_of(study.advice).conditioning)
                if previous is not None:
                    if not implies_points(study.advice, base):
                        raise InputError("previous: only advice by age is explained. Leave it out.")
                    read_record(previous)

        together(check_points, check_advice)
        if points is None and implies_points(study.advice, base):
            points = {}
        if points is not None and (twice := study.operating_model.keys() & {"blim", "bpa"}):
            raise InputError(
                f"{request.label}: give `{min(twice)}` as a value under [reference_points], and "
                "not under [operating_model], so that the whole study has one set of points."
            )
        advice = None if study.advice is None else _keywords(study.advice)
        return cls(stock, points, advice, study.title, previous)

    def run(self, work: Work, fit: Fit | None) -> None:
        from bayesfish.report.sheet import advise

        points = None
        if self.points is not None and fit is not None:
            with one_step(work.progress, "Finding the reference points"):
                points = work.found["points"] = eqsim(fit, seed=work.seed, **self.points)
            work.shown.append(points)
            work.table("ices_points", points.table())
        if self.advice is None:
            return
        by_index = isinstance(AdviceSettings(**self.advice).rule, Category3Rule)
        with one_step(work.progress, "Writing the advice"):
            given, seed = (None, None) if by_index else (points, work.seed)
            sheet = advise(fit or self.stock, given, seed=seed, **self.advice)
            sheet = replace(sheet, _extras={**sheet._extras, "title": self.title})
            for name in ("advice.html", "advice.xlsx"):
                work.folder.save(name, sheet)
            for name, table in sheet._csv().items():
                if name != "ices_points" or points is None:
                    work.folder.save(f"{name}.csv", table)
        work.found["advice"] = sheet
        work.shown.append(sheet)
        work.summary["advice"] = {"year": sheet.year, "catch": sheet.catch}
        work.summary["warnings"] += [w for w in sheet.warnings if w not in work.summary["warnings"]]
        if fit is not None and not by_index:
            self._under_alternatives(work, sheet)
        if sheet._origin is not None:
            file = "fits/ensemble.nc" if "ensemble" in work.found else "fit.nc"
            work.folder.save(RECORD, record_of(sheet, self.advice, file))
        if self.previous is not None:
            self._explain(work, sheet, self.previous)

    def _explain(self, work: Work, sheet: "Advice", previous: Path) -> None:
        from bayesfish.report.explanation import explain_advice

        with one_step(work.progress, "Explaining the change in the advice"):
            found = work.found["explanation"] = explain_advice(sheet_in(previous), sheet)
            for name in ("advice_change.html", "advice_change.xlsx"):
                work.folder.save(name, found)
        work.table("advice_change", found.table())
        work.shown.append(found)

    def _under_alternatives(self, work: Work, base: "Advice") -> None:
        """Points that were given are kept, and the others are found for each fit anew."""
        from bayesfish.report.sheet import advise

        sheets = {"base": base}
        for name, fit in work.alternatives.items():
            points = (self.points or {}) if "numbers" in fit.posterior else None
            try:
                with (
                    one_step(work.progress, f"{name}: Working out the advice"),
                    warnings.catch_warnings(action="ignore", category=BayesfishWarning),
                ):
                    sheets[name] = advise(fit, points, seed=work.seed, **self.advice or {})
            except InputError as reason:
                work.note(f"'{name}' is not used in the table of advice. {reason}")
        if len(sheets) > 1:
            work.table("advice_sensitivity", compare_advice(sheets))
            work.shown.append(work.found["advice_sensitivity"])
