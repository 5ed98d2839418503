"""Figures of states and other results, drawn with Matplotlib.

Each function takes `ax=`, and returns its Axes, or a list of them if it has several. None needs a display, or
changes Matplotlib's backend or settings. A result's own `plot()` calls the one that suits it.
"""

from nessfp.plot.checks import crosscheck
from nessfp.plot.driven_states import driven
from nessfp.plot.fits import fit
from nessfp.plot.passage_and_evolution import evolution, field
from nessfp.plot.paths import trajectories
from nessfp.plot.reactions import levels
from nessfp.plot.reactive import reactive_flux
from nessfp.plot.states import (
    entropy_production_density,
    landscape,
    marginals,
    steady_state,
    stream_function,
    velocity,
)
from nessfp.plot.sweeps import sweep
from nessfp.plot.tuned import tuning

__all__ = [
    "crosscheck",
    "driven",
    "entropy_production_density",
    "evolution",
    "field",
    "fit",
    "landscape",
    "levels",
    "marginals",
    "reactive_flux",
    "steady_state",
    "stream_function",
    "sweep",
    "trajectories",
    "tuning",
    "velocity",
]
