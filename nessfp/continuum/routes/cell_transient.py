"""Time and escape: evolution, relaxation modes, exit times and committors."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from nessfp.continuum.domains.absorbers import Absorbers
from nessfp.continuum.fields.changes import mixing_rate
from nessfp.continuum.fields.edges import absorbing_edges
from nessfp.continuum.fields.results import FieldEvolution, FieldModes, ScalarField
from nessfp.continuum.operators import quality
from nessfp.continuum.operators.backward import backward_rates
from nessfp.continuum.operators.coefficients import Coefficients
from nessfp.continuum.operators.currents import cell_currents, face_fluxes
from nessfp.continuum.operators.schemes import build_operator
from nessfp.continuum.problem import Problem
from nessfp.continuum.routes.starts import Start
from nessfp.continuum.routes.stretched import check_reversal, pushed_forward
from nessfp.errors import ModelError, withheld_warnings
from nessfp.solvers import signed
from nessfp.support.arrays import Floats
from nessfp.support.doubts import Doubt, unresolved
from nessfp.support.memory import require_memory
from nessfp.support.types import Region


class Transient:
    """A model's operator on the cells of a problem, with its absorbing sets."""

    def __init__(self, problem: Problem, method: str, absorbing: Mapping[str, Region]) -> None:
        dynamics, domain = self.dynamics, self.grid = problem.dynamics, problem.cells
        check_reversal(domain, problem.odd, dynamics.variables)
        self.coefficients = Coefficients(dynamics, domain)
        self.domain = self.coefficients.domain
        absorbers = (
            Absorbers(domain, absorbing, dynamics.variables, dynamics.parameters) if absorbing else None
        )
        self.operator = build_operator(self.coefficients, method, absorbers, problem.odd)
        met = {
            head for each in self.operator.jumps if each.links.is_cut for head in np.unique(each.links.heads)
        }
        for number, name in enumerate(absorbing):
            if domain.size + number not in met and not (absorbers and (absorbers.cell_sets == number).any()):
                raise ModelError(
                    f"{name} holds no cell and touches no wall of {domain!r}; enlarge or refine the grid, "
                    "or name a wall, such as 'walls'"
                )
        self.exit_rates = self.operator.exit_rates.sum(axis=0) if absorbing else None

    def evolve(self, start: Start, times: Floats, rtol: float) -> FieldEvolution:
        from nessfp.solvers.propagation import propagate

        operator, domain = self.operator, self.domain
        if np.any(times < 0):
            raise ModelError(f"times holds {times.min():g}; the density runs forward from time 0")
        size_in_bytes = 8.0 * times.size * domain.size * (4 + domain.dimension)
        require_memory(
            size_in_bytes, f"{times.size:,} fields of {domain.size:,} cells", "ask for fewer times"
        )
        first = operator.restrict(start.masses(self.grid))
        masses = operator.expand(propagate(operator.rates, first, times.ravel(), self.exit_rates, rtol))
        density, survival = masses / domain.cell_volume, masses.sum(axis=1)
        current = np.empty((times.size, domain.size, domain.dimension))
        doubts = []
        for index, time in enumerate(times.ravel()):
            faces = face_fluxes(operator, list(operator.fluxes(masses[index])))
            current[index] = cell_currents(operator, self.coefficients, faces, density[index])
            if time > 0 and survival[index] > rtol:
                doubts.append((time, quality.resolution(operator, masses[index] / survival[index])[1]))
        latest = max(
            ((time, doubt) for time, doubt in doubts if doubt), key=lambda pair: pair[0], default=None
        )
        evolution = FieldEvolution(
            parameters=tuple(self.dynamics.parameters.items()),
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
        from nessfp.solvers.spectrum import slowest_modes

        operator, domain = self.operator, self.domain
        if count > (size := operator.rates.shape[0]):
            raise ModelError(f"k is {count}, but the domain has only {size} free cells")
        spare = min(spare, size - count)
        with withheld_warnings() as warnings:
            values, masses = slowest_modes(operator.rates, count + spare, self.exit_rates, spare)
        masses = operator.expand(masses)
        doubts = (
            quality.resolution(operator, masses[0].real)[1],
            *(Doubt("a mode", cause=each) for each in warnings),
        )
        modes = (masses / domain.cell_volume).reshape(-1, *domain.shape)
        return pushed_forward(FieldModes(eigenvalues=values, modes=modes, **self._shared(*doubts)), self.grid)

    def exit_times(self) -> ScalarField:
        from nessfp.solvers.passage import exit_times

        operator = self.operator
        rates, (to_targets,) = backward_rates(operator, self.coefficients)
        if operator.is_generator:
            times = exit_times(rates, to_targets)
        else:
            times = signed.signed_exit_times(rates, to_targets, self.domain.dimension)
        finite = times[np.isfinite(times)]
        overshoot = -finite.min() / np.abs(finite).max() if len(finite) else 0.0
        return self._field("mean first-passage time", operator.expand(times), overshoot)

    def committor(self) -> ScalarField:
        from nessfp.solvers.passage import exit_probabilities

        operator = self.operator
        assert operator.absorbers is not None
        rates, (to_sources, to_targets) = backward_rates(operator, self.coefficients)
        if operator.is_generator:
            chances = exit_probabilities(rates, to_targets, to_sources)
        else:
            chances = signed.signed_exit_probabilities(rates, to_targets, to_sources, self.domain.dimension)
        values = np.where(operator.absorbers.cell_sets == 1, 1.0, operator.expand(chances))
        return self._field("committor", values, max(-chances.min(), chances.max() - 1))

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
