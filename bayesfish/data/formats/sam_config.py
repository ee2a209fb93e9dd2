"""SAM's configuration, as its `saveConf` writes it to model.cfg or conf.cfg."""

import math
import os
import re
from pathlib import Path
from typing import Any

from bayesfish._checks import within
from bayesfish.data.labels import age_range
from bayesfish.data.parts import Parts
from bayesfish.data.sam.configure import entry
from bayesfish.data.source import Source
from bayesfish.errors import InputError

DESCRIPTION = "SAM's model.cfg"
Config = dict[str, list[list[Any]]]
_USUAL_NAMES = ("model.cfg", "conf.cfg")
_ENTRY = re.compile(r"^[ \t]*\$(minAge|maxAge|keyLogFsta|keyVarObs|fbarRange)\b", re.MULTILINE)


def recognises(source: Source) -> bool:
    return source.label.lower() in _USUAL_NAMES or bool(_ENTRY.search(source.text))


def choose(sources: list[Source]) -> list[Source]:
    """The file with SAM's usual name, or the only one."""
    usual = [source for name in _USUAL_NAMES for source in sources if source.label.lower() == name]
    return usual[:1] or (sources if len(sources) == 1 else [])


def read(source: Source) -> list[Parts]:
    if source.found and not re.search(r"^[ \t]*\$", source.text, re.MULTILINE):
        note = f"{source.label} has no entry such as $minAge, so it is not used."
        return [Parts(source.label, warnings=[note])]
    config = _entries(source)
    with within(source.label):
        return [Parts(source.label, facts=facts_of(config))]


def read_config(path: str | os.PathLike[str]) -> Config:
    """Each entry's rows, by its name. A value is a number, a word, or None for NA."""
    return _entries(Source(Path(path)))


def facts_of(config: Config) -> dict[str, Any]:
    """The keywords of `Stock` that a configuration states."""
    facts: dict[str, Any] = {"settings": {"sam": config}}
    if fbar := entry(config, "fbarRange"):
        facts["fbar"] = age_range(fbar, "fbarRange")
    if flags := entry(config, "maxAgePlusGroup"):
        facts["plus_group"] = flags[0] == 1
    return facts


def _entries(source: Source) -> Config:
    config: Config = {}
    rows = None
    for number, line in enumerate(source.lines, 1):
        cells = re.sub(r"[,;]", " ", line.split("#")[0]).split()
        if cells and cells[0].startswith("$"):
            if (name := cells.pop(0)[1:]) in config:
                raise InputError(
                    f"{source.label}, line {number}: ${name} is given twice. Keep one."
                )
            rows = config[name] = []
        if cells and rows is not None:
            rows.append([typed(cell.strip("\"'")) for cell in cells])
    if not config:
        raise InputError(
            f"{source.label}: there is no entry such as $minAge. Give a file from SAM's saveConf."
        )
    return config


def typed(cell: str) -> Any:
    """A number, a word or None. Infinities stay words, as JSON has no such number."""
    try:
        number = float(cell)
    except ValueError:
        return None if cell in ("NA", "<NA>") else cell
    if not math.isfinite(number):
        return None if math.isnan(number) else cell
    return int(number) if number.is_integer() else number
