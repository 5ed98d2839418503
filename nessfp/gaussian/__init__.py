"""Linear models with additive noise, and their exact Gaussian steady states."""

from nessfp.gaussian.model import OrnsteinUhlenbeck
from nessfp.gaussian.state import GaussianState

__all__ = ["GaussianState", "OrnsteinUhlenbeck"]
