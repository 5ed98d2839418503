import math
from fractions import Fraction
from itertools import islice, product

import numpy as np
import pytest
import sympy
from hypothesis import given
from hypothesis import strategies as st

import nessfp as nf
from nessfp import chains, models


@given(
    seed=st.integers(0, 10**6), size=st.integers(3, 6), spread=st.sampled_from([1, 20]), one_way=st.booleans()
)
def test_trees_cofactors_loops_and_elimination_agree(random_chain, seed, size, spread, one_way):
    chain = random_chain(seed, size, spread, one_way)
    state, by_trees = chain.steady_state(), chains.tree_probabilities(chain)
    np.testing.assert_array_equal(by_trees, chains.cofactor_probabilities(chain))
    np.testing.assert_allclose(by_trees, state.probabilities, rtol=1e-13)
    for source, target in ((0, 1), (2, 0)):
        by_loops = math.fsum(loop.current for loop in chains.current_loops(chain, source, target))
        assert abs(by_loops - state.currents[source, target]) <= 1e-13 * state.traffic[source, target]


@pytest.mark.parametrize("seed", range(4))
def test_the_enumeration_finds_what_brute_force_finds(random_chain, seed):
    chain = random_chain(seed, size=5, one_way=True)
    rates, expected = chain.rates.toarray(), {}
    for choice in product(*(np.flatnonzero(row).tolist() for row in rates[1:])):
        successors = np.array([0, *choice])
        if not successors[successors][successors[successors]].any():
            expected[tuple(enumerate(choice, 1))] = rates[np.arange(1, 5), choice].prod()
    trees = list(chains.spanning_trees(chain, 0))
    assert len(trees) == len(expected) == chains.count_spanning_trees(chain, 0)
    assert {tree.edges: tree.weight for tree in trees} == pytest.approx(expected)


def test_known_counts(emre):
    assert chains.count_spanning_trees(emre) == sum(1 for _ in chains.spanning_trees(emre, 3)) == 384
    for size in (1, 2, 4, 30):
        assert chains.count_spanning_trees(nf.Chain(1 - np.eye(size))) == size ** max(size - 2, 0)
    assert chains.count_spanning_trees(models.biased_ring(1000), 7) == 1000
    assert chains.count_spanning_trees(models.biased_ring(1000, 1, 0), 7) == 1


def test_a_job_too_large_is_refused_with_its_count():
    complete = nf.Chain(1 - np.eye(12))
    with pytest.raises(nf.ModelError, match="61,917,364,224 trees"):
        chains.spanning_trees(complete, 0)
    for job in (chains.tree_probabilities, lambda chain: chains.current_loops(chain, 0, 1)):
        with pytest.raises(nf.ModelError, match="743,008,370,688 directed trees"):
            job(complete)
    assert len(list(islice(chains.spanning_trees(complete, 0, limit=None), 5))) == 5
    with pytest.raises(nf.ModelError, match=r"at least \d\.\de\d+"):
        chains.tree_probabilities(models.tasep(14))
    with pytest.raises(nf.ModelError, match="16,384"):
        chains.cofactor_probabilities(models.tasep(14))
    symbolic = nf.Chain({(i, j): sympy.Symbol(f"k{i}{j}") for i in range(8) for j in range(8) if i != j})
    with pytest.raises(nf.ModelError, match="2,097,152"):
        chains.exact_steady_state(symbolic)


def test_products_beyond_the_range_of_floats(line):
    chain = line([1e-30] * 39, [2e-30] * 39)
    for solve in (chains.tree_probabilities, chains.cofactor_probabilities):
        np.testing.assert_allclose(solve(chain), 0.5 ** np.arange(1, 41) / (1 - 0.5**40), rtol=1e-15)


def test_rational_rates_give_rational_answers():
    chain = nf.Chain(
        {("t", "a"): 1, ("a", "b"): Fraction(1, 3), ("b", "c"): sympy.Rational(1, 7), ("c", "a"): 0.1}
    )
    expected = sympy.Matrix([0, 3, 7, 10]) / 20
    state = chains.exact_steady_state(chain)
    assert chains.tree_probabilities(chain) == chains.cofactor_probabilities(chain) == expected
    assert state.probabilities == expected
    assert state.flux({("a", "b"): 0.5}) == Fraction(1, 40)
    assert state.squared_current_norm == Fraction(6, 400)
    assert state.traffic[1, 2] == state.currents[1, 2] == -state.currents[2, 1] == Fraction(1, 20)
    assert chains.count_spanning_trees(chain, "t") == 0
    (loop,) = chains.current_loops(chain, "b", "a")
    assert (loop.states, loop.forward, loop.backward) == (("b", "a", "c"), 0, Fraction(1, 210))
    assert loop.current == Fraction(-1, 20)


def test_the_exact_current_of_a_longer_tasep():
    chain = models.tasep(5, Fraction(1))
    assert chains.exact_steady_state(chain).flux(models.particle_current(chain, 2)) == Fraction(7, 22)


def test_formulas_may_hold_functions_and_roots():
    force = sympy.Symbol("force", real=True)
    chain = models.biased_ring(3, sympy.sqrt(2) * sympy.exp(force / 2), sympy.sqrt(2) * sympy.exp(-force / 2))
    state = chains.exact_steady_state(chain)
    assert list(state.probabilities) == [Fraction(1, 3)] * 3
    assert float(state.entropy_production.subs(force, 3)) == pytest.approx(3 * 2**1.5 * math.sinh(1.5))


def test_emre_with_a_symbol_for_each_rate(emre):
    values = {
        sympy.Symbol(f"k{i}{j}", positive=True): (i, j) for i, j in zip(*emre.rates.nonzero(), strict=True)
    }
    chain = nf.Chain({jump: symbol for symbol, jump in values.items()}, states=range(8))
    loops = chains.current_loops(chain, emre.index(8), emre.index(2))
    formula = sympy.Add(*(loop.current for loop in loops))
    numbers = {symbol: sympy.Float(emre.rates[jump], 30) for symbol, jump in values.items()}
    (normalisation,) = {sympy.denom(loop.current) for loop in loops}
    number = formula.xreplace({normalisation: normalisation.xreplace(numbers), **numbers})
    assert len(normalisation.args) == 8 * 384
    assert float(number) == pytest.approx(emre.steady_state().flux({(8, 2): 1}), rel=1e-10)
