"""The simulated truth: one or more stocks, each iteration with its own history and biology."""

import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr

from bayesfish._display import as_html, short
from bayesfish._storage import write_groups
from bayesfish._types import Array
from bayesfish.data.stock import Stock
from bayesfish.errors import InputError, suggest
from bayesfish.inference.tape.equation import Equation
from bayesfish.population.recruitment import CURVES
from bayesfish.project.bands import quantiles
from bayesfish.project.conditioned import FAMILIES, AgeStock, Conditioned
from bayesfish.project.pairs import Pairs, extrapolated
from bayesfish.project.reference import COMMON, ReferencePoints
from bayesfish.project.relations import DensityDependentM, Influence, Relation
from bayesfish.project.settings import Conditioning
from bayesfish.project.tables import choose, plain_table
from bayesfish.project.wiring import check_relations, check_stocks
from bayesfish.project.world import Chunk

_STOCK_FIELDS = ("name", "form", "timing", "observed")


@dataclass(frozen=True, eq=False, repr=False)
class OperatingModel:
    """What forecasts and the feedback loop project. `condition` and `life_history` make one.

    Methods that take `stock` need it only where there are several.

    Attributes:
        iterations: How many futures are simulated.
        seed: The seed that chose the draws.
        relations: What moves the biology in the projected years, in the order applied.
        notes: The assumptions about the future, in words.
        warnings: What stands in the way of trusting the projections.

    Examples:
        >>> import bayesfish as bf
        >>> om = bf.life_history(iterations=20, seed=1)
        >>> table = om.reference_points()
    """

    _models: tuple[Conditioned, ...]
    iterations: int
    seed: int
    relations: tuple[Influence, ...] = ()
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    _cache: dict[Any, ReferencePoints] = field(default_factory=dict)
    # Its values in the grid that it is from.
    _factors: Mapping[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        check_stocks(self._models)
        check_relations(self._models, self.relations, self.iterations)

    @property
    def names(self) -> tuple[str, ...]:
        """The names of the stocks."""
        return tuple(model.name for model in self._models)

    @property
    def first_year(self) -> int:
        """The first projected year."""
        return self._models[0].first_year

    def with_relations(self, *relations: Any) -> Self:
        """A copy with more relations or shifts, each an object or a table."""
        return replace(self, relations=self.relations + _chosen(relations))

    def history(self, stock: str | None = None) -> xr.Dataset:
        """Each iteration's fitted past and parameters, with `b_bmsy` and `f_fmsy`."""
        return self._history(self._model(stock), range(self.iterations))

    def reference_points(
        self,
        stock: str | None = None,
        *,
        by_iteration: bool = False,
        spr: Sequence[float] = (30,),
        density_dependent: bool | None = None,
    ) -> pd.DataFrame:
        """The equilibrium at each reference point, of the median stock or of each iteration.

        A point that does not exist, such as Fmax on a curve with no peak, is NaN.

        Args:
            stock: Its name.
            by_iteration: Whether to give each iteration's own points.
            spr: Percentages of the unfished SSB per recruit, for points such as "f30%".
            density_dependent: Whether M follows the stock's `DensityDependentM`. By default,
                as that relation's `in_reference_points` says.
        """
        points = self._points(self._model(stock), not by_iteration, density_dependent)
        table = points.table(np.atleast_1d(spr))
        if not by_iteration:
            return table.reset_index(drop=True)
        iterations = np.arange(self.iterations)
        table = table.loc[iterations % points.model.rows].reset_index(drop=True)
        table.insert(0, "iteration", iterations.repeat(len(table) // self.iterations))
        return table

    def equilibrium(
        self, stock: str | None = None, *, density_dependent: bool | None = None
    ) -> pd.DataFrame:
        """The median stock's equilibria over a range of F, as for a yield curve."""
        return self._points(self._model(stock), True, density_dependent).curve()

    def stock_recruit(self, stock: str | None = None, *, interval: float = 0.9) -> pd.DataFrame:
        """`ssb, estimate, lower, upper`: the expected recruits over the range of past SSB."""
        model = self._model(stock)
        if not isinstance(model, AgeStock):
            raise InputError(f"'{model.name}' is a production stock, and has no recruits.")
        ssb = np.linspace(0, 1.2 * np.median(model.draws["ssb"], axis=0).max(), 101)[1:]
        a, b = model.draws["recruitment_a"], model.draws["recruitment_b"]
        recruits = model.curve.recruits(ssb[:, None], a, b)
        return pd.DataFrame({"ssb": ssb, **quantiles(recruits, interval)})

    def by_curve(self, stock: str | None = None) -> pd.DataFrame:
        """How the median stock's MSY points move with the stock-recruit curve.

        The curve that is `used` has this model's own points. The others are fitted to the median
        history. `extrapolated` is whether SSBmsy rests on a part of a curve that no data show.
        """
        model = self._model(stock)
        if not isinstance(model, AgeStock):
            raise InputError(f"'{model.name}' is a production stock, and has no recruits.")
        pairs, rows = Pairs.of(model).median(), []
        top = np.median(model.draws["ssb"], axis=0).max(keepdims=True)
        for form in dict.fromkeys([model.form, "beverton-holt", "ricker", "segmented"]):
            points = self._points(model, median=True)
            if form != model.form:
                a, b = CURVES[form].fit(pairs.ssb, pairs.recruits)
                draws = {**model.median.draws, "recruitment_a": a, "recruitment_b": b}
                own = model.settings.replace(points={})
                points = ReferencePoints(
                    replace(model.median, draws=draws, form=form, settings=own)
                )
            stock_with = points.model
            assert isinstance(stock_with, AgeStock)
            b = stock_with.draws["recruitment_b"]
            beyond = extrapolated(stock_with.curve, b, top, points["bmsy"])
            rows.append(
                {"curve": form, "used": form == model.form}
                | {name: float(points[name][0]) for name in ("fmsy", "msy", "bmsy")}
                | {"extrapolated": bool(beyond[0])}
            )
        return pd.DataFrame(rows)

    def save(self, path: str | os.PathLike[str]) -> Path:
        """Write a NetCDF file that `bf.load` opens."""
        if any(isinstance(r, Relation) and r.function is not None for r in self.relations):
            raise InputError(
                f"{path}: a relation holds a Python function, and saved files hold no code. Save "
                "the operating model without it, and add it after loading with `with_relations`."
            )
        groups, meta = self._to_groups()
        for number, model in enumerate(self._models):
            groups[f"draws_{number}"] = model.dataset()
        return write_groups(path, "operating-model", groups, meta)

    def _repr_html_(self) -> str:
        rows = [
            {"stock": m.name, "form": m.form} | {n: self._points(m, True)[n][0] for n in COMMON}
            for m in self._models
        ]
        title = f"Operating model: {self.iterations:,} iterations, projected from {self.first_year}"
        tables = {"Reference points of the median stock": pd.DataFrame(rows)}
        return as_html(title, tables, (*self.notes, *map(repr, self.relations)), self.warnings)

    def __repr__(self) -> str:
        lines = [
            f"OperatingModel: {self.iterations:,} iterations, projected from {self.first_year}"
        ]
        for model in self._models:
            points = self._points(model, median=True)
            shown = ", ".join(f"{name} {short(points[name][0])}" for name in COMMON)
            lines.append(f"  {model.name} ({model.family}, {model.form}): {shown}")
        lines += [f"  {relation!r}" for relation in self.relations]
        return "\n".join(lines + [f"  Warning: {text}" for text in self.warnings])

    def _model(self, name: str | None) -> Conditioned:
        if name is None and len(self._models) > 1:
            raise InputError(f"Say which stock with `stock`. Choose from: {', '.join(self.names)}.")
        if name is not None and name not in self.names:
            raise InputError(f"There is no stock named '{name}'. {suggest(name, self.names)}")
        return self._models[0 if name is None else self.names.index(name)]

    def _density(self, model: Conditioned, wanted: bool | None = None) -> DensityDependentM | None:
        for relation in self.relations:
            if isinstance(relation, DensityDependentM) and relation.stock in (None, model.name):
                return (
                    relation
                    if wanted or (wanted is None and relation.in_reference_points)
                    else None
                )
        if wanted:
            raise InputError(f"'{model.name}' has no DensityDependentM. Add one to its relations.")
        return None

    def _points(
        self, model: Conditioned, median: bool, density_dependent: bool | None = None
    ) -> ReferencePoints:
        density = self._density(model, density_dependent)
        key = (model.name, median, density)
        if key not in self._cache:
            if median:
                points = ReferencePoints(
                    model.median, density, lambda v: np.median(v, keepdims=True)
                )
            else:
                varies = density is not None and density._counts()
                rows = model.take(range(self.iterations)) if varies else model
                points = ReferencePoints(rows, density)
            self._cache[key] = points
        return self._cache[key]

    def _point(self, model: Conditioned, name: str, median: bool) -> Array:
        """A point by row. A row that lacks it, or cannot persist, takes the median stock's."""
        middle = self._points(model, True)[name]
        if not np.isfinite(middle).all():
            raise InputError(f"'{model.name}' has no {name}. Choose another reference point.")
        if median or model.settings.reference == "median":
            return middle
        own = self._points(model, False)
        return np.where(np.isfinite(own[name]) & (own["msy"] > 0), own[name], middle)

    def _kind(self, model: Conditioned) -> str:
        """Which reference points the statistics use, in words."""
        if "fmsy" in model.settings.points:
            return "the values that were given, the same in every iteration"
        whose = {"iteration": "each iteration's own", "median": "the median stock's"}
        m = "with density-dependent M" if self._density(model) else "at the fitted M"
        return f"{whose[model.settings.reference]} equilibrium" + f" {m}" * model.stock.has_ages

    def _chunk(self, iterations: range, wanted: Mapping[str, Iterable[str]] | None = None) -> Chunk:
        """`wanted` names, by stock, any reference points that are needed beside the usual ones."""
        rows = np.array(iterations)

        def points(model: Conditioned, median: bool) -> dict[str, Array]:
            names = sorted({*COMMON, *model.settings.points, *(wanted or {}).get(model.name, ())})
            found = {name: self._point(model, name, median) for name in names}
            return {name: values[rows % len(values)] for name, values in found.items()}

        return Chunk(
            iterations,
            {model.name: model.take(iterations) for model in self._models},
            self.relations,
            {model.name: points(model, False) for model in self._models},
            {model.name: points(model, True) for model in self._models},
            {model.name: model.median for model in self._models},
        )

    def _history(self, model: Conditioned, iterations: range) -> xr.Dataset:
        data, rows = model.take(iterations).dataset(), np.array(iterations)
        ratios = {"b_bmsy": (model.size_name, "bmsy"), "f_fmsy": (model.f_name, "fmsy")}
        for ratio, (name, point) in ratios.items():
            values = self._point(model, point, False)
            data[ratio] = data[name] / values[rows % len(values), None]
        return data.assign_coords(iteration=rows)

    def _to_groups(self) -> tuple[dict[str, xr.Dataset], dict[str, Any]]:
        """The data and the specification, without the draws."""
        groups: dict[str, xr.Dataset] = {}
        stocks = []
        for number, model in enumerate(self._models):
            data, meta = model.stock._to_groups()
            groups |= {f"data_{number}_{name}": group for name, group in data.items()}
            settings = model.settings.model_dump(exclude_unset=True, exclude={"relations"})
            plain = {name: getattr(model, name) for name in (*_STOCK_FIELDS, "family")}
            plain |= {"equation": model.equation.model_dump()} if model.equation else {}
            stocks.append({**plain, "data": meta, "settings": settings})
        plain = {name: getattr(self, name) for name in ("iterations", "seed", "notes", "warnings")}
        return groups, {**plain, "stocks": stocks, "relations": plain_table(self.relations)}

    @classmethod
    def _from_groups(cls, groups: Mapping[str, xr.Dataset], meta: Mapping[str, Any]) -> Self:
        models = []
        for number, saved in enumerate(meta["stocks"]):
            data = {name.removeprefix(f"data_{number}_"): group for name, group in groups.items()}
            draws = groups[f"draws_{number}"].data_vars
            models.append(
                FAMILIES[saved["family"]](
                    stock=Stock._from_groups(data, saved["data"]),
                    settings=Conditioning(**saved["settings"]),
                    draws={str(name): values.values for name, values in draws.items()},
                    equation=Equation(**saved["equation"]) if "equation" in saved else None,
                    **{name: saved[name] for name in _STOCK_FIELDS},
                )
            )
        words = tuple(meta["notes"]), tuple(meta["warnings"])
        return cls(
            tuple(models), meta["iterations"], meta["seed"], _chosen(meta["relations"]), *words
        )


def combine(models: Sequence[OperatingModel], *, relations: Sequence[Any] = ()) -> OperatingModel:
    """One operating model of several stocks, of either family, with `relations` between them.

    The stocks need different names, the same last year and the same number of iterations. Those
    that were conditioned with one seed take the same draw of their fits in each iteration, as
    stocks from one joint posterior must. Each stock's future noise is its own.

    Args:
        models: One for each stock.
        relations: A list of `Relation` and `Shift`.

    Returns:
        The operating model of all the stocks.

    Examples:
        >>> import bayesfish as bf
        >>> parts = [bf.life_history(iterations=20, seed=1, name=name) for name in ("cod", "sprat")]
        >>> bf.combine(parts).names
        ('cod', 'sprat')
    """
    parts = list(models) if isinstance(models, list | tuple) else []
    if not parts or not all(isinstance(part, OperatingModel) for part in parts):
        raise InputError("Give a list of operating models, each from `condition` with its `name`.")
    if len(counts := sorted({part.iterations for part in parts})) > 1:
        raise InputError(f"The stocks have {counts} iterations. Condition each with the same.")
    own = [
        relation if relation._wiring()[0] else relation.replace(stock=part.names[0])
        for part in parts
        for relation in part.relations
    ]
    return OperatingModel(
        tuple(model for part in parts for model in part._models),
        counts[0],
        parts[0].seed,
        (*own, *_chosen(relations)),
        (*(text for part in parts for text in part.notes), *_pairing(parts)),
        tuple(text for part in parts for text in part.warnings),
        _factors=parts[0]._factors,
    )


def _pairing(parts: Sequence[OperatingModel]) -> list[str]:
    """A note on whether the stocks' draws go together."""
    seeds = [part.seed for part in parts]
    paired = [name for part in parts if seeds.count(part.seed) > 1 for name in part.names]
    if paired:
        return [
            f"{' and '.join(paired)} were conditioned with one seed, so their draws are paired, as "
            "those of a joint posterior must be. Give stocks that are unrelated different seeds."
        ]
    return [
        "The stocks were conditioned with different seeds, so their draws are independent. Give "
        "the stocks of one joint posterior the same seed."
    ] * (len(parts) > 1)


def _chosen(relations: Any) -> tuple[Influence, ...]:
    listed = relations if isinstance(relations, list | tuple) else [relations]
    return tuple(choose(Influence, relation, "relation") for relation in listed)
