"""From a wanted steady state to the drift that reaches it."""

from nessfp.continuum.targets.drift import drift_for_steady_state

__all__ = ["drift_for_steady_state"]
