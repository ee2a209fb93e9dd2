"""Arithmetic that uses the processor's vector instructions where Numba alone would not.

Numba calls the C library's exp and log once for each element. These agree with it to a few units in
the last place. `benchmarks/tape.py` shows what each is worth.
"""

import math
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from bayesfish._jit import fused_kernel, inner
from bayesfish._types import Array

# How many points the interpreter works on together, when it is given many.
LANES = 8

# log 2 in two parts, the first so short that its multiples are exact.
_LOG2_HEAD, _LOG2_TAIL = 0.693359375, -2.1219444005469057e-4
# Adding this rounds to a whole number, and leaves that number in the lowest bits.
_ROUNDER = 1.5 * 2.0**52
_EXP_SERIES = tuple(1 / math.factorial(n) for n in range(13, 0, -1))
_ATANH_SERIES = tuple(1 / n for n in range(21, 0, -2))
_ROOT_HALF_BITS = int(np.float64(0.5**0.5).view(np.int64))


@inner
@fused_kernel
def exp_less(x: float, less: float) -> float:
    """exp(x) - less, from exp(x) = 2^k exp(r) with |r| <= log(2)/2. It is exact for expm1 too."""
    shifted = np.float64(x * (1 / math.log(2)) + _ROUNDER)
    k = shifted - _ROUNDER
    r, series = x - k * _LOG2_HEAD - k * _LOG2_TAIL, 0.0
    for coefficient in _EXP_SERIES:
        series = series * r + coefficient
    power = np.int64((np.float64(shifted).view(np.int64) + 1023) << 52).view(np.float64)
    return np.inf if x > 709 else 0.0 - less if x < -708 else power * (series * r) + (power - less)


@fused_kernel
def exp_of_each(values: Array) -> Array:
    found = np.empty(len(values))
    for i in range(len(values)):
        found[i] = exp_less(values[i], 0.0)
    return found


@inner
@fused_kernel
def log_of(x: float) -> float:
    """log(x) = k log 2 + 2 atanh((m - 1)/(m + 1)), with m near 1."""
    bits = np.float64(x * 2.0**64 if x < 1e-300 else x).view(np.int64)
    k = (bits - _ROOT_HALF_BITS) >> 52
    m = np.int64(bits - (k << 52)).view(np.float64)
    s, series = (m - 1) / (m + 1), 0.0
    for coefficient in _ATANH_SERIES:
        series = series * (s * s) + coefficient
    total = 2 * s * series + (np.int32(k) - (64.0 if x < 1e-300 else 0.0)) * math.log(2)
    beyond = -np.inf if x == 0 else x if x > 0 else np.nan
    return total if (x > 0) & (x < np.inf) else beyond


@intrinsic
def multiply_add_lanes(_: Any, work: Any, result: Any, a: Any, b: Any, c: Any) -> Any:
    """On rows of `LANES` values. A loop this short would spend its time testing for overlap."""

    def build(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        row = ir.VectorType(ir.DoubleType(), LANES)
        start = context.make_array(signature.args[0])(context, builder, given[0]).data
        rows = [builder.gep(builder.bitcast(start, row.as_pointer()), [at]) for at in given[1:]]
        x, y, z = (builder.load(at, align=8) for at in rows[1:])
        kind = ir.FunctionType(row, [row] * 3)
        fused = cgutils.get_or_insert_function(builder.module, kind, f"llvm.fmuladd.v{LANES}f64")
        is_zero = [builder.fcmp_ordered("==", factor, row(None)) for factor in (x, y)]
        total = builder.select(builder.or_(*is_zero), z, builder.call(fused, [x, y, z]))
        builder.store(total, rows[0], align=8)
        return context.get_dummy_value()

    return types.none(work, result, a, b, c), build
