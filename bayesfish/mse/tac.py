"""From an advised F to a TAC."""

from collections.abc import Sequence
from typing import Literal

import numpy as np

from bayesfish._spec import Spec
from bayesfish._types import Array
from bayesfish.mse.estimate import Estimate
from bayesfish.project.dynamics import Population


class ShortTermForecast(Spec):
    """Projects the estimated stock to the advice year. The TAC is its catch at the advised F.

    Where a decision holds for several years, the TAC is the mean of their catches.

    Attributes:
        intermediate: What is assumed for the years between the data and the advice: that each
            "tac" is taken, or the "status quo" F.

    Examples:
        >>> import bayesfish as bf
        >>> tac = bf.ShortTermForecast(intermediate="status quo")
        >>> procedure = bf.Procedure(estimator="shortcut", rule=bf.ICESRule(), tac=tac)
    """

    intermediate: Literal["tac", "status quo"] = "tac"

    def _to_advice_year(self, estimate: Estimate, tacs: Sequence[Array]) -> Population | None:
        population = estimate.population
        for tac in tacs:
            if population is not None:
                target = (
                    ("catch", tac) if self.intermediate == "tac" else ("f", estimate.status_quo)
                )
                population = population.fish(*target).end
        return population


def advice_year_biomass(estimate: Estimate, population: Population | None) -> Array:
    """Fishing before spawning is taken at the status quo, since the F is yet to be set."""
    return (
        estimate.biomass if population is None else population.fish("f", estimate.status_quo).size
    )


def mean_catch(estimate: Estimate, population: Population | None, f: Array, years: int) -> Array:
    """With no dynamics to project, F is a harvest rate on the estimated biomass."""
    if population is None:
        return f * estimate.biomass
    total = np.zeros_like(f)
    for _ in range(years):
        year = population.fish("f", f)
        total, population = total + year.catch, year.end
    return total / years
