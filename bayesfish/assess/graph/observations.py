"""From a stock's history to what the catch and the indices should have been."""

from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

from bayesfish.assess.catch_at_age.cohort_analysis import rough_history
from bayesfish.assess.catch_at_age.names import for_index, slugs
from bayesfish.assess.catch_at_age.observations import Observations, gather
from bayesfish.assess.graph import ages
from bayesfish.assess.graph.likelihood import (
    ERRORS,
    at_rows,
    by_source,
    for_indices,
    likelihood,
)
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
from bayesfish.assess.priors import Prior
from bayesfish.assess.problem import CATCH
from bayesfish.assess.production import observations as totals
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
    """
    labelled(stock)
    if errors not in ERRORS:
        raise InputError(f"There are no '{errors}' errors. {suggest(errors, ERRORS)}")
    if has_ages := variable("numbers") is not None and variable("f") is not None:
        seen, remarks = gather(stock, _TOTAL_CATCH_SD, has_curve=False)
        rows, known = seen.table(), seen.se**2
        history = variable("numbers"), variable("f"), ages.mortality(stock)
        mean = log_expected(stock, seen, *history, next_recruits(stock, seen, history[0][:, 0]))
        usual_q = rough_history(stock, seen)[2]
    elif variable("biomass") is not None:
        stock = stock.aggregate()
        rows, known, mean, remarks = _of_biomass(stock, timing)
        usual_q = rows["observed"].to_numpy() - np.log(4 * stock["catch"].values.max())
    else:
        raise InputError(
            "`observe` needs a history: `numbers` and `f`, or `biomass`. Call `cohorts` or "
            "`production` first, or give your own variables those names."
        )
    notes().remarks += remarks
    names = [index.name for index in stock.indices if (rows["source"] == index.name).any()]
    short = slugs([index.name for index in stock.indices])
    qs, sds = (
        {} if given is None else for_indices(stock, names, given, f"The `{key}` of `observe`")
        for key, given in (("q", q), ("index_sd", index_sd))
    )
    log_q, sd = {}, {name: at_rows(stock, rows, name, grid) for name, grid in sds.items()}
    for name in names:
        own = (rows["source"] == name).to_numpy()
        if name in qs:
            log_q[name] = pt.log(at_rows(stock, rows, name, qs[name]))
        elif not stock.index(name).absolute:
            log_q[name] = _free_log_q(for_index("q", short[name]), rows[own], usual_q[own])
        if name not in sd:
            sd[name] = prior_variable(
                for_index("index_sd", short[name]), _INDEX_SD, role="variance"
            )
    if has_ages:
        if catch_sd is None:
            sd[CATCH] = prior_variable("catch_sd", _CATCH_SD, role="variance")
        else:
            grid = spread(catch_sd, ages.require_ages(stock), "The `catch_sd` of `observe`")
            sd[CATCH] = at_rows(stock, rows, CATCH, grid)
        report_catchability(stock, seen, by_source(rows, log_q))
    total_sd = pt.sqrt(known + by_source(rows, sd) ** 2)
    likelihood(rows, mean + by_source(rows, log_q), total_sd, errors, degrees_of_freedom)


def log_expected(
    stock: Stock, seen: Observations, numbers: Any, f: Any, m: Any, later_recruits: Any
) -> Any:
    """The log of each observation before q. `later_recruits` serve a survey after the catch."""
    m = m * np.ones(ages.require_ages(stock))
    older = ages.survivors(stock, numbers[-1], f[-1] + m[-1])
    ahead = pt.concatenate([numbers.ravel(), pt.as_tensor(later_recruits)[None], older])
    parts = ages.catch(stock, numbers, f, m).ravel()[seen.f_cell]
    counted = np.flatnonzero(~seen.is_catch[seen.row])
    within = seen.f_cell[counted]
    decay = seen.f_share[counted] * f.ravel()[within] + seen.m_share[counted] * m.ravel()[within]
    parts = pt.set_subtensor(parts[counted], ahead[seen.cell[counted]] * pt.exp(-decay))
    return pt.log(pt.inc_subtensor(pt.zeros(len(seen.year))[seen.row], seen.scale * parts))


def next_recruits(stock: Stock, seen: Observations, recruits: Any) -> Any:
    """Those of the year after the catch, where a survey counts them: about the earlier ones."""
    if not (seen.cell == len(stock.years) * len(stock.ages)).any():
        return 0.0
    if (own := variable("recruits_next")) is not None:
        return own
    notes().roles["recruits_next"] = "mean"
    return pm.LogNormal("recruits_next", pt.log(recruits).mean(), 1.0)


def report_catchability(stock: Stock, seen: Observations, log_q: Any) -> None:
    """The geometric mean over years, at each age that an index counts; NaN at the others."""
    names, row = [index.name for index in stock.indices], seen.row
    shares = np.zeros((len(names), len(stock.ages), len(seen.year)))
    for i, name in enumerate(names):
        own = seen.source[row] == name
        shares[i, seen.cell[own] % len(stock.ages), row[own]] = 1
    counts = shares.sum(axis=2)
    means = (shares / np.maximum(counts, 1)[..., None]).reshape(counts.size, -1) @ log_q
    graph = current()
    if "index" not in graph.coords or graph.prefix:
        add_dimension("index", names)
    if graph.prefix or list(graph.coords["index"]) == names:
        values = pt.switch(counts > 0, pt.exp(means.reshape(counts.shape)), np.nan)
        report("catchability", values, ("index", "age"))


def log_biomass_seen(observed: totals.Observed, biomass: Any, mean_biomass: Any) -> Any:
    """At each observation's time, from the biomass up to the year after the last catch."""
    year, late = observed.year, np.maximum(observed.time, 0)
    between = (1 - late) * biomass[year] + late * biomass[year + 1]
    if (whole_year := observed.time == totals.YEAR_MEAN).any():
        between = pt.switch(whole_year, mean_biomass[year], between)
    return pt.log(between)


def _of_biomass(stock: Stock, timing: float) -> tuple[pd.DataFrame, Any, Any, list[str]]:
    dynamics = "discrete" if variable("mean_biomass") is None else "continuous"
    rows, observed, remarks = totals.plain_observations(stock, timing, dynamics)
    if rows.empty:
        raise InputError(f"'{stock.name}' has no index of biomass to fit. Leave out `observe`.")
    last = variable("biomass_next")
    if last is None and (observed.time[observed.year == len(stock.years) - 1] > 0).any():
        raise InputError(
            "An index is seen during the last year, so the graph needs `biomass_next`, the "
            "biomass at its end. Add that variable, or set `timing` to 0."
        )
    biomass = pt.concatenate(
        [variable("biomass"), pt.as_tensor(1.0 if last is None else last)[None]]
    )
    mean = log_biomass_seen(observed, biomass, variable("mean_biomass"))
    notes().settings["timing"] = timing
    return rows, observed.known_variance, mean, remarks


def _free_log_q(name: str, rows: pd.DataFrame, usual: np.ndarray) -> Any:
    level = float(np.exp(usual.mean()))
    # Without ages it is so wide that even many indices leave the prior of K as it is.
    prior = Prior(
        dist="LogNormal", median=level, sigma=10.0 if variable("numbers") is None else 3.0
    )
    notes().vague.add(name)
    if rows["age"].isna().any():
        return pt.log(prior_variable(name, prior, start=level, role="mean"))
    own, which = np.unique(rows["age"].to_numpy().astype(int), return_inverse=True)
    add_dimension(f"{name}_age", own)
    start = np.exp(np.bincount(which, usual) / np.bincount(which))
    return pt.log(prior_variable(name, prior, f"{name}_age", start, role="mean"))[which]
