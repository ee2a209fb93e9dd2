"""The commands. Each imports what it needs when it runs, so that `--help` is quick."""

import atexit
import gc
import sys
from collections.abc import Sequence
from importlib.machinery import PathFinder
from pathlib import Path
from typing import Annotated, Any

import typer

from bayesfish._version import __version__
from bayesfish.cli.options import Force, Inputs, Out, Seed, given, join_fbar, with_data_options
from bayesfish.cli.terminal import guarded

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
    epilog="Exit status: 0 done, 2 bad input, 3 finished without converging.",
)
Model = Annotated[str | None, typer.Option(metavar="NAME", help="A model's name, or its file.")]
Method = Annotated[
    str | None,
    typer.Option(
        metavar="NAME", help="nuts, ml, residual-bootstrap, parametric-bootstrap, jackknife"
    ),
]
SavedFit = Annotated[
    Path | None, typer.Option("--fit", metavar="FILE", help="A saved fit to start from.")
]
Workers = Annotated[int | None, typer.Option(metavar="N", help="How many cores the MSE uses.")]
Scheduler = Annotated[
    str | None, typer.Option(metavar="ADDRESS", help="A Dask scheduler to run the MSE on.")
]
RESULTS = Path("results")


def _show_version(asked: bool) -> None:
    if asked:
        print(f"bayesfish {__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Bayesian fish stock assessment and management strategy evaluation."""


@app.command()
@guarded
def demo(out: Out = Path("bayesfish-demo"), seed: Seed = 1, force: Force = False) -> int:
    """Take a simulated stock with a known truth along the whole path."""
    from bayesfish.cli import actions

    return actions.demo(out, seed or 0, force)


@app.command()
@guarded
@with_data_options
def check(
    inputs: Inputs = None,
    out: Annotated[Path | None, typer.Option(metavar="DIR", help="Draw the data there.")] = None,
    *,
    data: dict[str, Any],
) -> int:
    """Read, validate and describe a study or data. Nothing is fitted."""
    from bayesfish.cli import actions

    return actions.check(inputs or [], given(data=data), out)


@app.command()
@guarded
@with_data_options
def init(
    inputs: Annotated[
        list[Path] | None, typer.Argument(metavar="DATA...", help="Files or a folder.")
    ] = None,
    out: Annotated[Path, typer.Option(metavar="FILE", help="The file to write.")] = Path(
        "study.toml"
    ),
    force: Annotated[bool, typer.Option("--force", help="Replace that file.")] = False,
    *,
    data: dict[str, Any],
) -> int:
    """Write a commented study file for these data."""
    from bayesfish.cli import actions

    return actions.init(inputs or [], given(data=data), out, force)


@app.command()
@guarded
@with_data_options
def fit(
    inputs: Inputs = None,
    out: Out = RESULTS,
    model: Model = None,
    method: Method = None,
    seed: Seed = None,
    force: Force = False,
    *,
    data: dict[str, Any],
) -> int:
    """Fit a study's model, or the default model to bare data, and report."""
    from bayesfish.cli import actions

    changes = given(data=data, seed=seed, fit=given(method=method))
    return actions.work("fit", inputs or [], changes, out, force, model=model)


@app.command()
@guarded
def run(
    study: Annotated[Path, typer.Argument(metavar="STUDY", help="A study file.")],
    out: Out = RESULTS,
    saved: SavedFit = None,
    seed: Seed = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    force: Force = False,
) -> int:
    """Do all that a study lists: fit, diagnostics, advice, forecast and MSE.

    A run that was stopped goes on from what it had saved, if it is given the same folder.
    """
    from bayesfish.cli import actions

    changes = given(seed=seed, mse=given(workers=workers, scheduler=scheduler))
    return actions.work("run", [study], changes, out, force, saved)


@app.command()
@guarded
@with_data_options
def diagnose(
    inputs: Annotated[
        list[Path] | None,
        typer.Argument(metavar="FIT_STUDY_OR_DATA...", help="A saved fit, a study, or data."),
    ] = None,
    out: Out = RESULTS,
    saved: SavedFit = None,
    model: Model = None,
    method: Method = None,
    checks: Annotated[
        list[str] | None,
        typer.Option("--check", metavar="NAME", help="Only this check; repeatable."),
    ] = None,
    peels: Annotated[int | None, typer.Option(metavar="N", help="Years to peel off.")] = None,
    seed: Seed = None,
    force: Force = False,
    *,
    data: dict[str, Any],
) -> int:
    """Examine a fit as a review panel would, and report with a scorecard."""
    from bayesfish.cli import actions

    tables = {"fit": given(method=method), "diagnostics": given(checks=checks, peels=peels)}
    changes = given(data=data, seed=seed, **tables)
    return actions.work("diagnose", inputs or [], changes, out, force, saved, model)


@app.command()
@guarded
@with_data_options
def advise(
    inputs: Annotated[
        list[Path] | None,
        typer.Argument(metavar="STUDY_DATA_OR_FIT...", help="A study, data, or a saved fit."),
    ] = None,
    out: Out = RESULTS,
    saved: SavedFit = None,
    model: Model = None,
    method: Method = None,
    blim: Annotated[float | None, typer.Option(metavar="SSB", help="Blim, if it is known.")] = None,
    fmsy: Annotated[float | None, typer.Option(metavar="F", help="Fmsy, if it is known.")] = None,
    btrigger: Annotated[
        float | None, typer.Option(metavar="SSB", help="MSY Btrigger, if it is known.")
    ] = None,
    last_advice: Annotated[
        float | None, typer.Option(metavar="CATCH", help="To compare with.")
    ] = None,
    last_tac: Annotated[
        float | None, typer.Option(metavar="CATCH", help="The TAC in force.")
    ] = None,
    rule: Annotated[
        str | None, typer.Option(metavar="NAME", help="rb, for an index with no assessment.")
    ] = None,
    previous: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Last year's results, to explain the change.")
    ] = None,
    ssb_sd: Annotated[
        float | None, typer.Option(metavar="SD", help="For a given assessment with no uncertainty.")
    ] = None,
    seed: Seed = None,
    force: Force = False,
    *,
    data: dict[str, Any],
) -> int:
    """Find the reference points, and write a one-page advice sheet.

    Data that hold an assessment are not refitted, unless --model names one.
    """
    from bayesfish.cli import actions

    tables = {
        "model": given(ssb_sd=ssb_sd),
        "fit": given(method=method),
        "reference_points": given(blim=blim, fmsy=fmsy, btrigger=btrigger),
        "advice": given(last_advice=last_advice, last_tac=last_tac, rule=rule)
        | given(previous=previous and str(previous.absolute())),
    }
    changes = given(data=data, seed=seed, **tables)
    return actions.work("advise", inputs or [], changes, out, force, saved, model)


@app.command()
@guarded
def mse(
    inputs: Annotated[
        list[Path],
        typer.Argument(
            metavar="STUDY_AND_FIT...", help="A study with [mse], a saved fit, or both."
        ),
    ],
    out: Out = RESULTS,
    saved: SavedFit = None,
    procedure: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME", help="A ready-made procedure, such as ices-xsa; repeatable."),
    ] = None,
    iterations: Annotated[int | None, typer.Option(metavar="N", help="How many.")] = None,
    years: Annotated[int | None, typer.Option(metavar="N", help="Years to project.")] = None,
    seed: Seed = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    force: Force = False,
) -> int:
    """Test procedures in closed loop, from a saved fit.

    With no fit named, the one in the output folder is used.
    """
    from bayesfish.cli import actions

    table = given(iterations=iterations, years=years, workers=workers, scheduler=scheduler)
    table |= given(procedures=[{"use": name} for name in procedure or ()])
    return actions.work("mse", inputs, given(seed=seed, mse=table), out, force, saved)


@app.command()
@guarded
@with_data_options
def export(
    inputs: Annotated[
        list[Path] | None,
        typer.Argument(metavar="FIT_STUDY_OR_DATA...", help="A saved result, a study, or data."),
    ] = None,
    out: Out = Path("export"),
    draws: Annotated[
        int | None,
        typer.Option(metavar="N", min=1, help="The most draws to write; 1,000 by default."),
    ] = None,
    force: Force = False,
    *,
    data: dict[str, Any],
) -> int:
    """Write a stock as Lowestoft files, and saved draws as tables for FLR."""
    from bayesfish.cli import exporting

    return exporting.export(inputs or [], given(data=data), out, draws, force)


class _NoDask(PathFinder):
    """As if Dask were not installed. Where it is, xarray spends half a second importing it."""

    @classmethod
    def find_spec(cls, fullname: str, path: Any = None, target: Any = None) -> Any:
        return None if fullname == "dask" else super().find_spec(fullname, path, target)


def main(arguments: Sequence[str] | None = None) -> None:
    """The program `bayesfish`."""
    if arguments is None:
        arguments = sys.argv[1:]
        # Importing the libraries makes no garbage, and looking for it would add half a second.
        gc.set_threshold(100_000)
        atexit.register(gc.freeze)
        if arguments[:1] not in (["run"], ["mse"]):  # only an MSE can go to a cluster
            sys.meta_path[:] = [_NoDask if f is PathFinder else f for f in sys.meta_path]
    app(join_fbar(arguments), prog_name="bayesfish")
