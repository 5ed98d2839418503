"""The same questions, in the same words, for every kind of model.

The continuous models are a trap that turns, with a round Gaussian state. The chain is a ring of three.
"""

import math
import pickle
from typing import NamedTuple

import numpy as np
import pytest
import sympy
from scipy.integrate import quad
from scipy.special import erfi

import nessfp as nf
from nessfp import kinds
from nessfp.support.protocols import Model, State

W = sympy.Symbol("w")
RING = {(site, (site + step) % 3): rate for site in range(3) for step, rate in ((1, 1 + W), (-1, 1))}
GRID = "[grid]\nbounds = [[-6, 6], [-6, 6]]\nshape = 96\n"
PARAMETERS = '[parameters]\nk = 1\nw = 1\nturn = "w"\n'


class Known(NamedTuple):
    entropy_production: float
    eigenvalues: list
    observable: object
    average: float
    kept: object
    sources: object
    targets: object
    read: object
    passage_time: float
    committor: float


TRAP = Known(
    2,
    [0, -1 + 1j, -1 - 1j],
    "x^2*(y > 0)",
    0.5,
    "x",
    "x < -1",
    "x > 1",
    lambda field: field.at([0.5, 0]),
    quad(lambda x: math.sqrt(math.pi / 2) * math.exp(x * x / 2) * math.erfc(-x / math.sqrt(2)), 0.5, 1)[0],
    0.5 + erfi(0.5 / math.sqrt(2)) / erfi(1 / math.sqrt(2)) / 2,
)
CHAIN = Known(
    math.log(2),
    [0, -4.5 + 0.75**0.5 * 1j, -4.5 - 0.75**0.5 * 1j],
    lambda site: site**2,
    5 / 3,
    lambda site: site > 0,
    0,
    2,
    lambda values: values[1],
    1,
    0.5,
)
TURNING = nf.Langevin(["-k*x + w*y", "-k*y - w*x"], diffusion=1, parameters={"k": 1, "w": 1})
# The same ring, as one molecule of three forms.
FORMS = {"A <-> B": ("1 + w", 1), "B <-> C": ("1 + w", 1), "C <-> A": ("1 + w", 1)}
MOLECULE = CHAIN._replace(
    observable="B + 4*C",
    kept="A",
    sources="A == 1",
    targets="C == 1",
    read=lambda values: values.at([0, 1, 0]),
)
# A model file's text, or the model; and its answers. Passage is asked with w = 0.
CASES = {
    "chain": (nf.Chain(RING).with_parameters(w=1), CHAIN),
    "linear": (
        nf.OrnsteinUhlenbeck([["k", "-w"], ["w", "k"]], diffusion=1, parameters={"k": 1, "w": 1}),
        TRAP,
    ),
    "langevin": (TURNING, TRAP),
    "switching": (nf.Switching({"a": TURNING, "b": TURNING}, {("a", "b"): 3, ("b", "a"): "4 + k"}), TRAP),
    "switching file": (
        'drift = ["-k*x + turn*y", "-k*y - turn*x"]\ndiffusion = 1\n'
        'switches = [["a", "b", 3], ["b", "a", 5]]\n'
        + PARAMETERS
        + "[modes.a]\n[modes.b]\n[grid]\nbounds = [[-5, 5], [-5, 5]]\nshape = 64\n",
        TRAP,
    ),
    "reactions": (nf.Reactions(FORMS, parameters={"w": 1}, start={"A": 1}), MOLECULE),
    "reactions file": (
        PARAMETERS
        + "[start]\nA = 1\n[reactions]\n"
        + "".join(f'"{each}" = ["1 + turn", 1]\n' for each in FORMS),
        MOLECULE,
    ),
    "chain file": (
        'rates = [[0, "1 + turn", 1], [1, 0, "1 + turn"], ["1 + turn", 1, 0]]\n' + PARAMETERS,
        CHAIN,
    ),
    "linear file": ('force = [["k", "-turn"], ["turn", "k"]]\ndiffusion = 1\n' + PARAMETERS, TRAP),
    "langevin file": (
        'drift = ["-k*x + turn*y", "-k*y - turn*x"]\ndiffusion = 1\n' + PARAMETERS + GRID,
        TRAP,
    ),
}


def members(protocol):
    return [name for name in vars(protocol) if not name.startswith("_")]


def test_every_kind_has_a_case():
    assert kinds.KINDS.keys() <= CASES.keys()


@pytest.mark.parametrize(("model", "known"), CASES.values(), ids=CASES)
def test_the_shared_verbs(model, known, tmp_path):
    if isinstance(model, str):
        (tmp_path / "model.toml").write_text(model, encoding="utf-8")
        model = nf.load(tmp_path / "model.toml")
    model = pickle.loads(pickle.dumps(model))
    assert [name for name in members(Model) if not hasattr(model, name)] == []
    assert len(model.routes()) > 1
    for method in model.routes():
        state = model.steady_state(method=method)
        assert [name for name in members(State) if not hasattr(state, name)] == []
        assert (state.method, state.variables) == (method, model.variables)
        assert state.entropy_production == pytest.approx(known.entropy_production, rel=0.02)
        hidden = (
            0.02 if isinstance(model, nf.Switching) else 0
        )  # its apparent one is read off the summed fields
        assert state.apparent_entropy_production == pytest.approx(state.entropy_production, rel=hidden, abs=0)
        assert state.average(known.observable) == pytest.approx(known.average, rel=0.02)
        assert state.marginal(known.kept).apparent_entropy_production == pytest.approx(0, abs=1e-9)
    assert model.eigenvalues(3) == pytest.approx(known.eigenvalues, abs=0.02)

    resting = model.with_parameters(w=0)
    assert (model.parameters["w"], resting.parameters["w"]) == (1, 0)
    assert (model.has_detailed_balance, resting.has_detailed_balance) == (False, True)
    assert not resting.with_parameters(w=3).has_detailed_balance
    times, chances = (
        resting.mean_first_passage_time(known.targets),
        resting.committor(known.sources, known.targets),
    )
    assert [known.read(times), known.read(chances)] == pytest.approx(
        [known.passage_time, known.committor], rel=0.02
    )
    with pytest.raises(nf.ModelError, match="unknown parameter 'W'; did you mean 'w'"):
        model.with_parameters(W=1)
    with pytest.raises(nf.ModelError, match="unknown method"):
        model.steady_state(method="guess")


@pytest.mark.parametrize(
    "model", [nf.models.biased_ring(), nf.OrnsteinUhlenbeck([[1, 1], [-1, 1]], noise=1, variables="a, b")]
)
def test_a_model_of_numbers_has_its_arrays_as_parameters(model):
    faster = model.with_parameters(**{name: 2 * value for name, value in model.parameters.items()})
    assert faster.steady_state().entropy_production == pytest.approx(
        2 * model.steady_state().entropy_production
    )
    assert faster.variables == model.variables
    with pytest.raises(nf.ModelError, match=r"unknown parameter 'k'.*\[parameters\]"):
        model.with_parameters(k=1)


def test_symbols_are_set_one_by_one_and_checked():
    up, down = sympy.symbols("up down")
    steps = nf.Chain.from_transition_matrix([[1 - up, up], [down, 1 - down]])
    half = steps.with_parameters(up=sympy.Rational(1, 3))
    assert (half.parameters["down"], half.exact_rates[0, 1]) == (down, sympy.Rational(1, 3))
    whole = half.with_parameters(down=1.0)
    assert whole.is_discrete
    assert whole.steady_state().probabilities == pytest.approx([0.75, 0.25])
    for value, words in ((-1, "negative"), (1.5, "negative"), ("__import__('os')", "real numbers")):
        with pytest.raises(nf.ModelError, match=words):
            half.with_parameters(down=value)


@pytest.mark.parametrize("method", ["exact", "chain"])
def test_every_form_of_marginal(method):
    state = nf.OrnsteinUhlenbeck([[1, 0], [0, 4]], diffusion=1, variables=["q", "p"]).steady_state(
        method=method
    )
    for chosen, names in [
        (["p"], "p"),
        ([-1], "p"),
        ([[1, 0]], "pq"),
        (["q", "p"], "qp"),
        ([np.arange(1)], "q"),
    ]:
        marginal = state.marginal(*chosen)
        assert marginal.variables == tuple(names)
        assert marginal.average(f"{names[0]}^2") == pytest.approx({"q": 1, "p": 0.25}[names[0]], rel=0.01)
    for chosen in (["x"], [2], [[]], ["q", 0]):
        with pytest.raises(nf.ModelError):
            state.marginal(*chosen)


class Coin:
    """A kind of model from outside the package."""


def toss(model, request, start, scheme, grid, histogram):
    return f"{request.paths} tosses"


def test_a_new_kind_needs_one_line(monkeypatch):
    monkeypatch.setattr(kinds, "KINDS", dict(kinds.KINDS))
    kinds.register("coin", f"{__name__}:Coin", simulate=f"{__name__}:toss")
    assert nf.simulate(Coin(), 1, paths=3) == "3 tosses"
    with pytest.raises(nf.ModelError, match="a coin model has no crosscheck"):
        nf.crosscheck(Coin())
