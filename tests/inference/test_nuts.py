"""The sampler's rounds, on densities whose answers are known."""

from types import SimpleNamespace

import numpy as np
import pytest
import xarray as xr

from bayesfish.inference.dense_space import DenseSpace
from bayesfish.inference.evaluator import Coordinates
from bayesfish.inference.nuts import Sampling, sample
from bayesfish.inference.rescaling import Rescaling

PLAIN = SimpleNamespace(
    checked=lambda posterior: posterior,
    derive=lambda theta: xr.Dataset({"x": (("sample", "element"), theta)}),
)
COVARIANCE = np.array([[1.0, 9.5], [9.5, 100.0]])
PRECISION = np.linalg.inv(COVARIANCE)


def normal(x):
    gradient = -PRECISION @ (x - 3)
    return 0.5 * gradient @ (x - 3), gradient


def walled(x):
    """A normal that ends at a cliff, over which some paths must fall."""
    return (-0.5 * x @ x if x[0] < 1.5 else -np.inf), -x


def run(density, pilots=0, **options):
    space = DenseSpace(
        center=np.zeros(2),
        covariance=np.eye(2),
        rescaling=Rescaling.none(np.zeros(2)),
        coordinates=Coordinates(density, lambda points: points),
        pilots=pilots,
    )
    return sample(PLAIN, space, Sampling(**options), np.random.default_rng(1))


def test_a_pilot_learns_the_shape_and_the_moments_are_right():
    result = run(normal, pilots=1)
    draws = result.posterior["x"].values.reshape(-1, 2)
    assert not result.failures
    assert result.statistics["ess_min"] > 2000
    np.testing.assert_allclose((draws.mean(axis=0) - 3) / [1, 10], 0, atol=0.08)
    np.testing.assert_allclose(np.cov(draws.T), COVARIANCE, rtol=0.1)


def test_it_draws_more_until_the_checks_pass():
    result = run(normal, draws=40)
    assert not result.failures
    assert result.statistics["draws"] > 40
    assert min(result.statistics["ess_min"], result.statistics["ess_tail_min"]) > 400


def test_it_stops_at_the_budget_and_says_what_failed():
    result = run(normal, draws=20, max_draws=50)
    assert result.statistics["draws"] == 50
    assert any("bulk ESS" in failure for failure in result.failures)


def test_divergences_raise_the_target_and_are_reported():
    result = run(walled, draws=100, tune=50, max_draws=300)
    assert result.statistics["target_accept"] == 0.95
    assert len(result.notes) == 2
    assert "started again at 0.9" in result.notes[0]
    assert any("diverged" in failure for failure in result.failures)
    assert result.sample_stats["diverging"].sum() == result.statistics["divergences"]


@pytest.mark.slow
@pytest.mark.parametrize("cores", [1, 2])
def test_the_draws_depend_on_the_seed_and_not_on_the_cores(cores):
    first, second = (run(normal, draws=30, max_draws=60, cores=n) for n in (1, cores))
    xr.testing.assert_identical(first.posterior, second.posterior)
