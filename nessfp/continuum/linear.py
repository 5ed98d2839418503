"""A linear model in the form that answers what needs a grid."""

from nessfp.continuum.dynamics.linear import linear_drift
from nessfp.continuum.langevin import Langevin
from nessfp.continuum.routes.table import ROUTES
from nessfp.errors import ModelError
from nessfp.gaussian import OrnsteinUhlenbeck
from nessfp.support.names import one_of


def on_grid(model: OrnsteinUhlenbeck, method: str = "auto") -> Langevin:
    """As `Langevin.from_linear`, but regions and observables may use the model's own parameters."""
    if one_of("method", method, ("auto", "exact", *ROUTES)) == "exact":
        raise ModelError("escape from a region has no closed form, and is solved on a grid; leave method out")
    drift, names = linear_drift(model, model.variables)
    return Langevin(drift, noise=model.noise, variables=names, parameters=model._named_values, odd=model.odd)
