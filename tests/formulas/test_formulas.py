import math
import pickle
import random
import subprocess
import sys

import numpy as np
import pytest
import sympy
from hypothesis import given
from hypothesis import strategies as st

from nessfp import ModelError
from nessfp.formulas import Formula, as_function, constant_value
from nessfp.formulas.algebra import derivative, total
from nessfp.formulas.fields import TreeField
from nessfp.formulas.parser import MAX_LENGTH, MAX_NESTING, MAX_TERMS, parse
from nessfp.formulas.printer import tree_text
from nessfp.formulas.scope import checked_scope
from nessfp.formulas.tree import FUNCTIONS

SCOPE = checked_scope(["x", "y"], {"k": 1.5})
POINTS = np.random.default_rng(0).uniform(0.1, 0.9, (7, 2))


def values(tree, points=POINTS):
    return TreeField([tree], (), SCOPE)(points)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("2*x^2 + 1", 19),
        ("-x^2", -9),
        ("2^3^2", 512),
        ("2^-1*x", 1.5),
        ("x**2/y/2", 2.25),
        ("x - y - 1", 0),
        ("x − y × 2", -1),
        ("x² + y⁻¹", 9.5),
        ("1e−1*x\n + .5", 0.8),
        ("007", 7),
        ("x^0 + x^-2 + x^0.5", 1 + 1 / 9 + 3**0.5),
        ("cos(pi) + ln(exp(y)) + arctan(1)", 1 + math.pi / 4),
        ("max(x, y, 7) + min(x, y) + x % y", 10),
        ("heaviside(x - 3) + sech(0) + pow(y, 3)", 9.5),
        ("x > 1 & y < 1", 0),
        ("1 < y < x or not x", 1),
        ("(x > 1) + (y > 1) - (x == 3)", 1),
        ("where(y > x, sqrt(-1), 4)", 4),
    ],
)
def test_values(text, expected):
    assert Formula(text, ["x", "y"])([3, 2]) == pytest.approx(expected, rel=1e-14)


@pytest.mark.parametrize(
    "name",
    ["lambda", "gamma", "E", "I", "N", "S", "if", "None", "and", "not", "λ", "x₁", "ẋ", "sin", "pi", "w0"],
)
def test_any_identifier_is_a_name(name):
    assert Formula(f"2*{name} + sin(0)", [name])([[4]]) == [8]
    assert constant_value(f"{name}^2", {name: 3}) == 9


def test_look_alike_letters_match_unless_both_are_defined():
    assert constant_value("\u00b5", {"\u03bc": 2}) == 2
    assert constant_value("ϕ - φ", {"ϕ": 3, "φ": 1}) == 2


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("gama*x", "did you mean 'gamma'"),
        ("sine(x)", "did you mean 'sin"),
        ("gamma(x)", r"write gamma\*"),
        ("e^x", r"exp\(1\)"),
        ("2x", "operator is missing"),
        ("(x)(x)", "operator is missing"),
        ("0,5*x", "decimals with a point"),
        ("np.sin(x)", "without a prefix"),
        ("x[0]", "not allowed"),
        ("__import__('os')", "not allowed"),
        ("x if x else 1", "operator is missing"),
        ("sin(*x)", "lacks an operand"),
        ("sin(**x)", "lacks an operand"),
        ("x +", "lacks an operand"),
        ("(x", "never closed"),
        (" ", "empty"),
        ("sin(x, x)", "takes 1 argument"),
        ("1e999", "beyond the range"),
        ("9^9^9", "too large"),
        ("(x+1)^100000", "limit is 1,000"),
        ("((x+1)^900)^900", "limit is 1,000"),
        pytest.param("(" * 500 + "x" + ")" * 500, "nested", id="brackets"),
        pytest.param("-" * 20_000 + "x", "nested", id="signs"),
        pytest.param("x^" * 5000 + "x", "nested", id="tower"),
        pytest.param("x+" * 20_000 + "x", "terms in a row", id="terms"),
        pytest.param("x" * (MAX_LENGTH + 1), "longer than", id="length"),
    ],
)
def test_refusals_name_the_cause(text, cause):
    with pytest.raises(ModelError, match=cause):
        Formula(text, ["x"], {"gamma": 1})


def test_formulas_at_the_limits_work_throughout():
    assert Formula("+".join(["x"] * MAX_TERMS), ["x"])([2.0]) == 2 * MAX_TERMS
    long_product = parse("*".join(f"(1 + x/{count})" for count in range(1, MAX_TERMS + 1)), SCOPE)
    harmonic_sum = sum(1 / count for count in range(1, MAX_TERMS + 1))
    assert values(derivative(long_product, 0), np.zeros((1, 2))) == pytest.approx(harmonic_sum)
    for opening in ("tanh(", "abs(", "heaviside(", "max(y,", "where(y<x,y,", "hypot(y,", "cbrt("):
        text = opening * (MAX_NESTING - 1) + "x" + ")" * (MAX_NESTING - 1)
        assert np.isfinite(values(derivative(parse(text, SCOPE), 0))).all()


def test_fuzzed_text_is_a_formula_or_a_model_error():
    pieces = [
        *"xyk()()+-*/^,<>=&|~%. 019e²−λ'[\\\0\n#",
        "**",
        "sin(",
        "max(",
        "where(",
        " not ",
        " or ",
        "1e308",
    ]
    generator, accepted = random.Random(0), 0
    for _ in range(6000):
        try:
            tree = parse("".join(generator.choices(pieces, k=generator.randint(1, 7))), SCOPE)
        except ModelError:
            continue
        accepted += 1
        assert values(derivative(tree, 0)).shape == values(tree).shape == (7,)
    assert accepted > 100


@given(st.text(max_size=30))
def test_arbitrary_text_without_names_is_a_number_or_a_model_error(text):
    try:
        value = constant_value(text)
    except ModelError:
        return
    assert math.isfinite(value)


def random_text(generator, depth):
    if depth == 0:
        return generator.choice(["x", "y", "k", "2", "0.3", "-1"])
    forms = ["{} + {}", "{} - {}", "{}*{}", "({})*({})", "({})/(3 + sin({}))", "-({})", "({})^2", "({})^3"]
    forms += ["cos({})", "sqrt(1 + ({})^2)", "(2 + tanh({}))^-1.5", "({}) - ({})"]
    return generator.choice(forms).format(*(random_text(generator, generator.randrange(depth)) for _ in "ab"))


def test_random_formulas_agree_with_sympy_and_survive_printing():
    generator, symbols = random.Random(1), sympy.symbols("x y k", real=True)
    for _ in range(40):
        text = random_text(generator, 5)
        tree = parse(text, SCOPE)
        reference = sympy.sympify(text, locals={str(symbol): symbol for symbol in symbols})
        value, slope = sympy.lambdify(symbols, [reference, reference.diff(symbols[0])])(*POINTS.T, 1.5)
        for ours, theirs in ((tree, value), (total([tree]), value), (derivative(tree, 0), slope)):
            assert values(ours) == pytest.approx(theirs, rel=1e-9, abs=1e-11), text
            assert values(parse(tree_text(ours, SCOPE, MAX_LENGTH), SCOPE)) == pytest.approx(values(ours))
        assert values(parse(Formula(reference, ["x", "y", "k"]).text, SCOPE)) == pytest.approx(
            value, abs=1e-11
        )


@pytest.mark.parametrize("name", [*FUNCTIONS, "pow"])
def test_every_function_has_its_derivative(name):
    count = FUNCTIONS[name][0] if name in FUNCTIONS else 2
    arguments = ["x*y + 1" if name == "acosh" else "x*y", "0.7*x^2", "x^3"][:count]
    text = f"{name}({', '.join(arguments)})"
    formula, shift = Formula(text, ["x", "y"]), np.array([1e-6, 0])
    differenced = (formula(POINTS + shift) - formula(POINTS - shift)) / 2e-6
    assert values(derivative(parse(text, SCOPE), 0)) == pytest.approx(differenced, rel=1e-7, abs=1e-9)


def test_sympy_expressions_stand_for_text():
    x, rate = sympy.symbols("x lambda", real=True)
    assert Formula(x - rate * x**3 / 2, ["x"], {"lambda": 3})([2]) == -10
    assert constant_value(sympy.Float(0.1) + sympy.Float(0.2)) == 0.1 + 0.2
    places = np.array([-1.3, 0.4, 2.6])
    for expression in (
        sympy.Piecewise((x, (x > 0) & ~(x >= 2)), (7, True)),
        sympy.Max(x, 0, x**2 - 3) + sympy.Min(x, 1) * sympy.Heaviside(x),
        sympy.Mod(x, 2) + sympy.ceiling(x) + sympy.log(abs(x), 3) + sympy.atan2(x, 2) / sympy.pi,
    ):
        expected = [float(expression.subs(x, place)) for place in places]
        assert Formula(expression, ["x"])(places[:, None]) == pytest.approx(expected)
    with pytest.raises(ModelError, match="besselj"):
        Formula(sympy.besselj(0, x), ["x"])


@pytest.mark.parametrize(
    ("text", "degree"),
    [("3", 0), ("x*y^2/k", 3), ("sin(k)*x^n", 4), ("x + zero*exp(x)", 1), ("1/x", None), ("abs(x)", None)],
)
def test_degree(text, degree):
    assert Formula(text, "x, y", {"k": 2, "n": 4, "zero": 0}).degree == degree


def test_shapes_long_arrays_and_pickling():
    points = np.random.default_rng(0).normal(size=(3, 9000, 2))
    kept = points.copy()
    formula = pickle.loads(pickle.dumps(Formula("x^5 - x*y + x^1", ["x", "y"])))
    np.testing.assert_allclose(
        formula(points), kept[..., 0] * (kept[..., 0] ** 4 - kept[..., 1] + 1), atol=1e-11
    )
    assert np.array_equal(points, kept)
    assert (
        as_function(2, ["x", "y"])(points).shape == as_function(lambda p: 2, "x y")(points).shape == (3, 9000)
    )


@pytest.mark.parametrize("spec", ["log(x)", lambda p: np.log(p[..., 0])])
def test_values_that_are_not_finite_name_the_point(spec):
    with pytest.raises(ModelError, match="nan at x = -1, y = 5"):
        as_function(spec, ["x", "y"])([[1, 2], [-1, 5]])


@pytest.mark.parametrize(
    "function",
    [
        lambda p: math.sin(p[0]),
        lambda p: p[0] ** 2 + p[1] ** 2,
        lambda p: np.sum(p**2),
        lambda p: p[..., 0] / np.linalg.norm(p),
        lambda x, y: x + y,
    ],
)
@pytest.mark.parametrize("count", [2, 7])
def test_callables_that_are_not_vectorised_are_refused(function, count):
    with pytest.raises(ModelError, match=r"x\[\.\.\., 0\]"):
        as_function(function, ["x", "y"])(POINTS[:count])


def test_derivatives_load_no_sympy():
    script = (
        "import sys; from nessfp.continuum.dynamics import Dynamics;"
        "Dynamics('-x', noise='1 + x^2').flux_drift([1.0]); assert 'sympy' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", script], check=True)
