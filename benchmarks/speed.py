"""The table of speeds. Run it on a machine that is doing nothing else.

    python benchmarks/speed.py [--runs 3] [WORD ...]

Only the rows whose names hold one of the words are run. Real stocks come through `bf.datasets`.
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

HERE = Path(__file__).parent
PLAICE = """seed = {seed}
[data]
dataset = "{stock}"
[model]
use = "a4a"
f = "~ te(replace(age, age > 9, 9), year, k = c(6, 8))"
q = "~ s(age, k = 6)"
"""
SWORDFISH = 'seed = {seed}\n[data]\ndataset = "{stock}"\n[model]\nuse = "production"\n'

# From a seed to a figure and the peak memory in MB.
Measure = Callable[[int], tuple[float, float]]


def run(
    arguments: list[str], environment: dict[str, str] | None = None
) -> tuple[str, float, float]:
    """A Python process's output, seconds and peak memory."""
    with tempfile.TemporaryFile("w+") as output, tempfile.TemporaryFile("w+") as errors:
        began = time.perf_counter()
        process = subprocess.Popen(
            [sys.executable, *arguments],
            stdout=output,
            stderr=errors,
            env={**os.environ, **(environment or {})},
        )
        _, status, usage = os.wait4(process.pid, 0)
        elapsed = time.perf_counter() - began
        output.seek(0)
        errors.seek(0)
        if status:
            raise SystemExit(f"{' '.join(arguments)} failed:\n{errors.read()[-3000:]}")
        return output.read(), elapsed, usage.ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)


def case(name: str, *numbers: int) -> Measure:
    def measure(seed: int) -> tuple[float, float]:
        output, _, memory = run([str(HERE / "speed_cases.py"), name, *map(str, (seed, *numbers))])
        return float(output.split()[-1]), memory

    return measure


def command(*words: str, study: str = "", stock: str = "", cold: bool = False) -> Measure:
    """With `cold`, every cache starts empty, as on the first run after installing."""

    def measure(seed: int) -> tuple[float, float]:
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "study.toml")
            path.write_text(study.format(seed=seed, stock=stock))
            more = [str(path)] * bool(study) + ["--out", f"{folder}/out"] * ("fit" in words)
            caches = dict.fromkeys(("NUMBA_CACHE_DIR", "MPLCONFIGDIR"), folder) if cold else None
            return run(["-m", "bayesfish", *words, *more], caches)[1:]

    return measure


class Row(NamedTuple):
    name: str
    measure: Measure
    unit: str = "s"
    target: str = ""
    stated: str = ""
    baselines: tuple[tuple[str, Measure], ...] = ()


JAGS = (("JAGS", case("jags")),) if shutil.which("jags") else ()
ROWS = [
    Row(
        "Plaice, a4a, sampling",
        case("plaice"),
        "ESS/s",
        "1,500",
        "FLa4a 1.0",
        (("PyMC", case("plaice_pymc")),),
    ),
    Row(
        "Swordfish, production, sampling",
        case("swordfish"),
        "ESS/s",
        "600; 100 x JAGS",
        "JABBA 2.1",
        (("PyMC", case("swordfish_pymc")), *JAGS),
    ),
    Row(
        "`fit` plaice, with its report",
        command("fit", study=PLAICE, stock="plaice"),
        "s",
        "15",
        "FLa4a 390",
    ),
    Row(
        "`fit` swordfish, with its report",
        command("fit", study=SWORDFISH, stock="swordfish"),
        "s",
        "15",
    ),
    Row(
        "`fit` plaice, first run",
        command("fit", study=PLAICE, stock="plaice", cold=True),
        "s",
        "45",
    ),
    Row(
        "`fit` swordfish, first run",
        command("fit", study=SWORDFISH, stock="swordfish", cold=True),
        "s",
        "45",
    ),
    Row(
        "`fit` another stock: plaice to 2008",
        command("fit", study=PLAICE, stock="plaice-2008"),
        "s",
        "20",
    ),
    Row("`fit` another stock: bigeye", command("fit", study=SWORDFISH, stock="bigeye"), "s", "20"),
    Row("Five-peel retrospective of plaice", case("retrospective"), "s", "15"),
    Row("ML refit of plaice in the loop", case("ml_refit"), "ms", "40", "FLa4a 1,800"),
    Row("1,000 bootstrap refits of albacore", case("bootstrap"), "s", "2"),
    Row("ices-xsa, 1,000 iterations, 12 years", case("ices_xsa"), "s", "8", "FLR 470"),
    Row("Shortcut, 10,000 iterations, 50 years", case("shortcut"), "s", "3; 1,000 MB"),
    Row("biodyn, 1,000 iterations, 30 years", case("biodyn"), "s", "10"),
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
    Row("Scaling: a4a fit, 150 years, 40 ages", case("large_fit"), "s", "completes"),
]


def short(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("words", nargs="*")
    parser.add_argument("--runs", type=int, default=3)
    parser.add_argument("--no-baselines", action="store_true")
    options = parser.parse_args()
    print("| Case | Median | Peak MB | Target | Baseline, one run | R tool, as stated |")
    print("|---|---|---|---|---|---|")
    for row in ROWS:
        if options.words and not any(word in row.name for word in options.words):
            continue
        figures, memories = zip(*map(row.measure, range(1, options.runs + 1)), strict=True)
        baselines = () if options.no_baselines else row.baselines
        beside = "; ".join(f"{name} {short(measure(1)[0])}" for name, measure in baselines)
        median = f"{short(statistics.median(figures))} {row.unit}"
        cells = row.name, median, f"{max(memories):,.0f}", row.target, beside, row.stated
        print(f"| {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
