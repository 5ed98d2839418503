"""Choose the routes and the grid for linear and Langevin models."""

from collections.abc import Mapping
from typing import Any

from nessfp.continuum import Grid, Langevin, Switching
from nessfp.continuum.domains import as_domain
from nessfp.errors import ConvergenceError, ModelError
from nessfp.gaussian import OrnsteinUhlenbeck
from nessfp.studies.checks import targets
from nessfp.studies.checks.box_question import question_box
from nessfp.studies.checks.evidence import Evidence
from nessfp.studies.checks.grid_routes import GridAnswers, RouteLadders, check_on_domain
from nessfp.studies.checks.known_answers import KnownAnswer, gaussian_answer
from nessfp.studies.checks.matrix_routes import check_by_matrices

# How far automatic cells are refined while the check is inconclusive, by dimension.
_MOST_CELLS = {1: 9_000, 2: 270_000, 3: 270_000}
_MOST_LINEAR_GRID_AXES = 3


def check_linear(
    model: OrnsteinUhlenbeck, grid: Any, target: Mapping[str, Any] | None, simulate: bool | None, seed: int
) -> Evidence:
    """The exact answer beside both grid routes, or if those cannot confirm it, beside matrix routes."""
    if model.force.ndim > 2:
        raise ModelError(f"this is a stack of models, of shape {model.force.shape[:-2]}; check one at a time")
    known = [gaussian_answer(model.steady_state())]
    evidence = Evidence(required=["exact"])
    if grid is not None:
        evidence, _ = _check_on_grids(Langevin.from_linear(model), grid, known, ["exact"])
    elif model.dimension > _MOST_LINEAR_GRID_AXES:
        evidence.skip("fipy and chain", f"a grid in {model.dimension} dimensions would be too coarse to tell")
    else:
        try:
            evidence, _ = _check_on_grids(Langevin.from_linear(model), None, known, ["exact"])
        except (ModelError, ConvergenceError) as obstacle:
            evidence.skip("fipy and chain", obstacle)
    if grid is None and evidence.conclusion().verdict == "inconclusive":
        check_by_matrices(evidence, model)
    if target is not None:
        targets.compare_linear(evidence, model, target)
    if _wants_simulation(evidence, simulate):
        from nessfp.studies.checks.simulated_fields import simulate_linear

        simulate_linear(evidence, model, seed)
    return evidence


def check_langevin(
    model: Langevin | Switching, grid: Any, target: Mapping[str, Any] | None, simulate: bool | None, seed: int
) -> Evidence:
    """Both grid routes, beside the target if there is one, and the Gaussian if the model is linear."""
    plain = model if isinstance(model, Langevin) and model._layers is None else None
    if target is not None and plain is None:
        raise ModelError(
            "a target is the steady state of a plain Langevin model; leave it out for a driven one"
        )
    known = [targets.field_target(plain, target)] if plain and target is not None else []
    required = [answer.name for answer in known]
    if plain and (linear_form := plain.dynamics.linear_form()) is not None:
        force, mean = linear_form
        try:
            linear = OrnsteinUhlenbeck(
                force, diffusion=plain.dynamics.constant_diffusion, mean=mean, odd=model.odd
            )
            known.insert(0, gaussian_answer(linear.steady_state()))
        except (ModelError, ConvergenceError):  # only the walls give this model a steady state
            pass
    evidence, answers = _check_on_grids(model, model.grid if grid is None else grid, known, required)
    if _wants_simulation(evidence, simulate):
        from nessfp.studies.checks.simulated_fields import simulate_on_grid

        simulate_on_grid(evidence, model, answers, seed)
    return evidence


def _wants_simulation(evidence: Evidence, simulate: bool | None) -> bool:
    return not evidence.comparisons if simulate is None else simulate


def _check_on_grids(
    model: Langevin | Switching, grid: Any, known: list[KnownAnswer], required: list[str]
) -> tuple[Evidence, GridAnswers]:
    domains = [] if grid is None else _given_domains(grid)
    domain, coarser = next(iter(domains), None), domains[1:]
    routes = RouteLadders(model._boxed(model._whole_problem(domain)), coarser)
    while True:
        evidence = Evidence("use smaller cells" + (" or wider bounds" if required else ""), list(required))
        answers = check_on_domain(evidence, model, routes, known)
        is_open = evidence.comparisons and evidence.conclusion().verdict == "inconclusive"
        if not (is_open and domain is None and routes.refine(_MOST_CELLS.get(answers.domain.dimension, 0))):
            break
    if "exact" not in answers.readings:
        question_box(evidence, routes, is_automatic=domain is None)
    return evidence, answers


def _given_domains(grid: Any) -> list[Any]:
    if not isinstance(grid, list | tuple):
        return [as_domain(grid)]
    domains = sorted(map(as_domain, grid), key=lambda domain: -domain.size)
    if len(domains) < 2:
        return _given_domains(domains[0] if domains else "an empty list")
    finest = domains[0]
    for coarser in domains[1:]:
        is_alike = type(coarser) is type(finest) and coarser.dimension == finest.dimension
        slack = (1e-9 if isinstance(finest, Grid) else 0.05) * (finest.bounds[:, 1:] - finest.bounds[:, :1])
        if not (is_alike and (abs(coarser.bounds - finest.bounds) <= slack).all()):
            raise ModelError(f"{coarser!r} and {finest!r} differ in more than resolution; give one domain")
    return domains
