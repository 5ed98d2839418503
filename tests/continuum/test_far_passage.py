"""Passage times in an automatic box: from far away, and where they are infinite."""

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.special import erfcx, i0

import nessfp as nf


def test_points_beyond_the_box_are_solved_for(tmp_path):
    field = nf.Langevin("-x", diffusion=1).mean_first_passage_time("x < 0", method="chain")
    expected = [np.sqrt(np.pi) * quad(erfcx, 0, start / 2**0.5)[0] for start in (1, 20)]
    assert field.at([1, 20, -30]) == pytest.approx([*expected, 0], rel=5e-3)
    nf.save(field, tmp_path / "field.npz")
    assert nf.load(tmp_path / "field.npz").at(1) == field.at(1)


def test_a_far_wall_can_be_the_start_but_what_lies_beyond_it_cannot():
    pushed = nf.Langevin("1", diffusion=0.1, limits={"x": (-200, 0)})
    field = pushed.mean_first_passage_time("x_max", method="chain")
    assert field.at(-200) == pytest.approx(199.9, rel=2e-3)
    assert np.isnan(field.at(-201))


@pytest.mark.parametrize(("drift", "edge"), [("0", 0), ("0.3", 0), ("-sin(3*x)", 1), ("-0.9*x/(1 + x^2)", 1)])
def test_the_time_is_infinite_where_paths_stray(drift, edge):
    with pytest.warns(nf.AccuracyWarning, match="wander for ever"):
        field = nf.Langevin(drift, diffusion=1).mean_first_passage_time(f"x < {edge}", method="chain")
        assert field.at([edge - 1, edge + 1]).tolist() == [0, np.inf]


def test_only_the_side_that_leaks_is_infinite():
    with pytest.warns(nf.AccuracyWarning, match="wander for ever"):
        field = nf.Langevin("0.5", diffusion=1).mean_first_passage_time("abs(x - 2) < 0.5", method="chain")
    assert field.at([0, 3]) == pytest.approx([3, np.inf], rel=2e-3)


def test_a_time_that_grows_with_a_box_in_the_plane_is_called_so():
    with pytest.warns(nf.AccuracyWarning, match="keeps growing with the box"):
        nf.Langevin(["0", "0"], diffusion=1).mean_first_passage_time("x^2 + y^2 < 1", method="chain")


@pytest.mark.parametrize(("tilt", "temperature"), [(0.01, 1), (0.05, 1), (0.2, 1), (0.5, 0.2)])
def test_a_period_of_a_washboard_takes_the_time_that_the_mean_velocity_sets(tilt, temperature):
    """Stratonovich's formula, in which the integral over the period is a Bessel function."""

    def weight(step):
        return np.exp(-tilt * step / temperature) * i0(2 * np.sin(step / 2) / temperature)

    expected = (
        2 * np.pi * quad(weight, 0, 2 * np.pi)[0] / temperature / -np.expm1(-2 * np.pi * tilt / temperature)
    )
    field = nf.Langevin(f"{tilt} - sin(x)", diffusion=temperature).mean_first_passage_time("x > 2*pi")
    assert field.at(0) == pytest.approx(expected, rel=0.02)
