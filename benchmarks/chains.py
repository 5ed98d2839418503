"""Stationary vectors of lattices and dense chains, and evolution in time."""

import math
from functools import partial

import numpy as np
from scipy import sparse
from scipy.linalg import lu_factor, lu_solve
from scipy.sparse.linalg import expm_multiply, splu

import nessfp as nf
from benchmarks.measure import Case, Job, Peer

Shape = tuple[int, ...]


def lattice_rates(shape: Shape) -> sparse.csr_array:
    """A tilted, stirred double well on a lattice, as a bare matrix."""
    index = np.arange(math.prod(shape), dtype=np.int32).reshape(shape)
    x, y, *rest = np.meshgrid(*(np.linspace(-2, 2, cells) for cells in shape), indexing="ij", sparse=True)
    drift = [4 * x * (1 - x * x) - 0.2 - y, x - 2 * y, *(-2 * z for z in rest)]
    rates = sparse.csr_array((index.size, index.size))
    for axis, cells in enumerate(shape):
        lower, upper = (index.take(range(start, cells - 1 + start), axis).ravel() for start in (0, 1))
        bias = np.exp(np.broadcast_to(drift[axis], shape).ravel()[lower] * 4 / cells)
        pairs = (np.concatenate([lower, upper]), np.concatenate([upper, lower]))
        rates += sparse.csr_array(
            (np.concatenate([bias, 1 / bias]) * cells**2 / 32, pairs), shape=rates.shape
        )
    return rates


def master_matrix(rates: sparse.csr_array) -> sparse.csr_array:
    return sparse.csr_array(rates.T - sparse.diags_array(rates.sum(axis=1)))


def pinned_system(shape: Shape) -> tuple[sparse.csr_array, np.ndarray]:
    """The peers' input, built outside their time: a leak and a source at the centre make W regular."""
    matrix = -master_matrix(lattice_rates(shape))
    source = np.zeros(matrix.shape[0])
    source[np.ravel_multi_index(tuple(cells // 2 for cells in shape), shape)] = matrix.diagonal().max()
    return sparse.csr_array(matrix + sparse.diags_array(source)), source


def normalised(weights: np.ndarray) -> np.ndarray:
    return weights / weights.sum()


def our_lattice(shape: Shape) -> Job:
    rates = lattice_rates(shape)
    return lambda: nf.Chain(rates).steady_state("elimination").probabilities


def pardiso_lattice(shape: Shape, *, ordering: int) -> Job:
    from pypardiso import PyPardisoSolver

    matrix, source = pinned_system(shape)
    matrix = sparse.csr_matrix(matrix)

    def job() -> np.ndarray:
        # Structurally symmetric, with no scaling, matching or refinement: the matrix needs none.
        solver = PyPardisoSolver(mtype=1)
        for parameter, value in {1: 1, 2: ordering, 8: 0, 10: 13, 11: 0, 13: 0}.items():
            solver.set_iparm(parameter, value)
        weights = solver.solve(matrix, source)
        solver.free_memory(everything=True)
        return normalised(weights)

    return job


def superlu_lattice(shape: Shape) -> Job:
    matrix, source = pinned_system(shape)
    matrix = matrix.tocsc()
    options = {"permc_spec": "MMD_AT_PLUS_A", "diag_pivot_thresh": 0, "options": {"SymmetricMode": True}}
    return lambda: normalised(splu(matrix, **options).solve(source))


def dense_rates(size: int) -> np.ndarray:
    rates = np.random.default_rng(0).random((size, size))
    np.fill_diagonal(rates, 0)
    return rates


def our_dense(size: int) -> Job:
    rates = dense_rates(size)
    return lambda: nf.Chain(rates).steady_state().probabilities


def quantecon_dense(size: int) -> Job:
    from quantecon import gth_solve

    rates = dense_rates(size)
    return lambda: gth_solve(rates)


def lapack_dense(size: int) -> Job:
    """One balance gives way to the sum of the probabilities. Nothing is checked."""
    rates = dense_rates(size)
    matrix = np.asfortranarray(rates.T - np.diag(rates.sum(axis=1)))
    matrix[-1] = 1
    total = np.append(np.zeros(size - 1), 1)
    return lambda: lu_solve(lu_factor(matrix, check_finite=False), total, check_finite=False)


def deeptime_dense(size: int) -> Job:
    from deeptime.markov.tools.analysis import stationary_distribution

    transitions = dense_rates(size) / size
    np.fill_diagonal(transitions, 1 - transitions.sum(axis=1))
    return lambda: stationary_distribution(transitions, check_inputs=False)


def relaxation(cells: int) -> tuple[sparse.csr_array, np.ndarray]:
    """A rotating trap whose relaxation time is one, and a displaced start."""
    grid = nf.Grid([(-6, 6)] * 2, (cells, cells))
    rates = nf.Langevin(["-x - y", "x - y"], diffusion=1).discretize(grid).rates
    return rates, normalised(np.exp(-2 * ((grid.points - [2, 0]) ** 2).sum(axis=-1)).ravel())


def our_evolution(cells: int) -> Job:
    rates, start = relaxation(cells)
    return lambda: nf.Chain(rates).evolve(start, [10.0])[-1]


def scipy_evolution(cells: int) -> Job:
    rates, start = relaxation(cells)
    matrix = 10 * master_matrix(rates)
    return lambda: expm_multiply(matrix, start, traceA=matrix.trace())


def lattice_case(shape: Shape, *peers: Peer, memory: float | None = None, group: str = "lattices") -> Case:
    title = f"Chain(rates) by elimination, lattice of {' x '.join(map(str, shape))}"
    return Case(group, title, shape, (12,) * len(shape), our_lattice, peers, memory_target_gib=memory)


def pardiso(target: float) -> tuple[Peer, Peer]:
    return (
        Peer("PARDISO, threaded METIS", partial(pardiso_lattice, ordering=3), target),
        Peer("PARDISO, minimum degree", partial(pardiso_lattice, ordering=0), target),
    )


CASES = (
    lattice_case((512, 512), *pardiso(8), Peer("SuperLU", superlu_lattice, 3)),
    lattice_case((1024, 1024), pardiso(8)[0], memory=2),
    lattice_case((40, 40, 40), *pardiso(4)),
    lattice_case((64, 64, 64), pardiso(4)[0], memory=6),
    Case(
        "dense",
        "A dense chain of 3,000 states",
        3000,
        200,
        our_dense,
        (
            Peer("QuantEcon gth_solve", quantecon_dense, 10),
            Peer("deeptime (LU)", deeptime_dense, 1),
            Peer("LAPACK, bare LU", lapack_dense, 1),
        ),
    ),
    Case(
        "evolve",
        "evolve on a 256 x 256 grid, to ten relaxation times",
        256,
        32,
        our_evolution,
        (Peer("expm_multiply", scipy_evolution, 10),),
    ),
    lattice_case((1620, 1620), group="growth"),
    lattice_case((86, 86, 86), group="growth"),
    Case("growth", "A dense chain of 9,500 states", 9500, 200, our_dense),
    Case("growth", "evolve on an 810 x 810 grid", 810, 32, our_evolution),
)
