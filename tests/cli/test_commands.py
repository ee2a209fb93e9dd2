import json
import re
import subprocess
import sys
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import bayesfish as bf

MSE = '[mse]\niterations = 20\nyears = 6\n[[mse.procedures]]\nuse = "biodyn"\n'


def summary(folder="results"):
    return json.loads(Path(folder, "summary.json").read_text())


def imported_by(*arguments):
    code = "import atexit, sys; atexit.register(lambda: print(*sys.modules, file=sys.stderr))\n"
    code += "from bayesfish.cli.main import main; main()"
    done = subprocess.run([sys.executable, "-c", code, *arguments], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return set(done.stderr.split())


@pytest.mark.slow
def test_help_and_check_import_nothing_that_they_do_not_need(files):
    assert not imported_by("--help") & {"numpy", "pandas", "rich", "pydantic"}
    assert not imported_by("check", files.dab) & {"numba", "pymc", "matplotlib", "scipy"}
    assert "dask.base" not in imported_by("check", files.dab)


def test_check_says_what_was_understood(bayesfish, files):
    done = bayesfish("check", files.dab, "--fbar", 2, 3, "--no-plus-group")
    assert done.status == 0
    for text in ("1991-2010 (20)", "1-5 (the last is not", "ages 2-3", "survey_1", "No errors"):
        assert text in done.out


def test_check_tells_every_problem_of_a_study_and_its_data(bayesfish):
    Path("a.csv").write_text("year,catch\n2000,x\n2001,-5\n")
    Path("a.toml").write_text('[data]\nstock = "a.csv"\n[fit]\nmethd = "ml"\n[mse]\nyears = 0\n')
    done = bayesfish("check", "a.toml")
    assert (done.status, done.out) == (2, "")
    for text in ("Did you mean 'method'", "mse: years", "a.csv, line 2", "a.csv, line 3"):
        assert text in done.err


@pytest.mark.slow
def test_check_draws_the_data(bayesfish, files):
    assert bayesfish("check", files.dab, "--out", "plots").status == 0
    assert {"data.html", "catch.png", "cohorts.png"} <= {p.name for p in Path("plots").iterdir()}


def test_names_cannot_steer_the_terminal(bayesfish):
    Path("a.csv").write_text("year,catch,\x1b[2J[red]x\n2000,1,1\n2001,1,2\n")
    assert "?[2J[red]x" in bayesfish("check", "a.csv").out


@pytest.mark.parametrize("name", ["tuna", "dab"])
def test_init_writes_a_study_whose_every_example_is_valid(bayesfish, files, name):
    assert bayesfish("init", getattr(files, name), "--out", "sub/a.toml").status == 0
    assert bayesfish("check", "sub/a.toml").status == 0
    assert bayesfish("init", files.tuna, "--out", "sub/a.toml").status == 2
    examples = re.sub(r"(?m)^# (?=\[|(?!exclude)\w+ = )", "", Path("sub/a.toml").read_text())
    Path("sub/a.toml").write_text(examples)
    assert "mse" in tomllib.loads(Path("sub/a.toml").read_text())
    done = bayesfish("check", "sub/a.toml")
    assert done.status == 0, done.err


@pytest.mark.slow
def test_bare_data_get_the_default_model_and_the_fixed_outputs(bayesfish, files):
    done = bayesfish("fit", files.tuna, "--out", "results")
    assert done.status == 0 and "Warning" not in done.err and "Sampling" not in done.out
    found, fit = summary(), bf.load("results/fit.nc")
    assert found["converged"] and found["rhat_max"] < 1.01 < 400 < found["ess_min"]
    assert set(found["seconds"]) == {"compile", "fit", "mse", "total"}
    assert found["estimates"]["K"]["estimate"] == pytest.approx(np.median(fit.posterior["K"]))
    assert found["estimates"]["K"]["lower"] < 1000 < found["estimates"]["K"]["upper"]
    assert fit.model == bf.model("production")
    assert list(pd.read_csv("results/series.csv")) == [
        "quantity",
        "year",
        "estimate",
        "lower",
        "upper",
    ]
    assert "<img" in Path("results/report.html").read_text()


def test_a_fit_that_does_not_converge_is_written_and_marked(bayesfish, files, undrawn):
    text = f'[data]\nstock = "{files.tuna.as_posix()}"\n[fit]\ndraws = 20\nmax_draws = 20\n'
    Path("a.toml").write_text(text)
    done = bayesfish("fit", "a.toml")
    assert done.status == 3 and "NOT CONVERGED" in done.out
    assert not summary()["converged"] and not bf.load("results/fit.nc").converged
    again = bayesfish("fit", "a.toml")
    assert again.status == 3 and "up to date" in again.out and "NOT CONVERGED" in again.out


@pytest.mark.slow
def test_another_runs_results_are_replaced_only_by_force(bayesfish, study, undrawn):
    assert bayesfish("run", study(MSE)).status == 0
    Path("results/notes.txt").write_text("mine")
    before = Path("results/fit.nc").read_bytes()
    refused = bayesfish("fit", study(), "--seed", 2)
    assert refused.status == 2 and "--force" in refused.err
    assert Path("results/fit.nc").read_bytes() == before
    assert bayesfish("fit", study(), "--seed", 2, "--force").status == 0
    left = {path.name for path in Path("results").glob("[!.]*")}
    assert left == {
        "fit.nc",
        "series.csv",
        "summary.json",
        "report.html",
        "report.xlsx",
        "notes.txt",
    }


@pytest.mark.slow
@pytest.mark.parametrize("command", ["fit", "mse"])
def test_a_finished_command_is_up_to_date_until_something_changes(
    bayesfish, study, files, undrawn, command
):
    def written():
        return {path: path.stat().st_mtime_ns for path in Path("results").iterdir()}

    Path("tuna.csv").write_text(files.tuna.read_text())
    path = study(MSE)
    path.write_text(path.read_text().replace(files.tuna.as_posix(), "tuna.csv"))
    assert bayesfish(command, path).status == 0
    before, series = written(), Path("results/series.csv").read_text()
    again = bayesfish(command, path)
    assert again.status == 0 and "up to date" in again.out and written() == before

    Path("results/series.csv").unlink()
    mended = bayesfish(command, path)
    assert mended.status == 0 and "Maximising" not in mended.err
    assert Path("results/series.csv").read_text() == series

    Path("results/series.csv").write_text("my notes")
    refused = bayesfish(command, path)
    assert refused.status == 2 and "series.csv changed" in refused.err
    Path("results/series.csv").write_text(series)
    pd.read_csv("tuna.csv").eval("catch = 1.1 * catch").to_csv("tuna.csv", index=False)
    assert bayesfish(command, path).status == 2


@pytest.mark.slow
def test_an_mse_from_a_saved_fit_equals_that_of_a_whole_run(bayesfish, study, undrawn):
    path = study(MSE)
    assert bayesfish("run", path, "--out", "whole").status == 0
    assert bayesfish("fit", path, "--out", "steps").status == 0
    assert bayesfish("mse", path, "--out", "steps").status == 0
    options = ("--procedure", "biodyn", "--iterations", 20, "--years", 6, "--out", "bare")
    assert bayesfish("mse", "steps/fit.nc", *options).status == 0
    whole = pd.read_csv("whole/performance.csv")
    assert list(whole) == ["procedure", "period", "statistic", "value", "mc_se"]
    for folder in ("steps", "bare"):
        pd.testing.assert_frame_equal(pd.read_csv(f"{folder}/performance.csv"), whole)
    columns = ["procedure", "quantity", "year", "estimate", "lower", "upper"]
    assert list(pd.read_csv("whole/trajectories.csv")) == columns
    assert "up to date" in bayesfish("mse", path, "--out", "steps").out
    assert bayesfish("mse", path, "--years", 5, "--out", "steps").status == 2


def test_diagnose_from_a_saved_fit(bayesfish, study, undrawn):
    bayesfish("fit", study())
    done = bayesfish("diagnose", "results", "--check", "retrospective", "--peels", 2, "-o", "d")
    assert done.status == 0 and "Mohn's rho" in done.out
    assert set(pd.read_csv("d/diagnostics/retrospective.csv")["peel"]) == {0, 1, 2}
    assert "not run" in set(pd.read_csv("d/scorecard.csv")["verdict"])


@pytest.mark.slow
def test_export_gives_the_stock_and_the_draws_back(bayesfish, files, undrawn):
    Path("model.toml").write_text('family = "catch-at-age"\ncatch_sd = "~ 1"')
    assert bayesfish("fit", files.dab, "--model", "model.toml", "--method", "ml").status == 0
    assert bayesfish("export", "results/fit.nc", "--draws", 7).status == 0
    xr.testing.assert_equal(bf.read_stock("export/lowestoft").data, bf.read_stock(files.dab).data)
    assert len(pd.read_csv("export/flr/harvest.csv")) == 7 * 20 * 5
    assert bayesfish("export", files.dab).status == 2


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["fit", "absent.csv"], "no such file"),
        (["fit"], "Nothing was named"),
        (["check", "."], "no data files"),
        (["check", "a.csv", "--fbar", "young"], "as in --fbar 2-6"),
        (["mse", "absent.nc"], "No procedure is named"),
        (["diagnose", "absent.nc"], "no such file"),
        (["fitt"], "No such command"),
    ],
)
def test_bad_arguments_exit_with_2(bayesfish, arguments, message):
    done = bayesfish(*arguments)
    assert done.status == 2 and message in done.err
    assert not Path("results").exists()


def test_a_fault_of_our_own_is_one_line(bayesfish, files, monkeypatch):
    monkeypatch.delenv("BAYESFISH_DEBUG", raising=False)
    monkeypatch.setattr("bayesfish.cli.printing.describe_stock", lambda *_: 1 / 0)
    done = bayesfish("check", files.tuna)
    assert done.status == 1 and "BAYESFISH_DEBUG" in done.err


@pytest.mark.slow
def test_demo_shows_the_truth_and_leaves_a_study_that_runs(bayesfish):
    done = bayesfish("demo", "--out", "demo")
    assert done.status == 0, done.err
    assert "Warning" not in done.err
    assert "truth" in Path("demo/report.html").read_text().split("Summary", 1)[1].lower()
    assert bayesfish("check", "demo/demo.toml").status == 0


@pytest.mark.slow
def test_a_saved_fit_is_refused_for_a_study_of_other_data_or_another_model(
    bayesfish, study, files, undrawn
):
    path = study("[forecast]")
    assert bayesfish("fit", path).status == 0
    text = path.read_text()
    changes = {"[data]": (files.tuna.name, files.dab.name), "[model]": ("biodyn", "jabba")}
    for table, change in changes.items():
        path.write_text(text.replace(*change))
        done = bayesfish("run", path, "--fit", "results", "--out", "other")
        assert done.status == 2 and f"its {table} is not that of the saved fit" in done.err
    path.write_text("[forecast]\ncatch_options = true\nkobe = true\niterations = 20")
    done = bayesfish("run", path, "--fit", "results", "--out", "other")
    assert done.status == 0 and "Blim is about" in done.out and "Kobe II" in done.out


@pytest.mark.slow
def test_reference_points_far_beyond_the_data_put_the_status_in_doubt(bayesfish, shared):
    data = f"[data]\nstock = '{shared('data/cod')}'\nfbar = [2, 4]\n"
    rest = "[model]\nuse = 'sam'\n[fit]\nmethod = 'ml'\n"
    Path("cod.toml").write_text(f"{data}{rest}[operating_model]\nrecruitment = 'beverton-holt'")
    done = bayesfish("run", "cod.toml")
    assert done.status == 0 and "extrapolation" in done.err
    assert "extrapolation" in Path("results/summary.json").read_text()
    assert "In doubt, as the reference" in Path("results/report.html").read_text("utf-8")
