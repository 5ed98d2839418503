import math
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import nessfp as nf
from nessfp import chains, models

RING = {(0, 1): 0.1, (1, 2): 0.1, (2, 0): 0.1}
WEIGHTS = [0.5, 0.3, 0.2]


def gap(chain):
    eigenvalues = np.linalg.eigvals(chain.master_matrix.toarray())
    return np.sort(1 - np.abs(1 + eigenvalues) if chain.is_discrete else -eigenvalues.real)[1]


@given(seed=st.integers(0, 10**6), size=st.integers(3, 7), one_way=st.booleans(), discrete=st.booleans())
def test_every_transformation_keeps_the_steady_state(
    random_chain, assert_same_steady_state, seed, size, one_way, discrete
):
    chain = random_chain(seed, size, one_way=one_way, discrete=discrete)
    state = chain.steady_state()
    wanted = 3 * min(state.entropy_production, 10 * abs(state.currents).sum())
    target = {"probabilities": state.probabilities, "currents": state.currents, "discrete": discrete}
    smallest = state.probabilities[:, None] * chain.rates.toarray()
    members = {
        "same": nf.Chain.from_steady_state(**target, traffic=state.traffic),
        "calmer": nf.Chain.from_steady_state(**target, traffic=(state.traffic + abs(state.currents)) / 2),
        "built": nf.Chain.from_steady_state(**target, entropy_production=wanted),
        "tuned": chains.with_entropy_production(chain, wanted),
        "one-way": chains.maximally_asymmetric(chain),
        "less": chains.add_balanced_rates(
            chain, {(0, 1): -0.5 * min(smallest[0, 1], smallest[1, 0]) / state.probabilities[0]}
        ),
    }
    for member in members.values():
        assert_same_steady_state(chain, member)
        assert chains.are_equivalent(chain, member)
        assert member.is_discrete == discrete
        assert not discrete or member.rates.sum(axis=1).max() <= 1 + 1e-12
    np.testing.assert_allclose(members["same"].rates.toarray(), chain.rates.toarray(), rtol=1e-10)
    assert members["built"].steady_state().entropy_production == pytest.approx(wanted, rel=1e-9)
    assert members["tuned"].steady_state().entropy_production == pytest.approx(wanted, rel=1e-9)
    assert members["one-way"].rates.multiply(members["one-way"].rates.T).nnz == 0
    by_difference = chains.probabilities_from_difference(chain, members["calmer"])
    np.testing.assert_allclose(by_difference, state.probabilities, rtol=1e-9)


def test_the_split_and_the_symmetrised_matrix(random_chain):
    chain = random_chain(0, one_way=True)
    state, master = chain.steady_state(), chain.master_matrix.toarray()
    symmetric, antisymmetric = (part.toarray() for part in chains.split_flows(chain))
    flows = master * state.probabilities
    np.testing.assert_allclose(symmetric, (flows + flows.T) / 2, atol=1e-15)
    np.testing.assert_allclose(antisymmetric, (flows - flows.T) / 2, atol=1e-15)
    tilde, roots = chains.symmetrised_matrix(chain).toarray(), np.sqrt(state.probabilities)
    np.testing.assert_allclose(np.poly(tilde), np.poly(master), atol=1e-9)
    np.testing.assert_allclose(
        tilde - tilde.T, state.currents.T.toarray() / np.outer(roots, roots), atol=1e-13
    )


def test_the_symmetrised_matrix_survives_underflow(line):
    tilde = chains.symmetrised_matrix(line([1e-20] * 29, [1] * 29)).toarray()
    np.testing.assert_allclose([np.diag(tilde, 1), np.diag(tilde, -1)], 1e-10, rtol=1e-10)


def test_heavy_traffic_gives_the_papers_quadratic_entropy_production():
    state = nf.Chain.from_steady_state(WEIGHTS, RING, traffic=100).steady_state()
    assert state.entropy_production == pytest.approx(6 * 0.1**2 / 100, rel=1e-6)


def test_the_same_probabilities_are_not_enough():
    assert not chains.are_equivalent(models.biased_ring(3, 2, 1), models.biased_ring(3, 1, 2))
    assert not chains.are_equivalent(models.biased_ring(3, 2e-30, 1e-30), models.biased_ring(3, 3e-30, 1e-30))
    assert not chains.are_equivalent(nf.Chain([[0, 1], [1e-30, 0]]), nf.Chain([[0, 1], [2e-30, 0]]))
    assert chains.are_equivalent(models.biased_ring(3, 2, 1), models.biased_ring(3, Fraction(8), 7))
    reordered = nf.Chain(models.biased_ring(3, 1, 2).rates, states=[2, 1, 0])
    assert chains.are_equivalent(models.biased_ring(3, 2, 1), reordered)
    with pytest.raises(nf.ModelError, match="not equivalent"):
        chains.probabilities_from_difference(models.biased_ring(3, 2, 1), models.biased_ring(3, 5, 2))
    with pytest.raises(nf.ModelError, match=r"only within \{0, 1\}, \{2\}"):
        chains.probabilities_from_difference(
            models.biased_ring(), chains.add_balanced_rates(models.biased_ring(), {(0, 1): 1})
        )


def test_links_with_no_current_keep_the_chain_whole():
    loops = {(0, 1): 2, (1, 2): 3, (2, 0): 5, (1, 0): 1, (2, 1): 1, (0, 2): 1}
    loops |= {(source + 4, target + 4): 1.7 * rate for (source, target), rate in loops.items()}
    chain = nf.Chain({**loops, (2, 3): 0.3, (3, 2): 0.7, (3, 4): 1.1, (4, 3): 1.3, (6, 7): 0.9, (7, 6): 0.1})
    state = chain.steady_state()
    one_way = chains.maximally_asymmetric(chain)
    assert one_way.rates.nnz == 12
    built = nf.Chain.from_steady_state(
        state.probabilities, state.currents, entropy_production=0.2, states=chain.states
    )
    for member in (one_way, chains.with_entropy_production(chain, 0.2), built):
        assert chains.are_equivalent(chain, member)
        assert member.steady_state().entropy_production in (math.inf, pytest.approx(0.2))
    assert chains.are_equivalent(*[chains.maximally_asymmetric(nf.Chain({**loops, (2, 4): 1}))] * 2)


def test_equilibrium_targets_and_labels():
    chain = nf.Chain.from_steady_state({"a": 0.5, "b": 0.3, "c": 0.2}, {}, entropy_production=0)
    assert chain.states == ("a", "b", "c")
    assert chain.has_detailed_balance
    np.testing.assert_allclose(chain.steady_state().probabilities, WEIGHTS)
    named = nf.Chain.from_steady_state(
        WEIGHTS, {("x", "y"): 1, ("y", "z"): 1, ("z", "x"): 1}, entropy_production=math.inf
    )
    np.testing.assert_allclose(named.rates.sum(axis=1), 1 / np.array(WEIGHTS))
    assert named.states == ("x", "y", "z")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "exactly one"),
        ({"traffic": 1, "entropy_production": 1}, "exactly one"),
        ({"traffic": 0.05}, r"at least \|K\*\|"),
        ({"traffic": {(0, 1): 1, (1, 0): 2, (1, 2): 1, (0, 2): 1}}, "must be symmetric"),
        ({"traffic": np.ones((3, 3))}, "diagonal"),
        ({"traffic": 1, "currents": {(0, 1): 0.1, (1, 2): 0.1}}, "divergence.*leaves 0"),
        ({"entropy_production": 1, "currents": {**RING, (2, 0): 0.1001}}, "divergence"),
        ({"traffic": 1, "currents": {**RING, (1, 0): 0.1}}, "antisymmetric"),
        ({"traffic": {(0, 1): 1}, "currents": {}}, r"groups \{0, 1\}, \{2\}"),
        ({"traffic": 1, "probabilities": [0.5, 0.5, 0]}, "must be positive"),
        ({"traffic": 1, "probabilities": [1, 1, 1]}, "sum to 3"),
        ({"entropy_production": 0}, "always produces"),
        ({"entropy_production": -1}, "from 0 to inf"),
        ({"entropy_production": 1, "currents": {}}, "produces no entropy"),
        ({"entropy_production": 1e6}, "underflow"),
        ({"traffic": 0.3, "discrete": True}, "leaving 2 would sum to 1.5"),
        ({"entropy_production": 1e-3, "discrete": True}, "at least"),
        ({"entropy_production": 1, "discrete": True, "probabilities": [0.9, 0.05, 0.05]}, "currents alone"),
    ],
)
def test_a_target_that_does_not_fit_is_refused(arguments, message):
    with pytest.raises(nf.ModelError, match=message):
        nf.Chain.from_steady_state(**{"probabilities": WEIGHTS, "currents": RING, **arguments})


def test_the_least_entropy_production_of_discrete_time():
    # States 1 and 2 have 0.2 and 0.1 to spare, so the counter-flow between them fixes the other two.
    shared = np.linspace(0.01, 0.09, 10_001)
    least = (0.1 * np.log1p(0.1 / np.array([shared, 0.2 - shared, 0.1 - shared])).sum(axis=0)).min()
    chain = nf.Chain.from_steady_state(WEIGHTS, RING, entropy_production=1.0001 * least, discrete=True)
    assert chain.steady_state().entropy_production == pytest.approx(1.0001 * least, rel=1e-10)
    with pytest.raises(nf.ModelError, match=f"at least {str(least)[:6]}"):
        chains.with_entropy_production(chain, 0.9999 * least)


@pytest.mark.parametrize(
    ("chain", "changes", "message"),
    [
        (models.biased_ring(), {(0, 1): 1, (1, 0): 2}, "break detailed balance"),
        (models.biased_ring(), {(0, 1): -1.5}, "from 1 to 0 negative"),
        (nf.Chain([[0, 1], [3, 0]]), {(0, 1): -1}, "cut the chain"),
        (nf.Chain({(0, 1): 1}), {(0, 1): 1}, "transient"),
        (nf.Chain.from_transition_matrix([[0.5, 0.5], [0.5, 0.5]]), {(0, 1): 0.6}, "above 1"),
    ],
)
def test_a_change_that_leaves_the_class_is_refused(chain, changes, message):
    with pytest.raises(nf.ModelError, match=message):
        chains.add_balanced_rates(chain, changes)


def test_the_search_finds_the_fastest_known_chains(line):
    slow = line([0.01, 1, 0.2, 0.05, 0.3], [0.01, 1, 0.2, 0.05, 0.3])
    assert gap(chains.faster_relaxation(slow, 1)) == pytest.approx(1 - math.cos(math.pi / 6), rel=1e-2)
    assert gap(chains.faster_relaxation(slow, 1e-9, new_links=True)) == pytest.approx(1.2e-9, rel=1e-2, abs=0)
    sticky = nf.Chain.from_transition_matrix([[0.99, 0.01], [0.01, 0.99]])
    assert gap(chains.faster_relaxation(sticky)) == pytest.approx(1, abs=1e-2)


@pytest.mark.parametrize("discrete", [False, True])
@pytest.mark.parametrize("seed", range(2))
def test_a_faster_member_stays_in_the_class_and_the_budget(
    random_chain, assert_same_steady_state, seed, discrete
):
    chain = random_chain(seed, size=6, spread=1.5, one_way=True, discrete=discrete)
    faster = chains.faster_relaxation(chain)
    assert_same_steady_state(chain, faster)
    assert faster.rates.sum(axis=1).max() <= (1 if discrete else chain.rates.sum(axis=1).max()) * (1 + 1e-12)
    assert gap(faster) > 1.05 * gap(chain)
    with pytest.raises(nf.ModelError, match="currents alone"):
        chains.faster_relaxation(chain, 1e-6)


@pytest.mark.parametrize("seed", range(40))
def test_members_of_a_very_stiff_chain_keep_its_steady_state(random_chain, seed):
    random, size = np.random.default_rng(seed), 3 + seed % 5
    barriers, energies = 9 * random.standard_normal((size, size)), 8 * random.standard_normal((size, 1))
    rates = random_chain(seed, size).rates.toarray() * np.exp(barriers + barriers.T + energies)
    chain = nf.Chain(rates * 10.0 ** (40 * (seed % 3 - 1)))
    state = chain.steady_state()
    production = state.entropy_production
    for member in (
        chains.maximally_asymmetric(chain),
        chains.with_entropy_production(chain, production),
        nf.Chain.from_steady_state(state.probabilities, state.currents, entropy_production=production),
    ):
        np.testing.assert_allclose(member.steady_state().probabilities, state.probabilities, rtol=1e-8)
        assert chains.are_equivalent(chain, member)


def test_a_leak_between_weakly_linked_groups_is_refused():
    currents = {(start + i, start + (i + 1) % 3): 1.0 for start in (0, 3) for i in range(3)}
    currents |= {(0, 3): 1e-11, (4, 1): 3e-11}
    with pytest.raises(nf.ModelError, match="would balance"):
        nf.Chain.from_steady_state(np.full(6, 1 / 6), currents, entropy_production=1)


def test_traffic_that_drowns_the_currents_is_warned_of():
    with pytest.warns(nf.AccuracyWarning, match="blur"):
        chains.with_entropy_production(models.biased_ring(), 1e-14)
    with pytest.warns(nf.AccuracyWarning, match="blur"):
        chains.faster_relaxation(models.biased_ring(), budget=1e16)


def test_non_local_jumps_in_a_gaussian_state_have_the_papers_ratio():
    linear = nf.OrnsteinUhlenbeck([[2, 1], [-0.5, 1]], noise=[[2, 0.5], [0.5, 1]])
    precision, errors = linear.steady_state().precision, []
    for cells in (21, 63):  # both have cells centred on the two points
        grid = nf.Grid([(-3.5, 3.5)] * 2, cells)
        chain, points = nf.Langevin.from_linear(linear).discretize(grid), grid.points.reshape(-1, 2)
        start, end = (np.linalg.norm(points - point, axis=1).argmin() for point in ([0, 1 / 3], [1, -2 / 3]))
        changed = chains.add_balanced_rates(chain, {(chain.states[start], chain.states[end]): 1})
        exponent = (points[start] @ precision @ points[start] - points[end] @ precision @ points[end]) / 2
        errors.append(abs(np.log(changed.rates[start, end] / changed.rates[end, start]) - exponent))
    assert errors[1] < min(errors[0] / 7, 0.02)
