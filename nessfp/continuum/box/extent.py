"""Where a model says that it lives."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Extent:
    """Periods and limits, by axis. What is left out is found automatically."""

    periods: tuple[tuple[int, float], ...] = ()
    limits: tuple[tuple[int, tuple[float, float]], ...] = ()
