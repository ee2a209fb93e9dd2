"""Unrolled graphs, kept in memory and on disk by the digest of their form.

A model of ours then needs PyMC only for the first stock of each shape.
"""

import os
import pickle
import threading
from collections import OrderedDict
from contextlib import suppress
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any

from platformdirs import user_cache_path

from bayesfish._fingerprint import fingerprint
from bayesfish._storage import atomic_path, matches_checksum, with_checksum
from bayesfish.errors import InputError

_MOST_IN_MEMORY, _MOST_ON_DISK = 40, 500
_recent: OrderedDict[Any, Any] = OrderedDict()
_lock = threading.Lock()


def fetch(digest: Any, on_disk: bool) -> Any:
    """What was kept under this digest, or None. In memory, any hashable value will do for one."""
    with _lock:
        found = _recent.get(digest)
    if found is None and on_disk:
        with suppress(OSError):
            content = _path(digest).read_bytes()
            found = pickle.loads(content) if matches_checksum(content) else None
            _path(digest).touch()
    if found is not None:
        keep(digest, found, on_disk=False)
    return found


def keep(digest: Any, value: Any, on_disk: bool) -> None:
    """A folder that cannot be written to only costs time."""
    with _lock:
        _recent[digest] = value
        _recent.move_to_end(digest)
        if len(_recent) > _MOST_IN_MEMORY:
            _recent.popitem(last=False)
    if on_disk:
        with suppress(OSError, InputError), atomic_path(path := _path(digest)) as scratch:
            scratch.write_bytes(with_checksum(pickle.dumps(value)))
        with suppress(OSError):
            files = sorted(path.parent.glob("*.tape"), key=os.path.getmtime)
            for unused in files[:-_MOST_ON_DISK]:
                unused.unlink()


def _path(digest: str) -> Path:
    folder = Path(os.environ.get("BAYESFISH_CACHE") or user_cache_path("bayesfish"), "tapes")
    return folder / f"{_software()[:8]}{digest[:24]}.tape"


@cache
def _software() -> str:
    """It changes with our own source, and with the libraries that build a graph."""
    return fingerprint([version(name) for name in ("pymc", "pytensor", "numpy")])
