"""Lowestoft VPA files: an index file, the quantity files that it lists, and tuning files."""

import dataclasses
import re
from pathlib import Path, PureWindowsPath
from typing import Any
from urllib.parse import unquote

import numpy as np
import xarray as xr

from bayesfish._checks import gather
from bayesfish._limits import MAX_AGES, MAX_YEARS
from bayesfish.data.cells import Numbers, is_missing, is_number
from bayesfish.data.lines import Line, content_lines
from bayesfish.data.parts import Parts, Quantity
from bayesfish.data.quantities import (
    TOTALS,
    UNUSED,
    quantity_named,
    quantity_within,
    result_within,
)
from bayesfish.data.sam.attributes import OF_ERRORS, read_attributes
from bayesfish.data.sam.configure import CATCH, SUM, SURVEY, TOTAL
from bayesfish.data.sam.names import of_one_stock, sam_name
from bayesfish.data.source import Source
from bayesfish.data.units import unit_in
from bayesfish.errors import InputError

DESCRIPTION = "a Lowestoft index, quantity or tuning file"
CODES = {
    **{1: "landings", 2: "landings_numbers", 3: "landings_weight", 4: "stock_weight"},
    **{5: "natural_mortality", 6: "maturity", 7: "f_before_spawning", 8: "m_before_spawning"},
    **{21: "discards", 22: "discards_numbers", 23: "discards_weight"},
    **{24: "catch", 25: "catch_numbers", 26: "catch_weight"},
    # The inputs of a VPA (terminal F by year and by age), and its results.
    **dict.fromkeys((9, 10, 12, 13, 27, 28), UNUSED),
}
_RESULTS = {12: "f", 13: "numbers", 27: "f", 28: "numbers"}
_TITLE_LINES = 6
# A kind that depends on F counts only as our writer puts it, as any remark may name the catch.
_KIND_OF_TOTAL = r"#.*\b(biomass|ssb|abundance|recruits)\b|# (fishable|catch|landings|fbar)(?:,|$)"


def recognises(source: Source) -> bool:
    if _layout(source) is not None:
        return True
    # A damaged file that bears one of SAM's names gets this format's message.
    return source.label.lower().endswith(".dat") and _sam_quantity(source) is not None


def choose(sources: list[Source]) -> list[Source]:
    """The index file if there is one, else SAM's files by name; and the tuning files."""
    kinds = {source: (_layout(source) or ("quantity",))[0] for source in sources}
    tuning = [source for source in sources if kinds[source] == "tuning"]
    names = {s.path: name for s in sources if s.path and (name := sam_name(s.path))}
    own = of_one_stock(names, sources[0].wanted if sources else None)
    named = [source for path in own for source in sources if source.path == path]
    results = [s for s in sources if kinds[s] == "quantity" and s not in named and _is_result(s)]
    listed = {
        source: {_locate(source, line) for line in _listed_names(source)}
        for source in sources
        if kinds[source] == "index"
    }
    # An index file that lists only SAM's files says nothing that their names do not.
    if listing := [s for s in listed if not (own and listed[s] <= {*names, None})]:
        every = set().union(*listed.values())
        # An index file has no code for the landed share, so that file goes by its name.
        others = tuning + results + [s for s in sources if _sam_quantity(s) == "landed_share"]
        return listing + [source for source in others if source.path not in every]
    if named:
        has_survey = any(names[path].code == "survey" for path in own)
        return named + results + ([] if has_survey else tuning)
    return sources


def _is_result(source: Source) -> bool:
    has_header = _layout(source) is not None
    return has_header and _body(source, "quantity")[0].leading_numbers()[-1] in _RESULTS


def is_whole(sources: list[Source]) -> bool:
    """Whether the chosen files are a stock by themselves."""
    return any(
        _sam_quantity(source) == "catch_numbers" or (_layout(source) or ("",))[0] == "index"
        for source in sources
    )


def read(source: Source) -> list[Parts]:
    kind = (_layout(source) or ("quantity",))[0]
    if kind == "index":
        return _read_index(source)
    return [_read_tuning(source) if kind == "tuning" else _read_quantity(source)]


def _layout(source: Source) -> tuple[str, int] | None:
    """The kind of file, and how many lines of title it has."""
    lines = content_lines(source, limit=_TITLE_LINES + 5)
    for start in range(min(len(lines), _TITLE_LINES)):
        ahead = [line.leading_numbers() for line in lines[start : start + 5]] + [[]] * 4
        counts = [len(numbers) for numbers in ahead]
        if counts[0] in (1, 2) and counts[1:3] == [2, 2] and counts[3] == 1 and ahead[0][0] < 100:
            return "quantity", start
        if counts[0] == 1 and counts[2] == 2 and counts[3] == 4:
            return "tuning", start
        names = lines[start + 1 :]
        if ahead[0] == [1] and len(names) > 1 and all(_is_file_name(line) for line in names):
            return "index", start
    return None


def _is_file_name(line: Line) -> bool:
    return len(line.leading_numbers()) == 0 and bool(re.search(r"\.\w+\W*$|^\S+$", line.text))


def _body(source: Source, kind: str) -> list[Line]:
    """The lines after the title. Of an index file, only the names."""
    layout = _layout(source)
    if layout is None or layout[0] != kind:
        raise InputError(
            f"{source.label}: its header is not that of a Lowestoft file. After the title it "
            "needs four lines: 1 and a code; the first and last year; the first and last age; "
            "and the shape (1, 2, 3 or 5)."
        )
    return content_lines(source)[layout[1] + (kind == "index") :]


def _title(source: Source) -> str:
    layout = _layout(source)
    return content_lines(source, limit=1)[0].text if layout and layout[1] else ""


def _sam_quantity(source: Source) -> str | None:
    return quantity_named(name.code) if (name := sam_name(source.path)) else None


def _listed_names(index: Source) -> list[Line]:
    return [line for line in _body(index, "index") if not _is_placeholder(line)]


def _is_placeholder(line: Line) -> bool:
    """A row of stars stands in an index file for a file that there is not."""
    return not line.without_comment().strip("*\"' ")


def _locate(index: Source, line: Line) -> Path | None:
    """A listed file, which may bear another machine's path or another letter case."""
    assert index.path is not None
    folder, listed = index.path.parent, PureWindowsPath(line.without_comment().strip("\"' ,;\t"))
    try:
        if not listed.anchor and (inside := folder.joinpath(*listed.parts)).is_file():
            return inside
        beside = (path for path in sorted(folder.iterdir()) if path.is_file())
        return next((path for path in beside if path.name.lower() == listed.name.lower()), None)
    except OSError:
        return None


def _read_index(index: Source) -> list[Parts]:
    def listed(line: Line) -> Source:
        if path := _locate(index, line):
            return dataclasses.replace(index, origin=path)
        raise InputError(
            f"{index.label}, {line.place}: '{line.text}' is not beside the index file. "
            "Put that file in the same folder, or remove the line."
        )

    lines = _listed_names(index)
    files = gather(listed, lines)
    places = {f: _body(index, "index").index(x) + 1 for f, x in zip(files, lines, strict=True)}
    tuning = [file for file in files if (_layout(file) or ("",))[0] == "tuning"]
    strays = [file for file in files if _is_stray(file)]
    files = [file for file in files if file not in tuning + strays]
    codes = gather(lambda file: _body(file, "quantity")[0].leading_numbers()[-1], files)
    if len(files) > 1 and len(set(codes)) == 1:
        # One code in every file says nothing, so the names decide, or else the standard order.
        names = [_sam_quantity(file) or quantity_within(file.stem) for file in files]
        if None in names:
            names = [CODES[places[file]] if places[file] <= 8 else UNUSED for file in files]
        files = [
            dataclasses.replace(file, role="quantity", called=name)
            for file, name in zip(files, names, strict=True)
        ]
    title = re.fullmatch(r"(.*?)(?: \(Fbar (\d+)-(\d+), (no )?plus group\))?", _title(index))
    facts: dict[str, Any] = {"name": title[1].strip('"')} if title and title[1] else {}
    if title and title[2]:
        facts |= {"fbar": (int(title[2]), int(title[3])), "plus_group": not title[4]}
    listing = Parts(index.label, facts=facts)
    listing.notes += [
        f"{index.label} lists {file.label}, which has no Lowestoft header and is not used."
        for file in strays
    ]
    return [listing, *gather(_read_quantity, files), *gather(_read_tuning, tuning)]


def _is_stray(file: Source) -> bool:
    """Whether a listed file is no damaged table, but something else, such as MFDP's controls."""
    if _layout(file) or _sam_quantity(file) or quantity_within(file.stem):
        return False
    header = [line.leading_numbers() for line in content_lines(file, limit=_TITLE_LINES)]
    return not any(len(line) == 2 and 1800 < line[0] <= line[1] < 2200 for line in header)


def _read_quantity(source: Source) -> Parts:
    code, year_line, age_line, shape_line, *rows = _body(source, "quantity")
    stated = {"quantity": source.called, "catch": "catch"}.get(source.role or "")
    name = stated or _sam_quantity(source) or CODES.get(int(code.leading_numbers()[-1]))
    name = name or quantity_within(source.stem)
    if name is None:
        raise InputError(
            f"{source.label}, {code.place}: '{code.text}' does not give a known quantity. "
            f"Use one of the codes {', '.join(map(str, sorted(CODES)))}."
        )
    parts = Parts(source.label)
    if name == UNUSED:
        return _read_result(source, int(code.leading_numbers()[-1]))
    numbers = _numbers(source, rows, parts)
    if name == "landed_share" and any(
        (numbers.parse(c) or 0) > 1.01 for r in rows for c in r.cells
    ):
        name = "landings_numbers"
        parts.warnings.append(
            f"{source.label} has values above 1, so it is read as landed numbers, as older SAM "
            "folders have it. If it holds percentages, divide them by 100."
        )
    years = _labels(source, year_line, "year", MAX_YEARS)
    shape = shape_line.leading_numbers()[0]
    if shape not in (1, 2, 3, 5):
        raise InputError(
            f"{source.label}, {shape_line.place}: the shape is {shape:g}. Give 1 (a row a year), "
            "2 (one row for all years), 3 (one number) or 5 (one number a year)."
        )
    coords = {"year": years} if shape in (1, 5) or name in TOTALS else {}
    if name not in TOTALS and (shape in (1, 2) or name.endswith("numbers")):
        coords["age"] = _labels(source, age_line, "age", MAX_AGES)
    if name in TOTALS and shape in (1, 2) and len(set(age_line.leading_numbers())) > 1:
        raise InputError(
            f"{source.label}, {code.place}: this is marked as the total {name}, but it is by age. "
            "Correct its code, or give one number a year with shape 5."
        )
    if shape == 5 and len(rows) < len(years) == sum(len(row.cells) for row in rows):
        rows = [dataclasses.replace(row, cells=[cell]) for row in rows for cell in row.cells]
    width = len(coords["age"]) if "age" in coords and shape in (1, 2) else 1
    needed = years if shape in (1, 5) else None
    values = _matrix(parts, numbers, rows, needed, width, name, shape_line)
    numbers.finish()
    sizes = [len(coords[dim]) if dim in coords else 1 for dim in ("year", "age")]
    values = np.broadcast_to(values, sizes).reshape([len(labels) for labels in coords.values()])
    places = {int(year): row.place for year, row in zip(years, rows, strict=False)}
    array = xr.DataArray(values, coords=coords, dims=tuple(coords))
    quantity = Quantity(array, unit_in(_title(source)), places)
    fleet = named.fleet if not stated and (named := sam_name(source.path)) else ""
    known = (*OF_ERRORS, "sumof") if name == "catch_numbers" else ()
    lines = list(enumerate(source.lines, 1))
    attributes = _attributes(parts, lines, years, len(coords.get("age", ".")), known)
    if name == "catch_numbers":
        members = attributes.pop("sumof", None)
        is_sum = members is not None or fleet.lower() in ("sum", "total")
        kind = SUM if is_sum else CATCH
        parts.declared.append(
            _declared(fleet or "catch", kind, {"year": years, **coords}, attributes)
        )
        if is_sum:
            parts.sums[fleet] = (quantity, members)
            return parts
    (parts.fleets.setdefault(fleet, {}) if fleet else parts.quantities)[name] = quantity
    return parts


def _read_result(source: Source, code: int) -> Parts:
    """The N or F of an assessment. No other model needs them, so a fault in them stops nothing."""
    name, why = _RESULTS.get(code) or result_within(source.stem), "it is an input of a VPA"
    if name and code not in (9, 10):
        try:
            found = _read_quantity(dataclasses.replace(source, role="quantity", called=name))
            parts, quantity = Parts(source.label), found.quantities[name]
            parts.add_result(name, quantity.values, quantity.unit)
            return parts
        except InputError as error:
            why = error.problems[0]
    return Parts(source.label, notes=[f"{source.label} is not used: {why.rstrip('.')}."])


def _attributes(
    parts: Parts,
    lines: list[tuple[int, str]],
    years: np.ndarray,
    width: int,
    known: tuple[str, ...],
) -> dict[str, Any]:
    attributes, warnings = read_attributes(lines, parts.label, years, width, known)
    parts.warnings += warnings
    if used := ", ".join(sorted(attributes.keys() - {"sumof"})):
        parts.notes.append(f"{parts.label}: only the model `sam` uses its attributes ({used}).")
    return attributes


def _declared(
    name: str, fleet_type: int, coords: dict[str, np.ndarray], attributes: dict[str, Any]
) -> dict[str, Any]:
    years, ages = (coords[d][[0, -1]].tolist() if d in coords else None for d in ("year", "age"))
    return {
        "name": name,
        "type": fleet_type,
        "years": years,
        "ages": ages,
        "attributes": attributes,
    }


def _read_tuning(source: Source) -> Parts:
    lines = _body(source, "tuning")[1:]
    parts = Parts(source.label)
    numbers = _numbers(source, lines, parts)
    # The count of fleets is often wrong, so each is found by its own four lines of header.
    counts = [len(line.leading_numbers()) for line in lines] + [0] * 3
    starts = [
        i
        for i, line in enumerate(lines)
        if i == 0
        or (counts[i + 1 : i + 4] == [2, 4, 2] and counts[i] < 2)
        or (not _is_row(line) and counts[i + 1] == 2)
    ]
    fleets = [lines[start:end] for start, end in zip(starts, [*starts[1:], None], strict=True)]
    ends = [fleet[0].number for fleet in fleets[1:]] + [len(source.lines) + 1]
    try:
        pairs = zip(fleets, ends, strict=False)
        gather(lambda pair: _add_fleet(source, parts, numbers, *pair), pairs)
    except InputError as error:
        numbers.problems += error.problems
    numbers.finish()
    return parts


def _add_fleet(source: Source, parts: Parts, numbers: Numbers, lines: list[Line], end: int) -> None:
    name = lines[0].text
    remarks, _, own_name = "".join(line.text for line in lines[3:4]).partition(" name=")
    name = unquote(own_name) or name
    # SAM and FLR allow two fleets one name.
    if name.casefold() in (other.casefold() for other in parts.index_names):
        name += f" ({len(parts.index_names) + 1})"
    if [len(line.leading_numbers()) for line in lines[1:4]] != [2, 4, 2]:
        raise InputError(
            f"{source.label}, {lines[0].place} ({name}): three lines must follow a fleet's name: "
            "the first and last year; 1 1 start end; and the first and last age."
        )
    _, year_line, timing, age_line, *rows = (
        dataclasses.replace(line, place=f"{line.place} ({name})") for line in lines
    )
    coords = {"year": _labels(source, year_line, "year", MAX_YEARS)}
    settings: dict[str, Any] = {"timing": timing.leading_numbers()[2:]}
    if age_line.leading_numbers()[0] >= 0:
        coords["age"] = _labels(source, age_line, "age", MAX_AGES)
    elif kind := re.search(_KIND_OF_TOTAL, remarks):
        settings["kind"] = kind[1] or kind[2]
    else:
        settings["kind"] = "ssb"
        parts.unsure_totals.append(name)
    if covered := re.search(r"#.*\bages (\d+)-(\d+)", remarks):
        settings["ages"] = (int(covered[1]), int(covered[2]))
    settings["plus_group"] = bool(re.search("#.*plus group", remarks))
    settings["absolute"] = bool(re.search("#.*absolute", remarks))
    width = 1 + len(coords.get("age", "."))
    table = _matrix(parts, numbers, rows, coords["year"], width, "index", lines[0], name)
    effort = np.where(table[:, :1] > 0, table[:, :1], np.nan)
    values = (table[:, 1:] / effort).reshape([len(labels) for labels in coords.values()])
    own = list(enumerate(source.lines, 1))[lines[0].number : end - 1]
    attributes = _attributes(parts, own, coords["year"], width - 1, OF_ERRORS)
    parts.declared.append(_declared(name, SURVEY if "age" in coords else TOTAL, coords, attributes))
    parts.add_index(name, xr.DataArray(values, coords=coords, dims=tuple(coords)), **settings)


def _numbers(source: Source, rows: list[Line], parts: Parts) -> Numbers:
    cells = ((row.place, cell) for row in rows if _is_row(row) for cell in row.cells)
    return Numbers(source.label, cells, source.decimal, warnings=parts.warnings)


def _is_row(line: Line) -> bool:
    return bool(line.cells) and (is_number(line.cells[0]) or is_missing(line.cells[0]))


def _labels(source: Source, line: Line, dim: str, limit: int) -> np.ndarray:
    first, last = line.leading_numbers()
    if not (first.is_integer() and last.is_integer() and 0 <= first <= last < 10_000):
        problem = f"'{line.text}' should be the first and last {dim}. Correct the line."
    elif last - first >= limit:
        problem = f"'{line.text}' is past the limit of {limit:,} {dim}s. Look for a slip."
    else:
        return np.arange(int(first), int(last) + 1)
    raise InputError(f"{source.label}, {line.place}: {problem}")


def _matrix(
    parts: Parts,
    numbers: Numbers,
    rows: list[Line],
    years: np.ndarray | None,
    width: int,
    what: str,
    header: Line,
    fleet: str = "",
) -> np.ndarray:
    """The first `width` numbers of a row a year, or of the one row if `years` is None."""
    height = 1 if years is None else len(years)
    while len(rows) > height and not _is_row(rows[-1]):
        rows = rows[:-1]
    if len(rows) != height:
        need = "this shape needs 1 row"
        if years is not None:
            need = f"the years {years[0]}-{years[-1]} need {height} rows"
        cure = "Remove the surplus row, or correct the header."
        if len(rows) < height:
            cure = "Add the missing row, with -1 for values that were not observed."
        if years is not None and len(rows) == width and len(rows[0].cells) == height:
            cure = f"It is {width} x {height}, and must be {height} x {width}: turn it round."
        place = header.place + f" ({fleet})" * bool(fleet)
        raise InputError(f"{parts.label}, {place}: {need}, but {len(rows)} follow. {cure}")
    values = np.full((height, width), np.nan)
    for row, target in zip(rows, values, strict=True):
        cells = row.cells if len(row.cells) >= width else row.spaced_cells
        if len(cells) < width:
            numbers.refuse(
                row.place,
                f"{width} values are needed, but there are {len(row.cells)}. Add the rest, with "
                "-1 for values that were not observed.",
            )
        else:
            target[:] = [numbers.amount(cell, row.place, what) for cell in cells[:width]]
    if wide := [row for row in rows if len(row.cells) > width and is_number(row.cells[width])]:
        # A surplus in every row is another column; in a few, it may be a number split in two.
        (parts.notes if len(wide) == height else parts.warnings).append(
            f"{parts.label}, {wide[0].place}: values past the first {width} of a row are ignored."
        )
    return values
