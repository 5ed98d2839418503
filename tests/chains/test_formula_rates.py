import pickle
from fractions import Fraction

import numpy as np
import pytest
import sympy

import nessfp as nf

FORMS = [
    {("shut", "open"): "k", ("open", "shut"): 1},
    {("shut", "open"): sympy.Symbol("k"), ("open", "shut"): Fraction(1)},
    [[0, "k"], ["2 - 1", 0]],
    [["-k", "k"], [1, -1]],
]


@pytest.mark.parametrize("rates", FORMS)
def test_rates_follow_their_parameters(rates, tmp_path):
    gate = nf.Chain(rates, iter(["shut", "open"]), parameters={"k": 1})
    wide = pickle.loads(pickle.dumps(gate)).with_parameters(k=3)
    assert (gate.parameters, wide.parameters) == ({"k": 1}, {"k": 3})
    assert wide.steady_state().average({"open": 1}) == pytest.approx(3 / 4)
    assert nf.gradient(wide, average={"open": 1}) == pytest.approx({"k": 1 / 16})
    for name in ("gate.npz", "gate.toml"):
        nf.save(wide, tmp_path / name)
        assert np.array_equal(nf.load(tmp_path / name).rates.toarray(), [[0, 3], [1, 0]])


def test_a_later_change_to_the_table_does_not_reach_the_chain():
    rates = dict(FORMS[0])
    gate = nf.Chain(rates, parameters={"k": 1})
    rates["open", "shut"] = 5
    assert gate.with_parameters(k=2).rates[1, 0] == 1


@pytest.mark.parametrize(
    ("parameters", "message"),
    [({"q": 1}, "'k'"), ({"k": -1}, "negative"), ({"k": "fast"}, "parameter k"), ([1], "map names")],
)
def test_bad_parameters_are_refused(parameters, message):
    with pytest.raises(nf.ModelError, match=message):
        nf.Chain(FORMS[0], parameters=parameters)
