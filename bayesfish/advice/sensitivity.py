"""The status and the advice under each of several assessments, in one table."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from bayesfish.advice.sheet.findings import Findings
from bayesfish.errors import InputError


def compare_advice(sheets: Mapping[str, Findings]) -> pd.DataFrame:
    """Each sheet's status in its last year of data, against its own points, and its advice.

    Args:
        sheets: By name, what `advise` returns for fits of one stock. The first is the base.

    Returns:
        `alternative, year, ssb, fbar, b_btrigger, b_blim, f_fmsy, advice_year, catch, change,
        in_doubt`. `change` is from the base's catch. Without ages, `ssb` and `fbar` are NaN.

    Examples:
        >>> import bayesfish as bf
        >>> stock = bf.simulate_production(seed=1).stock
        >>> fits = {use: bf.model(use).optimize(stock, draws=50) for use in ("biodyn", "aspic")}
        >>> table = bf.compare_advice({k: bf.advise(v, iterations=50) for k, v in fits.items()})
    """
    given = list(sheets.values()) if isinstance(sheets, Mapping) else []
    if not given or not all(isinstance(s, Findings) and s.kind != "index" for s in given):
        raise InputError('Give sheets of fits by name, as in {"base": bf.advise(fit), ...}.')
    rows = []
    for name, sheet in sheets.items():
        year, base = (sheet.year or 0) - 2, given[0].catch
        then = sheet.history[sheet.history["year"] == year].set_index("quantity")["estimate"]
        points = sheet.points.set_index("point")["value"].replace(0, np.nan)
        size = then["ssb"] if "ssb" in then else then["b_bmsy"] * points["bmsy"]
        rows.append(
            {"alternative": str(name), "year": year}
            | {quantity: then.get(quantity, np.nan) for quantity in ("ssb", "fbar")}
            | {f"b_{point}": size / points[point] for point in ("btrigger", "blim")}
            | {"f_fmsy": then["fbar"] / points["fmsy"] if "fbar" in then else then["f_fmsy"]}
            | {"advice_year": sheet.year, "catch": sheet.catch}
            | {"change": sheet.catch / base - 1 if base else np.nan, "in_doubt": bool(sheet.doubts)}
        )
    return pd.DataFrame(rows)
