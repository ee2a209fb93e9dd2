"""The parameters of each formula, and what they add to which submodel.

All the submodels' log values stand in one vector, eta: F by age in each year that was not
closed, recruits, first-year numbers, and then the distinct values of q and of the observation sds.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from bayesfish._limits import MAX_PARAMETERS, check_limit
from bayesfish._types import Array
from bayesfish.assess.catch_at_age import defaults
from bayesfish.assess.formula.design import design, variables
from bayesfish.assess.formula.parse import parse
from bayesfish.assess.layout import Named
from bayesfish.assess.names import distinct, for_any_index, for_index, slug, slugs
from bayesfish.assess.observations.of_cohorts import CohortData
from bayesfish.assess.observations.table import CATCH, Whole
from bayesfish.assess.priors import Prior
from bayesfish.assess.recruitment_covariates import centred, slope_prior
from bayesfish.assess.spawners import spawners_of
from bayesfish.data.stock import Stock
from bayesfish.errors import InputError, suggest
from bayesfish.population.recruitment import CURVES


@dataclass(frozen=True)
class Scalar:
    """One number: it has a prior, or else is `fixed`.

    A level is the geometric mean of a submodel, and its log is added to those `cells` of eta.
    """

    name: str
    prior: Any
    fixed: float
    cells: slice | None
    is_variance: bool


@dataclass(frozen=True)
class Block:
    """Coefficients, which add `columns` times themselves to these `cells` of eta.

    They have a `prior` each, or the scalar `sd` (and `rho`, along series of length `period`).
    The recruits under a curve have neither.
    """

    name: str
    columns: Array
    cells: slice
    is_variance: bool
    prior: Any = None
    sd: str | None = None
    rho: str | None = None
    period: int = 1
    slope: tuple[str, float] | None = None


class Submodels:
    """Built from a model whose formulas are all written out.

    Attributes:
        spans: The cells of eta of each submodel, and of all the `q` and all the `sd` together.
        q_cell, sd_cell: The cell of eta for each observation, or -1 where it has none.
        fished: The place of each F of eta among all years and ages. Elsewhere F is 0.
        covariates: By the name of its slope, each one that the curve depends on, by year class.
        spawners: The parents of each year class.
        labels: What a message calls each element of a free variable.
    """

    def __init__(self, model: defaults.Settings, stock: Stock, data: CohortData) -> None:
        self.model, self.seen, seen = model, data.rows, data.rows
        self.scalars: dict[str, Scalar] = {}
        self.blocks: list[Block] = []
        self.spans: dict[str, slice] = {}
        self.guess = np.empty(0)
        self.covariates: dict[str, Array] = {}
        self.labels: dict[str, list[str]] = {}
        self.q_cell, self.sd_cell = np.full((2, len(seen.year)), -1)
        self._short = slugs([index.name for index in stock.indices])

        numbers, f, log_q = data.rough_history(stock)
        ages, years = stock.ages, stock.years
        self.fished = np.flatnonzero(np.repeat(~stock.closed, len(ages)))
        age, year, f_guess = (x.ravel()[self.fished] for x in (*np.meshgrid(ages, years), f))
        self._add("f", None, age, year, np.log(f_guess))  # type: ignore[arg-type]
        born = np.arange(years[0], years[-1] + 1 + data.counts_next_recruits)
        recruits = np.log(np.resize(np.append(numbers[:, 0], np.median(numbers[:, 0])), len(born)))
        self.spawners = spawners_of(stock, str(model.recruitment), len(born))
        if model.recruitment == "none":
            self._add("r", None, np.full(len(born), ages[0]), born, recruits)
        else:
            self._add_curve(recruits)
            self.covariates = centred(model.r, model.covariates, born, years)
            for name, values in self.covariates.items():
                self._scalar(name, partial(slope_prior, values), within=(-np.inf, np.inf))
        self._add("n1", None, ages[1:], np.full(len(ages) - 1, years[0]), np.log(numbers[0, 1:]))

        first = len(self.guess)
        for name in model.q or ():
            self._add_observed("q", name, name, self.q_cell, log_q)
        middle, sd = len(self.guess), np.full(len(seen.year), np.log(0.4))
        self._add_observed("catch_sd", None, CATCH, self.sd_cell, sd)
        for name in model.index_sd or ():
            self._add_observed("index_sd", name, name, self.sd_cell, sd)
        self.spans |= {"q": slice(first, middle), "sd": slice(middle, len(self.guess))}
        if model.estimate_m or "m_level" in {*model.priors, *model.fixed}:
            self._scalar("m_level", lambda: defaults.M_LEVEL)
        self._refuse_unknown_names()

    @property
    def priors(self) -> dict[str, Prior]:
        parts: list[Scalar | Block] = [*self.scalars.values(), *self.blocks]
        return {part.name: part.prior for part in parts if part.prior}

    @property
    def rest_on_data_alone(self) -> tuple[str, ...]:
        """The levels and effects that no penalty holds."""
        parts: list[Scalar | Block] = [*self.scalars.values(), *self.blocks]
        return tuple({p.name: 0 for p in parts if p.prior and p.cells and not p.is_variance})

    def nearest(self, eta: Array, scalars: Named, ridge: float) -> Named:
        """The parameters whose log values are closest to `eta`, with these scalars where given."""
        left, found = eta.copy(), dict[str, Any]()
        for name, scalar in self.scalars.items():
            value = np.exp(left[scalar.cells].mean()) if scalar.cells else scalars.get(name, np.nan)
            if prior := scalar.prior:
                lower, upper = prior._support()
                found[name] = value if lower < value < upper else prior._middle
            if scalar.cells:
                left[scalar.cells] -= np.log(found.get(name, scalar.fixed))
        for cells in {(b.cells.start, b.cells.stop): b.cells for b in self.blocks}.values():
            own = [block for block in self.blocks if block.cells == cells]
            columns, values = np.hstack([block.columns for block in own]), left[cells]
            if own[0].prior or own[0].sd:  # the recruits under a curve are their own coefficients
                normal = columns.T @ columns + ridge * np.eye(columns.shape[1])
                values = np.linalg.solve(normal, columns.T @ values)
            names = np.repeat([b.name for b in own], [b.columns.shape[1] for b in own])
            found |= {block.name: values[names == block.name] for block in own}
        return found

    def _add_observed(
        self, submodel: str, index: str | None, source: str, cell: Whole, guess: Array
    ) -> None:
        """A submodel of observations has one cell for each distinct value that it can take."""
        rows = self.seen.source == source
        uses = set(parse(self._formula(submodel, index)).names())
        age, year = self.seen.age[rows], self.seen.year[rows]
        key = np.nan_to_num(age) * bool(uses & {"age", "cohort"}) * 1e6 + year * bool(
            uses - {"age"}
        )
        _, first, which = np.unique(key, return_index=True, return_inverse=True)
        cell[rows] = len(self.guess) + which
        mean = np.bincount(which, guess[rows]) / np.bincount(which)
        self._add(submodel, index, age[first], year[first], mean)

    def _formula(self, submodel: str, index: str | None) -> str:
        given = getattr(self.model, submodel)
        return given[index] if index else given

    def _add(
        self, submodel: str, index: str | None, age: np.ndarray, year: Whole, guess: Array
    ) -> None:
        formula = self._formula(submodel, index)
        owner = f"{submodel} of '{index}'" if index else submodel
        try:
            matrices = design(formula, variables(formula, age, year, self.model.covariates))
        except InputError as error:
            raise InputError(f'{owner} = "{formula}": {error}') from None
        name = partial(for_index, index=self._short[index] if index else None)
        cells = self._extend(name(submodel), guess)
        variance = submodel.endswith("_sd")
        if matrices.has_level:
            default = partial(defaults.level_prior, self.model, submodel, np.exp(guess.mean()))
            self._scalar(
                name(f"{submodel}_level"), default, f"the level of {owner}", cells, variance
            )
        for term in matrices.fixed:
            key, label = name(f"{submodel}_effects"), f"'{term.label}' in {owner}"
            prior = self._prior(key, partial(defaults.effects_prior, self.model, submodel))
            if np.isfinite(prior._support()).any():
                raise InputError(f"priors.{key}: effects have no bounds. Use Normal or StudentT.")
            slope = (
                (name(f"{submodel}_{slug(term.label)}_slope"), term.slope) if term.slope else None
            )
            self._label(key, label, term.columns.shape[1])
            self.blocks.append(Block(key, term.columns, cells, variance, prior, slope=slope))
        taken: list[str] = []
        for effect in matrices.random:
            taken.append(stem := distinct(f"{submodel}_{slug(effect.name)}", taken))
            sd, rho = name(f"{stem}_sd"), name(f"{stem}_rho") if effect.kind == "ar1" else None
            self._scalar(sd, partial(defaults.sd_prior, effect.kind), is_variance=True)
            if rho:
                self._scalar(rho, lambda: defaults.CORRELATION, is_variance=True, within=(-1, 1))
            self._label(name(stem), name(stem), effect.columns.shape[1])
            self.blocks.append(
                Block(name(stem), effect.columns, cells, False, None, sd, rho, effect.period)
            )

    def _add_curve(self, guess: Array) -> None:
        self._label("log_recruits", "the recruits", len(guess))
        self.blocks.append(
            Block("log_recruits", np.eye(len(guess)), self._extend("r", guess), False)
        )
        level = partial(defaults.level_prior, self.model, "r", np.exp(guess.mean()))
        self._scalar("unfished_recruits", level)
        curve = CURVES[str(self.model.recruitment)]
        if curve.steepness:
            usual = partial(Prior, **curve.steepness)
            self._scalar("steepness", usual, within=(0.2, curve.most_steepness))
        self._scalar("recruitment_sd", lambda: defaults.RECRUITMENT_SD, is_variance=True)
        if self.model.autocorrelation:
            self._scalar(
                "recruitment_rho", lambda: defaults.CORRELATION, is_variance=True, within=(-1, 1)
            )

    def _extend(self, name: str, guess: Array) -> slice:
        self.spans[name] = slice(len(self.guess), len(self.guess) + len(guess))
        self.guess = np.append(self.guess, guess)
        return self.spans[name]

    def _label(self, name: str, label: str, count: int) -> None:
        self.labels.setdefault(name, []).extend([label] * count)
        size = sum(map(len, self.labels.values()))
        check_limit(size, MAX_PARAMETERS, "parameters", "Simplify the formulas.")

    def _prior(self, name: str, default: Callable[[], Prior]) -> Prior:
        given = self.model.priors
        return given.get(name) or given.get(for_any_index(name)) or default()

    def _scalar(
        self,
        name: str,
        default: Callable[[], Prior],
        label: str = "",
        cells: slice | None = None,
        is_variance: bool = False,
        within: tuple[float, float] = (0, np.inf),
    ) -> None:
        fixed = self.model.fixed.get(name, self.model.fixed.get(for_any_index(name)))
        prior = None
        if fixed is None:
            try:
                prior = self._prior(name, default)._within(*within)
            except InputError:
                raise InputError(
                    f"priors.{name}: the parameter lies between {within[0]} and {within[1]}, "
                    "where this prior has no mass. Move the prior."
                ) from None
            self._label(name, label or name, 1)
        elif not (within[0] < fixed < within[1] or (name, fixed) == ("steepness", 1)):
            raise InputError(
                f"fixed.{name} is {fixed:g}. Give a value between {within[0]} and {within[1]}."
            )
        value = np.nan if fixed is None else fixed
        self.scalars[name] = Scalar(name, prior, value, cells, is_variance)

    def _refuse_unknown_names(self) -> None:
        problems = []
        for table, names in (("priors", self.priors), ("fixed", self.scalars)):
            known = list(dict.fromkeys([*names, *map(for_any_index, names)]))
            for name in getattr(self.model, table):
                if name not in known and not (table == "priors" and name in self.model.fixed):
                    problems.append(
                        f"{table}: this model has no parameter '{name}'. {suggest(name, known)}"
                    )
        if problems:
            raise InputError(*problems)
