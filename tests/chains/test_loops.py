import math
from fractions import Fraction

import numpy as np
import pytest
import sympy
from hypothesis import given
from hypothesis import strategies as st

import nessfp as nf
from nessfp import chains, models


def jumps_round(loop):
    return list(zip(loop, [*loop[1:], loop[0]], strict=True))


@given(seed=st.integers(0, 10**6), size=st.integers(3, 12), one_way=st.booleans())
def test_the_witness_really_breaks_kolmogorovs_criterion(random_chain, seed, size, one_way):
    chain = random_chain(seed, size, one_way=one_way)
    loop = chains.violating_loop(chain)
    assert len(set(loop)) == len(loop) >= 3
    forward = math.prod(chain.rates[jump] for jump in jumps_round(loop))
    assert forward > (1 + 1e-9) * math.prod(chain.rates[jump[::-1]] for jump in jumps_round(loop))


def test_the_potential_is_minus_the_energy():
    chain = models.two_temperature_ising(6, temperatures=(0.7, 0.7))
    spins = np.asarray(chain.states)
    bonds = (spins * np.roll(spins, 1, axis=1)).sum(axis=1)
    assert chains.violating_loop(chain) is None
    np.testing.assert_allclose(chains.potential(chain, chain.states[5]), (bonds - bonds[5]) / 0.7, atol=1e-13)
    with pytest.raises(nf.ModelError, match="breaks detailed balance"):
        chains.potential(models.biased_ring())


def test_the_potential_of_symbols_and_of_transient_states():
    up, down = sympy.symbols("up down", positive=True)
    rates = {("t", 0): 1, (0, 1): up, (1, 0): down, (1, 2): up, (2, 1): down, (0, 2): up**2, (2, 0): down**2}
    chain = nf.Chain(rates)
    assert chain.has_detailed_balance
    assert list(chains.potential(chain)) == [-sympy.oo, 0, sympy.log(up / down), sympy.log(up**2 / down**2)]
    assert set(chains.violating_loop(nf.Chain({**rates, (2, 0): down}))) == {0, 1, 2}
    assert not models.biased_ring(3, 1 + Fraction(1, 10**30), 1).has_detailed_balance
    assert list(chains.potential(nf.Chain({("t", "a"): 1}))) == [-np.inf, 0]


@given(seed=st.integers(0, 10**6), size=st.integers(3, 10), discrete=st.booleans())
def test_cycles_rebuild_the_currents_and_the_entropy_production(random_chain, seed, size, discrete):
    chain = random_chain(seed, size, discrete=discrete)
    state, cycles = chain.steady_state(), chains.cycle_basis(chain)
    assert len(cycles) == chain.rates.nnz // 2 - size + 1
    flows = np.zeros((size, size))
    for cycle in cycles:
        assert cycle.current >= 0
        for jump in jumps_round(cycle.states):
            flows[jump] += cycle.current
    np.testing.assert_allclose(flows - flows.T, state.currents.toarray(), atol=1e-13)
    assert sum(cycle.affinity * cycle.current for cycle in cycles) == pytest.approx(state.entropy_production)


def test_the_cycle_of_a_symbolic_ring():
    forward, backward = sympy.symbols("p q", positive=True)
    (cycle,) = chains.cycle_basis(models.biased_ring(4, forward, backward))
    assert sympy.expand(sympy.expand_log(cycle.affinity) * cycle.current) == sympy.expand(
        (forward - backward) * (sympy.log(forward) - sympy.log(backward))
    )
    assert chains.cycle_basis(nf.Chain({(0, 1): 1, (1, 0): 2})) == []


def test_the_action_of_a_path():
    ring = models.biased_ring(4, 2, 1)
    assert chains.path_action(ring, [0, 1, 1, 2, 3, 0, 3]) == pytest.approx(3 * math.log(2))
    assert chains.path_action(ring, [0]) == 0
    assert chains.path_action(models.biased_ring(4, Fraction(2), 1), [0, 3, 2]) == -sympy.log(4)
    assert chains.path_action(models.biased_ring(4, 2, 0), [0, 1]) == math.inf
    with pytest.raises(nf.ModelError, match="from 0 to 2"):
        chains.path_action(ring, [0, 2])


def test_kirchhoffs_circuit_and_its_misprint(random_chain):
    chain = random_chain(5, size=4)
    circuit, rates = chains.kirchhoff_circuit(chain), chain.rates.toarray()
    potentials, currents = circuit.potentials, circuit.currents.toarray()
    forces, resistances = circuit.electromotive_forces.toarray(), circuit.resistances.toarray()
    for i, j in np.argwhere(rates):
        assert potentials[j] - potentials[i] == pytest.approx(
            forces[i, j] - resistances[i, j] * currents[i, j]
        )
        assert resistances[i, j] == pytest.approx(1 / rates[i, j] + 1 / rates[j, i])
        gain, inflow = rates[j, i] * potentials[j] / rates[i, j], currents[j, i]
        assert potentials[i] == pytest.approx(gain - inflow / rates[i, j])
        assert potentials[i] != pytest.approx(gain + inflow / rates[i, j], rel=1e-4)
        assert potentials[i] - potentials[j] != pytest.approx(
            forces[j, i] - resistances[i, j] * currents[i, j], rel=1e-4
        )
    # Solved as a circuit, from its resistances and forces alone, it carries K*.
    conductances = np.divide(1, resistances, out=np.zeros((4, 4)), where=resistances > 0)
    laplacian = np.diag(conductances.sum(axis=1)) - conductances
    voltages = np.linalg.lstsq(laplacian, -(conductances * forces).sum(axis=1))[0]
    solved = conductances * (forces + voltages[:, None] - voltages)
    np.testing.assert_allclose(solved, chain.steady_state().currents.toarray(), atol=1e-13)
    with pytest.raises(nf.ModelError, match="one-way"):
        chains.kirchhoff_circuit(models.tasep(2))
