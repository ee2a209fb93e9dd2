"""Finished chunks on disk, filed under a digest of everything that decides their numbers."""

import os
import re
import warnings
from pathlib import Path
from typing import Any, Self

import xarray as xr

from bayesfish._fingerprint import OpaqueError, fingerprint
from bayesfish._storage import read_groups, write_groups
from bayesfish.errors import BayesfishWarning, InputError
from bayesfish.mse.loop import Outcome
from bayesfish.mse.tally import PLACES

DIMS = (*PLACES, "iteration", "year")


class Checkpoint:
    """A run with any other settings has another digest, and so never meets these chunks."""

    @classmethod
    def of(cls, folder: str | os.PathLike[str], identity: Any) -> Self | None:
        """None, with a warning, where a change to the run could go unseen."""
        try:
            return cls(folder, fingerprint(identity))
        except OpaqueError as cause:
            warnings.warn(
                f"checkpoint: the run depends on {cause}, so a change could go unseen. Nothing is "
                "saved or resumed. To resume, let your functions use only Python code and values "
                "that exist before the run.",
                BayesfishWarning,
                4,
            )
            return None

    def __init__(self, folder: str | os.PathLike[str], digest: str) -> None:
        self._folder = Path(folder) / digest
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
