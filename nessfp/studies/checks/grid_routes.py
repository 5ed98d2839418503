"""The routes of a Langevin model, each at several resolutions, beside any answer known in closed form."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from nessfp.continuum import FieldState, Grid
from nessfp.continuum.accuracy.ladder import Ladder
from nessfp.continuum.accuracy.rungs import raster_of
from nessfp.continuum.domain_model import DomainModel
from nessfp.continuum.domains import Domain
from nessfp.continuum.driven.layers import LayeredProblem
from nessfp.continuum.driven.verbs import LAYERED_ROUTES
from nessfp.continuum.problem import Problem
from nessfp.continuum.routes.table import ROUTES
from nessfp.errors import ConvergenceError, ModelError
from nessfp.formulas.scope import default_variables
from nessfp.gaussian import GaussianState
from nessfp.studies.checks.evidence import Evidence, Readings
from nessfp.studies.checks.field_measure import FieldMeasure, fields_on
from nessfp.studies.checks.known_answers import KnownAnswer, known_route, mass_beyond
from nessfp.studies.checks.result import SampledState
from nessfp.studies.checks.route_errors import route_errors

# Beyond this error in P*, a closed form for all of space says nothing about the model between walls.
_WALLS_TOO_NEAR = 0.01
_NOTABLE_MASS = 1e-4
_RASTER_CELLS = {1: 2048, 2: 256, 3: 40}


@dataclass
class GridAnswers:
    """The routes' readings on one domain, and the state by which to steer a simulation."""

    domain: Domain
    measure: FieldMeasure
    reference: FieldState
    readings: dict[str, Readings] = field(default_factory=dict)


class RouteLadders:
    """Every route that applies to a problem, with its solves. `coarser` are the user's own further rungs."""

    def __init__(self, problem: Problem, coarser: Sequence[Domain]) -> None:
        self.problem, self.table = problem, LAYERED_ROUTES if isinstance(problem, LayeredProblem) else ROUTES
        self.ladders: dict[str, Ladder[Any]] = {}
        self.schemes: dict[str, str] = {}
        self.skipped: dict[str, ModelError | ConvergenceError] = {}
        for name, route in self.table.items():
            try:
                self._add(name, route, coarser)
            except (ModelError, ConvergenceError) as obstacle:
                self.skipped[name] = obstacle
        if not self.on_cells:
            raise next(iter(self.skipped.values()))

    @property
    def on_cells(self) -> list[str]:
        return [name for name in self.ladders if self.ladders[name].is_on_cells]

    def refine(self, most_cells: int) -> bool:
        """Move the routes on cells up one rung, if all of them can go."""
        finer = {name: self.ladders[name].next_finer(most_cells) for name in self.on_cells}
        climbed = {name: ladder for name, ladder in finer.items() if ladder is not None}
        if len(climbed) < len(finer) or len({ladder.level for ladder in climbed.values()}) > 1:
            return False
        self.ladders |= climbed
        self.problem = self.problem.on(self.ladders[self.on_cells[0]].own.grid)
        return True

    def _add(self, name: str, route: Any, coarser: Sequence[Domain]) -> None:
        problem, domain = self.problem, self.problem.cells
        if name == "chain" and not isinstance(domain, Grid):  # it runs on a grid's cells within the mesh
            problem, coarser = problem.on(raster_of(domain, _RASTER_CELLS[domain.dimension])), ()
        if (obstacle := route.obstacle(problem)) is not None:
            raise ModelError(obstacle)
        ladder = route.ladder(problem)
        if coarser and ladder.is_on_cells:
            ladder = Ladder.of([*(route.solve(problem.on(each)) for each in coarser[::-1]), ladder.own])
        # With inertia, both grid routes take an equilibrium from the same formula.
        is_formula = getattr(getattr(ladder.own, "diagnostics", None), "solver", None) == "boltzmann"
        self.ladders[name], self.schemes[name] = ladder, "boltzmann" if is_formula else route.scheme(problem)


def check_on_domain(
    evidence: Evidence, model: DomainModel, routes: RouteLadders, known_answers: Sequence[KnownAnswer]
) -> GridAnswers:
    """Compare all routes at the cells of the problem's domain."""
    domain = routes.problem.cells
    states = {name: ladder.own for name, ladder in routes.ladders.items()}
    reference = max((states[name] for name in routes.on_cells), key=lambda state: state.diagnostics.order)
    measure = FieldMeasure(model, domain, fields_on(reference, domain).density)
    answers = GridAnswers(
        domain, measure, reference if isinstance(domain, Grid) else states.get("chain", reference)
    )
    evidence.schemes |= routes.schemes
    evidence.on_cells = routes.on_cells if domain.dimension <= 3 else []
    for name, obstacle in routes.skipped.items():
        evidence.skip(name, obstacle)
    errors = {name: route_errors(ladder, domain, measure) for name, ladder in routes.ladders.items()}
    first = routes.ladders[routes.on_cells[0]]
    domains = [domain, *(state.grid for state in first.coarser()[::-1] if first.own.grid is domain)]
    for known in known_answers:
        _add_known(evidence, model, known, domains, answers)
    if not domain.is_scalable and not errors.get("fipy", True) and "chain" in states:
        errors["fipy"] = _errors_like_a_grids(evidence, routes, states["chain"], measure)
    for name, state in states.items():
        if diagnostics := getattr(state, "diagnostics", None):
            findings = (doubt.finding for doubt in diagnostics.doubts)
            evidence.notes += [f"{name}: {note}" for note in (*diagnostics.notes, *findings)]
        answers.readings[name] = measure.readings(fields_on(state, domain), domain, errors[name])
        evidence.add_route(
            name,
            routes.table[name].describe(state),
            _shown(routes.ladders[name], domain),
            answers.readings[name],
        )
    evidence.compare(answers.readings, measure.one_way)
    return answers


def _shown(ladder: Ladder[Any], domain: Domain) -> Any:
    """The state as the report keeps it: one that still judges what is taken from it, or else its samples."""
    state = ladder.own
    if ladder.is_on_cells:
        return replace(state, _coarser=ladder.coarser()[-2:])._judged_by(ladder)
    if isinstance(state, FieldState | GaussianState):
        return state
    return SampledState(domain, default_variables(domain.dimension), *fields_on(state, domain)[:2])


def _add_known(
    evidence: Evidence, model: Any, known: KnownAnswer, domains: Sequence[Any], answers: GridAnswers
) -> None:
    is_cut_off = known.gaussian is not None and mass_beyond(known.gaussian, answers.domain) > _NOTABLE_MASS
    if is_cut_off and any(answers.domain.periodic):
        evidence.skip(known.name, "the Gaussian does not hold round a periodic axis")
        return
    state, readings = known_route(known, model, list(domains), answers.measure)
    is_disturbed = readings["probability"].error > _WALLS_TOO_NEAR and is_cut_off
    if is_disturbed and known.name not in evidence.required:
        evidence.skip(known.name, "the walls are near enough to turn back part of the Gaussian's current")
        return
    if is_cut_off:
        evidence.notes.append(
            f"{known.name}: the walls cut off part of the Gaussian, so it is normalised anew"
        )
    answers.readings[known.name] = readings
    evidence.add_route(known.name, known.description, state, readings)


def _errors_like_a_grids(
    evidence: Evidence, routes: RouteLadders, on_raster: FieldState, measure: FieldMeasure
) -> dict[str, float]:
    mesh, raster = routes.problem.cells, on_raster.grid
    cells_per_axis = (mesh.size / (1 if raster.mask is None else np.mean(raster.mask))) ** (
        1 / mesh.dimension
    )
    try:
        stand_in = raster_of(mesh, max(3, min(round(cells_per_axis / 2), raster.shape[0] // 2)))
        rough = routes.table["chain"].solve(routes.problem.on(stand_in))
    except ModelError:
        return {}
    evidence.notes.append(
        "fipy: this mesh cannot be coarsened here, so its error is taken as that of a grid of half "
        "its resolution; pass [mesh, coarser_mesh] for its own"
    )
    return measure.distances(fields_on(on_raster, mesh), fields_on(rough, mesh), mesh)
