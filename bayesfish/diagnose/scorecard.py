"""From each check's tables to its lines of the scorecard.

A line that misses its threshold fails only where chance cannot explain it, given how many
sources were tried. Otherwise it warns, so that a sound model with eight indices still passes.
"""

from collections.abc import Iterable, Iterator, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import bdtr, stdtr

from bayesfish.assess.fit import Fit
from bayesfish.diagnose.common import LEVEL, count_unconverged, status_names
from bayesfish.diagnose.comparison import PARETO_K_LIMIT
from bayesfish.diagnose.priors import SENSITIVITY_LIMIT
from bayesfish.diagnose.scores import interval_scores
from bayesfish.diagnose.state_residuals import independence
from bayesfish.inference.mixing import ESS_LIMIT, RHAT_LIMIT

Tables = Mapping[str, pd.DataFrame]

_WORDS = {"ssb": "SSB", "fbar": "Fbar", "b_bmsy": "B/Bmsy", "f_fmsy": "F/Fmsy"}
_WORDS |= {"msy": "MSY", "bmsy": "Bmsy", "fmsy": "Fmsy"}
_BY_CHANCE = "Chance cannot be ruled out, so look at its plot before you act. "
_BFMI_LIMIT = 0.3
_MCSE_LIMIT = 0.05
_RMSE_LIMIT = 0.3
_BIAS_LIMIT = 0.1
_SAME_OPTIMUM = 0.01
_TIE_LIMIT = 0.3
_LEAST_COVERAGE = 0.75
_CURES = {
    "one_step": "Let its errors be correlated between ages, or its q drift.",
    "process": "Let survival or the steps of F be correlated, or look at M.",
}


class Line(NamedTuple):
    name: str
    value: float
    threshold: str
    verdict: str
    unconverged: int
    advice: str


def _line(
    name: str,
    value: float,
    threshold: str,
    passed: bool,
    advice: str,
    *,
    grave: bool = True,
    p_value: float = 0.0,
    unconverged: int = 0,
) -> Line:
    """A miss fails if it is `grave` and its `p_value` is small, and else it warns."""
    verdict = "fail" if grave and p_value < LEVEL else "warn"
    if passed:
        verdict, advice = "pass", ""
    elif np.isnan(value):
        verdict, advice = "not run", "There were too few data, or every refit was refused."
    elif not p_value < LEVEL:
        advice = _BY_CHANCE + advice
    if unconverged:
        verdict = "warn" if passed else verdict
        advice = f"{unconverged} of the refits did not converge, so this is in doubt. {advice}"
    return Line(name, float(value), threshold, verdict, unconverged, advice.strip())


def sense(doubts: Iterable[str], subject: str = "the fit") -> Iterator[Line]:
    """A line for each check of sense that fails. They cost nothing, so are never left out."""
    for doubt in doubts:
        yield _line(f"Plausibility of {subject}", 0, "1", False, doubt)


def convergence(fit: Fit, tables: Tables) -> Iterator[Line]:
    if fit.method != "nuts":
        name = "The fit converged (1 is yes)"
        yield _line(name, fit.converged, "1", fit.converged, " ".join(fit.warnings))
        return
    table, chains = tables["convergence"].set_index("parameter"), tables["chains"]
    longer = "Raise max_draws. If that is not enough, simplify the model or give firmer priors."
    rhat = table["rhat"].fillna(np.inf)
    advice = f"The chains disagree, most on {rhat.idxmax()}. {longer}"
    yield _line("Largest R-hat", rhat.max(), f"< {RHAT_LIMIT}", rhat.max() < RHAT_LIMIT, advice)
    for kind in ("bulk", "tail"):
        ess = table[f"ess_{kind}"].fillna(0)
        advice = f"There are too few independent draws of {ess.idxmin()}. {longer}"
        yield _line(
            f"Smallest {kind} ESS", ess.min(), f"> {ESS_LIMIT}", ess.min() > ESS_LIMIT, advice
        )
    error = (table["mcse_mean"] / table["sd"]).max()
    name, passed = "Largest Monte Carlo error, in posterior sds", error < _MCSE_LIMIT
    yield _line(name, error, f"< {_MCSE_LIMIT}", passed, "Ask for more draws.", grave=False)
    count = fit.statistics["divergences"]
    advice = "Part of the posterior was missed. Raise target_accept, or keep each sd off zero."
    yield _line("Divergences", count, "0", count == 0, advice)
    bfmi = chains["bfmi"].min()
    advice = "The sampler reaches the tails slowly. Give firmer priors on the sds."
    yield _line(
        "Smallest energy BFMI", bfmi, f"> {_BFMI_LIMIT}", bfmi > _BFMI_LIMIT, advice, grave=False
    )


def priors(fit: Fit, tables: Tables) -> Iterator[Line]:
    table, threshold = tables["prior_sensitivity"], f"< {SENSITIVITY_LIMIT}"
    groups = {"status": status_names(fit), "reference points": ["msy", "bmsy", "fmsy"]}
    for group, names in groups.items():
        if len(rows := table[table["quantity"].isin(names)]):
            worst = rows.loc[rows["prior_sensitivity"].idxmax()]
            advice = (
                f"{_WORDS[worst['quantity']]} follows the prior on "
                f"{worst['prior']} ({worst['diagnosis']}). Give the grounds for that prior, and "
                "show a fit with a wider one."
            )
            name, value = f"Sensitivity of {group} to a prior", worst["prior_sensitivity"]
            grave = group == "status" and value >= 2 * SENSITIVITY_LIMIT
            yield _line(name, value, threshold, worst["passed"], advice, grave=grave)

    both = tables["prior_posterior"].query("kind == 'parameter'")
    apart = both.query("lower > prior_upper or upper < prior_lower")["quantity"]
    advice = (
        f"The data put {', '.join(apart)} where the prior did not expect it. Check the units and "
        "the grounds of that prior, and widen it."
    )
    name = "Parameters whose 90% interval lies outside the prior's"
    yield _line(name, len(apart), "0", apart.empty, advice, grave=False)
    if "widen_priors" in tables:
        yield from _wider_priors(tables["widen_priors"])


def _wider_priors(widened: pd.DataFrame) -> Iterator[Line]:
    for prior, table in widened.groupby("prior", sort=False):
        apart = table.query("wide_lower > upper or wide_upper < lower")["quantity"]
        advice = (
            f"With a wider prior on {prior}, the data move {', '.join(apart)} clear of the fit's "
            "90% interval. The data contradict that prior: check its grounds, and widen it."
        )
        name = f"Estimates overturned by a wider prior on {prior}"
        unconverged = count_unconverged(table, "prior")
        yield _line(name, len(apart), "0", apart.empty, advice, unconverged=unconverged)


def residuals(fit: Fit, tables: Tables) -> Iterator[Line]:
    indices = [index.name for index in fit.stock.indices]
    for row in tables["runs_test"].to_dict("records"):
        advice = "The residuals stay on one side for years. " + (
            "Catchability may have drifted: split the index, let its q vary, or leave it out."
            if row["source"] in indices
            else "Let F change more freely from year to year."
        )
        name, threshold = f"Runs test, {row['source']}", f"p >= {LEVEL}"
        yield _line(
            name, row["p_value"], threshold, row["passed"], advice, p_value=row["p_adjusted"]
        )
    by_age = tables.get("runs_test_by_age")
    if by_age is not None:
        worst = by_age.loc[by_age["p_value"].idxmin()]
        advice = (
            f"The residuals of {worst['source']} at age {worst['age']:.0f} stay on one side for "
            "years. Let selectivity or catchability change over time."
        )
        name, p_value = "Runs tests age by age, allowing for their number", worst["p_adjusted"]
        yield _line(name, p_value, f"p >= {LEVEL}", p_value >= LEVEL, advice)
    for key, name in (("one_step", "One-step-ahead"), ("process", "Process")):
        if f"{key}_residuals" in tables and len(tests := independence(tables[f"{key}_residuals"])):
            worst = tests.loc[tests["p_value"].idxmin()]
            fault = (
                "have a mean of"
                if worst["statistic"] == "mean"
                else (f"are correlated along {worst['statistic']}, by")
            )
            advice = f"Those of {worst['source']} {fault} {worst['value']:.2f}. {_CURES[key]}"
            name, p_value = f"{name} residuals are independent", worst["p_adjusted"]
            # Hundreds of residuals show even a slight tie, which does little harm.
            grave = abs(worst["value"]) > _TIE_LIMIT
            yield _line(name, p_value, f"p >= {LEVEL}", p_value >= LEVEL, advice, grave=grave)
    rows = tables["residuals"][tables["residuals"]["source"].isin(indices)]
    if len(rows):
        rmse = np.sqrt((rows.groupby(["source", "year"])["residual"].mean() ** 2).mean())
        advice = "The indices are noisy or they disagree. Compare the fits that leave each one out."
        name = "RMSE of the indices' yearly mean residuals"
        yield _line(name, rmse, f"<= {_RMSE_LIMIT}", rmse <= _RMSE_LIMIT, advice, grave=False)


def predictive(fit: Fit, tables: Tables) -> Iterator[Line]:
    table = tables["predictive_check"]
    worst = table.loc[table["p_value"].idxmin()]
    fault, cure = {
        "spread": ("scatters more than", "Free its sd, or raise its stated errors"),
        "largest": ("has a larger outlier than", 'Check that value, or try errors = "student-t"'),
        "autocorrelation": ("is more autocorrelated than", "Let its F or q change over time"),
        "year effect": ("has stronger year effects than", "Add a year effect to its F or q"),
    }[worst["statistic"]]
    advice = f"{worst['source']} {fault} the model's replicates. {cure}."
    name, p_value = "Predictive checks, allowing for their number", worst["p_adjusted"]
    yield _line(name, p_value, f"p >= {LEVEL}", p_value >= LEVEL, advice)


def loo(fit: Fit, tables: Tables) -> Iterator[Line]:
    share = (tables["loo"]["pareto_k"] > PARETO_K_LIMIT).mean()
    advice = (
        "Single observations move the fit, so PSIS-LOO is not reliable. Compare models by their "
        "hindcasts too, and check those observations."
    )
    name = f"Share of observations with Pareto k above {PARETO_K_LIMIT}"
    yield _line(name, share, "<= 0.05", share <= 0.05, advice, grave=False)


def retrospective(fit: Fit, tables: Tables) -> Iterator[Line]:
    for name in status_names(fit):
        row = tables["mohns_rho"].set_index("quantity").loc[name]
        advice = (
            f"{_WORDS[name]} is revised {'down' if row['rho'] > 0 else 'up'} as years are added. "
            "Look for unreported catch, or a recent change in M, catchability or selectivity."
        )
        threshold = f"{row['lower_limit']:.2f} to {row['upper_limit']:.2f}"
        title, unconverged = f"Mohn's rho, {_WORDS[name]}", int(row["unconverged"])
        yield _line(title, row["rho"], threshold, row["passed"], advice, unconverged=unconverged)
    name = status_names(fit)[0]
    if np.isfinite(held := tables["mohns_rho"].set_index("quantity")["held"][name]):
        advice = "Later data overturn the intervals too often, so today's is too narrow as well."
        title = f"Share of peels whose interval holds the later {_WORDS[name]}"
        yield _line(title, held, ">= 0.6", held >= 0.6, advice, grave=False)


def hindcast(fit: Fit, tables: Tables) -> Iterator[Line]:
    advice = (
        "Last year's value predicts this index better than the model does. It may not follow the "
        "stock: compare the fit that leaves it out."
    )
    for row in tables["mase"].to_dict("records"):
        doubts = {"p_value": row["p_adjusted"], "unconverged": row["unconverged"]}
        yield _line(
            f"Hindcast MASE, {row['source']}", row["mase"], "< 1", row["passed"], advice, **doubts
        )
    if np.isfinite(coverage := interval_scores(tables["hindcast"])["coverage"]):
        advice = "New survey values surprise the model. Let q drift, or errors be correlated."
        name, passed = "Share of hindcasts inside their 90% intervals", coverage >= _LEAST_COVERAGE
        yield _line(name, coverage, f">= {_LEAST_COVERAGE}", passed, advice, grave=False)
    for index in fit.stock.indices:
        if index.name not in set(tables["mase"]["source"]):
            reason = "The fit uses no value of this index in the years of the hindcast."
            yield Line(f"Hindcast MASE, {index.name}", np.nan, "< 1", "not run", 0, reason)


def leave_out(fit: Fit, tables: Tables) -> Iterator[Line]:
    name, table = status_names(fit)[0], tables["leave_out_indices"]
    last = table[(table["quantity"] == name) & (table["year"] == fit.stock.years[-1])]
    full, others = last.iloc[0], last.iloc[1:]
    change = others["estimate"] / full["estimate"] - 1
    worst = change.abs().fillna(0).idxmax()
    lower, upper = full["lower"] / full["estimate"] - 1, full["upper"] / full["estimate"] - 1
    if fit.method == "xsa":  # it has no interval, so take a usual width
        lower, upper = -0.2, 0.25
    advice = (
        f"The status rests on {others['left_out'][worst]}. Give the grounds for trusting that "
        "index, or carry both fits forward as an ensemble."
    )
    yield _line(
        f"Largest change in {_WORDS[name]} without one index",
        change[worst],
        f"{lower:.2f} to {upper:.2f}",
        lower <= change[worst] <= upper,
        advice,
        grave=False,
        unconverged=count_unconverged(others, "left_out"),
    )


def jitter(fit: Fit, tables: Tables) -> Iterator[Line]:
    difference = tables["jitter"]["difference"][1:]
    gain = max(0.0, -difference.min())
    advice = "The fit is not the best optimum. Fit again with more starts, or simplify the model."
    name = "Log-likelihood gained from jittered starts"
    yield _line(name, gain, f"< {_SAME_OPTIMUM}", gain < _SAME_OPTIMUM, advice)
    share = (difference.abs() < _SAME_OPTIMUM).mean()
    advice = "The likelihood has several optima. Fix a parameter, or sample with priors."
    name = "Share of jittered starts that return to the fit"
    yield _line(name, share, ">= 0.5", share >= 0.5, advice, grave=False)


def self_test(fit: Fit, tables: Tables) -> Iterator[Line]:
    names, table = status_names(fit), tables["self_test"]
    summary = tables["self_test_summary"].set_index(["quantity", "year"])
    tests = 2 * len(names)
    for name in names[:1] if fit.stock.closed[-1] else names:  # F is known in a closed year
        row = summary.loc[name].iloc[-1]
        last = table[(table["quantity"] == name) & (table["year"] == row.name)]
        errors, count = (
            np.log(last["estimate"] / last["truth"].where(last["truth"] > 0)),
            int(row["replicates"]),
        )
        t = abs(errors.mean()) / max(errors.sem(), 1e-12)
        doubts = {
            "p_value": tests * 2 * stdtr(count - 1, -t),
            "unconverged": int(row["unconverged"]),
        }
        advice = "The model misjudges data of its own making. Simplify it, or check its priors."
        title, passed = f"Self-test bias, {_WORDS[name]}", abs(row["bias"]) <= _BIAS_LIMIT
        yield _line(title, row["bias"], f"within {_BIAS_LIMIT}", passed, advice, **doubts)
        if np.isfinite(row["coverage"]):
            doubts["p_value"] = tests * bdtr(round(row["coverage"] * count), count, 0.9)
            advice = "The 90% intervals are too narrow. Fit and refit by NUTS, or widen the priors."
            title, passed = f"Self-test coverage, {_WORDS[name]}", row["coverage"] >= 0.8
            yield _line(title, row["coverage"], ">= 0.8", passed, advice, **doubts)
