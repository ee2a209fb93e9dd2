"""A graph bound to a stock's numbers, as functions of theta: its free variables, unconstrained."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import xarray as xr

from bayesfish._fingerprint import OpaqueError, fingerprint
from bayesfish._types import Array
from bayesfish.assess.graph.form import Form
from bayesfish.assess.layout import Layout
from bayesfish.assess.readings import Reading
from bayesfish.data.stock import Stock
from bayesfish.errors import InputError
from bayesfish.inference import cache
from bayesfish.inference.density import Density
from bayesfish.inference.evaluator import Evaluator, Key, TapeEvaluator
from bayesfish.inference.inputs import split

if TYPE_CHECKING:
    from bayesfish.assess.model import Model


def bind(model: "Model", stock: Stock, layout: Layout | None, is_sampled: bool) -> "BoundGraph":
    """The model's graph for this stock. It is built and unrolled only if its form is new."""
    try:
        code = "" if model._code() is None else fingerprint(model._code(), wary=True)
    except OpaqueError:  # the user's code may give another graph each time
        code = None
    readings: Mapping[str, Reading] | None = cache.fetch(code, False) if code else {}

    def digest_and_data() -> tuple[str, Array] | None:
        """None where the graph could differ unseen."""
        if code is None or readings is None:
            return None
        built_in = layout and (type(layout).__name__, layout.structure)
        try:
            taken = {name: reading(stock) for name, reading in readings.items()}
            digest, data = split((code, model._bounds(), built_in, taken))
        except Exception:  # a reading that this stock cannot give, which the build will explain
            return None
        return digest, np.append(data, float(is_sampled))

    if (found := digest_and_data()) and (form := cache.fetch(found[0], on_disk=not code)):
        return BoundGraph(form, TapeEvaluator(form.unrolled, np.append(found[1], form.constants)))

    from bayesfish.assess.graph.unrolling import unroll_model

    form, evaluator, readings = unroll_model(model, stock, layout, is_sampled)
    if form.unrolled and (found := digest_and_data()):
        cache.keep(found[0], form, on_disk=not code)
        if code:
            cache.keep(code, readings, on_disk=False)
    return BoundGraph(form, evaluator)


@dataclass(frozen=True)
class BoundGraph:
    """`penalized` names vague priors that maximum likelihood is to keep all the same."""

    form: Form
    evaluator: Evaluator
    penalized: Collection[str] = ()

    def keeping(self, priors: Collection[str]) -> Self:
        return replace(self, penalized=priors)

    def keys(self, *kinds: str) -> list[Key]:
        return [key for key in self._shapes if key[0] in kinds]

    def has(self, name: str, kind: str = "output") -> bool:
        return (kind, name) in self._shapes

    @cached_property
    def _shapes(self) -> Mapping[Key, tuple[int, ...]]:
        return self.evaluator.shapes

    @cached_property
    def start(self) -> Array:
        return self.evaluator.start

    @property
    def posterior_terms(self) -> list[Key]:
        return self.keys("term", "jacobian")

    @cached_property
    def posterior(self) -> Density:
        return self.evaluator.density(self.posterior_terms)

    def prior_terms(self, name: str) -> list[Key]:
        """Of a free variable's density in theta."""
        keys = ("term", name), ("term", f"{name}_prior"), ("jacobian", name)
        return [key for key in keys if key in self._shapes]

    @cached_property
    def likelihood_terms(self) -> list[Key]:
        """What maximum likelihood maximises: all but the vague priors, and any penalties.

        A user's priors count on their own scale, so a uniform one leaves the top where it is.
        """
        form, notes = self.form, self.form.notes
        left_out = {k for name in notes.vague - set(self.penalized) for k in self.prior_terms(name)}
        own = (name for name in form.places if name not in notes.roles or name in notes.natural)
        left_out |= {("jacobian", name) for name in own if form.roles[name] != "random"}
        return [
            key
            for key in self.keys("term", "jacobian", "penalty", "constant")
            if key not in left_out
        ]

    def penalty(self, theta: Array) -> float:
        """What `likelihood_terms` have beside the likelihood and the random effects' density."""
        fixed = (name for name, role in self.form.roles.items() if role != "random")
        priors = {key for name in fixed for key in self.prior_terms(name)}
        keys = [key for key in self.likelihood_terms if key in priors or key[0] == "penalty"]
        return sum(float(values.sum()) for values in self.evaluator.values(keys)(theta[None]))

    def values(
        self, theta: Array, names: Collection[str], kind: str = "output"
    ) -> dict[str, Array]:
        """These expressions for each row of theta."""
        found = self.evaluator.values([(kind, name) for name in names])(theta) if names else []
        return dict(zip(names, found, strict=True))

    def labelled(self, values: Mapping[str, Array]) -> xr.Dataset:
        dims = self.form.dims
        used = {dim for name in values for dim in dims[name]}
        variables = {name: (("sample", *dims[name]), array) for name, array in values.items()}
        coords: dict[str, Any] = {dim: c for dim, c in self.form.coords.items() if dim in used}
        return xr.Dataset(variables, coords=coords)

    def refuse_impossible_start(self) -> None:
        """Name the terms of the density that are not finite at the initial values."""
        value, gradient = self.posterior(self.start)
        if np.isfinite(value + gradient.sum()):
            return
        terms = self.values(self.start[None], [name for _, name in self.keys("term")], "term")
        wrong = [name for name, values in terms.items() if not np.isfinite(values).all()]
        what = f"The density of {', '.join(map(repr, wrong))} is"
        if not wrong:
            names = [n for n, at in self.form.places.items() if not np.isfinite(gradient[at]).all()]
            what = f"The gradient in {', '.join(map(repr, names))} is"
        raise InputError(
            f"{what} not finite at the initial values. Look for a missing value in the data, a "
            "log or a root of what is not positive, or give the variables an `initval`."
        )
