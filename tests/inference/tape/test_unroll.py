"""An unrolled graph against PyTensor's own values, and its derivatives against differences."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from bayesfish.inference.pymc.expressions import UNCOMPILED
from bayesfish.inference.tape.recorder import UnsupportedError
from bayesfish.inference.tape.unroll import unroll

KEY = "term", ""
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
    "more": lambda x: pt.psi(3 + x) + pt.arctan(x) + pt.sin(x) + pt.log1p(x**2) + pt.expm1(x),
    "powers": lambda x: (2 + x) ** x[0] + (2 + x) ** -2.5 + x**3 + pt.floor(x) * x,
    "log-linear": lambda x: pt.log(pt.exp(x) * (2 + x[::-1]) * pt.exp(x[0] * x) * POSITIVE),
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


@pytest.fixture(scope="module")
def unrolled(record):
    def evaluator(function, size=6):
        x = pt.dvector("x")
        return record(lambda at, _: {KEY: unroll(at.tape, [function(x)], {x: at})[0]}, size)

    return evaluator


@pytest.mark.parametrize("name", EXPRESSIONS)
def test_the_tape_gives_pytensors_values_and_their_derivatives(name, unrolled, differences):
    x, point = pt.dvector("x"), np.array([0.31, -0.74, 0.52, 1.13, -0.21, 0.87])
    if name == "far tails":
        expected = np.log(np.exp(point).sum()) - 2000 + point + 900
    elif name == "mixture":
        each = -2 * (60 * POSITIVE[:, None] - point[:2]) ** 2 + np.log([0.3, 0.7])
        expected = np.logaddexp(*each.T) - np.log(0.5 * np.sqrt(2 * np.pi))
    else:
        with np.errstate(all="ignore"):
            stable = pm.pytensorf.rewrite_pregrad(EXPRESSIONS[name](x))
            expected = stable.eval({x: point}, mode=UNCOMPILED)
    evaluator = unrolled(EXPRESSIONS[name])
    np.testing.assert_allclose(evaluator.values([KEY])(point[None])[0][0], expected, 1e-8, 1e-10)
    density = evaluator.density([KEY])
    assert density(point)[0] == pytest.approx(expected.sum(), rel=1e-8)
    slopes = differences(lambda at: density(at)[0], point)
    np.testing.assert_allclose(density(point)[1], slopes, 1e-5, 1e-5)
    hessian = differences(lambda at: density(at)[1], point)
    found = evaluator.joint([KEY], inner=6, states=0).curvature(point)[2].corner
    np.testing.assert_allclose(-np.tril(found), np.tril(hessian), 1e-5, 1e-5)


@given(point=arrays(float, 6, elements=st.floats(-3, 3)))
def test_a_branch_that_is_not_taken_spoils_neither_value_nor_gradient(unrolled, point):
    density = unrolled(lambda x: pt.switch(x > 1, pt.log(x), x - 1)).density([KEY])
    expected = np.where(point > 1, np.log(abs(point) + 1e-300), point - 1).sum()
    for value, gradient in (density(point), *zip(*density.at_points(point[None]), strict=True)):
        assert value == pytest.approx(expected)
        np.testing.assert_allclose(gradient, 1 / np.maximum(point, 1))


def test_parameters_that_are_not_allowed_have_no_density(unrolled):
    density = unrolled(lambda x: logp(pm.Normal, 0.0, x[0], x[1]), 2).density([KEY])
    assert density(np.array([0.0, -1.0]))[0] == -np.inf


def test_an_operation_that_a_tape_lacks_is_named(unrolled):
    with pytest.raises(UnsupportedError, match="Sort"):
        unrolled(pt.sort)
