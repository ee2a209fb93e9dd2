"""From an advised F to a TAC."""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Annotated, Any, Self

import numpy as np
from pydantic import Field, model_validator

from bayesfish._checks import within
from bayesfish._spec import Spec
from bayesfish._types import Array
from bayesfish.errors import InputError, suggest
from bayesfish.mse.estimate import Estimate
from bayesfish.project import levels
from bayesfish.project.dynamics import AgePopulation, Population
from bayesfish.project.fleets import allocation
from bayesfish.project.levels import LAST_F, STATUS_QUO
from bayesfish.project.settings import Conditioning
from bayesfish.project.targets import BY_FLEET, one_goal, split_of

# Settings that choose a fit's draws or points, and those that need the fit itself.
OF_DRAWS = {"draws", "points", "reference", "proposed_blim", "precautionary"}
NOT_IN_THE_LOOP = OF_DRAWS | {"covariates", "relations", "blim", "bpa", "stochastic_msy"}


class ShortTermForecast(Spec):
    """Projects the estimated stock to the advice year. The TAC is its catch at the advised F.

    Where a decision holds for several years, the TAC is the mean of their catches.

    Attributes:
        intermediate: What is assumed for the years between the data and the advice: that each
            "tac" is taken, the "status quo" F, or the "last" F.
        targets: By year, a target such as `{"catch": 9e4}` that takes the place of that.
        assumptions: Settings of `condition` for a stock with ages, which are then applied to each
            estimate as an advice sheet applies them. By default, biology is the operating model's
            usual one, and recruits are the geometric mean of all years.
        numbers_sd: With `assumptions`, the assessment's uncertainty that the forecast allows for:
            the log sd of the numbers at each age. It raises the median catch a little.
        numbers_correlation: Of those errors, between any two ages.

    Examples:
        >>> import bayesfish as bf
        >>> tac = bf.ShortTermForecast(intermediate="status quo")
        >>> procedure = bf.Procedure(estimator="shortcut", rule=bf.ICESRule(), tac=tac)
    """

    intermediate: str = "tac"
    targets: dict[int, dict[str, Any]] | None = None
    assumptions: dict[str, Any] | None = None
    numbers_sd: tuple[Annotated[float, Field(ge=0)], ...] | None = None
    numbers_correlation: float | None = Field(None, ge=0, le=1)

    @model_validator(mode="after")
    def _checked(self) -> Self:
        point = re.sub(r"^\d*\.?\d+ ", "", self.intermediate)
        if self.intermediate != "tac" and point not in (STATUS_QUO, LAST_F):
            hint = suggest(point, ["tac", STATUS_QUO, LAST_F])
            raise InputError(f"intermediate: found '{self.intermediate}'. {hint}")
        for year, target in (self.targets or {}).items():
            one_goal(f"targets.{year}", target)
        if self.assumptions is None and (self.numbers_sd or self.numbers_correlation):
            raise InputError(
                "`numbers_sd` and `numbers_correlation` need `assumptions`. Give them."
            )
        with within("assumptions"):
            if others := sorted((self.assumptions or {}).keys() & NOT_IN_THE_LOOP):
                raise InputError(f"A forecast in the loop has no `{others[0]}`. Leave it out.")
            Conditioning(**self.assumptions or {})
        return self

    def _to_advice_year(
        self, estimate: Estimate, tacs: Sequence[Array], year: int
    ) -> tuple[Population | None, Array]:
        """The stock at the start of the TAC's year, and the size that it had in the year before."""
        population, size = estimate.population, estimate.biomass
        if population is None:
            return None, size
        points, shares = levels_of(estimate), getattr(population, "allocation", None)
        for when, tac in enumerate(tacs, year - len(tacs)):
            given = (self.targets or {}).get(when)
            usual = {"catch": 0} if self.intermediate == "tac" else {"f": self.intermediate}
            goal = one_goal("intermediate", given or usual)
            target = levels.value(goal[1], points) + (tac if not given and "catch" in usual else 0)
            if (own := estimate.stock) and isinstance(population, AgePopulation):
                total = None if goal[0] == BY_FLEET else goal[0]
                divided = allocation(own, own, split_of(goal), points, total)
                population = replace(population, allocation=divided)
            fished = population.fish(goal[0].replace(BY_FLEET, "f"), target + np.zeros_like(tac))
            population, size = fished.end, fished.size
        if isinstance(population, AgePopulation):
            population = replace(population, allocation=shares)
        return population, size


def levels_of(estimate: Estimate) -> dict[str, Array]:
    return {**estimate.points, STATUS_QUO: estimate.status_quo, LAST_F: estimate.f}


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
