"""Lyapunov equations: one large, and a stack of small ones. The design of a network."""

import numpy as np
from scipy.linalg import cho_factor, cho_solve, solve_continuous_lyapunov

import nessfp as nf
from benchmarks.measure import Case, Job, Peer


def large_model(size: int) -> tuple[np.ndarray, np.ndarray]:
    coupling, sigma = np.random.default_rng(0).normal(size=(2, size, size)) / np.sqrt(size)
    return coupling + 1.5 * np.eye(size), sigma @ sigma.T


def our_large(size: int) -> Job:
    force, noise = large_model(size)
    return lambda: nf.OrnsteinUhlenbeck(force, noise=noise).steady_state().covariance


def slicot_large(size: int) -> Job:
    from slycot import sb03md57

    force, noise = large_model(size)
    return lambda: sb03md57(force.T.copy(order="F"), C=noise.copy(order="F"), job="X")[2]


def scipy_large(size: int) -> Job:
    force, noise = large_model(size)
    return lambda: solve_continuous_lyapunov(force, noise)


def stacked_forces(count: int) -> np.ndarray:
    return 0.2 * np.random.default_rng(0).normal(size=(count, 3, 3)) + 2 * np.eye(3)


def our_stack(count: int) -> Job:
    forces = stacked_forces(count)
    return lambda: nf.OrnsteinUhlenbeck(forces, noise=np.eye(3)).steady_state().covariance


def scipy_stack(count: int) -> Job:
    forces, noise = stacked_forces(count), np.eye(3)
    return lambda: [solve_continuous_lyapunov(force, noise) for force in forces]


def network(size: int) -> tuple[np.ndarray, np.ndarray]:
    """The graph and the covariance of F = I − W, with four inputs to each node and a diagonal noise."""
    random, couplings = np.random.default_rng(0), np.zeros((size, size))
    for node in range(size):
        inputs = (node + 1 + random.choice(size - 1, 4, replace=False)) % size
        couplings[node, inputs] = random.uniform(0.05, 0.25, 4)
    noise = np.diag(random.uniform(0.5, 1.5, size))
    return couplings != 0, solve_continuous_lyapunov(np.eye(size) - couplings, noise)


def our_network(size: int) -> Job:
    edges, covariance = network(size)

    def job() -> np.ndarray:
        design = nf.design.structured(covariance, None, force=np.eye(size), mask=edges, noise=[None] * size)
        return np.append(design.model.force[edges], design.model.noise.diagonal())

    return job


def normal_equations(size: int) -> Job:
    """Least squares for F C + C Fᵀ = N in the couplings and the temperatures, with no checks."""
    edges, covariance = network(size)

    def job() -> np.ndarray:
        heads, tails = np.nonzero(edges)
        square, crossed = covariance @ covariance, covariance[np.ix_(tails, heads)]
        couplings = 2 * ((heads[:, None] == heads) * square[np.ix_(tails, tails)] + crossed * crossed.T)
        mixed = -2 * (heads[:, None] == np.arange(size)) * covariance[tails]
        gram = np.block([[couplings, mixed], [mixed.T, np.eye(size)]])
        return cho_solve(cho_factor(gram), np.append(-4 * square[edges], 2 * covariance.diagonal()))

    return job


SLICOT = Peer("SLICOT", slicot_large, 1)
CASES = (
    Case("lyapunov", "Lyapunov, n = 1,500", 1500, 100, our_large, (SLICOT,)),
    Case("lyapunov", "Lyapunov, n = 2,000", 2000, 100, our_large, (SLICOT, Peer("SciPy", scipy_large, 10))),
    Case(
        "stack", "A stack of 30,000 3 x 3 models", 30_000, 300, our_stack, (Peer("SciPy", scipy_stack, 30),)
    ),
    Case(
        "design",
        "A network of 500 nodes from its covariance",
        500,
        50,
        our_network,
        (Peer("Normal equations", normal_equations, 1 / 3),),
        memory_target_gib=2,
    ),
    Case("growth", "Lyapunov, n = 4,750", 4750, 100, our_large),
    Case("growth", "A stack of 300,000 3 x 3 models", 300_000, 300, our_stack),
)
