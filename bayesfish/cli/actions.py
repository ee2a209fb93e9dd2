"""What each command does with its arguments."""

import time
import warnings
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from bayesfish._progress import progress_bars
from bayesfish.cli import printing
from bayesfish.cli.terminal import DONE, NOT_CONVERGED, remark, say
from bayesfish.data.write import write_text
from bayesfish.errors import BayesfishWarning, InputError
from bayesfish.study.request import Request, open_request
from bayesfish.study.settings import DiagnosticsTable, Study
from bayesfish.study.template import study_text

if TYPE_CHECKING:
    from bayesfish.study.plan import Plan
    from bayesfish.study.run import StudyResult

# The tables of a study that each command leaves alone.
_OF_ADVICE = ("reference_points", "advice")
_SKIPPED = {
    "fit": ("diagnostics", *_OF_ADVICE, "forecast", "mse"),
    "diagnose": (*_OF_ADVICE, "forecast", "mse"),
    "advise": ("diagnostics", "forecast", "mse"),
    "mse": ("diagnostics", "advice", "forecast"),
    "run": (),
}


def request_for(paths: Sequence[Path], changes: Mapping[str, Any]) -> Request:
    if not paths and "data" not in changes:
        raise InputError("Nothing was named. Give a study file, data files or a folder.")
    return open_request(paths, changes)


def check(paths: Sequence[Path], changes: Mapping[str, Any], out: Path | None) -> int:
    request = request_for(paths, changes)
    stock, plan = None, None
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", BayesfishWarning)
        if request.label:
            from bayesfish.study.plan import make_plan

            plan = make_plan(request)
            stock = getattr(plan.assessment or plan.sheet, "stock", None)
        else:
            stock = request.read()
    doubts = list(dict.fromkeys(str(w.message) for w in caught if w.category is BayesfishWarning))
    if stock is not None:
        say(printing.describe_stock(stock, doubts))
    if plan is not None:
        say(printing.describe_plan(plan))
    if out is not None and stock is None:
        remark("Note", "--out is not used, as the study has no data to draw.")
    elif out is not None and stock is not None:
        from bayesfish.report.document import report, save_data_plots

        save_data_plots(stock, out)
        say(f"The data are drawn in {report(stock).save(out / 'data.html')}.")
    say(f"No errors{f', {len(doubts)} warning' + 's' * (len(doubts) > 1) if doubts else ''}.")
    return DONE


def init(paths: Sequence[Path], changes: Mapping[str, Any], out: Path, force: bool) -> int:
    request = request_for(paths, changes)
    if request.label or request.study.data is None:
        raise InputError("`init` writes a study file from data. Give it data files or a folder.")
    target = out if out.suffix.lower() == ".toml" else out / "study.toml"
    if target.exists() and not force:
        raise InputError(f"{target} is there already. Choose another with --out, or add --force.")
    write_text(study_text(request.read(), request.study.data, target), target)
    say(f"Wrote {target}. Look it over, and then: bayesfish run {target} --out results")
    return DONE


def demo(out: Path, seed: int, force: bool) -> int:
    with progress_bars() as progress:
        from bayesfish.study.demo import run_demo

        result = run_demo(out, seed, force, progress)
    return _up_to_date(out, result) if isinstance(result, bool) else _conclude(result)


def work(
    command: str,
    paths: Sequence[Path],
    changes: Mapping[str, Any],
    out: Path,
    force: bool,
    saved: Path | None = None,
    model: str | None = None,
) -> int:
    """`fit`, `diagnose`, `advise`, `mse` and `run`, which differ in the steps that they take."""
    began = time.perf_counter()
    paths, saved = _study_and_fit(command, paths, saved, out)
    if saved and (model or changes.keys() & {"fit", "data", "model"}):
        raise InputError("A saved fit has its own data, model and method. Leave those options out.")
    request = open_request(paths, changes) if saved else request_for(paths, changes)
    steps: dict[str, Any] = dict.fromkeys(_skipped(command, request.study))
    if command == "diagnose":
        steps["diagnostics"] = request.study.diagnostics or DiagnosticsTable()
    if command == "advise":
        steps["advice"] = request.study.advice or {}
    if model:
        is_file = Path(model).is_file()
        steps["model"] = request.study.model | {
            "use": str(Path(model).absolute()) if is_file else model
        }
    if command == "mse" and request.study.mse is None:
        raise InputError("No procedure is named. Give a study with [mse], or --procedure ices-xsa.")
    notes, advice = _left_out(command, request.study), request.study.advice
    request = replace(request, study=request.study.replace(**steps), notes=notes)

    from bayesfish.study.folder import Folder, finished_verdict, last_identity, locked
    from bayesfish.study.plan import make_plan
    from bayesfish.study.run import execute

    plan = make_plan(request, saved)
    if command == "mse" and advice is not None and plan.sheet is None:
        request, plan = _with_points_of_advice(request, plan, advice, saved)
    extends = saved is not None and saved.resolve() == (out / "fit.nc").resolve()
    if extends and request.study.data and not force:
        # The fit in `out` may be the one that this same command made the last time.
        with suppress(InputError):
            if (whole := make_plan(request)).identity() == last_identity(out):
                plan, saved, extends = whole, None, False
    if plan.sheet and plan.sheet.previous and plan.sheet.previous.resolve() == out.resolve():
        raise InputError(f"{out} holds the previous advice. Choose another folder with --out.")
    for note in plan.notes:
        remark("Note", note)
    identity = plan.identity()
    if not force and (converged := finished_verdict(out, identity)) is not None:
        return _up_to_date(out, converged)
    if saved:
        say(f"Starting from the fit in {saved}.", error=True)
    elif plan.assessment:
        for note in plan.assessment.stock.notes:
            remark("Note", note)
    with locked(out):
        folder = Folder(out, identity, force, extends)
        if folder.resumed:
            say(f"Going on from what this run had saved in {out}.", error=True)
        with progress_bars() as progress:
            result = execute(plan, folder, progress, began)
    return _conclude(result)


def _with_points_of_advice(
    request: Request, plan: "Plan", advice: Mapping[str, Any], saved: Path | None
) -> tuple[Request, "Plan"]:
    """[advice] alone implies EqSim's points, and `mse` judges by the same points as `run`."""
    from bayesfish.study.plan import make_plan
    from bayesfish.study.sheet import implies_points

    with request.at("advice"):
        if not implies_points(advice, plan.assessment):
            return request, plan
    note = "As under `bayesfish run`, [advice] gives the MSE the default [reference_points]."
    study = request.study.replace(reference_points={})
    request = replace(request, study=study, notes=(*request.notes, note))
    return request, make_plan(request, saved)


def _skipped(command: str, study: Study) -> list[str]:
    """A procedure that is the advice's own needs the sheet."""
    needed = command == "mse" and study.mse is not None and study.mse.tests_the_advice
    return [name for name in _SKIPPED[command] if not (needed and name == "advice")]


def _left_out(command: str, study: Study) -> tuple[str, ...]:
    """A note on the study's tables that this command does not run."""
    tables = [f"[{name}]" for name in _skipped(command, study) if getattr(study, name) is not None]
    if not tables:
        return ()
    listed = f"{', '.join(tables)} {'are' if tables[1:] else 'is'}"
    return (f"{listed} not used by `bayesfish {command}`. `bayesfish run` does the whole study.",)


def _study_and_fit(
    command: str, paths: Sequence[Path], saved: Path | None, out: Path
) -> tuple[list[Path], Path | None]:
    """Part the saved fit from the other inputs. A folder may stand for its fit or its study."""
    rest = []
    for path in paths:
        holds_fit = command in ("diagnose", "advise", "mse") and (path / "fit.nc").is_file()
        if path.suffix.lower() == ".nc" or holds_fit:
            if saved or command == "fit":
                raise InputError(
                    f"{path} is a saved result. Give one, to `diagnose`, `advise` or `mse`."
                )
            saved = path
        else:
            study = path / "study.toml"
            rest.append(study if command in ("run", "mse") and study.is_file() else path)
    if command == "mse" and saved is None and (out / "fit.nc").is_file():
        saved = out
    if saved and any(path.suffix.lower() != ".toml" for path in rest):
        raise InputError("A saved fit holds its own data. Give it alone, or with a study file.")
    return rest, saved / "fit.nc" if saved and saved.is_dir() else saved


def _up_to_date(out: Path, converged: bool) -> int:
    from bayesfish.study.folder import saved_doubts

    say(f"The results in {out} are up to date. Add --force to work them out again.")
    if doubts := saved_doubts(out):
        say(printing.describe_doubts(doubts))
    if not converged:
        say("NOT CONVERGED: do not rely on them. The report says why.")
    return DONE if converged else NOT_CONVERGED


def _conclude(result: "StudyResult") -> int:
    say(printing.describe_result(result))
    return DONE if result.converged else NOT_CONVERGED
