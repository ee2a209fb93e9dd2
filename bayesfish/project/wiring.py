"""Checks that the stocks and the relations of an operating model fit together."""

from collections.abc import Iterator, Mapping, Sequence

from bayesfish.errors import InputError, suggest
from bayesfish.project.conditioned import Conditioned
from bayesfish.project.relations import DensityDependentM, Influence, Shift


def check_stocks(models: Sequence[Conditioned]) -> None:
    names = [model.name for model in models]
    if twice := [name for name in names if names.count(name) > 1]:
        raise InputError(f"Two stocks are named '{twice[0]}'. Give `condition` a `name` for each.")
    if len({model.first_year for model in models}) > 1:
        ends = ", ".join(f"'{model.name}' in {model.first_year - 1}" for model in models)
        raise InputError(
            f"The stocks end in different years: {ends}. Fit each to the same last year, as with "
            "`stock.until(year)`."
        )


def check_relations(
    models: Sequence[Conditioned], relations: Sequence[Influence], iterations: int
) -> None:
    by_name = {model.name: model for model in models}
    problems = [
        f"relations[{number}]: {problem}"
        for number, relation in enumerate(relations, 1)
        for problem in _problems(by_name, relation, iterations)
    ]
    dense = [r.stock or models[0].name for r in relations if isinstance(r, DensityDependentM)]
    if len(set(dense)) < len(dense):
        problems.append("A stock has two DensityDependentM relations. Keep one.")
    if problems:
        raise InputError(*problems)


def _problems(models: Mapping[str, Conditioned], relation: Influence, count: int) -> Iterator[str]:
    target, affects, reads = relation._wiring()
    if target is None and len(models) > 1:
        yield f"Say which stock it affects with `stock`. Choose from: {', '.join(models)}."
        return
    first = next(iter(models))
    for name in dict.fromkeys([target, reads[0] if reads else None]):
        if name is not None and name not in models:
            yield f"There is no stock named '{name}'. {suggest(name, models)}"
            return
    model = models[target or first]
    if affects not in model.affected:
        kind = "an age-structured" if model.stock.has_ages else "a production"
        yield (
            f"'{model.name}' is {kind} stock, and has no {affects}. A Relation or a Shift can "
            f"affect its {' or '.join(model.affected)}."
        )
        return
    if relation.ages:
        if affects not in ("natural_mortality", "weight"):
            yield f"{affects} is not by age. Leave out `ages`."
        elif not set(relation.ages) <= set(ages := model.stock.ages.tolist()):
            yield f"ages: '{model.name}' has the ages {ages[0]}-{ages[-1]}. Choose within them."
    if reads:
        source = models[reads[0] or first]
        if reads[1] not in source.measures:
            yield f"'{source.name}' is a production stock, with no {reads[1]}. Use its biomass."
        if reads[2] > len(source.stock.years):
            yield f"lag: '{source.name}' has only {len(source.stock.years)} years. Shorten it."
    if wrong := relation._counts() - {count}:
        yield f"It has {wrong.pop()} values for {count} iterations. Give one, or one for each."
    if isinstance(relation, Shift):
        years = {"start": relation.start, "end": relation.end, "factor": relation._first_year}
        years["factor"] = None if relation.start else years["factor"]
        for name, year in years.items():
            if year is not None and year < model.first_year:
                yield (
                    f"{name}: {year} is before the projection. Give a calendar year, "
                    f"{model.first_year} or later."
                )
