"""Solve an operator for its steady state, and read the currents and dissipation off it."""

import numpy as np
from scipy.sparse import csr_array

from nessfp.continuum.fields.apparent import diffusion_on
from nessfp.continuum.fields.reports import Diagnostics
from nessfp.continuum.fields.state import FieldState
from nessfp.continuum.fields.views import squared_norm
from nessfp.continuum.operators import dissipation, quality
from nessfp.continuum.operators.coefficients import LARGEST_PECLET, Coefficients
from nessfp.continuum.operators.currents import Fluxes, cell_currents, face_fluxes
from nessfp.continuum.operators.operator import Operator
from nessfp.continuum.operators.schemes import build_operator
from nessfp.continuum.operators.stationary import UNDERFLOW, stationary_masses
from nessfp.continuum.operators.subcell.findings import require_normalisable
from nessfp.continuum.problem import Problem
from nessfp.continuum.routes.stretched import (
    check_reversal,
    graded_fluxes,
    pushed_forward,
    solved_without_walls,
)
from nessfp.solvers.stationary import Stationary
from nessfp.support.arrays import Floats, read_only
from nessfp.support.threads import serial_blas


def solve_steady_state(problem: Problem, method: str) -> FieldState:
    """The state on the problem's cells, with the doubts that show on these alone."""
    check_reversal(problem.cells, problem.odd, problem.dynamics.variables)
    coefficients = Coefficients(problem.dynamics, problem.cells)
    require_normalisable(coefficients)

    def solve(sampled: Coefficients) -> tuple[Operator, Stationary]:
        return stationary_masses(build_operator(sampled, method, odd=problem.odd), sampled)

    solved = solved_without_walls(coefficients, solve) or (coefficients, *solve(coefficients))
    return state_of(problem, *solved)


@serial_blas()  # waking BLAS's threads takes longer than these sums
def state_of(
    problem: Problem, coefficients: Coefficients, operator: Operator, stationary: Stationary
) -> FieldState:
    """The currents and the dissipation that the operator gives these masses."""
    dynamics, domain, odd = problem.dynamics, coefficients.domain, problem.odd
    masses = operator.expand(stationary.probabilities)
    density = masses / domain.cell_volume
    fluxes = list(operator.fluxes(masses))
    if coefficients.is_stretched:
        fluxes, current_share = graded_fluxes(fluxes, masses)
    else:
        current_share = _current_share(fluxes, operator.rates, stationary.probabilities)
    faces = tuple(map(read_only, face_fluxes(operator, fluxes)))
    current = cell_currents(operator, coefficients, faces, density)
    dissipated, undefined = _dissipation(operator, coefficients, odd, fluxes, density)
    entropy_production = None if dissipated is None else float((dissipated * domain.cell_volume).sum())

    peclet = max((max(each.peclet.max(), -each.peclet.min()) for each in operator.jumps), default=0.0)
    resolution, doubt = quality.resolution(operator, masses)
    doubt = doubt or quality.smearing(operator, density, np.inf if odd else entropy_production or 0.0)
    if peclet > LARGEST_PECLET and operator.is_generator:
        doubt = doubt or quality.cliff_between_wells(operator)
    diagnostics = Diagnostics(
        residual=stationary.residual,
        peclet=float(peclet),
        wall_mass=quality.wall_mass(domain, masses),
        negative_mass=quality.negative_mass(masses),
        resolution=resolution,
        current_share=current_share,
        order=operator.order,
        solver=stationary.method,
        notes=operator.notes + tuple(note for note in (_negative_note(masses), undefined) if note),
        doubts=operator.doubts + (() if doubt is None else (doubt,)),
    )
    has_underflowed = operator.is_generator and stationary.probabilities.min() < UNDERFLOW
    state = FieldState(
        grid=domain,
        variables=dynamics.variables,
        parameters=tuple(dynamics.parameters.items()),
        method=operator.method,
        density=density.reshape(domain.shape),
        current=current.reshape(*domain.shape, -1),
        face_fluxes=faces,
        entropy_production=entropy_production,
        entropy_production_density=None if dissipated is None else dissipated.reshape(domain.shape),
        squared_current_norm=squared_norm(domain, current),
        diagnostics=diagnostics,
        _rates=operator.rates if has_underflowed else None,
        _open_ends=problem.open_ends,
        _diffusion=diffusion_on(problem.dynamics, problem.cells),
        _odd=odd,
        _profile=operator.profile,
    )
    return pushed_forward(state, problem.cells)


def _dissipation(
    operator: Operator, coefficients: Coefficients, odd: tuple[int, ...], fluxes: Fluxes, density: Floats
) -> tuple[Floats | None, str | None]:
    if operator.is_generator and operator.is_fitted and not odd:
        return dissipation.dissipation_of_jumps(fluxes, density, operator.domain.cell_volume), None
    irreversible = Coefficients(coefficients.dynamics, operator.domain, odd) if odd else coefficients
    if reason := dissipation.why_undefined(irreversible, coefficients):
        return None, reason
    return dissipation.dissipation_of_field(irreversible, density), None


def _current_share(fluxes: Fluxes, rates: csr_array, masses: Floats) -> float:
    one_way = abs(masses @ (rates @ np.ones(len(masses))))
    return float(sum(np.abs(flux).sum() for _, flux in fluxes) / one_way) if one_way else 0.0


def _negative_note(masses: Floats) -> str | None:
    count = np.count_nonzero(masses < 0)
    return (
        f"the density is negative in {count:,} cells, of mass {-quality.negative_mass(masses):.2g}"
        if count
        else None
    )
