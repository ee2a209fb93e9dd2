"""A report shows all that it is given, and its doubts first."""

import re
from dataclasses import replace

import pytest

import bayesfish as bf
from bayesfish.report import page
from bayesfish.report.sections.sheet import amount

INDEX = dict(enumerate([0.3, 1.3, 1.1, 0.8, 0.9, 1.0], 2016))
QUICK = {"iterations": 30, "years": 40, "seed": 1}
DOUBT = "The stock is absurdly large. Try another model."


@pytest.fixture(autouse=True)
def unsaved_figures(monkeypatch):
    monkeypatch.setattr(page.Figure, "savefig", lambda *_, **__: None)


def test_every_sheet_is_shown_even_with_no_fit(pooled, read):
    sheets = {"Agreed": bf.rb(INDEX, last_advice=1111), "Revised": bf.rb(INDEX, last_advice=2222)}
    words = read(bf.report(pooled.stock, sheets)).words
    for name, sheet in sheets.items():
        assert re.search(f"{name} Catches in [^.]* no more than {amount(sheet.catch)}", words)


def test_two_of_each_kind_are_shown_by_name(pooled_fit, pooled_model, read):
    kinds = {
        "sheet": bf.advise(pooled_fit, iterations=30, seed=1),
        "options": bf.catch_options(pooled_model, options={"None": {"f": 0}}, seed=1),
        "matrix": bf.kobe_matrix(pooled_model, catches=[0], years=2, seed=1),
        "model": pooled_model,
        "rule": bf.ConstantCatch(),
    }
    given = {owner: dict(kinds) for owner in ("Ours", "Theirs")}
    words = read(bf.report(pooled_fit, given)).words
    assert not [(o, kind) for o in given for kind in kinds if f"{o}, {kind}" not in words]


@pytest.mark.filterwarnings("ignore::bayesfish.BayesfishWarning")
def test_the_status_agrees_with_the_ssbmsy_that_is_stated(xsa_fit, read):
    own, other = (bf.eqsim(xsa_fit, fmsy=fmsy, **QUICK) for fmsy in (0.1, 0.3))
    stranger = replace(other, stock=bf.simulate_stock(seed=9, years=20, ages=5).stock)
    words = read(bf.report(xsa_fit, stranger, own)).words
    stated = [float(n.replace(",", "")) for n in re.findall(r"an SSBmsy of ([\d,]+),", words)]
    ratio = float(re.search(r"SSB/SSBmsy, 2000 ([\d.]+)", words)[1])
    assert len(stated) == 2 and stated[0] > stated[1]
    assert xsa_fit.posterior["ssb"][0, 0, -1] / stated[0] == pytest.approx(ratio, rel=0.01)
    assert "That Fmsy was capped or given" in words


def test_a_sheets_doubts_come_first_too(pooled_fit, read):
    sheet = replace(bf.rb(INDEX, last_advice=100), doubts=(DOUBT,))
    found = read(bf.report(pooled_fit, sheet))
    assert found.words.index(DOUBT) < found.words.index("Contents")
    assert found.table("The scorecard")[1][4] == DOUBT


def test_a_fits_doubts_come_first_and_fail_its_scorecard(pooled_fit, read):
    pooled_fit = replace(pooled_fit)
    vars(pooled_fit)["doubts"] = (DOUBT, "The stock is absurd.")
    examination = bf.diagnose.examine(pooled_fit, checks="convergence")
    assert not examination.passed and examination.scorecard["advice"][0] == DOUBT
    found = read(bf.report(pooled_fit, examination))
    assert found.words.index(DOUBT) < found.words.index("Contents")
    assert "Status In doubt" in found.words and "is not to be trusted" in found.words
    assert found.table("The scorecard")[1][3].endswith("fail")
    assert "Failed: Plausibility of the fit." in found.words
