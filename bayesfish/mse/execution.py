"""Running chunks on local threads or on a Dask cluster, and handing them back in order."""

import pickle
import threading
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

from threadpoolctl import threadpool_limits

from bayesfish._cores import local_cores
from bayesfish._fingerprint import release
from bayesfish.errors import InputError
from bayesfish.mse.checkpoint import Checkpoint
from bayesfish.mse.loop import Job, Outcome, run

Submit = Callable[[Job], Any]


@contextmanager
def workers_for(workers: int | None, client: Any, saving: bool) -> Iterator[tuple[Submit, int]]:
    """A function that starts a job and gives its future, and how many jobs can run at once.

    `saving` is whether finished chunks are kept, which a cluster's failure then mentions.
    """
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
        stack.enter_context(_explained(client, saving))
        yield _on_cluster(client), workers or max(sum(client.nthreads().values()), 2)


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


def _on_cluster(client: Any) -> Submit:
    """Refuse workers whose bayesfish differs: those there now, and any that join later.

    The inner functions travel whole, and a job travels as bytes. So the scheduler needs no
    bayesfish, and a worker is checked before its own copy sees the job.
    """
    import cloudpickle

    ours = release()

    def refusal() -> str:
        try:
            import bayesfish
        except ImportError:
            theirs = "no bayesfish"
        else:
            try:
                from bayesfish._fingerprint import release as found
            except ImportError:
                theirs = f"bayesfish {bayesfish.__version__}"
            else:
                theirs = f"bayesfish {found()}"
        words = f"has {theirs}, and this machine has {ours}. Install the same on every worker."
        return "" if theirs == f"bayesfish {ours}" else words

    def bayesfish_chunk(work: bytes) -> object:
        if words := refusal():
            raise ImportError(f"A Dask worker {words}", name="bayesfish")
        return pickle.loads(work)()

    if refused := {words: address for address, words in client.run(refusal).items() if words}:
        raise InputError(*(f"The Dask worker {at} {words}" for words, at in refused.items()))

    def submit(job: Job) -> Any:
        # A task carries its own data, so that the scheduler can rerun it if a worker dies.
        work = cloudpickle.dumps(partial(_run_alone, job))
        return client.submit(bayesfish_chunk, work, pure=False)

    return submit


def _run_alone(job: Job) -> Outcome:
    with threadpool_limits(1):
        return run(job)


@contextmanager
def _explained(client: Any, saving: bool) -> Iterator[None]:
    from distributed import KilledWorker
    from distributed.comm import CommClosedError

    lost = CancelledError, CommClosedError
    after = (
        "The finished chunks are kept, and the same run will go on from them."
        if saving
        else "Give a `checkpoint` folder, so that finished chunks are kept."
    )
    try:
        yield
    except InputError:
        raise
    except KilledWorker:
        raise InputError(
            "Dask workers kept dying on one chunk, as when memory runs out. Lower `chunk_size`. "
            + after
        ) from None
    except Exception as error:
        if isinstance(error, ImportError) and error.name == "bayesfish":
            raise InputError(f"{error} {after}") from None
        if client.status == "running" and not isinstance(error, lost):
            raise
        raise InputError(
            "The Dask scheduler has gone away, or cancelled the work. Start it again, or run on "
            f"this machine. {after}"
        ) from None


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
