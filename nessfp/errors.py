"""The package's exceptions and its warning."""

import os
import sys
import warnings
from types import FrameType


class ModelError(ValueError):
    """Bad input. The message names the cause and the cure."""


class ConvergenceError(RuntimeError):
    """A solve whose result cannot be trusted."""


class AccuracyWarning(UserWarning):
    """A result was returned, but its accuracy is in doubt."""


def warn_accuracy(message: str) -> None:
    """Issue an `AccuracyWarning` that points at the caller's own line."""
    package_folder = os.path.dirname(__file__) + os.sep
    frame: FrameType | None = sys._getframe()
    depth = 1
    while frame is not None and (
        frame.f_code.co_filename.startswith(package_folder) or frame.f_globals.get("__name__") == "functools"
    ):
        frame = frame.f_back
        depth += 1
    warnings.warn(message, AccuracyWarning, stacklevel=depth)
