"""The parts that a report is built of, and how they become one HTML file."""

import base64
import io
import re
import warnings
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

import jinja2
import matplotlib
import pandas as pd
from markupsafe import Markup, escape
from matplotlib.figure import Figure


@dataclass(frozen=True)
class Text:
    """A paragraph. The tones "warn" and "fail" set it in a box, and "note" under a table."""

    text: str
    tone: str = ""


@dataclass(frozen=True)
class Heading:
    text: str


@dataclass(frozen=True)
class Items:
    items: Sequence[str]
    tone: str = ""


@dataclass(frozen=True)
class Code:
    text: str


@dataclass(frozen=True)
class Verdict:
    """A cell that shows "pass", "warn", "fail" or "not run" by word, sign and colour."""

    word: str


@dataclass(frozen=True)
class Mark:
    """A cell with a word, and a tick or a cross for whether that is as it should be."""

    word: str
    good: bool


@dataclass(frozen=True)
class Estimate:
    """A cell with a value, and under it its interval or its error."""

    value: str
    doubt: str


@dataclass(frozen=True)
class Table:
    """`align` has a letter a column: l, r (the default), n for names, w or s for wide or small.

    `lead` sets the first row in bold.
    """

    caption: str
    header: Sequence[str]
    rows: Sequence[Sequence[Any]]
    align: str = ""
    lead: bool = False

    @property
    def alignment(self) -> str:
        return (self.align or "l").ljust(len(self.header), "r")

    def frame(self) -> pd.DataFrame:
        return pd.DataFrame(self.rows, columns=self.header)


@dataclass(frozen=True)
class Columns:
    """Tables side by side."""

    tables: Sequence[Table]


@dataclass(frozen=True)
class Card:
    """One headline figure."""

    name: str
    value: str
    detail: str = ""


@dataclass(frozen=True)
class Cards:
    cards: Sequence[Card]


@dataclass(frozen=True)
class Banner:
    """A conclusion in one line, with its grounds below. The tone is a verdict's word, or empty."""

    topic: str
    headline: str
    detail: str
    tone: str


class Picture:
    """A figure as SVG. Its caption has a title, and then says how to read it."""

    def __init__(self, figure: Figure, title: str, reading: str) -> None:
        self.title, self.reading = title, reading
        self.width, self.height = (round(100 * side) for side in figure.get_size_inches())
        buffer = io.BytesIO()
        settings: Any = {"svg.fonttype": "none", "svg.hashsalt": "bayesfish", "savefig.bbox": None}
        with matplotlib.rc_context(settings), warnings.catch_warnings():
            # The text stays text, and the browser finds a font for letters that ours lacks.
            warnings.filterwarnings("ignore", "Glyph .* missing from|Matplotlib currently does not")
            figure.savefig(buffer, format="svg", dpi=150, metadata={"Date": None})
        self.svg = buffer.getvalue()

    @property
    def address(self) -> str:
        return "data:image/svg+xml;base64," + base64.b64encode(self.svg).decode("ascii")


Block = Text | Heading | Items | Code | Table | Columns | Cards | Banner | Picture


@dataclass(frozen=True)
class Section:
    title: str
    blocks: list[Block] = field(default_factory=list)


def sections(parts: Iterable[tuple[str, Iterable[Block]]]) -> list[Section]:
    """The sections that have something to show."""
    found = (Section(title, list(blocks)) for title, blocks in parts)
    return [section for section in found if section.blocks]


def _prose(text: object) -> Markup:
    """Escaped text, in which the `settings` that a message names are set as code."""
    return Markup(re.sub(r"`([^`]+)`", r"<code>\1</code>", str(escape(text))))


def render(
    title: str,
    subtitle: str,
    body: Sequence[Section],
    footer: str,
    sheet: bool = False,
    doubts: Sequence[str] = (),
    runs_on: bool = False,
) -> str:
    """The whole page. Everything that it is given is escaped, so a name can hold no markup.

    A `sheet` is set close, and has no contents, headings or numbered captions. `doubts` stand
    under the title, before all else. A sheet fills one page, unless it `runs_on`.
    """
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("bayesfish.report"),
        autoescape=True,
        trim_blocks=True,
        lstrip_blocks=True,
        undefined=jinja2.StrictUndefined,
    )
    environment.filters["kind"] = lambda block: type(block).__name__
    environment.filters["prose"] = _prose
    template = environment.get_template("report.html")
    return template.render(
        runs_on=runs_on,
        title=title,
        subtitle=subtitle,
        sections=body,
        footer=footer,
        sheet=sheet,
        doubts=doubts,
    )
