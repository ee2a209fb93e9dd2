"""A stock with its model and method: checked before any work starts, and then fitted."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Self

from threadpoolctl import threadpool_limits

from bayesfish._progress import Progress
from bayesfish.assess import library
from bayesfish.assess.fit import Fit
from bayesfish.assess.model import Model
from bayesfish.data.covariates import read_covariates
from bayesfish.data.stock import Stock
from bayesfish.errors import InputError
from bayesfish.inference.nuts import Sampling
from bayesfish.study.request import Request, merged
from bayesfish.study.settings import METHODS, FitTable, Table
from bayesfish.study.template import default_model

if TYPE_CHECKING:
    from bayesfish.diagnose.resampling import Jackknife


@dataclass(frozen=True)
class Assessment:
    stock: Stock
    model: Model
    options: FitTable
    _fits: dict[str, Fit] = field(default_factory=dict)
    _jackknives: list["Jackknife"] = field(default_factory=list)

    @classmethod
    def of(cls, fit: Fit) -> Self:
        """The assessment that gave a saved fit, as a base for variations on it."""
        method = fit.method if fit.method in METHODS else None
        options = {k: v for k, v in fit._options.items() if k in FitTable.model_fields}
        return cls(fit.stock, fit.model, FitTable(method=method, **options), {fit.method: fit})

    @property
    def method(self) -> str:
        """As asked for. Else NUTS, but for the models whose own tools do otherwise."""
        if self.model._only_method:
            return self.model._only_method
        if self.options.method is None and getattr(self.model, "aspic_settings", False):
            return "residual-bootstrap" if self._aspic_bootstraps else "ml"
        return self.options.method or "nuts"

    @property
    def has_ages(self) -> bool:
        """Whether the fit will."""
        saved = [("numbers" in fit.posterior) for fit in self._fits.values()]
        return all(saved) if saved else self.model._has_ages() is not False

    @property
    def _aspic_bootstraps(self) -> int:
        aspic = self.stock.settings.get("aspic", {})
        asked = getattr(self.model, "aspic_settings", False) and aspic.get("mode") == "BOT"
        return int(aspic.get("bootstraps", 0)) if asked else 0

    @property
    def sampling(self) -> Sampling:
        return Sampling(
            **self.options.model_dump(include=set(Sampling.model_fields), exclude_none=True)
        )

    def check(self) -> None:
        """Refuse now whatever the fit would refuse."""
        methods = {self.options.method, *self.options.also} - {None}
        if self.method == "xsa" and (self.options.also or methods - {"ml", "nuts"}):
            raise InputError("XSA has no likelihood to resample. Leave `method` and `also` out.")
        if self.method == "given" and (self.options.also or methods - {"ml", "nuts"}):
            raise InputError("A given assessment is not fitted. Leave `method` and `also` out.")
        if "nuts" in (self.method, *self.options.also):
            self.sampling  # noqa: B018 (building it checks it)
        with threadpool_limits(1):
            self.model._problem(self.stock)

    def fit(self, seed: int, progress: Progress, method: str | None = None) -> Fit:
        """The fit by `method`; by default, by the assessment's own. Each is made once."""
        method = method or self.method
        if method not in self._fits:
            self._fits[method] = self._fit(seed, progress, method)
        return self._fits[method]

    def jackknife(self, seed: int, progress: Progress) -> "Jackknife":
        from bayesfish.diagnose.resampling import jackknife

        if not self._jackknives:
            best = self.fit(seed, progress, "ml")
            self._jackknives.append(jackknife(best, seed=seed, progress=progress))
        return self._jackknives[0]

    def _fit(self, seed: int, progress: Progress, method: str) -> Fit:
        if method == "nuts":
            return self.model._sample(self.stock, seed, self.sampling, progress)
        if method == "jackknife":
            return self.jackknife(seed, progress).fit
        steps = {"ml": "Maximising the likelihood", "xsa": "XSA", "given": "Reading the assessment"}
        if method in steps:
            with one_step(progress, steps[method]):
                return self.model._optimize(self.stock, seed, self.options.draws or 1000)

        from bayesfish.diagnose.resampling import bootstrap

        best = self.fit(seed, progress, "ml")
        kind: Any = method.removesuffix("-bootstrap")
        count = self.options.replicates or self._aspic_bootstraps or 1000
        with one_step(progress, f"The {kind} bootstrap"):
            return bootstrap(best, kind=kind, replicates=count, seed=seed)


@contextmanager
def one_step(progress: Progress, label: str) -> Iterator[None]:
    """Show work that cannot say how far it has come."""
    progress(label, 0, 1)
    yield
    progress(label, 1, 1)


def plan_assessment(
    request: Request,
    stock: Stock,
    table: Table,
    options: FitTable,
    place: str = "",
    base: Model | None = None,
) -> Assessment:
    """`table` is a [model] table. Without `use`, it changes `base` or the default model."""
    with request.at(f"{place}model"):
        settings = with_files(request, table)
        advising = request.study.advises and not (settings.keys() - {"ssb_sd"} or options.method)
        use = settings.pop("use", None if base else _default_for(stock, settings, advising))
        if base is not None and use is None:
            model = library.from_table(merged(base._table(), settings))
        elif not isinstance(use, str):
            raise InputError(f"use: found {use!r}. Give a model's name, or the path of its file.")
        else:
            model = library.model(located_model(request, use), **settings)
        assessment = Assessment(stock, model, options)
        assessment.check()
    return assessment


def _default_for(stock: Stock, settings: Table, advising: bool) -> str:
    """A table with no `use` has always been one of the model `catch-at-age`, and stays so."""
    if (
        stock.has_ages
        and settings
        and settings.keys() <= library.family("catch-at-age").model_fields.keys()
    ):
        return "catch-at-age"
    return default_model(stock, advising)


def with_files(request: Request, table: Table) -> Table:
    """A model's settings, with the files that they name found from the study's folder."""
    settings = dict(table)
    if isinstance(settings.get("covariates"), str):
        data = request.study.data
        reading = (data.decimal, data.encoding) if data else ()
        settings["covariates"] = read_covariates(request.path(settings["covariates"]), *reading)
    if isinstance(written := settings.get("config"), str):
        settings["config"] = library.beside(request.path(written), written)
    return settings


def located_model(request: Request, use: str) -> str:
    """The name of a ready-made model as it is, and a path from the study's folder."""
    path = request.path(use)
    is_path = use not in library.ready_made() and ("." in use or "/" in use or path.is_file())
    return str(path) if is_path else use
