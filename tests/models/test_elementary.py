import math

import numpy as np
import pytest
from scipy import special

import nessfp as nf
from nessfp import models
from nessfp.models import exact


def test_the_biased_ring():
    chain, solution = models.biased_ring(7, 3, 0.5), exact.biased_ring(7, 3, 0.5)
    state = chain.steady_state()
    np.testing.assert_allclose(state.probabilities, 1 / 7)
    assert state.currents[6, 0] == pytest.approx(solution.current)
    assert state.entropy_production == pytest.approx(solution.entropy_production)
    np.testing.assert_allclose(state.cumulants(models.ring_displacement(chain), 4), solution.cumulants)


def test_the_published_gyrator():
    solution = exact.brownian_gyrator(0.5, (2, 0.5))
    np.testing.assert_allclose(solution.covariance, np.array([[29, -10], [-10, 11]]) / 12)
    assert (solution.circulation[0, 1], solution.entropy_production) == pytest.approx((-0.375, 0.28125))


@pytest.mark.parametrize("arguments", [(), (-1.1, (0.3, 4), 2.5), (2e-7, (4e-21, 1e-21), 1e-6)])
def test_the_gyrator_meets_its_closed_form(arguments):
    state, solution = models.brownian_gyrator(*arguments).steady_state(), exact.brownian_gyrator(*arguments)
    np.testing.assert_allclose(state.covariance, solution.covariance, rtol=1e-12)
    np.testing.assert_allclose(state.circulation[0, 1], solution.circulation[0, 1], rtol=1e-12)
    np.testing.assert_allclose(state.entropy_production, solution.entropy_production, rtol=1e-12)
    with pytest.raises(nf.ModelError, match="does not confine"):
        models.brownian_gyrator(coupling=1)


def test_the_limits_of_the_tilted_potential():
    angles = np.linspace(-3, 3, 5)
    level = exact.tilted_periodic_potential(0, 30, 0.5)
    boltzmann = np.exp(60 * (np.cos(angles) - 1)) / (2 * math.pi * special.i0e(60))
    np.testing.assert_allclose(level.density_at(angles), boltzmann, rtol=1e-11)
    assert level.current == 0
    assert exact.tilted_periodic_potential(-3, 0, 0.5).mean_velocity == pytest.approx(-3)
    assert exact.tilted_periodic_potential(5, 3, 0.01).mean_velocity == pytest.approx(4, rel=1e-4)


@pytest.mark.parametrize("tilt", [1.0, -2.5])
def test_the_tilted_potential_on_its_grid(tilt):
    state = models.tilted_periodic_potential(tilt, 2, 0.7).steady_state(method="chain")
    solution = exact.tilted_periodic_potential(tilt, 2, 0.7)
    np.testing.assert_allclose(state.density, solution.density_at(state.grid.points), rtol=1e-3)
    np.testing.assert_allclose(state.current, solution.current, rtol=1e-3)
    assert state.entropy_production == pytest.approx(solution.entropy_production, rel=1e-3)
