"""Priors as small values that can be saved, and turned into SciPy's form or a graph's."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import lru_cache
from numbers import Real
from statistics import NormalDist
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from pydantic import model_serializer, model_validator

from bayesfish._spec import Spec
from bayesfish._types import Array
from bayesfish.assess.prior_tables import DensityTable, tabulate
from bayesfish.errors import InputError, suggest

SETTINGS = {
    "Flat": (),
    "LogFlat": (),
    "Uniform": (),
    "LogUniform": (),
    "Normal": ("mu", "sigma"),
    "LogNormal": ("median", "sigma"),
    "HalfNormal": ("sigma",),
    "Exponential": ("lam",),
    "Gamma": ("alpha", "beta"),
    "InverseGamma": ("alpha", "beta"),
    "Beta": ("alpha", "beta"),
    "StudentT": ("mu", "sigma", "nu"),
    "Tabulated": ("table",),
}
_ON_THE_LINE = ("Flat", "Uniform", "Normal", "StudentT")
LOCATIONS = {"Normal": "mu", "LogNormal": "median"}


class Prior(Spec):
    """A distribution for one parameter, with PyMC's names, or a plausible range.

    `Prior(dist="LogNormal", median=0.42, sigma=0.37)` is a distribution, which `lower` and
    `upper` truncate. `Prior(range=(0.2, 0.8))` is the lognormal with 90% of its mass in that
    range. A model takes a plain table with the same keys, or a pair for a range, too. It also
    takes any continuous distribution of PyMC, as in `pm.Weibull.dist(2, 0.4)`, of PreliZ or of
    SciPy. One that has no name here is kept as a `table` of its density.

    Attributes:
        dist: PyMC's name, such as "LogNormal" or "Beta".
        mu: With `sigma` and `nu`, a location, a scale and degrees of freedom.
        median: Of a lognormal, in place of `mu`.
        alpha: With `beta`, the shapes of a beta or a gamma.
        lam: The rate of an exponential.
        lower: With `upper`, where it is truncated.

    Examples:
        >>> import bayesfish as bf
        >>> prior = bf.Prior(dist="LogNormal", median=0.42, sigma=0.37)
        >>> model = bf.model("production", priors={"r": prior})
    """

    dist: str
    mu: float | None = None
    median: float | None = None
    sigma: float | None = None
    alpha: float | None = None
    beta: float | None = None
    lam: float | None = None
    nu: float | None = None
    lower: float | None = None
    upper: float | None = None
    table: DensityTable | None = None

    def __init__(self, /, **settings: Any) -> None:
        super().__init__(**_spell_out(settings))

    @model_validator(mode="wrap")
    @classmethod
    def _accept_a_pair(cls, value: Any, handler: Any) -> Any:
        if isinstance(value, list | tuple):
            return cls(range=value)
        if isinstance(value, int | float | str):
            raise InputError(
                f"{value!r} is not a prior. Give a range such as [0.2, 0.8], or a distribution "
                'such as { dist = "LogNormal", median = 0.4, sigma = 0.5 }.'
            )
        if hasattr(value, "owner"):
            from bayesfish.assess.graph.distributions import described

            return cls._from_distribution(*described(value))
        if hasattr(value, "rvs") and hasattr(value, "logpdf"):
            return cls._from_frozen(value)
        return handler(value)

    @classmethod
    def _from_frozen(cls, frozen: Any) -> Self:
        """From a distribution of PreliZ, whose settings have PyMC's names, or of SciPy."""
        if getattr(frozen, "kind", None) == "discrete" or not getattr(frozen, "is_frozen", True):
            raise InputError("A prior is a continuous distribution with its parameters set.")
        name = getattr(getattr(frozen, "dist", None), "name", None)
        if isinstance(name, str) and hasattr(frozen, "kwds"):
            settings = dict(enumerate(frozen.args)) | frozen.kwds
        else:
            name = type(frozen).__name__
            known = SETTINGS | {"LogNormal": ("mu", "sigma"), "Uniform": ("lower", "upper")}
            settings = {key: getattr(frozen, key) for key in known.get(name, frozen.param_names)}
        return cls._from_distribution(
            name, settings, frozen.logpdf, lambda n: frozen.rvs(size=n, random_state=0)
        )

    @classmethod
    def _from_distribution(
        cls,
        name: str,
        settings: Mapping[Any, Any],
        log_density: Callable[[Array], Array],
        draw: Callable[[int], Array],
    ) -> Self:
        numbers = {k: v for k, v in settings.items() if isinstance(v, Real | np.ndarray)}
        if any(np.size(value) != 1 for value in numbers.values()) and name in SETTINGS:  # type: ignore[arg-type]
            raise InputError("A prior is a distribution of one number. Give it single values.")
        plain = {key: float(np.ravel(v)[0]) for key, v in numbers.items() if np.size(v) == 1}  # type: ignore[arg-type]
        if name in SETTINGS:
            return cls(dist=name, **plain)
        shown = (f"{k}={v:.4g}" if isinstance(k, str) else f"{v:.4g}" for k, v in plain.items())
        label = f"{name}({', '.join(shown)})"
        return cls(dist="Tabulated", table=tabulate(label, log_density, draw))

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.dist not in SETTINGS:
            named = [name for name in SETTINGS if name != "Tabulated"]
            raise InputError(f"Unknown distribution '{self.dist}'. {suggest(self.dist, named)}")
        needed = SETTINGS[self.dist] + ("lower", "upper") * self.dist.endswith("Uniform")
        given = {name for name, value in self if value is not None} - {"dist"}
        if not set(needed) <= given <= {*needed, "lower", "upper"}:
            raise InputError(
                f"{self.dist} takes {', '.join(needed) or 'no settings'}, but was given "
                f"{', '.join(sorted(given)) or 'none'}."
            )
        for name in needed:
            signed = name in ("mu", "table") or self.dist == "Uniform"
            if not signed and getattr(self, name) <= 0:
                raise InputError(f"The {name} of a {self.dist} prior must be above zero.")
        lower, upper = self._support()
        if lower >= upper:
            raise InputError(f"The prior {self} allows no values. Set lower below upper.")
        return self

    @model_serializer(mode="wrap")
    def _leave_out_unset(self, handler: Any) -> dict[str, Any]:
        return {key: value for key, value in handler(self).items() if value is not None}

    def __str__(self) -> str:
        if self.table:
            cut = self.lower is not None or self.upper is not None
            return self.table.label + cut * " from {:.4g} to {:.4g}".format(*self._support())
        settings = (f"{k}={v:.4g}" for k, v in self if k != "dist" and v is not None)
        return f"{self.dist}({', '.join(settings)})"

    def _support(self) -> tuple[float, float]:
        lower = -np.inf if self.dist in _ON_THE_LINE else 0.0
        upper = 1.0 if self.dist == "Beta" else np.inf
        if self.table:
            lower, upper = self.table.support
        return (
            lower if self.lower is None else max(lower, self.lower),
            upper if self.upper is None else min(upper, self.upper),
        )

    def _within(self, lower: float, upper: float) -> Self:
        """Truncated to the values that a parameter can take."""
        low, high = self._support()
        changes = {"lower": lower} if lower > low else {}
        if upper < high:
            changes["upper"] = upper
        return self.replace(**changes) if changes else self

    @property
    def _inside(self) -> float:
        """Some value within the bounds."""
        low, high = self._support()
        if np.isfinite(high - low):
            return (low + high) / 2
        return low + 1 if np.isfinite(low) else high - 1 if np.isfinite(high) else 0.0

    @property
    def _middle(self) -> float:
        """The median, where there is one."""
        if self.median and self.lower is self.upper is None:
            return self.median
        return _median(self) if self._is_proper else self._inside

    @property
    def _is_proper(self) -> bool:
        return not self.dist.endswith("Flat")

    def _scipy(self) -> Any:
        """The distribution before truncation."""
        from scipy import stats

        if not self._is_proper:
            raise InputError(f"A {self.dist} prior cannot be drawn from. Give a proper prior.")
        if self.table:
            return self.table
        a, b, c = self._settings()
        low, high = self._support()
        return {
            "Uniform": lambda: stats.uniform(low, high - low),
            "LogUniform": lambda: stats.loguniform(low, high),
            "Normal": lambda: stats.norm(a, b),
            "LogNormal": lambda: stats.lognorm(b, scale=a),
            "HalfNormal": lambda: stats.halfnorm(scale=a),
            "Exponential": lambda: stats.expon(scale=1 / a),
            "Gamma": lambda: stats.gamma(a, scale=1 / b),
            "InverseGamma": lambda: stats.invgamma(a, scale=b),
            "Beta": lambda: stats.beta(a, b),
            "StudentT": lambda: stats.t(c, a, b),
        }[self.dist]()

    def _settings(self) -> tuple[float, float, float]:
        a, b, c = ([getattr(self, name) for name in SETTINGS[self.dist]] + [0.0] * 3)[:3]
        return a, b, c

    def _quantile(self, probability: ArrayLike) -> Array:
        distribution = self._scipy()
        low, high = distribution.cdf(self._support())
        return np.asarray(distribution.ppf(low + np.asarray(probability) * (high - low)))

    def _draw(self, rng: np.random.Generator, size: int | tuple[int, ...]) -> Array:
        return self._quantile(rng.uniform(size=size))

    def _log_density(self, value: ArrayLike) -> Array:
        x = np.asarray(value, dtype=float)
        if not self._is_proper:
            return -np.log(x) if self.dist == "LogFlat" else np.zeros_like(x)
        distribution = self._scipy()
        low, high = distribution.cdf(self._support())
        if not high > low:
            raise InputError(f"The prior {self} has no mass between its bounds. Move the bounds.")
        return np.asarray(distribution.logpdf(x) - np.log(high - low))

    def _as_tree(self) -> "PriorForm":
        """The centre of a normal or a lognormal often follows the data, so it is an input."""
        settings = {name: value for name, value in self if value is not None}
        return PriorForm(settings, settings.pop(LOCATIONS.get(self.dist, ""), None))


@lru_cache(maxsize=256)
def _median(prior: Prior) -> float:
    """SciPy takes a millisecond to make a distribution, and each refit asks again."""
    return float(prior._quantile(0.5))


@dataclass(frozen=True)
class PriorForm:
    """What a graph sees of a `Prior`. In a graph its `location` is a symbol."""

    INPUTS = ("location",)

    settings: Mapping[str, Any]
    location: Any

    @property
    def prior(self) -> Prior:
        """Without its location."""
        return Prior.model_construct(**self.settings)


def _spell_out(settings: Mapping[str, Any]) -> dict[str, Any]:
    """Turn a range, or a lognormal given by the mean of its log, into the stored keys."""
    plain = dict(settings)
    if "range" in plain:
        try:
            low, high = (float(limit) for limit in plain.pop("range"))
        except (TypeError, ValueError):
            low = high = 0.0
        if not 0 < low < high or set(plain) - {"lower", "upper"}:
            raise InputError(
                f"The range {settings['range']!r} must be two positive numbers, the smaller "
                "first, with no distribution beside it."
            )
        sigma = np.log(high / low) / (2 * NormalDist().inv_cdf(0.95))
        plain |= {"dist": "LogNormal", "median": (low * high) ** 0.5, "sigma": float(sigma)}
    by_log = isinstance(plain.get("mu"), int | float) and plain.get("median") is None
    if plain.get("dist") == "LogNormal" and by_log:
        plain["median"] = float(np.exp(plain.pop("mu")))
    return plain
