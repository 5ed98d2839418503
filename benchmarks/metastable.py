"""Chains in three dimensions that mix slowly, solved by aggregation."""

from functools import partial

import numpy as np

import nessfp as nf
from benchmarks.chains import Shape, lattice_rates, pardiso
from benchmarks.measure import Case, Job, Peer

MODEL = nf.Langevin(["x - x^3 - y/4", "x/4 - y - z/2", "-z + y/2"], diffusion=0.01)
BOUNDS = [(-2, 2), (-1, 1), (-1, 1)]


def probabilities(cells: int, method: str = "auto") -> Job:
    rates = MODEL.discretize(nf.Grid(BOUNDS, cells)).rates
    return lambda: nf.Chain(rates).steady_state(method).probabilities


def eliminated_at_half(cells: int) -> Job:
    return probabilities(cells // 2, "elimination")


def from_formulas(cells: int) -> Job:
    return lambda: MODEL.steady_state(nf.Grid(BOUNDS, cells)).density.ravel()


def lattice(shape: Shape) -> Job:
    rates = lattice_rates(shape)
    # The warm-up is small, and would be eliminated.
    method = "auto" if rates.shape[0] > 10**5 else "iteration"
    return lambda: nf.Chain(rates).steady_state(method).probabilities


def in_every_state(ours: np.ndarray, theirs: np.ndarray) -> float:
    return float(np.abs(ours / theirs - 1).max())


def asymmetry(ours: np.ndarray, theirs: np.ndarray) -> float:
    """The model is odd, so each state is as likely as its image in the other well. No solver is told."""
    return max(in_every_state(each, each[::-1]) for each in (ours, theirs))


TITLE = "Two stirred wells, 25 kT deep"
HALF = Peer("elimination of 64^3", eliminated_at_half, 1 / 5)
CASES = (
    Case(
        "metastable",
        f"{TITLE}, 64^3 cells: iteration, compared in every state",
        64,
        16,
        partial(probabilities, method="iteration"),
        (Peer("elimination", partial(probabilities, method="elimination"), 3),),
        difference=in_every_state,
    ),
    Case(
        "metastable",
        f"{TITLE}, 128^3 cells: Chain(rates).steady_state()",
        128,
        56,
        probabilities,
        (HALF,),
        difference=asymmetry,
        memory_target_gib=4,
    ),
    Case(
        "metastable",
        f"{TITLE}, 128^3 cells: from formulas, with the judging of the grid",
        128,
        56,
        from_formulas,
        (HALF._replace(target=None),),
        difference=asymmetry,
        memory_target_gib=4,
    ),
    Case(
        "metastable",
        "Lattice of 64 x 64 x 64, by the method that Chain(rates).steady_state() chooses",
        (64,) * 3,
        (12,) * 3,
        lattice,
        pardiso(15)[:1],
    ),
)
