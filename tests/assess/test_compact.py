"""A saved state-space fit holds its states in the place of the tables that follow from them."""

from dataclasses import replace

import numpy as np
import pytest
import xarray as xr

import bayesfish as bf
from bayesfish.assess import compact

TABLES = {"numbers", "f", "biomass", "catch", "survival_deviation"}


@pytest.mark.parametrize("fleets", [1, 2])
def test_draws_of_states_come_back_bit_for_bit(fleets, tmp_path, monkeypatch):
    stock = bf.simulate_stock(
        seed=1, years=14, ages=5, indices=1, survival_sd=0.1, fleets=fleets
    ).stock
    drawn = bf.model("state-space")._approximate(stock, 1)
    whole = drawn.save(tmp_path / "whole.nc")

    monkeypatch.setattr(compact, "_LARGE_BYTES", 0)
    fit = replace(drawn, posterior=compact.as_restored(drawn.posterior, stock))
    xr.testing.assert_allclose(fit.posterior, drawn.posterior, rtol=1e-11, atol=1e-11)
    path = fit.save(tmp_path / "fit.nc")
    loaded = bf.load(path).posterior
    xr.testing.assert_identical(loaded, fit.posterior)
    assert list(loaded) == list(drawn.posterior)
    assert {variable.dtype for variable in loaded.values()} == {np.dtype(float)}
    assert path.stat().st_size < whole.stat().st_size / 2
    with xr.open_dataset(path, group="posterior") as stored:
        assert set(loaded) - set(stored) == TABLES | ({"f_by_fleet"} & set(loaded))
        np.testing.assert_allclose(stored["ssb"], loaded["ssb"], rtol=1e-7)
