"""One year's share of the joint density, as an expression in the states and the parameters.

These are the equations of `graph.py`. Data that are 0 or 1 in every year become constants, and
drop out of the expression, so a model pays only for the options that it uses.
"""

from dataclasses import dataclass, replace
from functools import cache
from types import SimpleNamespace
from typing import Any

import numpy as np

from bayesfish._types import Array
from bayesfish.assess.state_space.kernel.expressions import DATA, INPUT, ZERO, Expressions, Value
from bayesfish.assess.state_space.parameters import Predictor, Whole
from bayesfish.assess.state_space.structure import Correlation, Separable, Source, Structure

# An array of `Value`.
Values = Any


def _minimum(a: Any, b: Any) -> Any:
    return b + (a - b) * (b - a).step()


def _logaddexp(a: Any, b: Any) -> Any:
    low = _minimum(a, b)
    return a + b - low + np.log(1 + np.exp(2 * low - a - b))


_LIBRARY = SimpleNamespace(exp=np.exp, log=np.log, minimum=_minimum, logaddexp=_logaddexp)


@dataclass(frozen=True)
class Shock:
    """A normal density, given those before it: `residual` has this `variance`, in sds."""

    residual: Value
    variance: Any
    log_sd: Value
    weight: Value

    def minus_log_density(self) -> Value:
        spread = self.log_sd + 0.5 * (np.log(self.variance) + np.log(2 * np.pi))
        return self.weight * (0.5 / self.variance * (self.residual * self.residual) + spread)

    def standardized(self) -> Value:
        return self.weight * self.residual / np.sqrt(self.variance)


class Leaves:
    """What an expression reads: rows of data by year, and the places by year of its inputs.

    The inputs come from one vector. It starts with the states, from the last year to the first,
    so that a Cholesky factor conditions each year on those before. The parameters follow.
    """

    def __init__(self, structure: Structure) -> None:
        self.expressions, self.years = Expressions(), structure.shape[0]
        self.rows: dict[int, dict[bytes, Any]] = {DATA: {}, INPUT: {}}
        self._states = np.arange(structure.guess.size)[::-1].reshape(structure.shape)
        parameters = structure.parameters
        moves = parameters.places >= 0
        self._places = np.where(moves, self._states.size + parameters.places, -1)
        self._fixed = (
            parameters.linked({p.name: np.full(p.size or (), p.value) for p in parameters.all})
            * ~moves
        )

    def table(self, kind: int) -> Any:
        """By slot and year."""
        rows = [row for _, row in self.rows[kind].values()]
        return np.reshape(rows, (-1, self.years))

    def earlier(self, lag: int) -> Whole:
        """The place of the year so long before each. The first stands in for those before it."""
        return np.maximum(np.arange(self.years) - lag, 0)

    def states(self, lag: int = 0) -> Values:
        return self.inputs(self._states[self.earlier(lag)])

    def inputs(self, places: Whole) -> Values:
        rows = places.reshape(self.years, -1).T
        return self._array([self._leaf(INPUT, row) for row in rows], places.shape[1:])

    def data(self, by_year: Any) -> Values:
        rows = np.asarray(by_year, dtype=float).reshape(self.years, -1).T
        nodes = (rows == 1).all(axis=1).astype(int)
        for at in np.flatnonzero(rows.any(axis=1) & (nodes == 0)):
            nodes[at] = self._leaf(DATA, rows[at])
        return self._array(nodes.tolist(), by_year.shape[1:])

    def scalar(self, by_year: Any) -> Value:
        return self.data(by_year)[()]

    def by_year(self, predictor: Predictor, shape: tuple[int, ...] = ()) -> Values:
        full = predictor.broadcast((self.years, *shape))
        places = self._places[full.index]
        total = self.data((self._fixed[full.index] * full.weight).sum(axis=-1))
        weights = full.weight * (places >= 0)
        # A year that does not use an input reads one that another year does.
        used = np.where(weights != 0, places, -1)
        places = np.where(used < 0, used.max(axis=0), used)
        factors = self.data(weights)
        for cell in map(tuple, np.argwhere(weights.any(axis=0))):
            read = Value(self.expressions, self._leaf(INPUT, places[:, *cell]))
            total[cell[:-1]] += factors[cell] * read
        return total

    def of(self, predictor: Predictor) -> Values:
        """One that is the same in every year."""
        return self.by_year(predictor, predictor.index.shape[:-1])

    def _leaf(self, kind: int, row: Any) -> int:
        known, key = self.rows[kind], row.tobytes()
        if key not in known:
            known[key] = self.expressions.leaf(kind, len(known)), row
        return int(known[key][0])

    def _array(self, nodes: list[int], shape: tuple[int, ...]) -> Values:
        values = np.empty(len(nodes), dtype=object)
        values[:] = [Value(self.expressions, node) for node in nodes]
        return values.reshape(shape)


class Equations:
    """The shocks of one year, by process and by source of data.

    Args:
        structure: The model.
        as_sam: Whether to find `integrated`, the term by which SAM's treatment of missing cells
            differs from dropping them.
        adjustable: Where the inputs hold the observations of all sources side by side, by year
            and column, followed by 1 for each that is fitted, and 1 for each year whose processes
            count. Otherwise these are data.
    """

    def __init__(self, structure: Structure, as_sam: bool, adjustable: int | None = None) -> None:
        self.structure, self.population = structure, structure.population
        self.leaves = leaves = Leaves(structure)
        self.zero, self.mortality = Value(leaves.expressions, ZERO), cache(self._mortality)
        self.m_level = np.exp(leaves.of(structure.log_m_level)[()])
        self.later = leaves.scalar(np.arange(leaves.years) > 0)
        self.processes = {
            "numbers": [self._recruits(), *self._survival()],
            "f": self._fishing(),
            "priors": self._first_year(adjustable is not None) + self._drifts() + self._effects(),
        }
        self.integrated, self.errors = self.zero, list[Shock]()
        self.predictions: list[tuple[Values, Values, Values]] = []
        columns = np.cumsum([0, *(len(source.ages) for source in structure.sources)])
        cells = np.arange(leaves.years * columns[-1]).reshape(leaves.years, -1)
        for source, first, last in zip(structure.sources, columns, columns[1:], strict=False):
            places = None
            if adjustable is not None:
                places = adjustable + cells[:, first:last], cells.size
            self._observe(source, places, as_sam)
        if adjustable is not None:
            self._switch_years(leaves.inputs(adjustable + 2 * cells.size + np.arange(leaves.years)))

    def _switch_years(self, switch: Values) -> None:
        """In a year that is switched off, log N and log F are standard normal, and meet nothing."""
        on, states = switch[()], np.concatenate(self.structure.split(self.leaves.states())[:2])
        for name in ("numbers", "f"):
            self.processes[name] = [replace(s, weight=s.weight * on) for s in self.processes[name]]
        self.processes["priors"] += [Shock(state, 1.0, self.zero, 1 - on) for state in states]

    def total(self) -> Value:
        shocks = [shock for group in (*self.processes.values(), self.errors) for shock in group]
        total = sum((shock.minus_log_density() for shock in shocks), self.integrated)
        if isinstance(self.structure.fishing, Separable):
            total += np.log(len(self.processes["f"]))
        return total

    def _known(self, by_year: Array, lag: int) -> Values:
        return self.leaves.data(by_year[self.leaves.earlier(lag)])

    def _mortality(self, lag: int) -> tuple[Values, Values, Values, Values]:
        """Log N, F by fleet, M and Z."""
        population, f_state = self.population, self.structure.f_state
        log_n, log_f, _ = self.structure.split(self.leaves.states(lag))
        f = np.exp(log_f)[f_state] * self._known(self.structure.fished, lag)
        m = self.m_level * self._known(population.biology["natural_mortality"].clip(1e-10), lag)
        return log_n, f, m, f.sum(axis=0) + m

    def _log_spawners(self, lag: int) -> Values:
        log_n, f, m, _ = self.mortality(lag)
        f_share = self._known(self.population.by_fleet["f_before_spawning"], lag)
        m_share = self._known(self.population.biology["m_before_spawning"], lag)
        return log_n - (f * f_share).sum(axis=0) - m * m_share

    def _recruitment_deviation(self, lag: int) -> Value:
        leaves, recruitment = self.leaves, self.structure.recruitment
        level = recruitment.level.broadcast((leaves.years,))[leaves.earlier(lag)]
        ssb, per_recruit = None, None
        if recruitment.follows_ssb:
            parents = lag + int(self.population.ages[0])
            fecundity = self._known(recruitment.fecundity, parents)
            ssb = (np.exp(self._log_spawners(parents)) * fecundity).sum()
            m_level = np.array([self.m_level])
            per_recruit = np.sum(recruitment.per_recruit(m_level, self.population.plus_group, np))
        values = leaves.by_year(level)[()], leaves.of(recruitment.shape)[()]
        return leaves.states(lag)[0] - recruitment.log_mean(*values, ssb, per_recruit, _LIBRARY)

    def _recruits(self) -> Shock:
        recruitment, of = self.structure.recruitment, self.leaves.of
        rho = 1.0 if recruitment.form == "random-walk" else np.tanh(of(recruitment.rho)[()])
        rho, log_sd = rho * self.later, of(recruitment.log_sd)[()]
        shock = self._recruitment_deviation(0) - rho * self._recruitment_deviation(1)
        if recruitment.stationary:
            return Shock(shock * np.exp(-log_sd), 1 - rho * rho, log_sd, self.zero + 1)
        return Shock(shock * np.exp(-log_sd), 1.0, log_sd, self.later)

    def _survival_deviations(self, lag: int) -> Values:
        log_n, _, _, z = self.mortality(lag + 1)
        alive = log_n - z
        if self.population.plus_group:
            alive[-2] = np.log(np.exp(alive[-2:]).sum())
        return self.mortality(lag)[0][1:] - alive[:-1]

    def _survival(self) -> list[Shock]:
        survival, leaves = self.structure.survival, self.leaves
        rho = np.tanh(leaves.of(survival.rho_year)[()]) * leaves.scalar(np.arange(leaves.years) > 1)
        shocks = self._survival_deviations(0)
        if rho.node != ZERO:
            shocks = shocks - rho * self._survival_deviations(1)
        ages = Correlation("ar1", np.arange(len(shocks)), survival.rho_age)
        found = self._normal(shocks, leaves.of(survival.log_sd), ages, self.later)
        return [Shock(s.residual, s.variance * (1 - rho * rho), s.log_sd, s.weight) for s in found]

    def _fishing(self) -> list[Shock]:
        fishing, of = self.structure.fishing, self.leaves.of
        now, before = (self.structure.split(self.leaves.states(lag))[1] for lag in (0, 1))
        if not isinstance(fishing, Separable):
            found: dict[Any, Any] = {}
            for walk in fishing:
                steps = (now - before)[walk.states]
                shocks = self._normal(steps, of(walk.log_sd), walk.correlation, self.later)
                found |= dict(zip(walk.states, shocks, strict=True))
            return [found[state] for state in sorted(found)]
        now, before = (
            np.append((x - x.sum() / len(x))[:-1], x.sum() / len(x)) for x in (now, before)
        )
        is_level = 1 * (np.arange(len(now)) == len(now) - 1)
        mean = np.tanh(of(fishing.rho))[is_level] * before + of(fishing.constant) * (
            1 - 2 * is_level
        )
        return self._normal(now - mean, of(fishing.log_sd)[is_level], None, self.later)

    def _first_year(self, vague: bool) -> list[Shock]:
        structure, states = self.structure, self.leaves.states()
        first = np.arange(self.leaves.years) == 0
        if structure.first_year:
            mean, sd = structure.first_states()
        elif vague:
            mean, sd = np.zeros(len(states)), np.full(len(states), 10.0)
        else:
            return []
        mean, log_sd = (self.leaves.data(np.outer(first, row)) for row in (mean, np.log(sd)))
        shocks = self._normal(states[: len(mean)] - mean, log_sd, None, 1 - self.later)
        return shocks[structure.recruitment.stationary :]

    def _drifts(self) -> list[Shock]:
        leaves, shocks = self.leaves, []
        now, before = (self.structure.split(leaves.states(lag))[2] for lag in (0, 1))
        for k, (log_sd, first) in enumerate(self.structure.drifts):
            step = now[k : k + 1] - before[k] * leaves.scalar(np.arange(leaves.years) > first)
            shocks += self._normal(step, leaves.of(log_sd)[None], None, self.zero + 1)
        return shocks

    def _effects(self) -> list[Shock]:
        """Each year carries the density of a few of the random effects."""
        leaves, parameters, shocks = self.leaves, self.structure.parameters, []
        for effect in parameters.effects:
            assert effect.sd
            at, log_sd = parameters.at[effect.name], leaves.of(effect.sd)[()]
            for first in range(0, effect.count, leaves.years):
                wanted = first + np.arange(leaves.years)
                own = wanted.clip(max=effect.count - 1)
                value, rho = leaves.by_year(Predictor.of(at[own]))[()], self.zero
                if effect.rho:
                    rho = np.tanh(leaves.of(effect.rho)[()]) * leaves.scalar(
                        own % effect.period > 0
                    )
                    value -= rho * leaves.by_year(Predictor.of(at[(own - 1).clip(0)]))[()]
                weight = leaves.scalar(wanted == own)
                shocks.append(Shock(value * np.exp(-log_sd), 1 - rho * rho, log_sd, weight))
        return shocks

    def _normal(
        self, errors: Values, log_sd: Values, correlation: Any, weight: Any, present: Any = 1.0
    ) -> list[Shock]:
        """`correlation` is a `Correlation`, a matrix or None. Only those `present` are known."""
        residuals, size = errors * np.exp(-log_sd), len(errors)
        variances, present = np.full(size, 1.0, dtype=object), np.broadcast_to(present, size)
        if isinstance(correlation, Correlation) and correlation.is_chain:
            steps = self.leaves.of(correlation.value)
            if correlation.form == "ar1":
                steps = np.tanh(steps[None]) ** np.diff(correlation.positions)
            else:
                steps = np.exp(-np.log(2) * np.exp(steps))
            rho, last = self.zero, self.zero
            for i, (error, seen) in enumerate(zip(residuals.copy(), present, strict=True)):
                residuals[i], variances[i] = error - rho * last, 1 - rho * rho
                if i < size - 1:
                    last = seen * error + (1 - seen) * last
                    rho = steps[i] * (seen + (1 - seen) * rho)
        elif correlation is not None:
            if isinstance(correlation, Correlation):
                correlation = correlation.matrix(self.leaves.of)
            left = correlation.copy()
            for i in range(size):
                variances[i] = left[i, i]
                for j in range(i + 1, size):
                    gain = present[i] / variances[i] * left[j, i]
                    residuals[j] -= gain * residuals[i]
                    left[j, i + 1 : j + 1] -= gain * left[i + 1 : j + 1, i]
        parts = residuals, variances, log_sd, np.broadcast_to(weight, size)
        return [Shock(*each) for each in zip(*parts, strict=True)]

    def _expected(self, source: Source) -> tuple[Values, Values]:
        """The log of each column's sum, and each fleet's and age's share in it."""
        log_n, _, _, z = self.mortality(0)
        f_state, leaves = self.structure.f_state, self.leaves
        log_f = self.structure.split(leaves.states())[1][f_state]
        if source.counts == "catch":
            logs = log_n + log_f + np.log((1 - np.exp(-z)) / z)
        elif source.counts == "fishable":
            logs = log_n + log_f - 0.5 * z - np.log(np.exp(log_f)[f_state >= 0].sum())
        elif source.counts == "f":
            logs = log_f
        else:
            alive = (
                self._log_spawners(0) if source.counts == "spawners" else log_n - source.time * z
            )
            logs = alive[None]
        scale = source.scale * (self.structure.fished[:, None] if source.is_of_fleets else 1)
        # A year with nothing to count still needs a finite log.
        scale = np.where(scale.any(axis=(2, 3), keepdims=True), scale, scale.max(axis=0))
        means, shares = np.empty(len(source.ages), dtype=object), leaves.data(scale)
        for i, counted in enumerate(np.asarray(scale.any(axis=0))):
            if counted.sum() == 1:
                means[i] = logs[counted][0] + np.log(shares[i][counted][0])
                shares[i][counted] = self.zero + 1
            elif counted.any():
                shares[i][counted] *= np.exp(logs[counted])
                whole = shares[i][counted].sum()
                means[i], shares[i][counted] = np.log(whole), shares[i][counted] / whole
            else:
                means[i] = self.zero
        return means, shares

    def _observe(self, source: Source, places: tuple[Whole, int] | None, as_sam: bool) -> None:
        leaves, columns = self.leaves, source.ages.shape
        expected, shares = self._expected(source)
        mean = leaves.by_year(source.log_q, columns)
        mean = mean + np.exp(leaves.by_year(source.log_power, columns)) * expected
        if source.drift is not None:
            mean = mean + self.structure.split(leaves.states())[2][source.drift]
        log_sd, correlation = self._errors(source, mean, shares)

        fitted = source.fitted
        observed, weight = (
            leaves.data(np.nan_to_num(source.observed)),
            leaves.data(source.weight * fitted),
        )
        present = leaves.data(fitted | ~fitted.any(axis=1, keepdims=True))
        if places is not None:
            observed, present = leaves.inputs(places[0]), leaves.inputs(places[0] + places[1])
            weight = weight * present
        shocks = self._normal(observed - mean, log_sd, correlation, weight, present)
        self.errors += shocks
        self.predictions.append((mean, log_sd, correlation))
        if as_sam and (source.members or source.linked.any()):
            missing = source.declared[:, None] & ~fitted
            if missing.any():
                gaps = leaves.scalar(missing.any(axis=1))
                every = self._normal(observed, log_sd, correlation, gaps)
                for whole, part, seen in zip(every, shocks, leaves.data(fitted), strict=True):
                    own = [s.log_sd + 0.5 * np.log(s.variance) for s in (whole, part)]
                    self.integrated += gaps * (own[0] - seen * own[1])

    def _errors(self, source: Source, mean: Values, shares: Values) -> tuple[Values, Any]:
        """The log sd of each column, and their correlation."""
        leaves, columns = self.leaves, source.ages.shape
        correlation: Any = source.correlation
        log_sd = leaves.by_year(source.log_sd, columns)
        if source.linked.any():
            slope = np.exp(leaves.by_year(source.link, columns)) - 1
            linked = leaves.data(np.broadcast_to(source.linked, source.observed.shape))
            level = log_sd + slope * mean
            if source.usual is not None:
                usual = leaves.data(np.broadcast_to(source.usual, source.observed.shape))
                level = 2 * log_sd + slope * (mean - usual)
            grown = 0.5 * np.log(np.log(1 + np.exp(level)))
            log_sd = linked * grown + (1 - linked) * log_sd
        if source.members:
            covariance: Any = 0.0
            for member in source.members:
                spread = shares[:, member.fleet, member.ages] * np.exp(leaves.of(member.log_sd))
                related = (
                    spread @ member.correlation.matrix(leaves.of) if member.correlation else spread
                )
                covariance = (
                    covariance + np.triu(related @ spread.T) + np.triu(related @ spread.T, 1).T
                )
            own = 0.5 * np.log(covariance.diagonal())
            log_sd, correlation = log_sd + own, covariance * np.outer(np.exp(-own), np.exp(-own))
            np.fill_diagonal(correlation, self.zero + 1)
        if source.given_correlation:
            if not isinstance(correlation, np.ndarray):
                correlation = correlation.matrix(leaves.of) if correlation else np.eye(len(mean))
            given, matrices = map(leaves.data, source.supplied())
            correlation = matrices + (1 - given) * correlation
        if source.known.any() or (source.relative != 1).any():
            estimated = leaves.data(source.relative) * np.exp(2 * log_sd)
            log_sd = 0.5 * np.log(leaves.data(source.known) + estimated)
        return log_sd, correlation
