"""Finding the jumps, kinks and poles of functions along segments."""

import numpy as np
import pytest

from nessfp.formulas.breaks import SampledBreaks, formula_breaks
from nessfp.formulas.fields import TreeField
from nessfp.formulas.parser import parse
from nessfp.formulas.scope import checked_scope

SCOPE = checked_scope(["x"], {})


def of_formula(text):
    return formula_breaks([parse(text, SCOPE)], SCOPE, lambda points: points)


@pytest.mark.parametrize(
    ("text", "places"),
    [
        ("abs(x - 0.3) < 1e-6", [0.299999, 0.3, 0.300001]),
        ("(x - 0.3)^2 < 1e-4", [0.29, 0.3, 0.31]),
        ("1/(x - 0.25)^2", [0.25]),
        ("mod(x + 0.1, 0.4)", [0.3, 0.7]),
        ("max(x, 0.6) + tan(2*x)", [0.6, np.pi / 4]),
        ("1/(1 + x^2)", []),
    ],
)
def test_the_breaks_of_formulas(text, places):
    assert of_formula(text).along(np.zeros((1, 1)), np.ones(1))[0] == pytest.approx(places, abs=1e-12)


def test_a_formula_without_a_switch_has_no_breaks():
    assert of_formula("x^3 - tanh(x)*exp(sin(x))") is None


@pytest.mark.parametrize(("rough", "precision"), [("sign({})", 1e-11), ("abs({})", 1e-7), ("1/({})", 1e-11)])
def test_random_breaks_of_callables_are_flagged_and_located(rough, precision):
    lattice = np.linspace(0, 1, 41)[:, None]
    for place in np.random.default_rng(0).uniform(0, 1, 15).tolist():
        tree = parse("sin(5*x) + " + rough.format(f"x - {place}"), SCOPE)
        breaks = SampledBreaks(TreeField([tree], (), SCOPE))
        assert next(breaks.suspects(lattice))[int(40 * place)]
        found = (lattice[:-1] + breaks.along(lattice[:-1], lattice[1]) / 40).ravel()
        assert found[~np.isnan(found)] == pytest.approx([place], abs=precision)
