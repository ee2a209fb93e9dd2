"""From a file to an advice sheet, by the command and by a study."""

import json
from pathlib import Path

import pandas as pd
import pytest

SHEET = ("advice.html", "advice.xlsx", "catch_options.csv", "ices_points.csv")
QUICK = "[reference_points]\niterations = 50\nyears = 40\n"


@pytest.mark.slow
def test_a_file_that_holds_an_assessment_is_not_refitted(bayesfish, shared, undrawn):
    agreed = "--blim", 30828, "--fmsy", 0.2, "--btrigger", 50000
    done = bayesfish("advise", shared("data/ices-stocks/sol.27.4.rds"), *agreed)
    assert done.status == 0 and all(Path("results", name).is_file() for name in SHEET)
    assert json.loads(Path("results/summary.json").read_text())["method"] == "given"
    points = pd.read_csv("results/ices_points.csv").set_index("point")["value"]
    assert points["blim"] == 30828 and points["bpa"] == pytest.approx(42838, rel=1e-3)
    assert (points["fmsy"], points["btrigger"]) == (0.2, 50000)


@pytest.mark.slow
def test_one_study_has_one_set_of_points(bayesfish, files, undrawn):
    Path("study.toml").write_text(
        f"[data]\nstock = '{files.dab}'\n[fit]\nmethod = 'ml'\n{QUICK}[advice]\niterations = 50\n"
        "[forecast]\niterations = 50\ncatch_options = true\n"
        "[mse]\niterations = 5\nyears = 2\n[[mse.procedures]]\nestimator = 'perfect'\nrule = 'ices'"
    )
    done = bayesfish("run", "study.toml")
    assert done.status == 0, done.err
    points = pd.read_csv("results/ices_points.csv").set_index("point")["value"]
    used = pd.read_csv("results/reference_points.csv").set_index("point")
    assert (used["ssb"]["blim"], used["f"]["msy"]) == pytest.approx(
        (points["blim"], points["fmsy"])
    )
    assert Path("results/forecast_catch_options.csv").is_file()
    assert bayesfish("advise", "results", "--out", "again", "--method", "ml").status == 2


def test_a_rule_for_an_index_needs_no_fit(bayesfish, files):
    done = bayesfish("advise", files.tuna, "--rule", "rb", "--last-advice", 100)
    assert done.status == 0 and not Path("results/fit.nc").exists()
    assert "no more than" in Path("results/advice.html").read_text("utf-8")


def test_the_sheet_has_the_studys_title(bayesfish, files, undrawn):
    Path("study.toml").write_text(
        f"title = 'Tuna of the deep'\n[data]\nstock = '{files.tuna}'\n[advice]\nrule = 'rb'"
    )
    assert bayesfish("advise", "study.toml").status == 0
    assert "<h1>Tuna of the deep</h1>" in Path("results/advice.html").read_text("utf-8")


def test_settings_are_checked_before_the_fit(bayesfish, files):
    for table, message in (
        ("[advice]\nlast_advise = 1", "last_advice"),
        ("[reference_points]\nblim = 1", "need an assessment with ages"),
    ):
        Path("study.toml").write_text(f"[data]\nstock = '{files.tuna}'\n{table}")
        done = bayesfish("check", "study.toml")
        assert done.status == 2 and message in done.err


@pytest.mark.slow
def test_fit_refits_a_saved_sam_fit_with_its_configuration(bayesfish, shared, undrawn):
    assert bayesfish("fit", shared("data/saithe"), "--method", "ml").status == 0
    assert bayesfish("fit", shared("data/saithe"), "--model", "given", "--out", "given").status == 0
    ours, theirs = (
        pd.read_csv(f"{folder}/series.csv").query("quantity == 'ssb'")["estimate"]
        for folder in ("results", "given")
    )
    pd.testing.assert_series_equal(ours, theirs, rtol=1e-3)
