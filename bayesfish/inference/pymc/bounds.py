"""The scale of a parameter that has bounds, which maximum likelihood can reach and NUTS cannot."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform


class Bounded(Transform):
    """x = exp(w) - offset, or x = w where the offset is None. The bounds are those of x.

    With `softness` 0, theta is w, and a search keeps it within `box`. With 1, as for sampling,

        w = theta + softplus(lower - theta) - softplus(theta - upper),

    which is theta itself far from the bounds. The softness is an input, so one tape serves both.
    """

    name, ndim_supp = "bounded", 0

    def __init__(self, lower: float, upper: float, offset: float | None, softness: Any) -> None:
        self.offset, self.softness = offset, softness
        with np.errstate(divide="ignore"):
            self.box = (
                np.array([lower, upper])
                if offset is None
                else np.log([lower + offset, upper + offset])
            )
        if offset is not None:  # or rounding could take exp(w) outside, where there is no density
            self.box += [1e-13, -1e-13]

    def _gaps(self, w: Any) -> list[tuple[int, Any]]:
        """For each finite bound, the way to the inside, and how far w lies beyond it."""
        sides = zip((1, -1), self.box, strict=True)
        return [(way, way * (bound - w)) for way, bound in sides if np.isfinite(bound)]

    def _within(self, theta: Any) -> Any:
        return theta + self.softness * sum(way * pt.softplus(gap) for way, gap in self._gaps(theta))

    def backward(self, value: Any, *inputs: Any) -> Any:
        w = self._within(value)
        return w if self.offset is None else pt.exp(w) - self.offset

    def forward(self, value: Any, *inputs: Any) -> Any:
        w = value if self.offset is None else pt.log(value + self.offset)
        for way, gap in self._gaps(w):
            w = w + self.softness * way * pt.log(-pt.expm1(pt.minimum(gap, -1e-9)))
        return w

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        slope = np.log(-np.expm1(-np.ptp(self.box))) - sum(
            pt.softplus(g) for _, g in self._gaps(value)
        )
        return self.softness * slope + self._within(value) * float(self.offset is not None)
