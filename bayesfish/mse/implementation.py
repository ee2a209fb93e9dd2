"""From the TAC to the catch that the fleet sets out to take."""

from collections.abc import Callable
from typing import Any, Self

import numpy as np
from pydantic import Field, model_validator

from bayesfish._spec import Spec
from bayesfish._types import Array
from bayesfish.errors import InputError
from bayesfish.project.levels import BiomassLevel
from bayesfish.project.noise import Noise, Wander


class BiasedError(Spec):
    """A lognormal multiplier with mean 1 + `bias`, log-scale `sd`, and yearly `autocorrelation`."""

    bias: float = Field(0.0, gt=-1)
    sd: float = Field(0.0, ge=0)
    autocorrelation: float = Field(0.0, gt=-1, lt=1)

    def _multiplier(self, noise: Noise, stream: str, first_year: int) -> Callable[[int], Array]:
        if not self.sd:
            return lambda year: np.full(len(noise.iterations), 1 + self.bias)
        error = Wander(noise, stream, first_year, self.sd, self.autocorrelation)
        return lambda year: (1 + self.bias) * np.exp(error.at(year) - self.sd**2 / 2)


class Implementation(BiasedError):
    """The catch is the TAC times a lognormal error, as far as the cap on F allows.

    Attributes:
        bias: The mean overshoot, such as 0.1 for 10%.
        sd: Of the log error.
        autocorrelation: Of the log error, from year to year.
        banking: The share of the TAC that the fleet banks in the rule's first year, borrows in the
            next, and so on by turns. Each amount is caught or repaid a year later.
        suspend_below: The estimated biomass below which nothing new is banked or borrowed.

    Examples:
        >>> import bayesfish as bf
        >>> overshoot = bf.Implementation(bias=0.1, sd=0.2)
        >>> procedure = bf.Procedure(rule=bf.ConstantCatch(), implementation=overshoot)
    """

    banking: float | None = Field(None, ge=0, le=1)
    suspend_below: BiomassLevel | None = None

    @model_validator(mode="after")
    def _has_banking(self) -> Self:
        if self.suspend_below is not None and self.banking is None:
            raise InputError("`suspend_below` suspends `banking`. Give that too.")
        return self

    def _quota(self, tac: Array, balance: Array, turn: int, is_allowed: Any) -> Array:
        """A debt that this year's TAC cannot repay stays in the balance."""
        transfer = (self.banking or 0) * tac * (-1) ** turn * (is_allowed & (turn >= 0))
        return np.maximum(tac + balance - transfer, 0)
