"""Drift and noise, sampled where a discretisation needs them."""

from functools import cached_property

import numpy as np

from nessfp.continuum.domains import Domain, Grid
from nessfp.continuum.domains.cuts import cut_rule, gauss_rule
from nessfp.continuum.domains.interpolation import wrapped
from nessfp.continuum.domains.links import Links
from nessfp.continuum.dynamics import Dynamics
from nessfp.continuum.dynamics.noise import solve_diffusion
from nessfp.continuum.dynamics.stretched import StretchedDynamics
from nessfp.continuum.operators.subcell.cells import Cells
from nessfp.continuum.operators.subcell.roughness import Roughness
from nessfp.formulas.fields import TreeField
from nessfp.support.arrays import Floats, Integers
from nessfp.support.memory import require_memory

# A rate against the drift is never less than exp(-600) of its partner, so that it cannot underflow.
LARGEST_PECLET = 600.0
_GENERAL_NODES = 4
_MOST_NODES = 12
_LINKS_PER_PASS = 12_288  # temporaries of this length stay in the processor's cache


def fitted_rates(weight: Floats, peclet: Floats) -> tuple[Floats, Floats]:
    """The Scharfetter-Gummel pair weight / exprel(∓peclet)."""
    rates = np.empty((2, len(peclet)))
    for first in range(0, len(peclet), _LINKS_PER_PASS):
        part = slice(first, first + _LINKS_PER_PASS)
        size = np.abs(peclet[part]) + 1e-300  # turns 0/0 into its limit
        against = size / np.expm1(np.minimum(size, LARGEST_PECLET))
        rates[0, part] = against + np.maximum(peclet[part], 0)
        rates[1, part] = against - np.minimum(peclet[part], 0)
    rates *= weight
    return rates[0], rates[1]


def rate_pair(with_drift: Floats, peclet: Floats) -> tuple[Floats, Floats]:
    """The forward and backward rates, from the larger of them."""
    against = with_drift * np.exp(-np.minimum(np.abs(peclet), LARGEST_PECLET))
    return np.where(peclet > 0, with_drift, against), np.where(peclet > 0, against, with_drift)


class Coefficients:
    """The b̃ and D of K = b̃ P − D ∇P on a domain. With `odd`, only the irreversible part of b̃.

    `diffusion` holds one tensor per cell, or a single one if it is constant. For a stretched grid, `domain`
    and `dynamics` are in the coordinates that make its cells equal, and so is every operator built on them.
    """

    def __init__(self, dynamics: Dynamics, domain: Domain, odd: tuple[int, ...] = ()) -> None:
        dimension = domain.dimension
        require_memory(
            8.0 * domain.size * (20 + 3 * dimension**2), f"a solve on {domain!r}", "use fewer cells"
        )
        self.is_stretched = domain.stretch is not None
        if domain.stretch is not None:
            dynamics, domain = StretchedDynamics(dynamics, domain.stretch), domain._even
        self.dynamics, self.domain = dynamics, domain
        self.points = domain.points.reshape(-1, dimension)
        self.parity = np.where(np.isin(range(dimension), odd), -1.0, 1.0) if odd else None
        self._step = 1e-3 * domain._widths
        constant = dynamics.constant_diffusion
        self.diffusion = dynamics.diffusion(self.samples) if constant is None else constant[None]
        self.is_silent = np.diagonal(self.diffusion, axis1=1, axis2=2) == 0
        is_null = solve_diffusion(self.diffusion, np.zeros((1, dimension)))[2]
        self.is_definite = not is_null.any()
        self.is_singular_off_axes = bool((is_null & ~self.is_silent).any())

    @cached_property
    def samples(self) -> Floats:
        """The cell centres. An active cell stands in for masked ones, where the model may be undefined."""
        if self.domain.mask is None:
            return self.points
        is_active = self.domain.mask.ravel()
        return np.where(is_active[:, None], self.points, self.points[is_active.argmax()])

    @cached_property
    def has_cross_terms(self) -> bool:
        return bool(np.triu(self.diffusion.any(axis=0), 1).any())

    @cached_property
    def inverse_diffusion(self) -> Floats:
        units = np.eye(self.domain.dimension)
        return np.stack([solve_diffusion(self.diffusion, unit[None])[0] for unit in units], axis=1)

    @cached_property
    def roughness(self) -> Roughness | None:
        """The jumps, kinks, poles and singular walls, or None if there are none."""
        if self.dynamics.drift_degree is not None and self.dynamics.constant_diffusion is not None:
            return None
        roughness = Roughness(self.dynamics, self.domain, self.samples)
        return None if roughness.is_smooth else roughness

    @cached_property
    def cells(self) -> Cells:
        """The profile within each cell, for a model that is rough."""
        assert self.roughness is not None
        with np.errstate(all="ignore"):
            return Cells(self.roughness, self.points)

    def drift(self, points: Floats) -> Floats:
        drift = self.dynamics.flux_drift(points, step=self._step)
        if self.parity is None:
            return drift
        return (drift + self.parity * self.dynamics.flux_drift(self.parity * points, step=self._step)) / 2

    def face_drift(self, links: Links, inset: float = 0.0) -> Floats:
        """The drift where each link leaves its cell, or the share `inset` of the way back from there.

        On a face that a break cuts it is the mean, and beside a singular wall the value where the mass lies.
        """
        places = self.points[links.tails] + self.domain._link_arms(links) * (1 - inset)
        roughness = self.roughness
        if roughness is None or not links.offset:
            return self.drift(wrapped(self.domain, places))
        ends = np.stack([links.tails, links.tails if links.is_cut else links.heads])
        is_across = np.equal(links.offset, 0)
        is_cut = roughness.is_cut[ends].any(axis=0)
        axes = [axis for axis in roughness.cut_axes if is_across[axis]]
        rule = cut_rule(roughness.breaks, places[is_cut], roughness.widths, axes, nodes=2)
        if roughness.graded_axes:
            places += is_across * self.cells.centroids[ends].mean(axis=0) * (1 - 1e-6) * roughness.widths
        drift = self.drift(wrapped(self.domain, places))
        if not is_cut.any():
            return drift
        within = self.dynamics.unchecked_drift(wrapped(self.domain, rule.points), "flux", 1e-4 * self._step)
        means = np.stack([np.bincount(rule.owners, rule.weights * each) for each in within.T], axis=1)
        drift[is_cut] = np.where(np.isfinite(means), means, drift[is_cut])
        return drift

    def peclet(self, links: Links) -> Floats:
        """∫ D⁻¹ b̃ · dl along each link, by a Gauss rule that is exact for a polynomial drift."""
        if (result := self._peclet_on_lattice(links)) is not None:
            return result
        result = np.zeros(len(links.tails))
        spans = links.span if links.reach is None else links.span * links.reach[:, None]
        is_constant = self.dynamics.constant_diffusion is not None
        for first in range(0, len(result), _LINKS_PER_PASS):
            part = slice(first, first + _LINKS_PER_PASS)
            span = np.atleast_2d(spans if spans.ndim == 1 else spans[part])
            starts = self.points.T.take(links.tails[part], axis=1)
            gauge = span @ self.inverse_diffusion[0] if is_constant else span
            axes = np.flatnonzero(gauge.any(axis=0))
            for fraction, weight in self._gauss_rule:
                places = wrapped(self.domain, (starts + fraction * span.T).T)
                for axis, component in zip(axes, self._integrand(places, axes), strict=True):
                    result[part] += weight * gauge[:, axis] * component
        return result

    def _peclet_on_lattice(self, links: Links) -> Floats | None:
        """The same from all cells of a grid at once, if formulas give the drift and the noise is constant."""
        grid, is_constant = self.domain, self.dynamics.constant_diffusion is not None
        fills_grid = not links.is_cut and 2 * len(links.tails) >= grid.size
        if not (isinstance(grid, Grid) and fills_grid and is_constant and self._components):
            return None
        gauge, total, centres = links.span @ self.inverse_diffusion[0], np.zeros(grid.shape), grid.axes
        for fraction, weight in self._gauss_rule:
            axes = [along + step for along, step in zip(centres, fraction * links.span, strict=True)]
            for axis in np.flatnonzero(grid.periodic):
                low, high = grid.bounds[axis]
                axes[axis] = low + (axes[axis] - low) % (high - low)
            for axis in np.flatnonzero(gauge):
                field = self._components[axis]
                (component,) = field.program.on_lattice(axes, field.parameter_values)
                with np.errstate(all="ignore"):  # beyond the walls, the drift may be undefined
                    total += weight * gauge[axis] * component
        result = total.ravel()[links.tails]
        return result if np.isfinite(result).all() else None

    def _integrand(self, places: Floats, axes: Integers) -> list[Floats]:
        """These components of b̃ if the noise is constant, and else of D⁻¹ b̃."""
        if self.dynamics.constant_diffusion is None:
            return list(solve_diffusion(self.dynamics.diffusion(places), self.drift(places))[0].T[axes])
        if self._components is not None:
            components = [self._components[axis](places) for axis in axes]
            if all(np.isfinite(component).all() for component in components):
                return components
        return list(self.drift(places).T[axes])

    @cached_property
    def _components(self) -> list[TreeField] | None:
        """The drift's formulas one by one, since a link along an axis needs only its own."""
        if self.dynamics.drift_trees is None or self.parity is not None:
            return None
        return [TreeField([tree], (), self.dynamics.scope) for tree in self.dynamics.drift_trees]

    @cached_property
    def _gauss_rule(self) -> list[tuple[float, float]]:
        degree = self.dynamics.drift_degree if self.dynamics.constant_diffusion is not None else None
        count = _GENERAL_NODES if degree is None else min(degree // 2 + 1, _MOST_NODES)
        if any(self.domain.periodic):  # no node may lie on a seam, where the drift can jump
            count += count % 2
        return list(zip(*gauss_rule(count), strict=True))
