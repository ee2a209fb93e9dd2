import numpy as np
import pytest
import xarray as xr

import bayesfish as bf

pytestmark = pytest.mark.filterwarnings("ignore::bayesfish.BayesfishWarning")


@pytest.mark.parametrize(
    ("folder", "years", "ages", "indices", "last_catch"),
    [
        ("plaice-2008", (1957, 2008), 10, 1, None),
        ("hake", (1998, 2011), 7, 1, None),
        ("cod", (1963, 2014), 6, 2, None),
        ("herring", (1947, 2014), 9, 3, None),
        ("swordfish", (1950, 2015), 0, 8, 10256.95542),
        ("north-swordfish", (1950, 2011), 0, 1, 12.5228),
        ("bigeye", (1950, 2009), 0, 1, 87926.58),
        ("albacore", (1967, 1989), 0, 1, 25.3),
    ],
)
def test_each_folder_is_read_unchanged(shared, folder, years, ages, indices, last_catch):
    stock = bf.read_stock(shared(f"data/{folder}"))
    assert (stock.years[0], stock.years[-1]) == years
    assert (len(stock.ages), len(stock.indices)) == (ages, indices)
    assert last_catch is None or stock["catch"][-1] == last_catch


def test_plaice_is_the_same_from_r_csv_and_lowestoft(shared, plaice):
    folder = shared("data/plaice")
    table = bf.read_stock(folder / "stock.csv", folder / "survey.csv")
    for other in (table, bf.read_stock(folder / "lowestoft")):
        xr.testing.assert_allclose(other.data, plaice.data, rtol=1e-6, atol=0)
    xr.testing.assert_allclose(table.indices[0].values, plaice.indices[0].values, rtol=1e-6)
    np.testing.assert_allclose(table.indices[0].timing, plaice.indices[0].timing, rtol=1e-6)


def test_a_folder_with_two_copies_asks_which(shared):
    with pytest.raises(bf.InputError, match=r"ple4\.RData and stock\.csv.*Which"):
        bf.read_stock(shared("data/plaice"))


def test_a_peel_keeps_every_value_of_an_index_that_had_ended(shared):
    stock = bf.read_stock(shared("data/swordfish"))
    ended = [index for index in stock.indices if index.years[-1] <= 2010]
    assert 1999 in [index.years[-1] for index in ended]
    assert all(stock.until(2010).index(i.name).values.equals(i.values) for i in ended)


@pytest.mark.slow
def test_each_accepted_ices_assessment_is_read(shared):
    for path in sorted(shared("data/ices-stocks").glob("*.rds")):
        stock = bf.read_stock(path)
        assert (stock.name, stock.years[-1]) == (path.stem, 2020)
        assert stock.assessment["numbers"].shape == stock["catch_numbers"].shape


def test_a_saved_fit_of_sam_gives_its_data_and_configuration(shared):
    stock = bf.read_stock(shared("data/saithe"))
    assert (stock.years[-1], stock.ages[0], stock.fbar) == (2024, 3, (4, 7))
    assert stock.settings["sam"]["obsCorStruct"] == [["AR", "AR", "ID"]]
    assert stock.settings["sam"]["keyLogFsta"][0] == [0, 1, 2, 3, 4, 5, 6, 6]
    _, survey, _ = stock.settings["sam_fleets"]
    cells = stock["catch_numbers"].count() + sum(index.values.count() for index in stock.indices)
    assert cells == 687 and len(survey["attributes"]["weight"]) == 33
