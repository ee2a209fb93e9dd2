"""Published stocks with the blemishes that real files have."""

import numpy as np
import pytest

import bayesfish as bf
from bayesfish.cli.printing import describe_stock

pytestmark = pytest.mark.filterwarnings("ignore::bayesfish.BayesfishWarning")


def test_shrimp_is_read_though_landings_exceed_the_catch_and_agrees_with_fla4a(shared):
    stock = bf.read_stock(shared("data/shrimp"))
    assert "exceed the catch (age 2 in 2008, 2019; age 3 in 2019)" in " ".join(stock.notes)
    formulas = {
        "f": "~ s(age, k = 3) + s(year, k = 5)",
        "q": "~ factor(age)",
        "n1": "~ factor(age)",
    }
    fit = bf.model("a4a", **formulas, catch_sd="~ 1", index_sd="~ 1").optimize(
        stock, seed=1, draws=10
    )
    assert fit.statistics["nll"] == pytest.approx(78.821822, abs=1e-5)


def test_landings_in_another_unit_are_refused(write, long_text):
    with pytest.raises(bf.InputError, match="same unit"):
        bf.read_stock(write("a.csv", long_text), quantities={"landings_n": [0, 2e5, 3e5]})


def test_turbot_has_the_ssb_that_flsam_reports(shared):
    fit = bf.read_fit(shared("data/turbot"))
    np.testing.assert_allclose(np.log(fit.best["ssb"][-2:]), [9.114131, 9.228476], atol=1e-5)


@pytest.mark.parametrize(
    ("name", "note"),
    [
        ("cod.27.24-32", "maturity is just above 1"),
        ("her.27.3031", "maturity is just above 1"),
        ("had.27.6b", "harvest.spwn holds the mortality itself"),
    ],
)
def test_accepted_assessments_with_shares_above_1(shared, name, note):
    stock = bf.read_fit(shared("data/ices-78/ices.stks.n78.Rdata"), name=name).stock
    assert note in " ".join(stock.notes)
    assert stock["maturity"].max() == 1 and stock["f_before_spawning"].max() <= 0.25


def test_a_share_just_above_1_is_1_in_a_table_too(write, long_text):
    stock = bf.read_stock(write("a.csv", long_text.replace(",1.0\n", ",1.002\n")))
    assert stock["maturity"].max() == 1 and "up to 1.002" in " ".join(stock.notes)


def test_flrs_export_says_whether_its_harvest_is_a_rate(shared):
    folder = shared("data/faults/flr-csv-harvest-rate")
    f, rate = (bf.read_fit(folder / f"flr_{unit}.csv") for unit in ("f", "hr"))
    np.testing.assert_allclose(rate.best["f"], f.best["f"])
    assert rate.stock.units["catch_numbers"] == "thousands"


def test_a_unit_of_no_quantity_is_named(write, long_text):
    with pytest.warns(bf.BayesfishWarning, match="'cacth' is no quantity.*Did you mean 'catch'"):
        stock = bf.read_stock(write("a.csv", long_text), units={"cacth": "t", "catch_n": "1000"})
    assert stock.units["catch_numbers"] == "1000"


def test_a_year_with_a_digit_too_many_is_called_that(write):
    with pytest.raises(bf.InputError, match="'20200' is outside 0 to 9999"):
        bf.read_stock(write("a.csv", "year,catch\n2018,1\n2019,2\n20200,3\n"))


def test_check_lists_the_fleets_and_their_sums(shared):
    lines = describe_stock(bf.read_stock(shared("data/baltic-herring")), []).splitlines()
    assert [line.split()[1] for line in lines if line.startswith("Fleet:")] == [
        "A:",
        "C:",
        "D:",
        "F:",
    ]
    assert sum("A, C, D, F together" in line for line in lines) == 1
