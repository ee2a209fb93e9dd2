"""Refuse a model in which some parameter could take any value and fit just as well."""

from collections import Counter
from collections.abc import Callable

import numpy as np

from bayesfish._types import Array
from bayesfish.errors import InputError

_FLAT, _STEP = 1e-7, 1e-4


def check_identified(
    predict: Callable[[Array], Array], start: Array, free: np.ndarray, labels: list[str]
) -> None:
    """The predictions, by row of theta, must have full rank in these `free` elements.

    Rank is the same almost everywhere, so it is taken at an irregular point near the start.
    """
    if not len(free):
        return
    point, steps = (
        start + 0.1 * np.sin(np.arange(start.size) ** 2),
        _STEP * np.eye(start.size)[free],
    )
    if len(free) >= (observations := predict(point[None]).size):
        ((largest, count),) = Counter(labels[i] for i in free).most_common(1)
        raise InputError(
            f"The model has {len(free)} free parameters for {observations} observations. "
            f"The largest part is {largest}, with {count}. Lower its k, "
            "or use a penalised term such as ps() or rw()."
        )
    jacobian = (predict(point + steps) - predict(point - steps)) / (2 * _STEP)
    directions, sizes, _ = np.linalg.svd(np.transpose(np.linalg.qr(jacobian.T, mode="r")))
    if (flat := sizes < _FLAT * sizes[0]).any():
        shares = Counter[str]()
        for i, share in zip(free, (directions[:, flat] ** 2).sum(axis=1), strict=True):
            shares[labels[i]] += share
        (worst, most), *rest = shares.most_common(4)
        others = [label for label, share in rest if share > 0.01 * most]
        raise InputError(
            f"The data cannot identify {worst}: it can change"
            + (f", together with {' and '.join(others)}," if others else "")
            + " and leave every prediction the same. Simplify it, or use a penalised term such "
            "as ps() or rw(), which can bridge what was not observed."
        )
