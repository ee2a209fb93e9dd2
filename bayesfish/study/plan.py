"""A study with everything read and checked, so that the work will not stop for a slip."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from bayesfish._checks import together
from bayesfish._fingerprint import release
from bayesfish.assess.fit import Fit
from bayesfish.data.stock import Stock
from bayesfish.errors import InputError
from bayesfish.study.assessment import Assessment, plan_assessment
from bayesfish.study.folder import digest
from bayesfish.study.previous import read_record
from bayesfish.study.request import Request
from bayesfish.study.saved import load_fit, require_same
from bayesfish.study.settings import Study
from bayesfish.study.unused import unused_keys

if TYPE_CHECKING:
    from bayesfish.study.diagnostics import Diagnostics
    from bayesfish.study.sheet import Sheet
    from bayesfish.study.strategy import Strategy

# How the work is shared out does not change its results, so a run may resume with other values.
_EXECUTION = {"mse": {"workers", "scheduler", "chunk_size"}, "fit": {"cores"}}


@dataclass(frozen=True)
class Plan:
    """`saved` is the fit to start from, if there is one. `notes` name what is not used."""

    study: Study
    assessment: Assessment | None
    saved: Fit | None
    diagnostics: "Diagnostics | None"
    strategy: "Strategy | None"
    sheet: "Sheet | None" = None
    notes: tuple[str, ...] = ()

    def identity(self) -> str:
        """The same for two runs only if they would give the same numbers."""
        sources: list[Any] = [self.saved or self.assessment or self.sheet]
        sources += self.diagnostics.alternatives.values() if self.diagnostics else ()
        sources += [m.source for m in self.strategy.worlds.members] if self.strategy else ()
        settings = self.study.model_dump(exclude=_EXECUTION, warnings=False)
        if self.strategy:  # A procedure may take its model from a file.
            settings["procedures"] = self.strategy.procedure_tables()
        if self.sheet and self.sheet.previous:
            settings["previous"] = read_record(self.sheet.previous)
        return digest([release(), settings, *(p for s in sources for p in _content(s))])


def _content(source: object) -> Iterator[Any]:
    if (stock := getattr(source, "stock", None)) is not None:
        groups, meta = stock._to_groups()
        yield from (meta, source.model._table() if isinstance(source, Assessment | Fit) else None)
        arrays = [
            *groups.values(),
            *([source.posterior[["biomass"]]] if isinstance(source, Fit) else []),
        ]
        yield from (array.values for group in arrays for array in group.variables.values())


def make_plan(request: Request, fit_file: Path | None = None, stock: Stock | None = None) -> Plan:
    """Raises every problem that can be known before the fit.

    Each step is imported only if the study has it, since that takes a noticeable time.
    """
    study, notes = request.study, list(request.notes)
    saved, base = None, None
    if fit_file is not None:
        saved = load_fit(fit_file)
        base = Assessment.of(saved)
        notes += require_same(request, saved, fit_file)
    if base is None and (stock or study.data or not study.mse):
        try:
            stock = stock or request.read()
            if not study.advises or _needs_a_fit(request):
                base = plan_assessment(request, stock, study.model, study.fit)
        except InputError as error:
            raise InputError(*error.problems, *_procedure_problems(request)) from None
    if base is None and (study.model or study.diagnostics or study.forecast):
        raise InputError(f"{request.label}: [model], [diagnostics] and [forecast] need [data].")

    def diagnostics() -> "Diagnostics | None":
        from bayesfish.study.diagnostics import Diagnostics

        return Diagnostics.plan(request, study.diagnostics, base) if base else None

    def forecast() -> None:
        if study.operating_model:
            from bayesfish.project.settings import Conditioning

            with request.at("operating_model"):
                Conditioning(**study.operating_model)
        if study.forecast and base:
            from bayesfish.study.advice import check_forecast

            check_forecast(request, study.forecast, base)

    def strategy() -> "Strategy | None":
        if study.mse is None:
            return None
        from bayesfish.study.strategy import Strategy

        return Strategy.plan(request, study.mse, base)

    def sheet() -> "Sheet | None":
        if not study.advises:
            return None
        from bayesfish.study.sheet import Sheet

        return Sheet.plan(request, base.stock if base else stock, base)

    examining, _, testing, advising = together(diagnostics, forecast, strategy, sheet)
    plan = Plan(study, base, saved, examining, testing, advising)
    return replace(plan, notes=(*notes, *unused_keys(plan)))


def _needs_a_fit(request: Request) -> bool:
    from bayesfish.study.sheet import needs_a_fit

    return needs_a_fit(request)


def _procedure_problems(request: Request) -> list[str]:
    """Those that do not depend on the data or the model, to be told along with theirs."""
    if request.study.mse is None or request.study.mse.tests_the_advice:
        return []
    from bayesfish.study.strategy import plan_entries

    try:
        plan_entries(request, request.study.mse, None)
    except InputError as error:
        return error.problems
    return []
