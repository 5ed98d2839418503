"""What crosses each face: a flow that carries u = P/ρ, and diffusion of u. Plain fluxes have ρ = 1.

With b̃ = −(D + Q) g, the current is K = u Q ∇ρ − ρ D ∇u. The flow Q ∇ρ through a face is a difference of the
stream function Q ρ between its edges, so it has no divergence, and a constant u is steady on any grid.
"""

from dataclasses import dataclass

import numpy as np

from nessfp.continuum.domains.absorbers import Absorbers
from nessfp.continuum.domains.links import Links, open_cells, shifted, unit_offset
from nessfp.continuum.dynamics.velocities import velocity_axes
from nessfp.continuum.operators.coefficients import LARGEST_PECLET, Coefficients, fitted_rates
from nessfp.continuum.operators.operator import Jumps
from nessfp.continuum.operators.transport.reference import find_reference
from nessfp.support.arrays import Flags, Floats

_INSET = 1e-9  # a force may be infinite on the wall itself


def bounded_exp(exponents: Floats) -> Floats:
    """Such that a product of two stays within the range of doubles."""
    return np.exp(np.clip(exponents, -LARGEST_PECLET / 2, LARGEST_PECLET / 2))


@dataclass(frozen=True)
class Crossing:
    """flux = flow × u + conductance × (u at the tail − u at the head) on each link, with ρ = 1 on its face.

    Flows and conductances are rates, so u is a mass. `behind` and `ahead` are ln ρ at the tail and the head.
    """

    links: Links
    flow: Floats
    conductance: Floats
    behind: Floats
    ahead: Floats
    share: Floats | float = 1.0  # of the face, which several bounces may divide

    @property
    def is_silent(self) -> Flags:
        return self.conductance <= 1e-12 * np.abs(self.flow)

    def against(self) -> Floats:
        """The exponentially fitted rate of u against the flow, which is 0 without noise."""
        peclet = self.flow / np.where(self.is_silent, np.inf, self.conductance)
        return np.minimum(*fitted_rates(self.conductance, peclet))

    def jumps(self, against: Floats | None = None) -> Jumps:
        """The two-point rates of masses."""
        against = self.against() if against is None else against
        forward = (against + np.maximum(self.flow, 0)) * bounded_exp(-self.behind)
        backward = (against - np.minimum(self.flow, 0)) * bounded_exp(-self.ahead)
        return Jumps(self.links, forward, backward * (not self.links.is_cut), self.ahead - self.behind)


class Flows:
    """A model's flows on a grid."""

    def __init__(self, coefficients: Coefficients, absorbers: Absorbers | None, odd: tuple[int, ...]) -> None:
        self.coefficients, self.grid = coefficients, coefficients.domain
        self.families, self.absorbers = self.grid._links(absorbers), absorbers
        grid = self.grid
        self.drift = coefficients.drift(coefficients.samples)
        pairs = velocity_axes(coefficients.dynamics, grid.bounds, odd)
        pairs = {position: velocity for position, velocity in pairs.items() if not grid.periodic[velocity]}
        self.reference = find_reference(coefficients, pairs, odd)
        # A wall can reverse a velocity only if the domain has the same shape at every velocity.
        self.reversals = {
            position: velocity
            for position, velocity in pairs.items()
            if grid.mask is None or not np.diff(grid.mask, axis=velocity).any()
        }
        # The walls that are taken for a mere cut-off, along which the flow is turned.
        self.cut_offs = set(pairs.values()) if self.reference else set()
        if self.reference and pairs and np.count_nonzero(self.reference.bracket[list(pairs)]) == len(pairs):
            self.cut_offs = set(range(grid.dimension)) - set(self.reversals)
        self._walls: dict[tuple[int, int], Flags] = {}

    def walls(self, axis: int, side: int) -> Flags:
        """Whether each free cell has a wall that does not absorb on this `side`, −1 or 1."""
        if (axis, side) not in self._walls:
            grid, absorbers = self.grid, self.absorbers
            offset = tuple(side * length for length in unit_offset(axis, grid.dimension))
            is_open = open_cells(grid, absorbers)
            is_open = np.ones(grid.shape, dtype=bool) if is_open is None else is_open
            is_beside = (is_open & ~shifted(grid, is_open, offset, False)).ravel()
            for links in self.families:
                if links.is_cut and links.offset == offset:
                    is_beside[links.tails] = False
            self._walls[axis, side] = is_beside if absorbers is None else is_beside & absorbers.is_free
        return self._walls[axis, side]

    def crossing(self, links: Links, weights: Floats) -> Crossing:
        """`weights` is D along the links in units of their length: one number, or one for each cell."""
        conductance = np.full(len(links.tails), weights[0]) if len(weights) == 1 else links.mean(weights)
        starts, span, reference = self.coefficients.points[links.tails], links.span, self.reference
        is_axial = np.abs(links.offset).sum() == 1
        behind = ahead = np.zeros(len(starts))
        if reference is None:
            flow = self.speed(links)
        else:
            faces = starts + span / 2
            sharpening = reference.sharpening(faces, span)
            behind = reference.rise(starts, span / 2) - sharpening
            ahead = -reference.rise(faces, span / 2) - sharpening
            flow = self._stream_flow(links, faces, sharpening) if is_axial else np.zeros(len(starts))
        crossing = Crossing(links, flow, conductance, behind, ahead)
        return crossing if links.reach is None else self._exit(crossing, links.reach)

    def speed(self, links: Links) -> Floats:
        """The drift across each face, in cells per unit time."""
        drift = self.coefficients.face_drift(links, _INSET * (links.is_cut or links.is_bounce))
        return drift @ links.span / (links.span @ links.span)

    def _exit(self, whole: Crossing, reach: Floats) -> Crossing:
        """Noise meets an absorbing edge at its distance. Without noise, the last cell stretches to it."""
        links, is_silent = whole.links, whole.is_silent
        drift = whole.flow
        if self.reference is not None:
            starts = self.coefficients.points[links.tails]
            drift = drift - whole.conductance * self.reference.rise(starts, links.span, reach) / reach
        flow = np.where(is_silent, whole.flow / (0.5 + reach), drift)
        return Crossing(
            links, flow, whole.conductance / reach, whole.behind * is_silent, whole.ahead * is_silent
        )

    def _stream_flow(self, links: Links, faces: Floats, sharpening: Floats) -> Floats:
        assert self.reference is not None
        widths, axis = self.grid._widths, int(np.abs(links.offset).argmax())
        flow = np.zeros(len(faces))
        for other in self.reference.partners(axis):
            for side in (-1, 1):
                stream = bounded_exp(self.log_stream(faces, axis, other, side / 2) - sharpening)
                stream *= self.reference.entry(faces + side / 2 * np.diag(widths)[other], axis, other)
                if other in self.cut_offs:
                    stream *= links.mean(self.walls(other, side).astype(float)) == 0
                flow += side * stream / widths[other]
        return flow * links.offset[axis] / widths[axis]

    def log_stream(self, faces: Floats, axis: int, other: int, cells: Floats | float) -> Floats:
        """ln of the stream function over Q, so many `cells` along `other` from faces on which ρ = 1."""
        assert self.reference is not None
        spans = np.diag(self.grid._widths)
        edges = faces + np.multiply.outer(cells, spans[other])
        sharpening = sum(self.reference.sharpening(edges, spans[each]) for each in (axis, other))
        return sharpening - self.reference.rise(faces, spans[other], cells)
