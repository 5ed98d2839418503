"""Figures leave out the empty tails of a box, and nothing that can be seen."""

import numpy as np
import pytest

import nessfp as nf

WIDE = nf.Grid([(-12, 12)], 480)
TRAP = nf.Langevin("-x", diffusion=1, grid=WIDE)


def test_a_normal_density_is_shown_to_between_three_and_four_deviations():
    plane = nf.Langevin(["-x", "-4*y"], diffusion=1).steady_state().plot()
    assert np.abs([*plane.get_xlim(), *np.multiply(2, plane.get_ylim())]) == pytest.approx(3.6, abs=0.4)
    assert np.abs(TRAP.evolve(0, [1, 5]).plot().get_xlim()) == pytest.approx(3.6, abs=0.4)


def test_a_landscape_keeps_the_tails():
    assert nf.plot.landscape(TRAP.steady_state()).get_xlim() == (-12, 12)


def test_a_narrow_peak_of_little_mass_stays_in_view():
    peaks = nf.Langevin.from_steady_state("log(exp(-x^2/2) + exp(-5000*(x - 7)^2)/100)", diffusion=1)
    low, high = peaks.steady_state(nf.Grid([(-12, 12)], 12000)).plot().get_xlim()
    assert low > -4 and 7 < high < 8


def test_a_ring_is_shown_whole():
    ring = nf.Langevin("-20*sin(x - 3)", diffusion=1, periods={"x": 2 * np.pi})
    assert ring.steady_state().plot().get_xlim() == pytest.approx((0, 2 * np.pi))
