"""What the name of a file, a sheet or a column says that it holds."""

import re

from bayesfish.data.quantities import key, words
from bayesfish.data.source import Source

_INDEX = re.compile(r"[cl]pue|index|indices|survey|abundance|idx|tuning|catchrate|catchper")
_CATCH = re.compile(r"catch|landing|discard|yield|removal|captur")
_ERROR_WORDS = {"se", "sd", "cv", "stderr", "logse", "selog", "error", "errors"}


def names_index(label: str) -> bool:
    return bool(_INDEX.search("".join(words(label))))


def names_catch(label: str) -> bool:
    per_effort = "/" in label or "per" in words(label)
    return bool(_CATCH.search(key(label))) and not names_index(label) and not per_effort


def error_of(label: str) -> tuple[str, bool] | None:
    """For a column such as "cpue_se": the key of the column that it serves, and if it is a CV."""
    parts = words(label)
    for word, rest in ((parts[-1:], parts[:-1]), (parts[:1], parts[1:])):
        if word and word[0] in _ERROR_WORDS:
            return "".join(rest), word == ["cv"]
    return ("", False) if key(label) in ("standarderror", "stderr", "logse") else None


def role_by_name(source: Source, name: str) -> str | None:
    """ "catch", "indices" or "errors", for names such as JABBA's catchX, cpueX and seX."""
    error = error_of(name)
    if error and not (error[1] and error[0]) and not names_catch(name):
        return "errors"
    if source.path and name.lower().startswith("se"):
        twin = f"cpue{source.path.name[2:]}".lower()
        if any(path.name.lower() == twin for path in source.path.parent.iterdir()):
            return "errors"
    if names_index(name):
        return None if _CATCH.search(_INDEX.sub("", key(name))) else "indices"
    return "catch" if names_catch(name) else None
