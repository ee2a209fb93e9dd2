"""Open any saved result."""

import os
from importlib import import_module
from typing import Any

from bayesfish._storage import read_groups
from bayesfish.errors import InputError

_CLASSES = {"fit": "Fit", "operating-model": "OperatingModel", "mse": "MSEResult"}


def load(path: str | os.PathLike[str], *, model: Any = None) -> Any:
    """The fit, operating model or MSE result that `save` wrote to `path`.

    A file holds no code. So to refit a model that has your own PyMC code, as a retrospective
    does, give that `model` again. All else works without it.

    Args:
        path: A NetCDF file.
        model: The model of a fit that has your own code.

    Returns:
        The result.

    Examples:
        >>> import bayesfish as bf
        >>> om = bf.life_history(iterations=20, seed=1)
        >>> bf.load(om.save("om.nc")).iterations
        20
    """
    groups, meta = read_groups(path)
    try:
        found = getattr(import_module("bayesfish"), _CLASSES[meta["kind"]])._from_groups(
            groups, meta
        )
    except KeyError as missing:
        raise InputError(
            f"{path}: the part {missing} is absent, so the file was changed after bayesfish "
            "saved it. Use the original file, or run the study again."
        ) from None
    if model is None:
        return found
    return import_module("bayesfish.assess.custom.traces").with_code(found, model, str(path))
