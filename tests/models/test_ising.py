import math
from itertools import product

import numpy as np
import pytest

import nessfp as nf
from nessfp import models
from nessfp.models import exact

BATHS, COUPLING, RATE = (3.0, 1.2), 0.8, 1.7
EVEN_BIAS, ODD_BIAS = (math.tanh(2 * COUPLING / temperature) for temperature in BATHS)


@pytest.mark.parametrize("length", [4, 6, 8])
@pytest.mark.parametrize("coupling", [COUPLING, -COUPLING])
def test_hilhorsts_probabilities(length, coupling):
    state = models.two_temperature_ising(length, BATHS, coupling, RATE).steady_state()
    np.testing.assert_allclose(
        state.probabilities, exact.ising_probabilities(length, BATHS, coupling), rtol=1e-10
    )


@pytest.mark.parametrize("length", [4, 6])
@pytest.mark.parametrize("site", [0, 3])
def test_the_reduced_currents_and_the_heat_flow(length, site):
    chain = models.two_temperature_ising(length, BATHS, COUPLING, RATE)
    state = chain.steady_state()
    for pattern in product((-1, 1), repeat=3):
        flux = state.flux(models.flip_current(chain, site, pattern))
        size = abs(EVEN_BIAS - ODD_BIAS) * RATE / 16 * (pattern[0] == pattern[2])
        assert abs(flux) == pytest.approx(size, abs=1e-14)
        assert flux == pytest.approx(
            exact.ising_flip_current(BATHS, COUPLING, RATE, site=site, pattern=pattern), abs=1e-14
        )
    heat = state.flux(models.heat_current(chain, site, COUPLING))
    assert heat == pytest.approx((-1) ** site * RATE * COUPLING * (ODD_BIAS - EVEN_BIAS) / 2)
    assert heat == pytest.approx(exact.ising_heat_current(BATHS, COUPLING, RATE, site=site))
    assert state.entropy_production == pytest.approx(length / 2 * abs(heat) * (1 / BATHS[1] - 1 / BATHS[0]))


def test_a_flip_that_costs_no_energy_still_carries_current():
    chain = models.two_temperature_ising(6, BATHS)
    assert abs(chain.steady_state().flux({((-1, 1, 1, 1, 1, 1), (-1, -1, 1, 1, 1, 1)): 1})) > 1e-4


def test_three_spins_of_a_long_ring():
    length = 16
    correlation = math.tanh(math.atanh(math.sqrt(EVEN_BIAS * ODD_BIAS)) / 2)
    even, odd = (math.sqrt((EVEN_BIAS + ODD_BIAS) / (2 * bias)) for bias in (ODD_BIAS, EVEN_BIAS))
    reduced = exact.ising_probabilities(length, BATHS, COUPLING).reshape(8, -1).sum(axis=1)
    printed = [
        (1 + correlation * even * odd * (left + right) * spin + (correlation * even) ** 2 * left * right) / 8
        for left, spin, right in product((-1, 1), repeat=3)
    ]
    np.testing.assert_allclose(reduced, printed, atol=correlation ** (length - 2))


def test_one_temperature_is_equilibrium_even_when_cold():
    chain = models.two_temperature_ising(4, (0.02, 0.02))
    state = chain.steady_state()
    assert chain.has_detailed_balance
    assert state.entropy_production == 0
    assert state.log_probabilities[chain.index((1, -1, 1, -1))] == pytest.approx(-400 - math.log(2))


@pytest.mark.parametrize(
    ("arguments", "message"), [((5,), "even"), ((4, (1, 0)), "positive"), ((4, (1, 1e-9)), "underflow")]
)
def test_bad_models_are_refused(arguments, message):
    with pytest.raises(nf.ModelError, match=message):
        models.two_temperature_ising(*arguments)
