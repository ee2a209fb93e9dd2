import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from bayesfish.population import cohorts

RATES = arrays(float, 5, elements=st.floats(0, 3))


@given(RATES, RATES)
def test_every_fish_survives_is_caught_or_dies(f, m):
    numbers = np.arange(1.0, 6.0)
    alive = cohorts.survivors(numbers, f + m, plus_group=True)
    gone = cohorts.catch_numbers(numbers, f, m) + cohorts.catch_numbers(numbers, m, f)
    assert alive.sum() + gone.sum() == pytest.approx(numbers.sum())


def test_a_plus_group_settles_at_its_geometric_series():
    z = np.full((200, 3), 0.4)
    numbers = cohorts.numbers_at_age(np.ones(200), np.zeros(2), z, plus_group=True)
    np.testing.assert_allclose(numbers[-1], [1, np.exp(-0.4), np.exp(-0.8) / (1 - np.exp(-0.4))])
