"""A state-space model laid out for one stock, whether it was set by formulas or by SAM's keys.

The graph and the kernel both read this. A function with a `library` takes that of NumPy, of
PyTensor or of the kernel's expressions, and values with any leading dimensions.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from bayesfish._types import Array
from bayesfish.assess.inference.cohort_map import Cohorts, cohorts_at
from bayesfish.assess.priors import Prior
from bayesfish.assess.state_space.parameters import Parameters, Predictor, Whole
from bayesfish.population.recruitment import CURVES

Mask = NDArray[np.bool_]
NOTHING = Predictor.constant(0.0)


@dataclass(frozen=True)
class Population:
    """The model's years, which run on wherever a survey does, and what is known of them.

    Attributes:
        catch_years: Where the stock's own years lie among `years`.
        fleets: Their names; empty where the catch is of one fleet.
        biology: By year and age, under the stock's names.
        by_fleet: The catch, its weights and shares, by year, fleet and age.
        fished: By year and fleet, 0 where it was closed, and else 1.
    """

    years: Whole
    catch_years: slice
    ages: Whole
    plus_group: bool
    in_fbar: Mask
    fleets: tuple[str, ...]
    biology: Mapping[str, Array]
    by_fleet: Mapping[str, Array]
    fished: Array


@dataclass(frozen=True)
class Correlation:
    """Between things in a row, such as ages, at whole-numbered `positions`.

    With v for `value`, the forms are: "ar1", tanh(v) to the power of the distance; "constant",
    tanh(v); "distance", one half to the power of the summed exp(v) of the gaps between; and
    "unstructured", L L' with v in the rows of L. A `shared` part, exp(shared), is common to all.
    """

    form: Literal["ar1", "constant", "distance", "unstructured"]
    positions: Whole
    value: Predictor
    shared: Predictor | None = None

    @property
    def is_chain(self) -> bool:
        """Whether each depends on those before it only through its neighbour."""
        return self.form in ("ar1", "distance") and self.shared is None

    def matrix(self, of: Any, library: Any = np) -> Any:
        """`of` gives a predictor's value."""
        size, value = len(self.positions), of(self.value)
        same, order = np.eye(size), np.arange(size)
        if self.form == "distance":
            between = (order[:-1] < order[:, None, None]) ^ (order[:-1] < order[:, None])
            distance = (library.exp(value)[..., None, None, :] * (1.0 * between)).sum(axis=-1)
            matrix = library.exp(-np.log(2) * distance)
        elif self.form == "unstructured":
            basis = np.zeros((size, size, size * (size - 1) // 2))
            basis[*np.tril_indices(size, -1), np.arange(basis.shape[2])] = 1
            lower = same + (value[..., None, None, :] * basis).sum(axis=-1)
            lower = lower / library.sqrt((lower * lower).sum(axis=-1))[..., None]
            matrix = (lower[..., None, :] * lower[..., None, :, :]).sum(axis=-1)
        else:
            gaps = np.abs(self.positions - self.positions[:, None]) * (self.form == "ar1")
            matrix = library.tanh(value[..., None, None]) ** np.maximum(gaps, 1)
        if self.shared:
            matrix = matrix + library.exp(of(self.shared)[..., None, None]) * (1 - matrix)
        return same + (1 - same) * matrix


@dataclass(frozen=True)
class Member:
    """A fleet whose errors, at these `ages` (by place), are carried into a sum over fleets."""

    fleet: int
    ages: Whole
    log_sd: Predictor
    correlation: Correlation | None


@dataclass(frozen=True)
class Source:
    """One fleet's observations, by year and column. A column is an age, or the one total.

    The mean of a log observation is log_q + exp(log_power) log sum(scale x X), over fleets and
    ages. X is what `counts` names: the "catch" in numbers; "survivors" at `time`; "spawners";
    "f"; or "fishable", which is F N exp(-Z/2) over the sum of all F.

    Its variance is `known` + `relative` x exp(2 log_sd). That last factor gives way to
    log(1 + exp(log_sd + (exp(link) - 1) mean)) where `linked`, and is multiplied by the variance
    that any `members` bring. With a `usual` mean by column, the link is centred there, and log_sd
    is the log of the CV at that mean.

    Attributes:
        observed: The logs, with NaN where they are missing.
        weight: What each log-likelihood is multiplied by. At 0 a value is only predicted.
        scale: By year, column, fleet and age. What belongs to no fleet is under the first.
        declared: The years for which the files have a row, even an empty one.
        given_correlation: By the place of a year, a matrix to use in place of `correlation`.
        drift: The place among the drifts of the state that is added to log q.
    """

    name: str
    counts: Literal["catch", "survivors", "spawners", "fishable", "f"]
    ages: Array
    observed: Array
    weight: Array
    scale: Array
    known: Array
    relative: Array
    declared: Mask
    time: float = 0.0
    log_q: Predictor = NOTHING
    log_power: Predictor = NOTHING
    log_sd: Predictor = NOTHING
    link: Predictor = NOTHING
    linked: Mask = field(default_factory=lambda: np.zeros((), dtype=bool))
    usual: Array | None = None
    correlation: Correlation | None = None
    given_correlation: Mapping[int, Array] = field(default_factory=dict)
    members: tuple[Member, ...] = ()
    drift: int | None = None

    @cached_property
    def seen(self) -> Mask:
        return ~np.isnan(self.observed)

    @cached_property
    def fitted(self) -> Mask:
        return self.seen & (self.weight > 0)

    @property
    def is_of_fleets(self) -> bool:
        return self.counts not in ("survivors", "spawners")

    @property
    def is_correlated(self) -> bool:
        related = self.correlation or self.given_correlation or self.members
        return len(self.ages) > 1 and bool(related)

    def supplied(self) -> tuple[Array, Array]:
        """1 in the years of `given_correlation`, and its matrices, which are 0 in the others."""
        matrices = np.zeros((*self.observed.shape, len(self.ages)))
        for year, matrix in self.given_correlation.items():
            matrices[year] = matrix
        return matrices[:, :1, :1], matrices


@dataclass(frozen=True)
class Walk:
    """These states of log F take yearly steps with this correlation and these log sds."""

    states: Whole
    log_sd: Predictor
    correlation: Correlation | None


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
    """

    form: str
    log_sd: Predictor
    fecundity: Array
    level: Predictor = NOTHING
    shape: Predictor = NOTHING
    rho: Predictor = NOTHING
    unfished: Array | None = None
    stationary: bool = False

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
        m, fecundity, before = self.unfished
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


@dataclass(frozen=True)
class Structure:
    """Each year's states are log N by age, the states of log F, and any drifts of log q.

    Attributes:
        f_state: By fleet and age, the state of its log F, or -1 where it has none.
        drifts: For each, the log sd of its steps, and the place of the year that it starts in.
        first_year: Lognormal priors of "first_numbers", which is N over `decline`, and "first_f".
            Without them, the first year's states have a flat prior.
        guess: A rough value of the states, by year.
    """

    population: Population
    parameters: Parameters
    f_state: Whole
    fishing: tuple[Walk, ...] | Separable
    recruitment: Recruitment
    survival: Survival
    sources: tuple[Source, ...]
    guess: Array
    log_m_level: Predictor = NOTHING
    drifts: tuple[tuple[Predictor, int], ...] = ()
    first_year: Mapping[str, Prior] = field(default_factory=dict)

    @property
    def shape(self) -> tuple[int, int]:
        """The count of years, and of the states in each."""
        return self.guess.shape[0], self.guess.shape[1]

    @cached_property
    def fished(self) -> Array:
        """By year, fleet and age, 1 where F is that of a state, and 0 where it is 0."""
        return self.population.fished[:, :, None] * (self.f_state >= 0)

    def split(self, states: Any) -> tuple[Any, Any, Any]:
        """Log N, the states of log F, and the drifts."""
        ages, drifts = len(self.population.ages), self.shape[1] - len(self.drifts)
        return states[..., :ages], states[..., ages:drifts], states[..., drifts:]

    def cohorts(self, numbers_at: Whole, f_at: Whole, center: Array) -> Cohorts:
        """For the sampler, from the places in theta of log N and of the states of log F."""
        population = self.population
        by_fleet = f_at[:, self.f_state].swapaxes(1, 2), self.fished.swapaxes(1, 2)
        m, plus = population.biology["natural_mortality"], population.plus_group
        return cohorts_at(center, numbers_at, *by_fleet, m, plus and len(population.ages) > 1)

    def first_states(self) -> tuple[Array, Array]:
        """The prior mean and sd of the first year's log N and log F."""
        numbers, f = self.first_year["first_numbers"], self.first_year["first_f"]
        counts = len(self.population.ages), self.f_state.max() + 1
        mean = np.log(np.repeat(np.array([numbers.median, f.median]), counts))
        mean[: counts[0]] += np.log(decline(self.population))
        return mean, np.repeat(np.array([numbers.sigma, f.sigma]), counts)


def decline(population: Population) -> Array:
    """The numbers at age for one recruit in the first year, had F always been 0.2."""
    z = population.biology["natural_mortality"][0] + 0.2
    numbers = np.exp(z - z.cumsum())
    numbers[-1] /= -np.expm1(-z[-1]) if population.plus_group else 1
    return numbers
