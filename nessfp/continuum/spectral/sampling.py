"""An expansion on the cells of a grid."""

from collections.abc import Sequence
from functools import reduce

import numpy as np
from scipy import fft

from nessfp.continuum.domains import Grid
from nessfp.continuum.fields.reports import Diagnostics
from nessfp.continuum.fields.views import projected_grid
from nessfp.continuum.operators.coefficients import solve_diffusion
from nessfp.continuum.spectral.equation import Equation
from nessfp.continuum.spectral.expansion import Expansion, envelope
from nessfp.continuum.spectral.integrals import cell_integrals
from nessfp.continuum.spectral.series import Series
from nessfp.support.arrays import Flags, Floats
from nessfp.support.memory import require_memory

_CELLS = {1: 512, 2: 128, 3: 48, 4: 16}
_CELLS_BEYOND = 10
_UNSHOWN_MASS = {1: 1e-10, 2: 1e-10, 3: 1e-7}
_UNSHOWN_MASS_BEYOND = 1e-5


def covering_grid(density: Expansion, walls: Floats, periodic: Flags) -> Grid:
    """A grid over all that is not far tail, between these walls (d, 2)."""
    dimension, bounds = len(walls), np.array(walls)
    for axis in np.flatnonzero(~periodic).tolist():
        marginal = density.marginal([axis])
        (functions,) = marginal.basis.axes
        nodes, values = functions.table()[:2]
        masses = marginal.coefficients @ values * values[0]
        masses *= masses > marginal.noise * np.sqrt((values**2).mean(axis=0)) * values[0]
        least = _UNSHOWN_MASS.get(dimension, _UNSHOWN_MASS_BEYOND)
        held = nodes[(np.cumsum(masses) > least) & (np.cumsum(masses[::-1])[::-1] > least)]
        margin = (held[-1] - held[0]) / 20
        bounds[axis] = np.clip([held[0] - margin, held[-1] + margin], *walls[axis])
    return Grid(bounds, _CELLS.get(dimension, _CELLS_BEYOND), periodic.tolist())


def on_cells(field: Expansion, grid: Grid) -> Floats:
    """The values at the centres, but the cells' means along an axis with a singular wall, as on any route."""
    require_memory(
        24.0 * grid.size, f"a field on {grid.size:,} cells", "take a marginal, or read it at points"
    )
    factors = [
        cell_integrals(axis, edges) / np.diff(edges) if any(axis.exponents) else axis.densities(centres)
        for axis, edges, centres in zip(field.basis.axes, grid.edges, grid.axes, strict=True)
    ]
    return field.on_mesh(factors)


def _sampled(field: Expansion, lines: Sequence[Floats]) -> Floats:
    return field.on_mesh([axis.densities(line) for axis, line in zip(field.basis.axes, lines, strict=True)])


def sampled_noise(field: Expansion, lines: Sequence[Floats]) -> Floats:
    """About the error of the values on the product of these places along each axis."""
    sizes = [envelope(axis, line) for axis, line in zip(field.basis.axes, lines, strict=True)]
    return field.local_noise * reduce(np.multiply.outer, sizes)


def diffusion(series: Series, grid: Grid) -> Floats:
    """D, or if it varies its mean at each cell. Where that is only noise, its mean over all space."""
    if not isinstance(series.diffusion, tuple):
        return series.diffusion
    density = on_cells(series.levels[-1], grid)
    is_known = density > 30 * sampled_noise(series.levels[-1], grid.axes)
    means = [
        [
            np.where(is_known, on_cells(each, grid) / np.where(is_known, density, 1), each.coefficients[0])
            for each in row
        ]
        for row in series.diffusion
    ]
    return np.moveaxis(np.array(means), (0, 1), (-2, -1))


def diagnostics(series: Series, grid: Grid) -> Diagnostics:
    """Beyond three variables, the negative mass is that of the marginals on single axes."""
    density, norm = series.levels[-1], series.squared_current_norm
    masses = [
        on_cells(density.marginal([axis]), projected_grid(grid, [axis])) * np.diff(edges)
        for axis, edges in enumerate(grid.edges)
    ]
    wall_mass = np.array([abs(each[[0, -1]]).sum() for each in masses]) @ ~series.periodic
    masses = masses if grid.dimension > 3 else [on_cells(density, grid) * grid.cell_volume]
    shares = [np.linalg.norm(each.coefficients) for each in series.currents[-1]] / (series.speeds + 1e-300)
    widths = np.ptp(grid.bounds, axis=1) / grid.shape
    return Diagnostics(
        residual=series.residual,
        peclet=0.0,
        wall_mass=float(wall_mass),
        negative_mass=max(float(np.maximum(-each, 0).sum()) for each in masses),
        resolution=float((widths / np.sqrt(density.moments[1].diagonal())).max()),
        current_share=float(max(shares)) if norm.value > norm.error else 0.0,
        order=int(density.basis.degrees.max()),
        solver=series.solver,
        notes=(*series.notes, f"P* itself is known to about {density.noise:.0e} of its size"),
    )


def dissipation(equation: Equation, density: Expansion, lines: Sequence[Floats]) -> Floats:
    """Kᵀ D⁻¹ K / P for the irreversible part of K, and 0 where P is only noise."""
    values = _sampled(density, lines)
    is_held = values > 3 * sampled_noise(density, lines)
    rows = np.stack([line[cells] for line, cells in zip(lines, np.nonzero(is_held), strict=True)], axis=-1)
    currents = [_sampled(equation.current(density, axis), lines)[is_held] for axis in range(len(lines))]
    velocity = np.stack(currents, axis=-1) / values[is_held, None]
    velocity -= equation.drift(rows) - equation.irreversible_drift(rows)
    result = np.zeros_like(values)
    result[is_held] = values[is_held] * np.vecdot(
        velocity, solve_diffusion(equation.diffusion(rows), velocity)[0]
    )
    return result


def face_fluxes(currents: Sequence[Expansion], grid: Grid) -> tuple[Floats, ...]:
    """The integral of K over each face, less the gradient that leaves it exactly free of divergence."""
    axes = currents[0].basis.axes
    cells = [cell_integrals(axis, edges) for axis, edges in zip(axes, grid.edges, strict=True)]
    fluxes = []
    for index, (current, edges) in enumerate(zip(currents, grid.edges, strict=True)):
        on_faces = axes[index].densities(edges)
        on_faces[:, [0, -1]] = on_faces[:, :1] if grid.periodic[index] else 0
        fluxes.append(current.on_mesh([*cells[:index], on_faces, *cells[index + 1 :]]))
    rings, lines = ([axis for axis, wraps in enumerate(grid.periodic) if wraps == each] for each in (1, 0))
    angles = [
        np.pi * (1 + wraps) * np.arange(n) / n for n, wraps in zip(grid.shape, grid.periodic, strict=True)
    ]
    rates = sum(np.meshgrid(*(4 * np.sin(each / 2) ** 2 for each in angles), indexing="ij", sparse=True))
    divergence = sum(np.diff(flux, axis=axis) for axis, flux in enumerate(fluxes))
    waves = fft.fftn(fft.dctn(divergence, axes=lines), axes=rings) / np.where(rates > 0, rates, np.inf)
    potential = fft.idctn(fft.ifftn(waves, axes=rings).real, axes=lines)
    for axis, count in enumerate(grid.shape):
        padded = potential.take(np.arange(-1, count + 1), axis, mode="wrap" if axis in rings else "clip")
        fluxes[axis] += np.diff(padded, axis=axis)
    return tuple(fluxes)
