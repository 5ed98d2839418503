"""Tuning, against optima that are known in closed form."""

import numpy as np
import pytest
import sympy
from hypothesis import given
from hypothesis import strategies as st

import nessfp as nf
from nessfp.design import tune
from nessfp.design.tuning.goal import Goal

TRAP = nf.OrnsteinUhlenbeck([["k"]], diffusion="T", parameters={"k": 1, "T": 1})
SWIRL = nf.OrnsteinUhlenbeck([["k", "w"], ["-w", "k"]], diffusion=1, parameters={"k": 1, "w": 0.5})
VARIANCE = {"V": "x^2"}


def test_the_fastest_ratchet():
    model = nf.Langevin(
        "-a*cos(x)",
        diffusion="1 + 0.5*sin(x + phi)",
        parameters={"a": 2, "phi": 0.5},
        periods={"x": 2 * np.pi},
    )
    best = tune(model, {"a": (0.1, 4), "phi": (0, np.pi)}, maximize="2*pi*J", fluxes={"J": ("x", 0.5)})
    assert best.value == pytest.approx(0.154314, abs=1e-6)
    assert best.parameters == pytest.approx({"a": 1.01230, "phi": 1.82034}, abs=2e-5)
    assert 0 < best.error < 1e-5 and best.binding == () and best.model.parameters == best.parameters
    assert 2 * np.pi * best.state.flux("x", 0.5) == pytest.approx(best.value)


def test_a_budget_binds_at_its_price():
    """The entropy production is 2 w^2 / k, so the most w is sqrt(budget k / 2)."""
    best = tune(SWIRL, {"k": (0.5, 2), "w": (0, 9)}, maximize="w", subject_to="entropy_production < 4")
    assert best.parameters == pytest.approx({"k": 2, "w": 2}, rel=1e-7)
    assert best.binding == ("entropy_production < 4", "k <= 2")
    assert "gains 0.25" in str(best) and best.is_met


def test_equalities_and_ranges():
    best = tune(
        TRAP, {"k": (0.01, 100), "T": (0.1, 9)}, minimize="k + 4/T", averages=VARIANCE, subject_to="V == 1"
    )
    assert best.parameters == pytest.approx({"k": 2, "T": 2}, rel=1e-5)
    best = tune(TRAP, {"k": (0.1, 9)}, maximize="k", averages=VARIANCE, subject_to=["0.5 < V < 2"])
    assert best.value == pytest.approx(2) and best.binding == ("0.5 < V",)


def test_what_cannot_be_met_is_said():
    with pytest.warns(nf.AccuracyWarning, match="V < 0.1 cannot be met.*misses it by 0.15"):
        best = tune(TRAP, {"k": (1, 4)}, minimize="k", averages=VARIANCE, subject_to="V < 0.1")
    assert not best.is_met and best.parameters == {"k": 4} and best.binding == ("k <= 4",)


def test_unstable_models_and_false_optima_are_passed_by():
    best = tune(TRAP.with_parameters(k=-1), {"k": (-5, 5)}, minimize="V + k", averages=VARIANCE)
    assert best.value == pytest.approx(2)
    wavy = {"maximize": "cos(k) - V", "averages": VARIANCE}
    assert tune(TRAP, {"k": (0.5, 8)}, starts=1, **wavy).parameters["k"] < 2
    assert tune(TRAP, {"k": (0.5, 8)}, **wavy).parameters["k"] > 6


def test_units_do_not_matter():
    model = nf.Langevin("-k*x/2e-8", diffusion=2e-13, parameters={"k": 1e-6})
    best = tune(model, {"k": (1e-8, 1e-4)}, minimize="V + 1e-9*k", averages=VARIANCE, starts=2)
    assert best.parameters["k"] == pytest.approx(2e-6, rel=1e-3)


def test_entries_of_arrays():
    chain = nf.Chain({("a", "b"): 1, ("b", "a"): 3})
    best = tune(chain, {"rates": {("a", "b"): (0.1, 10)}}, maximize="p*(1 - p)", averages={"p": {"a": 1}})
    assert best.model.rates.toarray() == pytest.approx(np.array([[0, 3], [3, 0]]), rel=1e-5)
    gyrator = nf.OrnsteinUhlenbeck([[1, 0.5], [0.5, 1]], noise=[4, 1])
    best = tune(gyrator, {"force": {("y", "x"): (-1, 1)}}, minimize="entropy_production")
    assert best.model.force[1, 0] == pytest.approx(0.125, abs=1e-6)  # F N is then symmetric
    best = tune(gyrator, {"noise": (2, 3)}, maximize="V", averages=VARIANCE)
    assert best.parameters["noise"].tolist() == [[3, 0], [0, 3]]


@pytest.mark.parametrize("turning", [1.5, 0])
def test_a_linear_model_matches_a_target(turning):
    best = tune(SWIRL, {"k": (0.2, 5), "w": (-3, 3)}, match=SWIRL.with_parameters(k=2, w=turning))
    assert best.parameters == pytest.approx({"k": 2, "w": turning}, abs=1e-5) and best.value < 1e-10


def test_a_chain_matches_a_target():
    a, b = sympy.symbols("a b")
    chain = nf.Chain({(0, 1): a, (1, 0): 1, (1, 2): b, (2, 1): 1, (2, 0): 2, (0, 2): 1})
    best = tune(chain, {"a": (0.1, 50), "b": (0.1, 50)}, match=chain.with_parameters(a=3.0, b=7.0), starts=2)
    assert best.parameters == pytest.approx({"a": 3, "b": 7}, rel=1e-4)


def test_a_langevin_model_matches_a_target():
    model = nf.Langevin("f - a*sin(x)", diffusion=1, parameters={"f": 0, "a": 1}, periods={"x": 2 * np.pi})
    target = model.with_parameters(f=0.7, a=2).steady_state(method="spectral")
    best = tune(model, {"f": (-2, 2), "a": (0, 5)}, match=target, starts=2)
    assert best.parameters == pytest.approx({"f": 0.7, "a": 2}, rel=1e-3)
    assert len(best.plot()) == 3


def test_the_result_is_saved_whole(tmp_path):
    best = tune(TRAP, {"k": (1, 4)}, minimize="V", averages=VARIANCE, starts=1)
    nf.save(best, tmp_path / "best.npz")
    again = nf.load(tmp_path / "best.npz")
    assert str(again) == str(best) and again.model.force == [[4]] and again.state.covariance == [[0.25]]
    assert list(best.table()) == ["parameter", "value", "low", "high"]


@pytest.mark.parametrize(
    ("bounds", "arguments", "message"),
    [
        ({"k": (1, 2)}, {}, "say what to tune for"),
        ({"kk": (1, 2)}, {"minimize": "k"}, "'kk'"),
        ({"k": (2, 1)}, {"minimize": "k"}, "low, high"),
        ({"k": (1, np.inf)}, {"minimize": "k"}, "finite"),
        (["k"], {"minimize": "k"}, "bounds must"),
        ({"k": (1, 2)}, {"minimize": "x^2"}, "name it in averages"),
        ({"k": (1, 2)}, {"minimize": "__import__('os')"}, "minimize"),
        ({"k": (1, 2)}, {"minimize": "k", "subject_to": "k + 1"}, "must compare"),
        ({"k": (1, 2)}, {"minimize": "k", "averages": {"k": "x"}}, "is taken"),
        ({"k": (1, 2)}, {"minimize": "V", "averages": {"V": "q"}}, "'q'"),
        ({"k": (1, 2)}, {"minimize": "k", "match": TRAP}, "mismatch <"),
        ({"k": (1, 2)}, {"match": [1]}, "must be a steady state"),
        ({"k": (-2, -1)}, {"minimize": "V", "averages": VARIANCE}, "no steady state"),
    ],
)
def test_bad_requests(bounds, arguments, message):
    with pytest.raises(nf.ModelError, match=message):
        tune(TRAP, bounds, **arguments)


@given(
    st.lists(st.sampled_from([*"kV1<>()+^", "==", " and ", " or ", "sin", "."]) | st.text(max_size=2)).map(
        "".join
    )
)
def test_any_text_is_read_or_refused(text):
    for objective, constraint in ((text, ()), ("V", text)):
        try:
            goal = Goal(TRAP, objective, None, VARIANCE, None, constraint, None)
        except nf.ModelError:
            continue
        assert set(goal.inputs) <= {"k", "T", "V"}
