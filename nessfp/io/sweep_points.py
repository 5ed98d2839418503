"""What a sweep of a model file reports at each point.

Stored checkpoints know `results_at` by its name and this module's, so both stay.
"""

from typing import Any

import numpy as np

from nessfp.io.model_file import ModelFile
from nessfp.io.model_file.reading import with_parameters
from nessfp.studies.sweeps.cells import total_or_nan
from nessfp.studies.sweeps.table import SweepTable
from nessfp.support.names import unused_name

_TOTALS = ("entropy_production", "squared_current_norm")


def results_at(file: ModelFile, /, **parameters: float) -> dict[str, Any]:
    """The totals and the file's averages and fluxes. If it names none, a small model's moments or P*."""
    changed = with_parameters(file, parameters)
    state = changed.steady_state()
    results: dict[str, Any] = {name: total_or_nan(state, name) for name in _TOTALS}
    measured = changed.measure(state)
    for name, value in measured.items():
        results[unused_name(name, results)] = value
    return results if measured else results | file.form.headlines(changed, state)


def headline_columns(file: ModelFile, table: SweepTable) -> list[str]:
    """The columns for the figure: the totals, and what the file asks for by name."""
    wanted = dict.fromkeys([*_TOTALS, *file.averages, *file.fluxes])
    names = [name + "_" if name in table.parameters else name for name in wanted]
    return [name for name in names if name in table and np.isfinite(table[name]).any()] or [_TOTALS[1]]
