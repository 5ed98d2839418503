"""Conservative differences of fourth order along each axis, with an upwind bias that damps the chequerboard.

Stencils on u = P/ρ would suit slow modes best, but their ripples swell without bound as they run downhill.
So they act on P/√ρ, and on steep slopes on less of ρ than that. What they miss of the reference's own flow
is of high order. It is added as an upwind flux of u, so ρ stays exact.
"""

from functools import cache

import numpy as np
from numpy.polynomial import Polynomial
from scipy.sparse import csr_array, vstack

from nessfp.continuum.operators.transport.flows import Crossing, Flows, bounded_exp
from nessfp.support.arrays import Floats, Integers

_TAIL, _HEAD = 2, 3  # their places among the six cells round a face
_PLACES = np.arange(6) - 2.5
# The difference of (z/2)/sinh(z/2) f between two faces is the derivative of f, where z stands for d/dx.
_FACE_VALUE = Polynomial([1, 0, -1 / 24, 0, 7 / 5760, 0, -31 / 967680])
_FACE_SLOPE = _FACE_VALUE * Polynomial([0, 1])
# Where ln ρ changes by more than this between two cells, the fluxes fade into the two-point ones.
_STEEP, _TOO_STEEP = 3.5, 4.5
_LARGEST_FIT = 1.3


def stencil_correction(flows: Flows, crossings: list[Crossing]) -> csr_array:
    """The matrix (links, cells) that turns two-point fluxes into those of high order."""
    lines = [_Lines(flows, crossings, axis) for axis in range(flows.grid.dimension)]
    blocks = [lines[int(np.abs(each.links.offset).argmax())].correction(each) for each in crossings]
    return csr_array(vstack(blocks, format="csr"))


@cache
def _taylor_weights(behind: int, ahead: int) -> Floats:
    """[power, cell]: the polynomial through so many cells on either side of a face."""
    weights, used = np.zeros((6, 6)), slice(_HEAD - behind, _HEAD + ahead)
    weights[: behind + ahead, used] = np.linalg.inv(np.vander(_PLACES[used], increasing=True))
    return weights


def _weights(wanted: Polynomial, behind: Integers, ahead: Integers, growth: Floats) -> Floats:
    """The cells' weights in `wanted`, which are exact for exp(`growth` x) times a polynomial."""
    derivatives = np.stack([wanted.deriv(order)(growth) for order in range(6)], axis=1)
    kinds, weights = 4 * behind + ahead, np.empty((len(growth), 6))
    for kind in np.unique(kinds).tolist():
        weights[kinds == kind] = derivatives[kinds == kind] @ _taylor_weights(*divmod(kind, 4))
    return weights * np.exp(-growth[:, None] * _PLACES)


def _biased(upstream: Integers, downstream: Integers) -> tuple[Integers, Integers]:
    """How many of the usable cells on each side of a face make a stable stencil."""
    downstream = np.minimum(downstream, np.array([0, 1, 1, 2])[upstream])
    return np.clip(upstream, 1, downstream + 2), downstream


class _Lines:
    """The rows of cells along one axis. The number of cells stands for a cell that is not there."""

    def __init__(self, flows: Flows, crossings: list[Crossing], axis: int) -> None:
        self.flows, self.axis, self.size = flows, axis, flows.grid.size
        self.neighbours = {side: np.full(self.size + 1, self.size) for side in (-1, 1)}
        self.log_ratios = {side: np.zeros(self.size + 1) for side in (-1, 1)}
        # Without noise, mass piles up on a wall, and a cell stretches to an absorbing edge.
        is_irregular = flows.walls(axis, -1) | flows.walls(axis, 1)
        is_irregular &= axis not in flows.reversals and axis not in flows.cut_offs
        for crossing in crossings:
            links = crossing.links
            if not links.offset[axis] or links.is_bounce:
                continue
            if links.reach is not None:
                is_irregular[links.tails] |= np.abs(links.reach - 0.5) > 1e-6
                continue
            for side, starts, ends in ((1, links.tails, links.heads), (-1, links.heads, links.tails)):
                self.neighbours[side][starts] = ends
                self.log_ratios[side][starts] = side * (crossing.ahead - crossing.behind)
        self.is_usable = np.append(~(is_irregular & flows.coefficients.is_silent[:, axis]), False)
        self.speeds = np.append(flows.drift[:, axis] / flows.grid._widths[axis], 0)

    def correction(self, crossing: Crossing) -> csr_array:
        cells, log_reference = self._round_faces(crossing)
        is_usable = self.is_usable[cells]
        behind = is_usable[:, _TAIL::-1].cumprod(axis=1).sum(axis=1)
        ahead = is_usable[:, _HEAD:].cumprod(axis=1).sum(axis=1)
        fluxes = self._plain_fluxes(crossing, cells, behind, ahead)
        if self.flows.reference is not None:
            reference = bounded_exp(log_reference)
            missed = crossing.flow - np.vecdot(fluxes, reference)
            is_from_head = (missed < 0) & (cells[:, _HEAD] < self.size)
            fluxes[:, _TAIL] += missed * ~is_from_head / reference[:, _TAIL]
            fluxes[:, _HEAD] += missed * is_from_head / reference[:, _HEAD]
        jumps = crossing.jumps()
        fluxes[:, _TAIL] -= jumps.forward
        fluxes[:, _HEAD] += jumps.backward
        steepness = np.abs(np.diff(log_reference[:, 1:-1], axis=1)).max(axis=1)
        trust = np.clip((_TOO_STEEP - steepness) / (_TOO_STEEP - _STEEP), 0, 1)
        if crossing.links.is_cut or crossing.links.is_bounce:
            trust *= crossing.is_silent & (crossing.flow > 0) & (behind > 1)
        fluxes *= trust[:, None] * (cells < self.size)
        rows, places = np.nonzero(fluxes)
        return csr_array((fluxes[rows, places], (rows, cells[rows, places])), shape=(len(cells), self.size))

    def _plain_fluxes(self, crossing: Crossing, cells: Integers, behind: Integers, ahead: Integers) -> Floats:
        """The weight of each cell's mass. Each brings its own drift, which keeps the moments' equations."""
        speed = self.flows.speed(crossing.links) * crossing.share
        growth = _LARGEST_FIT * np.tanh((crossing.ahead - crossing.behind) / 2 / _LARGEST_FIT)
        speeds = crossing.links.offset[self.axis] * self.speeds[cells]
        reach = np.clip(np.minimum(behind, ahead), 1, 2)
        used = np.where(speed > 0, _biased(behind, ahead), _biased(ahead, behind)[::-1])
        # Where the drift turns on the face itself, a bias would break a symmetry.
        is_still = (np.abs(speed) <= 1e-9 * np.abs(speeds[:, _TAIL])) & (np.minimum(behind, ahead) > 0)
        before, after = np.where(is_still, reach, used)
        fluxes = np.where((before * after > 0)[:, None], speeds, speed[:, None]) * _weights(
            _FACE_VALUE, before, after, growth
        )
        if crossing.conductance.any():
            fluxes -= crossing.conductance[:, None] * _weights(_FACE_SLOPE, reach, reach, growth)
        return fluxes

    def _round_faces(self, crossing: Crossing) -> tuple[Integers, Floats]:
        """The six cells round each face, in the direction of its link, and ln ρ in them."""
        links, side = crossing.links, crossing.links.offset[self.axis]
        cells, log_reference = np.empty((6, len(links.tails)), dtype=int), np.empty((6, len(links.tails)))
        cells[_TAIL], log_reference[_TAIL] = links.tails, crossing.behind
        for places, way in (((1, 0), -side), ((3, 4, 5), side)):
            last = _TAIL
            for place in places:
                cells[place] = self.neighbours[way][cells[last]]
                log_reference[place] = log_reference[last] + self.log_ratios[way][cells[last]]
                last = place
        return cells.T, log_reference.T
