"""Non-equilibrium steady states {P*, K*}: probabilities and probability currents.

Build a model, and ask for its `steady_state()`. `Chain` is a master equation, `Reactions` a chemical one,
`OrnsteinUhlenbeck` a linear Langevin equation, `Langevin` one with any drift and noise, and `Switching`
several of those with random switches. `from_steady_state` goes the other way, from a wanted state to a chain,
a linear model or a Langevin model.

`crosscheck`, `simulate`, `gradient` and `sweep` study a model, and `fit_linear`, `fit_field` and `fit_chain`
estimate one from data. A result can be printed, and has `table()` and `plot()`.

No units are built in. Entropy is in units of k_B, and states, variables and sites count from 0.

Examples
--------
>>> import nessfp as nf
>>> state = nf.Chain({("shut", "open"): 3, ("open", "shut"): 1}).steady_state()
>>> state.probabilities, state.entropy_production
(array([0.25, 0.75]), 0.0)
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from nessfp.errors import AccuracyWarning, ConvergenceError, ModelError

if TYPE_CHECKING:
    from nessfp import chains, design, models, plot
    from nessfp.chains import Chain, ChainState
    from nessfp.continuum import FieldState, Grid, Langevin, Mesh, Switching
    from nessfp.design import gradient
    from nessfp.gaussian import GaussianState, OrnsteinUhlenbeck
    from nessfp.inference import fit_chain, fit_field, fit_linear
    from nessfp.io import load, read_trajectories, save
    from nessfp.reactions import Reactions
    from nessfp.sampling import simulate
    from nessfp.studies import crosscheck, sweep
    from nessfp.tracks import Trajectories

__version__ = "0.1.0"

__all__ = [
    "AccuracyWarning",
    "Chain",
    "ChainState",
    "ConvergenceError",
    "FieldState",
    "GaussianState",
    "Grid",
    "Langevin",
    "Mesh",
    "ModelError",
    "OrnsteinUhlenbeck",
    "Reactions",
    "Switching",
    "Trajectories",
    "chains",
    "crosscheck",
    "design",
    "fit_chain",
    "fit_field",
    "fit_linear",
    "gradient",
    "load",
    "models",
    "plot",
    "read_trajectories",
    "save",
    "simulate",
    "sweep",
]

# Each folder loads on first use, so that a script pays only for what it needs.
_NAMESPACES = ("chains", "design", "models", "plot")
_NAMES_BY_FOLDER = {
    "chains": ("Chain", "ChainState"),
    "continuum": ("FieldState", "Grid", "Langevin", "Mesh", "Switching"),
    "design": ("gradient",),
    "gaussian": ("GaussianState", "OrnsteinUhlenbeck"),
    "inference": ("fit_chain", "fit_field", "fit_linear"),
    "io": ("load", "read_trajectories", "save"),
    "reactions": ("Reactions",),
    "sampling": ("simulate",),
    "studies": ("crosscheck", "sweep"),
    "tracks": ("Trajectories",),
}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        if name in _NAMESPACES:
            return import_module(f"nessfp.{name}")
        for folder, names in _NAMES_BY_FOLDER.items():
            if name in names:
                return getattr(import_module(f"nessfp.{folder}"), name)
        raise AttributeError(f"module 'nessfp' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
