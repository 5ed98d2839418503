"""Data made without the package's own simulator."""

import numpy as np
import pytest
from scipy import linalg


def _linear_paths(force, noise, dt, samples, paths=1, seed=0, start=None):
    random = np.random.default_rng(seed)
    force, noise = np.array(force, float), np.array(noise, float)
    covariance = linalg.solve_continuous_lyapunov(force, noise)
    propagator = linalg.expm(-force * dt)
    kicks = np.linalg.cholesky(covariance - propagator @ covariance @ propagator.T)
    positions = random.normal(size=(samples, paths, len(force))) @ kicks.T
    stationary = random.normal(size=(paths, len(force))) @ np.linalg.cholesky(covariance).T
    positions[0] = stationary if start is None else start
    for sample in range(1, samples):
        positions[sample] += positions[sample - 1] @ propagator.T
    return positions.transpose(1, 0, 2)


def _heun_paths(drift, dimension, dt, samples, paths, sigma=lambda _: 1.0, substeps=4, burn_in=150):
    random = np.random.default_rng(0)
    points, step = np.zeros((paths, dimension)), dt / substeps
    positions = np.empty((paths, samples, dimension))
    for sample in range(-burn_in, samples):
        for _ in range(substeps):
            kick = sigma(points) * random.normal(scale=step**0.5, size=points.shape)
            velocity = drift(points)
            points = points + (velocity + drift(points + velocity * step + kick)) * step / 2 + kick
        positions[:, max(sample, 0)] = points
    return positions


@pytest.fixture(scope="session")
def linear_paths():
    return _linear_paths


@pytest.fixture(scope="session")
def heun_paths():
    return _heun_paths
