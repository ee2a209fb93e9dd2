"""An operating model from life-history values, with no fit."""

from typing import Annotated, Any, Self

import numpy as np
import xarray as xr
from pydantic import Field, model_validator

from bayesfish._checks import require_count
from bayesfish._keywords import checks_keywords
from bayesfish._limits import MAX_AGES, MAX_YEARS
from bayesfish._spec import Spec
from bayesfish._types import Array
from bayesfish.assess.model import settle_seed
from bayesfish.data.index import Index
from bayesfish.data.stock import Stock
from bayesfish.errors import InputError
from bayesfish.population.cohorts import catch_numbers
from bayesfish.population.equilibrium import Equilibrium
from bayesfish.population.harvest import Biology
from bayesfish.population.recruitment import CURVES
from bayesfish.project.condition import assemble, described
from bayesfish.project.conditioned import MAX_FBAR, AgeStock
from bayesfish.project.dynamics import AgePopulation
from bayesfish.project.noise import Noise, Wander
from bayesfish.project.operating_model import OperatingModel
from bayesfish.project.settings import Conditioning

_Positive = Annotated[float, Field(gt=0)]
_Steepness = Annotated[float, Field(gt=0.2, le=1)]
_MOST_HISTORIES = 4000
_NOT_HERE = ("draws", "recruitment", "recruitment_a", "recruitment_b", "process_sd")


class LifeHistory(Spec):
    """The values of `life_history`, which describes them."""

    natural_mortality: _Positive | tuple[_Positive, _Positive] = 0.2
    steepness: _Steepness | tuple[_Steepness, _Steepness] = 0.75
    unfished_recruits: _Positive = 1e5
    max_age: int = Field(15, ge=3, le=MAX_AGES)
    linf: _Positive = 80.0
    k: _Positive = 0.2
    t0: float = Field(0.0, lt=1)
    length_weight: tuple[_Positive, _Positive] = (1e-5, 3.0)
    maturity_age: _Positive = 3.0
    selectivity_age: _Positive | None = None
    f_fmsy: tuple[Annotated[float, Field(ge=0)], ...] = Field((0.2, 1.5, 1.5), min_length=1)
    history_years: int = Field(30, ge=5, le=MAX_YEARS)
    last_year: int = 2025

    @model_validator(mode="after")
    def _within_the_ages(self) -> Self:
        if max(self.maturity_age, self.selectivity_age or 0) > self.max_age:
            raise InputError("Fish mature or are caught only after `max_age`. Raise it.")
        if not self.f_fmsy[-1]:
            raise InputError("f_fmsy: the history must end with some fishing. End it above 0.")
        return self


@checks_keywords
def life_history(
    *, iterations: int = 1000, seed: int | None = None, name: str = "stock", **values: Any
) -> OperatingModel:
    """An age-structured stock with Beverton-Holt recruitment, fished from its unfished state.

    Each iteration has its own simulated history, so a procedure sees a simulated past too: the
    catch at age and one survey at age. Ages run from 1 to a plus group.

    Args:
        iterations: How many histories.
        seed: Without one, a seed is drawn and recorded.
        name: The stock's name.

    Keyword Args:
        natural_mortality: A number (0.2), or a range from which each iteration's is drawn.
        steepness: Likewise (0.75).
        unfished_recruits: The scale of the stock (100,000).
        max_age: The plus group (15).
        linf: With `k` and `t0`, von Bertalanffy growth (80, 0.2 and 0).
        length_weight: a and b of weight = a x length^b (1e-5 and 3).
        maturity_age: Where half are mature (3). 95% are a year later.
        selectivity_age: Likewise for the fishery; by default `maturity_age`.
        f_fmsy: F/Fmsy at evenly spaced times of the history, joined by lines (0.2, 1.5, 1.5).
        history_years: Its length (30).
        last_year: Its last year (2025).
        recruitment_sd: 0.5 by default. This, `recruitment_rho`, `bias_correction`, `max_f`,
            `bpa`, `blim`, `reference` and `relations` are as in `condition`.

    Returns:
        The operating model.

    Examples:
        >>> import bayesfish as bf
        >>> om = bf.life_history(natural_mortality=(0.15, 0.25), iterations=20, seed=1)
    """
    shared = set(Conditioning.model_fields) - set(_NOT_HERE)
    life = LifeHistory(**{key: value for key, value in values.items() if key not in shared})
    settings = Conditioning(**{key: value for key, value in values.items() if key in shared})
    seed = settle_seed(seed)
    rows = min(require_count("iterations", iterations), _MOST_HISTORIES)
    noise = Noise(seed, 0, range(rows))
    ages = np.arange(1, life.max_age + 1)
    years = np.arange(1 - life.history_years, 1) + life.last_year
    fbar = (
        min(int(np.ceil(life.selectivity_age or life.maturity_age)) + 1, ages[-1] - 1),
        ages[-1],
    )
    m, h = (_drawn(life, key, noise) for key in ("natural_mortality", "steepness"))
    biology = _biology(life, ages, fbar, m)
    draws = _history(life, settings, biology, h, years, noise)
    draws["m_level"] = m / np.mean(life.natural_mortality)
    stock = _template(life, name, draws, biology, {"year": years, "age": ages}, fbar)
    model = AgeStock(name, stock, settings, draws, "beverton-holt", observed=False)
    model, note = described(model, "from life-history values")
    return assemble(model, iterations, seed, note, [])


def _drawn(life: LifeHistory, key: str, noise: Noise) -> Array:
    low, high = np.broadcast_to(getattr(life, key), 2)
    return low + (high - low) * noise.uniform(key, 0)


def _biology(life: LifeHistory, ages: np.ndarray, fbar: tuple[int, int], m: Array) -> Biology:
    def weight(age: Array) -> Array:
        scale, power = life.length_weight
        return scale * (-life.linf * np.expm1(-life.k * (age[None] - life.t0))) ** power

    def ogive(half: float) -> Array:
        return 1 / (1 + 19.0 ** (half - ages[None]))

    selected, none = ogive(life.selectivity_age or life.maturity_age), np.zeros((1, len(ages)))
    return Biology(
        selectivity=selected / selected[:, fbar[0] - 1 :].mean(),
        natural_mortality=m[:, None] + none,
        stock_weight=weight(ages),
        maturity=ogive(life.maturity_age),
        landed_weight=weight(ages + 0.5),
        discarded_weight=none,
        f_before_spawning=none,
        m_before_spawning=none,
    )


def _history(
    life: LifeHistory,
    settings: Conditioning,
    bio: Biology,
    h: Array,
    years: np.ndarray,
    noise: Noise,
) -> dict[str, Array]:
    curve, max_f, r0 = CURVES["beverton-holt"], settings.max_f or MAX_FBAR, life.unfished_recruits
    spr = Equilibrium(bio, curve, h, h, True, max_f).per_recruit(0.0).ssb
    ssb0, (a, b) = r0 * spr, curve.from_steepness(np.asarray(r0), h, spr)
    fmsy = Equilibrium(bio, curve, a, b, True, max_f).fmsy()
    m = bio.natural_mortality
    numbers = r0 * np.exp(m - np.cumsum(m, axis=1))
    numbers[:, -1] /= -np.expm1(-m[:, -1])
    population: Any = AgePopulation(numbers, (ssb0,), bio, curve, a, b, True, max_f)
    sd = settings.recruitment_sd if isinstance(settings.recruitment_sd, float) else 0.5
    rho = settings.recruitment_rho or 0.0
    wander = Wander(noise, "past recruitment", years[0], sd, rho)
    path = np.interp(years, np.linspace(years[0], years[-1], len(life.f_fmsy)), life.f_fmsy)
    past = []
    for when, share in zip(years, path, strict=True):
        deviation = wander.at(when)
        year = population.fish("f", share * fmsy, deviation - settings.bias_correction * sd**2 / 2)
        population, at_age = year.end, year.at_age
        past.append(
            {"numbers": at_age.numbers, "f": at_age.f, "recruits": at_age.numbers[:, 0]}
            | {"ssb": year.size, "fbar": year.f, "biomass": year.biomass, "catch": year.catch}
            | {"recruitment_deviation": deviation}
        )
    scalars = {"a": a, "b": b, "sd": sd + 0 * a, "rho": rho + 0 * a}
    draws = {key: np.stack([year[key] for year in past], axis=1) for key in past[0]}
    return draws | {f"recruitment_{key}": value for key, value in scalars.items()}


def _template(
    life: LifeHistory,
    name: str,
    draws: dict[str, Array],
    bio: Biology,
    grid: dict[str, np.ndarray],
    fbar: tuple[int, int],
) -> Stock:
    """The biology, with the median history as the shape of the data that will be simulated."""
    numbers, f = (np.median(draws[key], axis=0) for key in ("numbers", "f"))
    m = float(np.mean(life.natural_mortality))
    at_age = {
        "catch_weight": bio.landed_weight[0],
        "stock_weight": bio.stock_weight[0],
        "maturity": bio.maturity[0],
        "natural_mortality": np.full(life.max_age, m),
    }
    data = xr.Dataset({key: ("age", values) for key, values in at_age.items()}, coords=grid)
    data["catch_numbers"] = (("year", "age"), catch_numbers(numbers, f, np.array(m)))
    survey = data["catch_numbers"].copy(data=numbers * np.exp(-(f + m) / 2))
    return Stock(data, (Index("survey", survey, timing=(0.5, 0.5)),), name, fbar=fbar)
