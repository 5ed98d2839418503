"""How results on a domain lay their cells out in tables, JSON and archives."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from nessfp.continuum.domains import Domain
from nessfp.support.results import Columns


def cell_columns(grid: Domain, variables: Sequence[str], **fields: np.ndarray) -> Columns:
    """A row for each cell inside the domain: its centre, its volume and the fields."""
    inside = np.ones(grid.shape, dtype=bool) if grid.mask is None else grid.mask
    columns = [*zip(variables, grid.points[inside].T, strict=True)]
    columns.append(("cell_volume", np.broadcast_to(grid.cell_volume, grid.shape)[inside]))
    for name, values in fields.items():
        if values.shape == grid.shape:
            columns.append((name, values[inside]))
        else:
            columns += zip((f"{name}_{variable}" for variable in variables), values[inside].T, strict=True)
    return columns


def domain_record(grid: Domain) -> dict[str, Any]:
    """Enough to place the values of a field."""
    return {
        name: getattr(grid, name) for name in ("bounds", "shape", "periodic", "cell_volume", *grid._layout)
    }


def cell_arrays(grid: Domain | None) -> dict[str, Any]:
    """The same for those who read an archive with NumPy."""
    return {} if grid is None else {"points": grid.points, "cell_volume": grid.cell_volume}


def range_columns(fields: Columns) -> Columns:
    """The least and the greatest value of each field, where it has any."""
    ends = (("least", np.fmin), ("greatest", np.fmax))
    ranges = [(name, [end.reduce(values) for _, values in fields]) for name, end in ends]
    return [("", [name for name, _ in fields]), *ranges]
