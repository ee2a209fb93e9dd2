"""Log densities as C functions, which nutpie's threads call without Python and without the GIL.

A density has the signature that nutpie asks for:

    int density(size_t size, double *point, double *gradient, double *value, void *memory)

`memory` holds a count of the draws, and then the model's arrays in Numba's own layout. They are
packed once and without their owners, so that a call neither looks at their types nor counts
references. The counts would be atomic, and shared by all chains: `benchmarks/tape.py` has the cost.
"""

import ctypes
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import Any

import numba
import numpy as np
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from bayesfish._cores import local_cores
from bayesfish._jit import c_function, inner, kernel
from bayesfish._types import Array

_VALUES = types.CPointer(types.float64)
_CALL = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_uint64, *[ctypes.c_void_p] * 4)
# The memory starts with a count of the draws, on a cache line of its own.
_HEADER_BYTES, _ROOM_BYTES = 128, 8192
# A batch with more numbers than this is worth sharing among threads.
_LARGE_BATCH = 20_000
# What nutpie takes a density's return code to mean.
_SUCCESS, _BAD_GRADIENT, _BAD_VALUE = 0, 3, 4


class NativeDensity:
    """A density with its arrays. Python calls it with a point, for the value and the gradient.

    `function(size, point, gradient, value, memory)` gets its arrays from `packed_arrays(memory)`,
    and ends with `return write_result(...)`.
    """

    def __init__(self, function: Callable[..., int], size: int, *arrays: Any) -> None:
        kind = types.CPointer(numba.typeof(arrays))
        signature = types.int64(types.uint64, _VALUES, _VALUES, _VALUES, kind)
        self._function, self.compiled, self.size = function, c_function(function, signature), size
        # The memory holds bare addresses, so this object must keep their arrays alive.
        self.arrays, self.memory = arrays, np.zeros(_ROOM_BYTES // 8, dtype=np.int64)
        self._call, self._address = _CALL(self.compiled.address), self.memory.ctypes.data
        _pack(arrays, self._address)

    def __call__(self, point: Array) -> tuple[float, Array]:
        size = self.size
        buffer = np.empty(2 * size + 1)  # the point, the gradient and the value
        buffer[:size] = point
        start = ctypes.addressof(ctypes.c_char.from_buffer(buffer.data))
        self._call(size, start, start + 8 * size, start + 16 * size, self._address)
        return buffer.item(2 * size), buffer[size:-1]

    def at_points(self, points: Array) -> tuple[Array, Array]:
        """The value and the gradient for each row. A large batch shares the cores."""
        points, size = np.ascontiguousarray(points, dtype=float), self.size
        values, gradients = np.empty(len(points)), np.empty_like(points)
        point, gradient, value = (array.ctypes.data for array in (points, gradients, values))
        threads = min(4, local_cores()) if points.size > _LARGE_BATCH else 1

        def work(first_row: int) -> None:
            for row in range(first_row, len(points), threads):
                offset = 8 * row * size
                self._call(size, point + offset, gradient + offset, value + 8 * row, self._address)

        with ThreadPoolExecutor(threads) as pool:
            list((pool.map if threads > 1 else map)(work, range(threads)))
        return values, gradients

    def __reduce__(self) -> Any:
        """A copy packs its own addresses."""
        return NativeDensity, (self._function, self.size, *self.arrays)

    @property
    def draws(self) -> int:
        """About how many `draw_recorder` has seen. Threads can miss each other's counts."""
        return int(self.memory[0])


@intrinsic
def packed_arrays(_: Any, memory: Any) -> Any:
    """The arrays that `NativeDensity` was given, as a tuple."""

    def load(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        place = cgutils.pointer_add(builder, given[0], _HEADER_BYTES)
        return context.unpack_value(builder, signature.return_type, place)

    return memory.dtype(memory), load


@inner
@kernel
def write_result(total: float, slopes: Array, value: Any, gradient: Any) -> int:
    """Write the total and its slopes through the two pointers, and give the return code."""
    value[0], finite = total if np.isfinite(total) else -np.inf, True
    for i in range(slopes.size):
        gradient[i] = slopes[i]
        finite &= np.isfinite(slopes[i])
    return _BAD_VALUE if not np.isfinite(total) else _SUCCESS if finite else _BAD_GRADIENT


@cache
def draw_recorder() -> Any:
    """The C function with which nutpie stores a draw as it is."""
    counts = types.CPointer(types.int64)
    return c_function(_record, types.int64(types.uint64, types.uint64, _VALUES, _VALUES, counts))


def _record(size: int, _: int, point: Any, stored: Any, memory: Any) -> int:
    for i in range(size):
        stored[i] = point[i]
    memory[0] += 1
    return 0


@kernel
def _pack(arrays: Any, address: int) -> None:
    _store(arrays, address + _HEADER_BYTES)


@intrinsic
def _store(_: Any, arrays: Any, address: Any) -> Any:
    def store(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        form = context.get_data_type(arrays)
        assert context.get_abi_sizeof(form) <= _ROOM_BYTES - _HEADER_BYTES
        place = builder.inttoptr(given[1], form.as_pointer())
        context.pack_value(builder, arrays, _unowned(context, builder, arrays, given[0]), place)
        return context.get_dummy_value()

    return types.none(arrays, address), store


def _unowned(context: Any, builder: Any, kind: Any, value: Any) -> Any:
    """The value with no owner for any of its arrays, which turns reference counting off."""
    if isinstance(kind, types.BaseTuple):
        parts = zip(kind, cgutils.unpack_tuple(builder, value), strict=True)
        return context.make_tuple(builder, kind, [_unowned(context, builder, *p) for p in parts])
    if isinstance(kind, types.Array):
        array = context.make_array(kind)(context, builder, value)
        array.meminfo, array.parent = array.meminfo.type(None), array.parent.type(None)
        return array._getvalue()
    return value
