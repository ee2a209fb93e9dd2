"""The whole path on a simulated stock, whose truth is known."""

import time
import tomllib
from pathlib import Path

from bayesfish._progress import Progress
from bayesfish.data.simulate import simulate_stock
from bayesfish.data.write import write_lowestoft
from bayesfish.study.folder import Folder, finished_verdict, locked
from bayesfish.study.plan import make_plan
from bayesfish.study.request import Request
from bayesfish.study.run import StudyResult, execute
from bayesfish.study.settings import Study

_STUDY = """\
# The study of `bayesfish demo`. Change it, and then: bayesfish run demo.toml --out again
title = "A simulated stock with a known truth"
seed = {seed}

[data]
stock = "demo-data"

[model]
use = "catch-at-age"

[diagnostics]
checks = ["convergence", "residuals", "predictive", "retrospective"]
peels = 3

[operating_model]
blim = 35_000

[forecast]
years = 5
f = "fmsy"
catch_options = true

[mse]
iterations = 200
years = 15

[[mse.procedures]]
name = "ICES rule on XSA"
estimator = {{ use = "xsa", qage = 5, shrink_ages = 2 }} # older fish are all caught alike
rule = {{ use = "ices", ftarget = "0.8 fmsy" }}

[[mse.procedures]]
name = "Fishing harder"
estimator = "shortcut" # the true stock, seen with error
rule = {{ use = "constant-f", f = "1.2 fmsy" }}
"""


def run_demo(out: Path, seed: int, force: bool, progress: Progress | None) -> StudyResult | bool:
    """Also leaves the study and its data in `out`, as a start for one's own.

    Where `out` is up to date, it returns only whether the fit there converged.
    """
    began, text = time.perf_counter(), _STUDY.format(seed=seed)
    request = Request(Study(**tomllib.loads(text)), out, "demo.toml")
    simulation = simulate_stock(seed=seed, years=30, ages=8, indices=2, name="Simulated stock")
    plan = make_plan(request, stock=simulation.stock)
    identity = plan.identity()
    if not force and (converged := finished_verdict(out, identity)) is not None:
        return converged
    with locked(out):
        folder = Folder(out, identity, force)
        write_lowestoft(simulation.stock, out / "demo-data")
        folder.save("demo.toml", text)
        return execute(plan, folder, progress, began, truth=simulation)
