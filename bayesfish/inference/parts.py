"""What each element of theta is."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from bayesfish._types import Array
from bayesfish.inference.density import Mask

# A "mean" sets the expected observations, a "variance" sets a spread or a correlation, and a
# "random" effect or state is integrated out by maximum likelihood.
Role = Literal["mean", "variance", "random"]


@dataclass(frozen=True, kw_only=True)
class Parts:
    """Theta has the states first, then other random effects, then the means, and the scales last.

    Attributes:
        labels: The name of each element's variable.
        states: How many elements are random effects by period. They run from the last one back, so
            that a Cholesky factor conditions each period on those before it.
        periods: That of each state, counted from zero.
        scale: The variances, and any other single number that might be the scale of an effect.
        of_effects: The variances of random effects, as against those of observations.
        box: The lowest and the highest value that maximum likelihood may try.
        phases: The phase in which maximum likelihood frees each element.
        has_process: Whether the graph declares one, whose states are then random for certain.
    """

    labels: list[str]
    states: int
    periods: NDArray[np.int64]
    random: Mask
    variance: Mask
    scale: Mask
    of_effects: Mask
    box: Array
    phases: NDArray[np.int64]
    has_process: bool = False

    @property
    def inner(self) -> int:
        """How many elements maximum likelihood integrates out.

        If all only look random, they are taken as the parameters.
        """
        return int(self.random.sum()) if self.has_process or not self.random.all() else 0
