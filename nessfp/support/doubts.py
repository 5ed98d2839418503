"""A reason to distrust a result. It stays data until it is shown."""

from collections.abc import Iterable
from dataclasses import dataclass

from nessfp.errors import warn_accuracy

REFINE = "refine the grid, or pass rtol="


@dataclass(frozen=True)
class Doubt:
    """What is in doubt, how badly, and what to do.

    Attributes
    ----------
    quantity : str
        Such as "the density".
    size : float or None
        Its relative error, if that could be measured.
    cure : str
    cause : str or None
        A whole clause, for a doubt that is not simply a measured error.
    """

    quantity: str
    size: float | None = None
    cure: str = REFINE
    cause: str | None = None

    @property
    def needs_finer_cells(self) -> bool:
        return self.cure.startswith("refine")

    @property
    def finding(self) -> str:
        """The doubt in words, without its cure."""
        if self.cause is not None:
            return self.cause
        size = f"about {self.size:.0%}" if self.size is not None and self.size < 0.5 else "50% or more"
        return f"{self.quantity} is not resolved: other grids put its error at {size}"

    def __str__(self) -> str:
        return f"{self.finding}; {self.cure}"


def show(doubts: Iterable[Doubt]) -> None:
    """Issue one `AccuracyWarning` for all of these, if there are any."""
    if words := ". Also, ".join(dict.fromkeys(map(str, doubts))):
        warn_accuracy(words)
