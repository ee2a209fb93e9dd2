"""The operating models of a study: its cases, each with the same other stocks."""

from dataclasses import dataclass, field, replace
from typing import Any, Self, TypeVar

from bayesfish._checks import gather, together
from bayesfish.advice.eqsim.procedure import eqsim
from bayesfish.assess.fit import Fit
from bayesfish.data.stock import Stock
from bayesfish.errors import InputError, suggest
from bayesfish.mse.grids import cells, flattened
from bayesfish.mse.procedure import conditioning_for
from bayesfish.project.condition import condition
from bayesfish.project.life_history import life_history
from bayesfish.project.operating_model import OperatingModel, combine
from bayesfish.project.relations import AFFECTED
from bayesfish.project.settings import Conditioning
from bayesfish.study.assessment import Assessment, one_step, plan_assessment
from bayesfish.study.request import Request, merged
from bayesfish.study.saved import load_fit
from bayesfish.study.settings import Case, DataTable, MseTable, Origin, Table
from bayesfish.study.work import Work

AnyOrigin = TypeVar("AnyOrigin", bound=Origin)


@dataclass(frozen=True)
class Member:
    """One stock of one operating model. With no `source`, it is the study's own fit.

    `position` is added to the seed, so that unrelated stocks do not have their draws paired. It is
    0 for saved fits, which may come from one joint posterior.
    """

    label: str
    name: str
    source: Assessment | Fit | OperatingModel | None
    settings: Table
    stock: Stock | None
    has_ages: bool = True
    position: int = 0

    @property
    def first_year(self) -> int:
        """Of the projection."""
        if isinstance(self.source, OperatingModel):
            return self.source.first_year
        assert self.stock is not None
        return int(self.stock.years[-1]) + 1

    def operating_model(
        self, work: Work, own: Fit | None, iterations: int, uses: list[str], asked: Table | None
    ) -> OperatingModel:
        """`asked` is the study's [reference_points], where they are of this stock."""
        if asked is not None and (isinstance(self.source, OperatingModel) or not self.has_ages):
            work.note(
                f"[reference_points] is not used for '{self.label}', which is not an assessment "
                "with ages. It is judged by its own points."
            )
            asked = None
        if isinstance(self.source, OperatingModel):
            return self.source
        fit = own if self.source is None else self.source
        if isinstance(fit, Assessment):
            fit = work.fit(fit, self.label)
        elif fit is not None and fit is not own:
            work.review(fit, self.label)
        assert fit is not None
        if fit is not own and self.name != self.label:
            work.shown.append({self.label: fit})  # Another view of the same stock.
        if fit is not own and "ensemble" in work.found and self.name != self.label:
            work.note(f"'{self.label}' is one model's fit, and not the study's ensemble.")
        points = None
        if asked is not None:
            points = work.found["points"] if fit is own else self._points(work, fit, asked)
        settings = conditioning_for([] if points else uses, fit, self.settings)
        seed = work.seed + self.position
        return condition(fit, points, iterations=iterations, seed=seed, name=self.name, **settings)

    def _points(self, work: Work, fit: Fit, asked: Table) -> Any:
        """Points that were given are kept, and the others are found as they were for the base."""
        try:
            with one_step(work.progress, f"{self.label}: Finding the reference points"):
                return eqsim(fit, seed=work.seed, **asked)
        except InputError as reason:
            work.note(
                f"'{self.label}' takes the reference points and the curve of the study's own fit, "
                f"as its own could not be found. {reason}"
            )
            return work.found["points"]


@dataclass(frozen=True)
class Worlds:
    """`cases` has the study's own stock as each case sees it, and `relations` each case's own."""

    table: MseTable
    cases: dict[str, Member]
    relations: dict[str, list[Table]]
    others: list[Member]
    factors: dict[str, Table] = field(default_factory=dict)

    @classmethod
    def plan(cls, request: Request, table: MseTable, base: Assessment | None) -> Self:
        last_year = int(base.stock.years[-1]) if base else None
        with request.at("mse.operating_models"):
            crossed = [found for case in table.operating_models for found in _crossed(case)]
        table = table.replace(operating_models=[case for case, _ in crossed])
        cases = table.operating_models or (Case(name="base"),)
        cases = tuple(_ending(case, last_year) for case in cases)
        stocks = [_ending(stock, last_year) for stock in table.stocks]
        if base is None and not stocks and any(not _stands_alone(case) for case in cases):
            raise InputError(
                f"{request.label}: there is no stock. Add [data], give a saved fit with --fit, or "
                "give a `life_history` under [[mse.stocks]]."
            )
        # With no data of its own, a study's first stock is the one that its cases vary.
        first = stocks.pop(0) if base is None and stocks else None
        name = base.stock.name if base else first.name if first else "stock"
        shared = merged(request.study.operating_model, first.operating_model if first else {})
        relations = {
            case.name: [
                *_for_stock(shared.get("relations", ()), name),
                *_for_stock(case.operating_model.get("relations", ()), name),
                *table.relations,
            ]
            for case in cases
        }

        def plan_case(case: Case) -> Member:
            settings = merged(shared, case.operating_model)
            origin = first if first and not _stands_alone(case) else case
            if first and origin is first and (case.data or case.model or case.fit):
                with request.at(f"mse.operating_models '{case.name}'"):
                    raise InputError("It changes the study's [data] and [model]. Add those.")
            place = f"mse.operating_models '{case.name}'" if table.operating_models else ""
            return _member(request, origin, case.name, name, settings, base, place, position=0)

        def plan_other(other: Origin) -> Member:
            place, settings = f"mse.stocks '{other.name}'", other.operating_model
            position = 1 + stocks.index(other)
            return _member(request, other, other.name, other.name, settings, None, place, position)

        members, others = together(
            lambda: gather(plan_case, cases), lambda: gather(plan_other, stocks)
        )
        worlds = cls(table, {member.label: member for member in members}, relations, others)
        worlds.factors.update({case.name: own for case, own in crossed})
        with request.at("mse"):
            worlds._check(len(cases))
        return worlds

    @property
    def names(self) -> list[str]:
        """Of the stocks."""
        return [next(iter(self.cases.values())).name, *(other.name for other in self.others)]

    @property
    def members(self) -> list[Member]:
        return [*self.cases.values(), *self.others]

    @property
    def first_year(self) -> int:
        return self.members[0].first_year

    @property
    def weights(self) -> dict[str, float] | None:
        return {case.name: case.weight for case in self.table.operating_models} or None

    def build(
        self, work: Work, fit: Fit | None, uses: list[str], points: Table | None
    ) -> dict[str, OperatingModel]:
        count = self.table.iterations
        others = [other.operating_model(work, fit, count, uses, None) for other in self.others]
        models = {}
        for case, member in self.cases.items():
            own = member.operating_model(work, fit, count, uses, points)
            if member.source is None and not others:
                work.found.setdefault("operating_model", own)
            joined = combine([own, *others], relations=self.relations[case])
            models[case] = replace(joined, _factors=self.factors.get(case, {}))
        return models

    def _check(self, count: int) -> None:
        if len(self.cases) < count or len(set(self.names)) < len(self.names):
            raise InputError("Two operating models, or two stocks, have one name. Rename one.")
        if len({member.first_year for member in self.members}) > 1:
            ends = ", ".join(f"'{m.label}' in {m.first_year - 1}" for m in self.members)
            raise InputError(
                f"The stocks end in different years: {ends}. Give them the same last year; for a "
                "life history, set `last_year`."
            )
        if self.weights and not any(self.weights.values()):
            raise InputError("Every operating model has a weight of 0. Give one a weight.")
        for tables in self.relations.values():
            for relation in Conditioning(relations=tables).relations:
                target, affects, reads = relation._wiring()
                if affects not in AFFECTED:
                    raise InputError(
                        f"relations: nothing named '{affects}' can be affected. "
                        f"{suggest(affects, AFFECTED)}"
                    )
                for name in {target, reads and reads[0]} - {None, *self.names}:
                    raise InputError(
                        f"relations: there is no stock named '{name}'. {suggest(name, self.names)}"
                    )


def _crossed(case: Case) -> list[tuple[Case, Table]]:
    """The cases of its grid, which share its weight, with the factors of each."""
    if case.grid is None:
        return [(case, {})]
    found, own = list(cells(flattened(case.grid))), case.model_dump(exclude_unset=True)
    del own["grid"]
    cases = []
    for name, factors in found:
        table = own | {"name": f"{case.name}: {name}", "weight": case.weight / len(found)}
        for key, value in factors.items():
            steps = key.split(".")
            for step in [*["operating_model"] * (steps[0] not in Case.model_fields), *steps][::-1]:
                value = {step: value}
            table = merged(table, value)
        cases.append((Case(**table), factors))
    return cases


def _ending(origin: AnyOrigin, last_year: int | None) -> AnyOrigin:
    """A life history ends with the study's own stock, unless it says otherwise."""
    if origin.life_history is None or last_year is None:
        return origin
    return origin.replace(life_history={"last_year": last_year, **origin.life_history})


def _stands_alone(origin: Origin) -> bool:
    return origin.life_history is not None or isinstance(origin.fit, str)


def _for_stock(relations: object, name: str) -> list[Table]:
    """A case's relations act on the study's own stock, unless they name another."""
    tables: Any = relations if isinstance(relations, list | tuple) else [relations]
    return [
        {"stock": name, **table}
        if isinstance(table, dict) and table.get("use") != "relation"
        else table
        for table in tables
    ]


def _member(
    request: Request,
    origin: Origin,
    label: str,
    name: str,
    settings: Table,
    base: Assessment | None,
    place: str,
    position: int,
) -> Member:
    """`position` is 0 for a case, whose relations are joined later. Others keep their own."""
    study, related = request.study, position > 0
    with request.at(place or "operating_model"):
        known = [*type(origin).model_fields, *Conditioning.model_fields]
        if unknown := [key for key in origin.operating_model if key not in known]:
            raise InputError(*(f"Unknown key '{key}'. {suggest(key, known)}" for key in unknown))
        settings = {key: value for key, value in settings.items() if related or key != "relations"}
        Conditioning(**settings)
        if origin.life_history is not None:
            assert study.mse is not None
            seed = study.seed + position
            fixed = {"iterations": study.mse.iterations, "seed": seed, "name": name}
            om = life_history(**{**settings, **origin.life_history, **fixed})
            return Member(label, name, om, settings, None)
        if isinstance(origin.fit, str):
            fit = load_fit(request.path(origin.fit))
            return Member(label, name, fit, settings, fit.stock, "numbers" in fit.posterior)
        if origin.data is None and base is None:
            raise InputError("Give its `data`, a saved `fit`, or its `life_history`.")
        if base is not None and origin.data is None and origin.model is None and not origin.fit:
            return Member(label, name, None, settings, base.stock, base.has_ages)
        inherited = study.data.model_dump(exclude_unset=True) if base and study.data else {}
        data = None if origin.data is None else DataTable(**merged(inherited, origin.data))
    stock = base.stock if base and data is None else request.read(data)
    model, options = (base.model, base.options) if base else (None, study.fit)
    if origin.fit:  # A view of the study's own stock changes its [fit], as it does its [model].
        changes = origin.fit.model_dump(exclude_unset=True)
        options = options.replace(**changes) if base else origin.fit
    options = options.replace(also=())
    source = plan_assessment(request, stock, origin.model or {}, options, f"{place}.", model)
    return Member(label, name, source, settings, stock, source.has_ages, position)
