import numpy as np
import pytest
import xarray as xr

import bayesfish as bf

pytestmark = pytest.mark.filterwarnings("ignore::bayesfish.BayesfishWarning")

NAMES = {"catage": "cn", "wcatch": "cw", "wlandings": "lw", "wdiscards": "dw", "wstock": "sw"}
NAMES |= {"maturity": "mo", "natmort": "nm", "landfrac": "lf", "propf": "pf", "propm": "pm"}
CATCH = "Year,1,2,3+\n2000,100,200,300\n2001,101,201,301\n2002,102,202,302\n2003,103,203,303\n"


def test_cod_as_taf_tables_is_cod_as_lowestoft_files(shared, write):
    folder = shared("data/cod")
    for name, file in NAMES.items():
        rows = enumerate(np.loadtxt(folder / f"{file}.dat", skiprows=5)[:, :6].tolist(), 1963)
        lines = [",".join(map(str, [year, *row])) for year, row in rows]
        write(f"{name}.csv", "\n".join(["Year,1,2,3,4,5,6+", *lines]))
    cod = bf.read_stock(folder)
    for index in cod.indices:
        write(f"survey_{index.name}.csv", index.values.to_pandas().to_csv())
    stock = bf.read_stock(
        write("surveytime.csv", "IBTS_Q1_gam,IBTS_Q3_gam\n0,0.5\n0.25,0.75").parent
    )
    xr.testing.assert_equal(stock.data, cod.data)
    xr.testing.assert_equal(stock.biology([2015]), cod.biology([2015]))
    for ours, theirs in zip(stock.indices, cod.indices, strict=True):
        assert (ours.name, ours.timing) == (theirs.name, theirs.timing)
        xr.testing.assert_equal(ours.values, theirs.values)


@pytest.fixture
def folder(write, tmp_path):
    for name in ("catage", "natage", "wcatch"):
        write(f"{name}.csv", CATCH)
    write("catage_full.csv", CATCH.replace("3+", "3"))
    write("maturity.csv", "Year,1,2,3\n" + "".join(f"{2000 + y},0,1,1\n" for y in range(6)))
    write("maturity_raw.csv", "Year,1,2,3\n2000,0,0,0\n")
    write("summary.csv", "Year,Rec,SSB,Catch,Fbar\n2000,1,2,3,0.4\n2001,1,2,3,0.4\n")
    write("ibts1.csv", "Year,1,2\n2002,5,NA\n2003,6,7\n")
    write("smb.csv", "Year,1,2\n2002,5,6\n2003,6,\n")
    return tmp_path


@pytest.mark.parametrize(
    "times",
    [
        "IBTS_Q1,Other\n0,0.5\n0.25,0.6\n",
        '"";"IBTS_Q1"\r\n"start";0\r\n"end";0,25\r\n',
        "Times of the surveys\n\nsurvey,start,end\nIBTS_Q1,0,0.25\n",
    ],
)
def test_bare_names_are_surveys_and_results_are_not_data(folder, write, numbers, times):
    write("surveytime.csv", times)
    stock = bf.read_stock(folder, quantities={"m": 0.2})
    np.testing.assert_array_equal(stock["catch_numbers"], numbers)
    assert [(i.name, i.timing) for i in stock.indices] == [("ibts1", (0, 0.25)), ("smb", None)]
    notes = " ".join(stock.notes)
    assert "not used: catage_full.csv, maturity_raw.csv, summary.csv" in notes
    assert "timing of index 'smb'" in notes


def test_what_is_absent_is_asked_for(folder):
    with pytest.raises(bf.InputError, match="No file gives natural_mortality"):
        bf.read_stock(folder)


def test_a_time_serves_one_survey(shared):
    stock = bf.read_stock(shared("data/faults/taf-time"), quantities={"m": 0.2})
    assert {i.name: i.timing for i in stock.indices} == {"BTS": (0.66, 0.75), "ibts_q1": None}


def test_a_name_that_is_only_alike_is_noted_and_one_that_fits_two_is_not_used(folder, write):
    write("surveytime.csv", "IBTS_Q1,Other\n0,0.5\n0.25,0.6\n")
    notes = " ".join(bf.read_stock(folder, quantities={"m": 0.2}).notes)
    assert "'ibts1' takes the time of 'IBTS_Q1'" in notes and "'Other' is not used" in notes
    write("survey_more.csv", "survey,year,age,index\nibts,2002,1,5\nibts,2003,1,6\n")
    stock = bf.read_stock(folder, quantities={"m": 0.2})
    assert [index.timing for index in stock.indices] == [None] * 3
