"""The table of observations as an observed variable, and the catchability of the indices."""

from collections import ChainMap
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.abstract import _logprob
from pytensor.tensor.random.op import RandomVariable

from bayesfish.assess.graph.model import (
    add_dimension,
    current,
    dimensions,
    is_replaced,
    named_data,
    notes,
    process,
    report,
    spread,
    variable,
)
from bayesfish.assess.graph.processes import shock_density
from bayesfish.assess.observations.prediction import draw_shocks
from bayesfish.assess.observations.table import Observations, Whole, to_labels
from bayesfish.errors import InputError, suggest

ERRORS = ("normal", "student-t", "laplace")


class Correlated(NamedTuple):
    """The correlation of a source's errors between these ages.

    `matrix` is one for all years, or one for each year in which the source has rows. In a chain,
    each age depends on the younger ones only through its neighbour.
    """

    ages: Whole
    matrix: Any
    is_chain: bool = False


class LogObservation(RandomVariable):
    """mean + sd (shift + shrink x shock), whose log density is multiplied by a weight.

    The shift and the shrinking condition an error on those of the younger ages in its year, so the
    densities add up to the whole. `errors` is "mixture" where only a share of the shocks are t.
    """

    name, signature, dtype = "log_observation", "(),(),(),(),(),(),()->()", "float64"
    __props__ = (*RandomVariable.__props__, "errors")

    def __init__(self, *arguments: Any, errors: str = "normal", **settings: Any) -> None:
        self.errors = errors
        super().__init__(*arguments, **settings)

    def rng_fn(self, rng: np.random.Generator, *parameters: Any) -> Any:
        mean, log_sd, shift, shrink, _, freedom, share, size = parameters
        shape = size or np.broadcast_shapes(*map(np.shape, parameters[:-1]))
        shocks = draw_shocks(rng, shape, freedom, share, self.errors == "laplace")
        return mean + np.exp(log_sd) * (shift + shrink * shocks)


@_logprob.register(LogObservation)
def _log_density(
    op: LogObservation, values: Any, rng: Any, size: Any, *inputs: Any, **_: Any
) -> Any:
    mean, log_sd, shift, shrink, weight, freedom, share = inputs
    shocks = ((values[0] - mean) * pt.exp(-log_sd) - shift) / shrink
    return weight * (shock_density(shocks, op.errors, freedom, share) - log_sd - pt.log(shrink))


def likelihood(
    rows: Observations,
    mean: Any,
    log_sd: Any,
    *,
    errors: str = "normal",
    degrees_of_freedom: Any = 4.0,
    heavy_share: Any = 1.0,
    correlated: Mapping[str, Correlated] = {},
    name: str = "log_observation",
) -> Any:
    """Observe the rows, and keep each one's mean and sd for the checks.

    With "student-t", `heavy_share` is the share of each row's errors that are t and not normal.
    This gives each row's log sd, given the younger ages of its year.
    """
    if variable("log_fitted") is not None:
        raise InputError("This graph has its observations already. Call `observe` only once.")
    add_dimension("observation", to_labels(rows))
    log_sd, freedom = log_sd * np.ones(len(rows)), np.inf
    shown = {"log_fitted": mean, "observation_sd": pt.exp(log_sd)}
    if errors == "student-t":
        freedom = shown["observation_df"] = degrees_of_freedom
        if np.any(np.not_equal(heavy_share, 1)):
            errors, shown["observation_heavy_share"] = "mixture", heavy_share * np.ones(len(rows))
    elif errors == "laplace":
        shown["observation_is_laplace"] = 1.0
    for key, value in shown.items():
        report(key, value, "observation" if pt.as_tensor(value).ndim else None)
    notes().hidden |= shown.keys()
    observed = named_data("log_observed", rows.observed, "observation")
    weight = named_data("weight", rows.weight, "observation")
    shift, shrink = given_younger(rows, (observed - mean) * pt.exp(-log_sd), correlated)
    settings = (
        mean,
        log_sd,
        shift,
        shrink,
        weight,
        np.float64(0) + freedom,
        np.float64(0) + heavy_share,
    )

    class Observed(pm.Continuous):
        rv_op = LogObservation(errors=errors)

    distribution = Observed.dist(settings)
    current().register_rv(distribution, name, observed=observed, dims=dimensions("observation"))
    notes().likelihood = name
    if errors == "laplace":
        shocks = ((observed - mean) * pt.exp(-log_sd) - shift) / shrink
        notes().expressions["corner", name] = np.sqrt(2) * weight * shocks
    _report_correlations(correlated)
    return log_sd + pt.log(shrink)


def given_younger(
    rows: Observations, z: Any, correlated: Mapping[str, Correlated]
) -> tuple[Any, Any]:
    """The mean and the sd of each standardised error z, given the fitted ones at younger ages."""
    shift, shrink = pt.zeros(len(rows)), pt.ones(len(rows))
    for source, (ages, matrix, is_chain) in correlated.items():
        every = rows.rows_of(source)
        own = every[rows.fitted[every]]
        year = np.unique(rows.year[every]).searchsorted(rows.year[own])
        column = ages.searchsorted(rows.age[own])
        if is_chain:
            later = np.flatnonzero(np.diff(year) == 0) + 1
            rho, at = matrix[column[later], column[later - 1]], own[later]
            shift, shrink = (
                shift[at].set(rho * z[own[later - 1]]),
                shrink[at].set(pt.sqrt(1 - rho**2)),
            )
            continue
        # Years that have the same ages share one Cholesky factor.
        places = np.full((year.max(initial=0) + 1, len(ages)), -1)
        places[year, column] = own
        for pattern in np.unique(places[(places >= 0).sum(axis=1) > 1] >= 0, axis=0):
            years, kept = (
                np.flatnonzero(((places >= 0) == pattern).all(axis=1)),
                pattern.nonzero()[0],
            )
            part = (matrix if matrix.ndim == 2 else matrix[years])[..., kept, :][..., kept]
            root, at = pt.linalg.cholesky(part), places[np.ix_(years, kept)]
            shocks = pt.linalg.solve_triangular(root, z[at], lower=True, b_ndim=1)
            shift = shift[at].set((root * np.tri(len(kept), k=-1) * shocks[:, None]).sum(axis=-1))
            shrink = shrink[at].set(pt.diagonal(root, axis1=-2, axis2=-1) * np.ones(at.shape))
    return shift, shrink


def _report_correlations(correlated: Mapping[str, Correlated]) -> None:
    """Also as a variable, for checks and projections that have none of a user's code."""
    if not correlated:
        return
    every, whole = np.array(current().coords["age"]), []
    for name, (ages, matrix, _) in correlated.items():
        notes().correlated[name], notes().expressions["correlation", name] = ages, matrix
        at, usual = every.searchsorted(ages), matrix if matrix.ndim == 2 else matrix.mean(axis=0)
        whole.append(pt.as_tensor(np.eye(len(every)))[at[:, None], at].set(usual))
    current().add_coords({"correlated_source": list(correlated), "other_age": every})
    report("error_correlation", pt.stack(whole), ("correlated_source", "age", "other_age"))
    notes().hidden.add("error_correlation")


def log_catchability(rows: Observations, usual: Callable[[str], Any]) -> Any:
    """By row: zero for the catch, and for an index the `usual` one of its rows, or the user's.

    A user's function gives one expression for all the indices, or a table of them by name.
    """
    names, usual = rows.fitted_indices, cache(usual)

    def on_grid(name: str) -> Any:
        own = rows.rows_of(name)
        return pt.exp(usual(name) * np.ones(len(own)))[_nearest(rows, own)]

    def checked(value: Any, before: Callable[[], Any], owner: str) -> Mapping[str, Any]:
        given = for_indices(rows, value, owner)
        return ChainMap(given, _Lazy(names, lambda name: before()[name]))  # type: ignore[arg-type]

    q = process("catchability", lambda: _Lazy(names, on_grid), checked)
    if not is_replaced("catchability"):
        return by_source(rows, {name: usual(name) for name in names})
    return by_source(rows, {name: pt.log(at_rows(rows, name, q[name])) for name in names})


def _axis(name: str) -> np.ndarray:
    (own,) = dimensions(name) or ()
    return np.array(current().coords[own])


def for_indices(rows: Observations, value: Any, owner: str) -> dict[str, Any]:
    """Each by year, and by age too for an index that has ages. A table may leave some out."""
    names = rows.fitted_indices
    table = value if isinstance(value, Mapping) else dict.fromkeys(names, value)
    # A refit may have dropped an index that a table still names, so only a near miss is refused.
    for name in (name for name in table if name not in names):
        hint = suggest(name, [known for known in names if known not in table])
        if hint.startswith("Did you mean") or not set(table) & set(names):
            raise InputError(f"{owner} names '{name}', which is no index that is fitted. {hint}")
        notes().remarks.append(f"{owner} names '{name}', which is no index that is fitted.")
    return {
        name: spread(
            table[name], _nearest(rows, rows.rows_of(name)).shape, f"{owner}, for '{name}',"
        )
        for name in names
        if name in table
    }


def at_rows(rows: Observations, source: str, grid: Any) -> Any:
    """A source's values, from those by year and age. Other years have the nearest one's."""
    own, years = rows.rows_of(source), _axis("year")
    year = rows.year[own].clip(years[0], years[-1]) - years[0]
    return grid[year] if grid.ndim == 1 else grid[year, _axis("age").searchsorted(rows.age[own])]


def by_source(rows: Observations, values: Mapping[str, Any]) -> Any:
    """One vector from those of each source, with zero for the others."""
    parts = [values.get(name, 0.0) * np.ones(len(rows.rows_of(name))) for name in rows.sources]
    return pt.concatenate(parts)


def _nearest(rows: Observations, own: Whole) -> np.ndarray:
    """For each cell of an index's grid, its row at the nearest age and then the nearest year."""
    distance = np.abs(_axis("year")[:, None] - rows.year[own])
    if not np.isnan(rows.age[own]).any():
        distance = distance[:, None] + 1e4 * np.abs(_axis("age")[:, None] - rows.age[own])
    return distance.argmin(axis=-1)


class _Lazy(Mapping[str, Any]):
    """A table whose entries are built when they are first asked for."""

    def __init__(self, names: Sequence[str], make: Callable[[str], Any]) -> None:
        self._names, self._make = names, cache(make)

    def __getitem__(self, name: str) -> Any:
        if name not in self._names:
            raise InputError(f"The stock has no index '{name}'. {suggest(name, self._names)}")
        return self._make(name)

    def __contains__(self, name: object) -> bool:
        return name in self._names

    def __iter__(self) -> Iterator[str]:
        return iter(self._names)

    def __len__(self) -> int:
        return len(self._names)
