"""What a sweep of a model file reports at each point.

Stored checkpoints know `results_at` by its name and this module's, so both stay.
"""

from typing import Any

import numpy as np

from nessfp.io.model_file import ModelFile
from nessfp.studies.sweeps.cells import total_or_nan
from nessfp.studies.sweeps.table import SweepTable
from nessfp.support.names import unused_name

_TOTALS = ("entropy_production", "squared_current_norm")
_MOST_VARIABLES = 4
_MOST_STATES = 8


def results_at(file: ModelFile, /, **parameters: float) -> dict[str, Any]:
    """The totals and the file's averages and fluxes. If it names none, a small model's moments or P*."""
    changed = file.with_parameters(parameters)
    state = changed.steady_state()
    results: dict[str, Any] = {name: total_or_nan(state, name) for name in _TOTALS}
    measured = changed.measure(state)
    for name, value in measured.items():
        results[unused_name(name, results)] = value
    if not measured and file.kind == "chain" and len(state.states) <= _MOST_STATES:
        results["probabilities"] = dict(zip(state.states, state.probabilities, strict=True))
    elif not measured and 0 < len(changed.variables) <= _MOST_VARIABLES:
        results["mean"] = dict(zip(changed.variables, state.mean, strict=True))
        results["variance"] = dict(zip(changed.variables, np.diagonal(state.covariance), strict=True))
    return results


def headline_columns(file: ModelFile, table: SweepTable) -> list[str]:
    """The columns for the figure: the totals, and what the file asks for by name."""
    wanted = dict.fromkeys([*_TOTALS, *file.averages, *file.fluxes])
    names = [name + "_" if name in table.parameters else name for name in wanted]
    return [name for name in names if name in table and np.isfinite(table[name]).any()] or [_TOTALS[1]]
