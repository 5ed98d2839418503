"""What the fits return."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import special

from nessfp.inference import fit_contents
from nessfp.inference.basis import Basis
from nessfp.inference.entropy_interval import Dissipation
from nessfp.inference.jackknife import CONFIDENCE, student_interval
from nessfp.inference.self_check import FitCheck
from nessfp.support.arrays import Floats, point_array
from nessfp.support.frozen import Frozen
from nessfp.support.names import one_of
from nessfp.support.results import Contents, Result
from nessfp.support.types import Points

if TYPE_CHECKING:
    from scipy.sparse import csr_array

    from nessfp.chains import Chain
    from nessfp.continuum import Langevin
    from nessfp.gaussian import OrnsteinUhlenbeck


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Fit(Frozen, Result):
    """What every fit holds: the entropy production, and a test of detailed balance.

    Attributes
    ----------
    entropy_production : float
        In units of k_B per unit time, with its bias taken off. So at equilibrium it scatters about zero, and
        may be negative. It is NaN if the data does not determine it.
    entropy_production_error : float
        Its standard error.
    entropy_production_bias : float
        What was taken off.
    entropy_production_interval : tuple of float
        Its 95% interval. That is never negative, and starts at zero unless detailed balance is rejected.
    detailed_balance_p_value : float
        The chance that data from a system in equilibrium shows currents this large.
    notes : tuple of str
        What the reader or the fit dropped or assumed.
    """

    entropy_production: float
    entropy_production_error: float
    entropy_production_bias: float
    entropy_production_interval: tuple[float, float]
    detailed_balance_p_value: float
    notes: tuple[str, ...]
    _check: FitCheck | None = None

    def interval(self, name: str) -> tuple[Any, Any]:
        """Find the 95% confidence interval of an estimate.

        Parameters
        ----------
        name
            The name of an attribute that has an `_error`, such as "force" or "entropy_production".

        Returns
        -------
        low, high : float or array
            Its ends, in the shape of the estimate.
        """
        names = [key.removesuffix("_error") for key, value in vars(self).items() if _is_error(key, value)]
        if one_of("estimate", name, names) == "entropy_production":
            return self.entropy_production_interval
        return self._interval(name)

    def _interval(self, name: str) -> tuple[Any, Any]:
        return student_interval(getattr(self, name), getattr(self, f"{name}_error"), vars(self)["blocks"])

    def _summary(self, subject: str) -> str:
        return (
            f"<{type(self).__name__}: {subject}; entropy production "
            f"{self.entropy_production:.4g} ± {self.entropy_production_error:.2g}>"
        )


def entropy_fields(estimate: Dissipation | None, p_value: float) -> dict[str, Any]:
    """The fields of `Fit` that describe entropy production, which is NaN without an estimate."""
    low, high = estimate.interval if estimate else (0.0, math.inf)
    if p_value >= 1 - CONFIDENCE:  # the interval never rules out an equilibrium that the test allows
        low = 0.0
    return {
        "entropy_production": estimate.value if estimate else math.nan,
        "entropy_production_error": estimate.error if estimate else math.nan,
        "entropy_production_bias": estimate.bias if estimate else math.nan,
        "entropy_production_interval": (low, high),
        "detailed_balance_p_value": p_value,
    }


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class LinearFit(Fit):
    """A linear model that was estimated from data, from `fit_linear`.

    `interval(name)` gives the 95% interval of any estimate that has an error. An infinite error marks an
    entry that the data leaves undetermined. It also has the `entropy_production`,
    `entropy_production_interval`, `detailed_balance_p_value` and `notes` of every `Fit`.

    Attributes
    ----------
    variables : tuple of str
        The measured variables, then any velocities and hidden ones.
    force : (d, d) array
        The matrix F.
    force_error : (d, d) array
        Its standard error.
    noise : (d, d) array
        N, the covariance of the noise per unit time.
    noise_error : (d, d) array
        Its standard error.
    mean : (d,) array
        The point of rest.
    mean_error : (d,) array
        Its standard error.
    covariance : (d, d) array
        The steady covariance C.
    covariance_error : (d, d) array
        Its standard error.
    circulation : (d, d) array
        A = F C − N/2.
    circulation_error : (d, d) array
        Its standard error.
    measurement_noise : ndarray or None
        The covariance of the error on a sample, if that was asked for. Motion blur counts as a negative one.
    measurement_noise_error : ndarray or None
        Its standard error.
    rates : ndarray or None
        With hidden variables, the real parts of the eigenvalues of F.
    rates_error : ndarray or None
        Its standard error.
    frequencies : ndarray or None
        With hidden variables, the sizes of their imaginary parts.
    frequencies_error : ndarray or None
        Its standard error.
    odd : tuple of int
        The indices of the velocities.
    dt : float
        The time between samples, or its mean if they are uneven.
    steps : int
        The number of steps that were fitted.
    blocks : int
        The number of blocks of data behind the errors.
    """

    variables: tuple[str, ...]
    force: Floats
    force_error: Floats
    noise: Floats
    noise_error: Floats
    mean: Floats
    mean_error: Floats
    covariance: Floats
    covariance_error: Floats
    circulation: Floats
    circulation_error: Floats
    measurement_noise: Floats | None = None
    measurement_noise_error: Floats | None = None
    rates: Floats | None = None
    rates_error: Floats | None = None
    frequencies: Floats | None = None
    frequencies_error: Floats | None = None
    odd: tuple[int, ...] = ()
    dt: float
    steps: int
    blocks: int

    @cached_property
    def model(self) -> "OrnsteinUhlenbeck":
        """The fitted model. Noise in its F inflates its entropy production, so quote the fit's own."""
        from nessfp.gaussian import OrnsteinUhlenbeck

        return OrnsteinUhlenbeck(self.force, noise=self.noise, mean=self.mean, odd=self.odd)

    def __repr__(self) -> str:
        return self._summary(f"{self.steps:,} steps of {', '.join(self.variables)}")

    def _contents(self) -> Contents:
        return fit_contents.of_linear(self)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class FieldFit(Fit):
    """A drift and a noise that were estimated from data, from `fit_field`.

    `interval(name)` gives the 95% interval of any estimate that has an error. It also has the
    `entropy_production`, `entropy_production_interval`, `detailed_balance_p_value` and `notes` of every
    `Fit`.

    Attributes
    ----------
    drift_coefficients : (d, terms) array
        The Itô drift is these times `terms`.
    drift_coefficients_error : (d, terms) array
        Its standard error.
    noise_coefficients : (d, d, noise terms) array
        N is these times the first of `terms`.
    noise_coefficients_error : (d, d, noise terms) array
        Its standard error.
    force : (d, d) array
        −∂b/∂x averaged over the data, which is F if the drift b is linear.
    force_error : (d, d) array
        Its standard error.
    noise : (d, d) array
        N averaged over the data.
    noise_error : (d, d) array
        Its standard error.
    mean_velocity : (d,) array
        The distance moved over the time taken.
    mean_velocity_error : (d,) array
        Its standard error.
    bin_edges : tuple of ndarray
        The edges of the bins along each axis.
    density : ndarray
        P* as measured in each bin.
    density_error : ndarray
        Its standard error.
    current : ndarray
        K* as measured in each bin, with its components on the last axis.
    current_error : ndarray
        Its standard error.
    degree : int
        The drift's highest total power or harmonic.
    noise_degree : int
        That of the noise.
    dt : float
        The time between samples, or its mean if they are uneven.
    steps : int
        The number of steps that were fitted.
    blocks : int
        The number of blocks of data behind the errors.
    bounds : (d, 2) array
        The box of the `model`'s grid, which covers the data and a margin.
    grid_shape : tuple of int or None
        That grid's number of cells along each axis. None beyond four dimensions.
    region : str or None
        Its elliptical mask, if the variables are strongly correlated.
    basis
        The functions behind `terms`.
    drift_deviations : ndarray
        The scatter of the drift's coefficients among the blocks, from which `drift_error_at` follows.
    """

    basis: Basis
    drift_coefficients: Floats
    drift_coefficients_error: Floats
    noise_coefficients: Floats
    noise_coefficients_error: Floats
    force: Floats
    force_error: Floats
    noise: Floats
    noise_error: Floats
    mean_velocity: Floats
    mean_velocity_error: Floats
    bin_edges: tuple[Floats, ...]
    density: Floats
    density_error: Floats
    current: Floats
    current_error: Floats
    drift_deviations: Floats
    bounds: Floats
    region: str | None
    grid_shape: tuple[int, ...] | None
    degree: int
    noise_degree: int
    dt: float
    steps: int
    blocks: int

    @property
    def variables(self) -> tuple[str, ...]:
        """The names of the variables, as the formulas have them."""
        return self.basis.variables

    @property
    def periods(self) -> tuple[float | None, ...]:
        """The period of each variable, or None where there is none."""
        return self.basis.periods

    @property
    def terms(self) -> tuple[str, ...]:
        """The functions of the basis, as formulas."""
        return self.basis.terms

    def drift_at(self, points: Points) -> Floats:
        """Evaluate the fitted Itô drift.

        Parameters
        ----------
        points
            Positions of shape (..., d).

        Returns
        -------
        (..., d) array
            One vector for each point.
        """
        return self._expand(points, self.drift_coefficients)

    def drift_error_at(self, points: Points) -> Floats:
        """Evaluate the standard error of the fitted drift.

        Parameters
        ----------
        points
            Positions of shape (..., d).

        Returns
        -------
        (..., d) array
            The error of each component of `drift_at`.
        """
        return np.hypot.reduce(self._expand(points, self.drift_deviations), axis=-2)

    def noise_at(self, points: Points) -> Floats:
        """Evaluate the fitted noise N, the covariance per unit time.

        Parameters
        ----------
        points
            Positions of shape (..., d).

        Returns
        -------
        (..., d, d) array
            One matrix for each point.
        """
        return self._expand(points, self.noise_coefficients)

    @cached_property
    def model(self) -> "Langevin":
        """The fitted model as formulas, with a default grid over the data in up to four dimensions."""
        from nessfp.continuum import Grid, Langevin

        grid = None
        if self.grid_shape is not None:
            periodic = [period is not None for period in self.periods]
            grid = Grid(self.bounds, self.grid_shape, periodic, mask=self.region, variables=self.variables)
        noise: Any = self.noise_coefficients[..., 0]
        if self.noise_degree:
            noise = [[self.basis.formula(entry) for entry in row] for row in self.noise_coefficients]
        drift = [self.basis.formula(row) for row in self.drift_coefficients]
        return Langevin(drift, noise=noise, variables=self.variables, grid=grid)

    def _expand(self, points: Any, coefficients: Floats) -> Floats:
        points = point_array(points, len(self.variables))
        terms = self.basis(points.reshape(-1, points.shape[-1]))[:, : coefficients.shape[-1]]
        return np.inner(terms, coefficients).reshape(points.shape[:-1] + coefficients.shape[:-1])

    def __repr__(self) -> str:
        return self._summary(f"{self.steps:,} steps of {', '.join(self.variables)}, degree {self.degree}")

    def _contents(self) -> Contents:
        return fit_contents.of_field(self)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ChainFit(Fit):
    """The rates of a chain that were estimated from data, from `fit_chain`.

    It also has the `entropy_production`, `entropy_production_interval`, `detailed_balance_p_value` and
    `notes` of every `Fit`.

    Attributes
    ----------
    states : tuple
        The labels, in the order of every array.
    rates : csr_array
        The rate from i to j, `counts[i, j] / residence_times[i]`. In discrete time, the probability of a step
        to another state.
    rates_error : csr_array
        Its standard error.
    counts : csr_array
        The number of jumps that were seen from i to j.
    residence_times : (n,) array
        The time that was spent in each state.
    is_discrete : bool
        Whether time is counted in steps.
    """

    states: tuple[Any, ...]
    rates: "csr_array"
    rates_error: "csr_array"
    counts: "csr_array"
    residence_times: Floats
    is_discrete: bool

    @cached_property
    def model(self) -> "Chain":
        """The fitted chain."""
        from scipy.sparse import diags_array

        from nessfp.chains import Chain

        if not self.is_discrete:
            return Chain(self.rates, states=self.states)
        stays = 1 - self.counts.sum(axis=1) / np.maximum(self.residence_times, 1)
        return Chain.from_transition_matrix((self.rates + diags_array(stays)).tocsr(), states=self.states)

    def _interval(self, name: str) -> tuple[Any, Any]:
        """Jeffreys's intervals for the jumps that were seen, which stay positive at small counts."""
        counts = self.counts.data
        times = np.repeat(self.residence_times, np.diff(self.counts.indptr))
        ends = (self.rates.copy(), self.rates.copy())
        for end, level in zip(ends, ((1 - CONFIDENCE) / 2, (1 + CONFIDENCE) / 2), strict=True):
            if self.is_discrete:
                end.data = special.betaincinv(counts + 0.5, times - counts + 0.5, level)
            else:
                end.data = special.gammaincinv(counts + 0.5, level) / times
        return ends

    def __repr__(self) -> str:
        return self._summary(f"{int(self.counts.sum()):,} jumps among {len(self.states):,} states")

    def _contents(self) -> Contents:
        return fit_contents.of_chain(self)


def _is_error(name: str, value: Any) -> bool:
    return name.endswith("_error") and value is not None
