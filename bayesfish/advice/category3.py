"""ICES's rules for category 3: stocks with a biomass index and no assessment."""

from typing import Annotated, ClassVar, NamedTuple

import numpy as np
from pydantic import Field

from bayesfish._types import Array
from bayesfish.advice import lengths
from bayesfish.errors import InputError
from bayesfish.project.relations import Span
from bayesfish.project.rules import Evidence, IndexRule, known_mean

_Positive = Annotated[float, Field(gt=0)]
LC_YEARS = 5


class Signs(NamedTuple):
    """What a rule reads, by (row, year). Its reference values come from the `past` years alone.

    `catch` is the dead catch. `f` is the mean length over its reference, where there are lengths.
    """

    years: np.ndarray
    past: int
    survey: Array
    catch: Array
    f: Array | None


class Category3Rule(IndexRule):
    """What the three rules share. `RFBRule` describes the settings."""

    holds: ClassVar[int] = 2
    formula: ClassVar[str]
    index_trigger: _Positive | None = None
    trigger_multiple: _Positive = 1.4
    index_years: int = Field(1, ge=1, le=10)
    multiplier: _Positive | None = None
    stability: tuple[Annotated[float, Field(ge=0, le=1)], Annotated[float, Field(ge=1)]] = (
        0.7,
        1.2,
    )
    linf: _Positive | None = None
    k: _Positive | None = None
    t0: float = 0.0
    length_cv: float = Field(0.1, gt=0, le=0.5)
    lc: _Positive | None = None

    @property
    def _m(self) -> float:
        return self.multiplier or 0.5

    @property
    def _reads_lengths(self) -> bool:
        return False

    def _factors(self, signs: Signs, last: Array) -> dict[str, Array]:
        """Those of the rule's own, which b and m then multiply."""
        raise NotImplementedError

    def _terms(self, signs: Signs, last: Array) -> dict[str, Array]:
        """Each term by its letter, and their `product`."""
        # A zero would put Itrigger at 0, where b could never act.
        past = signs.survey[:, : signs.past]
        lowest = np.nan_to_num(np.fmin.reduce(np.where(past > 0, past, np.nan), axis=1))
        trigger = np.full_like(last, self.index_trigger or self.trigger_multiple * lowest)
        latest = self._latest(signs.survey)
        b = np.where(latest > trigger, 1, latest / np.maximum(trigger, 1e-300))
        factors = self._factors(signs, last) | {"b": b, "m": np.full_like(last, self._m)}
        # An index of 0 closes the fishery, even where it leaves r or f with no value.
        product = np.where(b == 0, 0.0, np.prod(list(factors.values()), axis=0))
        return factors | {"I": latest, "Itrigger": trigger, "product": product}

    def _latest(self, values: Array, count: int | None = None) -> Array:
        """The mean of each row's last known values."""
        from_end = np.isfinite(values)[:, ::-1].cumsum(axis=1)[:, ::-1]
        return known_mean(np.where(from_end <= (count or self.index_years), values, np.nan))

    def _stabilised(self, product: Array, b: Array, last: Array) -> Array:
        held = np.clip(product, last * self.stability[0], last * self.stability[1])
        return np.where((b >= 1) & (last > 0), held, product)

    def _check(self, has_ages: bool, indices: int) -> None:
        """Refuse what an operating model cannot feed."""
        if self._reads_lengths and not (has_ages and self.linf and self.k):
            raise InputError(
                f"The rule '{self.use}' reads lengths, which are made from the catch at age. Give "
                "it `linf` and `k`, and an operating model with ages."
            )
        in_units = self.index_trigger or getattr(self, "harvest_rate", None)
        if in_units and indices > 1 and self.index is None:
            raise InputError("rule: a value is in the units of one index. Name that as `index`.")

    def _advise(self, evidence: Evidence) -> Array:
        data, last = evidence.reports, evidence.last_tac
        assert data is not None
        f = None
        if self._reads_lengths:
            assert self.linf and self.k and data.catch_numbers is not None
            classes, key = lengths.length_key(data.ages, self.linf, self.k, self.t0, self.length_cv)
            caught = np.einsum("rya,al->ryl", np.nan_to_num(data.catch_numbers), key)
            recent = caught[:, max(data.past - LC_YEARS, 0) : data.past].sum(axis=1)
            lc = np.full_like(last, self.lc or lengths.first_capture(classes, recent))[:, None]
            f = lengths.mean_length(classes, caught, lc) / lengths.reference_length(lc, self.linf)
        found = [
            self._terms(Signs(data.years, data.past, evidence.indices[name], data.catch, f), last)
            for name in ([self.index] if self.index else evidence.indices)
        ]
        product, b = (known_mean(np.column_stack([t[n] for t in found])) for n in ("product", "b"))
        return self._stabilised(product, b, last)


class RBRule(Category3Rule):
    """Advice = A r b m, the last resort where there are no lengths. It holds for two years.

    A is the last advice, r the index's last two years over the three before, b = min(1,
    I/Itrigger) and m = 0.5. The settings are those of `RFBRule`.

    Examples:
        >>> import bayesfish as bf
        >>> rule = bf.RBRule(index_trigger=0.5)
        >>> procedure = bf.Procedure(rule=rule)
    """

    use: ClassVar[str] = "rb"
    formula = "A r b m"

    def _factors(self, signs: Signs, last: Array) -> dict[str, Array]:
        # A zero may stand for a missing value, so it is never let raise the advice.
        before = signs.survey[:, -5:-2]
        ratio = known_mean(signs.survey[:, -2:]) / known_mean(np.where(before > 0, before, np.nan))
        return {"A": last, "r": ratio}


class RFBRule(RBRule):
    """Advice = A r f b m, for a growth rate below 0.32. It holds for two years.

    A is the last advice, and r the index's last two years over the three before. f is the mean
    length of the catch from Lc upward, over 0.75 Lc + 0.25 Linf, and b = min(1, I/Itrigger).

    Attributes:
        linf: Von Bertalanffy's asymptotic length.
        k: Its growth rate.
        t0: Its age at length 0. It and `length_cv` (0.1) make lengths from ages, in an MSE.
        lc: The length at first capture. By default, from the last five past years' lengths.
        index: The name of the biomass index. In an MSE, by default, every running one has its say.
        index_trigger: Itrigger. By default, `trigger_multiple` (1.4) times the lowest past value
            above 0.
        index_years: I is the mean of this many last values; 1 by default.
        multiplier: m. By default 0.95 for a `k` below 0.2, and else 0.9.
        stability: The least and greatest multiple of A, while b is 1; (0.7, 1.2) by default.

    Examples:
        >>> import bayesfish as bf
        >>> rule = bf.RFBRule(linf=58, k=0.11)
        >>> procedure = bf.Procedure(rule=rule)
    """

    use: ClassVar[str] = "rfb"
    formula = "A r f b m"
    linf: _Positive
    k: _Positive

    @property
    def _m(self) -> float:
        return self.multiplier or (0.95 if self.k < 0.2 else 0.9)

    @property
    def _reads_lengths(self) -> bool:
        return True

    def _factors(self, signs: Signs, last: Array) -> dict[str, Array]:
        assert signs.f is not None
        return super()._factors(signs, last) | {"f": self._latest(signs.f, 1)}


class CHRRule(Category3Rule):
    """Advice = I H b m, a constant harvest rate for a growth rate from 0.32 to 0.45.

    m is 0.5, and the other settings are those of `RFBRule`.

    Attributes:
        harvest_rate: H, of the dead catch. By default, the mean of catch/index over the past years
            with f > 1; or over all of them, in an MSE without `linf` and `k`.
        reference_years: The first and last of the years for that mean, in place of those.

    Examples:
        >>> import bayesfish as bf
        >>> rule = bf.CHRRule(harvest_rate=0.2)
        >>> procedure = bf.Procedure(rule=rule)
    """

    use: ClassVar[str] = "chr"
    formula = "I H b m"
    holds = 1
    harvest_rate: _Positive | None = None
    reference_years: Span | None = None

    @property
    def _reads_lengths(self) -> bool:
        return bool(self.linf) and not (self.harvest_rate or self.reference_years)

    def _factors(self, signs: Signs, last: Array) -> dict[str, Array]:
        first, final = self.reference_years or (-np.inf, np.inf)
        used = (signs.years >= first) & (signs.years <= final) & (signs.survey > 0)
        if signs.f is not None and not self.reference_years:
            used &= signs.f > 1
        rates = (signs.catch / np.where(used, signs.survey, np.nan))[:, : signs.past]
        rate = np.full_like(last, self.harvest_rate or known_mean(rates))
        return {"I": self._latest(signs.survey), "H": rate}
