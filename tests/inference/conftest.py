from types import SimpleNamespace

import numpy as np
import pytest

from bayesfish.inference.evaluator import TapeEvaluator, Unrolled
from bayesfish.inference.parts import Parts
from bayesfish.inference.tape.recorder import Tape, joined
from bayesfish.inference.tape.steps import DATA


@pytest.fixture(scope="session")
def differences():
    """Central differences of a function of a vector, with a row for each element."""

    def of(function, point, step=1e-5):
        shifts = step * np.eye(point.size)
        return np.array([function(point + h) - function(point - h) for h in shifts]) / (2 * step)

    return of


@pytest.fixture(scope="session")
def record():
    """An evaluator of `build(theta, data)`, which gives expressions by key."""

    def evaluator(build, size, data=()):
        tape = Tape()
        leaves, theta = tape.leaves(len(data), DATA), tape.leaves(size)
        steps = {key: found.steps for key, found in build(theta, leaves).items()}
        unrolled = Unrolled(tape, theta.steps, leaves.steps, natural={}, expressions=steps)
        return TapeEvaluator(unrolled, np.array(data, dtype=float))

    return evaluator


def normal(x, mean, log_sd):
    z = (x - mean) * (-log_sd).exp()
    return -0.5 * z * z - log_sd - 0.5 * np.log(2 * np.pi)


@pytest.fixture(scope="session")
def linear_gaussian(record):
    """y = level + x + effect * covariate + error, where x is AR(1) and the effect is N(0, 1).

    Theta has x from the last period back, the effect, the level, and the log sds of the process
    and of the errors. `moments` gives the mean and covariance of y from the last three.
    """
    periods, rho, rng = 24, 0.7, np.random.default_rng(3)
    covariate, time = rng.normal(size=periods), np.arange(periods)
    from_shocks = np.tril(rho ** np.subtract.outer(time, time).clip(0))

    def moments(outer):
        process, error = np.exp(2 * outer[1:])
        covariance = process * from_shocks @ from_shocks.T + error * np.eye(periods)
        return np.full(periods, outer[0]), covariance + np.outer(covariate, covariate)

    def build(theta, y):
        x, (effect, level, process, error) = theta[:periods][::-1], theta[periods:]
        return {
            ("term", "x"): normal(x, joined(x[0] * 0, rho * x[:-1]), process),
            ("term", "effect"): normal(effect, 0, effect * 0),
            ("term", "y"): normal(y, level + x + effect * covariate, error),
            ("prior", ""): normal(theta[-3:], [0, -0.5, -0.5], level * 0 - 0.7),
            ("observed", "y"): y,
        }

    y = rng.multivariate_normal(*moments(np.array([0.5, -0.3, -0.8])), method="cholesky")
    place = np.arange(periods + 4)
    parts = Parts(
        labels=["x"] * periods + ["effect", "level", "process", "error"],
        states=periods,
        periods=time[::-1],
        random=place <= periods,
        variance=place > periods + 1,
        scale=place > periods + 1,
        of_effects=place == periods + 2,
        box=np.outer([-np.inf, np.inf], np.ones(place.size)),
        phases=0 * place,
    )
    return SimpleNamespace(
        evaluator=record(build, place.size, y),
        terms=[("term", name) for name in ("x", "effect", "y")],
        parts=parts,
        y=y,
        moments=moments,
        rho=rho,
        covariate=covariate,
    )
