from fractions import Fraction
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import sparse


def lattice_pairs(shape, periodic=False, offsets=None):
    index = np.arange(np.prod(shape)).reshape(shape)
    positions = np.indices(shape).reshape(len(shape), -1).T
    pairs = []
    for offset in np.eye(len(shape), dtype=int) if offsets is None else offsets:
        moved = (positions + offset) % shape if periodic else positions + offset
        inside = ((moved >= 0) & (moved < shape)).all(axis=1)
        pairs.append(np.stack([index.ravel()[inside], index[tuple(moved[inside].T)]]))
    return np.concatenate(pairs, axis=1)


def hypercube_pairs(dimension):
    return lattice_pairs((2,) * dimension)


def thermal(pairs, energies):
    """Rates in detailed balance with the energies, and the logarithms of Boltzmann's probabilities."""
    energies = np.ravel(energies)
    sources, targets = np.concatenate([pairs, pairs[::-1]], axis=1)
    rates = np.exp(-np.maximum(energies[targets] - energies[sources], 0))
    weights = energies.min() - energies
    matrix = sparse.csr_array((rates, (sources, targets)), shape=(len(energies),) * 2)
    return matrix, weights - np.log(np.exp(weights).sum())


def double_well(shape, barrier, tilt=0.2, reach=2):
    first, *others = np.meshgrid(*(np.linspace(-reach, reach, cells) for cells in shape), indexing="ij")
    energies = barrier * ((first**2 - 1) ** 2 + tilt * first + sum(other**2 for other in others))
    return thermal(lattice_pairs(shape), energies)


def from_loops(size, loops, generator, decades=30):
    """Flows round random loops balance everywhere, so any probabilities are stationary for flow / P."""
    probabilities = 10 ** -generator.uniform(0, decades, size)
    probabilities /= probabilities.sum()
    cycles = [generator.permutation(size)]
    cycles += [generator.choice(size, min(size, 3), replace=False) for _ in range(loops)]
    sources = np.concatenate(cycles)
    targets = np.concatenate([np.roll(cycle, 1) for cycle in cycles])
    flows = np.concatenate([np.full(len(cycle), 10 ** generator.uniform(-9, 0)) for cycle in cycles])
    rates = sparse.csr_array((flows / probabilities[sources], (sources, targets)), shape=(size, size))
    return rates, probabilities


def exact_climb_times(up, down, size):
    """Mean times to step off the top of a ladder, as exact rationals."""
    steps = [1 / Fraction(up)]
    for _ in range(size - 1):
        steps.append((1 + Fraction(down) * steps[-1]) / Fraction(up))
    return np.array([float(total) for total in np.cumsum(steps[::-1])[::-1]])


def ladder(up, down, size):
    return sparse.diags_array([up, down], offsets=[1, -1], shape=(size, size), dtype=float, format="csr")


def ring(forward, backward, size):
    step = sparse.csr_array(np.roll(np.eye(size), 1, axis=1))
    return sparse.csr_array(forward * step + backward * step.T)


@pytest.fixture(scope="session")
def build():
    builders = (
        lattice_pairs,
        hypercube_pairs,
        thermal,
        double_well,
        from_loops,
        exact_climb_times,
        ladder,
        ring,
    )
    return SimpleNamespace(**{builder.__name__: builder for builder in builders})
