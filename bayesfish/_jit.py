"""The one way in which functions are compiled with Numba, and kept on disk."""

import hashlib
import pickle
import warnings
from collections.abc import Callable
from contextlib import suppress
from functools import cache, cached_property
from pathlib import Path
from types import SimpleNamespace
from typing import Any, TypeVar, cast

import numba
from numba.core import caching, ccallback, codegen, compiler, registry, serialize, sigutils

from bayesfish._fingerprint import fingerprint
from bayesfish._storage import atomic_path, matches_checksum, with_checksum
from bayesfish.errors import BayesfishWarning, InputError

Function = TypeVar("Function", bound=Callable[..., Any])


def kernel(function: Function) -> Function:
    """Compile on first use, keep the result on disk, and run without the GIL.

    Division by zero gives inf or NaN, as in NumPy. It is compiled again when its code changes,
    or that of a kernel or an intrinsic that it calls, or a constant that any of them reads.
    """
    return _compile(function, fastmath=False)


def vector_kernel(function: Function) -> Function:
    """A `kernel` whose sums may be reordered, so that they use vector instructions."""
    return _compile(function, fastmath={"reassoc", "contract"})


def fused_kernel(function: Function) -> Function:
    """A `kernel` that may multiply and add in one instruction, but reorders nothing."""
    return _compile(function, fastmath={"contract"})


def inner(compiled: Function) -> Function:
    """Mark a kernel that only other kernels call. Python gets the plain function, which is slow.

    Numba optimises a kernel and makes machine code of it, and then does both again within each of
    its callers. For an inner kernel only the callers do, which shortens the first run.
    """
    options = getattr(compiled, "targetoptions", None)  # there are none under NUMBA_DISABLE_JIT
    return cast(Function, _Inner(cast(Any, compiled).py_func, options)) if options else compiled


@cache
def c_function(function: Callable[..., Any], signature: Any) -> Any:
    """Compile now as a C function of these types, and keep the result on disk."""
    options = {"error_model": "numpy"}
    compiled: Any = ccallback.CFunc(function, sigutils.normalize_signature(signature), {}, options)
    compiled._cache = _Cache(function, options)
    compiled.compile()
    return compiled


def _compile(function: Function, fastmath: bool | set[str]) -> Function:
    options = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
    compiled = numba.njit(fastmath=fastmath, **options)(function)
    if compiled is not function:  # as it is under NUMBA_DISABLE_JIT
        compiled._cache = _Cache(function, compiled.targetoptions)
    return cast(Function, compiled)


class _Inner(registry.CPUDispatcher):
    def __init__(self, function: Callable[..., Any], options: dict[str, Any]) -> None:
        super().__init__(function, {}, options | {"no_cpython_wrapper": True}, _InnerCompiler)

    def __call__(self, *arguments: Any) -> Any:
        return self.py_func(*arguments)

    def __reduce__(self) -> Any:
        return _Inner, (self.py_func, self.targetoptions)

    def get_call_template(self, arguments: Any, keywords: Any) -> Any:
        """One form serves every constant, where Numba would compile one for each."""
        return super().get_call_template([*map(numba.types.unliteral, arguments)], keywords)


class _InnerCompiler(compiler.Compiler):
    def __init__(self, typing: Any, target: Any, _: Any, *rest: Any) -> None:
        super().__init__(typing, target, _LinkedOnly(target.codegen(), "inner"), *rest)


class _LinkedOnly(codegen.JITCodeLibrary):
    """LLVM code for a caller to take in. It never becomes machine code of its own."""

    codegen = SimpleNamespace(set_env=lambda *_: None)

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True

    def get_pointer_to_function(self, name: str) -> int:
        self._ensure_finalized()
        return 0


class _Cache(caching.NullCache):
    """One file for each compiled form, named for all that went into it.

    Numba's own cache looks only at the function's own file, so it keeps old copies of what that
    imports. And it numbers its files in an index, which two processes can leave pointing at
    each other's code.
    """

    def __init__(self, function: Callable[..., Any], options: dict[str, Any]) -> None:
        self._function, self._options = function, dict(options)
        self._name = f"{Path(function.__code__.co_filename).stem}.{function.__name__}"

    def load_overload(self, signature: Any, context: Any) -> Any:
        context.refresh()
        if self._store is None:
            return None
        try:
            content = self._path(signature, context.codegen()).read_bytes()
            if not matches_checksum(content):  # damaged machine code would crash the process
                return None
            saved = pickle.loads(content)
        except (OSError, ImportError, AttributeError):
            return None
        return self._store.rebuild(context, saved)

    def save_overload(self, signature: Any, result: Any) -> None:
        if self._store is None:
            _say_that_nothing_is_kept()
        elif self._store.check_cachable(result):
            path = self._path(signature, result.codegen)
            # The annotated source is slow to write, and only serves to inspect the types.
            saved = self._store.reduce(result._replace(type_annotation=""))
            try:
                with atomic_path(path) as scratch:
                    scratch.write_bytes(with_checksum(serialize.dumps(saved)))
            except InputError:
                if not path.exists():
                    _say_that_nothing_is_kept()
            for other in path.parent.glob(f"{self._stem}.*.nbc"):
                # The closures of one function differ in code, and are all in use.
                if self._code not in other.name and not self._function.__closure__:
                    with suppress(OSError):
                        other.unlink()

    @cached_property
    def _store(self) -> Any:
        """Numba's choice of a folder and its way to save code; None where no folder will do."""
        try:
            return caching.CompileResultCacheImpl(self._function)
        except RuntimeError:
            return None

    @cached_property
    def _code(self) -> str:
        return fingerprint((self._function, self._options), kernel=True)

    @property
    def _stem(self) -> str:
        return f"{self._name}.{self._store.filename_base.rpartition('.')[2]}"

    def _path(self, signature: Any, codegen: Any) -> Path:
        arguments, result = sigutils.normalize_signature(signature)
        form = [numba.__version__, codegen.magic_tuple(), *map(_layout, arguments), str(result)]
        digest = hashlib.sha256(repr(form).encode()).hexdigest()[:12]
        folder = Path(self._store.locator.get_cache_path())
        return folder / f"{self._stem}.{self._code}.{digest}.nbc"


def _layout(kind: Any) -> list[Any]:
    """A type's name leaves out the fields of its named tuples, and so their order."""
    inner = getattr(kind, "types", [kind.dtype] if hasattr(kind, "dtype") else [])
    return [str(kind), list(getattr(kind, "fields", ())), *map(_layout, inner)]


@cache
def _say_that_nothing_is_kept() -> None:
    warnings.warn(
        "Compiled code cannot be saved, beside the package or in the home folder, so every run "
        "compiles it again. Set NUMBA_CACHE_DIR to a folder that you can write to.",
        BayesfishWarning,
        stacklevel=1,
    )
