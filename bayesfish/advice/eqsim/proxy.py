"""The most that a default Fmsy may be, where the data do not show how recruits answer to SSB."""

from typing import NamedTuple, Self

import numpy as np

from bayesfish._types import Array
from bayesfish.population.equilibrium import Equilibrium

PROXY = "Proxy"
# Clark (1993): with recruits that vary, F40% gives near MSY under a wide range of curves.
_SPR_SHARE = 0.4


class Proxy(NamedTuple):
    """F40%, or the median past F if that is more, since the stock is known to bear that much.

    With no break in the pairs, the default curve has recruits that hold up all the way down to
    Blim. Its peak of landings is then near Fmax, whatever the stock's true resilience.
    """

    f: float
    basis: str
    note: str

    @classmethod
    def of(cls, equilibrium: Equilibrium, past_f: Array) -> Self | None:
        """None where no F takes the SSB per recruit as low as 40%."""
        f40, usual = equilibrium.fspr(_SPR_SHARE).item(), float(np.median(past_f))
        if not np.isfinite(f40):
            return None
        f, name = (f40, "F40%") if f40 >= usual else (usual, "the median past F")
        left = (equilibrium.per_recruit(f).ssb / equilibrium.per_recruit(0.0).ssb).item()
        return cls(
            f,
            f"{PROXY}: {name}, which leaves {left:.0%} of the unfished SSB per recruit",
            "The data cannot place Fmsy, since they do not show at what SSB recruitment levels "
            f"off. So Fmsy is a proxy: the greater of F40% ({f40:.3g}) and the median past F "
            f"({usual:.3g}). For the peak of the landings, name a `recruitment`, or set "
            "`precautionary` to false.",
        )
