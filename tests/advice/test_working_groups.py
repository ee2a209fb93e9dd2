"""Working groups' own forecasts, from their files and a short study."""

import numpy as np
import pandas as pd
import pytest
import tomli_w

import bayesfish as bf

pytestmark = pytest.mark.filterwarnings("ignore::bayesfish.BayesfishWarning")
SAITHE = {"fmsy": 0.316, "btrigger": 180_770, "blim": 130_090}
GROUPS = {
    "celtic_herring": {
        "data": {"stock": "celtic-herring", "fbar": [2, 5]},
        "reference_points": {"fmsy": 0.26, "btrigger": 54_000, "blim": 33_000},
        "advice": {
            "intermediate": {"catch": 15_817},
            "last_tac": 14_467,
            "ssb_year": "intermediate",
            "f_after": "status quo",
            "conditioning": {"recruits": 496_445},
        },
    },
    "turbot": {
        "data": {"stock": "turbot"},
        "reference_points": {"fmsy": 0.36, "btrigger": 6387, "blim": 2974, "bpa": 4215},
        "advice": {
            "intermediate": {"f": 0.32},
            "last_tac": 4952,
            "conditioning": {"biology_years": 1, "recruits": {"mean": [1981, 2017]}},
        },
    },
}


def target(row):
    """As the group's label states it."""
    label, f = row.iloc[0], row.iloc[4]
    if "TAC" in label:
        return {"catch": f"{1 + float(label.partition('TAC')[2].strip('% ') or 0) / 100} tac"}
    size = {"Blim": "blim", "Bpa": "bpa", "Btrig": "btrigger"}.get(label.split()[-1])
    return {"ssb": size} if size else {"f": f}


@pytest.mark.slow
@pytest.mark.parametrize(("name", "headline"), [("celtic_herring", 5445), ("turbot", 3683)])
def test_a_short_study_gives_the_groups_table(shared, tmp_path, name, headline):
    theirs, study = pd.read_csv(shared(f"reference/{name}_catch_options.csv")), GROUPS[name]
    options = {row.iloc[0]: target(row) for _, row in theirs.iterrows()}
    study = {
        "data": study["data"] | {"stock": str(shared(f"data/{study['data']['stock']}"))},
        "reference_points": study["reference_points"] | {"iterations": 20, "years": 20},
        "advice": study["advice"] | {"options": options, "iterations": 10},
    }
    (tmp_path / "study.toml").write_text(tomli_w.dumps(study))
    sheet = bf.run_study(tmp_path / "study.toml", tmp_path / "out").results["advice"]
    assert round(sheet.catch) == headline
    ours = sheet.options.set_index("basis").loc[list(options)]
    columns = ["f", "catch", "advice_year_biomass", "biomass"]
    np.testing.assert_allclose(ours[columns], theirs.iloc[:, 4:], rtol=1e-3)
    first = sheet.by_age().query("year == year.min()").groupby("scenario")[["catch", "ssb"]].sum()
    np.testing.assert_allclose(first, theirs.iloc[:1, 2:4].to_numpy() + 0 * first, rtol=1e-3)
    book = pd.read_excel(tmp_path / "out" / "report.xlsx", sheet_name=None)
    assert {"Numbers at age", "F at age", "Forecast by age"} <= book.keys()
    assert "the points that govern the stock" in (tmp_path / "out" / "report.html").read_text()


def test_herrings_procedure_makes_its_advice_and_then_leaves_the_named_year(shared):
    fit, study = bf.read_fit(shared("data/celtic-herring"), fbar=(2, 5)), GROUPS["celtic_herring"]
    sheet = bf.advise(fit, study["reference_points"], iterations=5, seed=1, **study["advice"])
    om = bf.condition(fit, iterations=2, seed=1, recruits=496_445)
    data = bf.evaluate(om, sheet.procedure("perfect"), years=3, seed=1).data
    tacs, ssb = (data[name].values.reshape(2, 3)[0] for name in ("tac", "ssb"))
    np.testing.assert_allclose(tacs[:2], [15_817, sheet.catch])
    assert data["advised_f"].values.ravel()[2] == pytest.approx(0.26 * ssb[1] / 54_000, rel=0.02)


@pytest.mark.slow
def test_saithes_procedure_works_out_the_sheets_catch(shared):
    fit = bf.read_fit(shared("data/saithe"), draws=4000)
    future = {"recruits": {"resample": 10}}
    sheet = bf.advise(fit, SAITHE, intermediate={"catch": 79_071}, conditioning=future, seed=1)
    om = bf.condition(fit, iterations=1, seed=1)
    result = bf.evaluate(om, sheet.procedure(bf.model("sam")), years=2, seed=1)
    assert result.data["tac"].values.ravel() == pytest.approx([79_071, sheet.catch], rel=0.02)
