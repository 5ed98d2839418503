"""Paths of models with a drive, modes or resets."""
