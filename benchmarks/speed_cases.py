"""The work that `speed.py` times. Each case runs in a process of its own, and prints one figure.

    python benchmarks/speed_cases.py NAME [NUMBER ...]

A case first does its work at a tiny size, so that loading compiled code is not timed.
"""

import logging
import sys
import time
import warnings
from collections.abc import Callable

import numpy as np

import bayesfish as bf

TUTORIAL = {"f": "~ te(replace(age, age > 9, 9), year, k = c(6, 8))", "q": "~ s(age, k = 6)"}


def seconds(work: Callable[[], object]) -> float:
    began = time.perf_counter()
    work()
    return time.perf_counter() - began


def plaice() -> tuple[bf.CatchAtAge, bf.Stock]:
    return bf.model("a4a", **TUTORIAL), bf.datasets.load("plaice")


def swordfish(q_drift: float | None = 0) -> tuple[bf.SurplusProduction, bf.Stock]:
    return bf.model("production", q_drift=q_drift), bf.datasets.load("swordfish")


def cod() -> tuple[bf.StateSpace, bf.Stock]:
    return bf.model("state-space", survival_correlation="age"), bf.datasets.load("cod")


def sampling_rate(model, stock, seed: int) -> float:
    """The time covers the search for the mode, warm-up, the derived series and the checks."""
    model.sample(stock, seed=0, draws=10, tune=10, max_draws=10)
    began = time.perf_counter()
    fit = model.sample(stock, seed=seed)
    elapsed = time.perf_counter() - began
    if not fit.converged:
        raise SystemExit(fit.warnings[0])
    return fit.statistics["ess_min"] / elapsed


def pymc_rate(model, stock, seed: int, from_mode: bool) -> float:
    """PyMC's own NUTS on the plain graph, with its compiling and any search left out."""
    import arviz
    import pymc

    logging.getLogger("pymc").setLevel(logging.ERROR)
    with model.build(stock) as graph:
        trace = pymc.sample(
            300,
            tune=500,
            chains=2,
            cores=2,
            random_seed=seed,
            nuts_sampler="pymc",
            progressbar=False,
            compute_convergence_checks=False,
            initvals=pymc.find_MAP(progressbar=False, include_transformed=False)
            if from_mode
            else None,
        )
    names = [v.name for v in (*graph.free_RVs, *graph.deterministics) if v.ndim < 2]
    sizes = arviz.ess(trace, var_names=names, method="bulk")
    return min(float(sizes[name].min()) for name in names) / trace.posterior.attrs["sampling_time"]


def retrospective(seed: int) -> float:
    model, stock = plaice()
    fit = model.sample(stock, seed=seed)
    return seconds(lambda: bf.diagnose.retrospective(fit, peels=5, seed=seed))


def ml_refit(seed: int) -> float:
    return refit_in_loop(*plaice(), seed, 20)


def bootstrap(seed: int) -> float:
    fit = bf.model("biodyn").optimize(bf.datasets.load("albacore"), seed=seed)
    bf.diagnose.bootstrap(fit, replicates=10, seed=seed)
    return seconds(lambda: bf.diagnose.bootstrap(fit, replicates=1000, seed=seed))


def mse_seconds(om, procedure, years: int, seed: int, small=None, **options) -> float:
    bf.evaluate(small or om, {"rule": procedure}, years=2, seed=seed, **options)
    return seconds(lambda: bf.evaluate(om, {"rule": procedure}, years=years, seed=seed, **options))


def conditioned(fit, iterations: int, seed: int, **settings):
    """An operating model of full size, and a tiny one to warm up on."""
    return (bf.condition(fit, iterations=n, seed=seed, **settings) for n in (iterations, 4))


def ices_xsa(seed: int) -> float:
    from bayesfish.mse.procedure import conditioning_for

    model, stock = plaice()
    fit = model.sample(stock, seed=seed)
    om, small = conditioned(fit, 1000, seed, **conditioning_for(["ices-xsa"], fit))
    return mse_seconds(om, "ices-xsa", 12, seed, small)


def shortcut(
    seed: int, iterations: int = 10_000, years: int = 50, keep: int | None = None
) -> float:
    model, stock = plaice()
    om, small = conditioned(model.sample(stock, seed=seed), iterations, seed)
    procedure = bf.Procedure(estimator=bf.Shortcut(), rule=bf.ICESRule())
    return mse_seconds(om, procedure, years, seed, small, keep=keep)


def biodyn(seed: int) -> float:
    fit = bf.model("biodyn").optimize(bf.simulate_production(seed=seed).stock, seed=seed)
    om, small = conditioned(fit, 1000, seed)
    return mse_seconds(om, "biodyn", 30, seed, small)


def gradient(seed: int, years: int, ages: int) -> float:
    """Microseconds, for the tutorial's formulas on a simulated stock."""
    problem = plaice()[0]._problem(
        bf.simulate_stock(seed=seed, years=years, ages=ages, indices=1).stock
    )
    theta = problem.start()
    problem.log_density(theta)
    return 1000 * np.median(
        [seconds(lambda: [problem.log_density(theta) for _ in range(1000)]) for _ in range(3)]
    )


def large_fit(seed: int) -> float:
    stock = bf.simulate_stock(seed=seed, years=150, ages=40, indices=1).stock
    began = time.perf_counter()
    fit = bf.model("a4a").sample(stock, seed=seed)
    if not fit.converged:
        raise SystemExit(fit.warnings[0])
    return time.perf_counter() - began


def with_tagging(model, stock, f: float):
    """The model, extended by a tagging estimate of Fbar in 2010."""
    import pymc as pm

    def tagging(graph, stock):
        if 2010 in stock.years:
            fbar = graph["fbar"][stock.years.searchsorted(2010)]
            pm.Normal("tagging", pm.math.log(fbar), 0.1, observed=np.log(f))

    return model.extend(tagging), stock


def extended_plaice():
    return with_tagging(*plaice(), 0.22)


def schaefer(stock):
    """A user's own model, as in the manual."""
    import pymc as pm

    with pm.Model() as model:
        r, K = pm.LogNormal("r", np.log(0.4), 0.5), pm.LogNormal("K", np.log(1000), 1)
        bf.graph.production(stock, r, K)
        bf.graph.observe(stock)
    return model


def plain_schaefer(stock):
    """Much the same, in PyMC alone, with the stock's numbers as constants."""
    import pymc as pm
    import pytensor

    def step(catch, biomass, r, K):
        return pm.math.maximum(biomass + r * biomass * (1 - biomass / K) - catch, 0.01 * K)

    index = stock.indices[0].values.reindex(year=stock.years).values
    seen, catch = np.flatnonzero(index > 0), stock["catch"].values
    with pm.Model(coords={"year": stock.years}) as model:
        r, K = pm.LogNormal("r", np.log(0.4), 0.5), pm.LogNormal("K", np.log(10 * catch.max()), 1)
        later = pytensor.scan(step, [catch[:-1]], [K], [r, K], return_updates=False)
        biomass = pm.Deterministic("biomass", pm.math.concatenate([K[None], later]), dims="year")
        q, sd = pm.LogNormal("q", -3, 3), pm.LogNormal("sd", -1.5, 0.5)
        pm.LogNormal("index", pm.math.log(q * biomass[seen]), sd, observed=index[seen])
    return model


def refit_in_loop(model, stock, seed: int, iterations: int = 8, years: int = 6) -> float:
    """Milliseconds of the whole loop for each refit, in one thread, with the unrolling."""
    om, small = conditioned(model.optimize(stock, seed=seed), iterations, seed)
    procedure = bf.Procedure(estimator=model, rule=bf.ICESRule())
    elapsed = mse_seconds(om, procedure, years + 1, seed, small, workers=1)
    return 1000 * elapsed / (iterations * years)


def own_loop(seed: int, iterations: int = 20, function=schaefer) -> float:
    stock = bf.simulate_production(seed=seed).stock
    return refit_in_loop(bf.PyMCModel(function), stock, seed, iterations, 3)


def plain_loop(seed: int, iterations: int = 20) -> float:
    return own_loop(seed, iterations, plain_schaefer)


def extended_loop(seed: int, iterations: int = 20) -> float:
    return refit_in_loop(*extended_plaice(), seed, iterations, 3)


def sam(seed: int) -> float:
    model, stock = bf.model("sam"), bf.datasets.load("cod")
    model.optimize(stock, seed=seed, draws=2)
    return seconds(lambda: model.optimize(stock, seed=seed))


def sam_loop(seed: int, iterations: int = 40) -> float:
    """Minutes for 1,000 iterations, from those of fewer."""
    om, small = conditioned(
        bf.model("sam").optimize(bf.datasets.load("cod"), seed=seed), iterations, seed
    )
    procedure = bf.Procedure(estimator="sam", rule=bf.ICESRule())
    return 1000 / iterations * mse_seconds(om, procedure, 20, seed, small) / 60


def state_gradient(seed: int, years: int) -> float:
    """Microseconds, in the sampler's coordinates."""
    stock = bf.simulate_stock(seed=seed, years=years, ages=6, indices=1, survival_sd=0.1).stock
    space = bf.model("state-space")._problem(stock).space(np.random.default_rng(seed))
    density, point = space.density, np.zeros(space.size)
    return 1000 * np.median(
        [seconds(lambda: [density(point) for _ in range(1000)]) for _ in range(3)]
    )


def jags(seed: int) -> float:
    from production_jags import ess_per_second

    return ess_per_second(swordfish()[1], seed)


CASES = {
    "plaice": lambda seed: sampling_rate(*plaice(), seed),
    "plaice_pymc": lambda seed: pymc_rate(*plaice(), seed, from_mode=True),
    "swordfish": lambda seed: sampling_rate(*swordfish(), seed),
    "swordfish_drifting": lambda seed: sampling_rate(*swordfish(None), seed),
    "cod": lambda seed: sampling_rate(*cod(), seed),
    "extended_cod": lambda seed: sampling_rate(*with_tagging(*cod(), 0.55), seed),
    "extended": lambda seed: sampling_rate(*extended_plaice(), seed),
    "swordfish_pymc": lambda seed: pymc_rate(*swordfish(), seed, from_mode=False),
} | {
    case.__name__: case
    for case in (
        retrospective,
        ml_refit,
        bootstrap,
        ices_xsa,
        shortcut,
        biodyn,
        gradient,
        large_fit,
        jags,
        plain_loop,
        sam,
        sam_loop,
        own_loop,
        extended_loop,
        state_gradient,
    )
}

if __name__ == "__main__":
    warnings.simplefilter("ignore", bf.BayesfishWarning)  # the tiny warm-up runs cannot converge
    print(CASES[sys.argv[1]](*map(int, sys.argv[2:])))
