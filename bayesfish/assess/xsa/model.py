"""XSA as a model: its settings, and the Fit that it gives."""

import time
from collections.abc import Sequence
from typing import Any, ClassVar, Self

import numpy as np
from pydantic import Field, model_validator

from bayesfish._types import Array
from bayesfish.assess.fit import Fit
from bayesfish.assess.model import Model, require_stock, settle_seed
from bayesfish.assess.xsa.kernel.batch import Survey, solve
from bayesfish.assess.xsa.kernel.step import Controls
from bayesfish.assess.xsa.problem import XSAProblem
from bayesfish.data.labels import spans
from bayesfish.data.stock import Stock
from bayesfish.errors import InputError
from bayesfish.inference.nuts import by_chain

_VANISHED_F = 1e-3


class XSA(Model):
    """Extended survivors analysis: a VPA that is tuned to surveys at age.

    It takes the catch at age as exact and gives no intervals, so `sample` and `optimize` both
    return a fit with one draw. It also serves as the estimator of a management procedure. The
    defaults are the settings of the FLR tutorial on MSE.

    Attributes:
        tol: The plain iteration stops when the mean square change of the last year's F over two
            iterations is this small. The accelerated one stops when no cohort's log survivors
            would move by more than a hundredth of its square root.
        max_iterations: A run that reaches this many is marked as not converged.
        accelerate: Whether to extrapolate to the fixed point. False iterates as FLXSA does.
        min_se: The least standard error that a survey's estimate is given.
        rage: Up to this age, catchability depends on abundance.
        qage: Older ages take the catchability of this one. By default each age has its own.
        shrink_f: Whether each cohort's last F is drawn towards a mean F.
        fse: The standard error of that mean, on the log scale.
        shrink_years: The mean is over so many earlier years, for cohorts in the last year.
        shrink_ages: It is over so many younger ages, for cohorts at the oldest true age. By
            default 5, and fewer where there are under nine true ages.
        shrink_n: Whether the last year's survivors, up to `rage`, are drawn towards their mean.
        range: How many years of survey data are used.
        power: Data that are d years old have the weight (1 - (d/range)^power)^power.

    Examples:
        >>> import bayesfish as bf
        >>> stock = bf.simulate_stock(seed=1, years=12, ages=4, indices=1).stock
        >>> fit = bf.XSA(fse=1.0).optimize(stock)
    """

    family: ClassVar[str] = "xsa"
    _only_method: ClassVar[str | None] = "xsa"

    tol: float = Field(1e-9, gt=0)
    max_iterations: int = Field(99, ge=1, le=100_000)
    accelerate: bool = True
    min_se: float = Field(0.3, gt=0)
    rage: int = -1
    qage: int | None = None
    shrink_f: bool = True
    fse: float = Field(2.0, gt=0)
    shrink_years: int = Field(5, ge=1)
    shrink_ages: int | None = Field(None, ge=1)
    shrink_n: bool = True
    range: int = Field(99, ge=3)
    power: float = Field(0.0, ge=0)

    @model_validator(mode="after")
    def _plateau_follows_the_recruits(self) -> Self:
        if self.qage is not None and self.qage <= self.rage:
            raise InputError(
                f"qage is {self.qage} and rage is {self.rage}, but the age that lends its "
                "catchability must have a constant one. Set qage above rage."
            )
        return self

    def _controls(self, first_age: int, true_ages: int) -> Controls:
        return Controls(
            tol=float(self.tol),
            max_iterations=self.max_iterations,
            min_variance=float(self.min_se) ** 2,
            f_weight=self.shrink_f / self.fse**2,
            rage=self.rage - first_age,
            qage=true_ages if self.qage is None else self.qage - first_age,
            shrink_n=self.shrink_n,
            shrink_years=self.shrink_years,
            # A mean that takes in the lightly fished young ages drags F down at every iteration.
            shrink_ages=self.shrink_ages or min(5, max(1, 5 * (true_ages - 1) // 8)),
            accelerate=self.accelerate,
            range=self.range,
            power=float(self.power),
        )

    def _solve_rows(
        self,
        stock: Stock,
        catch: Array,
        m: Array,
        surveys: Sequence[tuple[Array, tuple[float, float]]],
        start: Array | None,
    ) -> Any:
        """For many data sets with the ages of `stock`. A survey is its values and its timing."""
        controls = self._controls(int(stock.ages[0]), len(stock.ages) - stock.plus_group)
        own = [Survey(*survey) for survey in surveys]
        return solve(controls, catch, m, own, plus_group=stock.plus_group, start=start, threads=1)

    def _check(self, stock: Stock) -> None:
        """Refuse a stock that XSA cannot run on, with every reason."""
        if not stock.has_ages:
            raise InputError(
                "XSA needs catch at age, and this stock has only a total catch. Use the model "
                "'production'."
            )
        problems = []
        missing = np.isnan(stock["catch_numbers"].values) & ~stock.closed[:, None]
        if "catch_plus_age" in stock:
            plus_age = np.where(stock.closed, np.nan, stock["catch_plus_age"].values)
            missing &= ~(stock.ages > plus_age[:, None])
            if (younger := plus_age < stock.ages[-1]).any():
                problems.append(
                    "XSA needs the same ages in every year, and the catch has a younger plus "
                    f"group in {spans(stock.years[younger])}. Use the model 'catch-at-age', which "
                    f"fits the sum, or make {plus_age[younger].min():.0f} the last age throughout."
                )
        whole, part = missing.all(axis=1), missing.any(axis=1) & ~missing.all(axis=1)
        for years, what in ((whole, "is absent"), (part, "lacks some ages")):
            if years.any():
                problems.append(
                    f"XSA needs the catch at every age and year, and it {what} in "
                    f"{spans(stock.years[years])}. Use the model 'catch-at-age', which skips "
                    "missing cells, or fill them in."
                )
        if len(stock.ages) - stock.plus_group < 2:
            problems.append("XSA needs two true ages, not counting the plus group. Add ages.")
        if not any(index.has_ages for index in stock.indices):
            problems.append(
                "XSA is tuned to indices by age, and this stock has none. Add one, or use the "
                "model 'catch-at-age', which takes totals too."
            )
        if self.qage is not None and self.qage < stock.ages[0]:
            problems.append(f"qage is {self.qage}. Choose from the ages {spans(stock.ages)}.")
        if problems:
            raise InputError(*problems)

    def _problem(self, stock: Stock) -> XSAProblem:
        self._check(require_stock(stock))
        controls = self._controls(int(stock.ages[0]), len(stock.ages) - stock.plus_group)
        return XSAProblem(self.replace(shrink_ages=controls.shrink_ages), stock, controls)

    def _sample(self, stock: Stock, seed: int | None, options: Any, progress: Any) -> Fit:
        return self._optimize(stock, seed, 1)

    def _optimize(self, stock: Stock, seed: int | None, draws: int, start: Any = None) -> Fit:
        began = time.perf_counter()
        problem = self._problem(stock)
        solution = problem.solve()
        estimate = problem.describe(solution)
        converged, iterations = bool(solution.converged[0]), int(solution.iterations[0])
        alerts = problem.review(estimate)
        if np.median(estimate["fbar"][:, ~stock.closed]) < _VANISHED_F:
            converged = False
            alerts = (
                "XSA has NOT converged: F falls towards zero, and the numbers grow without bound. "
                "Lower shrink_ages, so that only fully fished ages are in its mean.",
                *alerts,
            )
        elif not converged:
            cure = "a lower fse and shrink_ages" if self.accelerate else "accelerate = true"
            alerts = (
                f"XSA has NOT converged after {iterations} iterations, so its estimates were "
                f"still moving. Raise max_iterations, or try {cure}.",
                *alerts,
            )
        return Fit(
            stock=stock,
            model=self,
            resolved_model=problem.model,
            method="xsa",
            seed=settle_seed(seed),
            posterior=by_chain(estimate),
            best=estimate.isel(sample=0, drop=True),
            converged=converged,
            statistics={
                "iterations": iterations,
                "seconds": {"compile": 0.0, "fit": time.perf_counter() - began},
            },
            notes=problem.notes,
            warnings=alerts,
        )
