"""Trajectories of any model, and the statistics that accumulate along them."""

from nessfp.sampling.results import ChainStatistics, Estimate, FieldStatistics, JumpSimulation, Simulation
from nessfp.sampling.simulation import simulate

__all__ = ["ChainStatistics", "Estimate", "FieldStatistics", "JumpSimulation", "Simulation", "simulate"]
