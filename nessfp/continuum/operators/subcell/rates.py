"""Refit the links that meet a break or a singular wall.

A rough cell stands for its mean of P e^(−ψ), weighted by e^ψ, and a smooth one for the value at its centre.
Between two such means, a constant flux meets the resistance of each point times the share of the mass that
lies behind it. The rates are positive, and exact for any steady flux along a line. For constant coefficients
they are those of Scharfetter and Gummel.
"""

from dataclasses import replace

import numpy as np

from nessfp.continuum.domains.cuts import Rule
from nessfp.continuum.domains.links import Links, shifted, staircase
from nessfp.continuum.operators.coefficients import LARGEST_PECLET, Coefficients
from nessfp.continuum.operators.operator import Jumps
from nessfp.continuum.operators.subcell.cells import Cells, log_totals
from nessfp.continuum.operators.subcell.lines import log_sum
from nessfp.continuum.operators.subcell.roughness import Roughness, noise_along
from nessfp.support.arrays import Flags, Floats, Integers

_SAME_MASS = 1e-2  # two quadratures of one cell agree better than this, in the logarithm
_NEGLIGIBLE = -700.0  # the logarithm of about the least double


def _bounded_rates(logs: Floats) -> Floats:
    """Pairs of rates that cannot underflow, however steep the way. Only what never happens gets 0."""
    larger = logs.max(axis=0)
    lifted = np.maximum(larger, -LARGEST_PECLET)
    bounded = np.maximum(lifted + np.maximum(logs - larger, -LARGEST_PECLET), _NEGLIGIBLE)
    return np.where(logs == -np.inf, 0, np.exp(bounded))


def axis_of(links: Links) -> int | None:
    return int(np.flatnonzero(links.offset)[0]) if sum(map(abs, links.offset)) == 1 else None


class Refit:
    """Mends families of fitted jumps. `exits` are the links that end on an absorbing set."""

    def __init__(self, coefficients: Coefficients, roughness: Roughness, exits: list[Links]) -> None:
        self.coefficients, self.roughness, self.points = coefficients, roughness, coefficients.points
        self.cells: Cells = coefficients.cells
        # Beside an absorbing edge the density is far from e^ψ, so a cell there stands for its centre.
        self.is_mean = roughness.is_cut[:, None] & np.isin(range(self.points.shape[1]), roughness.cut_axes)
        self.is_mean[:, roughness.graded_axes] = True
        self.drained = np.zeros(self.points.shape)
        for links in exits:
            if (axis := axis_of(links)) is not None:
                self._drain(links, axis)

    def _drain(self, links: Links, axis: int) -> None:
        """Weigh the cells whose absorbing edge is singular. One that is never reached acts as a wall."""
        masses = np.zeros(len(links.tails))
        if axis in self.roughness.graded_axes and links.reach is not None:
            knots = np.stack(np.broadcast_arrays(-links.reach, 0.0, 0.5), axis=1)
            for rows, steps in self.roughness.steps(self.points[links.tails], -links.span, knots, axis):
                is_singular = ((steps.lengths == 0) & (steps.resistance > -np.inf) & (steps.middles < 0)).any(
                    1
                )
                masses[rows] = np.where(is_singular, steps.drained(), 0)
        self.is_mean[links.tails[~np.isnan(masses)], axis] = False
        self.drained[links.tails, axis] += masses

    def __call__(self, jumps: Jumps) -> Jumps:
        links, axis = jumps.links, axis_of(jumps.links)
        chosen = np.flatnonzero(self._is_rough(links, axis))
        if not len(chosen):
            return jumps
        tails = links.tails[chosen]
        heads = tails if links.is_cut else links.heads[chosen]
        spans = np.broadcast_to(links.span, (len(links.tails), self.points.shape[1]))[chosen]
        reach = None if links.reach is None else links.reach[chosen]
        logs, spread = self._log_rates(tails, heads, spans, reach, axis)
        # The scheme's own weight of each link, per unit of noise, holds its geometry.
        volumes = np.broadcast_to(self.roughness.domain.cell_volume, len(self.points))
        ratio, size = volumes[tails] / volumes[heads], np.abs(jumps.peclet[chosen]) + 1e-300
        forward, backward = jumps.forward[chosen], jumps.backward[chosen] / ratio
        if reach is None:
            weight = np.maximum(forward, backward) * -np.expm1(-size) / size
        else:
            against = np.where(
                jumps.peclet[chosen] > 0, -np.expm1(-size), np.expm1(np.minimum(size, LARGEST_PECLET))
            )
            weight = forward * against / size * reach
        tensors = self.coefficients.diffusion
        tensors = tensors if len(tensors) == 1 else (tensors[tails] + tensors[heads]) / 2
        scale = weight / noise_along(tensors, spans / self.roughness.widths**2)
        rates = scale * _bounded_rates(logs)
        # A cell that is a trap along this line is left along another, so its infinite depth is no affinity.
        peclet = np.where(np.isinf(logs[0] - logs[1]), jumps.peclet[chosen], logs[0] - logs[1])
        peclet = np.clip(peclet, -1e6, 1e6)
        if reach is not None:
            rates[1], peclet = 0.0, jumps.peclet[chosen]
        # Where the model is undefined in part of a cell, as beyond a mask, the scheme's own rates stay.
        is_known = np.isfinite(rates).all(axis=0)
        columns = np.stack([jumps.forward, jumps.backward, jumps.peclet, np.zeros(len(links.tails))])
        mended = np.nan_to_num([rates[0], rates[1] * ratio, peclet, spread])
        columns[:, chosen[is_known]] = mended[:, is_known]
        return replace(jumps, forward=columns[0], backward=columns[1], peclet=columns[2], spread=columns[3])

    def _is_rough(self, links: Links, axis: int | None) -> Flags:
        roughness, domain = self.roughness, self.roughness.domain
        if not links.offset:
            assert roughness.breaks is not None
            spans = links.span * (1 if links.reach is None else links.reach[:, None])
            return np.asarray(~np.isnan(roughness.breaks.along(self.points[links.tails], spans)).all(axis=1))
        is_met = np.full(domain.shape, bool(roughness.graded_axes))
        for position in {links.offset, *(start for start, _, _ in staircase(links.offset))}:
            is_met |= shifted(domain, roughness.is_cut.reshape(domain.shape), position, False)
        return is_met.ravel()[links.tails] & (axis is None or not roughness.is_silent[axis])

    def _log_rates(
        self, tails: Integers, heads: Integers, spans: Floats, reach: Floats | None, axis: int | None
    ) -> tuple[Floats, Floats]:
        """The logarithms (2, n) of both rates for a weight of one per unit of noise, and `Jumps.spread`."""
        ends, count = np.stack([tails, heads]), len(tails)
        centres, is_cut = self.points[ends], self.roughness.is_cut[ends]
        if axis is None:
            masses, conductances = self._line(centres, spans, np.zeros(ends.shape, dtype=bool), reach, axis)
            conductances[self.cells.is_trap[ends].any(axis=-1)] = -np.inf
            return conductances - self.cells.masses[ends], np.zeros(count)
        for other in self.roughness.graded_axes:
            if other != axis:  # the mass of a cell moves across as if it all lay at its centroid
                is_free = ~is_cut.any(axis=0) | (other not in self.roughness.cut_axes)
                shift = np.clip(self.cells.centroids[ends, other].mean(axis=0), 1e-6 - 0.5, 0.5 - 1e-6)
                centres[..., other] += is_free * shift * self.roughness.widths[other]
        owners, places, weights = self._bundle(centres[0], spans, is_cut.any(axis=0), axis)
        points = np.where(np.arange(places.shape[1]) == axis, centres[:, owners], places)
        levels = np.tile(np.log(weights), (2, 1))
        if len(moved := np.flatnonzero(weights < 1)):
            for level, centre, point in zip(levels, centres, points, strict=True):
                level[moved] += self.cells.offset_rise(centre[owners[moved]], point[moved], axis)
        is_mean = self.is_mean[ends[:, owners], axis]
        masses, conductances = self._line(
            points, spans[owners], is_mean, None if reach is None else reach[owners], axis
        )
        lines = np.where(np.isinf(levels).any(axis=0), -np.inf, conductances + levels)
        masses, conductances = (
            np.stack([log_totals(owners, terms, count) for terms in each])
            for each in (masses + levels, lines)
        )
        departures = np.nan_to_num(lines - conductances[:, owners], nan=_NEGLIGIBLE, neginf=_NEGLIGIBLE)
        spread = np.bincount(owners, np.exp(departures.mean(axis=0)) * np.diff(departures, axis=0)[0] ** 2)
        if not self.roughness.graded_axes:  # one mass for all the links of a cell keeps an equilibrium exact
            shared, is_gradient = self.cells.cut_masses[ends], spread < _SAME_MASS**3
            masses = np.where(~is_cut | is_gradient | (np.abs(masses - shared) < _SAME_MASS), shared, masses)
        drained = self.drained[ends, axis]
        if reach is not None:
            conductances[:, np.isnan(drained[0]) & self._ends_closed(tails, spans, reach, axis)] = -np.inf
        conductances[self.cells.is_trap[ends, axis] & self.is_mean[ends, axis]] = -np.inf
        masses[conductances == -np.inf] = 0
        return conductances - masses - np.nan_to_num(drained), spread.astype(float)

    def _ends_closed(self, tails: Integers, spans: Floats, reach: Floats, axis: int) -> Flags:
        """Whether each cut link ends on a singular point."""
        is_closed = np.zeros(len(tails), dtype=bool)
        knots = np.stack([np.zeros(len(reach)), reach], axis=1)
        for rows, steps in self.roughness.steps(self.points[tails], spans, knots, axis):
            is_closed[rows] = ((steps.lengths == 0) & (steps.resistance > -np.inf)).any(axis=1)
        return is_closed

    def _bundle(self, centres: Floats, spans: Floats, is_wide: Flags, axis: int) -> Rule:
        """Lines that fill the faces of the links that are wide, and one through the centre of the others."""
        wide, narrow = np.flatnonzero(is_wide), np.flatnonzero(~is_wide)
        rule = self.cells.bundle(
            centres[wide], axis, list(np.sign(spans[0, axis]) * np.array([-0.5, 0.5, 1.5]))
        )
        return Rule(
            np.concatenate([wide[rule.owners], narrow]),
            np.concatenate([rule.points, centres[narrow]]),
            np.concatenate([rule.weights, np.ones(len(narrow))]),
        )

    def _line(
        self, points: Floats, spans: Floats, is_mean: Flags, reach: Floats | None, axis: int | None
    ) -> tuple[Floats, Floats]:
        """For a unit density at either cell's point, that cell's mass and the line's conductance."""
        count = len(spans)
        faces = np.full(count, 0.5) if reach is None else reach
        if reach is None:
            knots = [-0.5 * is_mean[0], 0.0, faces, 1.0, 1 + 0.5 * is_mean[1]]
        else:
            knots = [-0.5 * is_mean[0], 0.0, reach]
        masses, resistances, rises = np.zeros((2, count)), np.full((2, count), -np.inf), np.zeros(count)
        if reach is None:
            rises = np.diff([self.roughness.noise_level(each, spans, axis) for each in points], axis=0)[0]
        for rows, steps in self.roughness.steps(
            points[0], spans, np.stack(np.broadcast_arrays(*knots), axis=1), axis
        ):
            rises[rows] += np.where((steps.middles > 0) & (steps.middles < 1), steps.rises, 0).sum(axis=1)
            for end, seen in enumerate([steps, steps.mirrored(1)][: 2 if reach is None else 1]):
                is_between = (seen.middles > 0) & (seen.middles < faces[rows, None])
                masses[end, rows], resistances[end, rows] = np.where(
                    is_mean[end, rows],
                    seen.outward(faces[rows]) if is_mean[end, rows].any() else 0.0,
                    [end * rises[rows], log_sum(seen.resistance, is_between)],
                )
            is_on_way = (steps.middles > 0) & (
                steps.middles < (1 if reach is None else reach[rows, None] - 1e-6)
            )
            resistances[0, rows[(steps.closes & is_on_way).any(axis=1)]] = np.inf
        conductance = -np.logaddexp(*resistances)
        origins = np.stack([np.zeros(count), rises])
        return masses - origins, conductance - origins
