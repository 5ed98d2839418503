from fractions import Fraction

import numpy as np
import pytest


def _exact_covariance(force, noise):
    """Solve F C + C Fᵀ = N in rational arithmetic, for the floats exactly as given."""
    dimension = len(force)
    pairs = [(row, column) for row in range(dimension) for column in range(row, dimension)]
    place = {pair: index for index, pair in enumerate(pairs)}
    place |= {pair[::-1]: index for pair, index in place.items()}
    rows = []
    for row, column in pairs:
        equation = [Fraction(0)] * len(pairs) + [Fraction(float(noise[row][column]))]
        for inner in range(dimension):
            equation[place[inner, column]] += Fraction(float(force[row][inner]))
            equation[place[row, inner]] += Fraction(float(force[column][inner]))
        rows.append(equation)
    for step in range(len(rows)):
        pivot = next(index for index in range(step, len(rows)) if rows[index][step])
        rows[step], rows[pivot] = rows[pivot], rows[step]
        rows[step] = [entry / rows[step][step] for entry in rows[step]]
        for index, row in enumerate(rows):
            if index != step and row[step]:
                rows[index] = [
                    mine - row[step] * theirs for mine, theirs in zip(row, rows[step], strict=True)
                ]
    return np.array([[float(rows[place[i, j]][-1]) for j in range(dimension)] for i in range(dimension)])


@pytest.fixture
def exact_error():
    """The error of a covariance, in units of the true standard deviations."""

    def measure(covariance, force, noise):
        exact = _exact_covariance(force, noise)
        spreads = np.sqrt(np.diag(exact))
        return np.abs((covariance - exact) / np.outer(spreads, spreads)).max()

    return measure


@pytest.fixture
def random_model():
    """A stable force and a definite noise."""

    def draw(seed, dimension, stack=()):
        random = np.random.default_rng(seed)
        force, root = random.normal(size=(2, *stack, dimension, dimension)) / np.sqrt(dimension)
        shift = 0.3 - np.linalg.eigvals(force).real.min(axis=-1)
        return force + shift[..., None, None] * np.eye(dimension), root @ root.mT + 0.2 * np.eye(dimension)

    return draw


@pytest.fixture
def spring_chain():
    """Arguments for unit masses between walls, positions first, with a bath at each end."""

    def build(masses, left, right, friction=0.7):
        springs = 2 * np.eye(masses) - np.eye(masses, k=1) - np.eye(masses, k=-1)
        frictions, temperatures = np.zeros((2, masses))
        frictions[[0, -1]], temperatures[[0, -1]] = friction, (left, right)
        return {
            "force": np.block([[np.zeros((masses, masses)), -np.eye(masses)], [springs, np.diag(frictions)]]),
            "diffusion": np.concatenate([np.zeros(masses), frictions * temperatures]),
            "odd": range(masses, 2 * masses),
        }

    return build
