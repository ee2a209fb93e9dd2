"""The folder that a run writes to, and the record that says whose results it holds."""

import hashlib
import json
import math
import shutil
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from filelock import FileLock, Timeout

from bayesfish._storage import FORMAT_VERSION, cure
from bayesfish.data.write import write_csv, write_text
from bayesfish.errors import InputError, warn

RESULTS = (
    *("fit.nc", "mse.nc", "summary.json", "report.html"),
    *("series.csv", "performance.csv", "trajectories.csv"),
)
_RECORD = ".bayesfish-run.json"
_CHUNKS = ".bayesfish-chunks"
_LOCK = ".bayesfish-lock"


@contextmanager
def locked(path: Path) -> Iterator[None]:
    """Keep other runs out of a folder.

    The lock is the operating system's, so it ends with the process, however that ends. Its empty
    file may stay, and holds nobody back.
    """
    lock = FileLock(path / _LOCK, timeout=0)
    try:
        path.mkdir(parents=True, exist_ok=True)
        lock.acquire()
    except Timeout:
        raise InputError(
            f"{path}: another run is writing there. Wait for it to end, or choose another folder "
            "with --out."
        ) from None
    except OSError as error:
        raise InputError(
            f"{path}: could not be written ({error.strerror or error}). {cure(error, False)}"
        ) from None
    except NotImplementedError:
        text = f"{path}: its file system has no locks. Start no other run into it meanwhile."
        warn(text)
    try:
        yield
    finally:
        lock.release()


class Folder:
    """Claims a folder for one run, or refuses if that would lose another run's results.

    A run is known by its `identity`. One that was stopped, or that has lost a file since it
    finished, goes on from what it had saved.

    Args:
        extends: Whether the run adds to the results of a fit that lies in this folder.
    """

    def __init__(self, path: Path, identity: str, force: bool, extends: bool = False) -> None:
        self.path, self._identity = path, identity
        record = _read_record(path / _RECORD)
        listed = [name for name in record.get("files", []) if self._is_inside(name)]
        earlier = [name for name in dict.fromkeys([*RESULTS, *listed]) if (path / name).is_file()]
        same = record.get("identity") == identity and not force
        if same and (changed := [name for name in _changed(path, record) if name in earlier]):
            raise InputError(
                f"{path} holds the results of this same run, but {', '.join(changed[:4])} changed "
                "since. Choose another folder with --out, or add --force to replace them all."
            )
        self.resumed = same
        only_a_fit = extends and not record.get("beyond_fit") and "mse.nc" not in earlier
        if earlier and not (force or self.resumed or only_a_fit):
            more = f" and {len(earlier) - 4} more" if len(earlier) > 4 else ""
            raise InputError(
                f"{path} holds the results of another run ({', '.join(earlier[:4])}{more}). Choose "
                "another folder with --out, or add --force to replace them all. A study can start "
                "from the fit there, with `bayesfish run STUDY --fit FOLDER --out NEW`."
            )
        self._saved = set(record.get("saved", [])) if self.resumed else set()
        self._earlier, self.extends = earlier, extends
        self.written: list[str] = []
        self._keep_record()
        for scratch in path.glob(".*.partial*"):
            scratch.unlink(missing_ok=True)
        if not self.resumed:
            shutil.rmtree(self.chunks, ignore_errors=True)

    @property
    def chunks(self) -> Path:
        """Where an MSE keeps its finished chunks until the run is done."""
        return self.path / _CHUNKS

    def has_saved(self, name: str) -> bool:
        """Whether this same run saved that file before it was stopped."""
        return name in self._saved and (self.path / name).is_file()

    def save(self, name: str, result: Any) -> None:
        """Write a table, text, a plain mapping, or anything that has `save`."""
        target = self.path / name
        if isinstance(result, pd.DataFrame):
            write_csv(result, target)
        elif isinstance(result, Mapping):
            write_text(json.dumps(_plain(result), indent=2, allow_nan=False) + "\n", target)
        elif isinstance(result, str):
            write_text(result, target)
        else:
            result.save(target)
        self.keep(name)

    def keep(self, name: str) -> None:
        """Count a file as this run's."""
        if name not in self.written:
            self.written.append(name)
            self._saved.add(name)
            self._keep_record()

    def finish(self, beyond_fit: bool, converged: bool) -> None:
        """Only now do an earlier run's other files go, so that a stopped run loses nothing."""
        if not self.extends:
            for name in set(self._earlier) - set(self.written):
                try:
                    (self.path / name).unlink(missing_ok=True)
                except OSError as error:
                    raise InputError(
                        f"{self.path / name} is left from an earlier run, and could not be removed "
                        f"({error.strerror}). This run's results are saved. {cure(error, True)}"
                    ) from None
            self._earlier = []
        digests = {name: _file_digest(self.path / name) for name in self.written}
        self._keep_record(
            finished=True, beyond_fit=beyond_fit, converged=converged, digests=digests
        )
        shutil.rmtree(self.chunks, ignore_errors=True)

    def _is_inside(self, name: object) -> bool:
        """The record can be edited, and must never lead to a file elsewhere."""
        if not isinstance(name, str) or "\0" in name:
            return False
        return self.path.resolve() in (self.path / name).resolve().parents

    def _keep_record(self, **ending: Any) -> None:
        record = {"format_version": FORMAT_VERSION, "identity": self._identity}
        files = {"saved": sorted(self._saved), "files": sorted({*self._earlier, *self._saved})}
        state = {"finished": False, "beyond_fit": True, **ending}
        write_text(json.dumps({**record, **state, **files}), self.path / _RECORD)


def last_identity(path: Path) -> str | None:
    """That of the last run in this folder."""
    return _read_record(path / _RECORD).get("identity")


def finished_verdict(path: Path, identity: str) -> bool | None:
    """Whether this run converged, if the folder holds all its results as written; else None."""
    record = _read_record(path / _RECORD)
    if record.get("identity") != identity or not record.get("digests") or _changed(path, record):
        return None
    return bool(record.get("converged"))


def saved_doubts(path: Path) -> list[str]:
    """Those of the finished run in this folder."""
    return json.loads((path / "summary.json").read_text(encoding="utf-8")).get("doubts", [])


def _changed(path: Path, record: Mapping[str, Any]) -> list[str]:
    """The files of a finished run that are gone, or are not as it wrote them."""
    digests = record.get("digests", {})
    return [name for name, written in digests.items() if _file_digest(path / name) != written]


def _file_digest(path: Path) -> str | None:
    if not path.is_file():
        return None
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def digest(parts: Iterable[Any]) -> str:
    """One text that changes if any of the arrays or plain values does."""
    total = hashlib.sha256()
    for part in parts:
        is_array = isinstance(part, np.ndarray) and part.dtype != object
        total.update(
            part.tobytes() if is_array else json.dumps(_plain(part), sort_keys=True).encode()
        )
    return total.hexdigest()


def _read_record(path: Path) -> dict[str, Any]:
    try:
        record = json.loads(path.read_text(encoding="utf-8"))
        lists = all(isinstance(name, str) for name in record["files"] + record["saved"])
    except (OSError, ValueError, KeyError, TypeError):
        return {}
    return record if lists and isinstance(record.get("digests", {}), dict) else {}


def _plain(value: Any) -> Any:
    """As JSON can hold it, with null for a number that is not finite."""
    if isinstance(value, np.generic | np.ndarray):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return value if value is None or isinstance(value, str | int | float) else str(value)
