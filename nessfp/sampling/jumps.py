"""Paths of a chain, and the occupations and flows that accumulate along them."""

import sys
from collections.abc import Iterator
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from nessfp.chains import Chain, ChainState
from nessfp.chains.channels import side_by_side
from nessfp.chains.counting import values_at
from nessfp.chains.entries import stored_entries
from nessfp.chains.evolution import start_distribution
from nessfp.chains.labels import LabelIndex
from nessfp.errors import ModelError
from nessfp.sampling.batches import Batching, batching_for
from nessfp.sampling.blocks import Report, Request, blocks_of, run_blocks
from nessfp.sampling.kernels.gillespie import Network, Walkers, run_until, sum_along_rows
from nessfp.sampling.kernels.random_numbers import seeded_streams
from nessfp.sampling.results import ChainStatistics, JumpSimulation, estimate, sparse_estimate
from nessfp.support.arrays import Floats, Integers
from nessfp.support.memory import require_memory
from nessfp.support.names import one_of

_JUMPS_PER_CALL = 2**18
_BYTES_PER_JUMP = 80
_CURE = "lower duration or paths, or keep only statistics with save_every=None"


class _Job(NamedTuple):
    network: Network
    seed: int
    burn_in: float
    cuts: list[float]
    batching: Batching
    is_saved: bool
    accumulate: bool


class _Outcome(NamedTuple):
    """A block's visits, laid end to end by path, and its sums by slice of time and group."""

    entry_times: Floats
    visited: Integers
    visit_counts: Integers
    occupation: Floats
    jump_counts: Floats


def simulate_jumps(
    chain: Chain, request: Request, start: Any, scheme: str, grid: object, histogram: object
) -> JumpSimulation:
    """Gillespie's method, on blocks of paths."""
    one_of("scheme for a chain", scheme, ("auto", "gillespie", "exact"))
    if grid is not None or histogram is not None:
        raise ModelError("a chain takes no grid or histogram; accumulate=True gives its probabilities")
    rates, size = side_by_side(list(chain.channels.values()) or [chain.rates]), len(chain.states)
    require_memory(200.0 * min(request.paths, 10**300), f"{request.paths:,} paths", "lower paths")
    if chain.is_discrete and any(time % 1 for time in (request.duration, request.burn_in, request.dt or 1)):
        raise ModelError("in discrete time, duration, burn_in and dt count steps; give whole numbers")
    batching = batching_for(
        request.paths, int(request.duration) if chain.is_discrete else sys.maxsize, rates.nnz
    )
    cuts = np.linspace(0, request.duration, batching.slices + 1)
    cuts = np.floor(cuts) if chain.is_discrete else cuts
    network = Network(
        rates.indptr.astype(np.int64),
        rates.indices.astype(np.int64) % size,
        rates.data.copy(),
        chain.is_discrete,
    )
    sum_along_rows(network.row_starts, network.running_rates)
    is_saved = request.save_every is not None
    job = _Job(network, request.seed, request.burn_in, cuts.tolist(), batching, is_saved, request.accumulate)
    starts = _starts(chain, start, request)
    _require_room(job, starts)

    layout = (batching.slices, batching.groups if request.accumulate else 0)
    occupation, jump_counts = np.zeros((*layout, size)), np.zeros((*layout, rates.nnz))
    pieces: list[tuple[Floats, Integers, Integers]] = []

    def collect(block: range, outcome: _Outcome) -> None:
        pieces.append(outcome[:3])
        first = batching.groups_of(block)[0]
        groups = slice(first, first + outcome.occupation.shape[1])
        occupation[:, groups] += outcome.occupation
        jump_counts[:, groups] += outcome.jump_counts

    blocks = blocks_of(request.paths, -(-request.paths // 64))
    run_blocks(
        request, _run_block, ((block, (job, starts[block.start : block.stop])) for block in blocks), collect
    )
    entry_times, visited, visit_counts = map(np.concatenate, zip(*pieces, strict=True))
    step = request.dt or (1.0 if chain.is_discrete else request.duration / 1000)
    return JumpSimulation(
        entry_times,
        visited,
        np.concatenate([[0], np.cumsum(visit_counts)]),
        chain.states,  # type: ignore[arg-type]
        request.duration if is_saved else 0.0,
        step * (request.save_every or 1),
        chain.is_discrete,
        scheme="gillespie",
        seed=request.seed,
        statistics=_statistics(chain, rates, job, occupation, jump_counts) if request.accumulate else None,
    )


def _starts(chain: Chain, start: Any, request: Request) -> Integers:
    index = LabelIndex(chain.states)
    if start is None or index.find(start) is not None:
        return np.full(request.paths, 0 if start is None else index.of(start), dtype=np.int64)
    if isinstance(start, list | range | np.ndarray) and len(start) == request.paths:
        found = [index.find(label) for label in start]
        if None not in found:
            return np.array(found, dtype=np.int64)
        if len(start) != len(chain.states) or isinstance(start[0], str):
            index.of(start[found.index(None)])
    if isinstance(start, list | np.ndarray) and len(start) != len(chain.states):
        raise ModelError(
            f"start has {len(start):,} entries; give one label, one label for each of the {request.paths:,} "
            f"paths, {len(chain.states):,} probabilities, or a steady state"
        )
    distribution = start_distribution(start.probabilities if isinstance(start, ChainState) else start, index)
    return np.random.default_rng([request.seed, 1]).choice(len(distribution), request.paths, p=distribution)


def _require_room(job: _Job, starts: Integers) -> None:
    """Refuse sums or jumps that cannot fit. A short pilot run foretells the number of jumps."""
    network, batching = job.network, job.batching
    if job.accumulate:
        numbers = batching.groups * batching.slices * (len(network.row_starts) + len(network.targets))
        require_memory(32.0 * numbers, "accumulating this chain's statistics", "give accumulate=False")
    most_jumps = len(starts) * job.cuts[-1] * float(network.running_rates.max(initial=0))
    if job.is_saved and most_jumps > 4 * _JUMPS_PER_CALL:
        walkers = _walkers(job, range(min(len(starts), 64)), starts[:64])
        nothing = np.zeros((0, 0))
        lanes, _, _ = next(_jumps_until(job, walkers, job.cuts[-1], starts, nothing, nothing))
        followed = max(float((walkers.clocks + job.burn_in).sum()), 1e-300)
        expected = len(lanes) / followed * job.cuts[-1] * len(starts)
        require_memory(_BYTES_PER_JUMP * expected, f"storing about {expected:.2g} jumps", _CURE)


def _walkers(job: _Job, block: range, starts: Integers) -> Walkers:
    clocks, undrawn = np.full(len(block), 0.0 - job.burn_in), np.full(len(block), np.nan)
    return Walkers(starts.copy(), clocks, undrawn, seeded_streams(job.seed, block.start, len(block)))


def _jumps_until(
    job: _Job, walkers: Walkers, horizon: float, groups: Integers, occupation: Floats, jump_counts: Floats
) -> Iterator[tuple[Integers, Floats, Integers]]:
    """The lanes, times and new states of the jumps, in stretches that share one buffer."""
    lanes, states = np.empty((2, _JUMPS_PER_CALL), dtype=np.int64)
    times, lane = np.empty(_JUMPS_PER_CALL), 0
    while lane < len(walkers.states):
        lane, jumps = run_until(
            job.network, walkers, lane, horizon, groups, occupation, jump_counts, lanes, times, states
        )
        if jumps == _JUMPS_PER_CALL and lanes[0] == lanes[-1] and times[0] == times[-1]:
            raise ModelError(
                f"near the time {times[0]:g} the jumps are too fast for the clock to advance; lower "
                "duration and burn_in, or merge the states that exchange fastest"
            )
        yield lanes[:jumps], times[:jumps], states[:jumps]


def _run_block(block: range, job: _Job, starts: Integers, report: Report) -> _Outcome:
    walkers, groups = _walkers(job, block, starts), job.batching.groups_of(block)
    groups -= groups[0]
    layout = (job.batching.slices, groups[-1] + 1 if job.accumulate else 0)
    occupation = np.zeros((*layout, len(job.network.row_starts) - 1))
    jump_counts = np.zeros((*layout, len(job.network.targets)))
    everyone, reported, stored = np.arange(len(block)), 0.0, 0
    log = []
    for index, (begin, end) in enumerate(pairwise([-job.burn_in, *job.cuts]), start=-1):
        is_recorded = index >= 0
        sums = (occupation[index], jump_counts[index]) if is_recorded else (np.zeros((0, 0)),) * 2
        for jumps in _jumps_until(job, walkers, end, groups, *sums) if end > begin else ():
            if is_recorded and job.is_saved:
                log.append(tuple(part.copy() for part in jumps))
                stored += len(jumps[0])
                require_memory(_BYTES_PER_JUMP * stored, "storing these jumps", _CURE)
            done = float((walkers.clocks + job.burn_in).sum()) / (job.burn_in + job.cuts[-1])
            report(done - reported)
            reported = done
        if not (is_recorded and job.is_saved):
            log = [(everyone, np.zeros(len(block)), walkers.states.copy())]
    lanes, times, states = map(np.concatenate, zip(*log, strict=True))
    order = np.argsort(lanes, kind="stable")
    return _Outcome(times[order], states[order], np.bincount(lanes), occupation, jump_counts)


def _statistics(
    chain: Chain, rates: sparse.csr_array, job: _Job, occupation: Floats, jump_counts: Floats
) -> ChainStatistics:
    exposures = job.batching.exposures(job.cuts)
    weights = exposures / exposures.sum()
    shares = occupation.reshape(len(exposures), -1) / exposures[:, None]
    flows = jump_counts.reshape(len(exposures), rates.nnz) / exposures[:, None]
    sources, places, forward, size = stored_entries(rates)
    targets = places % size
    backward = values_at(rates, targets, places - targets + sources)
    is_one_way = backward == 0
    affinities = np.log(forward) - np.log(np.where(is_one_way, forward, backward))
    entropy = np.where(flows[:, is_one_way].any(axis=1), np.inf, np.einsum("be,e->b", flows, affinities))
    probabilities = estimate(shares, weights)
    job.batching.check_independence(shares[:, np.argsort(probabilities.value)[-3:]])
    summed = by_channel = sparse_estimate(flows, weights, rates)
    if names := tuple(chain.channels):
        pairs = np.unique(sources.astype(np.int64) * size + targets, return_inverse=True)[1]
        totals = np.array([np.bincount(pairs, batch, chain.rates.nnz) for batch in flows], dtype=float)
        summed = sparse_estimate(totals, weights, chain.rates.sorted_indices())
    return ChainStatistics(
        chain.states,
        probabilities,
        summed,
        estimate(entropy, weights),
        weights,
        names,
        by_channel if names else None,
    )
