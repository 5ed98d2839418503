"""A box of cells, which are equal along each axis or stretched."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from nessfp.continuum.domains.grid_geometry import GridGeometry
from nessfp.continuum.domains.grid_inputs import (
    check_even_cells,
    check_stretched_cells,
    checked_bounds,
    checked_periodic,
    checked_shape,
    checked_stretch,
)
from nessfp.continuum.domains.regions import flag_array, region_test
from nessfp.continuum.domains.stretch import Stretch, StretchLike
from nessfp.errors import ModelError
from nessfp.formulas.scope import default_variables
from nessfp.support.arrays import Flags, Floats
from nessfp.support.memory import require_memory
from nessfp.support.types import Region


@dataclass(frozen=True, eq=False, init=False, repr=False)
class Grid(GridGeometry):
    """A box of cells in any dimension. Its walls reflect, unless an axis is periodic.

    Fields on it are arrays indexed `[ix, iy, ...]`, with values at the cell centres.

    Parameters
    ----------
    bounds
        The ends (low, high) of each axis.
    shape
        The number of cells along every axis, or along each.
    periodic
        A flag for all axes, or one for each.
    stretch
        For heavy tails and half-lines: a pair (centre, scale) for all axes, or a pair or None for each. The
        cells of a stretched axis are equal in s = asinh((x − centre) / scale): even within `scale` of the
        centre, and growing geometrically beyond. For a heavy tail, take the peak and its width. For a
        half-line or a pole, take the wall and a scale within which little mass lies. An odd variable needs
        the centre 0, and a periodic axis cannot be stretched.
    mask
        The cells that belong to the domain: a formula such as "x^2 + y^2 < 4", a boolean array of the grid's
        shape, or a function of points. Its edge reflects. A formula is read anew when the grid is refined;
        other masks keep their staircase.
    variables
        The names of the axes in the mask's formula. By default x, y and z.
    parameters
        Values for the other names in it.

    Attributes
    ----------
    bounds : (d, 2) array
        The ends of each axis.
    shape : tuple of int
        The number of cells along each axis.
    periodic : tuple of bool
        A flag for each axis.
    stretch : tuple or None
        (centre, scale) or None for each axis, if any is stretched.
    mask : ndarray or None
        Whether each cell belongs to the domain.
    region : str or None
        The mask's formula, if it has one.
    region_variables : tuple of str
        The names of the axes in that formula.
    region_parameters : tuple
        Its other names, as pairs (name, value).

    Examples
    --------
    >>> import nessfp as nf
    >>> grid = nf.Grid([(0, 1), (-1, 1)], (2, 4))
    >>> grid.points.shape, grid.cell_volume
    ((2, 4, 2), 0.25)
    >>> nf.Grid([(0, 1000)], 4, stretch=(0, 1)).edges[0].round().tolist()
    [0.0, 3.0, 22.0, 150.0, 1000.0]
    """

    bounds: Floats
    shape: tuple[int, ...]
    periodic: tuple[bool, ...]
    mask: Flags | None
    region: str | None
    region_variables: tuple[str, ...]
    region_parameters: tuple[tuple[str, float], ...]
    stretch: Stretch | None = None

    def __init__(
        self,
        bounds: ArrayLike,
        shape: ArrayLike,
        periodic: bool | Sequence[bool] = False,
        *,
        stretch: StretchLike | None = None,
        mask: Region | None = None,
        variables: Sequence[str] | None = None,
        parameters: Mapping[str, float] | None = None,
    ) -> None:
        box = checked_bounds(bounds)
        flags = checked_periodic(periodic, len(box))
        self._set(bounds=box, shape=checked_shape(shape, flags), periodic=flags)
        if (pairs := checked_stretch(stretch, flags)) is None:
            check_even_cells(box, self.shape)
        else:
            self._set(stretch=pairs)
            with np.errstate(all="ignore"):
                check_stretched_cells(self.edges)
        is_formula = isinstance(mask, str)
        names = default_variables(len(box)) if variables is None else tuple(variables)
        if len(names) != len(box):
            raise ModelError(f"the grid has {len(box)} axes, but {len(names)} variables; give one per axis")
        self._set(
            mask=None if mask is None else self._checked_mask(mask, names, parameters or {}),
            region=mask if is_formula else None,
            region_variables=names if is_formula else (),
            region_parameters=tuple((parameters or {}).items()) if is_formula else (),
        )

    def _checked_mask(
        self, mask: Region, variables: tuple[str, ...], parameters: Mapping[str, float]
    ) -> Flags:
        if isinstance(mask, str) or callable(mask):
            inside = region_test(mask, variables, parameters)(self.points)
        else:
            inside = flag_array(mask, self.shape, "mask")
        if inside.sum() < 2:
            raise ModelError("mask leaves fewer than two cells; it must be true inside the domain")
        return np.array(inside, order="C")

    def with_shape(self, shape: ArrayLike) -> "Grid":
        """Divide the same domain into another number of cells.

        Parameters
        ----------
        shape
            The number along every axis, or along each.

        Returns
        -------
        Grid
            It keeps the bounds, the periodic axes, the stretch and the mask.
        """
        alike = partial(Grid, self.bounds, shape, self.periodic, stretch=self.stretch)
        if self.region is not None:
            return alike(
                mask=self.region, variables=self.region_variables, parameters=dict(self.region_parameters)
            )
        box = alike()
        if self.mask is None:
            return box
        require_memory(3 * box.size, f"a mask of shape {box.shape}", "use fewer cells")
        parents = [
            (2 * np.arange(new) + 1) * old // (2 * new)
            for old, new in zip(self.shape, box.shape, strict=True)
        ]
        return alike(mask=self.mask[np.ix_(*parents)])

    def scaled(self, factor: float) -> "Grid":
        """Refine or coarsen the grid.

        Parameters
        ----------
        factor
            The ratio of the new number of cells to the old, along each axis.

        Returns
        -------
        Grid
            The same domain, with at least three cells along each axis.
        """
        return self.with_shape([max(3, round(count * factor)) for count in self.shape])

    @property
    def _even(self) -> "Grid":
        return self if self.stretch is None else self._unstretched

    @cached_property
    def _unstretched(self) -> "Grid":
        return Grid(self._even_bounds, self.shape, self.periodic, mask=self.mask)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name in self.__dataclass_fields__}

    def __repr__(self) -> str:
        box = ", ".join(f"({low:g}, {high:g})" for low, high in self.bounds)
        options = f", periodic={self.periodic}" if any(self.periodic) else ""
        if self.stretch is not None:
            pairs = ("None" if pair is None else "({:g}, {:g})".format(*pair) for pair in self.stretch)
            options += f", stretch=[{', '.join(pairs)}]"
        if self.mask is not None:
            options += ", mask=" + (repr(self.region) if self.region else f"<{self.mask.sum():,} cells>")
        return f"Grid([{box}], {self.shape}{options})"
