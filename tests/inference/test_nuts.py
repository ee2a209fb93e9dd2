"""The sampler's rounds, on densities whose answers are known."""

from types import SimpleNamespace

import numpy as np
import pytest
import xarray as xr

from bayesfish.inference import budget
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


def two_peaks(x):
    """Too far apart for a chain to cross."""
    apart = x - [20 * np.sign(x[0]), 0]
    return -0.5 * apart @ apart, -apart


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


def test_work_limits_the_default_budget_and_max_draws_lifts_it(monkeypatch):
    calls = []

    def counted(x):
        calls.append(x)
        return normal(x)

    monkeypatch.setattr(budget, "STEPS", 4000 * budget._IN_PYTHON)
    stopped = run(counted, draws=20, tune=30)
    assert stopped.statistics["draws"] > 20
    assert 3000 < len(calls) < 5000
    assert "default budget is spent" in stopped.ending
    assert not run(normal, draws=20, tune=30, max_draws=2000).failures


def test_chains_that_cannot_agree_are_given_up_early():
    result = run(two_peaks, draws=250, tune=50, chains=6)
    assert result.statistics["rhat_max"] > 1.3
    assert result.statistics["draws"] <= 1000
    assert "stopped early" in result.ending


@pytest.mark.slow
@pytest.mark.parametrize("cores", [1, 2])
def test_the_draws_depend_on_the_seed_and_not_on_the_cores(cores):
    first, second = (run(normal, draws=30, max_draws=60, cores=n) for n in (1, cores))
    xr.testing.assert_identical(first.posterior, second.posterior)
