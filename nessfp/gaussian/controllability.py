"""Whether the noise reaches every direction, by itself or through the force (controllability)."""

import numpy as np

from nessfp.gaussian.inputs import shown_direction
from nessfp.gaussian.scaling import correlation_modes
from nessfp.support.arrays import Floats

_NEGLIGIBLE_COUPLING = 1e-9


def unconnected_variable(force: Floats, noise: Floats) -> str | None:
    """A variable to which no chain of couplings leads from the noise."""
    missed = np.flatnonzero(np.isinf(_log_amplitudes(force, noise)))
    return f"x[{missed[0]}]" if len(missed) else None


def missed_direction(force: Floats, noise: Floats) -> str | None:
    """A combination of connected variables in which the noise cancels: orthogonal to N, F N, F² N, ..."""
    dimension = len(force)
    _, eigenvectors, is_null = correlation_modes(noise)
    if not is_null.any():
        return None
    log_amplitudes = _log_amplitudes(force, noise)
    log_ratios = np.where(force != 0, log_amplitudes - log_amplitudes[:, None], 0)
    scaled = force * np.exp(log_ratios)
    magnitudes = np.abs(scaled)
    reached = newest = eigenvectors[:, ~is_null]
    while newest.size and reached.shape[1] < dimension:
        sizes = np.linalg.norm(magnitudes @ np.abs(newest), axis=0)
        images = scaled @ newest / np.where(sizes > 0, sizes, 1)
        for _ in range(2):  # once is not orthogonal enough
            images -= reached @ (reached.T @ images)
        directions, strengths, _ = np.linalg.svd(images, full_matrices=False)
        newest = directions[:, strengths > _NEGLIGIBLE_COUPLING]
        reached = np.hstack([reached, newest])
    if reached.shape[1] >= dimension:
        return None
    projector = np.eye(dimension) - reached @ reached.T
    weights = projector[np.argmax(np.diagonal(projector))]
    return shown_direction(weights, np.exp(log_amplitudes - log_amplitudes.max()))


def _log_amplitudes(force: Floats, noise: Floats) -> Floats:
    """A natural unit for each variable: its own noise, or else the strongest push that it gets."""
    with np.errstate(divide="ignore"):
        amplitudes = np.log(np.diagonal(noise)) / 2
        if np.isfinite(amplitudes).all():
            return amplitudes
        couplings = np.log(np.abs(force))
    couplings -= (couplings + couplings.T).max() / 2  # in units of the fastest rate
    newest = np.isfinite(amplitudes)
    while newest.any():
        pushes = (couplings[:, newest] + amplitudes[newest]).max(axis=1)
        newest = np.isinf(amplitudes) & np.isfinite(pushes)
        amplitudes[newest] = pushes[newest]
    return amplitudes
