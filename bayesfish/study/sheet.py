"""The step that finds the stochastic reference points, and writes the advice sheet."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

from bayesfish._checks import together
from bayesfish.advice.category3 import Category3Rule
from bayesfish.advice.eqsim.procedure import eqsim, require_ages
from bayesfish.advice.eqsim.settings import EqSimSettings
from bayesfish.advice.sheet.findings import AdviceSettings
from bayesfish.assess.fit import Fit
from bayesfish.data.stock import Stock
from bayesfish.errors import InputError
from bayesfish.study.assessment import Assessment, one_step
from bayesfish.study.request import Request
from bayesfish.study.settings import Table
from bayesfish.study.work import Work


def needs_a_fit(request: Request) -> bool:
    """Not where a rule for an index is all that the study asks for."""
    study = request.study
    with request.at("advice"):
        by_index = isinstance(AdviceSettings(**study.advice or {}).rule, Category3Rule)
    return not by_index or bool(study.model or study.diagnostics or study.forecast or study.mse)


def implies_points(advice: Mapping[str, Any] | None, base: Assessment | None) -> bool:
    """Whether the advice rests on EqSim's points."""
    by_index = isinstance(AdviceSettings(**advice or {}).rule, Category3Rule)
    return base is not None and base.has_ages and not by_index


@dataclass(frozen=True)
class Sheet:
    """`points` and `advice` are the study's tables, or None where it wants no such thing."""

    stock: Stock
    points: Table | None
    advice: Table | None
    title: str | None = None

    @classmethod
    def plan(cls, request: Request, stock: Stock | None, base: Assessment | None) -> Self:
        study = request.study
        if stock is None:
            raise InputError(f"{request.label}: [reference_points] and [advice] need [data].")
        has_ages, points = base is not None and base.has_ages, study.reference_points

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
                AdviceSettings(**study.advice or {})

        together(check_points, check_advice)
        if points is None and implies_points(study.advice, base):
            points = {}
        if points is not None and (twice := study.operating_model.keys() & {"blim", "bpa"}):
            raise InputError(
                f"{request.label}: give `{min(twice)}` as a value under [reference_points], and "
                "not under [operating_model], so that the whole study has one set of points."
            )
        return cls(stock, points, study.advice, study.title)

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
