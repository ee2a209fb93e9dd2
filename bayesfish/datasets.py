"""Public stocks by name, as their authors published them."""

import hashlib
import os
import tomllib
from functools import cache
from pathlib import Path
from typing import Any

from bayesfish.data.read import read_stock
from bayesfish.data.source import read_bytes
from bayesfish.data.stock import Stock
from bayesfish.errors import InputError, suggest

__all__ = ["files", "load", "names"]

_HOST = "https://raw.githubusercontent.com"
_TIMEOUT_SECONDS = 30


def names() -> list[str]:
    """The names that `load` knows.

    Returns:
        Those names.

    Examples:
        >>> import bayesfish as bf
        >>> "albacore" in bf.datasets.names()
        True
    """
    return list(_catalogue())


def load(name: str, /, **options: Any) -> Stock:
    """A public stock, with its credit in its `notes`.

    Args:
        name: One of `names()`. "plaice" has one survey, and "plaice-surveys" has all six.
        options: Keywords of `read_stock`, such as `exclude`.

    Returns:
        The stock.

    Examples:
        >>> import bayesfish as bf
        >>> stock = bf.datasets.load("albacore")
    """
    paths = files(name)
    entry = _catalogue()[name]
    stock = read_stock(paths, **{**entry["options"], **options})
    origin = f" ({'/'.join(entry['source'].split('/')[:2])} on GitHub)" if "source" in entry else ""
    return stock.replace(notes=(f"Data: {entry['credit']}{origin}.", *stock.notes))


def files(name: str) -> list[Path]:
    """The files of a public stock, each checked against its checksum.

    They are looked for in the folder that `BAYESFISH_DATA` names, which has a folder for each
    stock, and then in a cache (`BAYESFISH_CACHE`, or the system's). Else they are downloaded.

    Args:
        name: One of `names`.

    Returns:
        Their paths.

    Examples:
        >>> import bayesfish as bf
        >>> paths = bf.datasets.files("albacore")
    """
    if not isinstance(name, str) or name not in _catalogue():
        raise InputError(f"There is no public stock named '{name}'. {suggest(name, names())}")
    entry = _catalogue()[name]
    folder = entry.get("folder", name)
    return [_find(folder, file, digest, entry) for file, digest in entry["files"].items()]


@cache
def _catalogue() -> dict[str, Any]:
    return tomllib.loads((Path(__file__).parent / "data" / "public.toml").read_text("utf-8"))


def _find(folder: str, file: str, digest: str, entry: dict[str, Any]) -> Path:
    if (root := os.environ.get("BAYESFISH_DATA")) and (own := Path(root, folder, file)).is_file():
        if not _matches(own, digest):
            raise InputError(
                f"{own} is not the published file, as its checksum differs. Restore it, or read "
                "your own version with read_stock."
            )
        return own

    import pooch

    cached = Path(os.environ.get("BAYESFISH_CACHE") or pooch.os_cache("bayesfish"), folder, file)
    if cached.is_file() and _matches(cached, digest):
        return cached
    by_hand = f"Put {file} in a folder '{folder}' inside the folder that BAYESFISH_DATA names."
    if "source" not in entry:
        raise InputError(f"'{folder}' ({entry['credit']}) has no download. {by_hand}")
    url = f"{_HOST}/{entry['source']}/{file}"
    try:
        downloader = pooch.HTTPDownloader(timeout=_TIMEOUT_SECONDS)
        pooch.retrieve(url, f"sha256:{digest}", file, cached.parent, downloader=downloader)
    except OSError as error:
        raise InputError(
            f"{url} could not be fetched ({type(error).__name__}). {by_hand}"
        ) from None
    except ValueError:
        raise InputError(
            f"{url} came with the wrong checksum, and was dropped. {by_hand}"
        ) from None
    return cached


def _matches(path: Path, digest: str) -> bool:
    return hashlib.sha256(read_bytes(path)).hexdigest() == digest
