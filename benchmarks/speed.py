"""The table of speeds. Run it on a machine that is doing nothing else.

    python benchmarks/speed.py [--runs 3] [--against FOLDER] [WORD ...]

Only the rows whose names hold one of the words are run. Real stocks come through `bf.datasets`.
`--against` names a checkout of another version, whose runs alternate with ours.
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
COD = DEFAULT + '[model]\nuse = "state-space"\nsurvival_correlation = "age"\n'
STEADY_Q = "q_drift = 0\n"
NEW_STOCK = ("BAYESFISH_CACHE",)
FIRST_RUN = (*NEW_STOCK, "NUMBA_CACHE_DIR", "MPLCONFIGDIR")

# From a seed and a checkout to a figure and the peak memory in MB.
Measure = Callable[[int, Path], tuple[float, float]]


def run(
    tree: Path, arguments: list[str], environment: dict[str, str] | None = None
) -> tuple[str, float, float]:
    """A Python process's output, seconds and peak memory."""
    paths = f"{tree}{os.pathsep}{HERE}"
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
            tree, [str(HERE / "speed_cases.py"), name, *map(str, (seed, *numbers))]
        )
        return float(output.split()[-1]), memory

    return measure


def empty_caches(folder: str, which: tuple[str, ...]) -> dict[str, str]:
    """With the public stocks still at hand, which share their folder with the tapes."""
    from platformdirs import user_cache_path

    stocks = os.environ.get("BAYESFISH_CACHE") or user_cache_path("bayesfish")
    known = {"BAYESFISH_DATA": os.environ.get("BAYESFISH_DATA", str(stocks))}
    return known | dict.fromkeys(which, folder)


def command(*words: str, study: str = "", stock: str = "", empty: tuple[str, ...] = ()) -> Measure:
    """The caches of the variables in `empty` start empty. Any others are filled by a run before."""
    warmed = set()

    def measure(seed: int, tree: Path) -> tuple[float, float]:
        if empty != FIRST_RUN and words[0] != "diagnose" and tree not in warmed:
            warmed.add(tree)
            measure(seed, tree)
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "study.toml")
            path.write_text(study.format(seed=seed, stock=stock))
            more = [str(path)] * bool(study)
            more += ["--out", f"{folder}/out"] * (words[0] in ("fit", "diagnose"))
            return run(tree, ["-m", "bayesfish", *words, *more], empty_caches(folder, empty))[1:]

    return measure


class Row(NamedTuple):
    name: str
    measure: Measure
    unit: str = "s"
    stated: str = ""
    baselines: tuple[tuple[str, Measure], ...] = ()
    once: bool = False


PYMC = {name: (("PyMC", case(f"{name}_pymc")),) for name in ("plaice", "swordfish")}
JAGS = (("JAGS", case("jags")),) if shutil.which("jags") else ()
STUDIES = {"plaice": PLAICE, "swordfish": SWORDFISH + STEADY_Q, "cod": COD}
RUNS = {"": (), ", new stock": NEW_STOCK, ", first run": FIRST_RUN}
ROWS = [
    Row("Plaice, a4a, sampling", case("plaice"), "ESS/s", "FLa4a 1.0", PYMC["plaice"]),
    Row(
        "Swordfish, steady q, sampling",
        case("swordfish"),
        "ESS/s",
        "JABBA 2.1",
        PYMC["swordfish"] + JAGS,
    ),
    Row("Swordfish, drifting q, sampling", case("swordfish_drifting"), "ESS/s", once=True),
    Row("Cod, state-space, sampling", case("cod"), "ESS/s"),
    Row("Extended plaice, sampling", case("extended"), "ESS/s"),
    Row("Extended cod, sampling", case("extended_cod"), "ESS/s", once=True),
    *(
        Row(
            f"`fit` {stock}{kind}",
            command("fit", study=study, stock=stock, empty=empty),
            once=bool(empty),
        )
        for kind, empty in RUNS.items()
        for stock, study in STUDIES.items()
    ),
    *(
        Row(
            f"`diagnose` {stock}", command("diagnose", study=STUDIES[stock], stock=stock), once=True
        )
        for stock in STUDIES
    ),
    Row("`--help`", command("--help")),
    Row("`check` plaice's data", command("check", "--dataset", "plaice")),
    Row("`check` plaice's study", command("check", study=PLAICE, stock="plaice")),
    Row("sam, ML fit of cod", case("sam"), stated="SAM 3.3"),
    Row("sam in the loop, for 1,000 x 20 years", case("sam_loop"), "min", once=True),
    Row("biodyn in the loop, 1,000 x 30 years", case("biodyn")),
    Row("a4a in the loop, a refit of plaice", case("ml_refit"), "ms", "FLa4a 1,800", once=True),
    Row("Extended plaice in the loop, a refit", case("extended_loop"), "ms", once=True),
    Row("A user's own model in the loop, a refit", case("own_loop"), "ms", once=True),
    Row("The same without blocks in the loop, a refit", case("plain_loop"), "ms", once=True),
    Row("Five-peel retrospective of plaice", case("retrospective"), once=True),
    Row("1,000 bootstrap refits of albacore", case("bootstrap")),
    Row("ices-xsa, 1,000 iterations, 12 years", case("ices_xsa"), stated="FLR 470"),
    Row("Shortcut, 10,000 iterations, 50 years", case("shortcut")),
    Row("Scaling: shortcut, 10,000 x 50, summaries", case("shortcut", 10_000, 50, 100), once=True),
    Row(
        "Scaling: shortcut, 100,000 x 50, summaries", case("shortcut", 100_000, 50, 100), once=True
    ),
    Row(
        "Scaling: shortcut, 10,000 x 500, summaries", case("shortcut", 10_000, 500, 100), once=True
    ),
    Row("Scaling: gradient, 60 years, 10 ages", case("gradient", 60, 10), "µs", once=True),
    Row("Scaling: gradient, 150 years, 40 ages", case("gradient", 150, 40), "µs", once=True),
    Row("Scaling: state-space gradient, 30 years", case("state_gradient", 30), "µs", once=True),
    Row("Scaling: state-space gradient, 300 years", case("state_gradient", 300), "µs", once=True),
    Row("Scaling: a4a fit, 150 years, 40 ages", case("large_fit"), once=True),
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
    print("| Case | Median | Peak MB | The other version | Other tools |")
    print("|---|---|---|---|---|")
    for row in ROWS:
        if options.words and not any(word in row.name for word in options.words):
            continue
        trees = [here, options.against.resolve()] if options.against else [here]
        seeds = range(1, 2 if row.once else options.runs + 1)
        runs = [[row.measure(seed, tree) for tree in trees] for seed in seeds]
        ours, *old = (statistics.median(run[k][0] for run in runs) for k in range(len(trees)))
        others = [
            f"{name} {short(work(1, here)[0])}" for name, work in row.baselines * options.baselines
        ]
        cells = [row.name, f"{short(ours)} {row.unit}", f"{max(run[0][1] for run in runs):,.0f}"]
        cells += ["".join(f"{short(value)} (x {ours / value:.2f})" for value in old)]
        print(
            f"| {' | '.join(cells)} | {'; '.join(filter(None, [*others, row.stated]))} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
