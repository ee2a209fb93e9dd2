"""Random programs, whose simplified tapes must agree with NumPy and with differences."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy import special

from bayesfish.inference.tape import arithmetic, derivatives, operations
from bayesfish.inference.tape.interpreter import run, run_rows
from bayesfish.inference.tape.program import Function
from bayesfish.inference.tape.recorder import Tape, Taped, joined
from bayesfish.inference.tape.steps import DATA

SIZE = 4


def exp(x):
    return x.exp() if isinstance(x, Taped) else np.exp(x)


def log(x):
    return x.log() if isinstance(x, Taped) else np.log(x)


# Each is smooth everywhere, and grows slowly enough to be nested.
STEPS = [
    lambda a, b, c: a * b,
    lambda a, b, c: a + b,
    lambda a, b, c: a - b,
    lambda a, b, c: a * b + c,
    lambda a, b, c: a * a + b,
    lambda a, b, c: a * b + a,
    lambda a, b, c: -0.5 * a,
    lambda a, b, c: a / (1 + b * b),
    lambda a, b, c: exp(-a * a),
    lambda a, b, c: log(2 + a * a),
    lambda a, b, c: log(exp(a / (1 + a * a))) * b,
]
places = st.integers(0, 100)
programs = st.lists(
    st.tuples(st.sampled_from(STEPS), places, places, places), min_size=1, max_size=12
)
numbers = arrays(float, SIZE, elements=st.floats(-1, 1))


def evaluate(program, x, data, constants):
    values = [*x, *data, *constants]
    for step, *operands in program:
        values.append(step(*(values[-1 - at % len(values)] for at in operands)))
    return values[-1] * values[-2] + values[-3]


def recorded(program):
    tape = Tape()
    x, data = tape.leaves(SIZE), tape.leaves(SIZE, DATA)
    return evaluate(program, [*x], [*data], [*tape.constants([0, 1, -1])]), x, data


def assert_near(found, expected, tolerance):
    np.testing.assert_allclose(found, expected, 0, tolerance * (1 + np.abs(expected).max()))


@settings(max_examples=150)
@given(program=programs, point=numbers, values=numbers)
def test_values_and_three_orders_of_derivatives(differences, program, point, values):
    total, x, data = recorded(program)

    def function(outputs):
        bound = Function.of(outputs, x, data).bind(values)
        return lambda at: run(bound, at)

    def plain(at):
        return evaluate(program, at, values, [0.0, 1.0, -1.0])

    assert_near(function(total)(point), plain(point), 1e-12)
    gradient = function(derivatives.gradient(total, x))
    assert_near(gradient(point), differences(plain, point), 1e-6)

    (rows, columns), entries = derivatives.hessian(total, x)
    hessian = np.zeros((SIZE, SIZE))
    hessian[rows, columns] = function(entries)(point)
    assert_near(hessian, np.tril(differences(gradient, point)), 1e-6)

    weights = np.cos(np.arange(len(entries)))
    third = function(derivatives.gradient(entries, x, x.tape.constants(weights)))
    assert_near(third(point), differences(function(entries), point) @ weights, 1e-5)


@given(program=programs, first=numbers, second=numbers)
def test_a_function_is_bound_to_new_data_without_harm_to_the_old(program, first, second):
    function, point = Function.of(*recorded(program)), np.linspace(-0.7, 0.9, SIZE)
    for values, bound in [(values, function.bind(values)) for values in (first, second)]:
        assert_near(run(bound, point), evaluate(program, point, values, [0.0, 1.0, -1.0]), 1e-12)


@given(program=programs, point=numbers)
def test_substitution_composes_functions(program, point):
    total, x, data = recorded(program)
    composed = derivatives.substitute(total, x, x[::-1] * x[0])
    expected = evaluate(program, point[::-1] * point[0], point, [0.0, 1.0, -1.0])
    assert_near(run(Function.of(composed, x, data).bind(point), point), expected, 1e-12)


def test_the_hessian_of_a_chain_has_only_its_band():
    x = Tape().leaves(3000)  # more steps than a new tape has room for
    (rows, columns), _ = derivatives.hessian((x[1:] - x[:-1].exp()).exp().sum(), x)
    assert sorted(rows - columns) == [0] * 3000 + [1] * 2999


@pytest.mark.parametrize("count", [1, 8, 19])
def test_rows_side_by_side_give_what_each_gives_alone(count):
    rng, x = np.random.default_rng(count), Tape().leaves(12)
    matrix, points = rng.normal(size=(20, 12)), rng.normal(size=(count, 12))
    y = arithmetic.softplus(arithmetic.dot(matrix, x))
    total = (y.sqrt() / (1 + y) + y.log() * y.apply(operations.ERFC)).sum()
    program = Function.of(joined(total, derivatives.gradient(total, x)), x, x[:0]).bind(np.empty(0))
    found, y = run_rows(program, points), np.logaddexp(0, points @ matrix.T)
    assert_near(found, np.array([run(program, point) for point in points]), 1e-13)
    assert_near(found[:, 0], (y**0.5 / (1 + y) + np.log(y) * special.erfc(y)).sum(axis=1), 1e-13)


def applied(operation, values, other=0.0):
    x = Tape().leaves(len(values))
    return run(Function.of(x.apply(operation, other), x, x[:0]).bind(np.empty(0)), values)


@given(arrays(float, 37, elements=st.floats(-700, 700)))
def test_the_vector_exp_and_log_are_numpys(x):
    x = np.r_[x, x / 1e3, x / 1e12, 0, -1, np.inf, -np.inf, np.nan]
    with np.errstate(all="ignore"):
        for name in ("exp", "expm1", "log", "log1p"):
            found = applied(getattr(operations, name.upper()), x)
            np.testing.assert_allclose(found, getattr(np, name)(x), 1e-15, 1e-320)


@pytest.mark.parametrize("order", range(4))
def test_the_polygamma_functions_are_scipys(order):
    x = np.geomspace(1e-3, 1e4, 40)
    np.testing.assert_allclose(
        applied(operations.POLYGAMMA, x, order), special.polygamma(order, x), 1e-12
    )
