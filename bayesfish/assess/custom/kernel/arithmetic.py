"""PyTensor's scalar operations, sums and linear algebra, in the steps that a tape has."""

import math
from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import numpy as np

from bayesfish.assess.custom.kernel import steps
from bayesfish.assess.custom.kernel.tape import Step, step

_add, _mul, _div, _max, _min, _less, _equal, _keep, _exp, _log, _log1p, _expm1, _sqrt, _floor = (
    partial(step, getattr(steps, name))
    for name in "ADD MUL DIV MAX MIN LESS EQUAL KEEP EXP LOG LOG1P EXPM1 SQRT FLOOR".split()  # noqa: SIM905
)
# Below this many entries that are not zero, a matrix is no faster than its own steps.
_DENSE_ENTRIES, _DENSE_SHARE = 64, 0.1
_MOST_TERMS, _LARGEST = 100_000, 1e300


def _abs(x: Any) -> Any:
    return _max(x, -x)


def _not(x: Any) -> Any:
    return _equal(x, 0)


def _sign(x: Any) -> Any:
    return _less(0, x) - _less(x, 0)


def _switch(condition: Any, x: Any, y: Any) -> Any:
    return x if x is y else _keep(condition, x) + _keep(_not(condition), y)


def _softplus(x: Any) -> Any:
    # Both parts take the same side at zero, so that the slope there is right.
    return _max(x, 0) + _log1p(_exp(_min(-x, x)))


def _sigmoid(x: Any) -> Any:
    return _exp(-_softplus(-x))


def log_of_sum(x: Any) -> Any:
    """The log of a sum of exponentials is taken from its largest, as PyTensor would rewrite it."""
    terms, waiting = list[Any](), [x]
    while waiting and len(terms) < _MOST_TERMS:
        one = waiting.pop()
        if type(one) is Step and one.code == steps.ADD:
            waiting += one.left, one.right
        elif type(one) is Step and one.code == steps.EXP:
            terms.append(one.left)
        elif type(one) is not Step and one >= 0:
            terms += [math.log(one)] if one else []
        else:
            return _log(x)
    if waiting or len(terms) < 2:
        return _log(x)
    array = np.array(terms, dtype=object)
    top = _min(_max(reduced(_max, array, None).item(), -_LARGEST), _LARGEST)
    return top + _log(reduced(_add, each(lambda term: _exp(term - top), array), None).item())


def checked(value: Any, holds: Any) -> Any:
    """A log density, which is minus infinity where its parameters are not allowed."""
    return value + _keep(_not(holds), -np.inf)


# By the name of PyTensor's class. AND, OR and Invert are for truth values only.
SCALAR: dict[str, Callable[..., Any]] = {
    "Add": lambda *terms: reduce(_add, terms),
    "Mul": lambda *factors: reduce(_mul, factors),
    "Sub": partial(step, steps.SUB),
    "TrueDiv": _div,
    "Pow": partial(step, steps.POW),
    "Neg": lambda x: -x,
    "Reciprocal": partial(_div, 1),
    "Sqr": lambda x: x * x,
    "Sqrt": _sqrt,
    "Exp": _exp,
    "Exp2": lambda x: _exp(x * math.log(2)),
    "Expm1": _expm1,
    "Log": _log,
    "Log2": lambda x: _log(x) / math.log(2),
    "Log10": lambda x: _log(x) / math.log(10),
    "Log1p": _log1p,
    "Log1mexp": lambda x: _log(-_expm1(x)),
    "Softplus": _softplus,
    "Sigmoid": _sigmoid,
    "Tanh": lambda x: 2 * _sigmoid(2 * x) - 1,
    "ArcTanh": lambda x: (_log1p(x) - _log1p(-x)) / 2,
    "Sinh": lambda x: (_expm1(x) - _expm1(-x)) / 2,
    "Cosh": lambda x: (_exp(x) + _exp(-x)) / 2,
    "Sin": partial(step, steps.SIN),
    "Cos": lambda x: step(steps.SIN, x + math.pi / 2),
    "ArcTan": partial(step, steps.ARCTAN),
    "GammaLn": partial(step, steps.GAMMALN),
    "Erf": lambda x: 1 - step(steps.ERFC, x),
    "Erfc": partial(step, steps.ERFC),
    "Erfcx": partial(step, steps.ERFCX),
    "Abs": _abs,
    "Sign": _sign,
    "Floor": _floor,
    "Ceil": lambda x: -_floor(-x),
    **dict.fromkeys(("Maximum", "ScalarMaximum", "OR"), _max),
    **dict.fromkeys(("Minimum", "ScalarMinimum", "AND"), _min),
    "Invert": _not,
    "Clip": lambda x, low, high: _min(_max(x, low), high),
    "LT": _less,
    "GT": lambda x, y: _less(y, x),
    "LE": lambda x, y: _less(x, y) + _equal(x, y),
    "GE": lambda x, y: _less(y, x) + _equal(x, y),
    "EQ": _equal,
    "NEQ": lambda x, y: _not(_equal(x, y)),
    "IsNan": lambda x: _not(_equal(x, x)),
    "IsInf": lambda x: _equal(_abs(x), np.inf),
    "Switch": _switch,
    "Second": lambda _, y: y,
    "Identity": lambda x: x,
}
# By the kind of the new type.
CASTS: dict[str, Callable[[Any], Any]] = {
    "f": lambda x: x,
    "b": lambda x: _not(_not(x)),
    **dict.fromkeys("iu", lambda x: _sign(x) * _floor(_abs(x))),
}


def each(function: Callable[..., Any], *arrays: Any) -> np.ndarray:
    return np.asarray(np.frompyfunc(function, len(arrays), 1)(*arrays), dtype=object)


def reduced(function: Callable[..., Any], array: np.ndarray, axes: Any) -> np.ndarray:
    """By halves, so that the steps of each round can run side by side."""
    axes = tuple(range(array.ndim)) if axes is None else tuple(axes)
    moved = np.moveaxis(array, axes, range(len(axes)))
    rest = moved.reshape(-1, *moved.shape[len(axes) :])
    while len(rest) > 1:
        half = len(rest) // 2
        rest = np.concatenate(
            [each(function, rest[:half], rest[half : 2 * half]), rest[2 * half :]]
        )
    return rest.reshape(rest.shape[1:])


def dot(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Of vectors and matrices."""
    if x.dtype == object and y.dtype != object:
        return dot(y.T, x.T).T
    left, right = np.atleast_2d(x), y.reshape(len(y), -1)
    if left.shape[1] != len(right):
        raise ValueError(f"a product of the shapes {x.shape} and {y.shape}")
    columns = [_times_vector(left, column) for column in right.T]
    return np.stack(columns, axis=1).reshape(x.shape[:-1] + y.shape[1:])


def _times_vector(matrix: np.ndarray, vector: np.ndarray) -> np.ndarray:
    if matrix.dtype == object:
        return reduced(_add, each(_mul, matrix, vector), [1])
    tape = next((one.tape for one in vector if type(one) is Step), None)
    if tape and np.count_nonzero(matrix) > max(_DENSE_ENTRIES, _DENSE_SHARE * matrix.size):
        return tape.product(matrix.astype(float), vector)
    sums = (reduce(_add, map(_mul, row[row != 0], vector[row != 0]), 0.0) for row in matrix)
    return np.array(list(sums), dtype=object)


def cholesky(matrix: np.ndarray) -> np.ndarray:
    """The lower factor, from the lower triangle."""
    root = np.zeros(matrix.shape, dtype=object)
    for j in range(len(matrix)):
        column = matrix[j:, j] - root[j:, :j].dot(root[j, :j]) if j else matrix[:, 0]
        root[j, j] = _sqrt(column[0])
        root[j + 1 :, j] = each(_div, column[1:], root[j, j, ...])
    return root


def solve_triangular(matrix: np.ndarray, b: np.ndarray, lower: bool, unit: bool) -> np.ndarray:
    if not lower:
        return solve_triangular(matrix[::-1, ::-1], b[::-1], True, unit)[::-1]
    matrix, x = matrix.astype(object), b.astype(object).reshape(len(b), -1)
    for i in range(len(x)):
        left = x[i] - matrix[i, :i].dot(x[:i]) if i else x[0]
        x[i] = left if unit else each(_div, left, matrix[i, i, ...])
    return x.reshape(b.shape)
