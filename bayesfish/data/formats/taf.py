"""The tables of an ICES TAF assessment: a CSV file a quantity, told apart by their names."""

import contextlib
import dataclasses
import operator
import re
from pathlib import Path

from bayesfish.data.cells import Numbers, is_missing, is_number
from bayesfish.data.formats import table
from bayesfish.data.parts import Parts
from bayesfish.data.quantities import UNUSED, key, quantity_named, quantity_within, words
from bayesfish.data.source import Source
from bayesfish.data.tables.grid import from_text
from bayesfish.data.tables.matrix import is_matrix
from bayesfish.data.tables.roles import names_index, role_by_name
from bayesfish.data.tables.table import find_table
from bayesfish.errors import InputError

DESCRIPTION = "ICES TAF tables"
_SUFFIXES = (".csv", ".tsv")
_CATCHES = {"catage", "latage"}
_TIMES = {"surveytime", "surveytimes"}
_RESULT_WORDS = {"summary", "res", "resid", "residuals", "pred", "fit", "fitted", "retro", "sel"}


def recognises(source: Source) -> bool:
    """A table that lies beside TAF's catch at age, or its results, and has a place among them."""
    if source.role or source.path is None or source.path.suffix.lower() not in _SUFFIXES:
        return False
    beside = {key(path.stem).removesuffix("full") for path in _tables_beside(source)}
    if not beside & {*_CATCHES, "natage", "fatage"}:
        return False
    return (
        _is_spare(source)
        or key(source.stem) in _TIMES
        or _is_survey(source)
        or _is_quantity(source)
    )


def choose(sources: list[Source]) -> list[Source]:
    return [source for source in sources if not _is_spare(source)]


def is_whole(sources: list[Source]) -> bool:
    return bool(sources)


def read(source: Source) -> list[Parts]:
    if _is_spare(source):
        return [Parts(source.label, notes=[f"{source.label} is not used."])]
    if key(source.stem) in _TIMES:
        times = _times(source)
        used = _columns(source, list(times)).values()
        spare = [column for column in times if column not in used]
        notes = [
            f"{source.label}: the time of '{c}' is not used, as it fits no survey." for c in spare
        ]
        return [Parts(source.label, notes=notes)]
    if _is_quantity(source):
        return table.read(source)
    timings = [path for path in _tables_beside(source) if key(path.stem) in _TIMES]
    times = _times(dataclasses.replace(source, origin=timings[0])) if timings else {}
    columns, name = _columns(source, list(times)), _survey_name(source)
    column = columns.get(name)
    called = column if column and key(column) == key(name) else name
    found = table.read(dataclasses.replace(source, role="indices", called=called))
    parts = found[0]
    if column is None and not names_index(source.stem):
        parts.warnings.append(f"{source.label} is taken as an index. If it is none, `exclude` it.")
    for at, index in enumerate(parts.indices):
        survey = index.name if index.name in columns else name
        if own := columns.get(survey):
            parts.indices[at] = index.replace(timing=times[own])
            if _plain(own) != _plain(survey):
                parts.notes.append(
                    f"Index '{index.name}' takes the time of '{own}' in {timings[0].name}, whose "
                    "name is only alike. If that is wrong, set its `timing` in `index_settings`."
                )
        elif index.timing is None:
            parts.untimed.append(index.name)
    return found


def _tables_beside(source: Source) -> list[Path]:
    assert source.path is not None
    return sorted(path for path in source.path.parent.glob("*") if path.suffix.lower() in _SUFFIXES)


def _is_quantity(source: Source) -> bool:
    return (
        not names_index(source.stem) and _is_matrix(source) and bool(quantity_within(source.stem))
    )


def _is_spare(source: Source) -> bool:
    """A result, or another form of a table that is there under its plain name."""
    if set(words(source.stem)) & _RESULT_WORDS:
        return True
    others = [path.stem for path in _tables_beside(source) if path.stem != source.stem]
    if words(source.stem)[-1:] == ["full"]:
        return any(words(other) == words(source.stem)[:-1] for other in others)
    own = None if quantity_named(source.stem) else quantity_within(source.stem)
    is_variant = own not in (None, UNUSED) and own in map(quantity_named, others)
    return (
        is_variant
        and not names_index(source.stem)
        and role_by_name(source, source.stem) != "errors"
    )


def _is_survey(source: Source) -> bool:
    if role_by_name(source, source.stem) == "errors":
        return False
    return names_index(source.stem) or (_is_matrix(source) and not quantity_within(source.stem))


def _is_matrix(source: Source) -> bool:
    """A damaged table that bears the name of a quantity counts too, so that its fault is told."""
    if quantity_named(source.stem) not in (None, "catch", "landings", "discards"):
        return True
    try:
        found = find_table(from_text(source), source)
    except InputError:
        return False
    return found is not None and is_matrix(found)


def _times(source: Source) -> dict[str, tuple[float, float]]:
    """A column a survey, with its start and its end below; or the same turned round."""
    grid = from_text(source)
    rows = [row for row in grid.rows if not row.cells[0].startswith("#")]
    first = next((at for at, row in enumerate(rows) if any(map(is_number, row.cells))), 0)
    header, body = rows[first - 1].cells if first else [], rows[first:]
    numbers = Numbers(source.label, [(r.place, c) for r in body for c in r.cells], source.decimal)
    if {"start", "end"} <= set(map(key, header)):
        columns = [[cell for cell in row.cells if cell][-3:] for row in body]
    else:
        header = [""] * (len(body[0].cells) - len(header)) + header if first else []
        columns = [list(cells) for cells in zip(header, *(row.cells for row in body), strict=False)]
    columns = [c for c in columns if c[0] and any(map(is_number, c[1:])) and not is_missing(c[1])]
    times = {
        name: [numbers.signed(cell, f"column '{name}'", "the time") for cell in cells]
        for name, *cells in columns
    }
    numbers.finish()
    if not times or any(
        len(pair) > 2 or not 0 <= pair[0] <= pair[-1] <= 1 for pair in times.values()
    ):
        raise InputError(
            f"{source.label}: give a column for each survey, with its name and then its start and "
            "end, as shares of the year from 0 to 1."
        )
    return {name: (pair[0], pair[-1]) for name, pair in times.items()}


def _survey_name(source: Source) -> str:
    return re.sub(r"^survey[\W_]+(?=.*[^\W\d])", "", source.stem, flags=re.IGNORECASE)


def _surveys_beside(source: Source) -> list[str]:
    """The names of the folder's tables of surveys, and of the surveys within them."""
    names = []
    for path in _tables_beside(source):
        other = dataclasses.replace(source, origin=path)
        # A damaged table has its fault told when its own turn comes.
        with contextlib.suppress(InputError):
            if key(path.stem) not in _TIMES and _is_survey(other) and not _is_spare(other):
                names.append(name := _survey_name(other))
                if not _is_matrix(other):
                    parts = table.read(dataclasses.replace(other, role="indices", called=name))
                    names += parts[0].index_names
    return list(dict.fromkeys(names))


def _columns(source: Source, columns: list[str]) -> dict[str, str]:
    """The column of each survey: that of its name, or else one that is like no other survey."""
    surveys, found = _surveys_beside(source) if columns else [], dict[str, str]()
    for matches in (operator.eq, _is_alike):
        pairs = [
            (survey, column)
            for survey in surveys
            for column in columns
            if survey not in found
            and column not in found.values()
            and matches(_plain(survey), _plain(column))
        ]
        found |= {
            survey: column
            for survey, column in pairs
            if sum(survey == s or column == c for s, c in pairs) == 1
        }
    return found


def _plain(name: str) -> str:
    return "".join(words(name)).removeprefix("survey")


def _is_alike(one: str, other: str) -> bool:
    """Whether one name is the other cut short, or less some letters: ibts1 and ibtsq1."""
    short, long = sorted((one, other), key=len)
    letters = iter(long)
    return all(letter in letters for letter in short)
