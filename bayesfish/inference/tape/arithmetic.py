"""PyTensor's scalar functions and linear algebra, in the operations that a tape has.

Where PyTensor would rewrite an expression to keep its digits, so do these.
"""

import math
from collections.abc import Callable
from functools import reduce
from operator import add, mul, neg, sub, truediv
from typing import Any

import numpy as np

from bayesfish._types import Array
from bayesfish.inference.tape import operations as op
from bayesfish.inference.tape.recorder import Taped
from bayesfish.inference.tape.steps import (
    DEPENDS,
    MINUS_ONE,
    ONE,
    OPERATION,
    PARAMETERS,
    ZERO,
    A,
    B,
    C,
)

# Below this many entries that are not zero, a matrix is no faster than its own steps.
_DENSE_ENTRIES, _DENSE_SHARE = 64, 0.15
_LARGEST, _DEEPEST_PRODUCT = 1e300, 5


def less(x: Taped, y: Any) -> Taped:
    return x.apply(op.LESS, y)


def equal(x: Taped, y: Any) -> Taped:
    return x.apply(op.EQUAL, y)


def maximum(x: Taped, y: Any) -> Taped:
    return x.apply(op.MAXIMUM, y)


def minimum(x: Taped, y: Any) -> Taped:
    return -maximum(-x, -y)


def switch(condition: Taped, x: Taped, y: Taped) -> Taped:
    """The condition is 0 or 1."""
    return _where(x.steps == y.steps, x, condition * x + (1 - condition) * y)


def softplus(x: Taped) -> Taped:
    # Both parts take the same side at zero, so that the slope there is right.
    return maximum(x, 0) + minimum(-x, x).exp().apply(op.LOG1P)


def sigmoid(x: Taped) -> Taped:
    return (-softplus(-x)).exp()


def log_sum_exp(x: Taped) -> Taped:
    """Along the last axis. The largest term only shifts the others, so it needs no derivative."""
    top = minimum(maximum(folded(maximum, x), -_LARGEST), _LARGEST).apply(op.HOLD)
    return top + (x - top[..., None]).exp().sum(-1).log()


def folded(function: Callable[[Taped, Taped], Taped], x: Taped) -> Taped:
    """Along the last axis, by halves, so that the steps of each round can run side by side."""
    while (count := x.shape[-1]) > 1:
        half = count // 2
        paired = function(x[..., :half], x[..., half : 2 * half])
        x = Taped(x.tape, np.concatenate([paired.steps, x.steps[..., 2 * half :]], axis=-1))
    return x[..., 0]


def _where(mask: Any, x: Taped, y: Taped) -> Taped:
    return Taped(x.tape, np.where(mask, x.steps, y.steps))


def _operand(x: Taped, operation: int, column: int = A) -> Taped:
    """ZERO for the steps of any other operation."""
    return Taped(x.tape, np.where(x.column(OPERATION) == operation, x.column(column), ZERO))


def _subtract(x: Taped, y: Taped) -> Taped:
    """1 - p keeps its digits where p is near 1."""
    exponent = _operand(y, op.EXP)
    if not (is_complement := (x.steps == ONE) & (exponent.steps != ZERO)).any():
        return x - y
    return _where(is_complement, -exponent.apply(op.EXPM1), x - y)


def _log(x: Taped) -> Taped:
    """log(exp(a) b) = a + log(b), which spares most of the work where a model is log-linear."""
    exponent, rest = _without_exponentials(x, _DEEPEST_PRODUCT)
    return exponent + rest.log()


def _without_exponentials(x: Taped, depth: int) -> tuple[Taped, Taped]:
    """a and b, such that x = exp(a) b."""
    one, is_product = x * 0 + 1, (x.column(OPERATION) == op.MULTIPLY_ADD) & (x.column(C) == ZERO)
    exponent, rest = _operand(x, op.EXP), _where(x.column(OPERATION) == op.EXP, one, x)
    if not (depth and is_product.any()):
        return exponent, rest
    (a, b), (c, d) = (
        _without_exponentials(_where(is_product, _operand(x, op.MULTIPLY_ADD, k), one), depth - 1)
        for k in (A, B)
    )
    splits = (a.steps != ZERO) | (c.steps != ZERO)
    return _where(splits, a + c, exponent), _where(splits, b * d, rest)


def _log1p(x: Taped) -> Taped:
    negated = (_operand(x, op.MULTIPLY_ADD, B).steps == MINUS_ONE) & (x.column(C) == ZERO)
    exponent = _operand(_operand(x, op.MULTIPLY_ADD), op.EXP)
    if not (is_complement := negated & (exponent.steps != ZERO)).any():
        return x.apply(op.LOG1P)
    return _where(is_complement, (-exponent.apply(op.EXPM1)).log(), x.apply(op.LOG1P))


def _power(x: Taped, y: Taped) -> Taped:
    exponents = y.values()
    if exponents is None:
        return _where(y.column(DEPENDS) == PARAMETERS, (y * x.log()).exp(), x.apply(op.POWER, y))
    plain: dict[float, Callable[[], Taped]] = {
        0: lambda: x * 0 + 1,
        1: lambda: x,
        2: lambda: x * x,
        3: lambda: x * x * x,
        0.5: x.sqrt,
    }
    found = x.apply(op.POWER, y) if not np.isin(abs(exponents), list(plain)).all() else x * 0 + y
    for exponent in np.unique(exponents):
        if abs(exponent) in plain:
            power = plain[abs(exponent)]()
            found = _where(exponents == exponent, power if exponent >= 0 else 1 / power, found)
    return found


def _abs(x: Taped) -> Taped:
    return maximum(x, -x)


def _sign(x: Taped) -> Taped:
    return less(-x, 0) - less(x, 0)


def _applying(operation: int, other: float = 0.0) -> Callable[[Taped], Taped]:
    return lambda x: x.apply(operation, other)


# By the name of PyTensor's class. AND, OR and Invert are for truth values only.
SCALAR: dict[str, Callable[..., Taped]] = {
    "Add": lambda *terms: reduce(add, terms),
    **dict.fromkeys(("Mul", "AND"), lambda *factors: reduce(mul, factors)),
    "Sub": _subtract,
    "TrueDiv": truediv,
    "Pow": _power,
    "Neg": neg,
    "Reciprocal": _applying(op.RECIPROCAL),
    "Sqr": lambda x: x * x,
    "Sqrt": Taped.sqrt,
    "Exp": Taped.exp,
    "Exp2": lambda x: (x * math.log(2)).exp(),
    "Expm1": _applying(op.EXPM1),
    "Log": _log,
    "Log2": lambda x: x.log() / math.log(2),
    "Log10": lambda x: x.log() / math.log(10),
    "Log1p": _log1p,
    "Log1mexp": lambda x: (-x.apply(op.EXPM1)).log(),
    "Softplus": softplus,
    "Sigmoid": sigmoid,
    "Tanh": lambda x: 2 * sigmoid(2 * x) - 1,
    "ArcTanh": lambda x: (x.apply(op.LOG1P) - (-x).apply(op.LOG1P)) / 2,
    "Sinh": lambda x: (x.apply(op.EXPM1) - (-x).apply(op.EXPM1)) / 2,
    "Cosh": lambda x: (x.exp() + (-x).exp()) / 2,
    "Sin": _applying(op.SIN),
    "Cos": lambda x: (x + math.pi / 2).apply(op.SIN),
    "ArcTan": _applying(op.ARCTAN),
    "GammaLn": _applying(op.POLYGAMMA, -1.0),
    "Psi": _applying(op.POLYGAMMA),
    "Erf": lambda x: 1 - x.apply(op.ERFC),
    "Erfc": _applying(op.ERFC),
    "Erfcx": _applying(op.ERFCX),
    "Abs": _abs,
    "Sign": _sign,
    "Floor": _applying(op.FLOOR),
    "Ceil": lambda x: -(-x).apply(op.FLOOR),
    **dict.fromkeys(("Maximum", "ScalarMaximum", "OR"), maximum),
    **dict.fromkeys(("Minimum", "ScalarMinimum"), minimum),
    "Invert": lambda x: 1 - x,
    "Clip": lambda x, low, high: minimum(maximum(x, low), high),
    "LT": less,
    "GT": lambda x, y: less(y, x),
    "LE": lambda x, y: less(x, y) + equal(x, y),
    "GE": lambda x, y: less(y, x) + equal(x, y),
    "EQ": equal,
    "NEQ": lambda x, y: 1 - equal(x, y),
    "IsNan": lambda x: 1 - equal(x, x),
    "IsInf": lambda x: equal(_abs(x), np.inf),
    "Switch": switch,
    "Second": lambda x, y: sub(y, x * 0),
    "Identity": lambda x: x,
}
# By the kind of the new type.
CASTS: dict[str, Callable[[Taped], Taped]] = {
    "f": lambda x: x,
    "b": lambda x: 1 - equal(x, 0),
    **dict.fromkeys("iu", lambda x: _sign(x) * _abs(x).apply(op.FLOOR)),
}


def dot(x: Taped | Array, y: Taped | Array) -> Taped:
    """Of vectors and matrices, of which one may be fixed."""
    if x.shape[-1] != y.shape[0]:
        raise ValueError(f"a product of the shapes {x.shape} and {y.shape}")
    if not isinstance(y, Taped):
        assert isinstance(x, Taped)
        return dot(y.T, x.moved(np.transpose)).moved(np.transpose)
    shape, right = x.shape[:-1] + y.shape[1:], y.moved(np.reshape, (len(y), -1))
    if isinstance(x, Taped):
        return matmul(x.moved(np.atleast_2d), right).moved(np.reshape, shape)
    matrix = np.atleast_2d(x).astype(float)
    # A small matrix for many columns, as for each year's states, would hide their sparse Hessian.
    least = _DENSE_ENTRIES * right.shape[1]
    columns = [_times_vector(matrix, right[:, k], least).steps for k in range(right.shape[1])]
    return Taped(y.tape, np.stack(columns, axis=1).reshape(shape))


def matmul(x: Taped, y: Taped) -> Taped:
    """Of stacks of matrices."""
    return (x[..., :, None, :] * y.moved(np.swapaxes, -1, -2)[..., None, :, :]).sum(-1)


def _times_vector(matrix: Array, vector: Taped, least: int) -> Taped:
    """As one dense product, with the `least` entries or more. Equal rows are worked out once."""
    tape, (row, column) = vector.tape, np.nonzero(matrix)
    if len(row) < max(least, _DENSE_SHARE * matrix.size) or vector.values() is not None:
        terms = vector[column] * matrix[row, column]
        return Taped(tape, np.full(len(matrix), ZERO)).add_at(row, terms)
    first: dict[bytes, int] = {}
    kept, which = np.unique(
        [first.setdefault(one.tobytes(), i) for i, one in enumerate(matrix)], return_inverse=True
    )
    return tape.product(np.ascontiguousarray(matrix[kept]), vector.steps)[which]


def cholesky(matrix: Taped) -> Taped:
    """The lower factor of each of a stack of matrices, from its lower triangle."""
    root = matrix * 0
    for j in range(matrix.shape[-1]):
        column = matrix[..., j:, j] - (root[..., j:, :j] * root[..., j : j + 1, :j]).sum(-1)
        root[..., j:, j] = column / column[..., :1].sqrt()
        root[..., j, j] = column[..., 0].sqrt()
    return root


def solve_triangular(matrix: Taped, b: Taped, lower: bool, unit: bool) -> Taped:
    """For stacks of matrices, and of columns."""
    if not lower:
        flipped = solve_triangular(matrix[..., ::-1, ::-1], b[..., ::-1, :], True, unit)
        return flipped[..., ::-1, :]
    x = b + matrix[..., :1] * 0
    for i in range(matrix.shape[-1]):
        known = (-matrix[..., i, :i, None] * x[..., :i, :]).sum(-2)
        x[..., i, :] = (x[..., i, :] + known) / (1 if unit else matrix[..., i, i, None])
    return x
