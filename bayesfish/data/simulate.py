"""Age-structured stocks with a known truth."""

from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike
from pydantic import Field

from bayesfish._keywords import checks_keywords
from bayesfish._spec import Spec
from bayesfish._types import Array
from bayesfish.data.index import Index
from bayesfish.data.stock import Stock
from bayesfish.errors import InputError
from bayesfish.population.cohorts import catch_numbers, spawning_biomass, survivors

# Each survey's time of year, the share of the years that it covers, and the oldest ages it lacks.
_SURVEYS = ((0.65, 0.9, 1), (0.1, 0.7, 2), (0.5, 0.55, 1), (0.85, 0.45, 3))
# Between the steps of log F at neighbouring ages.
_F_RHO = 0.8
_Rho = Annotated[float, Field(gt=-1, lt=1)]


@dataclass(frozen=True)
class Simulation:
    """A simulated `stock`, and its `truth` under the names that a fit's posterior uses.

    Attributes:
        stock: The data.
        truth: The true values.

    Examples:
        >>> import bayesfish as bf
        >>> made = bf.simulate_stock(seed=1, years=12)
        >>> made.truth["ssb"].shape
        (12,)
    """

    stock: Stock
    truth: xr.Dataset

    def __repr__(self) -> str:
        return f"Simulation of {self.stock!r}\nTruth: {', '.join(map(str, self.truth.data_vars))}"


class _Settings(Spec):
    seed: Annotated[int, Field(ge=0)]
    years: Annotated[int, Field(ge=5, le=300)]
    ages: Annotated[int, Field(ge=3, le=60)]
    indices: Annotated[int, Field(ge=0, le=20)]
    first_year: int
    first_age: Annotated[int, Field(ge=0, le=20)]
    steepness: Annotated[float, Field(gt=0.2, le=1)]
    unfished_recruits: Annotated[float, Field(gt=0)]
    recruitment_sd: Annotated[float, Field(ge=0, le=3)]
    recruitment_rho: _Rho
    catch_sd: Annotated[float, Field(ge=0, le=3)]
    index_sd: Annotated[float, Field(ge=0, le=3)]
    discards: Annotated[float, Field(ge=0, le=1)]
    survival_sd: Annotated[float, Field(ge=0, le=1)]
    survival_rho: tuple[_Rho, _Rho]
    f_sd: Annotated[float, Field(ge=0, le=1)]
    catch_rho: _Rho
    index_rho: _Rho
    fleets: Annotated[int, Field(ge=1, le=10)]


@dataclass(frozen=True)
class _Biology:
    m: Array
    weight: Array
    maturity: Array
    selectivity: Array
    fbar_ages: slice

    def per_recruit(self, fbar: ArrayLike) -> Array:
        """Equilibrium numbers at age for one recruit, at each Fbar."""
        z = self.m + np.multiply.outer(fbar, self.selectivity)
        numbers = np.exp(z - z.cumsum(axis=-1))
        numbers[..., -1] /= -np.expm1(-z[..., -1])
        return numbers

    def ssb(self, numbers: Array) -> Array:
        """Spawning biomass. The fish spawn on the first day of the year."""
        zero = np.zeros_like(self.m)
        return spawning_biomass(numbers, zero, self.m, self.weight, self.maturity, zero, zero)


@checks_keywords
def simulate_stock(
    *,
    seed: int,
    years: int = 40,
    ages: int = 8,
    indices: int = 2,
    first_year: int = 1981,
    first_age: int = 1,
    fbar: ArrayLike | None = None,
    natural_mortality: ArrayLike | None = None,
    selectivity: ArrayLike | None = None,
    steepness: float = 0.75,
    unfished_recruits: float = 100_000.0,
    recruitment_sd: float = 0.4,
    recruitment_rho: float = 0.0,
    catch_sd: float = 0.15,
    index_sd: float = 0.25,
    discards: float = 0.0,
    survival_sd: float = 0.0,
    survival_rho: tuple[float, float] = (0.0, 0.0),
    f_sd: float = 0.0,
    catch_rho: float = 0.0,
    index_rho: float = 0.0,
    fleets: int = 1,
    name: str = "simulated stock",
) -> Simulation:
    """Simulate an age-structured stock, its catch at age and its surveys.

    Recruits follow a Beverton-Holt curve, R = a S/(b + S) exp(e), where e is AR(1) with the
    stationary sd `recruitment_sd`. Growth, maturity, M and selectivity are scaled to the number
    of ages, so few ages make a short-lived stock. The last age is a plus group. Observations
    have lognormal errors with the log-scale sds `catch_sd` and `index_sd`.

    Args:
        seed: The same seed gives the same stock.
        years: How many years of catch there are.
        ages: How many ages there are.
        indices: How many surveys there are. Later ones cover fewer years and ages.
        fbar: Fbar, as one number or one a year. By default it moves in random steps and ramps,
            between 0.4 and 2 times the F that leaves 40% of the spawning biomass per recruit.
        natural_mortality: M, as one number or one an age.
        selectivity: Relative F, one number an age. By default it is logistic.
        discards: The share of the catch that is discarded at the first age. It halves each age.
        survival_sd: The sd of the log deviations in survival, as in the state-space model.
        survival_rho: Their correlation between neighbouring ages, and between years.
        f_sd: The sd of a random walk that log F at each age takes about `fbar` x `selectivity`.
        catch_rho: The correlation of the catch's errors between neighbouring ages.
        index_rho: Likewise, for each survey.
        fleets: How many fleets share the F. Each takes older fish than the one before.
        first_year: The first catch year.
        first_age: The age of the recruits.
        steepness: Of the curve.
        unfished_recruits: The scale of the stock.
        recruitment_sd: Of log recruits about the curve.
        recruitment_rho: Their autocorrelation.
        catch_sd: Of the log catch at age.
        index_sd: Of the log indices.
        name: The stock's name.

    Returns:
        The stock and its truth.

    Examples:
        >>> import bayesfish as bf
        >>> bf.simulate_stock(seed=1, ages=5).stock.ages.tolist()
        [1, 2, 3, 4, 5]
    """
    settings = _Settings(
        seed=seed,
        years=years,
        ages=ages,
        indices=indices,
        first_year=first_year,
        first_age=first_age,
        steepness=steepness,
        unfished_recruits=unfished_recruits,
        recruitment_sd=recruitment_sd,
        recruitment_rho=recruitment_rho,
        catch_sd=catch_sd,
        index_sd=index_sd,
        discards=discards,
        survival_sd=survival_sd,
        survival_rho=survival_rho,
        f_sd=f_sd,
        catch_rho=catch_rho,
        index_rho=index_rho,
        fleets=fleets,
    )
    # Separate streams, so that a change to the observations leaves the population as it was.
    fishing, recruitment, landing, surveying, dying = np.random.default_rng(settings.seed).spawn(5)
    biology = _biology(settings, natural_mortality, selectivity)
    history = (
        _steps_and_ramps(settings.years, biology, fishing)
        if fbar is None
        else _numbers("fbar", fbar, settings.years, "year")
    )
    truth = _population(settings, biology, history, recruitment, dying)
    surveys = [_survey(k, settings, biology, truth, surveying) for k in range(settings.indices)]
    if surveys:
        by_survey = [q.expand_dims(index=[index.name]) for index, q in surveys]
        truth["catchability"] = xr.concat(by_survey, "index", join="outer")
    fbar_ages = truth["age"].values[biology.fbar_ages]
    data, by_fleet = _observe_catch(settings, biology, truth, landing)
    stock = Stock(
        data,
        tuple(index for index, _ in surveys),
        name=name,
        fbar=(int(fbar_ages[0]), int(fbar_ages[-1])),
        units={"catch": "t", "catch_numbers": "thousands", "stock_weight": "kg"},
        fleets=by_fleet,
    )
    return Simulation(stock, truth)


def _numbers(name: str, given: Any, size: int, each: str) -> Array:
    try:
        values = np.broadcast_to(np.asarray(given, dtype=float), size).copy()
    except (TypeError, ValueError):
        raise InputError(f"{name}: give one number, or {size} numbers, one each {each}.") from None
    if not (np.isfinite(values) & (values >= 0)).all():
        raise InputError(f"{name}: a value is negative or missing. Give numbers from 0 up.")
    return values


def _logistic(ages: int, middle: float, width: float) -> Array:
    return 1 / (1 + np.exp((middle - np.arange(ages)) / width))


def _biology(settings: _Settings, m: ArrayLike | None, selectivity: ArrayLike | None) -> _Biology:
    ages = settings.ages
    life = np.arange(1, ages + 1) / ages
    width = 0.3 + 0.04 * ages
    if m is None:
        m = 1.2 / ages**0.85 * (1 + 0.5 * np.exp(-np.arange(ages)))
    m = _numbers("natural_mortality", m, ages, "age")
    if m[-1] == 0:
        raise InputError("natural_mortality: the plus group never dies. Give it an M above 0.")
    if selectivity is None:
        selectivity = _logistic(ages, 0.2 * ages, width)
    selectivity = _numbers("selectivity", selectivity, ages, "age")
    fbar_ages = slice(max(1, round(0.25 * ages)), max(2, round(0.7 * ages)))
    if not selectivity[fbar_ages].any():
        raise InputError("selectivity: it is 0 at every age of Fbar. Select the middle ages.")
    maturity = _logistic(ages, 0.28 * ages, 0.8 * width)
    maturity[0] = 0.0
    weight = 0.3 * ages * (1 - np.exp(-2.2 * (life + 0.05))) ** 3
    return _Biology(m, weight, maturity, selectivity / selectivity[fbar_ages].mean(), fbar_ages)


def _steps_and_ramps(years: int, biology: _Biology, rng: np.random.Generator) -> Array:
    """Spells of 4 to 12 years, each of which jumps or slides to a new level."""
    grid = np.linspace(0, 1.5, 301)
    spawners = biology.ssb(biology.per_recruit(grid))
    f40 = np.interp(-0.4, -spawners / spawners[0], grid)
    log_f = [np.log(f40 * rng.uniform(0.4, 1.2))]
    while len(log_f) < years:
        length = int(rng.integers(4, 13))
        level = np.log(f40 * rng.uniform(0.4, 2.0))
        if rng.random() < 0.5:
            log_f += list(np.linspace(log_f[-1], level, length + 1)[1:])
        else:
            log_f += [log_f[-1] + np.clip(level - log_f[-1], -0.7, 0.7)] * length
    return np.exp(log_f[:years])


def _population(
    settings: _Settings,
    biology: _Biology,
    history: Array,
    rng: np.random.Generator,
    process: np.random.Generator,
) -> xr.Dataset:
    h, rho, lag = settings.steepness, settings.recruitment_rho, settings.first_age
    unfished_ssb = settings.unfished_recruits * biology.ssb(biology.per_recruit(0.0))
    a = 4 * h * settings.unfished_recruits / (5 * h - 1)
    b = unfished_ssb * (1 - h) / (5 * h - 1)

    # Unrecorded years at the first F, so that the first year's cohorts vary as the others do.
    lead_in = settings.ages + lag
    f = np.outer(np.concatenate([np.full(lead_in, history[0]), history]), biology.selectivity)
    deviation = _ar1(rng.normal(0, settings.recruitment_sd, len(f)), rho)
    steps = _ar1(process.normal(0, settings.f_sd, f[lead_in:].shape), _F_RHO)
    f[lead_in:] *= np.exp(steps.cumsum(axis=0))
    survival = _ar1(process.normal(0, settings.survival_sd, f.shape), settings.survival_rho[0])  # type: ignore[arg-type]
    survival = _ar1(survival.T, settings.survival_rho[1]).T * (np.arange(settings.ages) > 0)
    per_recruit = biology.per_recruit(history[0])
    numbers = np.empty_like(f)
    numbers[:] = per_recruit * np.maximum(a - b / biology.ssb(per_recruit), 0.05 * a)
    for y in range(1, len(f)):
        numbers[y] = survivors(numbers[y - 1], f[y - 1] + biology.m, plus_group=True)
        numbers[y] *= np.exp(survival[y])
        spawners = biology.ssb(numbers[max(y - lag, 0)])
        numbers[y, 0] = a * spawners / (b + spawners) * np.exp(deviation[y])

    numbers, f = numbers[lead_in:], f[lead_in:]
    fbar = f[:, biology.fbar_ages].mean(axis=1) if settings.f_sd else history
    truth = xr.Dataset(
        {
            "numbers": (("year", "age"), numbers),
            "f": (("year", "age"), f),
            "ssb": ("year", biology.ssb(numbers)),
            "fbar": ("year", fbar),
            "recruits": ("year", numbers[:, 0]),
            "biomass": ("year", numbers @ biology.weight),
            "catch": ("year", catch_numbers(numbers, f, biology.m) @ biology.weight),
            "recruitment_deviation": ("year", deviation[lead_in:]),
            "recruitment_a": a,
            "recruitment_b": b,
            "recruitment_sd": settings.recruitment_sd,
            "recruitment_rho": rho,
        },
        coords={
            "year": settings.first_year + np.arange(settings.years),
            "age": settings.first_age + np.arange(settings.ages),
        },
    )
    if settings.survival_sd:
        truth["survival_deviation"] = ("year", "age"), survival[lead_in:]
    if settings.fleets > 1:
        middles = np.linspace(0, settings.ages - 1, settings.fleets)[:, None]
        shares = 0.1 + np.exp(-(((np.arange(settings.ages) - middles) / settings.ages * 2) ** 2))
        truth["f_by_fleet"] = ("fleet", "year", "age"), f * (shares / shares.sum(axis=0))[:, None]
        truth["fleet"] = [f"fleet_{number + 1}" for number in range(settings.fleets)]
    return truth


def _ar1(shocks: Array, rho: float) -> Array:
    """Stationary series along the last axis, with the shocks' own variance."""
    for at in range(1, shocks.shape[-1]):
        shocks[..., at] = rho * shocks[..., at - 1] + np.sqrt(1 - rho**2) * shocks[..., at]
    return shocks


def _observe_catch(
    settings: _Settings, biology: _Biology, truth: xr.Dataset, rng: np.random.Generator
) -> tuple[xr.Dataset, xr.Dataset | None]:
    """The stock's data, and the catch by fleet if there are several."""
    caught = catch_numbers(truth["numbers"].values, truth["f"].values, biology.m)
    shares = (truth["f_by_fleet"] / truth["f"]).fillna(0).values if "fleet" in truth.dims else [1.0]
    errors = rng.normal(0, settings.catch_sd, (len(shares), *caught.shape))
    reported = caught * np.exp(_ar1(errors, settings.catch_rho)) * shares
    quantities = {
        "catch_numbers": reported.sum(axis=0),
        "catch_weight": biology.weight,
        "stock_weight": biology.weight,
        "natural_mortality": biology.m,
        "maturity": biology.maturity,
        "landed_share": 1 - settings.discards * 0.5 ** np.arange(settings.ages),
    }
    data = xr.Dataset(
        {k: (("year", "age"), v * np.ones(caught.shape)) for k, v in quantities.items()},
        coords={"year": truth["year"], "age": truth["age"]},
    )
    if len(shares) == 1:
        return data, None
    return data, truth["f_by_fleet"].copy(data=reported).to_dataset(name="catch_numbers")


def _survey(
    number: int, settings: _Settings, biology: _Biology, truth: xr.Dataset, rng: np.random.Generator
) -> tuple[Index, xr.DataArray]:
    """A survey at age, and its true catchability."""
    time, share, lacks = _SURVEYS[number % len(_SURVEYS)]
    ages = max(2, settings.ages - lacks)
    shape = _logistic(ages, rng.uniform(-0.05, 0.15) * settings.ages, 0.5 + 0.05 * settings.ages)
    q = xr.DataArray(
        10 ** rng.uniform(-3, -2) * shape, dims="age", coords={"age": truth["age"].values[:ages]}
    )
    present = truth["numbers"] * np.exp(-time * (truth["f"] + biology.m))
    expected = (present * q).isel(year=slice(-max(10, round(share * settings.years)), None))
    errors = _ar1(rng.normal(0, settings.index_sd, expected.shape), settings.index_rho)
    values = expected * np.exp(errors)
    return Index(f"survey_{number + 1}", values, timing=(time, time)), q
