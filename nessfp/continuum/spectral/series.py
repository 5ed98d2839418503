"""All that is known of a spectral steady state, as plain data that can be saved."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from nessfp.continuum.spectral.expansion import Expansion
from nessfp.errors import ModelError
from nessfp.support.arrays import Flags, Floats
from nessfp.support.frozen import Frozen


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

    def __post_init__(self) -> None:
        dimension = len(self.walls)
        fits = all(level.basis.indices.shape == (len(level.coefficients), dimension) for level in self.levels)
        if not (fits and len(self.levels) == 3 and len(self.errors) == 1 + dimension + dimension**2):
            raise ModelError("the arrays of the expansion do not fit together; save it again")
        super().__post_init__()

    @property
    def rough_ratio(self) -> float:
        """The same for what converges no faster than P* itself."""
        tails = [level.noise for level in self.levels[1:]]
        return float(np.clip(tails[1] / tails[0], max(self.ratio, 0.02), max(self.ratio, 0.5)))

    @property
    def moment_errors(self) -> tuple[Floats, Floats]:
        dimension = len(self.walls)
        return self.errors[1 : 1 + dimension], self.errors[1 + dimension :].reshape(dimension, dimension)

    def marginal(self, axes: Sequence[int]) -> "Series":
        kept, (mean, covariance) = list(axes), self.moment_errors
        return replace(
            self,
            levels=tuple(level.marginal(kept) for level in self.levels),
            errors=np.concatenate([self.errors[:1], mean[kept], covariance[kept][:, kept].ravel()]),
            walls=self.walls[kept],
            periodic=self.periodic[kept],
        )
