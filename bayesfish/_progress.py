"""Progress of long work, as bars on standard error."""

import re
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

# Called with a label, the work done and the work in all.
Progress = Callable[[str, int, int], None]
# A name from a data file must not be able to steer the terminal.
_CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")


def say(text: str = "", error: bool = False) -> None:
    stream = sys.stderr if error else sys.stdout
    encoding = getattr(stream, "encoding", None) or "utf-8"
    plain = _CONTROL.sub("?", text).encode(encoding, errors="replace").decode(encoding)
    print(plain, file=stream, flush=True)


@contextmanager
def progress_bars() -> Iterator[Progress]:
    """Bars on a terminal; in a log, one line as each step starts."""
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
