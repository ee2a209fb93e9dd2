"""From a stock's history to what the catch and the indices should have been."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayesfish._types import Array
from bayesfish.assess.graph import ages
from bayesfish.assess.graph.likelihood import ERRORS, at_rows, by_source, for_indices, likelihood
from bayesfish.assess.graph.model import (
    add_dimension,
    current,
    labelled,
    notes,
    report,
    spread,
    variable,
)
from bayesfish.assess.graph.priors import prior_variable
from bayesfish.assess.names import for_index, slugs
from bayesfish.assess.observations.expected import History, Sums
from bayesfish.assess.observations.of_cohorts import CohortData, cohort_data
from bayesfish.assess.observations.sources import Population
from bayesfish.assess.observations.table import CATCH, Observations
from bayesfish.assess.priors import Prior
from bayesfish.assess.production import observations as totals
from bayesfish.assess.readings import read
from bayesfish.data.stock import Stock
from bayesfish.errors import InputError, suggest

_TOTAL_CATCH_SD = 0.1
_CATCH_SD = Prior(dist="LogNormal", median=0.2, sigma=0.6)
_INDEX_SD = Prior(dist="LogNormal", median=0.3, sigma=0.7)


def observe(
    stock: Stock,
    *,
    q: Any = None,
    index_sd: Any = None,
    catch_sd: Any = None,
    errors: str = "normal",
    degrees_of_freedom: Any = 4.0,
    timing: float = 0.5,
) -> None:
    """Fit the stock's indices, and its catch at age, to the history that the graph has.

    That is `numbers` and `f`, or else `biomass`. The logs of the observations vary about those of
    the predictions. Gaps, stated errors and weights are handled as in the built-in models.

    Args:
        stock: The data.
        q: Catchability: one expression, or a table of them by index name. Each is a number, by
            age, or by year and age; or by year for an index with no ages. An index that is left
            out gets a free q for each age, with a wide prior.
        index_sd: The sd of the log indices, likewise. By default each index has one.
        catch_sd: That of the log catch at age.
        errors: "normal", "student-t" or "laplace".
        degrees_of_freedom: Of Student-t errors.
        timing: For a stock without ages, the time of year of indices that state none.

    Returns:
        Nothing. The graph gains the observed variable `log_observation`.

    Examples:
        >>> import bayesfish as bf
        >>> import pymc as pm
        >>> stock = bf.simulate_stock(seed=1, years=12, ages=4, indices=1).stock
        >>> with pm.Model():
        ...     numbers = bf.graph.cohorts(stock, recruits=1e5, first_year=2e4, f=0.3)
        ...     bf.graph.observe(stock, catch_sd=0.1)
    """
    labelled(stock)
    if errors not in ERRORS:
        raise InputError(f"There are no '{errors}' errors. {suggest(errors, ERRORS)}")
    if has_ages := variable("numbers") is not None and variable("f") is not None:
        population, (data, free_q) = ages.population_of(stock), read(stock, _with_ages)
        history = ages.history_of(population, variable("numbers"), variable("f"))
        mean = log_expected(data.sums, data.population, one_year_on(data, history))
    elif variable("biomass") is not None:
        dynamics = "discrete" if variable("mean_biomass") is None else "continuous"
        data, free_q = read(stock, _without_ages, timing, dynamics)
        mean, notes().settings["timing"] = _log_biomass_seen(data), timing
    else:
        raise InputError(
            "`observe` needs a history: `numbers` and `f`, or `biomass`. Call `cohorts` or "
            "`production` first, or give your own variables those names."
        )
    rows, short = data.rows, slugs(data.rows.indices)
    notes().remarks += data.notes
    qs, sds = (
        {} if given is None else for_indices(rows, given, f"The `{key}` of `observe`")
        for key, given in (("q", q), ("index_sd", index_sd))
    )
    log_qs, sd = {}, {name: at_rows(rows, name, grid) for name, grid in sds.items()}
    for name in rows.fitted_indices:
        if name in qs:
            log_qs[name] = pt.log(at_rows(rows, name, qs[name]))
        elif name in free_q:
            log_qs[name] = free_q[name].log_q(for_index("q", short[name]))
        if name not in sd:
            sd[name] = prior_variable(
                for_index("index_sd", short[name]), _INDEX_SD, role="variance"
            )
    log_q = by_source(rows, log_qs)
    if has_ages:
        if catch_sd is None:
            sd[CATCH] = prior_variable("catch_sd", _CATCH_SD, role="variance")
        else:
            shape = len(population.years), len(population.ages)
            sd[CATCH] = at_rows(rows, CATCH, spread(catch_sd, shape, "The `catch_sd` of `observe`"))
        report_by_index("catchability", rows, data.sums, len(population.ages), log_q)
    log_sd = pt.log(rows.known_variance + by_source(rows, sd) ** 2) / 2
    likelihood(rows, mean + log_q, log_sd, errors=errors, degrees_of_freedom=degrees_of_freedom)


@dataclass(frozen=True)
class _FreeQ:
    """An index's q for each of its `ages`, or one if it has none. `which` is each row's."""

    INPUTS = ("start",)

    prior: Any
    start: Any
    ages: Array
    which: Any

    def log_q(self, name: str) -> Any:
        notes().vague.add(name)
        if np.isnan(self.ages).any():
            return pt.log(prior_variable(name, self.prior, start=self.start[0], role="mean"))
        add_dimension(f"{name}_age", self.ages.astype(int))
        return pt.log(prior_variable(name, self.prior, f"{name}_age", self.start, "mean"))[
            self.which
        ]


def _free_q(stock: Stock, rows: Observations, log_q: Array, sigma: float) -> Mapping[str, _FreeQ]:
    """For each relative index, from the log q that each row implies."""
    found = {}
    for name in (name for name in rows.fitted_indices if not stock.index(name).absolute):
        own = rows.rows_of(name)
        distinct, which = np.unique(rows.age[own], return_inverse=True)
        prior = Prior(dist="LogNormal", median=float(np.exp(log_q[own].mean())), sigma=sigma)
        start = np.exp(np.bincount(which, log_q[own]) / np.bincount(which))
        found[name] = _FreeQ(prior, start, distinct, which)
    return found


def _with_ages(stock: Stock) -> tuple[CohortData, Mapping[str, _FreeQ]]:
    data = cohort_data(stock, _TOTAL_CATCH_SD, has_curve=False)
    return data, _free_q(stock, data.rows, data.rough_history(stock)[2], 3.0)


def _without_ages(stock: Stock, timing: float, dynamics: str) -> tuple[Any, Mapping[str, _FreeQ]]:
    """The prior of q is so wide that even many indices leave that of K as it is."""
    stock = stock.aggregate()
    data = totals.plain_observations(stock, timing, dynamics)
    if not len(data.rows):
        raise InputError(f"'{stock.name}' has no index of biomass to fit. Leave out `observe`.")
    usual = data.rows.observed - np.log(4 * stock["catch"].values.max())
    return data, _free_q(stock, data.rows, usual, 10.0)


def one_year_on(data: CohortData, history: History) -> History:
    """With the year after the catch, whose recruits, if counted, lie about the earlier ones."""
    recruits = variable("recruits_next", 0.0)
    if data.counts_next_recruits and variable("recruits_next") is None:
        notes().roles["recruits_next"] = "mean"
        recruits = pm.LogNormal("recruits_next", pt.log(history.numbers[:, 0]).mean(), 1.0)
    older = ages.survivors(data.population, history.numbers[-1], history.f[-1] + history.m[-1])
    later = pt.concatenate([pt.as_tensor(recruits).astype("float64")[None], older])
    last = np.minimum(np.arange(len(data.population.years)), len(data.population.years) - 2)
    numbers = pt.concatenate([history.numbers, later[None]])
    return History(numbers, history.f_by_fleet[last], history.m[last])


def log_expected(sums: Sums, population: Population, history: History) -> Any:
    """The log of each observation before q."""
    parts = sums.parts(history, population, pt)
    return pt.log(pt.zeros(sums.row[-1] + 1)[sums.row].inc(parts))


def report_by_index(name: str, rows: Observations, sums: Sums, count: int, logs: Any) -> None:
    """From a log for each row: its geometric mean at each age that an index counts, else NaN."""
    shares, names = np.zeros((len(rows.indices), count, len(rows))), list(rows.indices)
    for i, index in enumerate(names):
        own = rows.source[sums.row] == index
        shares[i, sums.cell[2, own], sums.row[own]] = 1
    counts, graph = shares.sum(axis=2), current()
    means = (shares / np.maximum(counts, 1)[..., None]).reshape(counts.size, -1) @ logs
    if "index" not in graph.coords or graph.prefix:
        add_dimension("index", names)
    if graph.prefix or list(graph.coords["index"]) == names:
        report(
            name,
            pt.switch(counts > 0, pt.exp(means.reshape(counts.shape)), np.nan),
            ("index", "age"),
        )


def log_biomass_seen(data: totals.BiomassData, biomass: Any, mean_biomass: Any) -> Any:
    """At each observation's time, from the biomass up to the year after the last catch."""
    year, late = data.year, np.maximum(data.time, 0)
    between = (1 - late) * biomass[year] + late * biomass[year + 1]
    if (whole_year := data.time == totals.YEAR_MEAN).any():
        between = pt.switch(whole_year, mean_biomass[year], between)
    return pt.log(between)


def _log_biomass_seen(data: totals.BiomassData) -> Any:
    last = variable("biomass_next")
    if last is None and (data.time[data.year == data.years - 1] > 0).any():
        raise InputError(
            "An index is seen during the last year, so the graph needs `biomass_next`, the "
            "biomass at its end. Add that variable, or set `timing` to 0."
        )
    biomass = pt.concatenate(
        [variable("biomass"), pt.as_tensor(1.0 if last is None else last)[None]]
    )
    return log_biomass_seen(data, biomass, variable("mean_biomass"))
