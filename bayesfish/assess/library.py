"""The ready-made models of `models/`, and models from plain tables."""

import os
import tomllib
from collections.abc import Mapping
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any, Unpack

from bayesfish._keywords import checks_keywords
from bayesfish.assess.keywords import ModelKeywords
from bayesfish.errors import InputError, suggest, warn

if TYPE_CHECKING:
    from bayesfish.assess.model import Model

_FAMILIES = {
    "catch-at-age": ("catch_at_age", "CatchAtAge"),
    "state-space": ("state_space", "StateSpace"),
    "production": ("production", "SurplusProduction"),
    "xsa": ("xsa", "XSA"),
    "given": ("given", "Given"),
    "pymc": ("custom", "PyMCModel"),
    "extended": ("custom", "Extended"),
}
# The ready-made models that reproduce a tool. One that has all of another's settings goes first.
_TOOLS = {"sam": "SAM", "a4a": "a4a", "jabba": "JABBA", "aspic": "ASPIC", "biodyn": "biodyn"}
# Tables whose entries are overridden one by one, so that setting one prior keeps the others.
_MERGED = ("priors", "fixed", "bounds", "start", "starts")


@checks_keywords
def model(use: str | os.PathLike[str], /, **overrides: Unpack[ModelKeywords]) -> "Model":
    """A ready-made model by name, or the one in a TOML file, with any settings overridden.

    The names are `catch-at-age`, `state-space` and `production`, which are recommended, and
    `a4a`, `sam`, `xsa`, `biodyn`, `jabba` and `aspic`, which reproduce those tools. `given` fits
    nothing, and takes the assessment that came with the data.

    Args:
        use: The name or the path.
        **overrides: Settings of `StateSpace`, `CatchAtAge`, `SurplusProduction` or `XSA`.

    Returns:
        The model, whose `sample` and `optimize` fit a stock.

    Examples:
        >>> import bayesfish as bf
        >>> bf.model("production", priors={"r": (0.2, 0.8)}).family
        'production'
    """
    path = _find(use)
    try:
        table = tomllib.loads(path.read_text(encoding="utf-8-sig"))
    except (OSError, UnicodeDecodeError, tomllib.TOMLDecodeError) as error:
        raise InputError(f"{path}: {error}. A model file is TOML, saved as UTF-8.") from None
    if isinstance(config := table.get("config"), str) and "config" not in overrides:
        table["config"] = beside(path.parent / config.replace("\\", "/"), config)
    for key, value in overrides.items():
        both = key in _MERGED and isinstance(value, Mapping) and isinstance(table.get(key), dict)
        table[key] = table[key] | dict(value) if both else value  # type: ignore[call-overload]
    return from_table(table)


def beside(path: Path, written: str) -> Path:
    """The file beside the one that names it; or, with a warning, one in the working folder."""
    if path.exists() or not Path(written).is_file():
        return path
    text = f"There is no {path}, so {Path(written).absolute()} is read. Move it there."
    warn(text)
    return Path(written)


def from_table(table: Mapping[str, Any]) -> "Model":
    """The model whose class the key `family` names, with the other keys as its settings."""
    settings = dict(table)
    return family(settings.pop("family", None))._from_table(settings)


def family(name: object) -> Any:
    """The class of a family, whose package is only imported when it is wanted."""
    if not isinstance(name, str) or name not in _FAMILIES:
        named = [known for known, (package, _) in _FAMILIES.items() if package != "custom"]
        raise InputError(f"family: {name!r} is not a model family. {suggest(name, named)}")
    package, title = _FAMILIES[name]
    return getattr(import_module(f"bayesfish.assess.{package}.model"), title)


def tool_of(given: "Model") -> str | None:
    """The tool whose ready-made model has no setting that differs from this model's."""
    base = getattr(given, "base", given)
    for name, tool in _TOOLS.items():
        table = tomllib.loads(ready_made()[name].read_text(encoding="utf-8"))
        if table["family"] == base.family:
            theirs = from_table(table)
            if all(getattr(base, key) == getattr(theirs, key) for key in table):
                return tool
    return None


def ready_made() -> dict[str, Path]:
    """The file of each ready-made model: inside the installed package, or beside a checkout's."""
    package = Path(__file__).resolve().parents[1]
    folder = package / "_models" if (package / "_models").is_dir() else package.parent / "models"
    return {path.stem: path for path in sorted(folder.glob("*.toml"))}


def _find(use: str | os.PathLike[str]) -> Path:
    known = ready_made()
    if isinstance(use, str) and use in known:
        return known[use]
    if Path(use).is_file():
        return Path(use)
    raise InputError(f"There is no model or model file named '{use}'. {suggest(use, known)}")
