"""Models that hold a user's PyMC code: one from nothing, and one that extends another."""

import inspect
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Literal, Self

from pydantic import Field, field_validator

from bayesfish._types import Array
from bayesfish.assess import contract, library
from bayesfish.assess.custom.problem import OwnProblem
from bayesfish.assess.fit import Fit
from bayesfish.assess.model import BoundedModel, Model, require_stock
from bayesfish.assess.observations.table import HELD_OUT
from bayesfish.assess.readings import read, unwatched
from bayesfish.data.stock import Stock
from bayesfish.errors import InputError, suggest
from bayesfish.inference.tape.equation import Equation
from bayesfish.population.recruitment import known_curve

_OF_AGES = ("natural_mortality", "f", "recruitment", "catchability")
_OF_BIOMASS = ("r", "K", "catchability")


@dataclass(frozen=True)
class Absent:
    """Stands for a function of which a saved fit holds only the name."""

    name: str

    @property
    def __name__(self) -> str:
        return self.name

    def __call__(self, *_: Any) -> Any:
        raise InputError(
            "This needs the model's code, which a saved fit or a trace does not hold. Give it, as "
            "in `bf.load(path, model=...)` or `bf.from_pymc(trace, stock, model=...)`."
        )


class GraphModel(BoundedModel):
    """A model that its PyMC graph alone defines.

    Attributes:
        recruitment: The curve of the graph's `recruitment_a` and `recruitment_b`, if it has them.
        dynamics: Those that project a model without ages.
        timing: The time of year of indices that state none.
        variables: The user's own, once the graph has been built.
        observed: Whether the graph has the observation block, once it has been built.
        bounds: The lowest and the highest value, by free variable. They truncate its prior.
        phases: By free variable, the phase in which maximum likelihood frees it; by default 1.
    """

    recruitment: str | Equation | None = None
    dynamics: Literal["discrete", "continuous"] | Equation = "discrete"
    timing: float = Field(0.0, ge=0, le=1)
    variables: tuple[str, ...] = ()
    observed: bool = False

    @field_validator("recruitment")
    @classmethod
    def _known_curve(cls, name: Any) -> Any:
        return name if isinstance(name, Equation) else known_curve(name)

    def _graph(self, stock: Stock) -> Any:
        """`build`, with the error after the last biomass where the graph stops short of it."""
        import pymc as pm

        from bayesfish.assess.graph.model import notes

        graph = self._unbounded_graph(stock)
        if isinstance(graph, pm.Model):
            if "process_sd" in graph and "biomass" in graph and "biomass_next" not in graph:
                with graph:
                    pm.Normal(contract.LAST_ERROR)
                notes(graph).roles[contract.LAST_ERROR] = "random"
                notes(graph).reported.add(contract.LAST_ERROR)
            has_form = bool(self.recruitment or notes(graph).settings.get("recruitment"))
            notes(graph).remarks += contract.assumptions(graph.named_vars, has_form)
            notes(graph).settings["observed"] = "log_fitted" in graph
        return graph

    def _problem(self, stock: Stock) -> OwnProblem:
        return OwnProblem(self, require_stock(stock))

    def _problem_of(self, fit: Fit) -> OwnProblem:
        return OwnProblem(self, fit.stock, fit._draws(1))

    def _settled(
        self, base: Model | None, settings: Mapping[str, Any], own: tuple[str, ...]
    ) -> Self:
        """With what its graph settles, and with any `base` of ours written out."""
        return self.replace(**settings, variables=own)

    def _has_ages(self) -> bool | None:
        return None

    def _code(self) -> Any:
        return self._functions(), self.recruitment is not None

    @property
    def _has_code(self) -> bool:
        return not any(isinstance(function, Absent) for function in self._functions())

    def _with_code_of(self, other: Any) -> Self:
        """These settings, with the functions of a model that is otherwise the same."""
        raise NotImplementedError

    def _functions(self) -> list[Callable[..., Any]]:
        raise NotImplementedError

    def _function_names(self) -> str:
        return ", ".join(map(_name, self._functions()))

    def _require_code(self) -> None:
        for function in self._functions():
            if isinstance(function, Absent):
                function()

    def _optimize(
        self, stock: Stock, seed: int | None, draws: int, start: Array | None = None
    ) -> Fit:
        fit = super()._optimize(stock, seed, draws, start)
        note = (
            "Maximum likelihood integrates the random effects out, and keeps the priors of your "
            "own variables and of the variances as penalties. They are not part of `nll`."
        )
        return replace(fit, notes=(*fit.notes, note))


class PyMCModel(GraphModel):
    """A model that you write in PyMC, as a function from a stock to a `pymc.Model`.

    With ages it must have the variables `numbers` and `f`, by year and age, and may have
    `natural_mortality`. Without, it must have `r`, `K` and `biomass` at the start of each catch
    year, and may have `p` and `process_sd`; or it has a step of its own, from `bf.graph.dynamics`.
    `bf.graph` has other blocks to build it from.

    Attributes:
        function: It is called again for each refit, with that refit's stock.
        dynamics: Those that project a model without ages: "discrete" or "continuous".
        timing: When in the year a model without ages sees the indices that state no time.
        bounds: The lowest and the highest value, by free variable.
        phases: By free variable, the phase in which maximum likelihood frees it.
        recruitment: The name of the curve whose parameters a model with ages has.

    Examples:
        >>> import bayesfish as bf
        >>> import pymc as pm
        >>> def schaefer(stock):
        ...     with pm.Model() as model:
        ...         r, K = pm.LogNormal("r", -0.7, 0.3), pm.LogNormal("K", 7, 0.5)
        ...         bf.graph.production(stock, r, K)
        ...         bf.graph.observe(stock)
        ...     return model
        >>> fit = bf.PyMCModel(schaefer).optimize(bf.simulate_production(seed=1).stock, draws=50)
    """

    family: ClassVar[str] = "pymc"
    _title: ClassVar[str] = "A PyMC model"
    function: Callable[..., Any]

    def __init__(self, function: Callable[[Stock], Any], **settings: Any) -> None:
        _require_function(function, "PyMCModel", "stock")
        super().__init__(**settings | {"function": function})

    def _unbounded_graph(self, stock: Stock) -> Any:
        from bayesfish.assess.graph.model import call, without_prefix

        def built(stock: Stock) -> Any:
            graph = call(self.function, stock)
            return without_prefix(graph) if hasattr(graph, "named_vars") else graph

        visible = _without_held_out(require_stock(stock))
        graph = built(visible)
        # The observation block gives those values no weight, and has to predict them.
        if visible is not stock and "log_fitted" in getattr(graph, "named_vars", ()):
            return built(stock)
        return graph

    def _functions(self) -> list[Callable[..., Any]]:
        return [self.function]

    def _with_code_of(self, other: Any) -> Self:
        function = getattr(other, "function", other)
        if isinstance(function, Model):
            raise InputError("The fit is of a PyMCModel. Give that, or its function.")
        return self.replace(function=function)

    def _table(self) -> dict[str, Any]:
        plain = self.model_dump(mode="json", exclude_none=True, exclude={"function"})
        return {"family": self.family, "function": _name(self.function), **plain}

    @classmethod
    def _from_table(cls, settings: Mapping[str, Any]) -> Self:
        return cls(**{**settings, "function": Absent(str(settings.get("function")))})


class Extended(GraphModel):
    """What `Model.extend` returns. It has the settings of its `base` too."""

    family: ClassVar[str] = "extended"
    base: Model
    additions: tuple[Callable[..., Any], ...] = ()
    replacements: dict[str, tuple[Callable[..., Any], ...]] = {}

    @classmethod
    def _extending(
        cls, model: Model, functions: tuple[Any, ...], processes: Mapping[str, Any]
    ) -> "Extended":
        start = model if isinstance(model, Extended) else cls(base=model)
        base = start.base
        if not isinstance(base, GraphModel) and type(base)._build is Model._build:
            raise InputError(
                f"The {base.family} model has no PyMC graph, so it cannot be extended."
            )
        known: tuple[str, ...] = _OF_AGES if base._has_ages() else _OF_BIOMASS
        known = (*_OF_AGES, "r", "K") if isinstance(base, PyMCModel) else known
        for name, function in processes.items():
            if name not in known:
                raise InputError(
                    f"The {base.family} model has no process '{name}'. {suggest(name, known)}"
                )
            _require_function(function, f"extend({name}=...)", "graph, stock")
        for function in functions:
            _require_function(function, "extend", "graph, stock")
        later = {n: (*start.replacements.get(n, ()), f) for n, f in processes.items()}
        return cls(
            base=base,
            additions=start.additions + functions,
            replacements=start.replacements | later,
            **{n: getattr(base, n) for n in ("dynamics", "timing") if isinstance(base, PyMCModel)},
        )

    def _unbounded_graph(self, stock: Stock) -> Any:
        from bayesfish.assess.graph.model import call, notes, replacing

        visible = _without_held_out(require_stock(stock))
        with replacing(visible, self.replacements):
            graph = self.base._unbounded_graph(stock)
        if not hasattr(graph, "named_vars"):
            return graph
        if idle := [name for name in self.replacements if name not in notes(graph).replaceable]:
            raise InputError(
                f"This model's graph has no {idle[0]} that `extend` can replace. Write it into "
                "the function that builds the graph."
            )
        for function in self.additions:
            with graph:
                result = call(function, graph, visible)
            if hasattr(result, "owner") and result not in graph.named_vars.values():
                raise InputError(
                    f"`{_name(function)}` returns an expression that the model would not use. To "
                    "replace a process, name it, as in `extend(natural_mortality=function)`."
                )
        return graph

    def replace(self, **changes: Any) -> Self:
        """A copy with some settings of the base model changed."""
        own = {
            name: changes.pop(name)
            for name in ("base", "additions", "replacements")
            if name in changes
        }
        base = own.get("base", self.base)
        return self.model_copy(update=own | {"base": base.replace(**changes) if changes else base})

    def __getattr__(self, name: str) -> Any:
        base = self.__dict__.get("base")
        if base is not None and name in type(base).model_fields:
            return getattr(base, name)
        return super().__getattr__(name)  # type: ignore[misc]

    def _settled(
        self, base: Model | None, settings: Mapping[str, Any], own: tuple[str, ...]
    ) -> Self:
        return self.model_copy(update={**settings, "variables": own, "base": base or self.base})

    def _built_in(self) -> Model:
        return self.base

    def _code(self) -> Any:
        own = self.additions, self.replacements, self.base._code()
        return own if any(own) else ()

    def _has_ages(self) -> bool | None:
        return self.base._has_ages()

    def _bounds(self) -> Mapping[str, tuple[float, float]]:
        return self.base._bounds()

    def _phases(self) -> Mapping[str, int]:
        return self.base._phases()

    def _as_configured(self, stock: Stock) -> Stock:
        return self.base._as_configured(stock)

    def _without(self, dropped: Collection[str], stock: Stock) -> Self:
        return self.replace(base=self.base._without(dropped, stock))

    def _optimize(
        self, stock: Stock, seed: int | None, draws: int, start: Array | None = None
    ) -> Fit:
        fit = GraphModel._optimize(self._for_likelihood(stock), stock, seed, draws, start)
        return replace(fit, model=self)

    def _for_likelihood(self, stock: Stock) -> Self:
        return self.replace(base=self.base._for_likelihood(stock))

    def _functions(self) -> list[Callable[..., Any]]:
        replacing = [f for functions in self.replacements.values() for f in functions]
        of_base = self.base._functions() if isinstance(self.base, GraphModel) else []
        return [*self.additions, *replacing, *of_base]

    def _with_code_of(self, other: Any) -> Self:
        def outline(model: "Extended") -> Any:
            return len(model.additions), {n: len(f) for n, f in model.replacements.items()}

        if not isinstance(other, Extended) or outline(other) != outline(self):
            raise InputError(
                f"The fit is of the {self.base.family} model extended by "
                f"{self._function_names()}. Give that model, with the same extensions."
            )
        base = (
            self.base._with_code_of(other.base) if isinstance(self.base, GraphModel) else self.base
        )
        return self.replace(base=base, additions=other.additions, replacements=other.replacements)

    def _table(self) -> dict[str, Any]:
        code = {"base", "additions", "replacements"}
        return {
            "family": self.family,
            **self.model_dump(mode="json", exclude_none=True, exclude=code),
            "additions": [*map(_name, self.additions)],
            "replacements": {n: [*map(_name, own)] for n, own in self.replacements.items()},
            "base": self.base._table(),
        }

    @classmethod
    def _from_table(cls, settings: Mapping[str, Any]) -> Self:
        code = {
            "base": library.from_table(settings.get("base", {})),
            "additions": [*map(Absent, settings.get("additions", ()))],
            "replacements": {
                n: [*map(Absent, v)] for n, v in settings.get("replacements", {}).items()
            },
        }
        return cls(**{**settings, **code})


def _name(function: Any) -> str:
    return getattr(getattr(function, "func", function), "__name__", type(function).__name__)


def _require_function(function: Any, where: str, arguments: str) -> None:
    wanted = f"{where} takes a function of ({arguments})"
    if not callable(function) or hasattr(function, "named_vars"):
        raise InputError(
            f"{wanted}, not a {type(function).__name__}. Put the code in a function, so that each "
            "refit can run it on other data."
        )
    try:
        inspect.signature(function).bind(*arguments.split(","))
    except TypeError:
        raise InputError(f"{wanted}, which `{_name(function)}` is not. Give it those.") from None
    except ValueError:  # it has no signature to go by
        return


def _held_out(stock: Stock) -> dict[str, Any]:
    return {
        index.name: weight < HELD_OUT
        for index in stock.indices
        if (weight := index.likelihood_weight) is not None
        and ((weight.values > 0) & (weight.values < HELD_OUT)).any()
    }


def _without_held_out(stock: Stock) -> Stock:
    """A hindcast keeps stand-ins with no weight, which code that ignores weights must not see."""
    read(stock, _held_out)  # so that a stock which has them gets a graph of its own
    if not (held := _held_out(unwatched(stock))):
        return stock
    indices = [
        i.replace(values=i.values.where(~held[i.name])) if i.name in held else i
        for i in stock.indices
    ]
    return stock.replace(indices=indices)
