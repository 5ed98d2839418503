"""Trajectories and observed jumps, in the files that instruments and programs write."""

from nessfp.io.trajectories.reader import read_trajectories

__all__ = ["read_trajectories"]
