"""What a worker does: evaluate a batch of points, keeping each one's failure and warnings."""

import threading
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from typing import Any

from nessfp.studies.sweeps.cells import Cells, cells_of
from nessfp.support.threads import single_threaded

Batch = list[tuple[int, dict[str, Any]]]

_MOST_WARNINGS = 20
_NOT_ABOUT_RESULTS = (DeprecationWarning, PendingDeprecationWarning, ResourceWarning, ImportWarning)

_listening = threading.local()
_listeners_lock = threading.Lock()
_listener_count = 0
_earlier_settings = ExitStack()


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
    with _warnings_of_this_thread() as messages:
        try:
            cells = cells_of(function(**arguments))
        except (Exception, SystemExit) as error:
            failure = describe(error)
    return Outcome(index, cells, failure, tuple(messages), time.perf_counter() - started)


@contextmanager
def _warnings_of_this_thread() -> Iterator[list[str]]:
    """Collect warnings. Python's filters are process-wide, so the last thread to leave restores them."""
    global _listener_count
    with _listeners_lock:
        if _listener_count == 0:
            _earlier_settings.enter_context(warnings.catch_warnings())
            warnings.simplefilter("always")
            for category in _NOT_ABOUT_RESULTS:
                warnings.simplefilter("ignore", category)
            warnings.showwarning = _collecting(warnings.showwarning)
        _listener_count += 1
    outer_messages = getattr(_listening, "messages", None)
    _listening.messages = []
    try:
        yield _listening.messages
    finally:
        _listening.messages = outer_messages
        with _listeners_lock:
            _listener_count -= 1
            if _listener_count == 0:
                _earlier_settings.close()


def _collecting(show_otherwise: Callable[..., None]) -> Callable[..., None]:
    def collect(message: Warning | str, category: type[Warning], *origin: Any, **options: Any) -> None:
        messages = getattr(_listening, "messages", None)
        if messages is None:
            show_otherwise(message, category, *origin, **options)
        elif (text := f"{category.__name__}: {message}") not in messages and len(messages) < _MOST_WARNINGS:
            messages.append(text)

    return collect
