"""A file or a frame to be read, and what the user has said about it."""

import codecs
import re
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Literal

import pandas as pd

from bayesfish._limits import MAX_FILE_BYTES, check_limit
from bayesfish.errors import InputError, suggest

Role = Literal["catch", "indices", "errors", "quantity"]
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}


@dataclass(frozen=True, eq=False)
class Source:
    """One input.

    Attributes:
        origin: The file, or a table in memory.
        role: What the user says that it holds. None leaves that to its content and name.
        called: The quantity or the index that the user says it is.
        found: Whether it was merely found in a folder, and not named by the user.
        wanted: The name of the stock to take, where there are several.
    """

    origin: Path | pd.DataFrame
    role: Role | None = None
    called: str | None = None
    found: bool = False
    decimal: str | None = None
    encoding: str | None = None
    wanted: str | None = None

    @property
    def path(self) -> Path | None:
        return self.origin if isinstance(self.origin, Path) else None

    @property
    def label(self) -> str:
        """What messages call it."""
        if self.path:
            return self.path.name
        return f"the {self.called or self.role or 'data'} frame"

    @property
    def stem(self) -> str:
        return self.path.stem if self.path else ""

    @cached_property
    def content(self) -> bytes:
        return read_bytes(self.path) if self.path else b""

    @cached_property
    def text(self) -> str:
        """The content as text with plain line ends; empty if it is not text."""
        return decode(self.content, self.encoding, self.label)

    @cached_property
    def lines(self) -> list[str]:
        return self.text.split("\n")


def read_bytes(path: Path) -> bytes:
    """The content of a file that is within the limit on size."""
    try:
        if not path.is_file():
            near = sorted(p.name for p in path.parent.iterdir()) if path.parent.is_dir() else []
            hint = suggest(path.name, near)
            cure = (
                hint
                if hint.startswith("Did")
                else "Check the path. In a study, it starts from the study's folder."
            )
            raise InputError(f"{path}: there is no such file. {cure}")
        cure = "Give a file that holds only the stock's data."
        check_limit(path.stat().st_size, MAX_FILE_BYTES, f"bytes in {path.name}", cure)
        return path.read_bytes()
    except OSError as error:
        raise InputError(
            f"{path}: it could not be read ({error.strerror}). Check the path and its permissions."
        ) from None


def decode(content: bytes, encoding: str | None, label: str) -> str:
    """Text by its byte-order mark, else as UTF-8, else in `encoding` or Windows-1252."""
    marked = next((name for mark, name in _MARKS.items() if content.startswith(mark)), None)
    head = content[:400]
    if not marked and head.count(0) > len(head) // 3:
        marked = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        text = content.decode(marked or "utf-8", errors="replace" if marked else "strict")
    except UnicodeDecodeError:
        # A stray byte in a file that is otherwise UTF-8 should not garble all its other letters.
        letters = re.findall("[^\0-\x7f]", content.decode("utf-8", errors="replace"))
        guess = "utf-8" if letters.count("\ufffd") < len(letters) / 4 else "cp1252"
        try:
            text = content.decode(encoding or guess, errors="replace")
        except (LookupError, UnicodeError):
            raise InputError(
                f"{label}: '{encoding}' is not a text encoding. Give one such as 'cp1250'."
            ) from None
    # Old DOS editors end a file with Ctrl-Z, and some programs pad it with zeros.
    text = re.sub("[\ufeff\u200b]", "", text).rstrip("\x1a\0")
    return "" if "\0" in text else re.sub("\r*\n|[\r\x85\u2028]", "\n", text)


def is_guessed(source: Source) -> bool:
    """Whether its letters had to be guessed. Numbers are the same in any code page."""
    if source.encoding or not source.text or source.content.startswith(tuple(_MARKS)):
        return False
    try:
        source.content.decode("utf-8")
    except UnicodeDecodeError:
        return b"\0" not in source.content
    return False
