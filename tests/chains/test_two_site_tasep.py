"""Every formula that the paper gives for the two-site TASEP. Its states 1 to 4 are indices 0 to 3 here."""

from itertools import combinations

import numpy as np
import pytest
import sympy
from sympy import Matrix, log

import nessfp as nf
from nessfp import chains, models

alpha, beta, gamma, epsilon = sympy.symbols("alpha beta gamma epsilon", positive=True)
e1, e2, e3, e4, e5, e6 = EPSILONS = sympy.symbols("epsilon1:7", positive=True)
both = alpha + beta
W = Matrix([[-alpha, beta, 0, 0], [0, -both, gamma, 0], [alpha, 0, -gamma, beta], [0, alpha, 0, -beta]])
Z = 1 + alpha / beta + beta / alpha + both / gamma
P = Matrix([beta / alpha, 1, both / gamma, alpha / beta]) / Z
S = Matrix(
    [
        [-2 * beta, beta, beta, 0],
        [beta, -2 * both, both, alpha],
        [beta, both, -2 * both, alpha],
        [0, alpha, alpha, -2 * alpha],
    ]
) / (2 * Z)
A = Matrix(
    [[0, beta, -beta, 0], [-beta, 0, both, -alpha], [beta, -both, 0, alpha], [0, alpha, -alpha, 0]]
) / (2 * Z)
DELTA = Matrix(
    [
        [-(e1 + e2 + e3) * alpha / beta, e1, e2 * gamma / both, e3 * beta / alpha],
        [e1 * alpha / beta, -(e1 + e4 + e5), e4 * gamma / both, e5 * beta / alpha],
        [e2 * alpha / beta, e4, -(e2 + e4 + e6) * gamma / both, e6 * beta / alpha],
        [e3 * alpha / beta, e5, e6 * gamma / both, -(e3 + e5 + e6) * beta / alpha],
    ]
)
CHAIN = models.tasep(2, alpha, beta, gamma)
EMPTY, RIGHT, LEFT, FULL = CHAIN.states


def equal(left, right):
    difference = left - right
    return all(sympy.factor(entry) == 0 for entry in (difference if difference.is_Matrix else [difference]))


def master_matrix(chain):
    return chain.exact_rates.T - sympy.diag(*(chain.exact_rates * sympy.ones(4, 1)))


@pytest.fixture(scope="module")
def general():
    return nf.Chain.from_master_matrix(W + DELTA, states=CHAIN.states)


def test_the_model_has_the_papers_matrix():
    assert (EMPTY, RIGHT, LEFT, FULL) == ((0, 0), (0, 1), (1, 0), (1, 1))
    assert equal(master_matrix(CHAIN), W)


def test_trees_and_probabilities():
    weights = [[tree.weight for tree in chains.spanning_trees(CHAIN, root)] for root in CHAIN.states]
    assert [set(group) for group in weights] == [
        {beta**2 * gamma},
        {alpha * beta * gamma},
        {alpha**2 * beta, alpha * beta**2},
        {alpha**2 * gamma},
    ]
    assert equal(sum(map(sum, weights)), alpha * beta * gamma * Z)
    assert equal(chains.tree_probabilities(CHAIN), P)
    assert equal(chains.cofactor_probabilities(CHAIN), P)


def test_currents_and_their_loops():
    state = chains.exact_steady_state(CHAIN)
    assert equal(state.currents, 2 * A.T)
    assert all(equal(state.flux(models.particle_current(CHAIN, bond)), both / Z) for bond in range(3))
    (loop,) = chains.current_loops(CHAIN, EMPTY, LEFT)
    assert (loop.states, loop.forward, loop.backward) == ((EMPTY, LEFT, RIGHT), alpha * beta * gamma, 0)
    assert loop.side_branches == beta
    assert equal(loop.current, beta / Z)
    assert state.entropy_production == sympy.oo
    cycles = chains.cycle_basis(CHAIN)
    assert {sympy.factor(cycle.current * Z) for cycle in cycles} == {alpha, beta}
    assert [cycle.affinity for cycle in cycles] == [sympy.oo] * 2


def test_the_split():
    symmetric, antisymmetric = chains.split_flows(CHAIN)
    assert equal(symmetric, S)
    assert equal(antisymmetric, A)


def test_backward_hops_and_the_misprint_in_their_matrix():
    changed = master_matrix(chains.add_balanced_rates(CHAIN, {(RIGHT, LEFT): epsilon}))
    assert equal(changed, W + DELTA.subs({e1: 0, e2: 0, e3: 0, e4: epsilon, e5: 0, e6: 0}))
    assert equal(changed[2, 2], -gamma - gamma * epsilon / both)
    printed = changed.as_mutable()
    printed[2, 2] = -both - gamma * epsilon / both
    with pytest.raises(nf.ModelError, match="columns must sum to zero"):
        nf.Chain.from_master_matrix(printed)


def test_pair_creation_carries_no_current():
    changed = chains.add_balanced_rates(CHAIN, {(EMPTY, FULL): epsilon * alpha / beta})
    assert equal(changed.exact_rates[3, 0], epsilon * beta / alpha)
    assert equal(chains.exact_steady_state(changed).currents, 2 * A.T)


def test_the_six_parameters_by_adding_rates_and_by_choosing_traffic(general):
    extra = {pair: size / Z for pair, size in zip(combinations(range(4), 2), EPSILONS, strict=True)}
    changes = {(CHAIN.states[i], CHAIN.states[j]): flow / P[i] for (i, j), flow in extra.items()}
    assert equal(master_matrix(chains.add_balanced_rates(CHAIN, changes)), W + DELTA)
    traffic = {pair: 2 * (S[pair] + flow) for pair, flow in extra.items()}
    assert equal(master_matrix(nf.Chain.from_steady_state(P, 2 * A.T, traffic=traffic)), W + DELTA)
    assert equal(chains.probabilities_from_difference(general, CHAIN), P)
    assert equal(master_matrix(chains.maximally_asymmetric(general)), W)
    assert chains.are_equivalent(CHAIN, general)
    assert not chains.are_equivalent(CHAIN, models.tasep(2, alpha, beta, 2 * gamma))


def test_the_entropy_production_of_the_general_member(general):
    state = chains.exact_steady_state(general)
    assert equal(state.probabilities, P)
    assert equal(state.currents, 2 * A.T)
    terms = [(beta, e1), (beta, e2), (both, e4), (alpha, e5), (alpha, e6)]
    printed = sum(flow * log((flow + size) / size) for flow, size in terms) / Z
    assert equal(sympy.expand_log(state.entropy_production), sympy.expand_log(printed))
    assert e3 not in state.entropy_production.free_symbols
    numbers = dict(zip((alpha, beta, gamma, *EPSILONS), np.linspace(0.3, 1.9, 9), strict=True))
    numerical = nf.Chain.from_master_matrix(np.array((W + DELTA).subs(numbers), dtype=float))
    assert numerical.steady_state().entropy_production == pytest.approx(
        float(printed.subs(numbers)), rel=1e-13
    )


def test_large_changes_make_the_spectrum_real():
    chain = models.tasep(2, 1, 1.3, 2)
    assert np.abs(chain.eigenvalues().imag).max() > 0.5
    changes = {pair: 20 * size for size, pair in enumerate(combinations(chain.states, 2), 1)}
    assert not chains.add_balanced_rates(chain, changes).eigenvalues().imag.any()


def test_the_symmetrised_matrix():
    roots = sympy.diag(*(sympy.sqrt(weight) for weight in P * Z))
    assert sympy.simplify(chains.symmetrised_matrix(CHAIN) - roots.inv() * W * roots).is_zero_matrix
