"""Time and escape: evolution, relaxation modes, exit times and committors."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Protocol

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from nessfp.continuum.domains.absorbers import Absorbers
from nessfp.continuum.fields.changes import mixing_rate
from nessfp.continuum.fields.edges import absorbing_edges
from nessfp.continuum.fields.results import FieldEvolution, FieldModes, ScalarField
from nessfp.continuum.operators import quality
from nessfp.continuum.operators.backward import backward_rates
from nessfp.continuum.operators.coefficients import Coefficients
from nessfp.continuum.operators.currents import cell_currents, face_fluxes
from nessfp.continuum.operators.operator import Operator
from nessfp.continuum.operators.schemes import build_operator
from nessfp.continuum.operators.stationary import stationary_masses
from nessfp.continuum.problem import Problem
from nessfp.continuum.routes.starts import Start
from nessfp.continuum.routes.stretched import check_reversal, pushed_forward
from nessfp.errors import ModelError, withheld_warnings
from nessfp.solvers import signed
from nessfp.support.arrays import Floats
from nessfp.support.doubts import Doubt, unresolved
from nessfp.support.memory import require_memory
from nessfp.support.types import Region


class System(Protocol):
    """Rates among states, which are the free cells unless a model has layers."""

    @property
    def rates(self) -> csr_array: ...
    @property
    def exit_rates(self) -> Floats: ...
    @property
    def is_generator(self) -> bool: ...


class Transient:
    """A model's operator on the cells of a problem, with its absorbing sets."""

    endless_ends: tuple[int, ...] = ()

    def __init__(self, problem: Problem, method: str, absorbing: Mapping[str, Region]) -> None:
        dynamics, domain = self.dynamics, self.grid = problem.dynamics, problem.cells
        self.parameters, self.endless_ends = dynamics.parameters, problem.endless_ends
        check_reversal(domain, problem.odd, dynamics.variables)
        self.coefficients = Coefficients(dynamics, domain)
        self.domain = self.coefficients.domain
        absorbers = (
            Absorbers(domain, absorbing, dynamics.variables, dynamics.parameters) if absorbing else None
        )
        self.operator = build_operator(self.coefficients, method, absorbers, problem.odd)
        self.system: System = self.operator
        self._check_regions([self.operator])

    def _check_regions(self, operators: list[Operator]) -> None:
        absorbers, families = (
            self.operator.absorbers,
            [jumps.links for each in operators for jumps in each.jumps],
        )
        met = {head for links in families if links.is_cut for head in np.unique(links.heads)}
        for number, name in enumerate(absorbers.names if absorbers else ()):
            if self.grid.size + number not in met and not (
                absorbers and (absorbers.cell_sets == number).any()
            ):
                raise ModelError(
                    f"{name} holds no cell and touches no wall of {self.grid!r}; enlarge or refine the grid, "
                    "or name a wall, such as 'walls'"
                )
        self.exit_rates = self.system.exit_rates.sum(axis=0) if absorbers else None

    @property
    def layers(self) -> list[tuple[Operator, Coefficients]]:
        """The motion in each mode."""
        return [(self.operator, self.coefficients)]

    def steady_masses(self) -> Floats:
        """On the states of `system`, if nothing absorbs."""
        return stationary_masses(self.operator, self.coefficients)[1].probabilities

    def evolve(self, start: Start, times: Floats, rtol: float) -> FieldEvolution:
        operator, domain = self.operator, self.domain
        if np.any(times < 0):
            raise ModelError(f"times holds {times.min():g}; the density runs forward from time 0")
        size_in_bytes = 8.0 * times.size * domain.size * (4 + domain.dimension)
        require_memory(
            size_in_bytes, f"{times.size:,} fields of {domain.size:,} cells", "ask for fewer times"
        )
        states = self._propagated(self._into_states(start.masses(self.grid)), times.ravel(), rtol)
        masses = self._on_cells(states)
        density, survival = masses / domain.cell_volume, masses.sum(axis=1)
        current = np.empty((times.size, domain.size, domain.dimension))
        doubts = []
        for index, time in enumerate(times.ravel()):
            current[index] = self._current(states[index], time)
            if time > 0 and survival[index] > rtol:
                doubts.append((time, self._resolution(masses[index] / survival[index])))
        latest = max(
            ((time, doubt) for time, doubt in doubts if doubt), key=lambda pair: pair[0], default=None
        )
        evolution = FieldEvolution(
            parameters=tuple(self.parameters.items()),
            times=times,
            density=density.reshape(times.shape + domain.shape),
            current=current.reshape(*times.shape, *domain.shape, domain.dimension),
            survival=survival.reshape(times.shape),
            _profile=operator.profile,
            _least_current=1e4
            * rtol
            * mixing_rate(domain, density.sum(axis=0).reshape(domain.shape), self.coefficients.dynamics),
            **self._shared(latest and replace(latest[1], cause=f"at t = {latest[0]:g}, {latest[1].cause}")),
        )
        return pushed_forward(evolution, self.grid)

    def modes(self, count: int, spare: int) -> FieldModes:
        """`count` modes, and up to `spare` more."""
        domain = self.domain
        if count > (size := self.system.rates.shape[0]):
            raise ModelError(f"k is {count}, but the domain has only {size} free cells")
        spare = min(spare, size - count)
        with withheld_warnings() as warnings:
            values, masses = self._slowest(count + spare, spare)
        masses = self._on_cells(masses)
        doubts = (
            self._resolution(masses[0].real),
            *(Doubt("a mode", cause=each) for each in warnings),
        )
        modes = (masses / domain.cell_volume).reshape(-1, *domain.shape)
        return pushed_forward(FieldModes(eigenvalues=values, modes=modes, **self._shared(*doubts)), self.grid)

    def exit_times(self) -> ScalarField:
        times = self._by_start(self._exit_times())
        if self.endless_ends:  # all that is joined to such an end strays there with some chance
            parts = connected_components(self.operator.rates, directed=False)[1]
            times = np.where(np.isin(parts, parts[[-side for side in self.endless_ends]]), np.inf, times)
        finite = times[np.isfinite(times)]
        overshoot = -finite.min() / np.abs(finite).max() if len(finite) else 0.0
        return self._field("mean first-passage time", self.operator.expand(times), overshoot)

    def committor(self) -> ScalarField:
        operator, chances = self.operator, self._by_start(self._exit_chances())
        assert operator.absorbers is not None
        values = np.where(operator.absorbers.cell_sets == 1, 1.0, operator.expand(chances))
        return self._field("committor", values, max(-chances.min(), chances.max() - 1))

    def _propagated(self, first: Floats, times: Floats, rtol: float) -> Floats:
        from nessfp.solvers.propagation import propagate

        return propagate(self.system.rates, first, times, self.exit_rates, rtol)

    def _slowest(self, count: int, spare: int) -> tuple[np.ndarray, np.ndarray]:
        from nessfp.solvers.spectrum import slowest_modes

        return slowest_modes(self.system.rates, count, self.exit_rates, spare)

    def _exit_times(self) -> Floats:
        from nessfp.solvers.passage import exit_times

        rates, (to_targets,) = self._backward()
        if self.system.is_generator:
            return exit_times(rates, to_targets)
        return signed.signed_exit_times(rates, to_targets, self.domain.dimension)

    def _exit_chances(self) -> Floats:
        from nessfp.solvers.passage import exit_probabilities

        rates, (to_sources, to_targets) = self._backward()
        if self.system.is_generator:
            return exit_probabilities(rates, to_targets, to_sources)
        return signed.signed_exit_probabilities(rates, to_targets, to_sources, self.domain.dimension)

    def _backward(self) -> tuple[csr_array, Floats]:
        return backward_rates(self.operator, self.coefficients)

    def _into_states(self, masses: Floats) -> Floats:
        return self.operator.restrict(masses)

    def _on_cells(self, values: np.ndarray) -> np.ndarray:
        return self.operator.expand(values)

    def _by_start(self, values: Floats) -> Floats:
        """A function of the state in which paths begin, as one of their free cell."""
        return values

    def _current(self, values: Floats, time: float) -> Floats:
        return current_of(self.operator, self.coefficients, self._on_cells(values))

    def _resolution(self, masses: Floats) -> Doubt | None:
        return quality.resolution(self.operator, masses)[1]

    def _field(self, name: str, values: Floats, overshoot: float) -> ScalarField:
        domain = self.domain
        ripples = unresolved(f"the {name}", because=f"ripples carry it out of its range by {overshoot:.0%}")
        values = values.reshape(domain.shape)
        if domain.mask is not None:
            values = np.where(domain.mask, values, np.nan)
        field = ScalarField(
            name=name,
            values=values,
            _edges=absorbing_edges(self.operator),
            **self._shared(ripples if overshoot > 0.01 else None),
        )
        return pushed_forward(field, self.grid)

    def _shared(self, *doubts: Doubt | None) -> dict[str, Any]:
        """The fields that all three results have."""
        operator = self.operator
        return {
            "grid": self.domain,
            "variables": self.dynamics.variables,
            "method": operator.method,
            "notes": operator.notes,
            "_doubts": (*operator.doubts, *filter(None, doubts)),
            "_order": operator.order,
        }


def current_of(operator: Operator, coefficients: Coefficients, masses: Floats) -> Floats:
    """K at the centres, for masses on all cells."""
    faces = face_fluxes(operator, list(operator.fluxes(masses)))
    return cell_currents(operator, coefficients, faces, masses / operator.domain.cell_volume)
