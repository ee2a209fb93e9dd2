"""Options that several commands share."""

import functools
import inspect
import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Annotated, Any

import typer

from bayesfish.errors import InputError

Inputs = Annotated[
    list[Path] | None,
    typer.Argument(metavar="STUDY_OR_DATA...", help="A study file; or data files, or a folder."),
]
Out = Annotated[Path, typer.Option("--out", "-o", metavar="DIR", help="Where the results go.")]
Force = Annotated[bool, typer.Option("--force", help="Replace another run's results.")]
Seed = Annotated[int | None, typer.Option(metavar="N", min=0, help="Of the random numbers.")]

_DATA_OPTIONS = {
    "indices": (list[str], "FILE", "A file of indices; repeatable."),
    "catch": (str, "FILE", "A table of the total catch by year."),
    "errors": (list[str], "FILE", "A table of the indices' log-scale standard errors."),
    "dataset": (str, "NAME", "A public stock, such as plaice, in place of files."),
    "exclude": (list[str], "INDEX", "An index to leave out; repeatable."),
    "fbar": (str, "FIRST-LAST", "The ages of mean F, such as 2-6."),
    "plus_group": (bool, None, "Whether the last age holds all older fish."),
    "zeros": (str, "CHOICE", "missing, error, or a share of the smallest positive value."),
    "fill": (str, "HOW", "Fill gaps in weights, maturity or M: nearest or mean."),
    "name": (str, "NAME", "The stock to read, where a file holds several."),
    "decimal": (str, "MARK", "The decimal mark, where the numbers do not show it."),
    "encoding": (str, "NAME", "The code page of text that is not Unicode."),
}


def given(**settings: Any) -> dict[str, Any]:
    """Those that the user set."""
    return {key: value for key, value in settings.items() if value not in (None, [], {})}


def with_data_options(command: Callable[..., int]) -> Callable[..., int]:
    """Give a command the keys of [data] as options, which it receives together as `data`."""

    @functools.wraps(command)
    def collecting(**arguments: Any) -> int:
        data = given(**{name: arguments.pop(name) for name in _DATA_OPTIONS})
        if "fbar" in data:
            if not (ages := re.fullmatch(r"\[?(\d+)\s*[-,: ]\s*(\d+)\]?", data["fbar"].strip())):
                raise InputError(f"--fbar is '{data['fbar']}'. Give two ages, as in --fbar 2-6.")
            data["fbar"] = [int(age) for age in ages.groups()]
        return command(**arguments, data=data)

    own = [p for p in inspect.signature(command).parameters.values() if p.name != "data"]
    added = [
        inspect.Parameter(
            name,
            inspect.Parameter.KEYWORD_ONLY,
            default=None,
            annotation=Annotated[kind | None, typer.Option(metavar=metavar, help=text)],  # type: ignore[operator]
        )
        for name, (kind, metavar, text) in _DATA_OPTIONS.items()
    ]
    collecting.__signature__ = inspect.Signature([*own, *added])  # type: ignore[attr-defined]
    collecting.__annotations__ = {parameter.name: parameter.annotation for parameter in own + added}
    return collecting


def join_fbar(arguments: Sequence[str]) -> list[str]:
    """Let `--fbar 2 6` mean `--fbar 2-6`."""
    joined: list[str] = []
    for argument in arguments:
        if joined[-2:-1] == ["--fbar"] and joined[-1].isdigit() and argument.isdigit():
            joined[-1] += f"-{argument}"
        else:
            joined.append(argument)
    return joined
