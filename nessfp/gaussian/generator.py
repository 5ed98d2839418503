"""The spectrum of a linear model's Fokker-Planck generator."""

import numpy as np

from nessfp.gaussian.modes import Complexes
from nessfp.support.arrays import Floats
from nessfp.support.memory import require_memory


def generator_eigenvalues(force: Floats, count: int) -> Complexes:
    """The first `count` of −Σ n_i λ_i, for whole n_i ≥ 0 and the eigenvalues λ_i of a stable F."""
    require_memory(2000.0 * count * force[..., 0, 0].size, f"{count:,} eigenvalues", "ask for fewer")
    rates = np.sort(np.linalg.eigvals(force).astype(complex))[..., :count]
    # The i-th of the sums so far, less n times a rate, has about (i + 1)(n + 1) others ahead of it.
    multiples = [np.arange(count // (place + 1)) for place in range(count)]
    places = np.repeat(np.arange(count), [len(row) for row in multiples])
    quanta = np.concatenate(multiples)
    sums = 0 - np.arange(count) * rates[..., :1]
    for rate in np.moveaxis(rates, -1, 0)[1:]:
        candidates = sums[..., places] - quanta * rate[..., None]
        # Real parts that differ by round-off count as equal, so that a conjugate pair stays together.
        slowness = np.round(-candidates.real / rates[..., :1].real, 9)
        order = np.lexsort((-candidates.imag, np.abs(candidates.imag), slowness))[..., :count]
        sums = np.take_along_axis(candidates, order, axis=-1)
    return sums
