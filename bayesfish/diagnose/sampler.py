"""Did the sampler explore the posterior?"""

import numpy as np
import pandas as pd

from bayesfish.assess import compat
from bayesfish.assess.fit import Fit
from bayesfish.assess.problem import checked
from bayesfish.diagnose.common import elements, require
from bayesfish.errors import InputError
from bayesfish.inference.mixing import ESS_LIMIT, RHAT_LIMIT, mixing_table


def convergence(fit: Fit) -> pd.DataFrame:
    """R-hat, effective sample sizes and Monte Carlo errors of each parameter and series.

    Args:
        fit: The fit to check.

    Returns:
        `parameter, mean, sd, mcse_mean, ess_bulk, ess_tail, rhat, passed`. A row passes
        with R-hat below 1.01 and both effective sample sizes above 400.

    Examples:
        >>> import bayesfish as bf
        >>> fit = bf.model("production").sample(bf.simulate_production(seed=1).stock, seed=1)
        >>> table = bf.diagnose.convergence(fit)
    """
    require(fit, "The check of convergence", "nuts")
    posterior = checked(fit.posterior)
    mixing = mixing_table(posterior)
    by_label = elements(fit._draws(), map(str, posterior.data_vars))
    values = np.column_stack([by_label[label] for label in mixing["quantity"]])
    by_chain = values.reshape(posterior.sizes["chain"], posterior.sizes["draw"], -1)
    enough = (mixing[["ess_bulk", "ess_tail"]] > ESS_LIMIT).all(axis=1)
    return pd.DataFrame(
        {
            "parameter": mixing["quantity"],
            "mean": values.mean(axis=0),
            "sd": values.std(axis=0, ddof=1),
            "mcse_mean": compat.monte_carlo_error(by_chain),
            **{name: mixing[name] for name in ("ess_bulk", "ess_tail", "rhat")},
            "passed": enough & (mixing["rhat"] < RHAT_LIMIT),
        }
    )


def chains(fit: Fit) -> pd.DataFrame:
    """`chain, draws, divergences, bfmi`. A BFMI below 0.3 means that energy was explored poorly.

    Args:
        fit: The fit to check.

    Returns:
        A row for each chain.

    Examples:
        >>> import bayesfish as bf
        >>> fit = bf.model("production").sample(bf.simulate_production(seed=1).stock, seed=1)
        >>> len(bf.diagnose.chains(fit))
        4
    """
    require(fit, "The check of the chains", "nuts")
    if fit.sample_stats is None:
        raise InputError(
            "The check of the chains needs the statistics of NUTS. These draws have none."
        )
    statistics = fit.sample_stats.transpose("chain", "draw")
    return pd.DataFrame(
        {
            "chain": statistics["chain"].values,
            "draws": statistics.sizes["draw"],
            "divergences": statistics["diverging"].values.sum(axis=1),
            "bfmi": compat.energy_fraction(statistics["energy"].values),
        }
    )
