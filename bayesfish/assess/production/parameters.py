"""The parameters of a production model, under any of their names."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from bayesfish._types import Array
from bayesfish.assess.priors import Prior
from bayesfish.assess.production.settings import LEADING, OBSERVATION

# The first rows of `linear_map`. Those of the indices start at SCALARS.
LOG_R, LOG_K, SHAPE, LOG_B0, LOG_PROCESS_SD, SCALARS = range(6)
# The log of each leading parameter, in terms of log r, log K, log(1 + p) and log(Bmsy/K).
IDENTITIES = {
    "r": (1, 0, 0, 0),
    "fmsy": (1, 0, -1, 0),
    "K": (0, 1, 0, 0),
    "bmsy": (0, 1, 0, 1),
    "msy": (1, 1, -1, 1),
}
POWERS = {"process_variance": 2, "sigma_squared": 2}
SIZES = ("K", "bmsy", "msy")


@dataclass(frozen=True)
class Parameter:
    """It is fixed where `prior` is None. `members` are the positions of its indices, if any.

    Otherwise `value` is a guess, and maximum likelihood stays within the `limits`.
    """

    INPUTS = ("value", "limits")

    name: str
    label: str
    members: tuple[int, ...]
    prior: Prior | None
    value: float
    phase: int
    limits: tuple[float, float]

    @property
    def offset(self) -> float:
        return float(self.name == "p")

    def working(self, value: Any) -> Any:
        """The scale of w: the log of the value, or of 1 + p."""
        with np.errstate(divide="ignore"):
            return np.log(np.add(value, self.offset))


def independent(names: list[str]) -> list[str]:
    """The first of these leading parameters, and the next that is not the same in another form."""
    first = names[0]
    return [first, next(n for n in names if IDENTITIES[n][:2] != IDENTITIES[first][:2])]


def linear_map(parameters: list[Parameter], indices: int) -> tuple[Array, Array]:
    """How the free parameters w, each log(value + offset), give those of the equations.

    log r, log K, log(1 + p), log b0, the log process sd, each log q and each log sigma are
    `base + matrix @ (w, log(Bmsy/K))`. That covers fixed values, groups, and MSY in place of K.

    Returns:
        The matrix and the base.
    """
    matrix = np.zeros((SCALARS + 2 * indices, len(parameters) + 1))
    identities = np.array([IDENTITIES[parameter.name] for parameter in parameters[:2]], dtype=float)
    inverse = np.linalg.inv(identities[:, :2])
    matrix[:2, :2] = inverse
    matrix[:2, [2, -1]] = -inverse @ identities[:, 2:]
    for column, parameter in enumerate(parameters):
        name, members = parameter.name, np.array(parameter.members, dtype=int)
        rows: Any = {"p": SHAPE, "m": SHAPE, "b0": LOG_B0}.get(name, LOG_PROCESS_SD)
        if members.size:
            rows = SCALARS + members + indices * (name in OBSERVATION)
        if name not in LEADING:
            matrix[rows, column] = 1 / POWERS.get(name, 1)
        if name == "unfished_index":
            matrix[rows] -= matrix[LOG_K]

    free = [j for j, parameter in enumerate(parameters) if parameter.prior]
    base = np.zeros(len(matrix))
    for column, parameter in enumerate(parameters):
        if not parameter.prior:
            used = matrix[:, column] != 0
            base[used] += matrix[used, column] * parameter.working(parameter.value)
    return np.ascontiguousarray(matrix[:, [*free, -1]]), base
