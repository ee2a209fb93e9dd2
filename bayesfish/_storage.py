"""Saved results: NetCDF files with a format version, written whole or not at all."""

import errno
import hashlib
import json
import os
import platform
import secrets
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from bayesfish._version import __version__
from bayesfish.errors import InputError

FORMAT_VERSION = 3
# From format 3 on, a file ends in this mark and the SHA-256 of all before it, in hexadecimal.
# NetCDF's readers pass over both. HDF5 can hang on a damaged file, so the sum is checked first.
_CHECKSUM_MARK, _CHECKSUM_LENGTH = b"\nbayesfish sha256 ", 64
# Windows's codes for a file that another program holds: sharing and lock violations.
_HELD = (32, 33)


@contextmanager
def atomic_path(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a scratch path that replaces `path` only once the block has filled it."""
    target, filled = Path(path), False
    scratch = target.with_name(f".{target.stem}.{secrets.token_hex(4)}.partial{target.suffix}")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        try:
            yield scratch
            with scratch.open("rb+") as file:
                os.fsync(file.fileno())
            filled = True
            scratch.replace(target)
        finally:
            scratch.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(
            f"{target}: could not be written ({error.strerror or error}). Any earlier file of "
            f"that name is unchanged. {cure(error, filled and target.is_file())}"
        ) from None


def cure(error: OSError, folder_is_writable: bool) -> str:
    """What to do about a file that could not be written, replaced or removed."""
    refused = isinstance(error, PermissionError)
    if getattr(error, "winerror", None) in _HELD or (refused and folder_is_writable):
        return "Close the file in Excel or whatever else has it open, and run again."
    if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
        return "Free some space, or choose another place."
    if refused or error.errno == errno.EROFS:
        return "Choose a folder that you may write to."
    return "Choose another place."


def write_groups(
    path: str | os.PathLike[str],
    kind: str,
    groups: Mapping[str, xr.Dataset],
    meta: Mapping[str, Any],
) -> Path:
    """Save each data set as a group, and `meta` as JSON beside the format version."""
    root = xr.Dataset(
        attrs={
            "bayesfish_kind": kind,
            "format_version": FORMAT_VERSION,
            "versions": json.dumps(_versions()),
            "meta": json.dumps(meta, default=_plain),
        }
    )
    tree = xr.DataTree.from_dict({"/": root, **{n: g.drop_encoding() for n, g in groups.items()}})
    # HDF5 can crash the process when a disk fills under it, so it only ever writes to memory.
    # The view that it returns is copied, as some Python 3.12s crash on collecting one late.
    encoding = {f"/{name}": _compression(group) for name, group in groups.items()}
    content = bytes(tree.to_netcdf(engine="h5netcdf", encoding=encoding))
    with atomic_path(path) as scratch:
        scratch.write_bytes(with_checksum(content))
    return Path(path)


def with_checksum(content: bytes) -> bytes:
    """The content, and after it a checksum, which HDF5 and pickle both read past."""
    return content + _CHECKSUM_MARK + _checksum(content)


def _checksum(content: bytes | memoryview) -> bytes:
    return hashlib.sha256(content).hexdigest().encode()


def matches_checksum(content: bytes) -> bool | None:
    """None for a file that has no checksum."""
    end = len(content) - _CHECKSUM_LENGTH
    if not content.endswith(_CHECKSUM_MARK, 0, end):
        return None
    return _checksum(memoryview(content)[: end - len(_CHECKSUM_MARK)]) == content[end:]


def _compression(group: xr.Dataset) -> dict[Any, Any]:
    """Draws lose a sixth of their size so. The largest are only worth the time if rounded."""
    packed = {"zlib": True, "complevel": 1, "shuffle": True}
    sized = {name: v for name, v in group.items() if v.dtype.kind in "fiub"}
    return {n: packed for n, v in sized.items() if 1e5 < v.nbytes < 4e6 or _is_rounded(v.values)}


def _is_rounded(values: np.ndarray) -> bool:
    """Whether these are many doubles, and the first of them end in two bytes of zeros."""
    is_large = values.dtype == float and values.nbytes > 1e5
    return is_large and not (values.flat[:1000].view(np.uint64) & 0xFFFF).any()


def read_groups(
    path: str | os.PathLike[str], kind: str | None = None
) -> tuple[dict[str, xr.Dataset], dict[str, Any]]:
    """The groups and the `meta` of a saved result. `meta["kind"]` says what it is."""
    if not Path(path).is_file():
        raise InputError(f"{path}: there is no such file. Give the path of a saved .nc file.")
    damaged = InputError(
        f"{path}: the file does not match its checksum, so it was damaged or changed after "
        "bayesfish saved it. Use a sound copy, or run the work again."
    )
    try:
        if (sound := matches_checksum(Path(path).read_bytes())) is False:
            raise damaged
        with xr.open_datatree(path, engine="h5netcdf") as tree:
            attrs = dict(tree.attrs)
            groups = {str(name): node.to_dataset().load() for name, node in tree.children.items()}
        found, version = attrs["bayesfish_kind"], int(attrs["format_version"])
        meta = json.loads(attrs["meta"])
    except InputError:
        raise
    except (OSError, ValueError, KeyError, RuntimeError):
        raise InputError(
            f"{path}: this is not a result that bayesfish saved, or it is damaged. "
            "Give a file such as fit.nc or mse.nc from a finished run."
        ) from None
    if version > FORMAT_VERSION:
        raise InputError(
            f"{path}: its format version is {version}, and this bayesfish reads up to "
            f"{FORMAT_VERSION}. Upgrade bayesfish to open it."
        )
    if version >= 3 and not sound:
        raise damaged
    if kind not in (None, found):
        raise InputError(f"{path}: it holds a saved {found}. Give a saved {kind} here.")
    for migration in (_from_format_1, _from_format_2)[version - 1 :]:
        meta = migration(meta)
    return groups, {**meta, "kind": found}


def _from_format_1(meta: dict[str, Any]) -> dict[str, Any]:
    """A production model's q did not drift, and must not when the fit is refitted."""
    for name in ("model", "resolved_model"):
        if isinstance(meta.get(name), dict) and meta[name].get("family") == "production":
            meta[name]["q_drift"] = 0.0
    return meta


def _from_format_2(meta: dict[str, Any]) -> dict[str, Any]:
    """A state-space model's survival had one prior, whatever its correlation, and must keep it."""
    given, resolved = (meta.get(name) or {} for name in ("model", "resolved_model"))
    given, resolved = given.get("base", given), resolved.get("base", resolved)
    prior = resolved.get("priors", {}).get("survival_sd_level")
    if prior and given.get("survival_correlation") in ("age", "none"):
        given["priors"] = {"survival_sd_level": prior, **given.get("priors", {})}
    return meta


def _plain(value: object) -> object:
    if isinstance(value, np.generic | np.ndarray):
        return value.tolist()
    if isinstance(value, Mapping):
        return dict(value)
    raise TypeError(f"{type(value).__name__} has no form in JSON")


def _versions() -> dict[str, str]:
    libraries = {name: metadata.version(name) for name in ("numpy", "numba", "nutpie", "pymc")}
    return {"bayesfish": __version__, "python": platform.python_version(), **libraries}
