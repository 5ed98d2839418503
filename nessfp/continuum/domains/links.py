"""Which cells exchange probability: the geometry that both routes share. A `grid` here has even cells."""

from dataclasses import dataclass
from functools import cache

import numpy as np

from nessfp.continuum.domains.absorbers import Absorbers
from nessfp.continuum.domains.geometry import FaceFluxes, Geometry
from nessfp.support.arrays import Flags, Floats, Integers

Offset = tuple[int, ...]


@dataclass(frozen=True)
class Links:
    """A family of links, each from a tail cell to a head.

    `span` leads from the tail's centre to the head's; it is one vector, or one per link. A cut link
    meets an absorbing set after the fraction `reach` of its span, and its head is then the number of
    cells plus the number of that set. On a grid all links have one `offset`; on a mesh they cross
    `faces`, along their normals or against them as `direction` says. A bounce leaves through a wall in
    the direction of its offset, and comes back through the same wall into its head.
    """

    tails: Integers
    heads: Integers
    span: Floats
    reach: Floats | None = None
    offset: Offset = ()
    faces: Integers | None = None
    direction: int = 1
    is_bounce: bool = False

    @property
    def is_cut(self) -> bool:
        return self.reach is not None

    def mean(self, values: Floats) -> Floats:
        """The mean of a cell field over both ends. A cut link takes its tail's value."""
        return values[self.tails] if self.is_cut else (values[self.tails] + values[self.heads]) / 2


def unit_offset(axis: int, dimension: int) -> Offset:
    return tuple(int(other == axis) for other in range(dimension))


@cache
def staircase(offset: Offset) -> tuple[tuple[Offset, int, int], ...]:
    """The steps (from, axis, sign) of the two paths through faces that lie nearest to a straight link."""
    crossings = sorted(
        ((step + 0.5) / abs(length), axis)
        for axis, length in enumerate(offset)
        for step in range(abs(length))
    )
    steps = []
    for path in (crossings, crossings[::-1]):
        position = [0] * len(offset)
        for _, axis in path:
            sign = 1 if offset[axis] > 0 else -1
            steps.append((tuple(position), axis, sign))
            position[axis] += sign
    return tuple(steps)


def shifted(grid: Geometry, values: np.ndarray, offset: Offset, outside: int) -> np.ndarray:
    """For each cell, the value of the cell at `offset` from it, or `outside` beyond a wall."""
    result = np.roll(values, [-length for length in offset], range(grid.dimension))
    for axis, length in enumerate(offset):
        if length and not grid.periodic[axis]:
            np.moveaxis(result, axis, 0)[slice(-length, None) if length > 0 else slice(-length)] = outside
    return result


def open_cells(grid: Geometry, absorbers: Absorbers | None) -> Flags | None:
    """The cells that do not reflect, or None if none does. A masked cell that absorbs is open."""
    if grid.mask is None or absorbers is None:
        return grid.mask
    return grid.mask | (absorbers.cell_sets >= 0).reshape(grid.shape)


def beside_wall(grid: Geometry, inside: Flags, axis: int) -> Flags:
    """The cells `inside` that have a wall on either side along `axis`."""
    step = unit_offset(axis, grid.dimension)
    back = tuple(-length for length in step)
    return inside & ~(shifted(grid, inside, step, False) & shifted(grid, inside, back, False))


def grid_links(
    grid: Geometry, offset: Offset, absorbers: Absorbers | None = None, used: Flags | None = None
) -> list[Links]:
    """The links of one offset that stay in the domain, then those cut short on either side.

    With `used`, a flag per cell, links between two unused cells are left out.
    """
    numbers = np.arange(grid.size).reshape(grid.shape)
    if (
        grid.mask is None
        and absorbers is None
        and used is None
        and not np.any(np.multiply(offset, grid.periodic))
    ):
        tails, heads = (numbers[_overlap(offset, sign)].ravel() for sign in (1, -1))
        return [Links(tails, heads, grid._widths * offset, offset=offset)] if len(tails) else []
    heads = shifted(grid, numbers, offset, -1)
    is_whole = heads >= 0
    if (is_open := open_cells(grid, absorbers)) is not None:
        # Testing the whole path keeps a long link from jumping over a thin wall.
        for position in {offset, *(start for start, _, _ in staircase(offset))}:
            is_whole &= shifted(grid, is_open, position, False)
    if used is not None:
        is_whole &= used.reshape(grid.shape) | used[heads]
    cuts = []
    if absorbers is not None:
        is_whole &= absorbers.is_free.reshape(grid.shape) & absorbers.is_free[heads]
        opposite = tuple(-length for length in offset)
        cuts = [
            _cut_links(grid, offset, heads.ravel(), absorbers),
            _cut_links(grid, opposite, shifted(grid, numbers, opposite, -1).ravel(), absorbers),
        ]
        is_whole.flat[cuts[0].tails] = False
    whole = Links(numbers[is_whole], heads[is_whole], grid._widths * offset, offset=offset)
    return [links for links in (whole, *cuts) if len(links.tails)]


def _overlap(offset: Offset, sign: int) -> tuple[slice, ...]:
    """The cells of a box from which `sign` times the offset stays within it."""
    return tuple(slice(-sign * step) if sign * step > 0 else slice(-sign * step, None) for step in offset)


def _cut_links(grid: Geometry, offset: Offset, heads: Integers, absorbers: Absorbers) -> Links:
    samples = max(map(abs, offset))
    may_end = (heads < 0) | ~absorbers.is_free[heads] | (samples > 1 or bool(absorbers.formulas))
    tails = np.flatnonzero(absorbers.is_free & may_end)
    limit = np.ones(len(tails))
    for axis, index in enumerate(np.unravel_index(tails, grid.shape)):
        if offset[axis] and not grid.periodic[axis]:
            room = grid.shape[axis] - 0.5 - index if offset[axis] > 0 else index + 0.5
            limit = np.minimum(limit, (room + 1e-9) / abs(offset[axis]))
    span = grid._widths * offset
    sets, reach = absorbers.first_contact(tails, span * limit[:, None], samples)
    # Round-off must not undo what the head's own centre says.
    head_sets = np.where(heads[tails] >= 0, absorbers.cell_sets[heads[tails]], -1)
    sets = np.where(sets >= 0, sets, head_sets)
    ends = sets >= 0
    return Links(tails[ends], grid.size + sets[ends], span, (reach * limit)[ends], offset)


def grid_face_fluxes(grid: Geometry, fluxes: list[tuple[Links, Floats]]) -> FaceFluxes:
    """An oblique link's flux is led through the faces beside it, which conserves it cell by cell."""
    outward = [links.offset for links, _ in fluxes if links.is_cut or links.is_bounce]
    margin = int(np.abs(outward).max(initial=0))
    margins = [0 if wraps else margin for wraps in grid.periodic]
    axes = range(grid.dimension)
    upper = np.zeros([grid.dimension] + [grid.shape[axis] + 2 * margins[axis] for axis in axes])
    for links, flux in fluxes:
        placed = np.zeros(grid.shape)
        if links.is_bounce:
            np.add.at(placed.reshape(-1), links.tails, flux)
            if not links.is_cut:
                np.subtract.at(placed.reshape(-1), links.heads, flux)
        else:
            placed.reshape(-1)[links.tails] = flux
        if margin:
            placed = np.pad(placed, [(width, width) for width in margins])
        if links.offset in [unit_offset(axis, grid.dimension) for axis in axes]:
            upper[links.offset.index(1)] += placed
            continue
        for start, axis, sign in staircase(links.offset):
            below = [start[other] - (other == axis and sign < 0) for other in axes]
            upper[axis] += sign / 2 * np.roll(placed, below, axes)
    faces = []
    for axis in axes:
        inner = [slice(margins[other], margins[other] + grid.shape[other]) for other in axes]
        inner[axis] = slice(None)
        # The first face is the upper one of the cell before, or of the last cell if there is no margin.
        rows = margins[axis] + np.arange(-1, grid.shape[axis])
        faces.append(upper[axis][tuple(inner)].take(rows, axis=axis))
    return tuple(faces)
