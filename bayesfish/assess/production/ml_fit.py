"""What a production model adds to the general maximum likelihood fit."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, cast

import numpy as np

from bayesfish.assess.fit import Fit
from bayesfish.assess.production.review import VAGUE, vague
from bayesfish.assess.production.settings import PROCESS, TABLES, ProductionSettings
from bayesfish.data.stock import Stock
from bayesfish.inference.nuts import by_sample

_NO_PROCESS_ERROR = 0.004


def finish(model: ProductionSettings, run: Callable[[Any], Fit], stock: Stock) -> Fit:
    """Fit with `run`, and leave out a process error that vanishes and draws that collapse."""
    used = model._for_likelihood(stock)
    fit, notes, alerts = run(used), [], []
    assert fit.best is not None
    statistics = dict(fit.statistics)
    if model.q_drift != 0 and model.process_error and len(stock.indices) > 1 - bool(model.q_drift):
        notes.append("Maximum likelihood holds each q constant. Sample the model to let it drift.")
    if used.b0 != model.b0 and model.process_error:
        notes.append('Maximum likelihood holds b0 at 1. Set b0 = "estimate" to free it.')
    penalize = bool(cast(ProductionSettings, fit.resolved_model).penalize)
    if model.priors and not penalize:
        notes.append("Maximum likelihood leaves the priors out. Set penalize = true to use them.")
    unset = not any(name in model.fixed or name in model.bounds for name in PROCESS)
    if unset and not penalize and 0 < fit.best["process_sd"] < _NO_PROCESS_ERROR:
        # The same maximum, but its draws can follow the ridge that a path without error sets.
        tables = {
            table: {k: value for k, value in getattr(used, table).items() if k not in PROCESS}
            for table in TABLES
        }
        b0 = used.b0 or "estimate"
        fit = run(used.replace(process_error=False, b0=b0, **tables))
        statistics["nll"] = fit.statistics["nll"]
        alerts.append(
            "process_sd is on its lower bound of 0, so this is the fit without process error, "
            "and its intervals leave that error out. Sample the posterior to keep it in."
        )
    posterior = fit.posterior
    alive = (posterior["biomass_next"] > 0) & (abs(posterior["f_fmsy"]) < np.inf).all("year")
    if 0 < (count := int(alive.sum())) < alive.size:
        alerts.append(
            f"{alive.size - count} of {alive.size} draws from the covariance matrix collapsed and "
            "were left out, so the normal approximation is poor. Prefer NUTS or a bootstrap."
        )
        posterior = posterior.isel(draw=alive.values[0]).assign_coords(draw=np.arange(count))
    # The general review set the draws beside priors, which count here only as penalties.
    kept = [text for text in fit.warnings if not text.startswith(VAGUE)]
    alerts += vague(cast(Any, fit._problem).layout, by_sample(posterior), under_priors=penalize)
    return replace(
        fit,
        model=model,
        posterior=posterior,
        statistics=statistics,
        notes=(*fit.notes, *notes),
        warnings=(*kept, *alerts),
    )
