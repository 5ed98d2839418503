"""Studies of whole models: cross-checks between routes, and sweeps over parameters."""

from nessfp.studies.checks.result import Comparison, CrossCheck, Route, SampledState
from nessfp.studies.checks.run import crosscheck
from nessfp.studies.sweeps.run import sweep
from nessfp.studies.sweeps.table import SweepTable

__all__ = ["Comparison", "CrossCheck", "Route", "SampledState", "SweepTable", "crosscheck", "sweep"]
