"""Langevin models, and their Fokker-Planck equations on grids and meshes."""

from nessfp.continuum.domains import Grid, Mesh
from nessfp.continuum.fields.reports import Diagnostics, ErrorEstimates
from nessfp.continuum.fields.results import FieldEvolution, FieldModes, ScalarField
from nessfp.continuum.fields.state import FieldState
from nessfp.continuum.langevin import Langevin

__all__ = [
    "Diagnostics",
    "ErrorEstimates",
    "FieldEvolution",
    "FieldModes",
    "FieldState",
    "Grid",
    "Langevin",
    "Mesh",
    "ScalarField",
]
