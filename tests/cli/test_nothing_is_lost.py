import errno
import json
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

import bayesfish as bf
from bayesfish.mse.checkpoint import Checkpoint
from bayesfish.study.run import run_study

MSE = """
[mse]
iterations = 30
years = 4
chunk_size = 10
workers = 1
[[mse.procedures]]
estimator = { use = "shortcut", sd = 0.3 }
rule = "hockey-stick"
"""
# Stands still with half of the new fit written, for the test to kill it there.
STALLING = """
import pathlib, sys, time
write = pathlib.Path.write_bytes
def stall(path, content):
    if path.suffix != ".nc":
        return write(path, content)
    write(path, content[: len(content) // 2])
    print("writing", flush=True)
    time.sleep(600)
pathlib.Path.write_bytes = stall
from bayesfish.cli.main import main
main()
"""


@pytest.mark.slow
def test_a_run_that_is_killed_while_it_writes_leaves_the_earlier_fit(bayesfish, study, undrawn):
    bayesfish("fit", study())
    again = ["fit", str(study()), "--seed", "2"]
    command = [sys.executable, "-c", STALLING, *again, "--force"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        said = process.stdout.readline()
        process.kill()
    assert said == "writing\n" and list(Path("results").glob(".fit.*"))
    assert bf.load("results/fit.nc").seed == 1
    # The stopped run goes on, and does not mistake the earlier fit for its own.
    assert bayesfish(*again).status == 0
    assert bf.load("results/fit.nc").seed == 2 and not list(Path("results").glob(".fit.*"))


def test_a_full_disk_leaves_the_earlier_results(bayesfish, study, undrawn, monkeypatch):
    bayesfish("fit", study())
    before = {path: path.read_bytes() for path in Path("results").glob("[!.]*")}
    write = Path.write_bytes

    def fill(path, content):
        write(path, content[:2000])
        if len(content) > 2000:
            raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(Path, "write_bytes", fill)
    done = bayesfish("fit", study(), "--seed", 2, "--force")
    assert done.status == 2 and "No space left" in done.err
    assert {path: path.read_bytes() for path in before} == before


@pytest.mark.slow
def test_a_stopped_mse_resumes_with_the_same_numbers(bayesfish, study, undrawn, monkeypatch):
    path = study(MSE)
    whole = run_study(path, "whole").results["performance"]

    def interrupt(label, done, total):
        if "MSE" in label and done == 20:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        run_study(path, "results", progress=interrupt)
    assert bf.load("results/fit.nc").converged
    assert not json.loads(Path("results/summary.json").read_text())["complete"]
    assert bayesfish("run", study(MSE.replace("0.3", "0.2"), "other.toml")).status == 2

    written, write = [], Checkpoint.write
    monkeypatch.setattr(
        Checkpoint, "write", lambda *given: written.append(given[1]) or write(*given)
    )
    done = bayesfish("run", path)
    assert done.status == 0 and "Maximising" not in done.err
    assert written == [range(20, 30)]
    pd.testing.assert_frame_equal(bf.load("results/mse.nc").performance(), whole)


def test_the_fit_and_its_report_outlive_a_later_refusal(bayesfish, study, undrawn):
    relation = '[operating_model]\nrelations = [{ use = "density-dependent-m", m0 = 1, m1 = 1 }]'
    done = bayesfish("run", study(f"{relation}\n[forecast]"))
    assert done.status == 2 and "--fit" in done.err
    assert bf.load("results/fit.nc").converged and Path("results/report.html").exists()
    assert bayesfish("run", study("[forecast]"), "--fit", "results", "--force").status == 0


def test_an_edited_record_cannot_remove_files_elsewhere(bayesfish, study, undrawn):
    Path("results").mkdir()
    Path("mine.txt").write_text("mine")
    record = {"files": ["../mine.txt", str(Path("mine.txt").absolute())], "saved": []}
    Path("results/.bayesfish-run.json").write_text(json.dumps(record))
    assert bayesfish("fit", study(), "--force").status == 0
    assert Path("mine.txt").exists()
