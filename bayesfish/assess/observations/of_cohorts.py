"""The observations of a model whose cohorts have no error, and one F for the whole catch.

Such a model reaches the year after the last catch, with the F and the biology of the last.
"""

from dataclasses import dataclass, replace

import numpy as np

from bayesfish._types import Array
from bayesfish.assess.cohort_analysis import cohort_analysis
from bayesfish.assess.observations import sources
from bayesfish.assess.observations.expected import History, Sums, tabulate
from bayesfish.assess.observations.sources import Population, Source
from bayesfish.assess.observations.table import Observations
from bayesfish.data.index import OF_FISHERY
from bayesfish.data.labels import spans
from bayesfish.data.stock import Stock
from bayesfish.errors import InputError


@dataclass(frozen=True)
class CohortData:
    """`notes` say how the data are used."""

    population: Population
    rows: Observations
    sums: Sums
    notes: tuple[str, ...]

    @property
    def counts_next_recruits(self) -> bool:
        year, _, age = self.sums.cell
        return bool(((year == self.population.catch_years.stop) & (age == 0)).any())

    def log_expected(self, numbers: Array, f: Array, m: Array) -> Array:
        """In NumPy, from the numbers up to the year after the catch, and F and M up to its last."""
        last = np.minimum(np.arange(numbers.shape[-2]), f.shape[-2] - 1)
        history = History(numbers, f[..., last, None, :], m[..., last, :])
        return self.sums.log_expected(history, self.population)

    def rough_history(
        self, stock: Stock, oldest_f: float = 0.3, last_change: float = 1.0
    ) -> tuple[Array, Array, Array]:
        """N and F from `cohort_analysis`, and the log q that each observation implies."""
        numbers, f = cohort_analysis(stock, oldest_f, last_change)
        ahead, m = np.vstack([numbers, numbers[-1:]]), stock["natural_mortality"].values
        return numbers, f, self.rows.observed - self.log_expected(ahead, f, m)


def cohort_data(stock: Stock, total_sd: float, has_curve: bool) -> CohortData:
    """The positive observations that the model can predict."""
    if not (stock["catch_numbers"].values > 0).any():
        raise InputError("The catch at age has no positive value. Use a production model.")
    population = sources.whole_population(stock, len(stock.years) + 1)
    found = [sources.fleet_catch(population, stock, 0, np.arange(len(stock.ages)))]
    found.append(sources.total_catch(population, stock, total_sd))
    found, notes = [one for one in found if one.seen.any()], list[str]()
    indices = [index for index in stock.indices if index.kind not in OF_FISHERY]
    notes += [
        f"Index '{index.name}' is not used: its kind, '{index.kind}', depends on F, and only the "
        "models `state-space` and `sam` fit that."
        for index in stock.indices
        if index.kind in OF_FISHERY
    ]
    surveys = [sources.survey(population, index) for index in indices]
    # Next year's recruits can be estimated from a curve, or where they are counted on their own.
    knows_recruits = has_curve or any(map(_counts_next_recruits_alone, surveys))
    for index, source in zip(indices, surveys, strict=True):
        if not knows_recruits:
            observed = source.observed.copy()
            observed[-1, source.scale[-1, :, 0, 0] > 0] = np.nan
            source = replace(source, observed=observed)
        given = index.years[(index.values.values.reshape(len(index.years), -1) > 0).any(axis=1)]
        if len(unused := np.setdiff1d(given, population.years[source.seen.any(axis=1)])):
            notes.append(
                f"Index '{index.name}' is not used in {spans(unused)}: the model has no numbers "
                "for it there, as they lie outside the catch years."
            )
        found += [source] * bool(source.seen.any())
    if all(source.counts == "catch" for source in found):
        raise InputError(
            "The catch-at-age model needs an index within the catch years, since catch alone "
            "cannot tell a large stock from a small one. Give one with `indices`."
        )
    notes = sources.catch_notes(population, stock, found) + notes
    return CohortData(population, *tabulate(found, population), tuple(notes))


def _counts_next_recruits_alone(source: Source) -> bool:
    counted = source.scale[-1, :, 0] > 0
    return bool((source.seen[-1] & counted[:, 0] & (counted.sum(axis=1) == 1)).any())
