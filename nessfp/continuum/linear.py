"""A linear model in the form that answers what needs a grid."""

from nessfp.continuum.dynamics.linear import linear_drift
from nessfp.continuum.langevin import Langevin
from nessfp.gaussian import OrnsteinUhlenbeck


def on_grid(model: OrnsteinUhlenbeck) -> Langevin:
    """As `Langevin.from_linear`, but regions and observables may use the model's own parameters."""
    drift, names = linear_drift(model, model.variables)
    return Langevin(drift, noise=model.noise, variables=names, parameters=model._named_values, odd=model.odd)
