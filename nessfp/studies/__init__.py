"""Studies of whole models: cross-checks between routes, and sweeps over parameters."""

from nessfp.studies.sweeps.run import sweep
from nessfp.studies.sweeps.table import SweepTable

__all__ = ["SweepTable", "sweep"]
