"""The model `production` with constant q in JAGS, which JABBA uses: a baseline for `speed.py`.

The priors are the ones that bayesfish chose for the stock. Two chains run side by side.
"""

import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np
import xarray as xr

import bayesfish as bf
from bayesfish.inference.mixing import mixing_table

MODEL = """
model {
  r ~ dgamma(r_prior[1], r_prior[2])
  K ~ dlnorm(K_prior[1], K_prior[2])
  b0 ~ dlnorm(b0_prior[1], b0_prior[2])
  process_sd ~ dlnorm(process_sd_prior[1], process_sd_prior[2])
  for (i in 1:length(level_mean)) {
    level[i] ~ dlnorm(level_mean[i], level_prior[2])
    sigma[i] ~ dlnorm(sigma_prior[1], sigma_prior[2])
  }
  P[1] ~ dlnorm(log(b0), process_sd^-2)
  for (y in 1:length(catch)) {
    P[y + 1] ~ dlnorm(log(max(P[y] + r * P[y] * (1 - P[y]) - catch[y] / K, 0.001)), process_sd^-2)
  }
  for (n in 1:length(observed)) {
    observed[n] ~ dnorm(log(level[index[n]] * (P[year[n]] + P[year[n] + 1]) / 2),
                        1 / (variance[n] + sigma[index[n]]^2))
  }
}
"""
WATCHED = ("r", "K", "b0", "process_sd", "level", "sigma", "P")
BURN_IN, STEPS, THIN = 10_000, 100_000, 20


def as_r(values: dict) -> str:
    return "".join(
        f'"{name}" <- c({", ".join(map(repr, np.ravel(value).tolist()))})\n'
        for name, value in values.items()
    )


def inputs(stock: bf.Stock) -> tuple[dict, dict]:
    """The data with the priors' settings, and starting values."""
    problem = bf.model("production", q_drift=0)._problem(stock)
    priors, data = problem.priors, problem.data
    levels = [problem.model.priors[f"unfished_index[{name}]"].median for name in problem.names]
    lognormal = {name: priors[name] for name in ("K", "b0", "process_sd", "sigma")}
    lognormal["level"] = priors["unfished_index"]
    given = {f"{name}_prior": (np.log(p.median), p.sigma**-2) for name, p in lognormal.items()}
    given |= {"r_prior": (priors["r"].alpha, priors["r"].beta), "level_mean": np.log(levels)}
    given |= {"catch": data.catch[:, 0], "year": data.cells[:, 0] + 1}
    given |= {"index": data.cells[:, 1] + 1}
    given |= {"observed": data.points[:, 0], "variance": data.points[:, 2]}
    start = {"r": 0.3, "K": 2 * priors["K"].median, "level": np.array(levels) / 1.6}
    return given, start | {"P": np.full(len(stock.years) + 1, 0.8)}


def run_jags(stock: bf.Stock, seed: int) -> tuple[float, xr.Dataset]:
    """The seconds that JAGS took, and its draws under our names."""
    given, start = inputs(stock)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "model.bug").write_text(MODEL)
        (folder / "data.R").write_text(as_r(given))
        for chain in (0, 1):
            generator = '".RNG.name" <- "base::Mersenne-Twister"\n'
            own = as_r(start | {".RNG.seed": 2 * seed + chain})
            (folder / f"start{chain}.R").write_text(generator + own)
            script = ['model in "model.bug"', 'data in "data.R"', "compile"]
            script += [f'parameters in "start{chain}.R"', "initialize", f"update {BURN_IN}"]
            script += [f"monitor {watched}, thin({THIN})" for watched in WATCHED]
            script += [f"update {STEPS}", f'coda *, stem("{chain}")', "exit"]
            (folder / f"run{chain}").write_text("\n".join(script) + "\n")
        began = time.perf_counter()
        chains = [
            subprocess.Popen(["jags", f"run{chain}"], cwd=folder, stdout=subprocess.DEVNULL)
            for chain in (0, 1)
        ]
        if any([chain.wait() for chain in chains]):  # noqa: C419 (wait for both)
            raise SystemExit("JAGS failed.")
        seconds = time.perf_counter() - began
        labels = [line.split()[0] for line in (folder / "0index.txt").read_text().splitlines()]
        values = np.array([np.loadtxt(folder / f"{c}chain1.txt")[:, 1] for c in (0, 1)])
    by_label = dict(zip(labels, values.reshape(2, len(labels), -1).swapaxes(0, 1), strict=True))
    draws = xr.Dataset({label: (("chain", "draw"), v) for label, v in by_label.items()})
    draws["msy"] = draws["r"] * draws["K"] / 4
    draws["b_bmsy"] = 2 * draws[f"P[{len(stock.years)}]"]
    return seconds, draws


def ess_per_second(stock: bf.Stock, seed: int) -> float:
    seconds, draws = run_jags(stock, seed)
    return mixing_table(draws)["ess_bulk"].min() / seconds


if __name__ == "__main__":
    swordfish = bf.datasets.load("swordfish")
    elapsed, theirs = run_jags(swordfish, seed=1)
    print(f"JAGS: {elapsed:.0f} s, smallest ESS {mixing_table(theirs)['ess_bulk'].min():.0f}")
    ours = bf.model("production", q_drift=0).sample(swordfish, seed=1).posterior.isel(year=-1)
    for quantity in ("r", "K", "msy", "b_bmsy"):
        both = (
            np.quantile(found[quantity], [0.05, 0.5, 0.95]).round(3) for found in (theirs, ours)
        )
        print(quantity, "JAGS {}, bayesfish {}".format(*both))
