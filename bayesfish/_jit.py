"""The one way in which functions are compiled with Numba."""

import hashlib
from collections.abc import Callable
from functools import cache
from pathlib import Path
from types import FunctionType
from typing import Any, TypeVar, cast

import numba
from numba.extending import is_jitted

Function = TypeVar("Function", bound=Callable[..., Any])


def kernel(function: Function) -> Function:
    """Compile on first use, keep the result on disk, and run without the GIL.

    Division by zero gives inf or NaN, as in NumPy. Import other modules' kernels by name
    (`from module import name`), so that a change to them renews this one's cache.
    """
    return _compile(function, fastmath=False)


def vector_kernel(function: Function) -> Function:
    """A `kernel` whose sums may be reordered, so that they use vector instructions."""
    return _compile(function, fastmath={"reassoc", "contract"})


def fused_kernel(function: Function) -> Function:
    """A `kernel` that may multiply and add in one instruction, but reorders nothing."""
    return _compile(function, fastmath={"contract"})


@cache
def c_function(function: Callable[..., Any], signature: Any) -> Any:
    """Compile now as a C function of these types, and keep the result on disk."""
    return numba.cfunc(signature, cache=True, error_model="numpy")(_renamed(function))


def _compile(function: Function, fastmath: bool | set[str]) -> Function:
    compiler = numba.njit(cache=True, nogil=True, error_model="numpy", fastmath=fastmath)
    return cast(Function, compiler(_renamed(function)))


def _renamed(function: Function) -> Function:
    # Numba renews a cached function only when its own file changes, and would go on running
    # old copies of kernels from other files. The cache is filed under the qualified name, so
    # that name carries a digest of those files.
    imported = sorted(
        _file_digest(value.py_func.__code__.co_filename) + value.py_func.__qualname__
        for value in list(function.__globals__.values())
        if is_jitted(value) and value.py_func.__module__ != function.__module__
    )
    if not imported:
        return function
    copy = FunctionType(function.__code__, function.__globals__, None, function.__defaults__)
    digest = hashlib.sha256("".join(imported).encode()).hexdigest()[:8]
    copy.__qualname__, copy.__doc__ = f"{function.__qualname__}_{digest}", function.__doc__
    return cast(Function, copy)


@cache
def _file_digest(path: str) -> str:
    return hashlib.sha256(Path(path).read_bytes()).hexdigest()
