import numpy as np
import pytest

import bayesfish as bf

BIOLOGY = {"catch_weight": [1, 2, 3], "maturity": 1, "natural_mortality": 0.2}
MOVED = [[10, 50, np.nan], [11, 51, np.nan], [12, 22, 32]]
LAYOUTS = {
    "long": "year,age,catch_n\n2000,1,10\n2000,2+,50\n2001,1,11\n2001,2+,51\n2001,3,0\n"
    "2002,1,12\n2002,2,22\n2002,3+,32\n",
    "matrix": "year,1,2,2+,3+\n2000,10,,50,\n2001,11,,51,\n2002,12,22,,32\n",
    "turned": "age,2000,2001,2002\n1,10,11,12\n2,,,22\n2+,50,51,\n3+,,,32\n",
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_plus_group_that_moves_is_recorded(write, layout):
    stock = bf.read_stock(write("catch_numbers.csv", LAYOUTS[layout]), quantities=BIOLOGY)
    np.testing.assert_array_equal(stock["catch_numbers"], MOVED)
    assert stock["catch_plus_age"].values.tolist() == [2, 2, 3]
    assert "2+ in 2000-2001; 3+ in 2002" in " ".join(stock.notes)


def test_the_biology_of_a_plus_group_serves_each_age_in_it(write):
    rows = "2000,1,10,1,0\n2000,2+,50,4,1\n2001,1,12,1,0\n2001,2,22,2,1\n2001,3+,32,5,1\n"
    path = write("stock.csv", "year,age,catch_n,catch_wt,mat\n" + rows)
    stock = bf.read_stock(path, quantities={"m": 0.2})
    assert stock["catch_weight"].values.tolist() == [[1, 4, 4], [1, 2, 5]]
    assert stock.aggregate()["catch"].values.tolist() == [210, 216]


def test_an_index_is_summed_to_its_lowest_plus_group(write):
    catch = write("catch_numbers.csv", LAYOUTS["long"])
    survey = write("survey.csv", LAYOUTS["long"].replace("catch_n", "index"))
    (index,) = bf.read_stock(catch, survey, quantities=BIOLOGY).indices
    assert index.plus_group and index.values.values.tolist() == [[10, 50], [11, 51], [12, 54]]


def test_an_age_above_a_plus_group_is_refused(write):
    path = write("catch_numbers.csv", LAYOUTS["long"].replace("2001,3,0", "2001,3,7"))
    with pytest.raises(bf.InputError, match=r"line 5: age 2\+ is a plus group"):
        bf.read_stock(path, quantities=BIOLOGY)
