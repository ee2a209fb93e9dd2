"""The choices that turn a fit into an operating model."""

from typing import Annotated, Any, Literal, Self, TypedDict

from pydantic import BeforeValidator, Field, field_validator, model_validator

from bayesfish.assess.formula_model import as_tables
from bayesfish.errors import InputError, suggest
from bayesfish.population.recruitment import known_curve
from bayesfish.project import levels
from bayesfish.project.future import Future, YearList, Years
from bayesfish.project.relations import Influence
from bayesfish.project.tables import choose

AnyRelation = Annotated[Influence, BeforeValidator(lambda t: choose(Influence, t, "relation"))]
PA_MARGIN = 1.4
CURVE_SETTINGS = ("recruitment", "recruitment_a", "recruitment_b", "recruitment_years")
AGE_ONLY = (
    *CURVE_SETTINGS,
    *("recruitment_sd", "recruitment_rho", "deviations", "bias_correction", "covariates"),
    *("precautionary", "survival", "leave_out", "extra_lag"),
    *(key for key in Future.model_fields if key != "mean_years"),
)


class ConditionKeywords(TypedDict, total=False):
    """The keywords of `condition`, so that an editor can complete them."""

    draws: str
    recruitment: str
    deviations: str
    survival: str
    reference: str
    recruitment_a: float
    recruitment_b: float
    recruitment_rho: float
    process_sd: float
    max_f: float
    recruitment_sd: float | str
    bpa: float | str
    blim: float | str
    bias_correction: bool
    stochastic_msy: bool
    precautionary: bool
    resample: bool
    later_years: bool
    mean_years: int
    extra_lag: int
    biology_years: int | tuple[int, int]
    selectivity_years: int | tuple[int, int]
    weight_years: int | tuple[int, int]
    discard_years: int | tuple[int, int]
    at_age: Any
    recruits: Any
    survivors: Any
    recruitment_years: Any
    leave_out: Any
    covariates: Any
    relations: Any


class Conditioning(Future):
    """The settings of `condition`, which describes them."""

    draws: Literal["posterior", "best"] = "posterior"
    recruitment: str | None = None
    recruitment_a: float | None = Field(None, gt=0)
    recruitment_b: float | None = Field(None, ge=0)
    recruitment_years: Years | None = None
    leave_out: YearList = ()
    extra_lag: int = Field(0, ge=0, le=5)
    recruitment_sd: Annotated[float, Field(ge=0)] | Literal["pooled"] | None = None
    recruitment_rho: float | None = Field(None, gt=-1, lt=1)
    deviations: Literal["lognormal", "ar1", "resample", "kernel"] | None = None
    bias_correction: bool = False
    covariates: Annotated[dict[str, float | dict[int, float]], BeforeValidator(as_tables)] = {}
    process_sd: float | None = Field(None, ge=0)
    survival: Literal["mean", "recent"] = "mean"
    stochastic_msy: bool = False
    max_f: float | None = Field(None, gt=0)
    bpa: levels.BiomassLevel | None = None
    blim: levels.BiomassLevel | None = None
    precautionary: bool = True
    reference: Literal["iteration", "median"] = "iteration"
    relations: tuple[AnyRelation, ...] = ()
    points: dict[str, Annotated[float, Field(ge=0)]] = {}
    # Set by `condition`, from the stock-recruit pairs.
    proposed_blim: float | None = Field(None, gt=0)

    @field_validator("points")
    @classmethod
    def _known_points(cls, points: dict[str, float]) -> dict[str, float]:
        known = [*levels.ICES_POINTS, "bmsy"]
        if unknown := [name for name in points if name not in known]:
            raise InputError(
                *(f"'{name}' is not a point. {suggest(name, known)}" for name in unknown)
            )
        return points

    @field_validator("recruitment")
    @classmethod
    def _known_curve(cls, name: Any) -> Any:
        return known_curve(name)

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.recruitment_b is None and self.recruitment_a and self.recruitment != "mean":
            raise InputError("`recruitment_a` needs `recruitment_b`. Give both, or b alone.")
        if self.recruitment_b == 0 and self.recruitment in ("ricker", "segmented"):
            raise InputError(f"recruitment_b: the {self.recruitment} curve needs a b above 0.")
        if self.resamples and self.recruitment_sd is not None:
            raise InputError("Resampled deviations keep their own sd. Leave out `recruitment_sd`.")
        if self.recruitment_rho is not None and self.deviations not in (None, "ar1"):
            raise InputError(
                '`recruitment_rho` needs deviations = "ar1". Set that, or leave it out.'
            )
        bpa, blim = (levels.split(level)[1] for level in self.limits)
        if bpa == "bpa" or blim == "blim" or (bpa, blim) == ("blim", "bpa"):
            raise InputError(
                "Bpa and Blim are given in terms of themselves. Give one of them as a number, or "
                'as a share such as "0.2 b0".'
            )
        return self

    @property
    def resamples(self) -> bool:
        return self.deviations in ("resample", "kernel")

    @property
    def limits(self) -> tuple[levels.Level, levels.Level]:
        """Bpa and Blim: as given, or from `points`, or as proposed.

        Where one is missing, Bpa = 1.4 Blim; where both are, Bpa = 0.5 Bmsy.
        """
        bpa, blim = self.bpa, self.blim
        if bpa is None and blim is None:
            bpa, blim = self.points.get("bpa"), self.points.get("blim", self.proposed_blim)
        if blim is None:
            return "0.5 bmsy" if bpa is None else bpa, levels.join(1 / PA_MARGIN, "bpa")
        if bpa is None:
            from_bpa = levels.split(blim)[1] == "bpa"
            return "0.5 bmsy" if from_bpa else levels.join(PA_MARGIN, "blim"), blim
        return bpa, blim
