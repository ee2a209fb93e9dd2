"""SAM's list of fleets, and what its configuration says about the data."""

from collections.abc import Mapping
from typing import Any

from bayesfish.data.index import Index
from bayesfish.data.parts import Parts
from bayesfish.errors import InputError

CATCH, SURVEY, TOTAL, SUM = 0, 2, 3, 7
_ORDER = {CATCH: 0, 1: 1, SURVEY: 1, TOTAL: 1, SUM: 2}
_KINDS = {0: "ssb", 5: "biomass", 6: "abundance"}
_OTHER_TOTALS = {
    **{1: "the catch in weight", 2: "fishable biomass", 3: "the catch in weight"},
    **{4: "the landings", 10: "Fbar"},
}


def entry(config: Mapping[str, Any], name: str) -> list[Any]:
    """The values of an entry, row after row."""
    return [value for row in config.get(name, []) for value in row]


def configure(every: list[Parts], indices: dict[str, Index]) -> Parts:
    """The settings that the files give together. `indices` gets its kinds and plus groups."""
    found = Parts("SAM's configuration")
    settings = {n: v for parts in every for n, v in parts.facts.get("settings", {}).items()}
    declared = {
        (_ORDER.get(f["type"], 3), f["name"]): dict(f) for parts in every for f in parts.declared
    }
    fleets = [declared[key] for key in sorted(declared, key=lambda key: key[0])]
    if any(fleet["type"] == CATCH for fleet in fleets):
        settings["sam_fleets"] = fleets
    found.facts["settings"] = settings
    config = settings.get("sam", {})
    if (rows := len(config.get("keyLogFsta") or entry(config, "keyBiomassTreat") or fleets)) != len(
        fleets
    ):
        found.notes.append(
            f"SAM's configuration has {rows} fleets, and the data have {len(fleets)}, so what it "
            "says of each survey is not used."
        )
        config = {}
    plus_groups = dict(enumerate(entry(config, "maxAgePlusGroup")))
    codes = dict(enumerate(entry(config, "keyBiomassTreat")))
    for number, fleet in enumerate(fleets):
        if fleet["type"] not in (SURVEY, TOTAL) or (index := indices.get(fleet["name"])) is None:
            continue
        if fleet["type"] == SURVEY and plus_groups.get(number) == 1:
            # At the stock's last age, a survey counts the stock's own plus group anyway.
            if fleet["ages"][-1:] != entry(config, "maxAge"):
                indices[index.name] = index.replace(plus_group=True)
        elif fleet["type"] == TOTAL and codes.get(number) not in (None, -1):
            _set_kind(indices, fleet, codes[number], found)
    return found


def _set_kind(indices: dict[str, Index], fleet: dict[str, Any], code: Any, found: Parts) -> None:
    index = indices[fleet["name"]]
    found.facts.setdefault("stated_kinds", []).append(index.name)
    if code in _KINDS:
        indices[index.name] = index.replace(kind=_KINDS[code])
        return
    if code not in _OTHER_TOTALS:
        known = ", ".join(map(str, sorted([*_KINDS, *_OTHER_TOTALS])))
        raise InputError(
            f"SAM's configuration: keyBiomassTreat is {code} for '{index.name}'. "
            f"Give one of {known}."
        )
    del indices[index.name]
    values = index.values.dropna("year").to_series()
    fleet["values"] = {str(year): float(value) for year, value in values.items()}
    fleet["time"] = sum(index.timing or (0, 0)) / 2
    found.warnings.append(
        f"Index '{index.name}' measures {_OTHER_TOTALS[code]} (keyBiomassTreat {code}), so only "
        "the model `sam` uses it."
    )
