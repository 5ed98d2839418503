"""Langevin models, and their Fokker-Planck equations on grids and meshes."""

from nessfp.continuum.domains import Grid, Mesh
from nessfp.continuum.driven.state import DrivenState
from nessfp.continuum.fields.reports import Diagnostics, ErrorEstimates
from nessfp.continuum.fields.results import FieldEvolution, FieldModes, ScalarField
from nessfp.continuum.fields.state import FieldState
from nessfp.continuum.langevin import Langevin
from nessfp.continuum.switching import Switching

__all__ = [
    "Diagnostics",
    "DrivenState",
    "ErrorEstimates",
    "FieldEvolution",
    "FieldModes",
    "FieldState",
    "Grid",
    "Langevin",
    "Mesh",
    "ScalarField",
    "Switching",
]
