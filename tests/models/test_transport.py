import math
from itertools import product

import numpy as np
import pytest
from scipy import integrate, stats

import nessfp as nf
from nessfp import chains, models
from nessfp.models import exact


def site_weight(mass):
    return 1 / (1 + mass) ** 2.5


def chip_rate(amount):
    return 1 / amount


def moved(masses, giver, taker, amount):
    return tuple(mass + amount * ((site == taker) - (site == giver)) for site, mass in enumerate(masses))


@pytest.mark.parametrize(("sites", "mass"), [(3, 4), (5, 3), (4, 1)])
def test_the_factorised_steady_state_and_its_currents(sites, mass):
    chain = models.mass_transport(sites, mass, site_weight, chip_rate)
    assert list(chain.states) == [row for row in product(range(mass + 1), repeat=sites) if sum(row) == mass]
    weights = np.array([math.prod(map(site_weight, row)) for row in chain.states])
    state = chain.steady_state()
    np.testing.assert_allclose(state.probabilities, weights / weights.sum(), rtol=1e-13)
    np.testing.assert_allclose(
        exact.mass_transport_probabilities(sites, mass, site_weight), state.probabilities
    )
    for masses, weight in zip(chain.states, weights / weights.sum(), strict=True):
        for site, held in enumerate(masses):
            for amount in range(1, held + 1):  # in P*, replace f(m) by g(μ) f(m - μ)
                after = moved(masses, site, (site + 1) % sites, amount)
                current = weight * chip_rate(amount) * site_weight(held - amount) / site_weight(held)
                assert state.currents[chain.index(masses), chain.index(after)] == pytest.approx(current)
    for bond in range(sites):
        flux = state.flux(models.mass_current(chain, bond))
        assert flux == pytest.approx(exact.mass_transport_current(sites, mass, site_weight, chip_rate))


def test_the_zero_range_process():
    def hop_rate(mass):
        return 1 + 3 / mass

    chain = models.zero_range(4, 6, hop_rate)
    state = chain.steady_state()
    assert chain.rates[chain.index((2, 0, 0, 4)), chain.index((3, 0, 0, 3))] == pytest.approx(hop_rate(4))
    np.testing.assert_allclose(
        state.probabilities, exact.zero_range_probabilities(4, 6, hop_rate), rtol=1e-12
    )
    assert state.flux(models.mass_current(chain)) == pytest.approx(exact.zero_range_current(4, 6, hop_rate))
    assert exact.zero_range_current(100, 300) == pytest.approx(300 / 399)
    assert exact.zero_range_current(7, 300, lambda mass: mass) == pytest.approx(300 / 7)
    np.testing.assert_allclose(models.zero_range(2, 3).steady_state().probabilities, 0.25)


def test_long_range_moves_keep_the_steady_state_and_free_the_condensate():
    plain = models.zero_range(4, 6, lambda mass: 1 + 8 / mass)
    mixed = models.zero_range(4, 6, lambda mass: 1 + 8 / mass, long_range_rate=1)
    assert chains.are_equivalent(plain, mixed)
    assert mixed.rates[mixed.index((6, 0, 0, 0)), mixed.index((0, 0, 6, 0))] == pytest.approx(1)
    assert mixed.eigenvalues(2)[1].real < 3 * plain.eigenvalues(2)[1].real
    assert mixed.steady_state().flux(models.mass_current(mixed, 3)) == pytest.approx(
        plain.steady_state().flux(models.mass_current(plain))
    )


def test_the_printed_reverse_rate_of_an_added_move_is_upside_down():
    chain = models.mass_transport(3, 4, site_weight, chip_rate)
    before, after = (3, 1, 0), (1, 1, 2)
    printed = site_weight(1) * site_weight(2) / (site_weight(3) * site_weight(0))

    def shift(reverse_rate):
        rates = chain.rates.toarray()
        rates[chain.index(before), chain.index(after)] += 1
        rates[chain.index(after), chain.index(before)] += reverse_rate
        return np.abs(nf.Chain(rates).steady_state().probabilities - chain.steady_state().probabilities).max()

    assert shift(1 / printed) < 1e-15
    assert shift(printed) > 1e-3


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: models.zero_range(3, 2, [1, 0]), "0 at the mass 2"),
        (lambda: models.mass_transport(3, 2, [1, 1]), "each mass from 0 to 2"),
        (lambda: models.zero_range(30, 30), "too many"),
        (lambda: models.ParallelUpdate(3, 1, 1, 1), "functions"),
        (lambda: models.ParallelUpdate(3, 1, np.exp, np.exp).density([1, 1, 1]), "sum to 1"),
        (lambda: models.ParallelUpdate(2, 1, np.log, np.exp).density([0.5, 0.5]), "negative"),
    ],
)
def test_bad_models_are_refused(call, message):
    with pytest.raises(nf.ModelError, match=message):
        call()


def power_model(sites, mass, chipped_power, kept_power):
    return models.ParallelUpdate(sites, mass, lambda mass: mass**chipped_power, lambda mass: mass**kept_power)


@pytest.mark.parametrize(
    ("sites", "mass", "powers"), [(3, 1, (0, 0)), (5, 1e-9, (-0.5, 1.2)), (2, 40, (2, -0.3))]
)
def test_powers_give_a_dirichlet_distribution(sites, mass, powers):
    shares = np.random.default_rng(0).dirichlet(np.ones(sites), 4)
    expected = stats.dirichlet(np.full(sites, sum(powers) + 2)).pdf(shares.T) / mass ** (sites - 1)
    np.testing.assert_allclose(power_model(sites, mass, *powers).density(mass * shares), expected, rtol=1e-8)


def test_a_weight_that_is_no_power_is_normalised():
    model = models.ParallelUpdate(2, 3, lambda mass: np.exp(-2 * mass), np.ones_like)
    assert model.site_weight(1.0) == pytest.approx(-math.expm1(-2) / 2)
    total, _ = integrate.fixed_quad(lambda first: model.density(np.stack([first, 3 - first], -1)), 0, 3, n=30)
    assert total == pytest.approx(1, rel=1e-7)


def test_the_parallel_update_is_stationary():
    model, here, count = power_model(3, 1, 2, 1), np.array([0.5, 0.2, 0.3]), 40
    # The centroids of a tiling of the simplex by equal triangles.
    corners = np.array(list(product(range(count), repeat=2)))
    centres = np.vstack([corners + 1 / 3, corners + 2 / 3]) / count
    others = np.column_stack([centres, 1 - centres.sum(axis=1)])[centres.sum(axis=1) < 1]
    area = 1 / (2 * count**2)
    assert model.flow(here, others).sum() * area == pytest.approx(model.density(here), rel=2e-3)
    assert model.flow(others, here).sum() * area == pytest.approx(model.density(here), rel=2e-3)
    assert np.abs(model.current(here, others)).sum() * area > 0.05 * model.density(here)


def test_the_current_integrates_over_the_free_parameter():
    model, before, passed = power_model(3, 1, 2, 1), np.array([0.5, 0.2, 0.3]), np.array([0.15, 0.02, 0.06])
    after = before - passed + np.roll(passed, 1)
    returned, kept = model.complementary_move(before, passed)
    np.testing.assert_allclose(returned + kept, after)
    np.testing.assert_allclose(np.roll(returned, 1) + kept, before)
    assert returned.min() == 0

    def integral(chipped, stayed):
        return integrate.quad(
            lambda extra: np.prod((chipped + extra) ** 2 * (stayed - extra)),
            -chipped.min(),
            stayed.min(),
            epsabs=0,
        )[0]

    normalisation = 2**3 / math.factorial(14)
    expected = (integral(passed, before - passed) - integral(returned, kept)) / normalisation
    assert model.current(before, after) == pytest.approx(expected, rel=1e-8)
    swapped = power_model(3, 1, 1, 2)
    assert swapped.density(before) == pytest.approx(model.density(before))
    assert swapped.current(before, after) != pytest.approx(expected, rel=0.1)
    assert power_model(4, 1, 0, 0).flow([0.7, 0.1, 0.1, 0.1], [0.1, 0.1, 0.7, 0.1]) == 0
