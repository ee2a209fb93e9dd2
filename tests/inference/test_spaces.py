"""Whatever a map is, the density of z must be that of theta with the map's Jacobian."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from bayesfish.inference.banded_space import banded_space
from bayesfish.inference.dense_space import DenseSpace, dense_space
from bayesfish.inference.evaluator import Coordinates
from bayesfish.inference.rescaling import Rescaling, fit_rescaling, rescale


@pytest.fixture(scope="module", params=["banded", "dense", "dense, in Python"])
def fitted(request, linear_gaussian):
    """A space, and the density of theta."""
    evaluator, parts = linear_gaussian.evaluator, linear_gaussian.parts
    terms, start = [*linear_gaussian.terms, ("prior", "")], np.zeros(len(parts.labels))
    coordinates = evaluator.in_coordinates(terms, None)
    density = coordinates.density
    if request.param == "banded":
        joint, scales = evaluator.joint(terms, parts.inner, parts.states), parts.scale[-3:]
        rng = np.random.default_rng(1)
        return banded_space(joint, scales, start, lambda *_: coordinates, rng), density
    if "Python" in request.param:
        coordinates = coordinates._replace(density=lambda theta: density(theta))
    space = dense_space(coordinates, start, parts)
    assert len(space.rescaling.groups)
    return space, density


@pytest.mark.parametrize("is_refined", [False, True])
def test_the_density_has_the_jacobian_and_the_gradient(fitted, differences, is_refined):
    (space, of_theta), rng = fitted, np.random.default_rng(2)
    if is_refined:
        space = space.refined(rng.normal(size=(400, space.size)) * [2, *[0.5] * (space.size - 1)])
    density, points = space.density, rng.normal(size=(3, space.size))
    assert_allclose(space.standardize(space.points(points)), points, atol=1e-10)

    def theta(z):
        return space.to_theta(space.points(z[None]))[0]

    # The steps are long, since the maps have single precision.
    constants = [
        density(z)[0] - of_theta(theta(z))[0] - np.linalg.slogdet(differences(theta, z, 3e-3))[1]
        for z in points
    ]
    assert np.ptp(constants) < 1e-3
    slopes = differences(lambda z: density(z)[0], points[0], 3e-3)
    assert_allclose(density(points[0])[1], slopes, atol=2e-3)


def test_the_posterior_is_nearly_standard_normal(fitted):
    space, density = fitted[0], fitted[0].density
    points = np.random.default_rng(3).normal(size=(100, space.size))
    log_ratios = [density(z)[0] + z @ z / 2 for z in points]
    # A normal whose sds were all wrong by a quarter would have an interquartile range of 2.8.
    assert np.ptp(np.percentile(log_ratios, [25, 75])) < 2.8


def test_few_draws_and_their_gradients_give_a_normals_covariance():
    covariance = np.array([[1.0, 0.8], [0.8, 2.0]])
    precision = np.linalg.inv(covariance)
    space = DenseSpace(
        center=np.zeros(2),
        covariance=np.eye(2),
        rescaling=Rescaling.none(np.zeros(2)),
        coordinates=Coordinates(lambda x: (-x @ precision @ x / 2, -precision @ x), np.array),
    )
    draws = np.random.default_rng(4).normal(0, 5, size=(10, 2))
    assert_allclose(space.refined(draws).covariance, covariance, rtol=0.01)


def test_the_rescaling_undoes_a_funnel_exactly(record):
    """With normal effects seen with normal error, each conditional has a closed form."""
    seen, error = np.array([0.4, -1.0, 0.1, 2.0]), np.array([0.1, 0.5, 2.0, 50.0])

    def funnel(theta, _):
        prior, misfit = theta[1:] * (-theta[0]).exp(), (theta[1:] - seen) / error
        return {("term", ""): -0.5 * (prior * prior + misfit * misfit) - theta[0]}

    def conditional(log_sd):
        variance = 1 / (np.exp(-2 * log_sd) + error**-2.0)
        return variance * seen / error**2, np.sqrt(variance)

    density, mode = record(funnel, 5).density([("term", "")]), np.r_[0, conditional(0)[0]]
    rescaling = fit_rescaling(density, mode, np.arange(5) == 0, np.array([5.0]))
    z = np.array([0.5, -1.0, 2.0, 1.0])
    for log_sd in (-4.0, 1.5):
        theta = np.r_[log_sd, mode[1:] + conditional(0)[1] * z]
        rescale(theta, rescaling)
        mean, sd = conditional(log_sd)
        # The first effect is so well seen that its sd barely matters near the mode.
        assert_allclose(((theta[1:] - mean) / sd)[1:], z[1:], atol=1e-3)
