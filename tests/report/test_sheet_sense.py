"""No absurd advice goes out unmarked, and no keyword of `advise` or `eqsim` is dropped."""

import dataclasses
from itertools import combinations

import numpy as np
import openpyxl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import bayesfish as bf
from bayesfish.advice.eqsim.settings import EqSimSettings
from bayesfish.advice.sheet.findings import AdviceSettings
from bayesfish.report.sections.sheet import amount, rounded

pytestmark = pytest.mark.filterwarnings("ignore::bayesfish.BayesfishWarning")
QUICK = {"iterations": 20, "years": 20}
POINTS = {"fmsy": 0.3, "btrigger": 1, "blim": 1}
INDEX = {2015: 0.5, 2016: 1.0, 2017: 1.3, 2018: 1.1, 2019: 0.9, 2020: 1.0, 2021: 1.1}


def advise(fit, points=POINTS, **keywords):
    return bf.advise(fit, points, **{"iterations": 30, "seed": 1} | keywords)


def scaled(fit, **factors):
    """The fit, with the last year's value of each quantity multiplied."""
    last = fit.posterior["year"] == fit.stock.years[-1]
    new = {name: fit.posterior[name] * (1 + (x - 1) * last) for name, x in factors.items()}
    return dataclasses.replace(fit, posterior=fit.posterior.assign(new))


def test_sound_advice_is_not_marked(xsa_fit, pooled_fit):
    for sheet in (advise(xsa_fit), advise(pooled_fit, None), bf.rb(INDEX, last_advice=100)):
        assert sheet.doubts == () and "in doubt" not in repr(sheet)


def test_every_form_of_the_headline_gives_the_doubt(xsa_fit, tmp_path):
    with pytest.warns(bf.BayesfishWarning, match="far above the usual per-recruit proxies"):
        sheet = advise(xsa_fit, POINTS | {"fmsy": 3})
    book = openpyxl.load_workbook(sheet.save(tmp_path / "advice.xlsx"))["Advice"]
    banner = sheet.html.partition('<div class="banner fail">')[2].partition("<figure>")[0]
    for text in (banner, book["A2"].value + book["A3"].value, "".join(repr(sheet).split("\n")[:2])):
        assert "advice is in doubt" in text and "Fmsy is 3," in text and "Check that" in text


def test_a_catch_beyond_all_experience_is_marked_on_each_kind_of_sheet(xsa_fit, pooled_fit):
    draws = pooled_fit.posterior
    vast = draws.assign(50 * draws[["K", "biomass_next"]])
    catch = dict.fromkeys(INDEX, 100.0)
    for sheet, words in (
        (advise(scaled(xsa_fit, numbers=50)), "largest catch ever"),
        (advise(dataclasses.replace(pooled_fit, posterior=vast), None), "largest catch ever"),
        (bf.rb(INDEX, catch=catch, last_advice=1000), "largest catch ever"),
        (bf.rb(INDEX, catch=catch | {2015: 5000}, last_advice=1000), "7.0 times the recent"),
        (bf.chr(INDEX, last_advice=1, harvest_rate=900, index_trigger=2), "times the last advice"),
    ):
        assert words in sheet.doubts[-1] and "in doubt" in repr(sheet)


def test_the_fits_doubts_come_first(xsa_fit, monkeypatch):
    monkeypatch.setattr(bf.Fit, "doubts", ("It is absurd.",))
    xsa_fit = dataclasses.replace(xsa_fit, converged=False)
    points = bf.eqsim(xsa_fit, fmsy=3, seed=1, **QUICK)
    for doubts in (points.doubts, advise(xsa_fit, points).doubts):
        assert "did not converge" in doubts[0] and doubts[1] == "It is absurd."
        assert "proxies" in doubts[2] and "half of the time" in doubts[3]


@pytest.mark.parametrize(("low", "high", "words"), [(0, 0.05, "highest"), (0.8, 1.2, "least")])
def test_an_fmsy_at_the_end_of_its_range_is_marked(xsa_fit, low, high, words):
    points = bf.eqsim(xsa_fit, f=np.linspace(low, high, 10), seed=1, **QUICK)
    assert words in points.doubts[-1] and "IN DOUBT" in repr(points)


def test_that_no_f_is_safe_is_a_finding_where_blim_is_agreed(xsa_fit):
    how = {"recruitment": "mean", "seed": 1} | QUICK
    unfished = bf.eqsim(xsa_fit, **how).runs["ssb"][0]
    points = bf.eqsim(xsa_fit, blim=0.95 * unfished, **how)
    assert points["fmsy"] == 0 and points.warnings and not points.doubts


def test_real_stocks_with_an_absurd_fmsy_are_marked(shared):
    fit = bf.model("sam").optimize(bf.read_stock(shared("data/league/CCGOMyt")), seed=1, draws=50)
    assert "per-recruit" in repr(advise(fit, {"iterations": 50, "years": 60})).split("\n")[1]


@settings(max_examples=20)
@given(
    st.sets(st.sampled_from(["fmsy_lower", "fmsy", "fmsy_upper", "fpa", "flim"]), min_size=1),
    st.sampled_from([0.02, 0.15, 0.9]),
)
def test_no_worked_out_f_contradicts_a_given_one(xsa_fit, names, level):
    order = ["fmsy_lower", "fmsy", "fmsy_upper", "fpa", "flim"]
    known = {name: level * (1 + order.index(name) / 20) for name in names}
    points = bf.eqsim(xsa_fit, f=np.linspace(0, 1.5, 10), seed=1, **known, **QUICK)
    assert {name: points[name] for name in names} == known
    for low, high in combinations(order, 2):
        assert points[low] <= points[high] or not {low, high} & names
    assert points["fmsy_lower"] <= points["fmsy"] <= points["fmsy_upper"]


def test_bpa_stays_below_a_given_btrigger(xsa_fit):
    points = bf.eqsim(xsa_fit, blim=1000, btrigger=1100, seed=1, **QUICK)
    assert points["bpa"] == 1100 and "Lowered" in points.basis["bpa"]


def test_btrigger_stays_below_a_stock_that_is_rebuilding(xsa_fit):
    fmsy = 1.05 * xsa_fit.best["fbar"][-5:].max().item()
    settled = bf.eqsim(xsa_fit, blim=10, fmsy=fmsy, seed=1, **QUICK)
    share = 0.5 * settled["btrigger"] / xsa_fit.best["ssb"][-1].item()
    low = scaled(xsa_fit, ssb=share)
    points = bf.eqsim(low, blim=10, fmsy=fmsy, seed=1, **QUICK)
    assert points["bpa"] < points["btrigger"] < 0.5 * settled["btrigger"]


@pytest.mark.parametrize(
    ("conditioning", "basis"),
    [
        ({}, "Geometric mean of"),
        ({"recruitment": "mean", "recruitment_a": 5000}, "Given"),
        ({"deviations": "resample"}, "Resampled from"),
        ({"recruitment": "ricker"}, "A ricker curve"),
    ],
)
def test_the_basis_of_the_recruits_is_the_true_one(xsa_fit, conditioning, basis):
    table = advise(xsa_fit, conditioning=conditioning).assumptions
    assert table.query("quantity == 'recruits'")["basis"].iloc[-1].startswith(basis)


def test_a_sheet_with_no_uncertainty_gives_no_probability(xsa_fit):
    calm = advise(xsa_fit, conditioning={"recruitment_sd": 0})
    assert "p_below_blim" not in calm.options and "Below Blim in" not in calm.html
    assert "Below Blim in" in repr(advise(xsa_fit))
    om = bf.condition(xsa_fit, recruitment_sd=0, iterations=3, seed=1)
    assert bf.catch_options(om, seed=1)["p_below_blim"].isna().all()


@pytest.mark.parametrize("ages", [True, False])
def test_the_stated_monte_carlo_error_is_the_spread_over_seeds(xsa_fit, pooled_fit, ages):
    points = {"iterations": 100, "years": 20, "f": np.linspace(0, 1, 21), "btrigger": 0}
    given = (xsa_fit, points) if ages else (pooled_fit, None)
    how = {"iterations": 200, "conditioning": {} if ages else {"process_sd": 0.2}}
    sheets = [advise(*given, seed=seed, **how) for seed in range(12)]
    spread = np.std([sheet.catch for sheet in sheets], ddof=1)
    assert 0.5 < np.mean([sheet.mc_se for sheet in sheets]) / spread < 2
    assert "Monte Carlo standard error" in sheets[0].notes[-1]


def test_small_numbers_keep_their_digits():
    assert [rounded(0.001567), rounded(0.0000234), amount(0.001567), rounded(1e-15)] == [
        *("0.00157", "0.000023", "0.00157", "0")
    ]


def test_an_option_cannot_take_the_place_of_the_advice(xsa_fit):
    sheet = advise(xsa_fit, options={"MSY approach": {"f": 0.9}})
    assert sheet.catch == advise(xsa_fit).catch
    assert sheet.options["f"].iloc[-1] == pytest.approx(0.9)


def is_heeded(run, key, value):
    """Whether the keyword moves a result, is named as unused, or is refused by name."""
    try:
        tables, notes = run(**{key: value})
    except bf.InputError as error:
        return key.split("_")[-1] in str(error)
    moved = any(not new.equals(old) for new, old in zip(tables, run()[0], strict=True))
    return moved or any(f"`{key}`" in note and "not used" in note for note in notes)


def test_every_keyword_of_eqsim_is_heeded(xsa_fit):
    fit = scaled(xsa_fit, recruits=1.5, ssb=0.9)
    years, low = fit.stock.years, fit.best["ssb"].min().item()
    wavy = 1 + 0.1 * np.sin(fit.stock["year"])
    data = fit.stock.data.assign(stock_weight=fit.stock["stock_weight"] * wavy)
    fit = dataclasses.replace(fit, stock=fit.stock.replace(data=data))
    span = int(years[5]), int(years[-3])
    changes = dict.fromkeys(("flim", "fpa", "fp05", "fmsy", "fmsy_lower", "fmsy_upper"), 0.2)
    changes |= {"blim": 0.7 * low, "bpa": 3 * low, "btrigger": 4 * low, "fmsy_uncapped": 0.2}
    changes |= {"msy": 5, "stock_type": 4, "sigma": 0.3, "recruitment": "ricker"}
    changes |= dict.fromkeys(("recruitment_years", "biology_years", "selectivity_years"), span)
    changes |= {"breakpoint": 2 * low, "autocorrelation": False, "mean_biology": True}
    changes |= {"mean_selectivity": True, "f_cv": 0.4, "f_phi": 0.1, "ssb_cv": 0.3, "years": 24}
    changes |= {"precautionary": False, "leave_out": span, "blim_from": span, "extra_lag": 1}
    changes |= {"f": np.linspace(0, 1.2, 11), "draws": "best", "iterations": 21}
    assert changes.keys() == EqSimSettings.model_fields.keys() - {"survival"}  # which XSA refuses
    idle = {"blim": low, "bpa": 2 * low, "btrigger": 0, "f_cv": 0}
    for base, keys in (({}, changes), (idle, ("sigma", "f_phi", "ssb_cv"))):

        def run(base=base, **change):
            usual = QUICK | {"f": np.linspace(0, 1, 10)} | base
            points = bf.eqsim(fit, seed=1, **usual | change)
            return (points.table(), points.runs), points.notes

        assert [key for key in keys if not is_heeded(run, key, changes[key])] == []


@pytest.mark.parametrize("kind", ["ages", "production", "index"])
def test_every_keyword_of_advise_is_heeded(xsa_fit, pooled_fit, kind):
    changes = {"rule": {"use": "fractile", "sd": 0.5}, "intermediate": {"f": 0.05}}
    changes |= {"last_advice": 0, "last_tac": 900, "options": {"Low": {"f": 0.01}}}
    changes |= {"shares": {"A": 1}, "iterations": 9, "conditioning": {"mean_years": 2}}
    changes |= {"mean_length": 30, "lengths": {30: 5}, "discard_rate": 0.2, "discard_survival": 0.5}
    changes |= {"f_after": 0.01, "ssb_year": "intermediate"}
    assert changes.keys() == AdviceSettings.model_fields.keys()

    def run(**change):
        if kind == "index":
            sheet = bf.rb(INDEX, catch=dict.fromkeys(INDEX, 900), **change)
        else:
            fit, points = (xsa_fit, POINTS) if kind == "ages" else (pooled_fit, None)
            sheet = advise(fit, points, **change)
        return (sheet.options, sheet.comparison, sheet.assumptions), sheet.notes

    assert [key for key, value in changes.items() if not is_heeded(run, key, value)] == []
