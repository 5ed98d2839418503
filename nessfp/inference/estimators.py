"""The ways from a standardised record to a stack of models: the fit, then its jackknife replicates.

Complete samples on an even clock enter the likelihood through their moments alone. All else is filtered.
"""

from dataclasses import dataclass, field, replace
from functools import partial
from itertools import pairwise

import numpy as np

from nessfp.errors import ModelError, warn_accuracy
from nessfp.gaussian.transition import transition
from nessfp.inference.bias import Experiment
from nessfp.inference.jackknife import with_replicates
from nessfp.inference.likelihood import Likelihood, rough_rates, work_of
from nessfp.inference.linear_moments import (
    NO_STEADY_STATE,
    ContinuousModel,
    embed,
    regress,
    regress_noisy,
)
from nessfp.inference.network import fit_network
from nessfp.inference.record import Record
from nessfp.inference.steps import block_products, check_independent
from nessfp.inference.structure import Structure
from nessfp.support.arrays import Flags, Floats, Integers
from nessfp.support.memory import require_memory
from nessfp.support.progress import progress

# Residuals are uncorrelated beyond one step, so blocks may be shorter than the relaxation time.
_MOST_BLOCKS = 200
_FEWEST_BLOCKS = 30
_LEAST_BLOCK_LENGTH = 5
# A few minutes in all.
_MOST_WORK = 3e10
_MOST_FILTERED_CENTRES = 6
_CHECKED_ROWS = 400_000
_SMALL_SHIFT = 1e-3
_NOT_CONVERGED = (
    "the search for the likeliest model did not settle, so the data may not determine one; fit fewer free "
    "entries, hidden variables or channels, or record for longer"
)


@dataclass(frozen=True, eq=False)
class Estimate:
    """`models` count time in `unit` steps of the record. `residuals` go with its first rows.

    `undetermined` marks, by the name of an array of `models`, entries on which the likelihood does not
    depend. Where an instrument was used, neighbouring residuals are correlated by design.
    """

    models: ContinuousModel
    residuals: Floats
    steps: int
    unit: float = 1.0
    measurement_noise: Floats | None = None
    undetermined: dict[str, Flags] = field(default_factory=dict)
    experiment: Experiment | None = None
    has_instrument: bool = False
    is_filtered: bool = False


def estimate(record: Record, structure: Structure) -> Estimate:
    """The fit, by the cheapest way that uses the record well."""
    rows = _whole_steps(record, structure.measurement_noise)
    structure.require(record.steps)
    needs_filter = structure.needs_filter or len(rows) < structure.least_steps
    prefers_filter = 2 * len(rows) < record.steps - structure.measurement_noise * len(record.starts)
    prefers_filter |= structure.separate_means and structure.channels <= _MOST_FILTERED_CENTRES
    if (needs_filter or prefers_filter) and is_affordable(record, structure):
        return _by_filter(record, structure)
    if needs_filter:
        raise ModelError(
            f"this fit must filter {record.steps:,} steps for each of {structure.parameters:,} parameters, "
            "which would take too long; choose fewer variables with columns= (--columns), or free fewer "
            "entries with mask= (--mask) and diagonal_noise=True (--diagonal-noise). Complete samples at "
            "even times, without inertia, hidden variables or measurement noise, need no filter"
        )
    return _by_moments(record, structure, rows)


def is_affordable(record: Record, structure: Structure, share: float = 1.0) -> bool:
    """Whether the filter would take no more than this share of the longest time allowed."""
    return work_of(record, structure) <= share * _MOST_WORK


def step_moments(values: Floats, rows: Integers, blocks: int, has_instrument: bool = False) -> Floats:
    """In each block, the summed products of (1, position, step), and with an instrument the next step."""

    def factors(rows: Integers) -> tuple[Floats, Floats]:
        samples = [values[rows + offset] for offset in range(-has_instrument, 2)]
        terms = np.hstack([np.ones((len(rows), 1)), samples[0], *(b - a for a, b in pairwise(samples))])
        return terms, terms

    return block_products(rows, blocks, factors)


def _whole_steps(record: Record, need_previous: bool) -> Integers:
    """The complete rows from which one tick leads to another such."""
    is_complete = np.asarray(np.isfinite(record.values).all(axis=1))
    rows = np.flatnonzero(is_complete[:-1] & is_complete[1:] & (record.gaps[1:] == 1))
    return rows[1:][np.diff(rows) == 1] if need_previous else rows


def _by_moments(record: Record, structure: Structure, rows: Integers) -> Estimate:
    size, is_noisy = structure.size, structure.measurement_noise
    values = (record.centred() if structure.separate_means else record).values
    most = _FEWEST_BLOCKS if structure.is_restricted else max(min(_MOST_BLOCKS, 3000 // size), _FEWEST_BLOCKS)
    blocks = min(most, len(rows) // _LEAST_BLOCK_LENGTH)
    require_memory(
        400.0 * blocks * size**2,
        f"a linear fit of {size:,} variables",
        "choose fewer with columns= (--columns)",
    )
    moments = with_replicates(step_moments(values, rows, blocks, is_noisy))
    averages = moments[0, : size + 1, : size + 1] / moments[0, 0, 0]
    check_independent(averages[1:, 1:] - np.outer(averages[0, 1:], averages[0, 1:]), "the values")
    try:
        sampled = (
            regress_noisy(moments, size)
            if is_noisy
            else regress(moments[: 1 if structure.is_restricted else None], size)
        )
        models = _networks(moments, structure) if structure.is_restricted else embed(sampled)
    except np.linalg.LinAlgError:
        raise ModelError(
            "a variable moves in only one short stretch of the data; leave it out with columns= (--columns)"
        ) from None

    propagator, kicks = transition(models.force[0], models.noise[0], np.array(1.0))
    checked = rows[rows < _CHECKED_ROWS]
    missed = values[checked + 1] - models.mean[0] - (values[checked] - models.mean[0]) @ propagator.T
    residuals = np.full((min(len(values), _CHECKED_ROWS + 1), size), np.nan)
    if structure.is_restricted:  # as the filter has them, so that what the channels share is tested too
        residuals[checked + 1] = np.linalg.solve(np.linalg.cholesky(kicks), missed.T).T
    else:
        residuals[checked + 1] = missed / np.sqrt(np.mean(missed**2, axis=0))
    firsts = np.flatnonzero(np.diff(rows, prepend=-2) > 1)
    lengths = np.diff(firsts, append=len(rows))
    order = np.argsort(-lengths, kind="stable")
    starts = None if structure.separate_means else values[rows[firsts[order]]] - models.mean[0]
    experiment = None if is_noisy else Experiment(lengths[order], starts, partial(_refitted, structure))
    return Estimate(
        models, residuals, len(rows), 1.0, sampled.measurement_noise, {}, experiment, has_instrument=is_noisy
    )


def _refitted(structure: Structure, moments: Floats, parent: ContinuousModel) -> ContinuousModel:
    if not structure.is_restricted:
        return embed(regress(moments[None], structure.size))
    force, noise, _ = fit_network(moments, structure, (parent.force[0], parent.noise[0]))
    return ContinuousModel.of(force[None], noise[None], np.zeros((1, structure.size)))


def _networks(moments: Floats, structure: Structure) -> ContinuousModel:
    fits = [fit_network(moments[0], structure)]
    if not fits[0][2]:
        warn_accuracy(_NOT_CONVERGED)
    with progress("Finding the errors", len(moments) - 1) as report:
        for replicate in moments[1:]:
            fits.append(fit_network(replicate, structure, fits[0][:2]))
            report.advance(1)
    force, noise, _ = map(np.array, zip(*fits, strict=True))
    change = transition(force, None, np.array(1.0))[0] - np.eye(structure.size)
    positions, steps = np.split(moments[:, 0, 1:] / moments[:, :1, 0], 2, axis=1)
    mean = positions - np.linalg.solve(change, steps[..., None])[..., 0]
    slowest = np.linalg.eigvals(force[0]).real.min() * moments[0, 0, 0]
    if slowest < -5:
        raise ModelError(NO_STEADY_STATE)
    if slowest < 2:  # a mode that does not relax within the record is as likely to do so just beyond it
        force += np.eye(structure.size) * (2 - slowest) / moments[0, 0, 0]
        mean = positions
    return ContinuousModel.linearised(force, noise, mean)


def _by_filter(record: Record, structure: Structure) -> Estimate:
    if structure.separate_means:
        record = record.centred()
    moves = np.column_stack([np.diff(record.values, axis=0), record.gaps[1:]])
    moves = moves[np.isfinite(moves).all(axis=1)]
    if len(moves) > 10 * record.channels:
        check_independent(
            np.atleast_2d(np.cov(moves.T if np.ptp(moves[:, -1]) else moves.T[:-1])), "the steps"
        )
    rates = rough_rates(record)
    pace = float(np.exp(np.log(rates).mean()))
    likelihood = Likelihood(Record(np.array(record.values, order="C"), record.gaps * pace), structure)
    best = likelihood.maximum(rates / pace, min(_MOST_BLOCKS, record.steps // _LEAST_BLOCK_LENGTH))
    if not best.has_converged:
        warn_accuracy(_NOT_CONVERGED)

    def near(shifts: Floats) -> tuple[ContinuousModel, Floats]:
        """The best model and its neighbours, to first order in the shifts."""
        shifts = np.vstack([np.zeros(len(best.parameters)), shifts])
        small = _SMALL_SHIFT / max(np.abs(shifts).max(), 1)
        parts = structure.unpacked(best.parameters + small * shifts)
        force, noise, mean, errors = (each[0] + (each - each[0]) / small for each in parts)
        return ContinuousModel.linearised(force, noise, mean), errors[..., None] * np.eye(record.channels)

    models, errors = near(best.shifts)
    undetermined = {}
    if len(best.flat):
        sliding = vars(near(1e-3 * best.flat / np.abs(best.flat).max(axis=1, keepdims=True))[0])
        undetermined = {
            name: np.abs(stack - stack[0]).max(axis=0) > 3e-6 * max(np.abs(stack[0]).max(), 0.1)
            for name, stack in sliding.items()
        }
    residuals = replace(likelihood, record=likelihood.record.head(_CHECKED_ROWS)).residuals(best.parameters)
    errors = errors if structure.measurement_noise else None  # type: ignore[assignment]
    return Estimate(models, residuals, record.steps, 1 / pace, errors, undetermined, is_filtered=True)
