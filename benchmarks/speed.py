"""The table of speeds. Run it on a machine that is doing nothing else.

    python benchmarks/speed.py [--runs 3] [--against FOLDER] [WORD ...]

Only the rows whose names hold one of the words are run. Real stocks come through `bf.datasets`.
`--against` names a checkout of the first release, whose runs alternate with ours.
"""

import argparse
import os
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

HERE = Path(__file__).resolve().parent
PLAICE = """seed = {seed}
[data]
dataset = "{stock}"
[model]
use = "a4a"
f = "~ te(replace(age, age > 9, 9), year, k = c(6, 8))"
q = "~ s(age, k = 6)"
"""
SWORDFISH = 'seed = {seed}\n[data]\ndataset = "{stock}"\n[model]\nuse = "production"\n'
DEFAULT = 'seed = {seed}\n[data]\ndataset = "{stock}"\n'
# The first release has no such setting, and behaves so.
STEADY_Q = "q_drift = 0\n"

# From a seed and a checkout to a figure and the peak memory in MB.
Measure = Callable[[int, Path], tuple[float, float]]


def run(
    tree: Path, arguments: list[str], environment: dict[str, str] | None = None
) -> tuple[str, float, float]:
    """A Python process's output, seconds and peak memory."""
    paths = f"{tree}{os.pathsep}{tree / 'benchmarks'}"
    with tempfile.TemporaryFile("w+") as output, tempfile.TemporaryFile("w+") as errors:
        began = time.perf_counter()
        process = subprocess.Popen(
            [sys.executable, "-P", *arguments],
            stdout=output,
            stderr=errors,
            env={**os.environ, "PYTHONPATH": paths, **(environment or {})},
        )
        _, status, usage = os.wait4(process.pid, 0)
        elapsed = time.perf_counter() - began
        output.seek(0)
        errors.seek(0)
        if status:
            raise SystemExit(f"{' '.join(arguments)} failed:\n{errors.read()[-3000:]}")
        return output.read(), elapsed, usage.ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)


def case(name: str, *numbers: int) -> Measure:
    def measure(seed: int, tree: Path) -> tuple[float, float]:
        output, _, memory = run(
            tree, [str(tree / "benchmarks/speed_cases.py"), name, *map(str, (seed, *numbers))]
        )
        return float(output.split()[-1]), memory

    return measure


def whole(name: str, cold: bool = False) -> Measure:
    """A case's time from the start of its process."""

    def measure(seed: int, tree: Path) -> tuple[float, float]:
        with tempfile.TemporaryDirectory() as folder:
            caches = {"NUMBA_CACHE_DIR": folder, "PYTENSOR_FLAGS": f"base_compiledir={folder}"}
            arguments = [str(tree / "benchmarks/speed_cases.py"), name, str(seed)]
            return run(tree, arguments, caches if cold else None)[1:]

    return measure


def command(*words: str, study: str = "", stock: str = "", cold: bool = False) -> Measure:
    """With `cold`, every cache starts empty, as on the first run after installing."""

    def measure(seed: int, tree: Path) -> tuple[float, float]:
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "study.toml")
            path.write_text(
                study.format(seed=seed, stock=stock).replace(
                    STEADY_Q, STEADY_Q * (tree == HERE.parent)
                )
            )
            more = [str(path)] * bool(study) + ["--out", f"{folder}/out"] * (
                words[0] in ("fit", "diagnose")
            )
            caches = dict.fromkeys(("NUMBA_CACHE_DIR", "MPLCONFIGDIR"), folder) if cold else None
            return run(tree, ["-m", "bayesfish", *words, *more], caches)[1:]

    return measure


class Row(NamedTuple):
    name: str
    measure: Measure
    unit: str = "s"
    target: str = ""
    stated: str = ""
    baselines: tuple[tuple[str, Measure], ...] = ()
    once: bool = False
    is_new: bool = False


JAGS = (("JAGS", case("jags")),) if shutil.which("jags") else ()
A4A, STEADY = (
    {"study": PLAICE, "stock": "plaice"},
    {"study": SWORDFISH + STEADY_Q, "stock": "swordfish"},
)
COD, NEW = {"study": DEFAULT, "stock": "cod"}, {"once": True, "is_new": True}
ROWS = [
    Row(
        "Plaice, a4a, sampling",
        case("plaice"),
        "ESS/s",
        "3,000",
        "FLa4a 1.0",
        (("PyMC", case("plaice_pymc")),),
    ),
    Row(
        "Swordfish, steady q, sampling",
        case("swordfish"),
        "ESS/s",
        "1,500",
        "JABBA 2.1",
        (("PyMC", case("swordfish_pymc")), *JAGS),
    ),
    Row("Swordfish, drifting q, sampling", case("swordfish_drifting"), "ESS/s", **NEW),
    Row("Cod, state-space, sampling", case("cod"), "ESS/s", "100", **NEW),
    Row("`fit` plaice, with its report", command("fit", **A4A), "s", "5; 450 MB", "FLa4a 390"),
    Row("`fit` swordfish, with its report", command("fit", **STEADY), "s", "5"),
    Row("`fit` cod, with its report", command("fit", **COD), "s", "20", **NEW),
    Row("`fit` plaice, first run", command("fit", **A4A, cold=True), "s", "15", once=True),
    Row("`fit` swordfish, first run", command("fit", **STEADY, cold=True), "s", "15", once=True),
    Row("`fit` cod, first run", command("fit", **COD, cold=True), "s", "45", **NEW),
    Row("`diagnose` plaice", command("diagnose", **A4A), "s", "30", once=True),
    Row("`diagnose` swordfish", command("diagnose", **STEADY), "s", "30", once=True),
    Row("Extended plaice, sampling", case("extended"), "ESS/s", "100", **NEW),
    Row("Extended plaice, from process start", whole("extended_fit"), "s", "30", **NEW),
    Row("Extended plaice, first run", whole("extended_fit", cold=True), "s", "120", **NEW),
    Row("Extended plaice, five peels", case("extended_peels"), "s", "300", **NEW),
    Row("sam, ML fit of cod", case("sam"), "s", "0.66", "SAM 3.3", **NEW),
    Row("sam in the loop, for 1,000 x 20 years", case("sam_loop"), "min", "20", **NEW),
    Row("Five-peel retrospective of plaice", case("retrospective")),
    Row("ML refit of plaice in the loop", case("ml_refit"), "ms", "10", "FLa4a 1,800"),
    Row("1,000 bootstrap refits of albacore", case("bootstrap"), "s", "2"),
    Row("ices-xsa, 1,000 iterations, 12 years", case("ices_xsa"), "s", "8", "FLR 470"),
    Row("Shortcut, 10,000 iterations, 50 years", case("shortcut"), "s", "3; 1,000 MB"),
    Row("biodyn, 1,000 iterations, 30 years", case("biodyn"), "s", "3"),
    Row("`--help`", command("--help"), "s", "0.4"),
    Row("`check` plaice's data", command("check", "--dataset", "plaice"), "s", "2"),
    Row("`check` plaice's study", command("check", study=PLAICE, stock="plaice"), "s", "2"),
    Row("Scaling: shortcut, 10,000 x 50, summaries", case("shortcut", 10_000, 50, 100)),
    Row(
        "Scaling: shortcut, 100,000 x 50, summaries",
        case("shortcut", 100_000, 50, 100),
        "s",
        "12 x the first",
    ),
    Row(
        "Scaling: shortcut, 10,000 x 500, summaries",
        case("shortcut", 10_000, 500, 100),
        "s",
        "12 x the first",
    ),
    Row("Scaling: gradient, 60 years, 10 ages", case("gradient", 60, 10), "µs"),
    Row("Scaling: gradient, 150 years, 40 ages", case("gradient", 150, 40), "µs", "15 x the last"),
    Row("Scaling: state-space gradient, 30 years", case("state_gradient", 30), "µs", **NEW),
    Row(
        "Scaling: state-space gradient, 300 years",
        case("state_gradient", 300),
        "µs",
        "12 x the last",
        **NEW,
    ),
    Row("Scaling: a4a fit, 150 years, 40 ages", case("large_fit"), "s", "completes", once=True),
]


def short(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("words", nargs="*")
    parser.add_argument("--runs", type=int, default=3)
    parser.add_argument("--baselines", action="store_true", help="time PyMC's NUTS and JAGS too")
    parser.add_argument("--against", type=Path)
    options, here = parser.parse_args(), HERE.parent
    print("| Case | Median | Peak MB | Target | First release | Others |")
    print("|---|---|---|---|---|---|")
    for row in ROWS:
        if options.words and not any(word in row.name for word in options.words):
            continue
        trees = [here, options.against.resolve()] if options.against and not row.is_new else [here]
        seeds = range(1, 2 if row.once else options.runs + 1)
        runs = [[row.measure(seed, tree) for tree in trees] for seed in seeds]
        ours, *old = (statistics.median(run[k][0] for run in runs) for k in range(len(trees)))
        others = [
            f"{name} {short(work(1, here)[0])}" for name, work in row.baselines * options.baselines
        ]
        cells = [row.name, f"{short(ours)} {row.unit}", f"{max(run[0][1] for run in runs):,.0f}"]
        cells += [row.target, "".join(f"{short(value)} (x {ours / value:.2f})" for value in old)]
        print(
            f"| {' | '.join(cells)} | {'; '.join(filter(None, [*others, row.stated]))} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
