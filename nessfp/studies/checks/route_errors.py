"""A route's own error, from how its answer changes down its ladder."""

from collections.abc import Callable
from typing import Any

import numpy as np

from nessfp.continuum.accuracy.ladder import Ladder
from nessfp.continuum.accuracy.quantities import Quantity
from nessfp.continuum.domains import Domain
from nessfp.continuum.driven.state import DrivenState
from nessfp.continuum.fields import norms
from nessfp.continuum.spectral.state import SpectralState
from nessfp.studies.checks.field_measure import FieldMeasure, fields_on

SAFETY = 2.0
# A total may stand still by accident, so its error is taken to be at least this share of the current's.
_SHARE_OF_CURRENT_ERROR = 0.5
_FEWEST_CELLS_TO_QUARTER = 60


def route_errors(ladder: Ladder[Any], domain: Domain, measure: FieldMeasure) -> dict[str, float]:
    """Bounds on the errors of the ladder's own state. There are none if it has no other rung."""
    if isinstance(ladder.own, SpectralState):
        return _series_errors(ladder.own, domain, measure)
    is_coarse = domain.size ** (1 / domain.dimension) < _FEWEST_CELLS_TO_QUARTER
    steps = (
        ladder.steps_below() if ladder.is_fixed else (-1, -2) if is_coarse or ladder.stride == 1 else (-2, -4)
    )
    if not ladder.is_on_cells:
        ladder = ladder.mapped(lambda state: fields_on(state, domain))
    elif len([step for step in steps if ladder.rung(step)]) < 2:  # a staircase, which only halves
        steps = (*steps, -2, -4)
    quantities = {"probability": norms.density(), "current": norms.current(measure.lengths)}
    for total in ("entropy_production", "squared_current_norm"):
        if getattr(ladder.own, total) is not None:
            quantities[total] = Quantity(total, _attribute(total))
    found = {
        name: each for name, quantity in quantities.items() if (each := ladder.appraise(quantity, steps))
    }
    errors = {name: float(np.sum(SAFETY * each.offset + each.uncertainty)) for name, each in found.items()}
    totals = errors.keys() - {"probability", "current"}
    if isinstance(ladder.own, DrivenState):
        totals.discard("entropy_production")  # the mean current says nothing of it
    for total in totals:
        size = float(found["current"].value.sum())
        share = min(errors["current"] / size, 4) if size else 0
        errors[total] = max(
            errors[total],
            float(_SHARE_OF_CURRENT_ERROR * share * abs(np.nan_to_num(found[total].value, posinf=0))),
        )
    return errors


def _series_errors(state: SpectralState, domain: Domain, measure: FieldMeasure) -> dict[str, float]:
    """A series knows its own. But other answers are normalised over the cells, and its samples are not."""
    fields, series = measure.weighted(fields_on(state, domain), domain), state._complete
    missing = abs(1 - float(fields["probability"].sum()))
    flows = np.array([each.noise for each in series.currents[-1]]) + series.speeds * series.levels[-1].noise
    errors = {
        "probability": series.levels[-1].noise + missing,
        "current": float(flows @ (1 / measure.lengths) + missing * np.abs(fields["current"]).sum()),
    }
    errors |= {name: getattr(state.error, name) for name in fields.keys() - errors.keys()}
    return {name: SAFETY * error for name, error in errors.items()}


def _attribute(name: str) -> Callable[[Any], float]:
    return lambda state: np.nan if (value := getattr(state, name)) is None else value
