"""What moves a stock's biology in a projection: density, other stocks, and stated shifts."""

from collections.abc import Callable, Mapping
from typing import Annotated, Any, ClassVar, Literal, Protocol, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from bayesfish._checks import require_count
from bayesfish._types import Array
from bayesfish.assess.model import settle_seed
from bayesfish.data.labels import spans
from bayesfish.data.stock import Stock
from bayesfish.errors import InputError
from bayesfish.population.equilibrium import Equilibrium
from bayesfish.population.harvest import Biology
from bayesfish.project.dynamics import AgePopulation, Population
from bayesfish.project.noise import Noise
from bayesfish.project.tables import Choice, function_name

# What a relation can change in our own models. A user's step adds its parameters.
AFFECTED = ("natural_mortality", "recruitment", "weight", "r", "K")
# Gives a stock's "biomass", "ssb" or "numbers", so many years ago.
Measure = Callable[[str, str, int], Array]
Effect = Callable[[Population, Measure], Population]


class Aged(Protocol):
    """What a relation needs of a conditioned stock with ages."""

    @property
    def name(self) -> str: ...
    @property
    def stock(self) -> Stock: ...
    @property
    def rows(self) -> int: ...
    @property
    def biology(self) -> Biology: ...
    def equilibrium(self) -> Equilibrium: ...


class Projection(Protocol):
    """What a relation needs of the projection that it acts in: its stocks, and how far it is."""

    models: Mapping[str, Any]
    iterations: range
    year: int

    def noise(self, name: str) -> Noise: ...


def _in_order(span: tuple[int, int]) -> tuple[int, int]:
    if span[0] > span[1]:
        raise InputError(f"{list(span)} runs backwards. Give the first, and then the last.")
    return span


Span = Annotated[tuple[int, int], AfterValidator(_in_order)]
_Positive = Annotated[float, Field(gt=0)]
_ByIteration = Annotated[
    _Positive | tuple[_Positive, ...], BeforeValidator(lambda given: np.asarray(given).tolist())
]


_Factors = Annotated[float, Field(ge=0)] | tuple[Annotated[float, Field(ge=0)], ...]


def _by_year_or_iteration(given: Any) -> Any:
    if "year" in getattr(given, "dims", ()):
        given = dict(zip(given["year"].values.tolist(), given.transpose("year", ...), strict=True))
    if isinstance(given, Mapping | pd.DataFrame) or (
        isinstance(given, pd.Series) and given.index.name != "iteration"
    ):
        return {year: np.asarray(values).tolist() for year, values in given.items()}
    return np.asarray(given, dtype=object).tolist()


class Influence(Choice):
    """Anything that changes one stock's biology in the projected years."""

    ages: Span | None = None

    def _wiring(self) -> tuple[str | None, str, tuple[str | None, str, int] | None]:
        """The stock affected and what of it; and the stock, measure and lag that it reads."""
        raise NotImplementedError

    def _effect(self, world: Projection, name: str) -> Effect:
        """Its effect on the stock `name`, in whichever year `world` has reached."""
        raise NotImplementedError

    def _counts(self) -> set[int]:
        """The lengths of any values that are by iteration."""
        return set()

    def _change(self, ages: np.ndarray, value: Any, how: str) -> Callable[[Array], Array]:
        column = np.reshape(value, (-1, 1))

        def change(old: Array) -> Array:
            new = old * column if how == "scale" else np.ones_like(old) * column
            if self.ages is None:
                return new
            return np.where((ages >= self.ages[0]) & (ages <= self.ages[1]), new, old)

        return change


class DensityDependentM(Influence):
    """M = M0 + (M1 - M0)(1 - min(B/B0, 1)), with B the total biomass at the start of the year.

    After Forrest, Holt and Kronlund (2018). M at age is scaled so that its maturity-weighted
    mean is this M. `m0`, `m1` and `b0` are each one number, or one for each iteration.

    Attributes:
        m0: M in the unfished stock.
        m1: M as the biomass nears zero.
        b0: By default, the unfished biomass that the stock-recruit curve gives at M = M0.
        cv: Of lognormal error with mean 1, drawn anew for each year and iteration.
        stock: Its name, where the operating model has several.
        ages: The first and last age that take this M. The others then keep their own.
        in_reference_points: Whether rules and statistics use the equilibria that include this
            relation. By default they keep those of the fitted M.

    Examples:
        >>> import bayesfish as bf
        >>> change = bf.DensityDependentM(m0=0.2, m1=0.4)
        >>> round(float(change.predict(biomass=50, b0=100)), 2)
        0.3
    """

    use: ClassVar[str] = "density-dependent-m"
    m0: _ByIteration
    m1: _ByIteration
    b0: _ByIteration | None = None
    cv: float = Field(0.0, ge=0)
    stock: str | None = None
    in_reference_points: bool = False

    def __init__(self, m0: Any = None, m1: Any = None, b0: Any = None, cv: Any = 0, **more: Any):
        given = {"m0": m0, "m1": m1, "b0": b0, "cv": cv}
        super().__init__(**{k: v for k, v in given.items() if v is not None}, **more)

    @model_validator(mode="after")
    def _same_lengths(self) -> Self:
        if len(counts := self._counts()) > 1 or 0 in counts:
            raise InputError(
                f"m0, m1 and b0 have {' and '.join(map(str, sorted(counts)))} values. Give each "
                "one number, or one for each iteration."
            )
        return self

    def predict(self, *, biomass: ArrayLike, b0: ArrayLike | None = None) -> Any:
        """M at this biomass, without error. Values by iteration run along the last axis."""
        b0 = self.b0 if b0 is None else b0
        if b0 is None:
            raise InputError("B0 is not known outside an operating model. Give `b0`.")
        try:
            biomass, b0 = np.asarray(biomass, dtype=float), np.asarray(b0, dtype=float)
            m = _mortality(np.array(self.m0), np.array(self.m1), biomass / np.maximum(b0, 1e-300))
        except ValueError:
            raise InputError(
                "Give `biomass` and `b0` as one number, or one an iteration."
            ) from None
        if not (np.all(biomass >= 0) and np.all(b0 > 0)):
            raise InputError("Give a `biomass` of 0 or above, and a `b0` above 0.")
        return m

    def simulate(
        self,
        n: int = 1,
        *,
        biomass: ArrayLike,
        b0: ArrayLike | None = None,
        seed: int | None = None,
    ) -> Array:
        """`n` noisy values of `predict`, along a new first axis: M exp(s z - s^2/2)."""
        require_count("n", n)
        m = self.predict(biomass=biomass, b0=b0)
        rng = np.random.default_rng(settle_seed(seed))
        return m * self._error(rng.standard_normal((n, *np.shape(m))))

    def __repr__(self) -> str:
        shown = {"M0": self.m0, "M1": self.m1, "B0": self.b0 or "unfished biomass at M0"}
        values = ", ".join(f"{name} = {_brief(value)}" for name, value in shown.items())
        where = f" of {self.stock}" * bool(self.stock)
        where += f" at ages {self.ages[0]}-{self.ages[1]}" if self.ages else ""
        equation = "M = M0 + (M1 - M0)(1 - min(B/B0, 1))"
        return f"Density-dependent M{where}: {equation}, with {values}, CV = {self.cv:g}"

    def _counts(self) -> set[int]:
        return {len(v) for v in (self.m0, self.m1, self.b0) if isinstance(v, tuple)}

    def _error(self, z: Array) -> Array:
        variance = np.log1p(self.cv**2)
        return np.exp(np.sqrt(variance) * z - variance / 2)

    def _wiring(self) -> tuple[str | None, str, tuple[str | None, str, int]]:
        return self.stock, "natural_mortality", (self.stock, "biomass", 0)

    def _law(self, model: Aged, pick: Callable[[Array], Array]) -> tuple[Array, Any]:
        """B0, and M at age by B/B0. `pick` takes the model's rows from values by iteration."""
        m0, m1 = pick(np.atleast_1d(self.m0)), pick(np.atleast_1d(self.m1))
        fitted, maturity = model.biology.natural_mortality, model.biology.maturity
        mean = (fitted * maturity).sum(axis=1) / maturity.sum(axis=1)

        def at_age(depletion: Array, error: Array | float = 1.0) -> Array:
            m = _mortality(m0, m1, depletion) * error
            if self.ages is None:
                return fitted * (m / mean)[:, None]
            return self._change(model.stock.ages, m, "set")(fitted)

        if self.b0 is not None:
            return pick(np.atleast_1d(self.b0)), at_age
        unfished = model.equilibrium().with_mortality(at_age(np.ones(model.rows)))
        b0 = unfished.at(0.0).biomass
        if not np.all(b0 > 0):
            raise InputError(
                f"At M0 = {_brief(self.m0)}, some iterations of '{model.name}' cannot replace "
                "themselves even unfished, so they have no B0. Lower `m0`, or give `b0`."
            )
        return b0, at_age

    def _effect(self, world: Projection, name: str) -> Effect:
        model = world.models[name]
        b0, at_age = self._law(
            model, lambda values: values[np.array(world.iterations) % len(values)]
        )

        def effect(population: Population, measure: Measure) -> Population:
            z = (
                world.noise(name).normal("natural mortality", world.year)
                if self.cv
                else np.zeros(1)
            )
            ratio = at_age(measure(name, "biomass", 0) / b0, self._error(z))
            fitted = model.biology.natural_mortality
            # Whatever an earlier relation did to M stays, as a multiple.
            return population.changed(
                "natural_mortality",
                lambda m: ratio * np.divide(m, fitted, out=np.ones_like(m), where=fitted > 0),
            )

        return effect


class Relation(Influence):
    """One stock's size sets or scales another's M, recruitment or weight (or its r or K).

    With x the source's size, the value is one of: (x/reference)^`power`; `intercept` + `slope` x,
    held at 0 or above; or `function`(x).

    Attributes:
        source: The stock that is measured.
        target: The stock that is affected. It may be the source.
        by: The source's total "biomass" or "numbers" at the start of the year, or its "ssb".
        affects: "natural_mortality", "recruitment" or "weight"; for a production stock "r" or "K",
            or any parameter of its own step.
        how: Whether the value is to "scale" what is affected, or to "set" it.
        lag: Years between the measurement and the effect.
        ages: The first and last age affected, for M and weight. By default, all.
        reference: The x at which the power is 1. By default, each iteration's last fitted x.
        function: A function of an array of x, or a fitted regression: one with `predict`, or
            with `slope` and `intercept`.
        power: Of x/reference.
        intercept: With `slope`, a straight line in x.

    Examples:
        >>> import bayesfish as bf
        >>> om = bf.life_history(iterations=20, seed=1)
        >>> change = bf.Relation(source="stock", target="stock", affects="weight", power=-0.1)
        >>> future = bf.forecast(om.with_relations(change), f=0.2, seed=1)
    """

    use: ClassVar[str] = "relation"
    source: str
    target: str
    by: Literal["biomass", "ssb", "numbers"] = "biomass"
    affects: str = "natural_mortality"
    how: Literal["scale", "set"] = "scale"
    lag: int = Field(0, ge=0)
    power: float | None = None
    reference: _Positive | None = None
    intercept: float | None = None
    slope: float | None = None
    function: Any = None

    @model_validator(mode="after")
    def _one_form(self) -> Self:
        line = (self.intercept is not None) + (self.slope is not None)
        if line == 1 or (self.power is not None) + line // 2 + (self.function is not None) != 1:
            raise InputError("Give one of: `power`; `intercept` and `slope`; or `function`.")
        if self.power is None and self.reference is not None:
            raise InputError("`reference` belongs to `power`. Leave it out.")
        if self.power is not None and self.how == "set":
            raise InputError('A power is a multiplier. Use how = "scale", or give a line.')
        given = self.function
        if not (given is None or callable(given) or {"predict", "slope"} & set(dir(given))):
            raise InputError(
                f"function: found {given!r:.60}. Give a Python function or a fitted regression; "
                "in a study file, use `power`, or `intercept` and `slope`."
            )
        return self

    def __repr__(self) -> str:
        x = f"{self.by} of {self.source}" + f" {self.lag} years before" * bool(self.lag)
        if self.power is not None:
            form = f"(x/{_brief(self.reference or 'its last fitted value')})^{self.power:g}"
        elif self.function is None:
            form = f"{self.intercept:g} + {self.slope:g} x"
        else:
            form = f"{function_name(self.function)}(x)"
        verb = "scaled by" if self.how == "scale" else "set to"
        return f"Relation: {self.affects} of {self.target} is {verb} {form}, with x the {x}"

    def _wiring(self) -> tuple[str, str, tuple[str, str, int]]:
        return self.target, self.affects, (self.source, self.by, self.lag)

    def _value(self, x: Array, last_fitted: Array) -> Any:
        given: Any = self if self.function is None else self.function
        if self.power is not None:
            return np.maximum(x / (self.reference or last_fitted), 1e-9) ** self.power
        if hasattr(given, "n_features_in_"):
            return np.maximum(np.ravel(given.predict(_design(given, x))), 0)
        if hasattr(given, "predict"):
            return np.maximum(np.ravel(given.predict(pd.DataFrame({self.by: x}))), 0)
        if hasattr(given, "slope"):
            return np.maximum(given.intercept + given.slope * x, 0)
        return given(x.copy())

    def _effect(self, world: Projection, name: str) -> Effect:
        ages = world.models[name].stock.ages
        last_fitted = world.models[self.source].measure(self.by, 1)

        def effect(population: Population, measure: Measure) -> Population:
            x = measure(self.source, self.by, self.lag)
            value = np.asarray(self._value(x, last_fitted), dtype=float)
            allowed = value > 0 if self.affects in ("r", "K") else value >= 0
            if value.shape not in ((), x.shape) or not np.all(allowed & np.isfinite(value)):
                raise InputError(
                    f"{self!r}. In {world.year} it gave {np.ravel(value[~allowed])[:3]} of "
                    f"{value.size} values for {x.size} iterations. It must give one finite "
                    "value for each, 0 or above (above 0 for r and K)."
                )
            if (self.affects, self.how) == ("recruitment", "set"):
                assert isinstance(population, AgePopulation)
                population = population.without_curve()
            return population.changed(self.affects, self._change(ages, value, self.how))

        return effect


class Shift(Influence):
    """A stated change, for a robustness case such as a recruitment failure or a rise in M.

    Attributes:
        affects: "recruitment", "natural_mortality" or "weight"; for a production stock "r" or "K",
            or any parameter of its own step.
        factor: What that is multiplied by: a number; a list with one for each iteration; or a
            table or a series by year, of either. A year that the table lacks is not changed.
        start: The first calendar year of the change. By default, the first projected year.
        end: Its last year. By default it lasts.
        stock: Its name, where the operating model has several.
        ages: The first and last age affected, for M and weight. By default, all.

    Examples:
        >>> import bayesfish as bf
        >>> om = bf.life_history(iterations=20, seed=1)
        >>> change = bf.Shift(affects="recruitment", factor={2026: 0.1, 2027: 0.5})
        >>> future = bf.forecast(om.with_relations(change), f=0.2, seed=1)
    """

    use: ClassVar[str] = "shift"
    affects: str
    factor: Annotated[_Factors | dict[int, _Factors], BeforeValidator(_by_year_or_iteration)]
    start: int | None = None
    end: int | None = None
    stock: str | None = None

    @model_validator(mode="after")
    def _possible(self) -> Self:
        if self.start is not None and self.end is not None:
            _in_order((self.start, self.end))
        if not self._factors or 0 in self._counts():
            raise InputError("factor: it is empty. Give a number, or values by year or iteration.")
        if min(map(np.min, self._factors.values())) == 0 and self.affects != "recruitment":
            raise InputError(f"factor: {self.affects} cannot be 0. Give a factor above 0.")
        if isinstance(self.factor, dict) and (self.start, self.end) != (None, None):
            raise InputError("A `factor` by year has its own years. Leave out `start` and `end`.")
        return self

    def __repr_args__(self) -> Any:
        values = tuple(np.hstack(list(self._factors.values())))
        factor = _brief(values)
        if isinstance(self.factor, dict):
            factor = f"{min(values):g} to {max(values):g} in {spans(sorted(self.factor))}"
        is_one = isinstance(self.factor, float)
        return [
            (n, factor if n == "factor" and not is_one else v) for n, v in super().__repr_args__()
        ]

    @property
    def _factors(self) -> dict[Any, Any]:
        """By year, or else under None."""
        return self.factor if isinstance(self.factor, dict) else {None: self.factor}

    @property
    def _first_year(self) -> int | None:
        return min(self.factor) if isinstance(self.factor, dict) else self.start

    def _counts(self) -> set[int]:
        return {len(values) for values in self._factors.values() if isinstance(values, tuple)}

    def _wiring(self) -> tuple[str | None, str, None]:
        return self.stock, self.affects, None

    def _effect(self, world: Projection, name: str) -> Effect:
        ages, rows = world.models[name].stock.ages, np.array(world.iterations)
        start, end = self.start or -np.inf, self.end or np.inf
        factors = {y: np.take(values, rows, mode="wrap") for y, values in self._factors.items()}

        def effect(population: Population, measure: Measure) -> Population:
            factor = factors.get(world.year, factors.get(None))
            if factor is None or not start <= world.year <= end:
                return population
            return population.changed(self.affects, self._change(ages, factor, "scale"))

        return effect


def _mortality(m0: Array, m1: Array, depletion: Array) -> Array:
    return m0 + (m1 - m0) * (1 - np.minimum(depletion, 1))


def _design(regression: Any, x: Array) -> Any:
    """x as a scikit-learn model wants it: one column, named as it was in the fit."""
    names = getattr(regression, "feature_names_in_", None)
    return x[:, None] if names is None else pd.DataFrame(x[:, None], columns=names)


def _brief(value: float | str | tuple[float, ...]) -> str:
    if isinstance(value, tuple):
        return f"{min(value):g} to {max(value):g} by iteration"
    return value if isinstance(value, str) else f"{value:g}"
