import shutil

import numpy as np
import pytest

import bayesfish as bf

CATCH = "100 200 300\n101 201 301\n102 202 302\n103 203 303\n"
FLEET = "IBTS Q1: (new) [2]\n2002 2004\n1 1 0 0.25\n1 2\n1 10 20\n2 22 -1\n1 12 NA\n"
INDEXED = [[10, 20], [11, np.nan], [12, np.nan]]


def quantity(body, code=2, shape=1, years="2000 2003", ages="1 3", title="A title"):
    return f"{title}\n1 {code}\n{years}\n{ages}\n{shape}\n{body}"


@pytest.fixture
def sam(write, tmp_path):
    """A folder as SAM has it, with the same code in every file and a wrong count of fleets."""
    write("cn.dat", quantity(CATCH))
    write("cw.dat", quantity("0.5 1 1.5\n", shape=2))
    write("sw.dat", quantity("1\n2\n3\n4\n", shape=5))
    write("nm.dat", quantity("0.2\n", shape=3))
    write("mo.dat", quantity("0 0.5 1 1\n" * 5, years="2000 2004", ages="1 4"))
    write("mo_raw.dat", quantity("0 0 0\n", code=6, shape=2))
    write("survey.dat", f"Surveys\n666\n{FLEET}Acoustic\n2000 2001\n1 1 1 1\n-1 -1\n1 5\n1 6\n")
    return tmp_path


def test_a_sam_folder_with_every_shape_and_biology_past_the_catch(sam, numbers):
    stock = bf.read_stock(sam)
    np.testing.assert_array_equal(stock["catch_numbers"], numbers)
    assert stock["catch_weight"].values.tolist() == [[0.5, 1, 1.5]] * 4
    assert stock["stock_weight"].values.tolist() == [[year] * 3 for year in (1, 2, 3, 4)]
    assert (stock["natural_mortality"] == 0.2).all()
    assert stock["maturity"].values.tolist() == [[0, 0.5, 1]] * 4
    assert "mo_raw.dat" in stock.notes[0]


def test_a_tuning_file_with_effort_gaps_odd_names_and_a_total(sam):
    survey, total = bf.read_stock(sam).indices
    assert (survey.name, survey.timing, survey.years[-1]) == ("IBTS Q1: (new) [2]", (0, 0.25), 2004)
    np.testing.assert_array_equal(survey.values, INDEXED)
    assert (total.kind, total.values.values.tolist()) == ("ssb", [5, 6])
    changed = bf.read_stock(sam, index_settings={"Acoustic": {"kind": "biomass", "ages": (2, 3)}})
    assert (changed.indices[1].kind, changed.indices[1].ages) == ("biomass", (2, 3))


QUIRKS = {
    "blank title": quantity(CATCH, title=""),
    "second title": quantity(CATCH, title="2015 working group\nrevised in May"),
    "comments": quantity("# by hand\n" + CATCH.replace("\n", " # checked\n"), title="# note\nT"),
    "surplus columns": quantity(CATCH.replace("\n", " 0 0\n")),
    "tabs and crlf": quantity(CATCH).replace(" ", "\t").replace("\n", "\t\t\r\n"),
    "exponents": quantity(CATCH.replace("100", "1e+02")),
    "commas": quantity(CATCH).replace(" ", ","),
    "decimal commas": quantity(CATCH.replace("100", "100,0")).replace(" ", ";"),
    "utf-16": quantity(CATCH).encode("utf-16"),
}


@pytest.mark.parametrize("quirk", QUIRKS)
def test_quirks_of_real_files(sam, write, numbers, quirk):
    write("cn.dat", QUIRKS[quirk])
    np.testing.assert_array_equal(bf.read_stock(sam)["catch_numbers"], numbers)


def test_whole_missing_years_and_true_zeros(sam, write):
    write("cn.dat", quantity(CATCH.replace("101 201 301", "-1 -1 NA").replace("102", "0")))
    with pytest.warns(bf.BayesfishWarning, match="age 1 in 2002"):
        catch = bf.read_stock(sam)["catch_numbers"]
    assert catch.sel(year=2001).isnull().all() and catch.sel(year=2002, age=1) == 0


@pytest.mark.parametrize("same_code", [False, True])
def test_an_index_file_from_another_machine(write, numbers, same_code):
    bodies = ["700\n703\n706\n709\n", CATCH, "0.5 1 1.5\n", "1 2 3\n", "0.2\n", "0 1 1\n"]
    for code, (body, shape) in enumerate(zip(bodies, (5, 1, 2, 2, 3, 2), strict=True), 1):
        write(f"cod{code}.txt", quantity(body, 2 if same_code else code, shape))
    listed = [f"C:\\My Data\\WG 2009\\COD{n}.TXT" for n in (1, 2, 3)]
    listed += [f"/home/someone/Cod{n}.txt" for n in (4, 5, 6)]
    index = write("codind.dat", "\n".join(["North Sea cod", "1", *listed]))
    write("fleet.tun", f"\n101\n{FLEET}")
    for stock in (bf.read_stock(index), bf.read_stock(index.parent)):
        np.testing.assert_array_equal(stock["catch_numbers"], numbers)
        assert stock["stock_weight"][0].values.tolist() == [1, 2, 3]
        assert stock.name == "North Sea cod"
    np.testing.assert_array_equal(stock.indices[0].values, INDEXED)
    (index.parent / "cod5.txt").unlink()
    with pytest.raises(bf.InputError, match=r"codind.dat, line 7: .*Cod5.txt' is not beside"):
        bf.read_stock(index)


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("survey.dat", "T\n101\n" + FLEET.replace("2004", "2005"), r"line 3 \(IBTS.*4 rows, but 3"),
        ("cn.dat", quantity(CATCH + "1 2 3\n"), "4 rows, but 5 follow"),
        ("cn.dat", quantity(CATCH.replace(" 301", "")), "line 7: 3 values are needed"),
        ("cn.dat", quantity(CATCH.replace("301", "3O1")), "line 7: .*'3O1' is not a number"),
        ("cn.dat", quantity("1 2 3 4\n" * 3), "3 x 4, and must be 4 x 3"),
        ("mo.dat", quantity("0 50 100\n", shape=2), "line 6: maturity 50 is above 1"),
        ("nm.dat", quantity("1 1 1\n" * 3, years="2001 2003"), "missing .all ages in 2000"),
    ],
)
def test_faults_name_the_file_and_the_line(sam, write, name, content, message):
    write(name, content)
    with pytest.raises(bf.InputError, match=f"{name}.*{message}"):
        bf.read_stock(sam)


def test_an_index_file_may_list_another_programs_controls_but_no_damaged_table(shared, tmp_path):
    folder = shutil.copytree(
        shared("data/celtic-herring"), tmp_path / "a", copy_function=shutil.copyfile
    )
    with pytest.warns(bf.BayesfishWarning, match="has zeros"):
        stock = bf.read_stock(folder)
    np.testing.assert_array_equal(
        stock["catch_numbers"], np.loadtxt(folder / "canum.txt", skiprows=5)
    )
    assert stock.name == "celtic" and "lists control.txt" in stock.notes[0]
    (folder / "control.txt").write_text("Discards\n1958 2016\n1 9\n3\n0\n")
    with pytest.raises(bf.InputError, match=r"control\.txt: its header"):
        bf.read_stock(folder)


def test_harvest_rates_become_f(sam, write):
    write("n.txt", quantity(CATCH, code=13))
    write("f.txt", quantity("0.5\n", code=12, shape=3, title="harvest (units : hr )"))
    assert bf.read_stock(sam).assessment["f"] == pytest.approx(np.log(2))
