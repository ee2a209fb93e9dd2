"""What the call of `sam.fit` did to the parameters, which the configuration does not record.

TMB's `map` holds parameters fixed or ties them together, and `rm.unidentified` works through it.
Either shows in the estimates: `pl` has every parameter, and `opt$par` only the free ones.
"""

import numpy as np

from bayesfish.data.formats.sam_config import Config
from bayesfish.data.r.value import RValue
from bayesfish.data.sam.configure import FIXED, TIED

_PARAMETERS = (
    *("logFpar", "logQpow", "logScale", "rec_pars", "sepFalpha", "sepFlogitRho", "sepFlogSd"),
    *("logSdLogFsta", "logSdLogN", "logSdLogObs", "logXtraSd", "predVarObs", "itrans_rho"),
    *("transfIRARdist", "sigmaObsParUS"),
)
_OLD_NAMES = {"rec_loga": "rec_pars_0", "rec_logb": "rec_pars_1"}
_USUAL_BOUND = ("sigmaObsParUS", 10)


def mapped_parameters(fit: RValue) -> Config:
    """Entries with a row for each parameter that was fixed, and for each that was tied."""
    free = fit["sdrep"]["par.fixed"] or fit["opt"]["par"]
    names, estimates = np.array(free.attribute("names").texts()), free.numbers()
    found: Config = {FIXED: [], TIED: []}
    for group in (*_PARAMETERS, *_OLD_NAMES) if names.size else ():
        values, own = fit["pl"][group].numbers().ravel(), estimates[names == group]
        if len(own) >= len(values):
            continue
        # A fixed parameter has no sd. That tells it from a free one that never left the same start.
        sds = fit["plsd"][group].numbers().ravel()
        has_sd = sds > 0 if (sds > 0).any() else np.ones(len(values), dtype=bool)
        first_with: dict[float, str] = {}
        for key, value in enumerate(values.tolist()):
            name = _OLD_NAMES.get(group, f"{group}_{key}")
            if not (has_sd[key] and np.isclose(own, value, rtol=1e-9, atol=0).any()):
                found[FIXED].append([name, value])
            elif first_with.setdefault(value, name) != name:
                found[TIED].append([name, first_with[value]])
    return {name: rows for name, rows in found.items() if rows}


def unused_in_refit(fit: RValue) -> list[str]:
    """All else in the fit that shaped its estimates, and that a refit does without."""
    found = []
    if not fit["opt"]["par"].attribute("names"):
        found.append("any `map`, as the fit lacks `opt$par`")
    bounded = [
        name
        for name, bounds in (*fit["low"].items, *fit["hig"].items)
        if any((name, abs(b)) != _USUAL_BOUND for b in bounds.numbers() if np.isfinite(b))
    ]
    if bounded:
        found.append(f"the bounds on {', '.join(dict.fromkeys(bounded))}")
    free = dict.fromkeys(fit["opt"]["par"].attribute("names").texts())
    if others := [name for name in free if name not in (*_PARAMETERS, *_OLD_NAMES)]:
        found.append(f"the parameters {', '.join(others)}")
    for states in ("logN", "logF"):
        if (has_sd := fit["plsd"][states].numbers() > 0).any() and not has_sd.all():
            found.append(f"the `map` of {states}")
    tables = ("TAC", "RecruitClimate", "Mcovariate")
    return found + [f"the table {name}" for name in tables if fit["data"][name].numbers().size]
