import queue
import sys
from concurrent.futures import ThreadPoolExecutor

import numba
import scipy.linalg  # noqa: F401  (loads BLAS)
from numba.core import event
from threadpoolctl import threadpool_info

from nessfp.support import progress as reporting
from nessfp.support.threads import available_threads, serial_blas, single_threaded

# Apple's Accelerate takes no orders, and is not listed.
ONE_THREAD = set() if sys.platform == "darwin" and not threadpool_info() else {1}


def blas_threads():
    return [library["num_threads"] for library in threadpool_info() if library["user_api"] == "blas"]


def test_a_worker_keeps_to_one_thread_and_restores_the_setting(monkeypatch):
    monkeypatch.setenv("NESSFP_THREADS", "5")
    with serial_blas():
        pass
    before = blas_threads()
    with single_threaded():
        with serial_blas():
            pass
        assert available_threads() == 1 and set(blas_threads()) == ONE_THREAD
    assert (available_threads(), blas_threads()) == (5, before)


def test_any_thread_can_limit_blas_after_another_has():
    def limited():
        with single_threaded():
            return set(blas_threads())

    with ThreadPoolExecutor(1) as pool:
        assert [limited(), pool.submit(limited).result(), limited()] == [ONE_THREAD] * 3


def test_only_long_jobs_report_and_only_on_standard_error(monkeypatch):
    monkeypatch.delenv("NESSFP_PROGRESS", raising=False)
    lines = queue.SimpleQueue()
    monkeypatch.setattr(reporting, "print", lambda line, file, flush: lines.put((line, file)), raising=False)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: False)
    monkeypatch.setattr(reporting, "QUIET_SECONDS", 3600)
    with reporting.progress("Quick"):
        pass
    assert lines.empty()
    monkeypatch.setattr(reporting, "QUIET_SECONDS", 0)
    with reporting.progress("Slow", 4):
        line, stream = lines.get(timeout=60)
    assert line.startswith("Slow: 0%")
    assert stream is sys.stderr


def test_a_report_says_when_the_wait_is_for_the_compiler():
    report, lines = reporting.Progress("Simulating", 4), []

    class Watcher(event.Listener):
        def on_start(self, _):
            with ThreadPoolExecutor(1) as pool:  # the display has a thread of its own
                lines.append(pool.submit(report._line).result())

        def on_end(self, _):
            pass

    with event.install_listener("numba:run_pass", Watcher()):
        numba.njit(lambda: 1)()
    assert lines[0].startswith("Simulating (compiling for first use): 0%")
    assert report._line().startswith("Simulating: 0%")
