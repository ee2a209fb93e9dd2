"""A state-space model laid out for one stock, whether it was set by formulas or by SAM's keys.

The graph is built from this alone. A function with a `library` takes NumPy or PyTensor.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from bayesfish._types import Array
from bayesfish.assess.observations.sources import Population
from bayesfish.assess.observations.table import Whole
from bayesfish.assess.predictors import NOTHING, Correlation, Predictor
from bayesfish.assess.state_space.observation_model import ObservationModel
from bayesfish.population.recruitment import CURVES


@dataclass(frozen=True)
class Walk:
    """These states of log F take yearly steps with this correlation and these log sds."""

    states: Whole
    log_sd: Predictor
    correlation: Correlation | None
    heavy_share: float = 0.0


@dataclass(frozen=True)
class Separable:
    """SAM's other form of F. Its level and its selectivity are each AR(1).

    `rho` and `log_sd` are of the selectivity and then the level; `constant` is by state.
    """

    rho: Predictor
    log_sd: Predictor
    constant: Predictor


@dataclass(frozen=True)
class Recruitment:
    """Log recruits deviate from `log_mean`, and the deviations are AR(1) with tanh(`rho`).

    Attributes:
        form: A curve's name, "blocks" for a mean that changes in steps, or "random-walk".
        level, shape: SAM's two parameters; or with `unfished`, the logs of R0 and the steepness.
        fecundity: Weight x maturity, by year and age.
        unfished: By age, the mean M, fecundity and share of M before spawning.
        stationary: Whether `log_sd` is of the deviations and not of their yearly shocks, so that
            the first year has a density too.
        effect: What covariates add to the log mean, by year.
    """

    SPARSE_INPUTS = ("fecundity", "unfished")

    form: str
    log_sd: Predictor
    fecundity: Array
    level: Predictor = NOTHING
    shape: Predictor = NOTHING
    rho: Predictor = NOTHING
    unfished: Array | None = None
    stationary: bool = False
    heavy_share: float = 0.0
    effect: Predictor | None = None

    @property
    def follows_ssb(self) -> bool:
        return self.form not in ("mean", "blocks", "random-walk")

    def log_mean(self, level: Any, shape: Any, ssb: Any, per_recruit: Any, library: Any) -> Any:
        if not self.follows_ssb:
            return level
        if self.unfished is not None:
            relative = ssb * library.exp(-level) / per_recruit
            return level + CURVES[self.form].log_relative(relative, library.exp(shape), library)
        if self.form == "segmented":
            return level + library.minimum(0.0, library.log(ssb) - shape)
        crowding = library.exp(shape) * ssb
        lost = crowding if self.form == "ricker" else library.log(1 + crowding)
        return level + library.log(ssb) - lost

    def curve(self, of: Any, per_recruit: Any, years: int, library: Any) -> dict[str, Any]:
        """The last year's curve in the form that projections use. `of` gives predictors' values."""
        level = library.exp(of(self.level.broadcast((years,))[-1]))
        shape, rho = library.exp(of(self.shape)), library.tanh(of(self.rho))
        if self.unfished is not None or self.form == "mean":
            a, b = CURVES[self.form].from_steepness(level, shape, per_recruit, library)
        elif self.form == "ricker":
            a, b = level, shape
        else:
            a, b = level / shape, shape if self.form == "segmented" else 1 / shape
        sd = library.exp(of(self.log_sd)) / (1 if self.stationary else library.sqrt(1 - rho**2))
        found = {"a": a, "b": b, "sd": sd, "rho": rho}
        return {f"recruitment_{name}": values for name, values in found.items()}

    def per_recruit(self, m_level: Any, plus_group: bool, library: Any) -> Any:
        """The unfished SSB per recruit, where the curve is set by its steepness."""
        if self.unfished is None or not self.follows_ssb:
            return 1.0
        m, fecundity, before = (self.unfished[k] for k in range(3))
        at_age = fecundity * library.exp(m_level[..., None] * (m - m.cumsum() - m * before))
        older = at_age[..., -1] / (library.exp(m_level * m[-1]) - 1) if plus_group else 0.0
        return at_age.sum(axis=-1) + older


@dataclass(frozen=True)
class Survival:
    """The deviations of log N from the log survivors, above the first age.

    They are AR(1) over ages and over years, with the tanh of each `rho`, and `log_sd` by age.
    """

    log_sd: Predictor
    rho_age: Predictor = NOTHING
    rho_year: Predictor = NOTHING
    heavy_share: Array | float = 0.0


@dataclass(frozen=True)
class Structure:
    """Each year's states are log N by age, the states of log F, and any drifts of log q.

    Attributes:
        f_state: By fleet and age, the state of its log F, or -1 where it has none.
        drifts: For each, the log sd of its steps, and the place of the year that it starts in.
        first_year: Lognormal priors of "first_numbers", which is N over `decline`, and "first_f".
            Without them, the first year's states have a flat prior.
        guess: A rough value of the states, by year.
        decline: See the function of that name.
    """

    INPUTS = ("guess", "decline")

    population: Population
    parameters: Any
    f_state: Whole
    fishing: tuple[Walk, ...] | Separable
    recruitment: Recruitment
    survival: Survival
    observed: ObservationModel
    guess: Any
    decline: Any = None
    log_m_level: Predictor = NOTHING
    drifts: tuple[tuple[Predictor, int], ...] = ()
    first_year: Mapping[str, Any] = field(default_factory=dict)


def decline(population: Population) -> Array:
    """The numbers at age for one recruit in the first year, had F always been 0.2."""
    z = population.biology["natural_mortality"][0] + 0.2
    numbers = np.exp(z - z.cumsum())
    numbers[-1] /= -np.expm1(-z[-1]) if population.plus_group else 1
    return numbers
