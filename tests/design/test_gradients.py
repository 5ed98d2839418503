"""Gradients of chains and linear models, against exact algebra and differences of solves."""

from fractions import Fraction

import numpy as np
import pytest
import sympy
from scipy import sparse

import nessfp as nf
from nessfp.design.gradients.differences import slopes_of
from nessfp.solvers.poisson import Poisson

ENZYME = {("E", "ES"): 10, ("ES", "E"): 1, ("ES", "EP"): 5, ("EP", "ES"): 2, ("EP", "E"): 8, ("E", "EP"): 0.1}


def along(function, step=1e-3):
    """The slope at 0, at fourth order."""
    return (8 * (function(step) - function(-step)) - function(2 * step) + function(-2 * step)) / (12 * step)


def gradient_and_reader(model, question):
    if question == "entropy_production":
        return nf.gradient(model, question), lambda state: state.entropy_production
    ((kind, spec),) = question.items()
    return nf.gradient(model, **question), lambda state: getattr(state, kind)(spec)


def test_the_gyrator():
    found = nf.gradient(nf.OrnsteinUhlenbeck([[1, 0.5], [0.5, 1]], noise=[4, 1]), "entropy_production")
    assert list(found) == ["force", "noise", "mean"]
    assert found["force"] == pytest.approx(np.array([[-9 / 64, -3 / 8], [3 / 2, -9 / 64]]), rel=1e-13)


def test_the_enzyme():
    enzyme = nf.Chain(ENZYME)
    found = nf.gradient(enzyme, flux={("EP", "E"): 1})["rates"]
    assert found[enzyme.index("ES"), enzyme.index("EP")] == pytest.approx(0.2189355129, abs=5e-11)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("size", [4, 200])
def test_random_chains_against_differences(size, seed):
    random = np.random.default_rng(seed)
    is_linked = (random.random((size, size)) < 2 / size) | np.eye(size, k=1, dtype=bool)
    rates = (is_linked | is_linked.T) * random.lognormal(size=(size, size)) * (1 - np.eye(size))
    change, model = rates * random.normal(size=rates.shape), nf.Chain(rates)
    counts = {(0, 1): 1, (1, 2): 0.3, (2, 1): 2}
    for question in ("entropy_production", {"average": random.normal(size=size)}, {"flux": counts}):
        found, read = gradient_and_reader(model, question)
        slope = along(lambda step, read=read: read(nf.Chain(rates + step * change).steady_state()))
        assert (found["rates"].toarray() * change).sum() == pytest.approx(slope, rel=1e-7, abs=1e-12)


def test_channels_discrete_time_and_iteration():
    dot = nf.Chain.from_channels({"left": {(0, 1): 2, (1, 0): 1}, "right": {(0, 1): 1, (1, 0): 3}})
    for question in ("entropy_production", {"flux": {"left": {(0, 1): 1}}}):
        found, read = gradient_and_reader(dot, question)
        slope = along(
            lambda step, read=read: read(
                dot.with_parameters(right={(0, 1): 1, (1, 0): 3 + step}).steady_state()
            )
        )
        assert found["right"][1, 0] == pytest.approx(slope, rel=1e-9)
    coin = nf.Chain.from_transition_matrix([[0.9, 0.1], [0.3, 0.7]])
    assert nf.gradient(coin, average=[0, 1])["rates"][0, 1] == pytest.approx(0.3 / 0.16)
    direct, iterated = (
        nf.gradient(nf.Chain(ENZYME), "entropy_production", method=method)["rates"].toarray()
        for method in ("elimination", "iteration")
    )
    assert iterated == pytest.approx(direct, rel=1e-7)


@pytest.mark.parametrize("barrier", [1, 10**30])
def test_symbolic_chain_keeps_its_digits_between_wells(barrier):
    a, b, slow = *sympy.symbols("a b", positive=True), sympy.Rational(1, barrier)
    rates = {(0, 1): a, (1, 0): 2, (1, 2): slow * b, (2, 1): slow, (2, 3): a * b, (3, 2): 1 + a}
    chain = nf.Chain(rates | {(3, 0): 3 * slow, (0, 3): slow / a})
    exact, point = nf.chains.exact_steady_state(chain), {a: Fraction(3, 2), b: Fraction(7, 10)}
    for question, formula in (
        ("entropy_production", exact.entropy_production),
        ({"average": [0, 1, 0, 5]}, exact.probabilities[1] + 5 * exact.probabilities[3]),
        ({"flux": {(0, 1): 1}}, exact.flux({(0, 1): 1})),
    ):
        found = gradient_and_reader(chain.with_parameters(a=1.5, b=0.7), question)[0]
        for symbol in point:
            assert found[symbol.name] == pytest.approx(
                float(formula.diff(symbol).subs(point)), rel=1e-9, abs=0
            )


def test_a_long_chain_with_three_deep_wells():
    """Under detailed balance, scaling one rate up by e^s weighs all states beyond it by that."""
    places = np.linspace(0, 6 * np.pi, 600)
    steps = np.diff(35 * np.cos(places) + 0.1 * places)
    rates = sparse.diags_array([np.exp(-steps / 2), np.exp(steps / 2)], offsets=[1, -1], format="csr")
    state = (chain := nf.Chain(rates)).steady_state()
    terms = state.probabilities * (places - state.average(places))
    found = nf.gradient(chain, average=places)["rates"].diagonal(1) * rates.diagonal(1)
    assert found[20:-20] == pytest.approx(np.cumsum(terms[::-1])[::-1][1:][20:-20], rel=1e-8, abs=1e-12)
    assert Poisson(rates, root=0).masses == pytest.approx(state.probabilities, rel=1e-10, abs=0)


def test_more_wells_than_pins_warn():
    places = np.linspace(0, 100 * np.pi, 1000)
    steps = np.diff(20 * np.cos(places))
    chain = nf.Chain(sparse.diags_array([np.exp(-steps / 2), np.exp(steps / 2)], offsets=[1, -1]))
    with pytest.warns(nf.AccuracyWarning, match="relaxes too slowly"):
        nf.gradient(chain, average=places)


def test_a_rate_that_starts_from_zero():
    k = sympy.Symbol("k")
    line = {(0, 1): 1, (1, 0): 2, (1, 2): 1, (2, 1): 1}
    ring = nf.Chain(line | {(2, 0): 3 * k, (0, 2): k}).with_parameters(k=0.0)
    assert nf.gradient(ring, flux={(0, 1): 1})["k"] == pytest.approx(0.25)
    assert nf.gradient(ring, "entropy_production")["k"] == pytest.approx(0.25 * np.log(1.5))
    with pytest.raises(nf.ModelError, match="without its reverse"):
        nf.gradient(nf.Chain(line | {(2, 0): k}).with_parameters(k=0.0), "entropy_production")


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    "question",
    [
        "entropy_production",
        {"average": "x^2*y - 3*(z - x)^4 + 2"},
        {"average": "cos(x - y) + (x + z > 0.4)"},
        {"average": lambda points: np.tanh(points[..., 1])},
    ],
)
def test_random_linear_models_against_differences(question, seed):
    random = np.random.default_rng(seed)
    force, root, force_change, noise_change = random.normal(size=(4, 3, 3)) / 3
    mean, mean_change = random.normal(size=(2, 3))
    arrays = {"force": force + 1.5 * np.eye(3), "noise": root @ root.T + np.eye(3), "mean": mean}
    changes = {"force": force_change, "noise": noise_change + noise_change.T, "mean": mean_change}
    found, read = gradient_and_reader(model := nf.OrnsteinUhlenbeck(**arrays), question)
    for name, change in changes.items():

        def moved(step, name=name, change=change):
            return read(model.with_parameters(**{name: arrays[name] + step * change}).steady_state())

        assert (found[name] * change).sum() == pytest.approx(along(moved, 3e-3), rel=1e-5, abs=1e-8)


@pytest.mark.parametrize("unit", [1, 1e-21])
def test_named_parameters_against_sympy(unit):
    k, u, hot = symbols = sympy.symbols("k u hot")
    force, unknowns = sympy.Matrix([[k, u], [u, 2]]), sympy.symbols("p q r")
    covariance, noise = sympy.Matrix(2, 2, [*unknowns[:2], *unknowns[1:]]), sympy.diag(hot, unit)
    covariance = covariance.subs(sympy.solve(force @ covariance + covariance @ force.T - noise, unknowns))
    rate = (2 * force.T @ noise.inv() @ force @ covariance - force).trace()
    values = {"k": 1.5, "u": 0.5, "hot": 4 * unit}
    model = nf.OrnsteinUhlenbeck([["k", "u"], ["u", 2]], noise=["hot", unit], parameters=values)
    for question, formula in (("entropy_production", rate), ({"average": "k*x^2"}, k * covariance[0, 0])):
        expected = {each.name: float(formula.diff(each).subs(values)) for each in symbols}
        assert gradient_and_reader(model, question)[0] == pytest.approx(expected, rel=1e-9, abs=0)


def test_inertia_stacks_and_stiffness():
    force = [[0, 0, -1, 0], [0, 0, 0, -1], [2, "c", "g", 0], ["c", 1, 0, 1]]
    model = nf.OrnsteinUhlenbeck(
        force, noise=[0, 0, "2*g*T", 2], odd=[2, 3], parameters={"c": 0.5, "g": 2, "T": 3}
    )
    for name, slope in nf.gradient(model, "entropy_production").items():

        def moved(step, name=name):
            return (
                model.with_parameters(**{name: model.parameters[name] + step})
                .steady_state()
                .entropy_production
            )

        assert slope == pytest.approx(along(moved), rel=1e-8)
    entries = nf.gradient(
        nf.OrnsteinUhlenbeck(model.force, noise=model.noise, odd=[2, 3]), "entropy_production"
    )
    assert np.isnan(entries["force"][0, 0]) and np.isfinite(entries["force"][2:]).all()
    stiffness = np.array([1.0, 2, 4])
    stack = nf.OrnsteinUhlenbeck(stiffness[:, None, None], diffusion=1)
    assert nf.gradient(stack, average="x^2")["force"].ravel() == pytest.approx(-1 / stiffness**2)
    slow = nf.OrnsteinUhlenbeck([[1e-9, 0], [-1e3, 1e3]], diffusion=1)
    assert nf.gradient(slow, average="y^2")["force"][0, 0] == pytest.approx(-1e18, rel=1e-9)


@pytest.mark.parametrize(
    ("value", "scale"), [(0, 1), (1e-17, 1), (1e4, 1), (0, 1e-20), (3e-20, 1e-20), (1e9, 1e9)]
)
def test_steps_find_the_scale_of_a_parameter(value, scale):
    (slope,), _ = slopes_of(lambda each: [np.array([2 + np.sin(each / scale), 5.0])], value)
    assert slope * scale == pytest.approx([np.cos(value / scale), 0], rel=1e-8, abs=0)


@pytest.mark.parametrize(
    ("model", "arguments", "message"),
    [
        (nf.Chain(ENZYME), {}, "exactly one"),
        (nf.Chain(ENZYME), {"quantity": "x^2"}, "as average="),
        (nf.Chain(ENZYME), {"average": [1, 0, 0], "parameters": "rate"}, "rates"),
        (nf.Chain({(0, 1): 1, (1, 2): 1, (2, 0): 1}), {"quantity": "entropy_production"}, "infinite"),
        (nf.Langevin("-x", noise=1), {"average": "x"}, "no parameter"),
        (nf.Langevin("-k*x", noise=1, parameters={"k": 1}), {"flux": "x"}, "variable, position"),
        (nf.Chain(ENZYME).steady_state(), {"quantity": "entropy_production"}, "gradient takes a"),
    ],
)
def test_bad_questions(model, arguments, message):
    with pytest.raises(nf.ModelError, match=message):
        nf.gradient(model, **arguments)


def test_a_parameter_that_counts_molecules_is_named_with_the_cure():
    isomers = nf.Reactions({"A <-> B": ("k", 1)}, parameters={"k": 1, "N": 10}, start={"A": "N"})
    with pytest.raises(nf.ModelError, match=r"no derivative in 'N'.*parameters="):
        nf.gradient(isomers, average="B")
    assert nf.gradient(isomers, average="B", parameters="k")["k"] == pytest.approx(10 / 4)
