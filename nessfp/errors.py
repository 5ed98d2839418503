"""The package's exceptions and its warning."""

import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from types import FrameType

_withheld: ContextVar[list[str] | None] = ContextVar("withheld", default=None)


class ModelError(ValueError):
    """Bad input, or a job beyond a limit. The message names the cause and the cure.

    It is a `ValueError`. On the command line it gives the exit status 2.
    """


class ConvergenceError(RuntimeError):
    """A solve whose result cannot be trusted, and so is not returned.

    It is a `RuntimeError`. On the command line it gives the exit status 1.
    """


class AccuracyWarning(UserWarning):
    """A result was returned, but its accuracy is in doubt. The message says why, and what helps.

    `warnings.simplefilter("error", nf.AccuracyWarning)` makes a script stop at the first doubt.
    """


def warn_accuracy(message: str) -> None:
    """Issue an `AccuracyWarning` that points at the caller's own line."""
    if (messages := _withheld.get()) is not None:
        messages.append(message)
        return
    package_folder = os.path.dirname(__file__) + os.sep
    frame: FrameType | None = sys._getframe()
    depth = 1
    while frame is not None and (
        frame.f_code.co_filename.startswith(package_folder) or frame.f_globals.get("__name__") == "functools"
    ):
        frame = frame.f_back
        depth += 1
    warnings.warn(message, AccuracyWarning, stacklevel=depth)


@contextmanager
def withheld_warnings() -> Iterator[list[str]]:
    """Collect the messages of `warn_accuracy` in this thread, in place of issuing them."""
    messages: list[str] = []
    token = _withheld.set(messages)
    try:
        yield messages
    finally:
        _withheld.reset(token)
