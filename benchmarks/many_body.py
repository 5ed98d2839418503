"""The open TASEP with all rates one. Each job returns its relative error against an exact result."""

import math

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import eigs

import nessfp as nf
from benchmarks.measure import Case, Contender, Job, Peer


def tasep_rates(sites: int) -> sparse.csr_array:
    """Bit 0 is the entrance."""
    states = np.arange(2**sites, dtype=np.int32)
    moves = [(1, 0), (1 << sites - 1, 1 << sites - 1), *((3 << site, 1 << site) for site in range(sites - 1))]
    sources = [states[states & mask == pattern] for mask, pattern in moves]
    targets = np.concatenate([source ^ mask for source, (mask, _) in zip(sources, moves, strict=True)])
    return sparse.csr_array((np.ones(len(targets)), (np.concatenate(sources), targets)))


def current_error(current: float, sites: int) -> float:
    return float(current / ((sites + 2) / (4 * sites + 2)) - 1)


def worse_error(ours: np.ndarray, theirs: np.ndarray) -> float:
    return float(max(abs(ours), abs(theirs)))


def our_steady_state(sites: int) -> Job:
    rates = tasep_rates(sites)
    return lambda: current_error(nf.Chain(rates).steady_state().probabilities[::2].sum(), sites)


def our_model(sites: int) -> Job:
    """Here bit 0 is the exit."""
    return lambda: current_error(nf.models.tasep(sites).steady_state().probabilities[1::2].sum(), sites)


def arpack_steady_state(sites: int) -> Job:
    rates = tasep_rates(sites)
    # Without the shift, ARPACK misses the eigenvalue zero. The tolerance is the loosest that gives 1e-9.
    matrix = sparse.csr_array(rates.T + sparse.diags_array(1 - rates.sum(axis=1)))
    options = {"k": 1, "which": "LR", "tol": 1e-9, "ncv": 12, "v0": np.ones(2**sites)}

    def job() -> float:
        weights = eigs(matrix, **options)[1][:, 0].real
        return current_error(weights[::2].sum() / weights.sum(), sites)

    return job


def our_time_to_fill(sites: int) -> Job:
    """By Kac's lemma the full lattice recurs after 1 / P*, which is a Catalan number."""
    rates, full = tasep_rates(sites), 2**sites - 1
    recurrence = math.comb(2 * sites + 2, sites + 1) // (sites + 2)
    return lambda: (1 + nf.Chain(rates).mean_first_passage_time(full)[full // 2]) / recurrence - 1


def our_committor(sites: int) -> Job:
    """Exchanging particles with holes and left with right turns q into 1 - q."""
    rates, full = tasep_rates(sites), 2**sites - 1
    states = np.arange(full + 1)
    images = full - sum((states >> site & 1) << sites - 1 - site for site in range(sites))

    def job() -> float:
        chances = np.asarray(nf.Chain(rates).committor(0, full))
        return float(np.abs(chances + chances[images] - 1).max())

    return job


def tasep_case(title: str, ours: Contender, peer: Peer) -> Case:
    title = f"Open TASEP with 2^20 states: {title}"
    return Case("tasep", title, 20, 15, ours, (peer,), tolerance=1e-9, difference=worse_error)


STEADY_STATE = Peer("its steady state", our_steady_state, 0.1)
CASES = (
    tasep_case("the steady state", our_steady_state, Peer("ARPACK", arpack_steady_state, 30)),
    tasep_case("passage times to the full lattice", our_time_to_fill, STEADY_STATE),
    tasep_case("the committor from the empty to the full lattice", our_committor, STEADY_STATE),
    Case("growth", "Open TASEP with 2^23 states", 23, 15, our_steady_state),
    Case("growth", "Open TASEP with 2^25 states", 25, 15, our_steady_state, memory_target_gib=12),
    Case("growth", "The same from models.tasep", 25, 15, our_model, memory_target_gib=12),
)
