"""The Ornstein-Uhlenbeck model: linear forces and additive noise."""

from collections.abc import Iterable
from contextlib import suppress
from copy import deepcopy
from functools import partial
from typing import Any, cast, overload

import numpy as np
from numpy.typing import ArrayLike

from nessfp.errors import ModelError
from nessfp.formulas.scope import checked_scope, default_variables
from nessfp.gaussian import inputs, inverse, scaling, transition
from nessfp.gaussian.covariance import stationary_covariance
from nessfp.gaussian.generator import generator_eigenvalues
from nessfp.gaussian.modes import Complexes, Modes, modes
from nessfp.gaussian.moments import Moments
from nessfp.gaussian.state import GaussianState
from nessfp.kinds import handler_for
from nessfp.support.alignment import by_variable
from nessfp.support.arrays import Floats, positive_number, real_array, whole_number
from nessfp.support.memory import require_memory
from nessfp.support.names import kept_axes
from nessfp.support.noise import NoiseKind, chosen_noise, noise_covariance
from nessfp.support.parameters import Parametrised, Recipe
from nessfp.support.protocols import State
from nessfp.support.results.relaxation import Eigenvalues
from nessfp.support.types import Cells, FormulaMatrix, Matrix, Parameters, Points, Region, Variables

_MOST_GRID_AXES = 3


class OrnsteinUhlenbeck(Parametrised):
    """The linear model dx = −F (x − mean) dt + noise, or a stack of such models.

    Parameters
    ----------
    force : (..., d, d) array
        F. A steady state needs every eigenvalue to have a positive real part.
    noise, diffusion, sigma : number, (d,) or (..., d, d) array
        Exactly one of N (covariance per unit time), D = N/2 and B with N = B Bᵀ. N may be singular.
    mean : (..., d) array, optional
    odd : names or indices
        The variables that change sign under time reversal, such as velocities.
    variables : list of str, optional
        By default x, y and z, or x0, x1, ... beyond three dimensions.
    parameters : dict, optional
        Values for the names in entries that are formulas or SymPy expressions, such as "2*k".

    Leading axes broadcast as in `numpy.linalg`. Times and frequencies put their axes before those.

    Examples
    --------
    >>> state = OrnsteinUhlenbeck([[1, 0.5], [0.5, 1]], diffusion=[2, 0.5]).steady_state()
    >>> (12 * state.covariance).round(9).tolist(), round(state.entropy_production, 9)
    ([[29.0, -10.0], [-10.0, 11.0]], 0.28125)
    """

    force: Floats
    noise: Floats
    mean: Floats
    odd: tuple[int, ...]
    _variables: tuple[str, ...] = ()
    _state: GaussianState | None = None

    def __init__(
        self,
        force: FormulaMatrix,
        *,
        noise: FormulaMatrix | None = None,
        diffusion: FormulaMatrix | None = None,
        sigma: FormulaMatrix | None = None,
        mean: FormulaMatrix | None = None,
        odd: Variables = (),
        variables: Iterable[str] | None = None,
        parameters: Parameters | None = None,
    ) -> None:
        scope = checked_scope(variables, parameters)
        kind, given_noise = chosen_noise(noise, diffusion, sigma)
        given = {"force": force, kind: given_noise, "mean": 0 if mean is None else mean}
        given, names = _named(given, scope.variables, parameters)
        numbers = {name: inputs.evaluated(value, name, scope.parameters) for name, value in given.items()}
        self._settle(numbers["force"], kind, numbers[kind], numbers["mean"], odd, names)
        if parameters:
            arguments = deepcopy(given) | {"odd": self.odd, "variables": names}
            build = partial(_with_values, type(self), arguments, scope.parameters)
            self._set(_recipe=Recipe(build, scope.parameters))

    def _settle(
        self, force: Any, kind: NoiseKind, noise: Any, mean: Any, odd: Any, names: tuple[str, ...]
    ) -> None:
        force = inputs.square_matrices(force, "force")
        dimension = force.shape[-1]
        if len(names) not in (0, dimension):
            raise ModelError(f"variables has {len(names)} names, but the model has {dimension} variables")
        noise = noise_covariance(kind, noise, dimension)
        mean = inputs.vectors(mean, "mean", dimension)
        stack = inputs.common_stack(force=force.shape[:-2], noise=noise.shape[:-2], mean=mean.shape[:-1])
        if 0 in stack:
            raise ModelError(f"the stack has the shape {stack}, so it holds no model; give at least one")
        self._set(
            force=np.broadcast_to(force, (*stack, dimension, dimension)),
            noise=np.broadcast_to(noise, (*stack, dimension, dimension)),
            mean=np.broadcast_to(mean, (*stack, dimension)),
            odd=tuple(sorted(inputs.variable_indices(() if odd is None else odd, "odd", dimension, names))),
            _variables=names,
        )

    @classmethod
    def from_steady_state(
        cls,
        covariance: Matrix,
        circulation: Matrix | None = None,
        *,
        noise: Matrix | None = None,
        diffusion: Matrix | None = None,
        sigma: Matrix | None = None,
        force: Matrix | None = None,
        mean: ArrayLike | None = None,
        odd: Variables = (),
        variables: Iterable[str] | None = None,
    ) -> "OrnsteinUhlenbeck":
        """The model with the steady state {C, A} and the given noise, or the given force.

        Any noise gives F = (N/2 + A) C⁻¹. A force gives N = 2 (F C − A), and is refused unless that is
        symmetric and positive semidefinite. The model is solved forward before it is returned.

        >>> OrnsteinUhlenbeck.from_steady_state([[2, 0], [0, 1]], [[0, 1], [-1, 0]], noise=2)
        OrnsteinUhlenbeck(force=[[0.5, 1], [-0.5, 1]], noise=[[2, 0], [0, 2]])
        """
        given = {"covariance": covariance, "circulation": circulation, "force": force, "mean": mean}
        given |= {"noise": noise, "diffusion": diffusion, "sigma": sigma}
        given, variables = _named(given, variables, None)
        covariance, circulation, force, mean, noise, diffusion, sigma = given.values()
        covariance = inverse.target_covariance(covariance)
        if (force is None) == all(value is None for value in (noise, diffusion, sigma)):
            raise ModelError(
                "give either the noise (noise=, diffusion= or sigma=) or force=; each fixes the other"
            )
        if force is None:
            noise = noise_covariance(*chosen_noise(noise, diffusion, sigma), covariance.shape[-1])
            inputs.common_stack(covariance=covariance.shape[:-2], noise=noise.shape[:-2])
            force = inverse.force_for(
                covariance, inverse.target_circulation(circulation, covariance, noise), noise
            )
        else:
            force = inputs.square_matrices(force, "force")
            if force.shape[-1] != covariance.shape[-1]:
                raise ModelError(f"force has the shape {force.shape}, but covariance has {covariance.shape}")
            inputs.common_stack(covariance=covariance.shape[:-2], force=force.shape[:-2])
            circulation = inverse.target_circulation(circulation, covariance, force @ covariance)
            noise = inverse.noise_for(covariance, circulation, force)
        model = cls(force, noise=noise, mean=mean, odd=odd, variables=variables)
        try:
            state = model._gaussian
        except ModelError as fault:
            raise ModelError(
                "the target cannot be reached with this noise, since the circulation does not carry it to "
                f"every direction; use a positive definite noise. Solved forward, {fault}"
            ) from None
        inverse.confirm_covariance(state.covariance, covariance)
        return model

    @property
    def dimension(self) -> int:
        """The number of variables."""
        return self.force.shape[-1]

    @property
    def variables(self) -> tuple[str, ...]:
        """The names of the variables."""
        return self._variables or default_variables(self.dimension)

    def routes(self, grid: Cells | None = None) -> tuple[str, ...]:
        """The values of `method` that `steady_state` takes: "exact", and the routes on a grid."""
        if self.force.ndim > 2 or (grid is None and self.dimension > _MOST_GRID_AXES):
            return ("exact",)
        return ("exact", *self._on_grid().routes(grid))

    @overload
    def steady_state(self) -> GaussianState: ...
    @overload
    def steady_state(
        self, grid: Cells | None = None, method: str = "auto", rtol: float | None = None
    ) -> Any: ...
    def steady_state(
        self, grid: Cells | None = None, method: str = "auto", rtol: float | None = None
    ) -> State:
        """{P*, K*}. Refused if F is unstable, or if the noise misses a direction.

        Parameters
        ----------
        grid : Grid or Mesh, optional
            Reflecting walls, and the cells on which to solve. The exact route has neither, and ignores it.
        method : str
            One of `routes()`. "auto" is "exact" unless there is a grid.
        rtol : float, optional
            The relative error that a route on a grid is to reach.

        Returns
        -------
        GaussianState, or on a grid FieldState
        """
        if self._is_exact(grid, method, rtol):
            return self._gaussian
        return self._on_grid(method).steady_state(grid, method, rtol)

    def eigenvalues(
        self,
        k: int = 6,
        grid: Cells | None = None,
        *,
        method: str = "auto",
        absorbing: Region | None = None,
        rtol: float | None = None,
    ) -> Complexes:
        """The `k` leading eigenvalues of the generator, by falling real part.

        They are −Σ n_i λ_i for whole n_i ≥ 0 and the eigenvalues λ_i of F, which `modes` gives. With a grid
        or an absorbing region they are found as by `Langevin.eigenvalues`.
        """
        if absorbing is None and self._is_exact(grid, method, rtol):
            return Eigenvalues._of(generator_eigenvalues(self._gaussian.force, whole_number(k, "k")))
        return self._on_grid(method).eigenvalues(k, grid, method=method, absorbing=absorbing, rtol=rtol)

    def mean_first_passage_time(
        self, targets: Region, grid: Cells | None = None, *, method: str = "auto", rtol: float | None = None
    ) -> Any:
        """The mean time until `targets` is reached, on a grid: see `Langevin.mean_first_passage_time`."""
        return self._on_grid(method).mean_first_passage_time(targets, grid, method=method, rtol=rtol)

    def committor(
        self,
        sources: Region,
        targets: Region,
        grid: Cells | None = None,
        *,
        method: str = "auto",
        rtol: float | None = None,
    ) -> Any:
        """The probability of reaching `targets` before `sources`, on a grid: see `Langevin.committor`."""
        return self._on_grid(method).committor(sources, targets, grid, method=method, rtol=rtol)

    def reactive_flux(
        self,
        sources: Region,
        targets: Region,
        grid: Cells | None = None,
        *,
        method: str = "auto",
        rtol: float | None = None,
    ) -> Any:
        """The steady flow of paths from `sources` to `targets`, on a grid: see `Langevin.reactive_flux`."""
        return self._on_grid(method).reactive_flux(sources, targets, grid, method=method, rtol=rtol)

    @property
    def has_detailed_balance(self) -> Any:
        """Whether the steady state is an equilibrium. Without odd variables, whether F N is symmetric."""
        return self._gaussian.has_detailed_balance

    def effective_potential(self) -> Floats:
        """The V of the energy ½ (x − mean)ᵀ V (x − mean), in units of k_B T, under detailed balance."""
        is_driven = ~np.asarray(self.has_detailed_balance)
        if is_driven.any():
            raise ModelError(
                f"{inputs.in_member(inputs.first_member(is_driven))}detailed balance is broken, so the force "
                "derives from no potential; steady_state().precision gives the curvature of -ln P*"
            )
        return self._gaussian.precision

    def shares_steady_state(self, other: "OrnsteinUhlenbeck", rtol: float = 1e-8) -> Any:
        """Whether both models have the same mean, C and A, and so the same {P*, K*}."""
        if not isinstance(other, OrnsteinUhlenbeck):
            raise ModelError(f"other must be an OrnsteinUhlenbeck, not a {type(other).__name__}")
        rtol = positive_number(rtol, "rtol")
        stack = inputs.common_stack(model=self.mean.shape[:-1], other=other.mean.shape[:-1])
        if other.dimension != self.dimension:
            return scaling.plain(np.zeros(stack, dtype=bool))
        return scaling.plain(self._gaussian._matches(other._gaussian, rtol))

    def modes(self) -> Modes:
        """The eigenmodes of F, with C and A as sums over pairs of them. Refused if F is defective."""
        return modes(self.force, self.noise, self._gaussian.covariance)

    def transition(self, dt: ArrayLike) -> tuple[Floats, Floats]:
        """exp(−F dt), and the covariance that the noise adds during dt. Exact for any dt ≥ 0 and any F."""
        return transition.transition(self.force, self.noise, _durations(dt, "dt"))

    def evolve(self, start: Points, times: ArrayLike, covariance: Matrix = 0) -> Moments:
        """`.mean` and `.covariance` at each time, from the mean `start` and a `covariance` at time 0."""
        start = inputs.vectors(start, "start", self.dimension)
        initial = inputs.covariances(covariance, "covariance", self.dimension)
        stack = inputs.common_stack(
            model=self.mean.shape[:-1], start=start.shape[:-1], covariance=initial.shape[:-2]
        )
        shape = (*stack, self.dimension, self.dimension)
        times = _durations(times, "times")
        propagator, added = transition.transition(
            np.broadcast_to(self.force, shape), np.broadcast_to(self.noise, shape), times
        )
        moments = (
            self.mean + scaling.applied(propagator, start - self.mean),
            scaling.symmetric_part(propagator @ initial @ propagator.mT) + added,
        )
        return Moments._of(moments, times=times, variables=self.variables)

    def correlation(self, lags: ArrayLike) -> Floats:
        """⟨δx_i(t + lag) δx_j(t)⟩ in the steady state: exp(−F lag) C, transposed for a negative lag."""
        lags, covariance = real_array(lags, "lags"), self._gaussian.covariance
        forward = transition.transition(self.force, None, np.asarray(np.abs(lags)))[0] @ covariance
        return np.where(self._before_stack(lags) < 0, forward.mT, forward)

    def response(self, times: ArrayLike) -> Floats:
        """The mean shift of x_i at a time after a unit kick to x_j: exp(−F t), and zero for t < 0."""
        times = real_array(times, "times")
        propagator = transition.transition(self.force, None, np.asarray(np.maximum(times, 0)))[0]
        return np.where(self._before_stack(times) < 0, 0, propagator)

    def susceptibility(self, frequencies: ArrayLike) -> Complexes:
        """χ(ω) = ∫ response(t) exp(iωt) dt = (F − iω)⁻¹, at angular frequencies ω."""
        frequencies = real_array(frequencies, "frequencies")
        require_memory(80 * frequencies.size * self.force.size, "this spectrum", "ask for fewer frequencies")
        spreads = scaling.spreads_of(self._gaussian.covariance)[..., None, :]
        ratios = spreads / spreads.mT
        shift = 1j * self._before_stack(frequencies) * np.eye(self.dimension)
        return np.linalg.inv(self.force * ratios - shift) / ratios

    def spectrum(self, frequencies: ArrayLike) -> Complexes:
        """S(ω) = ∫ correlation(t) exp(iωt) dt = χ N χ†: power on the diagonal, cross spectra off it.

        It is two-sided, in angular frequency: C = ∫ S dω/2π.
        """
        susceptibility = self.susceptibility(frequencies)
        spectrum = susceptibility @ self.noise @ susceptibility.conj().mT
        return (spectrum + spectrum.conj().mT) / 2

    def fdt_violation(self, frequencies: ArrayLike) -> Complexes:
        """V(ω), by which fluctuations exceed what the fluctuation-dissipation theorem allows.

        Without odd variables V = ω² S + iω (χ D − D χ†), whose diagonal is the spectrum of dx_i/dt minus
        2 k_B T times its response to a force. For a velocity with the friction rate γ, the diagonal
        is γ² S − 2 γ D Re χ. V vanishes under detailed balance, and ∫ Tr(D⁻¹ V) dω/2π is the entropy
        production (the Harada-Sasa equality), apart from that of a mean velocity.
        """
        irreversible = self._gaussian._irreversible
        half = irreversible.force @ self.susceptibility(frequencies) @ irreversible.flow.mT
        return half + half.conj().mT

    def path_entropy_production(self, variables: Variables, *others: str | int) -> float | Floats:
        """The entropy production that whole paths of some variables reveal, with the others hidden.

        Parameters
        ----------
        variables : names or indices
            Those that are observed.

        Returns
        -------
        float, or an array for a stack
            The Kullback-Leibler divergence per unit time between their paths and the reversed ones. It is
            at most the whole entropy production, and never falls as more is observed. Their marginal's
            `apparent_entropy_production` may lie on either side of it.
        """
        from nessfp.gaussian.observed import path_entropy_production

        seen, state = kept_axes((variables, *others), self.variables), self._gaussian
        parts, rates = (self.force, self.noise, state.covariance, self.mean), np.empty(self.mean.shape[:-1])
        for member in np.ndindex(rates.shape):
            force, noise, covariance, mean = (part[member] for part in parts)
            rates[member] = path_entropy_production(force, noise, covariance, mean, self.odd, seen)
        return scaling.plain(rates)

    def __repr__(self) -> str:
        odd = f", odd={list(self.odd)}" if self.odd else ""
        if self.force.ndim > 2:
            return f"OrnsteinUhlenbeck(stack of {self.force.shape[:-2]}, dimension={self.dimension}{odd})"
        if self.dimension > 4:
            return f"OrnsteinUhlenbeck(dimension={self.dimension}{odd})"
        mean = f", mean={inputs.shown(self.mean)}" if self.mean.any() else ""
        force, noise = inputs.shown(self.force), inputs.shown(self.noise)
        return f"OrnsteinUhlenbeck(force={force}, noise={noise}{mean}{odd})"

    @property
    def _gaussian(self) -> GaussianState:
        # Not a cached_property, whose class-wide lock in Python 3.11 would make threads solve in turn.
        if self._state is None:
            covariance, errors = stationary_covariance(self.force, self.noise)
            parts = (covariance, self.mean, self.force, self.noise, self.odd, scaling.plain(errors))
            self._set(_state=GaussianState(*parts, self._variables, tuple(self._named_values.items())))
        return cast(GaussianState, self._state)

    @property
    def _named_values(self) -> dict[str, float]:
        """The parameters that formulas of the variables may use."""
        values = self._recipe.values if self._recipe else {}
        return {name: value for name, value in values.items() if name not in self.variables}

    @property
    def _passed_on(self) -> tuple[str, ...]:
        """The names in `from_linear` and `simulate`, where a file's model has always had the default ones."""
        return default_variables(self.dimension) if self._recipe and self._recipe.is_file else self.variables

    def _is_exact(self, grid: Any, method: str, rtol: float | None) -> bool:
        if rtol is not None:
            positive_number(rtol, "rtol")
        return method == "exact" or (method == "auto" and grid is None)

    def _on_grid(self, method: str = "auto") -> Any:
        return handler_for(self, "on_grid")(self, method)

    def _own_parameters(self) -> dict[str, Any]:
        return {"force": self.force, "noise": self.noise, "mean": self.mean}

    def _own_keywords(self) -> tuple[str, ...]:
        return ("force", "noise", "diffusion", "sigma", "mean")

    def _rebuilt(self, values: dict[str, Any]) -> "OrnsteinUhlenbeck":
        kept = self._own_parameters()
        if values.keys() & {"diffusion", "sigma"}:
            del kept["noise"]
        return OrnsteinUhlenbeck(**(kept | values), odd=self.odd, variables=self._variables)

    def _before_stack(self, values: Floats) -> Floats:
        return values.reshape(values.shape + (1,) * self.force.ndim)


def _named(given: dict[str, Any], variables: Any, parameters: Any) -> tuple[dict[str, Any], tuple[str, ...]]:
    """The inputs aligned by any labels that they have, and the names of the variables."""
    names = checked_scope(variables, parameters).variables
    given, labels = by_variable(given, names)
    with suppress(ModelError):  # labels that cannot name variables only set their order
        names = checked_scope(labels, parameters).variables
    return given, names


def _with_values(cls: type, arguments: dict[str, Any], before: Parameters, changes: Parameters) -> Any:
    return cls(**arguments, parameters={**before, **changes})


def _durations(value: Any, name: str) -> Floats:
    durations = real_array(value, name)
    if (durations < 0).any():
        raise ModelError(f"{name} must not be negative, but holds {durations.min():g}")
    return durations
