"""Evolution, eigenvalues and passage for a driven problem on given cells."""

from collections.abc import Mapping
from dataclasses import replace
from functools import lru_cache
from itertools import pairwise

import numpy as np
from scipy.sparse import csr_array

from nessfp.continuum.driven.cycles import Stacks, refined_in_time
from nessfp.continuum.driven.layers import LayeredProblem
from nessfp.continuum.driven.steady import is_noiseless, stationary_layers
from nessfp.continuum.fields.results import ScalarField
from nessfp.continuum.operators.coefficients import Coefficients
from nessfp.continuum.operators.operator import Operator
from nessfp.continuum.routes.cell_transient import Transient, current_of
from nessfp.errors import ConvergenceError, ModelError
from nessfp.solvers.classes import can_reach
from nessfp.solvers.factorization import master_matrix
from nessfp.solvers.periodic import Cycle, Panels, final_value, roughness
from nessfp.solvers.spectrum import slowest_modes
from nessfp.solvers.spectrum.search import Modes, normalised_modes
from nessfp.support.arrays import Floats
from nessfp.support.doubts import Doubt
from nessfp.support.types import Region

_LEAST_MULTIPLIER = 1e-9
_MOST_JUMPS = 1e13  # before an exit; the iteration loses as many digits as this number has


class GoneInOneCycle(ModelError):
    """A mode that was asked for decays too far in one cycle to be measured."""


class LayeredTransient(Transient):
    """Fields are summed over the modes, and functions of the start are weighed by its modes."""

    def __init__(self, problem: LayeredProblem, method: str, absorbing: Mapping[str, Region]) -> None:
        self.stacks = Stacks(problem, method, absorbing)
        self.stack = stack = self.stacks.at(0.0 if problem.panels is None else float(problem.panels.times[0]))
        self.dynamics, self.grid, self.parameters = problem.dynamics, problem.cells, problem.layers.parameters
        lowest = int(np.argmin([operator.order for operator in stack.operators]))
        self.coefficients, self.operator, self.system = (
            stack.coefficients[lowest],
            stack.operators[lowest],
            stack,
        )
        self.domain = self.coefficients.domain
        self._is_noiseless = any(is_noiseless(stack, index) for index in range(len(stack.operators)))
        self._check_regions(stack.operators)

    def _slowest(self, count: int, spare: int) -> Modes:
        """A constant rate of resetting only adds to the other rates of decay, which are found without it."""
        (mode, *others), plain = self.stacks.problem.layers.modes, self.operator
        rate = mode.reset_rate and mode.reset_rate.constant(mode.dynamics.parameters)
        if others or not rate or self.exit_rates is not None or count - spare == 1:
            return super()._slowest(count, spare)
        values, modes = slowest_modes(plain.rates, count, None, spare)
        values[1:] -= rate
        modes[0] = stationary_layers(self.stacks, None).probabilities[0]
        return values, modes

    @property
    def layers(self) -> list[tuple[Operator, Coefficients]]:
        return list(zip(self.stack.operators, self.stack.coefficients, strict=True))

    def steady_masses(self) -> Floats:
        return stationary_layers(self.stacks, None).probabilities[0]

    def _into_states(self, masses: Floats) -> Floats:
        return (self.stack.start_shares() * self.stack.restrict(masses)).ravel()

    def _on_cells(self, values: np.ndarray) -> np.ndarray:
        return np.asarray(self.stack.by_mode(values).sum(axis=-2))

    def _by_start(self, values: Floats) -> Floats:
        shares = self.stack.start_shares()
        return (np.where(shares > 1e-10, values.reshape(shares.shape), 0) * shares).sum(axis=0)

    def _backward(self) -> tuple[csr_array, Floats]:
        return self.stack.backward()

    def _current(self, values: Floats, time: float) -> Floats:
        stack = self.stack if self.stacks.problem.panels is None else self.stacks.at(time)
        return np.sum(
            list(map(current_of, stack.operators, stack.coefficients, stack.by_mode(values))), axis=0
        )

    def _resolution(self, masses: Floats) -> Doubt | None:
        return None if self._is_noiseless else super()._resolution(masses)

    def _field(self, name: str, values: Floats, overshoot: float) -> ScalarField:
        """Without noise, a path beside an absorbing edge may be heading away from it."""
        field = super()._field(name, values, overshoot)
        return replace(field, _edges=None) if self._is_noiseless else field


class CyclicTransient(LayeredTransient):
    """The same under a drive. Paths start at t = 0, and eigenvalues are Floquet's exponents."""

    def __init__(
        self, problem: LayeredProblem, method: str, absorbing: Mapping[str, Region], tolerance: float
    ) -> None:
        super().__init__(problem, method, absorbing)
        assert problem.panels is not None
        self.panels, self.tolerance = problem.panels, tolerance

    def _propagated(self, first: Floats, times: Floats, rtol: float) -> Floats:
        period, tolerance = self.panels.edges[-1], np.sqrt(max(rtol, 1e-12)) / 10

        @lru_cache(maxsize=64)
        def steps(begin: float, end: float) -> Cycle:
            panel = Panels(np.array([begin, end]))
            return Cycle(panel, [self.stacks.fresh(time).master_matrix for time in panel.times.tolist()])

        def advanced(masses: Floats, begin: float, end: float) -> Floats:
            values = steps(begin, end).following(masses, rtol / 100)
            if roughness(values)[0] <= tolerance * np.abs(masses).sum() or end - begin < 1e-9 * period:
                return final_value(values)
            return advanced(advanced(masses, begin, (begin + end) / 2), (begin + end) / 2, end)

        results, masses, reached = np.empty((len(times), len(first))), first, (0, 0.0)
        for index in np.argsort(times):
            goal = divmod(float(times[index]), period)
            for cycle in range(reached[0], int(goal[0]) + 1):
                begin, end = (
                    reached[1] if cycle == reached[0] else 0.0,
                    goal[1] if cycle == goal[0] else period,
                )
                for edges in pairwise(np.unique(self.panels.edges.clip(begin, end)).tolist()):
                    masses = masses if edges[1] - edges[0] < 1e-13 * period else advanced(masses, *edges)
            results[index], reached = masses, (int(goal[0]), goal[1])
        return results

    def _slowest(self, count: int, spare: int) -> Modes:
        from scipy.sparse.linalg import ArpackNoConvergence, LinearOperator, eigs

        size, wanted = self.stack.rates.shape[0], count - spare
        if count > size - 2:
            raise ModelError(f"k is {wanted}, but the domain has only {size} free cells")

        def solve(panels: Panels) -> tuple[Modes, Floats]:
            cycle = self.stacks.cycle(panels)
            period_map = LinearOperator(
                (size, size), lambda first: final_value(cycle.following(first)), dtype=float
            )
            try:
                multipliers, modes = eigs(
                    period_map, wanted + 1, v0=np.random.default_rng(0).random(size), tol=1e-9, maxiter=30
                )
            except ArpackNoConvergence:
                raise ConvergenceError(
                    "the Floquet multipliers lie too close together; ask for fewer"
                ) from None
            order = np.lexsort((-multipliers.imag, -np.abs(multipliers)))
            multipliers, modes = multipliers[order], modes.T[order]
            if (seen := np.count_nonzero(np.abs(multipliers) > _LEAST_MULTIPLIER)) < wanted:
                raise GoneInOneCycle(
                    f"only {seen} modes outlast one cycle by more than {_LEAST_MULTIPLIER:g} of their size, "
                    f"and faster ones cannot be told apart; {f'ask for k={seen}' if seen else 'use evolve'}"
                )
            return (multipliers, modes), cycle.following(modes[wanted - 1].real + modes[wanted - 1].imag)

        multipliers, modes = refined_in_time(self.panels, solve, self.tolerance)[0]
        exponents = np.log(multipliers + 1e-300) / self.panels.edges[-1]
        if self.exit_rates is None:
            exponents[0] = 0  # what conservation makes it
        return exponents, normalised_modes(modes)

    def _exit_times(self) -> Floats:
        return self._accrued(None)

    def _exit_chances(self) -> Floats:
        return self._accrued(1)

    def _accrued(self, wanted_set: int | None) -> Floats:
        """The time until an exit, or the chance of one by this set. The equation runs against time."""

        def solve(panels: Panels) -> tuple[Floats, Floats]:
            parts = [stack.backward() for stack in self.stacks.on(panels)[::-1]]
            rates, exits = (
                csr_array(sum(abs(each) for each, _ in parts)),
                sum(each.sum(axis=0) for _, each in parts),
            )
            if not can_reach(rates, np.asarray(exits != 0)).all():
                raise ModelError(
                    "some paths never reach those regions; add noise, or leave their starts out of the grid"
                )
            matrices = [csr_array(master_matrix(each, leaving.sum(axis=0)).T) for each, leaving in parts]
            sources = np.array(
                [np.ones(rates.shape[0]) if wanted_set is None else each[wanted_set] for _, each in parts]
            )
            cycle = Cycle(Panels(panels.edges[-1] - panels.edges[::-1]), matrices)
            values = cycle.periodic(sources)
            stays = np.abs(values if wanted_set is None else cycle.periodic(np.ones_like(sources))).max()
            if not stays * np.median(np.abs(cycle.mean_matrix.diagonal())) < _MOST_JUMPS:
                raise ConvergenceError(
                    "the passage is too rare to be followed under a drive; "
                    "raise the noise, or use fewer cells"
                )
            return final_value(values), values[::-1]

        return refined_in_time(self.panels, solve, self.tolerance)[0]
