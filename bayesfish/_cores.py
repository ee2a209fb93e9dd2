"""How many threads are worth starting."""

import os


def local_cores() -> int:
    """Those that this process may use, which on a cluster can be fewer than the machine's."""
    usable = getattr(os, "sched_getaffinity", None)
    return len(usable(0)) if usable else os.cpu_count() or 1
