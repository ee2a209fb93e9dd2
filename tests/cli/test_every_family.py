"""Each family, with fleets and without, through every command to a report."""

import json
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import bayesfish as bf
from bayesfish.report import page
from bayesfish.report.document import Report

STEPS = """
[advice]
iterations = 20
[forecast]
iterations = 20
years = 2
catch_options = true
[mse]
iterations = 3
years = 3
[[mse.procedures]]
estimator = "shortcut"
rule = "ices"
"""
CHECKS = "[diagnostics]\npeels = 1\nreplicates = 2\nstarts = 1\n"
POINTS = "[reference_points]\niterations = 20\nyears = 30\n"
BIOLOGY = ["stock_weight", "natural_mortality", "maturity"]


def write_tables(folder, fleets, assessed):
    """Long tables of a simulated stock. An `assessed` one comes with its true N and F."""
    simulation = bf.simulate_stock(seed=1, years=16, ages=4, indices=1, fleets=fleets)
    stock, survey = simulation.stock, simulation.stock.indices[0]
    caught = stock.data if stock.fleets is None else stock.fleets
    table = caught[["catch_numbers", "catch_weight"]].merge(stock.data[BIOLOGY])
    table.to_dataframe().to_csv(folder / "catch.csv")
    index = survey.values.rename("index").to_dataframe().dropna()
    index.assign(survey="s1", start=0.65, end=0.65).to_csv(folder / "survey.csv")
    results = {"stock_n.csv": "numbers", "fatage.csv": "f"} if assessed else {}
    for file, name in results.items():
        simulation.truth[name].transpose("year", "age").to_pandas().to_csv(folder / file)
    return ["catch.csv", "survey.csv", *results]


def tagging(graph, stock):
    import pymc as pm

    pm.Normal("tagging", pm.math.log(graph["fbar"][5]), 1, observed=np.log(0.3))


@pytest.fixture
def unsaved_figures(monkeypatch):
    """Every figure is built, but not laid out as SVG, which is most of a report's time."""
    monkeypatch.setattr(page.Figure, "savefig", lambda *_, **__: None)


@pytest.fixture
def command(bayesfish):
    """Runs a command to its end, and gives the report. One that is not `drawn` is only sorted."""

    def run(name, *arguments, drawn=True):
        with pytest.MonkeyPatch.context() as patch:
            if not drawn:
                patch.setattr(Report, "html", "")
            done = bayesfish(name, *arguments, "--out", name)
        summary = json.loads(Path(name, "summary.json").read_text())
        assert summary["complete"] and done.status == (0 if summary["converged"] else 3), done.err
        return Path(name, "report.html").read_text("utf-8")

    return run


@pytest.mark.slow
@pytest.mark.parametrize("fleets", [1, 2])
@pytest.mark.parametrize(
    "family", ["catch-at-age", "state-space", "production", "xsa", "given", "extended"]
)
def test_every_command_ends_in_a_report(command, unsaved_figures, tmp_path, family, fleets):
    """The report of `diagnose` has all that of `fit` has, and that of `run` all of `advise`'s."""
    files = write_tables(tmp_path, fleets, assessed=family == "given")
    if family == "extended":
        # A study file cannot name code, so the commands start from a saved fit.
        with warnings.catch_warnings(action="ignore", category=bf.BayesfishWarning):
            model = bf.model("state-space" if fleets > 1 else "catch-at-age").extend(tagging)
            saved = model.optimize(bf.read_stock(files), seed=1, draws=40).save("own.nc")
    else:
        use = "sam" if (family, fleets) == ("state-space", 2) else family
        # Sixteen years cannot tell r from K without a prior.
        model = f"use = '{use}'\n" + "fixed.r = 0.6\n" * (family == "production")
        fitting = f"[data]\nstock = {files}\n[model]\n{model}[fit]\nmethod = 'ml'\ndraws = 40"
        Path("fit.toml").write_text(fitting)
        command("fit", "fit.toml", drawn=False)
        saved = "fit/fit.nc"

    # Other tests run every check on a fit with one fleet.
    by_fleet = fleets > 1 and family in ("state-space", "extended")
    Path("checks.toml").write_text(CHECKS + "checks = ['retrospective']" * (not by_fleet))
    report = command("diagnose", "checks.toml", saved)
    assert "Kobe plot" in report
    assert ("Retrospective." in report) == (family not in ("given", "extended"))

    Path("study.toml").write_text(STEPS + POINTS * (family != "production"))
    command("advise", "study.toml", saved, drawn=False)
    report = command("run", "study.toml", "--fit", saved)
    assert "Catch scenarios" in report and "Risk by year" in report
    assert ("Each fleet under each procedure" in report) == by_fleet
    alone, in_a_run = (pd.read_csv(f"{name}/catch_options.csv") for name in ("advise", "run"))
    pd.testing.assert_frame_equal(alone, in_a_run)
