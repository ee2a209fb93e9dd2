"""From theta to the stock's history and the named parameters, in NumPy, for many draws at once."""

from typing import Any

import numpy as np
import xarray as xr

from bayesfish._types import Array
from bayesfish.assess.catch_at_age.layout import Layout
from bayesfish.assess.prior_kernels import to_bounded
from bayesfish.data.stock import Stock
from bayesfish.population import cohorts
from bayesfish.population.recruitment import CURVES


class History:
    """Arrays by sample. `numbers` has one year more than the catch."""

    def __init__(self, layout: Layout, stock: Stock, theta: Array) -> None:
        self.layout, self.stock, self.theta = layout, stock, theta
        self.scalars: dict[str, Array] = {}
        self.eta = eta = np.zeros((len(theta), len(layout.guess)))
        for name, scalar in layout.scalars.items():
            self.scalars[name] = np.full(len(theta), scalar.fixed)
            if scalar.prior:
                self.scalars[name] = to_bounded(theta[:, scalar.at], *scalar.prior._support())
            if scalar.cells:
                eta[:, scalar.cells] += np.log(self.scalars[name])[:, None]
        for block in layout.blocks:
            eta[:, block.cells] += theta[:, block.at] @ block.columns.T

        f, self.recruits, first_year = (np.exp(eta[:, layout.spans[n]]) for n in ("f", "r", "n1"))
        self.f = np.zeros((len(theta), len(stock.years), len(stock.ages)))
        self.f.reshape(len(theta), -1)[:, layout.fished] = f
        self.m_level = self.scalars.get("m_level", np.ones(len(theta)))
        self.m = self.m_level[:, None, None] * stock["natural_mortality"].values
        self.numbers = cohorts.numbers_at_age(
            self.recruits, first_year, self.f + self.m, stock.plus_group
        )

    def log_predicted(self) -> Array:
        log_q = self.eta[:, self.layout.spans["q"]]
        return log_predicted(
            self.layout, self.stock, self.numbers, self.f, self.m, self.recruits[:, -1], log_q
        )

    def ssb(self, fecundity: Array) -> Array:
        shares = (self.stock[f"{x}_before_spawning"].values for x in "fm")
        return cohorts.spawning_biomass(
            self.numbers, self.f, self.m, fecundity, np.ones(1), *shares
        )

    def log_curve(self) -> Array:
        """The log of each year class's median recruitment."""
        spawners = self.layout.spawners
        ssb = self.ssb(spawners.fecundity)
        unfished = self.scalars["unfished_recruits"]
        steepness = self.scalars.get("steepness", np.ones_like(unfished))
        with np.errstate(all="ignore"):  # draws from a vague prior can die out
            s = ssb[:, spawners.parents] / (unfished * spawners.per_recruit(self.m_level))[:, None]
            relative = CURVES[str(self.layout.model.recruitment)].log_relative(
                s, steepness[:, None]
            )
        return np.log(unfished)[:, None] + relative

    def dataset(self) -> xr.Dataset:
        layout, stock, years = self.layout, self.stock, len(self.stock.years)
        in_fbar = np.array(stock.fbar) - stock.ages[0]
        by_year = cohorts.series(self.numbers, self.f, self.m, stock.data, in_fbar)
        single = dict(self.scalars)
        if self.recruits.shape[1] > years:
            single["recruits_next"] = self.recruits[:, -1]
        if layout.model.recruitment != "none":
            deviations = np.log(self.recruits) - self.log_curve()
            by_year["recruitment_deviation"] = deviations[:, :years]
            unfished, form = single["unfished_recruits"], CURVES[str(layout.model.recruitment)]
            single["recruitment_a"], single["recruitment_b"] = form.from_steepness(
                unfished,
                single.get("steepness", unfished),
                layout.spawners.per_recruit(self.m_level),
            )
            single.setdefault("recruitment_rho", np.zeros_like(unfished))
        vectors: dict[str, list[Array]] = {}
        for block in layout.blocks:
            if block.prior or block.sd:
                vectors.setdefault(block.name, []).append(self.theta[:, block.at])
            if block.slope:
                single[block.slope[0]] = self.theta[:, block.at.start] * block.slope[1]
        vectors |= {f"log_{name}": [self.eta[:, layout.spans[name]]] for name in ("q", "sd")}

        variables: dict[str, Any] = {
            "numbers": (("sample", "year", "age"), self.numbers),
            "f": (("sample", "year", "age"), self.f),
            "catchability": (("sample", "index", "age"), self._catchability()),
            **{name: (("sample", "year"), values) for name, values in by_year.items()},
            **{name: ("sample", values) for name, values in single.items()},
        }
        coords = {"year": stock.years, "age": stock.ages, "index": [i.name for i in stock.indices]}
        for name, parts in vectors.items():
            if (values := np.hstack(parts)).size:
                variables[name] = (("sample", f"{name}_element"), values)
                coords[f"{name}_element"] = np.arange(values.shape[1])
        return xr.Dataset(variables, coords=coords)

    def _catchability(self) -> Array:
        """The geometric mean over years, at each age that an index counts; NaN at the others."""
        seen, stock = self.layout.seen, self.stock
        result = np.full((len(self.eta), len(stock.indices), len(stock.ages)), np.nan)
        row = seen.row
        for i, index in enumerate(stock.indices):
            own = seen.source[row] == index.name
            for a in np.unique(seen.cell[own] % len(stock.ages)):
                cells = np.unique(self.layout.q_cell[row[own & (seen.cell % len(stock.ages) == a)]])
                result[:, i, a] = 1.0 if index.absolute else np.exp(self.eta[:, cells].mean(axis=1))
        return result


def log_predicted(
    layout: Layout,
    stock: Stock,
    numbers: Array,
    f: Array,
    m: Array,
    next_recruits: Array,
    log_q: Array,
) -> Array:
    """Each log observation's mean. `next_recruits` matters only to a survey after the catch."""
    next_year = cohorts.survivors(numbers[:, -1:], (f + m)[:, -1:], stock.plus_group)
    next_year[:, 0, 0] = next_recruits
    caught = cohorts.catch_numbers(numbers, f, m)
    mean = layout.seen.log_expected(np.concatenate([numbers, next_year], axis=1), f, m, caught)
    has_q = layout.q_cell >= 0
    mean[:, has_q] += log_q[:, layout.q_cell[has_q] - layout.spans["q"].start]
    return mean
