"""The one way in which functions are compiled with Numba."""

import hashlib
from collections.abc import Callable
from functools import cache
from pathlib import Path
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


def bound(function: Callable[..., Any], first: Any, *rest: Any) -> Callable[[Any], Any]:
    """A kernel as a function of its first argument, which must be of the same type as `first`.

    This calls the machine code directly, as looking up the types of many arrays on every call
    would take as long as some kernels do.
    """
    entry = cast(Any, function).compile(tuple(map(numba.typeof, (first, *rest))))
    return lambda value: entry(value, *rest)


def _compile(function: Function, fastmath: bool | set[str]) -> Function:
    # Numba renews a cached function only when its own file changes, and would go on running
    # old copies of kernels from other files. The cache is filed under the qualified name, so
    # that name carries a digest of those files.
    imported = sorted(
        _file_digest(value.py_func.__code__.co_filename) + value.py_func.__qualname__
        for value in function.__globals__.values()
        if is_jitted(value) and value.py_func.__module__ != function.__module__
    )
    if imported:
        function.__qualname__ += "_" + hashlib.sha256("".join(imported).encode()).hexdigest()[:8]
    compiler = numba.njit(cache=True, nogil=True, error_model="numpy", fastmath=fastmath)
    return cast(Function, compiler(function))


@cache
def _file_digest(path: str) -> str:
    return hashlib.sha256(Path(path).read_bytes()).hexdigest()
