"""One solve of a driven problem for its steady state, on given cells and panels."""

from dataclasses import replace
from functools import partial

import numpy as np
from scipy.sparse import csr_array

from nessfp.continuum.domains import Grid
from nessfp.continuum.driven.cycles import Stacks
from nessfp.continuum.driven.layers import LayeredProblem
from nessfp.continuum.driven.stack import Stack
from nessfp.continuum.driven.state import DrivenState
from nessfp.continuum.dynamics.velocities import velocity_axes
from nessfp.continuum.fields.state import FieldState
from nessfp.continuum.operators import quality
from nessfp.continuum.operators.subcell.profile import Profile
from nessfp.continuum.routes.cell_state import state_of
from nessfp.errors import ModelError
from nessfp.solvers.classes import SeveralClosedClasses
from nessfp.solvers.periodic import Panels, weighted_sum
from nessfp.solvers.signed import signed_stationary_vector, upwinded
from nessfp.solvers.stationary import Stationary, stationary_vector
from nessfp.support.arrays import Floats

RESET_NOTE = (
    "entropy production is undefined: no reset is ever reversed; apparent_entropy_production is that of the "
    "motion between resets"
)
UNEVEN_NOTE = (
    "entropy production is undefined: a rate of switching changes when the odd variables are reversed"
)
_LOST_WEIGHT = 1e-7
_SLIGHT_NEGATIVE_MASS = 1e-6


def stationary_layers(stacks: Stacks, panels: Panels | None) -> Stationary:
    """The masses (nodes, states), of which each row sums to 1."""
    layers = stacks.on(panels)
    if panels is None:
        found = _stationary(layers[0], layers[0].rates)
        return found._replace(probabilities=found.probabilities[None])
    cycle = stacks.cycle(panels)
    guess = _stationary(
        layers[0], upwinded(weighted_sum([each.rates for each in layers], panels.weights[:, None]))
    ).probabilities
    reweigh = partial(_reweighed, layers, panels) if all(each.is_generator for each in layers) else None
    masses = cycle.steady(np.tile(guess, (len(layers), 1)), np.ones(len(guess)), reweigh)
    flows = np.abs(masses * cycle.mean_matrix.diagonal()).sum()
    return Stationary(masses, "iteration", float(np.abs(cycle.image(masses)).sum() / (flows + 1e-300)))


def _stationary(stack: Stack, rates: csr_array) -> Stationary:
    is_generator = rates.data.min(initial=0) >= 0
    similar = rates if is_generator else upwinded(rates)
    try:
        found = stationary_vector(similar)
    except SeveralClosedClasses as error:
        cells = [members[len(members) // 2] % len(stack.points) for members in error.classes[:3]]
        places = " and at ".join(stack.dynamics[0].scope.place(stack.points[cell]) for cell in cells)
        raise ModelError(
            f"the steady state is not unique: {len(error.classes):,} parts of the domain are never left, "
            f"such as those at {places}; connect them, add noise, or solve each on a domain of its own"
        ) from None
    if is_generator:
        return found
    return signed_stationary_vector(rates, similar, int(found.probabilities.argmax()), stack.points.shape[1])


def solve_layers(problem: LayeredProblem, method: str) -> DrivenState:
    """The state on the problem's cells and panels, with the doubts that show on these alone."""
    stacks, panels, layers = Stacks(problem, method), problem.panels, problem.layers
    found, nodes = stationary_layers(stacks, panels), stacks.on(panels)
    parts = [
        _modes_of(stack, found._replace(probabilities=row))
        for stack, row in zip(nodes, found[0], strict=True)
    ]
    states = [state for each, _ in parts for state in each]
    state = DrivenState.of(
        states,
        np.array([weights for _, weights in parts]),
        None if panels is None else panels.edges,
        parameters=tuple(layers.parameters.items()),
        labels=layers.labels,
        _has_sources=any(mode.reset_rate for mode in layers.modes),
        _is_noiseless=any(is_noiseless(nodes[0], index) for index in range(len(layers.modes))),
    )
    notes = [note for stack in nodes for operator in stack.operators for note in operator.notes]
    notes += [each.diagnostics.notes[-1] for each in states if each.entropy_production is None]
    if state.diagnostics.negative_mass > _SLIGHT_NEGATIVE_MASS:
        notes.append(f"the density is negative in places, of mass {-state.diagnostics.negative_mass:.2g}")
    doubts = {doubt.quantity: doubt for each in states for doubt in each.diagnostics.doubts}
    diagnostics = replace(
        state.diagnostics,
        order=min(each.diagnostics.order for each in states),
        notes=tuple(dict.fromkeys(notes)),
        doubts=tuple(doubts.values()),
    )
    return replace(state, diagnostics=diagnostics)


def _modes_of(stack: Stack, found: Stationary) -> tuple[list[FieldState], Floats]:
    """Each mode's own state, with half the entropy production of its switches, and its probability."""
    problem, masses = stack.problem, found.probabilities.reshape(len(stack.operators), -1)
    weights, states = masses.sum(axis=1), []
    switching = stack.by_mode(switch_dissipation(stack.switch_rates, masses).ravel())
    for index, operator in enumerate(stack.operators):
        own = (
            masses[index] / weights[index]
            if weights[index]
            else np.full(masses.shape[1], 1 / masses.shape[1])
        )
        plain = problem.plain(stack.dynamics[index])
        state = state_of(plain, stack.coefficients[index], operator, found._replace(probabilities=own))
        diagnostics, rate, density = (
            state.diagnostics,
            state.entropy_production,
            state.entropy_production_density,
        )
        if weights[index] < 1e-12 or is_noiseless(stack, index):
            diagnostics = replace(diagnostics, doubts=operator.doubts)
        if is_noiseless(stack, index) and isinstance(problem.cells, Grid):
            # Beside a pile of mass, cells must not be read as samples of a smooth density.
            profile = state._profile or Profile.even(problem.cells.size, problem.cells.dimension)
            silent = np.flatnonzero(stack.coefficients[index].is_silent.all(axis=0)).tolist()
            state = replace(
                state, _profile=replace(profile, graded_axes=tuple({*profile.graded_axes, *silent}))
            )
        if (reason := why_irreversible(stack, index)) is not None:
            rate, density, diagnostics = None, None, replace(diagnostics, notes=(reason,))
        elif rate is not None and density is not None and weights[index]:
            added = switching[index].reshape(density.shape) / weights[index]
            rate, density = rate + float(added.sum()), density + added / problem.cells.cell_volume
        states.append(
            replace(
                state,
                entropy_production=rate,
                entropy_production_density=density,
                diagnostics=diagnostics,
                _rates=None,
            )
        )
    return states, weights


def is_noiseless(stack: Stack, index: int) -> bool:
    """Whether this mode lacks noise along an axis, other than by inertia. Its density may be singular."""
    cells = stack.problem.cells
    if not stack.coefficients[index].is_silent.all(axis=0).any():
        return False
    return not (
        isinstance(cells, Grid) and velocity_axes(stack.dynamics[index], cells.bounds, stack.problem.odd)
    )


def switch_dissipation(rates: Floats, masses: Floats) -> Floats:
    """[mode, cell]: half of flux × affinity, over all the switches that the mode takes part in."""
    is_held = masses > 0
    flows = rates * masses[:, None]
    is_known = is_held[:, None] & is_held & (flows > 0) & (flows.swapaxes(0, 1) > 0)
    logarithms = np.log(np.where(is_known, flows, 1))
    terms = (flows - flows.swapaxes(0, 1)) * (logarithms - logarithms.swapaxes(0, 1)) * is_known
    # A rate that has only underflowed, far out in a tail, is not taken for one that is absent.
    is_one_way = (flows > 1e-30 * flows.max(initial=0)) & (rates.swapaxes(0, 1) == 0)
    return np.where(is_one_way | is_one_way.swapaxes(0, 1), np.inf, terms).sum(axis=1) / 2


def why_irreversible(stack: Stack, index: int) -> str | None:
    problem, dynamics = stack.problem, stack.dynamics[index]
    reset = problem.layers.modes[index].reset_rate
    if reset is not None and reset.at(stack.points, dynamics.variables, dynamics.parameters).any():
        return RESET_NOTE
    return UNEVEN_NOTE if has_uneven_rates(problem, stack.points, stack.time) else None


def has_uneven_rates(problem: LayeredProblem, points: Floats, time: float) -> bool:
    """Whether reversing the odd variables changes a rate of switching."""
    if not (problem.odd and problem.layers.switches):
        return False
    parity = np.where(np.isin(range(points.shape[1]), problem.odd), -1, 1)
    rates, mirrored = (problem.layers.switch_rates(each, time) for each in (points, points * parity))
    return not np.allclose(mirrored, rates, rtol=1e-9, atol=0)


def _reweighed(nodes: list[Stack], panels: Panels, masses: Floats) -> Floats:
    """With the weights of wells that are too deep for the iteration to see.

    The mean masses are steady under the rates that they weigh, so elimination finds them without subtracting.
    It must leave out the sign of a mass that dips below zero, and so can correct nothing smaller than that.
    """
    if (negative := quality.negative_mass(panels.weights[:, None] * masses)) > 1e-3:
        return masses
    weighted = panels.weights[:, None] * (np.abs(masses) + 1e-300)
    means = weighted.sum(axis=0)
    exact = _stationary(
        nodes[0], weighted_sum([each.rates for each in nodes], weighted / means)
    ).probabilities
    if np.abs(exact - means).sum() < _LOST_WEIGHT + 100 * negative:
        return masses
    scaled = masses * (exact / means)
    return scaled / scaled.sum(axis=1, keepdims=True)
