"""How far each series reached when the catch ended in an earlier year."""

from collections.abc import Mapping
from typing import Any

# An index that is at most this many years behind the catch is taken to be still running.
_LONGEST_LAG = 1


def index_end(end: int, year: int, last: int) -> int:
    """The last year of an index that now ends in `end`, had the catch ended in `year`, not `last`.

    One that is still running keeps its lag or its lead. One that has ended loses only the years
    after `year`.
    """
    return int(end - (last - year) if end >= last - _LONGEST_LAG else min(end, year))


def settings_until(settings: Mapping[str, Any], year: int, last: int) -> dict[str, Any]:
    """The settings, with the years of SAM's fleets cut as their data are."""
    if "sam_fleets" not in settings:
        return dict(settings)
    fleets = []
    for fleet in settings["sam_fleets"]:
        first, end = fleet["years"]
        is_catch = fleet["type"] in (0, 7) and end <= last
        end = int(min(end, year)) if is_catch else index_end(end, year, last)
        fleets.append({**fleet, "years": [first, end]})
        if "values" in fleet:
            fleets[-1]["values"] = {at: v for at, v in fleet["values"].items() if int(at) <= end}
    return {**settings, "sam_fleets": fleets}
