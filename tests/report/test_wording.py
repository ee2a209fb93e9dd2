import math

import pytest
from hypothesis import given
from hypothesis import strategies as st

import bayesfish as bf
from bayesfish.report.wording import (
    MINUS,
    heading,
    interval,
    number,
    percent,
    plain,
    tick,
    with_unit,
)


def parse(text):
    return float(text.replace(",", "").replace(MINUS, "-"))


@pytest.mark.parametrize(
    ("values", "expected"),
    [
        ((990_123, 844_321, 1_173_456), ("990,000", "840,000 to 1,170,000")),
        ((0.17312, 0.14678, 0.20234), ("0.173", "0.147 to 0.202")),
        ((0.28, 0.00312, 7.4), ("0.28", "0.0031 to 7.4")),
        ((1.5864e-6, 1.2e-6, 2.04e-6), (f"1.59e{MINUS}6", f"1.20e{MINUS}6 to 2.04e{MINUS}6")),
        ((84_763.2, 84_763.2, 84_763.2), ("84,800", "")),
    ],
)
def test_an_estimate_is_rounded_to_its_interval(values, expected):
    assert interval(*values) == expected


@given(st.floats(1e-30, 1e30), st.floats(0, 1e30), st.sampled_from([-1, 1]))
def test_rounding_keeps_two_figures_whatever_the_doubt(size, doubt, sign):
    assert parse(number(sign * size, doubt)) == pytest.approx(sign * size, rel=0.051)


@given(st.floats(1e-15, 1e15))
def test_a_tick_label_reads_back_as_its_value(value):
    text = tick(value).replace("k", "e3").replace("M", "e6").replace("G", "e9")
    assert parse(text) == pytest.approx(value, rel=0.0051)


def test_a_chance_is_never_rounded_to_certainty():
    shares = (0, 0.001, 0.5, 0.999, 1)
    assert [percent(share) for share in shares] == ["0%", "<1%", "50%", ">99%", "100%"]
    assert number(math.nan) == percent(math.nan) == "\N{EN DASH}"


@given(st.text(), st.integers(4, 60))
def test_a_name_becomes_one_printable_line_that_fits(name, most):
    text = plain(name, most)
    assert text.isprintable()
    assert len(text) <= most


@pytest.mark.parametrize(
    ("units", "expected"),
    [
        ({"catch_numbers": "1000", "stock_weight": "kg"}, "SSB (t)"),
        ({"catch_numbers": "Thousands", "stock_weight": "kilograms"}, "SSB (t)"),
        ({"catch_n": "10^6", "west": "Mean weight in grams"}, "SSB (t)"),
        ({"catch": "t", "catch_numbers": "millions", "stock_weight": "kg"}, "SSB (thousand t)"),
        ({"catch_numbers": "millions", "stock_weight": "lb"}, "SSB (millions x lb)"),
        ({"catch": "t"}, "SSB (data units)"),
    ],
)
def test_biomass_takes_its_unit_from_numbers_and_weights_and_never_from_the_catch(units, expected):
    stock = bf.simulate_stock(seed=1, years=12, ages=3).stock.replace(units=units)
    assert with_unit("ssb", stock) == expected


def test_the_unit_of_the_total_catch_serves_where_that_is_numbers_times_weights():
    stock = bf.simulate_stock(seed=1, years=12, ages=3).stock.replace(units={"catch": "lb"})
    assert with_unit("catch", stock) == "Catch (lb)"
    other = stock.replace(data=stock.data.assign(catch=stock["catch"] / 1000))
    assert with_unit("catch", other) == "Catch (data units)"


@pytest.mark.parametrize(
    ("name", "title"),
    [
        ("input", "Advice"),
        ("my_data2", "Advice"),
        ("PLE", "Advice: PLE"),
        ("northern hake", "Northern hake"),
    ],
)
def test_a_title_is_not_just_a_files_name(name, title):
    assert heading("Advice", name) == title
