"""Several fleets on one stock: the F with which each takes its part, and what each then catches."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bayesfish._jit import kernel
from bayesfish._types import Array
from bayesfish.population.harvest import BASES, Biology, fate, plain

# In the place of a basis, for a fleet that has no target of its own.
FOLLOWS = -1


class Fleets(NamedTuple):
    """By (row, fleet[, age]). A fleet's F at age is its effort x its selectivity.

    With every effort at x, the stock's Fbar is x, and `fbar` is each fleet's share of that.
    The weights are for each fish caught, as in `Biology`.
    """

    selectivity: Array
    fbar: Array
    landed_weight: Array
    discarded_weight: Array
    f_before_spawning: Array

    def pooled(self, biology: Biology, effort: Array | None = None) -> Biology:
        """The biology with one fleet in the place of these, which has their F at an Fbar of 1."""
        f = self.selectivity if effort is None else self.selectivity * effort[..., None]
        total = f.sum(axis=1, keepdims=True)
        part = np.divide(f, total, out=np.full(f.shape, 1 / f.shape[1]), where=total > 0)
        means = {name: (part * getattr(self, name)).sum(axis=1) for name in self._fields[2:]}
        return biology._replace(selectivity=total[:, 0], **means).plain()

    def taken(self, effort: Array, catch_numbers: Array) -> "ByFleet":
        """Each fleet's part of a catch that these efforts took."""
        f = self.selectivity * effort[..., None]
        total = f.sum(axis=1)
        per_f = np.divide(catch_numbers, total, out=np.zeros_like(total), where=total > 0)
        caught = f * per_f[:, None]
        landings = (caught * self.landed_weight).sum(axis=2)
        catch = landings + (caught * self.discarded_weight).sum(axis=2)
        return ByFleet(effort, effort * self.fbar, catch, landings, caught)


class ByFleet(NamedTuple):
    """One year, by (row, fleet[, age])."""

    effort: Array
    fbar: Array
    catch: Array
    landings: Array
    catch_numbers: Array


class Allocation(NamedTuple):
    """How a year's fishing is divided.

    Attributes:
        bases: For each fleet, the place in `BASES` of its own target, or `FOLLOWS`. Those that
            follow make up the rest of the stock's target.
        targets: By (row, fleet): an effort, or a weight.
        shares: Of that rest, in weight. With none, the followers keep their F in proportion.
    """

    bases: NDArray[np.int64]
    targets: Array
    shares: Array


def efforts(
    numbers: Array,
    m: Array,
    fleets: Fleets,
    allocation: Allocation,
    basis: str,
    target: Array,
    max_f: float,
) -> tuple[Array, NDArray[np.bool_]]:
    """Each fleet's effort by (row, fleet), and the rows in which a cap on F held one back.

    Fbar stays within `max_f`, and no fleet's F at any age exceeds the highest at that Fbar.
    """
    rows, count = len(numbers), len(allocation.bases)
    by_fleet = Fleets(*(plain(np.broadcast_to(v, (rows, *v.shape[1:]))) for v in fleets))
    own = Allocation(
        np.array(allocation.bases, dtype=np.int64),
        plain(np.broadcast_to(allocation.targets, (rows, count))),
        plain(allocation.shares),
    )
    effort, capped = np.zeros((rows, count)), np.zeros(rows, dtype=np.bool_)
    state = plain(numbers), plain(np.broadcast_to(m, numbers.shape))
    _efforts(*state, by_fleet, own, BASES.index(basis), plain(target), float(max_f), effort, capped)
    return effort, capped


@kernel
def _yields(n: Array, m: Array, fleets: Fleets, row: int, effort: Array, per_effort: Array) -> None:
    """What a unit of each fleet's effort gives at the present Z, by place in `BASES`."""
    for k in range(effort.size):
        per_effort[0, k], per_effort[1, k], per_effort[2, k] = fleets.fbar[row, k], 0.0, 0.0
    for a in range(n.size):
        f = 0.0
        for k in range(effort.size):
            f += effort[k] * fleets.selectivity[row, k, a]
        mean = n[a] * fate(f, m[a])[1]
        for k in range(effort.size):
            caught, landed = mean * fleets.selectivity[row, k, a], fleets.landed_weight[row, k, a]
            per_effort[1, k] += caught * (landed + fleets.discarded_weight[row, k, a])
            per_effort[2, k] += caught * landed


@kernel
def _efforts(
    numbers: Array,
    m: Array,
    fleets: Fleets,
    own: Allocation,
    basis: int,
    target: Array,
    max_f: float,
    efforts: Array,
    capped: NDArray[np.bool_],
) -> None:
    """Each pass gives the efforts that would meet every target if Z stayed as it is."""
    count = own.bases.size
    per_effort, most, wanted = np.empty((3, count)), np.empty(count), np.empty(count)
    for i in range(len(numbers)):
        effort, highest = efforts[i], 0.0
        for a in range(numbers.shape[1]):
            highest = max(highest, fleets.selectivity[i, :, a].sum())
        for k in range(count):
            most[k] = max_f * highest / max(fleets.selectivity[i, k].max(), 1e-100)
        for _ in range(5000):
            _yields(numbers[i], m[i], fleets, i, effort, per_effort)
            rest, per_scale = target[i], 0.0
            for k in range(count):
                kind = own.bases[k]
                if kind == FOLLOWS:
                    wanted[k] = 1.0
                    if own.shares.size:
                        wanted[k] = own.shares[k] / max(per_effort[max(basis, 1), k], 1e-100)
                    per_scale += wanted[k] * per_effort[basis, k]
                else:
                    wanted[k] = own.targets[i, k] / (
                        max(per_effort[kind, k], 1e-100) if kind else 1
                    )
                    rest -= min(wanted[k], most[k]) * per_effort[basis, k]
            scale = (0.0 if rest < 0 else rest) / max(per_scale, 1e-100)
            moved, capped[i] = False, False
            for k in range(count):
                new = wanted[k] * (scale if own.bases[k] == FOLLOWS else 1.0)
                if new > most[k]:
                    new, capped[i] = most[k], True
                moved |= abs(new - effort[k]) > 1e-12 * new
                effort[k] = new
            if not moved:
                break
        fbar = 0.0
        for k in range(count):
            fbar += effort[k] * fleets.fbar[i, k]
        if fbar > max_f * (1 + 1e-9):
            capped[i] = True
            for k in range(count):
                effort[k] *= max_f / fbar
