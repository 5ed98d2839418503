"""Time and escape: evolution, relaxation modes, exit times and committors."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

import numpy as np

from nessfp.continuum.domains import Domain
from nessfp.continuum.domains.absorbers import Absorbers
from nessfp.continuum.domains.interpolation import locate, wrapped
from nessfp.continuum.dynamics import Dynamics
from nessfp.continuum.fields.changes import evolution_changes, field_changes, mode_changes
from nessfp.continuum.fields.results import FieldEvolution, FieldModes, ScalarField
from nessfp.continuum.fields.views import cell_values, is_function
from nessfp.continuum.operators import quality
from nessfp.continuum.operators.backward import backward_rates
from nessfp.continuum.operators.coefficients import Coefficients
from nessfp.continuum.operators.currents import cell_currents, face_fluxes
from nessfp.continuum.operators.schemes import build_operator
from nessfp.continuum.second_grid import second_grid_doubt
from nessfp.errors import ModelError, warn_accuracy
from nessfp.solvers import signed
from nessfp.support.arrays import Floats, positive_number, real_array, whole_number
from nessfp.support.doubts import show
from nessfp.support.memory import require_memory

Result = TypeVar("Result", FieldEvolution, FieldModes, ScalarField)


class Transient:
    """A model's operator on a domain, with its absorbing sets."""

    def __init__(self, dynamics: Dynamics, domain: Domain, method: str, absorbing: Mapping[str, Any]) -> None:
        self.dynamics, self.domain, self.absorbing = dynamics, domain, absorbing
        self.coefficients = Coefficients(dynamics, domain)
        absorbers = (
            Absorbers(domain, absorbing, dynamics.variables, dynamics.parameters) if absorbing else None
        )
        self.operator = build_operator(self.coefficients, method, absorbers)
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

    def evolve(self, start: Any, times: Any, rtol: float) -> FieldEvolution:
        return self._checked(lambda problem: problem._evolve(start, times, rtol), evolution_changes)

    def modes(self, count: int) -> FieldModes:
        changes = partial(mode_changes, first_decaying=0 if self.absorbing else 1)
        return self._checked(lambda problem: problem._modes(count), changes)

    def exit_times(self) -> ScalarField:
        return self._checked(Transient._exit_times, field_changes)

    def committor(self) -> ScalarField:
        return self._checked(Transient._committor, field_changes)

    def _checked(
        self,
        solve: Callable[["Transient"], tuple[Result, str | None]],
        changes: Callable[[Result, Result], dict[str, float]],
    ) -> Result:
        """The result, with a warning if its own grid or a second one gives a reason to doubt it."""
        operator = self.operator
        result: Result
        result, doubt = solve(self)
        show(operator.doubts)
        doubt = doubt or second_grid_doubt(
            result,
            self.domain,
            operator.order,
            lambda other: solve(Transient(self.dynamics, other, operator.method, self.absorbing))[0],
            changes,
        )
        if doubt is None:
            return result
        warn_accuracy(f"{doubt}; refine the grid")
        return replace(result, notes=(*result.notes, doubt))

    def _evolve(self, start: Any, times: Any, rtol: float) -> tuple[FieldEvolution, str | None]:
        from nessfp.solvers.propagation import propagate

        operator, domain, dynamics = self.operator, self.domain, self.dynamics
        times = real_array(times, "times")
        if np.any(times < 0):
            raise ModelError(f"times holds {times.min():g}; the density runs forward from time 0")
        size_in_bytes = 8.0 * times.size * domain.size * (4 + domain.dimension)
        require_memory(
            size_in_bytes, f"{times.size:,} fields of {domain.size:,} cells", "ask for fewer times"
        )
        first = operator.restrict(self._start_masses(start))
        masses = operator.expand(
            propagate(operator.rates, first, times.ravel(), self.exit_rates, positive_number(rtol, "rtol"))
        )
        density, survival = masses / domain.cell_volume, masses.sum(axis=1)
        current = np.empty((times.size, domain.size, domain.dimension))
        doubts = []
        for index, time in enumerate(times.ravel()):
            faces = face_fluxes(operator, list(operator.fluxes(masses[index])))
            current[index] = cell_currents(operator, self.coefficients, faces, density[index])
            if time > 0 and survival[index] > rtol:
                doubts.append((time, quality.resolution(operator, masses[index] / survival[index])[1]))
        unresolved = [(time, doubt) for time, doubt in doubts if doubt]
        evolution = FieldEvolution(
            grid=domain,
            variables=dynamics.variables,
            parameters=tuple(dynamics.parameters.items()),
            method=operator.method,
            times=times,
            density=density.reshape(times.shape + domain.shape),
            current=current.reshape(*times.shape, *domain.shape, domain.dimension),
            survival=survival.reshape(times.shape),
            notes=operator.notes,
        )
        return evolution, "at t = {:g}, {}".format(*max(unresolved)) if unresolved else None

    def _start_masses(self, start: Any) -> Floats:
        domain, dynamics = self.domain, self.dynamics
        if hasattr(start, "density_at"):
            density = real_array(start.density_at(domain.points), "start").reshape(domain.shape)
            density = density if domain.mask is None else density * domain.mask
        elif isinstance(start, str) or callable(start) or not self._is_point(start):
            density = cell_values(start, domain, dynamics.variables, dynamics.parameters.items(), "start")
            if density.min() < 0:
                raise ModelError(f"start is {density.min():g} in some cell; a density cannot be negative")
        else:
            return self._point_masses(real_array(start, "start").reshape(1, -1))
        if not density.max() > 0:
            raise ModelError("start is zero in every cell; widen it, move it into the grid, or give a point")
        masses = (density / density.max() * domain.cell_volume).ravel()
        return masses / masses.sum()

    def _is_point(self, start: Any) -> bool:
        if hasattr(start, "free_symbols"):
            return False
        shape = (1,) if is_function(start) else real_array(start, "start", finite=False).shape
        if shape not in (self.domain.shape, (self.domain.dimension,)):
            raise ModelError(
                f"start has the shape {shape}; give a point with {self.domain.dimension} coordinates, a "
                f"formula, or a density of shape {self.domain.shape}"
            )
        return shape == (self.domain.dimension,)

    def _point_masses(self, point: Floats) -> Floats:
        """Shared among the cells round the point, so that the mean is right."""
        domain = self.domain
        if not locate(domain, point)[1][0]:
            raise ModelError(
                f"start, {point[0].tolist()}, lies outside {domain!r}; give a grid that holds it"
            )
        masses = np.zeros(domain.size)
        for cells, weight in domain._shares(wrapped(domain, point)):
            masses[cells] += weight
        return masses / masses.sum()

    def _modes(self, count: int) -> tuple[FieldModes, str | None]:
        from nessfp.solvers.spectrum import slowest_modes

        operator, domain = self.operator, self.domain
        count = whole_number(count, "k")
        if count > operator.rates.shape[0]:
            raise ModelError(f"k is {count}, but the domain has only {operator.rates.shape[0]} free cells")
        values, masses = slowest_modes(operator.rates, count, self.exit_rates)
        masses = operator.expand(masses)
        doubt = quality.resolution(operator, masses[0].real)[1]
        modes = (masses / domain.cell_volume).reshape(count, *domain.shape)
        return FieldModes(
            domain, self.dynamics.variables, operator.method, values, modes, operator.notes
        ), doubt

    def _exit_times(self) -> tuple[ScalarField, str | None]:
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

    def _committor(self) -> tuple[ScalarField, str | None]:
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

    def _field(self, name: str, values: Floats, overshoot: float) -> tuple[ScalarField, str | None]:
        domain, notes = self.domain, self.operator.notes
        ripples = f"the {name} is not resolved: ripples carry it out of its range by {overshoot:.0%}"
        values = values.reshape(domain.shape)
        if domain.mask is not None:
            values = np.where(domain.mask, values, np.nan)
        field = ScalarField(domain, self.dynamics.variables, self.operator.method, name, values, notes)
        return field, ripples if overshoot > 0.01 else None
