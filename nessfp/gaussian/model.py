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
from nessfp.formulas.tables import evaluated
from nessfp.gaussian import dynamics, inputs, inverse, scaling, transition
from nessfp.gaussian.covariance import stationary_covariance
from nessfp.gaussian.generator import generator_eigenvalues
from nessfp.gaussian.modes import Complexes, Modes, modes
from nessfp.gaussian.moments import Moments
from nessfp.gaussian.state import GaussianState
from nessfp.kinds import handler_for
from nessfp.support.alignment import by_variable
from nessfp.support.arrays import Floats, positive_number, real_array, whole_number
from nessfp.support.names import kept_axes
from nessfp.support.noise import NoiseKind, chosen_noise, noise_covariance
from nessfp.support.parameters import Parametrised, Recipe
from nessfp.support.protocols import State
from nessfp.support.results.relaxation import Eigenvalues
from nessfp.support.types import Cells, FormulaMatrix, Matrix, Parameters, Points, Region, Variables

_MOST_GRID_AXES = 3


class OrnsteinUhlenbeck(Parametrised):
    """A linear Langevin model, dx = −F (x − mean) dt + noise, solved exactly in any dimension.

    Its steady state is normal, with the covariance C that solves F C + C Fᵀ = N. It carries the current
    K* = A ∇P*, with the antisymmetric circulation A = F C − N/2. Use it for trapped colloids, electrical
    circuits, linear networks, and small fluctuations about any stable point.

    Parameters
    ----------
    force
        F, of shape (..., d, d). A steady state needs every eigenvalue to have a positive real part.
    noise, diffusion, sigma
        Exactly one of N, the covariance per unit time; D = N/2; and B with N = B Bᵀ. A number is that
        multiple of the identity, and a vector a diagonal. N may be singular, as long as it reaches every
        direction through F.
    mean
        The point of rest, of shape (..., d). By default the origin.
    odd
        The names or indices of the variables that change sign under time reversal, such as velocities.
    variables
        The names of the variables. By default x, y and z, or x0, x1, ... beyond three.
    parameters
        Values for the names in entries that are formulas or SymPy expressions, such as "2*k".

    Attributes
    ----------
    force : (..., d, d) array
        The matrix F.
    noise : (..., d, d) array
        N, however the noise was given.
    mean : (..., d) array
        The point of rest.
    odd : tuple of int
        The indices of the odd variables.

    Notes
    -----
    Leading axes make a stack of models. They broadcast as in `numpy.linalg`, and every result gains them,
    after any axes of times or frequencies. A stack of noises needs full matrices.

    Examples
    --------
    The Brownian gyrator: two coupled coordinates at different temperatures.

    >>> import nessfp as nf
    >>> state = nf.OrnsteinUhlenbeck([[1, 0.5], [0.5, 1]], diffusion=[2, 0.5]).steady_state()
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
        numbers = {name: evaluated(value, name, scope.parameters) for name, value in given.items()}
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
        """Design the linear model with the steady state {C, A} and a given noise, or a given force.

        All that is needed is F C = N/2 + A, so either of F and N fixes the other. Stacks are allowed.

        Parameters
        ----------
        covariance
            The target C, positive definite, of shape (d, d).
        circulation
            The target A, antisymmetric, of shape (d, d). In two dimensions a number stands for A[0, 1]. None
            stands for 0.
        noise, diffusion, sigma
            The noise, as for the class. It gives F = (N/2 + A) C⁻¹. Any definite noise will do.
        force
            F, in place of the noise. It gives N = 2 (F C − A).
        mean, odd, variables
            As for the class.

        Returns
        -------
        OrnsteinUhlenbeck
            The model, which has been solved forward as a check.

        Raises
        ------
        ModelError
            If `force` gives an N that is not symmetric and positive semidefinite, or if A does not carry a
            singular noise to every direction.

        Notes
        -----
        A model that misses C by a relative 1e-6 draws an `AccuracyWarning`, and past 1e-2 a
        `ConvergenceError`.

        Examples
        --------
        >>> import nessfp as nf
        >>> nf.OrnsteinUhlenbeck.from_steady_state([[2, 0], [0, 1]], [[0, 1], [-1, 0]], noise=2)
        OrnsteinUhlenbeck(force=[[0.5, 1], [-0.5, 1]], noise=[[2, 0], [0, 2]])
        """
        given = {"covariance": covariance, "circulation": circulation, "force": force, "mean": mean}
        given |= {"noise": noise, "diffusion": diffusion, "sigma": sigma}
        given, variables = _named(given, variables, None)
        covariance, circulation, force, mean, noise, diffusion, sigma = given.values()
        covariance = inverse.target_covariance(covariance)
        force, noise = inverse.completed(covariance, circulation, force, (noise, diffusion, sigma))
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
        """List the ways in which the steady state can be found.

        Parameters
        ----------
        grid
            The domain on which the routes must work. By default an automatic one, up to three variables.

        Returns
        -------
        tuple of str
            The values of `method` that `steady_state` takes: "exact", and for a single model those of
            `Langevin.routes`.
        """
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
        """Solve for the steady density P* and current K*.

        Parameters
        ----------
        grid
            A `Grid` or a `Mesh`: reflecting walls, and the cells on which to solve. The exact route has
            neither, and ignores it.
        method
            One of `routes()`. "auto" is "exact" unless there is a grid.
        rtol
            The relative error that a numerical route is to reach. The exact route reaches round-off.

        Returns
        -------
        GaussianState or FieldState
            The first from the exact route, and the second from any other.

        Raises
        ------
        ModelError
            On the exact route, if F is not stable, or if the noise misses a direction.

        Warns
        -----
        AccuracyWarning
            If the error of the exact C may exceed a relative 1e-6.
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
        """Find the slowest rates of relaxation, as eigenvalues of the Fokker-Planck generator.

        They are −Σ nᵢ λᵢ for whole nᵢ ≥ 0 and the eigenvalues λᵢ of F, which `modes` gives.

        Parameters
        ----------
        k
            How many, counting the zero of the steady state.
        grid, method, absorbing, rtol
            With a grid, a numerical route or an absorbing region, as in `Langevin.eigenvalues`.

        Returns
        -------
        Eigenvalues
            A complex array of shape (..., k), by falling real part.

        Examples
        --------
        >>> import nessfp as nf
        >>> nf.OrnsteinUhlenbeck([[2]], diffusion=1).eigenvalues(3).real
        array([ 0., -2., -4.])
        """
        if absorbing is None and self._is_exact(grid, method, rtol):
            return Eigenvalues._of(generator_eigenvalues(self._gaussian.force, whole_number(k, "k")))
        return self._on_grid(method).eigenvalues(k, grid, method=method, absorbing=absorbing, rtol=rtol)

    def mean_first_passage_time(
        self, targets: Region, grid: Cells | None = None, *, method: str = "auto", rtol: float | None = None
    ) -> Any:
        """Find the mean time until a region is first reached, from every cell of a grid.

        Parameters
        ----------
        targets, grid, method, rtol
            As in `Langevin.mean_first_passage_time`.

        Returns
        -------
        ScalarField
            The times, as `values` and `at(points)`.
        """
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
        """Find the probability of reaching the targets before the sources, from every cell of a grid.

        Parameters
        ----------
        sources, targets, grid, method, rtol
            As in `Langevin.committor`.

        Returns
        -------
        ScalarField
            The probabilities, as `values` and `at(points)`.
        """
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
        """Find the steady flow of paths from the sources to the targets, on a grid.

        Parameters
        ----------
        sources, targets, grid, method, rtol
            As in `Langevin.reactive_flux`.

        Returns
        -------
        FieldReactiveFlux
            The rate of these passages, their density and current, and both committors.
        """
        return self._on_grid(method).reactive_flux(sources, targets, grid, method=method, rtol=rtol)

    @property
    def has_detailed_balance(self) -> Any:
        """Whether the steady state is an equilibrium. Without odd variables, whether F N is symmetric."""
        return self._gaussian.has_detailed_balance

    def effective_potential(self) -> Floats:
        """Find the energy of an equilibrium, ½ (x − mean)ᵀ V (x − mean), in units of k_B T.

        Returns
        -------
        (..., d, d) array
            V, which is C⁻¹.

        Raises
        ------
        ModelError
            If detailed balance is broken.
        """
        is_driven = ~np.asarray(self.has_detailed_balance)
        if is_driven.any():
            raise ModelError(
                f"{inputs.in_member(inputs.first_member(is_driven))}detailed balance is broken, so the force "
                "derives from no potential; steady_state().precision gives the curvature of -ln P*"
            )
        return self._gaussian.precision

    def shares_steady_state(self, other: "OrnsteinUhlenbeck", rtol: float = 1e-8) -> Any:
        """Test whether two models have the same mean, C and A, and so the same {P*, K*}.

        Parameters
        ----------
        other
            Another linear model.
        rtol
            How closely they must agree, relative to the standard deviations and to the flows.

        Returns
        -------
        bool
            An array of flags for a stack.
        """
        if not isinstance(other, OrnsteinUhlenbeck):
            raise ModelError(f"other must be an OrnsteinUhlenbeck, not a {type(other).__name__}")
        rtol = positive_number(rtol, "rtol")
        stack = inputs.common_stack(model=self.mean.shape[:-1], other=other.mean.shape[:-1])
        if other.dimension != self.dimension:
            return scaling.plain(np.zeros(stack, dtype=bool))
        return scaling.plain(self._gaussian._matches(other._gaussian, rtol))

    def modes(self) -> Modes:
        """Split the model into the eigenmodes of F, with C and A as sums over pairs of them.

        Returns
        -------
        Modes
            Their rates and vectors, slowest first, and each pair's weight in C and in A.

        Raises
        ------
        ModelError
            If F is defective, as at critical damping. Nothing else needs the modes.
        """
        return modes(self.force, self.noise, self._gaussian.covariance)

    def transition(self, dt: ArrayLike) -> tuple[Floats, Floats]:
        """Find the exact law of one step in time. F need not be stable.

        Parameters
        ----------
        dt
            The length of the step: a non-negative number, or an array of them.

        Returns
        -------
        propagator : (..., d, d) array
            exp(−F dt), which multiplies x − mean.
        covariance : (..., d, d) array
            The covariance that the noise adds during the step.
        """
        return transition.transition(self.force, self.noise, _durations(dt, "dt"))

    def evolve(self, start: Points, times: ArrayLike, covariance: Matrix = 0) -> Moments:
        """Follow the mean and the covariance in time, exactly. F need not be stable.

        Parameters
        ----------
        start
            The mean at time 0, of shape (..., d).
        times
            Non-negative times, in any shape. Their axes come first in the result.
        covariance
            The covariance at time 0: a number, a diagonal or a matrix. By default the start is a point.

        Returns
        -------
        Moments
            The named tuple `(mean, covariance)`, of shapes (..., d) and (..., d, d).

        Examples
        --------
        The mean decays as exp(−t), and the variance grows as 1 − exp(−2t).

        >>> import nessfp as nf
        >>> trap = nf.OrnsteinUhlenbeck([[1]], diffusion=1)
        >>> mean, covariance = trap.evolve([1], 1)
        >>> mean.round(4), covariance.round(4)
        (array([0.3679]), array([[0.8647]]))
        """
        start = inputs.vectors(start, "start", self.dimension)
        initial = inputs.covariances(covariance, "covariance", self.dimension)
        times = _durations(times, "times")
        moments = dynamics.moments(self.force, self.noise, self.mean, start, initial, times)
        return Moments._of(moments, times=times, variables=self.variables)

    def correlation(self, lags: ArrayLike) -> Floats:
        """Find the steady correlation in time, ⟨δx_i(t + lag) δx_j(t)⟩.

        Parameters
        ----------
        lags
            Lags of either sign, in any shape.

        Returns
        -------
        (..., d, d) array
            exp(−F lag) C for each positive lag, and the transpose for its negative.
        """
        return dynamics.correlation(self.force, self._gaussian.covariance, real_array(lags, "lags"))

    def response(self, times: ArrayLike) -> Floats:
        """Find the mean shift of x_i at a time after a unit kick to x_j.

        Parameters
        ----------
        times
            The times since the kick, in any shape.

        Returns
        -------
        (..., d, d) array
            exp(−F t) for each time, and zero for t < 0.
        """
        return dynamics.response(self.force, real_array(times, "times"))

    def susceptibility(self, frequencies: ArrayLike) -> Complexes:
        """Find the response to a periodic push, χ(ω) = ∫ response(t) exp(iωt) dt.

        Parameters
        ----------
        frequencies
            Angular frequencies ω, in any shape.

        Returns
        -------
        (..., d, d) complex array
            (F − iω)⁻¹ for each frequency.
        """
        frequencies = real_array(frequencies, "frequencies")
        return dynamics.susceptibility(self.force, self._gaussian.covariance, frequencies)

    def spectrum(self, frequencies: ArrayLike) -> Complexes:
        """Find the power spectra and cross spectra, S(ω) = ∫ correlation(t) exp(iωt) dt.

        Parameters
        ----------
        frequencies
            Angular frequencies ω, in any shape.

        Returns
        -------
        (..., d, d) complex array
            χ N χ† for each frequency, with the powers on the diagonal.

        Notes
        -----
        It is two-sided and in angular frequency, so C = ∫ S dω/2π. The one-sided density per hertz is 2
        S(2πf).

        Examples
        --------
        The Lorentzian 2 / (1 + ω²):

        >>> import nessfp as nf
        >>> trap = nf.OrnsteinUhlenbeck([[1]], diffusion=1)
        >>> trap.spectrum([0, 1, 3])[:, 0, 0].real
        array([2. , 1. , 0.2])
        """
        return dynamics.spectrum(self.susceptibility(frequencies), self.noise)

    def fdt_violation(self, frequencies: ArrayLike) -> Complexes:
        """Find by how much fluctuations exceed what the fluctuation-dissipation theorem allows.

        The excess V(ω) vanishes under detailed balance. By the Harada-Sasa equality, ∫ Tr(D⁻¹ V) dω/2π is the
        entropy production, apart from that of a mean velocity.

        Parameters
        ----------
        frequencies
            Angular frequencies ω, in any shape.

        Returns
        -------
        (..., d, d) complex array
            Without odd variables, V = ω² S + iω (χ D − D χ†), whose diagonal is the spectrum of dx_i/dt minus
            2 k_B T times its response to a force. For a velocity with the friction rate γ, the diagonal is γ²
            S − 2 γ D Re χ.
        """
        return dynamics.fdt_violation(self.susceptibility(frequencies), self._gaussian._irreversible)

    def path_entropy_production(self, variables: Variables, *others: str | int) -> float | Floats:
        """Find the entropy production that whole paths of some variables reveal, with the others hidden.

        Parameters
        ----------
        variables, *others
            The names or indices of the observed variables, as a list or one by one.

        Returns
        -------
        float
            The Kullback-Leibler divergence per unit time between their paths and the reversed ones, or an
            array of them for a stack. It is infinite if a reversed path is impossible.

        Notes
        -----
        It grows with the set observed, from zero for one even variable to the whole for all. Their marginal's
        `apparent_entropy_production` may lie on either side of it.

        Examples
        --------
        >>> import nessfp as nf
        >>> gyrator = nf.OrnsteinUhlenbeck([[1, 0.5], [0.5, 1]], diffusion=[2, 0.5])
        >>> [round(gyrator.path_entropy_production(seen), 6) for seen in ("x", ["x", "y"])]
        [0.0, 0.28125]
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
