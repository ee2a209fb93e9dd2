import numpy as np
import pytest

import bayesfish as bf

SERIES = """\
"Longline"
CC
2000 -9.999E+03 10 {cv}
2001 2.0 0 {cv}
2002 1.5 30 {cv}
"Trawl, 2013 revision"
CE
2000 2 4 {cv}
2001 -1 5 {cv}
2002 4 6 {cv}
"Survey"
B2
2000 500 {cv}
2001 -7 {cv}
2002 400 {cv}
"""
VERSION_5 = """\
BOT  ## Run type
"A # stock"
LOGISTIC  YLD    LAV
2  ## Verbosity
200  50
0  5000
1d-8
3d-8  6
1d-4  0
6.0  ## Maximum F
1.0
3  ## Number of series
1 2 0.5
0.9
20
200
0.01 0.02 1
0  1  1  1 1 0
2 100
20 2000
12345
3
""" + SERIES.format(cv="")
VERSION_7 = """\
ASPIC-V7
# A comment
"A stock"
FIT 102
FOX YLD MLE
3 3
0 30000
1e-8 3e-8 1e-4
6.0 6 24
12345
B1K 0.9 0 0.1 2
MSY 20 1 2 100
Fmsy 0.2 1 0.01 1
q 0.01 1 1.0 1e-4 1
q 0.02 1 2.0 1e-4 1
q 1 0 0.5 0.5 2
DATA
# Another comment
""" + SERIES.format(cv="0.3")


@pytest.mark.parametrize("text", [VERSION_5, VERSION_7], ids=["5", "7"])
def test_series_of_each_type(write, text):
    stock = bf.read_stock(write("any.name", text))
    assert stock["catch"].values.tolist() == [14, 5, 36]
    longline, trawl, survey = stock.indices
    assert (longline.years.tolist(), longline.timing) == ([2001, 2002], (0, 1))
    np.testing.assert_array_equal(trawl.values, [2, np.nan, 1.5])
    np.testing.assert_array_equal(survey.values, [500, np.nan, 400])
    assert survey.absolute and survey.timing == (1, 1) and not trawl.absolute
    settings = stock.settings["aspic"]
    assert list(settings["weights"].values()) == [1, 2, 0.5]
    assert settings["start"]["q"]["Trawl, 2013 revision"] == 0.02
    assert (settings["estimate"]["b0"], settings["estimate"]["q"]["Survey"]) == (False, False)
    assert (settings["bounds"]["msy"], settings["max_f"], settings["seed"]) == ([2, 100], 6, 12345)


def test_what_each_version_has_alone(write):
    five, seven = bf.read_stock(write("a", VERSION_5)), bf.read_stock(write("b", VERSION_7))
    assert (five.name, five.settings["aspic"]["bootstraps"]) == ("A # stock", 200)
    assert five.indices[0].se is None
    assert seven.settings["aspic"]["start"]["fmsy"] == 0.2
    np.testing.assert_allclose(seven.indices[0].se, np.sqrt(np.log(1.09)))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("2002 1.5 30", "2002 1.5 -1", r"line 27 \(Longline\): the catch is missing"),
        ("2002 1.5 30 \n", "", "3 years, but 2 rows"),
        ("2002 1.5", "2001 1.5", "line 27.*2001 is repeated"),
        ("2002 1.5", "2002 high", "line 27.*'high' is not a number"),
        ("LAV", "LAW", "line 3: unknown objective 'LAW'. Did you mean 'LAV'"),
        ("20 2000", "20", "line 20: this should be the bounds on K"),
    ],
)
def test_faults_name_the_line(write, old, new, message):
    with pytest.raises(bf.InputError, match=message):
        bf.read_stock(write("a.inp", VERSION_5.replace(old, new)))
