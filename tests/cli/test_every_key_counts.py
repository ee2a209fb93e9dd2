"""Whatever a user gives moves a result, is named as unused, or is refused by its name.

The keys come from the classes that define them, and the flags from the commands, so one that is
added fails here until it has a value to try.
"""

import copy
import io
import itertools
import re
import sys
from contextlib import redirect_stderr, redirect_stdout
from functools import cache
from types import SimpleNamespace

import pandas as pd
import pytest
import tomli_w
import typer

import bayesfish as bf
from bayesfish.advice.eqsim.settings import EqSimSettings
from bayesfish.advice.sheet.findings import AdviceSettings
from bayesfish.cli.main import app, main
from bayesfish.mse.procedure import Procedure
from bayesfish.mse.tuning import Goal
from bayesfish.project.settings import Conditioning
from bayesfish.study import run, settings
from bayesfish.study.assessment import Assessment
from bayesfish.study.folder import Folder, digest
from bayesfish.study.plan import _content

pytestmark = pytest.mark.slow

INDEX_NAME = "\u0442\u0440\u0430\u043b"
ML = {"method": "ml", "draws": 20}
TUNA = {"data": {"stock": "tuna.csv"}, "model": {"use": "biodyn"}, "fit": ML}
DAB = {"data": {"stock": "dab"}, "model": {"use": "a4a"}, "fit": ML}
CHANGING = DAB | {
    "data": {"stock": "dab", "quantities": {"maturity": "gap.csv"}, "fill": "nearest"}
}
RULE = {"estimator": "perfect", "rule": {"use": "ices"}}
MSE = {"iterations": 6, "years": 4, "procedures": [RULE]}
POINTS = {"iterations": 20, "years": 20}
LIFE = {"max_age": 6, "history_years": 10}
FORECAST = {"iterations": 10, "years": 3}
OTHER = {"name": "other", "model": {"use": "jabba"}}
GOAL = {"between": [0.05, 0.5], "statistic": "f_fmsy", "at_most": 1.0}
ORIGIN = {
    "name": "renamed",
    "data": {"stock": "other.csv"},
    "model": {"use": "jabba"},
    "fit": {"draws": 30},
    "life_history": LIFE,
    "operating_model": {"process_sd": 0.3},
}
TARGETS = {"catch": 10, "landings": 10, "f": 0.01, "shares": {"a": 0.5, "b": 0.5}}

# By its place in a study: a table's class, a study that has the table, and a value for each key.
TABLES = {
    "": (settings.Study, TUNA, {
        "seed": 2, "data": {"stock": "other.csv"}, "model": {"use": "jabba"},
        "fit": ML | {"draws": 9}, "diagnostics": {"checks": "residuals"},
        "operating_model": {"max_f": 0.5},
        "reference_points": POINTS, "advice": {"iterations": 20}, "forecast": FORECAST, "mse": MSE,
    }),
    "data": (settings.DataTable, TUNA, {
        "dataset": "plaice", "stock": "other.csv", "indices": "index.csv", "catch": "catch.csv",
        "errors": "errors.csv", "quantities": {"natural_mortality": 0.3}, "exclude": "cpue",
        "index_settings": {"cpue": {"timing": [0.9, 1]}}, "fbar": [2, 3], "plus_group": False,
        "zeros": 0.5, "fill": "mean", "decimal": ",", "encoding": "cp1251",
    }),
    "fit": (settings.FitTable, TUNA, {
        "method": "jackknife", "also": "jackknife", "draws": 30, "tune": 50, "chains": 2,
        "max_draws": 99, "target_accept": 0.9, "cores": 1, "replicates": 5,
    }),
    "diagnostics": (settings.DiagnosticsTable, TUNA | {"diagnostics": {"checks": []}}, {
        "checks": "residuals", "peels": 2, "replicates": 2, "starts": 2, "long_lived": False,
        "profiles": ["K"], "alternatives": [OTHER], "ensemble": "equal", "method": "nuts",
    }),
    "diagnostics.alternatives.0": (
        settings.Alternative, TUNA | {"diagnostics": {"checks": [], "alternatives": [OTHER]}},
        {"name": "renamed", "model": {"use": "biodyn"}, "data": {"stock": "other.csv"}},
    ),
    "operating_model": (Conditioning, DAB | {"forecast": FORECAST | {"f": 2.0}}, {
        "draws": "best", "recruitment": "ricker", "recruitment_a": 9.0, "recruitment_b": 9e3,
        "recruitment_years": [1995, 2005], "recruitment_sd": 0.9, "recruitment_rho": 0.8,
        "deviations": "resample", "bias_correction": True, "process_sd": 0.3, "mean_years": 9,
        "max_f": 1.0, "bpa": 9e3, "blim": 9e3, "reference": "median", "points": {"fmsy": 0.11},
        "proposed_blim": 9e3, "precautionary": False, "stochastic_msy": True, "survival": "recent",
        "biology_years": 99, "selectivity_years": 99, "weight_years": 99, "discard_years": 99,
        "resample": True, "at_age": {"maturity": 1}, "recruits": 5, "survivors": 0.5,
        "leave_out": [1995], "extra_lag": 1, "covariates": {"warmth": 1},
        "relations": [{"use": "shift", "affects": "recruitment", "factor": 0.5}],
    }),
    "reference_points": (EqSimSettings, CHANGING | {"reference_points": POINTS}, {
        **dict.fromkeys(("blim", "bpa", "btrigger", "msy", "breakpoint"), 9e4),
        **dict.fromkeys(("flim", "fpa", "fp05", "fmsy", "fmsy_lower", "fmsy_uncapped"), 0.11),
        **dict.fromkeys(("recruitment_years", "biology_years", "selectivity_years"), (1995, 2005)),
        "fmsy_upper": 0.9, "stock_type": 2, "sigma": 0.5, "recruitment": "ricker",
        "autocorrelation": False, "mean_biology": True, "mean_selectivity": True, "f_cv": 0.5,
        "f_phi": 0.9, "ssb_cv": 0.5, "f": [n / 5 for n in range(12)], "draws": "best",
        "iterations": 21, "years": 24, "precautionary": False, "survival": "recent",
        "leave_out": [1995], "extra_lag": 1, "blim_from": [1995, 1996],
    }),
    "advice": (AdviceSettings, TUNA | {"advice": {"iterations": 20}}, {
        "rule": "rb", "intermediate": {"catch": 10}, "last_advice": 10, "last_tac": 10,
        "options": {"mine": {"catch": 10}}, "shares": TARGETS["shares"], "iterations": 30,
        "conditioning": {"process_sd": 0.3}, "mean_length": 30, "lengths": {"25": 10},
        "discard_rate": 0.2, "discard_survival": 0.5, "f_after": 0.1, "ssb_year": "intermediate",
    }),
    "forecast": (settings.ForecastTable, TUNA | {"forecast": FORECAST}, {
        **TARGETS, "iterations": 11, "years": 4, "intermediate": {"catch": 10},
        "scenarios": {"mine": {"f": 0.01}}, "catch_options": True, "kobe": True,
    }),
    "forecast.scenarios.mine": (
        settings.Targets, TUNA | {"forecast": FORECAST | {"scenarios": {"mine": {}}}}, TARGETS,
    ),
    "forecast.catch_options": (
        settings.CatchOptionsTable, TUNA | {"forecast": FORECAST | {"catch_options": {}}},
        {"options": {"mine": {"catch": 10}}, "intermediate": {"catch": 10}, "f_after": 0.1,
         "last_tac": 10, "last_advice": 10},
    ),
    "forecast.kobe": (
        settings.KobeTable, TUNA | {"forecast": FORECAST | {"kobe": {}}},
        {"catches": [10], "years": 3},
    ),
    "mse": (settings.MseTable, TUNA | {"mse": MSE}, {
        "iterations": 7, "years": 5, "procedures": [RULE | {"max_tac": 1}], "keep": 2,
        "operating_models": [OTHER], "stocks": [{"name": "b", "data": {"stock": "other.csv"}}],
        "relations": [{"use": "shift", "affects": "r", "factor": 0.5}],
        "periods": {"mine": [2003, 2004]}, "objectives": [{"statistic": "catch", "at_least": 1}],
    }),
    "mse.procedures.0": (Procedure, TUNA | {"mse": MSE}, {
        "observation": {"catch_sd": 0.3}, "estimator": "shortcut", "tac": {"intermediate": "f"},
        "rule": {"use": "ices", "ftarget": 0.01}, "implementation": {"sd": 0.3}, "data_lag": 2,
        "management_lag": 2, "every": 2, "f_change": [0.999, 1.001], "tac_change": [0.999, 1.001],
        "lapse_below": "bpa", "min_tac": 500, "max_tac": 1, "first_tac": 1,
        "shares": TARGETS["shares"],
    }),
    "mse.procedures.0.tune": (Goal, TUNA | {"mse": MSE | {"procedures": [RULE | {"tune": GOAL}]}}, {
        "parameter": "btrigger", "between": [0.01, 0.4], "statistic": "b_bmsy", "at_most": 0.2,
        "at_least": 0.5, "equals": 0.5, "maximize": "b_bmsy", "period": "short", "stock": "other",
    }),
    "mse.operating_models.1": (
        settings.Case, TUNA | {"mse": MSE | {"operating_models": [OTHER, {"name": "b"}]}},
        ORIGIN | {"weight": 3, "grid": {"process_sd": [0.1, 0.2]}},
    ),
}  # fmt: skip
# These must move no result.
LABELS_AND_EXECUTION = {
    "title": "Another title",
    "data.name": "Another name",
    "data.units": {"catch": "t"},
    "mse.workers": 1,
    "mse.chunk_size": 2,
}
# These need a cluster, discards, or data for coming years. Each has its own test.
ELSEWHERE = {"mse.scheduler", "operating_model.discard_years", "operating_model.later_years"}
# Where a key needs more to act on than its table's study has.
STUDIES = {
    "data.quantities": DAB,
    "data.exclude": TUNA | {"data": {"stock": "tuna.csv", "indices": "index.csv"}},
    "data.zeros": TUNA | {"data": {"stock": "tuna.csv", "indices": "index.csv"}},
    "data.fill": CHANGING,
    "data.encoding": TUNA | {"data": {"stock": "tuna.csv", "indices": "index.csv"}},
}  # fmt: skip

# What a message says in the place of the key.
WORDS = {"data.errors": "se", "data.decimal": "not a number", "data.encoding": INDEX_NAME}

# The key of a study that each flag stands for, and the flag's value.
FLAGS = {
    "seed": ("seed", 2), "model": ("model.use", "jabba"), "method": ("fit.method", "jackknife"),
    "checks": ("diagnostics.checks", ["residuals"]), "peels": ("diagnostics.peels", 2),
    "blim": ("reference_points.blim", 9.0), "fmsy": ("reference_points.fmsy", 0.1),
    "btrigger": ("reference_points.btrigger", 9.0), "ssb_sd": ("model.ssb_sd", 0.2),
    "last_advice": ("advice.last_advice", 9.0), "last_tac": ("advice.last_tac", 9.0),
    "rule": ("advice.rule", "rb"), "iterations": ("mse.iterations", 7), "years": ("mse.years", 7),
    "workers": ("mse.workers", 1), "scheduler": ("mse.scheduler", "never-used"),
    "procedure": ("mse.procedures", [{"use": "biodyn"}]),
    "indices": ("data.indices", ["index.csv"]),
    "catch": ("data.catch", "catch.csv"), "errors": ("data.errors", ["errors.csv"]),
    "dataset": ("data.dataset", "plaice"), "exclude": ("data.exclude", ["cpue"]),
    "fbar": ("data.fbar", "2-3"), "plus_group": ("data.plus_group", True),
    "zeros": ("data.zeros", "error"), "fill": ("data.fill", "mean"), "name": ("data.name", "mine"),
    "decimal": ("data.decimal", ","), "encoding": ("data.encoding", "cp1251"),
}  # fmt: skip
# These say where to read and write, and have their own tests.
OF_FILES = {"inputs", "study", "out", "force", "saved", "previous"}


def changed(study, place, value):
    study = table = copy.deepcopy(study)
    *outer, key = place.split(".")
    for step in outer:
        table = table[int(step)] if step.isdigit() else table.setdefault(step, {})
    table[key] = value
    return study


@pytest.fixture(scope="module")
def folder(tmp_path_factory, files):
    path = tmp_path_factory.mktemp("keys")
    tuna = pd.read_csv(files.tuna).set_index("year")
    tuna.to_csv(path / "tuna.csv")
    tuna.assign(catch=1.1 * tuna["catch"]).to_csv(path / "other.csv")
    (1.1 * tuna[["catch"]]).to_csv(path / "catch.csv")
    (0.1 + tuna[["cpue"]].rank() / 100).to_csv(path / "errors.csv")
    index = (tuna["cpue"] ** 0.8).mask(tuna.index == 1970, 0)
    index.rename(INDEX_NAME).to_csv(path / "index.csv", encoding="cp1251")
    stock = bf.read_stock(files.dab)
    maturity = stock["maturity"].to_pandas()
    maturity.loc[:2000, 3], maturity.loc[1995, 3] = 0.2, None
    maturity.loc[2007, 3] = 0.1
    maturity.to_csv(path / "gap.csv")
    bf.write_lowestoft(stock, path / "dab")
    return path


@pytest.fixture(scope="module")
def outcome(folder):
    """Runs a study, with its tables kept in memory, each fit made once, and no page drawn."""
    numbers, fits, make = itertools.count(), {}, Assessment._fit

    def fit_once(self, seed, progress, method):
        key = digest([*_content(self), self.options.model_dump(), seed, method])
        if key not in fits or method != "ml":
            fits[key] = make(self, seed, progress, method)
        return fits[key]

    def keep(self, name, result):
        if isinstance(result, pd.DataFrame):
            tables[name] = result.to_csv(float_format="%.9g")
        elif isinstance(result, bf.Fit):
            tables[name] = result.series().to_csv(float_format="%.9g") + str(result.posterior.sizes)
        elif name == "summary.json":
            print(*(f"Note: {note}" for note in result["notes"]), sep="\n", file=sys.stderr)
        elif name == "mse.nc":
            tables[name] = str(sorted(result.data.sizes.values()))

    @cache
    def run_text(text):
        (folder / "study.toml").write_text(text, encoding="utf-8")
        tables.clear()
        said = io.StringIO()
        with (
            redirect_stdout(io.StringIO()),
            redirect_stderr(said),
            pytest.raises(SystemExit) as end,
        ):
            main(["run", str(folder / "study.toml"), "--out", str(folder / str(next(numbers)))])
        return SimpleNamespace(status=end.value.code, said=said.getvalue(), tables=dict(tables))

    tables = {}
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Folder, "save", keep)
        patch.setattr("bayesfish.mse.tuning._GRID", 3)
        patch.setattr("bayesfish.mse.tuning._ROUNDS", 0)
        patch.setattr(Assessment, "_fit", fit_once)
        patch.setattr("bayesfish.study.diagnostics._QUICK", ())
        patch.setattr(run, "_report", lambda *_: None)
        yield lambda study: run_text(tomli_w.dumps(study))


def places():
    for table, (kind, *_) in TABLES.items():
        for key in kind.model_fields:
            place = f"{table}.{key}".lstrip(".")
            if place not in {*LABELS_AND_EXECUTION, *ELSEWHERE}:
                yield pytest.param(table, key, place, id=place)


@pytest.mark.parametrize("table, key, place", list(places()))
def test_each_key_moves_a_result_or_is_named(outcome, table, key, place):
    _, study, values = TABLES[table]
    study = STUDIES.get(place, study)
    before, after = outcome(study), outcome(changed(study, place, values[key]))
    assert before.status in (0, 3), before.said
    new = set(after.said.splitlines()) - set(before.said.splitlines())
    pattern = rf"(Note|Warning|Error): .*\b{WORDS.get(place, key)}\b"
    named = any(re.match(pattern, line) for line in new)
    assert named or (after.status in (0, 3) and after.tables != before.tables), after.said


@pytest.mark.parametrize("place, value", LABELS_AND_EXECUTION.items())
def test_labels_and_the_sharing_of_work_move_no_result(outcome, place, value):
    study = TUNA | {
        "forecast": FORECAST,
        "mse": MSE | {"procedures": [RULE | {"estimator": "shortcut"}]},
    }
    after = outcome(changed(study, place, value))
    assert after.status == 0 and after.tables == outcome(study).tables


def flags():
    commands = typer.main.get_command(app).commands
    for command in ("check", "init", "fit", "diagnose", "advise", "mse", "run"):
        for option in commands[command].params:
            if option.name not in OF_FILES:
                yield pytest.param(command, option, id=f"{command} {option.opts[0]}")


@pytest.mark.parametrize("command, option", list(flags()))
def test_each_flag_sets_its_key(monkeypatch, tmp_path, command, option):
    """So that a flag counts as its key does."""
    place, value = FLAGS[option.name]
    text = "biodyn" if option.name == "procedure" else value[0] if option.multiple else value
    data = {"quantities": {"natural_mortality": 0.2}}
    (tmp_path / "s.toml").write_text(tomli_w.dumps({"data": data, "mse": MSE}))
    seen = []

    def stop(request, *_):
        seen.append(request.study.model_dump(mode="json"))
        raise bf.InputError("Far enough.")

    monkeypatch.setattr("bayesfish.study.plan.make_plan", stop)
    monkeypatch.setattr("bayesfish.study.request.Request.read", stop)
    given = [option.opts[0]] if option.is_flag else [option.opts[0], str(text)]
    inputs = (
        [str(tmp_path / "s.toml")] if command != "init" else ["a.csv"] * (place != "data.dataset")
    )
    with pytest.raises(SystemExit):
        main([command, *inputs, *given, "--out", str(tmp_path / "out")])
    found = seen[0]
    for step in place.split("."):
        found = found[step]
    if option.name in ("indices", "errors", "catch"):
        assert str(found).strip("[']").endswith(text)
    else:
        assert found == ([2, 3] if option.name == "fbar" else value)


@pytest.mark.parametrize("command", ["fit", "diagnose", "advise", "mse", "run"])
def test_each_table_is_run_or_named(bayesfish, monkeypatch, tmp_path, command):
    study = TUNA | TABLES[""][2]
    (tmp_path / "s.toml").write_text(tomli_w.dumps(study))
    seen = []

    def stop(request, *_):
        seen.append(request)
        raise bf.InputError("Far enough.")

    monkeypatch.setattr("bayesfish.study.plan.make_plan", stop)
    bayesfish(command, "s.toml")
    for table in study:
        is_run = getattr(seen[0].study, table) is not None
        assert is_run != (f"[{table}]" in " ".join(seen[0].notes))
