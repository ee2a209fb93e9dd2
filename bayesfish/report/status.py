"""Where a stock stands against its MSY reference points, draw by draw."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from bayesfish.assess.fit import Fit
from bayesfish.project.condition import condition
from bayesfish.project.operating_model import OperatingModel
from bayesfish.report.plots.inputs import as_fit, draws_of

_ITERATIONS = 1000


def operating_model_of(source: Fit | OperatingModel, **settings: Any) -> OperatingModel:
    """An operating model as it is, or a fit conditioned with these settings."""
    if isinstance(source, OperatingModel):
        return source
    fit = as_fit(source)
    draws = fit.posterior.sizes["chain"] * fit.posterior.sizes["draw"]
    return condition(fit, iterations=min(draws, _ITERATIONS), seed=fit.seed, **settings)


@dataclass(frozen=True)
class Status:
    """`b` and `f` are B/Bmsy and F/Fmsy by (draw, year), and `path` holds their estimates.

    `fixed_points` is whether every draw is judged by the median stock's reference points.
    """

    years: np.ndarray
    b: np.ndarray
    f: np.ndarray
    path: tuple[np.ndarray, np.ndarray]
    biomass: str
    fixed_points: bool = False

    @classmethod
    def of(cls, source: Fit | OperatingModel, stock: str | None = None) -> Self:
        """A fit with ages has no reference points of its own, so it is conditioned first."""
        if isinstance(source, Fit) and "b_bmsy" in source.posterior:
            b, f = draws_of(source, "b_bmsy"), draws_of(source, "f_fmsy")
            path = source._band("b_bmsy", 0.9)[0], source._band("f_fmsy", 0.9)[0]
            return cls(source.stock.years, b, f, path, "B")
        model = operating_model_of(source)
        history, fixed = model.history(stock), model._model(stock).settings.reference == "median"
        fixed |= "fmsy" in model._model(stock).settings.points
        b, f = (
            history[name].transpose("iteration", "year").values for name in ("b_bmsy", "f_fmsy")
        )
        path = np.median(b, axis=0), np.median(f, axis=0)
        return cls(history["year"].values, b, f, path, "SSB" if "ssb" in history else "B", fixed)

    @property
    def ratio(self) -> str:
        return f"{self.biomass}/{self.biomass}msy"

    @property
    def is_uncertain(self) -> bool:
        """False for a method that gives one value, which supports no probability."""
        return bool(np.ptp(self.b[:, -1]) > 0 or np.ptp(self.f[:, -1]) > 0)

    def quadrants(self) -> dict[str, float]:
        """The share of the last year's draws in each quadrant of the Kobe plot."""
        low, hard = self.b[:, -1] < 1, self.f[:, -1] > 1
        masks = {"green": ~low & ~hard, "yellow": low & ~hard, "orange": ~low & hard}
        return {name: float(mask.mean()) for name, mask in (masks | {"red": low & hard}).items()}
