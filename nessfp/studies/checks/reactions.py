"""Routes for a reaction network: those of its chain, a wider box of counts, and paths that know no box."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from nessfp.errors import ConvergenceError, ModelError
from nessfp.reactions import Reactions, ReactionState
from nessfp.sampling import simulate as simulate_paths
from nessfp.studies.checks.chain_routes import check_chain
from nessfp.studies.checks.evidence import Evidence, Reading, Readings
from nessfp.studies.checks.sampling_error import planned_burn_in, sampled_reading
from nessfp.support.arrays import Floats
from nessfp.support.caught_warnings import caught_warnings

_BINS = 8
_WIDER_RTOL = 1e-14
_SOLVER_ERROR = 1e-9
_JUMPS = 8e6
_PATHS = 64
_UNSEEN_EVENTS = 10


def check_reactions(
    model: Reactions, grid: None, target: Mapping[str, Any] | None, simulate: bool | None, seed: int
) -> Evidence:
    """Unlike boxes are compared in the binned counts of each species, and in the net rates."""
    evidence = check_chain(model, grid, target, False, seed)  # type: ignore[arg-type]
    state: Any = evidence.routes[0].state
    is_alone, edges = len(evidence.routes) == 1, _edges(state)
    activity = float(state.probabilities @ state.rates.sum(axis=1))
    one_way = {"current": activity, "entropy_production": activity}
    ours = {state.method: _readings(state, edges, activity)}
    if state.truncated_mass > 0:
        try:
            wider = model.steady_state(
                state.method, rtol=min(_WIDER_RTOL, max(state.truncated_mass / 100, 1e-30))
            )
        except (ModelError, ConvergenceError) as obstacle:
            evidence.skip("wider", obstacle)
        else:
            readings = _readings(wider, edges, activity)
            evidence.add_route(
                "wider", f"{len(wider.states):,} states, not {len(state.states):,}", wider, readings
            )
            # The two share their solver, so they can only refute each other.
            evidence.compare(ours | {"wider": readings}, one_way, may_confirm=not is_alone)
    if simulate or (simulate is None and is_alone):
        duration = _JUMPS / _PATHS / activity
        burn_in, may_confirm = planned_burn_in(evidence, _relaxation_time(model, state, duration), duration)
        run: Any = simulate_paths(
            model, duration, paths=_PATHS, start=state, seed=seed, burn_in=burn_in, accumulate=True
        )
        sampled = _sampled(run, state, edges, _UNSEEN_EVENTS / (_PATHS * duration))
        evidence.add_route("simulation", f"{_PATHS} paths, {_JUMPS:.0e} firings", None, sampled)
        evidence.compare(ours | {"simulation": sampled}, one_way, may_confirm=may_confirm)
    return evidence


def _edges(state: ReactionState) -> list[Floats]:
    """For each species, the counts that part it into about equally likely bins."""
    levels = np.arange(1, _BINS) / _BINS
    return [
        np.quantile(column, levels, weights=state.probabilities, method="inverted_cdf")
        for column in state.counts.T
    ]


def _binned(counts: np.ndarray, weights: Floats, edges: list[Floats]) -> Floats:
    bins = (np.searchsorted(each, column) for each, column in zip(edges, counts.T, strict=True))
    return np.concatenate([np.bincount(each, weights, _BINS) for each in bins]) / len(edges)


def _readings(state: ReactionState, edges: list[Floats], activity: float) -> Readings:
    error = _SOLVER_ERROR + 10 * state.truncated_mass
    production = state.entropy_production
    return {
        "probability": Reading(_binned(state.counts, state.probabilities, edges), error),
        "current": Reading(np.array([state.flux(name) for name in state.channels]), error * activity),
        "entropy_production": Reading(
            production, error * (activity + production) if production < math.inf else 0
        ),
    }


def _sampled(run: Any, state: ReactionState, edges: list[Floats], unseen: float) -> Readings:
    weights, statistics = np.full(len(run.times), 1 / len(run.times)), run.statistics
    shares = np.array([_binned(path, weights, edges) for path in run.positions])
    readings = {
        "probability": sampled_reading(shares, _UNSEEN_EVENTS * weights[0] / _PATHS),
        "current": sampled_reading(statistics.net_rates.batches, unseen * len(state.channels)),
    }
    if state.entropy_production < math.inf:
        links = state._flows.rates
        largest_step = np.abs(np.log(links.forward) - np.log(links.backward)).max()
        readings["entropy_production"] = sampled_reading(
            statistics.entropy_production.batches, unseen * largest_step
        )
    return readings


def _relaxation_time(model: Reactions, state: ReactionState, duration: float) -> float:
    if state._mixes_quickly:
        return duration / 50
    try:
        with caught_warnings():
            return float(-1 / model.eigenvalues(2, rtol=0.1)[1].real)
    except (ModelError, ConvergenceError):
        return math.inf
