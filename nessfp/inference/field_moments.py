"""Regressions of steps on a basis, for the drift and the noise."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy import special

from nessfp.errors import ModelError
from nessfp.inference.basis import Basis
from nessfp.inference.jackknife import standard_error, with_replicates
from nessfp.inference.steps import Steps, block_products, check_independent
from nessfp.support.arrays import Floats, Integers

_HIGHEST_DEGREE = 8
_MOST_SEARCHED_TERMS = 60
_STEPS_PER_TERM = 50
_SIGNIFICANCE = 1e-4
_LEAST_NEW_SHARE = 1e-10


@dataclass(frozen=True, eq=False)
class Regression:
    """Steps to be fitted. With `lag` 1 the sample before a step is the instrument, as noisy data needs."""

    steps: Steps
    blocks: int
    lag: int

    def degree(self, basis: Basis) -> int:
        """The highest degree whose terms, made orthogonal to all lower ones, explain more than chance."""
        room = min(_MOST_SEARCHED_TERMS, len(self.steps.rows) // _STEPS_PER_TERM)
        degrees = [
            degree for degree in range(2, _HIGHEST_DEGREE + 1) if replace(basis, degree=degree).size <= room
        ]
        if not degrees:
            return 1
        basis = replace(basis, degree=degrees[-1])

        def factors(rows: Integers) -> tuple[Floats, Floats]:
            terms = basis(self.steps.samples[rows - self.lag])
            return terms, np.hstack([terms * self.steps.shares(rows), self.steps.increments(rows)])

        sums = block_products(self.steps.rows, self.blocks, factors)
        grams, responses = sums[..., : basis.size], sums[..., basis.size :]
        typical_step = self.steps.increments(self.steps.rows).std(axis=0)
        if not typical_step.all():
            return 1
        for degree in reversed(degrees):
            size = replace(basis, degree=degree).size
            root = gram_root(grams[:, :size, :size].sum(axis=0))
            if root is None:
                continue
            inverse = np.linalg.inv(root)
            gains = inverse @ responses[:, :size].sum(axis=0)
            scatter = inverse @ (responses[:, :size] - grams[:, :size, :size] @ inverse.T @ gains)
            is_new = basis.degrees[:size] == degree
            # The scatter of blocks shows noise that varies with position, but misses a lone excursion.
            errors = np.maximum(np.hypot.reduce(scatter[:, is_new], axis=0), typical_step)
            if _is_significant(gains[is_new] / errors):
                return degree
        return 1

    def drift(self, basis: Basis) -> tuple[Floats, Floats]:
        """Coefficients (replicates, terms, d), and the mean products of the terms.

        A step is the trapezoidal integral of the drift, plus a kick that is independent of the past.
        """

        def factors(rows: Integers) -> tuple[Floats, Floats]:
            instruments, averages = self._terms(basis, rows)
            weighted = instruments * self.steps.shares(rows)
            return instruments, np.hstack([weighted, averages, self.steps.increments(rows)])

        sums = with_replicates(block_products(self.steps.rows, self.blocks, factors))
        gram, design, responses = np.split(sums, [basis.size, 2 * basis.size], axis=-1)
        if gram_root(gram[0]) is None:
            raise ModelError(
                f"the data cannot tell the terms of degree {basis.degree} apart: a variable repeats others, "
                "takes few values, or covers little of its period; lower degree= (--degree), or choose "
                "other columns"
            )
        return _solve(design, responses) / self.steps.dt, gram[0] / len(self.steps.rows)

    def kicks(self, basis: Basis, drift: Floats, rows: Integers) -> Floats:
        """What the drift leaves unexplained of each step."""
        ends = basis(self.steps.samples[rows]) + basis(self.steps.samples[rows + 1])
        return self.steps.increments(rows) - ends @ drift * self.steps.shares(rows) * (self.steps.dt / 2)

    def noise(self, basis: Basis, drift_basis: Basis, drift: Floats) -> tuple[Floats, Floats]:
        """Replicates of the coefficients (terms, d, d) and of the mean.

        Measurement noise and blur move variance between a kick's square and its product with the last.
        """
        dimension, kicks = drift.shape[-1], partial(self.kicks, drift_basis, drift)

        def factors(rows: Integers) -> tuple[Floats, Floats]:
            instruments, averages = self._terms(basis, rows)
            kick = kicks(rows)
            partner = kick + 2 * kicks(rows - 1) if self.lag else kick
            squares = (kick[:, :, None] * partner[:, None, :]).reshape(len(rows), -1)
            return instruments, np.hstack([averages, squares])

        sums = with_replicates(block_products(self.steps.rows, self.blocks, factors))
        design, responses = np.split(sums, [basis.size], axis=-1)
        squares = responses.reshape(len(sums), basis.size, dimension, dimension)
        squares = (squares + squares.mT) / (2 * self.steps.dt)
        mean = squares[:, 0] / design[:, :1, :1]
        if self.lag and np.any(np.diagonal(mean[0]) < 3 * np.diagonal(standard_error(mean))):
            raise ModelError(
                "the motion cannot be told from the measurement noise; record for longer, or at a longer dt"
            )
        check_independent(mean[0], "the steps")
        coefficients = _solve(design, squares.reshape(responses.shape)).reshape(squares.shape)
        return coefficients, mean

    def currents(self, basis: Basis) -> Floats:
        """Replicates of the mean of each term times the velocity, (terms, d), in Stratonovich's sense.

        These sums change sign exactly under time reversal. Those over one and two steps are combined so
        that their error of first order in dt cancels.
        """
        steps = self.steps
        extrapolates = 2 * len(steps.chained) > len(steps.rows)
        used = steps.chained if extrapolates else steps.rows
        durations, unevenness = steps.shares(used), 1.0
        if extrapolates:
            earlier = steps.shares(used - 1)
            unevenness = float(np.sum(durations**2 + earlier**2) / np.sum(2 * durations * earlier))
            durations = (durations + earlier) / 2

        def factors(rows: Integers) -> tuple[Floats, Floats]:
            here, after = basis(steps.samples[rows]), basis(steps.samples[rows + 1])
            if not extrapolates:
                return (here + after) / 2, steps.increments(rows)
            before = basis(steps.samples[rows - 1])
            leaving, arriving = after + unevenness * (here - before), before + unevenness * (here - after)
            weights = np.hstack([here + leaving, here + arriving]) / 4
            return weights, np.hstack([steps.increments(rows), steps.increments(rows - 1)])

        means = self._rates(used, durations, factors)
        size, dimension = basis.size, len(steps.periods)
        return means[:, :size, :dimension] + means[:, size:, dimension:] if extrapolates else means

    def mean_velocity(self) -> Floats:
        """Replicates of the distance moved over the time taken."""
        steps = self.steps
        return self._rates(
            steps.rows,
            steps.shares(steps.rows),
            lambda rows: (np.ones((len(rows), 1)), steps.increments(rows)),
        )[:, 0]

    def _rates(
        self, rows: Integers, shares: Floats, factors: Callable[[Integers], tuple[Floats, Floats]]
    ) -> Floats:
        """Replicates of summed products over the time that the rows take."""
        times = self.steps.dt * np.add.reduceat(shares, len(rows) * np.arange(self.blocks) // self.blocks)
        return with_replicates(block_products(rows, self.blocks, factors)) / with_replicates(times)[..., None]

    def _terms(self, basis: Basis, rows: Integers) -> tuple[Floats, Floats]:
        """The instruments, and the terms integrated over each step, in units of `dt`."""
        here = basis(self.steps.samples[rows])
        instruments = basis(self.steps.samples[rows - 1]) if self.lag else here
        return instruments, (here + basis(self.steps.samples[rows + 1])) * (self.steps.shares(rows) / 2)


def gram_root(gram: Floats) -> Floats | None:
    """The Cholesky factor, or None if a term is a combination of earlier ones to round-off."""
    try:
        root: Any = np.linalg.cholesky(gram)
    except np.linalg.LinAlgError:
        return None
    return root if np.all(np.diagonal(root) ** 2 > _LEAST_NEW_SHARE * np.diagonal(gram)) else None


def _is_significant(scores: Floats) -> bool:
    """Whether standard scores stand out, one alone or all together."""
    alone = 2 * scores.size * special.ndtr(-np.abs(scores).max())
    return bool(min(alone, special.chdtrc(scores.size, np.sum(scores**2))) < _SIGNIFICANCE)


def _solve(design: Floats, responses: Floats) -> Floats:
    try:
        return np.linalg.solve(design, responses).astype(np.float64)
    except np.linalg.LinAlgError:
        raise ModelError(
            "a term varies in only one short stretch of the data; lower degree= (--degree), or record more"
        ) from None
