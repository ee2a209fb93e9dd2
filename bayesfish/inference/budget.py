"""What a run of NUTS may spend.

Work is counted in steps of the tape, and never by the clock, so a slow or a busy machine stops at
the same draw as a fast one.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from bayesfish.inference.native import NativeDensity
from bayesfish.inference.space import Space
from bayesfish.inference.tape.interpreter import Program

# A 2.6 GHz Xeon takes 1 to 1.4 ns for a step, so on two cores this is about two minutes.
STEPS = 2e11
# In steps: a leapfrog's own cost, that for each element of its point, and for each of a matrix.
_LEAPFROG, _BY_ELEMENT, _BY_ENTRY = 1000, 10, 0.1
# A density that runs in Python cannot be counted, and is taken to cost this much.
_IN_PYTHON = 100_000
# Of NUTS's trees. The deepest is nutpie's own limit.
DEEPEST, _SHALLOWEST = 10, 6


@dataclass
class Work:
    """`steps` is how many are left."""

    steps: float

    def gradients(self, space: Space) -> float:
        """How many those would pay for."""
        return self.steps / leapfrog_steps(space)

    def spend(self, space: Space, gradients: int) -> None:
        self.steps -= gradients * leapfrog_steps(space)

    def depth(self, space: Space, draws: int) -> int:
        """The depth of tree at which so many draws stay near the budget, even if each is full."""
        allowed = np.clip(self.gradients(space) / draws, 2**_SHALLOWEST, 2**DEEPEST)
        return round(math.log2(allowed))


def leapfrog_steps(space: Space) -> float:
    density = space.density
    own = _steps_of(density.arrays) if isinstance(density, NativeDensity) else _IN_PYTHON
    return _LEAPFROG + _BY_ELEMENT * space.size + own


def _steps_of(part: Any) -> float:
    if isinstance(part, Program):
        return len(part.operands) + _BY_ENTRY * part.matrices.size
    if isinstance(part, tuple):
        return sum(map(_steps_of, part))
    return _BY_ENTRY * np.size(part)
