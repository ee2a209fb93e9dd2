"""Messages, progress bars and the exit status. Results go to stdout, and the rest to stderr."""

import functools
import logging
import os
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import typer

from bayesfish._progress import say
from bayesfish.errors import BayesfishWarning, InputError

DONE, FAULT, BAD_INPUT, NOT_CONVERGED, INTERRUPTED = 0, 1, 2, 3, 130
_OF_CHANGES = (FutureWarning, DeprecationWarning, PendingDeprecationWarning)
_remarked: set[str] = set()


def remark(kind: str, text: str) -> None:
    """Say something on standard error, unless this command has said it already."""
    if text not in _remarked:
        _remarked.add(text)
        say(f"{kind}: {text}", error=True)


def guarded(command: Callable[..., int]) -> Callable[..., None]:
    """Turn a command's result or failure into plain words and an exit status."""

    @functools.wraps(command)
    def run(**arguments: Any) -> None:
        with _plain_warnings():
            try:
                status = command(**arguments)
            except (Exception, KeyboardInterrupt) as failure:
                if os.environ.get("BAYESFISH_DEBUG") or isinstance(failure, BrokenPipeError):
                    raise
                status = _explain(failure)
        raise typer.Exit(status)

    return run


def _explain(failure: BaseException) -> int:
    if isinstance(failure, InputError):
        for problem in failure.problems:
            say(f"Error: {problem}", error=True)
        return BAD_INPUT
    if isinstance(failure, KeyboardInterrupt):
        say("Stopped. What was saved is whole; give the same command to go on.", error=True)
        return INTERRUPTED
    if isinstance(failure, OSError) and failure.filename:
        say(f"Error: {failure.filename}: {failure.strerror}. Check the path.", error=True)
        return BAD_INPUT
    if isinstance(failure, MemoryError):
        say("Error: out of memory. Ask for fewer draws or iterations, or set `keep`.", error=True)
        return FAULT
    say(
        f"Error: bayesfish met a fault of its own ({type(failure).__name__}: {failure}). What was "
        "saved is whole. Set BAYESFISH_DEBUG=1 for the details, and please report it.",
        error=True,
    )
    return FAULT


@contextmanager
def _plain_warnings() -> Iterator[None]:
    """Each warning once, as a line of text. What libraries tell programmers is left out."""
    logging.getLogger("matplotlib.font_manager").setLevel(logging.ERROR)  # on building its cache
    _remarked.clear()

    def show(message: Warning | str, category: type[Warning], *_: Any, **__: Any) -> None:
        if not issubclass(category, _OF_CHANGES) or os.environ.get("BAYESFISH_DEBUG"):
            remark("Warning", str(message))

    with warnings.catch_warnings():
        warnings.showwarning = show
        warnings.simplefilter("always", BayesfishWarning)
        yield
