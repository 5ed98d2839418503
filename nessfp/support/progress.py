"""Progress on standard error, shown only once a job turns out to be long."""

import os
import sys
import threading
import time
import traceback
from collections.abc import Iterator
from contextlib import contextmanager

QUIET_SECONDS = 3.0
LOG_INTERVAL_SECONDS = 10.0

# One display at a time: the outermost job speaks for those inside it.
_display = threading.Lock()


def _is_compiling() -> bool:
    """Whether any thread is in Numba's compiler. No work is counted meanwhile, which looks like a hang."""
    frames = (frame for top in sys._current_frames().values() for frame, _ in traceback.walk_stack(top))
    return any(frame.f_globals.get("__name__") == "numba.core.compiler" for frame in frames)


class Progress:
    """Counts finished work. Any thread may call `advance`."""

    def __init__(self, description: str, total: float | None) -> None:
        self.description = description
        self.total = total
        self.completed = 0.0
        self._started = time.monotonic()
        self._finished = threading.Event()
        self._counting = threading.Lock()

    def advance(self, amount: float = 1) -> None:
        with self._counting:
            self.completed += amount

    def _title(self) -> str:
        return f"{self.description} (compiling for first use)" if _is_compiling() else self.description

    def _line(self) -> str:
        share = f" {self.completed / self.total:.0%}," if self.total else ""
        return f"{self._title()}:{share} {time.monotonic() - self._started:.0f} s"

    def _show(self) -> None:
        if self._finished.wait(QUIET_SECONDS):
            return
        if sys.stderr.isatty():
            self._show_bar()
            return
        while True:
            print(self._line(), file=sys.stderr, flush=True)
            if self._finished.wait(LOG_INTERVAL_SECONDS):
                return

    def _show_bar(self) -> None:
        from rich import console, markup
        from rich import progress as bars

        with bars.Progress(
            console=console.Console(stderr=True), transient=True, redirect_stdout=False
        ) as bar:
            task = bar.add_task("", total=self.total)
            while not self._finished.wait(0.1):
                bar.update(task, completed=self.completed, description=markup.escape(self._title()))


@contextmanager
def progress(description: str, total: float | None = None) -> Iterator[Progress]:
    """Report on the enclosed job if it outlasts a few seconds. `NESSFP_PROGRESS=0` silences it."""
    report = Progress(description, total)
    if os.environ.get("NESSFP_PROGRESS") == "0" or not _display.acquire(blocking=False):
        yield report
        return
    watcher = threading.Thread(target=report._show, daemon=True)
    try:
        watcher.start()
        yield report
    finally:
        report._finished.set()
        _display.release()
        watcher.join()
