"""Regressions of steps on a basis, for the drift and the noise."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from nessfp.errors import ModelError
from nessfp.inference.basis import Basis
from nessfp.inference.steps import Steps, block_sums, check_independent
from nessfp.inference.uncertainty import standard_error, with_replicates
from nessfp.support.arrays import Floats, Integers

_HIGHEST_DEGREE = 8
_MOST_SEARCHED_TERMS = 60
_STEPS_PER_TERM = 50
_SIGNIFICANCE = 1e-3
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

        def products(rows: Integers) -> Floats:
            terms = basis(self.steps.samples[rows - self.lag])
            return terms.T @ np.hstack([terms, self.steps.increments(rows)])

        sums = block_sums(self.steps.rows, self.blocks, products)
        grams, responses = sums[..., : basis.size], sums[..., basis.size :]
        for degree in reversed(degrees):
            size = replace(basis, degree=degree).size
            root = gram_root(grams[:, :size, :size].sum(axis=0))
            if root is None:
                continue
            inverse = np.linalg.inv(root)
            gains = inverse @ responses[:, :size].sum(axis=0)
            # Scatter between blocks gives errors that hold for noise that varies with position.
            scatter = inverse @ (responses[:, :size] - grams[:, :size, :size] @ inverse.T @ gains)
            is_new = basis.degrees[:size] == degree
            if _is_significant(gains[is_new], scatter[:, is_new]):
                return degree
        return 1

    def drift(self, basis: Basis) -> tuple[Floats, Floats]:
        """Coefficients (replicates, terms, d), and the mean products of the terms.

        A step is the trapezoidal integral of the drift, plus a kick that is independent of the past.
        """

        def products(rows: Integers) -> Floats:
            instruments, averages = self._terms(basis, rows)
            return instruments.T @ np.hstack([instruments, averages, self.steps.increments(rows)])

        sums = with_replicates(block_sums(self.steps.rows, self.blocks, products))
        gram, design, responses = np.split(sums, [basis.size, 2 * basis.size], axis=-1)
        if gram_root(gram[0]) is None:
            raise ModelError(
                f"the data cannot tell the terms of degree {basis.degree} apart: a variable repeats others, "
                "takes few values, or covers little of its period; lower degree= (--degree), or choose "
                "other columns"
            )
        return _solve(design, responses) / self.steps.dt, gram[0] / len(self.steps.rows)

    def noise(self, basis: Basis, drift_basis: Basis, drift: Floats) -> tuple[Floats, Floats, Floats]:
        """Replicates of the coefficients (terms, d, d) and of the mean, and the kicks' lag-one correlation.

        Measurement noise and blur move variance between a kick's square and its product with the last.
        """
        dimension = drift.shape[-1]

        def kicks(rows: Integers) -> Floats:
            ends = drift_basis(self.steps.samples[rows]) + drift_basis(self.steps.samples[rows + 1])
            return self.steps.increments(rows) - ends @ drift * (self.steps.dt / 2)

        def products(rows: Integers) -> Floats:
            instruments, averages = self._terms(basis, rows)
            kick = kicks(rows)
            partner = kick + 2 * kicks(rows - 1) if self.lag else kick
            squares = (kick[:, :, None] * partner[:, None, :]).reshape(len(rows), -1)
            return instruments.T @ np.hstack([averages, squares])

        sums = with_replicates(block_sums(self.steps.rows, self.blocks, products))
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
        correlations = np.zeros(dimension)
        if not self.lag and len(chained := self.steps.chained):
            lagged = block_sums(chained, 1, lambda rows: np.sum(kicks(rows) * kicks(rows - 1), axis=0))[0]
            correlations = lagged / (len(chained) * self.steps.dt * np.diagonal(mean[0]))
        return coefficients, mean, correlations

    def currents(self, basis: Basis) -> Floats:
        """Replicates of the mean of each term times the velocity, (terms, d), in Stratonovich's sense.

        These sums change sign exactly under time reversal. Those over one and two steps are combined so
        that their error of first order in dt cancels.
        """
        steps = self.steps
        is_chained = np.zeros(len(steps.samples), dtype=bool)
        is_chained[steps.chained] = True
        extrapolates = 2 * len(steps.chained) > len(steps.rows)

        def products(rows: Integers) -> Floats:
            rows = rows[is_chained[rows]] if extrapolates else rows
            here, after, step = (
                basis(steps.samples[rows]),
                basis(steps.samples[rows + 1]),
                steps.increments(rows),
            )
            flow = (here + after).T @ step / 2
            if extrapolates:
                before, last_step = basis(steps.samples[rows - 1]), steps.increments(rows - 1)
                flow += (before + here).T @ last_step / 2 - (before + after).T @ (last_step + step) / 4
            return np.vstack([np.full(step.shape[1], len(rows)), flow])

        sums = with_replicates(block_sums(steps.rows, self.blocks, products))
        return sums[:, 1:] / (sums[:, :1] * steps.dt)

    def mean_velocity(self) -> Floats:
        """Replicates of the distance moved over the time taken."""
        steps = self.steps
        sums = block_sums(
            steps.rows, self.blocks, lambda rows: np.append(len(rows), steps.increments(rows).sum(axis=0))
        )
        totals = with_replicates(sums)
        return totals[:, 1:] / (totals[:, :1] * steps.dt)

    def _terms(self, basis: Basis, rows: Integers) -> tuple[Floats, Floats]:
        """The instruments, and the terms averaged over each step."""
        here = basis(self.steps.samples[rows])
        instruments = basis(self.steps.samples[rows - 1]) if self.lag else here
        return instruments, (here + basis(self.steps.samples[rows + 1])) / 2


def gram_root(gram: Floats) -> Floats | None:
    """The Cholesky factor, or None if a term is a combination of earlier ones to round-off."""
    try:
        root = np.linalg.cholesky(gram)
    except np.linalg.LinAlgError:
        return None
    return root if np.all(np.diagonal(root) ** 2 > _LEAST_NEW_SHARE * np.diagonal(gram)) else None


def _is_significant(gains: Floats, scatter: Floats) -> bool:
    """Whether the gains stand out, one alone or all together."""
    errors = np.hypot.reduce(scatter, axis=0)
    scores = np.abs(gains[errors > 0]) / errors[errors > 0]
    chances = 2 * special.stdtr(len(scatter) - 1, -scores)
    if chances.min(initial=1) * chances.size < _SIGNIFICANCE:
        return bool(chances.size)
    return bool(special.chdtrc(chances.size, np.sum(special.ndtri(chances / 2) ** 2)) < _SIGNIFICANCE)


def _solve(design: Floats, responses: Floats) -> Floats:
    try:
        return np.linalg.solve(design, responses)
    except np.linalg.LinAlgError:
        raise ModelError(
            "a term varies in only one short stretch of the data; lower degree= (--degree), or record more"
        ) from None
