"""The model that fits nothing, and takes the numbers and F that came with the data."""

import os
import time
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
from pydantic import Field

from bayesfish._checks import require_count
from bayesfish._keywords import checks_keywords
from bayesfish.assess.fit import Fit
from bayesfish.assess.given.problem import GivenProblem
from bayesfish.assess.model import Model, announce, require_room, require_stock, settle_seed
from bayesfish.data.read import read_stock
from bayesfish.data.stock import Stock
from bayesfish.errors import InputError
from bayesfish.inference.nuts import by_chain


class Given(Model):
    """The assessment that a stock's files hold, with whatever uncertainty they give.

    Attributes:
        ssb_sd: The sd of the log of the last SSB, for a source that has no uncertainty. The
            survivors of the last year are then drawn, and traced back with the catch held.
    """

    family: ClassVar[str] = "given"
    _only_method: ClassVar[str | None] = "given"

    ssb_sd: float | None = Field(None, gt=0, le=1)

    def _problem(self, stock: Stock) -> GivenProblem:
        return GivenProblem(self, require_stock(stock))

    def _sample(self, stock: Stock, seed: int | None, options: Any, progress: Any) -> Fit:
        return self._optimize(stock, seed, options.draws)

    def _optimize(self, stock: Stock, seed: int | None, draws: int, start: Any = None) -> Fit:
        began, seed, problem = time.perf_counter(), settle_seed(seed), self._problem(stock)
        require_room(stock, draws)
        best, drawn = problem.histories(np.random.default_rng(seed), draws)
        return Fit(
            stock=problem.stock,
            model=self,
            resolved_model=self,
            method="given",
            seed=seed,
            posterior=by_chain(drawn),
            best=None if best is None else best.isel(sample=0, drop=True),
            converged=True,
            statistics={"seconds": {"compile": 0.0, "fit": time.perf_counter() - began}},
            notes=problem.notes,
            warnings=problem.review(drawn if best is None else best),
            _options={"draws": draws},
        )


@checks_keywords
def read_fit(
    path: Any,
    *,
    name: str | None = None,
    ssb_sd: float | None = None,
    draws: int = 1000,
    seed: int = 1,
    **options: Any,
) -> Fit:
    """Someone else's assessment, ready for reference points, forecasts, an MSE and a report.

    It reads an FLStock that has numbers and F, whose iterations become the draws; a saved SAM fit,
    which is drawn from its covariance; and Lowestoft or TAF tables that include N and F.

    Args:
        path: A file, several files or a folder.
        name: Which stock to read, where a file holds several.
        ssb_sd: The sd of the log of the last SSB, for a source that has no uncertainty.
        draws: How many to make, where the source has a covariance or `ssb_sd` is given.
        seed: Of those draws.
        options: Other keywords of `read_stock`, such as `indices`.

    Returns:
        The fit, whose method is "given".

    Examples:
        >>> import bayesfish as bf
        >>> fit = bf.read_fit(bf.datasets.files("plaice")[0])
    """
    if isinstance(path, str | os.PathLike) and Path(path).suffix.lower() == ".nc":
        raise InputError(f"{path}: this looks like a result of bayesfish. Open it with `bf.load`.")
    model, stock = Given(ssb_sd=ssb_sd), read_stock(path, name=name, **options)
    return announce(model._optimize(stock, seed, require_count("draws", draws)))
