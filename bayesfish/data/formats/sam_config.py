"""SAM's configuration, as its `saveConf` writes it to model.cfg, or as a list in R."""

import math
import os
import re
from pathlib import Path
from typing import Any

from bayesfish._checks import within
from bayesfish.data.labels import age_range
from bayesfish.data.parts import Parts
from bayesfish.data.r.parse import is_r_file, parse
from bayesfish.data.r.value import RValue
from bayesfish.data.sam.configure import entry
from bayesfish.data.source import Source
from bayesfish.errors import InputError

DESCRIPTION = "SAM's model.cfg"
Config = dict[str, list[list[Any]]]
_USUAL_NAMES = ("model.cfg", "conf.cfg")
_OWN_ENTRIES = (
    *("keyLogFsta", "keyLogFpar", "keyVarObs", "keyVarF", "keyVarLogN", "corFlag", "fbarRange"),
    *("obsCorStruct", "stockRecruitmentModelCode"),
)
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
    source = Source(Path(path))
    if not is_r_file(source):
        return _entries(source)
    whole = parse(source)
    objects = [whole, *(value for _, value in whole.items)]
    found = [own for value in objects if is_config(own := value["conf"] or value)]
    configs = [config_of(value) for value in found]
    if not configs or any(config != configs[0] for config in configs):
        raise InputError(
            f"{source.label}: it holds {len(configs)} configurations of SAM. Save just one in it, "
            "or give a file from SAM's saveConf."
        )
    return configs[0]


def is_config(value: RValue) -> bool:
    """Whether an R object is a list such as SAM's `defcon` gives, or a part of one."""
    is_list = not (value.is_workspace or value.is_a("data.frame"))
    if not (is_list and any(name in _OWN_ENTRIES for name, _ in value.items)):
        return False
    holds_object = (
        item.items or (item.attribute("class") and not item.is_a("factor"))
        for _, item in value.items
    )
    return not any(holds_object)


def config_of(value: RValue) -> Config:
    """An R list's entries, as model.cfg would have them."""
    config = {}
    for name, item in value.items:
        cells = [typed(text or "NA") for text in item.texts()]
        height = int(item.attribute("dim").numbers()[0]) if item.attribute("dim") else 1
        config[name] = [cells[row::height] for row in range(height)] if cells else []
    return config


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
        return None if math.isnan(number) else "Inf" if number > 0 else "-Inf"
    return int(number) if number.is_integer() else number
