"""Paths of linear and Langevin models."""
