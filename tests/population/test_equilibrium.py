import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bayesfish.population import cohorts
from bayesfish.population.equilibrium import Equilibrium
from bayesfish.population.harvest import Biology, harvest
from bayesfish.population.recruitment import CURVES


def test_reference_points_match_flbrp(shared):
    given = pd.read_csv(shared("reference/plaice_equilibrium_inputs.csv"))
    expected = pd.read_csv(shared("reference/plaice_equilibrium_points.csv"), index_col="point")
    caught = given.landings_sel + given.discards_sel
    landed = given.landings_sel * given.landings_wt / caught
    discarded = given.discards_sel * given.discards_wt / caught
    columns = (
        caught,
        given.m,
        given.stock_wt,
        given.mat,
        landed,
        discarded,
        0 * caught,
        0 * caught,
    )
    biology = Biology(*(column.to_numpy(float)[None] for column in columns))
    stock = Equilibrium(
        biology, CURVES["beverton-holt"], np.array([1.2e6]), np.array([6e4]), True, 5
    )
    points = {"virgin": 0.0, "msy": stock.fmsy(), "crash": stock.fcrash(), "f0.1": stock.f01()}
    points |= {"fmax": stock.fmax(), "spr.30": stock.fspr(0.3)}
    assert set(points) == set(expected.index)
    for name, f in points.items():
        state = stock.at(f)
        found = np.ravel([state.f, state.landings, state.recruits, state.ssb])
        # The crash row is zero, which the file has to within 0.0001.
        np.testing.assert_allclose(found, expected.loc[name], 1e-4, 1e-4 * (name == "crash"))


def random_stock(seed):
    rng = np.random.default_rng(seed)
    return rng.lognormal(5, 1, (4, 6)), Biology(*rng.uniform(0.05, 1, (8, 4, 6)))


@given(st.integers(0, 999), st.sampled_from([0, 1e-9, 0.01, 0.4, 4.9]), st.booleans())
def test_the_kernel_agrees_with_the_assessments_arithmetic(seed, fbar, plus_group):
    numbers, bio = random_stock(seed)
    f, m = fbar * bio.selectivity, bio.natural_mortality
    caught = cohorts.catch_numbers(numbers, f, m)
    landings, discards = (caught * bio.landed_weight).sum(1), (caught * bio.discarded_weight).sum(1)
    ssb = cohorts.spawning_biomass(numbers, f, m, bio.stock_weight, bio.maturity, *bio[-2:])
    targets = {"f": np.full(4, fbar), "catch": landings + discards, "landings": landings}
    for basis, target in targets.items():
        got = harvest(numbers, bio, basis, target, 5, plus_group)
        np.testing.assert_allclose(got.f, fbar, rtol=1e-10)
        np.testing.assert_allclose([got.landings, got.discards], [landings, discards], rtol=1e-10)
        np.testing.assert_allclose(got.ssb, ssb, rtol=1e-10)
        np.testing.assert_allclose(got.survivors, cohorts.survivors(numbers, f + m, plus_group))
        assert not got.capped.any()


@pytest.mark.parametrize("scale", [1, 0])
def test_a_catch_that_is_not_there_stops_at_the_cap(scale):
    numbers, bio = random_stock(1)
    got = harvest(numbers * scale, bio, "catch", np.full(4, 1e9), 2, True)
    assert got.capped.all() and (got.f == 2).all() and np.isfinite(got.survivors).all()
