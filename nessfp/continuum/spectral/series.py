"""All that is known of a spectral steady state, as plain data that can be saved, and the numbers it gives."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from nessfp.continuum.spectral.equation import Equation
from nessfp.continuum.spectral.expansion import Expansion, last_ratio, remaining_error
from nessfp.continuum.spectral.integrals import Integral, integrate, magnitude
from nessfp.continuum.spectral.products import Split, is_gentle
from nessfp.errors import ModelError
from nessfp.support.arrays import Flags, Floats
from nessfp.support.frozen import Frozen

Table = tuple[tuple[Expansion, ...], ...]


@dataclass(frozen=True, eq=False)
class Series(Frozen):
    """P* in three bases of rising size. Their differences give the error of whatever is read from the last.

    Attributes
    ----------
    ratio : float
        The factor by which the errors of the moments fall from one basis to the next.
    errors : ndarray
        Those of the entropy production, the mean and the covariance, in a row.
    dissipations : tuple of float, or None
        The entropy production in each basis.
    walls : ndarray (d, 2)
        The model's own, infinite where it has none.
    currents, diffusion
        The components of K* in each basis; and D if it is constant, else D P*. `completed` adds both.
    """

    levels: tuple[Expansion, ...]
    ratio: float
    errors: Floats
    dissipations: tuple[float, ...] | None
    walls: Floats
    periodic: Flags
    rtol: float
    converged: bool
    residual: float
    solver: str
    notes: tuple[str, ...] = ()
    currents: Table = ()
    diffusion: Floats | Table = ()
    odd: tuple[int, ...] = ()
    is_marginal: bool = False

    def __post_init__(self) -> None:
        dimension, fields = len(self.walls), [*self.levels, *(each for row in self.currents for each in row)]
        fits = all(field.basis.indices.shape == (len(field.coefficients), dimension) for field in fields)
        if not (fits and len(self.levels) == 3 and len(self.errors) == 1 + dimension + dimension**2):
            raise ModelError("the arrays of the expansion do not fit together; save it again")
        super().__post_init__()

    def completed(self, equation: Equation) -> "Series":
        """With all that needs the model."""
        axes, constant = range(len(self.walls)), equation.dynamics.constant_diffusion
        return replace(
            self,
            currents=tuple(tuple(equation.current(level, axis) for axis in axes) for level in self.levels),
            diffusion=equation.spreading(self.levels[-1]) if constant is None else constant,
            odd=equation.odd,
        )

    def marginal(self, axes: Sequence[int]) -> "Series":
        """Of a series that is `completed`."""
        kept, (mean, covariance), tensor = list(axes), self.moment_errors, self.diffusion

        def reduced(rows: Sequence[Sequence[Expansion]]) -> Table:
            return tuple(tuple(row[axis].marginal(kept) for axis in kept) for row in rows)

        return replace(
            self,
            levels=tuple(level.marginal(kept) for level in self.levels),
            errors=np.concatenate([self.errors[:1], mean[kept], covariance[kept][:, kept].ravel()]),
            walls=self.walls[kept],
            periodic=self.periodic[kept],
            currents=reduced(self.currents),
            diffusion=reduced([tensor[i] for i in kept])
            if isinstance(tensor, tuple)
            else tensor[kept][:, kept],
            odd=tuple(kept.index(axis) for axis in self.odd if axis in kept),
            is_marginal=self.is_marginal or len(kept) < len(self.walls),
        )

    @property
    def moment_errors(self) -> tuple[Floats, Floats]:
        dimension = len(self.walls)
        return self.errors[1 : 1 + dimension], self.errors[1 + dimension :].reshape(dimension, dimension)

    @property
    def speeds(self) -> Floats:
        """The sizes of the flows that cancel in each component of K*, relative to P*."""
        return np.array([each.floor for each in self.currents[-1]]) / self.levels[-1].floor

    def contains(self, points: Floats) -> Flags:
        """Which of the points (..., d) lie between the walls."""
        is_within = (points >= self.walls[:, 0]) & (points <= self.walls[:, 1])
        return np.asarray((self.periodic | is_within).all(axis=-1))

    def average(self, field: Split, is_gross: bool = False) -> Integral:
        """∫ field · P*, or if `is_gross` the same without cancellation."""
        ratio = self.ratio if is_gentle(field) else self._rough_ratio
        return integrate(self.levels, ratio, magnitude(field) if is_gross else field)

    def flux(self, axis: int, position: float, region: Split, is_gross: bool = False) -> Integral:
        """K* through a region of a plane, or if `is_gross` the flows that cancel in it."""
        low, high = self.walls[axis]
        place = low + (position - low) % (high - low) if self.periodic[axis] else position
        if not low <= place <= high:
            raise ModelError(
                f"position is {place:g}; the domain reaches from {low:g} to {high:g} on that axis"
            )
        if is_gross:
            return Integral(self.speeds[axis] * integrate(self.levels, 0.5, region, (axis, place)).value, 0.0)
        return integrate([row[axis] for row in self.currents], self._rough_ratio, region, (axis, place))

    @cached_property
    def squared_current_norm(self) -> Integral:
        values = [sum(each.squared_norm for each in row) for row in self.currents]
        floor = sum(each.floor**2 for each in self.currents[-1]) * self.levels[-1].squared_norm
        error = (
            remaining_error(values, self._rough_ratio, last_ratio(self.levels))
            + 2 * np.sqrt(floor * values[-1])
            + floor
        )
        return Integral(values[-1], float(error))

    @property
    def _rough_ratio(self) -> float:
        """Like `ratio`, for what converges no faster than P* itself."""
        first, second = (level.noise for level in self.levels[:2])
        return max(self.ratio, float(np.clip(second / first, 1e-4, 0.5)))
