"""The same region with more or fewer cells."""

import math

from nessfp.continuum.domains import Domain, Grid
from nessfp.errors import ModelError

_FEWEST_CELLS = 3
_LEAST_DIVISOR = 8


def scaled_domain(domain: Domain, fineness: float) -> Domain:
    """About `fineness` times as many cells along each axis. Refused if there is no such domain.

    Nested grids snap a jump to the same face, and then agree on a wrong value. So these share as few faces
    with the given one as they can, but for the middle one, which keeps a symmetry.
    """
    if fineness == 1:
        return domain
    if not isinstance(domain, Grid):
        return domain.scaled(fineness)
    if domain.mask is not None and domain.region is None:
        return _same_staircase(domain, fineness)
    if round(min(domain.shape) * fineness) < _FEWEST_CELLS:
        raise ModelError(f"{domain!r} is too coarse to be coarsened")
    divisor = math.gcd(*domain.shape)
    if min(divisor, 2 * divisor * fineness) >= _LEAST_DIVISOR:  # the cells keep their proportions
        return domain.with_shape([cells // divisor * _apart(divisor, fineness) for cells in domain.shape])
    return domain.with_shape([_apart(cells, fineness) for cells in domain.shape])


def proportioned(domain: Domain) -> Domain:
    """Nearly the same cells, which can be refined in exact proportion, as extrapolation needs."""
    if not isinstance(domain, Grid) or domain.mask is not None or math.gcd(*domain.shape) >= _LEAST_DIVISOR:
        return domain
    return domain.with_shape([_LEAST_DIVISOR * math.ceil(cells / _LEAST_DIVISOR) for cells in domain.shape])


def raster_of(mesh: Domain, cells_per_axis: int) -> Grid:
    """A grid over the mesh's box, masked to the cells whose centres lie in the mesh."""
    assert not isinstance(mesh, Grid)
    box = Grid(mesh.bounds, cells_per_axis, mesh.periodic)
    inside = mesh.contains(box.points)
    return box if inside.all() else Grid(mesh.bounds, box.shape, mesh.periodic, mask=inside)


def _apart(cells: int, fineness: float) -> int:
    wanted = cells * fineness
    slack = min(0.13 * wanted, 4) if wanted > 15 or wanted < 8 else 2
    near = range(math.ceil(wanted - slack), math.floor(wanted + slack) + 1)
    alike = [count for count in near if count % 2 == cells % 2 and count >= _FEWEST_CELLS]
    return min(alike, key=lambda count: (math.gcd(count, cells), abs(count - wanted)), default=round(wanted))


def _same_staircase(grid: Grid, fineness: float) -> Grid:
    shape = [cells * fineness for cells in grid.shape]
    if all(float(cells).is_integer() for cells in shape):
        other = grid.with_shape(shape)
        restored = other.with_shape(grid.shape).mask
        if restored is not None and (restored == grid.mask).all():
            return other
    raise ModelError("a mask that is no formula keeps its staircase only on whole multiples of its cells")
