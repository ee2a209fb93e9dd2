"""Refuse a model in which some parameter could take any value and fit just as well."""

import numpy as np

from bayesfish._types import Array
from bayesfish.assess.catch_at_age.history import History
from bayesfish.assess.catch_at_age.layout import Block, Layout, Scalar
from bayesfish.data.stock import Stock
from bayesfish.errors import InputError

_FLAT = 1e-7


def check_identified(layout: Layout, stock: Stock, start: Array) -> None:
    """The predictions must have full rank in the parameters that no penalty holds.

    Rank is the same almost everywhere, so it is taken at an irregular point near the start.
    """
    free = np.flatnonzero(layout.mask(_rests_on_data_alone))
    if not len(free):
        return
    if len(free) >= len(layout.seen.year):
        labels, counts = np.unique(np.array(layout.labels)[free], return_counts=True)
        raise InputError(
            f"The model has {len(free)} free parameters for {len(layout.seen.year)} observations. "
            f"The largest part is {labels[counts.argmax()]}, with {counts.max()}. Lower its k, "
            "or use a penalised term such as ps() or rw()."
        )
    point = start + 0.1 * np.sin(np.arange(start.size) ** 2)
    slopes = []
    for group in np.array_split(free, 1 + len(free) // 64):
        steps = 1e-4 * np.eye(start.size)[group]
        up, down = (History(layout, stock, point + h).log_predicted() for h in (steps, -steps))
        slopes.append((up - down) / 2e-4)
    jacobian = np.vstack(slopes) * (layout.seen.weight > 0)
    directions, sizes, _ = np.linalg.svd(jacobian, full_matrices=False)
    flat = sizes < _FLAT * sizes[0]
    if flat.any():
        shares: dict[str, float] = {}
        for i, share in zip(free, (directions[:, flat] ** 2).sum(axis=1), strict=True):
            shares[layout.labels[i]] = shares.get(layout.labels[i], 0.0) + share
        ranked = sorted(shares, key=shares.__getitem__, reverse=True)
        others = [label for label in ranked[1:4] if shares[label] > 0.01 * shares[ranked[0]]]
        raise InputError(
            f"The data cannot identify {ranked[0]}: it can change"
            + (f", together with {' and '.join(others)}," if others else "")
            + " and leave every prediction the same. Simplify it, or use a penalised term such "
            "as ps() or rw(), which can bridge what was not observed."
        )


def _rests_on_data_alone(part: Scalar | Block) -> bool:
    return not part.is_variance and part.prior is not None and part.cells is not None
