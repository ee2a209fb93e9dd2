"""The scale of a parameter with bounds, and the fall-back for a graph that no tape can hold."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm

from bayesfish.inference.pymc.bounds import Bounded
from bayesfish.inference.pymc.expressions import UNCOMPILED, Expressions
from bayesfish.inference.pymc.fallback import CompiledEvaluator


@pytest.mark.parametrize("softness", [0.0, 1.0])
@pytest.mark.parametrize(
    ("lower", "upper", "offset"),
    [(-1, 2, None), (-np.inf, 2, None), (0.5, np.inf, 0.0), (0, 3, 0.0), (-0.5, 0.2, 1.0)],
)
def test_a_bounded_scale_has_its_inverse_and_its_jacobian(lower, upper, offset, softness):
    scale, theta = Bounded(lower, upper, offset, softness), pt.dvector()
    x = scale.backward(theta)
    outputs = [x, scale.forward(x), scale.log_jac_det(theta)]
    function = pytensor.function([theta], outputs, mode=UNCOMPILED)
    points = np.linspace(-6, 6, 13)
    if not softness:
        points = points.clip(*scale.box)
    values, again, log_jacobian = function(points)
    assert lower <= values.min() and values.max() <= upper
    assert_allclose(again, points, atol=1e-9)
    slopes = (function(points + 1e-5)[0] - function(points - 1e-5)[0]) / 2e-5
    assert_allclose(log_jacobian, np.log(slopes), atol=1e-6)


@pytest.mark.slow
def test_pytensor_takes_over_where_the_tape_cannot(differences):
    with pm.Model() as graph:
        x = pm.LogNormal("x", shape=3)
        pm.Potential("ranks", pt.sort(x) @ np.arange(3.0))
    expressions = Expressions(graph, {("output", "x"): x}, by_rewriting=False)
    evaluator = CompiledEvaluator(expressions, lambda shapes: {"x": np.arange(3)})

    def expected(theta):
        return norm.logpdf(theta).sum() + np.sort(np.exp(theta)) @ np.arange(3)

    theta, keys = np.array([0.3, -0.7, 0.5]), [("term", "x"), ("term", "ranks"), ("jacobian", "x")]
    value, gradient = evaluator.density(keys)(theta)
    assert value == pytest.approx(expected(theta))
    assert_allclose(gradient, differences(expected, theta), atol=1e-7)
    assert_allclose(evaluator.unconstrained({"x": np.exp(theta)}, 2), [theta, theta])
