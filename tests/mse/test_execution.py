import tracemalloc

import pandas as pd
import pytest
import xarray as xr

import bayesfish as bf
from bayesfish.mse import execution

NOISY = {"implementation": {"sd": 0.1}, "observation": {"autocorrelation": 0.3}}


@pytest.fixture(scope="module")
def evaluate(make_om):
    relations = [
        bf.DensityDependentM(0.3, 0.15, cv=0.1, stock="cod"),
        bf.Relation(source="cod", target="tuna", affects="r", power=-0.2),
    ]
    om = bf.combine([make_om("age", 12), make_om("production", 12)], relations=relations)
    procedures = {
        "refits": {"cod": {"use": "ices-xsa", **NOISY}, "tuna": "biodyn"},
        "simple": {
            "cod": {"rule": "index-slope"},
            "tuna": {"estimator": "shortcut", "rule": "ices"},
        },
    }
    return lambda seed=1, **options: bf.evaluate(om, procedures, years=6, seed=seed, **options)


@pytest.fixture(scope="module")
def assert_usual(evaluate):
    usual = evaluate(chunk_size=12, workers=1)

    def check(result):
        xr.testing.assert_identical(result.data, usual.data)
        pd.testing.assert_frame_equal(result.performance(), usual.performance(), check_exact=True)

    return check


@pytest.mark.slow
@pytest.mark.parametrize(("size", "workers"), [(1, 3), (5, 1), (None, None)])
def test_chunks_and_workers_change_nothing(evaluate, assert_usual, size, workers):
    assert_usual(evaluate(chunk_size=size, workers=workers))


@pytest.mark.slow
def test_a_stopped_run_resumes(evaluate, assert_usual, tmp_path, monkeypatch):
    def stop(label, done, total):
        if done == 6:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        evaluate(chunk_size=2, checkpoint=tmp_path, progress=stop)
    next(tmp_path.glob("*/2-4.nc")).write_bytes(b"damaged")
    ran, run = [], execution.run
    monkeypatch.setattr(
        execution, "run", lambda job, stopped: ran.extend(job.chunks[0].iterations) or run(job)
    )
    assert_usual(evaluate(chunk_size=5, checkpoint=tmp_path))
    assert sorted(ran) == [2, 3, *range(6, 12)]
    ran.clear()
    evaluate(seed=2, checkpoint=tmp_path)
    assert sorted(ran) == list(range(12))


def test_chunks_of_an_edited_function_are_not_reused(make_om, tmp_path):
    def tac(share):
        procedure = bf.Procedure(rule=lambda known: known["last_tac"] * share)
        result = bf.evaluate(make_om(), procedure, years=2, seed=1, checkpoint=tmp_path)
        return result.data["tac"].max("iteration").values.ravel()[-1]

    assert tac(0.5) == tac(0.5) == 2 * tac(0.25) and len(list(tmp_path.iterdir())) == 2


@pytest.mark.slow
def test_a_dask_cluster_gives_the_same_even_when_a_worker_is_killed(evaluate, assert_usual):
    distributed = pytest.importorskip("distributed")
    local = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "scheduler_kwargs": {"dashboard": False},
    }
    with distributed.LocalCluster(n_workers=2, threads_per_worker=1, **local) as cluster:
        assert_usual(evaluate(chunk_size=4, client=cluster.scheduler_address))
        victim = cluster.workers[0].process.process

        def kill(label, done, total):
            if done == 2:
                cluster.sync(victim.kill)

        with distributed.Client(cluster) as client:
            assert_usual(evaluate(chunk_size=1, client=client, progress=kill))
        assert not victim.is_alive()


@pytest.mark.slow
def test_memory_does_not_grow_with_the_iterations_under_summaries(make_om):
    def peak(iterations):
        om, procedure = make_om(iterations=iterations), {"estimator": "shortcut", "rule": "ices"}
        tracemalloc.start()
        bf.evaluate(om, {"p": procedure}, years=10, seed=1, keep=100, workers=1)
        most = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return most

    assert peak(40_000) < 1.3 * peak(4000)
