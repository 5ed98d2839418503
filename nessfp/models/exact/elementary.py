"""Closed forms for the biased ring, the Brownian gyrator and the tilted periodic potential."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from nessfp.chains.arithmetic import as_floats
from nessfp.errors import ModelError
from nessfp.models.chain_assembly import checked_rates, require_room
from nessfp.models.elementary import checked_gyrator
from nessfp.support.arrays import Floats, point_array, positive_number, real_number, whole_number
from nessfp.support.frozen import Frozen
from nessfp.support.types import Points

_HIGHEST_BARRIER = 1e4


@dataclass(frozen=True, eq=False)
class RingSolution(Frozen):
    """The exact solution of a biased ring.

    Attributes
    ----------
    current
        K* across each bond, (forward − backward) / sites.
    entropy_production
        (forward − backward) ln(forward / backward).
    cumulants
        The first four of `ring_displacement`, per unit time.
    eigenvalues
        Those of the generator. Eigenvalue k belongs to the Fourier mode k.
    """

    current: float
    entropy_production: float
    cumulants: Floats
    eigenvalues: np.ndarray


def biased_ring(sites: int = 3, forward: float = 2.0, backward: float = 1.0) -> RingSolution:
    """Solve the biased ring in closed form.

    Parameters
    ----------
    sites, forward, backward
        As in `nessfp.models.biased_ring`.

    Returns
    -------
    RingSolution
        Its `current`, `entropy_production`, `cumulants` and `eigenvalues`.
    """
    sites = whole_number(sites, "sites", least=3)
    require_room(sites, 1, "this ring")
    forward, backward = as_floats(checked_rates(forward=forward, backward=backward), "this solution").tolist()
    speed, activity = forward - backward, forward + backward
    production = speed * math.log(forward / backward) if forward and backward else math.inf
    angles = 2 * np.pi * np.arange(sites) / sites
    eigenvalues = -2 * activity * np.sin(angles / 2) ** 2 - 1j * speed * np.sin(angles)
    return RingSolution(speed / sites, production, np.array([speed, activity] * 2), eigenvalues)


@dataclass(frozen=True, eq=False)
class GyratorSolution(Frozen):
    """The exact steady state of a Brownian gyrator.

    Attributes
    ----------
    covariance
        C, of shape (2, 2).
    circulation
        A, with A[0, 1] = u (T₂ − T₁) / 2k.
    entropy_production
        u² (T₁ − T₂)² / (2 k T₁ T₂).
    """

    covariance: Floats
    circulation: Floats
    entropy_production: float


def brownian_gyrator(
    coupling: float = 0.5, temperatures: ArrayLike = (2.0, 0.5), stiffness: float = 1.0
) -> GyratorSolution:
    """Solve the Brownian gyrator in closed form.

    Parameters
    ----------
    coupling, temperatures, stiffness
        As in `nessfp.models.brownian_gyrator`.

    Returns
    -------
    GyratorSolution
        Its `covariance`, `circulation` and `entropy_production`.
    """
    coupling, baths, stiffness = checked_gyrator(coupling, temperatures, stiffness)
    ratio, (first, second) = coupling / stiffness, baths.tolist()
    shared = -ratio * (first + second) / (2 * stiffness * (1 - ratio**2))
    covariance = np.diag(baths / stiffness - ratio * shared) + shared * (1 - np.eye(2))
    circulation = ratio * (second - first) / 2 * np.array([[0.0, 1.0], [-1.0, 0.0]])
    contrast = (1 - second / first) * (first / second - 1) if first and second else math.inf
    return GyratorSolution(covariance, circulation, coupling * ratio * contrast / 2 if coupling else 0.0)


@dataclass(frozen=True, eq=False)
class TiltedSolution(Frozen):
    """The exact steady state of a washboard, from Stratonovich's integrals.

    Attributes
    ----------
    tilt
        The model's constant force.
    amplitude
        The amplitude of its periodic force.
    diffusion
        Its D.
    current
        K*, which is the same all round the ring.
    mean_velocity
        2π times the current.
    entropy_production
        The mean velocity times tilt / D.
    log_normalisation
        The logarithm of the constant by which `density_at` divides.
    """

    tilt: float
    amplitude: float
    diffusion: float
    current: float
    mean_velocity: float
    entropy_production: float
    log_normalisation: float

    def density_at(self, points: Points) -> Floats:
        """Evaluate the probability density P*.

        Parameters
        ----------
        points
            Angles of shape (..., 1), where the last axis may be left out.

        Returns
        -------
        ndarray
            One value for each angle.
        """
        angles = point_array(points, 1)[..., 0]
        logs = _log_weight(angles, self.tilt / self.diffusion, self.amplitude / self.diffusion)
        return np.exp(logs - self.log_normalisation)


def tilted_periodic_potential(
    tilt: float = 1.0, amplitude: float = 2.0, diffusion: float = 1.0
) -> TiltedSolution:
    """Solve the washboard by quadrature: P* ∝ ∫ exp((V(x + y) − V(x)) / D) dy, over one turn.

    Parameters
    ----------
    tilt, amplitude, diffusion
        As in `nessfp.models.tilted_periodic_potential`. The first two together must stay below 10,000 D.

    Returns
    -------
    TiltedSolution
        Its `density_at`, `current`, `mean_velocity` and `entropy_production`.
    """
    tilt, amplitude = real_number(tilt, "tilt"), real_number(amplitude, "amplitude")
    diffusion = positive_number(diffusion, "diffusion")
    slope, depth = tilt / diffusion, amplitude / diffusion
    if abs(slope) + abs(depth) > _HIGHEST_BARRIER:
        raise ModelError(f"tilt and amplitude must together stay below {_HIGHEST_BARRIER:g} times diffusion")
    count = 64 + 16 * math.ceil(math.sqrt(abs(depth)))
    logs = _log_weight(2 * np.pi * np.arange(count) / count, slope, depth)
    log_total = float(np.logaddexp.reduce(logs)) + math.log(2 * math.pi / count)
    current = math.copysign(diffusion * math.expm1(-2 * math.pi * abs(slope)) * math.exp(-log_total), tilt)
    velocity = 2 * math.pi * current
    return TiltedSolution(tilt, amplitude, diffusion, current, velocity, velocity * slope, log_total)


def _log_weight(angles: Floats, slope: float, depth: float) -> Floats:
    """The logarithm of the integral, by Gauss's rule on panels over which the exponent changes little."""
    panels = 8 + math.ceil((abs(slope) + abs(depth)) / 2)
    nodes, weights = np.polynomial.legendre.leggauss(16)
    half_width = math.pi / panels
    logs = np.full(angles.shape, -np.inf)
    for panel in range(panels):
        distances = half_width * (2 * panel + 1 + nodes)
        downhill = angles[..., None] + math.copysign(1, slope) * distances
        exponents = depth * (np.cos(angles)[..., None] - np.cos(downhill)) - abs(slope) * distances
        logs = np.logaddexp(logs, np.logaddexp.reduce(exponents + np.log(half_width * weights), axis=-1))
    return logs
