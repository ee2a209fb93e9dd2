"""The surplus production model."""

from typing import Any, Self, cast

from bayesfish._types import Array
from bayesfish.assess.fit import Fit
from bayesfish.assess.model import Model, require_stock
from bayesfish.assess.production.layout import ProductionLayout
from bayesfish.assess.production.ml_fit import finish
from bayesfish.assess.production.settings import ProductionSettings
from bayesfish.data.stock import Stock
from bayesfish.errors import InputError


class SurplusProduction(ProductionSettings):
    """The Pella-Tomlinson model of total biomass, fitted to the catch and any indices.

        B[y+1] = (B[y] + (r/p) B[y] (1 - (B[y]/K)^p) - C[y]) exp(process error)
        index  = q ((1 - t) B[y] + t B[y+1]) exp(observation error)

    The first biomass is b0 K, with process error too. With no settings this is the model
    `production`. The tables `priors`, `fixed`, `bounds`, `start` and `phases` take these names:

    - two of `r` or `fmsy`, `K` or `bmsy`, and `msy`
    - `p`, or `m` = p + 1; `b0`; `process_sd` or `process_variance`
    - `q`, or `unfished_index` = q K; `sigma` or `sigma_squared`. As in `"q[survey]"`, these
      four can be set for one index.

    Attributes:
        shape: p as a number, "schaefer" (the default), "fox" or "estimate".
        bmsy_k: Bmsy/K, in place of `shape`.
        b0: A number, or "estimate". By default it is 1, unless NUTS samples a model with
            process error. A prior or bounds on the shape or on b0 free it too.
        dynamics: Yearly steps, or continuous time with F solved from the catch.
        conditioning: "catch" (the default) takes the catch as known. With "effort", F is the sum
            of q x effort over the fleets, and the catch is predicted. It needs continuous time.
        process_error: Whether log biomass has a normal error each year.
        timing: The time of year of indices that state none. In continuous time, 0.5 stands for
            the year's mean biomass.
        errors: Of the log indices: "normal" (the default), "student-t", or "laplace", which is
            least absolute values.
        degrees_of_freedom: Of Student-t errors.
        use_se: Whether the indices' standard errors count. The variance of a log index is
            se^2 + `fixed_sd`^2 + sigma^2.
        fixed_sd: A known part of every index's error.
        q_drift: The most that each index's log q may drift, as the yearly sd of a random walk.
            By default it is 0.07 where several indices are sampled with process error, else 0.
        weights: By index, a multiplier of its log-likelihood.
        share_q: Groups of index names with one q, or true for all.
        share_sigma: The same for sigma.
        catch_sd: The log-scale error of the catch. By default it is the stock's `catch_se`, or 0.
        priors: A distribution or a plausible range, by parameter.
        default_priors: Priors that give way to any other setting for the same role.
        depletion: By year, a prior on B/K at its start.
        depletion_limits: B/K outside these is penalised, as in JABBA.
        fixed: Values of parameters that are not estimated.
        bounds: The lowest and highest value, by parameter. They truncate its prior.
        start: Starting values.
        phases: By parameter, the phase in which maximum likelihood frees it. The default is 2
            for the shape and b0, and 1 for the rest.
        starts: How many starting points maximum likelihood tries.
        penalize: Whether maximum likelihood takes the priors as penalties. If true, it finds the
            mode of the parameters' logs, and if "natural", that of the parameters themselves.
        max_f: The highest F in continuous time; by default 8.
        b0_penalty: ASPIC's weight on log(b0) above zero as a residual.
        aspic_settings: Whether what is not set here comes from the stock's ASPIC input file.

    Examples:
        >>> import bayesfish as bf
        >>> stock = bf.simulate_production(seed=1).stock
        >>> fit = bf.SurplusProduction(priors={"r": (0.2, 0.8)}).sample(stock, seed=1)
    """

    def resolve(self, stock: Stock) -> Self:
        """The same model, with each default and prior written out as it is for this stock."""
        layout = self._layout(require_stock(stock))
        if layout.unused:
            raise InputError(*layout.unused)
        return cast(Self, layout.model)

    def _layout(self, stock: Stock) -> ProductionLayout:
        return ProductionLayout(self, stock)

    def _build(self, structure: Any) -> Any:
        from bayesfish.assess.production.graph import build_graph

        return build_graph(structure)

    def _optimize(
        self, stock: Stock, seed: int | None, draws: int, start: Array | None = None
    ) -> Fit:
        def run(model: Self) -> Fit:
            return Model._optimize(model, stock, seed, draws, start)

        return finish(self, run, require_stock(stock))
