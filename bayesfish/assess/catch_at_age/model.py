"""The specification of the statistical catch-at-age model."""

from typing import Any, ClassVar, Literal

from pydantic import Field, field_validator

from bayesfish.assess.catch_at_age.layout import CatchAtAgeLayout
from bayesfish.assess.formula_model import FormulaModel, checked_formulas
from bayesfish.data.stock import Stock
from bayesfish.errors import suggest
from bayesfish.population.recruitment import known_curve

_FLA4A = {"fmodel": "`f`", "qmodel": "`q`", "n1model": "`n1`"}
_FLA4A |= {"srmodel": "`r` or `recruitment`", "vmodel": "`catch_sd` and `index_sd`"}


class CatchAtAge(FormulaModel):
    """Cohorts that decay at Z = F + M, seen through the catch and the indices.

    N[a+1, y+1] = N[a, y] exp(-Z), the catch is N F/Z (1 - exp(-Z)), and an index is
    q N exp(-t Z). F is 0 in a closed year. Each submodel is a formula in R's notation for the log
    of its quantity, over `age`, `year`, `cohort` and the covariates. One that is left out is sized
    to the data.

    Attributes:
        f: Fishing mortality.
        q: Catchability: one formula, or a table of them by index name.
        r: Recruits. Under a `recruitment` curve, the covariates that scale it, as in "~ warmth".
        n1: Numbers in the first year, from the second age up.
        catch_sd: The sd of the log catch at age.
        index_sd: The sd of the log indices: one formula, or a table by index name.
        defaults: The rule for what is left out: "a4a" gives FLa4a's unpenalised splines under
            vague priors, and "penalised" gives the model `catch-at-age`.
        recruitment: The curve about which the recruits vary: "beverton-holt", "ricker",
            "segmented", "mean" or "none".
        autocorrelation: Whether the deviations from that curve are AR(1).
        estimate_m: Whether M is an estimated level, `m_level`, times the stock's M. Giving
            `m_level` a prior or a fixed value also turns this on.
        errors: The distribution of the log observations.
        degrees_of_freedom: Of Student-t errors.
        year_effect: Whether each survey by age has a yearly error that its ages share.
        total_catch_sd: The log sd of the total catch, which is fitted in years without ages.
            A stock's own `catch_se` takes its place.
        min_sd: The floor that maximum likelihood puts on each observation sd, or 0 for none.
        starts: How many starting points maximum likelihood tries.
        covariates: Values by name and then by year, or a data frame with a column of years.
        priors: By parameter name. `resolve(stock).priors` lists them all.
        fixed: Values for single parameters, such as `steepness`, that are not to be estimated.
        bounds: The lowest and the highest value, by parameter. They truncate its prior.
        phases: By parameter, the phase in which maximum likelihood frees it; by default 1.

    Examples:
        >>> import bayesfish as bf
        >>> stock = bf.simulate_stock(seed=1, years=12, ages=4, indices=1).stock
        >>> fit = bf.CatchAtAge(f="~ factor(age) + s(year, k = 4)").optimize(stock, draws=50)
    """

    family: ClassVar[str] = "catch-at-age"
    _title: ClassVar[str] = "Statistical catch at age"

    f: str | None = None
    r: str | None = None
    n1: str | None = None
    catch_sd: str | None = None
    defaults: Literal["a4a", "penalised"] = "a4a"
    recruitment: str | None = None
    autocorrelation: bool | None = None
    estimate_m: bool = False
    errors: Literal["normal", "student-t"] = "normal"
    degrees_of_freedom: float = Field(4.0, ge=1)
    year_effect: bool = False
    total_catch_sd: float = Field(0.1, gt=0)
    min_sd: float = Field(0.01, ge=0, lt=1)
    starts: int = Field(9, ge=1, le=1000)

    _check_own_syntax = field_validator("f", "r", "n1", "catch_sd")(checked_formulas)

    @field_validator("recruitment")
    @classmethod
    def _known_curve(cls, name: str | None) -> str | None:
        return known_curve(name, "none")

    @classmethod
    def _hint(cls, key: str, known: list[str]) -> str:
        return f"FLa4a's {key} is {_FLA4A[key]} here." if key in _FLA4A else suggest(key, known)

    def _layout(self, stock: Stock) -> CatchAtAgeLayout:
        return CatchAtAgeLayout(self, stock)

    def _build(self, structure: Any) -> Any:
        from bayesfish.assess.catch_at_age.graph import build_graph

        return build_graph(structure)
