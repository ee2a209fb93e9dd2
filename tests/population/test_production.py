import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import solve_ivp

from bayesfish.population.production import (
    bmsy_share,
    reference_points,
    shape_for,
    step,
    surplus,
)

shapes = st.sampled_from([-0.5, 0.0, 1e-9, 0.4, 1.0, 3.0])
dynamics = st.sampled_from(["discrete", "continuous"])


def test_a_yearly_step_is_the_textbook_equation():
    assert step(400, 0.5, 1000, 1, catch=50).biomass == pytest.approx(400 + 120 - 50)
    assert step(400, 0.5, 1000, 2, catch=50).biomass == pytest.approx(400 + 100 * 0.84 - 50)
    assert step(400, 0.5, 1000, 0, catch=0).biomass == pytest.approx(400 - 200 * np.log(0.4))


def test_the_logistic_year_is_aspics_closed_form():
    r, K, biomass, f = 0.4, 1000, 700, 0.25
    a = r - f
    crowding = r * biomass * np.expm1(a) / a / K
    year = step(biomass, r, K, 1, harvest_rate=f, dynamics="continuous")
    assert year.biomass == pytest.approx(biomass * np.exp(a) / (1 + crowding), rel=1e-12)
    assert year.catch == pytest.approx(f * K / r * np.log1p(crowding), rel=1e-12)


@given(shapes, st.floats(0.05, 1.3), st.floats(0, 3))
def test_a_continuous_year_solves_the_differential_equation(p, depletion, f):
    def change(_, state):
        return [surplus(state[0], 0.6, 1.0, p) - f * state[0], f * state[0]]

    exact = solve_ivp(change, (0, 1), [depletion, 0], rtol=1e-10, atol=1e-12).y[:, -1]
    year = step(depletion, 0.6, 1.0, p, harvest_rate=f, dynamics="continuous")
    assert [year.biomass, year.catch] == pytest.approx(exact, rel=1e-6, abs=1e-10)


@given(shapes, dynamics, st.floats(0.05, 1.1), st.floats(0, 0.8))
def test_a_catch_gives_back_the_rate_that_took_it(p, dynamics, depletion, rate):
    by_rate = step(depletion, 0.4, 1, p, harvest_rate=rate, dynamics=dynamics)
    by_catch = step(depletion, 0.4, 1, p, catch=by_rate.catch, dynamics=dynamics)
    assert by_catch.harvest_rate == pytest.approx(rate, abs=1e-9)
    assert not by_catch.capped


@given(shapes, dynamics)
def test_fishing_at_fmsy_settles_at_bmsy(p, dynamics):
    points = reference_points(0.3, 1000, p)
    biomass = 1000
    for _ in range(300):
        biomass, catch, _, _ = step(
            biomass, 0.3, 1000, p, harvest_rate=points.fmsy, dynamics=dynamics
        )
    assert [biomass, catch] == pytest.approx([points.bmsy, points.msy], rel=1e-6)
    assert surplus(np.linspace(0, 1000, 101), 0.3, 1000, p).max() <= points.msy * (1 + 1e-12)


@pytest.mark.parametrize("dynamics", ["discrete", "continuous"])
def test_a_catch_that_the_stock_cannot_give_is_capped(dynamics):
    year = step([100, 100], 0.3, 1000, 1, catch=[0, 500], dynamics=dynamics)
    assert year.capped.tolist() == [False, True]
    assert year.catch[0] == year.harvest_rate[0] == 0
    assert 0 < year.catch[1] < 130
    assert year.biomass[1] > 0


@given(st.floats(0.1, 0.9))
def test_the_shape_follows_from_bmsy_over_k(share):
    assert bmsy_share(shape_for(share)) == pytest.approx(share)
