import json

import pytest

import bayesfish as bf

pytestmark = pytest.mark.filterwarnings("ignore::bayesfish.BayesfishWarning")
TABLES = "[forecast]\niterations = 50\nyears = 3\nkobe = { catches = [0, 50], years = 3 }\n"


@pytest.mark.slow
@pytest.mark.parametrize(
    "stated",
    [
        "catch = {{ {year} = 40 }}\ncatch_options = true",
        "intermediate = {{ catch = 40 }}\nf = 0.1\ncatch_options = true",
        "catch_options.intermediate = {{ catch = 40 }}",
        "catch_options = true\nscenarios = {{ a.catch = [40, 0], b.catch = [40, 9] }}",
    ],
)
def test_a_study_has_one_intermediate_year(study, files, tmp_path, undrawn, stated):
    year = int(bf.read_stock(files.tuna).years[-1]) + 1
    found = bf.run_study(study(TABLES + stated.format(year=year)), tmp_path / "out").results
    assert found["forecast"].query("year == @year")["catch"].tolist() in ([40], [40, 40])
    om, matrix = found["operating_model"], found["kobe_matrix"].query("catch == 0")
    closed = bf.forecast(om, catch=[40, 0, 0], seed=1).data
    options = found["catch_options"].set_index("basis")
    assert options.loc["F = 0", "biomass"] == pytest.approx(closed["biomass"][:, 2].median())
    assert (
        matrix["p_not_overfished"].tolist() == (closed["b_bmsy"] >= 1).mean(axis=0).values.tolist()
    )
    assert "the catch is 40" in matrix.attrs["assumptions"]


def test_two_intermediate_years_are_refused(study, bayesfish):
    found = bayesfish("check", study(TABLES + "catch = [40]\ncatch_options.intermediate.f = 0.1"))
    assert found.status == 2 and "one intermediate year" in found.err


@pytest.mark.slow
def test_the_cap_on_f_is_warned_of_wherever_an_mse_is_shown(study, bayesfish, tmp_path, undrawn):
    from bayesfish.report.sections.mse import conclusions

    rule = '[[mse.procedures]]\nrule = { use = "constant-catch", catch = 1e9 }'
    printed = bayesfish("run", study(f"[mse]\niterations = 20\nyears = 6\n{rule}"), "--out", "out")
    result = bf.load(tmp_path / "out/mse.nc")
    shown = [
        printed.out,
        repr(result),
        " ".join(json.loads((tmp_path / "out/summary.json").read_text())["warnings"]),
        next(conclusions(bf.report(result)._contents)).detail,
        bf.plot.risk(result).texts[0].get_text(),
    ]
    assert all("cap on F" in text and "100 of 120 years" in text for text in shown)
