"""A reason to distrust a result. It stays data until it is shown."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass

from nessfp.errors import warn_accuracy

is_judging: ContextVar[bool] = ContextVar("is_judging", default=True)


@dataclass(frozen=True)
class Doubt:
    """A reason to distrust a result: what is in doubt, how badly, and what to do.

    Attributes
    ----------
    quantity : str
        Such as "the density".
    size : float or None
        Its relative error, if that could be measured.
    cure : str
        What would help, such as "refine the grid".
    cause : str or None
        A whole clause, for a doubt that is not simply a measured error.
    needs_finer_cells : bool
        Whether more cells in the same box would help.
    """

    quantity: str
    size: float | None = None
    cure: str = ""
    cause: str | None = None
    needs_finer_cells: bool = False

    @property
    def finding(self) -> str:
        """The doubt in words, without its cure."""
        if self.cause is not None:
            return self.cause
        size = f"about {self.size:.0%}" if self.size is not None and self.size < 0.5 else "50% or more"
        if self.needs_finer_cells:
            return f"{self.quantity} is not resolved: other grids put its error at {size}"
        return f"the automatic box cuts off part of {self.quantity}, which may be off by {size}"

    def __str__(self) -> str:
        return f"{self.finding}; {self.cure}" if self.cure else self.finding


def unresolved(quantity: str, size: float | None = None, *, because: str | None = None) -> Doubt:
    """The doubt that the cells are too wide for `quantity`."""
    cause = because and f"{quantity} is not resolved: {because}"
    return Doubt(quantity, size, "refine the grid", cause, needs_finer_cells=True)


def show(doubts: Iterable[Doubt]) -> None:
    """Issue one `AccuracyWarning` for all of these, if there are any."""
    by_cure: dict[str, list[str]] = {}
    for doubt in dict.fromkeys(doubts):
        by_cure.setdefault(doubt.cure, []).append(doubt.finding)
    if by_cure:
        sentences = ("; ".join(filter(None, [*findings[:3], cure])) for cure, findings in by_cure.items())
        warn_accuracy(". Also, ".join(sentences))


@contextmanager
def unjudged() -> Iterator[None]:
    """Read results without judging what is read, as a figure or a summary does."""
    token = is_judging.set(False)
    try:
        yield
    finally:
        is_judging.reset(token)
