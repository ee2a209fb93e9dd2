import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import bayesfish as bf


@given(
    seed=st.integers(0, 10**6),
    ages=st.integers(3, 15),
    years=st.integers(12, 70),
    indices=st.integers(1, 4),
    first_age=st.integers(0, 3),
)
def test_the_truth_obeys_its_equations(seed, ages, years, indices, first_age):
    simulation = bf.simulate_stock(
        seed=seed, ages=ages, years=years, indices=indices, first_age=first_age
    )
    truth, stock = simulation.truth, simulation.stock
    assert (len(stock.years), len(stock.ages), len(stock.indices)) == (years, ages, indices)
    numbers = truth["numbers"].values
    alive = numbers * np.exp(-truth["f"] - stock["natural_mortality"]).values
    np.testing.assert_allclose(numbers[1:, 1:-1], alive[:-1, :-2])
    np.testing.assert_allclose(numbers[1:, -1], alive[:-1, -2:].sum(axis=1))
    np.testing.assert_allclose(truth["f"].sel(age=slice(*stock.fbar)).mean("age"), truth["fbar"])
    ssb = (truth["numbers"] * stock["stock_weight"] * stock["maturity"]).sum("age")
    np.testing.assert_allclose(truth["ssb"], ssb)
    spawners = ssb.shift(year=first_age)
    expected = truth["recruitment_a"] * spawners / (truth["recruitment_b"] + spawners)
    deviation = np.log(truth["recruits"] / expected)[first_age:]
    np.testing.assert_allclose(deviation, truth["recruitment_deviation"][first_age:], atol=1e-9)
    assert ssb.min() > 0.02 * ssb.max()


def test_an_unfished_stock_without_noise_stays_at_its_unfished_recruits():
    truth = bf.simulate_stock(seed=1, fbar=1e-12, recruitment_sd=0, unfished_recruits=500).truth
    np.testing.assert_allclose(truth["recruits"], 500)
    fifth = 0.2 * truth["ssb"][0]
    assert truth["recruitment_a"] * fifth / (truth["recruitment_b"] + fifth) == pytest.approx(375)


def test_the_noise_is_as_asked_for():
    noise = {"recruitment_sd": 0.5, "recruitment_rho": 0.6, "catch_sd": 0.1, "index_sd": 0.3}
    noisy = bf.simulate_stock(seed=1, years=300, **noise)
    exact = bf.simulate_stock(seed=1, years=300, **noise | {"catch_sd": 0, "index_sd": 0})
    xr.testing.assert_equal(noisy.truth, exact.truth)
    np.testing.assert_allclose(exact.stock["catch"], exact.truth["catch"])
    catch = np.log(noisy.stock["catch_numbers"] / exact.stock["catch_numbers"])
    index = np.log(noisy.stock.indices[0].values / exact.stock.indices[0].values)
    assert [catch.std(), index.std()] == pytest.approx([0.1, 0.3], rel=0.05)
    deviation = noisy.truth["recruitment_deviation"].values
    assert deviation.std() == pytest.approx(0.5, rel=0.2)
    assert np.corrcoef(deviation[1:], deviation[:-1])[0, 1] == pytest.approx(0.6, abs=0.15)


def test_discards_are_mostly_young():
    landed = bf.simulate_stock(seed=1, discards=0.8).stock["landed_share"][0]
    np.testing.assert_allclose(landed[:3], [0.2, 0.6, 0.8])


@pytest.mark.parametrize(
    "bad",
    [{"ages": 2}, {"fbar": [0.1, 0.2]}, {"fbar": -1}, {"steepness": 0.1}, {"selectivity": 0}],
)
def test_bad_settings_are_named(bad):
    with pytest.raises(bf.InputError, match=next(iter(bad))):
        bf.simulate_stock(seed=1, **bad)
