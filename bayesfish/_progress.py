"""Progress of long work, as bars on standard error."""

import re
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from html import escape

# Called with a label, the work done and the work in all.
Progress = Callable[[str, int, int], None]
# A name from a data file must not be able to steer the terminal.
_CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")
_showing = ContextVar("showing", default=False)


def say(text: str = "", error: bool = False) -> None:
    stream = sys.stderr if error else sys.stdout
    encoding = getattr(stream, "encoding", None) or "utf-8"
    plain = _CONTROL.sub("?", text).encode(encoding, errors="replace").decode(encoding)
    print(plain, file=stream, flush=True)


def is_watched() -> bool:
    """Whether a person would see bars that nothing else is showing yet."""
    is_free = not _showing.get() and threading.current_thread() is threading.main_thread()
    return is_free and (_in_notebook() or bool(sys.stderr and sys.stderr.isatty()))


@contextmanager
def claimed() -> Iterator[None]:
    """Meanwhile, nothing shows bars unless it is asked to."""
    token = _showing.set(True)
    try:
        yield
    finally:
        _showing.reset(token)


@contextmanager
def progress_bars(transient: bool = False) -> Iterator[Progress]:
    """Bars in a terminal or a notebook; in a log, one line as each step starts."""
    with claimed(), _notebook_bars() if _in_notebook() else _terminal_bars(transient) as update:
        yield update


def _in_notebook() -> bool:
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    return hasattr(shell, "kernel")


@contextmanager
def _notebook_bars() -> Iterator[Progress]:
    """One bar, which goes when the work is done. It needs no widgets."""
    from IPython.display import HTML, display

    handle, shown = display(HTML(""), display_id=True), ("", -1)

    def update(label: str, done: int, total: int) -> None:
        nonlocal shown
        if shown != (shown := (label, 50 * done // max(total, 1))):
            handle.update(
                HTML(f'<progress value="{shown[1]}" max="50"></progress> {escape(label)}')
            )

    try:
        yield update
    finally:
        handle.update(HTML(""))


@contextmanager
def _terminal_bars(transient: bool) -> Iterator[Progress]:
    from rich import progress
    from rich.console import Console

    console = Console(stderr=True)
    bars = progress.Progress(
        progress.SpinnerColumn(),
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.TaskProgressColumn(),
        progress.TimeElapsedColumn(),
        console=console,
        transient=transient,
        redirect_stdout=False,
        disable=not console.is_terminal,
    )
    tasks: dict[str, progress.TaskID] = {}

    def update(label: str, done: int, total: int) -> None:
        if label not in tasks:
            tasks[label] = bars.add_task(_CONTROL.sub("?", label), total=total)
            if not console.is_terminal:
                say(f"{label}...", error=True)
        bars.update(tasks[label], completed=done, total=total)

    with bars:
        yield update
