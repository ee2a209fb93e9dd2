"""What the models of ages share: formulas for the indices, covariates, priors and fixed values."""

from collections.abc import Collection, Mapping
from typing import Any, Self

from pydantic import field_validator

from bayesfish.assess.formula.parse import parse
from bayesfish.assess.model import BoundedModel
from bayesfish.assess.names import BY_INDEX, is_for_index, slugs
from bayesfish.assess.priors import Prior
from bayesfish.data.stock import Stock
from bayesfish.errors import InputError


def checked_formulas(given: str | dict[str, str] | None) -> Any:
    """One formula or a table of them, if their syntax is right."""
    for formula in given.values() if isinstance(given, dict) else [given]:
        try:
            if formula is not None:
                parse(formula)
        except InputError as error:
            raise InputError(f'"{formula:.200}": {error}') from None
    return given


def as_tables(given: Any) -> Any:
    """Covariates by name and then by year, from a data frame or from series."""
    if hasattr(given, "columns"):
        years = [name for name in given.columns if str(name).strip().lower() == "year"]
        frame = given.set_index(years[0]) if years else given
        given = {name: frame[name] for name in frame.columns}
    if not isinstance(given, Mapping):
        return given
    tables = {}
    for name, values in given.items():
        if name in ("age", "year", "cohort"):
            raise InputError(f"A covariate cannot be named '{name}'. Rename it.")
        series = values.to_series() if hasattr(values, "to_series") else values
        if hasattr(series, "dropna") and not series.index.is_unique:
            raise InputError(f"The covariate '{name}' repeats a year. Give one value a year.")
        tables[name] = series.dropna().to_dict() if hasattr(series, "dropna") else series
    return tables


class FormulaModel(BoundedModel):
    q: str | dict[str, str] | None = None
    index_sd: str | dict[str, str] | None = None
    covariates: dict[str, dict[int, float]] = {}
    priors: dict[str, Prior] = {}
    fixed: dict[str, float] = {}

    _check_syntax = field_validator("q", "index_sd")(checked_formulas)
    _accept_frames = field_validator("covariates", mode="before")(as_tables)

    def _without(self, dropped: Collection[str], stock: Stock) -> Self:
        short = slugs([index.name for index in stock.indices])
        changes: dict[str, Any] = {}
        for key in BY_INDEX:
            if isinstance(table := getattr(self, key), dict):
                changes[key] = {name: text for name, text in table.items() if name not in dropped}
        for key in ("priors", "fixed", "bounds", "phases"):
            changes[key] = {
                name: value
                for name, value in getattr(self, key).items()
                if not any(is_for_index(name, short[index]) for index in dropped)
            }
        return self.replace(**changes)
