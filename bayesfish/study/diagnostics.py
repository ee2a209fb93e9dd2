"""The step that examines a fit, profiles it, and sets other methods and models beside it."""

from dataclasses import dataclass
from typing import Self

from bayesfish import diagnose
from bayesfish._checks import gather, within
from bayesfish.assess.fit import Fit
from bayesfish.diagnose.examination import CHECKS
from bayesfish.errors import InputError, suggest, warn
from bayesfish.study.assessment import Assessment, plan_assessment
from bayesfish.study.request import Request, merged
from bayesfish.study.settings import Alternative, DataTable, DiagnosticsTable
from bayesfish.study.work import Work

# These need no refit and take a moment, so every fit gets them.
_QUICK = ("residuals", "predictive")
_BASE = "base"


@dataclass(frozen=True)
class Diagnostics:
    table: DiagnosticsTable | None
    base: Assessment
    alternatives: dict[str, Assessment]

    @classmethod
    def plan(cls, request: Request, table: DiagnosticsTable | None, base: Assessment) -> Self:
        if table is None:
            return cls(None, base, {})
        names = [_BASE, *(alternative.name for alternative in table.alternatives)]
        problems = [
            f"checks: there is no check '{name}'. {suggest(name, CHECKS)}"
            for name in table.checks or ()
            if name not in CHECKS
        ]
        if len(set(names)) < len(names):
            problems.append(f"alternatives: give each its own name, other than '{_BASE}'.")
        if table.ensemble is not None and not table.alternatives:
            problems.append("ensemble: it needs other models. Add [[diagnostics.alternatives]].")
        if isinstance(table.ensemble, dict) and set(table.ensemble) != set(names):
            problems.append(f"ensemble: give a weight to each of {', '.join(names)}.")
        if table.ensemble == "stacking" and base.method != "nuts":
            problems.append('ensemble: stacking needs method = "nuts". Give weights instead.')
        with request.at("diagnostics"):
            if problems:
                raise InputError(*problems)
            if table.profiles:
                _check_profiles(table, base)

        def plan(other: Alternative) -> Assessment:
            place = f"diagnostics.alternatives '{other.name}'."
            stock, own = base.stock, request.study.data
            if other.data is not None:
                with request.at(f"{place}data"):
                    if own is None:
                        raise InputError("It changes the study's [data]. Add that table.")
                    data = DataTable(**merged(own.model_dump(exclude_unset=True), other.data))
                stock = request.read(data)
            return plan_assessment(
                request, stock, other.model or {}, base.options, place, base.model
            )

        return cls(table, base, dict(zip(names[1:], gather(plan, table.alternatives), strict=True)))

    def run(self, work: Work, fit: Fit) -> Fit:
        """Returns the fit to go on with: the ensemble, if there is one."""
        table = self.table
        for method in dict.fromkeys(self.base.options.also):
            if method != fit.method:
                work.shown.append(work.fit(self.base, method, method))
        if "jackknife" in (fit.method, *self.base.options.also):
            jackknife = self.base.jackknife(work.seed, work.progress)
            work.table("jackknife", jackknife.summary)
            work.table("jackknife_influence", jackknife.influence)
            work.shown.append(jackknife)

        keys = {"checks", "peels", "replicates", "starts", "long_lived"}
        keys |= {"method"} if fit._is_sampled else set()
        options = table.model_dump(include=keys) if table else {"checks": _QUICK}
        examination = diagnose.examine(fit, seed=work.seed, progress=work.progress, **options)
        work.shown.append(examination)
        if table is None:
            return fit
        work.found["examination"] = examination
        work.folder.save("scorecard.csv", examination.scorecard)
        for name, found in examination.tables.items():
            work.folder.save(f"diagnostics/{name}.csv", found)
        for number, parameter in enumerate(table.profiles, 1):
            work.progress("Likelihood profiles", number - 1, len(table.profiles))
            profile = diagnose.profile(fit, parameter)
            work.folder.save(f"diagnostics/profile_{number}.csv", profile)
            work.shown.append(profile)
            work.progress("Likelihood profiles", number, len(table.profiles))
        return self._compare(work, fit, table) if self.alternatives else fit

    def _compare(self, work: Work, fit: Fit, table: DiagnosticsTable) -> Fit:
        others = {name: work.fit(other, name) for name, other in self.alternatives.items()}
        work.shown.append(others)
        work.alternatives |= others
        try:
            comparison = diagnose.compare({_BASE: fit, **others})
        except InputError as reason:
            warn(f"The models are drawn side by side, but not ranked. {reason}")
        else:
            work.table("comparison", comparison)
            work.shown.append(comparison)
        if table.ensemble is None:
            return fit
        ensemble = diagnose.ensemble({_BASE: fit, **others}, weights=table.ensemble, seed=work.seed)
        work.folder.save("fits/ensemble.nc", ensemble)
        work.found["ensemble"] = ensemble
        work.shown.append({"ensemble": ensemble})
        return ensemble


def _check_profiles(table: DiagnosticsTable, base: Assessment) -> None:
    from bayesfish.diagnose.profiles import picker

    if base.method == "xsa":
        raise InputError("profiles: XSA has no likelihood. Leave them out.")
    problem = base.model._problem(base.stock)
    names = [n for given in table.profiles for n in ([given] if isinstance(given, str) else given)]
    with within("profiles"):
        picker(problem.derive(problem.start()[None]), names)
