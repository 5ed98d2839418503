"""The steady flow of paths from one region to another."""

from dataclasses import dataclass

import numpy as np

from nessfp.continuum.domains import Domain
from nessfp.continuum.fields.cell_tables import cell_arrays, cell_columns, domain_record
from nessfp.support.arrays import Floats
from nessfp.support.doubts import Doubt
from nessfp.support.frozen import Frozen
from nessfp.support.results import Contents, Quantity, Result, recorded

_FIELDS = ("density", "current", "committor", "backward_committor")


@dataclass(frozen=True, eq=False, repr=False)
class FieldReactiveFlux(Frozen, Result):
    """The paths that have left the sources and will reach the targets first, from `reactive_flux`.

    Attributes
    ----------
    grid : Grid or Mesh
        The domain.
    variables : tuple of str
        The names of its axes.
    method : str
        The route that ran.
    rate : float
        The number of such passages per unit time.
    rate_constant : float
        `rate` over the share of time in which the sources were visited last.
    rate_error : float or None
        A bound on the absolute error of `rate`. It is None on a FiPy mesh of your own.
    density : ndarray
        P* q⁺ q⁻ in each cell. Its integral over `rate` is the mean duration of a passage.
    current : ndarray
        Their current, of shape `grid.shape + (d,)`. It carries `rate` through every surface between the
        regions, but for resets.
    committor : ndarray
        q⁺ in each cell, the chance that the targets come next. It is NaN in masked cells.
    backward_committor : ndarray
        q⁻, the chance that the sources came last. It is also NaN where there is no density.
    notes : tuple of str
        In words, whatever limits the result.
    """

    grid: Domain
    variables: tuple[str, ...]
    method: str
    rate: float
    rate_constant: float
    density: Floats
    current: Floats
    committor: Floats
    backward_committor: Floats
    rate_error: float | None = None
    notes: tuple[str, ...] = ()
    _doubts: tuple[Doubt, ...] = ()
    _order: float = 2

    def __repr__(self) -> str:
        return f"FieldReactiveFlux({self.grid!r}, method={self.method!r}, rate={self.rate:.6g})"

    def _contents(self) -> Contents:
        fields = {name: getattr(self, name) for name in _FIELDS}
        parts = [
            Quantity.of(self, "rate", bound=lambda: self.rate_error),
            Quantity.of(self, "rate_constant"),
            *recorded(self, "rate_error", "variables", *fields, grid=lambda: domain_record(self.grid)),
        ]
        return Contents(
            f"Reactive flux, by the {self.method} route on {self.grid!r}",
            parts,
            table=lambda: cell_columns(self.grid, self.variables, **fields),
            figure="reactive_flux",
            notes=self.notes,
            arrays=lambda: cell_arrays(self.grid),
            digits=8,
        )

    def _fits_together(self) -> bool:
        return all(
            np.shape(getattr(self, name))[: len(self.grid.shape)] == self.grid.shape for name in _FIELDS
        )
