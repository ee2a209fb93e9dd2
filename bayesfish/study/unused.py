"""Notes on the keys of a study that are valid, but have no effect beside its other keys."""

from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING

from bayesfish.assess.fit import Fit
from bayesfish.study.assessment import Assessment
from bayesfish.study.settings import DiagnosticsTable, FitTable, MseTable

if TYPE_CHECKING:
    from bayesfish.study.plan import Plan

_BOOTSTRAPS = ("residual-bootstrap", "parametric-bootstrap")
# The methods that read each key of [fit], and the checks that read each key of [diagnostics].
_METHODS = {
    "draws": ("nuts", "ml", "given"),
    **dict.fromkeys(("tune", "chains", "max_draws", "target_accept", "cores"), ("nuts",)),
    "replicates": _BOOTSTRAPS,
}
_CHECKS = {
    "peels": ("retrospective", "hindcast"),
    "long_lived": ("retrospective",),
    "replicates": ("self_test",),
    "starts": ("jitter",),
    "method": ("priors", "retrospective", "hindcast", "leave_out", "self_test"),
}


def unused_keys(plan: "Plan") -> Iterator[str]:
    study, base = plan.study, plan.assessment
    members = plan.strategy.worlds.members if plan.strategy else []
    apart = {m.label: m.source for m in members if isinstance(m.source, Assessment)}
    if plan.saved is not None:
        yield from _beside_a_saved_fit(study.fit, plan.saved)
    else:
        others = plan.diagnostics.alternatives.values() if plan.diagnostics else ()
        fitted = [*([base] if base else []), *others, *apart.values()]
        yield from _of_fit("[fit]", study.fit, fitted)
    stock = getattr(base or plan.sheet, "stock", None)
    if study.data and stock is not None and not stock.has_ages:
        by_age = [
            key for key in ("fbar", "plus_group", "fill") if key in study.data.model_fields_set
        ]
        yield from _note("[data]", by_age, "the data have no ages")
    if study.diagnostics and base:
        yield from _of_diagnostics(study.diagnostics, base.method)
    if study.operating_model and base is None and not members:
        yield "[operating_model] is not used, as nothing is fitted."
    elif study.operating_model and study.advice is not None:
        yield (
            "[operating_model] is not used for the advice sheet. Give the sheet's settings as "
            "`conditioning` under [advice]."
        )
    if study.mse:
        yield from _of_mse(study.mse, apart)


def _note(place: str, keys: Iterable[str], reason: str) -> Iterator[str]:
    if named := [f"`{key}`" for key in keys]:
        yield f"{place} {', '.join(named)} {'are' if named[1:] else 'is'} not used, as {reason}."


def _given(table: FitTable) -> list[str]:
    return list(table.model_dump(exclude_defaults=True))


def _beside_a_saved_fit(table: FitTable, saved: Fit) -> Iterator[str]:
    made = {**saved._options, "method": saved.method, "cores": table.cores}
    made["replicates"] = saved.posterior.sizes["draw"]
    keys = [key for key in _given(table) if getattr(table, key) != made.get(key)]
    yield from _note("[fit]", keys, f"the saved fit, by {saved.method}, is not made again")


def _of_fit(place: str, table: FitTable, fitted: list[Assessment]) -> Iterator[str]:
    methods = {method for one in fitted for method in (one.method, *one.options.also)}
    used = {key for key, readers in _METHODS.items() if methods.intersection(readers)}
    if table.method in methods:
        used.add("method")
    if fitted and set(fitted[0].options.also) - {fitted[0].method}:
        used.add("also")
    reason = f"the fit is by {' and '.join(sorted(methods))}" if fitted else "nothing is fitted"
    yield from _note(place, (key for key in _given(table) if key not in used), reason)


def _of_diagnostics(table: DiagnosticsTable, method: str) -> Iterator[str]:
    given = [key for key in ("checks", *_CHECKS) if key in table.model_fields_set]
    if method == "given":
        yield from _note("[diagnostics]", given, "a given assessment has no model to check")
        return
    if "method" in given and method not in ("nuts", "imported"):
        given.remove("method")
        yield from _note("[diagnostics]", ["method"], "it is for the refits of a fit by NUTS")
    if table.checks is not None:
        for key in given[1:]:
            if not set(table.checks).intersection(_CHECKS[key]):
                reason = f"`checks` has no {' or '.join(_CHECKS[key])}"
                yield from _note("[diagnostics]", [key], reason)


def _of_mse(table: MseTable, apart: dict[str, Assessment]) -> Iterator[str]:
    for origin in (*table.operating_models, *table.stocks):
        place = f"[mse] '{origin.name}':"
        if isinstance(origin.fit, FitTable) and origin.name in apart:
            yield from _of_fit(f"{place} fit", origin.fit, [apart[origin.name]])
        fixed = [
            key for key in ("iterations", "seed", "name") if key in (origin.life_history or {})
        ]
        yield from _note(f"{place} life_history", fixed, "the study sets that")
