"""All that it takes to check the assessment, or to run it again."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import tomli_w

from bayesfish.assess.fit import Fit
from bayesfish.assess.model import Model
from bayesfish.assess.priors import Prior
from bayesfish.report.contents import Contents
from bayesfish.report.page import Block, Code, Heading, Items, Table, Text
from bayesfish.report.wording import counted, method_name, number


def blocks(contents: Contents) -> Iterator[Block]:
    fit = contents.fit
    if fit is None:
        return
    yield Text(_method(fit))
    if fit.notes:
        yield Items(fit.notes)
    if fit.method == "ensemble":
        return
    yield from _priors(fit)
    model = fit.resolved_model
    if model._code() is not None:
        yield Text(_own_code(model))
        model = model._built_in()
        if model._code() is not None:
            return
    yield Heading("The full specification")
    yield Text(
        "Every default is written out. Paste it into a study file, and change what you like."
    )
    yield Code(specification(model))


def _own_code(model: Model) -> str:
    if not (names := model._function_names()):
        return "The model was fitted through its PyMC graph."
    what = "The model below is extended by" if hasattr(model, "base") else "The model is given by"
    return f"{what} PyMC code that this report does not hold: {names}. Review that code with it."


def specification(model: Model) -> str:
    """The table `[model]` of a study file, with each prior on a line of its own."""
    settings = model._table()
    settings = {"use": settings.pop("family"), **settings}
    tables = {key: value for key, value in settings.items() if isinstance(value, Mapping)}
    lines = [
        "[model]",
        *(_line(key, value) for key, value in settings.items() if key not in tables),
    ]
    for name, table in tables.items():
        if table:
            lines += ["", f"[model.{name}]", *(_line(key, value) for key, value in table.items())]
    return "\n".join(lines)


def _line(key: str, value: Any) -> str:
    return f"{tomli_w.dumps({key: 0}).rpartition(' = ')[0]} = {_inline(value)}"


def _inline(value: Any) -> str:
    if isinstance(value, Mapping):
        return "{ " + ", ".join(_line(key, item) for key, item in value.items()) + " }"
    if isinstance(value, list):
        return "[" + ", ".join(map(_inline, value)) + "]"
    return tomli_w.dumps({"x": value}).removeprefix("x = ").rstrip("\n")


def _method(fit: Fit) -> str:
    found, sizes = fit.statistics, fit.posterior.sizes
    if fit.method == "given":
        return "No model was fitted. The numbers and F are those of the data files."
    words = f"The method is {method_name(fit.method)}"
    if "parameters" in found:
        words += f", with {counted(found['parameters'], 'parameter')}"
    if fit.method == "xsa":
        return f"{words}, which took {counted(found['iterations'], 'iteration')}."
    words += f" and the seed {fit.seed}. "
    if fit._is_sampled:
        words += f"It kept {counted(sizes['chain'], 'chain')} of {sizes['draw']:,} draws"
        if "target_accept" not in found:
            return f"{words}, from a sampler that was run outside bayesfish."
        return f"{words}, at a target acceptance of {found['target_accept']:g}."
    source = " from the normal approximation at the optimum" if fit.method == "ml" else ""
    return (
        f"{words}The intervals come from {counted(sizes['chain'] * sizes['draw'], 'draw')}{source}."
    )


def _priors(fit: Fit) -> Iterator[Block]:
    priors = getattr(fit.resolved_model, "priors", {})
    if not priors or (not fit._is_sampled and not getattr(fit.model, "penalize", False)):
        return
    given = getattr(fit.model, "priors", {})
    rows = []
    for name, prior in priors.items():
        # A prior for all indices at once is given without the index's part of the name.
        own = {name, name.split("__")[0], name.split("[")[0]} & set(given)
        rows.append((name, str(prior), _middle(prior), "given" if own else "default"))
    for year, prior in getattr(fit.resolved_model, "depletion", {}).items():
        rows.append((f"B/K in {year}", str(prior), _middle(prior), "given"))
    yield Table(
        "The priors. A default is chosen by rule from the data, and any of them can be replaced.",
        ("Parameter", "Prior", "Middle 90%", "Origin"),
        rows,
        "llrl",
    )


def _middle(prior: Prior) -> str:
    if not prior._is_proper:
        return "improper"
    # The upper limit of a prior as vague as JABBA's on a variance is past the largest float.
    with np.errstate(divide="ignore", over="ignore"):
        return " to ".join(number(end, digits=2) for end in prior._quantile([0.05, 0.95]))
