import csv
from pathlib import Path

import numpy as np
import pytest
from scipy import sparse

import nessfp as nf


@pytest.fixture(scope="session")
def emre():
    with (Path(__file__).parents[2] / "examples" / "emre_rates.csv").open(encoding="utf-8") as file:
        rows = list(csv.DictReader(line for line in file if not line.startswith("#")))
    return nf.Chain({(int(row["from"]), int(row["to"])): float(row["rate"]) for row in rows})


@pytest.fixture(scope="session")
def random_chain():
    """An irreducible chain: a two-way ring, and further links that may be one-way."""

    def build(seed, size=5, spread=1.0, one_way=False, discrete=False):
        random = np.random.default_rng(seed)
        ring = np.roll(np.eye(size, dtype=bool), 1, axis=1)
        extra = random.random((size, size)) < 0.3
        is_linked = ring | ring.T | extra | (False if one_way else extra.T)
        rates = np.exp(spread * random.standard_normal((size, size))) * is_linked
        if discrete:
            rates += np.eye(size)
            return nf.Chain.from_transition_matrix(rates / rates.sum(axis=1, keepdims=True))
        np.fill_diagonal(rates, 0)
        return nf.Chain(rates)

    return build


@pytest.fixture(scope="session")
def line():
    """A birth-death chain from its upward and downward rates."""
    return lambda upward, downward: nf.Chain(
        sparse.diags_array([upward, downward], offsets=[1, -1], dtype=float)
    )


@pytest.fixture(scope="session")
def assert_same_steady_state():
    """Compares through a plain null vector, which shares no code with the package."""

    def solved(chain):
        rates = chain.rates.toarray()
        master = rates.T - np.diag(rates.sum(axis=1))
        probabilities = np.linalg.svd(master)[2][-1]
        flows = (probabilities / probabilities.sum())[:, None] * rates
        return probabilities / probabilities.sum(), flows - flows.T

    def check(chain, other):
        for ours, theirs in zip(solved(chain), solved(other), strict=True):
            np.testing.assert_allclose(ours, theirs, rtol=1e-8, atol=1e-11)

    return check
