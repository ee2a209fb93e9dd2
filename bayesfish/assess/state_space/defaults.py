"""The default formulas and priors. They are the same for every stock, but for its units."""

from bayesfish.assess.priors import Prior

# For each submodel: the median of its level (None: from the data), that prior's log sd, and the
# sd of its effects.
_LEVELS_AND_EFFECTS: dict[str, tuple[float | None, float, float]] = {
    "q": (None, 3.0, 1.5),
    "catch_sd": (0.25, 0.6, 0.4),
    "index_sd": (0.4, 0.6, 0.4),
    "f_sd": (0.2, 0.6, 0.4),
    # Real stocks have 0.17 to 0.44. A prior far below that leaves the posterior a long neck towards
    # zero, in which NUTS diverges.
    "survival_sd": (0.16, 0.4, 0.4),
}
# Deviations that last from year to year add up, and if larger would stand in for F.
LASTING_SURVIVAL_SD = Prior(dist="LogNormal", median=0.06, sigma=0.5)
CORRELATIONS = {
    "f_rho": Prior(dist="Beta", alpha=4.0, beta=2.0),
    "survival_rho_age": Prior(dist="Beta", alpha=2.0, beta=2.0),
    "survival_rho_year": Prior(dist="Beta", alpha=2.0, beta=2.5),
    "recruitment_rho": Prior(dist="Normal", mu=0.6, sigma=0.25, lower=-0.9, upper=0.98),
    # A catch at age that another model has smoothed would take this to 1, where NUTS fails.
    "catch_rho": Prior(dist="Beta", alpha=2.0, beta=3.0, upper=0.9),
    "index_rho": Prior(dist="Beta", alpha=2.0, beta=3.0),
}
# A fit would put these near 0.3, to follow the noise of single cells. Held high, the deviations
# follow changes in mortality and reporting that neighbouring ages, or years, share.
HELD = {"survival_rho_age": 0.8, "survival_rho_year": 0.85}
# A small fleet's catch is erratic, and in some years only the fleets' sum is known. With the usual
# priors its F would wander back through those years by factors of a hundred.
HELD_FOR_A_FLEET = {"f_rho": 0.9}
F_SD_OF_A_FLEET = Prior(dist="LogNormal", median=0.2, sigma=0.15)
YEAR_SHARE = Prior(dist="Beta", alpha=2.0, beta=4.0)
STEADINESS = Prior(dist="Beta", alpha=3.0, beta=2.0)
Q_DRIFT_SD = Prior(dist="LogNormal", median=0.03, sigma=0.5)
FIRST_NUMBERS_SPREAD, FIRST_F_SPREAD = 2.0, 2.5

# For each of SAM's parameters: where its search starts, the mean and sd of its normal prior, and
# whether it belongs to a variance. The data centre logFpar and rec_pars.
SAM_PARAMETERS = {
    "logFpar": (0.0, 0.0, 10.0, False),
    "logQpow": (0.0, 0.0, 0.5, False),
    "logScale": (0.0, 0.0, 1.0, False),
    "rec_pars": (0.0, 0.0, 2.0, False),
    "sepFalpha": (0.0, 0.0, 2.0, False),
    "sepFlogitRho": (0.5, 1.0, 1.0, True),
    "sepFlogSd": (-0.7, -1.5, 1.0, True),
    "logSdLogFsta": (-0.7, -1.5, 1.0, True),
    "logSdLogN": (-0.35, -1.2, 0.8, True),
    "logSdLogObs": (-0.35, -1.0, 0.8, True),
    "logXtraSd": (0.0, 0.0, 1.0, True),
    "predVarObs": (0.0, -0.5, 1.0, True),
    "itrans_rho": (0.5, 0.5, 1.0, True),
    "transfIRARdist": (0.05, 0.0, 1.5, True),
    "sigmaObsParUS": (0.0, 0.0, 2.0, True),
}
# Where SAM starts its search for each log q.
SAM_LOG_Q = -5.0


def level_prior(submodel: str, guess: float) -> Prior:
    median, sigma, _ = _LEVELS_AND_EFFECTS[submodel]
    return Prior(dist="LogNormal", median=median or guess, sigma=sigma)


def effects_prior(submodel: str) -> Prior:
    return Prior(dist="Normal", mu=0.0, sigma=_LEVELS_AND_EFFECTS[submodel][2])


def formula(submodel: str, ages: int) -> str:
    """For a submodel that covers this many ages."""
    if ages < 2 or submodel in ("f_sd", "survival_sd"):
        return "~ 1"
    if submodel == "q" or ages < 3:
        return "~ factor(age)"
    return "~ s(age, k = 3)"
