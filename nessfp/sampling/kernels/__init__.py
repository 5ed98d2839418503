"""Compiled loops, cached on disk. Importing any of them loads Numba."""
