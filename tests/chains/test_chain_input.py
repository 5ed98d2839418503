import pickle
import subprocess
import sys
from fractions import Fraction

import numpy as np
import pytest
import sympy
from scipy import sparse

import nessfp as nf

RATES = np.array([[0, 2, 0], [1, 0, 3], [4, 0, 0]])
GENERATOR = RATES - np.diag(RATES.sum(axis=1))
STEPS = np.eye(3) + GENERATOR / 4
PROBABILITIES = np.array([16, 8, 6]) / 30


@pytest.mark.parametrize(
    "build",
    [
        lambda: nf.Chain(RATES.tolist()),
        lambda: nf.Chain(GENERATOR.astype(np.float32)),
        lambda: nf.Chain(np.asfortranarray(RATES, dtype=complex)),
        lambda: nf.Chain(sparse.csr_matrix(GENERATOR)),
        lambda: nf.Chain(sparse.lil_array(RATES)),
        lambda: nf.Chain(sparse.coo_array(([1, 1, 1, 3, 4, 0], ([0, 0, 1, 1, 2, 2], [1, 1, 0, 2, 0, 1])))),
        lambda: nf.Chain({(0, 1): 2, (1, 0): 1, (1, 2): 3, (2, 0): 4, (2, 1): 0}),
        lambda: nf.Chain({(0, 1): Fraction(2), (1, 0): 1, (1, 2): 3.0, (2, 0): sympy.Integer(4)}),
        lambda: nf.Chain(sympy.Matrix(GENERATOR)),
        lambda: nf.Chain.from_master_matrix(GENERATOR.T),
        lambda: nf.Chain.from_master_matrix(sparse.csc_array(GENERATOR.T)),
        lambda: nf.Chain.from_master_matrix(sympy.Matrix(GENERATOR.T)),
    ],
)
def test_every_form_of_input_gives_the_same_chain(build):
    chain = build()
    assert isinstance(chain.rates, sparse.csr_array)
    assert chain.rates.nnz == 4
    np.testing.assert_array_equal(chain.rates.toarray(), RATES)
    np.testing.assert_array_equal(chain.master_matrix.toarray(), GENERATOR.T)
    np.testing.assert_allclose(chain.steady_state().probabilities, PROBABILITIES, rtol=1e-14)


def test_discrete_time_keeps_its_transition_matrix():
    chain = nf.Chain.from_transition_matrix(STEPS)
    assert chain.is_discrete
    assert chain.steady_state().is_discrete
    np.testing.assert_array_equal(chain.transition_matrix.toarray(), STEPS)
    np.testing.assert_allclose(chain.steady_state().probabilities, PROBABILITIES, rtol=1e-14)


def test_labels_keep_their_order_of_first_appearance():
    chain = nf.Chain({("z", (1, 2)): 1, ((1, 2), None): 2, (None, "z"): 4})
    assert chain.states == ("z", (1, 2), None)
    assert chain.steady_state().probabilities[chain.index(None)] == pytest.approx(1 / 7)
    assert nf.Chain({("a", "b"): 1}, states=["b", "a"]).rates[1, 0] == 1


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: nf.Chain(GENERATOR.T), "from_master_matrix"),
        (lambda: nf.Chain(sparse.csr_array(1e-30 * GENERATOR.T)), "from_master_matrix"),
        (lambda: nf.Chain(sympy.Matrix(GENERATOR.T)), "from_master_matrix"),
        (lambda: nf.Chain(STEPS), "from_transition_matrix"),
        (lambda: nf.Chain(RATES + np.eye(3)), "diagonal must be zero"),
        (lambda: nf.Chain.from_master_matrix(GENERATOR), "pass it to Chain$"),
        (lambda: nf.Chain.from_master_matrix(RATES), "columns must sum to zero"),
        (lambda: nf.Chain.from_transition_matrix(STEPS.T), "its transpose"),
        (lambda: nf.Chain.from_transition_matrix([[-1, 2], [0.5, 0.5]]), "from 0 to itself"),
        (lambda: nf.Chain([[0, 1, 2], [1, 0, 2]]), r"shape \(2, 3\)"),
        (lambda: nf.Chain([[0, 1], [1]]), "unequal length"),
        (lambda: nf.Chain([]), "shape"),
        (lambda: nf.Chain({}), "empty"),
        (lambda: nf.Chain(None), "real numbers"),
        (lambda: nf.Chain([[0, np.nan], [1, 0]]), "nan from 0 to 1"),
        (lambda: nf.Chain([[np.nan, 1], [1, 0]]), "diagonal entry nan"),
        (lambda: nf.Chain([[-np.inf, 1], [1, -1]]), "diagonal entry -inf"),
        (lambda: nf.Chain(sparse.csr_array([[0, 1], [np.inf, 0]])), "inf from 1 to 0"),
        (lambda: nf.Chain(sparse.csr_array([[0, 1j], [1, 0]])), "must be real"),
        (lambda: nf.Chain({("a", "b"): -1}), "from 'a' to 'b'.*negative"),
        (lambda: nf.Chain({("a", "b"): -sympy.Symbol("k", positive=True)}), "negative"),
        (lambda: nf.Chain({("a", "b"): sympy.I}), "real"),
        (lambda: nf.Chain({("a", "b"): np.nan}), r"rates\[\('a', 'b'\)\].*finite"),
        (lambda: nf.Chain({("a", "b"): [1, 2]}), "one number"),
        (lambda: nf.Chain({"ab": 1}), "not a pair"),
        (lambda: nf.Chain({("a", "a"): 1, ("a", "b"): 1}), "diagonal"),
        (lambda: nf.Chain({("a", "b"): 1}, states=["a", "c"]), "unknown state 'b'"),
        (lambda: nf.Chain(RATES, states=["a", "b"]), "2 labels for 3 states"),
        (lambda: nf.Chain(RATES, states=["a", "b", "a"]), "more than once"),
        (lambda: nf.Chain(RATES, states=[[1], [2], [3]]), "hashable"),
        (lambda: nf.Chain(RATES, states={"a", "b", "c"}), "no order"),
        (lambda: nf.Chain(RATES).steady_state(method="elimnation"), "did you mean 'elimination'"),
        (lambda: nf.Chain(RATES).transition_matrix, "continuous time"),
        (lambda: nf.Chain({(0, 1): sympy.Symbol("k"), (1, 0): 1}).steady_state(), "symbols k"),
        (lambda: nf.Chain({(0, 1): Fraction(1, 10**400), (1, 0): 1}).rates, "beyond their range"),
        (lambda: nf.chains.cycle_basis(RATES), "needs a Chain"),
    ],
)
def test_bad_input_is_refused_with_its_cause(build, message):
    with pytest.raises(nf.ModelError, match=message):
        build()


@pytest.mark.parametrize("other", [1, 1.5, Fraction(1, 2), sympy.Symbol("k")])
@pytest.mark.parametrize("text", ["2", "k + 1"])
def test_text_is_never_read_as_a_rate(other, text):
    for rates in ({(0, 1): text, (1, 0): other}, [[0, text], [other, 0]]):
        with pytest.raises(nf.ModelError, match="real numbers"):
            nf.Chain(rates)


@pytest.mark.parametrize("form", [np.array, sparse.csr_array])
def test_a_chain_is_immutable_and_leaves_its_input_alone(form):
    given = form(GENERATOR.astype(float))
    chain = nf.Chain(given)
    assert abs(given - form(GENERATOR)).sum() == 0
    given *= 2
    state = pickle.loads(pickle.dumps(pickle.loads(pickle.dumps(chain)).steady_state()))
    np.testing.assert_array_equal(state.rates.toarray(), RATES)
    for array in (chain.rates.data, state.probabilities, state.currents.data, state.log_probabilities):
        assert not array.flags.writeable
    with pytest.raises(AttributeError, match="immutable"):
        chain.states = ()
    assert repr(chain) == "Chain(3 states in continuous time: 0, 1, 2)"
    assert repr(state).startswith("ChainState(3 states, by elimination")


def test_a_small_chain_loads_no_heavy_library():
    script = (
        "import sys, fractions, nessfp as nf\n"
        "nf.Chain({(0, 1): fractions.Fraction(1, 2), (1, 0): 1}).steady_state().entropy_production\n"
        "nf.models.tasep(3).steady_state().currents\n"
        "print(sorted({'sympy', 'numba', 'matplotlib', 'fipy', 'scipy.optimize'} & set(sys.modules)))"
    )
    assert subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stdout == "[]\n"
