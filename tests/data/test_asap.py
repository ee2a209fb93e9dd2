import numpy as np
import pytest

import bayesfish as bf

pytestmark = pytest.mark.filterwarnings("ignore::bayesfish.BayesfishWarning")


def asap():
    """Two years, two ages, two fleets and three indices. Weight table k is k x (1, 2)."""
    tables = {
        "sizes": [2, 2001, 2, 2, 1, 3],
        "M": [0.2] * 4,
        "spawning": [0, 0.25],
        "maturity": [0.5, 1] * 2,
        "weights": [2, 1, 2, 1, 2, 2, 4, 2, 4],
        "weight tables": [1, 1, 2, 1, 1, 1, 2, 1],
        "selectivity": [1] * (4 + 1 + 32 + 4),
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
        "controls": [1] * (8 + 2 + 3 + 4 + 16 + 12 + 15 + 2 + 14),
        "projection": [2003] + [0] * 14,
        "check": [-23456],
    }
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
