import dataclasses
import subprocess
import sys
import tomllib
from xml.etree import ElementTree

import pytest

import bayesfish as bf
from bayesfish.report.document import save_data_plots
from bayesfish.report.sections.model import specification

pytestmark = [pytest.mark.filterwarnings("error"), pytest.mark.slow]


def parse(text):
    return float(text.split()[0].replace(",", "").rstrip("%"))


def pasted(text):
    table = tomllib.loads(text)["model"]
    return bf.model(table.pop("use"), **table)


@pytest.fixture(scope="module")
def aged_report(aged, aged_fit):
    return bf.report(aged_fit, truth=aged)


def test_it_opens_with_status_and_trust_and_owns_up_to_checks_not_run(aged_report, read):
    page = read(aged_report)
    order = [
        page.words.index(part) for part in ("Status In 2000", "Trust", "The scorecard", "Kobe")
    ]
    assert order == sorted(order)
    assert "has not been examined" in page.words
    _, convergence, rest = page.table("The scorecard")
    assert convergence[3].endswith("pass")
    assert "Retrospective" in rest[0]
    assert rest[3].endswith("not run")


def test_its_numbers_are_the_fits_beside_the_truth(aged, aged_fit, aged_report, read):
    rows = {row[0]: row[1:] for row in read(aged_report).table("Medians of the draws")}
    estimate, _, truth = rows["SSB (t), 2000"]
    ssb = aged_fit.posterior["ssb"].sel(year=2000)
    assert parse(estimate) == pytest.approx(ssb.median().item(), abs=0.2 * ssb.std().item())
    assert parse(truth) == pytest.approx(aged.truth["ssb"][-1].item(), abs=0.2 * ssb.std().item())


def test_it_states_each_prior_and_a_specification_that_pastes_back(aged_fit, aged_report, read):
    page = read(aged_report)
    rows = page.table("The priors")[1:]
    assert {row[0] for row in rows} == set(aged_fit.resolved_model.priors)
    assert {row[3] for row in rows} == {"default"}
    assert pasted(page.code[-1]).model_dump() == aged_fit.resolved_model.model_dump()


@pytest.mark.parametrize(
    ("use", "settings"),
    [
        ("a4a", {"r": "~ heat", "covariates": {"heat": {1981 + i: i % 3 for i in range(20)}}}),
        ("catch-at-age", {"estimate_m": True, "errors": "student-t", "fixed": {"steepness": 0.8}}),
        ("xsa", {"fse": 0.5}),
        ("production", {"shape": "estimate", "depletion": {30: (0.2, 0.6)}, "share_sigma": True}),
        ("biodyn", {"bounds": {"r": (0.1, 1)}}),
        ("jabba", {}),
        ("aspic", {}),
    ],
)
def test_the_specification_of_every_model_pastes_back(aged, pooled, use, settings):
    model = bf.model(use, **settings)
    stock = (pooled if model.family == "production" else aged).stock
    resolved = model.resolve(stock)
    assert pasted(specification(resolved)).resolve(stock).model_dump() == resolved.model_dump()


def test_a_fit_that_has_not_converged_gives_no_status(pooled_fit, read):
    doubtful = dataclasses.replace(pooled_fit, converged=False, warnings=("The Hessian is flat.",))
    page = read(bf.report(doubtful))
    assert "Unknown until the fit converges" in page.words
    assert "do not use these results" in page.words
    assert "The Hessian is flat." in page.words
    assert page.table("The scorecard")[1][3].endswith("fail")


def test_a_full_report_has_every_part_and_is_small(full_report, pooled_examination, read):
    page = read(full_report)
    for part in (
        "Retrospective.",
        "Hindcasts.",
        "Leaving out each index.",
        "Jittered starts.",
        "Self-test.",
        "Likelihood profile of r.",
        "Influence of each year.",
        "The fits side by side.",
        "Status quo: medians",
        "Catch options for",
        "Kobe II strategy matrix.",
        "Trade-offs.",
        "The true stock and the perceived one.",
        "Kobe quadrants by year.",
        "Tuning.",
    ):
        assert part in page.words
    verdicts = {row[0]: row[3][2:] for row in page.table("The scorecard")}
    for check in pooled_examination.scorecard.query("verdict != 'not run'").itertuples():
        assert verdicts[check.name] == check.verdict
    assert len(full_report.html.encode()) < 10e6


def test_the_tables_of_an_mse_hold_its_risks_and_capped_years(full_report, evaluation, read):
    page, name = read(full_report), "<i>greedy</i>"
    header, *rows = page.table("Risk and stock status")
    below = evaluation.data["below_blim"].sel(procedure=name).squeeze()
    shown = next(row for row in reversed(rows) if row[1] == name)[header.index("Risk 3")]
    assert parse(shown) == pytest.approx(100 * below.mean("iteration").max().item(), abs=0.05)

    header, *rows = page.table("Counts over all futures")
    capped = int(evaluation.data["capped"].sel(procedure=name).sum())
    assert capped > 0
    assert (
        parse(next(row for row in rows if row[0] == name)[header.index("Capped years")]) == capped
    )


def test_names_are_never_markup(full_report, aged_report, aged, read):
    for report in (full_report, aged_report):
        assert "<script" not in report.html
        assert "<b>Cod" not in report.html
        page = read(report)
        assert aged.stock.name in page.words
        drawn = {text for svg in page.pictures for text in ElementTree.fromstring(svg).itertext()}
        assert aged.stock.indices[1].name in drawn


def test_xsa_and_an_ensemble_have_reports(xsa_fit, pooled, pooled_fit, read):
    assert "no uncertainty" in read(bf.report(xsa_fit)).words
    fits = {
        "Schaefer": pooled_fit,
        "Fox": bf.model("biodyn", shape="fox").optimize(pooled.stock, seed=1),
    }
    page = read(bf.report(bf.diagnose.ensemble(fits, seed=1), fits, bf.diagnose.compare(fits)))
    assert [row[0] for row in page.table("Each fit's estimates")[2:]] == list(fits)
    assert {row[0] for row in page.table("The comparison of models")[1:]} == set(fits)


def test_an_mse_of_several_stocks_and_operating_models_needs_no_fit(procedures, read):
    stocks = [bf.life_history(iterations=20, seed=1, name=name) for name in ("cod", "sprat")]
    base = bf.combine(stocks)
    poor = base.with_relations(bf.Shift(affects="recruitment", factor=0.3, stock="sprat"))
    cases = {"base": base, "poor": poor}
    with pytest.warns(bf.BayesfishWarning, match="cap on F"):
        result = bf.evaluate(cases, procedures, weights={"base": 1}, years=6, seed=1)
    page = read(bf.report(result))
    assert page.words.index("Stock: cod") < page.words.index("Stock: sprat")
    assert "The robustness cases are: poor." in page.words
    assert {"base", "poor"} <= {row[0] for row in page.table("Each operating model")}


def test_the_data_alone_make_a_report_or_pictures(aged, tmp_path, read):
    bare = aged.stock.replace(indices=())
    assert read(bf.report(bare)).table("The series that were read")[1][2:4] == ["1981-2000", "1-5+"]
    paths = save_data_plots(bare, tmp_path / "plots")
    assert [path.stem for path in paths] == ["catch", "at_age", "cohorts", "biology"]
    assert all(path.read_bytes().startswith(b"\x89PNG") for path in paths)


def test_the_same_results_give_the_same_file(pooled, tmp_path):
    first, second = (bf.report(pooled.stock).save(tmp_path / name) for name in ("a.html", "b.html"))
    assert first.read_bytes() == second.read_bytes()
    assert sorted(tmp_path.iterdir()) == [first, second]
    assert bf.report(pooled.stock)._repr_html_().startswith("<iframe")


def test_what_it_cannot_show_is_refused_at_once(aged, aged_fit, pooled_examination):
    with pytest.raises(bf.InputError, match="cannot show this str"):
        bf.report(aged_fit, "My title")
    with pytest.raises(bf.InputError, match="of another fit"):
        bf.report(aged_fit, pooled_examination)
    with pytest.raises(bf.InputError, match="Give the fit first"):
        bf.report(pooled_examination, aged_fit)
    with pytest.raises(bf.InputError, match="Give the fit first"):
        bf.report(aged.stock, aged_fit)


def test_report_can_be_called_after_its_package_is_imported():
    script = (
        "import inspect, sys, bayesfish as bf, bayesfish.report\n"
        "assert 'matplotlib' not in sys.modules\n"
        "assert 'truth' in inspect.signature(bf.report).parameters\n"
        "print(bf.report(bf.simulate_production(seed=1).stock, title='Mine'))"
    )
    run = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=False
    )
    assert run.stdout.strip() == "Report('Mine')", run.stderr
