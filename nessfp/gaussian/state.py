"""The Gaussian steady state {P*, K*} of a linear model."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from nessfp.errors import ModelError
from nessfp.formulas.scope import checked_scope, default_variables
from nessfp.gaussian import scaling, subsystems
from nessfp.gaussian.contents import of_state
from nessfp.gaussian.inputs import common_stack, shown, vectors
from nessfp.gaussian.inverse import covariance_mismatch
from nessfp.gaussian.rotation import Rotations, rotations
from nessfp.gaussian.time_reversal import IrreversiblePart, membership_of
from nessfp.support.arrays import Floats, point_array, read_only
from nessfp.support.frozen import Frozen
from nessfp.support.names import kept_axes
from nessfp.support.results import Contents, Result
from nessfp.support.types import Expression, PointFunction, Points, Variables


@dataclass(frozen=True, eq=False, repr=False)
class GaussianState(Frozen, Result):
    """The steady state of an `OrnsteinUhlenbeck` model: P* normal with covariance C, and K* = A ∇P*.

    For a stack of models, every attribute has the stack's leading axes, and numbers become arrays.

    Attributes
    ----------
    covariance : (..., d, d) array
        C, the solution of F C + C Fᵀ = N.
    mean : (..., d) array
        The centre of P*.
    force : (..., d, d) array
        The F that keeps up this state.
    noise : (..., d, d) array
        Its N.
    odd : tuple of int
        The variables that change sign under time reversal.
    covariance_error : float
        An estimate of the error in C_ij, relative to √(C_ii C_jj).
    method : str
        Always "exact".
    """

    covariance: Floats
    mean: Floats
    force: Floats
    noise: Floats
    odd: tuple[int, ...]
    covariance_error: Any
    _variables: tuple[str, ...] = ()
    _parameters: tuple[tuple[str, float], ...] = ()
    method: ClassVar[str] = "exact"

    @property
    def variables(self) -> tuple[str, ...]:
        """The names of the variables: x, y and z unless the model gave others."""
        return self._variables or default_variables(self.dimension)

    @property
    def dimension(self) -> int:
        """The number of variables."""
        return self.covariance.shape[-1]

    @cached_property
    def circulation(self) -> Floats:
        """The antisymmetric A = F C − N/2. In two dimensions, A[0, 1] > 0 turns anticlockwise."""
        direct = self.force @ self.covariance - self.noise / 2
        # A_ij follows from row i or from row j. The slower variable's row cancels less.
        scale = scaling.flow_scale(self.force, self.covariance)
        total = scale + scale.mT
        weighted = direct * (scale.mT / np.where(total > 0, total, 1))
        return read_only(weighted - weighted.mT)

    @property
    def area_rates(self) -> Floats:
        """The mean area ½⟨x_i dx_j − x_j dx_i⟩ swept per unit time, anticlockwise in the plane (i, j).

        It equals A_ij.
        """
        return self.circulation

    @cached_property
    def precision(self) -> Floats:
        """C⁻¹, the curvature of −ln P*."""
        inverse_root = self._roots[1]
        return read_only(inverse_root.mT @ inverse_root)

    @cached_property
    def entropy_production(self) -> Any:
        """Entropy produced per unit time, in units of k_B: 2 Tr(Aᵀ N⁻¹ A C⁻¹) if no variable is odd.

        With odd variables, F_irr C − N/2 takes the place of A, where F_irr keeps the couplings between
        variables of like parity. It is infinite if a reversed path is impossible, as for a position
        without noise whose velocity is not marked odd.

        Parameters are not reversed, so a magnetic field counts as driving.
        """
        if self._irreversible.is_one_way.all():
            return scaling.plain(np.full(self.mean.shape[:-1], np.inf))
        return scaling.plain(self._irreversible.entropy_production(self._roots[1]))

    @property
    def apparent_entropy_production(self) -> float | Floats:
        """The entropy production that this state's own P* and K* show. A marginal hides some."""
        return self.entropy_production

    @cached_property
    def has_detailed_balance(self) -> Any:
        """Whether the state is an equilibrium, to a relative 1e-10. Odd variables are reversed too."""
        return scaling.plain(self._irreversible.vanishes())

    @cached_property
    def squared_current_norm(self) -> Any:
        """The distance from equilibrium, ∫ K* · K* dx = ½ Tr(A C⁻¹ Aᵀ) / √((4π)ᵈ det C)."""
        trace = ((self.circulation @ self._roots[1].mT) ** 2).sum(axis=(-2, -1))
        log_volume = self._log_normalisation + self.dimension * math.log(2) / 2
        with np.errstate(divide="ignore", over="ignore"):  # det C alone may leave the range of floats
            return scaling.plain(np.exp(np.log(trace / 2) - log_volume))

    @cached_property
    def rotations(self) -> Rotations:
        """The planes of circulation and their angular frequencies, as `.planes` and `.frequencies`."""
        return rotations(self.circulation, *self._roots)

    @cached_property
    def entropy_production_by_rotation(self) -> Floats:
        """The share of each of `rotations`, ω² (uᵀ D⁻¹ u + wᵀ D⁻¹ w). The shares add up to the whole.

        Of rotations with one frequency, only the sum has a meaning. Odd variables are refused, and so is
        an infinite whole.
        """
        if self.odd:
            raise ModelError(
                "with odd variables the rotations are partly reversible, so entropy production does not "
                "split by them; heat_flows(1) splits it by bath, and the model's fdt_violation by frequency"
            )
        turns = self.rotations
        return read_only(self._irreversible.entropy_of_rotations(turns.frequencies, turns.planes))

    def log_density_at(self, points: Points) -> Floats:
        """Evaluate ln P*, which stays right where P* underflows.

        Parameters
        ----------
        points
            Positions of shape (..., d). Their leading axes broadcast against those of a stack.

        Returns
        -------
        ndarray
            One value for each point.
        """
        return -(self._whitened(points) ** 2).sum(axis=-1) / 2 - self._log_normalisation

    def density_at(self, points: Points) -> Floats:
        """Evaluate the probability density P*.

        Parameters
        ----------
        points
            Positions of shape (..., d). Their leading axes broadcast against those of a stack.

        Returns
        -------
        ndarray
            One value for each point.
        """
        return np.exp(self.log_density_at(points))

    def velocity_at(self, points: Points) -> Floats:
        """Evaluate the mean local velocity K*/P* = −A C⁻¹ (x − mean).

        Parameters
        ----------
        points
            Positions of shape (..., d). Their leading axes broadcast against those of a stack.

        Returns
        -------
        (..., d) array
            One vector for each point.
        """
        return scaling.applied(-self.circulation @ self._roots[1].mT, self._whitened(points))

    def current_at(self, points: Points) -> Floats:
        """Evaluate the probability current K* = A ∇P*.

        Parameters
        ----------
        points
            Positions of shape (..., d). Their leading axes broadcast against those of a stack.

        Returns
        -------
        (..., d) array
            One vector for each point.
        """
        return self.velocity_at(points) * self.density_at(points)[..., None]

    def average(self, observable: Expression | PointFunction) -> float | Floats:
        """Average an observable over P*.

        Parameters
        ----------
        observable
            A formula in the variables and parameters, or a vectorised function of points (..., d).

        Returns
        -------
        float
            ∫ f P*, or an array of them for a stack.

        Notes
        -----
        A polynomial is exact in any dimension, by Wick's theorem. Anything else is integrated over the
        variables in it, jumps included, and draws an `AccuracyWarning` if its error may exceed 1e-6 of the
        mean of `|f|`. A narrow peak in a Python function can be missed.

        Examples
        --------
        >>> import nessfp as nf
        >>> state = nf.OrnsteinUhlenbeck([[1, 0], [0, 1]], diffusion=1).steady_state()
        >>> round(state.average("x^4*y^2"), 9), round(state.average("x > 1"), 9)
        (3.0, 0.158655254)
        """
        from nessfp.gaussian.expectation import gaussian_average

        scope = checked_scope(self.variables, dict(self._parameters))
        return gaussian_average(observable, scope, self.mean, self._spread)

    def heat_flows(self, temperatures: ArrayLike, baths: Sequence[Variables] | None = None) -> Floats:
        """Find the heat per unit time that flows into each bath.

        Parameters
        ----------
        temperatures
            k_B T of each bath, of shape (..., baths), or one number for all. F and N fix only heat over
            temperature, so with 1 the result is each bath's share of the entropy production.
        baths
            For each bath, the names or indices of the variables on which it acts. By default each variable
            has its own, and those without noise get zero.

        Returns
        -------
        (..., baths) array
            The flows. A hot bath's is negative.

        Examples
        --------
        >>> import nessfp as nf
        >>> gyrator = nf.OrnsteinUhlenbeck([[1, 0.5], [0.5, 1]], diffusion=[2, 0.5])
        >>> gyrator.steady_state().heat_flows([2, 0.5])
        array([-0.1875,  0.1875])
        """
        entropy_flows = self._irreversible.entropy_flows(membership_of(baths, "baths", self.variables))
        temperatures = vectors(temperatures, "temperatures", entropy_flows.shape[-1])
        if (temperatures < 0).any():
            raise ModelError(f"temperatures must not be negative, but are {shown(temperatures)}")
        common_stack(temperatures=temperatures.shape[:-1], state=entropy_flows.shape[:-1])
        return temperatures * entropy_flows

    def information_flows(self, groups: Sequence[Variables] | None = None) -> Floats:
        """Find the rate at which each group's own motion raises its mutual information with the others.

        It is Tr(A C⁻¹) over the group: positive for a sensor, and negative for what it senses.

        Parameters
        ----------
        groups
            Two or more groups, each a name, an index or a list of them. By default each variable is a group.
            Variables in no group are integrated out. Different groups must have independent noises.

        Returns
        -------
        (..., groups) array
            The rates, in nats per unit time. They add up to zero.

        Examples
        --------
        >>> import nessfp as nf
        >>> state = nf.OrnsteinUhlenbeck([[1, 0], [-1, 1]], diffusion=1).steady_state()  # y follows x
        >>> state.information_flows().round(9).tolist()
        [-0.2, 0.2]
        """
        membership = membership_of(groups, "groups", self.variables)
        if groups is not None and (len(membership) < 2 or not membership.any(axis=1).all()):
            raise ModelError("information flows between groups; give two or more, and a variable in each")
        return subsystems.information_flows(
            self.covariance, self.circulation, self.noise, membership, self.variables
        )

    def marginal(self, variables: Variables, *others: str | int) -> "GaussianState":
        """Keep some variables, and integrate the others out of P* and K*.

        Parameters
        ----------
        variables, *others
            The names or indices of those to keep, as a list or one by one.

        Returns
        -------
        GaussianState
            Its C, A and N are blocks of the full ones. Its force is the mean force at given values of the
            variables kept, so its `entropy_production` is the `apparent_entropy_production`.

        Examples
        --------
        >>> import nessfp as nf
        >>> rotor = nf.OrnsteinUhlenbeck([[1, -1, 0], [1, 1, -1], [0, 1, 1]], diffusion=1).steady_state()
        >>> round(rotor.entropy_production, 9), round(rotor.marginal("x", "y").apparent_entropy_production, 9)
        (4.0, 2.0)
        """
        kept = kept_axes((variables, *others), self.variables)
        block: Any = (..., *np.ix_(kept, kept))
        covariance, noise = self.covariance[block], self.noise[block]
        force = subsystems.mean_force(
            self.force, self.noise, self.covariance, self.circulation, self.covariance_error, block
        )
        odd = tuple(position for position, index in enumerate(kept) if index in self.odd)
        names = tuple(self.variables[axis] for axis in kept)
        return GaussianState(
            covariance,
            self.mean[..., kept],
            force,
            noise,
            odd,
            self.covariance_error,
            names,
            self._parameters,
        )

    @property
    def _swept(self) -> tuple[str, ...]:
        return ("mean", "covariance", "circulation")

    def _contents(self) -> Contents:
        return of_state(self)

    def _fits_together(self) -> bool:
        shape = (*self.mean.shape, self.mean.shape[-1])
        return all(matrix.shape == shape for matrix in (self.covariance, self.force, self.noise))

    def __repr__(self) -> str:
        if self.covariance.ndim > 2:
            return f"GaussianState(stack of {self.covariance.shape[:-2]}, dimension={self.dimension})"
        if self.dimension > 4:
            return f"GaussianState(dimension={self.dimension})"
        mean = f", mean={shown(self.mean)}" if self.mean.any() else ""
        return (
            f"GaussianState(covariance={shown(self.covariance)}, circulation={shown(self.circulation)}{mean})"
        )

    @cached_property
    def _roots(self) -> tuple[Floats, Floats]:
        return scaling.checked_whitening(self.covariance)

    @cached_property
    def _spread(self) -> Floats:
        """A root of C that exists even where C is too near singular for `_roots`."""
        strengths, directions, _ = scaling.correlation_modes(self.covariance)
        lengths = np.sqrt(np.maximum(strengths, 0))[..., None, :]
        return scaling.spreads_of(self.covariance)[..., None] * directions * lengths

    @cached_property
    def _log_normalisation(self) -> Floats:
        return np.log(math.sqrt(2 * math.pi) * scaling.diagonal(self._roots[0])).sum(axis=-1)

    @cached_property
    def _irreversible(self) -> IrreversiblePart:
        return IrreversiblePart(
            self.force,
            self.noise,
            self.covariance,
            self.circulation,
            self.mean,
            self.odd,
            self.covariance_error,
        )

    def _matches(self, other: "GaussianState", rtol: float) -> Any:
        spreads = scaling.spreads_of(self.covariance)
        scale = sum(scaling.circulation_scale(state.force, state.covariance) for state in (self, other)) / 2
        mean_allowance = rtol * spreads + 4 * np.spacing(np.abs(self.mean))
        return (
            (np.abs(self.mean - other.mean) <= mean_allowance).all(axis=-1)
            & (covariance_mismatch(other.covariance, self.covariance) <= rtol)
            & (np.abs(self.circulation - other.circulation) <= rtol * scale).all(axis=(-2, -1))
        )

    def _whitened(self, points: Points) -> Floats:
        points = point_array(points, self.dimension)
        common_stack(points=points.shape[:-1], state=self.mean.shape[:-1])
        return scaling.applied(self._roots[1], points - self.mean)
