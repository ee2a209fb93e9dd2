import numpy as np
import pytest

import bayesfish as bf

pytestmark = pytest.mark.filterwarnings("ignore::bayesfish.BayesfishWarning")


def asap(changes=None):
    """Two years, two ages, two fleets and three indices. Weight table k is k x (1, 2)."""
    tables = {
        "sizes": [2, 2001, 2, 2, 1, 3],
        "M": [0.2] * 4,
        "spawning": [0, 0.25],
        "maturity": [0.5, 1] * 2,
        "weights": [2, 1, 2, 1, 2, 2, 4, 2, 4],
        "weight tables": [1, 1, 2, 1, 1, 1, 2, 1],
        "selectivity": [1] * (4 + 1 + 32),
        "ages of the fleets": [1, 1, 2, 2],
        "Fbar": [1, 2, 1, 0],
        "release mortality": [1, 1],
        "catch": [0.5, 0.5, 30, 1, 2, 50, 3, 1, 100, -999, 1, 40],
        "discards": [1, 0, 10, 1, 0, 10] + [0] * 6,
        "released": [0] * 8,
        "units": [1, 2, 2, 1, 2, 2],
        "index weights and months": [2, 1, 1, 4, -1, 7],
        "index settings": [-1] * 3 + [1] * 6 + [2] * 3 + [1, 0, 1] + [1, 1, 0],
        "index selectivity": [0] * 96,
        "index 1": [2001, 12, 0.3, 1, 2, 10, 2002, -999, 0.3, 1, 1, 10],
        "index 2": [2001, 5, 0.5, 0, 0, 0, 2002, 6, 0.5, 0, 0, 0],
        "index 3": [2001, 5, 0.5, 1, 1, 9, 2002, 6, 0.5, 1, 1, 9],
        "phases": [1] * (8 + 2),
        "index lambdas": [1] * 3,
        "catch lambdas and CVs": [1] * (4 + 8),
        "sample sizes": [1] * 8,
        "controls": [1] * (12 + 15 + 2 + 14),
        "projection": [2003] + [0] * 14,
        "check": [-23456],
    } | (changes or {})
    body = "".join(f"# {name}\n{' '.join(map(str, row))}\n" for name, row in tables.items())
    return f"# ASAP VERSION 3.0\n{body}#$Trawl\n#$Line\n#$Spring\n#$Count\n#$Old\n"


FORMS = {
    "as written": str,
    "crlf and tabs": lambda text: text.replace(" ", "\t").replace("\n", "\r\n\r\n"),
    "commas": lambda text: text.replace(" ", ","),
    "decimal commas": lambda text: text.replace(" ", ";").replace(".", ","),
    "a title": lambda text: "Run 3 of cod\n" + text.partition("\n")[2],
    "utf-16": lambda text: text.encode("utf-16"),
}


@pytest.mark.parametrize("form", FORMS)
def test_proportions_become_numbers_at_age(write, form):
    stock = bf.read_stock(write("run.dat", FORMS[form](asap())))
    trawl, line = stock.fleets["catch_numbers"].values
    np.testing.assert_allclose([trawl, line], [[[20, 10], [20, 20]], [[30, 10], [0, 10]]])
    np.testing.assert_allclose(stock.fleets["landed_share"][0], [[0.5, 1]] * 2)
    np.testing.assert_allclose(stock["catch"], [140, 100])
    assert stock["stock_weight"][0].values.tolist() == [2, 4]
    assert (stock["f_before_spawning"] == 0.25).all()
    spring, count = stock.indices
    assert (spring.name, spring.timing) == ("Spring", (0.25, 0.25))
    np.testing.assert_allclose(spring.values, [[2, 2]])
    assert (count.kind, count.timing, count.values.values.tolist()) == ("abundance", (0, 1), [5, 6])
    np.testing.assert_allclose(count.se, np.sqrt(np.log(1.25)))
    assert "'Old' is switched off" in " ".join(stock.notes)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (("# M\n0.2 ", "# M\n"), "line 7: this should be the fecundity option"),
        (("# released\n0", "# released\n0 0"), "missing or added"),
        (("# M\n0.2", "# M\nO.2"), r"line 5: M 'O\.2' is not a number"),
        (("-23456", ""), "ends before the check value"),
    ],
)
def test_a_slip_is_found(write, change, message):
    with pytest.raises(bf.InputError, match=message):
        bf.read_stock(write("run.dat", asap().replace(*change)))


def test_gulf_of_maine_cod_agrees_with_the_sam_files_that_were_made_from_it(shared):
    stock = bf.read_stock(shared("data/asap/GOMCOD_ASAP.dat"))
    made = bf.read_stock(shared("data/league/GOMcod"))
    for name in ("catch_weight", "stock_weight", "maturity", "natural_mortality"):
        np.testing.assert_allclose(stock[name], made[name])
    # Those files have three decimals, and agree to a millionth beyond that.
    np.testing.assert_allclose(stock["catch_numbers"], made["catch_numbers"], 1e-6, 5e-4)
    for ours, theirs in zip(stock.indices, made.indices, strict=True):
        # They drop each survey's oldest ages, which are often zero, and time it at month/12.
        np.testing.assert_allclose(ours.values.sel(age=theirs.values["age"]), theirs.values, 1e-6)
        assert theirs.timing[0] == pytest.approx(ours.timing[0] + 1 / 12, abs=0.04)


def read(write, **changes):
    return bf.read_stock(
        write("run.dat", asap({k.replace("_", " "): v for k, v in changes.items()}))
    )


def test_a_cv_of_0_is_one_of_100(write, shared):
    se = bf.read_stock(shared("data/faults/asap/cv-0.dat")).index("index 2").se
    assert se.sel(year=2016) == se.max() == pytest.approx(np.sqrt(np.log(1 + 100**2)))
    by_age = read(write, index_1=[2001, 12, 0, 1, 2, 10, 2002, 9, 0.3, 1, 1, 10]).index("Spring")
    np.testing.assert_allclose(by_age.se, [[se.max()] * 2, [0, 0]])


def test_a_sample_size_of_0_leaves_only_the_total(write, shared):
    stock = bf.read_stock(shared("data/faults/asap/catch-ess-0.dat")).data.sel(year=[2010, 2011])
    assert stock["catch_numbers"].count("age").values.tolist() == [6, 0]
    assert stock["catch"][1] == 390
    assert stock["catch_se"][1] == pytest.approx(np.sqrt(np.log(1 + 0.2**2)))
    for sizes, known in (
        ([1, 0, 1, 1] + [1] * 4, [[2, 2], [0, 2]]),
        ([1] * 6 + [0, 1], [[2, 0], [2, 2]]),
    ):
        fleets = read(write, sample_sizes=sizes).fleets
        assert fleets["catch_numbers"].count("age").values.tolist() == known
    assert "0 in every year" in " ".join(read(write, sample_sizes=[0] * 8).notes)


def test_an_index_with_no_weight_is_left_out(write, shared):
    stock = bf.read_stock(shared("data/faults/asap/lambda-0.dat"))
    assert [index.name for index in stock.indices] == ["index 3"]
    assert "'index 2' has a weight (lambda) of 0, and is left out" in " ".join(stock.notes)
    assert "of 0.5, which is not used" in " ".join(read(write, index_lambdas=[0.5, 1, 1]).notes)


def test_the_catch_is_spread_over_the_ages_of_its_fleet(write, shared):
    stock = bf.read_stock(shared("data/faults/asap/sel-ages.dat"))
    np.testing.assert_allclose(stock["catch_numbers"][0, :3], [0, 0, 14_592], atol=0.5)
    line = read(write, ages_of_the_fleets=[1, 2, 2, 2]).fleets["catch_numbers"][1]
    np.testing.assert_allclose(line, [[0, 25], [0, 10]])


def test_a_fixed_selectivity_says_which_ages_an_index_counts(write, shared):
    index = bf.read_stock(shared("data/faults/asap/recruit-index-by-selectivity.dat")).indices[0]
    assert index.values["age"].values.tolist() == [1] and not index.plus_group
    settings = [-1] * 3 + [1, 2, 1] + [1] * 3 + [2] * 3 + [1, 0, 1] + [1, 1, 0]
    for phase, ages in (-1, [2]), (1, None):
        knife_edge = [0] * 40 + [1.5, phase, 0, 0, 0.01, -1, 0, 0] + [0] * 48
        count = read(write, index_settings=settings, index_selectivity=knife_edge).index("Count")
        assert (count.values["age"].values.tolist() if count.has_ages else None) == ages


def test_month_0_is_the_start_of_the_year(shared):
    stock = bf.read_stock(shared("data/faults/asap/month-0-NScod.dat"))
    assert stock.indices[0].timing == (0, 0)
    assert "'index 1' is in month 0" in " ".join(stock.notes)


@pytest.mark.parametrize("fecundity", [0, 1])
def test_a_biomass_index_has_its_own_table_of_weights(write, fecundity):
    index = read(write, spawning=[fecundity, 0.25], units=[1, 1, 2, 1, 2, 2]).index("Count")
    assert index.kind == "biomass" and index.weight_at_age.values.tolist() == [[1, 2]] * 2
