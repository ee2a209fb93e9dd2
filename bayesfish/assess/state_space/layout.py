"""The state-space model, laid out for a stock."""

from collections.abc import Iterator
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from bayesfish.assess.layout import Layout, Named
from bayesfish.assess.state_space.defaults import SAM_LOG_Q
from bayesfish.assess.state_space.formulas import FormulaBuilder
from bayesfish.assess.state_space.parameters import Parameters
from bayesfish.assess.state_space.sam import SamBuilder
from bayesfish.assess.state_space.structure import Separable
from bayesfish.assess.unused import unused_with_ages
from bayesfish.data.stock import Stock

if TYPE_CHECKING:
    from bayesfish.assess.state_space.model import StateSpace


class StateSpaceLayout(Layout):
    rounded = ("log_recruits", "log_older_numbers", "log_f")

    def __init__(self, model: "StateSpace", stock: Stock) -> None:
        self.stock, self._given = stock, model
        parameters = Parameters(model.priors, model.fixed)
        if model.defaults == "sam":
            sam = SamBuilder(model._config_for(stock), parameters, stock)
            self.structure, notes = sam.structure, sam.notes
            form = sam.structure.recruitment.form
            self._written: dict[str, Any] = {"config": sam.settings.written, "recruitment": form}
        else:
            built = FormulaBuilder(model, parameters, stock)
            self.structure, notes = built.structure, built.notes
            held = {p.name: p.value for p in parameters.all if not (p.prior or p.sd)}
            self._written = built.written | {"fixed": held}
        parameters.refuse_unknown_names()
        self.rows, self.notes = self.structure.observed.rows, (*notes, *unused_with_ages(stock))
        self.priors = {
            p.name: p.prior for p in parameters.all if p.prior
        } | self.structure.first_year

    @cached_property
    def model(self) -> "StateSpace":  # type: ignore[override]
        return self._given.replace(**self._written, priors=self.priors)

    def other_starts(self) -> Iterator[Named]:
        return iter(())

    @property
    def has_heavy_tails(self) -> bool:  # type: ignore[override]
        structure = self.structure
        walks = () if isinstance(structure.fishing, Separable) else structure.fishing
        parts = structure.observed, structure.recruitment, structure.survival, *walks
        return any(np.any(part.heavy_share) for part in parts)

    @property
    def has_heavy_process_errors(self) -> bool:  # type: ignore[override]
        parts = self.structure.recruitment, self.structure.survival
        return any(np.any(part.heavy_share) for part in parts)

    def prescribed_start(self) -> Named | None:
        """Our start is SAM's, but for q."""
        of_q = [name for name in self.priors if name.startswith("logFpar")]
        return dict.fromkeys(of_q, np.array(SAM_LOG_Q)) if self._given.defaults == "sam" else None

    def free_values(self, draws: xr.Dataset) -> Named:
        numbers = draws["log_numbers"].transpose("sample", ...).values
        found = {"log_recruits": numbers[..., 0], "log_older_numbers": numbers[..., 1:]}
        for k in range(draws.sizes["drift"] if "q_drift" in draws else 0):
            found[f"q_drift_{k}"] = draws["q_drift"].transpose("sample", ...).values[..., k]
        return found
