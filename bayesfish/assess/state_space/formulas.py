"""The structure that plain settings and formulas describe."""

from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from bayesfish._types import Array
from bayesfish.assess.catch_at_age import defaults as shared
from bayesfish.assess.formula.design import design, variables
from bayesfish.assess.formula.parse import parse
from bayesfish.assess.names import distinct, for_index, slug, slugs
from bayesfish.assess.observations import sources as observations
from bayesfish.assess.observations.sources import Source, summed_ages
from bayesfish.assess.predictors import NOTHING, Correlation, Predictor
from bayesfish.assess.priors import Prior
from bayesfish.assess.recruitment_covariates import centred, is_of_covariates, slope_prior
from bayesfish.assess.spawners import spawners_of
from bayesfish.assess.state_space import defaults, starts
from bayesfish.assess.state_space.observation_model import ObservationModel
from bayesfish.assess.state_space.parameters import ARCTANH, LOG, Parameter, Parameters
from bayesfish.assess.state_space.structure import (
    Recruitment,
    Structure,
    Survival,
    Walk,
    decline,
)
from bayesfish.data.stock import Stock
from bayesfish.errors import InputError, suggest
from bayesfish.population.recruitment import CURVES

if TYPE_CHECKING:
    from bayesfish.assess.state_space.model import StateSpace


class FormulaBuilder:
    """`structure` is the result, and `written` the settings as they were for this stock."""

    def __init__(self, model: "StateSpace", parameters: Parameters, stock: Stock) -> None:
        self.model, self.parameters, self.stock = model, parameters, stock
        self.written: dict[str, Any] = {"q": {}, "index_sd": {}, "catch_sd": {}, "f_sd": {}}
        self.written["usual_values"] = {}
        self.notes: list[str] = []
        last = max([stock.years[-1], *(index.years[-1] for index in stock.indices)])
        population = observations.population_of(stock, stock.years[0], last)
        if population.fleets:
            idle = (np.nan_to_num(population.by_fleet["catch_numbers"]) == 0).all(axis=2)
            idle &= (population.by_fleet["catch_numbers"] == 0).any(axis=2)
            population = replace(population, fished=population.fished * ~idle)
        self.population = population
        self.f_state = self._f_states()
        self.guess, self.rough_f = starts.rough_states(population, stock, self.f_state)
        self.drifts: list[tuple[Predictor, int]] = []
        sources = self._catches() + self._surveys()
        self.notes += observations.data_notes(population, stock, sources)
        degrees_of_freedom = model.degrees_of_freedom if model.errors == "student-t" else None
        estimate_m = model.estimate_m or "m_level" in {*model.priors, *model.fixed}
        self.structure = Structure(
            population=population,
            parameters=parameters,
            f_state=self.f_state,
            fishing=self._fishing(),
            recruitment=self._recruitment(),
            survival=self._survival(),
            observed=ObservationModel.of(sources, population, degrees_of_freedom),
            decline=decline(population),
            guess=np.pad(self.guess, ((0, 0), (0, len(self.drifts)))),
            log_m_level=self._positive("m_level", shared.M_LEVEL) if estimate_m else NOTHING,
            drifts=tuple(self.drifts),
            first_year=self._first_year(),
        )
        self._refuse_unknown_owners()

    def _f_states(self) -> Any:
        """Each fleet's oldest ages share one F, without which old fish could hide from it."""
        ages, caught = self.stock.ages, self.population.by_fleet["catch_numbers"]
        plateau = self.written["f_plateau"] = (
            int(ages[-2]) if self.model.f_plateau is None else self.model.f_plateau
        )
        if plateau < ages[0]:
            raise InputError(f"f_plateau is {plateau}, but the first age is {ages[0]}. Raise it.")
        seen = (caught > 0).any(axis=0)
        seen |= np.logical_or.accumulate(seen, axis=1) & ~(caught == 0).any(axis=0)
        seen |= summed_ages(self.stock).any(axis=0) | ~seen.any(axis=1, keepdims=True)
        keys = np.arange(len(seen))[:, None] * (ages[-1] + 1) + np.minimum(ages, plateau)
        return np.where(seen, np.unique(keys[seen]).searchsorted(keys), -1)

    def _fishing(self) -> tuple[Walk, ...]:
        walks, names = [], slugs(self.population.fleets)
        for fleet, own in enumerate(self.f_state):
            name = self.population.fleets[fleet] if names else ""
            states, first = np.unique(own[own >= 0], return_index=True)
            ages = self.stock.ages[own >= 0][first]
            log_sd = self._by_age("f_sd", ages, name, names.get(name))
            correlation = None
            if self.model.f_correlation != "none" and len(ages) > 1:
                rho = self._correlation("f_rho", names.get(name))
                correlation = Correlation(self.model.f_correlation, ages, rho)
            walks.append(Walk(states, log_sd, correlation))
        return tuple(walks)

    def _survival(self) -> Survival:
        ages, form = self.stock.ages[1:], self.model.survival_correlation
        by_age, by_year = form in ("age", "both") and len(ages) > 1, form in ("year", "both")
        return Survival(
            self._by_age("survival_sd", ages),
            self._correlation("survival_rho_age") if by_age else NOTHING,
            self._correlation("survival_rho_year") if by_year else NOTHING,
        )

    def _recruitment(self) -> Recruitment:
        form = self.written["recruitment"] = self.model.recruitment or "mean"
        log_sd = self._positive("recruitment_sd", shared.RECRUITMENT_SD, is_variance=True)
        biology = self.population.biology
        fecundity = biology["stock_weight"] * biology["maturity"]
        formula, covariates = self.model.r, self.model.covariates
        if formula and (form == "random-walk" or not is_of_covariates(formula, covariates)):
            raise InputError(
                f'r = "{formula}": this can have only terms of the `covariates`, as in '
                '"~ temperature", and needs a `recruitment` other than "random-walk".'
            )
        if form == "random-walk":
            return Recruitment(form, log_sd, fecundity)
        fecundity[:, 0] *= self.stock.ages[0] > 0
        usual = Prior(dist="LogNormal", median=np.exp(self.guess[:, 0].mean()), sigma=2.0)
        level, shape, curve = self._positive("unfished_recruits", usual), NOTHING, CURVES[form]
        if curve.steepness:
            within = 0.2, curve.most_steepness
            shape = self._positive("steepness", Prior(**curve.steepness), within=within)
        rho = self._correlation("recruitment_rho") if self.model.autocorrelation else NOTHING
        unfished = spawners_of(self.stock, form, 0).biology
        found = Recruitment(form, log_sd, fecundity, level, shape, rho, unfished, stationary=True)
        if terms := centred(formula, covariates, self.population.years, self.stock.years):
            at = [self.parameters.add(n, slope_prior(x), penalized=True) for n, x in terms.items()]
            effect = Predictor.from_design(np.column_stack([*terms.values()]), np.array(at))
            return replace(found, effect=effect)
        return found

    def _first_year(self) -> dict[str, Prior]:
        ages = len(self.stock.ages)
        level = np.exp(np.mean(self.guess[0, :ages] - np.log(decline(self.population))))
        usual = {
            "first_numbers": (level, defaults.FIRST_NUMBERS_SPREAD),
            "first_f": (0.15 / len(self.f_state), defaults.FIRST_F_SPREAD),
        }
        priors = {}
        for name, (median, sigma) in usual.items():
            default = Prior(dist="LogNormal", median=median, sigma=sigma)
            prior = priors[name] = self.parameters.given_prior(name, default)
            if (
                name in self.model.fixed
                or prior.dist != "LogNormal"
                or prior._support() != (0, np.inf)
            ):
                raise InputError(f"{name} takes only a LogNormal prior with no bounds, or a range.")
        return priors

    def _catches(self) -> list[Source]:
        population, stock = self.population, self.stock
        sources = {
            name: observations.fleet_catch(
                population, stock, k, np.flatnonzero(self.f_state[k] >= 0)
            )
            for k, name in enumerate(population.fleets or [""])
        } | observations.summed_catches(population, stock)
        names, found = slugs(list(sources)), []
        for name, source in sources.items():
            if source.seen.any():
                short = names[name] if name else None
                log_sd = self._by_cell("catch_sd", source, name, short)
                correlation = self._errors("catch", source, short)
                found.append(self._with_errors(source, log_sd, correlation))
        total = observations.total_catch(population, stock, self.model.total_catch_sd)
        return found + [total] * bool(total.seen.any())

    def _surveys(self) -> list[Source]:
        names, found = slugs([index.name for index in self.stock.indices]), []
        for index in self.stock.indices:
            source, name = observations.survey(self.population, index), index.name
            if not source.seen.any():
                continue
            if not index.absolute:
                implied = starts.rough_log_q(source, self.population, self.guess, self.rough_f)
                level = np.exp(np.nanmean(implied))
                source = replace(source, log_q=self._by_cell("q", source, name, names[name], level))
            if self.model.q_drift and not index.absolute:
                sd = for_index("q_drift_sd", names[name])
                log_sd = self._positive(sd, defaults.Q_DRIFT_SD, is_variance=True)
                source = replace(source, drift=len(self.drifts))
                self.drifts.append((log_sd, int(source.declared.argmax())))
            log_sd = self._by_cell("index_sd", source, name, names[name])
            correlation = self._errors("index", source, names[name])
            source = self._by_abundance(source, names[name])
            found.append(self._with_errors(source, log_sd, correlation))
        return found

    def _with_errors(
        self, source: Source, log_sd: Predictor, correlation: Correlation | None
    ) -> Source:
        known = source.known + self.model.min_sd**2
        return replace(source, log_sd=log_sd, correlation=correlation, known=known)

    def _by_abundance(self, source: Source, short: str) -> Source:
        """With a CV that grows as the expected value falls below its usual one at that age."""
        if not self.model.sd_by_abundance:
            return source
        logs = np.where(source.fitted, source.observed, 0).sum(axis=0)
        usual = np.exp(logs / source.fitted.sum(axis=0).clip(min=1)).tolist()
        given = self.model.usual_values.get(source.name, usual)
        if len(given) != len(usual):
            raise InputError(f"usual_values: '{source.name}' needs {len(usual)}, one for each age.")
        self.written["usual_values"][source.name] = given
        name = for_index("index_steadiness", short)
        link = self._positive(name, defaults.STEADINESS, within=(0, 1), is_variance=True)
        return replace(source, link=link, linked=np.ones((), dtype=bool), usual=np.log(given))

    def _errors(self, kind: str, source: Source, short: str | None) -> Correlation | None:
        form = getattr(self.model, f"{kind}_correlation")
        if form == "none" or source.seen.any(axis=0).sum() < 2:
            return None
        rho = NOTHING if form == "year" else self._correlation(f"{kind}_rho", short)
        share = None
        if form != "ar1":
            name = for_index(f"{kind}_year_share", short)
            share = self._positive(name, defaults.YEAR_SHARE, within=(0, 1), is_variance=True)
        return Correlation("ar1", source.ages.astype(np.int64), rho, share)

    def _positive(self, name: str, default: Prior, **traits: Any) -> Predictor:
        """Its log."""
        return Predictor.of(self.parameters.add(name, default, LOG, penalized=True, **traits))

    def _correlation(self, name: str, short: str | None = None) -> Predictor:
        held = defaults.HELD | (defaults.HELD_FOR_A_FLEET if self.population.fleets else {})
        return self._arctanh(for_index(name, short), defaults.CORRELATIONS[name], held.get(name))

    def _arctanh(self, name: str, default: Prior, held: float | None = None) -> Predictor:
        traits: dict[str, Any] = {"is_variance": True, "penalized": True, "held": held}
        return Predictor.of(self.parameters.add(name, default, ARCTANH, **traits))

    def _formula(self, submodel: str, owner: str, ages: int) -> str:
        given = getattr(self.model, submodel)
        text = given.get(owner) if isinstance(given, dict) else given
        if isinstance(given, str) and ages < 2 and parse(given).names() == ["age"]:
            self.notes.append(f"'{owner}' has no range of ages, so its {submodel} is '~ 1'.")
            text = "~ 1"
        text = text or defaults.formula(submodel, ages)
        if owner:
            self.written[submodel][owner] = text
        else:
            self.written[submodel] = text
        return str(text)

    def _by_age(self, submodel: str, ages: Any, owner: str = "", short: Any = None) -> Predictor:
        text = self._formula(submodel, owner, len(ages))
        if set(parse(text).names()) - {"age"}:
            raise InputError(f'{submodel} = "{text}": this can change with `age` alone.')
        return self._submodel(submodel, text, owner, short, ages, 0 * ages, 1.0)

    def _by_cell(
        self, submodel: str, source: Source, owner: str, short: str | None, level: float = 1.0
    ) -> Predictor:
        """A submodel of observations has one value for each distinct cell that it can tell."""
        text = self._formula(submodel, owner, source.seen.any(axis=0).sum())
        uses, seen = set(parse(text).names()), source.seen
        age, year = np.meshgrid(source.ages, self.population.years)
        key = np.nan_to_num(age) * bool(uses & {"age", "cohort"}) * 1e6 + year * bool(
            uses - {"age"}
        )
        keys, first = np.unique(key[seen], return_index=True)
        values = self._submodel(
            submodel, text, owner, short, age[seen][first], year[seen][first], level
        )
        return values[keys.searchsorted(key).clip(max=len(keys) - 1)]

    def _submodel(
        self,
        submodel: str,
        text: str,
        owner: str,
        short: str | None,
        age: Array,
        year: Any,
        level: float,
    ) -> Predictor:
        try:
            matrices = design(text, variables(text, age, year, self.model.covariates))
        except InputError as error:
            where = f"{submodel} of '{owner}'" if owner else submodel
            raise InputError(f'{where} = "{text}": {error}') from None
        name, parameters = partial(for_index, index=short), self.parameters
        traits: dict[str, Any] = dict.fromkeys(("is_variance", "penalized"), submodel != "q")
        total = NOTHING.broadcast(age.shape)
        if matrices.has_level:
            default = defaults.level_prior(submodel, level)
            if submodel == "f_sd" and self.population.fleets:
                default = defaults.F_SD_OF_A_FLEET
            if submodel == "survival_sd" and self.model.survival_correlation in ("year", "both"):
                default = defaults.LASTING_SURVIVAL_SD
            total = Predictor.of(parameters.add(name(f"{submodel}_level"), default, LOG, **traits))
        if matrices.fixed:
            columns, key = (
                np.hstack([term.columns for term in matrices.fixed]),
                name(f"{submodel}_effects"),
            )
            if key in self.model.fixed or f"{submodel}_effects" in self.model.fixed:
                raise InputError(f"fixed.{key}: effects cannot be fixed. Simplify the formula.")
            default = defaults.effects_prior(submodel)
            at = parameters.add(key, default, size=columns.shape[1], **traits)
            total += Predictor.from_design(columns, at)
        taken: list[str] = []
        for effect in matrices.random:
            if submodel != "q":
                raise InputError(
                    f'{submodel} = "{text}": an sd takes no random effects. Use s() or factor().'
                )
            taken.append(stem := distinct(f"{submodel}_{slug(effect.name)}", taken))
            sd = self._positive(name(f"{stem}_sd"), shared.sd_prior(effect.kind), is_variance=True)
            rho = (
                self._arctanh(name(f"{stem}_rho"), shared.CORRELATION)
                if effect.kind == "ar1"
                else None
            )
            size = effect.columns.shape[1]
            random = Parameter(name(stem), size=size, sd=sd, rho=rho, period=effect.period)
            total += Predictor.from_design(effect.columns, parameters.append(random))
        return total.broadcast(age.shape)

    def _refuse_unknown_owners(self) -> None:
        fleets, indices = self.population.fleets, [index.name for index in self.stock.indices]
        sums = list(observations.summed_catches(self.population, self.stock))
        owners = {"q": indices, "index_sd": indices, "f_sd": fleets, "catch_sd": [*fleets, *sums]}
        for key, names in owners.items():
            given, kind = getattr(self.model, key), "index" if names is indices else "fleet"
            for name in given if isinstance(given, dict) else ():
                if name not in names:
                    raise InputError(f"{key}: there is no {kind} '{name}'. {suggest(name, names)}")
