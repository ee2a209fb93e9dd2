"""The operations that a tape can hold, and their values.

All arithmetic is a * b + c, in which zero times anything is zero. So the branch that a switch does
not take may hold a NaN, and spoils neither a value nor a derivative.
"""

import math

import numpy as np

from bayesfish._jit import inner, kernel

_CODES = range(22)
# These have no operands.
CONSTANT, LEAF = _CODES[:2]
# A matrix product is a chain of links, which gather its vector, and then a step for each row.
MULTIPLY_ADD, LINK, ROW = _CODES[2:5]
# The interpreter has vector code for these. HOLD is a copy through which no derivative passes.
EXP, EXPM1, LOG, LOG1P, RECIPROCAL, SQRT, HOLD = _CODES[5:12]
# The exponent of POWER is fixed. POLYGAMMA's second operand is its order, and -1 is log gamma.
MAXIMUM, LESS, EQUAL, FLOOR, POWER, POLYGAMMA, ERFC, ERFCX, SIN, ARCTAN = _CODES[12:]

TWO_OVER_ROOT_PI = 2 / math.sqrt(math.pi)
# B(2k)/(2k)!, for the Bernoulli numbers B.
_BERNOULLI = (1 / 12, -1 / 720, 1 / 30240, -1 / 1209600, 1 / 47900160, -691 / 1307674368000)


@inner
@kernel
def function_value(operation: int, x: float, y: float) -> float:
    """Of any operation from EXP on."""
    if operation == MAXIMUM:
        return y if x < y or y != y else x
    if operation == LESS:
        return 1.0 if x < y else 0.0
    if operation == EQUAL:
        return 1.0 if x == y else 0.0
    if operation <= EXPM1:
        return math.exp(x) if operation == EXP else math.expm1(x)
    if operation <= LOG1P:
        return math.log(x) if operation == LOG else math.log1p(x)
    if operation <= SQRT:
        return 1 / x if operation == RECIPROCAL else math.sqrt(x)
    if operation <= FLOOR:
        return x if operation == HOLD else np.floor(x)
    if operation == POWER:
        return x**y
    if operation == POLYGAMMA:
        return math.lgamma(x) if y < 0 else _polygamma(y, x)
    if operation == ERFCX and x > 25:
        t = 1 / (2 * x * x)
        return TWO_OVER_ROOT_PI / (2 * x) * (1 - t * (1 - 3 * t * (1 - 5 * t * (1 - 7 * t))))
    if operation <= ERFCX:
        return math.erfc(x) * (1.0 if operation == ERFC else math.exp(x * x))
    return math.sin(x) if operation == SIN else math.atan(x)


@inner
@kernel
def _polygamma(order: float, x: float) -> float:
    """By recurrence up to 15 and the asymptotic series: Abramowitz and Stegun, 6.4.6 and 6.4.11."""
    if not x > -1e6:
        return np.nan
    factorial, total = math.gamma(order + 1), 0.0
    while x < 15:
        total += factorial / x ** (order + 1)
        x += 1
    power = x**-order
    total += (factorial / order * power if order else -math.log(x)) + factorial * power / (2 * x)
    term, rank = factorial * (order + 1) * power / (x * x), order + 2
    for coefficient in _BERNOULLI:
        total += coefficient * term
        term, rank = term * rank * (rank + 1) / (x * x), rank + 2
    return total if order % 2 else -total
