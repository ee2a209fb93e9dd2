"""Finished chunks on disk, filed under a digest of everything that decides their numbers."""

import dataclasses
import functools
import hashlib
import os
import re
import types
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesfish._spec import Spec
from bayesfish._storage import read_groups, write_groups
from bayesfish._version import __version__
from bayesfish.errors import InputError
from bayesfish.mse.loop import Outcome
from bayesfish.mse.tally import PLACES

DIMS = (*PLACES, "iteration", "year")


class Checkpoint:
    """A run with any other settings has another digest, and so never meets these chunks."""

    def __init__(self, folder: str | os.PathLike[str], identity: Any) -> None:
        digest = hashlib.sha256(__version__.encode())
        for part in _parts(identity, {}):
            digest.update(part)
        self._folder = Path(folder) / digest.hexdigest()[:16]
        try:
            self._folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(
                f"{folder}: chunks cannot be saved there ({error.strerror}). Choose another folder."
            ) from None

    def saved(self) -> dict[int, int]:
        """Where each saved chunk stops, by where it starts."""
        names = (re.fullmatch(r"(\d+)-(\d+)\.nc", path.name) for path in self._folder.iterdir())
        return {int(name[1]): int(name[2]) for name in names if name}

    def read(self, rows: range) -> Outcome | None:
        """None where the file is damaged, so that the chunk is run again."""
        try:
            groups, meta = read_groups(self._path(rows), "mse-chunk")
        except InputError:
            return None
        return Outcome(
            {name: groups["data"][name].values for name in meta["names"]}, meta["reasons"]
        )

    def write(self, rows: range, outcome: Outcome) -> None:
        data = xr.Dataset({name: (DIMS, values) for name, values in outcome.arrays.items()})
        meta = {"names": list(outcome.arrays), "reasons": outcome.reasons}
        write_groups(self._path(rows), "mse-chunk", {"data": data}, meta)

    def _path(self, rows: range) -> Path:
        return self._folder / f"{rows.start}-{rows.stop}.nc"


def _parts(value: Any, seen: dict[int, Any]) -> Iterator[bytes]:
    """Bytes that change with the value. A function brings its code and the values that it reads."""
    yield type(value).__name__.encode()
    if isinstance(value, np.ndarray) and value.dtype != object:
        yield np.ascontiguousarray(value).tobytes()
    elif (members := _members(value)) is None:
        yield re.sub(r" at 0x\w+", "", repr(value)).encode()
    elif isinstance(value, types.FunctionType) and id(value) in seen:
        yield value.__name__.encode()
    elif len(seen) < 100_000:
        seen[id(value)] = value
        for member in members:
            yield from _parts(member, seen)


def _members(value: Any) -> list[Any] | None:
    if isinstance(value, xr.DataArray | pd.Series | pd.DataFrame):
        labels = value.indexes.values() if isinstance(value, xr.DataArray) else value.axes
        return [np.asarray(value), *(axis.tolist() for axis in labels)]
    if isinstance(value, Mapping):
        return list(value.items())
    if isinstance(value, list | tuple | Spec | np.ndarray):
        return list(value)
    if isinstance(value, set | frozenset):
        return sorted(map(repr, value))
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        return [getattr(value, f.name) for f in dataclasses.fields(value) if f.name != "_cache"]
    if isinstance(value, functools.partial):
        return [value.func, value.args, value.keywords]
    if isinstance(value, types.MethodType):
        return [value.__func__, value.__self__]
    if isinstance(value, types.CodeType):
        return [value.co_code, value.co_consts, value.co_names]
    if isinstance(value, types.FunctionType):
        return _function_members(value)
    if hasattr(value, "__dict__") and not isinstance(value, type | types.ModuleType):
        # An object of the user's, such as a fitted regression: its code and its plain values.
        plain = {
            k: v for k, v in vars(value).items() if isinstance(v, np.ndarray | float | int | str)
        }
        return [plain, getattr(value, "params", None), vars(type(value)).get("__call__")]
    return None


def _function_members(function: types.FunctionType) -> list[Any]:
    def names(code: types.CodeType) -> set[str]:
        inner = (names(c) for c in code.co_consts if isinstance(c, types.CodeType))
        return set(code.co_names).union(*inner)

    read = {
        n: function.__globals__[n]
        for n in sorted(names(function.__code__) & set(function.__globals__))
    }
    # A library's functions are known by their names, and only the user's own by their code.
    own = {
        name: value
        for name, value in read.items()
        if not callable(value)
        or "site-packages" not in getattr(getattr(value, "__code__", None), "co_filename", "")
    }
    cells = [cell.cell_contents for cell in function.__closure__ or ()]
    return [function.__code__, function.__defaults__, function.__kwdefaults__, cells, own]
