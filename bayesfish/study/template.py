"""The commented study file that `bayesfish init` writes."""

import os
from pathlib import Path
from typing import Any

import tomli_w

from bayesfish.data.stock import Stock
from bayesfish.study.settings import DataTable

_BODY = """\
# A bayesfish study. Paths start from this file's folder. Take the # off a line to use it.
#   bayesfish check {file}
#   bayesfish run {file} --out results
{title}seed = 1

[data]
{data}{data_hints}\
# zeros = "missing"             # or "error", or a share of the smallest value, such as 0.5

[model]
use = "{model}"
{model_hints}
[fit]
# Other methods: "ml", "residual-bootstrap", "parametric-bootstrap" and "jackknife".
method = "nuts"

# Retrospectives, hindcasts and the other checks that a review panel asks for.
# [diagnostics]
# peels = 5

# The future that the forecast and the MSE assume.
# [operating_model]
# mean_years = 3                # the last years, whose biology and F carry on

# Reference points and a one-page advice sheet, by ICES's methods.
# [advice]
{points}
# [forecast]
# years = 3
# f = "fmsy"                    # or catch = ..., as one value or a list with one a year
# {advice} = true

# Test harvest rules in closed loop.
# [mse]
# iterations = 1000
# years = 20

# [[mse.procedures]]
# name = "hockey stick"
# estimator = {{ use = "shortcut", sd = 0.2 }}
# rule = {{ use = "hockey-stick", ftarget = "0.8 fmsy" }}
"""
_POINTS = """
# [reference_points]            # any that are agreed; the others are worked out
# fmsy = 0.3
"""
_AGE_HINTS = """\
# Other models: "sam", which honours a model.cfg; "catch-at-age" and "a4a", whose F is a
# formula; "xsa"; and "given", for an assessment that came with the data.
"""
_PRODUCTION_HINTS = """\
# Other models: "jabba", "biodyn", and "aspic", which honours an ASPIC file's settings.
# priors = { r = { dist = "LogNormal", median = 0.4, sigma = 0.4 } }
# fixed = { b0 = 1.0 }          # in a model, b0 is the first year's biomass over K
"""


def default_model(stock: Stock, advising: bool = False) -> str:
    """An assessment that came with the data is kept for advice, or where no index can redo it."""
    if stock.assessment is not None and (advising or not stock.indices):
        return "given"
    if stock.assessment is not None and "sam" in stock.settings:
        return "sam"
    return "state-space" if stock.has_ages else "production"


def study_text(stock: Stock, data: DataTable, target: Path) -> str:
    """A study of these data that runs as it is, to be saved as `target`."""
    settings: dict[str, Any] = data.model_dump(exclude_defaults=True)
    for key in ("stock", "indices", "catch", "errors"):
        if given := settings.get(key):
            paths = [_relative(p, target.parent) for p in ([given] if key == "catch" else given)]
            settings[key] = paths[0] if len(paths) == 1 else paths
    hints = ""
    if stock.fbar:
        settings.pop("fbar", None)
        settings.pop("plus_group", None)
        ages = f"fbar = [{stock.fbar[0]}, {stock.fbar[1]}]"
        plus = f"plus_group = {str(stock.plus_group).lower()}"
        hints = f"{ages:<32}# the ages of mean F: check these\n"
        hints += f"{plus:<32}# whether the last age holds all older fish\n"
    if stock.indices and not data.exclude:
        example = tomli_w.dumps({"x": stock.indices[-1].name}).removeprefix("x = ").strip()
        hints += f"{f'# exclude = [{example}]':<31} # indices to leave out\n"
    return _BODY.format(
        file=" ".join(target.name.split()),
        title=tomli_w.dumps({"title": stock.name}),
        data=tomli_w.dumps(settings),
        data_hints=hints,
        model=default_model(stock),
        model_hints=_AGE_HINTS if stock.has_ages else _PRODUCTION_HINTS,
        points=_POINTS * stock.has_ages,
        advice="catch_options" if stock.has_ages else "kobe",
    )


def _relative(path: str, folder: Path) -> str:
    whole = Path(path).expanduser().resolve()
    try:
        return Path(os.path.relpath(whole, folder.resolve())).as_posix()
    except ValueError:  # On Windows, no relative path leads to another drive.
        return whole.as_posix()
