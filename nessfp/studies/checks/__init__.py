"""Solve one model by independent routes, and judge whether they agree."""
