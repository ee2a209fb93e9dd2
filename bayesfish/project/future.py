"""What is assumed of the coming years, stated once for forecasts, advice and the loop."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import BeforeValidator, Field, field_validator, model_validator

from bayesfish._spec import Spec
from bayesfish.data.labels import spans
from bayesfish.errors import InputError, suggest
from bayesfish.project.relations import Span

WEIGHTS = ("stock_weight", "catch_weight", "landings_weight", "discards_weight")
SHARES = ("maturity", "f_before_spawning", "m_before_spawning", "landed_share")
BIOLOGY = (*WEIGHTS, "natural_mortality", *SHARES)
# What each key governs, and the key that it falls back on.
WINDOWS = {
    "biology_years": ("natural_mortality", *SHARES[:3]),
    "weight_years": WEIGHTS,
    "selectivity_years": ("selectivity",),
    "discard_years": ("landed_share",),
}
_FALLS_BACK = {"weight_years": "biology_years", "discard_years": "selectivity_years"}


def _plain(given: Any) -> Any:
    """From NumPy's, pandas's and xarray's containers. A frame has a row a year."""
    given = given.to_pandas() if hasattr(given, "to_pandas") else given
    if hasattr(given, "columns"):
        return dict(zip(given.index.tolist(), given.to_numpy().tolist(), strict=True))
    if hasattr(given, "items"):
        return {_plain(key): _plain(value) for key, value in given.items()}
    if isinstance(given, range):
        return list(given)
    return given.tolist() if hasattr(given, "tolist") else given


def _count_or_pair(given: Any) -> Any:
    given = _plain(given)
    if isinstance(given, int) and given > 1000:
        raise InputError(f"Found {given}. Give a number of last years, or [{given}, {given}].")
    return given


Years = Annotated[Annotated[int, Field(ge=1)] | Span, BeforeValidator(_count_or_pair)]
YearList = Annotated[
    tuple[int, ...], BeforeValidator(lambda v: [v] if isinstance(v, int) else _plain(v))
]
_Amount = Annotated[float, Field(ge=0)]
_ByAge = _Amount | tuple[_Amount, ...]
Recruits = _Amount | dict[Literal["mean", "resample"], Years]


class Future(Spec):
    """The settings that `condition` describes under these names."""

    mean_years: int = Field(3, ge=1)
    biology_years: Years | None = None
    selectivity_years: Years | None = None
    weight_years: Years | None = None
    discard_years: Years | None = None
    resample: bool = False
    at_age: dict[str, _ByAge | dict[int, _ByAge]] = {}
    recruits: Recruits | dict[int, Recruits] | None = None
    survivors: Annotated[float, Field(gt=0)] | dict[int, _Amount] | tuple[_Amount, ...] | None = (
        None
    )
    later_years: bool = True

    @field_validator("at_age", "recruits", "survivors", mode="before")
    @classmethod
    def _containers(cls, given: Any) -> Any:
        return _plain(given)

    @model_validator(mode="after")
    def _known_quantities(self) -> Self:
        known = [*BIOLOGY, "selectivity"]
        for name, given in self.at_age.items():
            if name not in known:
                raise InputError(f"at_age: there is no '{name}'. {suggest(name, known)}")
            values = given.values() if isinstance(given, dict) else [given]
            if name in SHARES and any(np.max(one, initial=0) > 1 for one in values):
                raise InputError(f"at_age: '{name}' is a share. Give values from 0 to 1.")
        for one in (self.recruits, *self._recruits_by_year.values()):
            if isinstance(one, dict) and not self._is_by_year(one) and len(one) != 1:
                raise InputError('recruits: give one of "mean" and "resample", with its years.')
        return self

    @staticmethod
    def _is_by_year(given: Any) -> bool:
        return isinstance(given, Mapping) and any(isinstance(key, int) for key in given)

    @property
    def _recruits_by_year(self) -> Mapping[int, Any]:
        return self.recruits if self._is_by_year(self.recruits) else {}  # type: ignore[return-value]

    def recruits_in(self, year: int) -> Recruits | None:
        given: Any = self.recruits
        return given.get(year) if self._is_by_year(given) else given

    def span_of(self, quantity: str) -> Years:
        key = next(key for key, names in WINDOWS.items() if quantity in names)
        return getattr(self, key) or getattr(self, _FALLS_BACK.get(key, key)) or self.mean_years


def window(span: Years, years: np.ndarray, usable: np.ndarray | bool = True) -> np.ndarray:
    """By ([row,] year), the usable years of a pair, or so many of the last usable ones."""
    usable = usable & np.ones(len(years), bool)
    if isinstance(span, int):
        return usable & (usable[..., ::-1].cumsum(axis=-1)[..., ::-1] <= span)
    return usable & (years >= span[0]) & (years <= span[1])


def require_within(key: str, span: Years | None, years: np.ndarray) -> None:
    if isinstance(span, tuple) and (span[0] < years[0] or span[1] > years[-1]):
        raise InputError(f"{key}: found {list(span)}. Give two years within {spans(years)}.")
