"""Where every rate goes in the fronts. States are numbered by slots, in the order of elimination."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from nessfp.solvers.plain.dissection import dissect
from nessfp.support.arrays import Floats, Integers


class Tier(NamedTuple):
    """A stack of fronts. Each has `pivots` of the tier's `slots`, and then the later slots in its `border`.

    Some slots are empty, and borders are padded with one last slot that nothing reaches. The `rates` go to
    `targets` in the flattened stack. The borders of the tier before go to `places` in the fronts `parents`.
    """

    slots: slice
    pivots: int
    border: Integers
    rates: Floats
    targets: Integers
    parents: Integers
    places: Integers

    @property
    def shape(self) -> tuple[int, int, int]:
        width = self.pivots + self.border.shape[1]
        return len(self.border), width, width


class Layout(NamedTuple):
    """The slot of each state, and the tiers in order."""

    slots: Integers
    tiers: list[Tier]


def lay_out(rates: csr_array) -> Layout:
    depths = dissect(rates)[::-1]
    slots, ends, widths = np.empty(rates.shape[0], dtype=np.intp), [0], []
    for states, regions, _ in depths:
        counts = np.bincount(regions)
        widths.append(int(counts.max()))
        is_filled = np.arange(widths[-1]) < counts[:, None]
        slots[states[np.argsort(regions, kind="stable")]] = ends[-1] + np.flatnonzero(is_filled)
        ends.append(ends[-1] + is_filled.size)
    tails, heads = np.repeat(slots, np.diff(rates.indptr)), slots[rates.indices]
    values, earlier = rates.data, np.minimum(tails, heads)

    tiers = []
    border: Integers = np.zeros((0, 0), dtype=np.intp)
    parents: Integers = np.zeros(0, dtype=np.intp)
    for start, end, pivots, cuts in zip(ends, ends[1:], widths, depths, strict=False):
        own = np.flatnonzero((start <= earlier) & (earlier < end))
        fronts = (earlier[own] - start) // pivots
        members = np.concatenate([tails[own], heads[own], border.ravel()])
        owners = np.concatenate([fronts, fronts, np.repeat(parents, border.shape[1])])
        is_later, places, inherited = members >= end, members - start - owners * pivots, border.shape
        border, columns = _borders(owners[is_later], members[is_later], len(cuts.parents), ends[-1])
        places[is_later] = pivots + columns
        rows, columns, places = np.split(places, [len(own), 2 * len(own)])
        width = pivots + border.shape[1]
        targets = (fronts * width + rows) * width + columns
        tiers.append(
            Tier(slice(start, end), pivots, border, values[own], targets, parents, places.reshape(inherited))
        )
        parents = cuts.parents
    return Layout(slots, tiers)


def _borders(owners: Integers, members: Integers, count: int, last_slot: int) -> tuple[Integers, Integers]:
    """The distinct members of each front as a padded row, and the column of every member."""
    keys, positions = np.unique(owners * (last_slot + 1) + members, return_inverse=True)
    rows, distinct = np.divmod(keys, last_slot + 1)
    sizes = np.bincount(rows, minlength=count)
    columns = np.arange(len(keys)) - (np.cumsum(sizes) - sizes)[rows]
    border = np.full((count, sizes.max()), last_slot)
    border[rows, columns] = distinct
    return border, columns[positions]
