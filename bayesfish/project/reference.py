"""The reference points of a conditioned stock, each worked out when it is first asked for."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd

from bayesfish._types import Array
from bayesfish.assess.own_dynamics import STEP_VALUES, Equilibria, yield_curve
from bayesfish.errors import InputError
from bayesfish.population import production
from bayesfish.population.equilibrium import Equilibrium
from bayesfish.project import levels
from bayesfish.project.conditioned import AgeStock, Conditioned, ProductionStock
from bayesfish.project.dynamics import OwnPopulation, ProductionPopulation
from bayesfish.project.relations import DensityDependentM
from bayesfish.project.settings import Conditioning

COMMON = ("fmsy", "msy", "bmsy", "b0", "bpa", "blim")
_F_POINTS = {"f0.1": Equilibrium.f01, "fmax": Equilibrium.fmax, "fcrash": Equilibrium.fcrash}


def production_points(
    stock: ProductionPopulation | OwnPopulation, model: Conditioned
) -> dict[str, Array]:
    """By the model's settings. A row that has no stochastic points keeps its deterministic ones."""
    if isinstance(stock, OwnPopulation):
        found = Equilibria(stock.step, stock.values, stock.max_f)
        return _completed(levels.msy_based(*found.msy(), found.b0), model.settings)
    parameters = stock.r, stock.K, stock.p
    points = np.array(production.reference_points(*parameters))
    if model.settings.stochastic_msy:
        lowered = np.array(production.stochastic_points(*parameters, model.draws["process_sd"]))
        points = np.where(np.isnan(lowered), points, lowered)
    msy, bmsy, fmsy = points
    return _completed(levels.msy_based(msy, bmsy, fmsy, stock.K), model.settings)


def _completed(own: dict[str, Array], settings: Conditioning) -> dict[str, Array]:
    """With the points that were given in the place of the equilibrium's, and with the limits."""
    given = {name: np.full_like(own[name], v) for name, v in settings.points.items() if name in own}
    return levels.with_limits(own | given, *settings.limits)


def require_no_ages(points: Iterable[str]) -> None:
    """Refuse the points that a production stock lacks."""
    if lacking := set(points) - {*COMMON, "btrigger"}:
        name = min(lacking)
        raise InputError(
            f"'{name}' needs ages, and this is a production stock. Use a share of \"fmsy\", or a "
            "number."
        )


class ReferencePoints:
    """By row. With `density`, the equilibria include that relation.

    `pick` takes the model's rows from the relation's values by iteration.
    """

    def __init__(
        self,
        model: Conditioned,
        density: DensityDependentM | None = None,
        pick: Callable[[Array], Array] = np.asarray,
    ) -> None:
        self.model, self.density, self._pick = model, density, pick
        self._others: dict[str, Array] = {}

    def __getitem__(self, name: str) -> Array:
        if name in COMMON:
            return self._common[name]
        if name in self.model.settings.points:
            return np.full(self.model.rows, self.model.settings.points[name])
        if name == "btrigger":
            return self["bpa"]
        if name in levels.ICES_POINTS:
            raise InputError(
                f"'{name}' comes from `eqsim`. Give its result to `condition`, or add a table "
                "[reference_points] to the study."
            )
        if not isinstance(self.model, AgeStock):
            require_no_ages([name])
        if name not in self._others:
            share, found = levels.spr_share(name), self.equilibrium
            self._others[name] = found.fspr(share) if share else _F_POINTS[name](found)
        return self._others[name]

    def __contains__(self, name: object) -> bool:
        """Whether it is a point that every stock has, or one that was given."""
        return name in COMMON or name in self.model.settings.points

    @cached_property
    def equilibrium(self) -> Equilibrium:
        assert isinstance(self.model, AgeStock)
        law = self.density._law(self.model, self._pick) if self.density else None
        return replace(self.model.equilibrium(), density=law)

    def states(self, f: Array) -> dict[str, Array]:
        """The equilibrium at this F, for a stock with ages."""
        return self.equilibrium.at(f)._asdict()

    def table(self, spr: Iterable[float]) -> pd.DataFrame:
        """A row for each row of the model and each point."""
        zero = np.zeros(self.model.rows)
        if isinstance(self.model, ProductionStock):
            names = {"unfished": "b0", "msy": "bmsy", "bpa": "bpa", "blim": "blim"}
            states = {point: self._production_state(self[name]) for point, name in names.items()}
            if self.model.settings.stochastic_msy:
                states["msy"] |= {"f": self["fmsy"], "landings": self["msy"]}
        else:
            names = {"msy": "fmsy", "f0.1": "f0.1", "fmax": "fmax"}
            names |= {str(n := levels.checked(f"f{x:g}%", "F")): str(n) for x in spr}
            at = {"unfished": zero} | {point: self[name] for point, name in names.items()}
            states = {point: self.states(f) for point, f in at.items()}
            given = {"landings": "msy", "ssb": "bmsy"}
            states["msy"] |= {state: self[point] for state, point in given.items()}
            crash = self["fcrash"]
            states["crash"] = dict.fromkeys(states["msy"], 0 * crash) | {"f": crash}
            for name in ("bpa", "blim"):
                state = self.states(self.equilibrium.f_at_ssb(self[name]))
                states[name] = state | {"ssb": self[name]}
        tables = [pd.DataFrame({"point": point, **state}) for point, state in states.items()]
        return pd.concat(tables).sort_index(kind="stable")

    def curve(self) -> pd.DataFrame:
        """The first row's equilibria, from no fishing to collapse."""
        if isinstance(self.model, ProductionStock) and self.model.equation:
            f, landings, biomass = yield_curve(
                self.model.equation, self.model.draws[STEP_VALUES][:1]
            )
            return pd.DataFrame({"f": f[0], "landings": landings[0], "biomass": biomass[0]})
        if isinstance(self.model, ProductionStock):
            return pd.DataFrame(self._production_state(self["b0"] * np.linspace(1, 0.005, 200)))
        top = np.fmin(self["fcrash"], 6 * self["fmsy"])[0]
        states = [self.states(np.array([f])) for f in np.linspace(0, top, 61)]
        return pd.DataFrame([{name: v[0] for name, v in state.items()} for state in states])

    @cached_property
    def _common(self) -> dict[str, Array]:
        if isinstance(self.model, ProductionStock):
            return production_points(self.model.start(), self.model)
        if self.model.settings.stochastic_msy:
            raise InputError(
                "stochastic_msy: this is for production models. With ages, use `eqsim`."
            )
        best, b0 = self.equilibrium.at(self.equilibrium.fmsy()), self.equilibrium.at(0.0).ssb
        return _completed(
            levels.msy_based(best.landings, best.ssb, best.f, b0), self.model.settings
        )

    def _production_state(self, biomass: Array) -> dict[str, Array]:
        if isinstance(stock := self.model.start(), OwnPopulation):
            landings = Equilibria(stock.step, stock.values, stock.max_f).rate_at(biomass) * biomass
        else:
            r, K, p = (self.model.draws[name] for name in ("r", "K", "p"))
            landings = production.surplus(biomass, r, K, p) + 0.0
        return {
            "f": landings / np.maximum(biomass, 1e-300),
            "landings": landings,
            "biomass": biomass,
        }
