"""What a worker does: evaluate a batch of points, keeping each one's failure and warnings."""

import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from nessfp.studies.sweeps.cells import Cells, cells_of
from nessfp.support.caught_warnings import caught_warnings
from nessfp.support.threads import single_threaded

Batch = list[tuple[int, dict[str, Any]]]


@dataclass(frozen=True)
class Outcome:
    """The result at one point."""

    index: int
    cells: Cells = field(default_factory=dict)
    error: str | None = None
    warnings: tuple[str, ...] = ()
    seconds: float = 0.0


def evaluate_batch(function: Callable[..., Any], batch: Batch) -> list[Outcome]:
    """The outcome at each point. One thread is used, so that no result depends on where it ran."""
    with single_threaded():
        return [_evaluate(function, index, arguments) for index, arguments in batch]


def describe(error: BaseException) -> str:
    """An exception as the text that the table keeps."""
    return f"{type(error).__name__}: {error}".removesuffix(": ")


def _evaluate(function: Callable[..., Any], index: int, arguments: dict[str, Any]) -> Outcome:
    started = time.perf_counter()
    cells: Cells = {}
    failure = None
    with caught_warnings() as messages:
        try:
            cells = cells_of(function(**arguments))
        except (Exception, SystemExit) as error:
            failure = describe(error)
    return Outcome(index, cells, failure, tuple(messages), time.perf_counter() - started)
