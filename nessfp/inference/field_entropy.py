"""Entropy production from a fitted field: the measured currents times the fitted forces."""

from dataclasses import replace

import numpy as np

from nessfp.errors import warn_accuracy
from nessfp.inference.basis import Basis
from nessfp.inference.entropy_interval import Dissipation
from nessfp.inference.steps import Steps
from nessfp.support.arrays import Floats

_LEAST_TURNS = 10
_SECTORS = 16
# Fewer random turns than that cannot give so small a relative error, so the motion is then steady.
_STEADY_ERROR = 0.2


def thermodynamic_forces(basis: Basis, drift: Floats, noise: Floats, points: Floats) -> Floats:
    """Replicates of D⁻¹ (b - ∇·D) on the basis. Where D varies they are projected over `points`."""
    size = noise.shape[1]
    if size == 1:
        return np.linalg.solve(noise[:, 0] / 2, drift.mT).mT.astype(np.float64)
    terms = basis(points)
    projection = np.linalg.pinv(terms)
    flux_drift = np.zeros((len(drift), basis.size, drift.shape[-1]))
    flux_drift[:, : drift.shape[1]] = drift
    flux_drift -= np.einsum("jkl,rkij->rli", basis.derivatives()[:, :size], noise) / 2
    forces = []
    for replicate_drift, replicate_noise in zip(flux_drift, noise, strict=True):
        diffusion = np.tensordot(terms[:, :size], replicate_noise, 1) / 2
        forces.append(projection @ np.linalg.solve(diffusion, (terms @ replicate_drift)[..., None])[..., 0])
    return np.array(forces)[:, : drift.shape[1]]


def dissipation(
    basis: Basis, gram: Floats, noise: Floats, forces: Floats, currents: Floats
) -> tuple[Dissipation, float]:
    """The law of ∫ K · D⁻¹ (b - ∇·D), and the p-value of the currents alone.

    A gradient does no work on a steady current, only on the ends of the paths. Leaving gradients out
    removes that noise, and the heat of relaxing from the start.
    """
    term_root, diffusion_root = np.linalg.cholesky(gram), np.linalg.cholesky(noise / 2)

    def whitened(fields: Floats) -> Floats:
        return (term_root.T @ fields @ diffusion_root).reshape(len(fields), currents[0].size)

    gradients = whitened(_gradients(basis))
    gradients /= np.linalg.norm(gradients, axis=1, keepdims=True)
    circulating = np.linalg.qr(gradients.T, mode="complete").Q[:, len(gradients) :]
    if not circulating.size:
        return Dissipation(0.0, 0.0, 0.0, 0.0), 1.0
    velocities = np.linalg.solve(diffusion_root, np.linalg.solve(term_root, currents).mT).mT
    velocities = velocities.reshape(len(currents), -1) @ circulating
    law = Dissipation.of_product(velocities, whitened(forces) @ circulating)
    return law, Dissipation.of_product(velocities, velocities).p_value


def warn_of_few_turns(steps: Steps, estimate: Dissipation, variables: tuple[str, ...]) -> None:
    """Warn if the current round a ring rests on a few random crossings, whose scatter the blocks miss."""
    if estimate.error < _STEADY_ERROR * estimate.value:
        return
    for axis, period in enumerate(steps.periods):
        if period is None:
            continue
        phases = steps.samples[steps.rows, axis] / period
        visits = np.histogram(phases % 1, _SECTORS, (0, 1))[0]
        # A turn leads from the most visited place back to it, past the point opposite.
        before = (phases - (visits.argmax() + 0.5) / _SECTORS + 0.5) % 1 - 0.5
        after = before + steps.increments(steps.rows)[:, axis] / period
        turns = np.count_nonzero(np.diff(np.cumsum(np.rint(after))[before * after <= 0]))
        if turns < _LEAST_TURNS and np.count_nonzero(visits) > _SECTORS / 2:
            warn_accuracy(
                f"{variables[axis]!r} makes only {turns} full turns over its barriers, so the intervals of "
                "the current and the entropy production may be too narrow; record for longer"
            )


def _gradients(basis: Basis) -> Floats:
    """(potentials, terms, d): every gradient field that the basis can express."""
    wider = replace(basis, degree=basis.degree + 1)
    slopes = wider.derivatives()
    is_expressible = np.count_nonzero(slopes[:, :, basis.size :], axis=(0, 2)) == 0
    is_expressible[0] = False
    return slopes[:, is_expressible, : basis.size].transpose(1, 2, 0)
