"""A route's discretisation error, from how its answer changes on coarser domains."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from nessfp.continuum import Grid
from nessfp.studies.checks.field_measure import FieldMeasure, Fields, fields_of, inside_of, volumes_of
from nessfp.support.arrays import Floats

SAFETY = 2.0
# However slowly the differences shrink, a route is taken to converge at this order at least.
_LOWEST_ORDER = 0.5
# A total may stand still by accident, so its error is taken to be at least this share of the current's.
_SHARE_OF_CURRENT_ERROR = 0.5


def discretisation_errors(states: Sequence[Any], measure: FieldMeasure) -> dict[str, float]:
    """Bounds on the errors of the first state, by Richardson's estimate. The others grow coarser.

    Three states show the order of convergence, which counts up to the route's nominal one. With two,
    only first order is assumed.
    """
    changes = [
        measure.distances(fields_on(finer, coarser.grid), fields_of(coarser), coarser.grid)
        for finer, coarser in pairwise(states)
    ]
    ratio = _refinement(states[0].grid, states[1].grid) if changes else 1
    if ratio <= 1:
        return {}
    is_staircase = states[0].grid.mask is not None
    order = 1 if is_staircase or len(changes) < 2 else states[0].diagnostics.order
    values = measure.weighted(fields_of(states[0]), states[0].grid)
    errors = {}
    for quantity, change in changes[0].items():
        field = "probability" if quantity == "probability" else "current"
        shrinkage = ratio**order
        if len(changes) > 1 and changes[0][field] > 0:
            shrinkage = np.clip(changes[1][field] / changes[0][field], ratio**_LOWEST_ORDER, shrinkage)
        if is_staircase:  # its error jumps about, so one small change may be luck
            change = max(change, changes[-1].get(quantity, 0) / ratio)
        errors[quantity] = float(SAFETY * change / (shrinkage - 1))
    size = np.abs(values["current"]).sum()
    share = _SHARE_OF_CURRENT_ERROR * min(errors["current"] / size, 4) if size else 0
    for total in errors.keys() - {"probability", "current"}:
        errors[total] = max(errors[total], float(share * abs(values[total])))
    return errors


def fields_on(state: Any, domain: Any) -> Fields:
    """A state's answer at the cells of another domain that covers the same region."""
    fields = fields_of(state)
    stacked = np.concatenate([fields.density[..., None], fields.current], axis=-1)
    if not isinstance(state.grid, Grid):
        values = values_on_mesh(stacked, state.grid, domain.points, degree=2)
    elif state.grid.mask is None and isinstance(domain, Grid):
        values = _by_splines(stacked, state.grid, domain)
    else:
        values = _from_masked_grid(stacked, state.grid, domain.points)
    values = values * inside_of(domain)[..., None]
    if state.grid.mask is not None:  # two staircases enclose unlike volumes
        values /= (values[..., 0] * volumes_of(domain)).sum()
    return fields._replace(density=values[..., 0], current=values[..., 1:])


def _refinement(finer: Any, coarser: Any) -> float:
    if isinstance(finer, Grid) and isinstance(coarser, Grid):
        return float(np.min(np.divide(finer.shape, coarser.shape)))
    return float((finer.size / coarser.size) ** (1 / finer.dimension))


def _by_splines(values: Floats, grid: Grid, coarser: Grid) -> Floats:
    """Cubic, since the error of linear interpolation would swamp that of the solve."""
    from scipy.interpolate import make_interp_spline

    for axis, (old, new) in enumerate(zip(grid.shape, coarser.shape, strict=True)):
        spline = make_interp_spline((np.arange(old) + 0.5) / old, values, k=min(3, old - 1), axis=axis)
        values = spline((np.arange(new) + 0.5) / new)
    return values


def _from_masked_grid(values: Floats, grid: Grid, points: Floats) -> Floats:
    from scipy import ndimage

    nearest = ndimage.distance_transform_edt(~inside_of(grid), return_distances=False, return_indices=True)
    places = np.moveaxis((points - grid.bounds[:, 0]) / grid.spacing - 0.5, -1, 0)
    components = np.moveaxis(values[*nearest], -1, 0)
    return np.stack(
        [ndimage.map_coordinates(each, places, order=1, mode="nearest") for each in components], -1
    )


def values_on_mesh(values: Floats, mesh: Any, points: Floats, degree: int) -> Floats:
    """Rows of `values` at other points, by a least-squares polynomial through the nearest cells."""
    from scipy.spatial import KDTree

    widths = np.ptp(mesh.bounds, axis=1)
    first, second = np.triu_indices(mesh.dimension if degree == 2 else 0)
    count = min(mesh.size, 2 * (1 + mesh.dimension + len(first)))
    _, near = KDTree(mesh.points / widths).query(points / widths, k=list(range(1, count + 1)))
    offsets = (mesh.points[near] - points[..., None, :]) / widths
    offsets /= np.abs(offsets).max(axis=(-2, -1), keepdims=True)
    terms = [np.ones_like(offsets[..., :1]), offsets, offsets[..., first] * offsets[..., second]]
    weights = np.linalg.pinv(np.concatenate(terms, axis=-1), rtol=1e-3)[..., 0, :]
    return np.einsum("...k,...kc->...c", weights, values[near])


def raster_of(mesh: Any, cells_per_axis: int) -> Grid:
    """A grid over the mesh's box, masked to the cells whose centres lie in the mesh."""
    box = Grid(mesh.bounds, cells_per_axis, mesh.periodic)
    inside = mesh.contains(box.points)
    return box if inside.all() else Grid(mesh.bounds, box.shape, mesh.periodic, mask=inside)
