"""The structure that a SAM configuration describes. Parameters keep SAM's names, as `logFpar_0`."""

from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from bayesfish._types import Array
from bayesfish.assess.observations import sources as observations
from bayesfish.assess.observations.sources import Member, Source
from bayesfish.assess.observations.table import Whole
from bayesfish.assess.predictors import NOTHING, Correlation, Predictor
from bayesfish.assess.priors import Prior
from bayesfish.assess.state_space import defaults, starts
from bayesfish.assess.state_space.observation_model import ObservationModel
from bayesfish.assess.state_space.parameters import Parameters
from bayesfish.assess.state_space.sam_notes import configuration_notes
from bayesfish.assess.state_space.sam_settings import RECRUITMENT, Fleet, Settings
from bayesfish.assess.state_space.structure import (
    Recruitment,
    Separable,
    Structure,
    Survival,
    Walk,
)
from bayesfish.data.formats.sam_config import Config
from bayesfish.data.index import Index
from bayesfish.data.sam.attributes import GIVE_CORRELATIONS, GIVE_WEIGHTS
from bayesfish.data.sam.configure import CATCH, SUM, SURVEY, TOTAL, treated_as
from bayesfish.data.stock import Stock
from bayesfish.errors import InputError


def _last_two_share(fleet: Fleet) -> Whole:
    return np.arange(len(fleet.ages)).clip(max=max(len(fleet.ages) - 2, 0))


class SamBuilder:
    """`structure` is the result, `settings.written` the whole configuration, with `notes`."""

    def __init__(self, config: Config, parameters: Parameters, stock: Stock) -> None:
        self.stock, self.parameters = stock, parameters
        self.settings = settings = Settings(config, stock)
        self.fleets = fleets = settings.fleets
        self.population = observations.population_of(stock, *self._span())
        f_keys = settings.keys(
            "keyLogFsta", lambda f: _last_two_share(f) if f.kind == CATCH else None
        )
        self.f_keys = f_keys[: sum(fleet.kind == CATCH for fleet in fleets)]
        if (self.f_keys < 0).all():
            raise InputError("SAM's keyLogFsta gives the catch no F. Number its ages from 0.")
        used = np.unique(self.f_keys[self.f_keys >= 0])
        self.f_state = np.where(self.f_keys < 0, -1, used.searchsorted(self.f_keys))
        self.guess, self.rough_f = starts.rough_states(self.population, stock, self.f_state)

        sources = self._sources()
        keys = settings.numbers("keyVarLogN", np.arange(len(stock.ages)) > 0, len(stock.ages))
        log_sd = self._keyed("logSdLogN", keys, needed="keyVarLogN")
        heavy = settings.shares("fracMixN", len(stock.ages))
        self.structure = Structure(
            population=self.population,
            parameters=parameters,
            f_state=self.f_state,
            fishing=self._fishing(),
            recruitment=replace(self._recruitment(log_sd[0]), heavy_share=float(heavy[0])),
            survival=Survival(log_sd[1:], heavy_share=heavy[1:]),
            observed=ObservationModel.of(sources, self.population, as_sam=True),
            guess=self.guess,
        )
        self.notes = observations.data_notes(self.population, stock, sources)
        if stock.closed.any():
            self.notes.append(
                "SAM itself takes a year with no catch as missing. For that, give its catch as -1."
            )
        self.notes += configuration_notes(settings, self.structure, stock)

    def _span(self) -> tuple[int, int]:
        """As SAM, take in every survey year, if there is biology for those before the catch."""
        stock, years = self.stock, [int(self.stock.years[0]), int(self.stock.years[-1])]
        for index in stock.indices:
            years += [index.years[0], index.years[-1]]
        for fleet in (fleet for fleet in self.fleets if fleet.present and fleet.stated):
            years += map(int, fleet.stated.get("values", ()))
            years.append(min(fleet.stated["years"][1], years[1] + 1))
        known = stock.years if stock.extra_biology is None else stock.extra_biology["year"].values
        return max(min(years), min(known[0], years[0])), max(years)

    def _keyed(
        self, name: str, keys: Any, needed: str = "", guess: Any = None, **prior: float
    ) -> Predictor:
        """The parameter of each key, or 0 for -1. Its search starts at the mean `guess`."""
        keys = np.asarray(keys)
        if needed and (keys < 0).any():
            raise InputError(f"SAM's {needed} lacks a key for an age that needs one. Add it.")
        index = np.zeros(keys.shape, dtype=np.int64)
        start, mu, sigma, is_variance = defaults.SAM_PARAMETERS[name]
        for key in np.unique(keys[keys >= 0]):
            if guess is not None:
                start = mu = float(np.nanmean(np.broadcast_to(guess, keys.shape)[keys == key]))
            own = self.settings.tied.get(f"{name}_{key}", f"{name}_{key}")
            index[keys == key] = self.parameters.add(
                own,
                Prior(dist="Normal", **{"mu": mu, "sigma": sigma, **prior}),
                start=start,
                group=name,
                within=(-10, 10) if name == "sigmaObsParUS" else None,
                held=self.settings.fixed.get(own),
                is_variance=is_variance,
            )
        return Predictor.of(index, keys >= 0)

    def _fishing(self) -> tuple[Walk, ...] | Separable:
        settings, f_state = self.settings, self.f_state
        flags = settings.by_fleet("corFlag", [2] * len(f_state), range(5))
        sd_keys = settings.keys("keyVarF", lambda fleet: 0 if fleet.kind == CATCH else None)
        states, first = np.unique(f_state, return_index=True)
        first = first[states >= 0]
        if 3 in flags:
            if len(f_state) > 1:
                raise InputError("SAM's corFlag 3 allows one catch fleet only. Give 0, 1, 2 or 4.")
            rho, log_sd = (self._keyed(name, [0, 1]) for name in ("sepFlogitRho", "sepFlogSd"))
            return Separable(rho, log_sd, self._keyed("sepFalpha", np.arange(len(first))))
        walks, owner = [], first // f_state.shape[1]
        for fleet, flag in enumerate(flags):
            own, correlation = np.flatnonzero(owner == fleet), None
            keys = self.f_keys.ravel()[first[own]]
            if flag == 4:
                correlation = Correlation("constant", keys, Predictor.constant(np.arctanh(0.99)))
            elif flag and len(own) > 1:
                rho = self._keyed("itrans_rho", sum(flag in (1, 2) for flag in flags[:fleet]))
                correlation = Correlation("constant" if flag == 1 else "ar1", keys, rho)
            if len(own):
                log_sd = self._keyed("logSdLogFsta", sd_keys.ravel()[first[own]], "keyVarF")
                walks.append(Walk(own, log_sd, correlation, settings.shares("fracMixF", 1)[0]))
        return tuple(walks)

    def _recruitment(self, log_sd: Predictor) -> Recruitment:
        code = self.settings.numbers("stockRecruitmentModelCode", [0], 1)[0]
        breaks, biology = self.settings.breaks(), self.population.biology
        if code not in RECRUITMENT:
            raise InputError(
                f"SAM's stockRecruitmentModelCode {code} is not available here. Give 0 (a random "
                "walk), 1 (Ricker), 2 (Beverton-Holt), 3 (constant), 61 (hockey stick) or 62 (AR1)."
            )
        fecundity = biology["stock_weight"] * biology["maturity"]
        found = Recruitment(RECRUITMENT[code], log_sd, fecundity)
        log_r = self.guess[:, 0]
        if code == 0:
            return found
        if code == 3:
            blocks = breaks.searchsorted(self.population.years)
            blocks[0] = blocks[1]  # the first year's recruits have no density
            level = self._keyed("rec_pars", blocks, guess=log_r)
            return replace(found, form="blocks" if np.ptp(blocks) else "mean", level=level)
        if code == 62:
            level = self._keyed("rec_pars", 0, guess=log_r.mean())
            return replace(found, level=level, rho=self._keyed("rec_pars", 1, guess=1.0) * 0.5)
        ssb = (np.exp(self.guess[:, : fecundity.shape[1]]) * fecundity).sum(axis=1)
        if not ssb.all():
            raise InputError(
                "A stock-recruit curve needs mature fish in every year. Correct the maturity, or "
                "set stockRecruitmentModelCode to 0."
            )
        log_s = np.log(ssb).mean()
        starts = {1: (1 - log_s, -log_s), 2: (0.7 - log_s, -log_s), 61: (0.0, log_s)}[code]
        level = self._keyed("rec_pars", 0, guess=log_r.mean() + starts[0])
        return replace(found, level=level, shape=self._keyed("rec_pars", 1, guess=starts[1]))

    def _sources(self) -> list[Source]:
        settings, population, stock = self.settings, self.population, self.stock
        by_number = dict(zip((f.name for f in self.fleets), settings.treatments, strict=True))

        def has(kinds: tuple[int, ...], keys: Any) -> Any:
            return lambda f: (
                keys(f) if f.kind in kinds and by_number[f.name] not in (3, 4) else None
            )

        self.keys = {
            "q": settings.keys("keyLogFpar", has((SURVEY, TOTAL), _last_two_share)),
            "power": settings.keys("keyQpow", lambda fleet: None),
            "sd": settings.keys("keyVarObs", has((CATCH, SURVEY, TOTAL), lambda fleet: 0)),
            "gaps": settings.keys("keyCorObs", lambda fleet: None, len(stock.ages) - 1),
            "link": settings.keys("predVarObsLink", lambda fleet: None),
        }
        usual = [None if fleet.kind == SUM else "ID" for fleet in self.fleets]
        self.forms = settings.by_fleet("obsCorStruct", usual, ("ID", "AR", "US", None))
        self.fixes = settings.by_fleet("fixVarToWeight", [0] * len(usual), (0, 1))
        reaches = [int(stock.plus_group and len(stock.ages) - 1 in f.ages) for f in self.fleets]
        plus_groups = settings.by_fleet("maxAgePlusGroup", reaches, (0, 1), lone=True)
        plus_groups[0] = int(stock.plus_group)
        self.extra_sds, scaling = settings.table("keyXtraSd", 4), self._scaling()
        sums, sources = observations.summed_catches(population, stock), []
        for number, fleet in enumerate(self.fleets):
            if not fleet.present or (fleet.kind == SUM and fleet.name not in sums):
                continue
            if fleet.kind == CATCH:
                ages = self._ages(number)
                source = observations.fleet_catch(population, stock, number, ages)
                keys = np.where(source.seen, scaling[:, ages], -1)
                source = replace(source, log_q=self._keyed("logScale", keys) * -1.0)
            elif fleet.kind == SUM:
                source = self._with_members(sums[fleet.name])
            elif fleet.kind == SURVEY:
                index = stock.index(fleet.name)
                source = observations.survey(population, index, bool(plus_groups[number]))
            else:
                source = self._total(fleet, settings.treatments[number])
            if source.seen.any():
                sources.append(self._with_errors(self._with_q(source, number), number))
        return sources

    def _ages(self, number: int) -> Whole:
        """A catch fleet's ages, less those that have no F."""
        ages, stated = self.fleets[number].ages, self.fleets[number].stated.get("ages")
        first, last = np.subtract(stated, self.stock.ages[0]) if stated else (ages[0], ages[-1])
        fished = np.flatnonzero(self.f_state[number] >= 0)
        return fished[(fished >= min(first, ages[0])) & (fished <= max(last, ages[-1]))]

    def _columns(self, source: Source) -> Whole:
        return np.nan_to_num(source.ages - self.stock.ages[0]).astype(np.int64)

    def _scaling(self) -> Whole:
        years, ages = self.population.years, len(self.stock.ages)
        scaled = self.settings.numbers("keyScaledYears", [])
        count = self.settings.numbers("noScaledYears", [len(scaled)], 1)[0]
        rows, keys = self.settings.table("keyParScaledYA", ages), np.full((len(years), ages), -1)
        if count and not count == len(scaled) == len(rows):
            raise InputError(
                f"SAM's noScaledYears is {count}, but keyScaledYears has {len(scaled)} years and "
                f"keyParScaledYA has {len(rows)} rows. Make the three agree."
            )
        for year, row in zip(scaled[:count], rows, strict=False):
            keys[years == year] = row
        return keys

    def _total(self, fleet: Fleet, code: int) -> Source:
        if "values" in fleet.stated:
            years, values = zip(*fleet.stated["values"].items(), strict=True)
            by_year = xr.DataArray(list(values), {"year": list(map(int, years))})
            index = treated_as(Index(fleet.name, by_year, timing=fleet.stated["time"]), code)
        else:
            index = self.stock.index(fleet.name)
        source = observations.survey(self.population, index)
        return self._with_members(source, independent=True) if code in (3, 4) else source

    def _with_members(self, source: Source, independent: bool = False) -> Source:
        members = []
        for number in np.flatnonzero(source.scale.any(axis=(0, 1, 3))).tolist():
            ages = self._ages(number)
            correlation = None if independent else self._correlation(number, ages)
            members.append(Member(number, ages, self._log_sd(number, ages), correlation))
        # An age that no member catches has no prediction.
        scale = source.scale * (self.f_state >= 0)
        kept = scale.any(axis=(0, 2, 3))
        cells = {
            name: getattr(source, name)[:, kept]
            for name in ("observed", "weight", "known", "relative")
        }
        return replace(
            source, **cells, ages=source.ages[kept], scale=scale[:, kept], members=tuple(members)
        )

    def _with_q(self, source: Source, number: int) -> Source:
        fleet, code = self.fleets[number], self.settings.treatments[number]
        if fleet.kind in (CATCH, SUM) or source.members:
            return source
        columns = self._columns(source)
        q_keys, power_keys = (
            np.where(source.seen.any(axis=0), self.keys[name][number, columns], -1)
            for name in ("q", "power")
        )
        if any(index.absolute and index.name == fleet.name for index in self.stock.indices):
            q_keys[:] = self.keys["q"][number] = -1
        implied = starts.rough_log_q(source, self.population, self.guess, self.rough_f)
        typical = np.nansum(implied, axis=0) / source.seen.sum(axis=0).clip(min=1)
        source = replace(source, log_q=self._keyed("logFpar", q_keys, guess=typical))
        if fleet.kind == SURVEY or code in (-1, 0, 2):
            return replace(source, log_power=self._keyed("logQpow", power_keys))
        return source

    def _log_sd(self, number: int, columns: Whole, used: Any = True) -> Predictor:
        keys = self.keys["sd"][number, columns]
        if ((keys < 0) & used).any():
            raise InputError(
                f"SAM's keyVarObs has no key for an age that '{self.fleets[number].name}' "
                "observes. Add one."
            )
        # Under a link the parameter is no log sd, and can lie far from the usual ones.
        wide = {"sigma": 3.0} if (self.keys["link"][number] >= 0).any() else {}
        return self._keyed("logSdLogObs", np.where(used, keys, -1), **wide)  # type: ignore[arg-type]

    def _correlation(self, number: int, ages: Whole) -> Correlation | None:
        form, fleet = self.forms[number], self.fleets[number]
        if form not in ("AR", "US") or len(ages) < 2:
            return None
        if form == "US":
            sizes = [
                len(self._ages(k) if other.kind == CATCH else other.ages)
                for k, other in enumerate(self.fleets[: number + 1])
                if self.forms[k] == "US"
            ]
            counts = [size * (size - 1) // 2 for size in sizes]
            keys = sum(counts[:-1]) + np.arange(counts[-1])
            return Correlation("unstructured", ages, self._keyed("sigmaObsParUS", keys))
        keys = self.keys["gaps"][number, ages[0] : ages[-1]]
        if (keys < 0).all():
            return None
        if (keys < 0).any() or len(keys) >= len(ages):
            raise InputError(
                f"SAM's keyCorObs has keys for only some of the ages of '{fleet.name}'. Give a "
                "key to every gap between its ages, or to none."
            )
        return Correlation("distance", ages, self._keyed("transfIRARdist", keys))

    def _with_errors(self, source: Source, number: int) -> Source:
        fleet, columns, years = self.fleets[number], self._columns(source), self.population.years
        source = replace(
            source, heavy_share=self.settings.shares("fracMixObs", len(self.fleets))[number]
        )
        if "years" in fleet.stated:
            first, last = fleet.stated["years"]
            source = replace(source, declared=source.declared | (years >= first) & (years <= last))
        if fleet.kind == TOTAL and source.members:
            return source
        weight, matrices = self._attributes(fleet, source)
        plain, fixed = np.isnan(weight), ~np.isnan(weight) & bool(self.fixes[number])
        extra = np.full(weight.shape, -1)
        for own, year, age, key in self.extra_sds if fleet.kind != TOTAL else ():
            extra[np.outer(years == year, source.ages == age) & (own == number + 1)] = key
        extra[~(plain & source.seen)] = -1
        log_sd, correlation = NOTHING, None
        if not source.members:
            log_sd = self._log_sd(number, columns, (source.seen & ~fixed).any(axis=0))
            if not all(year in matrices for year in np.flatnonzero(source.seen.any(axis=1))):
                correlation = self._correlation(number, columns)
        links = self.keys["link"][number, columns]
        linked = plain & (extra < 0) & (links >= 0) & (fleet.kind in (CATCH, SURVEY))
        return replace(
            source,
            log_sd=log_sd + self._keyed("logXtraSd", extra),
            known=np.where(fixed, weight, source.known),
            relative=np.where(plain, 1.0, ~fixed / weight),
            link=self._keyed("predVarObs", np.where(linked.any(axis=0), links, -1)),
            linked=linked,
            correlation=correlation,
            given_correlation=matrices,
        )

    def _attributes(self, fleet: Fleet, source: Source) -> tuple[Array, dict[int, Array]]:
        """The weights that the files attach to a fleet, and its correlations by place of year."""
        given, years = fleet.stated.get("attributes", {}), self.population.years
        weight, matrices = np.full(source.observed.shape, np.nan), {}
        first = (fleet.stated.get("ages") or [0])[0]
        own = np.nan_to_num(source.ages - first).astype(np.int64)
        of_weights, of_correlations = (
            next((kind for kind in order if kind in given), None)
            for order in (GIVE_WEIGHTS, GIVE_CORRELATIONS)
        )
        for kind in (kind for kind in given if kind in (of_weights, of_correlations)):
            for year, values in given[kind].items():
                at, values = int(year) - years[0], np.array(values, dtype=float, ndmin=1)
                if not 0 <= at < len(years) or np.isnan(values).all():
                    continue
                if own.max() >= len(values):
                    raise InputError(f"The {kind} of '{fleet.name}' in {year} lacks some ages.")
                if kind == "weight":
                    weight[at] = values[own]
                    continue
                matrix = np.atleast_2d(values)[np.ix_(own, own)]
                if not (np.isfinite(matrix).all() and np.linalg.eigvalsh(matrix).min() > 0):
                    raise InputError(
                        f"The {kind} matrix of '{fleet.name}' in {year} is not positive definite. "
                        "Correct it."
                    )
                variance = matrix.diagonal()
                if kind == of_weights:
                    weight[at] = variance if kind == "cov" else 1 / variance
                if kind == of_correlations:
                    matrices[at] = matrix / np.sqrt(np.outer(variance, variance))
        if (weight <= 0).any():
            raise InputError(
                f"'{fleet.name}' has a weight of zero or less. Give NA, or correct it."
            )
        return weight, matrices
