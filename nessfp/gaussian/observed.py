"""The entropy production that the paths of some variables reveal, with the others hidden.

It is the rate at which the Kullback-Leibler divergence grows between those paths and their reverses. Both
are Gaussian processes. With ε = ±1 for even and odd variables their spectra are S and R = ε Sᵀ ε, and the
rate is ∫ Tr(R⁻¹ S − 1) dω/4π, plus a term for any mean of an odd variable.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np
import scipy.integrate
import scipy.linalg

from nessfp.errors import ConvergenceError, warn_accuracy
from nessfp.gaussian import scaling
from nessfp.support.arrays import Flags, Floats

_NEGLIGIBLE = 1e-10
_RTOL = 1e-9
_MOST_DECADES = 24


def path_entropy_production(
    force: Floats, noise: Floats, covariance: Floats, mean: Floats, odd: Sequence[int], seen: Sequence[int]
) -> float:
    """The rate for one model, from the variables `seen`."""
    spreads = scaling.spreads_of(covariance)
    strengths, axes, is_null = scaling.correlation_modes(noise)
    weights = scaling.spreads_of(noise) * (np.diagonal(noise) > 0) / spreads
    sigma = weights[:, None] * (axes * np.sqrt(np.abs(strengths)))[:, ~is_null]
    force = force * spreads / spreads[:, None]
    is_odd, is_seen = (np.isin(range(len(force)), chosen) for chosen in (odd, seen))
    channels = _noisy_channels(force, sigma, is_seen, is_odd)
    if channels is None:
        return math.inf
    drift = _of_mean(
        np.asarray(np.linalg.solve(force, sigma), float)[is_seen], (is_odd * mean / spreads)[is_seen]
    )
    rows, signs = np.vstack(channels), np.repeat([1, -1], [len(part) for part in channels])
    if len(rows) == 1 or drift == math.inf:  # one real spectrum is its own reverse
        return drift

    triangle, basis = scipy.linalg.schur(force, output="complex")
    rows, sigma, rates = rows @ basis, basis.conj().T @ sigma, np.diagonal(triangle)

    def density(log_frequency: float) -> float:
        # With S = L Lᴴ and T = (ε L̄)⁻¹ L, the integrand is the sum of squares ‖T − Tᵀ‖²/2.
        frequency = math.exp(log_frequency)
        shifted = triangle - 1j * frequency * np.eye(len(triangle))
        amplitudes = scipy.linalg.solve_triangular(shifted, rows.T, trans="T", check_finite=False).T @ sigma
        root = np.asarray(np.linalg.qr(amplitudes.conj().T, mode="r")).conj().T
        ratio = scipy.linalg.solve_triangular(root.conj(), signs[:, None] * root, lower=True)
        return frequency * float(np.linalg.norm(ratio - ratio.T)) ** 2 / (4 * math.pi)

    return drift + _integral(density, rates)


def _noisy_channels(force: Floats, sigma: Floats, is_seen: Flags, is_odd: Flags) -> list[Floats] | None:
    """The even and the odd combinations with independent noises from which all that is seen follows.

    A combination without noise also reveals its derivative, which has the other parity. None means that
    reversed paths are impossible: a combination has both parities, or noise ties an even to an odd one.
    """
    known = [np.eye(len(force))[is_seen & (is_odd == parity)] for parity in (False, True)]
    while True:
        split = [_split(rows, sigma) for rows in known]
        grown = [_extended(rows, smooth, force) for rows, (_, smooth) in zip(known, split[::-1], strict=True)]
        if sum(map(len, grown)) == sum(map(len, known)):
            break
        known = grown
        if len(_split(np.vstack(known), np.eye(len(force)))[1]):
            return None
    even, odd = (np.linalg.qr((noisy @ sigma).T)[0] for noisy, _ in split)
    return None if np.abs(even.T @ odd).max(initial=0) > _NEGLIGIBLE else [noisy for noisy, _ in split]


def _split(rows: Floats, matrix: Floats) -> tuple[Floats, Floats]:
    """The combinations of `rows` whose product with `matrix` is not zero, and those for which it is."""
    sizes = np.linalg.norm(np.abs(rows) @ np.abs(matrix), axis=1, keepdims=True)
    rows = rows / np.where(sizes > 0, sizes, 1)
    left, values, _ = np.linalg.svd(rows @ matrix)
    combined, rank = left.T @ rows, np.count_nonzero(values > _NEGLIGIBLE)
    combined = _cleaned(combined, np.abs(left.T) @ np.abs(rows))
    return combined[:rank], combined[rank:]


def _extended(rows: Floats, smooth: Floats, force: Floats) -> Floats:
    """Orthonormal `rows`, and whatever the derivatives of `smooth` add to them."""
    for combination in smooth:
        derivative, size = combination @ force, np.linalg.norm(np.abs(combination) @ np.abs(force))
        for _ in range(2):  # once is not orthogonal enough
            derivative = derivative - rows @ derivative @ rows
        if np.linalg.norm(derivative) > _NEGLIGIBLE * size:
            rows = np.vstack([rows, _cleaned(derivative, size) / np.linalg.norm(derivative)])
    return rows


def _cleaned(values: Floats, sizes: Floats | np.floating) -> Floats:
    """Round-off would lend noise to a smooth combination."""
    return np.where(
        np.abs(values) > 1e-14 * np.max(np.atleast_1d(sizes), axis=-1, keepdims=True, initial=0), values, 0
    )


def _of_mean(amplitudes: Floats, mean: Floats) -> float:
    """2 mᵀ S(0)⁻¹ m, for the mean m that reversal flips and S(0) = amplitudes amplitudesᵀ."""
    push = np.linalg.lstsq(amplitudes, mean, rcond=1e-12)[0]
    is_possible = np.linalg.norm(amplitudes @ push - mean) <= 1e-8 * np.linalg.norm(mean)
    return 2 * float(push @ push) if is_possible else math.inf


def _integral(density: Callable[[float], float], rates: np.ndarray) -> float:
    """The integral over ln ω, with breaks that close in on each resonance."""
    sizes = np.abs(rates)
    low, high, floor = math.log(sizes.min()) - 5, math.log(sizes.max()) + 5, 1e-20 * sizes.max()
    breaks = set(np.arange(low + 1, high, 2))
    for rate in rates[rates.imag > 5 * rates.real]:
        distances = rate.real * 8.0 ** np.arange(math.log(rate.imag / rate.real / 2, 8))
        breaks |= set(np.log(rate.imag + np.concatenate([-distances, distances])))

    def part(start: float, end: float, atol: float, points: Sequence[float] = ()) -> Floats:
        options = {"epsabs": atol, "epsrel": _RTOL, "limit": 200 + 4 * len(points), "full_output": True}
        return np.array(scipy.integrate.quad(density, start, end, points=points or None, **options)[:2])

    total = part(low, high, floor, sorted(breaks))
    # A weak noise or coupling moves features far beyond the rates. Past them, the density falls as ω or 1/ω.
    for edge, stride in ((low, -2 * math.log(10)), (high, 2 * math.log(10))):
        for start in edge + stride * np.arange(_MOST_DECADES // 2):
            piece = part(min(start, start + stride), max(start, start + stride), floor + _RTOL * total[0])
            total += piece
            if (rest := density(start + stride)) <= floor + _RTOL * total[0]:
                total[0] += rest
                break
        else:
            raise ConvergenceError(
                "the spectrum of these variables stays irreversible at ever more extreme frequencies, so the "
                "rate may be infinite; mark velocities with odd=, and give every damped variable noise"
            )
    if total[1] > scaling.DOUBTFUL_ERROR * total[0] + 1e3 * floor:
        warn_accuracy(
            f"the entropy production of these paths is {total[0]:.6g} ± {total[1]:.1g}, because their "
            "spectrum is nearly singular; observe fewer variables"
        )
    return float(total[0])
