"""The fractile rule, by which ICES turns a production model's uncertainty into caution."""

from typing import ClassVar

import numpy as np
from pydantic import Field
from scipy.special import ndtri

from bayesfish._types import Array
from bayesfish.project.rules import Evidence, Rule


class FractileRule(Rule):
    """F = Fmsy min(1, b/`trigger`), with b = B/Bmsy, and the TAC a low percentile of its catch.

    The defaults are ICES's since 2025. For the earlier rule, set all three fractiles to 0.35 and
    `closure` to 0. The present F is multiplied by one number, so it keeps its uncertainty.
    Fmsy and Bmsy are deterministic, unless `condition`'s setting `stochastic_msy` asks for SPiCT's.

    Attributes:
        catch_fractile: The quantile of the predicted catch that becomes the TAC.
        biomass_fractile: The quantile of b that the rule is shown.
        f_fractile: Below 0.5, F/Fmsy is taken at the quantile as far above its median.
        trigger: MSY Btrigger, as a share of Bmsy.
        closure: The share of Bmsy below which F is 0.
        sd: The log sd of the catch, of b and of F/Fmsy, for an estimator that gives no draws.

    Examples:
        >>> import bayesfish as bf
        >>> rule = bf.FractileRule(catch_fractile=0.25)
        >>> procedure = bf.Procedure(estimator="biodyn", rule=rule)
    """

    use: ClassVar[str] = "fractile"
    gives = "catch"
    needs = ("fmsy", "bmsy")
    catch_fractile: float = Field(0.35, gt=0, lt=1)
    biomass_fractile: float = Field(0.5, gt=0, lt=1)
    f_fractile: float = Field(0.5, gt=0, lt=1)
    trigger: float = Field(0.5, gt=0)
    closure: float = Field(0.3, ge=0)
    sd: float = Field(0.2, ge=0)

    def _share_of_fmsy(self, b: Array) -> Array:
        """By row, from b by (row, draw)."""
        b = self._quantile(b, self.biomass_fractile)
        return np.minimum(b / self.trigger, 1) * (b >= self.closure)

    def _multiplier(self, b: Array, f_fmsy: Array) -> Array:
        """What the present F is multiplied by. It is NaN where there is no fishing to multiply."""
        present = self._quantile(f_fmsy, 1 - self.f_fractile)
        return self._share_of_fmsy(b) / np.where(present > 0, present, np.nan)

    def _quantile(self, values: Array, share: float) -> Array:
        if values.shape[1] == 1:
            return values[:, 0] * np.exp(ndtri(share) * self.sd)
        return np.quantile(values, share, axis=1)

    def _advise(self, evidence: Evidence) -> Array:
        def by_draw(values: Array) -> Array:
            return values.reshape(-1, evidence.draws)

        assert evidence.f is not None
        fmsy, b = (
            by_draw(evidence.level("fmsy")),
            by_draw(evidence.biomass / evidence.level("bmsy")),
        )
        f = by_draw(evidence.f) * self._multiplier(b, by_draw(evidence.f) / fmsy)[:, None]
        f = np.where(np.isnan(f), fmsy * self._share_of_fmsy(b)[:, None], f).ravel()
        ahead = evidence.population
        catch = f * evidence.biomass if ahead is None else ahead.fish("f", f).catch + 0 * f
        return self._quantile(by_draw(catch), self.catch_fractile).repeat(evidence.draws)
