"""Where each parameter lies in theta, and what it adds to which submodel.

All the submodels' log values stand in one vector, eta: F by age in each year that was not
closed, recruits, first-year numbers, and then the distinct values of q and of the observation sds.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.typing import NDArray

from bayesfish._limits import MAX_PARAMETERS, check_limit
from bayesfish._types import Array
from bayesfish.assess.catch_at_age import defaults
from bayesfish.assess.catch_at_age.names import distinct, for_any_index, for_index, slug, slugs
from bayesfish.assess.catch_at_age.observations import Observations
from bayesfish.assess.catch_at_age.recruitment import spawners_of
from bayesfish.assess.formula.design import design, variables
from bayesfish.assess.formula.parse import parse
from bayesfish.assess.inference.estimation import Parts
from bayesfish.assess.priors import Prior
from bayesfish.assess.problem import CATCH
from bayesfish.data.stock import Stock
from bayesfish.errors import InputError, suggest
from bayesfish.population.recruitment import CURVES

Whole = NDArray[np.int64]


@dataclass(frozen=True)
class Scalar:
    """One number: element `at` of theta, mapped into its prior's bounds, or else `fixed`.

    A level is the geometric mean of a submodel, and its log is added to those `cells` of eta.
    """

    name: str
    label: str
    prior: Prior | None
    at: int
    fixed: float
    cells: slice | None
    is_variance: bool


@dataclass(frozen=True)
class Block:
    """Coefficients theta[at], which add `columns` @ theta[at] to these `cells` of eta.

    They have a `prior` each, or the scalar `sd` (and `rho`, along series of length `period`).
    The recruits under a curve have neither.
    """

    name: str
    label: str
    columns: Array
    at: slice
    cells: slice
    is_variance: bool
    prior: Prior | None = None
    sd: str | None = None
    rho: str | None = None
    period: int = 1
    slope: tuple[str, float] | None = None


def is_random(part: Scalar | Block) -> bool:
    """Whether maximum likelihood integrates it out."""
    return isinstance(part, Block) and part.prior is None


class Layout:
    """Built from a model whose formulas are all written out.

    Attributes:
        spans: The cells of eta of each submodel, and of all the `q` and all the `sd` together.
        q_cell, sd_cell: The cell of eta for each observation, or -1 where it has none.
        fished: The place of each F of eta among all years and ages. Elsewhere F is 0.
        spawners: The parents of each year class.
    """

    def __init__(
        self,
        model: defaults.Settings,
        stock: Stock,
        seen: Observations,
        rough: tuple[Array, Array, Array],
    ) -> None:
        self.model, self.seen = model, seen
        self.scalars: dict[str, Scalar] = {}
        self.blocks: list[Block] = []
        # The levels and effects whose priors maximum likelihood is to keep.
        self.penalized: set[str] = set()
        self.spans: dict[str, slice] = {}
        self.guess = np.empty(0)
        self.labels: list[str] = []
        self.q_cell, self.sd_cell = np.full((2, len(seen.year)), -1)
        self._short = slugs([index.name for index in stock.indices])

        numbers, f, log_q = rough
        ages, years = stock.ages, stock.years
        self.fished = np.flatnonzero(np.repeat(~stock.closed, len(ages)))
        age, year, f_guess = (x.ravel()[self.fished] for x in (*np.meshgrid(ages, years), f))
        self._add("f", None, age, year, np.log(f_guess))  # type: ignore[arg-type]
        born = np.arange(years[0], years[-1] + 1 + (seen.cell == f.size).any())
        recruits = np.log(np.resize(np.append(numbers[:, 0], np.median(numbers[:, 0])), len(born)))
        self.spawners = spawners_of(stock, str(model.recruitment), len(born))
        if model.recruitment == "none":
            self._add("r", None, np.full(len(born), ages[0]), born, recruits)
        else:
            self._add_curve(recruits)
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
    def size(self) -> int:
        return len(self.labels)

    @property
    def priors(self) -> dict[str, Prior]:
        return {part.name: part.prior for part in self._free if part.prior}

    @property
    def _free(self) -> list[Scalar | Block]:
        return [*(scalar for scalar in self.scalars.values() if scalar.prior), *self.blocks]

    def mask(self, wanted: Callable[[Scalar | Block], bool]) -> NDArray[np.bool_]:
        """The elements of theta that belong to the wanted parameters."""
        mask = np.zeros(self.size, dtype=bool)
        for part in self._free:
            mask[part.at] = wanted(part)
        return mask

    def parts(self) -> Parts:
        variance = self.mask(lambda part: part.is_variance)
        of_effects = self.mask(lambda part: part.is_variance and part.cells is None)
        return Parts(self.labels, variance, of_effects, self.mask(is_random))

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
            at = self._place(label, term.columns.shape[1])
            self.blocks.append(
                Block(key, label, term.columns, at, cells, variance, prior, slope=slope)
            )
        taken: list[str] = []
        for effect in matrices.random:
            taken.append(stem := distinct(f"{submodel}_{slug(effect.name)}", taken))
            sd, rho = name(f"{stem}_sd"), name(f"{stem}_rho") if effect.kind == "ar1" else None
            self._scalar(sd, partial(defaults.sd_prior, effect.kind), is_variance=True)
            if rho:
                self._scalar(rho, lambda: defaults.CORRELATION, is_variance=True, within=(-1, 1))
            at = self._place(name(stem), effect.columns.shape[1])
            self.blocks.append(
                Block(
                    name(stem),
                    name(stem),
                    effect.columns,
                    at,
                    cells,
                    False,
                    None,
                    sd,
                    rho,
                    effect.period,
                )
            )

    def _add_curve(self, guess: Array) -> None:
        cells, at = self._extend("r", guess), self._place("the recruits", len(guess))
        self.blocks.append(
            Block("log_recruits", "the recruits", np.eye(len(guess)), at, cells, False)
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

    def _place(self, label: str, count: int) -> slice:
        self.labels += [label] * count
        check_limit(self.size, MAX_PARAMETERS, "parameters", "Simplify the formulas.")
        return slice(self.size - count, self.size)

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
        prior, at = None, -1
        if fixed is None:
            try:
                prior = self._prior(name, default)._within(*within)
            except InputError:
                raise InputError(
                    f"priors.{name}: the parameter lies between {within[0]} and {within[1]}, "
                    "where this prior has no mass. Move the prior."
                ) from None
            at = self._place(label or name, 1).start
        elif not (within[0] < fixed < within[1] or (name, fixed) == ("steepness", 1)):
            raise InputError(
                f"fixed.{name} is {fixed:g}. Give a value between {within[0]} and {within[1]}."
            )
        value = np.nan if fixed is None else fixed
        self.scalars[name] = Scalar(name, label or name, prior, at, value, cells, is_variance)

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
