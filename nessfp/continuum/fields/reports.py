"""What a solve says about its own quality."""

from dataclasses import dataclass

from nessfp.support.arrays import Floats
from nessfp.support.doubts import Doubt
from nessfp.support.frozen import Frozen


@dataclass(frozen=True, eq=False)
class Diagnostics(Frozen):
    """How far a steady state on a domain can be trusted.

    Attributes
    ----------
    residual : float
        The imbalance of the discrete equation, as a share of all flow.
    peclet : float
        The largest cell Péclet number, among links that have noise.
    wall_mass : float
        The probability in the cells beside walls.
    negative_mass : float
        The size of all negative probabilities together.
    resolution : float
        The width of a cell over that of the density. Errors go as its square.
    current_share : float
        The net flux over all one-way flow. Below about 1e-12, the current is only round-off.
    order : int
        The order of the scheme in the cell width.
    solver : str
        "elimination", "iteration" or "lu"; or "boltzmann" for an inertial equilibrium, which needs none.
    notes : tuple of str
        In words, whatever limits the result.
    doubts : tuple of Doubt
        What the solve warned of, each with its `quantity`, `size` and `cure`.
    """

    residual: float
    peclet: float
    wall_mass: float
    negative_mass: float
    resolution: float
    current_share: float
    order: int
    solver: str
    notes: tuple[str, ...] = ()
    doubts: tuple[Doubt, ...] = ()


@dataclass(frozen=True, eq=False)
class ErrorEstimates(Frozen):
    """Bounds on the absolute errors of a steady state that was solved with `rtol`, as `state.error`.

    Attributes
    ----------
    entropy_production : float or None
        The error of that rate, if it is defined.
    squared_current_norm : float
        The error of that integral.
    mean : (d,) array
        The error of each entry of the mean.
    covariance : (d, d) array
        The error of each entry of the covariance.
    rtol : float
        The tolerance that was aimed at.
    converged : bool
        Whether the mean, the covariance and the entropy production met it.
    """

    entropy_production: float | None
    squared_current_norm: float
    mean: Floats
    covariance: Floats
    rtol: float
    converged: bool
