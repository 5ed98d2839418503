"""Each mode as a plain process. Under a drive, t is one more variable, which stands still in a step."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from nessfp.continuum import Grid, Langevin
from nessfp.continuum.domain_model import DomainModel
from nessfp.continuum.driven.layers import Mode, Rate
from nessfp.continuum.driven.signals import TIME
from nessfp.continuum.dynamics import Dynamics
from nessfp.formulas.formula import as_function
from nessfp.sampling.diffusion.edges import edges_around
from nessfp.sampling.diffusion.interfaces import interfaces_of
from nessfp.sampling.diffusion.process import Process, process_for
from nessfp.support.arrays import Floats


def frozen_process(
    model: DomainModel, dynamics: Dynamics, scheme: str, dt: float, grid: Grid | None
) -> Process:
    """That of these dynamics, within the model's walls."""
    plain = object.__new__(Langevin)
    plain._set(dynamics=dynamics, grid=grid, odd=model.odd, extent=model.extent)
    return process_for(plain, scheme, dt, None, None)


def mode_process(
    model: DomainModel,
    mode: Mode,
    period: float | None,
    scheme: str,
    dt: float,
    grid: Grid | None,
    starts: Floats,
) -> Process:
    """With the edges and the jumps of the noise that can be seen from `starts`."""
    dynamics = mode.dynamics
    if period is not None:
        dynamics, grid = _with_time(mode), grid and _grid_with_time(grid, period)
        starts = np.column_stack([starts, np.full(len(starts), 0.37 * period)])
    process = frozen_process(model, dynamics, scheme, dt, grid)
    if not isinstance(process.dynamics, Dynamics):
        return process
    box, space = (process.dynamics, process.bounds, process.periodic), len(model.variables)
    return process._replace(
        edges=tuple(edge for edge in edges_around(*box, starts, dt, ()) if edge.normal[:space].any()),
        interfaces=tuple(level for level in interfaces_of(*box, starts[0], dt) if min(level.axes) < space),
    )


def _with_time(mode: Mode) -> Dynamics:
    dynamics, count = mode.dynamics, len(mode.dynamics.variables)
    drift: Any = partial(_padded, mode, "drift")
    noise: Any = partial(_padded, mode, "noise")
    if dynamics.drift_texts is not None and dynamics.noise_texts is not None:
        drift, given = [*dynamics.drift_texts, "0"], np.array(dynamics.noise_texts, dtype=object)
        if given.ndim < 2:
            noise = [*np.broadcast_to(given, count), "0"]
        else:
            noise = np.pad(
                given, ((0, 1), (0, int(dynamics.noise_kind != "sigma"))), constant_values="0"
            ).tolist()
    # A mode that is not driven may have a parameter of that name.
    name = TIME if mode.period else "_time_"
    return Dynamics(
        drift,
        **{dynamics.noise_kind: noise},
        variables=(*dynamics.variables, name),
        parameters={key: value for key, value in dynamics.parameters.items() if key != name},
        convention=dynamics.convention,
    )


def _padded(mode: Mode, role: str, rows: Floats) -> Floats:
    def values(points: Floats, time: float) -> Floats:
        dynamics = mode.at(time)
        if role == "drift":
            return np.pad(dynamics.unchecked_drift(points, None), ((0, 0), (0, 1)))
        return np.pad(
            dynamics.unchecked_noise(points), ((0, 0), (0, 1), (0, int(dynamics.noise_kind != "sigma")))
        )

    return _time_by_time(values, rows)


def _time_by_time(values: Callable[[Floats, float], Floats], rows: Floats) -> Floats:
    """A user's function takes one time in each call."""
    order = np.argsort(rows[:, -1], kind="stable")
    groups = np.split(rows[order], np.flatnonzero(np.diff(rows[order, -1])) + 1)
    parts = [
        values(group[:, :-1], float(np.nan_to_num(group[0, -1], posinf=0, neginf=0))) for group in groups
    ]
    return np.concatenate(parts)[np.argsort(order)]


def _grid_with_time(grid: Grid, period: float) -> Grid:
    return Grid(
        [*grid.bounds, (-period, 2 * period)],
        (*grid.shape, 3),
        (*grid.periodic, False),
        stretch=grid.stretch and (*grid.stretch, None),
        mask=None if grid.mask is None else np.repeat(grid.mask[..., None], 3, axis=-1),
    )


def rate_function(
    rate: Rate, variables: tuple[str, ...], parameters: dict[str, float], is_driven: bool
) -> Callable[[Floats], Floats]:
    """The rate at rows of a mode's process, with its formula parsed once."""
    if is_driven and TIME in parameters and not isinstance(rate.spec, str):
        return partial(
            _time_by_time, lambda points, time: rate.at(points, variables, parameters | {TIME: time})
        )
    names = (*variables, TIME) if TIME in parameters and is_driven else variables
    constants = {name: value for name, value in parameters.items() if name not in names}
    function = as_function(rate.spec, names, constants, name=rate.name)
    return lambda rows: rate.checked(function(rows[:, : len(names)]), rows[:, : len(variables)], variables)
