"""Time reversal in a linear steady state: entropy production, detailed balance and heat.

With ε = ±1 for even and odd variables, the part of the force that breaks time reversal is
F_irr = (F + ε F ε)/2. The irreversible mean velocity is u − M C⁻¹ (x − mean), where M = F_irr C − N/2
and u comes from a mean in the odd variables. Without odd variables, M = A and u = 0.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from nessfp.errors import ModelError
from nessfp.gaussian import scaling
from nessfp.gaussian.inputs import first_member, in_member, variable_indices
from nessfp.support.arrays import Flags, Floats

_NEGLIGIBLE = 1e-10


class IrreversiblePart:
    """F_irr, M and u of a steady state or a stack, and what follows from them."""

    def __init__(
        self,
        force: Floats,
        noise: Floats,
        covariance: Floats,
        circulation: Floats,
        mean: Floats,
        odd: Sequence[int],
        covariance_error: Floats | float,
    ) -> None:
        is_odd = np.isin(np.arange(force.shape[-1]), odd)
        same_parity = is_odd == is_odd[:, None]
        self.force = force * same_parity
        self.flow = self.force @ covariance - noise / 2 if odd else circulation
        self.velocity = np.where(is_odd, -1, 1) * scaling.applied(force, mean * is_odd)
        self._noise = noise
        self._tolerance = _NEGLIGIBLE + 10 * np.asarray(covariance_error)[..., None, None]
        self._flow_scale = (
            scaling.flow_scale(self.force, covariance)
            if odd
            else scaling.circulation_scale(force, covariance)
        )
        spreads = scaling.spreads_of(covariance)
        self._speeds = scaling.applied(np.abs(force), spreads)

        # Rows of `_unmix` make the diffusion the identity. Rows of `noiseless` span its null space.
        strengths, directions, is_null = scaling.correlation_modes(noise / 2)
        directions = directions.mT / scaling.spreads_of(noise / 2)[..., None, :]
        self._unmix = directions / np.sqrt(np.where(is_null, np.inf, strengths))[..., None]
        noiseless = directions * is_null[..., None]

        # A reversed path is impossible if it drifts otherwise where no noise can make up the
        # difference, or if its noise is correlated otherwise.
        drift = np.concatenate([self.force * spreads[..., None, :], self.velocity[..., None]], axis=-1)
        allowed = _NEGLIGIBLE * np.abs(noiseless) @ self._speeds[..., None]
        mixed_noise = np.abs(noise * ~same_parity) > _NEGLIGIBLE * scaling.outer(scaling.spreads_of(noise))
        self.is_one_way = _anywhere(np.abs(noiseless @ drift) > allowed) | _anywhere(mixed_noise)

    def entropy_production(self, inverse_root: Floats) -> Floats:
        """⟨vᵀ D⁺ v⟩ for the irreversible velocity v, as a sum of squares. `inverse_root` whitens C."""
        circulating = ((self._unmix @ self.flow @ inverse_root.mT) ** 2).sum(axis=(-2, -1))
        drifting = (scaling.applied(self._unmix, self.velocity) ** 2).sum(axis=-1)
        return np.where(self.is_one_way, np.inf, circulating + drifting)

    def vanishes(self) -> Flags:
        """Whether detailed balance holds, to round-off."""
        is_noisy = scaling.diagonal(self._noise)[..., None] > 0
        circulates = _anywhere(is_noisy & (np.abs(self.flow) > self._tolerance * self._flow_scale))
        drifts = (np.abs(self.velocity) > _NEGLIGIBLE * self._speeds).any(axis=-1)
        return ~(self.is_one_way | circulates | drifts)

    def entropy_flows(self, membership: Floats) -> Floats:
        """The entropy per unit time that goes into each bath: its share of Tr(D⁺ (F_irr Mᵀ + u uᵀ))."""
        if strays := noise_between(self._noise, membership):
            first, second = strays
            raise ModelError(
                f"x[{first}] has noise but is in no bath; add it to baths="
                if first == second
                else f"x[{first}] and x[{second}] have correlated noise, so they share a bath; "
                f"group them, as in baths=[[{first}, {second}], ...]"
            )
        self._require_finite("heat does not follow from it")
        power = self.force @ self.flow.mT + scaling.outer(self.velocity)
        return scaling.diagonal(self._unmix.mT @ (self._unmix @ power)) @ membership.T

    def entropy_of_rotations(self, frequencies: Floats, planes: Floats) -> Floats:
        """ω² (uᵀ D⁻¹ u + wᵀ D⁻¹ w) for each plane (u, w). The motions in the planes are independent."""
        self._require_finite("it has no parts")
        return frequencies**2 * ((planes @ self._unmix.mT[..., None, :, :]) ** 2).sum(axis=(-2, -1))

    def _require_finite(self, consequence: str) -> None:
        if self.is_one_way.any():
            raise ModelError(
                f"{in_member(first_member(self.is_one_way))}the entropy production is infinite, so "
                f"{consequence}; mark velocities with odd=, and give every damped variable noise"
            )


def membership_of(groups: Any, name: str, variables: tuple[str, ...]) -> Floats:
    """[group, variable] is 1 where the group holds the variable. By default each variable is a group."""
    dimension = len(variables)
    if groups is None:
        return np.eye(dimension)
    if not np.iterable(groups) or isinstance(groups, str):
        raise ModelError(f"{name} must list the variables of each {name[:-1]}, such as [[0, 1], [2]]")
    groups = [variable_indices(group, name, dimension, variables) for group in groups]
    variable_indices([index for group in groups for index in group], name, dimension)
    membership = np.array([np.isin(range(dimension), group) for group in groups], dtype=float)
    return membership.reshape(len(groups), dimension)


def noise_between(noise: Floats, membership: Floats) -> tuple[int, int] | None:
    """Two variables, perhaps the same one, that have correlated noise but share no group."""
    correlations = np.abs(noise) / scaling.outer(scaling.spreads_of(noise))
    strays = np.argwhere((correlations > _NEGLIGIBLE) & (membership.T @ membership == 0))
    return (int(strays[0][-2]), int(strays[0][-1])) if len(strays) else None


def _anywhere(flags: Flags) -> Flags:
    return np.asarray(flags.any(axis=(-2, -1)))
