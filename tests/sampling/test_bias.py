"""The warning of a time step that biases an average."""

import re

import pytest

import nessfp as nf

OPTIONS = {"paths": 128, "seed": 0, "burn_in": 4, "save_every": None}
INERTIAL = nf.Langevin(["v", "-x - v/2"], diffusion=[0, 0.5], variables="x v", odd="v")


@pytest.mark.parametrize(
    ("model", "dt", "options"),
    [
        (nf.Langevin("-20*x - x^3", diffusion=1), 0.03, {}),
        (nf.Langevin(["-x - 10*y", "10*x - y"], diffusion=1), 0.03, {"scheme": "platen"}),
        (INERTIAL, 0.05, {"scheme": "euler"}),
        (nf.Langevin(-10, diffusion=1), 0.01, {"grid": nf.Grid([(0, 1)], 2)}),
    ],
)
def test_the_warning_names_a_step_that_does(model, dt, options):
    with pytest.warns(nf.AccuracyWarning, match=r"biases the \w+.*lower dt to") as caught:
        run = nf.simulate(model, 20, dt, **OPTIONS, **options)
    assert run.statistics.notes == (str(caught[0].message),)
    advised = float(str(caught[0].message).split()[-1])
    assert dt / 100 < advised < dt
    assert nf.simulate(model, 20, advised, **OPTIONS, **options).statistics.notes == ()


def test_a_drift_that_jumps_is_caught():
    with pytest.warns(nf.AccuracyWarning, match="biases"):
        nf.simulate(nf.Langevin("-5*sign(x)", diffusion=1), 20, 0.02, **OPTIONS)


def test_the_bias_is_sized_rightly():
    """Euler's stationary variance is 1 / (1 - dt/2)."""
    with pytest.warns(nf.AccuracyWarning, match="variance of x") as caught:
        nf.simulate(nf.Langevin("-x", diffusion=1), 1000, 0.1, scheme="euler", **OPTIONS | {"paths": 1024})
    assert float(re.search(r"about (\S+),", str(caught[0].message))[1]) == pytest.approx(0.0526, rel=0.25)


def test_fine_steps_do_not_cry_wolf():
    model = nf.Langevin(["x - x^3 - y", "x - y"], noise=1)
    for seed in range(10):
        assert nf.simulate(model, 10, 0.01, **OPTIONS | {"seed": seed}).statistics.notes == ()
