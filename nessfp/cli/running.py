"""Run a command, and turn whatever stops it into one line and an exit status."""

import atexit
import contextlib
import errno
import gc
import io
import os
import sys
import warnings
from collections.abc import Sequence
from typing import Any

from nessfp.errors import ConvergenceError, ModelError
from nessfp.support.names import printable

DONE, FAILED, BAD_INPUT, INTERRUPTED = 0, 1, 2, 130
_OBJECTS_BETWEEN_COLLECTIONS = 50_000


def main(arguments: Sequence[str] | None = None) -> int:
    """Run `nessfp` with these arguments, or those of the process, and return its exit status."""
    if arguments is None:
        # A short run is mostly imports, whose objects the collector would visit again and again in vain.
        gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
        atexit.register(gc.freeze)
    prepare_streams()
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("default", UserWarning)
            warnings.simplefilter("default", RuntimeWarning)
            warnings.showwarning = _show_warning
            status = _run(arguments)
        sys.stdout.flush()
    except KeyboardInterrupt:
        return _stop("interrupted", INTERRUPTED)
    except (ModelError, ImportError) as error:
        return _stop(str(error), BAD_INPUT)
    except ConvergenceError as error:
        return _stop(str(error), FAILED)
    except MemoryError:
        return _stop("out of memory; make the job smaller", FAILED)
    except OSError as error:
        if error.filename is None:
            _drop_unwritten_output()
            # Windows calls a write to a closed pipe an invalid argument.
            if isinstance(error, BrokenPipeError) or (error.errno, sys.platform) == (errno.EINVAL, "win32"):
                return FAILED
        return _stop(f"{error.filename}: {error.strerror}" if error.filename else str(error), BAD_INPUT)
    except Exception as error:
        if os.environ.get("NESSFP_DEBUG"):
            raise
        return _stop(f"unexpected {type(error).__name__}: {error}; set NESSFP_DEBUG=1 to see where", FAILED)
    return status


def prepare_streams() -> None:
    """Write UTF-8 to files and pipes, as TOML must be, and escape the letters that a terminal lacks."""
    sys.stdout, sys.stderr = sys.stdout or io.StringIO(), sys.stderr or io.StringIO()  # None if closed
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            is_settled = stream.isatty() or os.environ.get("PYTHONIOENCODING")
            stream.reconfigure(encoding=None if is_settled else "utf-8", errors="backslashreplace")


def _run(arguments: Sequence[str] | None) -> int:
    from nessfp.cli.app import app

    try:
        app(args=arguments, prog_name="nessfp")
    except SystemExit as stop:
        if stop.code == INTERRUPTED:
            raise KeyboardInterrupt from None
        return stop.code if isinstance(stop.code, int) else DONE
    return DONE


def _stop(message: str, status: int) -> int:
    _tell("error", message)
    return status


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    _tell("warning", str(message))


def _tell(kind: str, message: str) -> None:
    with contextlib.suppress(OSError):
        print(f"{kind}: " + "\n".join(map(printable, message.split("\n"))), file=sys.stderr)


def _drop_unwritten_output() -> None:
    """Python flushes standard output once more at exit, and would print a traceback for a dead one."""
    try:
        sys.stdout.flush()
    except OSError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
