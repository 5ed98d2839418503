"""The filter and the network's likelihood, against the joint normal law written out in full."""

import numpy as np
import pytest
from scipy import linalg, optimize

import nessfp as nf
from nessfp.inference.likelihood import Likelihood
from nessfp.inference.record import Record
from nessfp.inference.structure import Structure


def joint_cost(times, values, force, noise, mean, errors, centre_variance):
    covariance = linalg.solve_continuous_lyapunov(force, noise)
    rows, channels = np.nonzero(np.isfinite(values))
    lags = times[rows, None] - times[rows]
    pairs = linalg.expm(-force * np.abs(lags)[..., None, None]) @ covariance
    first, second = np.indices(lags.shape)
    later = pairs[first, second, channels[first], channels[second]]
    joint = np.where(lags >= 0, later, later.T) + np.diag(errors[channels])
    joint += centre_variance * (channels[:, None] == channels)
    departures = values[rows, channels] - mean[channels]
    root = np.linalg.cholesky(joint)
    terms = np.log(np.diagonal(root)) + np.linalg.solve(root, departures) ** 2 / 2
    return terms[rows > 0].sum()


@pytest.mark.parametrize("is_even", [True, False])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"inertia": True},
        {"hidden": 1, "measurement_noise": True},
        {"separate_means": True, "measurement_noise": True},
    ],
)
def test_the_filter_gives_the_joint_normal_law(options, is_even):
    random = np.random.default_rng(0)
    structure = Structure(2, **options)
    gaps = np.full(24, 1.5) if is_even else random.exponential(1.5, 24)
    values = random.normal(size=(24, 2))
    values[20 if is_even else slice(1, None, 3), 0] = np.nan
    likelihood = Likelihood(Record(values, np.append(np.inf, gaps[1:])), structure)
    parameters = structure.packed(next(likelihood._guesses(np.array([1.0, 2.0]))))
    parameters += random.uniform(0, 0.1, len(parameters))
    parts = (each[0] for each in structure.unpacked(parameters[None]))
    expected = joint_cost(np.cumsum(gaps), values, *parts, 1e7 * structure.separate_means)
    assert likelihood.cost(parameters) == pytest.approx(
        expected, rel=1e-6 if structure.separate_means else 1e-9
    )


def test_the_network_is_the_likeliest_one(linear_paths):
    force, mask = np.array([[1, -0.8, 0], [0, 2, 1], [0.5, 0, 1]]), np.eye(3) + np.roll(np.eye(3), 1, 1) > 0
    path = linear_paths(force, np.diag([1, 2, 3]), 0.6, 3000)[0]

    def cost(parameters):
        trial = np.zeros((3, 3))
        trial[mask] = parameters[:6]
        covariance = linalg.solve_continuous_lyapunov(trial, np.diag(parameters[6:9]))
        propagator = linalg.expm(-0.6 * trial)
        root = np.linalg.cholesky(covariance - propagator @ covariance @ propagator.T)
        missed = path[1:] - path[:-1] @ propagator.T - parameters[9:]
        return np.log(np.diagonal(root)).sum() + np.sum(np.linalg.solve(root, missed.T) ** 2) / (2 * 2999)

    best = optimize.minimize(cost, [*force[mask], 1, 2, 3, 0, 0, 0]).x
    fit = nf.fit_linear(path, dt=0.6, mask=mask, diagonal_noise=True)
    assert np.all(np.abs(fit.force[mask] - best[:6]) < 0.05 * fit.force_error[mask])
    assert np.diagonal(fit.noise) == pytest.approx(best[6:9], rel=2e-3)
    assert not fit.force[~mask].any()


def test_the_filter_and_the_regression_agree(linear_paths):
    """A clock that speeds up very slightly is uneven, though its steps are all but equal."""
    path = linear_paths([[1, 0.5], [0.5, 1]], np.diag([4, 1]), 0.2, 5000)[0]
    even = nf.fit_linear(path, dt=0.2)
    uneven = nf.fit_linear(nf.Trajectories(np.cumsum(np.linspace(0.1999, 0.2001, 5000)), path))
    for name in ("force", "noise", "mean", "entropy_production"):
        error = getattr(even, f"{name}_error")
        assert np.all(np.abs(getattr(uneven, name) - getattr(even, name)) < 0.1 * error), name
        assert getattr(uneven, f"{name}_error") == pytest.approx(error, rel=0.08), name
