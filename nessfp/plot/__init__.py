"""Figures of steady states, cross-checks, paths, sweeps and fits."""
