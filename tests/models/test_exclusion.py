import pickle

import numpy as np
import pytest

import nessfp as nf
from nessfp import models
from nessfp.models import exact


@pytest.mark.parametrize("length", [2, 3, 5, 10])
def test_the_tasep_current_on_every_bond(length):
    chain = models.tasep(length)
    state = chain.steady_state()
    for bond in range(length + 1):
        flux = state.flux(models.particle_current(chain, bond))
        assert flux == pytest.approx((length + 2) / (4 * length + 2), rel=1e-11)


def test_one_site_counts_its_entries_apart():
    chain = models.tasep(1)
    assert chain.steady_state().flux({((0,), (1,)): 1, ((1,), (0,)): 0}) == exact.tasep_current(1) == 0.5
    with pytest.raises(nf.ModelError, match="one site"):
        models.particle_current(chain)


@pytest.mark.parametrize("length", [1, 2, 3, 7])
@pytest.mark.parametrize(
    "rates",
    [
        (0.3, 0.7, 1.3),
        (0.3, 0.7, 1.3, 0.4, 0.2, 0.9),
        (1, 2, 1, 2, 1, 1),
        (1,) * 6,
        (0, 0, 1, np.pi, 1, 1),
        (1, 0, 1, 2),
    ],
)
def test_the_matrix_product_solves_the_asep(length, rates):
    chain = models.asep(length, *rates)
    state = chain.steady_state()
    np.testing.assert_allclose(state.probabilities, exact.asep_probabilities(length, *rates), rtol=1e-12)
    if length > 1:
        flux = state.flux(models.particle_current(chain, length))
        assert flux == pytest.approx(exact.asep_current(length, *rates), abs=1e-14)


def test_the_closed_form_of_the_tasep_current():
    for length in (1, 2, 9):
        assert exact.tasep_current(length, 0.3, 0.7, 1.3) == pytest.approx(
            exact.asep_current(length, 0.3, 0.7, 1.3), rel=1e-13
        )
    assert exact.tasep_current(1000) == pytest.approx(1002 / 4002, rel=1e-12)
    assert exact.tasep_current(5000, 0.2, 0.9) == pytest.approx(0.2 * 0.8, rel=1e-10)


def test_labels_are_occupations():
    chain = pickle.loads(pickle.dumps(models.tasep(3, entry_rate=5, exit_rate=7, hop_rate=11)))
    assert chain.states[6] == (1, 1, 0)
    assert chain.states[:2] == ((0, 0, 0), (0, 0, 1))
    assert np.asarray(chain.states).sum(axis=0).tolist() == [4, 4, 4]
    assert chain.rates[chain.index((0, 1, 1)), chain.index((1, 1, 1))] == 5
    assert chain.rates[chain.index((0, 1, 1)), chain.index((0, 1, 0))] == 7
    assert chain.rates[chain.index((1, 0, 1)), chain.index((0, 1, 1))] == 11
    assert chain.mean_first_passage_time((1, 0, 0))[0] == pytest.approx(1 / 5)
    for label in ((0, 1), (2, 2, 2), "011", 3):
        with pytest.raises(nf.ModelError, match="unknown state"):
            chain.index(label)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: models.tasep(0), "length"),
        (lambda: models.tasep(40), "1,099,511,627,776 states"),
        (lambda: models.tasep(10**9), "too many"),
        (lambda: models.tasep(3, entry_rate=-1), "entry_rate"),
        (lambda: models.tasep(3, exit_rate="1"), "exit_rate"),
        (lambda: models.particle_current(models.tasep(3), 4), "between 0 and 3"),
        (lambda: models.particle_current(models.two_temperature_ising(4)), "tasep or asep"),
        (lambda: models.mass_current(models.tasep(3)), "zero_range"),
        (lambda: exact.asep_current(30), "tasep_current"),
        (lambda: exact.asep_current(3, 0, 0), "not unique"),
    ],
)
def test_bad_models_are_refused(call, message):
    with pytest.raises(nf.ModelError, match=message):
        call()
