"""Reading reference points off the curves of yield and risk against F."""

from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from bayesfish._types import Array

_SPAN, _LEAST_NEAR, _FINE = 0.2, 5, 1000
GOOD_YIELD = 0.95


def loess(x: Array, y: Array, at: Array) -> Array:
    """Local quadratics with tricube weights, each over the nearest fifth of the points."""
    offset = x - at[:, None]
    reach = np.sort(np.abs(offset), axis=1)[:, max(int(_SPAN * len(x)), _LEAST_NEAR) - 1]
    scaled = offset / reach[:, None]
    weights = np.maximum(1 - np.abs(scaled) ** 3, 0) ** 3
    design = scaled[..., None] ** np.arange(3)
    weighted = (design * weights[..., None]).swapaxes(1, 2)
    return np.linalg.solve(weighted @ design, weighted @ y[:, None])[:, 0, 0]


class Yield(NamedTuple):
    """The smoothed median landings on a fine grid of F, and their peak with its range."""

    f: Array
    landings: Array
    fmsy: float
    lower: float
    upper: float
    msy: float

    @classmethod
    def of(cls, run: pd.DataFrame) -> Self:
        targets, medians = run["f"].to_numpy(), run["landings"].to_numpy()
        f = np.linspace(targets[0], targets[-1], _FINE)
        smooth = loess(targets, medians, f)
        peak = smooth.argmax()
        good = f[smooth >= min(GOOD_YIELD * medians.max(), smooth[peak])]
        return cls(f, smooth, *map(float, (f[peak], good[0], good[-1], smooth[peak])))

    def lower_for(self, fmsy: float) -> float:
        """The least F that gives 95% of the yield at this one."""
        enough = self.landings >= GOOD_YIELD * np.interp(fmsy, self.f, self.landings)
        return min(float(self.f[enough.argmax()]), fmsy)


def f_at_risk(run: pd.DataFrame, risk: float) -> float:
    """Where P(SSB < Blim) rises through `risk` for good; the first or last F if it never does."""
    f, chance = run["f"].to_numpy(), run["p_below_blim"].to_numpy()
    safe = np.flatnonzero(chance < risk)
    if not len(safe) or safe[-1] == len(f) - 1:
        return float(f[-1 if len(safe) else 0])
    pair = slice(safe[-1], safe[-1] + 2)
    return float(np.interp(risk, chance[pair], f[pair]))
