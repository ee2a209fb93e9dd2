"""Names of parameters. One that belongs to an index ends in two underscores and its name."""

import re
from collections.abc import Collection, Sequence

BY_INDEX = ("q", "index_sd")


def slug(text: str) -> str:
    """Letters, digits and single underscores, which TOML, NetCDF and PyMC all take as a name."""
    return re.sub(r"[\W_]+", "_", text, flags=re.ASCII).strip("_")


def slugs(names: Sequence[str]) -> dict[str, str]:
    """A distinct slug for each name."""
    short: dict[str, str] = {}
    for name in names:
        short[name] = distinct(slug(name) or "index", list(short.values()))
    return short


def distinct(name: str, taken: Sequence[str]) -> str:
    """`name`, with a number added if it is taken."""
    numbered = (f"{name}_{number}" for number in range(2, len(taken) + 3))
    return name if name not in taken else next(n for n in numbered if n not in taken)


def for_index(name: str, index: str | None) -> str:
    return f"{name}__{index}" if index else name


def is_for_index(name: str, index: str) -> bool:
    return name.endswith(f"__{index}")


def for_any_index(name: str) -> str:
    """The key that sets this parameter for every index at once."""
    return name.split("__")[0]


def is_named(name: str, table: Collection[str]) -> bool:
    """Whether a table of settings has this parameter, for its own index or for all."""
    return name in table or for_any_index(name) in table
