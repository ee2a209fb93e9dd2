"""The settings of an ASPIC input file, as those of a production model."""

import re
from typing import Any

import numpy as np

from bayesfish.assess.priors import Prior
from bayesfish.assess.production.settings import LEADING, SHAPES, ProductionSettings
from bayesfish.data.formats.aspic import PRIORS
from bayesfish.data.stock import Stock
from bayesfish.errors import InputError

_SHAPES = {"LOGISTIC": "schaefer", "FOX": "fox", "GENFIT": "estimate", "GENGRID": "estimate"}


def with_aspic_settings(
    model: ProductionSettings, stock: Stock
) -> tuple[ProductionSettings, list[str]]:
    """The model with the file's settings wherever it has none of its own, and notes on them."""
    file = stock.settings.get("aspic")
    if not model.aspic_settings or not file:
        return model, []
    notes = ["Settings that the model leaves open come from the ASPIC input file."]
    present = [index.name for index in stock.indices]
    changes: dict[str, Any] = {"aspic_settings": False}
    if model.shape is model.bmsy_k is None and not any(map(model._defines, SHAPES)):
        changes["shape"] = _SHAPES.get(file.get("shape"), "schaefer")
    if model.conditioning is None and file.get("conditioning") == "EFT":
        changes["conditioning"] = "effort"
    if model.errors is None and file.get("objective") == "LAV":
        changes["errors"] = "laplace"
    for ours, theirs in (("max_f", "max_f"), ("b0_penalty", "b1_penalty")):
        if getattr(model, ours) is None:
            changes[ours] = file.get(theirs)
    weights = {name: w for name, w in file.get("weights", {}).items() if name in present}
    if any(weights.values()):
        mean = np.mean([weight for weight in weights.values() if weight > 0])
        changes["weights"] = {name: w / mean for name, w in weights.items()} | model.weights

    tables = {name: dict(getattr(model, name)) for name in ("fixed", "bounds", "start", "priors")}
    guesses, free, bounds = (
        _flat(file.get(k, {}), present) for k in ("start", "estimate", "bounds")
    )
    stated = {re.sub("^q (.*)", r"q[\1]", key): p for key, p in file.get("priors", {}).items()}
    is_map = file.get("use_priors")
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
            if is_map and _is_open(model, key):
                tables["priors"][key] = _prior(key, stated.get(key), tables["bounds"].get(key))
                if key in stated:
                    notes.append(
                        f"The ASPIC file's prior of {key} is read as {_told(stated[key])}."
                    )
    if file.get("objective") in ("MLE", "MAP") and all(i.se is not None for i in stock.indices):
        changes["use_se"] = True
        if not model._defines("sigma"):
            tables["fixed"]["sigma"] = 0.0
    if is_map and model.penalize is None:
        changes["penalize"] = "natural"
    if stated and file["objective"] != "MAP":
        notes.append(
            f"The ASPIC file's priors are left out, as its objective is {file['objective']}. "
            "Change that to MAP to use them."
        )
    return model.replace(**changes, **tables), notes


def _is_open(model: ProductionSettings, key: str) -> bool:
    """Whether the model leaves this parameter's prior to the file."""
    name = key.partition("[")[0]
    others = [key, name, *(n.replace("q", "unfished_index", 1) for n in (key, name) if name == "q")]
    return not any(other in model.priors or other in model.fixed for other in others)


def _prior(key: str, stated: list[Any] | None, bounds: tuple[float, float] | None) -> Prior:
    """A parameter with no prior of its own is uniform within its bounds."""
    if stated is None:
        return (
            Prior(dist="Uniform", lower=bounds[0], upper=bounds[1])
            if bounds
            else Prior(dist="Flat")
        )
    try:
        kind, (a, b, *rest) = stated[0].lower(), map(float, stated[1:])
        if kind == "triangular" and a <= b <= rest[0] > a:
            from scipy.stats import triang

            return Prior._from_frozen(triang((b - a) / (rest[0] - a), a, rest[0] - a))
        settings = {
            "uniform": {"dist": "Uniform", "lower": a, "upper": b},
            "normal": {"dist": "Normal", "mu": a, "sigma": b},
            "lognormal": {
                "dist": "LogNormal",
                "median": a,
                "sigma": np.log1p(b * b) ** 0.5 if b > 0 else 0,
            },
            "beta": {"dist": "Beta", "alpha": a, "beta": b},
        }
        return Prior(**settings[kind])
    except (InputError, KeyError, ValueError):
        raise InputError(
            f"The ASPIC file's prior of {key}, {_told(stated)}, is no distribution. Correct it, "
            "or give one in the model's `priors`."
        ) from None


def _told(stated: list[Any]) -> str:
    named = zip(PRIORS.get(stated[0], ()), stated[1:], strict=False)
    return f"{stated[0]} ({', '.join(f'{name} {float(value):g}' for name, value in named)})"


def _flat(table: dict[str, Any], indices: list[str]) -> dict[str, Any]:
    by_index = {f"q[{name}]": q for name, q in table.get("q", {}).items() if name in indices}
    return {key: value for key, value in table.items() if key != "q"} | by_index
