import numpy as np
import pytest
import xarray as xr

import bayesfish as bf
from bayesfish.data.sam.attributes import read_attributes

pytestmark = pytest.mark.filterwarnings("ignore::bayesfish.BayesfishWarning")

BIOLOGY = {"stock_weight": 1, "maturity": 1, "natural_mortality": 0.2}
TABLE = """fleet,year,age,catch_n,catch_wt,landings_n
Trawl,2001,1,30,1,15
Trawl,2001,2,10,2,10
Trawl,2002,1,60,1,30
Trawl,2002,2,20,2,20
Gillnet,2001,1,10,3,10
Gillnet,2001,2,30,4,30
Gillnet,2002,1,20,3,20
Gillnet,2002,2,20,4,20
"""


@pytest.fixture
def two(write):
    return bf.read_stock(write("stock.csv", TABLE), quantities=BIOLOGY)


def test_the_stock_is_the_sum_of_its_fleets(two):
    assert two.fleets["fleet"].values.tolist() == ["Trawl", "Gillnet"]
    assert two.fleets["catch"].values.tolist() == [[50, 100], [150, 140]]
    assert two["catch_numbers"].values.tolist() == [[40, 40], [80, 40]]
    np.testing.assert_allclose(two["catch"], [200, 240])
    np.testing.assert_allclose(two["landed_share"], [[25 / 40, 1], [50 / 80, 1]])
    np.testing.assert_allclose(two["landings_weight"][0], [45 / 25, 3.5])
    np.testing.assert_allclose(two["discards_weight"][:, 0], 1)


def test_years_with_only_a_total_and_gaps_in_one_fleet(write):
    text = TABLE.replace("Gillnet,2002,2,20,4,20", "Gillnet,2002,2,,4,")
    text += "Total,2000,1,7,2,7\nTotal,2000,2,8,3,8\nTotal,2001,1,40,1.5,25\n"
    stock = bf.read_stock(write("stock.csv", text), quantities=BIOLOGY)
    np.testing.assert_array_equal(stock["catch_numbers"], [[7, 8], [40, 40], [80, np.nan]])
    assert stock["catch"][0] == 38 and stock.fleets["catch_numbers"][:, 0].isnull().all()
    assert stock.fleets["sum_numbers"].count() == 2


def test_a_matrix_with_a_column_of_fleets(write):
    text = "fleet,year,1,2+\nA,2001,1,2\nA,2002,3,4\nB,2001,10,20\nB,2002,30,40\n"
    stock = bf.read_stock(write("catch_at_age.csv", text), quantities=BIOLOGY)
    assert stock["catch_numbers"].values.tolist() == [[11, 22], [33, 44]] and not stock.indices


def test_catch_columns_are_fleets_but_landings_and_discards_are_not(write):
    text = "year,catch_trawl,catch_line,cpue\n2000,1,2,5\n2001,3,4,6\n"
    stock = bf.read_stock(write("a.csv", text))
    assert stock.fleets["catch"].values.tolist() == [[1, 3], [2, 4]]
    parts = text.replace("catch_trawl,catch_line", "landings,discards")
    assert bf.read_stock(write("a.csv", parts)).fleets is None


def test_fleets_follow_a_peel_and_an_aggregate_but_not_another_catch(two):
    assert two.until(2001).fleets.equals(two.fleets.sel(year=[2001]))
    assert two.aggregate().fleets["catch"].equals(two.fleets["catch"])
    assert two.replace(data=two.data.assign(maturity=0.5)).fleets.equals(two.fleets)
    doubled = two.data.assign(catch_numbers=2 * two["catch_numbers"])
    assert two.replace(data=doubled).fleets is None


def test_baltic_herring(shared):
    folder = shared("data/baltic-herring")
    stock = bf.read_stock(folder)
    files = {n: np.loadtxt(folder / f"cn_{n}.dat", skiprows=5) for n in [*"ACDF", "sum"]}
    whole = np.vstack([files.pop("sum"), sum(files.values())])
    np.testing.assert_allclose(stock["catch_numbers"], whole)
    late = stock.fleets.sel(year=slice(2000, None))
    np.testing.assert_array_equal(late["catch_numbers"], list(files.values()))
    xr.testing.assert_allclose(late["catch"].sum("fleet"), stock["catch"].sel(year=late["year"]))
    assert stock.fleets["sum_members"].values.tolist() == [[1, 1, 1, 1]]
    assert [f["type"] for f in stock.settings["sam_fleets"]] == [0] * 4 + [2] * 5 + [7]


def attributes(name, code):
    lines = list(enumerate([f"#'@{name}", *(f"##' {line}" for line in code.split("\n"))], 1))
    return read_attributes(lines, "cn.dat", np.array([2000, 2001]), 2)[0]


@pytest.mark.parametrize(
    "code",
    [
        "matrix(c(1, NA,\n 3, 4), nrow = 2, byrow = TRUE)",
        "structure(c(1, 3, NA, 4e0), .Dim = c(2L, 2L), .Dimnames = list(NULL, c('1', '2')))",
        "rbind(c(1, NA), -1 + 4:5)",
        "1 / cbind(c(1, 1/3), c(NA, 0.5^2))",
    ],
)
def test_weights_are_parsed_from_r_code(code):
    assert attributes("weight", code) == {"weight": {"2000": [1, None], "2001": [3, 4]}}


def test_correlations_and_sums_are_parsed_and_other_code_is_refused():
    assert attributes("cor", "list(NA, diag(2))") == {"cor": {"2001": [[1, 0], [0, 1]]}}
    assert attributes("sumof", "c(1, 3:4)") == {"sumof": [1, 3, 4]}
    for code in ("read.table('w.dat')", "1:1e12", "c(1, 2, 3)", "c(1"):
        with pytest.raises(bf.InputError, match=r"cn\.dat, line 1: the attribute 'weight'"):
            attributes("weight", code)
