"""Results on a domain other than the steady state: evolutions, modes and fields of first passage."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from nessfp.continuum.domains import Domain
from nessfp.continuum.domains.interpolation import interpolate
from nessfp.continuum.fields.views import cell_values
from nessfp.support.arrays import Floats, point_array
from nessfp.support.frozen import Frozen


@dataclass(frozen=True, eq=False, repr=False)
class FieldEvolution(Frozen):
    """P and K in time. Arrays begin with the shape of `times`, which is empty for a single time.

    Attributes
    ----------
    density : ndarray, times.shape + grid.shape
    current : ndarray, times.shape + grid.shape + (d,)
    survival : ndarray, times.shape
        The probability that has not been absorbed.
    """

    grid: Domain
    variables: tuple[str, ...]
    parameters: tuple[tuple[str, float], ...]
    method: str
    times: Floats
    density: Floats
    current: Floats
    survival: Floats
    notes: tuple[str, ...] = ()

    def __repr__(self) -> str:
        return f"FieldEvolution({self.grid!r}, method={self.method!r}, {self.times.size} times)"

    @property
    def mean(self) -> Floats:
        """The mean position of the survivors at each time."""
        return self._averages(self.grid.points.reshape(self.grid.size, -1))

    def average(self, observable: Any) -> Floats:
        """The average over the survivors of a formula, a function or an array, at each time."""
        values = cell_values(observable, self.grid, self.variables, self.parameters, "observable")
        return self._averages(values.reshape(-1, 1))[..., 0]

    def _averages(self, columns: Floats) -> Floats:
        masses = (self.density * self.grid.cell_volume).reshape(*self.times.shape, self.grid.size)
        return masses @ columns / np.where(self.survival > 0, self.survival, np.nan)[..., None]


@dataclass(frozen=True, eq=False, repr=False)
class FieldModes(Frozen):
    """The slowest modes: `modes[k]` decays as exp(`eigenvalues[k]` t), and has ∫ |mode| = 1."""

    grid: Domain
    variables: tuple[str, ...]
    method: str
    eigenvalues: np.ndarray
    modes: np.ndarray
    notes: tuple[str, ...] = ()

    def __repr__(self) -> str:
        values = np.array2string(self.eigenvalues, precision=4, threshold=8)
        return f"FieldModes({self.grid!r}, method={self.method!r}, eigenvalues={values})"


@dataclass(frozen=True, eq=False, repr=False)
class ScalarField(Frozen):
    """One number per starting cell, such as a mean first-passage time. Masked cells hold NaN."""

    grid: Domain
    variables: tuple[str, ...]
    method: str
    name: str
    values: Floats
    notes: tuple[str, ...] = ()

    def __repr__(self) -> str:
        return f"ScalarField({self.name!r}, {self.grid!r}, method={self.method!r})"

    def at(self, points: Any) -> Floats:
        """The field at points (..., d), by linear interpolation. It is NaN outside the domain."""
        return interpolate(self.grid, self.values, point_array(points, self.grid.dimension), np.nan)[()]
