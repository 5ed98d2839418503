"""The distance along an axis, as a current in ever larger spectral bases."""

from collections.abc import Callable
from contextlib import suppress
from itertools import count

import numpy as np

from nessfp.continuum.problem import Problem
from nessfp.continuum.questions.numbers import scale_of
from nessfp.continuum.spectral.expansion import Expansion, remaining_error
from nessfp.continuum.spectral.growth import Growth
from nessfp.continuum.spectral.operator import Operator, Term
from nessfp.continuum.spectral.products import Split
from nessfp.continuum.spectral.route import walls_of
from nessfp.continuum.spectral.steady import converge
from nessfp.continuum.spectral.system import System
from nessfp.errors import ConvergenceError
from nessfp.solvers.legendre import Point
from nessfp.solvers.oscillatory import LinearMap
from nessfp.solvers.tilted import Answers, Current, LinearCurrent
from nessfp.support.arrays import Floats
from nessfp.support.threads import serial_blas

_PATIENCE = 2  # bases in a row that bring no gain
_UNRESOLVED = 0.05  # a tail beyond which agreement between bases is chance
_LOST = 1e7
_PROBES = 2000


class ExpandedCurrent(LinearCurrent):
    """The tilt puts ∇ − s in the place of ∇, so A(s) is a parabola in s.

    Attributes
    ----------
    tails : ndarray (d,)
        The longest along each axis, among all densities that were met and not lost.
    is_lost : bool
        Whether the last tilted density lies so far out that more functions only add round-off.
    """

    is_lost = False

    def __init__(self, growth: Growth, axis: int) -> None:
        self._equation, self._basis, self._axis = equation, basis, _ = growth.equation, growth.basis, axis
        self._tables = basis.tables(is_shared=not equation.is_separable)
        spreading = [
            Term(term.field, test=row)
            for row, terms in enumerate(equation.currents)
            for term in terms
            if term.trial == axis
        ]
        squared = [Term(term.field) for term in spreading if term.test == axis]
        self._terms = [equation.terms, [*equation.currents[axis], *spreading], squared]
        self._powers = [Operator(basis, terms, self._tables) for terms in self._terms]
        self._system = System(self._powers[0])
        super().__init__(
            np.eye(1, len(basis))[0], self._system.steady(1e-13), float(np.ptp(growth.walls.bounds[axis]))
        )
        self.tails = Expansion(basis, self.steady).tails

    def image(self, power: int, density: Floats, tilt: float = 0.0) -> Floats:
        first, second = {0: (tilt, tilt**2), 1: (1, 2 * tilt), 2: (0, 2)}.get(power, (0, 0))
        return first * (self._powers[1] @ density) + second * (self._powers[2] @ density)

    def poisson(self) -> LinearMap:
        return lambda sources: -self._system.solve(sources)

    def ceiling(self, tilt: float) -> float:
        random, axis = np.random.default_rng(0), self._axis
        rows = np.column_stack([random.choice(table.nodes, _PROBES) for table in self._tables])
        gains = (
            tilt * self._equation.drift(rows)[:, axis]
            + tilt**2 * self._equation.diffusion(rows)[:, axis, axis]
        )
        return float(
            np.nanmax(gains) + 0.05 * np.nanmean(np.abs(gains)) + 1e-11 * self._system.row_sizes.mean()
        )

    def resolvents(self, tilt: float, shift: float) -> tuple[LinearMap, LinearMap]:
        terms = [
            term._replace(scale=-term.scale * tilt**power)
            for power, row in enumerate(self._terms)
            for term in row
        ]
        operator = Operator(self._basis, [*terms, Term(Split({(): shift}))], self._tables)
        system = System(operator)

        def inverse(matrix: Operator, transposed: bool) -> LinearMap:
            """`System` leaves out the row and the column of the mass, which are eliminated here."""
            massive = self.total - system.solve(matrix @ self.total, transposed=transposed)
            pivot = (matrix @ massive)[0]

            def solve(sources: Floats) -> Floats:
                massless = system.solve(sources, transposed=transposed)
                return massless + (sources[0] - (matrix @ massless)[0]) / pivot * massive

            return solve

        return inverse(operator, False), inverse(operator.transposed(), True)

    def point(self, tilt: float) -> Point:
        point, density = super().point(tilt), self.vectors[1]
        tails = Expansion(self._basis, density / density[0]).tails
        self.is_lost = not tails.max() < _LOST
        self.tails = self.tails if self.is_lost else np.maximum(self.tails, tails)
        return point

    def density(self, is_tilted: bool) -> Expansion:
        vector = self.vectors[1] if is_tilted else self.steady
        return Expansion(self._basis, vector / vector[0])


def error_shares(values: Floats, gross: Floats, errors: Floats) -> Floats:
    """The errors as a tolerance measures them. An expansion cannot show that a value is infinite."""
    with np.errstate(all="ignore"):
        return np.nan_to_num(
            errors / scale_of(values, gross, np.abs(values) <= errors), nan=np.inf, posinf=np.inf
        )


def in_expansions(
    problem: Problem, axis: int, ask: Callable[[Current], Answers], aim: float, follows_tilt: bool
) -> tuple[Floats, Floats, Floats] | None:
    """The values, their gross sizes and their errors, from the best three bases in a row. None if none serve.

    With `follows_tilt`, the bases are fitted to the last tilted density, and not to P*.
    """
    values: list[Floats] = []
    best, least, gained = None, np.inf, 2
    with suppress(ConvergenceError), serial_blas(), np.errstate(all="ignore"):
        growth = Growth(problem.dynamics, walls_of(problem), problem.odd, min(aim, 1e-12))
        converge(growth, 1e-2, has_dissipation=False)
        if len(growth.centre) > 2:  # where the steady state alone may have taken the largest basis there is
            growth.restart()
        for level in count():
            current = ExpandedCurrent(growth, axis)
            found, gross = ask(current)
            if follows_tilt and current.is_lost:
                break
            values.append(found)
            tail = float(current.tails.max())
            if level >= 2 and tail < _UNRESOLVED:
                errors = (
                    np.nan_to_num(remaining_error(values[-3:], 0.3), nan=np.inf, posinf=np.inf)
                    + 1e-14 * gross
                )
                shares = error_shares(found, gross, errors)
                # Entries that are beyond these bases must not keep the others from their best.
                if (share := float(np.clip(shares, aim, 1).mean())) < least and shares.min() < _UNRESOLVED:
                    best, least, gained = (found, gross, errors), share, level
            if least <= 1.001 * aim or level >= gained + _PATIENCE + 3 * (best is None):
                break
            growth.advance(current.density(follows_tilt), min(aim**0.5, tail**1.2) + 1e-300, current.tails)
    return best
