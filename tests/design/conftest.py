import numpy as np
import pytest


@pytest.fixture
def random_target():
    """A covariance, a circulation and a noise."""

    def draw(seed, dimension):
        first, second, third = np.random.default_rng(seed).normal(size=(3, dimension, dimension))
        covariance, noise = (root @ root.T / dimension + 0.1 * np.eye(dimension) for root in (first, second))
        return covariance, (third - third.T) / np.sqrt(dimension), noise

    return draw
