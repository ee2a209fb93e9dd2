"""The settings of an ASPIC input file, as those of a production model."""

from typing import Any

import numpy as np

from bayesfish.assess.production.model import LEADING, SHAPES, SurplusProduction
from bayesfish.data.stock import Stock
from bayesfish.errors import InputError

_SHAPES = {"LOGISTIC": "schaefer", "FOX": "fox", "GENFIT": "estimate", "GENGRID": "estimate"}


def with_aspic_settings(
    model: SurplusProduction, stock: Stock
) -> tuple[SurplusProduction, list[str]]:
    """The model with the file's settings wherever it has none of its own, and notes on them."""
    file = stock.settings.get("aspic")
    if not model.aspic_settings or not file:
        return model, []
    if file.get("conditioning") == "EFT":
        raise InputError(
            "The ASPIC file conditions on effort (EFT), and bayesfish conditions on catch. "
            "Change EFT to YLD in the file to fit it that way."
        )
    notes = ["Settings that the model leaves open come from the ASPIC input file."]
    present = [index.name for index in stock.indices]
    changes: dict[str, Any] = {"aspic_settings": False}
    if model.shape is model.bmsy_k is None and not any(map(model._defines, SHAPES)):
        changes["shape"] = _SHAPES.get(file.get("shape"), "schaefer")
    if model.errors is None and file.get("objective") == "LAV":
        changes["errors"] = "laplace"
    for ours, theirs in (("max_f", "max_f"), ("b0_penalty", "b1_penalty")):
        if getattr(model, ours) is None:
            changes[ours] = file.get(theirs)
    weights = {name: w for name, w in file.get("weights", {}).items() if name in present}
    if any(weights.values()):
        mean = np.mean([weight for weight in weights.values() if weight > 0])
        changes["weights"] = {name: w / mean for name, w in weights.items()} | model.weights

    tables = {name: dict(getattr(model, name)) for name in ("fixed", "bounds", "start")}
    guesses, free, bounds = (
        _flat(file.get(k, {}), present) for k in ("start", "estimate", "bounds")
    )
    own = {name for name in LEADING if model._defines(name)}
    for key, guess in guesses.items():
        if key in LEADING and not own <= set(guesses):
            notes.append(
                f"The ASPIC file's {key} gives way to the model's {', '.join(sorted(own))}."
            )
        elif key == "b0" and model.b0 is not None:
            continue
        elif not free.get(key, True):
            if guess > 0 and not (model._defines(key) or model._defines(key.partition("[")[0])):
                tables["fixed"][key] = guess
        elif key not in model.fixed:
            if key in bounds:
                tables["bounds"].setdefault(key, bounds[key])
            if guess > 0:
                limits = tables["bounds"].get(key, (guess, guess))
                tables["start"].setdefault(key, float(np.clip(guess, *limits)))
            if key == "b0":
                changes["b0"] = "estimate"
    if file.get("objective") in ("MLE", "MAP") and all(i.se is not None for i in stock.indices):
        changes["use_se"] = True
        if not model._defines("sigma"):
            tables["fixed"]["sigma"] = 0.0
    if file.get("priors"):
        notes.append("The ASPIC file's priors are NOT used. Give them in the model's `priors`.")
    return model.replace(**changes, **tables), notes


def _flat(table: dict[str, Any], indices: list[str]) -> dict[str, Any]:
    by_index = {f"q[{name}]": q for name, q in table.get("q", {}).items() if name in indices}
    return {key: value for key, value in table.items() if key != "q"} | by_index
