import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
from numpy.testing import assert_allclose

import nessfp as nf
from nessfp import AccuracyWarning, ModelError
from nessfp.design import least_dissipation, nearest_admissible, structured

FREE = np.nan
TURN = np.array([[0.0, 1], [-1, 0]])
GYRATOR = np.array([[1, 0.5], [0.5, 1]])
WISH = np.array([[2, -0.5], [-0.5, 0.8]])
CHAIN = 2 * np.eye(3) - np.eye(3, k=1) - np.eye(3, k=-1)


def variances(*values):
    return np.where(np.eye(len(values)), values, FREE)


def feedback(force, reference, covariance):
    return np.trace((force - reference) @ covariance @ (force - reference).T)


def dissipation(force, noise, covariance):
    circulation = force @ covariance - noise / 2
    return 2 * np.trace(circulation.T @ np.linalg.solve(noise, circulation) @ np.linalg.inv(covariance))


@pytest.mark.parametrize("cost", [{}, {"nearest_to": np.eye(3)}, {"least_dissipation": True}])
def test_the_temperatures_that_give_a_chain_its_variances(cost):
    result = structured(variances(1, 1.5, 2), None, force=CHAIN, noise=[None] * 3, **cost)
    assert result.is_met
    assert_allclose(result.model.noise, np.diag([71, 72, 169]) / 28, rtol=1e-10)


@pytest.mark.parametrize("has_closed_form", [True, False])
def test_the_least_feedback_that_reshapes_the_gyrator(monkeypatch, has_closed_form):
    if not has_closed_form:
        monkeypatch.setattr("nessfp.design.structure.least_free_feedback", lambda *_: None)
    result = structured(WISH, None, noise=[4, 1], nearest_to=GYRATOR)
    assert result.is_met and result.cost == pytest.approx(0.0919312, abs=5e-8)
    # The feedback is a symmetric matrix, which solves a Lyapunov equation.
    extra = scipy.linalg.solve_continuous_lyapunov(WISH, np.diag([4, 1]) - GYRATOR @ WISH - WISH @ GYRATOR)
    assert_allclose(result.model.force, GYRATOR + extra, atol=1e-12)
    assert "cost" in str(result)


@pytest.mark.parametrize("seed", range(16))
def test_a_planted_model_meets_the_target_and_bounds_the_cost(random_target, seed):
    random, dimension = np.random.default_rng(seed), 2 + seed % 4
    covariance, circulation, noise = random_target(seed, dimension)
    force = (noise / 2 + circulation) @ np.linalg.inv(covariance)
    reference = force + 0.3 * random.normal(size=force.shape)
    is_fixed = random.random((3, dimension, dimension)) < [[[0.4]], [[0.3]], [[0.2]]]
    is_fixed[1] |= np.eye(dimension, dtype=bool)
    spreads = 10 ** random.uniform(-9, 9, dimension) if seed % 3 != 1 else np.full(dimension, 1e-7)
    rate = 10 ** random.uniform(-6, 6)
    units, ratios = np.outer(spreads, spreads), rate * spreads[:, None] / spreads
    result = structured(
        np.where(is_fixed[1], covariance * units, FREE),
        np.where(is_fixed[2], rate * circulation * units, FREE),
        force=np.where(is_fixed[0], force * ratios, FREE),
        noise=rate * noise * units,
        **[{}, {"nearest_to": reference * ratios}, {"least_dissipation": True}][seed % 3],
    )
    found_force = result.model.force / ratios
    found = scipy.linalg.solve_continuous_lyapunov(found_force, noise)
    assert result.is_met
    assert_allclose(found[is_fixed[1]], covariance[is_fixed[1]], atol=1e-8)
    assert_allclose((found_force @ found - noise / 2)[is_fixed[2]], circulation[is_fixed[2]], atol=1e-8)
    if seed % 3 == 1:
        assert feedback(found_force, reference, found) <= feedback(force, reference, covariance) + 1e-8
    if seed % 3 == 2:
        assert result.cost / rate <= dissipation(force, noise, covariance) + 1e-8


@pytest.mark.parametrize("is_feedback", [True, False])
@pytest.mark.parametrize("has_free_noise", [True, False])
def test_a_general_optimiser_finds_no_lower_cost(is_feedback, has_free_noise):
    reference = np.array([[2, -1, 0.5], [0.3, 2, -1], [1, -1, 2]])
    pattern = np.array([[FREE, -1, FREE], [0.3, 2, FREE], [1, FREE, 2]])
    wanted, is_free = np.array([0.4, 0.7, 0.6]), np.isnan(pattern)

    def parts(entries):
        force, noise = pattern.copy(), np.diag([1, entries[4] if has_free_noise else 2, 1.5])
        force[is_free] = entries[:4]
        return force, noise, scipy.linalg.solve_continuous_lyapunov(force, noise)

    def cost(entries):
        force, noise, covariance = parts(entries)
        return (
            feedback(force, reference, covariance) if is_feedback else dissipation(force, noise, covariance)
        )

    constraint = {"type": "eq", "fun": lambda entries: np.diagonal(parts(entries)[2]) - wanted}
    best = scipy.optimize.minimize(cost, [*reference[is_free], 2], constraints=constraint, tol=1e-13)
    options = {"nearest_to": reference} if is_feedback else {"least_dissipation": True}
    noise = [1, None if has_free_noise else 2, 1.5]
    result = structured(variances(*wanted), None, force=pattern, noise=noise, **options)
    ours = [*result.model.force[is_free], result.model.noise[1, 1]]
    polished = scipy.optimize.minimize(cost, ours, constraints=constraint, tol=1e-13)
    assert best.success and result.cost < best.fun + 1e-8  # the optimiser may stop in a higher valley
    assert result.cost == pytest.approx(polished.fun, rel=1e-7, abs=1e-10)


def test_a_coupling_needs_dissipation_only_if_the_noise_is_uncorrelated():
    result = structured(np.eye(2), None, force=[[2, 1], [None, 2]], least_dissipation=True)
    assert_allclose(result.model.force, [[2, 1], [1, 2]], atol=1e-8)
    result = structured(
        np.eye(2), None, force=[[2, 1], [None, 2]], noise=[None, None], least_dissipation=True
    )
    assert result.cost == pytest.approx(1)


def test_with_no_target_the_least_feedback_is_that_of_the_riccati_equation():
    unstable, one = np.array([[-1.0, 1], [0, -2]]), np.eye(2)
    gain = scipy.linalg.solve_continuous_are(-unstable, one, 0 * one, one)
    result = structured(np.full((2, 2), FREE), None, noise=1, nearest_to=unstable)
    assert_allclose(result.model.force, unstable + gain, atol=1e-8)


def test_cooling_a_mass_by_feedback():
    trap, pattern = [[0, -1], [4, 0.5]], [[0, -1], [None, None]]
    wanted = [[None, None], [None, 0.25]]
    result = structured(wanted, None, force=pattern, diffusion=[0, 0.5], odd=1, nearest_to=trap)
    assert_allclose(result.model.force, [[0, -1], [4, 2]], atol=1e-7)
    result = structured(
        [[None, 0], [0, 0.25]], -0.25, force=pattern, noise=[[None, None], [None, 1]], odd=1, nearest_to=trap
    )
    assert_allclose(result.model.force, [[0, -1], [4, 2]], atol=1e-7)
    assert not result.model.noise[0].any()


def test_two_masses_at_one_temperature_need_not_dissipate():
    pattern = np.block([[np.zeros((2, 2)), -np.eye(2)], [np.array([[FREE, -1], [FREE, FREE]]), np.eye(2)]])
    wanted = variances(1, 2, FREE, FREE)
    result = structured(wanted, None, force=pattern, noise=[0, 0, 2, 2], odd=[2, 3], least_dissipation=True)
    assert result.cost < 1e-12 and result.model.force[3, 0] == pytest.approx(-1)


def test_a_cost_may_switch_a_noise_off():
    reference = np.array([[-0.5, 1], [-1, 1]])
    result = structured(np.eye(2), None, noise=[None, None], nearest_to=reference)
    assert_allclose(result.model.force, [[0, 1], [-1, 1]], atol=1e-8)


@pytest.mark.parametrize(
    "options",
    [
        {"force": CHAIN, "noise": [None] * 3},
        {"force": CHAIN, "noise": [None] * 3, "least_dissipation": True},
        {"force": np.where(np.eye(3) * [1, 0, 0], FREE, CHAIN), "noise": [None] * 3},
    ],
)
def test_a_cold_bead_between_hot_ones_is_out_of_reach(options):
    with pytest.warns(AccuracyWarning, match="cannot be met"):
        result = structured(variances(5, 0.01, 5), None, **options)
    assert not result.is_met and result.cost is None


@pytest.mark.parametrize(
    ("covariance", "circulation", "options", "message"),
    [
        (np.eye(2), TURN, {"least_dissipation": True}, "grows stronger"),
        (np.eye(2), None, {"nearest_to": -np.eye(2)}, "ceases to relax"),
        (
            np.eye(2),
            TURN,
            {"noise": [0, 1], "least_dissipation": True, "force": [[0, 1], [None] * 2]},
            "infinite",
        ),
        (np.eye(2), 0, {"least_dissipation": True, "nearest_to": GYRATOR}, "only one"),
        (np.eye(2), 0, {"least_dissipation": True, "odd": 1, "mean": 1}, "mean"),
        (np.eye(2), 0, {"nearest_to": np.eye(3)}, "shape"),
        (np.eye(2), 0, {"mask": np.eye(3)}, "shape"),
        ([[1, 2, None], [2, 1, None], [None] * 3], 0, {}, "no positive definite covariance"),
        (variances(1, 0), 0, {}, "must be positive"),
        ([[None, 0.5], [0.2, 1]], 0, {}, "not symmetric"),
        ([1, None], 0, {}, "square matrix"),
    ],
)
def test_refusals(covariance, circulation, options, message):
    with pytest.raises(ModelError, match=message):
        structured(covariance, circulation, **options)


def test_no_circulation_is_not_silently_zero():
    force = np.array([[1, 2], [-1, 1]])
    with pytest.warns(AccuracyWarning, match="read as 0"):
        assert_allclose(nearest_admissible(np.eye(2), None, force).force, [[1, 0.5], [0.5, 1]])
    assert_allclose(nearest_admissible(np.eye(2), FREE, force).force, force)
    assert_allclose(nearest_admissible(np.eye(2), None, GYRATOR).force, GYRATOR)  # both readings agree
    for free in (None, FREE, [[0, FREE], [FREE, 0]]):
        assert least_dissipation(WISH, free).has_detailed_balance
    with pytest.raises(ModelError, match="structured"):
        least_dissipation(np.eye(3), [[0, 1, FREE], [-1, 0, 0], [FREE, 0, 0]])


def test_a_cost_is_saved(tmp_path):
    result = structured(WISH, None, noise=[4, 1], nearest_to=GYRATOR)
    nf.save(result, tmp_path / "design.npz")
    assert nf.load(tmp_path / "design.npz").cost == result.cost
