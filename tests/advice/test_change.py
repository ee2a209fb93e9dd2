"""Why the advice changed, and the advice under other assessments."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import tomli_w

import bayesfish as bf
from bayesfish.cli.main import main

pytestmark = pytest.mark.filterwarnings("ignore::bayesfish.BayesfishWarning")


def points_of(fit):
    ssb = float(fit.best["ssb"][-1])
    return {"fmsy": 0.25, "btrigger": 1.5 * ssb, "blim": 0.3 * ssb}


def sheet_of(fit, points=None, seed=1, **settings):
    return bf.advise(fit, points or points_of(fit), iterations=200, seed=seed, **settings)


def heavier(fit):
    names = ("stock_weight", "catch_weight", "landings_weight")
    data = fit.stock.data.assign({name: 1.1 * fit.stock[name] for name in names})
    return replace(fit, stock=fit.stock.replace(data=data))


@pytest.mark.parametrize(
    ("step", "settings"),
    [
        ("Numbers at age", {"conditioning": {"survivors": 0.8}}),
        ("Recruits", {"conditioning": {"recruits": 5.0}}),
        ("Maturity and M", {"conditioning": {"at_age": {"natural_mortality": 0.5}}}),
        ("Selectivity", {"conditioning": {"at_age": {"selectivity": 1}}}),
        ("Intermediate year", {"intermediate": {"f": 0.01}}),
        ("Reference points", {"ssb_year": "intermediate"}),
        ("Weights", None),
    ],
)
def test_one_difference_falls_on_its_own_step(age_fit, step, settings):
    old = sheet_of(age_fit)
    new = sheet_of(age_fit, **settings) if settings else sheet_of(heavier(age_fit))
    change = bf.explain_advice(old, new).table().set_index("step")["change"]
    assert change[change != 0].to_dict() == {step: pytest.approx(new.catch - old.catch)}


def test_another_seed_is_a_step_of_its_own(age_fit):
    old, new = sheet_of(age_fit), sheet_of(age_fit, seed=2)
    table = bf.explain_advice(old, new).table()
    assert table.query("change != 0")["step"].tolist() == ["Monte Carlo error"]


def test_what_cannot_be_compared_is_refused(age_fit):
    production_fit = bf.model("biodyn").optimize(bf.simulate_production(seed=1).stock, draws=20)
    sheet = sheet_of(age_fit)
    with pytest.raises(bf.InputError, match="no forecast by age"):
        bf.explain_advice(bf.advise(production_fit, iterations=20, seed=1), sheet)
    with pytest.raises(bf.InputError, match="Swap them"):
        bf.explain_advice(replace(sheet, year=sheet.year + 1), sheet)


@pytest.mark.slow
def test_saithes_steps_add_up_to_the_change(shared):
    stock, points = bf.read_stock(shared("data/saithe")), {"fmsy": 0.316, "blim": 130_090}
    fits = [bf.model("sam").optimize(s, seed=1, draws=200) for s in (stock.until(2023), stock)]
    old, new = (sheet_of(fit, points | {"btrigger": 180_770}) for fit in fits)
    found = bf.explain_advice(old, new)
    table = found.table()
    assert table["change"].sum() == pytest.approx(new.catch - old.catch)
    np.testing.assert_allclose(table["catch"].iloc[[0, -1]], [old.catch, new.catch])
    ssb = found.revisions().query("quantity == 'ssb' and year == 2023")
    theirs = [fit.best["ssb"].sel(year=2023).item() for fit in fits]
    np.testing.assert_allclose(ssb[["old", "new"]].to_numpy()[0], theirs)
    assert set(found.by_age()["year"]) == {2023, 2024, 2025}
    assert f"{new.catch:,.0f}" in found.html


@pytest.mark.slow
def test_a_study_explains_varies_and_tests_its_advice(age_fit, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    stock, last = age_fit.stock, int(age_fit.stock.years[-1])
    study = {
        "model": {"use": "xsa"},
        "reference_points": points_of(age_fit) | {"iterations": 20, "years": 20},
        "advice": {"iterations": 50, "conditioning": {"recruits": {"mean": 5}}},
    }
    more = {
        "diagnostics": {
            "checks": [],
            "alternatives": [
                {"name": "high M", "data": {"quantities": {"natural_mortality": 0.5}}}
            ],
        },
        "mse": {"iterations": 2, "years": 2, "procedures": [{"use": "advice"}]},
    }
    for name, own, tables in (("old", stock.until(last - 1), study), ("new", stock, study | more)):
        bf.write_lowestoft(own, name)
        (tmp_path / f"{name}.toml").write_text(tomli_w.dumps(tables | {"data": {"stock": name}}))
    old = bf.run_study("old.toml", "a").results["advice"]
    with pytest.raises(SystemExit):
        main(["advise", "new.toml", "--previous", "a", "--out", "b"])
    found = bf.run_study("new.toml", "c").results
    catch = found["advice"].catch
    steps = pd.read_csv("b/advice_change.csv")["catch"]
    np.testing.assert_allclose(steps.iloc[[0, -1]], [old.catch, catch], rtol=1e-5)
    table = found["advice_sensitivity"].set_index("alternative")
    assert table["catch"]["base"] == catch and table["ssb"]["high M"] > table["ssb"]["base"]
    assert found["mse"].data["tac"].values.ravel()[1] == pytest.approx(catch, rel=1e-3)
    with pytest.raises(bf.InputError, match="json is missing"):
        bf.run_study("new.toml", "d", overrides={"advice": {"previous": "old"}})
