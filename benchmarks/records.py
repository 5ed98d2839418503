"""Records of linear models with known answers, made without the package."""

import numpy as np
from scipy import linalg

GYRATOR = np.array([[1, 0.5], [0.5, 1]]), np.diag([4.0, 1.0])
OSCILLATOR = np.array([[0, -1], [4.0, 1]]), np.diag([0, 2.0])
PUSHED = np.array([[1, -1], [0, 0.1]]), np.diag([2, 0.2])


def network(nodes: int, links: float = 8, seed: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """F and N of nodes that decay at the rate 1, each excited by about `links` others."""
    random = np.random.default_rng(seed)
    weights = random.uniform(0.2, 1, (nodes, nodes)) * (random.random((nodes, nodes)) < links / nodes)
    np.fill_diagonal(weights, 0)
    weights *= 0.7 / np.abs(np.linalg.eigvals(weights)).max()
    return np.eye(nodes) - weights, np.diag(random.uniform(0.5, 1.5, nodes))


def records(force: np.ndarray, noise: np.ndarray, gaps: np.ndarray, count: int, seed: int = 0) -> np.ndarray:
    """(count, samples, d), in the steady state. Each sample comes its gap after the one before."""
    covariance = linalg.solve_continuous_lyapunov(force, noise)
    distinct, kinds = np.unique(gaps, return_inverse=True)
    propagators = linalg.expm(-force * distinct[:, None, None])
    roots = np.linalg.cholesky(covariance - propagators @ covariance @ propagators.mT)
    paths = np.random.default_rng(seed).normal(size=(len(gaps), count, len(force)))
    paths[0] = paths[0] @ np.linalg.cholesky(covariance).T
    for sample, kind in enumerate(kinds[1:], 1):
        paths[sample] = paths[sample] @ roots[kind].T + paths[sample - 1] @ propagators[kind].T
    return paths.transpose(1, 0, 2)


def entropy_production(force: np.ndarray, noise: np.ndarray) -> float:
    covariance = linalg.solve_continuous_lyapunov(force, noise)
    velocity = force - noise / 2 @ np.linalg.inv(covariance)
    return float(np.trace(velocity.T @ np.linalg.solve(noise / 2, velocity) @ covariance))
