"""From formulas to P*, K* and entropy production on a grid."""

from functools import partial

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

import nessfp as nf
from benchmarks.measure import Case, Job, Peer

DRIFT = ["x - x^3 - y", "x - y"]
HALF_WIDTH = 4.0


def box(cells: int) -> nf.Grid:
    return nf.Grid([(-HALF_WIDTH, HALF_WIDTH)] * 2, (cells, cells))


def our_route(cells: int, *, method: str) -> Job:
    def job() -> np.ndarray:
        state = nf.Langevin(DRIFT, diffusion=0.5).steady_state(box(cells), method=method)
        if not (np.isfinite(state.current).all() and state.entropy_production > 0):
            raise RuntimeError("the stirred well has lost its current")
        return state.density

    return job


def bare_solve(cells: int) -> Job:
    grid = box(cells)
    rates = nf.Langevin(DRIFT, diffusion=0.5).discretize(grid).rates
    return lambda: nf.Chain(rates).steady_state().probabilities.reshape(grid.shape) / grid.cell_volume


def plain_fipy(cells: int) -> Job:
    """It stops at P*, with no currents and no entropy production."""
    import fipy

    def job() -> np.ndarray:
        spacing = 2 * HALF_WIDTH / cells
        mesh = fipy.Grid2D(nx=cells, ny=cells, dx=spacing, dy=spacing) + np.full((2, 1), -HALF_WIDTH)
        x, y = np.array(mesh.faceCenters)
        drift = fipy.FaceVariable(mesh=mesh, rank=1, value=np.array([x - x * x * x - y, x - y]))
        equation = fipy.ExponentialConvectionTerm(drift) - fipy.DiffusionTerm(0.5)
        equation.cacheMatrix()
        equation.justResidualVector(var=fipy.CellVariable(mesh=mesh, value=0.0))
        source = np.zeros(cells * cells)
        source[cells * (cells + 1) // 2] = 1
        matrix = sparse.csc_array(equation.matrix.matrix + sparse.diags_array(source))
        factors = splu(matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
        weights = factors.solve(source).reshape(cells, cells).T
        return weights / (weights.sum() * spacing**2)

    return job


CASES = (
    Case(
        "fields",
        "Formulas to P*, K* and entropy production at 512 x 512, by the chain route",
        512,
        96,
        partial(our_route, method="chain"),
        (Peer("the bare solve", bare_solve, 0.84),),
    ),
    Case(
        "fields",
        "The same by the FiPy route",
        512,
        96,
        partial(our_route, method="fipy"),
        (
            Peer("the chain route", partial(our_route, method="chain"), 1 / 2),
            Peer("plain FiPy with splu", plain_fipy, 1),
        ),
        tolerance=1e-3,  # the script takes the drift at face centres, so the two differ at second order
    ),
    Case("growth", "The chain route at 1620 x 1620", 1620, 96, partial(our_route, method="chain")),
)
