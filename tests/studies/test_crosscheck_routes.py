"""The cross-check takes its routes from the model, and says what their agreement is worth."""

from collections import Counter
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

import nessfp as nf
from nessfp.continuum.routes import cell_route
from nessfp.continuum.routes.interface import Route
from nessfp.continuum.routes.table import ROUTES

WELL = nf.Langevin("x - x^3", diffusion=0.5)


class Boltzmann(Route):
    """A route without cells, for one variable: ln P* is the integral of drift over diffusion."""

    name = "boltzmann"

    def __init__(self, temperature_error=1.0):
        self.temperature_error = temperature_error

    def obstacle(self, problem):
        return None if problem.dynamics.dimension == 1 else "it needs one variable"

    def solve(self, problem, fineness=1.0):
        dynamics = problem.dynamics
        slope = np.polynomial.Chebyshev.interpolate(
            lambda x: dynamics.drift(x[:, None])[:, 0] / dynamics.diffusion(x[:, None])[:, 0, 0],
            round(24 * fineness),
            (-5, 5),
        )
        potential, x = slope.integ() / self.temperature_error, np.linspace(-5, 5, 2001)
        total = np.trapezoid(np.exp(potential(x)), x)
        return SimpleNamespace(
            density_at=lambda points: np.exp(potential(points[..., 0])) / total,
            current_at=np.zeros_like,
            entropy_production=0.0,
            squared_current_norm=0.0,
        )


def test_a_route_from_outside_joins_the_check(monkeypatch, tmp_path):
    monkeypatch.setitem(ROUTES, "boltzmann", Boltzmann())
    assert WELL.routes()[-1] == "boltzmann"
    assert WELL.steady_state(method="boltzmann").entropy_production == 0
    check = nf.crosscheck(WELL)
    assert check.passed and "boltzmann" in check.reason and "one scheme" not in check.reason
    nf.save(check, tmp_path / "check.npz")
    plane = nf.crosscheck(nf.Langevin(["-x^3", "-y"], noise=1), nf.Grid([(-3, 3), (-4, 4)], 32))
    assert dict(plane.skipped)["boltzmann"] == "it needs one variable"


def test_a_wrong_route_from_outside_fails_the_check(monkeypatch):
    monkeypatch.setitem(ROUTES, "boltzmann", Boltzmann(1.01))
    check = nf.crosscheck(WELL)
    assert check.verdict == "fail" and "boltzmann" in check.reason


def test_the_gyrators_check_repeats_no_solve(monkeypatch, gyrator):
    solves, solve = Counter(), cell_route.solve_steady_state

    def counted(problem, method):
        solves[repr(problem.domain), method] += 1
        return solve(problem, method)

    monkeypatch.setattr(cell_route, "solve_steady_state", counted)
    assert nf.crosscheck(gyrator).passed
    assert list(solves.values()) == [1] * 6


def test_a_pass_on_one_scheme_says_so():
    kinked = nf.Langevin("-x - abs(x)/2 - (x > 0.3)", noise=1)
    check = nf.crosscheck(kinked)
    assert check.passed and "one scheme assembled twice" in check.reason
    assert "one scheme" not in nf.crosscheck(kinked, simulate=True).reason


@pytest.mark.parametrize(("reach", "matters"), [(1.2, True), (3.5, False)])
def test_the_verdict_names_walls_that_shape_the_answer(reach, matters):
    check = nf.crosscheck(WELL, nf.Grid([(-reach, reach)], 128))
    assert check.passed and ("walls are part of this answer" in check.reason) == matters


def test_an_automatic_box_that_is_too_small_is_no_pass(monkeypatch):
    def too_small(self, problem):
        return replace(problem, domain=nf.Grid([(-1.2, 1.2)], 128), open_ends=((0, 0), (0, 1)))

    monkeypatch.setattr(nf.Langevin, "_boxed", too_small)
    check = nf.crosscheck(nf.Langevin("x - x^3 - (x > 0.3)/5", diffusion=0.5))
    assert check.verdict == "inconclusive" and "a wider box changes P*" in check.reason
