"""Specifications of which a plain table picks one kind by its key `use`."""

from collections.abc import Mapping
from functools import partial
from typing import Any, ClassVar, TypeVar

from bayesfish._spec import Spec
from bayesfish.errors import InputError, suggest


class Choice(Spec):
    """A subclass that sets `use` can be asked for by that name."""

    use: ClassVar[str] = ""


Chosen = TypeVar("Chosen", bound=Choice)


def kinds(base: type[Chosen]) -> dict[str, type[Chosen]]:
    found = {base.use: base} if base.use else {}
    for child in base.__subclasses__():
        found = {**kinds(child), **found}
    return found


def use_and_settings(table: Any, what: str) -> tuple[Any, dict[str, Any]]:
    if isinstance(table, str):
        return table, {}
    if not isinstance(table, Mapping) or not isinstance(table.get("use"), str):
        raise InputError(
            f"Found {table!r:.80}, which names no {what}. Give a name, or a table with the key "
            "`use`."
        )
    return table["use"], {key: value for key, value in table.items() if key != "use"}


def choose(base: type[Chosen], table: Any, what: str) -> Chosen:
    """The specification that `table` names, or `table` itself where it is one already."""
    if isinstance(table, base):
        return table
    use, settings = use_and_settings(table, what)
    known = kinds(base)
    if use not in known:
        raise InputError(f"There is no {what} named '{use}'. {suggest(use, known)}")
    return known[use](**settings)


def plain_table(value: Any) -> Any:
    """A specification as plain values for JSON, with a user's function given by its name."""
    if hasattr(value, "_table"):
        return value._table()
    if isinstance(value, Spec):
        use = {"use": value.use} if isinstance(value, Choice) else {}
        return use | {name: plain_table(item) for name, item in value if item is not None}
    if isinstance(value, Mapping):
        return {str(name): plain_table(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain_table(item) for item in value]
    if value is None or isinstance(value, str | int | float):
        return value
    return {"function": function_name(value)}


def function_name(function: Any) -> str:
    if isinstance(function, partial):
        given = ", ".join(f"{key}={value!r}" for key, value in function.keywords.items())
        return f"{function_name(function.func)}({given})"
    return str(getattr(function, "__name__", type(function).__name__))
