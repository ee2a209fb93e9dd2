import numpy as np
import openpyxl
import pytest

import bayesfish as bf

pytestmark = pytest.mark.filterwarnings("ignore::bayesfish.BayesfishWarning")

BIOLOGY = {"catch_weight": 1, "maturity": 1, "natural_mortality": 0.2}
WEIGHTS = "year,1,2,3\n2000,1,2,3\n2001,1,5,3\n2002,1,5,3\n2003,1,,3\n"


@pytest.mark.parametrize(("fill", "value"), [("nearest", 5), ("mean", 4)])
def test_a_real_gap_is_refused_unless_it_is_filled(write, long_text, fill, value):
    path, own = write("a.csv", long_text), {"stock_weight": write("sw.csv", WEIGHTS)}
    with pytest.raises(bf.InputError, match=r"sw\.csv: .*age 2 in 2003.*--fill"):
        bf.read_stock(path, quantities=own)
    with pytest.warns(bf.BayesfishWarning, match="age 2 in 2003.*filled"):
        assert bf.read_stock(path, quantities=own, fill=fill)["stock_weight"][3, 1] == value


def test_a_gap_at_an_immature_age_that_is_never_caught_is_no_error(write):
    rows = "".join(f"{y},0,0,,,0\n{y},1,5,1,1,1\n{y},2,6,2,2,1\n" for y in (2000, 2001))
    path = write("a.csv", "year,age,catch_n,catch_wt,stock_wt,mat\n" + rows)
    assert bf.read_stock(path, quantities={"m": 0.2})["catch"].values.tolist() == [17, 17]


def test_channel_plaice_needs_only_fill(shared):
    with pytest.raises(bf.InputError, match="--fill"):
        bf.read_stock(shared("data/plaice-7d"))
    assert len(bf.read_stock(shared("data/plaice-7d"), fill="nearest").indices) == 3


@pytest.mark.parametrize(
    ("columns", "young", "old", "shares"),
    [
        ("catch_n,landings_n,discards_n", "10,,10", "8,8,", [0, 1]),
        ("catch_n,landings_n,discards_n", "10,,4", "8,6,", [0.6, 0.75]),
        ("catch_n,landings_n", "10,", "8,8", [0, 1]),
        ("landings_n,discards_n", ",10", "8,", [0, 1]),
    ],
)
def test_a_blank_part_is_the_catch_less_the_other_part(write, columns, young, old, shares):
    rows = "".join(f"{year},1,{young}\n{year},2,{old}\n" for year in (2000, 2001))
    stock = bf.read_stock(write("a.csv", f"year,age,{columns}\n{rows}"), quantities=BIOLOGY)
    assert stock["catch_numbers"].values.tolist() == [[10, 8]] * 2
    np.testing.assert_allclose(stock["landed_share"], [shares] * 2)


def test_a_survey_may_run_past_the_catch_in_the_same_table(write):
    stock = bf.read_stock(write("a.csv", "year,catch,cpue\n2000,5,1\n2001,6,2\n2002,,3\n"))
    assert (stock.years[-1], stock.index("cpue").years[-1]) == (2001, 2002)


def test_any_negative_observation_is_missing(write, long_text):
    survey = write("cpue.csv", "year,cpue\n2000,1\n2001,-2.5\n2002,3\n")
    stock = bf.read_stock(write("a.csv", long_text.replace(",201,", ",-3,")), survey)
    assert np.isnan(stock["catch_numbers"][1, 1]) and np.isnan(stock.index("cpue").values[1])
    assert sum("negative observations" in note for note in stock.notes) == 2


def test_a_hidden_sheet_is_named(tmp_path):
    book = openpyxl.Workbook()
    for sheet, column in ((book.active, "catch"), (book.create_sheet("old survey"), "cpue")):
        for row in (["year", column], [2000, 1], [2001, 2]):
            sheet.append(row)
    book["old survey"].sheet_state = "hidden"
    book.save(tmp_path / "a.xlsx")
    with pytest.warns(bf.BayesfishWarning, match="'old survey' is hidden"):
        assert not bf.read_stock(tmp_path / "a.xlsx").indices


def test_jabbas_errors_are_paired_by_position_where_their_names_differ(write):
    write("catchX.csv", "Year,Total\n2000,5\n2001,6\n")
    write("cpueX.csv", "Year,Empty,Japan,Spain\n2000,,1,2\n2001,,3,4\n")
    path = write("seX.csv", "Year,se1,se2,se3\n2000,0.9,0.1,0.2\n2001,0.9,0.1,0.2\n")
    with pytest.warns(bf.BayesfishWarning, match="by position"):
        stock = bf.read_stock(path.parent)
    assert {index.name: index.se[0] for index in stock.indices} == {"Japan": 0.1, "Spain": 0.2}
