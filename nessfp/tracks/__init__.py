"""Containers for paths, simulated or measured."""

from nessfp.tracks.jumps import JumpPaths
from nessfp.tracks.trajectories import Trajectories

__all__ = ["JumpPaths", "Trajectories"]
