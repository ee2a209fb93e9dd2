import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import bayesfish as bf
from bayesfish._storage import read_groups, write_groups
from bayesfish.data.write import write_csv, write_flr, write_lowestoft

pytestmark = pytest.mark.filterwarnings("ignore::bayesfish.BayesfishWarning")
NAMES = st.from_regex(r"[A-Za-zÅé][\w:()/ -]{0,10}[a-z]2", fullmatch=True).filter(
    lambda name: "  " not in name
)


@st.composite
def stocks(draw):
    rng = np.random.default_rng(draw(st.integers(0, 10**6)))
    years = draw(st.integers(1900, 2020)) + np.arange(draw(st.integers(3, 8)))
    ages = draw(st.integers(0, 3)) + np.arange(draw(st.integers(2, 5)))

    def array(scale, gaps=False):
        values = scale * rng.random((len(years), len(ages)))
        if gaps:
            values[1:-1] *= rng.choice([1, 1, 0, np.nan], values[1:-1].shape)
        return xr.DataArray(values, {"year": years, "age": ages})

    shares = ("maturity", "landed_share", "f_before_spawning", "m_before_spawning")
    amounts = ("catch_weight", "stock_weight", "landings_weight", "natural_mortality")
    data = {name: array(1) for name in shares} | {name: array(3) for name in amounts}
    data["catch_numbers"] = array(10.0 ** draw(st.integers(-6, 12)), gaps=True)
    indices = []
    for name in draw(st.lists(NAMES, max_size=3, unique_by=str.casefold)):
        values = array(100, gaps=True).assign_coords(year=years + rng.integers(2))
        details = {"plus_group": draw(st.booleans())}
        if draw(st.booleans()):
            values = values.isel(age=0, drop=True)
            kind = draw(st.sampled_from(["ssb", "biomass", "recruits"]))
            details = {"kind": kind, "ages": draw(st.sampled_from([None, tuple(ages[:2])]))}
        indices.append(bf.Index(name, values, tuple(np.sort(rng.random(2))), **details))
    return bf.Stock(xr.Dataset(data), indices, draw(NAMES), draw(st.booleans()), tuple(ages[-2:]))


def assert_same(found, stock):
    xr.testing.assert_equal(found.data, stock.data)
    assert (found.name, found.fbar, found.plus_group) == (stock.name, stock.fbar, stock.plus_group)
    assert repr(found.indices) == repr(stock.indices)
    for theirs, ours in zip(found.indices, stock.indices, strict=True):
        xr.testing.assert_equal(theirs.values, ours.values)
        assert theirs.timing == ours.timing


@pytest.mark.slow
@given(stocks())
def test_lowestoft_files_give_back_the_stock(tmp_path_factory, stock):
    folder = tmp_path_factory.mktemp("lowestoft")
    write_lowestoft(stock, folder)
    assert_same(bf.read_stock(folder), stock)


@pytest.mark.slow
@given(stocks(), st.sampled_from([(",", "."), (";", ","), ("\t", "."), ("\t", ",")]))
def test_a_long_table_gives_back_the_arrays(tmp_path_factory, stock, marks):
    path = tmp_path_factory.mktemp("long") / "stock.csv"
    stock.data.drop_vars("catch").to_dataframe().to_csv(path, sep=marks[0], decimal=marks[1])
    xr.testing.assert_equal(bf.read_stock(path).data, stock.data)


@pytest.mark.slow
@settings(max_examples=8)
@given(stocks())
def test_a_saved_stock_is_the_same(tmp_path_factory, stock):
    groups, meta = stock._to_groups()
    path = write_groups(tmp_path_factory.mktemp("saved") / "a.nc", "test", groups, {"stock": meta})
    groups, meta = read_groups(path)
    assert_same(bf.Stock._from_groups(groups, meta["stock"]), stock)


@pytest.fixture(scope="module")
def samples(tmp_path_factory):
    """A file of each kind, with what must be read along with it."""
    folder = tmp_path_factory.mktemp("samples")
    stock = bf.simulate_stock(seed=1, years=12, ages=3, indices=1).stock
    write_lowestoft(stock, folder / "vpa")
    long = stock.data.drop_vars("catch").isel(year=slice(3)).to_dataframe().round(2)
    long.to_csv(folder / "long.csv")
    long["catch_numbers"].unstack().to_csv(folder / "survey.csv")
    annual = pd.DataFrame({"year": [2000, 2001, 2002], "catch": 9.5, "cpue": 2, "cpue_se": 0.2})
    annual.to_csv(folder / "annual.csv", index=False)
    annual.to_excel(folder / "annual.xlsx")
    series = '"S"\nCE\n2000 1 5\n2001 2 6\n'
    five = "FIT\nT\nLOGISTIC YLD SSE\n" + "1 1 1 1\n" * 18 + "2\n"
    (folder / "a.inp").write_text(five + series)
    seven = "ASPIC-V7\nT\nFIT 1\nFOX YLD SSE\n2 1\n" + "1 1\n" * 4 + "q 1 1 1 1 2\nDATA\n"
    (folder / "a.a7inp").write_text(seven + series)
    alone = ("long.csv", "annual.csv", "annual.xlsx", "a.inp", "a.a7inp")
    return {
        **{folder / name: [folder / name] for name in alone},
        folder / "survey.csv": [folder / "long.csv", folder / "survey.csv"],
        folder / "vpa/index.txt": [folder / "vpa/index.txt"],
        folder / "vpa/survey.dat": [folder / "long.csv", folder / "vpa/survey.dat"],
        folder / "vpa/nm.dat": [folder / "vpa"],
    }


JUNK = [b"", b"\n", b",", b";", b" ", b'"', b"#", b"-", b"-1", b"0", b"\0", b"\xff", b"NA", b"age"]
JUNK += [b"1e999", b"99999999999999999999", b".5", b"year", b"+", b"\t", b"inf", b"\xc2\xb2"]
EDITS = st.tuples(st.floats(0, 1), st.sampled_from([0, 1, 2, 5, 30, 10**6]), st.sampled_from(JUNK))


@pytest.mark.slow
@settings(max_examples=250)
@given(st.integers(0, 8), st.lists(EDITS, min_size=1, max_size=3))
def test_a_cut_or_mangled_file_gives_a_stock_or_our_error(samples, which, edits):
    path, inputs = list(samples.items())[which]
    whole = content = path.read_bytes()
    for share, length, junk in edits:
        place = int(share**2 * len(content))  # Headers are short, and have the most to get wrong.
        content = content[:place] + junk + content[place + length :]
    path.write_bytes(content)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error", RuntimeWarning)
            assert (bf.read_stock(inputs)["catch"].fillna(0) >= 0).all()
    except bf.InputError as error:
        assert error.problems
    finally:
        path.write_bytes(whole)


def test_draws_become_flrs_long_table(tmp_path):
    coords = {"chain": [0, 1], "draw": [0, 1, 2], "year": [2000, 2001], "age": [3, 4]}
    numbers = xr.DataArray(np.arange(24.0).reshape(2, 3, 2, 2), coords)
    draws = xr.Dataset(
        {
            "numbers": numbers.T,
            "ssb": numbers.sum("age"),
            "K": numbers[..., 0, 0].drop_vars(["year", "age"]),
        }
    )
    assert [path.name for path in write_flr(draws, tmp_path)] == ["stock.n.csv", "ssb.csv"]
    table = pd.read_csv(tmp_path / "stock.n.csv")
    assert list(table) == ["age", "year", "unit", "season", "area", "iter", "data"]
    cell = table.query("iter == 5 and year == 2001 and age == 3")["data"].item()
    assert cell == numbers.sel(chain=1, draw=1, year=2001, age=3)
    assert set(pd.read_csv(tmp_path / "ssb.csv")["age"]) == {"all"}


def test_names_cannot_pass_for_formulas_in_a_spreadsheet(tmp_path):
    names = ["=1+1", "+a", "-b", "@c", " =d", "plain, too", "a\r=b"]
    table = pd.DataFrame({"name": names, "=x": pd.Categorical(names), "value": -1.5})
    found = pd.read_csv(write_csv(table, tmp_path / "a.csv"))
    expected = ["'=1+1", "'+a", "'-b", "'@c", "' =d", "plain, too", "a\r=b"]
    assert found.to_dict("list") == {"name": expected, "'=x": expected, "value": [-1.5] * 7}
