"""ASPIC input files, of version 5 (.inp) and version 7 (.a7inp)."""

import math
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from bayesfish._limits import MAX_INDICES
from bayesfish.data.cells import Numbers, is_missing, is_number
from bayesfish.data.labels import spans
from bayesfish.data.lines import Line, content_lines
from bayesfish.data.parts import Parts, Quantity, labelled
from bayesfish.data.source import Source
from bayesfish.errors import InputError, suggest

DESCRIPTION = "an ASPIC 5 or 7 input file"
MODES = ("FIT", "BOT", "IRF")
TIMINGS = {"CC": (0, 1), "CE": (0, 1)} | {
    f"{kind}{time}": timing for kind in "IB" for time, timing in enumerate([(0, 0), (0, 1), (1, 1)])
}
_MODEL_WORDS = {
    "shape": ("LOGISTIC", "FOX", "GENFIT", "GENGRID"),
    "conditioning": ("YLD", "EFT"),
    "objective": ("SSE", "LAV", "MLE", "MAP"),
}
# The numbers that follow the name of a prior.
PRIORS = {
    "uniform": ("lowest", "highest"),
    "normal": ("mean", "sd"),
    "lognormal": ("median", "CV"),
    "triangular": ("lowest", "peak", "highest"),
    "beta": ("alpha", "beta"),
    "penalty": ("weight",),
}
_PARAMETERS = {"B1K": "b0", "MSY": "msy", "FMSY": "fmsy"}


def recognises(source: Source) -> bool:
    return any(_word(line) in (*MODES, "ASPIC-V7") for line in content_lines(source, limit=1))


def read(source: Source) -> list[Parts]:
    lines = content_lines(source)
    reader = _read_version_7 if _word(lines[0]) == "ASPIC-V7" else _read_version_5
    return [reader(source, lines)]


def _read_version_5(source: Source, lines: list[Line]) -> Parts:
    if len(lines) > 1 and _word(lines[1]) in _MODEL_WORDS["shape"] and _is_model(lines[1]):
        lines.insert(1, Line("line 2", "", [], []))  # The title was blank.
    if len(lines) < 25:
        raise InputError(
            f"{source.label}: an ASPIC 5 file has 22 lines of settings and then its series, but "
            f"this ends at {lines[-1].place}. Give the whole file."
        )

    def line(number: int, count: int, what: str) -> list[float]:
        return _values(source, lines[number - 1], count, what)

    count = _count(source, lines[11], line(12, 1, "the number of series")[0])
    years = line(22, 1, "the number of years")[0]
    model = _model(source, lines[2])
    parts, series = _read_series(source, lines[22:], count, years, model, has_cv=False)
    types = series["types"]
    flags = [bool(flag) for flag in line(18, 3 + count, "the estimate flags")]
    parts.facts["name"] = _title(lines[1]) or source.stem
    settings = {
        "version": 5,
        "mode": _word(lines[0]),
        **model,
        "bootstraps": int(line(5, 1, "the number of bootstraps")[0]),
        "max_f": line(10, 1, "the largest F")[0],
        "b1_penalty": line(11, 1, "the penalty on B1 > K")[0],
        "weights": dict(zip(types, line(13, count, "the weights of the series"), strict=True)),
        "start": {
            "b0": line(14, 1, "the guess at B1/K")[0],
            "msy": line(15, 1, "the guess at MSY")[0],
            "K": line(16, 1, "the guess at K")[0],
            "q": dict(zip(types, line(17, count, "the guesses at q"), strict=True)),
        },
        "estimate": {
            **dict(zip(("b0", "msy", "K"), flags, strict=False)),
            "q": dict(zip(types, flags[3:], strict=True)),
        },
        "bounds": {"msy": line(19, 2, "the bounds on MSY"), "K": line(20, 2, "the bounds on K")},
        "seed": int(line(21, 1, "the seed")[0]),
        **series,
    }
    parts.facts["settings"] = {"aspic": settings}
    return parts


def _read_version_7(source: Source, lines: list[Line]) -> Parts:
    end = next((i for i, line in enumerate(lines) if line.text.upper() == "DATA"), 0)
    header = lines[1:end]
    at = next((i for i, line in enumerate(header) if _is_model(line)), None)
    if at is None:
        raise InputError(
            f"{source.label}: an ASPIC 7 file needs a line such as 'LOGISTIC YLD SSE', and later "
            "a line 'DATA' before its series. Add what is missing."
        )
    settings: dict[str, Any] = {"version": 7, **_model(source, header[at])}
    if modes := [line for line in header[:at] if _word(line) in MODES]:
        settings["mode"] = _word(modes[-1])
        if len(counts := _after_word(modes[-1]).leading_numbers()) > 1:
            settings["bootstraps"] = int(counts[1])
    # By position: years and series; the search; tolerances; the largest F; the seed.
    plain = [line.leading_numbers() for line in header[at + 1 :] if line.leading_numbers()]
    years = count = None
    if len(plain) >= 5 and len(plain[0]) == 2:
        years, count = plain[0][0], _count(source, header[at + 1], plain[0][1])
        settings |= {"max_f": plain[3][0], "seed": int(plain[4][0])}
    has_cv = settings["objective"] in ("MLE", "MAP")
    parts, series = _read_series(source, lines[end + 1 :], count, years, settings, has_cv)
    settings |= series | _parameters(source, header[at + 1 :], list(series["types"]))
    settings["use_priors"] = settings["objective"] == "MAP"
    titles = [_title(line) for line in header[:at] if line not in modes[-1:]]
    parts.facts |= {"name": "".join(titles[:1]) or source.stem, "settings": {"aspic": settings}}
    return parts


def _parameters(source: Source, lines: list[Line], names: list[str]) -> dict[str, Any]:
    """Version 7 has a line a parameter: guess, estimate flag, weight (q only), bounds, prior."""
    found: dict[str, Any] = {
        key: {} for key in ("start", "estimate", "bounds", "priors", "weights")
    }
    series = iter(names)
    for line in lines:
        if _word(line) == "Q" and (name := next(series, None)):
            tables = {
                key: found[key].setdefault("q", {}) for key in ("start", "estimate", "bounds")
            }
        elif name := _PARAMETERS.get(_word(line)):
            tables = found
        else:
            continue
        rest = _after_word(line)
        guess, flag = _values(source, rest, 2, f"the guess at {line.cells[0]} and its flag")
        tables["start"][name], tables["estimate"][name] = guess, bool(flag)
        more = rest.leading_numbers()[2:]
        words = [cell.strip("'").lower() for cell in rest.cells[2 + len(more) :]]
        if words := [word for word in words if word not in ("prior", "none")]:
            kind, values = _prior(source, line, words)
            if kind == "penalty":
                found["b1_penalty"] = values[0]
            else:
                found["priors"][name if tables is found else f"q {name}"] = [kind, *values]
        if tables is not found and len(more) % 2:
            found["weights"][name] = more.pop(0)
        if len(more) >= 2:
            tables["bounds"][name] = more[:2]
    return {key: table for key, table in found.items() if table}


def _prior(source: Source, line: Line, words: list[str]) -> tuple[str, list[float]]:
    """The name and the numbers at the end of a parameter's line."""
    known = [name for name in PRIORS if name != "penalty" or _word(line) == "B1K"]
    place, kind = f"{source.label}, {line.place}", words[0]
    if kind not in known:
        raise InputError(f"{place}: unknown prior '{kind}'. {suggest(kind, known)}")
    values = Line(line.place, line.text, words[1:], []).leading_numbers()
    if len(values) != len(PRIORS[kind]):
        raise InputError(
            f"{place}: '{kind}' takes {', '.join(PRIORS[kind])}, but {len(values)} numbers follow."
            " Give those."
        )
    return kind, values


def _read_series(
    source: Source,
    lines: list[Line],
    count: int | None,
    years: float | None,
    model: Mapping[str, str],
    has_cv: bool,
) -> tuple[Parts, dict[str, Any]]:
    """The catch and the indices; and by series its type, its catch, and effort without a CPUE."""
    starts = [i for i, line in enumerate(lines) if _is_type(line, lines[i + 1 : i + 2])]
    if not starts or count not in (None, len(starts)):
        raise InputError(
            f"{source.label}: {count or 'some'} series should follow the settings, but "
            f"{len(starts)} do. Give each a title, a type ({', '.join(TIMINGS)}) and a row a year."
        )
    cells = ((line.place, c) for line in lines if line.leading_numbers() for c in line.cells)
    numbers, parts = Numbers(source.label, cells, source.decimal), Parts(source.label)
    types: dict[str, str] = {}
    catches: dict[str, dict[str, float]] = {}
    efforts: dict[str, dict[str, float]] = {}
    for number, (start, end) in enumerate(zip(starts, [*starts[1:], None], strict=True), 1):
        titled = start > 0 and not _is_row(lines[start - 1])
        name = (_title(lines[start - 1]) if titled else "") or f"series {number}"
        name += f" ({number})" * (name in types)
        kind = types[name] = _word(lines[start])
        rows = lines[start + 1 : end]
        while rows and not _is_row(rows[-1]):
            rows.pop()
        if years is not None and len(rows) != years:
            numbers.refuse(
                f"{lines[start].place} ({name})",
                f"the settings give {years:g} years, but {len(rows)} rows follow. Give every "
                "series a row for each year, with -1 for values that were not observed.",
            )
        by_effort = model["conditioning"] == "EFT"
        index, errors, taken, effort = _read_rows(numbers, rows, name, kind, has_cv, by_effort)
        if not numbers.problems:
            if taken:
                catches[name] = _filled(numbers, parts, name, taken, effort, index)
            if effort:
                efforts[name] = {str(year): value for year, value in effort.items()}
            se = labelled(errors, ("year",), source.label) if errors else None
            values = labelled(index, ("year",), source.label)
            parts.add_index(name, values, timing=TIMINGS[kind], absolute=kind[0] == "B", se=se)
    numbers.finish()
    catch: dict[tuple[int, ...], float] = {}
    for year, value in (item for own in catches.values() for item in own.items()):
        catch[int(year),] = catch.get((int(year),), 0) + value
    if catch:
        parts.quantities["catch"] = Quantity(labelled(catch, ("year",), source.label))
    return parts, {"types": types, "catches": catches, "lone_efforts": efforts}


def _filled(
    numbers: Numbers,
    parts: Parts,
    name: str,
    taken: dict[int, float],
    effort: dict[int, float],
    index: dict[tuple[int, ...], float],
) -> dict[str, float]:
    """A fleet's catch by year. A stock needs all of it, though a fit to effort does not."""
    if missing := [year for year, value in taken.items() if math.isnan(value)]:
        seen = sorted((year, value) for (year,), value in index.items() if value > 0)
        if not seen:
            numbers.refuse(name, "no year has both effort and catch. Give some that have.")
            return {}
        filled = np.interp(missing, *np.transpose(seen)) * [effort[year] for year in missing]
        taken = taken | dict(zip(missing, filled.tolist(), strict=True))
        parts.warnings.append(
            f"{parts.label}: the catch of '{name}' is missing in {spans(missing)}. It is shown as "
            "the effort times the CPUE of the years around. A model that is conditioned on effort "
            "estimates it, but any other takes it as it is shown."
        )
    return {str(year): value for year, value in taken.items()}


def _read_rows(
    numbers: Numbers,
    rows: list[Line],
    name: str,
    kind: str,
    has_cv: bool,
    by_effort: bool,
) -> tuple[dict[Any, float], dict[Any, float], dict[int, float], dict[int, float]]:
    """One series' index, its standard errors, its catch, and any effort that gives no CPUE."""
    columns = {"CC": ["CPUE", "catch"], "CE": ["effort", "catch"]}.get(kind, ["index"])
    columns = ["year", *columns]
    index: dict[tuple[int, ...], float] = {}
    errors: dict[tuple[int, ...], float] = {}
    catch: dict[int, float] = {}
    effort: dict[int, float] = {}
    for row in rows:
        place = f"{row.place} ({name})"
        if len(row.cells) < len(columns) or not _is_row(row):
            numbers.refuse(place, f"a row of type {kind} needs {', '.join(columns)}. Correct it.")
            continue
        named = zip(row.cells, columns + ["CV"] * has_cv, strict=False)
        year, value, *rest = (numbers.signed(cell, place, what) for cell, what in named)
        if (at := (int(year),)) in index:
            numbers.refuse(place, f"the year {year:g} is repeated. Keep one row for it.")
        if "catch" in columns:
            taken, fished = rest.pop(0), kind == "CE" and 0 < value < math.inf
            if not 0 <= taken < math.inf:
                taken = math.nan
                if not (by_effort and fished):
                    numbers.refuse(
                        place, "the catch is missing. Give every catch, with 0 for none."
                    )
            catch[int(year)] = taken
            if fished and not taken > 0:
                effort[int(year)] = value
            if kind == "CE":
                value = taken / value if value > 0 else math.nan
        index[at] = value if value >= 0 else math.nan
        if rest and rest[0] >= 0:
            errors[at] = math.sqrt(math.log1p(rest[0] * rest[0]))
    return index, errors, catch, effort


def _model(source: Source, line: Line) -> dict[str, str]:
    given = [cell.upper() for cell in line.cells] + [""] * 3
    for word, (setting, known) in zip(given, _MODEL_WORDS.items(), strict=False):
        if word not in known:
            raise InputError(
                f"{source.label}, {line.place}: unknown {setting} '{word}'. {suggest(word, known)}"
            )
    return dict(zip(_MODEL_WORDS, given, strict=False))


def _values(source: Source, line: Line, count: int, what: str) -> list[float]:
    values = line.leading_numbers()
    if len(values) < count:
        raise InputError(
            f"{source.label}, {line.place}: this should be {what} ({count} "
            f"number{'s' * (count > 1)}), but it is '{line.text:.60}'. The settings go by "
            "position, so look for a line that is missing or added."
        )
    return values[:count]


def _count(source: Source, line: Line, count: float) -> int:
    if not (count.is_integer() and 1 <= count <= MAX_INDICES):
        raise InputError(
            f"{source.label}, {line.place}: the number of series is {count:g}. "
            f"Give a whole number from 1 to {MAX_INDICES}."
        )
    return int(count)


def _word(line: Line) -> str:
    return line.cells[0].strip("'").upper() if line.cells else ""


def _after_word(line: Line) -> Line:
    return Line(line.place, line.text, line.cells[1:], [])


def _is_model(line: Line) -> bool:
    return len(line.cells) > 2 and line.cells[1].upper() in _MODEL_WORDS["conditioning"]


def _is_type(line: Line, following: Sequence[Line]) -> bool:
    return _word(line) in TIMINGS and len(line.cells) == 1 and all(map(_is_row, following))


def _is_row(line: Line) -> bool:
    """A year and then a value, which tells a row from a title such as 2013 index."""
    starts_with_year = bool(re.match(r"[0-9]{1,4}(\.0*)?[\s,;]", line.text))
    return starts_with_year and any(is_number(c) or is_missing(c) for c in line.cells[1:3])


def _title(line: Line) -> str:
    quoted = re.match(r"""(["'])(.*?)\1""", line.text)
    return (quoted[2] if quoted else line.text.split("##")[0]).strip()
