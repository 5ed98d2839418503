"""The routes on a grid or a mesh, each at several resolutions, beside any answer known in closed form."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from nessfp.continuum import Grid, Langevin
from nessfp.errors import ConvergenceError, ModelError
from nessfp.studies.checks.evidence import Evidence, Readings
from nessfp.studies.checks.field_measure import FieldMeasure, fields_of
from nessfp.studies.checks.known_answers import KnownAnswer, known_route, mass_beyond
from nessfp.studies.checks.resolution import discretisation_errors, fields_on, raster_of
from nessfp.support.caught_warnings import caught_warnings

# Beyond this error in P*, a closed form for all of space says nothing about the model between walls.
_WALLS_TOO_NEAR = 0.01
_NOTABLE_MASS = 1e-4
_RASTER_CELLS = {1: 2048, 2: 256, 3: 40}


@dataclass
class GridAnswers:
    """The routes' readings on one domain, and the state by which to steer a simulation."""

    domain: Any
    measure: FieldMeasure
    reference: Any
    readings: dict[str, Readings] = field(default_factory=dict)


def check_on_domain(
    evidence: Evidence, model: Langevin, domains: Sequence[Any], known_answers: Sequence[KnownAnswer]
) -> GridAnswers:
    """Compare all routes on the first of `domains`. The others, ever coarser, show the errors."""
    domain = domains[0]
    ladders = _solve_by_each_route(evidence, model, domains)
    reference = min((states[0] for states in ladders.values()), key=lambda state: -state.diagnostics.order)
    measure = FieldMeasure(model, domain, reference.density)
    answers = GridAnswers(domain, measure, reference)

    for known in known_answers:
        _add_known(evidence, model, known, domains, answers)

    errors = {name: discretisation_errors(states, measure) for name, states in ladders.items()}
    if not isinstance(domain, Grid):
        _add_raster(evidence, model, domain, measure, ladders, errors)
        answers.reference = ladders.get("chain", [reference])[0]
    for name, (state, *_) in ladders.items():
        fields = fields_of(state) if state.grid.shape == domain.shape else fields_on(state, domain)
        answers.readings[name] = measure.readings(fields, domain, errors[name])
        evidence.add_route(name, _described(state), state, answers.readings[name])
    evidence.compare(answers.readings, measure.one_way)
    return answers


def coarser_domains(domain: Any) -> list[Any]:
    """The domain, then at half and at a quarter of its resolution, as far as it can be had."""
    domains = [domain]
    for factor, fewest_cells in ((0.5, 4), (0.25, 24)):
        if isinstance(domain, Grid) and min(domain.shape) < fewest_cells:
            break
        try:
            domains.append(domain.scaled(factor))
        except ModelError:  # a user's own mesh, or a mask that the larger cells miss
            break
    return domains


def _add_known(
    evidence: Evidence, model: Langevin, known: KnownAnswer, domains: Sequence[Any], answers: GridAnswers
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


def _solve_by_each_route(evidence: Evidence, model: Langevin, domains: Sequence[Any]) -> dict[str, list[Any]]:
    ladders, obstacles = {}, []
    for method in ("fipy", "chain") if isinstance(domains[0], Grid) else ("fipy",):
        try:
            ladders[method] = _ladder(evidence, model, method, domains)
        except ModelError as obstacle:
            evidence.skip(method, obstacle)
            obstacles.append(obstacle)
    if not ladders:
        raise obstacles[-1]
    return ladders


def _ladder(evidence: Evidence, model: Langevin, method: str, domains: Sequence[Any]) -> list[Any]:
    """One route's states on each domain, as far as the coarser ones can be solved."""
    with caught_warnings():  # the first state's notes repeat them, and the other grids are coarse on purpose
        states = [model.steady_state(domains[0], method=method)]
        evidence.notes += [f"{method}: {note}" for note in states[0].diagnostics.notes]
        for domain in domains[1:]:
            try:
                states.append(model.steady_state(domain, method=method))
            except (ModelError, ConvergenceError):
                break
    return states


def _add_raster(
    evidence: Evidence,
    model: Langevin,
    mesh: Any,
    measure: FieldMeasure,
    ladders: dict[str, list[Any]],
    errors: dict[str, dict[str, float]],
) -> None:
    """The chain route needs a grid, so it runs on the cells of one that lie within the mesh."""
    try:
        raster = raster_of(mesh, _RASTER_CELLS[mesh.dimension])
        states = _ladder(evidence, model, "chain", coarser_domains(raster))
        if len(ladders["fipy"]) == 1:
            cells_per_axis = (mesh.size / (np.mean(raster.mask) if raster.mask is not None else 1)) ** (
                1 / mesh.dimension
            )
            stand_in = raster_of(mesh, max(3, min(round(cells_per_axis / 2), raster.shape[0] // 2)))
            with caught_warnings():
                rough = model.steady_state(stand_in, method="chain")
            errors["fipy"] = measure.distances(fields_on(states[0], mesh), fields_on(rough, mesh), mesh)
            evidence.notes.append(
                "fipy: this mesh cannot be coarsened here, so its error is taken as that of a grid of half "
                "its resolution; pass [mesh, coarser_mesh] for its own"
            )
    except ModelError as obstacle:
        evidence.skip("chain", obstacle)
        return
    ladders["chain"] = states
    errors["chain"] = discretisation_errors(states, measure)


def _described(state: Any) -> str:
    if isinstance(state.grid, Grid):
        return " x ".join(map(str, state.grid.shape)) + " cells"
    return f"mesh of {state.grid.size:,} cells"
