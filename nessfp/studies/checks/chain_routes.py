"""Routes for a chain: the engine's own solve, beside methods that share none of its arithmetic."""

import dataclasses
import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from scipy import sparse

from nessfp.chains import Chain, ChainState
from nessfp.chains.entries import read_entries
from nessfp.chains.flows import support_of
from nessfp.chains.labels import LabelIndex
from nessfp.errors import ConvergenceError, ModelError
from nessfp.studies.checks import chain_solvers as solvers
from nessfp.studies.checks.chain_measure import ChainMeasure
from nessfp.studies.checks.evidence import Evidence, Reading, Readings
from nessfp.studies.checks.promises import TARGET_DESCRIPTION, checked_target, promised
from nessfp.support.arrays import Floats, real_array

Solver = Callable[[sparse.csr_array, Floats], solvers.Solution]

_DESCRIPTIONS = {
    "elimination": "without subtraction",
    "iteration": "sweeps, or aggregation",
    "trees": "cofactors, in whole numbers",
    "lu": "SuperLU, one state pinned",
    "excursions": "time away from one state",
}
_MOST_TREE_STATES = 24
_MOST_DENSE_STATES = 5_000
_MOST_LU_STATES = 300_000


def check_chain(
    chain: Chain, grid: None, target: Mapping[str, Any] | None, simulate: bool | None, seed: int
) -> Evidence:
    """Every route that the chain's size allows."""
    if grid is not None:
        raise ModelError("a chain has states of its own, and takes no grid; leave grid out")
    state = chain.steady_state()
    evidence = Evidence(required=[state.method])
    measure = ChainMeasure(
        state.rates,
        state.probabilities,
        support_of(state.rates, state.probabilities),
        state.channels.values(),
    )
    errors = solvers.relative_error(state.method, measure.size) * measure.probabilities
    answers = {state.method: measure.readings_of(state, errors)}
    evidence.add_route(state.method, _DESCRIPTIONS[state.method], state, answers[state.method])

    def attempt(name: str, solve: Solver) -> None:
        try:
            probabilities, errors = solve(measure.rates, measure.probabilities)
        except (ModelError, ConvergenceError) as obstacle:
            evidence.skip(name, obstacle)
            return
        answers[name] = measure.readings(probabilities, errors)
        everywhere = np.zeros(len(state.states))
        everywhere[measure.is_recurrent] = probabilities
        solved = dataclasses.replace(state, probabilities=everywhere, method=name, residual=math.nan)
        evidence.add_route(name, _DESCRIPTIONS[name], solved, answers[name])

    for name, solve, obstacle in _other_routes(state.method, measure.size):
        if obstacle:
            evidence.skip(name, obstacle)
        else:
            attempt(name, solve)
    evidence.compare(answers, measure.one_way)
    if evidence.conclusion().verdict == "inconclusive" and state.method == "elimination":
        attempt("excursions", solvers.by_excursions)
        evidence.compare(
            {name: answers[name] for name in (state.method, "excursions") if name in answers}, measure.one_way
        )
    if target is not None:
        _compare_target(evidence, state, measure, answers[state.method], target)
    if simulate or (simulate is None and len(answers) == 1):
        from nessfp.studies.checks.simulated_chains import simulate_chain

        simulate_chain(evidence, chain, state, measure, answers, seed)
    return evidence


def _other_routes(method: str, size: int) -> list[tuple[str, Solver, str | None]]:
    """Each route's name and solver, and why it cannot run, if so."""
    too_large = f"{size:,} states are too many for it"
    if size <= _MOST_TREE_STATES:
        return [("trees", solvers.by_trees, None), ("lu", solvers.by_lu, None)]
    if method == "elimination":
        lu_obstacle = too_large if size > _MOST_LU_STATES else None
        return [("lu", solvers.by_lu, lu_obstacle), ("iteration", solvers.by_iteration, None)]
    obstacle = too_large if size > _MOST_DENSE_STATES else None
    return [("elimination", solvers.by_elimination, obstacle), ("lu", solvers.by_lu, obstacle)]


def _compare_target(
    evidence: Evidence, state: ChainState, measure: ChainMeasure, solved: Readings, target: Any
) -> None:
    entries = checked_target(target, "probabilities", "currents", "entropy_production")
    wanted = entries["probabilities"]
    if isinstance(wanted, Mapping):
        by_position = {state.index(label): value for label, value in wanted.items()}
        wanted = [by_position.get(position, 0) for position in range(len(state.states))]
    probabilities = real_array(wanted, "the target's probabilities")
    if probabilities.shape != state.probabilities.shape:
        raise ModelError(f"the target needs one probability for each of the {len(state.states):,} states")
    listed = read_entries(entries.get("currents", {}), LabelIndex(state.states), "the target's currents")
    given = listed._replace(values=real_array(listed.values, "the target's currents")).matrix()
    # One direction of a pair is enough; where both are listed, their mean counts.
    listings = ((given != 0).astype(float) + (given != 0).T.astype(float)).power(-1)
    currents = sparse.csr_array((given - given.T).multiply(listings))
    ours = {"probability": Reading(state.probabilities, solved["probability"].error)}
    theirs = {"probability": Reading(probabilities, 0.0)}
    pairs = sparse.triu(abs(currents) + abs(state.currents)).nonzero()
    for readings, matrix, error in ((ours, state.currents, solved["current"].error), (theirs, currents, 0.0)):
        readings["current"] = Reading(matrix[pairs] if len(pairs[0]) else np.zeros(0), error)
    theirs["squared_current_norm"] = Reading(2 * np.sum(theirs["current"].values ** 2), 0.0)
    theirs = promised(theirs, entries, measure.one_way)
    evidence.add_route("target", TARGET_DESCRIPTION, None, theirs)
    evidence.required.append("target")
    evidence.compare({state.method: solved | ours, "target": theirs}, measure.one_way)
