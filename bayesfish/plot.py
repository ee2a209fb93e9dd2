"""Every plot of the report, and more. Each function returns its matplotlib figure.

A plot follows your theme, as from `seaborn.set_theme`, and has the report's look if you set none.
One of a single panel takes `ax=`, and any takes `figure=`, which may be a subfigure. A plot of a
fit also takes several by name. A check in `bf.diagnose` has its plot here under the same name.
"""

from bayesfish.report.plots.advice import catch_options, forecast, kobe_matrix
from bayesfish.report.plots.biology import catchability, production_curve, selectivity
from bayesfish.report.plots.change import revisions, waterfall
from bayesfish.report.plots.data import at_age, biology, catch, cohorts, consistency, indices
from bayesfish.report.plots.fleets import fleets
from bayesfish.report.plots.futures import perceived, trajectories
from bayesfish.report.plots.grids import exceptional_circumstances, grid
from bayesfish.report.plots.history import own_variables, series, uncertainty
from bayesfish.report.plots.performance import (
    kobe_by_year,
    risk,
    robustness,
    trade_offs,
    tuning,
)
from bayesfish.report.plots.reference import equilibrium, kobe, stock_recruit
from bayesfish.report.plots.refits import (
    compare,
    hindcast,
    influence,
    jitter,
    leave_out_indices,
    profile,
    retrospective,
    self_test,
)
from bayesfish.report.plots.residuals import (
    fitted,
    loo,
    predictive_check,
    process_deviations,
    process_residuals,
    residual_bubbles,
    residual_checks,
    residuals,
)
from bayesfish.report.plots.sampler import (
    autocorrelation,
    energy,
    pairs,
    prior_posterior,
    prior_sensitivity,
    rank,
    trace,
)
from bayesfish.report.plots.sheet import advice, eqsim

__all__ = [
    "advice",
    "at_age",
    "autocorrelation",
    "biology",
    "catch",
    "catch_options",
    "catchability",
    "cohorts",
    "compare",
    "consistency",
    "energy",
    "eqsim",
    "equilibrium",
    "exceptional_circumstances",
    "fitted",
    "fleets",
    "forecast",
    "grid",
    "hindcast",
    "indices",
    "influence",
    "jitter",
    "kobe",
    "kobe_by_year",
    "kobe_matrix",
    "leave_out_indices",
    "loo",
    "own_variables",
    "pairs",
    "perceived",
    "predictive_check",
    "prior_posterior",
    "prior_sensitivity",
    "process_deviations",
    "process_residuals",
    "production_curve",
    "profile",
    "rank",
    "residual_bubbles",
    "residual_checks",
    "residuals",
    "retrospective",
    "revisions",
    "risk",
    "robustness",
    "selectivity",
    "self_test",
    "series",
    "stock_recruit",
    "trace",
    "trade_offs",
    "trajectories",
    "tuning",
    "uncertainty",
    "waterfall",
]
