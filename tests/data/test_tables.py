import numpy as np
import openpyxl
import pandas as pd
import pytest

import bayesfish as bf
from bayesfish.data.covariates import read_covariates

CLEAN = "year,catch,Bahía\n2000,1200.5,1.25\n2001,900,\n2002,13000,0.5\n"
MATRIX = "year,1,2,3+\n2000,100,200,300\n2001,101,201,301\n2002,102,202,302\n2003,103,203,303\n"
BIOLOGY = {"catch_weight": [0.5, 1, 1.5], "natural_mortality": 0.2, "maturity": [0, 0.5, 1]}


def assert_clean(stock):
    assert stock.years.tolist() == [2000, 2001, 2002]
    assert stock["catch"].values.tolist() == [1200.5, 900, 13000]
    assert [index.name.lower() for index in stock.indices] == ["bahía"]
    np.testing.assert_array_equal(stock.indices[0].values, [1.25, np.nan, 0.5])


R_STYLE = """"","year","catch","Bahía"
"1",2000,1200.5,1.25
"2",2001,900,NA
"3",2002,1.3e+04,0.5
"""
SAVED_AS = {
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-be"),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "excel's sep line": "sep=|\n" + CLEAN.replace(",", "|"),
    "thousands": CLEAN.replace("1200.5", '"1,200.5"').replace("13000", '"13,000"'),
    "european thousands": "year;catch;Bahía\n2000;1.200,5;1,25\n2001;900;\n2002;13.000;0,5\n",
    "spaced thousands": "year\tcatch\tBahía\n2000\t1 200,5\t1,25\n2001\t900\t\n2002\t13 000\t0,5",
    "upper case": CLEAN.upper(),
    "spaces": CLEAN.replace(",", " , "),
    "title": "Catch by year, 2000-2002\n# from the yearbook\n\n" + CLEAN,
    "empty rows and columns": ",,,,\n" + "".join(f",{r},\n,,,,\n" for r in CLEAN.splitlines()),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "Yr": CLEAN.replace("year", "Yr"),
    "units and footer": CLEAN.replace("\n", "\n,t,kg/h\n", 1) + "Total,15100.5,\nSource: ICCAT\n",
    "R's write.csv": R_STYLE,
    "R's write.table": R_STYLE.replace('"",', "").replace(",", " "),
    "years across": "year,2000,2001,2002\ncatch,1200.5,900,13000\nBahía,1.25,,0.5\n",
    "newest first": "year,catch,Bahía\n2002,13000,0.5\n2001,900,\n2000,1200.5,1.25\n",
    **{f"missing as {c}": CLEAN.replace("900,", f"900,{c}") for c in ("NA", "-1", "-9999", "NaN")},
}


@pytest.mark.parametrize("form", SAVED_AS)
def test_a_file_as_people_save_it_reads_as_the_clean_one(write, form):
    assert_clean(bf.read_stock(write("data.txt", SAVED_AS[form])))


def test_a_code_page_is_guessed_aloud_or_given(write):
    with pytest.warns(bf.BayesfishWarning, match="encoding"):
        assert_clean(bf.read_stock(write("a.csv", CLEAN, "cp1252")))
    russian = write("b.csv", CLEAN.replace("Bahía", "Треска"), "cp1251")
    assert bf.read_stock(russian, encoding="cp1251").indices[0].name == "Треска"


def test_an_ambiguous_mark_names_the_option_that_settles_it(write):
    path = write("a.csv", "year;catch\n2000;1,234\n2001;900\n")
    with pytest.raises(bf.InputError, match=r"line 2: '1,234'.*`decimal`"):
        bf.read_stock(path)
    assert bf.read_stock(path, decimal=",")["catch"][0] == 1.234
    assert bf.read_stock(path, decimal=".")["catch"][0] == 1234


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("2001,", "2000,", "line 3: year 2000 is a duplicate of line 2"),
        ("900", "-900", "line 3: catch -900 is negative"),
        ("900", "-1", "line 3: the catch of 2001 is missing"),
        ("900", "", "line 3: the catch of 2001 is missing"),
        ("2001,900,\n", "", "no catch for 2001"),
        ("0.5\n", "low\n", "line 4: Bahía 'low' is not a number"),
        ("13000", "13,000", "line 4: it has 4 cells"),
        ("2001", "20O1", "line 3: the year '20O1'"),
        ("2001", "9001", "limit is 1,000"),
        ("1.25", '"1,25"', "decimal point.*decimal comma"),
    ],
)
def test_a_fault_is_an_error_with_its_row(write, old, new, message):
    with pytest.raises(bf.InputError, match=f"a.csv.*{message}"):
        bf.read_stock(write("a.csv", CLEAN.replace(old, new)))


def test_the_faults_of_all_files_are_told_at_once(write, long_text):
    stock = write("stock.csv", long_text.replace("0.2,1.0", "0.2,100", 1).replace(",201,", ",x,"))
    survey = write("survey.csv", "year,age,index\n2000,1,5\n2000,1,6\n")
    with pytest.raises(bf.InputError) as caught:
        bf.read_stock(stock, survey)
    assert sorted(problem.split(":")[0] for problem in caught.value.problems) == [
        *("stock.csv, line 4", "stock.csv, line 6", "survey.csv, line 3")
    ]
    assert "maturity 100 is above 1" in str(caught.value)


def test_fleets_add_up_but_a_total_is_not_counted_twice(write):
    text = "year,catch_trawl,Catch line,cpue,cpue_cv\n2000,1,2,5,0.3\n2001,3,4,6,0.2\n"
    stock = bf.read_stock(write("a.csv", text))
    assert stock["catch"].values.tolist() == [3, 7]
    np.testing.assert_allclose(stock.index("cpue").se, np.sqrt(np.log([1.09, 1.04])))
    total = write("b.csv", "Yr,Spain,Japan,Total\n2000,1,2,3\n2001,3,4,7\n")
    assert bf.read_stock(catch=total)["catch"].values.tolist() == [3, 7]
    long = write("c.csv", "year,fleet,catch\n2000,A,1\n2000,B,2\n2001,A,3\n2001,B,4\n")
    assert bf.read_stock(long)["catch"].values.tolist() == [3, 7]


def test_a_blank_in_one_fleet_is_announced(write):
    with pytest.warns(bf.BayesfishWarning, match="'B' is missing in 2001"):
        stock = bf.read_stock(catch=write("a.csv", "year,A,B\n2000,1,2\n2001,3,\n"))
    assert stock["catch"].values.tolist() == [3, 3]


def test_effort_is_not_an_index(write):
    stock = bf.read_stock(write("a.csv", "year,catch,effort\n2000,10,5\n2001,12,4\n"))
    assert [index.values.values.tolist() for index in stock.indices] == [[2, 3]]


def test_jabbas_three_files_by_name_or_by_role(write, tmp_path):
    catch = write("catchX.csv", "Yr,Spain,Japan\n2000,1,2\n2001,3,4\n2002,1,1\n")
    cpue = write("cpueX.csv", "Yr,A,B\n2001,5,7\n2002,6,8\n")
    se = write("seX.csv", "Yr,b,a\n2002,0.4,0.2\n2001,0.3,0.1\n")
    for stock in (bf.read_stock(tmp_path), bf.read_stock(catch=catch, indices=cpue, errors=se)):
        assert stock["catch"].values.tolist() == [3, 7, 2]
        assert [index.se.values.tolist() for index in stock.indices] == [[0.1, 0.2], [0.3, 0.4]]
    assert [index.name for index in bf.read_stock(tmp_path, exclude="A").indices] == ["B"]
    with pytest.raises(bf.InputError, match="`exclude` names 'C'"):
        bf.read_stock(tmp_path, exclude=["C"])


def test_a_folder_asks_where_it_is_unclear(write, tmp_path):
    write("a.csv", CLEAN)
    other = write("b.csv", CLEAN)
    assert bf.read_stock(tmp_path).data.equals(bf.read_stock(other).data)
    write("b.csv", CLEAN.replace("\n19", "\n18").replace("\n20", "\n19"))
    with pytest.raises(bf.InputError, match=r"a\.csv and b\.csv each give catch.*Which"):
        bf.read_stock(tmp_path)
    other.write_text("year,temperature\n2000,9\n2001,10\n")
    with pytest.raises(bf.InputError, match=r"b\.csv: it is unclear"):
        bf.read_stock(tmp_path)


def test_long_tables(write, long_text, numbers):
    survey = "survey,year,age,index,start,end\nA; b,2001,1,5,0.2,0.4\nA; b,2002,2,6,0.2,0.4\n"
    stock = bf.read_stock([write("a.csv", long_text), write("b.csv", survey)])
    np.testing.assert_array_equal(stock["catch_numbers"], numbers)
    np.testing.assert_array_equal(stock.index("A; b").values, [[5, np.nan], [np.nan, 6]])
    assert stock.index("A; b").timing == (0.2, 0.4)


def test_a_misspelt_column_is_not_dropped_in_silence(write, long_text):
    text = long_text.replace("\n", ",0.5\n").replace("mat,0.5", "mat,f_before_spwning")
    with pytest.warns(bf.BayesfishWarning, match="Did you mean 'f_before_spawning'"):
        bf.read_stock(write("a.csv", text))


def test_landings_and_discards_make_the_catch():
    frame = pd.DataFrame({"year": [2000] * 2 + [2001] * 2, "age": [1, 2] * 2, "m": 0.2, "mat": 1})
    parts = {"landings_n": 30, "discards_n": 10, "landings_wt": 2, "discards_wt": 1}
    stock = bf.read_stock(frame.assign(**parts, stock_wt=1))
    for name, value in {"catch_numbers": 40, "landed_share": 0.75, "catch_weight": 1.75}.items():
        assert (stock[name] == value).all()
    assert (stock["catch"] == 140).all()


def test_flrs_export(write, long_text, numbers):
    wide = pd.read_csv(write("a.csv", long_text)).rename(columns=lambda c: c.replace("_", "."))
    table = wide.assign(harvest=0.3).melt(["age", "year"], var_name="slot", value_name="data")
    totals = {"slot": "catch", "age": "all", "year": range(2000, 2004), "data": 705}
    table = pd.concat([table, pd.DataFrame(totals)]).assign(unit="unique", season="all", iter=1)
    stock = bf.read_stock(write("flr.csv", table.to_csv()))
    np.testing.assert_array_equal(stock["catch_numbers"], numbers)
    assert (stock["catch"] == 705).all()
    with pytest.raises(bf.InputError, match="'iter' has 2 levels"):
        bf.read_stock(pd.concat([table, table.assign(iter=2)]))


def test_a_folder_of_matrices(write, tmp_path, numbers):
    write("cod_catch_numbers.csv", MATRIX)
    write("survey Q1.csv", "age,2001,2002\n1,5,6\n2,7,8\n")
    write("biology.csv", "age,stock_wt,M,maturity\n1,1,0.3,0\n2,2,0.2,1\n3,3,0.2,1\n")
    stock = bf.read_stock(tmp_path, index_settings={"survey Q1": {"timing": 0.1}})
    np.testing.assert_array_equal(stock["catch_numbers"], numbers)
    assert stock["natural_mortality"].values.tolist() == [[0.3, 0.2, 0.2]] * 4
    assert stock.indices[0].values.values.tolist() == [[5, 7], [6, 8]]
    assert stock.indices[0].timing == (0.1, 0.1)


def test_a_matrix_with_a_damaged_header_is_not_taken_for_indices(write):
    with pytest.raises(bf.InputError, match="'one' in its header is not an age"):
        bf.read_stock(write("canum.csv", MATRIX.replace(",1,", ",one,")), quantities=BIOLOGY)


def test_a_workbook_with_a_sheet_a_quantity(tmp_path, numbers):
    book = openpyxl.Workbook()
    book.active.append(["Compiled for the working group"])
    sheet = book.create_sheet("Catch numbers")
    for row in (["North Sea"], [], [None, "Year", 1, 2, "3+"]):
        sheet.append(row)
    for year, row in enumerate(numbers, 2000):
        sheet.append([None, year, *row])
    book.save(tmp_path / "a.xlsx")
    stock = bf.read_stock(tmp_path / "a.xlsx", quantities=BIOLOGY)
    np.testing.assert_array_equal(stock["catch_numbers"], numbers)
    sheet["C4"] = "=50+50"
    book.save(tmp_path / "a.xlsx")
    with pytest.raises(bf.InputError, match=r"sheet 'Catch numbers', row 4, age 1.*'=50\+50'"):
        bf.read_stock(tmp_path / "a.xlsx", quantities=BIOLOGY)


def test_frames_stand_for_files(write, numbers):
    frame = pd.read_csv(write("a.csv", CLEAN))
    indexed = frame.set_index("year")
    for given in (frame, frame[::-1], indexed, indexed.rename_axis(None)):
        assert_clean(bf.read_stock(given))
    assert_clean(bf.read_stock(catch=indexed["catch"], indices=indexed["Bahía"]))
    matrix = pd.DataFrame(numbers, index=range(2000, 2004), columns=[1, 2, 3])
    for given in (matrix, matrix.T):
        stock = bf.read_stock(indices={"S": given}, quantities={"catch_numbers": given, **BIOLOGY})
        np.testing.assert_array_equal(stock["catch_numbers"], numbers)
        np.testing.assert_array_equal(stock.index("S").values, numbers)


def test_years_with_only_a_total_are_kept(write):
    totals = pd.DataFrame({"year": [1998, 1999], "catch": [5, 6]})
    stock = bf.read_stock(write("canum.csv", MATRIX), catch=totals, quantities=BIOLOGY)
    assert stock["catch"].values[:3].tolist() == [5, 6, 700]
    assert stock["catch_numbers"][:2].isnull().all()


def test_covariates_may_be_negative(write):
    path = write("nao.csv", "Year;NAO\n2000;-1\n2001;0,5\n2002;NA\n")
    assert read_covariates(path) == {"NAO": {2000: -1, 2001: 0.5}}


def test_a_file_past_the_limit_is_refused_unread(write):
    path = write("a.csv", CLEAN)
    with path.open("r+b") as file:
        file.truncate(100_000_001)
    with pytest.raises(bf.InputError, match="limit is 100,000,000"):
        bf.read_stock(path)


def test_a_workbooks_third_sheet_may_hold_cvs_and_an_unclear_one_asks_for_a_name(tmp_path):
    book, path = openpyxl.Workbook(), tmp_path / "a.xlsx"
    for name, column, value in (("catch", "Total", 9), ("cpue", "A", 2), ("CV", "A", 0.5)):
        sheet = book.create_sheet(name)
        for row in (("Yr", column), (2000, value), (2001, value)):
            sheet.append(row)
    book.save(path)
    assert bf.read_stock(path).indices[0].se.values == pytest.approx(np.log(1.25) ** 0.5)
    sheet.title = "Sheet3"
    book.save(path)
    with pytest.raises(bf.InputError, match=r"Sheet3.*Rename the sheet"):
        bf.read_stock(path)
