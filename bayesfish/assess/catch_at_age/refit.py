"""Quick maximum likelihood refits for the feedback loop, each started from the one before."""

from dataclasses import dataclass

import numpy as np

from bayesfish._types import Array
from bayesfish.assess.catch_at_age.history import History
from bayesfish.assess.catch_at_age.model import CatchAtAge
from bayesfish.assess.catch_at_age.names import is_named
from bayesfish.assess.catch_at_age.problem import CatchAtAgeProblem
from bayesfish.assess.catch_at_age.starts import nearest
from bayesfish.assess.inference.estimation import nearby_maximum
from bayesfish.data.stock import Stock


@dataclass(frozen=True)
class Refit:
    """`numbers` and `f` are by year and age. The rest is what the next refit starts from."""

    numbers: Array
    f: Array
    m_level: float
    converged: bool
    log_values: dict[str, Array]
    scalars: dict[str, float]


def refit(model: CatchAtAge, stock: Stock, previous: Refit | None = None) -> Refit:
    """The point estimate alone, with the priors that the model was given as penalties.

    With random effects, the sds and correlations stay as `previous` has them, as they do between
    the benchmark reviews of a real assessment. Estimating them takes a hundred times as long.
    """
    problem = model._problem(stock)
    layout = problem.layout
    layout.penalized = {name for name in layout.priors if is_named(name, model.priors)}
    if previous is None:
        optimum = problem.maximize(np.random.default_rng(0))
        theta, converged = optimum.theta, optimum.converged
    else:
        start = _carried_over(problem, previous)
        theta, converged = nearby_maximum(problem.objective, start, layout.parts())
    history = History(layout, stock, theta[None])
    return Refit(
        numbers=history.numbers[0],
        f=history.f[0],
        m_level=float(history.m_level[0]),
        converged=converged,
        log_values={name: history.eta[0, cells] for name, cells in layout.spans.items()},
        scalars={name: float(values[0]) for name, values in history.scalars.items()},
    )


def _carried_over(problem: CatchAtAgeProblem, previous: Refit) -> Array:
    """The earlier log values, with the last year's repeated for any new year."""
    eta, ages = problem.layout.guess.copy(), len(problem.stock.ages)
    for name, cells in problem.layout.spans.items():
        old, count = previous.log_values.get(name), cells.stop - cells.start
        if old is not None and len(old) and name not in ("q", "sd"):
            last = old[-ages:] if name == "f" else np.median(old, keepdims=True)
            eta[cells] = np.append(old, np.resize(last, count))[:count]
    return nearest(problem.layout, eta, previous.scalars)
