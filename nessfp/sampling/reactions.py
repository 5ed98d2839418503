"""Paths of a reaction network, as counts on a regular clock."""

from collections.abc import Mapping
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from nessfp.errors import ModelError
from nessfp.reactions import Reactions, ReactionState
from nessfp.reactions.network import Network
from nessfp.sampling.batches import Batching, batching_for
from nessfp.sampling.blocks import Report, Request, blocks_of, run_blocks
from nessfp.sampling.kernels.compiler import compiled
from nessfp.sampling.kernels.random_numbers import seeded_streams
from nessfp.sampling.kernels.reactions import ARRIVED, BAD_RATE, Kinetics, Sums, react_until
from nessfp.sampling.reaction_statistics import ReactionStatistics
from nessfp.sampling.results import Simulation, estimate
from nessfp.support.arrays import Floats, real_array
from nessfp.support.memory import require_memory
from nessfp.support.names import one_of

_JUMPS_PER_CALL = 2**18
_CLOCK_STEPS = 1000
# A population that has gained this many molecules would take ever longer to follow.
_LARGEST_GAIN = 2e7


class _Job(NamedTuple):
    model: Reactions
    request: Request
    cuts: list[float]
    times: Floats
    centre: Floats
    batching: Batching


def simulate_reactions(
    model: Reactions, request: Request, start: Any, scheme: str, grid: object, histogram: object
) -> Simulation:
    """Gillespie's method. It cuts off no counts, so it needs neither a steady state nor few species."""
    one_of("scheme for reactions", scheme, ("auto", "gillespie", "exact"))
    if grid is not None or histogram is not None:
        raise ModelError("reactions take no grid or histogram; the paths' positions are the counts")
    network, species = model._network, len(model.variables)
    step = (request.dt or request.duration / _CLOCK_STEPS) * (request.save_every or 1)
    samples = np.floor(request.duration / step * (1 + 1e-12)) + 1 if request.save_every else 1
    cure = "lower paths, raise dt, or keep only statistics with save_every=None"
    require_memory(16.0 * min(request.paths, 10**100) * (samples + 8) * species, "storing these paths", cure)
    times = (
        np.minimum(step * np.arange(samples), request.duration)
        if request.save_every
        else np.array([request.duration])
    )
    starts, batching = _starts(network, start, request), batching_for(request.paths, 2**31, species**2)
    cuts = np.linspace(0, request.duration, batching.slices + 1).tolist()
    job = _Job(model, request._replace(executor=None), cuts, times, starts[0], batching)
    positions, totals = np.empty((request.paths, len(times), species)), _empty_sums(job)

    def collect(block: range, outcome: tuple[Floats, list[Floats]]) -> None:
        positions[block.start : block.stop] = outcome[0]
        for total, part in zip(totals, outcome[1], strict=True):
            total += part

    blocks = blocks_of(request.paths, -(-request.paths // 64))
    run_blocks(
        request, _run_block, ((block, (job, starts[block.start : block.stop])) for block in blocks), collect
    )
    statistics: Any = _statistics(job, totals) if request.accumulate else None
    return Simulation(
        times, positions, model.variables, scheme="gillespie", seed=request.seed, statistics=statistics
    )


def _starts(network: Network, start: Any, request: Request) -> Floats:
    if isinstance(start, ReactionState) and start.variables == network.species:
        random = np.random.default_rng([request.seed, 1])
        return random.choice(start.counts, request.paths, p=start.probabilities).astype(float)
    if start is None:
        network.require_start()
    elif not isinstance(start, Mapping):
        rows = real_array(start, "start")
        if rows.shape == (request.paths, len(network.species)) or (
            len(network.species) == 1 and rows.shape == (request.paths,)
        ):
            return np.array([network.counts(row) for row in rows], dtype=float)
    return np.tile(network.start if start is None else network.counts(start), (request.paths, 1)).astype(
        float
    )


def _empty_sums(job: _Job) -> list[Floats]:
    """By slice of time and group of paths."""
    reactions, species = job.model._network.changes.shape if job.request.accumulate else (0, 0)
    layout = job.batching.slices, job.batching.groups
    return [np.zeros((*layout, *shape)) for shape in ([species], [species, species], [reactions], [1])]


def _run_block(block: range, job: _Job, starts: Floats, report: Report) -> tuple[Floats, list[Floats]]:
    network, burn_in = job.model._network, job.request.burn_in
    function, constants = compiled(network.program, network.scope.parameter_values)
    reverses = np.full(len(network.changes), -1)
    for pair in network.channels.values():
        reverses[list(pair)] = pair[::-1] if len(pair) == 2 else -1
    kinetics = Kinetics(function.address, constants, network.changes.astype(float), reverses)
    streams, rates = seeded_streams(job.request.seed, block.start, len(block)), np.empty(len(reverses))
    samples, totals = np.empty((len(block), len(job.times), starts.shape[1])), _empty_sums(job)
    unrecorded = Sums(job.centre, np.zeros(0), np.zeros((0, 0)), np.zeros(0), np.zeros(0))
    for lane, group in enumerate(job.batching.groups_of(block)):
        counts, clocks = starts[lane].copy(), np.array([0.0 - burn_in, np.nan, 0])
        for index, (_, end) in enumerate(pairwise([-burn_in, *job.cuts]), start=-1):
            sums = Sums(job.centre, *(total[index, group] for total in totals)) if index >= 0 else unrecorded
            status = None
            while status != ARRIVED:
                before = clocks[0]
                status = react_until(
                    kinetics,
                    counts,
                    clocks,
                    streams,
                    lane,
                    end,
                    _JUMPS_PER_CALL,
                    rates,
                    sums,
                    job.times,
                    samples[lane],
                )
                if status == BAD_RATE:
                    raise network.bad_rate(counts)
                if (counts - starts[lane]).max() > _LARGEST_GAIN or (
                    status != ARRIVED and clocks[0] == before
                ):
                    raise ModelError(
                        f"by the time {clocks[0]:g} a path has reached {network.scope.place(counts)}, too "
                        "much or too fast to follow; if it grows without bound lower duration, and otherwise "
                        "simulate langevin()"
                    )
                report((clocks[0] - before) / (burn_in + job.cuts[-1]))
    return samples, totals


def _statistics(job: _Job, totals: list[Floats]) -> ReactionStatistics:
    exposures, channels = job.batching.exposures(job.cuts), job.model._network.channels
    weights = exposures / exposures.sum()
    first, second, firings, entropy = (
        (total.reshape(-1, *total.shape[2:]).T / exposures).T for total in totals
    )
    job.batching.check_independence(first)
    offset = weights @ first
    crossed = first[:, :, None] * offset
    covariance = second - crossed - crossed.transpose(0, 2, 1) + np.outer(offset, offset)
    by_channel = np.zeros((len(weights), len(channels), 2))
    for place, pair in enumerate(channels.values()):
        by_channel[:, place, : len(pair)] = firings[:, list(pair)]
    estimates = (
        estimate(each, weights) for each in (first + job.centre, covariance, entropy[:, 0], by_channel)
    )
    return ReactionStatistics(job.model.variables, tuple(channels), *estimates, weights=weights)  # type: ignore[misc, arg-type]
