"""Digests that change whenever code, or any value that it reads, does."""

import dataclasses
import dis
import hashlib
import site
import sys
import sysconfig
import types
from collections.abc import Iterator, Mapping
from functools import cache, cached_property
from pathlib import Path
from typing import Any

import numpy as np

from bayesfish._version import __version__

_PLAIN = (type(None), bool, int, float, complex, str, bytes, range, slice, types.EllipsisType)
# What these bring in is known only once the code runs.
_RUN_TIME = {
    *("eval", "exec", "globals", "__import__", "import_module", "environ", "getenv"),
    *("open", "load", "loadtxt", "genfromtxt", "fromfile", "open_dataset", "subprocess"),
}
# A wary digest takes these for such too, and any name that starts as one of `_READERS` does.
_UNSETTLED = {
    *("random", "rvs", "default_rng", "urandom", "time", "now", "today", "input", "argv"),
    *("File", "ExcelFile", "Dataset", "connect", "memmap", "from_netcdf", "urlopen", "exists"),
    *("modules", "__dict__", "_getframe", "currentframe", "get_ipython"),
}
_READERS = ("read_", "open_", "load")
# The only installed packages that a wary digest does not look into.
_TOOLKIT = {
    *("arviz", "arviz_base", "arviz_stats", "numba", "numpy", "pandas", "preliz", "pydantic"),
    *("pymc", "pymc_extras", "pytensor", "scipy", "xarray", *sys.stdlib_module_names),
}
_CLASS_PARTS = (types.FunctionType, property, cached_property, staticmethod, classmethod)
_ROUTINES = (types.FunctionType, types.BuiltinFunctionType)
_MOST_OBJECTS = 500_000


class OpaqueError(Exception):
    """Something could change without changing its digest. The message names it."""


@cache
def release() -> str:
    """The version of bayesfish, with a digest that tells its development copies apart."""
    package, digest = Path(__file__).parent, hashlib.sha256()
    for name in sorted(path.relative_to(package).as_posix() for path in package.rglob("*.py")):
        digest.update((package / name).read_bytes().replace(b"\r\n", b"\n"))
    return f"{__version__} (source {digest.hexdigest()[:8]})"


def fingerprint(value: Any, *, kernel: bool = False, wary: bool = False) -> str:
    """A digest of the value, with the code of every function that it leads to.

    Installed libraries are known by their names and versions. So is bayesfish, except to a
    `kernel`, which is to stay the same while the rest of the package changes. A `wary` digest is
    for where a miss only costs time: it looks further, and gives up sooner.
    """
    walk = _Walk(kernel, wary)
    try:
        walk.add(value if kernel else (release(), value))
    except RecursionError:
        raise OpaqueError("an object that is nested too deeply") from None
    return walk.digest.hexdigest()[:16]


class _Walk:
    def __init__(self, kernel: bool, wary: bool) -> None:
        self.digest, self._kernel, self._wary = hashlib.sha256(), kernel, wary
        # Each value is held on to, since a freed one's id would be given to another.
        self._done: dict[int, tuple[Any, bytes]] = {}

    def add(self, value: Any) -> None:
        if type(value) in _PLAIN:
            self.digest.update(repr(value).encode(errors="backslashreplace") + b",")
            return
        if id(value) not in self._done:
            if len(self._done) > _MOST_OBJECTS:
                raise OpaqueError("an object that is too large")
            self._done[id(value)] = value, b"itself"
            outer, self.digest = self.digest, hashlib.sha256(type(value).__name__.encode())
            if isinstance(value, np.ndarray) and not value.dtype.hasobject:
                self.digest.update(f"{value.dtype}{value.shape}".encode() + value.tobytes())
            else:
                for member in self._members(value):
                    self.add(member)
            self._done[id(value)], self.digest = (value, self.digest.digest()), outer
        self.digest.update(self._done[id(value)][1])

    def _is_unseen(self, name: str) -> bool:
        """Whether what goes by this name may give something else the next time."""
        if self._wary and (name in _UNSETTLED or name.startswith(_READERS)):
            return True
        return not self._kernel and (name in _RUN_TIME or name.startswith("read_"))

    def _members(self, value: Any) -> list[Any]:
        if self._wary and isinstance(value, _ROUTINES) and self._is_unseen(value.__name__):
            raise OpaqueError(f"the function {value.__name__}")
        if type(value) in (list, tuple):
            return list(value)
        if type(value) in (dict, types.MappingProxyType):
            return [part for item in value.items() for part in item]
        if isinstance(value, set | frozenset):
            return sorted(fingerprint(item, kernel=self._kernel, wary=self._wary) for item in value)
        if isinstance(value, types.CodeType):
            handlers = value.co_exceptiontable
            return [value.co_code, value.co_consts, value.co_names, value.co_varnames, handlers]
        if isinstance(value, types.FunctionType):
            return self._function(value)
        if isinstance(value, types.MethodType):
            return [value.__func__, value.__self__]
        if isinstance(value, types.ModuleType):
            return self._module(value, None)
        if isinstance(value, type):
            return self._class(value)
        if isinstance(value, property):
            return [value.fget]
        if isinstance(value, cached_property):
            return [value.func]
        if isinstance(value, np.vectorize):
            return [value.pyfunc, value.otypes, value.excluded, value.signature]
        if type(value).__module__.startswith("numba.") and hasattr(value, "__wrapped__"):
            return [value.__wrapped__, getattr(value, "targetoptions", None)]
        if callable(value) and hasattr(value, "__wrapped__") and self._is_known(type(value)):
            return [value.__wrapped__]
        return [type(value), *self._state(value)]

    def _state(self, value: Any) -> list[Any]:
        """Without what an object works out and keeps as it is used."""
        package = type(value).__module__.partition(".")[0]
        if package == "bayesfish" and dataclasses.is_dataclass(value):
            return [getattr(value, f.name) for f in dataclasses.fields(value) if f.name != "_cache"]
        if hasattr(type(value), "model_fields"):
            return [dict(value), value.__pydantic_private__]
        if package == "xarray" and hasattr(value, "to_dict"):
            return [value.to_dict(data="array")]
        if package == "pandas" and hasattr(value, "to_numpy"):
            return [value.to_numpy(), *(axis.tolist() for axis in getattr(value, "axes", ()))]
        try:
            recipe = value.__name__ if isinstance(value, np.ufunc) else value.__reduce_ex__(4)
        except Exception:
            raise OpaqueError(f"a {type(value).__name__}") from None
        if not isinstance(recipe, str):
            return [list(part) if isinstance(part, Iterator) else part for part in recipe]
        # It is known by its name alone, so it must be a library's, and go by that name there.
        homes = (getattr(value, "__module__", None), "numpy", "scipy.special")
        for home in (sys.modules.get(name or "") for name in homes):
            if getattr(home, recipe, None) is value and self._is_known(home):
                return [home, recipe]
        raise OpaqueError(f"the compiled function {recipe}")

    def _function(self, function: types.FunctionType) -> list[Any]:
        code, space = function.__code__, function.__globals__
        held = [function.__defaults__, function.__kwdefaults__, vars(function)]
        cells = [_content(cell) for cell in function.__closure__ or ()]
        # `__module__` would not do, since a wrapper takes that of the function inside it.
        home = sys.modules.get(space.get("__name__", ""))
        if self._is_known(home):
            # A library's decorator can hold the user's function.
            inner = [getattr(function, "__wrapped__", None), *cells]
            return [
                home,
                code,
                [v for v in inner if self._wary or callable(v) or type(v) in _PLAIN],
            ]
        codes = list(_codes(code))
        names = sorted({name for part in codes for name in part.co_names})
        if unseen := [name for name in names if self._is_unseen(name)]:
            raise OpaqueError(f"{function.__name__}, which uses `{unseen[0]}`")
        read = [space[name] for name in names if name in space]
        read += [*cells, *(module for part in codes for module in _imports(part, space))]
        # A module may be handed on to code that reads other names of it.
        wanted = None if self._wary or "getattr" in names else names
        return [code, held, function.__module__ if self._kernel else None] + [
            self._module(v, wanted) if isinstance(v, types.ModuleType) else v for v in read
        ]

    def _module(
        self, module: types.ModuleType, names: list[str] | None, outer: tuple[Any, ...] = ()
    ) -> list[Any]:
        """A library's name and version, or else what it holds under these `names`, or any."""
        if self._is_known(module) or module in outer:
            package = sys.modules.get(module.__name__.partition(".")[0])
            return [module.__name__, str(getattr(package, "__version__", ""))]
        space = vars(module)
        return [
            self._module(v, names, (*outer, module)) if isinstance(v, types.ModuleType) else v
            for name in sorted(space if names is None else space.keys() & set(names))
            if not name.startswith("__")
            for v in (name, space[name])
        ]

    def _class(self, kind: type) -> list[Any]:
        if self._is_known(kind):
            return [sys.modules[kind.__module__], kind.__qualname__]
        own = {
            name: part
            for name, part in vars(kind).items()
            if isinstance(part, _CLASS_PARTS)
            or not (name.startswith(("__", "_abc_")) or hasattr(part, "__set__"))
        }
        if self._kernel:  # Compiled code uses no more of a class than the order of its fields.
            return [kind.__qualname__, getattr(kind, "_fields", None), own.get("_field_defaults")]
        return [kind.__qualname__, kind.__bases__, own]

    def _is_known(self, value: Any) -> bool:
        """Whether a module, or a class, is a library's and is not to be looked into."""
        module = sys.modules.get(value.__module__) if isinstance(value, type) else value
        package = getattr(module, "__name__", "__main__").partition(".")[0]
        if package == "bayesfish":
            return not self._kernel
        if self._wary and package not in _TOOLKIT:
            return False
        file = getattr(module, "__file__", None)
        return package != "__main__" and (
            _is_installed(file) if file else package in sys.stdlib_module_names
        )


@cache
def _is_installed(file: str) -> bool:
    places = [sysconfig.get_path("stdlib"), *site.getsitepackages(), site.getusersitepackages()]
    path = Path(file)
    return "site-packages" in path.parts or any(map(path.is_relative_to, places))


def _content(cell: types.CellType) -> Any:
    try:
        return cell.cell_contents
    except ValueError:
        return None


def _codes(code: types.CodeType) -> Iterator[types.CodeType]:
    yield code
    for inner in code.co_consts:
        if isinstance(inner, types.CodeType):
            yield from _codes(inner)


def _imports(code: types.CodeType, space: Mapping[str, Any]) -> Iterator[types.ModuleType]:
    """The modules that the code imports as it runs."""
    if dis.opmap["IMPORT_NAME"] not in code.co_code[::2]:
        return
    steps = [step for step in dis.get_instructions(code) if step.opname != "EXTENDED_ARG"]
    for level, names, step in zip(steps, steps[1:], steps[2:], strict=False):
        if step.opname == "IMPORT_NAME":
            try:
                yield __import__(step.argval, space, None, names.argval, level.argval)
            except ImportError:
                continue
