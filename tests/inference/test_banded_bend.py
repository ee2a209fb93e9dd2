"""The bend, on a ridge whose curve is known."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from bayesfish.inference.banded_space import banded_space

STATES, WIDTH = 12, 0.05


def curve(level):
    return 0.3 * np.sqrt(2 + level**2)


@pytest.fixture(scope="module")
def space(record):
    """The states lie close about level + curve(level), and a variance stands apart."""

    def build(theta, _):
        level, variance = theta[STATES:]
        errors = (theta[:STATES] - level - (level * level + 2).sqrt() * 0.3) / WIDTH
        return {("term", ""): -((errors * errors).sum() + level * level + variance * variance) / 2}

    evaluator, terms = record(build, STATES + 2), [("term", "")]
    joint, coordinates = (
        evaluator.joint(terms, STATES, STATES),
        evaluator.in_coordinates(terms, None),
    )
    variances, rng = np.array([False, True]), np.random.default_rng(1)
    return banded_space(joint, variances, np.zeros(STATES + 2), lambda *_: coordinates, rng)


def test_the_axis_of_the_level_lies_along_the_ridge(space):
    theta = space.to_theta(np.outer(np.linspace(-3.5, 3.5, 15), np.eye(space.size)[-1]))
    level = theta[:, STATES]
    assert np.ptp(level) == pytest.approx(7, rel=0.01)
    # A straight axis would miss by 14 widths.
    assert_allclose(theta[:, 0], level + curve(level), atol=WIDTH / 10)


def test_it_keeps_volumes_and_has_the_right_gradient(space, differences):
    points = np.random.default_rng(2).normal(size=(3, space.size))
    volumes = [
        np.linalg.slogdet(differences(lambda z: space.to_theta(z[None])[0], point, 1e-2))[1]
        for point in points
    ]
    assert np.ptp(volumes) < 5e-3
    slopes = differences(lambda z: space.density(z)[0], points[0], 1e-2)
    assert_allclose(space.density(points[0])[1], slopes, atol=5e-3)
