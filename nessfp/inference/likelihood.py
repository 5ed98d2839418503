"""Maximise the exact likelihood of any record, by Fisher scoring on the Kalman filter's forecasts.

The likelihood is conditional on each track's first row. A track's own centre is integrated out, not
fitted, so short tracks do not bias the force.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from nessfp.errors import ModelError
from nessfp.inference.linear_moments import stationary_covariances
from nessfp.inference.record import Record
from nessfp.inference.structure import Parts, Structure
from nessfp.support.arrays import Floats
from nessfp.support.progress import progress

_DIFFERENCE = 1e-6
# The differences leave about 1e-12 of information where there is none.
_NO_INFORMATION = 1e-9
# In units of log-likelihood: the last step is then under a thirtieth of a standard error.
_CONVERGED = 5e-4
_MOST_ITERATIONS = 80
_TRIAL_ITERATIONS = 8
_TRIAL_ROWS = 10_000
_CHUNK_ENTRIES = 2_000_000
# So far from zero that no difference crosses it.
_SLOWEST_RATE = 1e-6
_MOST_PAIRS = 5000


class Score(NamedTuple):
    """The gradient of the log-likelihood in each block of rows, and the Fisher information."""

    blocks: Floats
    information: Floats


@dataclass(frozen=True, eq=False)
class Maximum:
    """`shifts` are the jackknife's changes of the parameters. Along `flat` the likelihood does not change."""

    parameters: Floats
    cost: float
    shifts: Floats
    flat: Floats
    has_converged: bool


@dataclass(frozen=True, eq=False)
class Likelihood:
    """A record of standardised values, with time in a unit near the relaxation time."""

    record: Record
    structure: Structure

    def maximum(self, rates: Floats, blocks: int) -> Maximum:
        """The best of the maxima near a few guesses, given each channel's rough rate."""
        guesses = [self.structure.packed(parts) for parts in self._guesses(rates)]
        if len(guesses) > 1:
            trial = Likelihood(self.record.head(_TRIAL_ROWS), self.structure)
            climbs = [trial._climb(guess, 2, _TRIAL_ITERATIONS) for guess in guesses]
            guesses = [min(climbs, key=lambda climb: climb.cost).parameters]
        return self._climb(guesses[0], blocks, _MOST_ITERATIONS)

    def residuals(self, parameters: Floats) -> Floats:
        """Each value's departure from its forecast, in standard deviations, or NaN."""
        parts = [
            surprises[0] / np.sqrt(np.where(variances[0], variances[0], np.nan))
            for _, surprises, variances in self._forecasts(parameters[None])
        ]
        return np.concatenate(parts)

    def cost(self, parameters: Floats) -> float:
        """Minus the log-likelihood, but for a constant. It is infinite for an unstable model."""
        if not np.isfinite(parameters).all():
            return np.inf
        if np.linalg.eigvals(self.structure.unpacked(parameters[None]).force).real.min() <= _SLOWEST_RATE:
            return np.inf
        total = 0.0
        for _, surprises, variances in self._forecasts(parameters[None]):
            variances[variances == 0] = 1
            total += np.sum(np.log(variances) + surprises**2 / variances) / 2
        return total if np.isfinite(total) else np.inf

    def _climb(self, parameters: Floats, blocks: int, iterations: int) -> Maximum:
        costs, damping = [self.cost(parameters)], 1e-3
        with progress("Fitting", iterations) as report:
            for iteration in range(iterations + 1):
                score = self._score(parameters, blocks)
                scales = np.sqrt(np.diagonal(score.information))
                scales = np.maximum(scales, 1e-3 * np.median(scales))
                strengths, directions = np.linalg.eigh(score.information / np.outer(scales, scales))
                is_known = strengths > _NO_INFORMATION * strengths[-1]
                known, strengths = (directions[:, is_known].T / scales), strengths[is_known]
                slopes = known @ score.blocks.sum(axis=0)
                gain = np.sum(slopes**2 / strengths) / 2
                # At the edge of what is allowed, as where a noise vanishes, the promised gain never comes.
                has_stalled = len(costs) > 5 and costs[-6] - costs[-1] < 20 * _CONVERGED
                if gain < _CONVERGED or has_stalled or iteration == iterations:
                    break
                while damping < 1e6:
                    moved = parameters + slopes / (strengths + damping) @ known
                    if (lower := self.cost(moved)) < costs[-1]:
                        break
                    damping = max(8 * damping, strengths[0])
                else:
                    break
                parameters, damping = moved, damping / 10
                costs.append(lower)
                report.advance(1)
        # One Newton step gives the fit without each block.
        shifts = -(score.blocks - score.blocks.mean(axis=0)) @ known.T / strengths @ known
        flat = directions[:, ~is_known].T / scales
        has_converged = has_stalled or gain < 1000 * _CONVERGED
        return Maximum(parameters, costs[-1], shifts * blocks / (blocks - 1), flat, has_converged)

    def _score(self, parameters: Floats, blocks: int) -> Score:
        count, rows = len(parameters), len(self.record.gaps)
        differences = _DIFFERENCE * np.maximum(np.abs(parameters), 0.01)
        gradients, information = np.zeros((blocks, count)), np.zeros((count, count))
        for start, surprises, variances in self._forecasts(
            parameters + np.vstack([np.zeros(count), np.diag(differences)])
        ):
            weights = 1 / np.sqrt(np.where(variances[0], variances[0], np.inf))
            shifts, stretches = surprises[1:], variances[1:]
            shifts -= surprises[0]
            shifts *= weights
            stretches -= variances[0]
            stretches *= weights**2 / np.sqrt(2)
            scaled = surprises[0] * weights
            excess = (scaled**2 - 1) / np.sqrt(2)
            for slopes in (shifts.reshape(count, -1), stretches.reshape(count, -1)):
                information += slopes @ slopes.T
            by_row = np.einsum("prc,rc->rp", stretches, excess) - np.einsum("prc,rc->rp", shifts, scaled)
            owners = (start + np.arange(len(by_row))) * blocks // rows
            firsts = np.flatnonzero(np.diff(owners, prepend=-1))
            gradients[owners[firsts]] += np.add.reduceat(by_row, firsts)
        if not np.isfinite(information).all():
            raise ModelError(
                "the likelihood has no maximum: some combination of the variables is free of noise, as when "
                "a column repeats others or counts time; choose the variables with columns= (--columns)"
            )
        return Score(gradients / differences, information / np.outer(differences, differences))

    def _forecasts(self, parameters: Floats) -> Iterator[tuple[int, Floats, Floats]]:
        """For each chunk of rows, the first row and the filter's output for each set of parameters."""
        from nessfp.inference.kalman import innovations

        force, noise, mean, errors = self.structure.unpacked(parameters)
        stationary = stationary_covariances(force, noise)
        values, gaps, channels = self.record.values, self.record.gaps, self.record.channels
        first_centre = self.structure.size * self.structure.separate_means
        if first_centre:
            padding = [(0, 0), (0, channels), (0, channels)]
            force, noise, stationary = (np.pad(each, padding) for each in (force, noise, stationary))
            stationary[:, -channels:, -channels:] = -np.eye(channels)
        filters = (force, noise, mean, errors, stationary, np.zeros(force.shape[:2]), np.zeros(force.shape))
        filters = tuple(map(np.ascontiguousarray, filters))  # type: ignore[assignment]
        chunk = max(_CHUNK_ENTRIES // (len(force) * channels), 100)
        for start in range(0, len(gaps), chunk):
            rows = slice(start, start + chunk)
            surprises, variances = np.empty((2, len(force), *values[rows].shape))
            for arguments in zip(*filters, surprises, variances, strict=True):
                innovations(values[rows], gaps[rows], *arguments, first_centre=first_centre)  # type: ignore[misc]
            yield start, surprises, variances

    def _guesses(self, rates: Floats) -> Iterator[Parts]:
        """Channels that move on their own, and hidden variables that push them slowly, alike or fast."""
        structure, channels = self.structure, self.record.channels
        own = np.arange(channels)
        pushed = own + channels * structure.inertia
        force, noise = np.zeros((2, structure.size, structure.size))
        force[pushed, pushed], noise[pushed, pushed] = rates, 2 * rates
        if structure.inertia:
            force[pushed, own], noise[pushed, pushed] = rates**2, 2 * rates**3
        errors = np.zeros(channels)
        for channel in range(channels * structure.measurement_noise):
            earlier, later, _ = self.record.lagged_pairs(channel, 1, _MOST_PAIRS)
            errors[channel] = np.mean((later - earlier) ** 2) / 8
        hidden = np.arange(structure.size - structure.hidden, structure.size)
        random = np.random.default_rng(0)
        for pace, feedback in ((0.15, 0), (1, 1), (5, 0)) if structure.hidden else ((1, 0),):
            paces = pace * 2.0 ** np.linspace(-len(hidden) + 1, len(hidden) - 1, len(hidden))
            couplings = random.uniform(0.5, 1, (channels, len(hidden))) * random.choice(
                [-1, 1], (channels, 1)
            )
            force[hidden, hidden], noise[hidden, hidden] = paces, 1
            force[np.ix_(pushed, hidden)] = couplings * np.sqrt(np.outer(noise[pushed, pushed], paces * pace))
            force[np.ix_(hidden, pushed)] = -feedback * couplings.T / 2
            parts = Parts(force.copy(), noise, np.zeros(channels), errors)
            if not np.isfinite(self.cost(structure.packed(parts))):
                parts.force[np.ix_(hidden, pushed)] = 0
            yield parts


def rough_rates(record: Record) -> Floats:
    """For each channel, one over the time in which its correlation falls to about a half."""
    rates = np.ones(record.channels)
    for channel in range(record.channels):
        lag, first = 1, None
        while len((pairs := record.lagged_pairs(channel, lag, _MOST_PAIRS))[0]) >= 10:
            earlier, later, times = pairs
            correlation = 1 - np.mean((later - earlier) ** 2) / 2
            first = first or max(correlation, 0.1)
            rates[channel] = np.sqrt(np.clip(1 - correlation / first, 1e-4, 1) + (lag == 1)) / np.mean(times)
            if correlation < 0.6 * first:
                break
            lag *= 2
    return rates


def work_of(record: Record, structure: Structure) -> float:
    """Roughly the multiplications in one step of the search."""
    size, parameters = structure.size + record.channels * structure.separate_means, structure.parameters
    gaps = record.gaps[np.isfinite(record.gaps)]
    share = np.mean(gaps[1:] != gaps[:-1])
    may_settle = not structure.separate_means and np.isfinite(record.values).all()
    cubes = 8 * share + (2 * min(1, 50 * (share + len(record.starts) / len(gaps))) if may_settle else 3)
    return len(gaps) * parameters * (cubes * size**3 + 2 * size**2 + parameters * record.channels / 10)
