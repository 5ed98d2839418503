"""The tables of a model file that ask how a current fluctuates."""

import numpy as np
import pytest

WASHBOARD = """
drift = "1 - sin(x)"
diffusion = 0.5
periods = {x = "2*pi"}
solve = {rtol = 1e-8}
cumulants = {of = "x", order = 4}
generating_function = {of = "x", s = {start = -2.5, stop = 0.5, count = 3}}
rate_function = {of = "x", velocities = [0]}
"""
RING = """
rates = [[0, 2, 1], [1, 0, 2], [2, 1, 0]]
fluxes = {steps = [[0, 1], [1, 2], [2, 0]]}
cumulants = {of = "steps"}
generating_function = {of = "steps", s = 1}
reactive_flux = {sources = 0, targets = [2]}
"""


def test_langevin(run, write):
    write("model.toml", WASHBOARD)
    found = run("solve model.toml --json").json
    assert len(found["cumulants"]["cumulants"]) == 4
    assert found["generating_function"]["values"] == pytest.approx([0.501510499, -0.159284424, 0.501510499])
    assert found["rate_function"]["values"] == pytest.approx([0.159284424])
    write(
        "wells.toml",
        'drift = "x - x^3"\ndiffusion = 0.18\n[reactive_flux]\nsources = "x < -0.7"\ntargets = "x > 0.7"',
    )
    assert run("solve wells.toml --json").json["reactive_flux"]["rate"] == pytest.approx(0.0264054, rel=1e-3)


def test_chain(run, write):
    write("model.toml", RING)
    found = run("solve model.toml --json").json
    assert found["cumulants"]["cumulants"] == pytest.approx([1, 3])
    assert found["generating_function"]["values"] == pytest.approx([2 * np.e + 1 / np.e - 3])
    assert found["reactive_flux"]["rate"] == pytest.approx(7 / 9)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (RING.replace('{of = "steps"}', '{of = "turns"}'), "[fluxes]"),
        (RING.replace(", s = 1", ", s = []"), "list of numbers"),
        (WASHBOARD.replace('"x", order', '"q", order'), "'q'"),
        ('force = [[1]]\nnoise = 1\ncumulants = {of = "x"}', "not periodic"),
    ],
)
def test_bad_tables(run, write, text, message):
    write("model.toml", text)
    result = run("solve model.toml")
    assert result.status and message in result.err
