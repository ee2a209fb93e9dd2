import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import bayesfish as bf
from bayesfish.project.rules import Evidence, Reports

# Plaice in 7e, as in the package cat3advice. The first value stands for the series' lowest.
INDEX = pd.Series(
    [0.2803372, 1.357999, 1.3323659, 1.1327596, 0.8407277, 0.5996326, 1.0284297], range(2015, 2022)
)
GROWTH = {"lc": 264, "linf": 585, "k": 0.1}


def terms(sheet):
    return dict(zip(sheet.options["term"], sheet.options["value"], strict=True))


def test_rfb_and_rb_match_cat3advice():
    rfb = bf.rfb(INDEX, last_advice=1742, mean_length=319.1974, **GROWTH)
    expected = {"A": 1742, "r": 0.738718, "f": 0.927226, "b": 1, "m": 0.95}
    assert terms(rfb) == pytest.approx(expected | {"A r f b m": 1133.54, "Advice": 1219.4}, 1e-5)
    assert rfb.points["value"][0] == pytest.approx(0.392472) and rfb.year == 2023
    rb = bf.rb(list(INDEX), last_advice=1742)
    assert (terms(rb)["A r b m"], rb.catch) == pytest.approx((643.42, 1219.4), 1e-5)


def test_chr_matches_cat3advice():
    lengths = dict.fromkeys(INDEX.index, 320) | {2016: 350, 2019: 350}
    catch = dict.fromkeys(INDEX.index, 2000) | {2016: 2631, 2019: 2091}
    found = terms(
        bf.chr(INDEX, catch=catch, last_advice=1742, mean_length=lengths, lc=264, linf=585)
    )
    assert [found[n] for n in ("H", "I H b m", "Advice")] == pytest.approx(
        [2212.27, 1137.58, 1219.4], 1e-5
    )
    tuned = {"index_years": 2, "trigger_multiple": 3.7, "harvest_rate": 1395.323, "multiplier": 1}
    discards = {"discard_rate": 0.2643168, "discard_survival": 0.5}
    found = terms(bf.chr([*INDEX, 0.7578545, 0.6750191], last_advice=1056.5, **tuned, **discards))
    assert [found[n] for n in ("b", "Dead catch", "Advice")] == pytest.approx(
        [0.690709, 690.48, 795.62], 1e-5
    )


def test_lc_and_the_mean_length_come_from_the_numbers_at_length():
    numbers = {20: 4, 25: 50, 30: 100, 35: 40, 40: 10}
    sheet = bf.rfb(INDEX, last_advice=100, lengths=numbers, linf=60, k=0.25)
    assert terms(sheet)["f"] == pytest.approx(30.25 / (0.75 * 25 + 15)) and terms(sheet)["m"] == 0.9


@given(st.lists(st.floats(0.1, 10), min_size=6, max_size=12), st.floats(0.01, 100))
def test_advice_ignores_the_indexs_unit_and_is_stable_above_the_trigger(index, unit):
    first, scaled = (
        bf.rb(np.multiply(index, u), last_advice=100, trigger_multiple=1.4142) for u in (1, unit)
    )
    assert first.catch == pytest.approx(scaled.catch)
    assert terms(first)["b"] < 1 or 70 <= first.catch <= 120


@pytest.mark.parametrize(
    ("rule", "index", "settings", "message"),
    [
        (bf.rb, [1, 2, 3], {}, "last five years"),
        (bf.rb, [1, 0, 0, 0, 1, 1], {}, "has no r"),
        (bf.rb, [1, -1, 1, 1, 1, 1], {}, "negative"),
        (bf.rb, "survey.csv", {}, "one number a year"),
        (bf.rb, INDEX, {"last_advice": None}, "Give `last_advice`"),
        (bf.rb, INDEX, {"multipler": 1}, "Did you mean 'multiplier'"),
        (bf.rfb, INDEX, GROWTH, "needs `mean_length`"),
        (bf.rfb, INDEX, GROWTH | {"mean_length": 31.9}, "one unit"),
        (bf.chr, INDEX, {"lc": 264, "linf": 585, "mean_length": 300, "catch": [90]}, "has no H"),
    ],
)
def test_bad_input_is_refused(rule, index, settings, message):
    with pytest.raises(bf.InputError, match=message):
        rule(index, **{"last_advice": 100} | settings)


def advised(shared, name):
    return bf.advise(bf.read_stock(shared(f"data/faults/{name}")), rule="rb", last_advice=1000)


@pytest.mark.filterwarnings("ignore:Index 'survey' has zeros")
def test_an_old_zero_does_not_switch_off_the_safeguard(shared):
    with pytest.warns(bf.BayesfishWarning, match="index is 0 in 2012"):
        sheet = advised(shared, "cat3-zero-index/stock.csv")
    assert sheet.catch == pytest.approx(1000 * (0.2 / 0.8) / 1.4 * 0.5)
    assert sheet.catch == advised(shared, "cat3-zero-index/blank.csv").catch


@pytest.mark.filterwarnings("ignore:The index (is 0|lacks 1)")
@given(st.lists(st.floats(0.1, 10), min_size=6, max_size=12))
def test_a_last_index_of_zero_gives_no_catch(index):
    assert bf.rb([*index, 0], last_advice=100).catch == 0
    assert bf.chr([*index, 0], last_advice=100, harvest_rate=50).catch == 0
    zero, blank = (bf.rb([*index, value, 1, 1], last_advice=100) for value in (0, np.nan))
    assert zero.catch == blank.catch


def test_in_the_loop_zeros_neither_lift_the_advice_nor_keep_the_last_tac():
    index = np.array([[1, 0, 1, 0.9, 0.8, 0.7, 0.3, 0.1], [1, 1, 1, 0, 0, 0, 0, 0]])
    reports = Reports(np.arange(8), np.array([]), 8, np.ones_like(index), None)
    last = np.full(2, 1000.0)
    with np.errstate(invalid="ignore"):
        tacs = bf.RBRule()._advise(Evidence(last * np.nan, {}, last, {"s": index}, reports))
    np.testing.assert_allclose(tacs, [1000 * 0.25 / 1.4 * 0.5, 0])


def test_old_data_are_named_by_their_last_year(shared):
    with pytest.warns(bf.BayesfishWarning, match="index ends in 2016, 7 years before"):
        advised(shared, "cat3-stale-index/stock.csv")
    with pytest.warns(bf.BayesfishWarning, match="last mean length is of 2009"):
        bf.rfb(INDEX, last_advice=1742, mean_length={2009: 319}, **GROWTH)
    with pytest.warns(bf.BayesfishWarning, match="catch ends in 2016"):
        bf.rb(INDEX, catch={2015: 90, 2016: 100})
    with pytest.warns(bf.BayesfishWarning, match="index ends in value 7 of 8"):
        assert bf.rb([*INDEX, np.nan], last_advice=100).year is None
    usual = bf.rfb(INDEX, catch={2020: 1700}, mean_length={2020: 319}, **GROWTH)
    assert not usual.warnings


def test_chr_takes_its_harvest_rate_from_the_dead_catch():
    flat = dict.fromkeys(range(2010, 2020), 1.0)
    settings = {"reference_years": (2010, 2019), "multiplier": 1, "index_trigger": 0.5}
    settings |= {"discard_rate": 0.4, "discard_survival": 0.5, "stability": (0, 9)}
    sheet = bf.chr(flat, catch=dict.fromkeys(flat, 1000), **settings)
    assert (terms(sheet)["H"], sheet.catch) == pytest.approx((800, 1000))
    assert set(sheet.history.query("quantity == 'harvest_rate'")["estimate"]) == {800}


def test_a_seed_is_named_as_unused(shared):
    stock = bf.read_stock(shared("data/faults/cat3-zero-index/blank.csv"))
    plain, seeded = (bf.advise(stock, rule="rb", last_advice=1000, seed=s) for s in (None, 1))
    (note,) = set(seeded.notes) - set(plain.notes)
    assert note.startswith("`seed` is not used")
