"""The choices of a stochastic equilibrium, and the points that are given and kept."""

from itertools import pairwise
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import BeforeValidator, Field, field_validator, model_validator

from bayesfish._limits import MAX_YEARS
from bayesfish._spec import Spec
from bayesfish.errors import InputError
from bayesfish.population.recruitment import known_curve
from bayesfish.project.levels import ICES_POINTS
from bayesfish.project.relations import Span

_Positive = Annotated[float, Field(gt=0)]
_Curves = Annotated[tuple[str, ...], BeforeValidator(lambda v: [v] if isinstance(v, str) else v)]
_Grid = Annotated[
    tuple[Annotated[float, Field(ge=0)], ...],
    BeforeValidator(lambda given: given.tolist() if isinstance(given, np.ndarray) else given),
    Field(min_length=10, max_length=200),
]
_ORDERS = (("blim", "bpa"), ("fmsy_lower", "fmsy", "fmsy_upper"))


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
    sigma: float | None = Field(None, ge=0, le=2)
    recruitment: _Curves = ()
    breakpoint: _Positive | Literal["blim", "bloss"] | None = None
    recruitment_years: Span | None = None
    autocorrelation: bool = True
    biology_years: Span | None = None
    selectivity_years: Span | None = None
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
