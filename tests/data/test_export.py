import re

import pytest
import xarray as xr

import bayesfish as bf
from bayesfish.data.formats.sam_config import read_config

pytestmark = pytest.mark.filterwarnings("ignore::bayesfish.BayesfishWarning")


def test_names_are_safe_for_r_and_the_settings_lie_beside_the_files(tmp_path):
    names = ["Survey #1", "Survey #2", "2nd quarter", "Øresund", "Oresund", "底拖网"]
    stock = bf.simulate_stock(seed=1, years=8, ages=5, indices=1).stock
    stock = stock.replace(indices=[stock.indices[0].replace(name=n) for n in names], fbar=(2, 5))
    with pytest.warns(bf.BayesfishWarning, match="'Survey #1' as Survey 1"):
        bf.write_lowestoft(stock, tmp_path)
    lines = (tmp_path / "survey.dat").read_text(encoding="ascii").splitlines()[2:]
    written = [line for line in lines if re.match("[A-Za-z]", line)]
    assert len(set(written)) == len(names) and "#" not in "".join(written)
    config = read_config(tmp_path / "model.cfg")
    assert (config["fbarRange"], config["maxAgePlusGroup"][0][0]) == ([[2, 5]], 1)
    assert "<- c(2, 5, 5)" in (tmp_path / "read.R").read_text()
    assert [index.name for index in bf.read_stock(tmp_path).indices] == names


@pytest.mark.parametrize("name", ["baltic-herring", "arctic-haddock"])
def test_sam_gets_the_fleets_the_later_biology_and_the_configuration(shared, tmp_path, name):
    stock = bf.read_stock(shared(f"data/{name}"))
    bf.write_lowestoft(stock, tmp_path)
    xr.testing.assert_allclose(bf.read_stock(tmp_path).data, stock.data)
    again = bf.read_stock(tmp_path / "sam")
    xr.testing.assert_allclose(again.data, stock.data)
    xr.testing.assert_equal(again.biology([2019]), stock.biology([2019]))
    assert again.fleets is stock.fleets is None or again.fleets.equals(stock.fleets)
    assert again.settings["sam"]["keyVarObs"] == stock.settings["sam"]["keyVarObs"]
