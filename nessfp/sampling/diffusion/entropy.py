"""The entropy that a path gives to the medium: ∫ f ∘ dx + ∫ rate dt, with the force f = D⁻¹ b̃_irr.

b̃_irr is the part of the drift that does not reverse with time, all of it if no variable is odd. The rest,
b_rev, gives the rate -f·b_rev - ∇·b_rev.
"""

from typing import NamedTuple

import numpy as np

from nessfp.continuum.dynamics.noise import lower_root
from nessfp.errors import ModelError
from nessfp.formulas.fields import slopes
from nessfp.sampling.diffusion.edges import Edge
from nessfp.sampling.diffusion.process import LinearDynamics, Process
from nessfp.support.arrays import Floats

UNDEFINED = (
    "entropy production is undefined: the drift pushes where there is no noise, so a reversed path is "
    "impossible; mark velocities with odd=, or give every variable noise"
)
_ROUND_OFF = 1e-8
_MOST_PUSHES = 50
_CLOSEST = 1e-2  # forces are read no nearer to an edge than this share of its depth


class _Pole(NamedTuple):
    """At an edge the force goes as strength / distance, which no sum over steps resolves."""

    edge: Edge
    strength: float
    depth: float


class Dissipation:
    """Forces and rates at points.

    Exact steps may be too coarse to resolve ∘ dx. The rate is then f·b̃_irr - Tr F, which has the same
    mean and needs the positions alone.
    """

    def __init__(self, process: Process, starts: Floats, is_coarse: bool) -> None:
        self.dynamics, self.is_coarse = process.dynamics, is_coarse
        self.parities = np.where(np.isin(np.arange(process.dimension), process.odd), -1.0, 1.0)
        self.flux_drift = process.drift_function("flux", starts)
        self.is_defined = True
        self.clearances = [(edge, _CLOSEST * edge.depth(process.dt)) for edge in process.edges]
        self.poles = [pole for edge in process.edges if (pole := self._pole_at(edge, process.dt))]

    def _pole_at(self, edge: Edge, dt: float) -> _Pole | None:
        if not edge.power or not (depth := edge.depth(dt)):
            return None
        distances = _CLOSEST * depth * np.array([1, 2])
        rows = edge.foot + np.outer(distances - edge.distances(edge.foot), edge.normal)
        with np.errstate(all="ignore"):
            try:
                strengths = distances * (self._forces_and_rates(rows)[0] @ edge.normal)
            except ModelError:
                return None
            finally:
                self.is_defined = True
        is_simple = abs(strengths[0] - strengths[1]) < 0.05 * abs(strengths[0])
        return _Pole(edge, float(2 * strengths[0] - strengths[1]), depth) if is_simple else None

    def potential(self, rows: Floats) -> Floats | float:
        """The integral of the poles that the forces leave out. It is cut off within a step of each edge."""
        return sum(
            strength * np.log(np.maximum(np.abs(edge.distances(rows)), depth))
            for edge, strength, depth in self.poles
        )

    def __call__(self, rows: Floats) -> tuple[Floats, Floats | None]:
        rows = self._off_edges(rows) if self.poles else rows
        forces, rates = self._forces_and_rates(rows)
        for edge, strength, _ in self.poles:
            distances = edge.distances(rows)
            forces = forces - np.outer(strength / np.where(distances != 0, distances, np.inf), edge.normal)
        return forces, rates

    def _off_edges(self, rows: Floats) -> Floats:
        """In a corner, a push off one edge can pass another, so the pushes are repeated."""
        rows, pending = rows.copy(), np.arange(len(rows))
        for _ in range(_MOST_PUSHES):
            is_pushed = np.zeros(len(pending), bool)
            for edge, least in self.clearances:
                distances = edge.distances(rows[pending])
                is_close = (distances < least / 2) & (edge.is_final | (distances >= 0))
                rows[pending[is_close]] += np.outer(least - distances[is_close], edge.normal)
                is_pushed |= is_close
            if not len(pending := pending[is_pushed]):
                break
        return rows

    def _forces_and_rates(self, rows: Floats) -> tuple[Floats, Floats | None]:
        dynamics = self.dynamics
        with np.errstate(all="ignore"):
            drift = irreversible = self.flux_drift(rows)
            has_odd = bool((self.parities < 0).any())
            if has_odd:
                irreversible = (drift + self._mirrored_drift(rows)) / 2
            forces = self._forces(rows, irreversible, drift)
            if self.is_coarse and isinstance(dynamics, LinearDynamics):
                return 0 * forces, np.einsum("ni,ni->n", forces, irreversible) - np.trace(dynamics.force)
            if not has_odd:
                return forces, None
            return forces, -np.einsum("ni,ni->n", forces, drift - irreversible) - self._compression(rows)

    def _mirrored_drift(self, rows: Floats) -> Floats:
        return self.parities * self.flux_drift(rows * self.parities)

    def _compression(self, rows: Floats) -> Floats | float:
        """∇·b_rev, which is zero for a linear drift."""
        if isinstance(self.dynamics, LinearDynamics):
            return 0.0

        def reversible(points: Floats) -> Floats:
            return (self.flux_drift(points) - self._mirrored_drift(points)) / 2

        sizes = np.array([max(np.ptp(column), 1e-3 * abs(column[0])) for column in rows.T])
        return np.einsum("nii->n", slopes(reversible, rows, 1e-5 * np.where(sizes > 0, sizes, 1.0)))

    def _forces(self, rows: Floats, irreversible: Floats, drift: Floats) -> Floats:
        """Solve D f = b̃_irr through D's triangular root, whose null directions must carry no drift."""
        dynamics = self.dynamics
        if isinstance(dynamics, LinearDynamics) or dynamics.constant_diffusion is not None:
            root = lower_root(np.asarray(dynamics.constant_diffusion)[None])
        else:
            root = lower_root(dynamics.diffusion(rows))
        pivots = np.diagonal(root, axis1=1, axis2=2)
        inverses = np.where(pivots > 0, 1 / pivots, 0)
        is_coupled, forces = np.abs(root).max(axis=0) > 0, irreversible.T.copy()
        for axis, force in enumerate(forces):
            for other in np.flatnonzero(is_coupled[axis, :axis]):
                force -= root[:, axis, other] * forces[other]
            if not is_coupled[axis, axis]:
                self.is_defined &= bool(np.abs(force).max() <= _ROUND_OFF * np.abs(drift[:, axis]).max())
            force *= inverses[:, axis]
        for axis in reversed(range(len(forces))):
            for other in axis + 1 + np.flatnonzero(is_coupled[axis + 1 :, axis]):
                forces[axis] -= root[:, other, axis] * forces[other]
            forces[axis] *= inverses[:, axis]
        return forces.T
