"""The sources of a state-space model as one table, with the predictors of each row."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from bayesfish._types import Array
from bayesfish.assess.observations.expected import Sums, tabulate
from bayesfish.assess.observations.prediction import SAM_DEGREES_OF_FREEDOM
from bayesfish.assess.observations.sources import Member, Population, Source
from bayesfish.assess.observations.table import Observations
from bayesfish.assess.predictors import Correlation, Predictor
from bayesfish.inference.density import Mask


@dataclass(frozen=True)
class SourceModel:
    """What `Source` has under these names. `log_q` is by row, and `given` by year that has rows."""

    ages: Array
    log_q: Predictor
    drift: int | None
    correlation: Correlation | None
    members: tuple[Member, ...]
    given: Array | None


@dataclass(frozen=True, kw_only=True)
class ObservationModel:
    """The predictors and arrays are by row, and `Source` describes them.

    Attributes:
        usual: NaN where the link is not centred.
        degrees_of_freedom: Of the heavy tails, or None where there are none.
        gaps: SAM integrates missing values out as random effects, where we drop them. That only
            differs where the sd follows the states. These are all the cells of such years.
        log_constant: What that adds to the log-likelihood where the tails are heavy.
    """

    INPUTS, SPARSE_INPUTS = ("usual",), ("relative",)

    rows: Observations
    sums: Sums
    sources: Mapping[str, SourceModel]
    log_power: Predictor
    log_sd: Predictor
    link: Predictor
    linked: Mask
    usual: Any
    relative: Any
    heavy_share: Array
    degrees_of_freedom: float | None
    gaps: "ObservationModel | None" = None
    log_constant: float = 0.0

    @classmethod
    def of(
        cls,
        sources: Sequence[Source],
        population: Population,
        degrees_of_freedom: float | None = None,
        as_sam: bool = False,
    ) -> Self:
        """With `degrees_of_freedom`, every error is Student's t."""
        found = cls._of_cells(sources, population, None)
        if degrees_of_freedom:
            return replace(
                found, heavy_share=np.ones(len(found.rows)), degrees_of_freedom=degrees_of_freedom
            )
        if not as_sam:
            return found
        possible = [one.declared[:, None] & one.scale.any(axis=(2, 3)) for one in sources]
        missing = [cells & ~one.fitted for cells, one in zip(possible, sources, strict=True)]
        gaps = [
            (one, cells & lost.any(axis=1, keepdims=True))
            for one, cells, lost in zip(sources, possible, missing, strict=True)
            if lost.any() and (one.members or one.linked.any())
        ]
        constants = (
            lost.sum() * _of_a_missing_cell(one.heavy_share)
            for one, lost in zip(sources, missing, strict=True)
        )
        with_gaps, cells = zip(*gaps, strict=True) if gaps else ((), ())
        return replace(
            found,
            gaps=cls._of_cells(with_gaps, population, cells) if gaps else None,
            log_constant=float(sum(constants)),
        )

    @classmethod
    def _of_cells(
        cls, sources: Sequence[Source], population: Population, cells: Sequence[Mask] | None
    ) -> Self:
        rows, sums = tabulate(sources, population, cells)
        pairs = list(zip(sources, cells or [one.seen for one in sources], strict=True))

        def predictor(name: str) -> Predictor:
            return Predictor.joined(
                [getattr(s, name).broadcast(own.shape)[own] for s, own in pairs]
            )

        def array(name: str) -> Any:
            values = ((getattr(source, name), own) for source, own in pairs)
            return np.concatenate(
                [np.broadcast_to(np.nan if x is None else x, own.shape)[own] for x, own in values]
            )

        heavy_share = array("heavy_share")
        return cls(
            rows=rows,
            sums=sums,
            sources={source.name: _model_of(source, own) for source, own in pairs if own.any()},
            log_power=predictor("log_power"),
            log_sd=predictor("log_sd"),
            link=predictor("link"),
            linked=array("linked"),
            usual=array("usual"),
            relative=array("relative"),
            heavy_share=heavy_share,
            degrees_of_freedom=SAM_DEGREES_OF_FREEDOM if heavy_share.any() else None,
        )


def _model_of(source: Source, cells: Mask) -> SourceModel:
    given, size = None, len(source.ages)
    if source.given_correlation:
        years = np.flatnonzero(cells.any(axis=1)).tolist()
        given = np.array(
            [source.given_correlation.get(year, np.zeros((size, size))) for year in years]
        )
    log_q = source.log_q.broadcast(cells.shape)[cells]
    return SourceModel(source.ages, log_q, source.drift, source.correlation, source.members, given)


def _of_a_missing_cell(share: float) -> float:
    """The log of Laplace's approximation to the integral of the mixture, which should be 1."""
    if not share:
        return 0.0
    # The two densities at zero, where their logs have the curvatures 1 and 4/3.
    normal, heavy = (1 - share) / np.sqrt(2 * np.pi), share * 2 / (np.pi * np.sqrt(3))
    curvature = (normal + heavy * 4 / 3) / (normal + heavy)
    return float(np.log(normal + heavy) + np.log(2 * np.pi / curvature) / 2)
