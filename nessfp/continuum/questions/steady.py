"""A steady state from a ladder, with its doubts, or with its integrals extrapolated to a tolerance."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from nessfp.continuum.accuracy.ladder import Ladder
from nessfp.continuum.accuracy.quantities import Quantity
from nessfp.continuum.fields import changes, norms, readings
from nessfp.continuum.fields.reports import ErrorEstimates
from nessfp.continuum.fields.state import FieldState
from nessfp.continuum.problem import Problem
from nessfp.continuum.questions.settling import converged, judged
from nessfp.support.doubts import Doubt

_AIM = 0.01  # of automatic cells, in the variances, as long as it is cheap
_CHEAP_CELLS = 20_000


def judged_state(
    ladder: Ladder[FieldState],
    problem: Problem,
    refines: bool,
    quantities: Callable[[FieldState], list[Quantity[FieldState]]] | None = None,
) -> FieldState:
    """Within 5%, or with a doubt in its diagnostics."""

    def wants_more(rung: Ladder[FieldState]) -> bool:
        found = rung.appraise(changes.variances(rung.own)) if rung.own.grid.size <= _CHEAP_CELLS else None
        return found is not None and bool(found.share(found.likely_error).max() > _AIM)

    ladder, doubts = judged(
        ladder,
        quantities or (lambda own: changes.state_quantities(own, problem.dynamics)),
        refines=refines,
        wants_more=wants_more,
    )
    return _handed_out(ladder.own, ladder, problem, doubts)


def refined_state(ladder: Ladder[FieldState], problem: Problem, rtol: float) -> FieldState:
    """With the mean, the covariance and the entropy production within `rtol`, or with a doubt."""
    ladder, doubts = converged(ladder, lambda rung: _extrapolated(rung, problem, rtol)[1], rtol)
    if not ladder.coarser():
        return _handed_out(ladder.own, ladder, problem, doubts)
    state = _extrapolated(ladder, problem, rtol)[0]
    assert state.error is not None
    error = replace(state.error, converged=all(doubt.quantity != "rtol" for doubt in doubts))
    return _handed_out(replace(state, error=error), ladder, problem, doubts)


def _handed_out(
    state: FieldState, ladder: Ladder[FieldState], problem: Problem, doubts: list[Doubt]
) -> FieldState:
    doubts = [*problem.doubts, *doubts]
    notes = (*problem.notes, *state.diagnostics.notes, *(doubt.finding for doubt in doubts))
    diagnostics = replace(state.diagnostics, notes=tuple(dict.fromkeys(notes)), doubts=tuple(doubts))
    coarser = tuple(replace(rung, _rates=None) for rung in ladder.coarser())
    return replace(state, diagnostics=diagnostics, _coarser=coarser)._judged_by(ladder)


def _extrapolated(
    ladder: Ladder[FieldState], problem: Problem, rtol: float
) -> tuple[FieldState, tuple[float, float]]:
    """The state with the limits of its totals, and its relative errors from the cells and from the box."""
    own = ladder.own
    mean, covariance = readings.mean(ladder, True), readings.covariance(ladder, True)
    exists = np.isfinite(covariance.value.diagonal())
    spreads = np.where(
        exists, np.sqrt(np.abs(covariance.value.diagonal())), norms.spreads(own.grid, own.density)
    )
    shares, errors = [], {}
    for name, reading, scale in (
        ("mean", mean, spreads),
        ("covariance", covariance, np.outer(spreads, spreads)),
    ):
        assert reading.appraisal is not None
        parts = np.broadcast_arrays(reading.appraisal.uncertainty, reading.appraisal.truncation)
        is_finite = np.isfinite(reading.value)
        shares.append((np.where(is_finite, parts, 0) / np.maximum(scale, 1e-300)).reshape(2, -1).max(axis=1))
        # One entry's estimate can be small by chance, so each gets the largest relative error among them.
        errors[name] = np.where(is_finite, shares[-1].sum() * scale, np.inf)
    limits: dict[str, float] = {}
    total_errors: dict[str, float] = {}
    totals: dict[str, Quantity[Any]] = {"squared_current_norm": readings.squared_current_norm(own)}
    if own.entropy_production is not None:
        totals["entropy_production"] = changes.entropy_production(own, problem.dynamics)
    for name, quantity in totals.items():
        found = ladder.appraise(quantity)
        assert found is not None
        limit, error = float(found.limit), float(found.limit_error)
        if limit < 0:  # it falls faster than the scheme's order, toward zero
            limit, error = float(found.value), max(float(found.value), min(error, -limit))
        limits[name], total_errors[name] = limit, error
        if name == "entropy_production" and np.isfinite(limit):
            # A rate that cannot be told from zero has no relative error, so compare with that of relaxation.
            is_zero = bool(found.is_zero) or limit <= 1e-18 * float(np.asarray(quantity.gross))
            size = max(float(np.asarray(quantity.gross)), limit, 1e-300) if is_zero else limit
            by_box = min(float(found.truncation), error)
            shares.append(np.array([error - by_box, by_box]) / size)
    estimates = ErrorEstimates(
        total_errors.get("entropy_production"),
        total_errors["squared_current_norm"],
        errors["mean"],
        errors["covariance"],
        rtol,
        converged=False,
    )
    by_cells, by_box = np.max(shares, axis=0).tolist()
    state = replace(
        own,
        entropy_production=limits.get("entropy_production"),
        squared_current_norm=limits["squared_current_norm"],
        error=estimates,
    )
    return state, (by_cells, by_box)
