"""Paths, simulated or measured: their two containers, and the way into them from arrays and tables."""

from nessfp.tracks.jumps import JumpPaths
from nessfp.tracks.trajectories import Trajectories

__all__ = ["JumpPaths", "Trajectories"]
