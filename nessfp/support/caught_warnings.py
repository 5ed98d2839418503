"""Collect the warnings of one thread, which `warnings.catch_warnings` alone cannot do."""

import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

_MOST_WARNINGS = 20
_NOT_ABOUT_RESULTS = (DeprecationWarning, PendingDeprecationWarning, ResourceWarning, ImportWarning)

_listening = threading.local()
_listeners_lock = threading.Lock()
_listener_count = 0
_earlier_settings = ExitStack()


@contextmanager
def caught_warnings() -> Iterator[list[str]]:
    """A list of "Category: message". Filters are process-wide, so the last thread to leave restores them."""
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
