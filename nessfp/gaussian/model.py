"""The Ornstein-Uhlenbeck model: linear forces and additive noise."""

from typing import Any, NamedTuple, cast

import numpy as np

from nessfp.errors import ModelError
from nessfp.gaussian import inputs, inverse, propagation, scaling
from nessfp.gaussian.modes import Complexes, Modes, modes
from nessfp.gaussian.state import GaussianState
from nessfp.gaussian.steady import stationary_covariance
from nessfp.support.arrays import Floats, positive_number, real_array
from nessfp.support.frozen import Frozen
from nessfp.support.memory import require_memory
from nessfp.support.noise import chosen_noise, noise_covariance


class Moments(NamedTuple):
    """The mean and the covariance at each time."""

    mean: Floats
    covariance: Floats


class OrnsteinUhlenbeck(Frozen):
    """The linear model dx = −F (x − mean) dt + noise, or a stack of such models.

    Parameters
    ----------
    force : (..., d, d) array
        F. A steady state needs every eigenvalue to have a positive real part.
    noise, diffusion, sigma : number, (d,) or (..., d, d) array
        Exactly one of N (covariance per unit time), D = N/2 and B with N = B Bᵀ. N may be singular.
    mean : (..., d) array, optional
    odd : list of int
        The variables that change sign under time reversal, such as velocities.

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
    _state: GaussianState | None = None

    def __init__(
        self,
        force: Any,
        *,
        noise: Any = None,
        diffusion: Any = None,
        sigma: Any = None,
        mean: Any = None,
        odd: Any = (),
    ) -> None:
        force = inputs.square_matrices(force, "force")
        dimension = force.shape[-1]
        noise = noise_covariance(*chosen_noise(noise, diffusion, sigma), dimension)
        mean = inputs.vectors(0 if mean is None else mean, "mean", dimension)
        stack = inputs.common_stack(force=force.shape[:-2], noise=noise.shape[:-2], mean=mean.shape[:-1])
        if 0 in stack:
            raise ModelError(f"the stack has the shape {stack}, so it holds no model; give at least one")
        self._set(
            force=np.broadcast_to(force, (*stack, dimension, dimension)),
            noise=np.broadcast_to(noise, (*stack, dimension, dimension)),
            mean=np.broadcast_to(mean, (*stack, dimension)),
            odd=tuple(sorted(inputs.variable_indices(() if odd is None else odd, "odd", dimension))),
        )

    @classmethod
    def from_steady_state(
        cls,
        covariance: Any,
        circulation: Any = None,
        *,
        noise: Any = None,
        diffusion: Any = None,
        sigma: Any = None,
        force: Any = None,
        mean: Any = None,
        odd: Any = (),
    ) -> "OrnsteinUhlenbeck":
        """The model with the steady state {C, A} and the given noise, or the given force.

        Any noise gives F = (N/2 + A) C⁻¹. A force gives N = 2 (F C − A), and is refused unless that is
        symmetric and positive semidefinite. The model is solved forward before it is returned.

        >>> OrnsteinUhlenbeck.from_steady_state([[2, 0], [0, 1]], [[0, 1], [-1, 0]], noise=2)
        OrnsteinUhlenbeck(force=[[0.5, 1], [-0.5, 1]], noise=[[2, 0], [0, 2]])
        """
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
        model = cls(force, noise=noise, mean=mean, odd=odd)
        try:
            state = model.steady_state()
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

    def steady_state(self) -> GaussianState:
        """{P*, K*}. Refused if F is unstable, or if the noise misses a direction."""
        # Not a cached_property, whose class-wide lock in Python 3.11 would make threads solve in turn.
        if self._state is None:
            covariance, errors = stationary_covariance(self.force, self.noise)
            parts = (covariance, self.mean, self.force, self.noise, self.odd, scaling.plain(errors))
            self._set(_state=GaussianState(*parts))
        return cast(GaussianState, self._state)

    @property
    def has_detailed_balance(self) -> Any:
        """Whether the steady state is an equilibrium. Without odd variables, whether F N is symmetric."""
        return self.steady_state().has_detailed_balance

    def effective_potential(self) -> Floats:
        """The V of the energy ½ (x − mean)ᵀ V (x − mean), in units of k_B T, under detailed balance."""
        is_driven = ~np.asarray(self.has_detailed_balance)
        if is_driven.any():
            raise ModelError(
                f"{inputs.in_member(inputs.first_member(is_driven))}detailed balance is broken, so the force "
                "derives from no potential; steady_state().precision gives the curvature of -ln P*"
            )
        return self.steady_state().precision

    def shares_steady_state(self, other: "OrnsteinUhlenbeck", rtol: float = 1e-8) -> Any:
        """Whether both models have the same mean, C and A, and so the same {P*, K*}."""
        if not isinstance(other, OrnsteinUhlenbeck):
            raise ModelError(f"other must be an OrnsteinUhlenbeck, not a {type(other).__name__}")
        rtol = positive_number(rtol, "rtol")
        stack = inputs.common_stack(model=self.mean.shape[:-1], other=other.mean.shape[:-1])
        if other.dimension != self.dimension:
            return scaling.plain(np.zeros(stack, dtype=bool))
        return scaling.plain(self.steady_state()._matches(other.steady_state(), rtol))

    def modes(self) -> Modes:
        """The eigenmodes of F, with C and A as sums over pairs of them. Refused if F is defective."""
        return modes(self.force, self.noise, self.steady_state().covariance)

    def transition(self, dt: Any) -> tuple[Floats, Floats]:
        """exp(−F dt), and the covariance that the noise adds during dt. Exact for any dt ≥ 0 and any F."""
        return propagation.transition(self.force, self.noise, _durations(dt, "dt"))

    def evolve(self, start: Any, times: Any, covariance: Any = 0) -> Moments:
        """`.mean` and `.covariance` at each time, from the mean `start` and a `covariance` at time 0."""
        start = inputs.vectors(start, "start", self.dimension)
        initial = inputs.covariances(covariance, "covariance", self.dimension)
        stack = inputs.common_stack(
            model=self.mean.shape[:-1], start=start.shape[:-1], covariance=initial.shape[:-2]
        )
        shape = (*stack, self.dimension, self.dimension)
        propagator, added = propagation.transition(
            np.broadcast_to(self.force, shape), np.broadcast_to(self.noise, shape), _durations(times, "times")
        )
        return Moments(
            self.mean + scaling.applied(propagator, start - self.mean),
            scaling.symmetric_part(propagator @ initial @ propagator.mT) + added,
        )

    def correlation(self, lags: Any) -> Floats:
        """⟨δx_i(t + lag) δx_j(t)⟩ in the steady state: exp(−F lag) C, transposed for a negative lag."""
        lags, covariance = real_array(lags, "lags"), self.steady_state().covariance
        forward = propagation.transition(self.force, None, np.asarray(np.abs(lags)))[0] @ covariance
        return np.where(self._before_stack(lags) < 0, forward.mT, forward)

    def response(self, times: Any) -> Floats:
        """The mean shift of x_i at a time after a unit kick to x_j: exp(−F t), and zero for t < 0."""
        times = real_array(times, "times")
        propagator = propagation.transition(self.force, None, np.asarray(np.maximum(times, 0)))[0]
        return np.where(self._before_stack(times) < 0, 0, propagator)

    def susceptibility(self, frequencies: Any) -> Complexes:
        """χ(ω) = ∫ response(t) exp(iωt) dt = (F − iω)⁻¹, at angular frequencies ω."""
        frequencies = real_array(frequencies, "frequencies")
        require_memory(80 * frequencies.size * self.force.size, "this spectrum", "ask for fewer frequencies")
        spreads = scaling.spreads_of(self.steady_state().covariance)[..., None, :]
        ratios = spreads / spreads.mT
        shift = 1j * self._before_stack(frequencies) * np.eye(self.dimension)
        return np.linalg.inv(self.force * ratios - shift) / ratios

    def spectrum(self, frequencies: Any) -> Complexes:
        """S(ω) = ∫ correlation(t) exp(iωt) dt = χ N χ†: power on the diagonal, cross spectra off it.

        It is two-sided, in angular frequency: C = ∫ S dω/2π.
        """
        susceptibility = self.susceptibility(frequencies)
        spectrum = susceptibility @ self.noise @ susceptibility.conj().mT
        return (spectrum + spectrum.conj().mT) / 2

    def fdt_violation(self, frequencies: Any) -> Complexes:
        """V(ω), by which fluctuations exceed what the fluctuation-dissipation theorem allows.

        Without odd variables V = ω² S + iω (χ D − D χ†), whose diagonal is the spectrum of dx_i/dt minus
        2 k_B T times its response to a force. For a velocity with the friction rate γ, the diagonal
        is γ² S − 2 γ D Re χ. V vanishes under detailed balance, and ∫ Tr(D⁻¹ V) dω/2π is the entropy
        production (the Harada-Sasa equality), apart from that of a mean velocity.
        """
        irreversible = self.steady_state()._irreversible
        half = irreversible.force @ self.susceptibility(frequencies) @ irreversible.flow.mT
        return half + half.conj().mT

    def __repr__(self) -> str:
        odd = f", odd={list(self.odd)}" if self.odd else ""
        if self.force.ndim > 2:
            return f"OrnsteinUhlenbeck(stack of {self.force.shape[:-2]}, dimension={self.dimension}{odd})"
        if self.dimension > 4:
            return f"OrnsteinUhlenbeck(dimension={self.dimension}{odd})"
        mean = f", mean={inputs.shown(self.mean)}" if self.mean.any() else ""
        force, noise = inputs.shown(self.force), inputs.shown(self.noise)
        return f"OrnsteinUhlenbeck(force={force}, noise={noise}{mean}{odd})"

    def _before_stack(self, values: Floats) -> Floats:
        return values.reshape(values.shape + (1,) * self.force.ndim)


def _durations(value: Any, name: str) -> Floats:
    durations = real_array(value, name)
    if (durations < 0).any():
        raise ModelError(f"{name} must not be negative, but holds {durations.min():g}")
    return durations
