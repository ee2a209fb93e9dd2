"""What the public functions do alike with their keywords."""

import functools
import inspect
from collections.abc import Callable
from typing import Any, TypeVar, Unpack, cast, get_args, get_origin

from bayesfish._progress import claimed, is_watched, progress_bars
from bayesfish.errors import InputError, suggest

Function = TypeVar("Function", bound=Callable[..., Any])

# The words of PyMC, NumPy and scikit-learn for our keywords.
_OURS = dict.fromkeys(("random_seed", "random_state", "rng"), "seed")
_OURS |= dict.fromkeys(("progressbar", "progress_bar", "verbose"), "progress")


class _KeywordError(InputError, TypeError):
    """Python itself raises a TypeError for an unknown keyword."""


def checks_keywords(function: Function) -> Function:
    """Refuse an unknown keyword with the name of ours, and show bars for any `progress`.

    The keys of a `**settings: Unpack[...]` join the signature, so that a notebook completes them.
    """
    signature = inspect.signature(function)
    parameters = signature.parameters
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
        if "progress" not in known:
            return function(*arguments, **keywords)
        progress = keywords.get("progress", is_watched())
        if progress is None or callable(progress) or progress is False:
            with claimed():
                return function(*arguments, **keywords | {"progress": progress or None})
        if not isinstance(progress, bool):
            raise _KeywordError(f"progress is {progress!r}. Give True, False or a function.")
        with progress_bars(transient="progress" not in keywords) as bars:
            return function(*arguments, **keywords | {"progress": bars})

    vars(checked)["__signature__"] = _unpacked(signature)
    return cast(Function, checked)


def _unpacked(signature: inspect.Signature) -> inspect.Signature:
    *first, last = signature.parameters.values()
    if get_origin(last.annotation) is not Unpack:
        return signature
    keys = get_args(last.annotation)[0].__annotations__
    named = [
        inspect.Parameter(k, last.KEYWORD_ONLY, default=..., annotation=v) for k, v in keys.items()
    ]
    return signature.replace(parameters=[*first, *named, last.replace(annotation=Any)])
