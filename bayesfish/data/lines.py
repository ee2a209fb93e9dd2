"""The lines of a file whose layout goes by position, such as Lowestoft's and ASPIC's."""

import re
from dataclasses import dataclass

from bayesfish.data.source import Source

_SIMPLE_NUMBER = re.compile(r"[+-]?([0-9]+[.,]?[0-9]*|[.,][0-9]+)([eEdD][+-]?[0-9]{1,2})?")
_COMMA_BETWEEN_YEARS = re.compile(r'^\W*[12][0-9]{3}"? *, *"?([12][0-9]{3}\W*$|.*,)', re.MULTILINE)


@dataclass(frozen=True)
class Line:
    """A line that is neither blank nor a comment.

    Attributes:
        cells: Its words, up to any `#`.
        spaced_cells: The same with the blanks kept, where a spreadsheet's separators mark them.
    """

    place: str
    text: str
    cells: list[str]
    spaced_cells: list[str]

    @property
    def number(self) -> int:
        """Its place in the file, from 1."""
        return int(self.place.split()[1])

    def without_comment(self) -> str:
        return re.split(r"\s#", self.text)[0]

    def leading_numbers(self) -> list[float]:
        """The numbers before the first word that is not one."""
        numbers = []
        for cell in self.cells:
            if len(cell) > 40 or not _SIMPLE_NUMBER.fullmatch(cell):
                break
            numbers.append(float(cell.lower().replace(",", ".").replace("d", "e")))
        return numbers


def content_lines(source: Source, limit: int | None = None) -> list[Line]:
    """The first `limit` lines that say something. Spaces, tabs or semicolons part the cells."""
    # A comma is a decimal mark, unless it stands between two years or after a row's year.
    between = _COMMA_BETWEEN_YEARS.search(source.text[:5000])
    marks = "\t;," if between else "\t;"
    lines: list[Line] = []
    for number, raw in enumerate(source.lines, 1):
        text = raw.strip().strip(marks + " ")
        if not text or text.startswith("#"):
            continue
        data = raw.split("#")[0].replace('"', "")
        spaced = [cell.strip() for cell in re.split(f"[{marks}]", data)]
        cells = [word for cell in spaced for word in cell.split()]
        lines.append(Line(f"line {number}", text, cells, spaced))
        if len(lines) == limit:
            break
    return lines
