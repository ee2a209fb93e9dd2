"""Checks of sense on a fit, which need no refit. A model can converge and still be absurd."""

from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from bayesfish.assess.fit import Fit


def doubts(fit: "Fit") -> tuple[str, ...]:
    """A sentence or two for each check that fails."""
    if "fbar" not in fit.posterior:
        return ()
    m = fit.stock["natural_mortality"].sel(age=slice(*fit.stock.fbar)).mean()
    if np.quantile(fit._band("fbar", 0.9)[0], 0.9) > 0.1 * m:
        return ()
    return ("F is so small beside M that the catch cannot inform the size of the stock.",)
