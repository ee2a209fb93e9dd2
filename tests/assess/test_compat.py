"""ArviZ's methods against closed forms, which hold for either version of it."""

import numpy as np
import pytest
from scipy import stats

from bayesfish.assess import compat


@pytest.fixture
def z():
    return np.random.default_rng(1).standard_normal((4, 2000, 1))


def test_errors_and_energy_of_independent_draws(z):
    assert compat.monte_carlo_error(z) == pytest.approx(8000**-0.5, rel=0.1)
    np.testing.assert_allclose(compat.energy_fraction(z[..., 0]), 2, rtol=0.1)


def test_loo_of_a_normal_mean(z):
    y = np.random.default_rng(2).normal(size=20)
    result = compat.leave_one_out(stats.norm.logpdf(y, y.mean() + z / 20**0.5))
    elpd, pareto_k = compat.pointwise(result)
    exact = stats.norm.logpdf(y, (y.sum() - y) / 19, (1 + 1 / 19) ** 0.5)
    np.testing.assert_allclose(elpd, exact, atol=0.02)
    assert pareto_k.max() < 0.7


def test_stacking_mixes_models_by_the_share_that_each_explains(z):
    first = np.where(np.arange(30) < 10, 0.0, -20.0)
    models = {"a": first + 0.01 * z, "b": -20 - first + 0.01 * z}
    weights = compat.stacking_weights({k: compat.leave_one_out(v) for k, v in models.items()})
    assert weights == pytest.approx({"a": 1 / 3, "b": 2 / 3}, abs=0.002)


def test_power_sensitivity_grows_with_the_pull_of_the_density(z):
    weak, strong = (compat.power_sensitivity(z, pull * z[..., 0])[0] for pull in (0.1, 1.0))
    assert weak < 0.05 < strong and strong / weak == pytest.approx(10, rel=0.05)
    assert compat.power_sensitivity(z, np.ones((4, 2000))) == 0
