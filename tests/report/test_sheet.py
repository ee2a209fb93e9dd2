import dataclasses

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import bayesfish as bf
from bayesfish.report.sections.sheet import amount, change, rounded

pytestmark = pytest.mark.filterwarnings("error")
CALM = {"conditioning": {"recruitment_sd": 0}, "iterations": 1, "seed": 1}


@pytest.fixture(scope="module")
def ssb(xsa_fit):
    """In the advice year, and a year later with no fishing."""
    row = bf.advise(xsa_fit, {"fmsy": 0.3, "btrigger": 1, "blim": 1}, **CALM).options
    return row.set_index("basis").loc["F = 0", ["advice_year_biomass", "biomass"]].tolist()


@pytest.mark.parametrize(
    ("value", "text"),
    [
        *[(0.2072, "0.21"), (0.1384, "0.138"), (0.095, "0.095"), (12.34, "12.3")],
        *[(25.5, "26"), (1.0, "1.00"), (234, "230"), (0, "0")],
    ],
)  # fmt: skip
def test_rounding_is_that_of_ices(value, text):
    assert rounded(value) == text


@given(st.floats(0.01, 1e4))
def test_rounding_stays_close(value):
    assert float(rounded(value).replace(",", "")) == pytest.approx(value, rel=0.025)
    assert float(amount(value).replace(",", "")) == pytest.approx(value, rel=0.0051)
    assert change(-value)[1:] == change(value)[1:]


def test_the_advised_catch_is_baranovs_at_the_rules_f(xsa_fit, ssb):
    stock, best = xsa_fit.stock, xsa_fit.best
    points = {"fmsy": 0.3, "fmsy_upper": 0.4, "btrigger": 1.25 * ssb[0], "blim": 1}
    sheet = bf.advise(xsa_fit, points, intermediate={"f": "status quo"}, last_advice=9e3, **CALM)
    f, m = best["f"].values, stock["natural_mortality"].values[-1]
    recruits, numbers = (
        np.exp(np.log(best["recruits"][-10:]).mean().item()),
        best["numbers"].values[-1],
    )
    for past in (f[-1], f[-3:].mean(axis=0)):
        alive = numbers * np.exp(-past - m)
        numbers = np.array([recruits, *alive[:-2], alive[-2:].sum()])
    advised = f[-3:].mean(axis=0) / best["fbar"].values[-3:].mean() * 0.3 * 0.8
    weights = stock["catch_weight"].values[-3:].mean(axis=0)
    catch = (numbers * weights * advised / (advised + m) * -np.expm1(-advised - m)).sum()
    table = sheet.options.set_index("basis")
    assert (sheet.catch, sheet.year) == (pytest.approx(catch), stock.years[-1] + 2)
    assert table["advice_change"].iloc[0] == pytest.approx(catch / 9e3 - 1)
    assert table.loc[
        ["F = Fmsy upper x SSB/MSY Btrigger", "F = Fmsy"], "f"
    ].tolist() == pytest.approx([0.32, 0.3])
    assert table["biomass_change"].iloc[-1] == pytest.approx(0, abs=1e-5)


def test_below_blim_the_advice_rebuilds_or_is_zero(xsa_fit, ssb):
    def advise(blim):
        return bf.advise(xsa_fit, {"fmsy": 0.6, "btrigger": blim, "blim": blim}, **CALM)

    assert advise(np.mean(ssb)).options["biomass"][0] == pytest.approx(np.mean(ssb), rel=1e-5)
    closed = advise(10 * ssb[1])
    assert closed.catch == 0 and "no catch" in repr(closed) and "cannot be reached" in repr(closed)
    assert not closed.options.isna().any(axis=None)
    assert closed.options.query("not reached")["basis"].str.contains("Blim|Btrigger").all()


@pytest.mark.parametrize(("times", "words"), [(1.25, "20% below"), (0.8, "25% above")])
def test_a_reported_catch_on_another_scale_is_warned_of(xsa_fit, times, words):
    data = xsa_fit.stock.data.assign(catch=("year", times * xsa_fit.best["catch"].values))
    fit = dataclasses.replace(xsa_fit, stock=xsa_fit.stock.replace(data=data))
    with pytest.warns(bf.BayesfishWarning, match=f"{words} the reported one"):
        sheet = bf.advise(fit, {"fmsy": 0.2, "btrigger": 1, "blim": 1}, **CALM)
    assert words in sheet.html


def test_the_fractile_advice_is_a_quantile_of_the_draws(pooled_fit):
    sheet = bf.advise(pooled_fit, iterations=400, seed=1)
    draws = pooled_fit._draws()
    r, K, biomass = (draws[name].values for name in ("r", "K", "biomass_next"))
    rate = draws["harvest_rate"].values[:, -1]
    biomass = biomass + r * biomass * (1 - biomass / K) - rate * biomass
    multiplier = min(1, np.median(biomass / (K / 2)) / 0.5) / np.median(rate / (r / 2))
    assert sheet.catch == pytest.approx(np.quantile(multiplier * rate * biomass, 0.35))
    assert sheet.catch < sheet.options["catch"][1] and sheet.catch in set(
        sheet.kobe_matrix["catch"]
    )
    assert (
        bf.advise(
            pooled_fit, rule={"use": "fractile", "closure": 3, "trigger": 3}, iterations=9
        ).catch
        == 0
    )


def test_a_sheet_is_saved_whole_and_names_stay_text(xsa_fit, tmp_path):
    fit = dataclasses.replace(xsa_fit, stock=xsa_fit.stock.replace(name="=<b>Cod</b>"))
    points = bf.eqsim(fit, iterations=50, years=40, seed=1)
    sheet = bf.advise(fit, points, options={"=1+1": {"f": "0.5 fmsy"}}, iterations=50, seed=1)
    sheet.save(tmp_path)
    page, book = (
        (tmp_path / "advice.html").read_text("utf-8"),
        openpyxl.load_workbook(tmp_path / "advice.xlsx"),
    )
    assert f"no more than {sheet.catch:,.0f} tonnes" in page and "<b>Cod" not in page
    assert (
        "proposed Blim" in page and "nan" not in page.partition("<main>")[2].partition("base64")[0]
    )
    assert book["Catch scenarios"]["B2"].value == round(sheet.catch)
    assert not any(cell.data_type == "f" for one in book for row in one for cell in row)
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "ices_points.csv"), points.table())
    assert pd.read_csv(tmp_path / "catch_options.csv")["f"].iloc[-1] == pytest.approx(
        points["fmsy"] / 2
    )
    levels = {line.get_label(): line.get_ydata()[0] for line in bf.plot.eqsim(points).axes[2].lines}
    assert (levels["Blim"], levels["MSY Btrigger"]) == (points["blim"], points["btrigger"])


@pytest.mark.parametrize("procedure", ["ices-xsa", {"estimator": "perfect", "rule": "ices"}])
def test_a_report_takes_the_reference_points_of_its_mse(aged_fit, procedure):
    om = bf.condition(aged_fit, iterations=6, seed=5, recruitment="segmented")
    result = bf.evaluate(om, {"p": procedure}, years=2, seed=1)
    for results in ([result], [om, result]):
        shown = bf.report(aged_fit, *results)._contents.operating_model
        own = shown.reference_points().set_index("point")
        assert [own["landings"]["msy"], own["ssb"]["blim"]] == result.reference_points()[
            ["msy", "blim"]
        ].values[0].tolist()


def test_settings_that_do_not_apply_are_refused(xsa_fit, pooled_fit):
    for fit, settings, message in (
        (xsa_fit, {"rule": "fractile"}, "MSY approach"),
        (xsa_fit, {"rule": "hockey-stick"}, "cannot follow"),
        (xsa_fit, {"points": {"fmys": 0.2}}, "Did you mean 'fmsy'"),
        (xsa_fit.stock, {}, "starts from a Fit"),
        (xsa_fit.stock, {"rule": "rb"}, "name one index"),
        (pooled_fit, {"points": {"blim": 3}}, "estimates its own"),
    ):
        with pytest.raises(bf.InputError, match=message):
            bf.advise(fit, **settings)
