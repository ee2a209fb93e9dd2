"""What a file holds, by the names that SAM's users give their files."""

import re
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

NAMES = ("cn", "cw", "sw", "dw", "lw", "lf", "mo", "nm", "pf", "pm", "survey")
_BY_FLEET = ("cn", "cw", "dw", "lw", "lf", "pf")
_PLAIN = re.compile(rf"(.*?)({'|'.join(NAMES)})", re.IGNORECASE)
_OF_FLEET = re.compile(rf"(|.*?[\W_])({'|'.join(_BY_FLEET)})[_-](.+)", re.IGNORECASE)


@dataclass(frozen=True)
class SamName:
    """The parts of a name such as GOM_cn_trawl.dat: "gom_", "cn" and "trawl"."""

    prefix: str
    code: str
    fleet: str = ""


def sam_name(path: Path | None) -> SamName | None:
    """The parts of the file's name, if it is one of SAM's."""
    if path is None or path.suffix.lower() not in (".dat", ".txt"):
        return None
    # The catch beside it tells codmo.dat from demo.dat, and cw_trawl.dat from cw_old.dat.
    beside = _stems_beside(path)
    if found := _OF_FLEET.fullmatch(path.stem):
        prefix, fleet = found[1].lower(), found[3]
        has_catch = any(f"{prefix}cn{mark}{fleet.lower()}" in beside for mark in "_-")
        if has_catch and f"{prefix}cn" not in beside:
            return SamName(prefix, found[2].lower(), re.sub(r"^0+(\d+_(?=.)|(?=\d))", "", fleet))
    if found := _PLAIN.fullmatch(path.stem):
        prefix = found[1].lower()
        if not prefix[-1:].isalnum() or {f"{prefix}cn", f"{prefix}cw"} <= beside:
            return SamName(prefix, found[2].lower())
    return None


def of_one_stock(names: dict[Path, SamName], wanted: str | None) -> list[Path]:
    """The files that share the prefix of the catch, and those that supply what these lack.

    Of several prefixes the `wanted` one is taken, or else those with the most files.
    """
    prefixes = {name.prefix for name in names.values() if name.code == "cn"}
    counts = Counter(name.prefix for name in names.values() if name.prefix in prefixes)
    chosen = {prefix for prefix in prefixes if prefix.strip("_-. ") == (wanted or "?").lower()}
    chosen = chosen or {prefix for prefix in prefixes if counts[prefix] == max(counts.values())}
    own = [path for path, name in names.items() if name.prefix in chosen]
    lacking = set(NAMES) - {names[path].code for path in own}
    others = [
        path
        for path, name in names.items()
        if name.code in lacking and not (name.prefix and name.prefix in prefixes)
    ]
    return sorted(own + others, key=_in_fleet_order) if own else []


def _in_fleet_order(path: Path) -> list[str]:
    """Fleet 2 comes before fleet 10."""
    return [
        part.zfill(9) if part.isdigit() else part for part in re.split(r"(\d+)", path.stem.lower())
    ]


def _stems_beside(path: Path) -> set[str]:
    try:
        return {
            other.stem.lower() for other in path.parent.glob("*") if other.suffix == path.suffix
        }
    except OSError:
        return set()
