"""Procedures or operating models for every combination of some settings."""

import inspect
import itertools
from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from bayesfish._checks import within
from bayesfish._limits import check_limit
from bayesfish._spec import Spec
from bayesfish.assess.fit import Fit
from bayesfish.assess.model import settle_seed
from bayesfish.errors import InputError, suggest
from bayesfish.mse.plan import as_procedure
from bayesfish.mse.procedure import Procedure
from bayesfish.project.condition import condition
from bayesfish.project.tables import plain_table

_STAGES = ("rule", "observation", "estimator", "tac", "implementation")
_MOST_CELLS = 2500
Factors = dict[str, Any]


def grid(base: Any, **settings: Any) -> dict[str, Any]:
    """Cross some settings of a procedure, or of the operating model of a fit.

    `evaluate` takes what this returns, and its result keeps a table of the `factors`.

    Args:
        base: A procedure, or the name or table of one; or a fit.
        **settings: A list of values for each. They are settings of the rule, arguments of your own
            rule, or settings of the procedure; another stage's is named as in `estimator__sd`. For
            a fit they are keywords of `condition`, and one that is not a list holds for all.

    Returns:
        The procedures or the operating models, each named by its values.

    Examples:
        >>> import bayesfish as bf
        >>> procedure = bf.Procedure(estimator="shortcut", rule=bf.ICESRule())
        >>> list(bf.grid(procedure, ftarget=[0.2, 0.3], btrigger=[5000]))
        ['ftarget=0.2, btrigger=5000', 'ftarget=0.3, btrigger=5000']
    """
    if not isinstance(base, Fit):
        return procedures(as_procedure(base), settings)
    fixed = {key: value for key, value in settings.items() if not _is_list(value)}
    # One seed gives every model the same draws.
    fixed["seed"] = settle_seed(fixed.get("seed"))
    crossed = {key: values for key, values in settings.items() if key not in fixed}
    return {
        name: replace(condition(base, **fixed, **own), _factors=plain_table(own))
        for name, own in cells(crossed)
    }


def procedures(base: Procedure, settings: Mapping[str, Any]) -> dict[str, Procedure]:
    found = {}
    for name, own in cells(settings):
        with within(name):
            found[name] = with_settings(base, own)
        found[name]._factors = plain_table(own)
    return found


def _is_list(value: Any) -> bool:
    return isinstance(value, list | range | np.ndarray)


def cells(settings: Mapping[str, Any]) -> Iterator[tuple[str, Factors]]:
    """Each combination, with its name."""
    if not isinstance(settings, Mapping) or not settings:
        raise InputError("Give at least one setting with its values, as in ftarget=[0.2, 0.3].")
    levels = {}
    for key, values in settings.items():
        if not (_is_list(values) or isinstance(values, tuple)) or not len(values):
            raise InputError(f"{key}: found {values!r:.60}. Give a list of its values.")
        listed = values.tolist() if isinstance(values, np.ndarray) else list(values)
        levels[key] = [float(f"{v:.12g}") if isinstance(v, float) else v for v in listed]
        if len({*map(label, levels[key])}) < len(listed):
            raise InputError(f"{key}: a value is there twice. Give each once.")
    count = int(np.prod([len(values) for values in levels.values()], dtype=float))
    check_limit(count, _MOST_CELLS, "cells in a grid", "Give fewer values.")
    for values in itertools.product(*levels.values()):
        own = dict(zip(levels, values, strict=True))
        yield ", ".join(f"{key}={label(value)}" for key, value in own.items()), own


def flattened(table: Any, prefix: str = "") -> dict[str, Any]:
    """TOML reads a key such as estimator.sd as a table within a table."""
    if not isinstance(table, Mapping):
        raise InputError("grid: give a table of lists, as in { ftarget = [0.2, 0.3] }.")
    found: dict[str, Any] = {}
    for key, value in table.items():
        inner = isinstance(value, Mapping)
        found |= flattened(value, f"{prefix}{key}.") if inner else {prefix + key: value}
    return found


def label(value: Any) -> str:
    return f"{value:.10g}" if isinstance(value, float) else str(plain_table(value))


def settings_of(stage: Any) -> dict[str, Any]:
    """Those of one of our stages, or the named arguments of a user's function after its first."""
    if isinstance(stage, Spec):
        return dict(stage)
    if not callable(stage):
        return {}
    later = list(inspect.signature(stage).parameters.values())[1:]
    return {
        p.name: None if p.default is p.empty else p.default
        for p in later
        if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)
        and p.name not in ("state", "estimate", "normal")
    }


def place_of(procedure: Procedure, key: str) -> tuple[str | None, str]:
    """The stage that has a setting, or None for the procedure itself; and its name there."""
    places: dict[str, tuple[str | None, str]] = {n: (None, n) for n in Procedure.model_fields}
    for stage in _STAGES:
        places |= {f"{stage}.{n}": (stage, n) for n in settings_of(getattr(procedure, stage))}
    for stage in ("implementation", "rule"):
        own = {n: (stage, n) for n in settings_of(getattr(procedure, stage))}
        places |= own if stage == "rule" else {n: own[n] for n in own.keys() & {"banking"}}
    if (name := key.replace("__", ".")) not in places:
        raise InputError(f"This procedure has no setting '{key}'. {suggest(name, places)}")
    return places[name]


def with_settings(procedure: Procedure, settings: Mapping[str, Any]) -> Procedure:
    by_stage: dict[str | None, dict[str, Any]] = {}
    whole = {key: value for key, value in settings.items() if key in _STAGES}
    procedure = procedure.replace(**whole) if whole else procedure
    for key in (key for key in settings if key not in whole):
        stage, name = place_of(procedure, key)
        by_stage.setdefault(stage, {})[name] = settings[key]
    changes = by_stage.pop(None, {})
    for stage, own in by_stage.items():
        old = getattr(procedure, str(stage))
        changes[str(stage)] = old.replace(**own) if isinstance(old, Spec) else partial(old, **own)
    return procedure.replace(**changes)
