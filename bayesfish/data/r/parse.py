"""Parsing R's files with `rdata`, taught to pass over the code and the bytes that it fails on."""

import bz2
import gzip
import io
import lzma
import sys
import warnings
from typing import Any

from bayesfish._limits import MAX_FILE_BYTES, check_limit
from bayesfish.data.r.value import RValue
from bayesfish.data.source import Source
from bayesfish.errors import InputError

_PACKED: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ": lzma.open}
_WORKSPACE = tuple(f"RD{form}{version}".encode() for form in "XAB" for version in "23")
_ONE_OBJECT = (b"X\n\0\0", b"A\n2\n", b"A\n3\n", b"A\r\n2\r", b"A\r\n3\r", b"B\n\2\0", b"B\n\3\0")
_BYTE_CODE, _WEAK_REFERENCE, _RAW = 21, 23, 24
_NAMED_ENVIRONMENTS, _MARKERS = (247, 248), (250, 252)
_HAS_ATTRIBUTES, _NULL = 1 << 9, 254
# A workspace is a linked list, which the parser follows by recursion.
_DEPTH = 20_000


def is_r_file(source: Source) -> bool:
    saved = source.content.startswith(_WORKSPACE) and source.content[4:5] in (b"\n", b"\r")
    return saved or source.content.startswith((*_PACKED, *_ONE_OBJECT))


def parse(source: Source) -> RValue:
    """The object that saveRDS wrote, or the list of those that save did."""
    content, depth = source.content, sys.getrecursionlimit()
    try:
        for magic, unpack in _PACKED.items():
            if content.startswith(magic):
                content = unpack(io.BytesIO(content)).read(MAX_FILE_BYTES + 1)
        cure = "Save only the stock and its indices, with fewer iterations."
        check_limit(len(content), MAX_FILE_BYTES, f"bytes or more packed in {source.label}", cure)
        if content.startswith(_WORKSPACE):
            content = content.partition(b"\n")[2]
        form, _, content = content.partition(b"\n")
        sys.setrecursionlimit(max(depth, _DEPTH))
        with warnings.catch_warnings():
            # rdata remarks on flags that mean nothing for data.
            warnings.filterwarnings("ignore", category=UserWarning, module="rdata")
            return RValue(_parser(form.strip(), content).parse_all().object)
    except InputError:
        raise
    except Exception:  # A damaged file can fail anywhere in the parser, and in any way.
        raise damaged(source) from None
    finally:
        sys.setrecursionlimit(depth)


def damaged(source: Source) -> InputError:
    return InputError(
        f"{source.label}: this is not an R file that can be read; it may be cut short. "
        "Save it again from R with save or saveRDS, or unpack it if it is an archive."
    )


def _parser(form: bytes, content: bytes) -> Any:
    from rdata.parser import _ascii, _binary, _xdr

    base = {b"X": _xdr.ParserXDR, b"A": _ascii.ParserASCII, b"B": _binary.ParserBinary}[form]
    parser = type("Parser", (_Skipping, base), {"is_text": form == b"A"})
    return parser(memoryview(content), expand_altrep=False, altrep_constructor_dict={})


class _Skipping:
    """Reads what cannot be data as NULL. The layouts are those of R's serialize.c."""

    is_text: bool
    held: int | None = None

    def parse_int(self: Any) -> int:
        held, self.held = self.held, None
        return int(super().parse_int()) if held is None else held  # type: ignore[misc]

    def parse_R_object(self: Any, references: Any = None, *_: Any, **__: Any) -> Any:
        references = [] if references is None else references
        flags = self.parse_int()
        kind = flags & 0xFF
        skipped = kind in (_BYTE_CODE, _WEAK_REFERENCE, _RAW, *_NAMED_ENVIRONMENTS, *_MARKERS)
        if kind == _BYTE_CODE:
            self.parse_int()
            self.skip_body(references)
        elif kind == _RAW:
            size = self.parse_int()
            self.file.read(3 * size if self.is_text else size)
        elif kind in _NAMED_ENVIRONMENTS:
            self.parse_int()
            for _name in range(self.parse_int()):
                self.parse_R_object(references)
        self.held = _NULL if skipped else flags
        value = super().parse_R_object(references)  # type: ignore[misc]
        if kind in (_WEAK_REFERENCE, *_NAMED_ENVIRONMENTS):
            references.append(value)
        if kind in (_BYTE_CODE, _WEAK_REFERENCE, _RAW) and flags & _HAS_ATTRIBUTES:
            self.parse_R_object(references)
        return value

    def skip_body(self, references: Any) -> None:
        self.parse_R_object(references)
        waiting = self.parse_int()
        while waiting > 0:
            code = self.parse_int()
            waiting -= 1
            if code == _BYTE_CODE:
                self.skip_body(references)
            elif code in (243, 244):  # A repeated call: its use, or its definition.
                self.parse_int()
                waiting += code == 244
            else:
                for _ in range(1 + (code in (239, 240))):
                    self.parse_R_object(references)
                waiting += 2 * (code in (2, 6, 239, 240))
