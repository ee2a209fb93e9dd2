"""What an evaluation is to run, checked before any work starts."""

from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from bayesfish._checks import require_count
from bayesfish.errors import InputError, suggest
from bayesfish.mse.loop import Fishery, Job
from bayesfish.mse.procedure import Procedure, procedure
from bayesfish.mse.tally import REFERENCE_SET
from bayesfish.project.condition import as_operating_model, with_conventional_limits
from bayesfish.project.noise import Noise
from bayesfish.project.operating_model import OperatingModel
from bayesfish.project.targets import check_size

_LARGEST_CHUNK = 1000
# A chunk holds the futures of all procedures and operating models at once.
_MOST_FUTURES = 12_500


@dataclass(frozen=True)
class Plan:
    """Operating models and their weights by name, and procedures by name and then by stock."""

    cases: Mapping[str, OperatingModel]
    weights: Mapping[str, float]
    procedures: Mapping[str, Mapping[str, Procedure]]
    years: int
    seed: int

    @property
    def first(self) -> OperatingModel:
        return next(iter(self.cases.values()))

    def job(self, iterations: range) -> Job:
        wanted = {
            stock: set().union(*(by_stock[stock]._points for by_stock in self.procedures.values()))
            for stock in self.first.names
        }
        chunks = [om._chunk(iterations, wanted) for om in self.cases.values()]
        return Job(chunks, list(self.procedures.values()), self.years, self.seed)

    def chunk_size(self, workers: int) -> int:
        """Small enough to share out and to save often, and large enough to vectorise well."""
        used = [p for by_stock in self.procedures.values() for p in by_stock.values()]
        sizes = [p._assessor.chunk_size if p._assessor else 250 for p in used if p._reads_data]
        # Such a forecast holds many futures for each iteration.
        sizes += [10 for p in used if getattr(p.tac, "assumptions", None) is not None]
        sizes.append(max(_MOST_FUTURES // (len(self.procedures) * len(self.cases)), 50))
        return min(_LARGEST_CHUNK, -(-self.first.iterations // workers), *sizes)


def make_plan(models: Any, procedures: Any, years: Any, seed: int, weights: Any = None) -> Plan:
    cases = named_cases(models, seed)
    first = next(iter(cases.values()))
    check_size(first.iterations, require_count("years", years))
    chosen, problems = {}, []
    for name, given in _named(procedures).items():
        try:
            chosen[name] = by_stock(given, first.names)
        except InputError as error:
            problems += [f"Procedure '{name}': {problem}" for problem in error.problems]
    as_flr = [s for s in first.names if all(p[s]._use == "ices-xsa" for p in chosen.values())]
    cases = {name: with_conventional_limits(om, as_flr) for name, om in cases.items()}
    for name, stocks in chosen.items():
        for stock, how in stocks.items():
            problems += [
                f"Procedure '{name}' on '{stock}': {problem}"
                for om in cases.values()
                for problem in _refusals(om, stock, how, years)
            ]
    if problems:
        raise InputError(*dict.fromkeys(problems))
    return Plan(cases, _weights(weights, list(cases)), chosen, int(years), seed)


def named_cases(models: Any, seed: int) -> dict[str, OperatingModel]:
    given = models if isinstance(models, Mapping) else {"base": models}
    cases = {str(name): as_operating_model(model, seed) for name, model in given.items()}
    if not cases or REFERENCE_SET in cases:
        raise InputError(f"Give one or more operating models, and name none '{REFERENCE_SET}'.")
    shapes = {name: (om.iterations, om.first_year, om.names) for name, om in cases.items()}
    if len(set(shapes.values())) > 1:
        found = "; ".join(
            f"'{name}' has {count} iterations of {', '.join(stocks)} from {year}"
            for name, (count, year, stocks) in shapes.items()
        )
        raise InputError(
            f"The operating models differ: {found}. Give them the same `iterations`, stock "
            "`name` and last year."
        )
    return cases


def by_stock(given: Any, stocks: tuple[str, ...]) -> dict[str, Procedure]:
    """One procedure for all the stocks, or a mapping with one for each."""
    if isinstance(given, Mapping) and set(given) & set(stocks):
        if set(given) != set(stocks):
            raise InputError(f"It names {sorted(given)}. Give one for each of {sorted(stocks)}.")
        return {stock: as_procedure(given[stock]) for stock in stocks}
    return dict.fromkeys(stocks, as_procedure(given))


def as_procedure(given: Any) -> Procedure:
    if isinstance(given, Procedure):
        return given
    if not isinstance(given, str | Mapping):
        raise InputError(f"Found {given!r:.60}. Give a Procedure, or the name or table of one.")
    return procedure(given) if isinstance(given, str) else procedure(**given)


def _named(procedures: Any) -> dict[str, Any]:
    if isinstance(procedures, str):
        return {procedures: procedures}
    if isinstance(procedures, Procedure):
        return {getattr(procedures.rule, "use", "procedure"): procedures}
    if not isinstance(procedures, Mapping) or not procedures:
        raise InputError('Give the procedures by name, as in {"ices": bf.procedure("ices-xsa")}.')
    return {str(name): given for name, given in procedures.items()}


def _refusals(om: OperatingModel, stock: str, how: Procedure, years: int) -> list[str]:
    try:
        chunk = om._chunk(range(1), {stock: how._points})
        with np.errstate(all="ignore"):
            Fishery(how, chunk, Noise(0, om.names.index(stock), range(1)), years, print).check()
    except InputError as error:
        return error.problems
    return []


def _weights(given: Any, names: list[str]) -> dict[str, float]:
    given = dict.fromkeys(names, 1.0) if given is None else given
    if not isinstance(given, Mapping):
        raise InputError(f"weights: give them by name, as in {{'{names[0]}': 1}}.")
    for name, weight in given.items():
        if name not in names:
            raise InputError(
                f"weights: no operating model is named '{name}'. {suggest(name, names)}"
            )
        if not isinstance(weight, Real) or not 0 <= float(weight) < np.inf:
            raise InputError(f"weights.{name}: found {weight!r}. Give a number, 0 or above.")
    if not (total := sum(given.values())):
        raise InputError("weights: all are 0. Give at least one operating model a weight.")
    return {name: float(given.get(name, 0) / total) for name in names}
