"""The same model in other parameters, so that a profile can hold those."""

from bayesfish.assess.priors import Prior
from bayesfish.assess.production.parameters import IDENTITIES, Parameter
from bayesfish.assess.production.settings import (
    CATCHABILITY,
    LEADING,
    OBSERVATION,
    PROCESS,
    SHAPES,
    ProductionSettings,
    split_key,
)

_ROLES = (SHAPES, ("b0",), PROCESS, CATCHABILITY, OBSERVATION)


def freeing(
    model: ProductionSettings, parameters: list[Parameter], indices: list[str], keys: list[str]
) -> tuple[ProductionSettings, list[str]] | None:
    """From a model that is written out: one that estimates these keys, and their labels there.

    None where that would lose a bound, a penalty or a fixed value of another parameter.
    """
    labels, replaced = [], []
    for name, index in map(split_key, keys):
        role = next((role for role in _ROLES if name in role), (name,))
        same = [p for p in parameters if p.name in role]
        if name in CATCHABILITY + OBSERVATION:
            same = [p for p in same if index is None or indices.index(index) in p.members]
            name = f"{name}[{indices[same[0].members[0]]}]"
        elif index or name not in (*LEADING, *SHAPES, "b0", *PROCESS):
            return None
        labels.append(name)
        replaced += same
    wanted = [key for key in keys if key in LEADING]
    for other in sorted((p for p in parameters[:2] if p.name not in wanted), key=_is_loose):
        if len(wanted) < 2 and not any(_are_alike(other.name, name) for name in wanted):
            wanted.append(other.name)
        elif _is_loose(other) and not model.penalize:
            replaced.append(other)
        else:
            return None
    if _are_alike(*wanted):
        return None
    gone = {parameter.label for parameter in replaced}
    priors = {key: prior for key, prior in model.priors.items() if key not in gone}
    for label in labels:
        kept = model.priors.get(label) if model.penalize else None
        priors[label] = kept or Prior(dist="Flat" if label == "p" else "LogFlat")
    freed = model.replace(
        priors=priors,
        fixed={key: value for key, value in model.fixed.items() if key not in gone},
        phases={},
        process_error=model.process_error or any(key in PROCESS for key in keys),
    )
    return freed, labels


def _are_alike(first: str, second: str) -> bool:
    return IDENTITIES[first][:2] == IDENTITIES[second][:2]


def _is_loose(parameter: Parameter) -> bool:
    return parameter.prior is not None and parameter.prior._support() == (0, float("inf"))
