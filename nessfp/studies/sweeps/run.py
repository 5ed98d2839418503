"""`sweep`: the front of the parameter studies."""

import inspect
import multiprocessing
import os
import warnings
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, contextmanager
from typing import Any

from nessfp.errors import ModelError, warn_accuracy
from nessfp.studies.sweeps.checkpoint import open_checkpoint
from nessfp.studies.sweeps.dispatch import Dispatcher
from nessfp.studies.sweeps.evaluation import Outcome
from nessfp.studies.sweeps.local_workers import LocalWorkers, ThisProcess
from nessfp.studies.sweeps.points import Points, checked_points
from nessfp.studies.sweeps.portable import Portable
from nessfp.studies.sweeps.table import SweepTable, build_table
from nessfp.support.arrays import whole_number
from nessfp.support.names import printable
from nessfp.support.progress import progress
from nessfp.support.threads import available_threads
from nessfp.support.types import ExecutorLike

_DOUBT = "AccuracyWarning: "


def sweep(
    function: Callable[..., Any],
    parameters: Mapping[str, Any],
    *,
    executor: ExecutorLike | None = None,
    workers: int | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    check_function: bool = True,
) -> SweepTable:
    """Call a function at every combination of the parameters' values, in parallel, and tabulate.

    A point that raises, or whose worker dies, is recorded in the table, and the others go on. Each point runs
    on one thread, so the numbers are the same wherever it runs.

    Parameters
    ----------
    function
        It takes the parameters as keywords; lambdas and closures work. A number, an array or text that it
        returns becomes the column "value". A dict, a named tuple or a dataclass gives a column for each key,
        with nested keys joined by dots. A steady state gives "entropy_production", "squared_current_norm" and
        its arrays: "probabilities" and, up to 100 states, "currents"; or "mean", "covariance" and
        "circulation"; or "density" and "current". Give a random function its seed as a parameter.
    parameters
        `{name: values}`.
    executor
        Where the points run: a `concurrent.futures` executor, a Dask client, or the address of a Dask
        scheduler. By default, in worker processes on this machine.
    workers
        The number of local processes; by default one per core. With 1, points run in this process, as a
        debugger needs.
    checkpoint
        The path of a file that takes each point as it finishes. Run the same sweep again, and only the
        missing and the failed points are computed.
    check_function
        Whether to refuse a checkpoint unless the function's code and data can be shown to be unchanged.

    Returns
    -------
    SweepTable
        One row for each point, with the last parameter varying fastest.

    Examples
    --------
    >>> import nessfp as nf
    >>> table = nf.sweep(lambda k, w: {"ratio": w / k}, {"k": [1, 2], "w": [1.0, 3.0]}, workers=1)
    >>> table["ratio"]
    array([1. , 3. , 0.5, 1.5])
    """
    points = checked_points(parameters)
    _require_fitting_signature(function, points)
    with ExitStack() as stack:
        dispatcher = stack.enter_context(_dispatcher(function, points, executor, workers))
        record = None
        if checkpoint is not None:
            record = stack.enter_context(
                open_checkpoint(checkpoint, function, points, check_function=check_function)
            )
        outcomes: dict[int, Outcome] = dict(record.finished) if record else {}
        remaining = [index for index in range(len(points)) if index not in outcomes]
        report = stack.enter_context(progress("Sweeping", len(points)))
        report.advance(len(outcomes))
        for arrived in stack.enter_context(closing(dispatcher.run(remaining))):
            if record:
                record.add(arrived)
            outcomes.update((outcome.index, outcome) for outcome in arrived)
            report.advance(len(arrived))
    table = build_table(points, [outcomes[index] for index in range(len(points))])
    _warn_of_trouble(table)
    return table


def _require_fitting_signature(function: Any, points: Points) -> None:
    if not callable(function):
        raise ModelError(
            f"sweep needs a function of the parameters, but got a {type(function).__name__}; "
            "wrap the model, as in lambda w: build_model(w).steady_state()"
        )
    try:
        signature = inspect.signature(function)
    except (TypeError, ValueError):  # some compiled functions do not tell
        return
    try:
        signature.bind(**points[0])
    except TypeError as error:
        raise ModelError(
            f"the function takes {signature}, but is called with the keywords {', '.join(points.ranges)} "
            f"({error}); name its arguments after the parameters"
        ) from None


@contextmanager
def _dispatcher(
    function: Callable[..., Any], points: Points, executor: Any, workers: int | None
) -> Iterator[Dispatcher]:
    portable = Portable(function)
    if executor is not None:
        from nessfp.sampling.executors import opened_executor

        if workers is not None:
            raise ModelError("give workers or executor, not both: an executor has its own workers")
        with opened_executor(executor) as (pool, capacity):
            if not isinstance(pool, ThreadPoolExecutor):
                portable.pack()
            yield Dispatcher(pool, 2 * capacity, portable, points)
        return
    count = available_threads() if workers is None else whole_number(workers, "workers")
    may_have_children = not multiprocessing.current_process().daemon
    if workers == 1 or not may_have_children:
        yield Dispatcher(ThisProcess(), 1, function, points, largest_batch=1)
        return
    portable.pack()
    with LocalWorkers() as local:
        yield Dispatcher(local, count, portable, points)


def _warn_of_trouble(table: SweepTable) -> None:
    doubts = {
        index: message.removeprefix(_DOUBT)
        for index, messages in enumerate(table.warnings)
        for message in reversed(messages)
        if message.startswith(_DOUBT)
    }
    failures = {index: error for index, error in enumerate(table.errors) if error is not None}
    if failures:
        warnings.warn(_summary(table, failures, "failed"), stacklevel=3)
    if doubts:
        warn_accuracy(_summary(table, doubts, "may be inaccurate"))


def _summary(table: SweepTable, messages: dict[int, str], trouble: str) -> str:
    first = min(messages)
    return (
        f"{len(messages):,} of {len(table):,} points {trouble}, and the table holds each message; "
        f"at {table.describe_point(first)}: {printable(messages[first])}"
    )
