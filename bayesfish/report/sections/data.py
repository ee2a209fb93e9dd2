"""The data, as they were understood."""

from collections.abc import Iterator

from matplotlib.figure import Figure

from bayesfish.data.index import Index
from bayesfish.data.labels import spans
from bayesfish.data.stock import Stock
from bayesfish.report.contents import Contents
from bayesfish.report.page import Block, Items, Picture, Table
from bayesfish.report.plots import data
from bayesfish.report.wording import MISSING


def blocks(contents: Contents) -> Iterator[Block]:
    stock = contents.stock
    if stock is None:
        return
    yield _inventory(stock)
    if stock.notes:
        yield Items(stock.notes)
    for _, *picture in figures(stock, contents.fit is None or contents.is_full):
        yield Picture(*picture)  # type: ignore[arg-type]


def figures(stock: Stock, all_of_them: bool = True) -> Iterator[tuple[str, Figure, str, str]]:
    """Each plot's short name, figure, title and reading."""
    yield "catch", data.catch(stock), "The catch", "The total weight in each year, as it was read."
    if stock.indices:
        yield (
            "indices",
            data.indices(stock),
            "The indices",
            "Each is divided by its own mean, so compare their trends and not their levels. One "
            "by age is drawn as the geometric mean of its ages.",
        )
    if not stock.has_ages or not all_of_them:
        return
    yield (
        "at_age",
        data.at_age(stock),
        "Numbers at age",
        "Each area is relative to the largest at that age. A strong cohort runs up a diagonal, "
        "and should do so in every panel.",
    )
    yield (
        "cohorts",
        data.cohorts(stock),
        "Cohort curves",
        "Each line follows one cohort as it ages, without the plus group. Once fish are fully "
        "selected, a steeper fall means a higher total mortality.",
    )
    for count, name in enumerate(data.followed_indices(stock), 1):
        yield (
            f"consistency_{count}",
            data.consistency(stock, name),
            f"Consistency of {name}",
            "Each point is one cohort, at one age and a year later. A survey that follows cohorts "
            "has a high correlation; an age where it has none carries little signal.",
        )
    yield "biology", data.biology(stock), "Biology", "These are taken as known, not estimated."


def _inventory(stock: Stock) -> Table:
    catch = stock["catch_numbers" if stock.has_ages else "catch"]
    seen = int((catch > 0 if stock.has_ages else catch.notnull()).sum())
    ages = f"{spans(stock.ages)}{'+' * stock.plus_group}" if stock.has_ages else MISSING
    kind = "numbers" if stock.has_ages else "weight"
    rows = [["Catch", kind, spans(stock.years), ages, "whole year", seen, catch.size - seen]]
    rows += [_index_row(index) for index in stock.indices]
    header = ("Series", "Of", "Years", "Ages", "Time of year", "Values", "Missing or zero")
    return Table("The series that were read.", header, rows, "lllllrr")


def _index_row(index: Index) -> list[object]:
    ages = MISSING if index.ages is None else f"{index.ages[0]}-{index.ages[1]}"
    if index.has_ages:
        ages = f"{spans(index.values['age'].values)}{'+' * index.plus_group}"
    timing = "-".join(f"{time:.2g}" for time in dict.fromkeys(index.timing or ())) or "not stated"
    seen = int((index.values > 0).sum())
    kind = ("absolute " if index.absolute else "") + index.kind.replace("ssb", "SSB")
    return [index.name, kind, spans(index.years), ages, timing, seen, index.values.size - seen]
