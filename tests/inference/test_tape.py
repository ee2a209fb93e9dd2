"""The tape against PyTensor's own evaluation, and its gradient against differences."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from bayesfish.assess.custom.evaluation import Compiled, Taped
from bayesfish.assess.custom.kernel.tape import UnsupportedError
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from bayesfish.assess.graph.distributions import UNCOMPILED
from bayesfish.inference.rescaling import measure, rescale

RNG = np.random.default_rng(0)
MATRIX, COUNTS = RNG.normal(size=(30, 6)), np.array([0, 3, 1, 7, 2, 4])
POSITIVE = RNG.uniform(0.2, 0.9, 6)


def covariance(x):
    distance = np.abs(np.subtract.outer(range(6), range(6)))
    return pt.exp(x[0]) * pt.sigmoid(x[1]) ** distance


def loop(x):
    def step(shock, before, last, rate):
        return rate * last + 0.2 * before + shock, last**2

    return pt.concatenate(
        pytensor.scan(
            step,
            sequences=[x],
            outputs_info=[{"initial": x[:2], "taps": [-2, -1]}, None],
            non_sequences=[pt.tanh(x[2])],
            return_updates=False,
        )
    )


def logp(family, value, *settings, **named):
    return pm.logp(family.dist(*settings, **named), value)


EXPRESSIONS = {
    "arithmetic": lambda x: (x - 2 * x[::-1]) / (3 + x**2) + abs(x) ** 1.5 - 1 / (4 + x),
    "special": lambda x: pt.gammaln(4 + x) + pt.erf(x) + pt.erfcx(30 * abs(x)) + pt.cos(x),
    "logs": lambda x: pt.softplus(x) + pt.log1mexp(-pt.exp(x)) + pt.arctanh(x / 4) + pt.sinh(x),
    "choices": lambda x: pt.switch(x > 0.1, pt.sqrt(x), pt.clip(x, -0.5, 0)) + pt.maximum(x, 0.3),
    "sums": lambda x: x.cumsum() + x.prod() + x.max() + x.std() + pt.exp(x).cumprod(),
    "far tails": lambda x: pt.logsumexp(x - 2000) + pt.logaddexp(x + 900, 0),
    "softmax": lambda x: pt.special.softmax(x.reshape((2, 3)), axis=1),
    "indexing": lambda x: pt.inc_subtensor(pt.zeros(3)[[0, 2, 0, 1, 0, 2]], x)[COUNTS % 3],
    "setting": lambda x: pt.set_subtensor(pt.outer(x, x)[1:3, COUNTS > 2], x[0]).T[::2],
    "joining": lambda x: pt.stack([pt.concatenate([x[3:], [1.0, 2.0, x[0]]]), pt.diff(x)[0] * x]),
    "products": lambda x: pt.concatenate([MATRIX @ x, x @ MATRIX.T, np.eye(6) @ x, (x @ x)[None]]),
    "matrices": lambda x: x.reshape((2, 3)) @ pt.exp(x).reshape((3, 2)),
    "scan": loop,
    "normal": lambda x: logp(pm.TruncatedNormal, POSITIVE, x, pt.exp(x[0]), lower=0, upper=2),
    "t": lambda x: logp(pm.StudentT, POSITIVE, nu=2 + pt.exp(x[1]), mu=x, sigma=2),
    "gamma": lambda x: logp(pm.Gamma, POSITIVE, mu=pt.exp(x), sigma=0.5),
    "beta": lambda x: logp(pm.Beta, POSITIVE, pt.exp(x), 2),
    "counts": lambda x: logp(pm.NegativeBinomial, COUNTS, mu=pt.exp(x), alpha=3 + x[0] ** 2),
    "tags": lambda x: logp(pm.Binomial, COUNTS, 20, pt.sigmoid(x)),
    "ages": lambda x: logp(pm.Multinomial, COUNTS, 17, pt.special.softmax(x)),
    "walk": lambda x: logp(pm.GaussianRandomWalk, x, 0, 0.3, init_dist=pm.Normal.dist(), steps=5),
    "mixture": lambda x: logp(pm.NormalMixture, 60 * POSITIVE, [0.3, 0.7], x[:2], sigma=0.5),
    "correlated": lambda x: logp(pm.MvNormal, MATRIX[:3], x, covariance(x)),
}


def differences(function, point):
    steps = 1e-6 * np.eye(point.size)
    return np.array([function(point + h)[0] - function(point - h)[0] for h in steps]) / 2e-6


@pytest.mark.parametrize("name", EXPRESSIONS)
def test_the_tape_gives_pytensors_values_and_their_gradient(name):
    x, point = pt.dvector("x"), np.array([0.31, -0.74, 0.52, 1.13, -0.21, 0.87])
    expression, tape = EXPRESSIONS[name](x), Taped([x], [np.arange(6)])
    stable = pm.pytensorf.rewrite_pregrad(expression)
    with np.errstate(all="ignore"):
        expected = stable.eval({x: point}, mode=UNCOMPILED)
    if name == "far tails":
        expected = np.log(np.exp(point).sum()) - 2000 + point + 900
    elif name == "mixture":
        each = -2 * (60 * POSITIVE[:, None] - point[:2]) ** 2 + np.log([0.3, 0.7])
        expected = np.logaddexp(*each.T) - np.log(0.5 * np.sqrt(2 * np.pi))
    np.testing.assert_allclose(tape.values([expression])(point[None])[0][0], expected, 1e-8, 1e-10)
    density = tape.density([expression])()
    assert density(point)[0] == pytest.approx(expected.sum(), rel=1e-8)
    np.testing.assert_allclose(density(point)[1], differences(density, point), 1e-5, 1e-5)


@given(arrays(float, 6, elements=st.floats(-3, 3)))
def test_a_branch_that_is_not_taken_spoils_neither_value_nor_gradient(point):
    x = pt.dvector("x")
    density = Taped([x], [np.arange(6)]).density([pt.switch(x > 1, pt.log(x), x - 1)])()
    value, gradient = density(point)
    assert value == pytest.approx(np.where(point > 1, np.log(abs(point) + 1e-300), point - 1).sum())
    np.testing.assert_allclose(gradient, 1 / np.maximum(point, 1))


def test_parameters_that_are_not_allowed_have_no_density():
    x = pt.dvector("x")
    density = Taped([x], [np.arange(2)]).density([logp(pm.Normal, 0.0, x[0], x[1])])()
    assert density(np.array([0.0, -1.0]))[0] == -np.inf


@pytest.mark.slow
def test_pytensor_takes_over_where_the_tape_cannot():
    x, point = pt.dvector("x"), np.array([0.3, -0.7, 0.5])
    expression = pt.sort(x) * np.arange(3)
    with pytest.raises(UnsupportedError, match="Sort"):
        Taped([x], [np.arange(3)]).shapes([expression])
    compiled = Compiled([x], [np.arange(3)], point)
    assert compiled.shapes([expression]) == [(3,)]
    np.testing.assert_allclose(compiled.values([expression])(point[None])[0], [[0, 0.3, 1]])
    value, gradient = compiled.density([expression])()(point)
    np.testing.assert_allclose([value, *gradient], [1.3, 1, 0, 2])


def test_the_rescaling_undoes_a_funnel_exactly_and_keeps_its_density():
    """With normal effects seen with normal error, each conditional has a closed form."""
    x, seen = pt.dvector("x"), np.array([0.4, -1.0, 0.1, 2.0])
    error = np.array([0.1, 0.5, 2.0, 50.0])
    terms = [logp(pm.Normal, x[1:], 0, pt.exp(x[0])), logp(pm.Normal, seen, x[1:], error)]
    posterior = Taped([x], [np.arange(5)]).density(terms)

    def conditional(log_sd):
        variance = 1 / (np.exp(-2 * log_sd) + error**-2.0)
        return variance * seen / error**2, np.sqrt(variance)

    mode = np.r_[0, conditional(0)[0]]
    rescaling = measure(posterior(), mode, np.arange(5) == 0, np.array([5.0]))
    z = np.array([0.5, -1.0, 2.0, 1.0])
    for log_sd in (-4.0, 1.5):
        point = np.r_[log_sd, mode[1:] + conditional(0)[1] * z]
        theta = point.copy()
        log_jacobian = rescale(theta, rescaling)[0]
        mean, sd = conditional(log_sd)
        # The first effect is so well seen that its sd barely matters near the mode.
        np.testing.assert_allclose(((theta[1:] - mean) / sd)[1:], z[1:], atol=1e-3)
        mapped = posterior(rescaling)
        assert mapped(point)[0] == pytest.approx(posterior()(theta)[0] + log_jacobian)
        np.testing.assert_allclose(mapped(point)[1], differences(mapped, point), 1e-4, 1e-4)
