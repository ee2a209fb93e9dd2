"""Levels: a number, or a share of a reference point written as text, such as "0.8 bmsy"."""

import math
import re
from collections.abc import Iterable, Mapping
from functools import partial
from numbers import Real
from typing import Annotated, Any, Protocol

from pydantic import BeforeValidator

from bayesfish._types import Array
from bayesfish.errors import InputError, suggest

_STOCHASTIC_F = ("flim", "fpa", "fp05", "fmsy_lower", "fmsy_upper", "fmsy_uncapped")
ICES_POINTS = (
    *("blim", "bpa", "btrigger", "flim", "fpa", "fp05"),
    *("fmsy", "fmsy_lower", "fmsy_upper", "fmsy_uncapped", "msy"),
)
POINTS = {
    "F": ("fmsy", "f0.1", "fmax", "fcrash", "f30%", *_STOCHASTIC_F),
    "biomass": ("bmsy", "b0", "bpa", "blim", "btrigger"),
    "catch": ("msy",),
}
# Levels of F that are each iteration's own: its recent mean, its last fitted one, and that of the
# year before, whatever the target that led to it.
STATUS_QUO, LAST_F, SAME_F = "status quo", "last", "same f"
_TEXT = re.compile(r"(?:(\d*\.?\d+(?:e[+-]?\d+)?)\s*\*?\s*)?([a-z].*)")
_SPR = re.compile(r"f(\d{1,2}(?:\.\d+)?)%")

Level = float | str


class Points(Protocol):
    def __getitem__(self, name: str, /) -> Array: ...
    def __contains__(self, name: object, /) -> bool: ...


def split(level: Level) -> tuple[float, str | None]:
    """The number, and the reference point that it multiplies, if any."""
    found = _TEXT.fullmatch(level) if isinstance(level, str) else None
    return (float(found[1] or 1), found[2]) if found else (float(level), None)


def join(number: float, point: str | None) -> Level:
    return number if point is None else f"{number:.12g} {point}".removeprefix("1 ")


def spr_share(point: str) -> float | None:
    """0.3 for "f30%", and None for any other kind of point."""
    found = _SPR.fullmatch(point)
    return float(found[1]) / 100 if found else None


def value(level: Level, points: Points) -> Array | float:
    number, point = split(level)
    return number if point is None else number * points[point]


def named(levels: Iterable[Level | None]) -> set[str]:
    """The reference points that these levels refer to."""
    return {point for level in levels if level is not None and (point := split(level)[1])}


def named_in(settings: Iterable[tuple[str, Any]]) -> set[str]:
    """The reference points that any of a specification's settings refer to."""
    texts = (_TEXT.fullmatch(text) for _, text in settings if isinstance(text, str))
    known = {point for points in POINTS.values() for point in points}
    return {found[2] for found in texts if found and (found[2] in known or spr_share(found[2]))}


def checked(level: Any, kind: str, also: Iterable[str] = ()) -> Level:
    """The level in its standard spelling, where it is one of this kind."""
    known = [*POINTS[kind], *also]
    if isinstance(level, Real) and not isinstance(level, bool) and 0 <= float(level) < math.inf:
        return float(level)
    found = _TEXT.fullmatch(level.strip().lower()) if isinstance(level, str) else None
    if not found:
        raise InputError(
            f"Found {level!r:.60}, which is not a level of {kind}. Give a number, 0 or above, "
            f'or a share of a reference point, such as "0.8 {known[0]}".'
        )
    if found[2] not in known and not (kind == "F" and spr_share(found[2])):
        raise InputError(
            f"'{found[2]}' is not a reference point for {kind}. {suggest(found[2], known)}"
        )
    return join(*split(found[0]))


FLevel = Annotated[Level, BeforeValidator(partial(checked, kind="F"))]
AssumedF = Annotated[Level, BeforeValidator(partial(checked, kind="F", also=[STATUS_QUO, LAST_F]))]
BiomassLevel = Annotated[Level, BeforeValidator(partial(checked, kind="biomass"))]
CatchLevel = Annotated[Level, BeforeValidator(partial(checked, kind="catch"))]


def msy_based(msy: Array, bmsy: Array, fmsy: Array, b0: Array) -> dict[str, Array]:
    return {"msy": msy, "bmsy": bmsy, "fmsy": fmsy, "b0": b0}


def with_limits(points: Mapping[str, Array], bpa: Level, blim: Level) -> dict[str, Array]:
    """`points` with Bpa and Blim, of which one may be a share of the other."""
    full = dict(points)
    for name, level in sorted({"bpa": bpa, "blim": blim}.items(), key=_is_relative):
        full[name] = value(level, full) + 0 * points["b0"]
    return full


def _is_relative(item: tuple[str, Level]) -> bool:
    return split(item[1])[1] in ("bpa", "blim")
