"""What every assessment model can do, whatever its family."""

import time
from collections.abc import Callable, Collection, Mapping
from typing import Annotated, Any, ClassVar, Self, cast

import numpy as np
import xarray as xr
from pydantic import Field, field_validator
from threadpoolctl import threadpool_limits

from bayesfish._checks import require_count
from bayesfish._keywords import checks_keywords
from bayesfish._limits import MAX_DRAWN_VALUES, check_limit
from bayesfish._progress import Progress
from bayesfish._spec import Spec
from bayesfish._types import Array
from bayesfish.assess import library, unconverged
from bayesfish.assess.approximation import approximate
from bayesfish.assess.compact import as_restored
from bayesfish.assess.fit import Fit
from bayesfish.assess.graph_problem import GraphProblem
from bayesfish.assess.layout import Layout
from bayesfish.assess.own_observations import conflicts
from bayesfish.assess.problem import Problem
from bayesfish.assess.readings import read
from bayesfish.data.stock import Stock
from bayesfish.errors import BayesfishWarning, ConvergenceWarning, InputError, warn
from bayesfish.inference import nuts
from bayesfish.inference.nutpie_link import import_nutpie

_IDLE_PHASES = "`phases` is not used: it only steers maximum likelihood."


class Model(Spec):
    """A specification. It holds no data and no results, so one model can fit many stocks."""

    family: ClassVar[str]
    # What a report calls it.
    _title: ClassVar[str] = ""
    # The one method of a model that has no graph, such as "xsa".
    _only_method: ClassVar[str | None] = None
    # Whether it has an F for each fleet.
    _fits_fleets: ClassVar[bool] = False
    # Whether a refit in the feedback loop keeps the priors that the user gave, as penalties.
    _keeps_given_priors: ClassVar[bool] = True

    @checks_keywords
    def sample(
        self,
        stock: Stock,
        *,
        seed: int | None = None,
        draws: int = 1000,
        tune: int = 250,
        chains: int = 4,
        max_draws: int | None = None,
        target_accept: float | None = None,
        cores: int | None = None,
        progress: Progress | None = None,
    ) -> Fit:
        """Draw from the posterior with NUTS, until R-hat and ESS pass and no draw diverges.

        Args:
            stock: The data.
            seed: The same seed gives the same draws. Without one, a seed is drawn and recorded.
            draws: Draws for each chain in the first round. Each further round doubles them.
            tune: Warm-up draws for each chain and round.
            chains: The number of chains.
            max_draws: The budget for each chain over all rounds; by default 32 times `draws`,
                or about two minutes' work for two cores if that is less. Where it runs out,
                the fit is marked as not converged, with a warning.
            target_accept: The first target acceptance rate. Divergences raise it.
            cores: How many chains run at once. It does not change the result.
            progress: Bars show by default in a terminal or a notebook, and False hides them. A
                function is called with a label, the work done and the work in all.
        """
        options = nuts.Sampling(
            draws=draws,
            tune=tune,
            chains=chains,
            max_draws=max_draws,
            target_accept=target_accept,
            cores=cores,
        )
        return announce(self._sample(stock, seed, options, progress))

    @checks_keywords
    def optimize(self, stock: Stock, *, seed: int | None = None, draws: int = 1000) -> Fit:
        """Find the maximum likelihood estimate, with `draws` from its normal approximation."""
        return announce(self._optimize(stock, seed, require_count("draws", draws)))

    def build(self, stock: Stock) -> Any:
        """The `pymc.Model` of this stock, to inspect or to sample with PyMC."""
        from bayesfish.assess.graph.bounds import bound
        from bayesfish.assess.graph.model import allow_copies

        graph = self._unbounded_graph(stock)
        if hasattr(graph, "named_vars"):
            bound(graph, self._bounds())
            allow_copies(graph)
        return graph

    def extend(
        self, *functions: Callable[[Any, Stock], Any], **processes: Callable[[Any, Stock], Any]
    ) -> "Model":
        """This model with PyMC code of your own, which reaches every check, forecast and MSE.

        Each function takes the `pymc.Model` and the stock, and runs inside that model's context,
        again for each refit.

        Args:
            *functions: These run last, and add any variables, potentials and likelihoods.
            **processes: Each returns the expression that replaces a process: `natural_mortality`
                or `f` by year and age, `recruitment`, `r` or `K` by year, or `catchability` as
                a table by index name. Inside, `graph[name]` is the process that it replaces.
        """
        return library.family("extended")._extending(self, functions, processes)

    def resolve(self, stock: Stock) -> Self:
        """The same model, with each default and prior written out as it is for this stock."""
        return cast(Self, self._problem(stock).model)

    def _problem(self, stock: Stock) -> Problem:
        problem = GraphProblem(self, require_stock(stock))
        problem.layout  # noqa: B018 (this refuses what does not fit the stock)
        return problem

    def _layout(self, stock: Stock) -> Layout | None:
        """For a model of ours that is a graph."""
        return None

    def _structure(self, stock: Stock) -> Any:
        if (layout := self._layout(stock)) is None:
            raise InputError(f"The {self.family} model has no PyMC graph. Use its `optimize`.")
        return layout.structure

    def _build(self, structure: Any) -> Any:
        """The graph of a layout's structure, whose inputs are symbols."""
        raise NotImplementedError

    def _unbounded_graph(self, stock: Stock) -> Any:
        return self._build(read(require_stock(stock), self._structure))

    def _graph(self, stock: Stock) -> Any:
        """The graph as the engine takes it, which sets the bounds itself."""
        return self._unbounded_graph(stock)

    def _built_in(self) -> "Model":
        """The model of ours that this one is or extends."""
        return self

    def _has_ages(self) -> bool | None:
        """Whether its fits have numbers at age; None where only a user's graph can tell."""
        return True

    def _code(self) -> Any:
        """A user's functions and all else that shapes their graph; None if there are none."""
        return None

    def _function_names(self) -> str:
        """Those of a user's functions."""
        return ""

    def _bounds(self) -> Mapping[str, tuple[float, float]]:
        """By the name of a free variable."""
        return {}

    def _phases(self) -> Mapping[str, int]:
        return {}

    def _check(self, stock: Stock) -> None:
        """Refuse data that no further year could make fit for this model."""

    def _as_configured(self, stock: Stock) -> Stock:
        """The stock with any facts that this model's settings state, such as the Fbar ages."""
        return stock

    def _problem_of(self, fit: Fit) -> Problem:
        return self._problem(fit.stock)

    @classmethod
    def _from_table(cls, settings: Mapping[str, Any]) -> Self:
        return cls(**settings)

    def _require_code(self) -> None:
        """Refuse, where a refit needs a user's functions that a saved fit could not keep."""

    def _for_likelihood(self, stock: Stock) -> Self:
        """The model as maximum likelihood fits it."""
        return self

    def _without(self, dropped: Collection[str], stock: Stock) -> Self:
        """The model less its settings for these indices of `stock`."""
        return self

    def _table(self) -> dict[str, Any]:
        """Plain settings, from which `library.from_table` makes this model again."""
        return {"family": self.family, **self.model_dump(mode="json", exclude_none=True)}

    def _sample(
        self, stock: Stock, seed: int | None, options: nuts.Sampling, progress: Progress | None
    ) -> Fit:
        """`sample` without its warnings, for callers that report convergence themselves."""
        seed, stock = settle_seed(seed), self._as_configured(require_stock(stock))
        require_room(stock, options.chains * (options.tune + min(options.draws, options.budget)))
        began = time.perf_counter()
        if progress:
            progress("Preparing the model", 0, 1)
        import_nutpie()
        with threadpool_limits(1):
            problem = self._problem(stock).for_sampling()
            problem.log_density(problem.start())
            ready = time.perf_counter()
            rng = np.random.default_rng(seed)
            space = problem.space(rng)
            if progress:
                progress("Preparing the model", 1, 1)
            result = nuts.sample(problem, space, options, rng, progress)
            drawn = nuts.by_sample(result.posterior)
            own = problem.own_observations(drawn, None)
        alerts = (*problem.review(drawn), *conflicts(own))
        if result.failures:
            alerts = (unconverged.warning(result, problem), *alerts)
        seconds = {"compile": ready - began, "fit": time.perf_counter() - ready}
        unused = [_IDLE_PHASES] if getattr(self._built_in(), "phases", None) else []
        return Fit(
            stock=stock,
            model=self,
            resolved_model=problem.model,
            method="nuts",
            seed=seed,
            posterior=as_restored(result.posterior, stock),
            sample_stats=result.sample_stats,
            converged=not result.failures,
            statistics={**result.statistics, "parameters": space.size, "seconds": seconds},
            notes=(*problem.notes, *_fleets_added(stock, result.posterior), *unused, *result.notes),
            warnings=alerts,
            _options=options.model_dump(exclude={"cores"}),
            _extras={"own": own} if own else {},
        )

    def _approximate(self, stock: Stock, seed: int | None, near: Fit | None = None) -> Fit:
        """Draws from Laplace's approximation to the posterior, by a search from any fit `near`."""
        seed, stock = settle_seed(seed), self._as_configured(require_stock(stock))
        began = time.perf_counter()
        with threadpool_limits(1):
            problem = self._problem(stock).for_sampling()
            if not isinstance(problem, GraphProblem):
                raise InputError(f"The {self.family} model has no posterior to approximate.")
            problem.log_density(problem.start())
            ready = time.perf_counter()
            draws, mode, fault = approximate(problem, np.random.default_rng(seed), near)
        seconds = {"compile": ready - began, "fit": time.perf_counter() - ready}
        fit = Fit(
            stock=stock,
            model=self,
            resolved_model=problem.model,
            method="laplace",
            seed=seed,
            posterior=nuts.by_chain(draws),
            converged=not fault,
            statistics={"parameters": len(problem.labels), "seconds": seconds},
            notes=problem.notes + _fleets_added(stock, draws),
            warnings=(fault,) if fault else (),
        )
        fit._cache["mode"] = mode
        return fit

    def _optimize(
        self, stock: Stock, seed: int | None, draws: int, start: Array | None = None
    ) -> Fit:
        """`optimize` without its warnings, and from theta = `start` if that is given."""
        seed, stock = settle_seed(seed), self._as_configured(require_stock(stock))
        require_room(stock, draws)
        began = time.perf_counter()
        with threadpool_limits(1):
            problem = self._problem(stock)
            problem.objective(problem.start())
            ready = time.perf_counter()
            rng = np.random.default_rng(seed)
            optimum = problem.maximize(rng, start)
            sampled = problem.derive(problem.draws_about(optimum, rng, draws))
            best = problem.derive(optimum.theta[None])
            own = problem.own_observations(sampled, best)
            extras = {"log_sd": problem.log_sds(optimum), "own": own}
        seconds = {"compile": ready - began, "fit": time.perf_counter() - ready}
        return Fit(
            stock=stock,
            model=self,
            resolved_model=problem.model,
            method="ml",
            seed=seed,
            posterior=nuts.by_chain(sampled),
            best=best.isel(sample=0, drop=True),
            converged=optimum.converged,
            statistics={
                "nll": -optimum.value,
                "parameters": problem.count_parameters(),
                "seconds": seconds,
            },
            notes=problem.notes + _fleets_added(stock, sampled),
            warnings=(*optimum.notes, *problem.review(sampled), *conflicts(own)),
            _options={"draws": draws},
            _extras={name: group for name, group in extras.items() if group},
        )


class BoundedModel(Model):
    """A model whose `bounds` and `phases` name the free variables of its graph."""

    bounds: dict[str, tuple[float, float]] = {}
    phases: dict[str, Annotated[int, Field(ge=1, le=9)]] = {}

    @field_validator("bounds")
    @classmethod
    def _in_order(cls, bounds: dict[str, tuple[float, float]]) -> Any:
        for name, (lower, upper) in bounds.items():
            if not lower < upper:
                raise InputError(
                    f"Those of '{name}' are {lower:g} and {upper:g}. Give the lower one first, or "
                    "hold the parameter at one value with `fixed`."
                )
        return bounds

    def _bounds(self) -> Mapping[str, tuple[float, float]]:
        return self.bounds

    def _phases(self) -> Mapping[str, int]:
        return self.phases


def settle_seed(seed: int | None) -> int:
    """The seed itself, or a new one that can be recorded."""
    if seed is None:
        return int(np.random.default_rng().integers(2**31))
    if isinstance(seed, bool) or not isinstance(seed, int | np.integer) or seed < 0:
        raise InputError(f"The seed is {seed!r}. Give a whole number, 0 or above.")
    return int(seed)


def require_stock(stock: object) -> Stock:
    if not isinstance(stock, Stock):
        raise InputError(
            f"A model is fitted to a Stock, not to a {type(stock).__name__}. Read files or "
            "frames with bf.read_stock first; a simulation has its stock in `.stock`."
        )
    return stock


def require_room(stock: Stock, draws: int) -> int:
    """Refuse more draws of the stock's history than memory could hold."""
    cells = len(stock.years) * (2 * len(stock.ages) + 8)
    cure = f"Ask for at most {MAX_DRAWN_VALUES // cells:,} draws over all chains."
    check_limit(draws * cells, MAX_DRAWN_VALUES, f"values in {draws:,} draws of this stock", cure)
    return draws


def _fleets_added(stock: Stock, draws: xr.Dataset) -> tuple[str, ...]:
    if stock.fleets is None or "fleet" in draws.dims:
        return ()
    names = ", ".join(stock.fleets["fleet"].values)
    return (f"The catches of the fleets ({names}) are added up, as this model has one F.",)


def announce(fit: Fit) -> Fit:
    for message in fit.warnings:
        warn(message, BayesfishWarning if fit.converged else ConvergenceWarning)
    return fit
