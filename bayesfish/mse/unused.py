"""Notes on the settings of a procedure that can have no effect in a run."""

from collections.abc import Iterator, Sequence

from bayesfish.assess.model import Model
from bayesfish.mse.implementation import BiasedError
from bayesfish.mse.observation import Observation, running_indices
from bayesfish.mse.procedure import Procedure
from bayesfish.mse.refits import works_with_ages
from bayesfish.mse.tac import ShortTermForecast
from bayesfish.project.conditioned import Conditioned
from bayesfish.project.rules import IndexRatio, IndexSlope, IndexTarget, Rule


def unused_settings(how: Procedure, models: Sequence[Conditioned], years: int) -> Iterator[str]:
    """`models` are the procedure's stock in each operating model."""
    for setting, why in _idle(how, models, years):
        yield f"`{setting}` is not used, as {why}."


def _idle(how: Procedure, models: Sequence[Conditioned], years: int) -> Iterator[tuple[str, str]]:
    if years <= how.management_lag:
        yield "rule", "the projection ends before its first TAC takes effect"
    if isinstance(how.rule, Rule) and how.rule.gives == "catch":
        if how.tac != ShortTermForecast() and (callable(how.tac) or how.estimator is None):
            yield "tac", "the rule itself sets the TAC"
        if how.estimator is not None and not how._reads_estimate:
            yield "estimator", "the rule reads no estimate"
    if how.data_lag + how.management_lag == 1 and how.tac == ShortTermForecast(
        intermediate="status quo"
    ):
        yield "tac.intermediate", "no year lies between the data and the advice"
    if getattr(how.tac, "assumptions", None) and works_with_ages(how.estimator) is False:
        yield "tac.assumptions", "the estimator has no ages"
    firsts = [model.first_year for model in models]
    stated = getattr(how.tac, "targets", None) or {}
    if stated and not any(min(firsts) <= year < max(firsts) + years - 1 for year in stated):
        yield "tac.targets", "none of its years is an intermediate year"
    for stage in ("estimator", "implementation"):
        error = getattr(how, stage)
        given = isinstance(error, BiasedError) and "autocorrelation" in error.model_fields_set
        if given and error.autocorrelation and not error.sd:
            yield f"{stage}.autocorrelation", "its `sd` is 0"
    model = getattr(how.estimator, "base", how.estimator)
    if getattr(model, "penalize", None) is False and getattr(model, "priors", None):
        yield "estimator.priors", "`penalize` is false"
    if isinstance(how.observation, Observation):
        for key, why in _idle_observations(how, how.observation, models):
            yield f"observation.{key}", why


def _idle_observations(
    how: Procedure, seen: Observation, models: Sequence[Conditioned]
) -> Iterator[tuple[str, str]]:
    if seen.catch_offset and not any(model.stock.has_ages for model in models):
        yield "catch_offset", "the stock has no catch at age"
    if isinstance(seen.index_sd, dict):
        running = {name for model in models for name in running_indices(seen, model)}
        for name in (name for name in seen.index_sd if name not in running):
            yield f"index_sd.{name}", "that index does not go on"
    if seen.assessment_year:
        model = how.estimator if isinstance(how.estimator, Model) else None
        if model is None or model._has_ages() is False or model._only_method:
            yield "assessment_year", "only a likelihood with ages reads such a survey"
        elif how.data_lag + how.management_lag == 1:
            yield "assessment_year", "no year lies between the data and the advice"
    if isinstance(how.rule, IndexSlope | IndexRatio | IndexTarget) and how.estimator is None:
        for key in ("catch_sd", "unreported", "catch_offset"):
            if getattr(seen, key):
                yield key, "the rule reads only the indices"
