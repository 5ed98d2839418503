"""Gillespie's method as a route for a chain."""

import math

import numpy as np
from scipy import sparse

from nessfp.chains import Chain, ChainState
from nessfp.errors import ConvergenceError, ModelError
from nessfp.sampling import ChainStatistics, simulate
from nessfp.studies.checks.chain_measure import ChainMeasure
from nessfp.studies.checks.evidence import Evidence, Reading, Readings
from nessfp.studies.checks.sampling_error import planned_burn_in, sampled_reading
from nessfp.support.arrays import Floats
from nessfp.support.caught_warnings import caught_warnings

_JUMPS = 8e6
_MOST_GROUPS = 16
_MOST_LINKS_FOR_MANY_PATHS = 200_000
# A transition that was never seen has no scatter, but may still happen this often.
_UNSEEN_EVENTS = 10


def simulate_chain(
    evidence: Evidence,
    chain: Chain,
    state: ChainState,
    measure: ChainMeasure,
    answers: dict[str, Readings],
    seed: int,
) -> None:
    """Compare time shares, net jumps and the entropy that they carry with each of the `answers`."""
    if measure.size == 1:
        evidence.skip("simulation", "nothing jumps in the steady state")
        return
    paths = 64 if state.rates.nnz <= _MOST_LINKS_FOR_MANY_PATHS else 16
    duration = _JUMPS / paths / measure.one_way["current"]
    burn_in, may_confirm = planned_burn_in(evidence, _relaxation_time(state, measure, duration), duration)
    if chain.is_discrete:
        duration, burn_in = math.ceil(duration), math.ceil(burn_in)
    try:
        run = simulate(chain, duration, paths=paths, start=state, seed=seed, save_every=None, burn_in=burn_in)
    except (ModelError, ConvergenceError) as obstacle:
        evidence.skip("simulation", obstacle)
        return
    statistics = run.statistics
    assert isinstance(statistics, ChainStatistics)

    # One state or link of a large chain is visited too seldom to tell, so like ones are pooled.
    by_state = _pooling(measure.probabilities)
    by_pair = _pooling(measure.pair_values(state.currents))
    flows = statistics.flows.value
    counted = (
        sparse.csr_array((batch, flows.indices, flows.indptr), flows.shape)
        for batch in statistics.flows.batches
    )
    net_jumps = [by_pair @ measure.pair_values(jumps - jumps.T) for jumps in counted]
    unseen = _UNSEEN_EVENTS / (paths * duration)
    unseen_shares = np.minimum(measure.probabilities, unseen / measure.rates.sum(axis=1))
    unseen_share = np.sort(unseen_shares)[-_MOST_GROUPS:].sum()
    shares = statistics.probabilities.batches[:, measure.is_recurrent] @ by_state.T
    sampled = {
        "probability": sampled_reading(shares, unseen_share),
        "current": sampled_reading(np.array(net_jumps), unseen * by_pair.shape[0]),
    }
    if not measure.is_one_way:
        largest_step = np.abs(measure.log_ratios).max()
        sampled["entropy_production"] = sampled_reading(
            statistics.entropy_production.batches, unseen * largest_step
        )
    evidence.add_route("simulation", f"{paths} paths, {_JUMPS:.0e} jumps", None, sampled)
    for name, readings in answers.items():
        pooled = {
            quantity: Reading(pooling @ readings[quantity].values, readings[quantity].error)
            for quantity, pooling in (("probability", by_state), ("current", by_pair))
        }
        evidence.compare(
            {name: readings | pooled, "simulation": sampled}, measure.one_way, may_confirm=may_confirm
        )


def _relaxation_time(state: ChainState, measure: ChainMeasure, duration: float) -> float:
    if state._mixes_quickly:
        return duration / 50
    try:
        with caught_warnings():
            slowest_rate = -Chain(measure.rates).eigenvalues(2)[1].real
    except (ModelError, ConvergenceError):
        return math.inf
    return 1 / slowest_rate if slowest_rate > 0 else math.inf


def _pooling(values: Floats) -> sparse.csr_array:
    """Sums over groups of neighbours in size, of about equal total, with signs that make them add up."""
    sizes = np.abs(values)
    order = np.argsort(-sizes, kind="stable")
    groups = np.arange(len(values))
    if len(values) > _MOST_GROUPS:
        weights = sizes[order] if sizes.any() else np.ones(len(values))
        groups = np.minimum(_MOST_GROUPS * (np.cumsum(weights) - weights) / weights.sum(), _MOST_GROUPS - 1)
    return sparse.csr_array((np.where(values[order] < 0, -1.0, 1.0), (groups.astype(int), order)))
