"""Which format a file has, and which files of a folder hold the stock."""

import dataclasses
import importlib
import pkgutil
from collections.abc import Collection
from functools import cache
from pathlib import Path
from types import ModuleType

from bayesfish._checks import gather
from bayesfish.data import formats
from bayesfish.data.parts import Parts
from bayesfish.data.source import Source, is_guessed
from bayesfish.errors import InputError

# Files that lie beside data, and that a folder's reader need not open or mention.
_NOT_DATA = {".toml", ".md", ".py", ".r", ".rmd", ".ipynb", ".html", ".pdf", ".png", ".nc", ".json"}


@cache
def _formats() -> list[ModuleType]:
    names = [f"{formats.__name__}.{found.name}" for found in pkgutil.iter_modules(formats.__path__)]
    return sorted(map(importlib.import_module, names), key=lambda m: hasattr(m, "FALLBACK"))


def _format_of(source: Source) -> ModuleType | None:
    return next((module for module in _formats() if module.recognises(source)), None)


def read_source(source: Source) -> list[Parts]:
    """Everything in a file or a frame, whatever its format."""
    if module := _format_of(source):
        parts: list[Parts] = module.read(source)
        if is_guessed(source):
            parts[0].warnings.append(
                f"{source.label} is not in Unicode, so its code page was guessed. If names look "
                "wrong, set `encoding` (--encoding), as to cp1251."
            )
        return parts
    if not source.content.strip():
        raise InputError(f"{source.label}: the file is empty. Give the file that holds the data.")
    raise InputError(
        f"{source.label}: the format was not recognised. Give one of these: "
        f"{'; '.join(module.DESCRIPTION for module in _formats())}."
    )


def read_folder(folder: Source, taken: Collection[Path]) -> list[Parts]:
    """The data files of a folder, less those `taken` for another purpose."""
    assert folder.path is not None
    try:
        paths = sorted(folder.path.iterdir())
    except OSError as error:
        raise InputError(f"{folder.path}: {error.strerror}. Check its permissions.") from None
    sources = [
        dataclasses.replace(folder, origin=path, found=True)
        for path in paths
        if path.is_file()
        and not path.name.startswith((".", "~$"))
        and path.suffix.lower() not in _NOT_DATA
        and path.resolve() not in taken
    ]
    kinds = gather(_format_of, sources)
    chosen: list[Source] = []
    for module in _formats():
        own = [source for source, kind in zip(sources, kinds, strict=True) if kind is module]
        chosen += getattr(module, "choose", list)(own)
    if not chosen:
        inner = ", ".join(path.name for path in paths if path.is_dir() and path.name[0] != ".")
        cure = f"Name one of the folders in it: {inner}." if inner else "Name the data files."
        raise InputError(f"{folder.path}: no data files were found in this folder. {cure}")
    parts = [part for found in gather(read_source, chosen) for part in found]
    used = {source.label for source in chosen} | {part.label for part in parts}
    if unused := [source.label for source in sources if source.label not in used]:
        parts[0].notes.append(f"These files in the folder are not used: {', '.join(unused)}.")
    return parts
