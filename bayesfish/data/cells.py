"""Numbers as people and spreadsheets write them."""

import math
import re
from collections.abc import Iterable

from bayesfish.data.validate import ROUND_OFF, SHARES
from bayesfish.errors import InputError

MISSING_WORDS = {"", "na", "n/a", "n.a.", "#n/a", "<na>", "nan", "null", "none", ".", "-", "\u2013"}
# A smoothed ogive, or a mean of rounded shares, may overshoot 1 by this much.
LARGEST_SHARE = 1.01
MISSING_CODES = (-1, -9, -99, -999, -9999, -99999)
OBSERVATIONS = ("catch_numbers", "landings_numbers", "discards_numbers", "index")
MOST_PROBLEMS = 20


def _pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    whole = rf"[0-9]+|[1-9][0-9]{{0,2}}(?:[{thousands} '][0-9]{{3}})+"
    return re.compile(
        rf"[+-]?(?:(?:{whole})(?:[{decimal}][0-9]*)?|[{decimal}][0-9]+)(?:[eEdD][+-]?[0-9]+)?"
    )


_NUMBER = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_FULL_WIDTH = {0xFEE0 + ord(character): ord(character) for character in "0123456789.,-"}
_PLAIN = str.maketrans("\u2212\u00a0\u202f\u2009\u2019", "-   '") | _FULL_WIDTH


class Exact(str):
    """A cell that was stored as a number, so that its decimal mark is not in doubt."""


def is_missing(cell: str) -> bool:
    return cell.casefold() in MISSING_WORDS


def is_number(cell: str) -> bool:
    """Whether the cell is a number under either decimal mark."""
    return any(pattern.fullmatch(cell.translate(_PLAIN)) for pattern in _NUMBER.values())


def fault(value: float, quantity: str) -> str | None:
    """What is wrong with this value of the quantity, and the cure."""
    if math.isinf(value):
        return "is infinite. Correct it."
    if value <= -ROUND_OFF:
        return "is negative. Correct it, or write NA if it is missing."
    if value > LARGEST_SHARE and quantity in SHARES:
        return "is above 1. Give a share from 0 to 1, not a percentage."
    return None


def negatives_note(label: str, where: str) -> str:
    return (
        f"{label}: negative observations ({where}) count as missing. If they are logs or "
        "anomalies, give the values on their own scale."
    )


class Numbers:
    """Reads the cells of one file, and gathers their faults so that all are told at once.

    The decimal mark is the one that the file's own cells prove. Where none does, as with
    "1,234" alone, the user is asked; "1.234" is taken as it stands unless `doubt_points`.
    A negative observation is missing, and `finish` says so in `warnings`.
    """

    def __init__(
        self,
        label: str,
        cells: Iterable[tuple[str, str]],
        decimal: str | None,
        doubt_points: bool = False,
        warnings: list[str] | None = None,
    ) -> None:
        self.warnings = [] if warnings is None else warnings
        self.negatives: list[str] = []
        self.label = label
        self.problems: list[str] = []
        self.decimal = decimal or self._decimal_mark(cells, doubt_points)

    def _decimal_mark(self, cells: Iterable[tuple[str, str]], doubt_points: bool) -> str:
        proofs: dict[str, list[str]] = {".": [], ",": []}
        doubt = None
        for place, cell in cells:
            if isinstance(cell, Exact) or ("." not in cell and "," not in cell):
                continue
            marks = [m for m in _NUMBER if _NUMBER[m].fullmatch(cell.translate(_PLAIN))]
            if len(marks) == 1:
                proofs[marks[0]].append(f"'{cell}' ({place})")
            elif marks and not doubt and ("," in cell or doubt_points):
                doubt = f"{self.label}, {place}: '{cell}'"
        if proofs["."] and proofs[","]:
            raise InputError(
                f"{self.label}: {proofs['.'][0]} has a decimal point, but {proofs[','][0]} has a "
                "decimal comma. Use one of them throughout."
            )
        if doubt and not proofs["."] and not proofs[","]:
            raise InputError(
                f"{doubt} may have a decimal mark or a thousands separator, and no other number "
                'settles it. Set `decimal` (--decimal) to "." or ",".'
            )
        return "," if proofs[","] else "."

    def parse(self, cell: str) -> float | None:
        """The number, NaN for a word that means missing, or None for other text."""
        if isinstance(cell, Exact):
            return float(cell)
        if is_missing(cell):
            return math.nan
        cell = cell.translate(_PLAIN)
        if not _NUMBER[self.decimal].fullmatch(cell):
            return None
        digits = re.sub(f"[^-+0-9eEdD{self.decimal}]", "", cell)
        return float(digits.replace(",", ".").lower().replace("d", "e"))

    def signed(self, cell: str, place: str, what: str) -> float:
        """Any number. Text is recorded as a fault, and gives NaN."""
        value = self.parse(cell)
        if value is None:
            self.refuse(
                place, f"{what} '{cell:.40}' is not a number. Correct it, or write NA if missing."
            )
        return math.nan if value is None else value

    def amount(self, cell: str, place: str, what: str, observed: bool = False) -> float:
        """A value of the quantity `what`, or NaN for the codes that mean missing."""
        value = self.signed(cell, place, what)
        if value in MISSING_CODES:
            return math.nan
        if value < 0 and (observed or what in OBSERVATIONS):
            self.negatives.append(f"{cell} in {place}")
            return math.nan
        if problem := fault(value, what):
            self.refuse(place, f"{what} {cell} {problem}")
            return math.nan
        return max(value, 0.0)

    def refuse(self, place: str, problem: str) -> None:
        self.problems.append(f"{self.label}, {place}: {problem}")

    def finish(self) -> None:
        """Raise the faults that were found, if any."""
        if self.negatives:
            rest = f" and {len(self.negatives) - 5} more" * (len(self.negatives) > 5)
            self.warnings.append(negatives_note(self.label, "; ".join(self.negatives[:5]) + rest))
            self.negatives = []
        if (more := len(self.problems) - MOST_PROBLEMS) > 0:
            self.problems[MOST_PROBLEMS:] = [f"{self.label}: and {more:,} more faults."]
        if self.problems:
            raise InputError(*self.problems)
