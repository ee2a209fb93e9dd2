"""The choices of a stochastic equilibrium, and the points that are given and kept."""

from collections.abc import Iterator
from itertools import pairwise
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import BeforeValidator, Field, field_validator, model_validator

from bayesfish._limits import MAX_YEARS
from bayesfish._spec import Spec
from bayesfish.errors import InputError
from bayesfish.population.recruitment import known_curve
from bayesfish.project.future import YearList, Years
from bayesfish.project.levels import ICES_POINTS

_Positive = Annotated[float, Field(gt=0)]
_Curves = Annotated[tuple[str, ...], BeforeValidator(lambda v: [v] if isinstance(v, str) else v)]
_Grid = Annotated[
    tuple[Annotated[float, Field(ge=0)], ...],
    BeforeValidator(lambda given: given.tolist() if isinstance(given, np.ndarray) else given),
    Field(min_length=10, max_length=200),
]
_ORDERS = (("blim", "bpa"), ("fmsy_lower", "fmsy", "fmsy_upper"))
# No point that is worked out may stand out of this order with one that is given.
_RANKS = (("blim", "bpa", "btrigger"), ("fmsy_lower", "fmsy", "fmsy_upper", "fpa", "flim"))


class EqSimSettings(Spec):
    """The settings of `eqsim`, which describes them."""

    blim: _Positive | None = None
    bpa: _Positive | None = None
    btrigger: float | None = Field(None, ge=0)
    flim: _Positive | None = None
    fpa: _Positive | None = None
    fp05: _Positive | None = None
    fmsy: _Positive | None = None
    fmsy_lower: _Positive | None = None
    fmsy_upper: _Positive | None = None
    fmsy_uncapped: _Positive | None = None
    msy: _Positive | None = None

    stock_type: Literal[1, 2, 3, 4, 5, 6] | None = None
    blim_from: YearList = ()
    precautionary: bool = True
    sigma: float | None = Field(None, ge=0, le=2)
    recruitment: _Curves = ()
    breakpoint: _Positive | Literal["blim", "bloss"] | None = None
    recruitment_years: Years | None = None
    leave_out: YearList = ()
    extra_lag: int = Field(0, ge=0, le=5)
    autocorrelation: bool = True
    biology_years: Years | None = None
    selectivity_years: Years | None = None
    survival: Literal["mean", "recent"] = "mean"
    mean_biology: bool = False
    mean_selectivity: bool = False
    f_cv: float = Field(0.212, ge=0, le=2)
    f_phi: float = Field(0.423, gt=-1, lt=1)
    ssb_cv: float = Field(0.0, ge=0, le=2)
    f: _Grid | None = None
    draws: Literal["posterior", "best"] = "posterior"
    iterations: int = Field(1000, ge=20, le=20_000)
    years: int = Field(200, ge=20, le=MAX_YEARS)

    @field_validator("recruitment")
    @classmethod
    def _known_curves(cls, names: Any) -> Any:
        return tuple(dict.fromkeys(known_curve(name) for name in names))

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.breakpoint and self.recruitment and "segmented" not in self.recruitment:
            raise InputError('`breakpoint` is of the curve "segmented". Add that, or leave it out.')
        if self.blim and self.stock_type:
            raise InputError("`stock_type` is a way to find Blim, and `blim` is given. Keep one.")
        if self.blim_from and (self.blim or self.stock_type):
            raise InputError("`blim_from` sets Blim, as `blim` and `stock_type` do. Keep one.")
        if self.f and not (np.diff(self.f) > 0).all():
            raise InputError("f: give the values of F in rising order, each once.")
        given = self.given
        for order in (*_ORDERS, *[("blim", "btrigger")] * bool(self.btrigger)):
            for low, high in pairwise(name for name in order if name in given):
                if given[low] > given[high]:
                    raise InputError(f"`{low}` is above `{high}`. Were the two swapped?")
        return self

    @property
    def given(self) -> dict[str, float]:
        return {name: v for name in ICES_POINTS if (v := getattr(self, name)) is not None}

    @property
    def proposes_type(self) -> bool:
        """Whether nothing that was given decides Blim."""
        return not (self.blim or self.bpa or self.stock_type or self.blim_from)

    def in_order(self, name: str, value: float) -> tuple[float, str | None]:
        """The nearest value that the given points allow, and the one that it was moved to."""
        order = next((order for order in _RANKS if name in order), (name,))
        place, given, moved_to = order.index(name), self.given, None
        if "fp05" in given:  # which is Fpa, unless that is given too
            given.setdefault("fpa", given["fp05"])
        for other in order[place + 1 :]:
            if given.get(other) and value > given[other]:
                value, moved_to = given[other], other
        for other in order[:place]:
            if value < given.get(other, 0):
                value, moved_to = given[other], other
        return value, moved_to

    def conflicts(self) -> Iterator[str]:
        """Warnings of given points that ICES would not adopt together."""
        given = self.given
        for limit in ("fpa", "fp05", "flim"):
            if given.get("fmsy", 0) > given.get(limit, np.inf):
                yield f"The given `fmsy` is above the given `{limit}`. Both are kept."

    def unused(self) -> Iterator[str]:
        """Notes on settings that others leave with nothing to do."""
        reasons = {
            "sigma": self.blim and self.bpa and "`blim` and `bpa` are both given",
            "f_phi": self.f_cv == 0 and "`f_cv` is 0",
            "ssb_cv": self.btrigger == 0 and "a `btrigger` of 0 leaves no rule to see the SSB",
        }
        for key, reason in reasons.items():
            if reason and key in self.model_fields_set and getattr(self, key):
                yield f"`{key}` is not used, since {reason}."
        if "precautionary" in self.model_fields_set and not self.proposes_type:
            yield "`precautionary` is not used, since `blim`, `bpa` or `stock_type` is given."
