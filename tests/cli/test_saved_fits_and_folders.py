import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

import bayesfish as bf
from bayesfish.assess import plausibility
from bayesfish.study.plan import make_plan
from bayesfish.study.request import open_request

pytestmark = pytest.mark.filterwarnings("ignore::bayesfish.BayesfishWarning")
MSE = "[mse]\niterations = 9\nyears = 2\n[[mse.procedures]]\nestimator = 'perfect'\nrule = 'ices'\n"
SAM = "[data]\nstock = 'dab'\n[fit]\nmethod = 'ml'\ndraws = 10\n[model]\nuse = 'sam'\n"
HOLDING = """
import pathlib, time
from bayesfish.study.folder import locked
with locked(pathlib.Path("results")):
    print("holding", flush=True)
    time.sleep(600)
"""


def test_changed_numbers_of_a_given_assessment_make_its_fit_stale(bayesfish, shared, undrawn):
    shutil.copytree(shared("data/faults/stale-fit"), "s", copy_function=shutil.copyfile)
    assert bayesfish("fit", "s/study.toml").status == 0
    make_plan(open_request([Path("s/study.toml")], {}), Path("results/fit.nc"))
    for new in Path("s/new").iterdir():
        shutil.copyfile(new, Path("s/data") / new.name)
    others = [(command, "--fit", "results") for command in ("run", "diagnose", "advise")]
    for command, *options in [("mse",), *others]:
        done = bayesfish(command, "s/study.toml", *options)
        assert done.status == 2 and "differ in the numbers and F" in done.err


@pytest.mark.parametrize(
    "name, key, place",
    [("dab/model.cfg", "", "[data]"), ("my.cfg", "config = 'my.cfg'", "[model]")],
)
def test_a_changed_configuration_makes_a_fit_stale(bayesfish, files, undrawn, name, key, place):
    shutil.copytree(files.dab, "s/dab")
    Path("s", name).write_text("$corFlag\n0\n")
    Path("s/study.toml").write_text(f"{SAM}{key}\n{MSE}")
    assert bayesfish("fit", "s/study.toml").status in (0, 3)
    make_plan(open_request([Path("s/study.toml")], {}), Path("results/fit.nc"))
    Path("s", name).write_text("$corFlag\n1\n")
    done = bayesfish("mse", "s/study.toml")
    assert done.status == 2 and f"its {place} is not that of the saved fit" in done.err


def test_paths_start_from_the_file_that_names_them(bayesfish, files):
    shutil.copytree(files.dab, "s/dab")
    Path("s/models").mkdir()
    for flag, folder in enumerate((".", "s", "s/models")):
        Path(folder, "my.cfg").write_text(f"$corFlag\n{flag}\n")
    Path("s/models/mine.toml").write_text(
        "family = 'state-space'\ndefaults = 'sam'\nconfig = 'my.cfg'"
    )
    Path("s/study.toml").write_text(
        f"{SAM}config = 'my.cfg'\n"
        "[[diagnostics.alternatives]]\nname = 'a'\nmodel.use = 'models/mine.toml'\n"
        "[[mse.operating_models]]\nname = 'b'\nmodel.config = 'models/my.cfg'\n"
        "[[mse.procedures]]\nestimator = { use = 'sam', config = 'my.cfg' }\nrule = 'ices'"
    )
    request = open_request([Path("s/study.toml")], {})
    plan = make_plan(request)
    models = (
        plan.assessment.model,
        plan.diagnostics.alternatives["a"].model,
        plan.strategy.worlds.cases["b"].source.model,
        plan.strategy.entries[0].procedure.estimator,
    )
    assert [model.config["corFlag"][0][0] for model in models] == [1, 2, 2, 1]
    Path("s/my.cfg").unlink()
    with pytest.warns(bf.BayesfishWarning, match="Move it there"):
        assert make_plan(request).assessment.model.config["corFlag"] == [[0]]


def test_an_operating_model_fitted_apart_to_the_same_data_equals_the_base(
    bayesfish, files, undrawn
):
    apart = {
        "data": "data.plus_group = true",
        "model": "model.use = 'a4a'",
        "fit": "fit.draws = 30",
        "saved": "fit = 'first/fit.nc'",
    }
    Path("study.toml").write_text(
        f"[data]\nstock = '{files.dab}'\n[model]\nuse = 'a4a'\n[fit]\nmethod = 'ml'\ndraws = 30\n"
        "[reference_points]\niterations = 20\nyears = 20\nrecruitment = 'ricker'\nfmsy = 0.11\n"
        f"[operating_model]\nmean_years = 5\n{MSE}"
        + "".join(
            f"[[mse.operating_models]]\nname = '{name}'\n{text}\n"
            for name, text in {"base": "", **apart}.items()
        )
    )
    fitted = bayesfish("fit", "study.toml", "--out", "first")
    assert "[reference_points], [mse] are not used by `bayesfish fit`" in fitted.err
    assert bayesfish("run", "study.toml").status == 0
    table = pd.read_csv("results/performance.csv").set_index("operating_model")["value"]
    for name in apart:
        assert table[name].values == pytest.approx(table["base"].values, nan_ok=True)


def test_mse_judges_by_the_points_that_advice_implies_as_run_does(bayesfish, files, undrawn):
    Path("study.toml").write_text(
        f"[data]\nstock = '{files.dab}'\n[model]\nuse = 'a4a'\n[fit]\nmethod = 'ml'\ndraws = 30\n"
        f"[advice]\niterations = 20\n{MSE}"
    )
    for command in ("run", "mse"):
        assert bayesfish(command, "study.toml", "--out", command).status == 0
    assert Path("run/performance.csv").read_text() == Path("mse/performance.csv").read_text()
    assert not Path("mse/advice.html").exists()


def test_a_second_run_is_refused_until_the_first_is_killed(bayesfish, study, undrawn):
    with subprocess.Popen(
        [sys.executable, "-c", HOLDING], stdout=subprocess.PIPE, env=_env()
    ) as first:
        try:
            assert first.stdout.readline().strip() == b"holding"
            for command in (("fit", study()), ("run", study(), "--force"), ("demo",)):
                done = bayesfish(*command, "--out", "results")
                assert done.status == 2 and "another run is writing" in done.err
            assert not list(Path("results").glob("[!.]*"))
        finally:
            first.kill()

    def meanwhile(*_):
        with pytest.raises(bf.InputError, match="another run is writing"):
            bf.run_study(study(), "results", force=True)

    assert bf.run_study(study(), "results", progress=meanwhile).converged


@pytest.mark.slow
def test_arvizs_daily_notice_is_not_shown(tmp_path):
    code = "from bayesfish.assess.compat import _arviz; _arviz()"
    env = _env() | {"XDG_CACHE_HOME": str(tmp_path / "cache")}
    if "MPLCONFIGDIR" not in env:  # so that the fonts are not sought again
        import matplotlib

        env["MPLCONFIGDIR"] = matplotlib.get_cachedir()
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, env=env)
    assert done.returncode == 0 and "ArviZ" not in done.stderr


def test_the_check_of_each_index_has_two_names(bayesfish, study):
    path = study("[diagnostics]\nchecks = 'leave_out_indices'")
    assert open_request([path], {}).study.diagnostics.checks == ("leave_out",)
    stock = bf.simulate_stock(seed=1, years=15, ages=4, indices=2).stock
    fit = bf.model("a4a").optimize(stock, seed=1, draws=10)
    assert list(bf.diagnose.examine(fit, checks="leave_out_indices").tables) == [
        "leave_out_indices"
    ]


@pytest.mark.parametrize("command", ["fit", "diagnose", "advise", "mse", "run"])
def test_doubts_are_printed_and_saved(bayesfish, study, undrawn, monkeypatch, command):
    monkeypatch.setattr(plausibility, "doubts", lambda fit: ("The stock is absurd.",))
    monkeypatch.setattr(bf.Advice, "html", "<p>Not drawn</p>")
    path = study(f"[diagnostics]\nchecks = []\n{MSE}")
    for _ in ("worked out", "up to date"):
        done = bayesfish(command, path)
        assert done.status == 0 and "IN DOUBT" in done.out and "- The stock is absurd." in done.out
    summary = json.loads(Path("results/summary.json").read_text())
    assert summary["doubts"] == ["The stock is absurd."]
    assert "The stock is absurd." in summary["warnings"]


def test_flags_that_a_saved_fit_or_bare_data_cannot_use_are_named(bayesfish, study, files, undrawn):
    assert bayesfish("fit", study()).status == 0
    assert "--fbar: not used" in bayesfish("export", "results", "--fbar", "2-3").err
    assert "--draws is not used" in bayesfish("export", files.dab, "--draws", 5, "-o", "b").err
    path = study("[forecast]\niterations = 5")
    path.write_text(path.read_text().replace('"ml"', '"nuts"'))
    done = bayesfish("run", path, "--fit", "results", "--out", "c")
    assert done.status == 0 and "[fit] `method` is not used" in done.err


def _env():
    """In which another process imports this same bayesfish."""
    return os.environ | {"PYTHONPATH": str(Path(bf.__file__).parents[1])}
