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
from bayesfish.data.formats import sam_config, table
from bayesfish.data.parts import Parts
from bayesfish.data.quantities import words
from bayesfish.data.source import Source, is_guessed
from bayesfish.data.tables.roles import role_by_name
from bayesfish.errors import InputError

# Files that lie beside data, and that a folder's reader need not open or mention.
_NOT_DATA = {".toml", ".md", ".py", ".r", ".rmd", ".ipynb", ".html", ".pdf", ".png", ".nc", ".json"}
_DATA = {".csv", ".tsv", ".xlsx", ".dat", ".txt"}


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
    kinds = [_format_in_folder(source) for source in sources]
    chosen: dict[ModuleType, list[Source]] = {}
    for module in _formats():
        own = [source for source, kind in zip(sources, kinds, strict=True) if kind is module]
        chosen[module] = getattr(module, "choose", list)(own)
    whole = [m for m, own in chosen.items() if hasattr(m, "is_whole") and m.is_whole(own)]
    needed = [
        s for m, own in chosen.items() for s in own if not whole or m in whole or _is_meant(s, m)
    ]
    if not needed:
        gather(_format_of, sources)
        inner = ", ".join(path.name for path in paths if path.is_dir() and path.name[0] != ".")
        cure = f"Name one of the folders in it: {inner}." if inner else "Name the data files."
        raise InputError(f"{folder.path}: no data files were found in this folder. {cure}")
    parts = [part for found in gather(read_source, needed) for part in found]
    used = {source.label for source in needed} | {part.label for part in parts}
    for source in (s for own in chosen.values() for s in own if s not in needed):
        if added := _additions(source, parts):
            parts += added
            used.add(source.label)
    if unused := [source.label for source in sources if source.label not in used]:
        parts[0].notes.append(f"These files in the folder are not used: {', '.join(unused)}.")
    return parts


def _format_in_folder(source: Source) -> ModuleType | None:
    try:
        return _format_of(source)
    except InputError:
        if source.path and source.path.suffix.lower() in _DATA:
            raise
        return None


def _is_meant(source: Source, module: ModuleType) -> bool:
    """Whether a file beside a whole stock shows that it belongs to it."""
    if module is sam_config:
        return True
    is_table = module is table and not {"fit", "residuals", "res", "pred"} & {*words(source.stem)}
    return is_table and role_by_name(source, source.stem) in ("indices", "errors")


def _additions(source: Source, stock: list[Parts]) -> list[Parts]:
    """What a file beside a whole stock holds, if it can be read and gives only what that lacks."""
    try:
        found = read_source(source)
    except InputError:
        return []
    quantities = {name for parts in found for name in parts.given}
    has_indices = any(parts.indices for parts in found)
    repeats = any(quantities & p.given or (has_indices and p.indices) for p in stock)
    # A table of results has a catch, with SSB and F that would pass for indices.
    only_results = not quantities and not has_indices and any(parts.results for parts in found)
    configured = [any("sam" in p.facts.get("settings", {}) for p in own) for own in (found, stock)]
    if not quantities and not has_indices and configured == [True, False]:
        return found
    return found if only_results or (not repeats and bool(quantities) != has_indices) else []
