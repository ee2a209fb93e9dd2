"""What the public functions do alike with their keywords."""

import functools
import inspect
from collections.abc import Callable
from typing import Any, TypeVar, cast

from bayesfish._progress import progress_bars
from bayesfish.errors import InputError, suggest

Function = TypeVar("Function", bound=Callable[..., Any])

# The words of PyMC, NumPy and scikit-learn for our keywords.
_OURS = dict.fromkeys(("random_seed", "random_state", "rng"), "seed")
_OURS |= dict.fromkeys(("progressbar", "progress_bar", "verbose"), "progress")


class _KeywordError(InputError, TypeError):
    """Python itself raises a TypeError for an unknown keyword."""


def checks_keywords(function: Function) -> Function:
    """Refuse an unknown keyword with the name of ours, and let `progress=True` show bars."""
    parameters = inspect.signature(function).parameters
    known = [name for name, one in parameters.items() if one.kind != one.VAR_KEYWORD]
    takes_others = len(known) < len(parameters)

    @functools.wraps(function)
    def checked(*arguments: Any, **keywords: Any) -> Any:
        for key in (key for key in keywords if key not in known):
            if (ours := _OURS.get(key)) in known:
                raise _KeywordError(f"`{function.__name__}` has no `{key}`. Use `{ours}`.")
            if not takes_others:
                hint = suggest(key, [name for name in known if name != "self"])
                raise _KeywordError(f"`{function.__name__}` has no `{key}`. {hint}")
        progress = keywords.get("progress") if "progress" in known else None
        if progress is None or callable(progress):
            return function(*arguments, **keywords)
        if not isinstance(progress, bool):
            raise _KeywordError(f"progress is {progress!r}. Give True, False or a function.")
        if not progress:
            return function(*arguments, **keywords | {"progress": None})
        with progress_bars() as bars:
            return function(*arguments, **keywords | {"progress": bars})

    return cast(Function, checked)
