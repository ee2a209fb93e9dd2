"""Every check of a fit in one call, with a scorecard."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from types import MappingProxyType
from typing import Any

import numpy as np
import pandas as pd

from bayesfish._checks import require_count
from bayesfish._display import as_html
from bayesfish._keywords import checks_keywords
from bayesfish._progress import Progress
from bayesfish.assess.fit import Fit
from bayesfish.assess.model import settle_seed
from bayesfish.diagnose import scorecard
from bayesfish.diagnose.common import require_fit
from bayesfish.diagnose.comparison import loo
from bayesfish.diagnose.hindcasts import hindcast, mase
from bayesfish.diagnose.patterns import process_deviations, residuals, runs_test
from bayesfish.diagnose.predictive import predictive_check, predictive_intervals
from bayesfish.diagnose.priors import prior_draws, prior_sensitivity, summarize_draws, widen_priors
from bayesfish.diagnose.recovery import self_test, self_test_summary
from bayesfish.diagnose.refitting import Method, in_words, methods_of, require_method
from bayesfish.diagnose.sampler import chains, convergence
from bayesfish.diagnose.scorecard import Line
from bayesfish.diagnose.stability import jitter, leave_out_indices, mohns_rho, retrospective
from bayesfish.diagnose.state_residuals import has_states, one_step_residuals, process_residuals
from bayesfish.errors import InputError, suggest

# Each check's title. Its tables come from `_Tables`, and its lines from `scorecard`, by this name.
_TITLES = {
    "convergence": "Convergence",
    "priors": "Priors",
    "residuals": "Residuals",
    "predictive": "Predictive checks",
    "loo": "PSIS-LOO",
    "retrospective": "Retrospective",
    "hindcast": "Hindcast",
    "leave_out": "Leaving out each index",
    "jitter": "Jittered starts",
    "self_test": "Self-test",
}
CHECKS = tuple(_TITLES)
_REFITTING = CHECKS[CHECKS.index("retrospective") :]

Found = dict[str, pd.DataFrame]


@dataclass(frozen=True, eq=False, repr=False)
class Examination:
    """The checks of one fit.

    Attributes:
        fit: What was examined.
        scorecard: `check, name, value, threshold, verdict, unconverged, advice, method`. The
            verdict is "pass", "warn" (the threshold is missed, but chance could explain it or it is
            only a guide), "fail" or "not run". `unconverged` counts the refits that did not
            converge, and `method` names those by which the check's refits were made.
        tables: The table of each check that ran, under the name of its function.

    Examples:
        >>> import bayesfish as bf
        >>> fit = bf.model("biodyn").optimize(bf.simulate_production(seed=1).stock, draws=50)
        >>> scorecard = bf.diagnose.examine(fit, checks=["residuals"]).scorecard
    """

    fit: Fit
    scorecard: pd.DataFrame
    tables: Mapping[str, pd.DataFrame]

    @property
    def passed(self) -> bool:
        """Whether no check failed. Look at the scorecard for those that were not run."""
        return not (self.scorecard["verdict"] == "fail").any()

    def _repr_html_(self) -> str:
        table = self.scorecard[["verdict", "name", "value", "threshold"]]
        notes = filter(None, [in_words(methods_of([self.scorecard]))])
        return as_html(f"Examination of {self.fit.stock.name}", {"": table}, notes)

    def __repr__(self) -> str:
        counts = self.scorecard["verdict"].value_counts()
        tally = ", ".join(f"{count} {verdict}" for verdict, count in counts.items())
        lines = [f"Examination of {self.fit.stock.name}: {tally}"]
        for row in self.scorecard.to_dict("records"):
            value = (
                "" if row["verdict"] == "not run" else f": {row['value']:.4g} ({row['threshold']})"
            )
            lines.append(f"  {row['verdict']:<8}{row['name']}{value}")
        return "\n".join([*lines, in_words(methods_of([self.scorecard]))]).strip()


def short_names(checks: Iterable[str]) -> tuple[str, ...]:
    """The checks by their names in `CHECKS`."""
    names = (checks,) if isinstance(checks, str) else checks
    return tuple("leave_out" if name == "leave_out_indices" else name for name in names)


@checks_keywords
def examine(
    fit: Fit,
    *,
    seed: int | None = None,
    peels: int = 5,
    replicates: int = 20,
    starts: int = 20,
    long_lived: bool = True,
    checks: Iterable[str] | None = None,
    refits: bool = True,
    method: Method = "quick",
    progress: Progress | None = None,
) -> Examination:
    """Run every check that applies to a fit. One that cannot run says why in the scorecard.

    Args:
        fit: The fit to examine.
        seed: By default, the fit's own.
        peels: The years taken off in the retrospective and the hindcast.
        replicates: The simulated data sets of the self-test.
        starts: The jittered starts of a maximum likelihood fit.
        long_lived: Chooses the limits of Mohn's rho.
        checks: Only these, of "convergence", "priors", "residuals", "predictive", "loo",
            "retrospective", "hindcast", "leave_out", "jitter" and "self_test". "leave_out_indices",
            the name of its function, stands for "leave_out".
        refits: False leaves out all that refits the model: the last five, and wider priors.
        method: How a fit by NUTS is refitted. "quick" takes Laplace's approximation with all the
            priors, or short runs of NUTS where that is poor. "nuts" takes full runs. Any other fit
            is refitted as it was made.
        progress: Called with a label, the work done and the work in all.

    Returns:
        The scorecard, with the table of each check.

    Examples:
        >>> import bayesfish as bf
        >>> fit = bf.model("biodyn").optimize(bf.simulate_production(seed=1).stock, draws=50)
        >>> examination = bf.diagnose.examine(fit, peels=2, replicates=3, starts=3)
    """
    require_fit(fit, "An examination")
    wanted = CHECKS if checks is None else short_names(checks)
    if unknown := [name for name in wanted if name not in CHECKS]:
        raise InputError(*(f"There is no check '{n}'. {suggest(n, CHECKS)}" for n in unknown))
    require_count("peels", peels)
    require_count("starts", starts)
    require_count("replicates", replicates, 2)
    require_method(fit, method)
    seed = fit.seed if seed is None else settle_seed(seed)
    maker = _Tables(fit, seed, peels, replicates, starts, long_lived, refits, method, progress)

    tables: Found = {}
    rows: list[tuple[object, ...]] = [("sense", *line, "") for line in scorecard.sense(fit.doubts)]
    for check in CHECKS:
        try:
            if fit.method == "given":
                raise InputError(
                    "The assessment was made elsewhere, so there is no model to check."
                )
            if check not in wanted or (check in _REFITTING and not refits):
                coded = fit.model._code() is not None
                way = "bf.diagnose.examine" if coded else "bayesfish diagnose"
                raise InputError(f"This check was not asked for. `{way}` runs them all.")
            tables |= (own := getattr(maker, check)())
        except InputError as reason:
            rows.append((check, *Line(_TITLES[check], np.nan, "", "not run", 0, str(reason)), ""))
        else:
            used = ", ".join(methods_of(own.values()))
            rows += [(check, *line, used) for line in getattr(scorecard, check)(fit, tables)]
    card = pd.DataFrame(rows, columns=["check", *Line._fields, "method"])
    return Examination(fit, card, MappingProxyType(tables))


@dataclass(frozen=True)
class _Tables:
    """A method for each check, which makes its tables."""

    fit: Fit
    seed: int
    peels: int
    replicates: int
    starts: int
    long_lived: bool
    refits: bool
    method: Method
    progress: Progress | None

    @property
    def _refitting(self) -> dict[str, Any]:
        return {"method": self.method, "seed": self.seed, "progress": self.progress}

    def convergence(self) -> Found:
        if self.fit.method != "nuts":
            return {}
        return {"convergence": convergence(self.fit), "chains": chains(self.fit)}

    def priors(self) -> Found:
        draws = prior_draws(self.fit, seed=self.seed)
        tables = {
            "prior_draws": draws,
            "prior_posterior": summarize_draws(draws),
            "prior_sensitivity": prior_sensitivity(self.fit),
        }
        if self.refits and getattr(self.fit.model, "priors", None):
            tables["widen_priors"] = widen_priors(self.fit, **self._refitting)
        return tables

    def residuals(self) -> Found:
        tables = {"residuals": residuals(self.fit), "runs_test": runs_test(self.fit)}
        if tables["residuals"]["age"].notna().any():
            tables["runs_test_by_age"] = runs_test(self.fit, by_age=True)
        if has_states(self.fit):
            tables["one_step_residuals"] = one_step_residuals(self.fit)
            tables["process_residuals"] = process_residuals(self.fit, seed=self.seed)
        return tables | {"process_deviations": process_deviations(self.fit)}

    def predictive(self) -> Found:
        return {
            "predictive_check": predictive_check(self.fit, seed=self.seed),
            "predictive_intervals": predictive_intervals(self.fit, seed=self.seed),
        }

    def loo(self) -> Found:
        return {"loo": loo(self.fit)}

    def retrospective(self) -> Found:
        table = retrospective(self.fit, self.peels, **self._refitting)
        return {"retrospective": table, "mohns_rho": mohns_rho(table, long_lived=self.long_lived)}

    def hindcast(self) -> Found:
        table = hindcast(self.fit, self.peels, **self._refitting)
        return {"hindcast": table, "mase": mase(table)}

    def leave_out(self) -> Found:
        table = leave_out_indices(self.fit, **self._refitting)
        return {"leave_out_indices": table}

    def jitter(self) -> Found:
        return {"jitter": jitter(self.fit, self.starts, seed=self.seed, progress=self.progress)}

    def self_test(self) -> Found:
        table = self_test(self.fit, self.replicates, **self._refitting)
        return {"self_test": table, "self_test_summary": self_test_summary(table)}
