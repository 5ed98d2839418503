"""Routes for a linear model that need no grid, and so reach any dimension."""

import dataclasses
from typing import Any

import numpy as np

from nessfp.errors import ConvergenceError, ModelError
from nessfp.gaussian import GaussianState, OrnsteinUhlenbeck
from nessfp.studies.checks.evidence import Evidence, Reading, Readings
from nessfp.support.arrays import Floats
from nessfp.support.caught_warnings import caught_warnings

EXACT_DESCRIPTION = "Lyapunov equation"

_EPSILON = float(np.finfo(float).eps)
_SAFETY = 30
_WORST_USEFUL_ERROR = 1e-4


def check_by_matrices(evidence: Evidence, model: OrnsteinUhlenbeck) -> None:
    """Compare the Lyapunov solve with the sum over modes and with the noise integrated over time."""
    exact = model.steady_state()
    spreads = spreads_of(exact)
    force = model.force * spreads / spreads[:, None]
    rates, eigenvectors = np.linalg.eig(force)
    slowest_rate = rates.real.min()
    stiffness = np.linalg.norm(force, 1) / slowest_rate if slowest_rate > 0 else np.inf
    rounding = exact.covariance_error + _EPSILON * (model.dimension + stiffness)

    answers = {"exact": gaussian_readings(exact, exact)}
    evidence.add_route("exact", EXACT_DESCRIPTION, exact, answers["exact"])
    routes = (
        ("modes", "sum over pairs of eigenmodes", rounding * np.linalg.cond(eigenvectors) ** 2),
        ("integral", "noise integrated over time", rounding),
    )
    for name, description, error in routes:
        if not error < _WORST_USEFUL_ERROR:
            cause = "near to defective" if rounding < _WORST_USEFUL_ERROR else "stiff"
            evidence.skip(name, f"the force is too {cause} for it")
            continue
        try:
            covariance = _mode_sum(model) if name == "modes" else _noise_integral(model, slowest_rate)
            state = dataclasses.replace(exact, covariance=covariance, covariance_error=error)
            answers[name] = gaussian_readings(state, exact)
        except (ModelError, ConvergenceError) as obstacle:
            evidence.skip(name, obstacle)
        else:
            evidence.add_route(name, description, state, answers[name])
    evidence.compare(answers, gaussian_one_way_sizes(exact))


def spreads_of(state: Any) -> Floats:
    """The standard deviations, which serve as units."""
    return np.sqrt(np.diagonal(state.covariance))


def gaussian_readings(state: GaussianState, reference: GaussianState) -> Readings:
    """The mean, C and A in units of the reference's spreads, and the totals, each with its rounding error.

    The errors are measured: C is disturbed by as much as rounding may have, and the results recomputed.
    """
    spreads = spreads_of(reference)
    units = np.outer(spreads, spreads)

    def values_of(each: GaussianState) -> dict[str, Any]:
        return {
            "probability": np.vstack([each.covariance / units, (each.mean - reference.mean) / spreads]),
            "current": each.circulation / units,
            "entropy_production": each.entropy_production,
            "squared_current_norm": each.squared_current_norm,
        }

    values = values_of(state)
    errors = dict.fromkeys(values, 0.0)
    error = _SAFETY * (state.covariance_error + _EPSILON * state.dimension)
    for signs in np.random.default_rng(0).uniform(-1, 1, (3, *units.shape)):
        disturbed = state.covariance + error * units * (signs + signs.T)
        with caught_warnings():
            try:
                changed = values_of(dataclasses.replace(state, covariance=disturbed))
            except ConvergenceError:  # C is singular to within its error
                changed = dict.fromkeys(values, np.inf)
        for quantity, value in values.items():
            if np.isfinite(value).all():
                errors[quantity] += float(np.abs(changed[quantity] - value).sum())
    errors["current"] += error * gaussian_one_way_sizes(reference)["current"]
    return {quantity: Reading(value, errors[quantity]) for quantity, value in values.items()}


def gaussian_one_way_sizes(state: GaussianState) -> dict[str, float]:
    """Each quantity's size if A were as large as the terms of F C − N/2, from which it is left over."""
    spreads = spreads_of(state)
    speeds = np.abs(state.force) @ spreads
    log_volume = (np.linalg.slogdet(state.covariance)[1] + state.dimension * np.log(4 * np.pi)) / 2
    with np.errstate(over="ignore"):
        norm = np.exp(np.log(speeds @ speeds) - log_volume)
    return {
        "current": float((speeds / spreads).sum()),
        "entropy_production": float(np.trace(state.force)),
        "squared_current_norm": float(norm),
    }


def _mode_sum(model: OrnsteinUhlenbeck) -> Floats:
    with caught_warnings():  # the tolerance allows for the conditioning
        covariance = model.modes().covariance
    return (covariance + covariance.T) / 2


def _noise_integral(model: OrnsteinUhlenbeck, slowest_rate: float) -> Floats:
    """C = ∫ exp(−F t) N exp(−Fᵀ t) dt, doubling the time until nothing more is added."""
    propagator, covariance = model.transition(1 / slowest_rate)
    for _ in range(60):
        added = propagator @ covariance @ propagator.T
        covariance = covariance + (added + added.T) / 2
        if (np.diagonal(added) <= _EPSILON * np.diagonal(covariance)).all():
            return covariance
        propagator = propagator @ propagator
    raise ConvergenceError("the integral over time does not converge")
