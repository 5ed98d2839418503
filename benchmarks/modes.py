"""The slowest modes of oscillators, which lie far along the imaginary axis."""

import warnings
from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, eigs, splu

import nessfp as nf
from benchmarks.measure import Case, Job, Peer

LIMIT_CYCLE = ["x*(1 - x^2 - y^2) - y", "y*(1 - x^2 - y^2) + x"]
TRUE_DECAY = 0.0102122
Posed = Callable[[int], tuple[nf.Langevin, nf.Grid]]


def limit_cycle(cells: int) -> tuple[nf.Langevin, nf.Grid]:
    return nf.Langevin(LIMIT_CYCLE, diffusion=0.01), nf.Grid([(-1.52, 1.52)] * 2, cells)


def van_der_pol(cells: int) -> tuple[nf.Langevin, nf.Grid]:
    return nf.Langevin(["y", "(1 - x^2)*y - x"], diffusion=0.02), nf.Grid([(-3, 3), (-4, 4)], cells)


def brusselator(cells: int) -> tuple[nf.Langevin, nf.Grid]:
    """P* underflows in the corners."""
    model = nf.Langevin(["1 - 4*x + x^2*y", "3*x - x^2*y"], diffusion=0.005)
    return model, nf.Grid([(0, 4.5), (0, 5.5)], cells)


def our_modes(cells: int, *, posed: Posed) -> Job:
    """From the formulas, with the coarser grids that give the error."""
    model, grid = posed(cells)
    warnings.simplefilter("ignore", nf.AccuracyWarning)  # these cells are coarse for so weak a noise
    return lambda: model.modes(3, grid).eigenvalues[1:2]


def told_arpack(cells: int, *, posed: Posed, shift: complex) -> Job:
    """It gets the matrix and a shift beside the answer, and so cannot tell whether a slower mode exists."""
    model, grid = posed(cells)
    matrix = model.discretize(grid).master_matrix

    def job() -> np.ndarray:
        shifted = sparse.csc_array(matrix - shift * sparse.eye_array(grid.size))
        factors = splu(shifted, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
        inverse = LinearOperator(shifted.shape, factors.solve, dtype=complex)
        return shift + 1 / eigs(inverse, 1, v0=np.ones(grid.size), ncv=12, tol=1e-10)[0]

    return job


def default_call(diffusion: float) -> Job:
    return lambda: nf.Langevin(LIMIT_CYCLE, diffusion=diffusion).modes(3).eigenvalues[1:2]


def told_on_its_grid(diffusion: float) -> Job:
    """On the finest matrix of the default call. Its answer is not extrapolated."""
    model = nf.Langevin(LIMIT_CYCLE, diffusion=diffusion)
    grid = model.modes(3).grid
    return told_arpack(0, posed=lambda _: (model, grid), shift=1j - diffusion)


def decay_error(ours: np.ndarray, _: np.ndarray) -> float:
    return abs(-ours[0].real / TRUE_DECAY - 1)


def _case(name: str, posed: Posed, shift: complex) -> Case:
    peer = Peer("ARPACK, told the shift", partial(told_arpack, posed=posed, shift=shift), 1 / 5)
    title = f"Three slowest modes of {name} at 256 x 256"
    return Case("modes", title, 256, 160, partial(our_modes, posed=posed), (peer,))


CASES = (
    _case("a limit cycle", limit_cycle, -0.01 + 1j),
    _case("the van der Pol oscillator", van_der_pol, -0.02 + 0.93j),
    _case("the Brusselator", brusselator, -0.02 + 0.88j),
    Case(
        "modes",
        "The limit cycle with no grid given; its decay is compared with the true one",
        0.01,
        0.1,
        default_call,
        (Peer("ARPACK, told the shift", told_on_its_grid, 1 / 5),),
        tolerance=1e-3,
        difference=decay_error,
    ),
)
