"""Maximum likelihood with some parameters held at given values, for profiles."""

from collections.abc import Callable
from typing import Any, cast

import numpy as np

from bayesfish._types import Array
from bayesfish.assess.fit import Fit
from bayesfish.assess.priors import Prior
from bayesfish.assess.production.kernel.problem import ProductionProblem
from bayesfish.assess.production.kernel.search import ONE_ROW
from bayesfish.assess.production.parameters import IDENTITIES, Parameter
from bayesfish.assess.production.settings import (
    CATCHABILITY,
    LEADING,
    OBSERVATION,
    PROCESS,
    SHAPES,
    split_key,
)

_ROLES = (SHAPES, ("b0",), PROCESS, CATCHABILITY, OBSERVATION)


def profile_solver(fit: Fit, names: list[str]) -> Callable[[Array, Any], Any] | None:
    """A function from values and a start to the `Outcome` of `diagnose.profiles`.

    None where the names cannot be made parameters without losing a bound, a penalty or a fixed
    value of another one.
    """
    base = cast(ProductionProblem, fit._problem)
    labels = [_label(base, name) for name in names]
    if None in labels:
        return None
    wanted = [name for name in names if name in LEADING]
    replaced = [p for p in base.parameters if any(_same_role(base, p, n) for n in names)]
    others = sorted((p for p in base.parameters[:2] if p.name not in wanted), key=_is_loose)
    for parameter in others:
        if (
            all(IDENTITIES[parameter.name][:2] != IDENTITIES[n][:2] for n in wanted[:1])
            and len(wanted) < 2
        ):
            wanted.append(parameter.name)
        elif _is_loose(parameter) and not base.model.penalize:
            replaced.append(parameter)
        else:
            return None
    if IDENTITIES[wanted[0]][:2] == IDENTITIES[wanted[-1]][:2]:
        return None

    model, gone = base.model, {parameter.label for parameter in replaced}
    priors = {key: prior for key, prior in model.priors.items() if key not in gone}
    for label in cast(list[str], labels):
        kept = model.priors.get(label) if model.penalize else None
        priors[label] = kept or Prior(dist="Flat" if label == "p" else "LogFlat")
    model = model.replace(
        priors=priors,
        fixed={key: value for key, value in model.fixed.items() if key not in gone},
        phases={},
        process_error=model.process_error or any(name in PROCESS for name in names),
    )
    problem = ProductionProblem(model, fit.stock)
    search, case = problem.search, problem.own_case
    search.check()
    columns = [problem.labels.index(cast(str, label)) for label in labels]

    def solve(values: Array, start: Array | None) -> Any:
        box = search.box.copy()
        box[:, columns] = [problem.free[j].working(v) for j, v in zip(columns, values, strict=True)]
        first = np.full(len(problem.free), np.nan) if start is None else start
        points, value, arrived = search.best(case, ONE_ROW, first[None], box)
        if not np.isfinite(value[0]):
            return np.inf, False, None, None
        found = problem.labelled(search.quantities(case, ONE_ROW, points))
        return -value[0], bool(arrived[0]), found, points[0, : first.size]

    return solve


def _label(problem: ProductionProblem, key: str) -> str | None:
    """The label that the parameter would have, under the first index of its group."""
    name = split_key(key)[0]
    if name in CATCHABILITY + OBSERVATION:
        first = next(p for p in problem.parameters if _same_role(problem, p, key)).members[0]
        return f"{name}[{problem.names[first]}]"
    return key if key in (*LEADING, *SHAPES, "b0", *PROCESS) else None


def _same_role(problem: ProductionProblem, parameter: Parameter, key: str) -> bool:
    name, index = split_key(key)
    if name != parameter.name and not any({name, parameter.name} <= set(r) for r in _ROLES):
        return False
    return index is None or problem.names.index(index) in parameter.members


def _is_loose(parameter: Parameter) -> bool:
    return parameter.prior is not None and parameter.prior._support() == (0, np.inf)
