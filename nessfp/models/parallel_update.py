"""Continuous masses on a ring, all moved at once in discrete time."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from nessfp.errors import ModelError, warn_accuracy
from nessfp.support.arrays import Floats, positive_number, real_array, whole_number
from nessfp.support.frozen import Frozen

OfMass = Callable[[Floats], Any]

_QUADRATURE_TOLERANCE = 1e-6
_MASS_TOLERANCE = 1e-9


class ParallelUpdate(Frozen):
    """Continuous masses on a ring, all moved at once in discrete time.

    In each step, every site passes μ of its mass m to the next, with the density v(μ) u(m − μ) / f(m), where
    f is the convolution of v and u. Then P* = Π f(m) / Z. The states are continuous, so this is no `Chain`.

    Parameters
    ----------
    sites
        The number of sites, at least 2.
    mass
        The total mass.
    chipped_weight, kept_weight
        v and u: vectorised functions, positive and smooth on (0, mass). A power law at zero is fine.

    Notes
    -----
    Densities are with respect to all masses but the last. Integrals that do not settle to 1e-6 draw an
    `AccuracyWarning`.

    Examples
    --------
    With v = u = 1, two sites that share the mass 1 have P* = 6 m (1 − m).

    >>> import numpy as np
    >>> import nessfp as nf
    >>> model = nf.models.ParallelUpdate(2, 1.0, np.ones_like, np.ones_like)
    >>> print(model.density([0.5, 0.5]).round(6))
    1.5
    """

    sites: int
    mass: float
    chipped_weight: OfMass
    kept_weight: OfMass

    def __init__(self, sites: int, mass: float, chipped_weight: OfMass, kept_weight: OfMass) -> None:
        if not callable(chipped_weight) or not callable(kept_weight):
            raise ModelError("chipped_weight and kept_weight must be functions of an array of masses")
        self._set(sites=whole_number(sites, "sites", least=2), mass=positive_number(mass, "mass"))
        self._set(chipped_weight=chipped_weight, kept_weight=kept_weight)

    def __repr__(self) -> str:
        return f"ParallelUpdate({self.sites} sites, mass {self.mass:g})"

    def site_weight(self, masses: ArrayLike) -> Floats:
        """Evaluate the weight of one site, f(m) = ∫ v(μ) u(m − μ) dμ.

        Parameters
        ----------
        masses
            Non-negative masses, in any shape.

        Returns
        -------
        ndarray
            f, in that shape.
        """
        masses = real_array(masses, "masses")
        if (masses < 0).any():
            raise ModelError(f"masses holds {masses.min():g}; a mass must not be negative")
        return np.exp(_converged(lambda fineness: self._log_site_weight(masses, fineness)))

    def density(self, masses: ArrayLike) -> Floats:
        """Evaluate the steady density P* = Π f(m) / Z.

        Parameters
        ----------
        masses
            Configurations of shape (..., sites), each of which adds up to the total mass.

        Returns
        -------
        ndarray
            One value for each configuration.
        """
        masses = self._configurations(masses, "masses")
        logs = _converged(lambda fineness: self._log_site_weight(masses, fineness))
        return np.exp(logs.sum(axis=-1) - self._log_normalisation)

    def flow(self, before: ArrayLike, after: ArrayLike) -> Floats:
        """Evaluate the steady flow between two configurations: P* times the density of that step.

        Parameters
        ----------
        before, after
            Configurations of shape (..., sites), which broadcast against each other.

        Returns
        -------
        ndarray
            Π v(μ) u(m − μ) / Z, integrated over the extra amount that all sites may pass on in common, since
            that leads to the same masses. It is 0 if no single step leads there.
        """
        before, after = np.broadcast_arrays(
            self._configurations(before, "before"), self._configurations(after, "after")
        )
        moved = np.cumsum(before - after, axis=-1)
        moved -= moved.min(axis=-1, keepdims=True)
        width = (before - moved).min(axis=-1, keepdims=True)
        is_possible = width[..., 0] > 0
        moved, kept, width = moved[is_possible], (before - moved - width)[is_possible], width[is_possible]

        def log_flow(fineness: int) -> Floats:
            shares, log_steps = _quadrature(fineness)
            chipped = self._log("chipped_weight", moved[..., None] + width[..., None] * shares)
            stayed = self._log("kept_weight", kept[..., None] + width[..., None] * shares[::-1])
            return _log_sum((chipped + stayed).sum(axis=1) + log_steps + np.log(width))

        flows = np.zeros(is_possible.shape)
        flows[is_possible] = np.exp(_converged(log_flow) - self._log_normalisation)
        return flows[()]

    def current(self, before: ArrayLike, after: ArrayLike) -> Floats:
        """Evaluate the steady current K* between two configurations.

        Parameters
        ----------
        before, after
            As in `flow`.

        Returns
        -------
        ndarray
            The flow from `before` to `after`, less the flow back.
        """
        return self.flow(before, after) - self.flow(after, before)

    def complementary_move(self, masses: ArrayLike, moved: ArrayLike) -> tuple[Floats, Floats]:
        """Find the least move that undoes a given one, by carrying mass on round the ring.

        Parameters
        ----------
        masses
            Configurations before the given move, of shape (..., sites).
        moved
            The mass that each site passes on in it, in the same shape.

        Returns
        -------
        passed : ndarray
            The mass that each site must pass on to undo it.
        kept : ndarray
            The mass that each then keeps. If one is negative, no single step undoes the move.
        """
        masses, moved = self._configurations(masses, "masses"), real_array(moved, "moved")
        if moved.shape != masses.shape or (moved < 0).any() or (moved > masses).any():
            raise ModelError("moved must have the shape of masses, and lie between zero and each site's mass")
        largest = moved.max(axis=-1, keepdims=True)
        return largest - moved, masses + np.roll(moved, 1, axis=-1) - largest

    def _configurations(self, value: Any, name: str) -> Floats:
        masses = real_array(value, name)
        if masses.shape[-1:] != (self.sites,):
            raise ModelError(
                f"{name} has the shape {masses.shape}; put the {self.sites} sites on the last axis"
            )
        if (masses < 0).any() or (np.abs(masses.sum(axis=-1) / self.mass - 1) > _MASS_TOLERANCE).any():
            raise ModelError(f"{name} must hold non-negative masses that sum to {self.mass:g}")
        return masses

    def _log(self, name: str, masses: Floats) -> Floats:
        values = np.broadcast_to(real_array(getattr(self, name)(masses), name), masses.shape)
        if (values < 0).any():
            raise ModelError(f"{name} is {values.min():g} at some mass; it must not be negative")
        with np.errstate(divide="ignore"):
            return np.log(values)

    def _log_site_weight(self, masses: Floats, fineness: int) -> Floats:
        masses = np.maximum(masses, 1e-100 * self.mass)  # f(0) is the limit from above
        return _log_convolution(
            lambda chipped: self._log("chipped_weight", chipped),
            lambda kept: self._log("kept_weight", kept),
            masses,
            fineness,
        )

    @cached_property
    def _log_normalisation(self) -> float:
        return float(_converged(self._log_ring_weight))

    def _log_ring_weight(self, fineness: int) -> Floats:
        """Z is f convolved with itself once per site. ln Z is smooth in ln m, even for power laws."""
        from scipy.interpolate import make_interp_spline

        nodes = -np.sinh(np.linspace(4, 0, 10 * fineness))
        masses = self.mass * np.exp(nodes)

        def interpolated(logs: Floats) -> OfMass:
            if not np.isfinite(logs).all():
                raise ModelError(
                    "chipped_weight and kept_weight must be positive from zero to the total mass"
                )
            spline = make_interp_spline(nodes, logs, k=5)

            def at(points: Floats) -> Floats:
                places = np.log(points / self.mass)
                return spline(np.maximum(places, nodes[0])) + spline(nodes[0], 1) * np.minimum(
                    places - nodes[0], 0
                )

            return at

        powers, count, product = interpolated(self._log_site_weight(masses, fineness)), self.sites, None
        while True:  # by repeated squaring
            if count % 2:
                product = (
                    powers
                    if product is None
                    else interpolated(_log_convolution(product, powers, masses, fineness))
                )
            if (count := count // 2) == 0 and product is not None:
                return product(masses[-1])
            powers = interpolated(_log_convolution(powers, powers, masses, fineness))


def _quadrature(fineness: int) -> tuple[Floats, Floats]:
    """The tanh-sinh rule on (0, 1), which copes with singular ends: its nodes and its log weights."""
    steps = np.arange(-4 * fineness, 4 * fineness + 1) / fineness
    nodes = 1 / (1 + np.exp(-np.pi * np.sinh(steps)))
    return nodes, np.log(np.pi * np.cosh(steps) * nodes * nodes[::-1] / fineness)


def _log_sum(logs: Floats) -> Floats:
    return np.logaddexp.reduce(logs, axis=-1)


def _log_convolution(log_left: OfMass, log_right: OfMass, masses: Floats, fineness: int) -> Floats:
    shares, log_steps = _quadrature(fineness)
    parts = masses[..., None] * shares
    return _log_sum(log_left(parts) + log_right(parts[..., ::-1]) + log_steps) + np.log(masses)


def _converged(logs_at: Callable[[int], Floats]) -> Floats:
    """Halve the step until the logarithms of the integrals settle."""
    coarse = logs_at(8)
    for fineness in (16, 32, 64):
        fine = logs_at(fineness)
        if np.allclose(fine, coarse, rtol=0, atol=_QUADRATURE_TOLERANCE):
            return fine
        coarse = fine
    warn_accuracy("the integrals over mass have not settled to 1e-6; the two weights should be smooth")
    return coarse
