"""SAM's list of fleets, and what its configuration says about the data."""

from collections.abc import Mapping
from typing import Any

from bayesfish.data.index import Index, Kind
from bayesfish.data.parts import Parts
from bayesfish.errors import InputError

CATCH, SURVEY, TOTAL, SUM = 0, 2, 3, 7
_ORDER = {CATCH: 0, 1: 1, SURVEY: 1, TOTAL: 1, SUM: 2}
# Entries of our own, for what a saved fit's `map` did. A row is a parameter and then its value, or
# the parameter that it equals.
FIXED, TIED = "fixedParameters", "tiedParameters"
# What each code of keyBiomassTreat measures. Codes 3 and 4 have no q.
_KINDS: dict[int, Kind] = {
    **{0: "ssb", 1: "catch", 2: "fishable", 3: "catch", 4: "landings"},  # type: ignore[dict-item]
    **{5: "biomass", 6: "abundance", 10: "fbar"},  # type: ignore[dict-item]
}
_WITHOUT_Q = (3, 4)


def entry(config: Mapping[str, Any], name: str) -> list[Any]:
    """The values of an entry, row after row."""
    return [value for row in config.get(name, []) for value in row]


def treatment_of(index: Index) -> int:
    """The code of keyBiomassTreat that is nearest to what a total measures."""
    if index.kind == "catch" and index.absolute:
        return 3
    return next((code for code, kind in _KINDS.items() if kind == index.kind), 0)


def treated_as(index: Index, code: Any) -> Index:
    """A total as what that code of keyBiomassTreat measures."""
    if code not in _KINDS:
        raise InputError(
            f"SAM's configuration: keyBiomassTreat is {code} for '{index.name}'. "
            f"Give one of {', '.join(map(str, _KINDS))}."
        )
    absolute = code in _WITHOUT_Q or (index.absolute and treatment_of(index) not in _WITHOUT_Q)
    return index.replace(kind=_KINDS[code], absolute=absolute)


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
    if not (config := _one_config(every, found)):
        return found
    settings["sam"] = config
    found.notes.append(
        "Only the model `sam` uses SAM's configuration, apart from any Fbar ages, plus groups and "
        "kinds of index in it."
    )
    is_declared = "sam_fleets" in settings
    fleets = fleets if is_declared else _usual_fleets(every, indices)
    rows = len(config.get("keyLogFsta") or entry(config, "keyBiomassTreat") or fleets)
    if rows != len(fleets):
        found.notes.append(
            f"SAM's configuration has {rows} fleets, and the data have {len(fleets)}, so what it "
            "says of each survey is not used."
        )
        return found
    if not is_declared:
        # The rows then keep their fleets when an index is left out.
        settings["sam"] = {"fleetNames": [[fleet["name"] for fleet in fleets]], **config}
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
            indices[index.name] = treated_as(index, codes[number])
            found.facts.setdefault("stated_kinds", []).append(index.name)
    return found


def _one_config(every: list[Parts], found: Parts) -> dict[str, Any]:
    """The last that the files give. A saved fit's `map` goes with it, if their entries agree."""
    given = [(p.label, c) for p in every if (c := p.facts.get("settings", {}).get("sam"))]
    chosen, config = given[-1] if given else ("", {})
    for label, other in given[:-1]:
        shared = other.keys() & config.keys()
        if differing := sorted(n for n in shared if entry(other, n) != entry(config, n)):
            found.warnings.append(
                f"SAM's configuration is that of {chosen}. The one in {label} is not used, and "
                f"differs in {', '.join(differing)}."
            )
        else:
            config = other | config
    return dict(config)


def _usual_fleets(every: list[Parts], indices: Mapping[str, Index]) -> list[dict[str, Any]]:
    """SAM's order for data that are not in its own files: the catch, and then each index."""
    catches = dict.fromkeys(name for parts in every for name in parts.fleets) or ["catch"]
    fleets: list[dict[str, Any]] = [{"name": name, "type": CATCH} for name in catches]
    for name, index in indices.items():
        ages = index.values["age"].values[[0, -1]].tolist() if index.has_ages else None
        fleets.append({"name": name, "type": SURVEY if ages else TOTAL, "ages": ages})
    return fleets
