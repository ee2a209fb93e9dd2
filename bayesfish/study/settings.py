"""The tables of a study file. Those that other layers define stay plain here, for them to check."""

import tomllib
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, StrictInt, model_validator

from bayesfish._limits import MAX_YEARS
from bayesfish._spec import Spec
from bayesfish.data.source import Source, is_guessed
from bayesfish.errors import InputError, suggest

METHODS = ("nuts", "ml", "residual-bootstrap", "parametric-bootstrap", "jackknife")
Table = dict[str, Any]
Count = Annotated[StrictInt, Field(ge=1)]
Years = Annotated[StrictInt, Field(ge=1, le=MAX_YEARS)]
Texts = Annotated[tuple[str, ...], BeforeValidator(lambda v: [v] if isinstance(v, str) else v)]


def _known_method(name: Any) -> Any:
    if name not in METHODS:
        raise InputError(f"There is no method '{name}'. {suggest(name, METHODS)}")
    return name


def _short_names(checks: tuple[str, ...]) -> tuple[str, ...]:
    from bayesfish.diagnose.examination import short_names

    return short_names(checks)


def _on_or_off(given: Any) -> Any:
    return {} if given is True else None if given is False else given


Method = Annotated[str, BeforeValidator(_known_method)]
Switch = BeforeValidator(_on_or_off)


class _Section(Spec):
    @classmethod
    def _hint(cls, key: str, known: list[str]) -> str:
        """A key ends up in the table above its own where that table's heading is left out."""
        tables: dict[str, type[Spec]] = {"data": DataTable, "fit": FitTable, "mse": MseTable}
        tables.update(diagnostics=DiagnosticsTable, forecast=ForecastTable)
        if own := [f"[{name}]" for name, table in tables.items() if key in table.model_fields]:
            return (
                f"It belongs under {' or '.join(own)}. Is that heading there, with no # before it?"
            )
        return suggest(key, known)


class DataTable(_Section):
    """[data]: the keywords of `read_stock`, or a public stock by name."""

    dataset: str | None = None
    stock: Texts = ()
    indices: dict[str, str] | Texts = ()
    catch: str | None = None
    errors: dict[str, str] | Texts = ()
    quantities: dict[str, float | list[float] | str] = {}
    index_settings: dict[str, Table] = {}
    exclude: Texts = ()
    fbar: tuple[int, int] | None = None
    plus_group: bool | None = None
    zeros: Literal["missing", "error"] | Annotated[float, Field(gt=0, le=1)] = "missing"
    fill: Literal["nearest", "mean"] | None = None
    name: str | None = None
    units: dict[str, str] = {}
    decimal: Literal[".", ","] | None = None
    encoding: str | None = None

    @model_validator(mode="after")
    def _one_origin(self) -> Self:
        if self.dataset and self.stock:
            raise InputError("`dataset` and `stock` each give a whole stock. Keep one.")
        if not (self.dataset or self.stock or self.catch or self.quantities):
            raise InputError("No data are named. Give `stock`, `catch` or `dataset`.")
        return self


class FitTable(_Section):
    """[fit]: the method, and other methods to set beside it."""

    method: Method | None = None
    also: Annotated[
        tuple[Method, ...], BeforeValidator(lambda v: [v] if isinstance(v, str) else v)
    ] = ()
    draws: Count | None = None
    tune: Count | None = None
    chains: Count | None = None
    max_draws: Count | None = None
    target_accept: float | None = None
    cores: Count | None = None
    replicates: Annotated[StrictInt, Field(ge=2)] | None = None


class Alternative(Spec):
    """[[diagnostics.alternatives]]: changes to the study's [model], its [data], or both."""

    name: str
    model: Table | None = None
    data: Table | None = None

    @model_validator(mode="after")
    def _changes_something(self) -> Self:
        if self.model is None and self.data is None:
            raise InputError("Give its `model`, its `data`, or both.")
        return self


class DiagnosticsTable(_Section):
    """[diagnostics]: the keywords of `examine`, likelihood profiles and other models."""

    checks: Annotated[Texts, AfterValidator(_short_names)] | None = None
    peels: Count = 5
    replicates: Annotated[StrictInt, Field(ge=2)] = 20
    starts: Count = 20
    long_lived: bool = True
    method: Literal["quick", "nuts"] = "quick"
    profiles: tuple[str | tuple[str, str], ...] = ()
    alternatives: tuple[Alternative, ...] = ()
    ensemble: (
        Literal["equal", "stacking", "holdout"] | dict[str, Annotated[float, Field(ge=0)]] | None
    ) = None


class Targets(_Section):
    catch: Any = None
    landings: Any = None
    f: Any = None
    shares: Any = None


class CatchOptionsTable(Spec):
    options: dict[str, Table] | None = None
    intermediate: Table | None = None
    f_after: float | str | None = None
    last_tac: Annotated[float, Field(ge=0)] | None = None
    last_advice: Annotated[float, Field(ge=0)] | None = None


class KobeTable(Spec):
    catches: Annotated[list[float | str], Field(min_length=1)] | None = None
    years: Years = 10


class ForecastTable(Targets):
    """[forecast]: projections to targets, and the tables of advice."""

    iterations: Count = 1000
    years: Years | None = None
    intermediate: Table | None = None
    scenarios: dict[str, Targets] = {}
    catch_options: Annotated[CatchOptionsTable | None, Switch] = None
    kobe: Annotated[KobeTable | None, Switch] = None


class Origin(Spec):
    """Where a stock of an operating model comes from, and how it is conditioned."""

    name: str
    data: Table | None = None
    model: Table | None = None
    fit: str | FitTable | None = None
    life_history: Table | None = None
    operating_model: Table = {}

    @model_validator(mode="after")
    def _one_origin(self) -> Self:
        fitted = self.data is not None or self.model is not None or isinstance(self.fit, FitTable)
        if fitted + isinstance(self.fit, str) + (self.life_history is not None) > 1:
            raise InputError(
                "Give just one of: a saved `fit`; `life_history`; or `data` and `model` to fit."
            )
        return self

    @model_validator(mode="before")
    @classmethod
    def _refuse_unknown_keys(cls, settings: Any) -> Any:
        """Any other key is a setting of the operating model, and is checked as one."""
        if not isinstance(settings, dict):
            return settings
        own = {key: value for key, value in settings.items() if key in cls.model_fields}
        others = {key: value for key, value in settings.items() if key not in own}
        inner = own.get("operating_model", {})
        return {**own, "operating_model": {**others, **inner}} if isinstance(inner, dict) else own


class Case(Origin):
    """[[mse.operating_models]]: one view of the stock. A weight of 0 is a robustness case."""

    weight: Annotated[float, Field(ge=0)] = 1.0
    grid: Table | None = None


class MseTable(_Section):
    """[mse]: the closed loop."""

    iterations: Count = 1000
    years: Years = 20
    procedures: Annotated[tuple[Table, ...], Field(min_length=1)]
    operating_models: tuple[Case, ...] = ()
    stocks: tuple[Origin, ...] = ()
    relations: tuple[Table, ...] = ()
    periods: dict[str, tuple[int, int]] | None = None
    objectives: tuple[Table, ...] | None = None
    keep: Annotated[StrictInt, Field(ge=0)] | None = None
    chunk_size: Count | None = None
    workers: Count | None = None
    scheduler: str | None = None

    @property
    def tests_the_advice(self) -> bool:
        return any(table.get("use") == "advice" for table in self.procedures)


class Study(_Section):
    """A whole study file."""

    title: str | None = None
    seed: Annotated[StrictInt, Field(ge=0)] = 1
    data: DataTable | None = None
    model: Table = {}
    fit: FitTable = Field(default_factory=FitTable)
    diagnostics: Annotated[DiagnosticsTable | None, Switch] = None
    operating_model: Table = {}
    reference_points: Annotated[Table | None, Switch] = None
    advice: Annotated[Table | None, Switch] = None
    forecast: ForecastTable | None = None
    mse: MseTable | None = None

    @property
    def advises(self) -> bool:
        return self.advice is not None or self.reference_points is not None


def read_tables(path: Path) -> Table:
    """The plain content of a study file."""
    source = Source(path)
    if is_guessed(source) or (source.content.strip() and not source.text):
        raise InputError(f"{path.name}: a study file is text in Unicode. Save it as UTF-8.")
    try:
        return tomllib.loads(source.text.replace("\u00a0", " "))
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(
            f"{path.name}: this is not valid TOML: {error}. Put text in quotation marks, and "
            "write paths with forward slashes."
        ) from None
