"""Running a study: each step in turn, with its results saved before the next one starts."""

import os
import time
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from types import MappingProxyType
from typing import Any

from bayesfish._keywords import checks_keywords
from bayesfish._progress import Progress
from bayesfish._storage import FORMAT_VERSION
from bayesfish.assess.fit import Fit
from bayesfish.errors import InputError, warn
from bayesfish.study.folder import Folder, locked
from bayesfish.study.plan import Plan, make_plan
from bayesfish.study.request import open_request
from bayesfish.study.work import Work


@dataclass(frozen=True, eq=False, repr=False)
class StudyResult:
    """What a study found.

    Attributes:
        folder: Where its files are.
        summary: The content of `summary.json`.
        fit: The fit; None for a study of life-history stocks alone.
        results: As far as the study has them: "examination", "ensemble", "points", "advice",
            "explanation", "operating_model", "forecasts" (by scenario), "mse", "tunings" (by
            procedure), and each table under its file's name.
    """

    folder: Path
    summary: Mapping[str, Any]
    fit: Fit | None
    results: Mapping[str, Any]

    @property
    def converged(self) -> bool:
        """Whether every fit of the study did."""
        return bool(self.summary["converged"])

    def __repr__(self) -> str:
        verdict = "converged" if self.converged else "NOT CONVERGED"
        if self.summary["doubts"]:
            verdict += ", IN DOUBT"
        return f"StudyResult({str(self.folder)!r}, {verdict}; results: {', '.join(self.results)})"


@checks_keywords
def run_study(
    path: str | os.PathLike[str],
    out: str | os.PathLike[str],
    *,
    force: bool = False,
    overrides: Mapping[str, Any] | None = None,
    progress: Progress | None = None,
) -> StudyResult:
    """Do all that a study file lists, as `bayesfish run` does.

    Args:
        path: The study file.
        out: The folder for the results. A run of the same study goes on from what it saved there.
        force: Whether to replace another run's results in `out`.
        overrides: Changes to the file's tables, such as `{"mse": {"iterations": 100}}`.
        progress: Called with a label, the work done and the work in all.

    Returns:
        The results, which are also written to `out`.

    Examples:
        >>> import bayesfish as bf
        >>> from pathlib import Path
        >>> path = bf.write_lowestoft(bf.simulate_stock(seed=1, years=12, ages=4).stock, "data")
        >>> size = Path("study.toml").write_text('data.stock = "data"\\nmodel.use = "xsa"')
        >>> results = bf.run_study("study.toml", "results")
    """
    began = time.perf_counter()
    plan = make_plan(open_request([Path(path)], overrides or {}))
    with locked(Path(out)):
        return execute(plan, Folder(Path(out), plan.identity(), force), progress, began)


def execute(
    plan: Plan, folder: Folder, progress: Progress | None, began: float, truth: Any = None
) -> StudyResult:
    study = plan.study
    work = Work(folder, study.seed, progress or (lambda *_: None))
    for note in plan.notes:
        work.note(note)
    fit = plan.saved
    if fit is not None:
        work.review(fit)
        if not folder.extends:
            folder.save("fit.nc", fit)
    elif plan.assessment is not None:
        fit = work.fit(plan.assessment)
    facts: dict[str, Any] = fit.summary() if fit else {"seed": study.seed, "estimates": {}}
    spent = {} if plan.saved else facts.get("seconds", {})
    work.summary |= facts | {"seconds": {"compile": 0.0, "fit": 0.0, **spent, "mse": 0.0}}

    work.summary["warnings"] = list(fit.warnings) if fit else []

    def summarize(complete: bool) -> None:
        work.summary["seconds"]["total"] = time.perf_counter() - began
        work.summary |= {"converged": not work.unconverged, "unconverged": work.unconverged}
        of_sheet = getattr(work.found.get("advice"), "doubts", ())
        doubts = list(dict.fromkeys([*work.doubts, *of_sheet]))
        work.summary["warnings"] += [d for d in doubts if d not in work.summary["warnings"]]
        notes = [*work.notes, *(fit.stock.notes + fit.notes if fit else ())]
        work.summary |= {"doubts": doubts, "notes": notes, "complete": complete}
        folder.save("summary.json", work.summary | {"format_version": FORMAT_VERSION})

    if fit is not None:
        folder.save("series.csv", fit.series())
        if "f_by_fleet" in fit.posterior:
            from bayesfish.project.fleets import fitted_by_fleet

            folder.save("series_by_fleet.csv", fitted_by_fleet(fit))
    summarize(complete=False)
    try:
        _later_steps(plan, work, fit)
    except InputError as error:
        if fit is None:
            raise
        _report(work, fit, study.title, truth)
        summarize(complete=False)
        kept = (
            f"The fit and its report are saved in {folder.path}. To go on from that fit, add "
            f"--fit {folder.path / 'fit.nc'} --force."
        )
        raise InputError(*error.problems, kept) from None
    _report(work, fit, study.title, truth)
    summarize(complete=True)
    beyond_fit = bool(study.diagnostics or study.advises or study.forecast or study.mse)
    folder.finish(beyond_fit, not work.unconverged)
    return StudyResult(folder.path, work.summary, fit, MappingProxyType(work.found))


def _later_steps(plan: Plan, work: Work, fit: Fit | None) -> None:
    study = plan.study
    projected = plan.diagnostics.run(work, fit) if plan.diagnostics and fit else fit
    if plan.sheet is not None:
        plan.sheet.run(work, projected)
    if projected is not None and (study.forecast or (study.operating_model and not study.mse)):
        from bayesfish.study.advice import run_forecast

        run_forecast(work, study.forecast, projected, study.operating_model)
    if plan.strategy is not None:
        plan.strategy.run(work, projected, plan.sheet.points if plan.sheet else None)


def _report(work: Work, fit: Fit | None, title: str | None, truth: Any) -> None:
    if fit is None and "mse" not in work.found:
        return
    work.progress("Writing the report", 0, 1)
    from bayesfish.report.document import report

    subject = fit or work.found["mse"]
    shown = [result for result in work.shown if result is not subject]
    if fit is None:
        shown = [work.found["tunings"]]
    else:
        shown.append(work.found.get("operating_model"))
    page = report(subject, *shown, title=title, truth=truth)
    work.folder.save("report.html", page)
    work.folder.save("report.xlsx", page)
    if "mse" in work.found:
        from bayesfish.report.managers import html_of

        work.folder.save("managers.html", html_of(work.found["mse"], title))
    for doubt in page._contents.misfits:
        work.summary["warnings"].append(doubt)
        warn(doubt)
    for doubt in (d for d in page._contents.doubts if d not in work.summary["warnings"]):
        work.summary["warnings"].append(doubt)
        if not work.found.keys() & {"operating_model", "points"}:  # which give their own warnings
            warn(doubt)
    work.progress("Writing the report", 1, 1)
