import os
import subprocess
import sys
import time

import pytest
import xarray as xr

import bayesfish as bf

distributed = pytest.importorskip("distributed")
pytestmark = pytest.mark.slow


@pytest.fixture
def evaluate(make_om):
    om = make_om("production", 8)
    return lambda **how: bf.evaluate(om, {"a": {"rule": "constant-catch"}}, years=3, seed=1, **how)


@pytest.fixture
def other_bayesfish(tmp_path):
    """The environment of a process in which importing bayesfish runs this text."""

    def environment(text):
        (tmp_path / "bayesfish").mkdir()
        (tmp_path / "bayesfish/__init__.py").write_text(text)
        return {"PYTHONPATH": str(tmp_path)}

    return environment


@pytest.fixture
def dask(tmp_path):
    """Starts a scheduler or a worker on this machine's loopback."""
    started, file = [], tmp_path / "scheduler.json"

    def start(kind, environment=None):
        command = [sys.executable, "-m", f"distributed.cli.dask_{kind}", "--host", "127.0.0.1"]
        command += [
            "--no-dashboard",
            "--dashboard-address",
            "127.0.0.1:0",
            "--scheduler-file",
            file,
        ]
        command += ["--port", "0"] if kind == "scheduler" else ["--no-nanny", "--nthreads", "1"]
        settings = {"env": os.environ | (environment or {}), "stderr": subprocess.DEVNULL}
        started.append(subprocess.Popen(command, cwd=tmp_path if environment else None, **settings))
        return started[-1]

    def connect():
        client = distributed.Client(scheduler_file=str(file), set_as_default=False, timeout=60)
        client.wait_for_workers(1, timeout=60)
        return client

    start.connect = connect
    yield start
    for process in started:
        process.kill()
        process.wait()


def test_a_worker_with_another_version_is_refused(evaluate, dask, other_bayesfish):
    dask("scheduler")
    dask("worker", other_bayesfish("__version__ = '0.0.9'"))
    with dask.connect() as client, pytest.raises(bf.InputError) as refusal:
        evaluate(client=client)
    assert "has bayesfish 0.0.9" in str(refusal.value) and bf.__version__ in str(refusal.value)


def test_the_scheduler_needs_no_bayesfish_and_its_loss_keeps_the_chunks(
    evaluate, dask, other_bayesfish, tmp_path
):
    scheduler = dask("scheduler", other_bayesfish("raise ImportError"))
    dask("worker")

    def kill(label, done, total):
        if done == 2:
            scheduler.kill()
            time.sleep(0.2)

    saving = {"chunk_size": 1, "checkpoint": tmp_path / "chunks"}
    with dask.connect() as client:
        xr.testing.assert_identical(evaluate(client=client).data, evaluate().data)
        with pytest.raises(bf.InputError, match=r"scheduler has gone away.*chunks are kept"):
            evaluate(client=client, progress=kill, **saving)
    assert len(list(tmp_path.glob("chunks/*/*.nc"))) >= 2
    xr.testing.assert_identical(evaluate(**saving).data, evaluate().data)
