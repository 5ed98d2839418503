"""Choose a basis for a model, and grow it: each solve fits the weights and the sizes of the next."""

import math
from collections.abc import Sequence

import numpy as np

from nessfp.continuum.box.walls import Walls
from nessfp.continuum.dynamics import Dynamics
from nessfp.continuum.spectral.axes import Axis, Harmonics, Polynomials
from nessfp.continuum.spectral.basis import ProductBasis
from nessfp.continuum.spectral.equation import Equation
from nessfp.continuum.spectral.expansion import Expansion
from nessfp.continuum.spectral.refusal import TOO_SLOW, Refusal
from nessfp.continuum.spectral.survey import UNCONFINED, normal_points, pushes_outward, survey
from nessfp.continuum.spectral.system import TooLarge
from nessfp.continuum.spectral.weights import (
    Marginal,
    Weight,
    chebyshev_series,
    fitted_weight,
    outer_potential,
)
from nessfp.support.arrays import Floats

_MOST_POLYNOMIALS, _MOST_HARMONICS = 330, 1400
_NORMAL = np.linspace(-4, 4, 33)


class Growth:
    """The bases for one model. `basis` is the present one, and `advance` makes the next.

    Attributes
    ----------
    equation : Equation
    centre, widths : ndarray (d,)
        The latest mean and standard deviations.
    """

    # Coefficients grow longer than this where the density outlasts the weight.
    longest = 30.0
    # The errors of the moments go as this power of the tail.
    error_power = 2
    _basis: ProductBasis | None

    def __init__(
        self, dynamics: Dynamics, walls: Walls, odd: tuple[int, ...] = (), rtol: float = 1e-9
    ) -> None:
        self._stated, walls = walls.bounds, _without_silent_walls(dynamics, walls)
        self.dynamics, self.walls, self._depth = dynamics, walls, float(np.clip(10 - math.log(rtol), 24, 40))
        self._wells, centres, widths = survey(dynamics, walls)
        self._open = np.flatnonzero(~walls.periodic).tolist()
        self._settle(centres.mean(axis=0), np.sqrt(centres.var(axis=0) + (widths**2).mean(axis=0)))
        self.equation = Equation(dynamics, odd, self.widths)
        self._check_smoothness()
        self._weights: dict[int, Weight] = {}
        self._proven, self._retreats = self._weights, 0
        self._cover(centres, widths, is_first=True)
        self._first_weights = dict(self._weights)
        self.restart()

    def restart(self) -> None:
        """Go back to the smallest basis, with the present weights."""
        degree = {1: 16, 2: 12, 3: 8}.get(len(self.centre), 4)
        self._set_degrees(np.where(self.walls.periodic, degree // 2 + 2 * (degree > 4), degree))

    @property
    def most_products(self) -> int:
        return {1: 1400, 2: 50_000, 3: 120_000}.get(len(self.centre), 450_000)

    @property
    def basis(self) -> ProductBasis:
        if self._basis is None:
            sizes = np.where(self._is_harmonic, 2 * self._degrees, self._degrees) + 1
            limits = np.where(self._is_harmonic, _MOST_HARMONICS, _MOST_POLYNOMIALS)
            if np.any(sizes > limits) or _count(self._degrees, self._is_harmonic) > self.most_products:
                raise TooLarge(TOO_SLOW)
            self._basis = ProductBasis.of(
                [self._axis(axis, size) for axis, size in enumerate(sizes.tolist())]
            )
        return self._basis

    def _set_degrees(self, degrees: np.ndarray) -> None:
        self._degrees = degrees
        self._basis = None

    @property
    def _is_harmonic(self) -> np.ndarray:
        return self.walls.periodic

    @property
    def _wide_samples(self) -> Floats:
        return np.clip(self.centre + 2 * (self.samples - self.centre), *self._inner)

    @property
    def samples(self) -> Floats:
        """Points across the bulk of the density."""
        return np.clip(self.centre + self.widths * normal_points(len(self.centre)), *self._inner)

    @property
    def _inner(self) -> tuple[Floats, Floats]:
        """Bounds that keep clear of the walls, where the model may be singular."""
        margins = np.minimum(self.widths, np.ptp(self.walls.bounds, axis=1)) / 100
        return self.walls.bounds[:, 0] + margins, self.walls.bounds[:, 1] - margins

    def advance(self, density: Expansion, goal: float, tails: Floats | None = None) -> None:
        """Fit the weights to this solution, and add most along the axes whose `tails` are longest."""
        self._grow(density.tails if tails is None else tails, goal)
        self._refit(density)

    def _refit(self, density: Expansion) -> None:
        mean, covariance = density.moments
        self._proven, self._weights = self._weights, dict(self._weights)
        variances = covariance.diagonal()
        if np.all(variances > 0) and density.floor < 0.01 and self._retreats < 2:
            correlation = (covariance / np.sqrt(np.outer(variances, variances)))[self._open][:, self._open]
            extremes = np.linalg.eigvalsh(correlation)[[0, -1]] if self._open else np.ones(2)
            if extremes[0] > -0.1:
                self._settle(mean, np.clip(np.sqrt(variances), self.widths / 3, self.widths * 30))
                for axis in self._open:
                    # Along a diagonal that several variables share, the density outlasts their marginals.
                    self._fit(axis, _marginal(density, axis), min(1, 2.1 / extremes.sum()))

    def retreat(self, failed: Expansion, best: Expansion | None) -> bool:
        """Change the weights after a solution that is worse than the last. False if that was tried enough."""
        self._retreats += 1
        if self._retreats > 2 or not self._open:
            return False
        if best is not None:
            self._weights = self._proven
        else:
            mean, covariance = failed.moments
            variances = covariance.diagonal()
            if failed.floor < 0.01 and np.all(variances > 0):  # low moments often survive
                self._settle(mean, np.clip(np.sqrt(variances), self.widths, 10 * self.widths))
            self._settle(self.centre, self.widths * np.where(self.walls.periodic, 1, 1.3))
            self._cover(self.centre[None], self.widths[None])
        self._set_degrees(self._degrees + 4 * (best is None and len(self.centre) < 3))
        return True

    def leak(self, density: Expansion) -> float:
        """A bound on the effect of ends that are not the model's: walls that were left out, or put in."""
        total = 0.0
        for axis in self._open:
            functions, (low, high) = density.basis.axes[axis], self._stated[axis]
            nodes, values = functions.table()[:2]
            masses = np.abs(density.basis.boxed(density.coefficients, [axis]) @ values * values[0])
            assert isinstance(functions, Polynomials)
            total += 30 * masses[(nodes < low) | (nodes > high)].sum()
            heights = self.widths[axis] / functions.widths[[0, -1]]
            is_open = (values[0, [0, -1]] ** 2 * heights < 1e-10) & (
                [functions.low, functions.high] != self._stated[axis]
            )
            total += 30 * float((masses[[0, -1]] * heights)[is_open].sum())
        return total

    def blind_spot(self, density: Expansion) -> str | None:
        """What the drift holds beyond the reach of this solution's basis, if anything."""
        low, high = self.walls.bounds.T.copy()
        for axis in self._open:
            reach = density.basis.axes[axis].reach
            low[axis], high[axis] = np.add(reach, np.ptp(reach) * np.array([-0.05, 0.05]))
        unseen = self._wells[((self._wells < low) | (self._wells > high)).any(axis=1)]
        if len(unseen):
            return f"the well at {self.dynamics.scope.place(unseen[0])} lies beyond a very high barrier"
        if self._open and pushes_outward(self.dynamics, self.walls, (low + high) / 2, (high - low) * 0.6):
            return f"far from the bulk of the density, {UNCONFINED}"
        return None

    def _settle(self, centre: Floats, widths: Floats) -> None:
        self.widths = widths
        # Rounding to 0 keeps a symmetry exact.
        self.centre = np.clip(np.where(np.abs(centre) < 0.02 * widths, 0, centre), *self._inner)

    def _cover(self, centres: Floats, widths: Floats, is_first: bool = False) -> None:
        """Fit the weights to Gaussian clouds."""
        for axis in self._open:
            nodes = (centres[:, axis, None] + widths[:, axis, None] * _NORMAL).ravel()
            masses = np.tile(np.exp(-(_NORMAL**2) / 2), len(centres))
            slopes = -masses * (_NORMAL / widths[:, axis, None]).ravel()
            is_inside = (nodes > self.walls.bounds[axis, 0]) & (nodes < self.walls.bounds[axis, 1])
            self._fit(
                axis, Marginal(nodes[is_inside], masses[is_inside], slopes[is_inside], 1.0, is_first), 1.0
            )

    def _fit(self, axis: int, marginal: Marginal, cooling: float) -> None:
        bounds = self.walls.bounds[axis]
        self._weights[axis] = fitted_weight(
            self.equation, axis, bounds, marginal, self.centre, self.widths, cooling, len(self._open) == 1
        )

    def _grow(self, tails: Floats, goal: float) -> None:
        dimension, is_periodic = len(tails), self._is_harmonic
        # Tails fall about geometrically with the degree, from a tenth or so.
        logarithms, most = np.log(np.clip(10 * tails, 1e-300, 0.5)), 2.0 if dimension < 3 else 1.6
        least = np.where(tails < 0.1 * tails.max(), 1, 1.15)
        factors = np.clip(max(math.log(10 * goal), most * logarithms.max()) / logarithms, least, most)
        noise = np.diagonal(self.equation.diffusion(self.samples), axis1=1, axis2=2)
        if dimension > 2 and not np.all(noise.any(axis=0) | is_periodic):
            # Noise reaches a silent variable by turning degrees into one another, so all must go equally far.
            factors[~is_periodic] = factors[~is_periodic].max()
        wanted = self._degrees * factors ** min(1, 4.5 / dimension)
        steps = np.where(is_periodic, 1, 2)
        self._set_degrees(np.maximum(np.rint(wanted / steps).astype(int) * steps, self._degrees + steps))

    def _axis(self, axis: int, size: int) -> Axis:
        if axis not in self._weights:
            low, high = self.walls.bounds[axis].tolist()
            return Harmonics(low, high, size)
        # Polynomial forces have banded matrices if no polynomial feels the ends. Other forces gain more from
        # ends that keep the polynomials' zeros near the bulk. The ends always move, which shows their effect.
        weight = self._weights[axis]
        if self.equation.is_polynomial_along(axis):
            return weight.polynomials(size, 60 + 2.6 * size)
        outer = outer_potential(self.equation, axis, weight.places, self._wide_samples)
        return weight.polynomials(
            size, max(self._depth, 33 if len(self.centre) > 1 else 45) + size / 10, outer
        )

    def _check_smoothness(self) -> None:
        """Callables cannot be read, so they are sampled along a line through the bulk for each axis."""
        self.dynamics.diffusion(self.samples)
        if self.dynamics.drift_trees is not None and self.dynamics.noise_trees is not None:
            return
        starts, stops = np.clip([self.centre - 4 * self.widths, self.centre + 4 * self.widths], *self._inner)
        for axis, name in enumerate(self.dynamics.variables):

            def curve(shares: Floats, axis: int = axis) -> Floats:
                rows = np.tile(starts + 0.56 * (stops - starts), (len(shares), 1))
                rows[:, axis] = starts[axis] + (stops - starts)[axis] * (shares + 1) / 2
                noise = self.dynamics.unchecked_diffusion(rows).reshape(len(rows), -1)
                values = np.nan_to_num(np.hstack([self.dynamics.unchecked_drift(rows, None), noise]))
                return (
                    values / (np.abs(values).max(axis=0) + 1e-300) @ np.sqrt(np.arange(values.shape[1]) + 2)
                )

            if chebyshev_series(curve)[1] > 1e-10:
                raise Refusal(
                    f"the drift or the noise has a kink, a jump or a very narrow feature along {name}"
                )


def _without_silent_walls(dynamics: Dynamics, walls: Walls) -> Walls:
    """A wall with no noise across it sets no condition that a series can meet, so it must hold no mass."""
    is_walled = np.isfinite(walls.bounds).any(axis=1) & ~walls.periodic
    if not is_walled.any():
        return walls
    low, high = walls.bounds.T
    low = np.where(np.isfinite(low), low, np.minimum(high, 1) - 2)
    points = low + np.linspace(0.13, 0.91, 7)[:, None] * np.where(np.isfinite(high), high - low, 2)
    is_silent = is_walled & ~np.diagonal(dynamics.unchecked_diffusion(points), 0, 1, 2).any(axis=0)
    return walls._replace(bounds=np.where(is_silent[:, None], [-np.inf, np.inf], walls.bounds))


def _marginal(density: Expansion, axis: int) -> Marginal:
    """The better the tails of the marginal are known, the more they count."""
    functions, coefficients = density.basis.axes[axis], density.basis.boxed(density.coefficients, [axis])
    assert isinstance(functions, Polynomials)
    nodes, values, _, slopes = functions.table()
    masses = coefficients @ values * values[0]
    heights = np.abs(masses) / functions.widths
    noise = max(np.abs(coefficients[-max(functions.size // 8, 3) :]).max(), density.floor, density.tail / 5)
    is_known = masses > 10 * noise * np.linalg.norm(values, axis=0) * values[0]
    is_known &= heights > 1e-13 * heights[masses.argmax()]
    emphasis = is_known / (heights + 1e-300) if masses[is_known].sum() > 0.99 else 1.0
    return Marginal(nodes, masses, coefficients @ slopes * values[0], emphasis)


def _count(degrees: Sequence[int] | np.ndarray, is_periodic: np.ndarray) -> float:
    """About the number of products that a basis keeps."""
    waves, powers = 2 * np.asarray(degrees)[is_periodic] + 1.0, np.asarray(degrees)[~is_periodic]
    if len(is_periodic) < 3:
        return waves.prod() * (powers + 1.0).prod()
    ball = np.pi ** (len(waves) / 2) / math.gamma(len(waves) / 2 + 1) * (waves / 2).prod()
    return ball * (powers + (len(powers) + 1) / 2).prod() / math.factorial(len(powers))
