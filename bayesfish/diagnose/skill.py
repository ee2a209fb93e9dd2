"""Rank models of any family by how they predict surveys that they have not seen."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from bayesfish._types import Array
from bayesfish.assess.fit import Fit
from bayesfish.assess.observations.prediction import Prediction
from bayesfish.diagnose import scores
from bayesfish.diagnose.common import CELL, status_names
from bayesfish.diagnose.hindcasts import predict_hidden
from bayesfish.diagnose.refitting import Method
from bayesfish.diagnose.stability import mohns_rho, retrospective
from bayesfish.errors import InputError


def by_holdout(fits: Mapping[str, Fit], years: int, peels: int, seed: int | None) -> pd.DataFrame:
    """Over the hidden values that every model predicts."""
    found, in_totals = [], not all("f" in fit.posterior for fit in fits.values())
    for fit in fits.values():
        rows, replicates, refit = predict_hidden(fit, years, _in_full(fit), seed)
        if in_totals and "f" in fit.posterior:
            rows, replicates = _weighed(fit, rows, replicates)
        rows = rows.assign(
            **scores.bands(replicates), mean=replicates.mean(0), sd=replicates.std(0)
        )
        found.append((rows.fillna({"age": -1}).set_index(CELL), refit.converged))
    shared = pd.concat([rows["observed"] for rows, _ in found], axis=1, join="inner")
    if shared.empty or not np.allclose(shared, shared.to_numpy()[:, :1]):
        raise InputError(
            "These fits have no hidden survey values in common, or the values differ. Fit each "
            "model to the same indices."
        )
    table, densities = [], []
    for fit, (rows, converged) in zip(fits.values(), found, strict=True):
        rows = rows.loc[shared.index]
        normal = Prediction(rows["mean"].to_numpy(), rows["sd"].to_numpy())
        densities.append(normal.log_density(np.log(rows["observed"].to_numpy())))
        line = scores.interval_scores(rows) | {"n": len(rows)}
        if peels:
            size = "ssb" if status_names(fit)[0] == "ssb" else "biomass"
            peeled = retrospective(fit, peels, method=_in_full(fit), seed=seed)
            rho = mohns_rho(peeled).set_index("quantity").loc[size]
            line |= {"rho": rho["rho"], "held": rho["held"]}
            converged &= not rho["unconverged"]
        table.append(line | {"converged": converged and fit.converged})
    result = pd.DataFrame(table)
    result["difference"] = result["interval_score"] - result["interval_score"].min()
    result["weight"] = scores.stacking(np.array(densities))
    return result[[*result.columns.drop("converged"), "converged"]]


def _in_full(fit: Fit) -> Method:
    """The weights can reach the advice, so each model is refitted just as it was fitted."""
    return "nuts" if fit._is_sampled else "quick"


def _weighed(fit: Fit, rows: pd.DataFrame, replicates: Array) -> tuple[pd.DataFrame, Array]:
    """Each index as the total of biomass that a production model sees."""
    stock, rows = fit.stock, rows.reset_index(drop=True)
    totals, lines, columns = {i.name: i.values for i in stock.aggregate().indices}, [], []
    for (source, year), own in rows[rows["source"].isin(totals)].groupby(["source", "year"]):
        weights = np.ones(1)
        if own["age"].notna().all():
            at_age = stock["stock_weight"].sel(year=year, method="nearest")
            weights = at_age.sel(age=own["age"].to_numpy(int)).values
        total = own["observed"].to_numpy() @ weights
        if np.isclose(total, totals[str(source)].sel(year=year)):
            lines.append((source, year, np.nan, total))
            columns.append(np.log(np.exp(replicates[:, own.index]) @ weights))
    table = pd.DataFrame(lines, columns=[*CELL, "observed"])
    return table, np.reshape(columns, (len(table), len(replicates))).T
