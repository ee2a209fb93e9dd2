import numpy as np
import pytest

import bayesfish as bf
from bayesfish.data.formats.sam_config import read_config

pytestmark = pytest.mark.filterwarnings("ignore::bayesfish.BayesfishWarning")

CATCH = "100 200 300\n101 201 301\n102 202 302\n103 203 303\n"
SURVEYS = (
    "Surveys\n102\nQ1\n2002 2005\n1 1 0 0.25\n1 2\n1 10 20\n1 11 21\n1 12 22\n1 -1 -1\n"
    "Total\n2000 2002\n1 1 0.5 0.5\n-1 -1\n1 5\n1 6\n1 7\n"
)
CONFIG = """# Saved
$minAge
 1
$maxAgePlusGroup
# by fleet
 1 1 0
$keyLogFsta
  0  1  1
 -1 -1 -1
 -1 -1 -1
$obsCorStruct
 "ID" "AR" "NA"
$keyScaledYears

$fbarRange
 2 3
$keyBiomassTreat
 -1 -1 {}
"""


def table(body, code=1, shape=1, years="2000 2003", ages="1 3"):
    return f"A title\n1 {code}\n{years}\n{ages}\n{shape}\n{body}"


@pytest.fixture
def folder(write, tmp_path):
    """Writes a stock whose files all carry the code of total landings."""

    def make(prefix="", treat=5):
        write(f"{prefix}cn.dat", table(CATCH))
        for name in ("cw", "dw", "lw"):
            write(f"{prefix}{name}.dat", table("0.5 1 1.5\n", shape=2))
        write(f"{prefix}lf.dat", table("0.5 1 1\n" * 4))
        write(f"{prefix}sw.dat", table("1\n2\n3\n4\n5\n", shape=5, years="2000 2004"))
        write(f"{prefix}nm.dat", table("0.2\n", shape=3))
        write(f"{prefix}mo.dat", table("0 0.5 1\n", shape=2))
        write(f"{prefix}survey.dat", SURVEYS)
        write("model.cfg", CONFIG.format(treat))
        return tmp_path

    return make


@pytest.mark.parametrize("prefix", ["", "GOM_", "cod", "cod.27."])
def test_a_name_that_ends_in_one_of_sams_says_more_than_the_code(folder, numbers, prefix):
    stock = bf.read_stock(folder(prefix))
    np.testing.assert_array_equal(stock["catch_numbers"], numbers)
    assert stock["landed_share"].values.tolist() == [[0.5, 1, 1]] * 4


def test_the_configuration_is_kept_and_describes_the_data(folder):
    stock = bf.read_stock(folder())
    config = stock.settings["sam"]
    assert config == read_config(folder() / "model.cfg")
    assert (config["obsCorStruct"], config["keyScaledYears"]) == ([["ID", "AR", None]], [])
    assert config["keyLogFsta"][0] == [0, 1, 1]
    assert stock.fbar == (2, 3) and stock.index("Q1").plus_group
    assert stock.index("Total").kind == "biomass" and "SSB" not in " ".join(stock.notes)
    assert bf.read_stock(folder(), fbar=(1, 2)).fbar == (1, 2)


def test_a_total_that_is_no_biomass_is_not_taken_for_one(folder):
    stock = bf.read_stock(folder(treat=1))
    assert stock.index("Total").kind == "catch"
    assert [index.name for index in stock.aggregate().indices] == ["Q1"]


def test_empty_rows_and_biology_after_the_catch_are_kept_and_peeled(folder):
    stock = bf.read_stock(folder())
    assert [fleet["years"][1] for fleet in stock.settings["sam_fleets"]] == [2003, 2005, 2002]
    assert stock.biology([2003, 2004, 2005])["stock_weight"][:, 0].values.tolist() == [4, 5, 5]
    peel = bf.Stock._from_groups(*stock.until(2002)._to_groups())
    assert [fleet["years"][1] for fleet in peel.settings["sam_fleets"]] == [2002, 2004, 2001]
    assert peel.biology([2002, 2003, 2004])["stock_weight"][:, 0].values.tolist() == [3, 4, 4]


def test_files_that_are_not_needed_are_named_and_stop_nothing(folder, write):
    expected = bf.read_stock(folder())
    others = {
        "tag.dat": "ReleaseY RecaptureY Yearclass Nscan R r Type\n2000 2001 1998 50 9 1 1\n",
        "model.RData": b"\x1f\x8b broken",
        "summary.csv": "Year,R,SSB,Fbar,Catch\n2000,1,2,0.3,4\n2001,1,2,0.3,4\n",
        "old_cn.dat": table(CATCH.replace("1", "9")),
        "cw_old.dat": table("9\n", shape=3),
        "res.txt": "year nll\nx y z\n",
    }
    paths = [write(name, content) for name, content in others.items()]
    stock = bf.read_stock(paths[0].parent)
    assert stock.data.equals(expected.data) and len(stock.indices) == 2
    assert all(name in " ".join(stock.notes) for name in others)


def test_an_index_file_with_stars_and_the_inputs_of_a_vpa(folder, write, numbers):
    folder()
    write("fy.dat", table("0.3\n0.3\n0.3\n0.3\n", code=9, shape=5))
    write("fa.dat", table("0.1 0.2 0.3\n", code=10, shape=2))
    names = ["******", "cn.dat", "cw.dat", "sw.dat", "nm.dat", "mo.dat", "******", "******"]
    index = write("index.low", "\n".join(["Cod", "1", *names, "fy.dat", "fa.dat"]))
    np.testing.assert_array_equal(bf.read_stock(index)["catch_numbers"], numbers)


def test_older_folders_hold_landed_numbers_in_lf(folder, write):
    folder()
    path = write("lf.dat", table("25 200 300\n0 201 301\n51 202 302\n103 203 303\n"))
    assert bf.read_stock(path.parent)["landed_share"][:, 0].values.tolist() == [0.25, 0, 0.5, 1]


@pytest.mark.parametrize(
    ("name", "fbar", "indices"),
    [
        ("league/GBhaddock", (5, 7), 3),
        ("league/GOMcod", (5, 9), 3),
        ("league/ICEherring", (6, 11), 1),
        ("league/NScod", (2, 4), 2),
        ("league/Plaice", (6, 9), 4),
        ("league/SNEMAYT", (4, 5), 2),
        ("arctic-haddock", (4, 7), 4),
    ],
)
def test_working_folders_are_read_as_they_lie(shared, name, fbar, indices):
    stock = bf.read_stock(path := shared(f"data/{name}"))
    assert (stock.fbar, len(stock.indices)) == (fbar, indices)
    if name.startswith("league"):
        assert bf.read_stock(path / "index.low")["catch_numbers"].equals(stock["catch_numbers"])


def test_each_survey_keeps_its_own_attributes(folder, write):
    folder()
    path = write("survey.dat", SURVEYS + "#'@weight\n##' c(1, 2, 4)\n")
    catch, first, second = bf.read_stock(path.parent).settings["sam_fleets"]
    assert catch["attributes"] == first["attributes"] == {}
    assert second["attributes"] == {"weight": {"2000": [1], "2001": [2], "2002": [4]}}
