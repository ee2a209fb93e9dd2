"""Open any saved result."""

import os
from importlib import import_module
from typing import Any

from bayesfish._storage import read_groups
from bayesfish.errors import InputError

_CLASSES = {"fit": "Fit", "operating-model": "OperatingModel", "mse": "MSEResult"}


def load(path: str | os.PathLike[str]) -> Any:
    """The fit, operating model or MSE result that `save` wrote to `path`."""
    groups, meta = read_groups(path)
    try:
        return getattr(import_module("bayesfish"), _CLASSES[meta["kind"]])._from_groups(
            groups, meta
        )
    except KeyError as missing:
        raise InputError(
            f"{path}: the part {missing} is absent, so the file was changed after bayesfish "
            "saved it. Use the original file, or run the study again."
        ) from None
