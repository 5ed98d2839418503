"""Whole fields as quantities, in L1. Currents are divided by a length per axis, so that no unit matters."""

from collections.abc import Callable
from typing import Any

import numpy as np

from nessfp.continuum.accuracy.quantities import Quantity
from nessfp.continuum.domains import Domain, Grid
from nessfp.continuum.fields.resampling import inside_of, l1_distances, values_on, volumes_of
from nessfp.continuum.fields.views import summed
from nessfp.support.arrays import Floats


def spreads(domain: Domain, density: Floats) -> Floats:
    """The density's width along each axis. Unlike a variance, it is moderate for heavy tails too."""
    masses = np.abs(density * domain.cell_volume).reshape(domain.shape)
    total = max(masses.sum(), 1e-300)
    widths = np.array(
        [
            1.25 / total * part @ np.abs(along - part @ along / total)
            for part, along in _marginals(domain, masses)
        ]
    )
    return np.where(widths > 0, widths, np.ptp(domain.bounds, axis=1))


def _marginals(domain: Domain, masses: Floats) -> list[tuple[Floats, Floats]]:
    """For each axis, masses and their coordinates."""
    if isinstance(domain, Grid):
        return [(summed(masses, [axis]), along) for axis, along in enumerate(domain.axes)]
    return [(masses, along) for along in domain.points.T]


def density() -> Quantity[Any]:
    """Of anything with a `grid` and a `density`."""
    return _field("the density", lambda state: state.density[..., None, None])


def current(lengths: Floats) -> Quantity[Any]:
    return _field("the current", lambda state: state.current[..., None, :], lengths=lengths)


def at_each_time(own: Any, attribute: str, floor: float) -> Quantity[Any]:
    """The density or the current of an evolution, after its start. Below `floor` it counts as zero."""
    times = own.times.ravel()
    later = np.flatnonzero(times > 0)
    last = own.density.reshape(-1, *own.grid.shape)[times.argmax()] if len(times) else None
    lengths = spreads(own.grid, last) if attribute == "current" and last is not None else 1

    def columns(evolution: Any) -> Floats:
        width = own.grid.dimension if attribute == "current" else 1
        values = getattr(evolution, attribute).reshape(len(times), *evolution.grid.shape, width)
        return np.moveaxis(values[later], 0, -2)

    return _field(lambda entry: f"the {attribute} at t = {times[later[entry]]:g}", columns, floor, lengths)


def _field(
    name: str | Callable[[int], str],
    columns: Callable[[Any], Floats],
    floor: float = 0.0,
    lengths: Floats | float = 1.0,
) -> Quantity[Any]:
    """`columns` has the shape (*grid.shape, fields, components). The components are divided by `lengths`."""

    def inside(result: Any) -> Floats:
        values = columns(result)
        return (
            values
            if result.grid.mask is None
            else np.where(inside_of(result.grid)[..., None, None], values, 0)
        )

    def size(result: Any) -> Floats:
        sizes = np.tensordot(volumes_of(result.grid), np.abs(inside(result)), len(result.grid.shape))
        return (sizes / lengths).sum(axis=-1)

    def distance(finer: Any, coarser: Any) -> Floats:
        ours, theirs = inside(finer), inside(coarser)
        count = ours.shape[-2] * ours.shape[-1]
        flat = ours.reshape(*finer.grid.shape, count)
        if finer.grid.mask is not None and finer.density.shape == finer.grid.shape:
            moved = values_on(finer.density[..., None], finer.grid, coarser.grid)[..., 0]
            flat = flat / np.vdot(moved, volumes_of(coarser.grid))  # two staircases enclose unlike volumes
        is_rough = getattr(finer, "_profile", None) is not None or getattr(finer, "_is_noiseless", False)
        gaps = l1_distances(
            flat, finer.grid, theirs.reshape(*coarser.grid.shape, count), coarser.grid, is_rough
        )
        return (gaps.reshape(ours.shape[-2:]) / lengths).sum(axis=-1)

    return Quantity(name, size, distance=distance, floor=floor)
