"""A magnetic field that varies with position makes Q vary between the velocities.

Its force does no work, so Φ is that of the model without it.
"""

import numpy as np

from nessfp.formulas.fields import Field
from nessfp.support.arrays import Floats

_ROUND_OFF = 1e-8


class MagneticField:
    """The part of `drift` by which the `velocities` act on each other. `probe` is a speed for each axis."""

    def __init__(self, drift: Field, velocities: list[int], probe: Floats) -> None:
        self._drift, self.velocities, self._probe = drift, velocities, probe

    def other_drift(self, points: Floats) -> Floats:
        """The drift without the field."""
        drift = np.array(self._drift(points))
        for axis in self.velocities:
            drift[:, axis] = self._drift(self._moving(points, axis, points[:, axis]))[:, axis]
        return drift

    def entry(self, points: Floats, row: int, column: int, gradient: Field) -> Floats:
        """Q between two velocities, from the force along `row` on a motion along `column`."""
        moving, resting = (self._moving(points, column, speed) for speed in (self._probe[column], 0.0))
        return (self._drift(resting) - self._drift(moving))[:, row] / gradient(moving)[:, column]

    def is_lorentz_force(self, points: Floats, gradient: Field) -> bool:
        """Whether the field's part of the drift is −Q g at these points, with an antisymmetric Q."""
        axes = self.velocities
        entries = np.array(
            [[(row != each) * self.entry(points, row, each, gradient) for each in axes] for row in axes]
        )
        terms = entries * gradient(points).T[axes]
        force = (self._drift(points) - self.other_drift(points)).T[axes]
        return bool(
            np.all(np.abs(entries + entries.swapaxes(0, 1)) <= _ROUND_OFF * np.abs(entries).max())
            and np.all(
                np.abs(force + terms.sum(axis=1))
                < _ROUND_OFF * np.abs(terms).max(axis=(1, 2))[:, None] + 1e-300
            )
            and entries.any()
        )

    def _moving(self, points: Floats, axis: int, speed: Floats | float) -> Floats:
        moved = np.array(points)
        moved[:, self.velocities] = 0
        moved[:, axis] = speed
        return moved
