"""One procedure's decisions for one stock and one chunk of iterations."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from bayesfish._types import Array
from bayesfish.errors import InputError
from bayesfish.mse import custom
from bayesfish.mse.estimate import Estimate
from bayesfish.mse.observed import Observed
from bayesfish.mse.procedure import Procedure
from bayesfish.mse.tac import ShortTermForecast, advice_year_biomass, levels_of, mean_catch
from bayesfish.project.noise import Noise
from bayesfish.project.reference import COMMON
from bayesfish.project.rules import Evidence, IndexRule, Reports, Rule
from bayesfish.project.tables import function_name


class Manager:
    """Turns estimates and data into TACs. It never holds the operating model.

    Attributes:
        tacs: Those of the projected years so far.
        tac: The one in force.
        f: The F that was last advised; NaN where there is none.
        seen: The latest estimate's `biomass` as the rule sees it, its `f` and its points.
        reasons: Why decisions failed, where that is known.
    """

    def __init__(
        self, procedure: Procedure, first_tac: Array, points: Mapping[str, Array], noise: Noise
    ) -> None:
        self.procedure, self._points, self._noise = procedure, points, noise
        self.tacs: list[Array] = []
        self.tac, self.f = first_tac, np.full_like(first_tac, np.nan)
        self.reasons: set[str] = set()
        self.seen = dict.fromkeys(("biomass", "f"), self.f) | dict(points)

    def decide(
        self, estimate: Estimate | None, data: Observed | None, gap: int, year: int
    ) -> np.ndarray:
        """Set the TAC of a year that is `gap` + 1 after the data. If that fails, keep the last."""
        how, nothing = self.procedure, np.full_like(self.tac, np.nan)
        view = estimate or Estimate(nothing, nothing, nothing, self._points, None)
        if missing := sorted(how._points - set(view.points)):
            raise InputError(
                f"estimator: {function_name(how.estimator)} gives a biomass, so it must give the "
                f"reference points that go with it too. Add {missing} to what it returns."
            )

        def by_draw(values: Array) -> Array:
            return values.repeat(view.draws, axis=0)

        forecast = how.tac if isinstance(how.tac, ShortTermForecast) else ShortTermForecast()
        ahead, before = forecast._to_advice_year(
            view, [by_draw(t) for t in self.tacs[len(self.tacs) - gap :]], year
        )
        indices, reports = {}, None
        if data and isinstance(how.rule, IndexRule):
            indices = {name: by_draw(data.total(name)) for name in data.running}
            stock, numbers = data.median.stock, data.catch_numbers
            caught = by_draw(data.catch), None if numbers is None else by_draw(numbers)
            reports = Reports(data.years, stock.ages, len(stock.years), *caught)
        sizes = {"data": view.biomass, "intermediate": before}
        biomass = sizes.get(getattr(how.rule, "biomass_year", "advice"))
        biomass = advice_year_biomass(view, ahead) if biomass is None else biomass
        evidence = Evidence(
            biomass,
            levels_of(view),
            by_draw(self.tac),
            indices,
            reports,
            ahead,
            view.f + 0 * biomass,
            view.draws,
        )
        bound = True if how.lapse_below is None else biomass >= evidence.level(how.lapse_below)

        if isinstance(how.rule, Rule):
            gives, advice = how.rule.gives, how.rule._advise(evidence)
        else:
            gives, advice = self._ask(how.rule, "rule", data, view, evidence, gap)
        f, tac = by_draw(nothing), advice
        if gives == "f":
            if estimate is None:
                raise InputError(
                    "rule: an F needs an estimate to become a TAC. Give an `estimator`."
                )
            last_f = np.where(np.isnan(by_draw(self.f)), view.f, by_draw(self.f))
            f = _bounded(np.where(advice >= 0, advice, np.nan), last_f, how.f_change, bound)
            if callable(how.tac):
                tac = self._ask(how.tac, "tac", data, view, evidence, gap, advised_f=f)[1]
            else:
                tac = mean_catch(view, ahead, f, how.every) + 0 * f
        tac = np.where(np.isfinite(tac) & (tac >= 0), tac, np.nan)
        tac = _bounded(tac, evidence.last_tac, how.tac_change, bound)
        if how.min_tac is not None:
            tac = np.maximum(tac, evidence.level(how.min_tac))
        if how.max_tac is not None:
            tac = np.minimum(tac, evidence.level(how.max_tac))
        if estimate and how._reads_estimate:
            tac = tac + 0 * view.biomass
        tac, f = (over_draws(values, view.draws, view.percentile) for values in (tac, f))
        failed = ~np.isfinite(tac)
        self.tac, self.f = np.where(failed, self.tac, tac), np.where(failed, self.f, f)
        self.reasons |= set(view.reasons)
        if how._sees_estimate:
            now = {"biomass": biomass, "f": view.f, **view.points}
            now = {
                name: over_draws(v + 0 * by_draw(self.tac), view.draws) for name, v in now.items()
            }
            self.seen = {n: np.where(failed, self.seen.get(n, np.nan), v) for n, v in now.items()}
        return failed

    def _ask(
        self,
        function: Any,
        stage: str,
        data: Observed | None,
        view: Estimate,
        evidence: Evidence,
        gap: int,
        **more: Array,
    ) -> tuple[Any, Array]:
        """A user's rule or TAC stage. It is shown the median of an estimator's draws."""
        assert data is not None
        shown = {"last_tac": evidence.last_tac, **more}
        shown |= {name: evidence.level(name) for name in COMMON if name in view.points}
        if self.procedure.estimator is not None:
            shown |= {"biomass": evidence.biomass, "f": view.f}
            self.seen = self.seen | {n: over_draws(shown[n], view.draws) for n in ("biomass", "f")}
        known = custom.dataset(data, self._noise).assign(
            {name: ("iteration", over_draws(values, view.draws)) for name, values in shown.items()}
        )
        known = known.assign_coords(advice_year=data.years[-1] + gap + 1)
        found, reasons = custom.call(function, known, stage)
        self.reasons |= set(reasons)
        name, advice = next(iter(found.items()), ("tac", np.full_like(self.tac, np.nan)))
        allowed = ("tac", "f") if stage == "rule" else ("tac",)
        if len(found) > 1 or name not in allowed or advice.ndim != 1:
            raise InputError(
                f"{stage}: {function_name(function)} must return one TAC an iteration"
                + (', or {"f": one F an iteration}.' if stage == "rule" else ".")
            )
        return "f" if name == "f" else "catch", advice.repeat(view.draws)


def over_draws(values: Array, draws: int, percentile: float = 50) -> Array:
    return values if draws == 1 else np.percentile(values.reshape(-1, draws), percentile, axis=1)


def _bounded(new: Array, last: Array, change: tuple[float, float] | None, bound: Any) -> Array:
    """A multiple of zero would close the fishery for ever, so bounds lapse after a zero."""
    if change is None:
        return new
    return np.where(bound & (last > 0), np.clip(new, last * change[0], last * change[1]), new)
