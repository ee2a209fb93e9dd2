"""The estimators that stand in for an assessment, by starting from the truth."""

from collections.abc import Callable
from dataclasses import replace
from typing import ClassVar

from pydantic import Field

from bayesfish.mse.estimate import Estimate
from bayesfish.mse.implementation import BiasedError
from bayesfish.project.noise import Noise
from bayesfish.project.tables import Choice


class StandIn(Choice):
    """Given the true stock as it was in the last year of data, and never any later."""

    def _start(self, noise: Noise, first_year: int) -> Callable[[Estimate, int], Estimate]:
        raise NotImplementedError


class PerfectKnowledge(StandIn):
    """The true stock, biology and reference points in the last year of data. The lags remain.

    Examples:
        >>> import bayesfish as bf
        >>> procedure = bf.Procedure(estimator=bf.PerfectKnowledge(), rule=bf.ICESRule())
    """

    use: ClassVar[str] = "perfect"

    def _start(self, noise: Noise, first_year: int) -> Callable[[Estimate, int], Estimate]:
        return lambda truth, year: truth


class Shortcut(StandIn, BiasedError):
    """The true stock times a lognormal error, and the true F divided by it.

    Attributes:
        bias: The mean error in the stock's size, such as 0.1 for 10% too high.
        sd: Of the log error.
        autocorrelation: Of the log error, from year to year.

    Examples:
        >>> import bayesfish as bf
        >>> procedure = bf.Procedure(estimator=bf.Shortcut(bias=0.1), rule=bf.ICESRule())
    """

    use: ClassVar[str] = "shortcut"
    sd: float = Field(0.2, ge=0)
    autocorrelation: float = Field(0.5, gt=-1, lt=1)

    def _start(self, noise: Noise, first_year: int) -> Callable[[Estimate, int], Estimate]:
        multiplier = self._multiplier(noise, "assessment", first_year - 1)

        def estimate(truth: Estimate, year: int) -> Estimate:
            assert truth.population is not None
            error = multiplier(year)
            return replace(
                truth,
                biomass=truth.biomass * error,
                f=truth.f / error,
                status_quo=truth.status_quo / error,
                population=truth.population.scaled(error),
            )

        return estimate
