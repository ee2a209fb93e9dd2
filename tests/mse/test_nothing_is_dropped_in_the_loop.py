"""What is given to a procedure or an evaluation is used, named as unused, or refused."""

import warnings
from dataclasses import replace

import numpy as np
import pytest

import bayesfish as bf
from bayesfish.mse.evaluate import check

ERROR = {"bias": 0.2, "sd": 0.4, "autocorrelation": 0.9}
STAGES = {
    "observation": {
        "index_sd": 0.9,
        "catch_sd": 0.9,
        "autocorrelation": 0.9,
        "q_drift": 0.1,
        "hyperstability": 0.5,
        "unreported": 0.3,
        "history": "simulated",
        "indices": ["no such index"],
        "assessment_year": ["survey_1"],
        "timing": 0.99,
        "catch_offset": 50.0,
    },
    "tac": {
        "intermediate": "status quo",
        "targets": {year: {"f": 0.01} for year in (*range(20, 60), *range(2000, 2030))},
        "assumptions": {"survivors": 0.5},
        "numbers_sd": [0.3],
        "numbers_correlation": 0.5,
    },
    "implementation": ERROR | {"banking": 0.1, "suspend_below": "bpa"},
}
LIMITS = {
    "data_lag": 2,
    "management_lag": 2,
    "every": 2,
    "f_change": (1, 1),
    "tac_change": (1, 1),
    "lapse_below": "bpa",
    "min_tac": 1e7,
    "max_tac": 1.0,
    "first_tac": 1.0,
    "shares": "recent",
}
PROCEDURES = {
    "xsa": ("age", {"estimator": "xsa", "rule": "ices"}),
    "slope": ("age", {"rule": "index-slope"}),
    "biodyn": ("production", {"estimator": "biodyn", "rule": "hockey-stick"}),
    "shortcut": ("production", {"estimator": "shortcut", "rule": "constant-catch"}),
}


@pytest.mark.parametrize("name", PROCEDURES)
def test_each_setting_of_a_procedure_moves_the_catch_or_is_named_or_refused(make_om, name):
    family, usual = PROCEDURES[name]
    stages = {"observation": bf.Observation, "tac": bf.ShortTermForecast}
    for stage, kind in (stages | {"implementation": bf.Implementation}).items():
        assert STAGES[stage].keys() == kind.model_fields.keys()
    assert {*STAGES, *LIMITS, "estimator", "rule"} == bf.Procedure.model_fields.keys()
    changes = {key: {key: value} for key, value in LIMITS.items()}
    for stage, table in STAGES.items():
        changes |= {f"{stage}.{key}": {stage: {key: value}} for key, value in table.items()}
    if name == "shortcut":  # A constant catch has no bounds to meet, and nothing to wait for.
        changes = {key: change for key, change in changes.items() if "." in key}
    om, accepted = make_om(family, iterations=2), {"usual": bf.procedure(**usual)}
    for key, change in changes.items():
        try:
            procedure = bf.procedure(**usual, **change)
            check(om, procedure)
        except bf.InputError:
            continue
        accepted[key] = procedure
    result = bf.evaluate(om, accepted, years=5, seed=1, workers=1)
    catch = result.data["catch"]
    dropped = [
        key
        for key in list(accepted)[1:]
        if np.array_equal(catch.sel(procedure=key), catch.sel(procedure="usual"))
        and not any(note.startswith(f"Procedure '{key}'") for note in result.notes)
    ]
    assert not dropped


def test_the_names_of_stocks_indices_and_procedures_change_no_number(fits):
    fit, catches = fits["production"], []
    for name in ("a", "z"):
        indices = [index.replace(name=f"{name} {index.name}") for index in fit.stock.indices]
        om = bf.condition(
            replace(fit, stock=fit.stock.replace(name=name, indices=indices)),
            iterations=5,
            seed=1,
            process_sd=0.1,
        )
        result = bf.evaluate(om, {name: bf.Procedure(rule=bf.IndexSlope())}, years=5, seed=1)
        catches.append(result.data["catch"].values)
    np.testing.assert_array_equal(*catches)


def test_many_procedures_at_the_cap_raise_one_warning(make_om):
    om = make_om("production", iterations=4)
    greedy = {f"{n}": bf.Procedure(rule=bf.ConstantCatch(catch=n)) for n in (300, 900, 9000)}
    with warnings.catch_warnings(record=True) as raised:
        warnings.simplefilter("always")
        result = bf.evaluate(dict.fromkeys("abc", om), greedy, years=6, seed=1)
    assert len(raised) == len(result.warnings) == 1
    counts = result.counts().query("capped > 0")
    assert len(counts) == 9 and f"in {counts['capped'].sum()} of 216 years" in result.warnings[0]
    assert f"with {counts['capped'].max()} of 24" in result.warnings[0]


def test_the_priors_of_a_production_estimator_count(make_om, run):
    om = make_om("production", iterations=2)

    def perceived(median, **settings):
        prior = {"r": {"dist": "LogNormal", "median": median, "sigma": 0.01}}
        found = run(om, 2, estimator=bf.model("jabba", priors=prior, **settings), rule="constant-f")
        return found["advised_f"].values[:, 1]

    for r in (0.08, 0.5):
        np.testing.assert_allclose(perceived(r), r / 2, rtol=0.03)
    np.testing.assert_allclose(
        perceived(0.08, penalize=False), perceived(0.5, penalize=False), 0.01
    )


@pytest.mark.parametrize("use", ["a4a", "state-space"])
def test_the_priors_of_an_estimator_with_ages_count(use):
    stock = bf.simulate_stock(seed=3, years=15, ages=5, indices=1).stock
    settings = {"f": "~ factor(age) + s(year, k = 5)"} if use == "a4a" else {}
    free = bf.model(use, **settings)
    name = next(name for name in free.resolve(stock).priors if name.startswith("q_level"))
    usual = float(free.optimize(stock, seed=1, draws=10).best[name])
    prior = {"dist": "LogNormal", "median": usual / 2, "sigma": 0.001}
    held, plain = (
        model._problem(stock).refit(None).values["numbers"]
        for model in (free.replace(priors={name: prior}), free)
    )
    assert np.median(held / plain) > 1.2


def test_the_unrelated_stocks_of_a_study_have_histories_of_their_own(tmp_path, monkeypatch):
    monkeypatch.setattr("bayesfish.study.run._report", lambda *_: None)  # It takes most time.
    stocks = "".join(f'[[mse.stocks]]\nname = "{n}"\nlife_history = {{}}\n' for n in "ab")
    rule = '[[mse.procedures]]\nrule = "constant-catch"\n'
    (tmp_path / "study.toml").write_text(
        f"seed = 1\n[mse]\niterations = 5\nyears = 1\n{stocks}{rule}"
    )
    study = bf.run_study(tmp_path / "study.toml", tmp_path / "out")
    past = study.results["mse"]._past["recruits"]
    assert not np.allclose(past.sel(stock="a"), past.sel(stock="b"))
