import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import bayesfish as bf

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
