"""From the true stock to the catch reports and the indices."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field

from bayesfish._spec import Spec
from bayesfish._types import Array
from bayesfish.assess.observations.sources import summed_ages
from bayesfish.data.index import OF_FISHERY, Index
from bayesfish.data.stock import Stock
from bayesfish.errors import InputError, suggest
from bayesfish.mse import custom
from bayesfish.mse.observed import Observed, assumed_biology
from bayesfish.project.conditioned import Conditioned
from bayesfish.project.dynamics import AgePopulation, AtAge, Year
from bayesfish.project.noise import Noise, Wander

_Sd = Annotated[float, Field(ge=0)]
# Errors where there are no residuals to measure them by.
_INDEX_SD, _CATCH_SD = 0.2, 0.1
_GRACE_YEARS = 2


class Observation(Spec):
    """index = q x abundance x exp(error), and catch at age = the true catch x exp(error).

    Each iteration's log q is the mean of log(index/abundance) over the real data, by age.
    Where the model lets q change by year, it is that of the index's last year.
    A state-space fit also brings its own sds, their correlation between ages, any power of
    abundance, and any random walk of q. A fit whose errors have heavy tails brings those tails and
    their scale, unless an sd is given here.
    Drift, hyperstability and unreported catch begin with the first projected year.

    Attributes:
        index_sd: Of the log errors: one number, or a table by index. By default, that of each
            iteration's residuals, by age.
        catch_sd: Likewise for the catch at age. A production stock's catch is exact by default.
        autocorrelation: Of each series of errors, from year to year.
        q_drift: The yearly change in q, such as 0.02 for 2%.
        hyperstability: The power of abundance that the indices follow. Below 1 they fall too
            slowly. Each index keeps its level at the last fitted abundance.
        unreported: The share of the true catch that is not reported.
        history: "observed" keeps the real data. "simulated" replaces the catch and the running
            indices, in all past years, with observations of each iteration's own history.
        indices: Those that go on. By default, all that were seen within two years of the latest.
        assessment_year: The indices whose value of the year after the last catch is known in time
            for the assessment, such as a survey of the first quarter.
        timing: When in the year the running indices are seen, in place of their own timing.
        catch_offset: Added to the catch numbers, as some VPAs need against zeros, except in
            a closed year.

    Examples:
        >>> import bayesfish as bf
        >>> creep = bf.Observation(q_drift=0.02, index_sd=0.3)
        >>> procedure = bf.Procedure(observation=creep, rule=bf.IndexRatio())
    """

    index_sd: _Sd | dict[str, _Sd] | None = None
    catch_sd: _Sd | None = None
    autocorrelation: float = Field(0.0, gt=-1, lt=1)
    q_drift: float = Field(0.0, gt=-1)
    hyperstability: float = Field(1.0, gt=0)
    unreported: float = Field(0.0, ge=0, lt=1)
    history: Literal["observed", "simulated"] = "observed"
    indices: tuple[str, ...] | None = None
    assessment_year: tuple[str, ...] | None = None
    timing: float | None = Field(None, ge=0, le=1)
    catch_offset: float = Field(0.0, ge=0)

    @property
    def _named(self) -> list[str]:
        by_name = self.index_sd if isinstance(self.index_sd, dict) else ()
        return [*(self.indices or ()), *by_name, *(self.assessment_year or ())]


class Observer:
    """Gathers a chunk's data, a year at a time. Only `data` is passed on to the procedure."""

    def __init__(
        self,
        stage: Observation | Callable[..., Any],
        model: Conditioned,
        median: Conditioned,
        points: Mapping[str, Array],
        noise: Noise,
        years: int,
    ) -> None:
        self._function = None if isinstance(stage, Observation) else stage
        self._how = stage if isinstance(stage, Observation) else Observation()
        self._model, self._noise, self._count = model, noise, len(model.stock.years)
        self._simulated = self._how.history == "simulated" or not model.observed
        self._errors: dict[str, Wander] = {}
        self._calibration: dict[str, tuple[Array, Array, Array | float]] = {}
        self._drift: dict[str, tuple[Array, Array]] = {}
        stock, past = model.stock, model.past()
        self._places = {index.name: place for place, index in enumerate(stock.indices)}
        running = running_indices(self._how, model)
        timed = {} if self._how.timing is None else {"timing": (self._how.timing,) * 2}
        designs = tuple(
            i.replace(**timed) if timed and i.name in running else i for i in stock.indices
        )
        self._designs = [design for design in designs if design.name in running]
        biology = assumed_biology(median, years)
        indices = {design.name: _on_grid(design, model) for design in designs}
        then = {name: values[: self._count] for name, values in biology.items()}
        for design in self._designs:
            indices[design.name] = self._calibrate(design, indices[design.name], past, then)
        catch, numbers, *by_fleet = self._past_catch(past, then)

        def with_room(values: Array) -> Array:
            full = np.full((model.rows, self._count + years, *values.shape[2:]), np.nan)
            full[:, : self._count] = values
            return full

        numbers, *by_fleet = (v if v is None else with_room(v) for v in (numbers, *by_fleet))
        indices = {name: with_room(values) for name, values in indices.items()}
        arrays: Any = with_room(catch), numbers, indices, *by_fleet
        self.data = Observed(median, points, biology, designs, running, *arrays)

    def seen(self, last: int, is_next_begun: bool) -> Observed:
        """The data up to a last catch year, and any early surveys of the next."""
        names = (self._how.assessment_year or ()) if is_next_begun else ()
        place, early = last + 1 - self._model.stock.years[0], {}
        for design in (design for design in self._designs if design.name in names):
            early[design.name] = self.data.indices[design.name][:, place]
        return replace(self.data.until(last), early=early)

    def _real(self, design: Index, when: int) -> Array | None:
        """An early survey's value, where the real data already have it."""
        if self._simulated or design.name not in (self._how.assessment_year or ()):
            return None
        grid = {"year": [when]} | ({"age": self._model.stock.ages} if design.has_ages else {})
        return design.values.reindex(grid).values if when in design.years else None

    def observe(self, when: int, year: Year) -> None:
        how, data, y = self._how, self.data, when - self._model.stock.years[0]
        biology = {name: values[y] for name, values in data.biology.items()}
        indices = {}
        for design in self._designs:
            q, anchor, power = self._calibration[design.name]
            abundance = _abundance(design, when, year, biology, self._model) ** power
            if design.name in self._drift:
                sd, walked = self._drift[design.name]
                walked += sd * self._noise.normal(f"drift {self._places[design.name]}", when)
                q = (q.T * np.exp(walked)).T
            if how.hyperstability != 1:
                abundance = anchor ** (1 - how.hyperstability) * abundance**how.hyperstability
            indices[design.name] = q * (1 + how.q_drift) ** (y - self._count + 1) * abundance
        catch, numbers = year.catch, year.at_age.catch_numbers if year.at_age else None
        if self._function:
            seen = custom.observe(self._function, data, self._noise, when, catch, numbers, indices)
            if year.by_fleet and data.fleet_numbers is not None and numbers is not None:
                ratio = np.divide(seen[1], numbers, out=np.ones_like(numbers), where=numbers > 0)  # type: ignore[arg-type]
                data.fleet_numbers[:, y] = year.by_fleet.catch_numbers * ratio[:, None]
            catch, numbers, indices = seen
        else:
            indices = {
                name: values * np.exp(self._errors[f"index {self._places[name]}"].at(when))
                for name, values in indices.items()
            }
            error = np.exp(self._errors["catch"].at(when)) * (1 - how.unreported)
            if year.by_fleet and data.fleet_numbers is not None:
                data.fleet_numbers[:, y] = year.by_fleet.catch_numbers * error
                error = _mean_error(year.by_fleet.catch_numbers, error)  # type: ignore[assignment]
            catch, numbers = self._reported(catch, numbers, error, biology)
        data.catch[:, y] = catch
        if data.catch_numbers is not None:
            data.catch_numbers[:, y] = numbers
        for name, values in indices.items():
            data.indices[name][:, y] = values
        for design in self._designs:
            if (real := self._real(design, when)) is not None and (real > 0).any():
                data.indices[design.name][:, y] = real

    def _calibrate(
        self, design: Index, real: Array, past: Year, then: Mapping[str, Array]
    ) -> Array:
        """Work out an index's q and error, and give the past values that the procedure sees."""
        draws = self._model.draws
        power: Any = 1.0
        place = self._places[design.name]

        def fitted(name: str) -> Array:
            """By (row, age); or by row for a total, which has its one value at each of its ages."""
            own = draws[name][:, place]
            return own if design.has_ages else own.reshape(len(own), -1).max(axis=1)

        abundance = _abundance(design, self._model.stock.years, past, then, self._model)
        if "index_power" in draws:
            power = fitted("index_power")
            abundance = abundance ** power[:, None]
        log_q, sd = _mean_and_sd(np.log(np.where(real > 0, real, np.nan) / abundance), _INDEX_SD)
        if design.absolute or not self._model.observed:
            log_q = 0 * log_q
        if "last_fitted_index" in draws:
            latest = real.shape[1] - 1 - (real > 0)[:, ::-1].argmax(axis=1, keepdims=True)
            q = fitted("last_fitted_index") / np.take_along_axis(abundance, latest, 1)[:, 0]
            log_q = np.log(q, out=log_q, where=q > 0)
        if "q_drift_sd" in draws and (drift := draws["q_drift_sd"][:, place]).any():
            self._drift[design.name] = drift, np.zeros_like(drift)
        correlation = None
        if "index_error_sd" in draws:
            sd = np.where(fitted("index_error_sd") > 0, fitted("index_error_sd"), sd)
            correlation = fitted("index_error_correlation") if design.has_ages else None
        given = self._how.index_sd
        given = given.get(design.name) if isinstance(given, dict) else given
        heavy = draws["index_heavy_share"][:, place] if "index_heavy_share" in draws else None
        errors = self._start_errors(f"index {place}", sd, given, _INDEX_SD, correlation, heavy)
        self._calibration[design.name] = np.exp(log_q), abundance[:, -1], power
        return real if errors is None else np.exp(log_q)[:, None] * abundance * errors

    def _past_catch(self, past: Year, then: Mapping[str, Array]) -> tuple[Any, ...]:
        """The total, the numbers, and any numbers by fleet and by sum of fleets."""
        stock, given = self._model.stock, self._how.catch_sd
        fitted, real = past.at_age.catch_numbers if past.at_age else None, None
        sd: Array = np.zeros(self._model.rows)
        if fitted is not None:
            real = stock["catch_numbers"].values[None]
            single = np.where((real > 0) & ~summed_ages(stock), real, np.nan)
            sd = _mean_and_sd(np.log(single / fitted), _CATCH_SD)[1]
        draws, correlation, fleets = self._model.draws, None, bool(self._model.fleet_names)
        if "catch_error_sd" in draws:
            own, correlation = (
                draws[name] if fleets else draws[name][:, 0]
                for name in ("catch_error_sd", "catch_error_correlation")
            )
            sd = np.where(own > 0, own, sd[:, None] if fleets else sd)
        elif fleets:
            sd = sd[:, None].repeat(len(self._model.fleet_names), axis=1)
        heavy = draws.get("catch_heavy_share")
        errors = self._start_errors("catch", sd, given, _CATCH_SD, correlation, heavy)
        by_fleet: tuple[Any, ...] = ()
        if fleets:
            by_fleet, errors = self._past_by_fleet(past, errors)
        if errors is not None:
            return *self._reported(past.catch, fitted, errors, then), *by_fleet
        total = np.where(stock.closed, 0.0, stock["catch"].values)
        return total[None], None if real is None else self._offset(real, total), *by_fleet

    def _past_by_fleet(self, past: Year, errors: Array | None) -> tuple[Any, Array | None]:
        """The numbers by fleet and by sum, with the real data's gaps; and the total's errors."""
        real = self._model.stock.fleets
        assert real is not None and past.at_age is not None
        own, sums = (
            real[name].values.swapaxes(0, 1)[None] if name in real else None
            for name in ("catch_numbers", "sum_numbers")
        )
        if errors is None:
            return (own, sums), None
        f, total = self._model.draws["f_by_fleet"], past.at_age.f[:, :, None]
        true = past.at_age.catch_numbers[:, :, None] * f / np.where(total > 0, total, 1)
        if sums is not None:
            members = real["sum_members"].values[:, :, None]
            sums = ((true * errors)[:, :, None] * members).sum(axis=3) + 0 * sums
        return (np.where(np.isnan(own), np.nan, true * errors), sums), _mean_error(true, errors)  # type: ignore[arg-type]

    def _start_errors(
        self,
        stream: str,
        sd: Array,
        given: Any,
        usual: float,
        correlation: Array | None,
        heavy_share: Array | None,
    ) -> Array | None:
        """Start a series of errors, and give those of the past where that is to be simulated."""
        tails = None
        if given is not None or not self._model.observed:
            sd = np.full_like(sd, usual if given is None else given)
        elif heavy_share is not None:
            freedom = self._model.draws["error_degrees_of_freedom"]
            tails = (freedom + 0 * sd.T).T, (heavy_share.T + 0 * sd.T).T
        years = self._model.stock.years if self._simulated else [self._model.first_year]
        wander = Wander(
            self._noise,
            stream,
            years[0],
            sd,
            self._how.autocorrelation,
            sd.shape[1:],
            None,
            correlation,
            tails,
        )
        self._errors[stream] = wander
        return np.exp(np.stack([wander.at(y) for y in years], axis=1)) if self._simulated else None

    def _reported(
        self, catch: Array, numbers: Array | None, error: Array, biology: Mapping[str, Array]
    ) -> tuple[Array, Array | None]:
        if numbers is None:
            return catch * error, None
        weighed = numbers * biology["catch_weight"]
        total = weighed.sum(axis=-1)
        ratio = np.divide((weighed * error).sum(axis=-1), total, out=0 * total, where=total > 0)
        return catch * ratio, self._offset(numbers * error, catch)

    def _offset(self, numbers: Array, total: Array) -> Array:
        """A closed year gets none, or a model would take it for a few fish caught at a high F."""
        return np.where(total[..., None] == 0, 0.0, numbers + self._how.catch_offset)


def _mean_error(by_fleet: Array, errors: Array) -> Array:
    """The error of the fleets' sum, from arrays that end in (fleet, age)."""
    total = by_fleet.sum(axis=-2)
    return np.divide((by_fleet * errors).sum(axis=-2), total, out=1 + 0 * total, where=total > 0)


def running_indices(how: Observation, model: Conditioned) -> tuple[str, ...]:
    stock = model.stock
    last = {
        index.name: seen.max()
        for index in stock.indices
        if len(
            seen := stock.years[(_on_grid(index, model) > 0).reshape(len(stock.years), -1).any(1)]
        )
    }
    if unknown := [name for name in how._named if name not in last]:
        raise InputError(
            f"observation: '{model.name}' has no index '{unknown[0]}' within its catch years. "
            f"{suggest(unknown[0], last)}"
        )
    if how.indices is not None:
        return how.indices
    return tuple(name for name, year in last.items() if year >= max(last.values()) - _GRACE_YEARS)


def _on_grid(index: Index, model: Conditioned) -> Array:
    """As (1, year[, age]), on the stock's years and ages."""
    grid = {dim: model.stock.data[dim].values for dim in index.values.dims}
    return index.values.reindex(grid).values[None]


def _abundance(
    index: Index, when: Any, year: Year, biology: Mapping[str, Array], model: Conditioned
) -> Array:
    """What the index is proportional to, as the assessment models define it."""
    time = float(np.mean(index.timing or model.timing))
    if year.at_age is None:
        assert not isinstance(year.end, AgePopulation)
        between = (1 - time) * year.biomass + time * year.end.biomass
        whole_year = index.timing == (0, 1) or (index.timing is None and time == 0.5)
        if model.form == "continuous" and whole_year:
            return np.divide(year.catch, year.f, out=between, where=year.f > 0)
        return between
    at_age, ages = year.at_age, model.stock.ages
    if index.kind in OF_FISHERY:
        return _of_fishery(index, at_age, biology, model.stock)
    f_share: Any = biology["f_before_spawning"] if index.kind == "ssb" else time
    m_share: Any = biology["m_before_spawning"] if index.kind == "ssb" else time
    alive = at_age.numbers * np.exp(-f_share * at_age.f - m_share * at_age.natural_mortality)
    if index.has_ages:
        if index.plus_group:
            oldest = index.values["age"].values[-1] - ages[0]
            alive[..., oldest] = alive[..., oldest:].sum(axis=-1)
        return alive
    if index.kind == "recruits":
        return alive[..., 0]
    first, last = index.ages or (ages[0], ages[-1])
    share: np.ndarray = (ages >= first) & ((ages <= last) | index.plus_group)
    share = share * biology["maturity"] if index.kind == "ssb" else share
    weight = 1 if index.kind == "abundance" else index._weights(when, ages, at_age.stock_weight)
    return (alive * weight * share).sum(axis=-1)


def _of_fishery(index: Index, at_age: AtAge, biology: Mapping[str, Array], stock: Stock) -> Array:
    """A total that depends on F. With no fishing there is none, and it is NaN."""
    usual = stock.fbar if index.kind == "fbar" and stock.fbar else stock.ages[[0, -1]]
    first, last = index.ages or usual
    within = (stock.ages >= first) & ((stock.ages <= last) | index.plus_group)
    f = np.where(at_age.f.any(axis=-1, keepdims=True), at_age.f, np.nan)
    if index.kind == "fbar":
        return f[..., within].mean(axis=-1)
    weight = biology["catch_weight"]
    if index.kind == "landings":
        weight = biology["landed_share"] * biology["landings_weight"]
    numbers = at_age.catch_numbers + 0 * f
    if index.kind == "fishable":
        at_mid_year = at_age.numbers * np.exp(-(f + at_age.natural_mortality) / 2)
        numbers = at_mid_year * f / f.sum(axis=-1, keepdims=True)
    return (numbers * weight * within).sum(axis=-1)


def _mean_and_sd(residuals: Array, usual: float) -> tuple[Array, Array]:
    """Over the years that have a value. With just one, the sd is the usual one."""
    by_year = np.ascontiguousarray(np.moveaxis(residuals, 1, -1))
    known = np.isfinite(by_year)
    count = known.sum(axis=-1)
    mean = np.where(known, by_year, 0).sum(axis=-1) / np.where(count > 0, count, np.nan)
    squares = (np.where(known, by_year - mean[..., None], 0) ** 2).sum(axis=-1)
    return mean, np.where(count > 1, np.sqrt(squares / np.maximum(count - 1, 1)), usual)
