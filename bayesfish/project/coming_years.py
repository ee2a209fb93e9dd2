"""Carries out a statement of the future: each coming year's biology, recruits and survivors."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from bayesfish._types import Array
from bayesfish.data.labels import spans
from bayesfish.errors import InputError
from bayesfish.population.fleets import Fleets
from bayesfish.population.harvest import Biology
from bayesfish.project.dynamics import AgePopulation
from bayesfish.project.future import BIOLOGY, WEIGHTS, WINDOWS, require_within, window
from bayesfish.project.noise import Noise

if TYPE_CHECKING:
    from bayesfish.project.conditioned import AgeStock

GIVEN, IN_FILES = "Given", "From the data"
OF_THE_CATCH = ("catch_weight", "landed_share", "landings_weight", "discards_weight")
Values = dict[str, Array]


def _ratio(new: Array, old: Array) -> Array:
    return np.where(old > 0, new / np.where(old > 0, old, 1), 1.0)


def biology_of(values: Values) -> Biology:
    """The catch keeps its own weight, as in the fit. What is not landed of it is discarded."""
    caught = values["catch_weight"]
    landed = np.minimum(values["landed_share"] * values["landings_weight"], caught)
    own = values | {"landed_weight": landed, "discarded_weight": caught - landed}
    return Biology(*(own[name] for name in Biology._fields)).plain()


@dataclass(frozen=True, eq=False)
class ComingYears:
    """Values are by (row or 1, age)."""

    model: "AgeStock"

    def years_of(self, name: str) -> np.ndarray:
        """Which years give a quantity's mean. What describes the catch needs years with one."""
        model = self.model
        fished = ~model.closed if name in OF_THE_CATCH else True
        if name == "selectivity":
            fished = model.draws["fbar"].min(axis=0) > 0
        years = model.years[-np.size(fished) :] if name == "selectivity" else model.years
        return years[window(model.settings.span_of(name), years, fished)]

    def past(self, name: str) -> Array:
        """By (row or 1, year, age), in those years."""
        model, places = self.model, self.years_of(name) - self.model.first_year
        if name == "selectivity":
            return model.draws["f"][:, places] / model.draws["fbar"][:, places, None]
        if name == "natural_mortality":
            return model.past_mortality(places)
        return model.history(name)[None, places]

    @cached_property
    def lasting(self) -> Values:
        """The means, or what is given for all years."""
        values = {name: self.past(name).mean(axis=1) for name in BIOLOGY}
        values["natural_mortality"] = self.model.with_recent_survival(values["natural_mortality"])
        values["selectivity"] = self.model.selectivity(self.model.draws["f"])
        return self._with(values, self._for_all_years)

    @property
    def _for_all_years(self) -> Values:
        given = self.model.settings.at_age
        return {name: self._row(v) for name, v in given.items() if not isinstance(v, dict)}

    def _row(self, given: Any) -> Array:
        return np.broadcast_to(np.array(given, float), (1, len(self.model.stock.ages)))

    @cached_property
    def in_files(self) -> dict[int, Values]:
        """What the data give for years after the catch. NaN is an age that they leave open."""
        model, extra, found = self.model, self.model.stock.extra_biology, dict[int, Values]()
        if extra is None or not model.settings.later_years:
            return found
        for name in map(str, extra.data_vars):
            if name == "natural_mortality" and name in model.draws:
                continue
            for year, row in zip(extra["year"].values.tolist(), extra[name].values, strict=True):
                # A weight of zero is of an age that was not seen.
                row = np.where((row == 0) & (name in WEIGHTS), np.nan, row)[None]
                row = row * model.draws["m_level"][:, None] if name == "natural_mortality" else row
                stated = name in self._for_all_years
                if year >= model.first_year and np.isfinite(row).any() and not stated:
                    found.setdefault(year, {})[name] = row
        return found

    def given_for(self, year: int) -> Values:
        tables = self.model.settings.at_age.items()
        return {n: self._row(v[year]) for n, v in tables if isinstance(v, dict) and year in v}

    def values_in(self, year: int, noise: Noise | None = None) -> Values:
        """Without `noise`, nothing is drawn."""
        values = self.lasting
        if noise and self.model.settings.resample:
            values = self._with(self._drawn(year, noise), self._for_all_years)
        stated = dict(self.in_files.get(year, {}))
        if "natural_mortality" in stated:
            stated["natural_mortality"] = self.model.with_recent_survival(
                stated["natural_mortality"]
            )
        stated |= self.given_for(year)
        return self._with(values, stated) if stated else values

    def _drawn(self, year: int, noise: Noise) -> Values:
        chance = {stream: noise.uniform(stream, year) for stream in ("biology", "selectivity")}
        values, rows = {}, np.arange(self.model.rows)
        for name in (*BIOLOGY, "selectivity"):
            past = self.past(name)
            stream = "selectivity" if name in ("selectivity", "landed_share") else "biology"
            values[name] = past[rows % len(past), (chance[stream] * past.shape[1]).astype(int)]
        values["natural_mortality"] = self.model.with_recent_survival(values["natural_mortality"])
        return values

    def _with(self, usual: Values, stated: Values) -> Values:
        """The weights of the catch and of its two parts move together, unless each is stated."""
        values = usual | {n: np.where(np.isnan(v), usual[n], v) for n, v in stated.items()}

        def parts(of: Values) -> Array:
            share = of["landed_share"]
            return share * of["landings_weight"] + (1 - share) * of["discards_weight"]

        if "catch_weight" not in stated and stated.keys() & set(OF_THE_CATCH):
            values["catch_weight"] = usual["catch_weight"] * _ratio(parts(values), parts(usual))
        elif "catch_weight" in stated and "landings_weight" not in stated:
            growth = _ratio(values["catch_weight"], usual["catch_weight"])
            values["landings_weight"] = usual["landings_weight"] * growth
        if "selectivity" in stated:
            shape = values["selectivity"]
            values["selectivity"] = shape / self.model.fbar(shape)[:, None]
        return values

    def fishery(self, values: Values) -> tuple[Biology, Fleets | None]:
        """Where the values are not the means, each fleet's change in the same proportion."""
        model, biology = self.model, biology_of(values)
        if not model.fleet_names:
            return biology, None
        fleets = model.fleets_with(model.draws["f_by_fleet"])
        if values is not self.lasting or self._for_all_years:
            means = {name: self.past(name).mean(axis=1) for name in OF_THE_CATCH}
            means["selectivity"] = model.selectivity(model.draws["f"])
            usual = biology_of(values | means)
            changes = {
                name: getattr(fleets, name)
                * _ratio(getattr(biology, name), getattr(usual, name))[:, None]
                for name in ("selectivity", "landed_weight", "discarded_weight")
            }
            fleets = fleets._replace(**changes, fbar=model.fbar(changes["selectivity"]))
        return fleets.pooled(biology), fleets

    def recruits_in(self, year: int, noise: Noise | None = None) -> Array | None:
        """Those that are stated. Without `noise`, the median stands for a resampling."""
        model, how = self.model, self.model.settings.recruits_in(year)
        if how is None and year == model.first_year:
            how = self.survivors.get(int(model.stock.ages[0]))
        if not isinstance(how, dict):
            return None if how is None else np.full(model.rows, how)
        ((way, span),) = how.items()
        recruits = model.draws["recruits"]
        pool = recruits[:, window(span, model.years[-recruits.shape[1] :])]
        if way == "mean":
            return np.exp(np.log(pool).mean(axis=1))
        if noise is None:
            return np.median(pool, axis=1)
        places = (noise.uniform("recruits", year) * pool.shape[1]).astype(int)
        return pool[np.arange(model.rows), places]

    @cached_property
    def survivors(self) -> dict[int, float]:
        """Those that are given by age. They are of the year after the stock's own data."""
        model, given = self.model, self.model.settings.survivors
        if isinstance(given, tuple):
            given = dict(zip(model.stock.ages[-len(given) :].tolist(), given, strict=True))
        return given if isinstance(given, dict) and model.known is None else {}

    def with_survivors(self, numbers: Array) -> Array:
        given, ages = self.model.settings.survivors, self.model.stock.ages
        numbers = numbers * (given if isinstance(given, float) else 1.0)
        for age, count in self.survivors.items():
            numbers[:, age - ages[0]] = count * (age > ages[0])
        return numbers

    @property
    def differ(self) -> bool:
        """Whether any year is not just like the others."""
        how = self.model.settings
        by_year = any(isinstance(given, dict) for given in how.at_age.values())
        stated = how.recruits is not None or self.survivors or self.in_files
        return bool(by_year or stated or how.resample)

    def assume(self, population: AgePopulation, noise: Noise | None = None) -> AgePopulation:
        """The stock with what is stated, or drawn, for its year."""
        year, recruits = population.year, self.recruits_in(population.year, noise)
        if recruits is not None:
            population = replace(population, seen_recruits=recruits)
        values = self.values_in(year, noise)
        if values is self.lasting and self.values_in(year - 1) is self.lasting:
            return population
        biology, fleets = self.fishery(values)
        return replace(population, biology=biology, fleets=fleets)

    def basis(self, name: str, year: int) -> str:
        """Where a year's quantity comes from, in words."""
        if name in self.given_for(year) | self._for_all_years:
            return GIVEN
        years = self.years_of(name)
        usual = f"{'Resampled from' if self.model.settings.resample else 'The mean of'} "
        usual = f"As in {years[0]}" if len(years) == 1 else usual + spans(years)
        if (own := self.in_files.get(year, {}).get(name)) is None:
            return usual
        return IN_FILES + ("" if np.isfinite(own).all() else f", with gaps {usual.lower()}")

    def check(self) -> None:
        """Refuse what does not suit this stock's years and ages."""
        for key in WINDOWS:
            require_within(key, getattr(self.model.settings, key), self.model.years)
        if problems := list(self._problems()):
            raise InputError(*problems)

    def _problems(self) -> Iterator[str]:
        model, how, ages = self.model, self.model.settings, self.model.stock.ages
        for key, names in WINDOWS.items():
            if getattr(how, key) and not all(len(self.years_of(name)) for name in names):
                yield f"{key}: there was no fishing in those years. Choose others."
        tables = {f"at_age.{name}": given for name, given in how.at_age.items()}
        for key, given in (tables | {"recruits": how._recruits_by_year}).items():
            if isinstance(given, dict) and min(given, default=np.inf) < model.first_year:
                yield f"{key}: {min(given)} is past. Give years from {model.first_year} on."
        for key, given in tables.items():
            for row in given.values() if isinstance(given, dict) else [given]:
                if np.ndim(row) and np.size(row) != len(ages):
                    yield f"{key}: found {np.size(row)} values. Give one for each of {spans(ages)}."
                elif key.endswith("selectivity") and not model.fbar(self._row(row)).all():
                    yield f"{key}: it is 0 at all the ages of Fbar. Give some above 0."
        stated: Any = how._recruits_by_year.values() or [how.recruits]
        for one in stated:
            for span in one.values() if isinstance(one, dict) else ():
                require_within("recruits", span, model.years)
        own = how.survivors
        if isinstance(own, tuple) and len(own) not in (len(ages), len(ages) - 1):
            yield f"survivors: found {len(own)} values. Give one for each of {spans(ages[1:])}."
        elif wrong := sorted(set(self.survivors) - set(ages.tolist())):
            yield f"survivors: the stock has no age {wrong[0]}. Its ages are {spans(ages)}."
        elif ages[0] in self.survivors and how.recruits_in(model.first_year) is not None:
            yield f"survivors: age {ages[0]} is that of the `recruits`. Give them once."
