"""The equation of a Langevin model: its drift and noise, in any convention."""

from nessfp.continuum.dynamics.equation import Dynamics

__all__ = ["Dynamics"]
