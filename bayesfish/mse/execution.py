"""Running chunks on local threads or on a Dask cluster, and handing them back in order."""

import threading
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from typing import Any

from threadpoolctl import threadpool_limits

from bayesfish._cores import local_cores
from bayesfish.errors import InputError
from bayesfish.mse.checkpoint import Checkpoint
from bayesfish.mse.loop import Job, Outcome, run

Submit = Callable[[Job], Any]


@contextmanager
def workers_for(workers: int | None, client: Any) -> Iterator[tuple[Submit, int]]:
    """A function that starts a job and gives its future, and how many jobs can run at once."""
    with ExitStack() as stack:
        if client is None:
            count, stop = workers or local_cores(), threading.Event()
            # With more threads, BLAS would round differently on different machines.
            stack.enter_context(threadpool_limits(1))
            pool = ThreadPoolExecutor(count)
            stack.callback(pool.shutdown, cancel_futures=True)
            stack.callback(stop.set)
            yield (lambda job: pool.submit(run, job, stop.is_set)), count
            return
        if isinstance(client, str):
            client = stack.enter_context(_connect(client))
        if not hasattr(client, "nthreads"):
            raise InputError(
                f"client is {client!r:.60}. Give a Dask Client, or a scheduler's address."
            )
        count = workers or max(sum(client.nthreads().values()), 2)
        yield (lambda job: client.submit(_Remote(job), pure=False)), count


def outcomes(
    job_for: Callable[[range], Job],
    iterations: int,
    size: int,
    pool: tuple[Submit, int],
    checkpoint: Checkpoint | None,
) -> Iterator[tuple[range, Outcome]]:
    """Each chunk's outcome in turn. Only a few are under way at once, which bounds the memory."""
    submit, workers = pool
    saved = checkpoint.saved() if checkpoint else {}
    pending: deque[tuple[range, Any]] = deque()
    start = 0
    while start < iterations or pending:
        while start < iterations and len(pending) < 2 * workers:
            if start in saved:
                rows, future = range(start, saved[start]), None
            else:
                stop = min(start + size, iterations, *(s for s in saved if s > start))
                rows, future = range(start, stop), submit(job_for(range(start, stop)))
            pending.append((rows, future))
            start = rows.stop
        rows, future = pending.popleft()
        outcome = checkpoint.read(rows) if checkpoint and future is None else None
        if outcome is None:
            outcome = (future or submit(job_for(rows))).result()
            if checkpoint:
                checkpoint.write(rows, outcome)
        yield rows, outcome


class _Remote:
    """A task that carries its own data, so that the scheduler can rerun it if a worker dies."""

    __name__ = "bayesfish-chunk"

    def __init__(self, job: Job) -> None:
        self._job = job

    def __call__(self) -> Outcome:
        with threadpool_limits(1):
            return run(self._job)


def _connect(address: str) -> Any:
    try:
        from distributed import Client
    except ImportError:
        raise InputError(
            'A cluster needs Dask. Install it: pip install "bayesfish[dask]".'
        ) from None
    try:
        return Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"No Dask scheduler answers at {address} ({error}). Check the address, or leave it "
            "out to run on this machine."
        ) from None
