"""A box of equal cells."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from nessfp.continuum.domains.regions import flag_array, region_test
from nessfp.errors import ModelError
from nessfp.formulas.scope import default_variables
from nessfp.support.arrays import Flags, Floats, read_only, real_array, whole_number
from nessfp.support.frozen import Frozen
from nessfp.support.memory import require_memory


@dataclass(frozen=True, eq=False, init=False, repr=False)
class Grid(Frozen):
    """A cell-centred grid on a box. Its walls reflect, unless an axis is periodic.

    Parameters
    ----------
    bounds : sequence of (low, high)
        One pair per axis.
    shape : int or sequence of int
        The number of cells along each axis.
    periodic : bool or sequence of bool
        A flag for all axes, or one for each.
    mask : str, array or callable, optional
        The cells that belong to the domain: a formula such as ``"x^2 + y^2 < 4"``, a boolean array of
        the grid's shape, or a function of points. Its edge reflects. A formula is read anew when the
        grid is refined; other masks keep their staircase.
    variables, parameters : optional
        The names in the mask's formula. The variables default to x, y and z.

    Examples
    --------
    >>> grid = Grid([(0, 1), (-1, 1)], (2, 4))
    >>> grid.points.shape, grid.cell_volume
    ((2, 4, 2), 0.25)
    """

    bounds: Floats
    shape: tuple[int, ...]
    periodic: tuple[bool, ...]
    mask: Flags | None
    region: str | None
    region_variables: tuple[str, ...]
    region_parameters: tuple[tuple[str, float], ...]

    def __init__(
        self,
        bounds: Any,
        shape: Any,
        periodic: Any = False,
        *,
        mask: Any = None,
        variables: Sequence[str] | None = None,
        parameters: Mapping[str, float] | None = None,
    ) -> None:
        box = _checked_bounds(bounds)
        flags = _checked_periodic(periodic, len(box))
        self._set(bounds=box, shape=_checked_shape(shape, box, flags), periodic=flags)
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

    def _checked_mask(self, mask: Any, variables: tuple[str, ...], parameters: Mapping[str, float]) -> Flags:
        if isinstance(mask, str) or callable(mask):
            inside = region_test(mask, variables, parameters)(self.points)
        else:
            inside = flag_array(mask, self.shape, "mask")
        if inside.sum() < 2:
            raise ModelError("mask leaves fewer than two cells; it must be true inside the domain")
        return np.array(inside, order="C")

    @property
    def dimension(self) -> int:
        """The number of axes."""
        return len(self.shape)

    @property
    def size(self) -> int:
        """The number of cells, masked ones included."""
        return math.prod(self.shape)

    @property
    def spacing(self) -> Floats:
        """The width of a cell along each axis."""
        return (self.bounds[:, 1] - self.bounds[:, 0]) / self.shape

    @property
    def cell_volume(self) -> float:
        """The volume of one cell."""
        return float(self.spacing.prod())

    @property
    def axes(self) -> tuple[Floats, ...]:
        """The cell centres along each axis."""
        return tuple(
            middle + (np.arange(count) - (count - 1) / 2) * width
            for middle, count, width in zip(self.bounds.mean(axis=1), self.shape, self.spacing, strict=True)
        )

    @cached_property
    def points(self) -> Floats:
        """The cell centres, of shape ``shape + (dimension,)``."""
        require_memory(8 * self.dimension * self.size, f"a grid of shape {self.shape}", "use fewer cells")
        # Each coordinate is contiguous in memory, which is how formulas read them.
        coordinates = np.stack(np.meshgrid(*self.axes, indexing="ij", copy=False))
        return read_only(np.moveaxis(coordinates, 0, -1))

    def with_shape(self, shape: Any) -> "Grid":
        """The same domain with another number of cells."""
        if self.region is not None:
            names, values = self.region_variables, dict(self.region_parameters)
            return Grid(
                self.bounds, shape, self.periodic, mask=self.region, variables=names, parameters=values
            )
        box = Grid(self.bounds, shape, self.periodic)
        if self.mask is None:
            return box
        require_memory(3 * box.size, f"a mask of shape {box.shape}", "use fewer cells")
        parents = [
            (2 * np.arange(new) + 1) * old // (2 * new)
            for old, new in zip(self.shape, box.shape, strict=True)
        ]
        return Grid(self.bounds, shape, self.periodic, mask=self.mask[np.ix_(*parents)])

    def scaled(self, factor: float) -> "Grid":
        """The same domain with `factor` times as many cells along each axis."""
        return self.with_shape([max(3, round(count * factor)) for count in self.shape])

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "points"}

    def __repr__(self) -> str:
        box = ", ".join(f"({low:g}, {high:g})" for low, high in self.bounds)
        periodic = f", periodic={self.periodic}" if any(self.periodic) else ""
        if self.mask is None:
            return f"Grid([{box}], {self.shape}{periodic})"
        mask = repr(self.region) if self.region else f"<{self.mask.sum():,} cells>"
        return f"Grid([{box}], {self.shape}{periodic}, mask={mask})"


def _checked_bounds(bounds: Any) -> Floats:
    box = np.atleast_2d(real_array(bounds, "bounds"))
    if box.ndim != 2 or box.shape[1] != 2 or not len(box):
        raise ModelError(f"bounds has the shape {box.shape}; give one pair (low, high) per axis")
    for axis, (low, high) in enumerate(box.tolist()):
        if not 0 < high - low < math.inf:
            raise ModelError(f"bounds of axis {axis} are ({low:g}, {high:g}); low must be below high")
    return box


def _checked_periodic(periodic: Any, dimension: int) -> tuple[bool, ...]:
    flags = np.array(periodic, dtype=object)
    if flags.shape not in ((), (dimension,)) or not all(
        isinstance(flag, bool | np.bool_) for flag in flags.flat
    ):
        raise ModelError(
            f"periodic is {periodic!r}; give True, False, or one such flag per axis ({dimension})"
        )
    return tuple(bool(flag) for flag in np.broadcast_to(flags, dimension))


def _checked_shape(shape: Any, box: Floats, periodic: tuple[bool, ...]) -> tuple[int, ...]:
    given = np.array(shape, dtype=object)
    if given.shape not in ((), (len(box),)):
        raise ModelError(f"shape is {shape!r}, but bounds has {len(box)} axes; give one count per axis")
    counts = tuple(
        whole_number(count, f"shape (the cells along axis {axis})", least=3 if periodic[axis] else 2)
        for axis, count in enumerate(np.broadcast_to(given, len(box)))
    )
    require_memory(8.0 * min(math.prod(counts), 10**300), f"a grid of shape {counts}", "use fewer cells")
    widths = (box[:, 1] - box[:, 0]) / counts
    if np.any(widths < 1e-13 * np.abs(box).max(axis=1)):
        raise ModelError("the cells are too narrow to tell apart so far from zero; shift the variables")
    if not 1e-250 < math.prod(widths.tolist()) < 1e250:
        raise ModelError("the volume of a cell is beyond floating point; choose units nearer to the bounds")
    return counts
