"""A bound model as the arrays that the kernels read."""

from functools import cached_property

import numpy as np

from bayesfish._types import Array
from bayesfish.assess.prior_kernels import ROW_LENGTH
from bayesfish.assess.production.kernel.likelihood import JACOBIAN, PRIOR, Layout
from bayesfish.assess.production.kernel.trajectory import LAPLACE, NORMAL, STUDENT, Cases, Data
from bayesfish.assess.production.problem import BoundProduction
from bayesfish.assess.production.settings import ProductionSettings
from bayesfish.data.stock import Stock

# Small beside any residual, so that least absolute values are exact to that precision.
_ROUNDING = 1e-5
# In process sds. With much more or less, NUTS diverges where a stock is fished hard.
_SLACK = 0.2
_ERRORS = {None: NORMAL, "normal": NORMAL, "student-t": STUDENT, "laplace": LAPLACE}


class KernelInputs(BoundProduction):
    """`bare_layout` leaves the priors out. `labels` name the elements of a point."""

    def __init__(self, model: ProductionSettings, stock: Stock) -> None:
        super().__init__(model, stock)
        table = np.ones((len(self.free), PRIOR))
        for row, p in zip(table, self.free, strict=True):
            row[:JACOBIAN] = p.offset, *p.working(self.model.priors[p.label]._support())
        self.bare_layout = Layout(self.matrix, self.base, table, self.uncertain)
        self.own_case = self.cases(self.observed.log_value[None])
        self.data = self._data()
        states = range(stock.years[0], stock.years[-1] + 2) if model.process_error else ()
        self.labels = [parameter.label for parameter in self.free]
        terms = range(1, self.drift.shape[1] + 1)
        self.labels += [f"q_drift_terms[{name}, {k}]" for name in self.names for k in terms]
        self.leading = len(self.labels)
        self.labels += [f"biomass[{year}]" for year in states]
        self.labels += [f"catch[{year}]" for year in stock.years[self.uncertain]]

    @cached_property
    def layout(self) -> Layout:
        """With the priors."""
        bare = self.bare_layout
        rows = [self.model.priors[parameter.label]._row() for parameter in self.free]
        return bare._replace(table=np.column_stack([bare.table, rows])) if rows else bare

    @cached_property
    def ml_layout(self) -> Layout:
        """With the penalties of maximum likelihood."""
        layout = self.layout if self.model.penalize else self.bare_layout
        table = layout.table.copy()
        table[:, JACOBIAN] = self.model.penalize != "natural"
        return layout._replace(table=table)

    def cases(self, observed: Array, catch: Array | None = None) -> Cases:
        """Rows of log observations. Without their own catch, they keep this catch and effort."""
        rows, effort = len(observed), np.empty((0, 0))
        if self.fleets and self.effort:
            seen = self.observed._replace(log_value=observed)
            by_index, rest = self.effort if catch is None else self.fleets.effort(catch, seen)
            effort = np.concatenate([by_index, rest[..., None]], axis=-1)
        catch = np.broadcast_to(self.catch if catch is None else catch, (rows, self.catch.size))
        parts = catch, observed, np.broadcast_to(effort, (rows, *effort.shape[-2:]))
        return Cases(*(np.array(part, dtype=float, order="C") for part in parts))

    def _data(self) -> Data:
        model, years = self.model, self.stock.years
        depletion = np.empty((len(model.depletion), 3 + ROW_LENGTH))
        for row, (year, prior) in zip(depletion, model.depletion.items(), strict=True):
            positive = prior._within(0, np.inf)
            low, median, high = np.log(positive._quantile([0.16, 0.5, 0.84]))
            row[:] = year - years[0], median, (high - low) / 2, *positive._row()
        limits = np.log(model.depletion_limits) if model.depletion_limits else (-np.inf, np.inf)
        return Data(
            catch=np.column_stack([self.catch, self.catch_sd]),
            effort=self.own_case.effort[0].copy(),
            cells=np.column_stack(self.observed[:2]),
            points=np.column_stack(self.observed[2:]),
            drift=self.drift,
            depletion=depletion,
            usual=np.full(years.size + 1, np.log(0.7)),
            indices=len(self.names),
            mode=self.mode,
            errors=_ERRORS[model.errors],
            process_error=model.process_error,
            df=float(model.degrees_of_freedom),
            rounding=_ROUNDING,
            slack=_SLACK,
            max_f=self.max_f,
            b0_penalty=float(model.b0_penalty or 0),
            lowest=float(limits[0]),
            highest=float(limits[1]),
        )
