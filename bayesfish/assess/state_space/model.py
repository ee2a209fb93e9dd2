"""The specification of the state-space model."""

import os
from collections.abc import Collection, Mapping
from typing import Annotated, Any, ClassVar, Literal, Self

import numpy as np
from pydantic import Field, field_validator, model_validator

from bayesfish.assess.formula_model import FormulaModel, checked_formulas
from bayesfish.assess.state_space.layout import StateSpaceLayout
from bayesfish.assess.state_space.sam_settings import (
    RECRUITMENT,
    default_fbar,
    fleets_of,
    refuse_lacking_options,
)
from bayesfish.data.formats.sam_config import Config, facts_of, read_config, typed
from bayesfish.data.sam.configure import FIXED, SURVEY, TIED, TOTAL, entry, treated_as, treatment_of
from bayesfish.data.sam.young_ages import with_young_ages
from bayesfish.data.stock import Stock
from bayesfish.errors import InputError
from bayesfish.population.recruitment import known_curve

Errors = Literal["none", "ar1", "year", "both"]
_WITH_SAM = ("defaults", "config", "recruitment", "priors", "fixed", "bounds", "phases")
_ASSUMED_FBAR = "The data do not give the Fbar ages"


class StateSpace(FormulaModel):
    """Numbers at age and F are states, seen with error through the catch and the indices.

    log N[a+1, y+1] = log N[a, y] - Z + a deviation, and each fleet's log F at age is a random
    walk whose steps are correlated between ages. The catch is N F/Z (1 - exp(-Z)), and an index
    is q N exp(-t Z). A formula is in R's notation, for the log of its quantity.

    Attributes:
        defaults: "sam" gives SAM's model, which takes only `config`, `recruitment`, `priors`,
            `fixed`, `bounds` and `phases`. "recommended" gives the model `state-space`.
        config: SAM's configuration, as the path of a model.cfg or an R file, or as a table of its
            entries. By default it is the one that was read with the data, and else SAM's defaults.
        q: Catchability: one formula, or a table of them by index name.
        q_drift: Whether each index's log q also takes a slow random walk.
        catch_sd: The sd of the log catch at age: one formula, or a table by fleet.
        index_sd: The sd of the log indices: one formula, or a table by index name.
        catch_correlation: Of the catch's errors between the ages of a year: "ar1", a "year"
            effect that all ages share, "both" or "none".
        index_correlation: The same, for each index by age.
        errors: The distribution of the log observations.
        degrees_of_freedom: Of Student-t errors.
        min_sd: An error that every observation has, added to its own sd in quadrature.
        sd_by_abundance: Whether an index's CV grows as its expected value falls. Its square
            goes as (expected/usual)^(steadiness - 1), and the formulas give it at the usual value.
        usual_values: Those by index, with one for each age; by default, the geometric means.
        f_sd: The sd of the yearly steps of log F: a formula of age, or a table by fleet.
        f_correlation: Of those steps between ages: "ar1", "constant" or "none".
        f_plateau: The age from which F is the same at all ages; by default, the last but one.
        survival_sd: The sd of the deviations in survival, as a formula of age.
        survival_correlation: Whether they are AR(1) over "age", "year", "both" or "none". Each
            correlation is held at a high value, unless `priors` gives it one. The default is
            "age", or "both" where `priors` or `fixed` names `survival_rho_year`.
        recruitment: "mean", "beverton-holt", "ricker", "segmented" or "random-walk".
        r: The covariates that scale that mean or curve, as in "~ warmth".
        autocorrelation: Whether the deviations from that mean or curve are AR(1).
        estimate_m: Whether M is an estimated level, `m_level`, times the stock's M.
        total_catch_sd: The log sd of the total catch, which is fitted in years without ages.
        covariates: Values by name and then by year, or a data frame with a column of years.
        priors: By parameter name. `resolve(stock).priors` lists them all.
        fixed: Values for parameters that are not to be estimated.
        bounds: The lowest and the highest value, by parameter. They truncate its prior.
        phases: By parameter, the phase in which maximum likelihood frees it; by default 1.

    Examples:
        >>> import bayesfish as bf
        >>> stock = bf.simulate_stock(seed=1, years=12, ages=4, indices=1).stock
        >>> fit = bf.StateSpace(recruitment="beverton-holt").optimize(stock, draws=50)
    """

    family: ClassVar[str] = "state-space"
    _title: ClassVar[str] = "State-space catch at age"
    _fits_fleets: ClassVar[bool] = True

    defaults: Literal["recommended", "sam"] = "recommended"
    config: Config | None = Field(None, repr=False)
    q_drift: bool = False
    catch_sd: str | dict[str, str] | None = None
    catch_correlation: Errors = "ar1"
    index_correlation: Errors = "ar1"
    errors: Literal["normal", "student-t"] = "normal"
    degrees_of_freedom: float = Field(4.0, ge=1)
    min_sd: float = Field(0.05, ge=0, le=1)
    sd_by_abundance: bool = True
    usual_values: dict[str, tuple[Annotated[float, Field(gt=0)], ...]] = Field({}, repr=False)
    f_sd: str | dict[str, str] | None = None
    f_correlation: Literal["none", "ar1", "constant"] = "ar1"
    f_plateau: int | None = None
    survival_sd: str | None = None
    survival_correlation: Literal["none", "age", "year", "both"] = "age"
    recruitment: str | None = None
    r: str | None = None
    autocorrelation: bool = True
    estimate_m: bool = False
    total_catch_sd: float = Field(0.1, gt=0)

    _check_own_syntax = field_validator("catch_sd", "f_sd", "survival_sd", "r")(checked_formulas)

    @model_validator(mode="before")
    @classmethod
    def _settle_survival_correlation(cls, settings: Any) -> Any:
        """Programs were written when "both" was the default, and could lean on it in two ways."""
        if not isinstance(settings, Mapping):
            return settings
        if settings.get("defaults") == "sam":
            stated = settings.get("survival_correlation") == "both"
            return {**settings, "survival_correlation": "age"} if stated else settings
        tables = (settings.get(key) for key in ("priors", "fixed"))
        if any(isinstance(table, Mapping) and "survival_rho_year" in table for table in tables):
            return {"survival_correlation": "both", **settings}
        return settings

    @field_validator("recruitment")
    @classmethod
    def _known_curve(cls, name: str | None) -> str | None:
        return name if name == "blocks" else known_curve(name, "random-walk")

    @field_validator("config", mode="before")
    @classmethod
    def _read_config(cls, given: Any) -> Any:
        """A file is read at once, so that a saved fit does not depend on it."""
        if isinstance(given, str | os.PathLike):
            given = read_config(given)
        if not isinstance(given, Mapping):
            return given
        config = {name: _rows(name, values) for name, values in given.items()}
        refuse_lacking_options(config)
        return config

    @model_validator(mode="after")
    def _check_form(self) -> Self:
        fields = type(self).model_fields
        if self.defaults == "sam":
            changed = [n for n, v in self if n not in _WITH_SAM and v != fields[n].default]
            if changed:
                raise InputError(
                    f"The model `sam` is set by SAM's configuration, so it takes no {changed[0]}. "
                    "Change `config`, or use the model `state-space`."
                )
        elif self.config is not None or self.recruitment == "blocks":
            raise InputError('SAM\'s `config` and its blocks of recruits need the model "sam".')
        return self

    def _build(self, structure: Any) -> Any:
        from bayesfish.assess.state_space.graph import build_graph

        return build_graph(structure)

    def _table(self) -> dict[str, Any]:
        table = super()._table()
        return {
            k: v for k, v in table.items() if self.defaults != "sam" or k in ("family", *_WITH_SAM)
        }

    def _layout(self, stock: Stock) -> StateSpaceLayout:
        return StateSpaceLayout(self, self._as_configured(stock))

    def _config_for(self, stock: Stock) -> Config:
        config = dict(stock.settings.get("sam", {}) if self.config is None else self.config)
        code = (entry(config, "stockRecruitmentModelCode") or [0])[0]
        if self.recruitment not in (None, "blocks", RECRUITMENT.get(code)):
            code = next(code for code, name in RECRUITMENT.items() if name == self.recruitment)
            config |= {"stockRecruitmentModelCode": [[code]], "constRecBreaks": []}
            for name in config.keys() & {FIXED, TIED}:
                config[name] = [r for r in config[name] if not str(r[0]).startswith("rec_pars")]
        return config

    def _as_configured(self, stock: Stock) -> Stock:
        """With the ages, plus group and kinds of index that the configuration states.

        Where the data gave no Fbar ages, it has SAM's.
        """
        if self.defaults != "sam" or not stock.has_ages:
            return stock
        config = self._config_for(stock)
        stock = _with_indices(with_young_ages(stock, _first_age(config, stock)), config)
        facts = facts_of(self.config or {})
        changes = {"plus_group": facts.get("plus_group", stock.plus_group)}
        notes = [note for note in stock.notes if not note.startswith(_ASSUMED_FBAR)]
        if len(notes) < len(stock.notes):
            first, last = changes["fbar"] = facts.get("fbar") or default_fbar(stock)
            origin = "configuration" if "fbar" in facts else "default rule"
            changes["notes"] = (*notes, f"Fbar is over ages {first}-{last}, by SAM's {origin}.")
        return stock if changes == {"plus_group": stock.plus_group} else stock.replace(**changes)

    def _without(self, dropped: Collection[str], stock: Stock) -> Self:
        if self.defaults != "sam":
            return super()._without(dropped, stock)
        # Rows are then found by their fleets' names, and not by their places.
        named = self.replace(config=self.resolve(stock).config)
        kept = named.replace(priors={}, fixed={})._layout(stock.without(*dropped)).structure
        known = kept.parameters.names
        tables = {key: getattr(self, key) for key in ("priors", "fixed", "bounds", "phases")}
        return named.replace(
            **{key: {n: v for n, v in table.items() if n in known} for key, table in tables.items()}
        )


def _first_age(config: Config, stock: Stock) -> int | None:
    """`minAge`; or the catch's first age, where the keys have a column for each of its ages."""
    rows = [row for name, rows in config.items() if name.startswith("key") for row in rows]
    usual = stock.ages[0] if any(len(row) == len(stock.ages) for row in rows) else None
    return next(iter(entry(config, "minAge")), usual)


def _with_indices(stock: Stock, config: Config) -> Stock:
    """Each index as the configuration describes it, so that an MSE simulates what was fitted."""
    indices, notes = {index.name: index for index in stock.indices}, []
    fleets, count = fleets_of(config, stock)
    codes, plus_groups = entry(config, "keyBiomassTreat"), entry(config, "maxAgePlusGroup")
    for fleet, code in zip(fleets, codes * count if len(codes) == 1 else codes, strict=False):
        index = indices.get(fleet.name) if fleet.kind == TOTAL else None
        if index and code not in (None, -1, treatment_of(index)):
            indices[index.name] = treated_as(index, code)
            notes.append(
                f"Index '{index.name}' is fitted as the kind '{indices[index.name].kind}' and not "
                f"'{index.kind}', as SAM's keyBiomassTreat says."
            )
    for fleet, flag in zip(fleets, plus_groups, strict=False):
        index = indices.get(fleet.name) if fleet.kind == SURVEY else None
        if index and flag == 1 and not index.plus_group and fleet.ages[-1] < len(stock.ages) - 1:
            indices[index.name] = index.replace(plus_group=True)
    if tuple(indices.values()) == stock.indices:
        return stock
    return stock.replace(indices=tuple(indices.values()), notes=(*stock.notes, *notes))


def _rows(name: str, values: Any) -> list[list[Any]]:
    """An entry as rows, from one value, a list of values, or a list of rows."""
    values = values.tolist() if isinstance(values, np.ndarray) else values
    rows = list(values) if isinstance(values, list | tuple) else [values]
    if not all(isinstance(row, list | tuple) for row in rows):
        rows = [rows]
    if any(not isinstance(v, int | float | str | None) for row in rows for v in row):
        raise InputError(f"{name}: give one value, a list of values, or a list of rows.")
    return [
        [typed(str(v)) if v == "NA" or isinstance(v, float) else v for v in row] for row in rows
    ]
